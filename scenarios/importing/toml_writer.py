"""A scenario as TOML for people to read, with a line for each year."""

import datetime as dt
import json
import re
from collections.abc import Iterator, Mapping

import numpy as np

from limanda.scenarios.importing.builder import ScenarioKeys

_COMMENTS = {
    "numbers": "Thousands on the first 1 January.",
    "weight": "kg.",
    "spawning_time": "Part of the year.",
    "recruitment": "Set sigma to 0 for a run without random deviations.",
    "known_recruits": "Its own, in thousands. Those of years before the run are kept for reference.",
    "earlier_ssb": "Tonnes. With the recruits, these are its stock-recruit pairs.",
    "effort": "In one area, effort is the fleet's F at a selectivity of 1.",
    "selectivity": "F at age, for an effort of 1.",
}
_MAX_INLINE_KEYS = 4


def as_toml(table: ScenarioKeys, heading: str) -> str:
    return (
        "\n".join([*(f"# {line}".rstrip() for line in heading.splitlines()), *_table_lines(table, [])]) + "\n"
    )


def _table_lines(table: Mapping[str, object], path: list[str]) -> Iterator[str]:
    tables = {key: value for key, value in table.items() if _is_own_section(key, value)}
    for key in (each for each in table if each not in tables):
        yield f"{_format_key(key)} = {_format_value(table[key])}{_format_comment(key, table[key], path)}"
    for key, value in tables.items():
        inner = [*path, _format_key(key)]
        for item in value if isinstance(value, list) else [value]:
            assert isinstance(item, Mapping)
            if not all(_is_own_section(*each) for each in item.items()):
                title = f"[{'.'.join(inner)}]"
                header = f"[{title}]" if isinstance(value, list) else title
                yield f"\n{header}{_format_comment(key, item, path)}"
            yield from _table_lines(item, inner)


def _is_own_section(key: str, value: object) -> bool:
    if isinstance(value, Mapping):
        is_flat = not any(isinstance(each, Mapping | np.ndarray | tuple | list) for each in value.values())
        return not is_flat or (len(value) > _MAX_INLINE_KEYS and key not in ("recruitment", "value"))
    return key in ("timeline", "uncertain") and isinstance(value, list)


def _format_comment(key: str, value: object, path: list[str]) -> str:
    is_apt = key != "recruitment" or (isinstance(value, Mapping) and "sigma" in value)
    return f"  # {_COMMENTS[key]}" if key in _COMMENTS and is_apt and len(path) % 2 == 0 else ""


def _format_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def _format_value(value: object) -> str:
    if isinstance(value, Mapping):
        return (
            "{ "
            + ", ".join(f"{_format_key(key)} = {_format_value(item)}" for key, item in value.items())
            + " }"
        )
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(_format_value, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    return str(value) if isinstance(value, dt.date) else f"{value:.9g}"
