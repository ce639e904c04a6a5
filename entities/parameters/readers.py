"""How a value is read, given its annotation. `Annotated[T, reader]` hands it to `reader`."""

from collections import abc
from collections.abc import Callable, Mapping
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    get_args,
    get_origin,
)

from limanda.entities.parameters.errors import SettingError, brief
from limanda.entities.parameters.numbers import Reader, Within, as_list, read_each
from limanda.sim.annotations import literal_values, resolve_alias
from limanda.sim.errors import unknown_name_message


def _instance_of(kind: Any, description: str) -> Reader:
    def read(value: object) -> object:
        if not isinstance(value, kind):
            raise SettingError(f"expected {description}, got {brief(value)}")
        return value

    return read


def _choice(hint: object) -> Reader:
    choices = literal_values(hint)

    def read(value: object) -> object:
        if not isinstance(value, str) or value not in choices:
            raise SettingError(unknown_name_message("choice", value, choices))
        return value

    return read


def _optional(hint: object) -> Reader:
    (inner,) = (reader_for(member) for member in get_args(hint) if member is not NoneType)
    return lambda value: None if value is None else inner(value)


def _sequence(hint: object) -> Reader:
    inner = reader_for(get_args(hint)[0])
    size = len(get_args(hint)) if get_origin(hint) is tuple else None

    def read(value: object) -> tuple[object, ...]:
        items = as_list(value)
        if items is None or size not in (None, len(items)):
            raise SettingError(f"expected a list{f' of {size}' if size else ''}, got {brief(value)}")
        return tuple(read_each(enumerate(items), inner).values())

    return read


def _mapping(hint: object) -> Reader:
    inner = reader_for(get_args(hint)[1])

    def read(value: object) -> dict[str, object]:
        if not isinstance(value, Mapping):
            raise SettingError(f"expected a table by name, got {brief(value)}")
        return read_each(((str(key), item) for key, item in value.items()), inner)

    return read


def reader_for(hint: object) -> Reader:
    """The function that checks and converts a value of an annotated type.

    Nothing is coerced: `"3"` is not 3, 3.7 is not 3, and `"no"` is not true.
    """
    hint = resolve_alias(hint)
    if isinstance(hint, type) and hasattr(hint, "read"):
        read: Reader = hint.read
        return read
    if hint in (float, int, bool, str):
        return _PLAIN_READERS[hint]
    if make_reader := _READER_FACTORIES.get(get_origin(hint)):
        return make_reader(hint)
    return _as_given


def _as_given(value: object) -> object:
    return value


_PLAIN_READERS: dict[object, Reader] = {
    float: Within(),
    int: Within(whole=True),
    bool: _instance_of(bool, "true or false"),
    str: _instance_of(str, "text"),
}
_READER_FACTORIES: dict[object, Callable[[Any], Reader]] = {
    Annotated: lambda hint: hint.__metadata__[-1],
    Literal: _choice,
    UnionType: _optional,
    tuple: _sequence,
    list: _sequence,
    dict: _mapping,
    abc.Sequence: _sequence,
    abc.Mapping: _mapping,
    abc.Callable: lambda _: _instance_of(abc.Callable, "a function"),
}
