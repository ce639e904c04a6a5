"""Formats an imported scenario as TOML that people can read and edit.

`as_toml` puts the import's report at the top as a comment, gives each year of a table by year its own line,
and comments on the keys whose unit or meaning is not plain. Numbers keep nine significant digits.
"""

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
"""The comment that is written beside each of these keys."""
_MAX_INLINE_KEYS = 4


def as_toml(table: ScenarioKeys, heading: str) -> str:
    """Return the text of a scenario file, with `heading` as a comment at the top."""
    comment_lines = [f"# {line}".rstrip() for line in heading.splitlines()]
    return "\n".join([*comment_lines, *_table_lines(table, [])]) + "\n"


def _table_lines(table: Mapping[str, object], path: list[str]) -> Iterator[str]:
    """Yield the lines of the table at `path`: its plain keys first, and then its sections."""
    sections = {key: value for key, value in table.items() if _is_own_section(key, value)}
    for key, value in table.items():
        if key not in sections:
            yield f"{_format_key(key)} = {_format_value(value)}{_format_comment(key, value, path)}"
    for key, value in sections.items():
        inner_path = [*path, _format_key(key)]
        header = f"[{'.'.join(inner_path)}]"
        if isinstance(value, list):
            header = f"[{header}]"
        inner_tables = value if isinstance(value, list) else [value]
        for inner_table in inner_tables:
            assert isinstance(inner_table, Mapping)
            # A table that holds nothing but sections needs no header of its own.
            if not all(_is_own_section(name, item) for name, item in inner_table.items()):
                yield f"\n{header}{_format_comment(key, inner_table, path)}"
            yield from _table_lines(inner_table, inner_path)


def _is_own_section(key: str, value: object) -> bool:
    """Whether a value is written under a `[header]` of its own, and not on one line."""
    if isinstance(value, Mapping):
        is_nested = any(isinstance(item, Mapping | np.ndarray | tuple | list) for item in value.values())
        return is_nested or (len(value) > _MAX_INLINE_KEYS and key not in ("recruitment", "value"))
    return key in ("timeline", "uncertain") and isinstance(value, list)


def _format_comment(key: str, value: object, path: list[str]) -> str:
    """Return the comment to put after a key, or an empty string."""
    is_a_name = len(path) % 2 == 1  # At these depths a key is a name, such as a stock's or a fleet's.
    if key not in _COMMENTS or is_a_name:
        return ""
    if key == "recruitment" and not (isinstance(value, Mapping) and "sigma" in value):
        return ""
    return f"  # {_COMMENTS[key]}"


def _format_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def _format_value(value: object) -> str:
    """Write a value as TOML on one line."""
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{_format_key(key)} = {_format_value(item)}" for key, item in value.items())
        return "{ " + pairs + " }"
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(_format_value, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    return str(value) if isinstance(value, dt.date) else f"{value:.9g}"
