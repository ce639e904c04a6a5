"""Declares the options that several commands share, and parses the text of their values.

Each `Annotated` alias gives Typer the type and help of one option. The `parse_` functions raise
`typer.BadParameter` for bad text, and their parameter `option` is the name to blame, such as "--set".
"""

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
    """The ways to print a table: in aligned columns for people, or as CSV or JSON for programs."""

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
_BARE_WORD = re.compile(
    r"""
    ("[^"]*"|'[^']*')          # A quoted string, or else:
    | (?<![^=\[,\s])           # after the start, an equals sign, a bracket, a comma or a space,
      ([^\s=\[\]{},"']+)       # a word,
      (?=\s*(?:[,\]}]|$))      # before a comma, a closing bracket or the end.
    """,
    re.VERBOSE,
)
"""A quoted string, or an unquoted word where TOML expects a value.

Shells on Windows strip quotation marks, so `parse_settings` takes an unquoted word as text.
"""


def parse_pairs(items: Sequence[str] | None, option: str) -> dict[str, str]:
    """Split items of the form `KEY=VALUE` into a dict of text, and refuse a key that is given twice."""
    pairs = {}
    for item in items or ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise typer.BadParameter(f"expected KEY=VALUE, got {item!r}", param_hint=option)
        if key in pairs:
            raise typer.BadParameter(f"{key} is given twice", param_hint=option)
        pairs[key] = value
    return pairs


def parse_number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise typer.BadParameter(f"expected a number, got {text!r}", param_hint=option) from None


def parse_settings(items: Sequence[str] | None, option: str = "--set") -> dict[str, Any]:
    """Parse items of the form `KEY=VALUE`, in which each value is TOML.

    A word that is not a TOML value counts as text, so `{rule=gravity}` means `{rule="gravity"}`.
    """
    settings = {}
    for key, text in parse_pairs(items, option).items():
        quoted = _BARE_WORD.sub(
            lambda word: word[0] if _parse_toml_value(word[0]) is not None else f"'{word[0]}'", text
        )
        settings[key] = _parse_toml_value(quoted)
        if settings[key] is None:
            raise typer.BadParameter(
                f'{key}: {text!r} is not a TOML value, such as 0.3, [1, 2] or "text"', param_hint=option
            )
    return settings


def parse_range(text: str, option: str) -> tuple[int, int]:
    """Parse `2-6` or `2:6` as the first and last of a range, (2, 6). A lone `4` gives (4, 4)."""
    if not (match := re.fullmatch(r"(\d+)(?:[-:](\d+))?", text.strip())):
        raise typer.BadParameter(f"expected a range like 2-6, got {text!r}", param_hint=option)
    return int(match[1]), int(match[2] or match[1])


def parse_numbers(items: Sequence[str] | None, option: str) -> list[float]:
    """Parse lists such as `0.1,0.2` or `[0.1, 0.2]` into one list. `10,000` is refused as a likely slip."""
    words = [word for item in items or () for word in re.split(r"\s*,\s*|\s+", item.strip("[] "))]
    if any(re.fullmatch(r"0\d\d", word) for word in words):
        raise typer.BadParameter(
            "commas separate the numbers, so write thousands without them", param_hint=option
        )
    return [parse_number(word, option) for word in words]


def run_arguments(
    seed: int, replicates: int, detail: str | None, workers: int, scheduler: str | None
) -> dict[str, Any]:
    """Gather the options for running into the keywords that comparisons and searches take."""
    return {
        "seed": seed,
        "replicates": replicates,
        "detail": detail,
        "workers": workers,
        "scheduler": scheduler,
    }


def parse_metric_options(limit: Sequence[str] | None, years: str | None, discount: float) -> dict[str, Any]:
    """Parse `--limit`, `--years` and `--discount` into the keywords of `MetricOptions`.

    The SSB limit, in tonnes, becomes one number for all stocks, a dict by stock, or None.
    """
    # A limit that names no stock is for all stocks, and is parsed under the key "*".
    limits = parse_settings([text if "=" in text else f"*={text}" for text in limit or ()], "--limit")
    return {
        "limit": limits["*"] if list(limits) == ["*"] else limits or None,
        "years": None if years is None else parse_range(years, "--years"),
        "discount": discount,
    }


def expand_wildcards(paths: Sequence[str]) -> list[str]:
    """Expand `*` and `?` in paths on Windows, whose shells leave that to the program."""
    if os.name != "nt":
        return list(paths)
    expanded = []
    for path in paths:
        matches = sorted(glob(path)) if set(path) & set("*?") else []  # noqa: PTH207
        expanded += matches or [path]
    return expanded


def default_folder(name: str) -> Path:
    """Choose the folder in `runs/` for results with a name, in a form that every system allows.

    A name that is long, or has letters that the file system cannot encode, is shortened and gets a checksum.
    That leaves room for the user's own path in Windows' 260 characters. A long name stays if its folder
    exists.
    """
    from limanda.scenarios.running.storage.output_folder import is_windows_device_name

    folder_name = re.sub(r"[^\w=-]+", "-", name)[:80].strip("-") or "run"
    encoding = sys.getfilesystemencoding()
    is_encodable = folder_name.encode(encoding, "ignore").decode(encoding) == folder_name
    encodable_name = folder_name if is_encodable else _to_ascii(folder_name)
    if encodable_name != folder_name or (
        len(folder_name) > _MAX_FOLDER_NAME_CHARACTERS and not Path("runs", folder_name).exists()
    ):
        start = encodable_name[: _MAX_FOLDER_NAME_CHARACTERS - 7].strip("-") or "run"
        checksum = zlib.crc32(ascii(name).encode()) >> 8
        folder_name = f"{start}-{checksum:06x}"
    return Path("runs", f"{folder_name}-run" if is_windows_device_name(folder_name) else folder_name)


def _to_ascii(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def _parse_toml_value(text: str) -> object:
    """Parse text as a single TOML value, or return None if it is not one."""
    try:
        table = tomllib.loads(f"value = {text}")
    except ValueError, RecursionError:
        return None
    return table["value"] if len(table) == 1 else None
