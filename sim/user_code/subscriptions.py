"""Scripts' subscriptions to events, and the conversion of a batch's events into those that scripts receive.

Each replicate keeps its `Subscription`s in a `SubscriptionRegistry`. The engine posts an event once for the
whole batch, with arrays in its fields. `EventDelivery` turns that entry of the log into events with plain
values for one replicate. See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from attrs import define, field

from limanda.sim.batch import Array, Batch, as_array
from limanda.sim.clock import TICKS_PER_YEAR, to_date
from limanda.sim.errors import InputError
from limanda.sim.events import Event, kind_of
from limanda.sim.log.recorder import Cause, LogEntry


@define(eq=False)
class Subscription:
    """A script's request to have a handler called at every event of some class, until it is cancelled.

    `Calendar.subscribe` returns one.
    """

    _handler: Callable[[Any], object]
    _entity: str | None = None
    """The name of the entity that the event must be about, or None for any."""
    _active: bool = True

    def cancel(self) -> None:
        """End the subscription, so that its handler is not called again."""
        self._active = False


@define(eq=False)
class SubscriptionRegistry:
    """The subscriptions of one replicate's scripts, by class of event and in the order they were made."""

    _by_kind: dict[type[Event], list[Subscription]] = field(factory=dict)

    def add(self, event_type: type[Event], subscription: Subscription) -> None:
        self._by_kind.setdefault(event_type, []).append(subscription)

    def matching(self, event: Event) -> Iterator[list[Subscription]]:
        """Yield the subscriptions that an event matches: those to its own class, then to each base class.

        Cancelled subscriptions are dropped on the way.
        """
        for parent in type(event).__mro__:
            if subscriptions := self._by_kind.get(parent):
                subscriptions[:] = [subscription for subscription in subscriptions if subscription._active]
                matches = [
                    subscription
                    for subscription in subscriptions
                    if subscription._entity in (None, event.entity)
                ]
                if matches:
                    yield matches


@define(eq=False, slots=False)
class EventDelivery:
    """One entry of the log, on its way to the scripts of all the replicates that subscribe to it.

    An entry may stand for several events in each replicate, such as one for each area. `entry.rows` is then
    their number. The conversions of its arrays are cached, so that the replicates share the work.
    """

    entry: LogEntry
    position: Cause
    """The entry's position in the log, which is the cause of what the handlers do."""
    batch: Batch
    on_arrays: bool
    """Whether the scripts are marked `@on_arrays`, and so receive fields that are arrays by replicate."""

    @cached_property
    def mask(self) -> Array:
        """Booleans over (replicate, event), which mark the events of the entry that happened."""
        return self._broadcast_to_table(True if self.entry.mask is None else self.entry.mask)

    def events_for_row(self, row: int, tick: int) -> list[Event]:
        """Build the events that the replicate in one row of the batch receives, dated at its own `tick`."""
        kind = type(self.entry.event)
        common: dict[str, Any] = {"time": tick / TICKS_PER_YEAR, "date": to_date(tick), **self._shared_fields}
        if self.on_arrays:
            return [kind(**common, **values) for values in self._fields_for_array_scripts()]
        if not self.entry.rows:
            for name, column in self._values_by_replicate.items():
                common[name] = column[row]
            return [kind(**common)]
        columns = {
            name: _to_python_values(table[row], type_) for name, (table, type_) in self._array_fields.items()
        }
        return [
            kind(**common, **{name: column[index] for name, column in columns.items()})
            for index in np.flatnonzero(self.mask[row]).tolist()
        ]

    @cached_property
    def _array_fields(self) -> dict[str, tuple[Array, str]]:
        """The fields that vary, by keyword: values over (replicate, event), and the type's name."""
        event = self.entry.event
        tables = {}
        for name, type_ in kind_of(type(event)).fields.items():
            value = getattr(event, name)
            if isinstance(value, np.ndarray | tuple):
                keyword = str(attrs.fields_dict(type(event))[name].alias)
                tables[keyword] = (self._broadcast_to_table(value), type_)
        return tables

    @cached_property
    def _values_by_replicate(self) -> dict[str, Sequence[Any]]:
        """The fields that vary, as plain values by replicate, where each replicate has one event."""
        return {
            name: _to_python_values(table[:, 0], type_) for name, (table, type_) in self._array_fields.items()
        }

    @cached_property
    def _shared_fields(self) -> dict[str, Any]:
        """The fields that are the same in all the entry's events, by keyword, except the time and date."""
        event = self.entry.event
        varying = {"time", "date", *self._array_fields}
        return {
            attribute.alias: getattr(event, attribute.name)
            for attribute in attrs.fields(type(event))
            if attribute.init and attribute.alias not in varying
        }

    def _fields_for_array_scripts(self) -> Iterator[dict[str, Any]]:
        """Yield each event's varying fields as arrays by replicate. All replicates must share the event."""
        entry = self.entry
        is_masked = entry.event._rows_have_causes or (entry.mask is not None and not entry.rows)
        if is_masked or not isinstance(entry.ticks, int):
            raise InputError(
                f"{type(entry.event).__name__} happens in each replicate at its own time, so a script that "
                "is marked @on_arrays cannot wait for it; remove the mark"
            )
        for index in np.flatnonzero(self.mask.any(0)):
            yield {name: table[:, index] for name, (table, _) in self._array_fields.items()}

    def _broadcast_to_table(self, value: object) -> Array:
        """Spread a field's value, or a mask, over (replicate, event)."""
        size, rows = self.batch.size, self.entry.rows
        shape = (size, rows) if rows else (size,)
        return np.broadcast_to(as_array(value), shape).reshape(size, -1)


def _to_python_values(values: Array, type_: str) -> Sequence[Any]:
    """Turn a field's array into plain values of the type named `type_`, with None where one is missing.

    Entities mark a missing value with NaN or an empty string, so whole numbers may arrive as floats.
    """
    plain: list[Any] = values.tolist()
    if values.dtype.kind not in "fU" or (type_ == "float" and not np.isnan(values).any()):
        return plain
    # Only NaN differs from itself.
    if type_ == "int":
        return [None if value == "" or value != value else int(value) for value in plain]
    return [None if value == "" or value != value else value for value in plain]
