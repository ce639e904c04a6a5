"""Turns the nested settings of a run into text for the report.

`rows_of` gives the rows of the page's list of settings. `differing_keys` finds the settings in which
scenarios differ, which the opening paragraph names.
"""

import json
from collections.abc import Mapping

from limanda.entities.parameters.keys import join_key
from limanda.scenarios import Run

_MAX_VALUE_CHARACTERS = 600


def rows_of(run: Run) -> dict[str, str]:
    """Give a run's settings as text by dotted key. A value that draws change says what they made of it."""
    stated = flatten(run.settings)
    rows = flatten(run._median_settings)
    for key, median in rows.items():
        if median != stated.get(key):
            rows[key] = f"drawn, with the median {median}; stated as {stated.get(key, 'nothing')}"
    return rows


def flatten(value: object, path: tuple[str, ...] = ()) -> dict[str, str]:
    """Turn nested settings into text by dotted key. `path` is the parts of the key that lead to `value`.

    A list or table of plain values stays in one row. The exception is a table in the top two levels, such as
    `stocks.cod`, which is split into its keys unless it is part of the environment. Empty values get no row.
    """
    items: list[tuple[object, object]] = []
    if isinstance(value, Mapping):
        items = list(value.items())
    elif isinstance(value, list):
        items = list(enumerate(value))
    is_nested = any(isinstance(item, Mapping | list) for _, item in items)
    is_top_table = isinstance(value, Mapping) and 0 < len(path) < 3 and path[0] != "environment"
    if is_nested or is_top_table:
        rows: dict[str, str] = {}
        for part, item in items:
            rows |= flatten(item, (*path, str(part)))
        return rows
    if value in ([], {}, ""):
        return {}
    return {join_key(*path): value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}


def differing_keys(runs: Mapping[str, Run]) -> list[str]:
    """List the dotted keys in which the settings of some runs differ, apart from name and description."""
    return _differing_keys_under((), [run.settings for run in runs.values()])


def _differing_keys_under(path: tuple[str, ...], values: list[object]) -> list[str]:
    """List the keys at or below `path` that differ, given each run's value there.

    To keep the list short, a whole table counts as one key in three cases: some run lacks the table; it is
    below the second level and its keys differ; or it is below the first level and has over three differences.
    """
    if all(value == values[0] for value in values) or path in (("name",), ("description",)):
        return []
    tables = [value for value in values if isinstance(value, Mapping)]
    have_different_keys = len({tuple(table) for table in tables}) > 1
    if len(tables) < len(values) or (len(path) > 2 and have_different_keys):
        return [join_key(*path)]
    differing = []
    for key in dict.fromkeys(key for table in tables for key in table):
        differing += _differing_keys_under((*path, str(key)), [table.get(key) for table in tables])
    return [join_key(*path)] if len(differing) > 3 and len(path) > 1 else differing


def truncate(text: str) -> str:
    """Cut a very long value short, and end it with an ellipsis."""
    return text if len(text) <= _MAX_VALUE_CHARACTERS else f"{text[:_MAX_VALUE_CHARACTERS]} ..."
