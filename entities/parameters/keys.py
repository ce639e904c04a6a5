"""Finds, changes, compares and describes settings by dotted key, such as `fleets.trawl.effort`.

Settings are frozen, so a change takes three steps, which `with_values_at_keys` puts together. `to_table`
turns the settings into plain dicts and lists, `set_at_key` edits those, and `Settings.read` builds and checks
new settings. The timeline's `set` action, uncertain parameters and `--set` on the command line all name
settings by such keys. `is_same`, `equal_in_year` and `fingerprint` tell whether a setting has changed, and
`describe_setting` puts a setting into words for the log.
"""

import datetime as dt
import operator
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, reduce
from itertools import zip_longest
from typing import Any

import attrs
import numpy as np

from limanda.entities.parameters.errors import SettingError, short_repr
from limanda.entities.parameters.limits import MAX_AGES, check_key_depth
from limanda.entities.parameters.numbers import PerReplicate
from limanda.entities.parameters.rule_answers import name_of_rule
from limanda.entities.parameters.settings import (
    Settings,
    count_replicates,
    fields_by_key,
    non_default_fields,
    setting_in_row,
    table_for_tag,
    varies_by_replicate,
)
from limanda.entities.parameters.values import is_table_by_area, key_for_year
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, as_array
from limanda.sim.errors import unknown_name_message

ENTITY_SECTIONS = {"stocks": "stock", "fleets": "fleet", "surveys": "survey", "managers": "manager"}
"""The keys of a scenario that hold entities by name, each with the word for one such entity."""
ENTITY_KIND_BY_SECTION = ENTITY_SECTIONS | {"catches": "stock"}
"""Those sections and a fleet's `catches`: all the tables whose keys are the names of entities.

A dotted key may pass only through a name that exists.
"""


def to_table(value: object, *, defaults: bool = False) -> Any:
    """Turn settings into nested dicts and lists, as a scenario file would have them.

    Functions stay as they are. Keys that have their default values are left out, unless `defaults` is true.
    """
    if isinstance(value, Settings):
        value = _fields_as_table(value, defaults=defaults)
    if isinstance(value, Mapping):
        return {key: to_table(item, defaults=defaults) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [to_table(item, defaults=defaults) for item in value]
    return value.isoformat() if isinstance(value, dt.date) else value


def _fields_as_table(value: Settings, *, defaults: bool) -> dict[str, object]:
    """The tag and the fields of one `Settings` object as a dict. Nested settings are not converted."""
    fields = fields_by_key(value).items() if defaults else non_default_fields(value)
    tag = value._tag_or_class if value.tag_key else ""
    tag_entry = {value.tag_key: tag} if tag else {}
    return tag_entry | {key: item for key, item in fields if item is not None}


_SCALAR_TYPES = (float, int, str, type(None))


def walk_settings(value: object, key: str = "") -> Iterator[tuple[str, object]]:
    """Yield the dotted key and the value of `value` and of every rule, table, list and function inside it."""
    yield key, value
    items: Iterable[tuple[object, object]]
    if isinstance(value, Settings):
        items = ((field.name, getattr(value, field.name)) for field in attrs.fields(type(value)))
    elif isinstance(value, dict):
        items = value.items()
    elif type(value) is tuple:
        items = enumerate(value)
    else:
        return
    for name, item in items:
        if not isinstance(item, _SCALAR_TYPES):
            yield from walk_settings(item, f"{key}.{name}" if key else str(name))


def has_table_by_year(settings: object, areas: tuple[str, ...]) -> bool:
    """Whether any table inside some settings is by year."""
    return any(
        isinstance(item, dict) and item and not is_table_by_area(item, areas)
        for _, item in walk_settings(settings)
    )


def equal_in_year(one: object, other: object, year: int, areas: tuple[str, ...]) -> Mask:
    """Mark the replicates in which two settings come to the same in a year, however they are written.

    Each may be a number, a list, a rule, or a table by year or by area. For example, `2.0` equals `{ 2020 =
    2.0, 2021 = 3.0 }` in 2020. See `limanda.sim.batch` for masks and clocks by replicate.
    """
    one, other = (
        value.get(key_for_year(value, year))
        if isinstance(value, dict) and value and not is_table_by_area(value, areas)
        else value
        for value in (one, other)
    )
    if one is other:
        return ALL_REPLICATES
    if isinstance(one, Settings) and type(one) is type(other):
        one, other = (attrs.asdict(value, recurse=False) for value in (one, other))
    pairs: Iterable[tuple[object, object]]
    if isinstance(one, dict) and isinstance(other, dict):
        pairs = ((one.get(key), other.get(key)) for key in {*one, *other})
    elif isinstance(one, tuple) and isinstance(other, tuple):
        pairs = zip_longest(one, other)
    elif isinstance(one, dict | tuple):
        items = one.values() if isinstance(one, dict) else one
        pairs = ((item, other) for item in items)
    elif isinstance(other, dict | tuple):
        return equal_in_year(other, one, year, areas)
    else:
        return np.array(one == other, ndmin=1)
    masks = (equal_in_year(first, second, year, areas) for first, second in pairs)
    return reduce(operator.and_, masks, ALL_REPLICATES)


def is_same(one: object, other: object) -> bool:
    """Whether two settings are written identically, in all years and replicates."""
    if one is other:
        return True
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(is_same, one, other, strict=False))
    if isinstance(one, dict) and isinstance(other, dict):
        return list(one) == list(other) and all(map(is_same, one.values(), other.values(), strict=False))
    return fingerprint(one) == fingerprint(other)


