"""The base class of all logged events, and the description of each kind of event that the log needs.

A subclass of `Event`, such as `QuotaExhausted`, declares the fields of one kind of event. `kind_of` turns
the class into an `EventKind`, which has the name (`quota_exhausted`), columns and sentence. The log works
with an `EventKind` so that a saved log can be read without the classes. The fishery's own events are in
`limanda.entities.events`.
"""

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
"""The levels of detail, from the coarsest to the finest."""

COMMON_COLUMNS: dict[str, type[pl.DataType]] = {
    "id": pl.Int64,
    "replicate": pl.Int64,
    "time": pl.Float64,
    "date": pl.Date,
    "kind": pl.String,
    "entity": pl.String,
    "cause": pl.Int64,
}
"""The columns that every event has. `time` is in decimal years, and `cause` is another event's id."""
COLUMN_TYPES: dict[str, type[pl.DataType]] = {
    "float": pl.Float64,
    "int": pl.Int64,
    "bool": pl.Boolean,
    "str": pl.String,
}
"""The polars type of the column for each type that a field may have."""


@frozen(kw_only=True)
class Event:
    """Something that happened in a run, which the log records and scripts can wait for.

    To define a kind of your own, write an attrs subclass whose fields are `float`, `int`, `bool` or `str`,
    and pass an instance to `calendar.emit`. Set its class attribute `says` to its sentence in the diary.

    Parameters
    ----------
    entity
        The name of the stock, fleet or other entity that the event is about.
    time
        The decimal year of the event. This is filled in for whoever receives the event.
    date
        The day of the event. This is filled in likewise.
    """

    entity: str = "script"
    time: float | None = field(default=None, repr=False)
    date: dt.date | None = field(default=None, repr=str)

    detail: ClassVar[Detail] = "yearly"
    """The coarsest level of detail at which the log keeps events of this class."""
    says: ClassVar[str] = ""
    """The event's sentence in the diary, with fields in braces: "{entity} landed {tonnes} t[ in {area}]".

    A part in square brackets is left out if a field in it is missing.
    """
    _amount_fields: ClassVar[tuple[str, ...]] = ()
    """The fields that give the event's size. If all are next to zero, a diary omits the event as dust."""
    _counts_once_per_instant: ClassVar[bool] = False
    """Whether `Log.how_often` counts an entity's events at one instant as one.

    For example, closing an area to three fleets logs three events, but is one closure.
    """
    _rows_have_causes: ClassVar[bool] = False
    """Whether the class is posted by `post_ragged_events`, which gives each row its own cause."""


@frozen
class EventKind:
    """The log's description of one class of event, which serves even where the class is not available."""

    name: str
    """The class's name in snake case, such as "quota_exhausted"."""
    fields: dict[str, str]
    """The type of each of the class's own fields: "float", "int", "bool" or "str"."""
    says: str
    """The template of the event's sentence (see `Event.says`)."""

    @property
    def schema(self) -> dict[str, type[pl.DataType]]:
        """The columns of a frame of these events: the common columns, and then the fields."""
        return COMMON_COLUMNS | {name: COLUMN_TYPES[type_] for name, type_ in self.fields.items()}


_KIND_CACHE: WeakKeyDictionary[type[Event], EventKind] = WeakKeyDictionary()


def kind_of(event_type: type[Event]) -> EventKind:
    """Return the log's description of a class of event."""
    if event_type not in _KIND_CACHE:
        _KIND_CACHE[event_type] = _build_event_kind(event_type)
    return _KIND_CACHE[event_type]


def built_in_event_classes() -> Mapping[str, type[Event]]:
    """Return limanda's own classes of event, by the names of their kinds."""
    classes = [cls for cls in Event.__subclasses__() if cls.__module__.startswith("limanda.")]
    # attrs replaces each class that it decorates. The original stays a subclass until it is collected.
    return {kind_of(cls).name: cls for cls in classes if "__attrs_attrs__" in vars(cls)}


def built_in_class_of(kind: EventKind) -> type[Event] | None:
    """Return limanda's class for a kind, or None for a user's kind, even one with a built-in name.

    An older log may lack fields that were added later. So a kind counts as built in if it has the class's
    first two fields, and no field that the class lacks.
    """
    event_type = built_in_event_classes().get(kind.name)
    if event_type is None:
        return None
    built_in_fields = list(kind_of(event_type).fields.items())
    is_built_in = set(built_in_fields[:2]) <= set(kind.fields.items()) <= set(built_in_fields)
    return event_type if is_built_in else None


def _build_event_kind(event_type: type[Event]) -> EventKind:
    """Describe a class of event from its annotations, and refuse fields that the log cannot hold."""
    class_name = event_type.__name__
    if "__attrs_attrs__" not in vars(event_type) and event_type.__annotations__:
        raise InputError(f"put @attrs.frozen above the event class {class_name}, so that its fields count")
    hints = get_type_hints(event_type)
    fields = {}
    for attribute in attrs.fields(event_type):
        if attribute.inherited and attribute.name in attrs.fields_dict(Event):
            continue
        hint = hints.get(attribute.name)
        field_type = resolve_alias(hint)
        while isinstance(field_type, UnionType):  # The first member of a union sets the column's type.
            field_type = resolve_alias(get_args(field_type)[0])
        if attribute.name in COMMON_COLUMNS:
            raise InputError(
                f"{class_name}.{attribute.name}: every event has that column; choose another name"
            )
        if field_type not in (float, int, bool, str):
            raise InputError(f"{class_name}.{attribute.name}: expected float, int, bool or str, got {hint}")
        fields[attribute.name] = field_type.__name__
    name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", class_name).lower()
    listing = "".join(f"[; {key} {{{key}}}]" for key in fields)
    default_sentence = f"{{entity}}: {name.replace('_', ' ')}{listing}"
    return EventKind(name, fields, event_type.says or default_sentence)


def validate_event_values(event: Event, size: int) -> tuple[object, ...]:
    """Check the types in an event that a script emits, and return the values of its own fields.

    A script that works on arrays may give a field an array, with a value for each of the `size` replicates.
    """
    if not isinstance(event, Event):
        raise InputError(f"expected an instance of an Event class, got {event!r}")
    values = []
    for name, type_ in kind_of(type(event)).fields.items():
        value = getattr(event, name)
        plain_types, dtype_kinds = _ACCEPTED_TYPES[type_]
        if isinstance(value, np.ndarray) and value.shape == (size,) and value.dtype.kind in dtype_kinds:
            value = value.copy() if size > 1 else value.item()
        elif not (value is None or isinstance(value, plain_types)):
            raise InputError(f"{type(event).__name__}.{name}: expected {type_}, got {value!r}")
        values.append(value)
    return tuple(values)


def build_unvalidated_event(event_type: type[Event], entity: str, values: Sequence[Array]) -> Event:
    """Build an event from an array by replicate for each field, without calling its `__init__`.

    A user's validators are written for plain values, and might refuse arrays.
    """
    event = object.__new__(event_type)
    names = ("entity", "time", "date", *kind_of(event_type).fields)
    field_values = (array.item() if len(array) == 1 else array for array in values)
    for name, value in zip(names, (entity, None, None, *field_values), strict=True):
        object.__setattr__(event, name, value)
    return event


_ACCEPTED_TYPES: dict[str, tuple[tuple[type, ...], str]] = {
    "float": ((float, int, Real), "fiu"),
    "int": ((int, Integral), "iu"),
    "bool": ((bool, np.bool_), "b"),
    "str": ((str,), "U"),
}
"""For each type of field, the classes of plain value and the NumPy `dtype.kind` codes that it accepts."""
