"""The base class of everything that a scenario holds, and functions that copy and inspect such settings.

Each table in a scenario file is a subclass of `Settings`, declared with the decorator `settings`, and each
key is a field. Settings are frozen. They check their fields as they are made, whether they come from Python
or from a file, by the readers that `readers.py` chooses from the annotations.

Once uncertain parameters are drawn, a number inside the settings may be a `PerReplicate` array.
`varies_by_replicate` and the functions after it deal with those. See `limanda.sim.batch` for replicates.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache, cached_property, partial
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
    """Turn a subclass of `Curve`, `Recruitment` or another base class of rules into a class of settings.

    To write such a subclass, put `@settings` above it, and:

    1. Declare its parameters as annotated fields, such as `slope: float` or `power: float = 1.0`.
    2. Override the method that the base class names, such as `Curve.at` or `Recruitment.expected`.
    3. If scenario files should be able to name it, set `tag` to a name that no other such subclass has.

    Each field becomes a keyword argument and a scenario key, so that it can be swept, made uncertain or
    changed by the timeline. Values are checked against the annotations, and instances are frozen.

    The tag names the class in a table, as `"ricker"` does in `{ model = "ricker", a = 2, b = 0.001 }`, and in
    the log and error messages. Without a tag, those use the name of the class.

    Parameters
    ----------
    cls
        The subclass.

    Returns
    -------
    cls
        The subclass, as a frozen attrs class that takes keyword arguments only.
    """
    return attrs.frozen(kw_only=True, slots=False, repr=False)(cls)


class RuleOrFunction[Rule, Function]:
    """The annotation of a key that holds a rule, and that also accepts a user's function.

    `Fleet(allocation=my_function)` wraps the function in an `AllocationFunction`, so the field is given one
    type and read as another. A descriptor is the way to tell a type checker so. No instance is ever made.
    """

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type | None = None) -> Rule: ...

        def __set__(self, instance: object, value: Rule | Function | str | Mapping[str, object]) -> None: ...


def default_rule(rule: object) -> Any:
    """Return the default of a `RuleOrFunction` key unchanged, with a type that a type checker accepts."""
    return rule


@settings
class Settings:
    """The base class of everything that a scenario holds: frozen fields that are checked when they are set.

    Alternatives that can stand at one key, such as the stock-recruitment models, form a *family* with a
    common base class. The base class sets `tag_key`, and each member sets `tag`. In `rule = "gravity"`, the
    tag key is "rule" and the tag is "gravity". The member tagged "function" wraps a user's function.
    """

    __attrs_attrs__: ClassVar[Any]
    tag_key: ClassVar[str] = ""
    """The key by which a table chooses a member of this family, or "" outside a family."""
    tag: ClassVar[str] = ""
    """The name that chooses this class, or "" for a family's base class and outside a family."""

    def __attrs_post_init__(self) -> None:
        """Check and convert each field that is not at its default, and then check the fields together."""
        for name, key, reader, default in _field_readers(cast(Hashable, type(self))):
            value = getattr(self, name)
            if value is not default:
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
        """Raise a `SettingError` if the fields do not fit together. Subclasses override this method."""

    def _require_exactly_one(self, *names: str) -> None:
        """Raise a `SettingError` unless exactly one of the named fields is given."""
        if sum(getattr(self, name) is not None for name in names) != 1:
            raise SettingError(f"give exactly one of {' and '.join(names)}")

    @classmethod
    def read(cls, value: object) -> Self:
        """Build and check settings from the form that a scenario file gives them in.

        Parameters
        ----------
        value
            A dict of keys, or an instance, which is returned as it is. The base class of a family also takes
            a tag alone, such as `"gravity"`, or a user's function.

        Returns
        -------
        settings
            An instance of this class, or of the subclass that the tag names.
        """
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
        table = dict(value)
        is_family_base = cls.tag_key and not cls.tag
        chosen = cls._pop_tagged_class(table) if is_family_base else cls
        fields = {field.alias: field for field in attrs.fields(chosen)}
        for key in table:
            if key not in fields:
                raise SettingError(unknown_name_message("key", key, fields), str(key))
        for name, field in fields.items():
            if field.default is attrs.NOTHING and name not in table:
                raise SettingError("missing; this key is required", name)
        return chosen(**table)

    @classmethod
    def _pop_tagged_class(cls, table: dict[str, Any]) -> type[Self]:
        """Take the tag out of a table, and return the member of the family that the tag names."""
        members = cls._subclasses_by_tag()
        choices = [tag for tag in members if tag != "function"]
        if cls.tag_key not in table and callable(table.get("function")) and "function" in members:
            return members["function"]
        if cls.tag_key not in table:
            for key in table:
                if spelling_suggestion(key, [cls.tag_key]):
                    raise SettingError(unknown_name_message("key", key, [cls.tag_key]))
            raise SettingError(f"missing; expected one of: {', '.join(choices)}", cls.tag_key)
        tag = table.pop(cls.tag_key)
        if isinstance(tag, type) and issubclass(tag, cls):
            return tag
        if isinstance(tag, str) and tag in members:
            return members[tag]
        raise SettingError(unknown_name_message(cls.tag_key, tag, choices), cls.tag_key)

    @classmethod
    def _subclasses_by_tag(cls) -> dict[str, type[Self]]:
        """All the subclasses, at any depth, that set a tag of their own."""
        members: dict[str, type[Self]] = {}
        for member in cls.__subclasses__():
            if "tag" in vars(member):
                members[member.tag] = member
            members |= member._subclasses_by_tag()
        return members

    @property
    def _tag_or_class(self) -> object:
        """The value to write under `tag_key`, so that `read` builds this class again.

        That is the tag, unless the tag would lead to another class, as when a user's subclass inherits its
        tag or has none. The class itself then stands in the table.
        """
        kind = type(self)
        if kind.__module__.startswith("limanda."):
            return self.tag
        family = next(base for base in reversed(kind.__mro__) if getattr(base, "tag_key", ""))
        tagged_class = cast(Settings, family)._subclasses_by_tag().get(self.tag)
        return self.tag if tagged_class is kind else kind

    @cached_property
    def _varies_by_replicate(self) -> bool:
        return any(varies_by_replicate(getattr(self, field.name)) for field in attrs.fields(type(self)))

    def _copy_with(self, copier: Copier) -> Self:
        return copy_setting(self, copier)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in non_default_fields(self))
        return f"{type(self).__name__}({arguments})"


