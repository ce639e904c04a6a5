"""The catch and effort of the fleets since an earlier moment.

A fleet's own totals count from 1 January. A quota with a May fishing year, or a trigger on the catch of the
last 30 days, has to count from another date, and asks `CatchHistory`. That class keeps a `TotalsSnapshot` of
all the totals at each year's end and at marked dates, and a `CatchRecord` for each recent gap between events.
A `TotalsKey` says which total is meant.

See `limanda.sim.batch` for masks and clocks by replicate.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import Any, NamedTuple, Self

import numpy as np
from attrs import define, field, frozen

from limanda.entities.fishing.fast_paths import build_interval_catch
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.gear import NO_YIELDS
from limanda.entities.fishing.interval_catch import IntervalCatch
from limanda.entities.fishing.rates import Efforts
from limanda.entities.fishing.seasonal_effort import SeasonalEffort
from limanda.sim.batch import Array, ByReplicateArea, Mask, as_array, as_column
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.copying import Copier
from limanda.sim.engine import Engine
from limanda.sim.scheduled_calls import Ticks, collapse_ticks, earliest_tick, latest_tick

_NO_EFFORT = np.zeros((1, 1))


class TotalsKey(NamedTuple):
    """The name of one of a fleet's running totals.

    With a `stock`, the total is the yields from that stock, over (replicate, area, yield). Without one, it is
    the fleet's effort, over (replicate, area).
    """

    fleet: str
    stock: str | None = None

    @property
    def zeros(self) -> Array:
        """The value of this total before any fishing."""
        return _NO_EFFORT if self.stock is None else NO_YIELDS


@frozen(eq=False)
class TotalsSnapshot:
    """All the fleets' totals since 1 January, as they stood at one moment."""

    amounts: Mapping[tuple[str, str | None], Array]
    """The totals by fleet and stock, as in a `TotalsKey`."""

    def __getitem__(self, key: TotalsKey) -> Array:
        return self.amounts.get(key, key.zeros)

    def _copy_with(self, copier: Copier) -> Self:
        """Let a copy of the whole batch share the snapshot, which never changes."""
        return copier.copy_fields(self) if copier.is_subset else self


@frozen(eq=False)
class CatchRecord:
    """A record of the fishing from one event to the next, which gives the totals at any tick within it."""

    start: Ticks
    stop: Ticks
    latest_stop: int
    """The latest `stop` of any replicate."""
    catches: Mapping[str, IntervalCatch]
    """The catch of each stock."""
    efforts: Efforts
    seasonal_efforts: Mapping[str, SeasonalEffort]
    """Each fleet's spread of effort over the year, as it was then."""
    opening_totals: TotalsSnapshot
    """The totals at `start`."""

    def totals_at(self, ticks: Ticks, key: TotalsKey) -> Array:
        """Work out one total at some ticks in the interval, by solving the catch equation up to them."""
        year_start = earliest_tick(self.start) // TICKS_PER_YEAR * TICKS_PER_YEAR
        start = as_column(self.start - year_start)
        stop = as_column(np.clip(ticks, self.start, self.stop) - year_start)
        effort = self.efforts[key.fleet]
        if key.stock is None:
            fraction = self.seasonal_efforts[key.fleet].fraction_between(start, stop)
            return as_array(self.opening_totals[key] + effort * fraction)
        whole = self.catches[key.stock]
        so_far = build_interval_catch(whole.rates.between(start, stop), whole.numbers, whole.efforts)
        yields = so_far.yields(key.fleet)
        return as_array(self.opening_totals[key] + yields * effort[..., None])

    def _copy_with(self, copier: Copier) -> Self:
        """Let a copy of the whole batch share the record, and cut it down for a copy of some replicates."""
        if (rows := copier.rows) is None:
            return self
        for catch in self.catches.values():
            copier.substitute(catch, catch.take_rows(rows))
        return copier.copy_fields(self)


