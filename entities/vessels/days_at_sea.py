"""Days that each vessel may spend in a fishing year, at sea or fishing."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.fishing.restrictions import Cap, DaysLimit
from limanda.entities.parameters.fishing_year import FishingYear, fishing_year
from limanda.entities.parameters.values import year_value_by_replicate
from limanda.entities.vessels.state import PerVesselState, TripEndReason, VesselArrays
from limanda.entities.vessels.vessel_fleet import VesselFleetState
from limanda.sim.batch import Array, Mask
from limanda.sim.clock import TICKS_PER_YEAR, to_date
from limanda.sim.copying import SHARED
from limanda.sim.errors import InputError
from limanda.sim.scheduled_calls import Ticks


class _DaysLimitSpec(NamedTuple):
    """By replicate."""

    end_reason: TripEndReason
    year: int
    amount: Array
    """As it was set. Infinite where it does not hold."""
    days_per_vessel: Array
    """What that gives each vessel."""
    days_used_at_start: Array | None = None
    """The days that each boat had used when those began to count, unless that is now."""


@define(eq=False)
class DaysAllowance(PerVesselState):
    end_reason: TripEndReason
    year: Array = field(init=False)
    amount: Array = field(init=False)
    max_cumulative_days: Array = field(init=False)
    """The most that a boat's days since the run began may come to."""

    def __attrs_post_init__(self) -> None:
        self.year, self.amount, self.max_cumulative_days = (
            self.new_array(0),
            self.new_array(np.inf),
            self.new_array(np.inf),
        )


@define(eq=False)
class DaysAtSea:
    """A limit on days at sea counts from the start of its fishing year. A cap on the fleet's effort gives
    each vessel an equal share of the days of fishing that its pace comes to in the rest of that year.
    """

    fleet: VesselFleetState
    state: VesselArrays
    allowances: dict[Hashable, DaysAllowance] = field(factory=dict, init=False)
    _fishing_years: frozenset[FishingYear] = field(default=frozenset(), init=False, metadata=SHARED)
    _days_at_sea_by_tick: dict[int, Array] = field(factory=dict, init=False)
    """The days at sea over (replicate, vessel), at the midnights that a fishing year may count from."""

    def register_fishing_year(self, year: FishingYear) -> None:
        """Be able to count from its next first day. From the first of a month it always can."""
        self._fishing_years |= {year}

    def begin_day(self, now: Array, last_midnight: int, midnight: int) -> None:
        is_new_year = any(
            each.year_at(last_midnight) != each.year_at(midnight) for each in self._fishing_years
        )
        if is_new_year or to_date(midnight).day == 1:
            self._days_at_sea_by_tick = {
                tick: it for tick, it in self._days_at_sea_by_tick.items() if tick > midnight - TICKS_PER_YEAR
            }
            self._days_at_sea_by_tick[midnight] = self.state.by_replicate_and_vessel(
                self.state.days_at_sea(now)
            )

    def update_allowances(self, mask: Mask, now: Array, ticks: Ticks, midnight: int) -> None:
        """In some replicates, follow the limits as they are now."""
        boats, terms = self.state, dict(self._current_limits(ticks, midnight))
        for key in {**self.allowances, **terms}:
            if key not in self.allowances:
                self.allowances[key] = DaysAllowance(
                    boats.replicate_count, boats.vessel_count, terms[key].end_reason
                )
            ration, none = self.allowances[key], np.full(1, np.inf)
            _, year, amount, days, before = terms.get(key) or _DaysLimitSpec(ration.end_reason, 0, none, none)
            amount = boats.repeat_per_vessel(amount)
            if (
                fresh := boats.repeat_per_vessel(mask) & ((ration.year != year) | (ration.amount != amount))
            ).any():
                used = self.days_used(ration, now)
                boats.was_kept_in_port |= fresh & (ration.max_cumulative_days - used < 1)
                ration.year[fresh], ration.amount[fresh] = year, amount[fresh]
                ration.max_cumulative_days[fresh] = (
                    (used if before is None else before) + boats.repeat_per_vessel(days)
                )[fresh]
            if key not in terms and np.isinf(ration.amount).all():
                del self.allowances[key]

    def days_used(self, ration: DaysAllowance, now: Array) -> Array:
        return (
            self.state.days_at_sea(now)
            if ration.end_reason == TripEndReason.days_at_sea
            else self.state.days_fishing()
        )

    def days_left(self, some: Array, not_fishing: Array) -> Iterator[tuple[Array, TripEndReason]]:
        """The days that some boats may still fish, given the other days at sea of their present trips."""
        boats = self.state
        for ration in sorted(self.allowances.values(), key=lambda each: each.end_reason):
            is_at_sea = ration.end_reason == TripEndReason.days_at_sea
            used = boats.past_days_at_sea[some] + not_fishing if is_at_sea else boats.past_days_fishing[some]
            yield ration.max_cumulative_days[some] - used - boats.trip_days_fishing[some], ration.end_reason

    def _current_limits(self, ticks: Ticks, midnight: int) -> Iterator[tuple[Hashable, _DaysLimitSpec]]:
        fleet, restrictions = self.fleet, self.fleet.restrictions
        most = fleet.settings.max_effort
        own: dict[Hashable, Cap] = {} if most is None else {"own": Cap(most, fishing_year())}
        for key, limit in (*own.items(), *restrictions.caps.items(), *restrictions.limits.items()):
            if isinstance(limit, Cap | DaysLimit) and not fleet.ignores_effort_limits:
                year = limit.year.year_at(midnight)
                amount = np.where(limit.mask, year_value_by_replicate(limit[0], year), np.inf)
                if isinstance(limit, DaysLimit):
                    yield (
                        key,
                        _DaysLimitSpec(
                            TripEndReason.days_at_sea,
                            year,
                            amount,
                            amount,
                            self._days_at_year_start(limit.year, year),
                        ),
                    )
                else:
                    ahead = np.maximum(limit.year.start_tick(year + 1) - ticks, 1) / TICKS_PER_YEAR
                    yield (
                        key,
                        _DaysLimitSpec(
                            TripEndReason.effort_cap, year, amount, amount * ahead / self.state.vessel_count
                        ),
                    )

    def _days_at_year_start(self, calendar: FishingYear, year: int) -> Array:
        start = max(calendar.start_tick(year), self.fleet.engine.start)
        for tick, days in self._days_at_sea_by_tick.items():
            if start <= tick and to_date(tick - 1) <= to_date(start):
                return days.ravel()
        raise InputError(
            f"days at sea cannot be counted from {to_date(start)}, as that had passed when the limit was "
            "applied. Apply it sooner, with a later `at`, or let its year start on the first of a month"
        )
