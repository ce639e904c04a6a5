"""Hands emitted events to those who subscribed to them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np
from attrs import define, field

from limanda.sim.batch import Batch
from limanda.sim.clock import TICKS_PER_YEAR, to_date
from limanda.sim.copying import USERS, Copier
from limanda.sim.errors import InputError
from limanda.sim.events import Event, kind_of
from limanda.sim.record.recorder import Entry


@define(eq=False)
class Subscription:
    """A standing request to be told of a kind of event."""

    _handler: Callable[[Any], object] = field(metadata=USERS)
    _entity: str | None = None
    _active: bool = True

    def cancel(self) -> None:
        self._active = False


@define(eq=False)
class Dispatcher:
    batch: Batch
    _subscriptions: dict[type[Event], list[Subscription]] = field(factory=lambda: defaultdict(list))
    of_entities: set[Subscription] = field(factory=set)
    """These are a part of the run's state. A script's stay with the run that it is in."""

    def add(self, event_type: type[Event], subscription: Subscription) -> Subscription:
        if not (isinstance(event_type, type) and issubclass(event_type, Event)):
            raise InputError(f"expected an event class such as Spawned, got {event_type!r}")
        self._subscriptions[event_type].append(subscription)
        return subscription

    def heard(self, event_type: type[Event]) -> bool:
        listening = self._subscriptions
        return bool(listening) and any(listening.get(parent) for parent in event_type.__mro__)

    def deliver(self, entry: Entry) -> None:
        for parent in type(entry.event).__mro__:
            if not (subscriptions := self._subscriptions.get(parent)):
                continue
            subscriptions[:] = [each for each in subscriptions if each._active]
            interested = [each for each in subscriptions if each._entity in (None, entry.event.entity)]
            for event in self._as_seen(entry) if interested else ():
                for subscription in interested:
                    if subscription._active:
                        subscription._handler(event)

    def _copied(self, copier: Copier) -> "Dispatcher":
        twin = Dispatcher(copier.batch)
        for event_type, subscriptions in self._subscriptions.items():
            twin._subscriptions[event_type] = [
                copier(each) for each in subscriptions if each in self.of_entities
            ]
        twin.of_entities = copier(self.of_entities)
        return twin

    def _as_seen(self, entry: Entry) -> Iterator[Event]:
        """The entry as a script sees it: one event for each row, with plain numbers in a single run."""
        event, size = entry.event, self.batch.size
        if not isinstance(entry.ticks, int) or (size > 1 and entry.where is not None and not entry.rows):
            raise InputError(
                f"{type(event).__name__} happens in each replicate at its own time, so a script that is "
                "marked @on_arrays cannot wait for it; remove the mark"
            )
        shape = (size, entry.rows) if entry.rows else (size,)
        fields = kind_of(type(event)).fields
        tables = {
            name: np.broadcast_to(np.asarray(value), shape).reshape(size, -1)
            for name in fields
            if isinstance(value := getattr(event, name), np.ndarray | tuple)
        }
        where = np.broadcast_to(True if entry.where is None else entry.where, shape).reshape(size, -1)
        for row in np.flatnonzero(where.any(0)):
            values: dict[str, Any] = {
                name: _plain(table[0, row], fields[name]) if size == 1 else table[:, row]
                for name, table in tables.items()
            }
            yield attrs.evolve(event, time=entry.ticks / TICKS_PER_YEAR, date=to_date(entry.ticks), **values)


def _plain(value: object, type_: str) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    if value == "" or value != value:
        return None
    return int(value) if type_ == "int" and isinstance(value, float) else value