@define(eq=False)
class CatchHistory:
    """Gives the fleets' yields and effort since an earlier tick, and keeps what is needed for that.

    It can count from three kinds of tick: a 1 January, a tick that was passed to `mark`, and any tick within
    the last `lookback_ticks`. For the third kind it keeps the intervals between events, and solves the catch
    equation again for a part of one. Whoever will need to look far back calls `extend_retention` beforehand.
    """

    engine: Engine
    fleets: Mapping[str, FleetState]
    lookback_ticks: int = field(default=0, init=False)
    """How long intervals are kept. While it is 0, none are recorded."""
    intervals: list[CatchRecord] = field(factory=list, init=False)
    """The recent intervals, oldest first."""
    _year_end_totals: dict[int, TotalsSnapshot] = field(factory=dict, init=False)
    """The totals at the end of each recent year."""
    _marked_totals: dict[int, TotalsSnapshot] = field(factory=dict, init=False)
    """The totals at each marked tick."""
    _years_to_keep_totals: int = field(default=2, init=False)
    _years_to_keep_marks: int = field(default=2, init=False)

    def extend_retention(self, *, days: float = 0, marks_for: int = 0, years: int = 0) -> None:
        """Keep at least so much history from now on.

        Parameters
        ----------
        days
            The number of past days from any moment of which it must be able to count.
        marks_for
            The number of years for which to keep marked ticks.
        years
            The number of years for which to keep the totals at the year's end.
        """
        # The longest day is a 28th of a month, since all months are equally long.
        self.lookback_ticks = max(self.lookback_ticks, int(days * TICKS_PER_YEAR / (12 * 28)))
        self._years_to_keep_marks = max(self._years_to_keep_marks, marks_for)
        self._years_to_keep_totals = max(
            self._years_to_keep_totals,
            self._years_to_keep_marks,
            years,
            self.lookback_ticks // TICKS_PER_YEAR + 1,
        )

    def mark(self, tick: int) -> None:
        """Store the totals at a tick, to count from later. It must be now, or within `lookback_ticks`."""
        is_new_year = tick % TICKS_PER_YEAR == 0
        if is_new_year or tick <= self.engine.start or tick in self._marked_totals:
            return
        snapshot = self._take_snapshot()
        if tick < latest_tick(self.engine.ticks):
            keys = map(TotalsKey._make, snapshot.amounts)
            snapshot = TotalsSnapshot({key: self._total_at(tick, key) for key in keys})
        self._marked_totals[tick] = snapshot

    def can_count_from(self, tick: int) -> bool:
        """Say whether a tick of the last two years is a 1 January or marked, and so is sure to be known."""
        return tick % TICKS_PER_YEAR == 0 or tick in self._marked_totals

    def yields_since(self, fleets: Iterable[FleetState], stock: str, since: Ticks) -> Array:
        """Sum some fleets' yields from a stock since a tick, over (replicate, area, yield)."""
        first, *others = (self._total_since(since, TotalsKey(fleet.name, stock)) for fleet in fleets)
        return sum(others, first)

    def effort_since(self, fleets: Iterable[FleetState], since: Ticks) -> ByReplicateArea:
        """Sum the effort that some fleets have spent since a tick."""
        first, *others = (self._total_since(since, TotalsKey(fleet.name)) for fleet in fleets)
        return sum(others, first)

    def total_in_year(self, year: int, key: TotalsKey) -> Array:
        """Give one total for a past calendar year, or for this year so far. It is 0 for a year not kept."""
        if year in self._year_end_totals:
            return self._year_end_totals[year][key]
        return self._current_total(key) if year == self.fleets[key.fleet].totals.year else key.zeros

    def add_interval(
        self, start: Ticks, stop: Ticks, catches: Mapping[str, IntervalCatch], efforts: Efforts
    ) -> None:
        """Record an interval that the fleets have yet to add to their totals, and drop those too old."""
        seasonal_efforts = {name: fleet.seasonal_effort for name, fleet in self.fleets.items()}
        catches = {stock: catch.without_cached_results() for stock, catch in catches.items()}
        oldest_tick = earliest_tick(start) - self.lookback_ticks
        del self.intervals[: self._first_interval_after(oldest_tick)]
        self.intervals.append(
            CatchRecord(
                start, stop, latest_tick(stop), catches, efforts, seasonal_efforts, self._take_snapshot()
            )
        )

    def close_year(self) -> None:
        """Store the past year's totals, before the fleets start new ones, and drop what is too old."""
        year = self.engine.year
        self._year_end_totals[year - 1] = self._take_snapshot()
        self._year_end_totals.pop(year - 1 - self._years_to_keep_totals, None)
        oldest_tick = (year - self._years_to_keep_marks) * TICKS_PER_YEAR
        self._marked_totals = {
            tick: snapshot for tick, snapshot in self._marked_totals.items() if tick >= oldest_tick
        }

    def _total_since(self, ticks: Ticks, key: TotalsKey) -> Array:
        """Work out what has been added to one total since some ticks.

        That is the sum of the years from the ticks' own to the present, less the total at the ticks.
        """
        amount = self._current_total(key)
        this_year = self.fleets[key.fleet].totals.year
        if isinstance(ticks, int) and ticks == this_year * TICKS_PER_YEAR:
            return amount
        ticks = collapse_ticks(np.maximum(ticks, self.engine.start))
        for year in range(earliest_tick(ticks) // TICKS_PER_YEAR, this_year):
            includes_year = ticks < (year + 1) * TICKS_PER_YEAR
            amount = amount + _where_by_replicate(includes_year, self._year_end_totals[year][key], 0.0)
        is_past = ticks < self.engine.ticks
        return as_array(_where_by_replicate(is_past, amount - self._total_at(ticks, key), key.zeros))

    def _total_at(self, ticks: Ticks, key: TotalsKey) -> Array:
        """Find one total as it stood at some ticks, counted from 1 January of their own year."""
        if isinstance(ticks, int) and ticks in self._marked_totals:
            return self._marked_totals[ticks][key]
        # This is already right for the present and for a 1 January. Other ticks have to be looked up.
        total = _where_by_replicate(ticks < self.engine.ticks, key.zeros, self._current_total(key))
        missing: Any = (ticks % TICKS_PER_YEAR > 0) & (ticks < self.engine.ticks)
        first_index = self._first_interval_after(earliest_tick(ticks))
        for interval in self.intervals[first_index:]:
            if not np.any(missing):
                break
            if isinstance(ticks, int) and isinstance(interval.start, int) and interval.start == ticks:
                return interval.opening_totals[key]
            is_inside = missing & (interval.start <= ticks) & (ticks < interval.stop)
            if np.any(is_inside):
                total = _where_by_replicate(is_inside, interval.totals_at(ticks, key), total)
                missing = missing & np.logical_not(is_inside)  # Not `~`, as these may be plain bools.
        if np.any(missing):
            for tick, snapshot in self._marked_totals.items():
                total = _where_by_replicate(missing & (ticks == tick), snapshot[key], total)
                missing = missing & (ticks != tick)
        assert not np.any(missing), "a moment was asked for that is neither marked nor within reach"
        return total

    def _first_interval_after(self, tick: int) -> int:
        """Find the index of the first interval that goes on past a tick."""
        return bisect_right(self.intervals, tick, key=attrgetter("latest_stop"))

    def _current_total(self, key: TotalsKey) -> Array:
        totals = self.fleets[key.fleet].totals
        return totals.effort if key.stock is None else totals.yields.get(key.stock, NO_YIELDS)

    def _take_snapshot(self) -> TotalsSnapshot:
        amounts: dict[tuple[str, str | None], Array] = {}
        for name, fleet in self.fleets.items():
            amounts[name, None] = fleet.totals.effort
            for stock in fleet.stocks:
                amounts[name, stock] = fleet.totals.yields.get(stock, NO_YIELDS)
        return TotalsSnapshot(amounts)


def _where_by_replicate(mask: bool | Mask, amount: Array, otherwise: Array | float) -> Array:
    """Choose by replicate as `np.where` does, between amounts that have further axes."""
    if isinstance(mask, bool):
        return amount if mask else as_array(otherwise)
    further_axes = [1] * (amount.ndim - 1)
    return np.where(mask.reshape(-1, *further_axes), amount, otherwise)
