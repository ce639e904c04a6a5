"""Settings as plain tables, and changes to them by dotted key."""

import datetime as dt
import operator
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import lru_cache, reduce
from itertools import zip_longest
from typing import Any

import attrs
import numpy as np

from limanda.entities.parameters.errors import SettingError, short_repr
from limanda.entities.parameters.limits import check_key_depth
from limanda.entities.parameters.numbers import PerReplicate
from limanda.entities.parameters.rule_answers import name_of_rule
from limanda.entities.parameters.settings import (
    Settings,
    count_replicates,
    fields_by_key,
    non_default_fields,
    setting_in_row,
    varies_by_replicate,
)
from limanda.entities.parameters.values import is_table_by_area, key_for_year
from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.errors import unknown_name_message

_ENTITY_KIND_BY_SECTION = {
    "stocks": "stock",
    "fleets": "fleet",
    "surveys": "survey",
    "managers": "manager",
    "catches": "stock",
}


def to_table(value: object, *, defaults: bool = False) -> Any:
    """Settings as a file would have them. Functions stay as they are."""
    if isinstance(value, Settings):
        value = _fields_as_table(value, defaults=defaults)
    if isinstance(value, Mapping):
        return {key: to_table(item, defaults=defaults) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [to_table(item, defaults=defaults) for item in value]
    return value.isoformat() if isinstance(value, dt.date) else value


def _fields_as_table(value: Settings, *, defaults: bool) -> dict[str, object]:
    fields = fields_by_key(value).items() if defaults else non_default_fields(value)
    return ({value.tag_key: value._tag_or_class} if value.tag else {}) | {
        key: it for key, it in fields if it is not None
    }


_SCALAR_TYPES = (float, int, str, type(None))


def walk_settings(value: object, key: str = "") -> Iterator[tuple[str, object]]:
    """Every rule, table and function inside some settings, with its key."""
    yield key, value
    if isinstance(value, Settings):
        items: Iterable[tuple[object, object]] = (
            (field.name, getattr(value, field.name)) for field in attrs.fields(type(value))
        )
    else:
        items = value.items() if isinstance(value, dict) else enumerate(value) if type(value) is tuple else ()
    for name, item in items:
        if not isinstance(item, _SCALAR_TYPES):
            yield from walk_settings(item, f"{key}.{name}" if key else str(name))


def has_table_by_year(settings: object, areas: tuple[str, ...]) -> bool:
    """Whether any table inside some settings is by year."""
    return any(
        isinstance(item, dict) and item and not is_table_by_area(item, areas)
        for _, item in walk_settings(settings)
    )


def equal_in_year(one: object, other: object, year: int, areas: tuple[str, ...]) -> Array:
    """Where two values come to the same in a year, be they numbers, lists, or tables by year or area."""
    one, other = (
        each.get(key_for_year(each, year))
        if isinstance(each, dict) and each and not is_table_by_area(each, areas)
        else each
        for each in (one, other)
    )
    if one is other:
        return ALL_REPLICATES
    if isinstance(one, Settings) and type(one) is type(other):
        one, other = (attrs.asdict(each, recurse=False) for each in (one, other))
    pairs: Iterable[tuple[object, object]]
    if isinstance(one, dict) and isinstance(other, dict):
        pairs = ((one.get(key), other.get(key)) for key in {*one, *other})
    elif isinstance(one, tuple) and isinstance(other, tuple):
        pairs = zip_longest(one, other)
    elif isinstance(one, dict | tuple):
        pairs = ((each, other) for each in (one.values() if isinstance(one, dict) else one))
    elif isinstance(other, dict | tuple):
        return equal_in_year(other, one, year, areas)
    else:
        return np.array(one == other, ndmin=1)
    return reduce(
        operator.and_, (equal_in_year(first, second, year, areas) for first, second in pairs), ALL_REPLICATES
    )


def is_same(one: object, other: object) -> bool:
    """Whether two values are spelt the same, in all years and replicates."""
    if one is other:
        return True
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(is_same, one, other, strict=False))
    if isinstance(one, dict) and isinstance(other, dict):
        return list(one) == list(other) and all(map(is_same, one.values(), other.values(), strict=False))
    return fingerprint(one) == fingerprint(other)


