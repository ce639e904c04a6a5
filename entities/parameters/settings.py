"""Frozen settings that check themselves, whether they come from Python or from a file.

A field's annotation says how it is read. `Annotated[T, reader]` hands the value to `reader`.
"""

import math
from collections import abc
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    ClassVar,
    Literal,
    Self,
    TypeAlias,
    TypeVar,
    Union,
    cast,
    dataclass_transform,
    get_args,
    get_origin,
    get_type_hints,
)

import attrs
import cattrs
import numpy as np

from limanda.entities.parameters.limits import MAX_LAG
from limanda.sim.errors import InputError, unknown

T = TypeVar("T")
S = TypeVar("S", bound="Settings")
Reader: TypeAlias = Callable[[Any], Any]


class SettingError(InputError):
    """A wrong setting. `key` grows as the error passes up through the tables around it."""

    def __init__(self, problem: str, key: str = "") -> None:
        super().__init__(problem, key)
        self.problem, self.key = problem, key

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem


@contextmanager
def under(key: object) -> Iterator[None]:
    """Put `key` in front of the key of any error raised inside."""
    try:
        yield
    except InputError as error:
        raise keyed(error, key) from None


def keyed(error: InputError, key: object) -> SettingError:
    if isinstance(error, SettingError):
        return SettingError(error.problem, f"{key}.{error.key}" if error.key else str(key))
    return SettingError(str(error), str(key))


class Draws(np.ndarray[Any, Any]):
    """A number that differs between the replicates of a batch. Its range is checked when it is drawn."""


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(attrs.field,))
def settings(cls: type[T]) -> type[T]:
    return attrs.frozen(kw_only=True, slots=False, repr=False)(cls)


@settings
class Settings:
    """Base of everything that a scenario holds.

    A family of rules names its `tag_key` (as in `rule = "gravity"`), and each member its `tag`. The member
    tagged "function" wraps a user's function.
    """

    __attrs_attrs__: ClassVar[Any]
    tag_key: ClassVar[str] = ""
    tag: ClassVar[str] = ""

    def __attrs_post_init__(self) -> None:
        for name, reader, default in _readers(cast(Hashable, type(self))):
            if (value := getattr(self, name)) is not default:
                try:
                    object.__setattr__(self, name, reader(value))
                except InputError as error:
                    raise keyed(error, name) from None
        self._check()

    def _check(self) -> None:
        """Refuse settings that do not fit together."""

    def _one_of(self, *names: str) -> None:
        if sum(getattr(self, name) is not None for name in names) != 1:
            raise SettingError(f"give exactly one of {' and '.join(names)}")

    @classmethod
    def read(cls, value: object) -> Self:
        """Build from a table as a file has it, from a rule's name, or from a function."""
        if isinstance(value, cls):
            return value
        if isinstance(value, type):
            raise SettingError(f"expected {value.__name__}(), with its brackets")
        if cls.tag_key and isinstance(value, str):
            value = {cls.tag_key: value}
        if cls.tag_key and callable(value) and "function" in cls._members():
            value = {cls.tag_key: "function", "function": value}
        if not isinstance(value, Mapping):
            raise SettingError(f"expected a table or a {cls.__name__}, got {brief(value)}")
        table, chosen = dict(value), cls
        if cls.tag_key and not cls.tag:
            members = cls._members()
            choices = [tag for tag in members if tag != "function"]
            for key in () if cls.tag_key in table else table:
                if "Did you mean" in (problem := unknown("key", key, [cls.tag_key])):
                    raise SettingError(problem)
            if cls.tag_key not in table:
                raise SettingError(f"missing; expected one of: {', '.join(choices)}", cls.tag_key)
            tag = table.pop(cls.tag_key)
            if not isinstance(tag, str) or tag not in members:
                raise SettingError(unknown(cls.tag_key, tag, choices), cls.tag_key)
            chosen = members[tag]
        fields = attrs.fields_dict(chosen)
        for key in table:
            if key not in fields:
                raise SettingError(unknown("key", key, fields), str(key))
        for name, field in fields.items():
            if field.default is attrs.NOTHING and name not in table:
                raise SettingError("missing; this key is required", name)
        return chosen(**table)

    @classmethod
    def _members(cls) -> dict[str, type[Self]]:
        members: dict[str, type[Self]] = {}
        for member in cls.__subclasses__():
            members |= ({member.tag: member} if "tag" in vars(member) else {}) | member._members()
        return members

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in given(self))})"


def revised(source: S, **changes: object) -> S:
    """A copy with some fields changed, and checked again."""
    return type(source)(**attrs.asdict(source, recurse=False) | changes)


def given(source: Settings) -> Iterator[tuple[str, Any]]:
    """The fields that differ from their defaults."""
    for name, _, default in _readers(cast(Hashable, type(source))):
        value = getattr(source, name)
        if isinstance(value, Draws) or (value is not default and value != default):
            yield name, value


def brief(value: object) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