def fingerprint(value: object) -> Hashable:
    """Make a hashable stand-in for a setting, which is equal for settings that are written identically.

    A function is the same only as itself.
    """
    if value is None or type(value) is str:
        return value
    if isinstance(value, Settings):
        return type(value), *(fingerprint(getattr(value, field.name)) for field in attrs.fields(type(value)))
    if isinstance(value, float | int):
        return type(value).__name__, value
    if isinstance(value, Mapping):
        return dict, *((key, fingerprint(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple, *map(fingerprint, value)
    if isinstance(value, np.ndarray):
        return np.ndarray, fingerprint(value.tolist())
    return (type(value), value) if isinstance(value, Hashable) else id(value)


@lru_cache(1024)
def split_key(key: str) -> tuple[str, ...]:
    """Split a dotted key into its parts.

    As in TOML, a name that holds a dot goes in double quotes. `timeline[0]` is read as `timeline.0`.
    """
    dotted = re.sub(r"\[(\d+)\]", r".\1", key)
    parts = re.findall(r'"[^"]+"|[^."]+', dotted)
    if not parts or ".".join(parts) != dotted:
        raise SettingError(f"expected a key like fleets.trawl.effort, got {key!r}")
    check_key_depth(parts)
    return tuple(part.strip('"') for part in parts)


def join_key(*parts: str) -> str:
    """Join parts into a dotted key, with quotes around any part that holds a dot."""
    return ".".join(f'"{part}"' if "." in part else part for part in parts)


def set_at_key(table: Any, key: str, value: object) -> None:
    """Put a value at a dotted key in nested dicts and lists, which are changed in place.

    A value of None removes the key, so that its default applies.
    """
    *path, last = split_key(key)
    for depth, part in enumerate(path):
        entity_kind = ENTITY_KIND_BY_SECTION.get(path[depth - 1]) if depth else None
        if isinstance(table, dict) and entity_kind and part not in table:
            raise SettingError(unknown_name_message(entity_kind, part, table), key)
        index = _key_or_index(table, part, key)
        inner = table.get(index, {}) if isinstance(table, dict) else table[index]
        if path == ["zones", part] and isinstance(inner, str | list) and not last.isdecimal():
            inner = {"areas": inner}
        table[index] = _as_open_table(inner)
        table = table[index]
    index = _key_or_index(table, last, key)
    if value is not None:
        table[index] = value
    elif isinstance(table, list) or index in table:
        del table[index]


def _as_open_table(value: object) -> object:
    """Give a setting as `to_table` does. A bare tag or function becomes a table, which can take more keys."""
    if isinstance(value, str):
        return table_for_tag(value) or value
    if callable(value) and not isinstance(value, Settings):
        return {"function": value}
    return to_table(value.tolist() if type(value) is np.ndarray else value)


def with_values_at_keys[S: Settings](source: S, changes: Mapping[str, object]) -> S:
    """Copy some settings with new values at dotted keys, and check the copy as a whole."""
    changed_fields = {split_key(key)[0] for key in changes}
    table = {
        key: to_table(value) if key in changed_fields else value for key, value in non_default_fields(source)
    }
    with explaining_absent_lists(source, changes):
        for key, value in changes.items():
            set_at_key(table, key, value)
        return type(source).read(table)


@contextmanager
def explaining_absent_lists(before: object, keys: Collection[str]) -> Iterator[None]:
    """Reword the error that comes of giving a position in a list which the settings `before` do not have.

    Such a key cannot be refused beforehand, as a number may also be a year or an area that begins a table.
    """
    try:
        yield
    except SettingError as error:
        for key in keys:
            parts = split_key(key)
            for depth, part in enumerate(parts[1:], 1):
                outer = join_key(*parts[:depth])
                if error.key != outer or not _may_be_position(part):
                    continue
                is_given = any(is_within_key(outer, other) for other in keys)
                is_open = isinstance(stated_value(before, parts[:depth]), Mapping | tuple | list)
                areas = stated_value(before, ["areas"])
                is_area = isinstance(areas, tuple | list) and part in areas
                if not (is_given or is_open or is_area):
                    problem = f"{parts[depth - 1]} is not given as a list, so it has no position {part}"
                    raise SettingError(f"{problem}. Give the whole list first", key) from None
        raise


def _may_be_position(part: str) -> bool:
    """Whether a part of a dotted key is a number that is small enough for a position in a list by age."""
    return part.isdecimal() and int(part) <= MAX_AGES


def value_at(source: Settings, key: str) -> object:
    """Look up the setting at a dotted key, as a plain value or table with its defaults filled in."""
    value: Any = source
    for part in split_key(key):
        if isinstance(value, Settings):
            if fields_by_key(value).get(part, True) is None:
                raise SettingError(f"{part} is not given, so it has no value to go by; give it one", key)
            value = _fields_as_table(value, defaults=True)
        value = list(value) if isinstance(value, tuple) else value
        index = _key_or_index(value, part, key)
        if isinstance(value, dict) and index not in value:
            raise SettingError(unknown_name_message("key", part, value), key)
        value = value[index]
    return to_table(value, defaults=True)


def stated_value(source: object, parts: Sequence[str]) -> object:
    """Look up the parts of a dotted key in settings or in plain tables. None if nothing stands there."""
    for part in parts:
        if isinstance(source, Settings):
            source = _fields_as_table(source, defaults=True)
        if isinstance(source, Mapping):
            source = next((item for name, item in source.items() if str(name) == part), None)
        elif isinstance(source, tuple | list) and part.isdecimal() and int(part) < len(source):
            source = source[int(part)]
        else:
            return None
    return source


def is_within_key(key: str, outer: str) -> bool:
    """Whether a dotted key is `outer` itself, or leads to something inside it."""
    outer_parts = split_key(outer)
    return split_key(key)[: len(outer_parts)] == outer_parts


def scale_setting(value: object, factor: float | PerReplicate, key: str) -> object:
    """Multiply a number, or every number in a list or table, by a factor. `key` is for error messages."""
    if isinstance(value, Mapping):
        return {name: scale_setting(item, factor, key) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [scale_setting(item, factor, key) for item in value]
    if isinstance(value, bool) or not isinstance(value, float | int | PerReplicate):
        raise SettingError("only numbers can be multiplied; name a number inside this rule or curve", key)
    return factor * value


def _key_or_index(table: object, part: str, key: str) -> Any:
    """Turn one part of a dotted key into a subscript: a name for a dict, or a position for a list."""
    if isinstance(table, dict):
        return part
    if not isinstance(table, list):
        if _may_be_position(part):
            problem = f"there is no {part!r} inside {short_repr(table)}"
            raise SettingError(f"{problem}; give the whole list or table first", key)
        raise SettingError(f"there is no {part!r} inside {short_repr(table)}; set the whole value", key)
    if not part.isdecimal() or int(part) >= len(table):
        raise SettingError(f"expected a position from 0 to {len(table) - 1}, got {part!r}", key)
    return int(part)


def describe_setting(value: object) -> str:
    """Put a setting into a few words for the log, such as `(rule gravity, power 2)`."""
    if type(value) is float:
        return f"{value:,g}"
    value = to_table(value)
    if isinstance(value, dict | list):
        if isinstance(value, dict):
            text = ", ".join(f"{key} {describe_setting(item)}" for key, item in value.items())
        else:
            text = ", ".join(map(describe_setting, value))
        return f"({text if len(text) <= 100 else text[:97] + '...'})"
    if callable(value):
        return name_of_rule(value)
    return f"{value:,g}" if isinstance(value, float | int) and not isinstance(value, bool) else str(value)


def describe_by_replicate[T](value: T, describe: Callable[[T], str]) -> str | Array:
    """Describe a setting in one text or, if the replicates differ, in an array of texts by replicate."""
    if isinstance(value, PerReplicate):
        distinct, index_by_row = np.unique(value.view(np.ndarray), return_inverse=True)
        return as_array(np.array([describe(number) for number in distinct.tolist()], object)[index_by_row])
    if not varies_by_replicate(value):
        return describe(value)
    rows = range(count_replicates(value))
    return np.array([describe(setting_in_row(value, row)) for row in rows], object)