def fingerprint(value: object) -> Hashable:
    """Equal for values that are spelt the same. A function is the same only as itself."""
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
    """The parts of a dotted key. As in TOML, a name that holds a dot goes in double quotes."""
    dotted = re.sub(r"\[(\d+)\]", r".\1", key)
    parts = re.findall(r'"[^"]+"|[^."]+', dotted)
    if not parts or ".".join(parts) != dotted:
        raise SettingError(f"expected a key like fleets.trawl.effort, got {key!r}")
    check_key_depth(parts)
    return tuple(part.strip('"') for part in parts)


def join_key(*parts: str) -> str:
    return ".".join(f'"{part}"' if "." in part else part for part in parts)


def set_at_key(table: Any, key: str, value: object) -> None:
    """Put a value into nested tables. None takes the key out, so that its default applies."""
    *path, last = split_key(key)
    for depth, part in enumerate(path):
        by_name = _ENTITY_KIND_BY_SECTION.get(path[depth - 1]) if depth else None
        if isinstance(table, dict) and by_name and part not in table:
            raise SettingError(unknown_name_message(by_name, part, table), key)
        place = _key_or_index(table, part, key)
        inner = table.get(place, {}) if isinstance(table, dict) else table[place]
        if isinstance(inner, str) and part in ("allocation", "rule", "choice"):
            inner = {"rule": inner}
        table[place] = table = to_table(inner)
    place = _key_or_index(table, last, key)
    if value is not None:
        table[place] = value
    elif isinstance(table, list) or place in table:
        del table[place]


def with_values_at_keys[S: Settings](source: S, changes: Mapping[str, object]) -> S:
    """A copy of some settings with new values at dotted keys, checked as a whole."""
    heads = {split_key(key)[0] for key in changes}
    table = {key: to_table(value) if key in heads else value for key, value in non_default_fields(source)}
    for key, value in changes.items():
        set_at_key(table, key, value)
    return type(source).read(table)


def value_at(source: Settings, key: str) -> object:
    value: Any = source
    for part in split_key(key):
        value = _fields_as_table(value, defaults=True) if isinstance(value, Settings) else value
        value = list(value) if isinstance(value, tuple) else value
        place = _key_or_index(value, part, key)
        if isinstance(value, dict) and place not in value:
            raise SettingError(unknown_name_message("key", part, value), key)
        value = value[place]
    return to_table(value, defaults=True)


def scale_setting(value: object, factor: float | PerReplicate, key: str) -> object:
    """A number, list or table of numbers, times a factor."""
    if isinstance(value, Mapping):
        return {name: scale_setting(item, factor, key) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [scale_setting(item, factor, key) for item in value]
    if isinstance(value, bool) or not isinstance(value, float | int | PerReplicate):
        raise SettingError("only numbers can be multiplied; name a number inside this rule or curve", key)
    return factor * value


def _key_or_index(table: object, part: str, key: str) -> Any:
    if isinstance(table, dict):
        return part
    if not isinstance(table, list):
        raise SettingError(f"there is no {part!r} inside {short_repr(table)}; set the whole value", key)
    if not part.isdecimal() or int(part) >= len(table):
        raise SettingError(f"expected a position from 0 to {len(table) - 1}, got {part!r}", key)
    return int(part)


def describe_setting(value: object) -> str:
    """A setting in a few words, for the log."""
    if type(value) is float:
        return f"{value:,g}"
    value = to_table(value)
    if isinstance(value, dict | list):
        pairs = (
            (f"{key} {describe_setting(item)}" for key, item in value.items())
            if isinstance(value, dict)
            else None
        )
        text = ", ".join(map(describe_setting, value) if pairs is None else pairs)
        return f"({text if len(text) <= 100 else text[:97] + '...'})"
    if callable(value):
        return name_of_rule(value)
    return f"{value:,g}" if isinstance(value, float | int) and not isinstance(value, bool) else str(value)


def describe_by_replicate[T](value: T, tell: Callable[[T], str]) -> str | Array:
    """The words for a setting or, if that differs between the replicates of a batch, for each one's."""
    if isinstance(value, PerReplicate):
        distinct, places = np.unique(value.view(np.ndarray), return_inverse=True)
        return np.array([tell(each) for each in distinct.tolist()], object)[places]
    if not varies_by_replicate(value):
        return tell(value)
    return np.array([tell(setting_in_row(value, row)) for row in range(count_replicates(value))], object)
