"""Who in one replicate has subscribed to what, and events as they are handed to them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from attrs import define, field

from limanda.sim.batch import Array, Batch
from limanda.sim.clock import TICKS_PER_YEAR, to_date
from limanda.sim.errors import InputError
from limanda.sim.events import Event, kind_of
from limanda.sim.log.recorder import Cause, LogEntry


@define(eq=False)
class Subscription:
    """A standing request to be told of a kind of event."""

    _handler: Callable[[Any], object]
    _entity: str | None = None
    _active: bool = True

    def cancel(self) -> None:
        self._active = False


@define(eq=False)
class SubscriptionRegistry:
    _by_kind: dict[type[Event], list[Subscription]] = field(factory=dict)

    def add(self, event_type: type[Event], subscription: Subscription) -> None:
        self._by_kind.setdefault(event_type, []).append(subscription)

    def matching(self, event: Event) -> Iterator[list[Subscription]]:
        """Those to its own class, and then those to each class above that."""
        for parent in type(event).__mro__:
            if subscriptions := self._by_kind.get(parent):
                subscriptions[:] = [each for each in subscriptions if each._active]
                if interested := [each for each in subscriptions if each._entity in (None, event.entity)]:
                    yield interested


@define(eq=False, slots=False)
class EventDelivery:
    """An entry of the log as scripts see it: an event for each of its rows, with plain values."""

    entry: LogEntry
    position: Cause
    batch: Batch
    on_arrays: bool

    @cached_property
    def mask(self) -> Array:
        """Over (replicate, row)."""
        return self._broadcast_to_table(True if self.entry.mask is None else self.entry.mask)

    def events_for_row(self, row: int, tick: int) -> list[Event]:
        """Those of the replicate in a row of the batch."""
        kind = type(self.entry.event)
        common: dict[str, Any] = {"time": tick / TICKS_PER_YEAR, "date": to_date(tick), **self._shared_fields}
        if self.on_arrays:
            return [kind(**common, **values) for values in self._fields_for_array_scripts()]
        if not self.entry.rows:
            for name, each in self._values_by_replicate.items():
                common[name] = each[row]
            return [kind(**common)]
        columns = {
            name: _to_python_values(table[row], type_) for name, (table, type_) in self._array_fields.items()
        }
        return [
            kind(**common, **{name: each[place] for name, each in columns.items()})
            for place in np.flatnonzero(self.mask[row]).tolist()
        ]

    @cached_property
    def _array_fields(self) -> dict[str, tuple[Array, str]]:
        event = self.entry.event
        values = ((name, getattr(event, name), type_) for name, type_ in kind_of(type(event)).fields.items())
        return {
            str(attrs.fields_dict(type(event))[name].alias): (self._broadcast_to_table(value), type_)
            for name, value, type_ in values
            if isinstance(value, np.ndarray | tuple)
        }

    @cached_property
    def _values_by_replicate(self) -> dict[str, Sequence[Any]]:
        return {
            name: _to_python_values(table[:, 0], type_) for name, (table, type_) in self._array_fields.items()
        }

    @cached_property
    def _shared_fields(self) -> dict[str, Any]:
        event, own = self.entry.event, {"time", "date", *self._array_fields}
        fields = (each for each in attrs.fields(type(event)) if each.init and each.alias not in own)
        return {each.alias: getattr(event, each.name) for each in fields}

    def _fields_for_array_scripts(self) -> Iterator[dict[str, Any]]:
        entry = self.entry
        is_masked = entry.event._rows_have_causes or (entry.mask is not None and not entry.rows)
        if is_masked or not isinstance(entry.ticks, int):
            raise InputError(
                f"{type(entry.event).__name__} happens in each replicate at its own time, so a script that "
                "is marked @on_arrays cannot wait for it; remove the mark"
            )
        for place in np.flatnonzero(self.mask.any(0)):
            yield {name: table[:, place] for name, (table, _) in self._array_fields.items()}

    def _broadcast_to_table(self, value: object) -> Array:
        size, rows = self.batch.size, self.entry.rows
        return np.broadcast_to(np.asarray(value), (size, rows) if rows else (size,)).reshape(size, -1)


def _to_python_values(values: Array, type_: str) -> Sequence[Any]:
    """An entity's arrays have NaN or no text where a value is missing."""
    plain: list[Any] = values.tolist()
    if values.dtype.kind not in "fU" or (type_ == "float" and not np.isnan(values).any()):
        return plain
    return [None if each == "" or each != each else int(each) if type_ == "int" else each for each in plain]
