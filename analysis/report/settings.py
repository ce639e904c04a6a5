"""Settings as rows of text."""

import json
from collections.abc import Mapping

from limanda.entities.parameters.keys import join_key
from limanda.scenarios import Run

_MAX_VALUE_CHARACTERS = 600


def flatten(value: object, path: tuple[str, ...] = ()) -> dict[str, str]:
    """By dotted key. A list or table of plain values is one row."""
    items = list(
        value.items() if isinstance(value, Mapping) else enumerate(value) if isinstance(value, list) else ()
    )
    nested = any(isinstance(item, Mapping | list) for _, item in items)
    if nested or (0 < len(path) < 3 and isinstance(value, Mapping) and path[0] != "environment"):
        return {key: text for part, item in items for key, text in flatten(item, (*path, str(part))).items()}
    if value in ([], {}, ""):
        return {}
    return {join_key(*path): value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}


def differing_keys(runs: Mapping[str, Run]) -> list[str]:
    """The keys in which scenarios differ. A table that they do not all have alike in shape is one key."""

    def within(values: list[object], path: tuple[str, ...]) -> list[str]:
        if all(each == values[0] for each in values) or path in (("name",), ("description",)):
            return []
        tables = [each for each in values if isinstance(each, Mapping)]
        if len(tables) < len(values) or (len(path) > 2 and len({tuple(each) for each in tables}) > 1):
            return [join_key(*path)]
        keys = dict.fromkeys(key for each in tables for key in each)
        found = [it for key in keys for it in within([each.get(key) for each in tables], (*path, str(key)))]
        return [join_key(*path)] if len(found) > 3 and len(path) > 1 else found

    return within([run.settings for run in runs.values()], ())


def truncate(text: str) -> str:
    return text if len(text) <= _MAX_VALUE_CHARACTERS else f"{text[:_MAX_VALUE_CHARACTERS]} ..."
