"""Calls that entities have asked the engine to make later.

The `Engine` makes a `ScheduledCall` for each request. A call at one time for all replicates waits in SimPy's
queue. A call with its own time in each replicate waits in the `ReplicateSchedule`. See `limanda.sim.batch`
for masks and clocks by replicate.
"""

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
    """A function that the engine is to call at some time, once or every year, unless it is cancelled."""

    tick: Ticks
    """When the call is next due. An array by replicate has `NEVER` where the call is not pending."""
    phase: Phase
    action: Callable[[], None]
    cause: Cause = NO_CAUSE
    """The default cause of the events that the action posts."""
    mask: Mask = ALL_REPLICATES
    """The replicates that the action is for."""
    dates: Sequence[YearlyDate] = field(default=(), metadata=SHARED)
    """The dates on which the call repeats every year. A call that is made once has none."""
    sequence: int = 0
    """The call's order among those of the same instant and phase. Lower numbers come first."""
    active: bool = True
    """False once the call has been cancelled."""
    is_copied: bool = True
    """Whether a copy of the run makes this call too."""

    def fire(self) -> None:
        """Call the action, unless the call has been cancelled."""
        if self.active:
            self.action()

    def cancel(self) -> None:
        self.active = False

    def _copy_with(self, copier: Copier) -> ScheduledCall:
        if self.is_copied:
            return copier.copy_fields(self)
        return ScheduledCall(NEVER, self.phase, _do_nothing, active=False)


@define(eq=False)
class ReplicateSchedule:
    """The pending calls that have their own time in each replicate.

    A replicate stops only for its own calls, so it passes through the same instants as it would if run
    alone.
    """

    _pending: dict[ScheduledCall, int] = field(factory=dict)
    """Each call, with a tick before which it is due in no replicate."""

    def __bool__(self) -> bool:
        return bool(self._pending)

    def add(self, call: ScheduledCall) -> None:
        self._pending[call] = earliest_tick(call.tick)

    def next_stops(self, now: Ticks, due: int) -> Ticks:
        """Return how far each replicate may advance: to its own next call, or to the shared tick `due`."""
        stops: Ticks = due
        for call, earliest in self._pending.items():
            if earliest < due and call.active:
                stops = np.minimum(stops, call.tick)
        return collapse_ticks(np.maximum(stops, now))

    def pop_due(self, now: Ticks) -> Iterator[tuple[ScheduledCall, Mask]]:
        """Yield each call that is due now with the mask of its replicates, and mark it as done in those.

        While the replicates' times differ, those that are furthest ahead wait for the others. So all the
        replicates that have a call at the same tick make it together.
        """
        latest = latest_tick(now)
        ready = ALL_REPLICATES if isinstance(now, int) else now < latest
        due_or_finished = [
            call
            for call, earliest in self._pending.items()
            if not (call.active and latest < earliest < NEVER)
        ]
        for call in due_or_finished:
            if call.active:
                mask = ready & (call.tick <= now)
                if mask.any():
                    call.tick = np.where(mask, NEVER, call.tick)
                    yield call, mask
            self.add(call)  # This updates the call's earliest tick.
            if not call.active or self._pending[call] >= NEVER:
                del self._pending[call]


def _do_nothing() -> None:
    pass


def earliest_tick(ticks: Ticks) -> int:
    return ticks if isinstance(ticks, int) else int(ticks.min())


def latest_tick(ticks: Ticks) -> int:
    return ticks if isinstance(ticks, int) else int(ticks.max())


def collapse_ticks(ticks: Ticks) -> Ticks:
    """Return a plain integer if all replicates have the same tick, and otherwise the array."""
    if isinstance(ticks, int):
        return ticks
    return int(ticks.flat[0]) if ticks.min() == ticks.max() else ticks
