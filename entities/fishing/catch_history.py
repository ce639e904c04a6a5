"""What the fleets have taken and spent since some earlier moment."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import NamedTuple, Self

import numpy as np
from attrs import define, field, frozen

from limanda.entities.fishing.fast_paths import build_interval_catch
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.gear import NO_YIELDS
from limanda.entities.fishing.interval_catch import IntervalCatch
from limanda.entities.fishing.rates import Efforts
from limanda.entities.fishing.seasonal_effort import SeasonalEffort
from limanda.sim.batch import Array, as_column
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.copying import Copier
from limanda.sim.engine import Engine
from limanda.sim.scheduled_calls import Ticks, collapse_ticks, earliest_tick, latest_tick

_NO_EFFORT = np.zeros((1, 1))


class TotalsKey(NamedTuple):
    """A fleet's yields from a stock, over (replicate, area, yield), or with no stock its effort by area."""

    fleet: str
    stock: str | None = None

    @property
    def zeros(self) -> Array:
        return _NO_EFFORT if self.stock is None else NO_YIELDS


@frozen(eq=False)
class TotalsSnapshot:
    """All the fleets' books as they once stood. It never changes."""

    amounts: Mapping[tuple[str, str | None], Array]

    def __getitem__(self, line: TotalsKey) -> Array:
        return self.amounts.get(line, line.zeros)

    def _copy_with(self, copier: Copier) -> Self:
        return copier.copy_fields(self) if copier.is_subset else self


@frozen(eq=False)
class Interval:
    """All the stocks from one event to the next."""

    start: Ticks
    stop: Ticks
    latest_stop: int
    """The latest of the stops."""
    catches: Mapping[str, IntervalCatch]
    efforts: Efforts
    seasonal_efforts: Mapping[str, SeasonalEffort]
    opening_totals: TotalsSnapshot

    def totals_at(self, ticks: Ticks, line: TotalsKey) -> Array:
        """A line as it stood at some ticks within it."""
        origin = earliest_tick(self.start) // TICKS_PER_YEAR * TICKS_PER_YEAR
        start, stop = (
            as_column(self.start - origin),
            as_column(np.clip(ticks, self.start, self.stop) - origin),
        )
        effort = self.efforts[line.fleet]
        if line.stock is None:
            return np.asarray(
                self.opening_totals[line]
                + effort * self.seasonal_efforts[line.fleet].fraction_between(start, stop)
            )
        fish = self.catches[line.stock]
        yields = build_interval_catch(fish.rates.between(start, stop), fish.numbers, fish.efforts).yields(
            line.fleet
        )
        return np.asarray(self.opening_totals[line] + yields * effort[..., None])

    def _copy_with(self, copier: Copier) -> Self:
        if (rows := copier.rows) is None:
            return self
        for fish in self.catches.values():
            copier.substitute(fish, fish.take_rows(rows))
        return copier.copy_fields(self)


