"""Days that each vessel may spend in a fishing year, at sea or fishing."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.fishing.restrictions import Cap, DaysLimit
from limanda.entities.parameters.fishing_year import FishingYear, fishing_year
from limanda.entities.parameters.values import for_replicates
from limanda.entities.vessels.state import ByBoat, TripEndReason, VesselArrays
from limanda.entities.vessels.vessel_fleet import VesselFleetState
from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR, to_date
from limanda.sim.copying import SHARED
from limanda.sim.errors import InputError
from limanda.sim.scheduled_calls import Ticks


class _Terms(NamedTuple):
    """By replicate."""

    end: TripEndReason
    year: int
    amount: Array
    """As it was set. Infinite where it does not hold."""
    days: Array
    """What that gives each vessel."""
    used: Array | None = None
    """The days that each boat had used when those began to count, unless that is now."""


@define(eq=False)
class Ration(ByBoat):
    end: TripEndReason
    year: Array = field(init=False)
    amount: Array = field(init=False)
    ceiling: Array = field(init=False)
    """The most that a boat's days since the run began may come to."""

    def __attrs_post_init__(self) -> None:
        self.year, self.amount, self.ceiling = self.each(0), self.each(np.inf), self.each(np.inf)


@define(eq=False)
class DaysAtSea:
    """A limit on days at sea counts from the start of its fishing year. A cap on the fleet's effort gives
    each vessel an equal share of the days of fishing that its pace comes to in the rest of that year.
    """

    fleet: VesselFleetState
    boats: VesselArrays
    in_force: dict[Hashable, Ration] = field(factory=dict, init=False)
    _years: frozenset[FishingYear] = field(default=frozenset(), init=False, metadata=SHARED)
    _marks: dict[int, Array] = field(factory=dict, init=False)
    """The days at sea over (replicate, vessel), at the midnights that a fishing year may count from."""

    def expect(self, year: FishingYear) -> None:
        """Be able to count from its next first day. From the first of a month it always can."""
        self._years |= {year}

    def begin_day(self, now: Array, last_midnight: int, midnight: int) -> None:
        is_new_year = any(each.year_at(last_midnight) != each.year_at(midnight) for each in self._years)
        if is_new_year or to_date(midnight).day == 1:
            self._marks = {tick: it for tick, it in self._marks.items() if tick > midnight - TICKS_PER_YEAR}
            self._marks[midnight] = self.boats.table(self.boats.days_at_sea(now))

    def renew(self, mask: Array, now: Array, ticks: Ticks, midnight: int) -> None:
        """In some replicates, follow the limits as they are now."""
        boats, terms = self.boats, dict(self._terms(ticks, midnight))
        for key in {**self.in_force, **terms}:
            if key not in self.in_force:
                self.in_force[key] = Ration(boats.replicates, boats.vessels, terms[key].end)
            ration, none = self.in_force[key], np.full(1, np.inf)
            _, year, amount, days, before = terms.get(key) or _Terms(ration.end, 0, none, none)
            amount = boats.by_boat(amount)
            if (fresh := boats.by_boat(mask) & ((ration.year != year) | (ration.amount != amount))).any():
                used = self.used(ration, now)
                boats.was_held |= fresh & (ration.ceiling - used < 1)
                ration.year[fresh], ration.amount[fresh] = year, amount[fresh]
                ration.ceiling[fresh] = ((used if before is None else before) + boats.by_boat(days))[fresh]
            if key not in terms and np.isinf(ration.amount).all():
                del self.in_force[key]

    def used(self, ration: Ration, now: Array) -> Array:
        return (
            self.boats.days_at_sea(now)
            if ration.end == TripEndReason.days_at_sea
            else self.boats.days_fishing()
        )

    def left(self, some: Array, not_fishing: Array) -> Iterator[tuple[Array, TripEndReason]]:
        """The days that some boats may still fish, given the other days at sea of their present trips."""
        boats = self.boats
        for ration in sorted(self.in_force.values(), key=lambda each: each.end):
            is_at_sea = ration.end == TripEndReason.days_at_sea
            used = boats.past_days_at_sea[some] + not_fishing if is_at_sea else boats.past_days[some]
            yield ration.ceiling[some] - used - boats.days[some], ration.end

    def _terms(self, ticks: Ticks, midnight: int) -> Iterator[tuple[Hashable, _Terms]]:
        fleet, restrictions = self.fleet, self.fleet.restrictions
        most = fleet.settings.max_effort
        own: dict[Hashable, Cap] = {} if most is None else {"own": Cap(most, fishing_year())}
        for key, limit in (*own.items(), *restrictions.caps.items(), *restrictions.limits.items()):
            if isinstance(limit, Cap | DaysLimit) and not fleet.unlimited:
                year = limit.year.year_at(midnight)
                amount = np.where(limit.mask, for_replicates(limit[0], year), np.inf)
                if isinstance(limit, DaysLimit):
                    yield (
                        key,
                        _Terms(
                            TripEndReason.days_at_sea, year, amount, amount, self._at_start(limit.year, year)
                        ),
                    )
                else:
                    ahead = np.maximum(limit.year.start_of(year + 1) - ticks, 1) / TICKS_PER_YEAR
                    yield (
                        key,
                        _Terms(TripEndReason.effort_cap, year, amount, amount * ahead / self.boats.vessels),
                    )

    def _at_start(self, calendar: FishingYear, year: int) -> Array:
        start = max(calendar.start_of(year), self.fleet.engine.start)
        for tick, days in self._marks.items():
            if start <= tick and to_date(tick - 1) <= to_date(start):
                return days.ravel()
        raise InputError(
            f"days at sea cannot be counted from {to_date(start)}, as that had passed when the limit was "
            "applied. Apply it sooner, with a later `at`, or let its year start on the first of a month"
        )
