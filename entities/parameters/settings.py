"""Frozen settings that check themselves, whether they come from Python or from a file."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache, cached_property
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Self,
    cast,
    dataclass_transform,
    get_args,
    get_origin,
    get_type_hints,
)

import attrs

from limanda.entities.parameters.errors import SettingError, short_repr, with_key_prefix
from limanda.entities.parameters.limits import MAX_KEY_DEPTH
from limanda.entities.parameters.numbers import PerReplicate, SettingReader
from limanda.entities.parameters.readers import reader_for
from limanda.sim.copying import Copier
from limanda.sim.errors import InputError, spelling_suggestion, unknown_name_message


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(attrs.field,))
def settings[T](cls: type[T]) -> type[T]:
    return attrs.frozen(kw_only=True, slots=False, repr=False)(cls)


class RuleOrFunction[Rule, Function]:
    """The annotation of a key that holds a rule, and that also accepts a user's function.

    `Fleet(allocation=my_function)` wraps the function in an `AllocationFunction`, so the field is given one
    type and read as another. A descriptor is the way to tell a type checker so. None is ever made.
    """

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type | None = None) -> Rule: ...

        def __set__(self, instance: object, value: Rule | Function | str | Mapping[str, object]) -> None: ...


def default_rule(rule: object) -> Any:
    """The default of a `RuleOrFunction` key, with a type that a type checker accepts there."""
    return rule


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
        for name, key, reader, default in _field_readers(cast(Hashable, type(self))):
            if (value := getattr(self, name)) is not default:
                try:
                    object.__setattr__(self, name, reader(value))
                except InputError as error:
                    raise with_key_prefix(error, key) from None
                except RecursionError:
                    raise SettingError(
                        f"is nested deeper than the limit of {MAX_KEY_DEPTH} keys", key
                    ) from None
        self._check()

    def _check(self) -> None:
        """Refuse settings that do not fit together."""

    def _require_exactly_one(self, *names: str) -> None:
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
        if cls.tag_key and callable(value) and "function" in cls._subclasses_by_tag():
            value = {cls.tag_key: "function", "function": value}
        if not isinstance(value, Mapping):
            raise SettingError(f"expected a table or a {cls.__name__}, got {short_repr(value)}")
        table, chosen = dict(value), cls
        if cls.tag_key and not cls.tag:
            members = cls._subclasses_by_tag()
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
    def _subclasses_by_tag(cls) -> dict[str, type[Self]]:
        members: dict[str, type[Self]] = {}
        for member in cls.__subclasses__():
            members |= ({member.tag: member} if "tag" in vars(member) else {}) | member._subclasses_by_tag()
        return members

    @property
    def _tag_or_class(self) -> object:
        """A user's class stands for itself wherever its tag would lead to another."""
        kind = type(self)
        if kind.__module__.startswith("limanda."):
            return self.tag
        family = next(each for each in reversed(kind.__mro__) if getattr(each, "tag_key", ""))
        return self.tag if cast(Settings, family)._subclasses_by_tag().get(self.tag) is kind else kind

    @cached_property
    def _varies_by_replicate(self) -> bool:
        return any(varies_by_replicate(getattr(self, field.name)) for field in attrs.fields(type(self)))

    def _copy_with(self, copier: Copier) -> Self:
        return copy_setting(self, copier)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in non_default_fields(self))
        return f"{type(self).__name__}({arguments})"


def replace_fields[S: "Settings"](source: S, **changes: object) -> S:
    """A copy with some fields changed, and checked again."""
    return type(source)(**fields_by_key(source) | changes)


def fields_by_key(source: Settings) -> dict[str, Any]:
    """All its fields. One is private if a method has its key as a name."""
    return {key: getattr(source, name) for name, key, *_ in _field_readers(cast(Hashable, type(source)))}


def non_default_fields(source: Settings) -> Iterator[tuple[str, Any]]:
    """The fields that differ from their defaults."""
    for name, key, _, default in _field_readers(cast(Hashable, type(source))):
        value = getattr(source, name)
        if value is not default and (varies_by_replicate(value) or value != default):
            yield key, value


def varies_by_replicate(value: object) -> bool:
    """Whether anything inside a setting differs between replicates."""
    if isinstance(value, Settings):
        return value._varies_by_replicate
    if isinstance(value, dict | tuple | list):
        return any(map(varies_by_replicate, value.values() if isinstance(value, dict) else value))
    return isinstance(value, PerReplicate)


def map_per_replicate_values[T](value: T, become: Callable[[PerReplicate], object]) -> T:
    """A setting with something else in place of all that differs between replicates. It is not checked."""
    new: object = value
    if isinstance(value, PerReplicate):
        new = become(value)
    elif isinstance(value, Settings) and value._varies_by_replicate:
        new = replace_fields_unchecked(
            value, **map_per_replicate_values(attrs.asdict(value, recurse=False), become)
        )
    elif isinstance(value, dict):
        new = {key: map_per_replicate_values(item, become) for key, item in value.items()}
    elif isinstance(value, tuple | list) and varies_by_replicate(value):
        new = type(value)(map_per_replicate_values(item, become) for item in value)
    return cast(T, new)


def count_replicates(value: object) -> int:
    """1 if a setting is the same in all replicates, and otherwise their number."""
    counts = [1]
    map_per_replicate_values(value, lambda draws: counts.append(len(draws)))
    return max(counts)


def setting_in_row[T](value: T, row: int) -> T:
    """A setting as one replicate of a batch has it."""
    return map_per_replicate_values(value, lambda draws: draws.item(row % len(draws)))


def copy_setting[T](value: T, copier: Copier) -> T:
    """Settings never change, so a copy of a run shares all of them but the numbers drawn by replicate."""
    return map_per_replicate_values(value, copier.select_replicates) if copier.is_subset else value


def replace_fields_unchecked[S: "Settings"](source: S, **changes: object) -> S:
    """A copy with some fields changed to values that are known to be right."""
    new = object.__new__(type(source))
    vars(new).update(attrs.asdict(source, recurse=False) | changes)
    return new


@cache
def _field_readers(cls: type[Settings]) -> list[tuple[str, str, SettingReader, object]]:
    hints = get_type_hints(cls, include_extras=True)
    readers = []
    for field in attrs.fields(cls):
        default = field.default.factory() if hasattr(field.default, "factory") else field.default
        hint = hints[field.name]
        if get_origin(hint) is RuleOrFunction:
            hint = get_args(hint)[0]
        readers.append((field.name, field.alias, reader_for(hint), default))
    return readers
