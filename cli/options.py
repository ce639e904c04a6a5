"""Options that several commands share, and how their values are read."""

import os
import re
import sys
import tomllib
import unicodedata
import zlib
from collections.abc import Sequence
from enum import StrEnum
from glob import glob
from pathlib import Path
from typing import Annotated, Any

import typer


class OutputFormat(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A bundled name or a TOML file.")]
Format = Annotated[OutputFormat, typer.Option("--format", help="How to print the result.")]
SettingChanges = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting. The value is TOML.")
]
OutputPath = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder to write. Default: in runs/.")
]
Seed = Annotated[int, typer.Option(help="One seed always gives the same random numbers.")]
Replicates = Annotated[int, typer.Option(help="How many random futures to run.")]
Workers = Annotated[int, typer.Option(help="How many local processes to use.")]
SchedulerAddress = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
DetailLevel = Annotated[
    str | None,
    typer.Option(
        metavar="yearly|events|cohorts", help="How much to log. Default: events, or yearly for ensembles."
    ),
]
SsbLimits = Annotated[
    list[str] | None,
    typer.Option(metavar="[STOCK=]TONNES", help="The spawning biomass that risk is measured by."),
]
MetricYears = Annotated[
    str | None,
    typer.Option(metavar="A-B", help="The years that risks and other metrics are for. Default: all."),
]
DiscountRate = Annotated[float, typer.Option(help="The yearly discount rate.")]
Encoding = Annotated[str | None, typer.Option(help="The code page, such as cp1250.")]
DecimalMark = Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark, if in doubt.")]
SheetName = Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")]
WriteReport = Annotated[bool, typer.Option(help="Write report.html.")]
StockName = Annotated[str | None, typer.Option("--stock", metavar="NAME", help="The stock's name.")]

_MAX_FOLDER_NAME_CHARACTERS = 48
# Shells on Windows strip quotation marks, so a bare word counts as text.
_BARE_WORD = re.compile(r"""("[^"]*"|'[^']*')|(?<![^=\[,\s])([^\s=\[\]{},"']+)(?=\s*(?:[,\]}]|$))""")


def parse_pairs(items: Sequence[str] | None, option: str) -> dict[str, str]:
    found = {}
    for item in items or ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise typer.BadParameter(f"expected KEY=VALUE, got {item!r}", param_hint=option)
        if key in found:
            raise typer.BadParameter(f"{key} is given twice", param_hint=option)
        found[key] = value
    return found


def parse_number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise typer.BadParameter(f"expected a number, got {text!r}", param_hint=option) from None


def parse_settings(items: Sequence[str] | None, option: str = "--set") -> dict[str, Any]:
    found = {}
    for key, text in parse_pairs(items, option).items():
        quoted = _BARE_WORD.sub(
            lambda word: word[0] if _parse_toml_value(word[0]) is not None else f"'{word[0]}'", text
        )
        found[key] = _parse_toml_value(quoted)
        if found[key] is None:
            raise typer.BadParameter(
                f'{key}: {text!r} is not a TOML value, such as 0.3, [1, 2] or "text"', param_hint=option
            )
    return found


def parse_range(text: str, option: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)(?:[-:](\d+))?", text.strip())):
        raise typer.BadParameter(f"expected a range like 2-6, got {text!r}", param_hint=option)
    return int(match[1]), int(match[2] or match[1])


def parse_numbers(items: Sequence[str] | None, option: str) -> list[float]:
    """From lists such as 0.1,0.2 or [0.1, 0.2]."""
    listed = [each for item in items or () for each in re.split(r"\s*,\s*|\s+", item.strip("[] "))]
    if any(re.fullmatch(r"0\d\d", each) for each in listed):
        raise typer.BadParameter(
            "commas part the numbers, so write thousands without them", param_hint=option
        )
    return [parse_number(each, option) for each in listed]


def run_arguments(
    seed: int, replicates: int, detail: str | None, workers: int, scheduler: str | None
) -> dict[str, Any]:
    return {
        "seed": seed,
        "replicates": replicates,
        "detail": detail,
        "workers": workers,
        "scheduler": scheduler,
    }


def parse_metric_options(limit: Sequence[str] | None, years: str | None, discount: float) -> dict[str, Any]:
    limits = parse_settings([each if "=" in each else f"*={each}" for each in limit or ()], "--limit")
    return {
        "limit": limits["*"] if list(limits) == ["*"] else limits or None,
        "years": None if years is None else parse_range(years, "--years"),
        "discount": discount,
    }


def expand_wildcards(paths: Sequence[str]) -> list[str]:
    """Windows' shells leave that to the program."""
    if os.name != "nt":
        return list(paths)
    found = (sorted(glob(path)) if set(path) & set("*?") else [] for path in paths)  # noqa: PTH207
    return [each for path, matches in zip(paths, found, strict=True) for each in matches or [path]]


def default_folder(name: str) -> Path:
    """One that every system allows, with room in Windows' 260 characters for the user's own path."""
    from limanda.scenarios.running.storage.output_folder import is_windows_device_name

    whole = re.sub(r"[^\w=-]+", "-", name)[:80].strip("-") or "run"
    encoding = sys.getfilesystemencoding()
    plain = whole if whole.encode(encoding, "ignore").decode(encoding) == whole else _to_ascii(whole)
    if plain != whole or (len(whole) > _MAX_FOLDER_NAME_CHARACTERS and not Path("runs", whole).exists()):
        start = plain[: _MAX_FOLDER_NAME_CHARACTERS - 7].strip("-") or "run"
        whole = f"{start}-{zlib.crc32(ascii(name).encode()) >> 8:06x}"
    return Path("runs", f"{whole}-run" if is_windows_device_name(whole) else whole)


def _to_ascii(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def _parse_toml_value(text: str) -> object:
    try:
        table = tomllib.loads(f"value = {text}")
    except ValueError, RecursionError:
        return None
    return table["value"] if len(table) == 1 else None