def replace_fields[S: "Settings"](source: S, **changes: object) -> S:
    """Copy some settings with new values in some fields, and check the copy."""
    return type(source)(**fields_by_key(source) | changes)


def fields_by_key(source: Settings) -> dict[str, Any]:
    """The values of all the fields, by scenario key.

    A key is the field's name, except that a field has a leading underscore if a method has the same name.
    """
    return {key: getattr(source, name) for name, key, *_ in _field_readers(cast(Hashable, type(source)))}


def non_default_fields(source: Settings) -> Iterator[tuple[str, Any]]:
    """Yield the key and value of each field that differs from its default."""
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


def map_per_replicate_values[T](value: T, convert: Callable[[PerReplicate], object]) -> T:
    """Copy a setting with `convert` applied to every `PerReplicate` inside. The copy is not checked."""
    new: object = value
    if isinstance(value, PerReplicate):
        new = convert(value)
    elif isinstance(value, Settings) and value._varies_by_replicate:
        fields = map_per_replicate_values(attrs.asdict(value, recurse=False), convert)
        new = replace_fields_unchecked(value, **fields)
    elif isinstance(value, dict):
        new = {key: map_per_replicate_values(item, convert) for key, item in value.items()}
    elif isinstance(value, tuple | list) and varies_by_replicate(value):
        new = type(value)(map_per_replicate_values(item, convert) for item in value)
    return cast(T, new)


def count_replicates(value: object) -> int:
    """The number of replicates that a setting has values for, which is 1 if all replicates share it."""
    counts = [1]
    map_per_replicate_values(value, lambda draws: counts.append(len(draws)))
    return max(counts)


def setting_in_row[T](value: T, row: int) -> T:
    """A setting as the replicate in one row of a batch has it, with plain numbers throughout."""
    return map_per_replicate_values(value, lambda draws: draws.item(row % len(draws)))


def copy_setting[T](value: T, copier: Copier) -> T:
    """Give a setting to a copy of a run.

    Settings never change, so the copy shares them. Only a copy of some of the replicates needs new settings,
    in which the numbers drawn by replicate are cut down to those replicates.
    """
    return map_per_replicate_values(value, copier.select_replicates) if copier.is_subset else value


def replace_fields_unchecked[S: "Settings"](source: S, **changes: object) -> S:
    """Copy some settings with new values that are known to be right, and skip the checks."""
    new = object.__new__(type(source))
    vars(new).update(attrs.asdict(source, recurse=False) | changes)
    return new


@cache
def _field_readers(cls: type[Settings]) -> list[tuple[str, str, SettingReader, object]]:
    """List the name, scenario key, reader and default of each field of a class of settings."""
    hints = get_type_hints(cls, include_extras=True)
    readers = []
    for field in attrs.fields(cls):
        default = field.default.factory() if hasattr(field.default, "factory") else field.default
        hint = hints[field.name]
        if get_origin(hint) is RuleOrFunction:
            hint = get_args(hint)[0]
        reader = reader_for(hint)
        if isinstance(default, Settings) and default.tag_key:
            reader = partial(_read_with_default_rule, reader, default)
        elif isinstance(default, tuple) and default:
            reader = partial(_read_with_default_list, reader, default)
        readers.append((field.name, field.alias, reader, default))
    return readers


def _read_with_default_rule(reader: SettingReader, default: Settings, value: object) -> object:
    """Read a key whose default is a rule. A table that has only keys of that rule need not name the rule."""
    if isinstance(value, Mapping) and value and value.keys() <= fields_by_key(default).keys():
        value = {default.tag_key: default._tag_or_class, **dict(non_default_fields(default)), **value}
    return reader(value)


def _read_with_default_list(reader: SettingReader, default: tuple[object, ...], value: object) -> object:
    """Read a key whose default is a list. A dotted key into that list leaves a table by position."""
    by_position = {str(position): item for position, item in enumerate(default)}
    if isinstance(value, Mapping) and value and value.keys() <= by_position.keys():
        value = list((by_position | dict(value)).values())
    return reader(value)


def table_for_tag(tag: str) -> dict[str, str] | None:
    """Spell out a bare tag as a table, such as `{"rule": "gravity"}`. None if no class has that tag."""
    member = Settings._subclasses_by_tag().get(tag)
    return {member.tag_key: tag} if member and member.tag_key else None
