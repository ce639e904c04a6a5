"""Finds the lengths and counts in a user's table or a simulated survey."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from limanda.analysis.lengths.input_checks import (
    check_count_column,
    check_length_unit,
    check_missing_value_codes,
)
from limanda.entities import Sampled
from limanda.scenarios import Run, read_table
from limanda.scenarios.files.tables import SettingsTable, TableSource
from limanda.sim import InputError

_LENGTH_HEADERS = ("length", "len", "sl", "tl", "fl", "lngt", "lngtclass", "size", "l")
_COUNT_HEADERS = (
    "count",
    "counts",
    "numbers",
    "number",
    "n",
    "num",
    "freq",
    "frequency",
    "hlnoatlngt",
    "canoatlngt",
)
_COUNT_HEADER_PATTERN = (
    r"count(?![ry])|numbers|number of|freq|^no\.?( of .*)?$|^(no?|num(ber)?)[ _.]?at[ _.]?l(en|ngt)"
)


class LengthFrequencies(NamedTuple):
    fish: pl.DataFrame
    """The groups, then `_length` and `_count`."""
    group_columns: list[str]
    description: str
    """Which columns were used, in words."""
    has_count_column: bool


def read_length_frequencies(
    source: TableSource | Run, by: Sequence[str], length: str | None, count: str | None, linf: float
) -> LengthFrequencies:
    if isinstance(source, Run):
        source, count = _survey_lengths(source), "count"
    table = read_table(source)
    grouping = [table.column(name) for name in dict.fromkeys(by)]
    lengths_at = (
        table.column(length) if length else _guess_column(table, _LENGTH_HEADERS, "length|lngt", grouping)
    )
    if lengths_at is None and table.headers == [""]:
        lengths_at = 0
    if lengths_at is None:
        raise InputError(
            f"{table.name}: no column looks like lengths; name one with length: {', '.join(table.headers)}"
        )
    counts_at = None
    if count != "none":
        taken = [*grouping, lengths_at]
        counts_at = (
            table.column(count)
            if count
            else _guess_column(table, _COUNT_HEADERS, _COUNT_HEADER_PATTERN, taken)
        )
    lengths = table.numbers(lengths_at)
    counts = pl.ones(len(table), eager=True) if counts_at is None else table.numbers(counts_at)
    check_length_unit(table, lengths_at, lengths.filter(counts > 0), linf)
    check_missing_value_codes(table, lengths_at, lengths.set(counts.eq_missing(0), None), linf)
    if counts_at is not None:
        check_missing_value_codes(table, counts_at, counts)
    groups = [table.labels(at) for at in grouping]
    fish = pl.DataFrame([*groups, lengths.alias("_length"), counts.alias("_count")])
    if count is None:
        check_count_column(table, lengths_at, counts_at, grouping)
    known = fish.drop_nulls(["_length", "_count"])
    if known.height < fish.height:
        warnings.warn(
            f"{table.name}: {fish.height - known.height:,} rows without a length or count are left out",
            stacklevel=1,
        )
    counting = "one fish a row" if counts_at is None else f"counts from {table.headers[counts_at]!r}"
    return LengthFrequencies(
        known,
        [each.name for each in groups],
        f"lengths from {table.headers[lengths_at]!r}, {counting}",
        counts_at is not None,
    )


def _survey_lengths(run: Run) -> pl.DataFrame:
    sampled = run.log.of(Sampled).rename({"entity": "survey"})
    if sampled["length"].null_count() == sampled.height:
        raise InputError(
            "this run has no length samples; it needs a survey with a sample_size, on a stock that grows"
        )
    return sampled.drop_nulls("length")


def _guess_column(
    table: SettingsTable, names: Sequence[str], pattern: str, taken: Sequence[int]
) -> int | None:
    free = [at for at in range(len(table.headers)) if at not in taken]
    named = {at for name in names if (at := table.find(name)) is not None and at in free}
    found = sorted(named) or [at for at in free if re.search(pattern, table.headers[at], re.IGNORECASE)]
    if len(found) > 1:
        listing = " or ".join(repr(table.headers[at]) for at in found)
        raise InputError(f"{table.name}: the {names[0]}s could be in {listing}; name one with {names[0]}")
    return found[0] if found else None
