"""Reads the lengths and counts of fish from a user's table or from a simulated survey.

`read_length_frequencies` finds the columns by their headers, checks them, and returns `LengthFrequencies`
for `MeanLengthEstimator`. A table may have one fish in each row, or a column of counts. The known headers
include those of ICES's DATRAS database, such as `LngtClass` and `HLNoAtLngt`.
"""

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
from limanda.scenarios.files.tables import DataTable, TableSource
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
    """The lengths of sampled fish, with how many fish had each length and the groups that they belong to."""

    fish: pl.DataFrame
    """The columns of `group_columns`, then `_length` and `_count`. A length may have several rows."""
    group_columns: list[str]
    """The columns, such as year and season, whose combinations each get an estimate."""
    description: str
    """A phrase that tells the user which columns of the table were used."""
    has_count_column: bool
    """Whether the table had counts, and not one fish in each row."""


def read_length_frequencies(
    source: TableSource | Run, by: Sequence[str], length: str | None, count: str | None, linf: float
) -> LengthFrequencies:
    """Read and check a table of lengths, leaving out rows that lack a length or a count.

    `length_mortality` describes the parameters. `linf` serves only to recognise implausible lengths.
    """
    if isinstance(source, Run):
        source = _survey_lengths(source)
        count = "count"
    table = read_table(source)
    grouping = [table.column(name) for name in dict.fromkeys(by)]
    lengths_column = (
        table.column(length) if length else _guess_column(table, _LENGTH_HEADERS, "length|lngt", grouping)
    )
    if lengths_column is None and table.headers == [""]:
        lengths_column = 0  # A single column without a header.
    if lengths_column is None:
        raise InputError(
            f"{table.name}: no column looks like lengths; name one with length: {', '.join(table.headers)}"
        )
    counts_column = None
    if count != "none":
        taken = [*grouping, lengths_column]
        counts_column = (
            table.column(count)
            if count
            else _guess_column(table, _COUNT_HEADERS, _COUNT_HEADER_PATTERN, taken)
        )
    lengths = table.numbers(lengths_column)
    counts = pl.ones(len(table), eager=True) if counts_column is None else table.numbers(counts_column)
    check_length_unit(table, lengths_column, lengths.filter(counts > 0), linf)
    check_missing_value_codes(table, lengths_column, lengths.set(counts.eq_missing(0), None), linf)
    if counts_column is not None:
        check_missing_value_codes(table, counts_column, counts)
    groups = [table.labels(column) for column in grouping]
    fish = pl.DataFrame([*groups, lengths.alias("_length"), counts.alias("_count")])
    if count is None:
        check_count_column(table, lengths_column, counts_column, grouping)
    complete = fish.drop_nulls(["_length", "_count"])
    if complete.height < fish.height:
        warnings.warn(
            f"{table.name}: {fish.height - complete.height:,} rows without a length or count are left out",
            stacklevel=1,
        )
    counting = "one fish a row" if counts_column is None else f"counts from {table.headers[counts_column]!r}"
    return LengthFrequencies(
        fish=complete,
        group_columns=[group.name for group in groups],
        description=f"lengths from {table.headers[lengths_column]!r}, {counting}",
        has_count_column=counts_column is not None,
    )


def _survey_lengths(run: Run) -> pl.DataFrame:
    """Return the length samples of a run's surveys, with each survey's name in the column `survey`."""
    sampled = run.log.of(Sampled).rename({"entity": "survey"})
    if sampled["length"].null_count() == sampled.height:
        raise InputError(
            "this run has no length samples; it needs a survey with a sample_size, on a stock that grows"
        )
    return sampled.drop_nulls("length")


def _guess_column(table: DataTable, names: Sequence[str], pattern: str, taken: Sequence[int]) -> int | None:
    """Find the one column, outside those `taken`, whose header is among `names` or else matches `pattern`.

    The result is None if no column fits. If several fit, the error asks for the argument `names[0]`.
    """
    free = [column for column in range(len(table.headers)) if column not in taken]
    named = {table.find(name) for name in names}
    matches = [column for column in free if column in named]
    if not matches:
        matches = [column for column in free if re.search(pattern, table.headers[column], re.IGNORECASE)]
    if len(matches) > 1:
        listing = " or ".join(repr(table.headers[column]) for column in matches)
        raise InputError(f"{table.name}: the {names[0]}s could be in {listing}; name one with {names[0]}")
    return matches[0] if matches else None