@attrs.frozen
class Within:
    """Reads a finite number in a range."""

    low: float = -math.inf
    high: float = math.inf
    above: bool = False
    whole: bool = False

    def __call__(self, value: object) -> Any:
        if type(value) is float and not self.whole and self.low < value < self.high and abs(value) < LARGEST:
            return value
        if isinstance(value, Draws):
            return value
        if isinstance(value, bool) or not isinstance(value, Integral if self.whole else Real):
            raise SettingError(f"expected {self}, got {brief(value)}")
        number: Any = value
        if not (self.low <= number <= self.high and abs(number) < LARGEST) or (
            self.above and number == self.low
        ):
            percent = " (a percentage? divide by 100)" if self.high == 1 and 1 < number <= 100 else ""
            raise SettingError(f"expected {self}, got {brief(value)}{percent}")
        return int(number) if self.whole else float(number)

    def __str__(self) -> str:
        noun = "a whole number" if self.whole else "a number"
        if self.low > -math.inf and self.high < math.inf:
            return f"{noun} {'above' if self.above else 'from'} {self.low:g} to {self.high:g}"
        if self.low > -math.inf:
            return f"{noun} above {self.low:g}" if self.above else f"{noun} of {self.low:g} or more"
        return noun


LARGEST = 1e30  # Products of a few such numbers still fit in a float.
Positive: TypeAlias = Annotated[float, Within(0, above=True)]
NonNegative: TypeAlias = Annotated[float, Within(0)]
Proportion: TypeAlias = Annotated[float, Within(0, 1)]
Sigma: TypeAlias = Annotated[float, Within(0, 10)]
Lag: TypeAlias = Annotated[int, Within(0, MAX_LAG, whole=True)]
Year: TypeAlias = Annotated[int, Within(1, 9000, whole=True)]


def as_list(value: object) -> list[Any] | None:
    """The items of a list, tuple, range, array or series."""
    if isinstance(value, list | tuple | range):
        return list(value)
    if hasattr(value, "__array__") and not isinstance(value, Draws | np.generic) and np.ndim(value) > 0:
        return list(np.asarray(value).tolist())
    return None


def read_each(items: abc.Iterable[tuple[Any, Any]], reader: Reader) -> dict[Any, Any]:
    found = {}
    for key, item in items:
        try:
            found[key] = reader(item)
        except InputError as error:
            raise keyed(error, key) from None
    return found


def _instance_of(kind: Any, description: str) -> Reader:
    def read(value: object) -> object:
        if not isinstance(value, kind):
            raise SettingError(f"expected {description}, got {brief(value)}")
        return value

    return read


def _choice(hint: Any) -> Reader:
    def read(value: object) -> object:
        if not isinstance(value, str) or value not in get_args(hint):
            raise SettingError(unknown("choice", value, get_args(hint)))
        return value

    return read


def _optional(hint: Any) -> Reader:
    (inner,) = (_reader(member) for member in get_args(hint) if member is not NoneType)
    return lambda value: None if value is None else inner(value)


def _sequence(hint: Any) -> Reader:
    inner = _reader(get_args(hint)[0])
    size = len(get_args(hint)) if get_origin(hint) is tuple else None

    def read(value: object) -> tuple[object, ...]:
        items = as_list(value)
        if items is None or size not in (None, len(items)):
            raise SettingError(f"expected a list{f' of {size}' if size else ''}, got {brief(value)}")
        return tuple(read_each(enumerate(items), inner).values())

    return read


def _mapping(hint: Any) -> Reader:
    inner = _reader(get_args(hint)[1])

    def read(value: object) -> dict[str, object]:
        if not isinstance(value, Mapping):
            raise SettingError(f"expected a table by name, got {brief(value)}")
        return read_each(((str(key), item) for key, item in value.items()), inner)

    return read


def _reader(hint: Any) -> Reader:
    hook = _converter().get_structure_hook(hint)
    return lambda value: hook(value, hint)


@cache
def _converter() -> cattrs.BaseConverter:
    """cattrs, with hooks that refuse what its own would coerce (`"3"` to 3, 3.7 to 3, `"no"` to true)."""
    converter = cattrs.BaseConverter()

    def register(matches: Callable[[Any], bool], make: Callable[[Any], Reader]) -> None:
        def factory(hint: Any) -> Callable[[Any, Any], Any]:
            read = make(hint)
            return lambda value, _: read(value)

        converter.register_structure_hook_factory(matches, factory)

    def register_plain(plain: type, read: Reader) -> None:
        converter.register_structure_hook(plain, lambda value, _: read(value))

    register_plain(float, Within())
    register_plain(bool, _instance_of(bool, "true or false"))
    register_plain(str, _instance_of(str, "text"))
    register(lambda hint: isinstance(hint, type) and issubclass(hint, Settings), lambda hint: hint.read)
    register(
        lambda hint: get_origin(hint) is abc.Callable, lambda _: _instance_of(abc.Callable, "a function")
    )
    register(lambda hint: get_origin(hint) is Literal, _choice)
    register(lambda hint: get_origin(hint) in (Union, UnionType), _optional)
    register(lambda hint: get_origin(hint) in (abc.Sequence, tuple), _sequence)
    register(lambda hint: get_origin(hint) is abc.Mapping, _mapping)
    register(lambda hint: get_origin(hint) is Annotated, lambda hint: hint.__metadata__[-1])
    return converter


@cache
def _readers(cls: Any) -> list[tuple[str, Reader, object]]:
    hints = get_type_hints(cls, include_extras=True)
    readers = []
    for field in attrs.fields(cls):
        default = field.default.factory() if hasattr(field.default, "factory") else field.default
        readers.append((field.name, _reader(hints[field.name]), default))
    return readers
