"""Options that several commands share, and how their values are read."""

import re
import tomllib
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer


class Formats(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


ScenarioName: TypeAlias = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A bundled name or a TOML file.")
]
Format: TypeAlias = Annotated[Formats, typer.Option("--format", help="How to print the result.")]
Sets: TypeAlias = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting. The value is TOML.")
]
Out: TypeAlias = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder to write. Default: in runs/.")
]
Seed: TypeAlias = Annotated[int, typer.Option(help="One seed always gives the same random numbers.")]
Replicates: TypeAlias = Annotated[int, typer.Option(help="How many random futures to run.")]
Workers: TypeAlias = Annotated[int, typer.Option(help="How many local processes to use.")]
Scheduler: TypeAlias = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
]
Detail: TypeAlias = Annotated[
    str | None,
    typer.Option(
        metavar="yearly|events|cohorts", help="How much to log. Default: events, or yearly for ensembles."
    ),
]
Decimal: TypeAlias = Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark, if in doubt.")]
Report: TypeAlias = Annotated[bool, typer.Option(help="Write report.html.")]
StockName: TypeAlias = Annotated[
    str | None, typer.Option("--stock", metavar="NAME", help="The stock's name.")
]

# Shells on Windows strip quotation marks, so a bare word counts as text.
_BARE_WORD = re.compile(r"""("[^"]*"|'[^']*')|(?<![^=\[,\s])([^\s=\[\]{},"']+)(?=\s*(?:[,\]}]|$))""")


def pairs(items: Sequence[str] | None, option: str) -> dict[str, str]:
    found = {}
    for item in items or ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise typer.BadParameter(f"expected KEY=VALUE, got {item!r}", param_hint=option)
        if key in found:
            raise typer.BadParameter(f"{key} is given twice", param_hint=option)
        found[key] = value
    return found


def settings(items: Sequence[str] | None, option: str = "--set") -> dict[str, Any]:
    found = {}
    for key, text in pairs(items, option).items():
        quoted = _BARE_WORD.sub(lambda word: word[0] if _toml(word[0]) is not None else f"'{word[0]}'", text)
        found[key] = _toml(quoted)
        if found[key] is None:
            raise typer.BadParameter(
                f'{key}: {text!r} is not a TOML value, such as 0.3, [1, 2] or "text"', param_hint=option
            )
    return found


def span(text: str, option: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)(?:[-:](\d+))?", text.strip())):
        raise typer.BadParameter(f"expected a range like 2-6, got {text!r}", param_hint=option)
    return int(match[1]), int(match[2] or match[1])


def default_folder(name: str) -> Path:
    return Path("runs") / (re.sub(r"[^\w=-]+", "-", name)[:80].strip("-") or "run")


def _toml(text: str) -> object:
    try:
        table = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return None
    return table["value"] if len(table) == 1 else None