@define(eq=False)
class CatchHistory:
    """It can count from 1 January, from a moment that was marked, and from any within its `reach`.

    For those it keeps the stretches between events, and solves the catch equation again for a part of one.
    """

    engine: Engine
    fleets: Mapping[str, FleetState]
    lookback_ticks: int = field(default=0, init=False)
    """In ticks."""
    intervals: list[Interval] = field(factory=list, init=False)
    _year_end_totals: dict[int, TotalsSnapshot] = field(factory=dict, init=False)
    _marked_totals: dict[int, TotalsSnapshot] = field(factory=dict, init=False)
    _years_to_keep_totals: int = field(default=2, init=False)
    _years_to_keep_marks: int = field(default=2, init=False)

    def extend_retention(self, *, days: float = 0, marks_for: int = 0, years: int = 0) -> None:
        """From now on, keep every moment of some days, marks for some years, and some years' totals."""
        self.lookback_ticks = max(self.lookback_ticks, int(days * TICKS_PER_YEAR / (12 * 28)))
        self._years_to_keep_marks = max(self._years_to_keep_marks, marks_for)
        self._years_to_keep_totals = max(
            self._years_to_keep_totals,
            self._years_to_keep_marks,
            years,
            self.lookback_ticks // TICKS_PER_YEAR + 1,
        )

    def mark(self, tick: int) -> None:
        """Be able to count from a tick, which is this instant or within reach."""
        if tick % TICKS_PER_YEAR and tick > self.engine.start and tick not in self._marked_totals:
            lines = map(TotalsKey._make, self._take_snapshot().amounts)
            is_now = tick >= latest_tick(self.engine.ticks)
            self._marked_totals[tick] = (
                self._take_snapshot()
                if is_now
                else TotalsSnapshot({line: self._total_at(tick, line) for line in lines})
            )

    def can_count_from(self, tick: int) -> bool:
        """Whether it is sure to be able to count from a tick of the last two years."""
        return not tick % TICKS_PER_YEAR or tick in self._marked_totals

    def yields_since(self, fleets: Iterable[FleetState], stock: str, since: Ticks) -> Array:
        """Some fleets' yields, over (replicate, area, yield)."""
        first, *others = (self._total_since(since, TotalsKey(fleet.name, stock)) for fleet in fleets)
        return sum(others, first)

    def effort_since(self, fleets: Iterable[FleetState], since: Ticks) -> Array:
        """Over (replicate, area)."""
        first, *others = (self._total_since(since, TotalsKey(fleet.name)) for fleet in fleets)
        return sum(others, first)

    def total_in_year(self, year: int, line: TotalsKey) -> Array:
        if year in self._year_end_totals:
            return self._year_end_totals[year][line]
        return self._current_total(line) if year == self.fleets[line.fleet].totals.year else line.zeros

    def add_interval(
        self, start: Ticks, stop: Ticks, fish: Mapping[str, IntervalCatch], efforts: Efforts
    ) -> None:
        """A stretch that the fleets have yet to enter in their books."""
        profiles = {name: fleet.seasonal_effort for name, fleet in self.fleets.items()}
        kept = {stock: each.without_cached_results() for stock, each in fish.items()}
        del self.intervals[: self._first_interval_after(earliest_tick(start) - self.lookback_ticks)]
        self.intervals.append(
            Interval(start, stop, latest_tick(stop), kept, efforts, profiles, self._take_snapshot())
        )

    def close_year(self) -> None:
        """Before the fleets open new books."""
        year = self.engine.year
        self._year_end_totals[year - 1] = self._take_snapshot()
        self._year_end_totals.pop(year - 1 - self._years_to_keep_totals, None)
        oldest = (year - self._years_to_keep_marks) * TICKS_PER_YEAR
        self._marked_totals = {tick: page for tick, page in self._marked_totals.items() if tick >= oldest}

    def _total_since(self, ticks: Ticks, line: TotalsKey) -> Array:
        amount, year = self._current_total(line), self.fleets[line.fleet].totals.year
        if isinstance(ticks, int) and ticks == year * TICKS_PER_YEAR:
            return amount
        ticks = collapse_ticks(np.maximum(ticks, self.engine.start))
        for earlier in range(earliest_tick(ticks) // TICKS_PER_YEAR, year):
            amount = amount + _where_by_replicate(
                ticks < (earlier + 1) * TICKS_PER_YEAR, self._year_end_totals[earlier][line], 0.0
            )
        return np.asarray(
            _where_by_replicate(ticks < self.engine.ticks, amount - self._total_at(ticks, line), line.zeros)
        )

    def _total_at(self, ticks: Ticks, line: TotalsKey) -> Array:
        """As the books of their year stood."""
        if isinstance(ticks, int) and ticks in self._marked_totals:
            return self._marked_totals[ticks][line]
        found = _where_by_replicate(ticks < self.engine.ticks, line.zeros, self._current_total(line))
        left = (ticks % TICKS_PER_YEAR > 0) & (ticks < self.engine.ticks)
        for stretch in self.intervals[self._first_interval_after(earliest_tick(ticks)) :]:
            if not np.any(left):
                break
            if isinstance(ticks, int) and isinstance(stretch.start, int) and stretch.start == ticks:
                return stretch.opening_totals[line]
            if np.any(inside := left & (stretch.start <= ticks) & (ticks < stretch.stop)):
                found, left = (
                    _where_by_replicate(inside, stretch.totals_at(ticks, line), found),
                    left > inside,
                )
        for tick, page in self._marked_totals.items() if np.any(left) else ():
            found, left = (
                _where_by_replicate(left & (ticks == tick), page[line], found),
                left & (ticks != tick),
            )
        assert not np.any(left), "a moment was asked for that is neither marked nor within reach"
        return found

    def _first_interval_after(self, tick: int) -> int:
        """The place of the first stretch that goes on past a tick."""
        return bisect_right(self.intervals, tick, key=attrgetter("latest_stop"))

    def _current_total(self, line: TotalsKey) -> Array:
        totals = self.fleets[line.fleet].totals
        return totals.effort if line.stock is None else totals.yields.get(line.stock, NO_YIELDS)

    def _take_snapshot(self) -> TotalsSnapshot:
        amounts: dict[tuple[str, str | None], Array] = {}
        for name, fleet in self.fleets.items():
            amounts[name, None] = fleet.totals.effort
            for stock in fleet.stocks:
                amounts[name, stock] = fleet.totals.yields.get(stock, NO_YIELDS)
        return TotalsSnapshot(amounts)


def _where_by_replicate(marked: bool | Array, amount: Array, otherwise: Array | float) -> Array:
    """For amounts with any axes after that of the replicates."""
    if isinstance(marked, bool):
        return amount if marked else np.asarray(otherwise)
    return np.where(marked.reshape(-1, *[1] * (amount.ndim - 1)), amount, otherwise)
