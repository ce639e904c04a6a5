"""Turns the limits on a fleet's effort in a year into a limit on the pace at which it may fish now.

A fleet's *level* is the effort that it would spend in a whole year if nothing were closed. Its `max_effort`
is its capacity, and limits that level itself. A cap from the timeline or a script is an amount for a fishing
year. The highest level that a cap allows is the one that spends what is left of the amount in the open part
of the rest of the year. So under a cap of 60 days, a fleet that loses half the year to a closure may keep a
level of 120. A fleet that knows that its effort will fall keeps no more of the amount for that time than it
will want.

See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.fishing.effort_schedule import EffortSchedule
from limanda.entities.fishing.restrictions import Cap, Restrictions
from limanda.entities.fishing.seasonal_effort import (
    PlannedClosure,
    SeasonalEffort,
    closed_seasons_by_replicate,
)
from limanda.entities.parameters.numbers import SeasonalRates
from limanda.entities.parameters.values import Names, NumberOrTable, year_value_by_replicate
from limanda.sim.batch import ByReplicate, ByReplicateArea, Mask, Number, as_array, as_column, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.copying import SHARED
from limanda.sim.engine import Engine
from limanda.sim.scheduled_calls import Ticks

_ROUNDING = 1e-9
"""Levels that differ by less than this part count as equal."""


class EffortLimit(NamedTuple):
    """The lowest of the limits on a fleet's effort."""

    level: ByReplicate
    """The highest level at which the fleet may fish."""
    name: ByReplicate
    """What sets that limit, as the log says it: "max_effort" or "an effort cap"."""

    def is_below(self, level: ByReplicate) -> Mask:
        """Mark the replicates in which a level is above this limit by more than a rounding error."""
        return as_array(level > self.level * (1 + _ROUNDING))


NO_EFFORT_LIMIT = EffortLimit(np.full(1, np.inf), np.full(1, ""))


class FishingPlan(NamedTuple):
    """When and where a fleet now means to fish, which says how much of its level it will spend."""

    seasons: SeasonalRates
    home_areas: Names | None
    seasonal_effort: SeasonalEffort
    """This calendar year's rates of effort."""
    closures: Sequence[PlannedClosure]
    """The closures that the fleet has been told of, which begin before this calendar year ends."""
    level: ByReplicate
    area_shares: ByReplicateArea
    spent: ByReplicate
    """The effort since the run began."""
    fixed_effort: ByReplicate | None
    """The effort that the fleet's own number or table gives it now. None if a rule or a manager sets it."""


class _EffortAccount(NamedTuple):
    """What one limit allows in its present fishing year."""

    year: int
    amount: ByReplicate
    """The limit as it was set. It is infinite in the replicates where it does not apply."""
    ceiling: ByReplicate
    """The effort since the run began at which the fleet will have used the limit up."""


