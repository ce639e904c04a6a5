"""How a value is read, given its annotation. `Annotated[T, reader]` hands it to `reader`."""

from collections import abc
from collections.abc import Callable, Mapping
from functools import cache
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    Union,
    get_args,
    get_origin,
)

import cattrs

from limanda.entities.parameters.errors import SettingError, brief
from limanda.entities.parameters.numbers import Reader, Within, as_list, read_each
from limanda.sim.errors import unknown


def _instance_of(kind: Any, description: str) -> Reader:
    def read(value: object) -> object:
        if not isinstance(value, kind):
            raise SettingError(f"expected {description}, got {brief(value)}")
        return value

    return read


def _choice(hint: object) -> Reader:
    def read(value: object) -> object:
        if not isinstance(value, str) or value not in get_args(hint):
            raise SettingError(unknown("choice", value, get_args(hint)))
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
    hook = _converter().get_structure_hook(hint)
    return lambda value: hook(value, hint)


@cache
def _converter() -> cattrs.BaseConverter:
    """cattrs, with hooks that refuse what its own would coerce (`"3"` to 3, 3.7 to 3, `"no"` to true)."""
    converter = cattrs.BaseConverter()

    def register(matches: Callable[[object], bool], make: Callable[[Any], Reader]) -> None:
        def factory(hint: object) -> Callable[[object, object], object]:
            read = make(hint)
            return lambda value, _: read(value)

        converter.register_structure_hook_factory(matches, factory)

    def register_plain(plain: type, read: Reader) -> None:
        converter.register_structure_hook(plain, lambda value, _: read(value))

    register_plain(float, Within())
    register_plain(bool, _instance_of(bool, "true or false"))
    register_plain(str, _instance_of(str, "text"))
    register(lambda hint: isinstance(hint, type) and hasattr(hint, "read"), lambda hint: hint.read)
    register(
        lambda hint: get_origin(hint) is abc.Callable, lambda _: _instance_of(abc.Callable, "a function")
    )
    register(lambda hint: get_origin(hint) is Literal, _choice)
    register(lambda hint: get_origin(hint) in (Union, UnionType), _optional)
    register(lambda hint: get_origin(hint) in (abc.Sequence, tuple), _sequence)
    register(lambda hint: get_origin(hint) is abc.Mapping, _mapping)
    register(lambda hint: get_origin(hint) is Annotated, lambda hint: hint.__metadata__[-1])
    return converter
