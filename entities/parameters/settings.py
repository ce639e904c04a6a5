"""Frozen settings that check themselves, whether they come from Python or from a file."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache, cached_property
from typing import (
    Any,
    ClassVar,
    Self,
    cast,
    dataclass_transform,
    get_type_hints,
)

import attrs

from limanda.entities.parameters.errors import SettingError, brief, keyed
from limanda.entities.parameters.limits import MAX_DEPTH
from limanda.entities.parameters.numbers import PerReplicate, Reader
from limanda.entities.parameters.readers import reader_for
from limanda.sim.copying import Copier
from limanda.sim.errors import InputError, spelling_suggestion, unknown_name_message


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(attrs.field,))
def settings[T](cls: type[T]) -> type[T]:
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
        for name, key, reader, default in _readers(cast(Hashable, type(self))):
            if (value := getattr(self, name)) is not default:
                try:
                    object.__setattr__(self, name, reader(value))
                except InputError as error:
                    raise keyed(error, key) from None
                except RecursionError:
                    raise SettingError(f"is nested deeper than the limit of {MAX_DEPTH} keys", key) from None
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
                if spelling_suggestion(key, [cls.tag_key]):
                    raise SettingError(unknown_name_message("key", key, [cls.tag_key]))
            if cls.tag_key not in table:
                raise SettingError(f"missing; expected one of: {', '.join(choices)}", cls.tag_key)
            tag = table.pop(cls.tag_key)
            if isinstance(tag, type) and issubclass(tag, cls):
                chosen = tag
            elif isinstance(tag, str) and tag in members:
                chosen = members[tag]
            else:
                raise SettingError(unknown_name_message(cls.tag_key, tag, choices), cls.tag_key)
        fields = {field.alias: field for field in attrs.fields(chosen)}
        for key in table:
            if key not in fields:
                raise SettingError(unknown_name_message("key", key, fields), str(key))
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

    @property
    def _tag_or_class(self) -> object:
        """A user's class stands for itself wherever its tag would lead to another."""
        kind = type(self)
        if kind.__module__.startswith("limanda."):
            return self.tag
        family = next(each for each in reversed(kind.__mro__) if getattr(each, "tag_key", ""))
        return self.tag if cast(Settings, family)._members().get(self.tag) is kind else kind

    @cached_property
    def _has_draws(self) -> bool:
        return any(has_draws(getattr(self, field.name)) for field in attrs.fields(type(self)))

    def _copy_with(self, copier: Copier) -> Self:
        return with_draws_cut(self, copier)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in given(self))})"


def revised[S: "Settings"](source: S, **changes: object) -> S:
    """A copy with some fields changed, and checked again."""
    return type(source)(**by_key(source) | changes)


def by_key(source: Settings) -> dict[str, Any]:
    """All its fields. One is private if a method has its key as a name."""
    return {key: getattr(source, name) for name, key, *_ in _readers(cast(Hashable, type(source)))}


def given(source: Settings) -> Iterator[tuple[str, Any]]:
    """The fields that differ from their defaults."""
    for name, key, _, default in _readers(cast(Hashable, type(source))):
        value = getattr(source, name)
        if value is not default and (has_draws(value) or value != default):
            yield key, value


def has_draws(value: object) -> bool:
    """Whether anything inside a setting differs between replicates."""
    if isinstance(value, Settings):
        return value._has_draws
    if isinstance(value, dict | tuple | list):
        return any(map(has_draws, value.values() if isinstance(value, dict) else value))
    return isinstance(value, PerReplicate)


def with_draws[T](value: T, become: Callable[[PerReplicate], object]) -> T:
    """A setting with something else in place of all that differs between replicates. It is not checked."""
    new: object = value
    if isinstance(value, PerReplicate):
        new = become(value)
    elif isinstance(value, Settings) and value._has_draws:
        new = unchecked(value, **with_draws(attrs.asdict(value, recurse=False), become))
    elif isinstance(value, dict):
        new = {key: with_draws(item, become) for key, item in value.items()}
    elif isinstance(value, tuple | list) and has_draws(value):
        new = type(value)(with_draws(item, become) for item in value)
    return cast(T, new)


def replicates_in(value: object) -> int:
    """1 if a setting is the same in all replicates, and otherwise their number."""
    counts = [1]
    with_draws(value, lambda draws: counts.append(len(draws)))
    return max(counts)


def in_row[T](value: T, row: int) -> T:
    """A setting as one replicate of a batch has it."""
    return with_draws(value, lambda draws: draws.item(row % len(draws)))


def with_draws_cut[T](value: T, copier: Copier) -> T:
    """Settings never change, so a copy of a run shares all of them but the numbers drawn by replicate."""
    return with_draws(value, copier.select_replicates) if copier.is_subset else value


def unchecked[S: "Settings"](source: S, **changes: object) -> S:
    """A copy with some fields changed to values that are known to be right."""
    new = object.__new__(type(source))
    vars(new).update(attrs.asdict(source, recurse=False) | changes)
    return new


@cache
def _readers(cls: type[Settings]) -> list[tuple[str, str, Reader, object]]:
    hints = get_type_hints(cls, include_extras=True)
    readers = []
    for field in attrs.fields(cls):
        default = field.default.factory() if hasattr(field.default, "factory") else field.default
        readers.append((field.name, field.alias, reader_for(hints[field.name]), default))
    return readers
