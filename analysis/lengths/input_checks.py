"""Checks a user's table of lengths for mistakes that would silently give a wrong mortality.

The checks look for lengths in the wrong unit, for codes such as 999 that stand for missing values, and for
a column of counts that was overlooked. Where a table is ambiguous, the error asks the user to say what it
means. Columns are given by their position in the table.
"""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import polars as pl

from limanda.scenarios.files.tables import DataTable
from limanda.sim import InputError

_MISSING_CODE_PATTERN = r"^(9{2,}|8{3,}|9{2,}8)(\.(0|9+))?$"
"""Numbers that often stand for a missing value, such as 99, 999.9, 888 and 998."""
_NON_COUNT_HEADER_PATTERN = re.compile(
    r"year|month|day|date|time|quarter|season|^age|^yr|sex|matur|stage|weight|mass|wg?ht|wgt|^wt?\b|wt$|haul"
    r"|tow|station|set$|trip|cruise|vessel|ship|gear|area|strat|rect|site|sample|spec|depth|temp|^lat|^lon"
    r"|id$|code|tag|otolith|length|lngt|^[stf]l$",
    re.IGNORECASE,
)
"""Headers of columns that are common in survey data and do not count fish."""


def check_length_unit(table: DataTable, column: int, lengths: pl.Series, linf: float) -> None:
    """Refuse lengths that are far above `linf`, and warn of lengths that are all far below it."""
    measured = lengths.drop_nulls().to_numpy()
    if not len(measured):
        return
    location = f"{table.name}, column {table.headers[column]!r}"
    median = np.median(measured)
    if median > 2.5 * linf:
        raise InputError(
            f"{location}: the median length is {median:g}, and Linf is {linf:g}. "
            "Are the lengths in mm and Linf in cm?"
        )
    if 0 <= measured.max() < linf / 5:
        warnings.warn(
            f"{location}: no length is above {measured.max():g}. Are they in cm, and Linf in mm?",
            stacklevel=1,
        )


def check_missing_value_codes(
    table: DataTable, column: int, values: pl.Series, linf: float | None = None
) -> None:
    """Refuse values that may be codes for a missing value, such as -9, or 999 far above all the others.

    The values are lengths if `linf` is given, and otherwise counts. Once the user has said which codes the
    table has, only negative values are refused.
    """
    advice = "If it stands for a missing value, give that number as missing"
    table.refuse(column, values < 0, f"is below 0. {advice}")
    if table.missing is not None:
        return
    like_a_code = values.cast(pl.String).str.contains(_MISSING_CODE_PATTERN)
    others = values.filter(~like_a_code).to_numpy()
    largest = others.max() if len(others) else np.inf
    if linf is None:
        doubtful = like_a_code & (values > max(10 * largest, 900))
    else:
        doubtful = (like_a_code & (values > max(1.15 * largest, linf))) | (values > 3 * linf)
    table.refuse(column, doubtful, f'lies far above the others. {advice}; if it is real, give missing "none"')


def check_count_column(
    table: DataTable, lengths_column: int, counts_column: int | None, grouping: Sequence[int]
) -> None:
    """Refuse a table if it is unclear whether a row is one fish or a count of fish.

    `counts_column` is the column that was guessed to hold counts, or None if there was none. `grouping` holds
    the columns by which the user groups the fish.
    """
    doubt = None
    lengths = table.numbers(lengths_column)
    unused = [
        index
        for index, header in enumerate(table.headers)
        if header and index not in (*grouping, lengths_column)
    ]
    if counts_column is None:
        candidates = [index for index in unused if _is_possible_count_column(table, index, lengths_column)]
        if candidates:
            listing = " or ".join(repr(table.headers[index]) for index in candidates)
            doubt = f"{listing} may count the fish of each length"
        elif _is_evenly_spaced(lengths) and any(map(table.has_numbers, unused)):
            doubt = "its lengths rise in even steps, as in a table of counts"
    else:
        # A column called "number" may hold the serial numbers 1, 2, 3, ... of single fish.
        header = table.headers[counts_column]
        may_be_serial = re.fullmatch(r"(?i)(number|num|no)\.?", header) and len(table) > 2
        if may_be_serial and table.numbers(counts_column).to_list() == list(range(1, len(table) + 1)):
            doubt = f"{header!r} numbers its rows"
    if doubt:
        raise InputError(
            f'{table.name}: {doubt}. Name the column of counts with count, or give count "none" for one fish '
            f"a row. The columns are {', '.join(table.headers)}."
        )


def _is_possible_count_column(table: DataTable, column: int, lengths_column: int) -> bool:
    """Judge whether a column may hold counts of fish.

    The judgement rests mainly on the values, because the header may be in any language.
    """
    header = table.headers[column]
    if _NON_COUNT_HEADER_PATTERN.search(header) and not re.search(r"(?i)^n(o|um|r)?[ _.]|numb", header):
        return False
    try:
        pairs = pl.DataFrame(
            {"n": table.numbers(column), "length": table.numbers(lengths_column)}
        ).drop_nulls()
    except InputError:
        return False
    values = pairs["n"].to_numpy()
    if len(np.unique(values)) < 2 or np.median(values) < 0:
        return False

    # Labels of hauls come in blocks, serial numbers rise by 1, and weights or ages grow with length.
    steps = np.diff(values)
    block_count = np.count_nonzero(steps) + 1
    in_blocks = block_count == len(np.unique(values)) and block_count <= len(values) / 2
    is_serial = np.mean(steps == 1) > 0.7
    if in_blocks or is_serial:
        return False
    correlation = pairs.select(pl.corr("n", "length", method="spearman")).item() or 0
    if correlation > 0.6:
        return False

    # A table of counts lists each length once in each group, and counts tend to have a long upper tail.
    labels_by_column = {
        index: table.labels(index).alias(str(index)) for index in range(len(table.headers)) if index != column
    }
    length_and_groups = [
        labels
        for index, labels in labels_by_column.items()
        if index == lengths_column or labels.n_unique() <= len(labels) / 2
    ]
    each_length_once = not pl.DataFrame(length_and_groups).is_duplicated().any()
    is_skewed = values.max() >= 10 and values.mean() > 1.2 * np.median(values)
    return bool((each_length_once and (values.max() > 2 or len(length_and_groups) == 1)) or is_skewed)


def _is_evenly_spaced(lengths: pl.Series) -> bool:
    """Return whether over 70% of the steps from one row's length to the next are of one size."""
    steps = np.abs(np.diff(lengths.drop_nulls().to_numpy())).round(6)
    return bool(len(steps) > 2 and np.median(steps) > 0 and np.mean(steps == np.median(steps)) > 0.7)