@define(eq=False)
class EffortLimits:
    """Keeps one fleet's account under each limit on its effort, and finds the highest level allowed."""

    engine: Engine
    restrictions: Restrictions
    dated_closures: Sequence[tuple[PlannedClosure, int]] = field(default=(), init=False, metadata=SHARED)
    """The scenario's closures to this fleet, each with the tick of its repeal.

    A fleet is told of closures a calendar year at a time, but a cap's fishing year may reach into the next.
    """
    schedule: EffortSchedule = field(factory=EffortSchedule, init=False)
    _accounts: dict[Hashable, _EffortAccount] = field(factory=dict, init=False)
    _spent_by_year_start: dict[int, ByReplicate] = field(factory=dict, init=False)
    """The effort since the run began, at the tick on which each present fishing year began."""
    _stopped_at: ByReplicate = field(factory=lambda: np.zeros(1, int), init=False)
    """The tick on which the fleet last came to have nowhere to fish."""

    def begin_fishing_year(self, spent: ByReplicate) -> None:
        """Note the effort since the run began, as a calendar year or the fishing year of a cap begins."""
        now = self.engine.tick
        marks = self._spent_by_year_start.items()
        self._spent_by_year_start = {tick: mark for tick, mark in marks if tick >= now - TICKS_PER_YEAR}
        self._spent_by_year_start[now] = spent

    def note_stop(self, mask: Mask) -> None:
        """Note that the fleet has just come to have nowhere to fish, in some replicates."""
        self._stopped_at = np.where(mask, self.engine.ticks, self._stopped_at)

    def unspent(self, amount: ByReplicate, year_start: int, spent: ByReplicate) -> ByReplicate:
        """Give what the fleet has left of an amount for a fishing year, or 0 if its start was not noted."""
        spent_before = self._spent_by_year_start.get(year_start)
        return np.zeros(1) if spent_before is None else as_array(amount - (spent - spent_before))

    def forget_accounts(self) -> None:
        """Close all accounts, as the fleet has no limit. One that comes back then begins afresh."""
        self._accounts = {}

    def lowest(self, max_effort: NumberOrTable | None, plan: FishingPlan) -> EffortLimit:
        """Find the lowest level that `max_effort` or any cap allows from now on."""
        caps = self.restrictions.caps
        self._accounts = {key: account for key, account in self._accounts.items() if key in caps}
        lowest, name = NO_EFFORT_LIMIT.level, np.full(1, "max_effort")
        if max_effort is not None:
            lowest = year_value_by_replicate(max_effort, self.engine.year)
        for key, cap in caps.items():
            level = self._highest_level(key, cap, plan)
            name = np.where(level <= lowest, "an effort cap", name)
            lowest = np.minimum(lowest, level)
        return EffortLimit(lowest, name)

    def _highest_level(self, key: Hashable, limit: Cap, plan: FishingPlan) -> ByReplicate:
        """Find the level that would just use up one limit by the end of its fishing year."""
        engine = self.engine
        year = engine.year if limit.year.is_calendar_year else limit.year.year_at(engine.tick)
        start, stop = limit.year.start_tick(year), limit.year.start_tick(year + 1)
        amount = np.where(limit.mask, year_value_by_replicate(limit.effort, year), np.inf)
        applies = amount < np.inf
        finite_amount = np.where(applies, amount, 0.0)

        account = self._accounts.get(key)
        if account is None or account.year != year or np.any(account.amount != amount):
            ceiling = plan.spent + self._opening_balance(finite_amount, start, stop, plan)
            if account is not None and account.year == year:
                ceiling = np.where(account.amount == amount, account.ceiling, ceiling)
            account = self._accounts[key] = _EffortAccount(year, amount, ceiling)
        left = np.maximum(account.ceiling - plan.spent, 0)
        is_used_up = left <= _ROUNDING * finite_amount

        # Nobody knows when a stop will end, so the level stays as it was until then.
        stopped_at = np.maximum(self._stopped_at, max(start, engine.year_start_tick))
        now = np.where(self.restrictions.access.can_fish, engine.ticks, stopped_at)
        open_fraction = self._open_fraction(now, stop, plan)
        has_no_time_left = open_fraction <= _ROUNDING**2
        idle_level = np.where(is_used_up, np.maximum(plan.level, amount), np.inf)
        level = safe_divide(left * ~is_used_up, open_fraction * ~has_no_time_left, idle_level)
        level = self._allow_for_later_efforts(level, left, now, stop, plan)
        # A rounding error must not pass for a change, which would have the fleet decide again.
        for exact in (finite_amount, plan.level):
            level = np.where(np.abs(level - exact) <= _ROUNDING * exact, exact, level)
        return np.where(applies & (amount > 0), level, amount)

    def _allow_for_later_efforts(
        self, level: ByReplicate, left: ByReplicate, now: Ticks, stop: int, plan: FishingPlan
    ) -> ByReplicate:
        """Raise the `level` that spends what is `left` evenly, if the fleet will later want less than that.

        What the fleet will not want in some periods is shared among the others. That may lift the level above
        the effort of another period, so it is repeated.
        """
        if plan.fixed_effort is None:
            return level
        later = self.schedule.later_efforts(plan.fixed_effort, self.engine.tick, stop)
        if not later:
            return level
        edges = [*(period.start for period in later), stop]
        open_until = [self._open_fraction(now, edge, plan) for edge in edges]
        fractions = [after - before for before, after in pairwise(open_until)]
        for _ in later:
            to_share, open_fraction = left, open_until[-1]
            for period, fraction in zip(later, fractions, strict=True):
                wants_less = period.effort < level
                to_share = to_share - np.where(wants_less, period.effort, 0) * fraction
                open_fraction = open_fraction - wants_less * fraction
            raised = safe_divide(to_share, open_fraction * (open_fraction > _ROUNDING), np.inf)
            is_raised = (open_fraction < open_until[-1]) & (raised > level)
            if not is_raised.any():
                break
            level = np.where(is_raised, raised, level)
        return level

    def _opening_balance(self, amount: ByReplicate, start: int, stop: int, plan: FishingPlan) -> ByReplicate:
        """Give the effort that a new or changed limit allows in the rest of its fishing year.

        That is what the fleet has left of the amount. A limit does not reach back, though, so the fleet gets
        at least the part of the amount that the rest of the year stands for.
        """
        now = self.engine.ticks
        if np.all(now == start):
            return amount
        moving = [closure for closure in self._closures(stop, plan) if closure.moves_effort]
        ahead_if_none_lost = sum(
            np.ravel(self._seasonal_effort(moving, year_start, plan).fraction_between(first, last))
            for year_start, first, last in self._calendar_years(now, stop)
        )
        past = np.maximum(1 - ahead_if_none_lost, 0)
        ahead = self._open_fraction(now, stop, plan)
        share = amount * safe_divide(ahead, ahead + past)
        return as_array(np.maximum(share, self.unspent(amount, start, plan.spent)))

    def _open_fraction(self, now: Ticks, stop: int, plan: FishingPlan) -> ByReplicate:
        """Find the part of its level that the fleet will spend between two ticks, under known closures."""
        closures = self._closures(stop, plan)
        fraction = np.zeros(1)
        for year_start, first, last in self._calendar_years(now, stop):
            seasonal_effort = plan.seasonal_effort
            if year_start > self.engine.year_start_tick:
                seasonal_effort = self._seasonal_effort(closures, year_start, plan)
            losing = [closure for closure in closures if closure.loses_areas]
            edges = [first, last]
            for closure in losing:
                edges += [np.clip(tick - year_start, first, last) for tick in (closure.start, closure.stop)]
            in_order = np.sort(np.broadcast_arrays(*map(np.atleast_1d, edges)), axis=0) if losing else edges
            for begin, end in pairwise(in_order):
                in_step = np.ravel(seasonal_effort.fraction_between(begin, end))
                fraction = fraction + in_step * self._share_not_lost(losing, year_start + begin, plan)
        return fraction

    def _share_not_lost(self, losing: Sequence[PlannedClosure], tick: Ticks, plan: FishingPlan) -> Number:
        """Give the share of the fleet's effort that goes to areas where it is not lost at some time.

        A closure without dates, as from a trigger, is taken to last.
        """
        areas = self.restrictions.areas
        lost = [
            as_column(closure.mask & (closure.start <= tick) & (tick < closure.stop))
            & areas.mask(closure.areas)
            for closure in losing
        ]
        lost += [
            closure.area_mask(areas)
            for closure in self.restrictions.closures.values()
            if closure.areas and not (closure.moves_effort or closure.is_on_timeline)
        ]
        return as_array((plan.area_shares * ~reduce(or_, lost)).sum(1)) if lost else 1.0

    def _closures(self, stop: int, plan: FishingPlan) -> Sequence[PlannedClosure]:
        """List the closures that are known now, including any that begin next year before the tick `stop`."""
        now, new_year = self.engine.tick, self.engine.year_start_tick + TICKS_PER_YEAR
        if stop <= new_year:
            return plan.closures
        next_year = [
            closure
            for closure, repealed in self.dated_closures
            if new_year <= closure.start < new_year + TICKS_PER_YEAR and closure.known_since <= now < repealed
        ]
        return [*plan.closures, *next_year]

    def _calendar_years(self, now: Ticks, stop: int) -> Iterator[tuple[int, Ticks, int]]:
        """Cut a span at 1 January. Yield each year's first tick, and its part of the span from that tick."""
        year_start = self.engine.year_start_tick
        yield year_start, now - year_start, min(stop - year_start, TICKS_PER_YEAR)
        if stop > (new_year := year_start + TICKS_PER_YEAR):
            yield new_year, 0, stop - new_year

    def _seasonal_effort(
        self, closures: Sequence[PlannedClosure], year_start: int, plan: FishingPlan
    ) -> SeasonalEffort:
        home_areas = self.restrictions.areas.area_names_in(plan.home_areas)
        closed_seasons = closed_seasons_by_replicate(closures, home_areas, year_start)
        return SeasonalEffort.build(plan.seasons, closed_seasons, year_start // TICKS_PER_YEAR)
