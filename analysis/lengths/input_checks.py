"""Stops to ask where a table of lengths may not mean what it seems to."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import polars as pl

from limanda.scenarios.files.tables import SettingsTable
from limanda.sim import InputError

_MISSING_CODE_PATTERN = r"^(9{2,}|8{3,}|9{2,}8)(\.(0|9+))?$"
_NON_COUNT_HEADER_PATTERN = re.compile(
    r"year|month|day|date|time|quarter|season|^age|^yr|sex|matur|stage|weight|mass|wg?ht|wgt|^wt?\b|wt$|haul"
    r"|tow|station|set$|trip|cruise|vessel|ship|gear|area|strat|rect|site|sample|spec|depth|temp|^lat|^lon"
    r"|id$|code|tag|otolith|length|lngt|^[stf]l$",
    re.IGNORECASE,
)


def check_length_unit(table: SettingsTable, column: int, lengths: pl.Series, linf: float) -> None:
    measured, where = lengths.drop_nulls().to_numpy(), f"{table.name}, column {table.headers[column]!r}"
    if len(measured) and (middle := np.median(measured)) > 2.5 * linf:
        raise InputError(
            f"{where}: the median length is {middle:g}, and Linf is {linf:g}. "
            "Are the lengths in mm and Linf in cm?"
        )
    if len(measured) and 0 <= measured.max() < linf / 5:
        warnings.warn(
            f"{where}: no length is above {measured.max():g}. Are they in cm, and Linf in mm?", stacklevel=1
        )


def check_missing_value_codes(
    table: SettingsTable, column: int, values: pl.Series, linf: float | None = None
) -> None:
    """Refuse lengths, or without `linf` counts, that may stand for a missing value."""
    how = "If it stands for a missing value, give that number as missing"
    table.refuse(column, values < 0, f"is below 0. {how}")
    if table.missing is not None:
        return
    like_a_code = values.cast(pl.String).str.contains(_MISSING_CODE_PATTERN)
    others = values.filter(~like_a_code).to_numpy()
    largest = others.max() if len(others) else np.inf
    if linf is None:
        doubtful = like_a_code & (values > max(10 * largest, 900))
    else:
        doubtful = (like_a_code & (values > max(1.15 * largest, linf))) | (values > 3 * linf)
    table.refuse(column, doubtful, f'lies far above the others. {how}; if it is real, give missing "none"')


def check_count_column(
    table: SettingsTable, lengths_at: int, counts_at: int | None, grouping: Sequence[int]
) -> None:
    """Refuse to guess between a table of counts and one of single fish, where the guess may be wrong."""
    doubt, lengths = None, table.numbers(lengths_at)
    unused = [at for at, header in enumerate(table.headers) if header and at not in (*grouping, lengths_at)]
    if counts_at is None:
        if likely := [
            repr(table.headers[at]) for at in unused if _is_possible_count_column(table, at, lengths_at)
        ]:
            doubt = f"{' or '.join(likely)} may count the fish of each length"
        elif _is_evenly_spaced(lengths) and any(map(table.has_numbers, unused)):
            doubt = "its lengths rise in even steps, as in a table of counts"
    elif re.fullmatch(r"(?i)(number|num|no)\.?", header := table.headers[counts_at]):
        serial = len(table) > 2 and table.numbers(counts_at).to_list() == list(range(1, len(table) + 1))
        doubt = f"{header!r} numbers its rows" if serial else None
    if doubt:
        raise InputError(
            f'{table.name}: {doubt}. Name the column of counts with count, or give count "none" for one fish '
            f"a row. The columns are {', '.join(table.headers)}."
        )


def _is_possible_count_column(table: SettingsTable, column: int, lengths_at: int) -> bool:
    """By its values, as its name may be in any language. It neither labels the fish nor grows with them."""
    if _NON_COUNT_HEADER_PATTERN.search(table.headers[column]) and not re.search(
        r"(?i)^n(o|um|r)?[ _.]|numb", table.headers[column]
    ):
        return False
    try:
        both = pl.DataFrame({"n": table.numbers(column), "length": table.numbers(lengths_at)}).drop_nulls()
    except InputError:
        return False
    values = both["n"].to_numpy()
    if len(np.unique(values)) < 2 or np.median(values) < 0:
        return False
    steps = np.diff(values)
    in_blocks = np.count_nonzero(steps) + 1 == len(np.unique(values)) <= len(values) / 2
    is_serial = np.mean(steps == 1) > 0.7
    if in_blocks or is_serial or (both.select(pl.corr("n", "length", method="spearman")).item() or 0) > 0.6:
        return False
    labels = {at: table.labels(at).alias(str(at)) for at in range(len(table.headers)) if at != column}
    others = [each for at, each in labels.items() if at == lengths_at or each.n_unique() <= len(each) / 2]
    each_length_once = not pl.DataFrame(others).is_duplicated().any()
    is_skewed = values.max() >= 10 and values.mean() > 1.2 * np.median(values)
    return bool((each_length_once and (values.max() > 2 or len(others) == 1)) or is_skewed)


def _is_evenly_spaced(lengths: pl.Series) -> bool:
    steps = np.abs(np.diff(lengths.drop_nulls().to_numpy())).round(6)
    return len(steps) > 2 and np.median(steps) > 0 and bool(np.mean(steps == np.median(steps)) > 0.7)
