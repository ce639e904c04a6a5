"""Chooses the function that checks and converts a setting, from the annotation of the setting's field.

Such a function is called a *reader*. `Settings` calls `reader_for` once for each field of a class. Plain
types, `Literal`, `T | None`, lists, mappings and nested `Settings` classes all have readers here, and
`Annotated[T, reader]` names a reader of its own.
"""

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

from limanda.entities.parameters.errors import SettingError, short_repr
from limanda.entities.parameters.numbers import NumberInRange, SettingReader, as_list, read_each
from limanda.sim.annotations import literal_values, resolve_alias
from limanda.sim.errors import InputError, refuse_async, unknown_name_message


def _instance_reader(kind: Any, description: str) -> SettingReader:
    """Make a reader that accepts only instances of `kind`, which its error calls `description`."""

    def read(value: object) -> object:
        if not isinstance(value, kind):
            raise SettingError(f"expected {description}, got {short_repr(value)}")
        return value

    return read


def _read_function(value: object) -> object:
    """Accept any function that is not `async`."""
    if not callable(value):
        raise SettingError(f"expected a function, got {short_repr(value)}")
    try:
        refuse_async(value)
    except InputError as error:
        raise SettingError(str(error)) from None
    return value


def _choice_reader(hint: object) -> SettingReader:
    """Make a reader for a `Literal` of strings."""
    choices = literal_values(hint)

    def read(value: object) -> object:
        if not isinstance(value, str) or value not in choices:
            raise SettingError(unknown_name_message("choice", value, choices))
        return value

    return read


def _optional_reader(hint: object) -> SettingReader:
    """Make a reader for `T | None`. No other union is supported."""
    (inner,) = (reader_for(member) for member in get_args(hint) if member is not NoneType)
    return lambda value: None if value is None else inner(value)


def _sequence_reader(hint: object) -> SettingReader:
    """Make a reader that turns a list into a tuple. A `tuple[T, T]` annotation also fixes the length."""
    inner = reader_for(get_args(hint)[0])
    size = len(get_args(hint)) if get_origin(hint) is tuple else None

    def read(value: object) -> tuple[object, ...]:
        items = as_list(value)
        if items is None or size not in (None, len(items)):
            of_size = f" of {size}" if size else ""
            raise SettingError(f"expected a list{of_size}, got {short_repr(value)}")
        return tuple(read_each(enumerate(items), inner).values())

    return read


def _mapping_reader(hint: object) -> SettingReader:
    """Make a reader for a table by name. Its keys become strings."""
    inner = reader_for(get_args(hint)[1])

    def read(value: object) -> dict[str, object]:
        if not isinstance(value, Mapping):
            raise SettingError(f"expected a table by name, got {short_repr(value)}")
        return read_each(((str(key), item) for key, item in value.items()), inner)

    return read


def reader_for(hint: object) -> SettingReader:
    """Find the function that checks and converts a value of an annotated type.

    Nothing is coerced: `"3"` is not 3, 3.7 is not 3, and `"no"` is not true. A class with a `read` method
    reads its own values, and a value of any unknown type passes unchecked.
    """
    hint = resolve_alias(hint)
    if isinstance(hint, type) and hasattr(hint, "read"):
        read: SettingReader = hint.read
        return read
    if hint in (float, int, bool, str):
        return _SCALAR_READERS[hint]
    if make_reader := _READER_FACTORIES.get(get_origin(hint)):
        return make_reader(hint)
    return _read_unchanged


def _read_unchanged(value: object) -> object:
    return value


_SCALAR_READERS: dict[object, SettingReader] = {
    float: NumberInRange(),
    int: NumberInRange(is_integer=True),
    bool: _instance_reader(bool, "true or false"),
    str: _instance_reader(str, "text"),
}
_READER_FACTORIES: dict[object, Callable[[Any], SettingReader]] = {
    Annotated: lambda hint: hint.__metadata__[-1],
    Literal: _choice_reader,
    UnionType: _optional_reader,
    tuple: _sequence_reader,
    list: _sequence_reader,
    dict: _mapping_reader,
    abc.Sequence: _sequence_reader,
    abc.Mapping: _mapping_reader,
    abc.Callable: lambda _: _read_function,
}
"""For each generic type, the function that makes a reader from the full annotation."""
