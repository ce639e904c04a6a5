"""What the entities are to do later, at one time for all replicates or at each one's own."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Mask
from limanda.sim.clock import NEVER, YearlyDate
from limanda.sim.copying import SHARED, Copier
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.order import Phase

type Ticks = int | Array
"""One time for all replicates, or one for each."""


@define(eq=False)
class ScheduledCall:
    """Something that an entity is to do at a tick and, if there are `dates`, on those of every year."""

    tick: Ticks
    phase: Phase
    action: Callable[[], None]
    cause: Cause = NO_CAUSE
    mask: Mask = ALL_REPLICATES
    dates: Sequence[YearlyDate] = field(default=(), metadata=SHARED)
    sequence: int = 0
    """Its place among those of the same instant and phase."""
    active: bool = True
    is_copied: bool = True
    """Whether a copy of the run keeps it too."""

    def fire(self) -> None:
        if self.active:
            self.action()

    def cancel(self) -> None:
        self.active = False

    def _copy_with(self, copier: Copier) -> ScheduledCall:
        return (
            copier.copy_fields(self)
            if self.is_copied
            else ScheduledCall(NEVER, self.phase, _do_nothing, active=False)
        )


@define(eq=False)
class ReplicateSchedule:
    """The appointments that have a tick for each replicate, which is `NEVER` where there is none to keep.

    A replicate stops only for its own, so it passes through the same instants as it would alone.
    """

    _pending: dict[ScheduledCall, int] = field(factory=dict)
    """Each with a tick before which it has none."""

    def __bool__(self) -> bool:
        return bool(self._pending)

    def add(self, appointment: ScheduledCall) -> None:
        self._pending[appointment] = earliest_tick(appointment.tick)

    def next_stops(self, now: Ticks, due: int) -> Ticks:
        """How far each replicate may go, when the next shared event is at `due`."""
        stops: Ticks = due
        for each, first in self._pending.items():
            if first < due and each.active:
                stops = np.minimum(stops, each.tick)
        return collapse_ticks(np.maximum(stops, now))

    def pop_due(self, now: Ticks) -> Iterator[tuple[ScheduledCall, Array]]:
        """Take out what is to be done now, with the mask of the replicates.

        Those that are furthest on wait for the others, so that all who keep one date keep it together.
        """
        last = latest_tick(now)
        ready = ALL_REPLICATES if isinstance(now, int) else now < last
        for each in [it for it, first in self._pending.items() if not (it.active and last < first < NEVER)]:
            if each.active and (mask := ready & (each.tick <= now)).any():
                each.tick = np.where(mask, NEVER, each.tick)
                yield each, mask
            self.add(each)
            if not each.active or self._pending[each] >= NEVER:
                del self._pending[each]


def _do_nothing() -> None:
    pass


def earliest_tick(ticks: Ticks) -> int:
    return ticks if isinstance(ticks, int) else int(ticks.min())


def latest_tick(ticks: Ticks) -> int:
    return ticks if isinstance(ticks, int) else int(ticks.max())


def collapse_ticks(ticks: Ticks) -> Ticks:
    """A plain tick, if all replicates agree on it."""
    if isinstance(ticks, int):
        return ticks
    return int(ticks.flat[0]) if ticks.min() == ticks.max() else ticks
