"""Typed events, and what the log needs to know of each kind."""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from types import UnionType
from typing import ClassVar, Literal, get_args, get_type_hints
from weakref import WeakKeyDictionary

import attrs
import numpy as np
import polars as pl
from attrs import field, frozen

from limanda.sim.annotations import literal_values, resolve_alias
from limanda.sim.batch import Array
from limanda.sim.errors import InputError

type Detail = Literal["yearly", "events", "cohorts"]
"""How much the log keeps: yearly totals and management, every event, or every cohort in every interval."""
DETAIL_LEVELS: tuple[Detail, ...] = literal_values(Detail)

COMMON_COLUMNS: dict[str, type[pl.DataType]] = {
    "id": pl.Int64,
    "replicate": pl.Int64,
    "time": pl.Float64,
    "date": pl.Date,
    "kind": pl.String,
    "entity": pl.String,
    "cause": pl.Int64,
}
COLUMN_TYPES: dict[str, type[pl.DataType]] = {
    "float": pl.Float64,
    "int": pl.Int64,
    "bool": pl.Boolean,
    "str": pl.String,
}


@frozen(kw_only=True)
class Event:
    """Something that happened.

    Define a kind of your own as an attrs subclass whose fields are `float`, `int`, `bool` or `str`, and
    pass one to `calendar.emit`. `says` is its sentence in the diary; a part in [brackets] is left out
    where a field in it is missing. `time` and `date` are filled in for whoever receives the event.
    """

    entity: str = "script"
    time: float | None = field(default=None, repr=False)
    date: dt.date | None = field(default=None, repr=str)

    detail: ClassVar[Detail] = "yearly"
    says: ClassVar[str] = ""
    _amount_fields: ClassVar[tuple[str, ...]] = ()
    """Where all these are next to nothing, the event is dust, which a diary leaves out."""
    _counts_once_per_instant: ClassVar[bool] = False
    """Whether an entity's events at one moment tell of one happening, as to each of several fleets."""
    _rows_have_causes: ClassVar[bool] = False
    """Whether it is posted by `post_each`."""


@frozen
class EventKind:
    """A kind of event as the log knows it, with or without its class."""

    name: str
    fields: dict[str, str]
    says: str

    @property
    def schema(self) -> dict[str, type[pl.DataType]]:
        return COMMON_COLUMNS | {name: COLUMN_TYPES[type_] for name, type_ in self.fields.items()}


_KIND_CACHE: WeakKeyDictionary[type[Event], EventKind] = WeakKeyDictionary()


def kind_of(event_type: type[Event]) -> EventKind:
    if event_type not in _KIND_CACHE:
        _KIND_CACHE[event_type] = _build_event_kind(event_type)
    return _KIND_CACHE[event_type]


def built_in_event_classes() -> Mapping[str, type[Event]]:
    """limanda's own classes of event, by kind."""
    ours = [each for each in Event.__subclasses__() if each.__module__.startswith("limanda.")]
    # attrs leaves the class that it replaced among the subclasses, until that is collected.
    return {kind_of(each).name: each for each in ours if "__attrs_attrs__" in vars(each)}


def built_in_class_of(kind: EventKind) -> type[Event] | None:
    """None for a user's kind, even one with the name of one of ours. An older log lacks later fields."""
    event = built_in_event_classes().get(kind.name)
    ours = list(kind_of(event).fields.items()) if event else []
    is_ours = set(ours[:2]) <= set(kind.fields.items()) <= set(ours)
    return event if is_ours else None


def _build_event_kind(event_type: type[Event]) -> EventKind:
    title = event_type.__name__
    if "__attrs_attrs__" not in vars(event_type) and event_type.__annotations__:
        raise InputError(f"put @attrs.frozen above the event class {title}, so that its fields count")
    hints = get_type_hints(event_type)
    fields = {}
    for attribute in attrs.fields(event_type):
        if attribute.inherited and attribute.name in attrs.fields_dict(Event):
            continue
        hint = hints.get(attribute.name)
        first = resolve_alias(hint)
        while isinstance(first, UnionType):
            first = resolve_alias(get_args(first)[0])
        if attribute.name in COMMON_COLUMNS:
            raise InputError(f"{title}.{attribute.name}: every event has that column; choose another name")
        if first not in (float, int, bool, str):
            raise InputError(f"{title}.{attribute.name}: expected float, int, bool or str, got {hint}")
        fields[attribute.name] = first.__name__
    name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", title).lower()
    listing = "".join(f"[; {key} {{{key}}}]" for key in fields)
    return EventKind(name, fields, event_type.says or f"{{entity}}: {name.replace('_', ' ')}{listing}")


def validate_event_values(event: Event, size: int) -> tuple[object, ...]:
    """The values in a script's event. One on arrays may have one for each of `size` replicates."""
    if not isinstance(event, Event):
        raise InputError(f"expected an instance of an Event class, got {event!r}")
    values = []
    for name, type_ in kind_of(type(event)).fields.items():
        value = getattr(event, name)
        plain, codes = _ACCEPTED_TYPES[type_]
        if isinstance(value, np.ndarray) and value.shape == (size,) and value.dtype.kind in codes:
            value = value.copy() if size > 1 else value.item()
        elif not (value is None or isinstance(value, plain)):
            raise InputError(f"{type(event).__name__}.{name}: expected {type_}, got {value!r}")
        values.append(value)
    return tuple(values)


def build_unvalidated_event(event_type: type[Event], entity: str, values: Sequence[Array]) -> Event:
    """An event with arrays by replicate in its fields, which a user's validators might not take."""
    event = object.__new__(event_type)
    own = (each.item() if len(each) == 1 else each for each in values)
    fields = zip(
        ("entity", "time", "date", *kind_of(event_type).fields), (entity, None, None, *own), strict=True
    )
    for name, value in fields:
        object.__setattr__(event, name, value)
    return event


_ACCEPTED_TYPES: dict[str, tuple[tuple[type, ...], str]] = {
    "float": ((float, int, Real), "fiu"),
    "int": ((int, Integral), "iu"),
    "bool": ((bool, np.bool_), "b"),
    "str": ((str,), "U"),
}
