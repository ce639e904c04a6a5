"""Limits on the days that each vessel may spend at sea, or fishing, in a fishing year.

`DaysAtSea` reads a fleet's limits on days at sea and its caps on effort. It turns each of them into a
`DaysAllowance`, from which `FleetVessels` learns how long a vessel may still fish. See
`limanda.entities.vessels.state` for vessel indices and times, and `limanda.sim.batch` for masks and clocks by
replicate.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.fishing.restrictions import Cap, DaysLimit
from limanda.entities.parameters.fishing_year import FishingYear, fishing_year
from limanda.entities.parameters.values import year_value_by_replicate
from limanda.entities.vessels.state import PerVesselState, TripEndReason, VesselArrays
from limanda.entities.vessels.vessel_fleet import VesselFleetState
from limanda.sim.batch import Array, ByReplicate, Mask
from limanda.sim.clock import TICKS_PER_YEAR, to_date
from limanda.sim.copying import SHARED
from limanda.sim.errors import InputError
from limanda.sim.scheduled_calls import Ticks


class _DaysLimitSpec(NamedTuple):
    """A limit on days at sea or a cap on effort as it now stands, in a form that is common to both."""

    end_reason: TripEndReason
    """`days_at_sea` or `effort_cap`, which tells the two kinds apart."""
    year: int
    """The present fishing year."""
    amount: ByReplicate
    """The limit as it was set. It is infinite in the replicates where the limit does not apply."""
    days_per_vessel: ByReplicate
    """The days that this amount gives each vessel."""
    days_used_at_start: Array | None = None
    """Each vessel's days since the run began when the limit began to count, or None if it counts from now."""


@define(eq=False)
class DaysAllowance(PerVesselState):
    """The days that one limit allows each vessel, as a ceiling on its days since the run began.

    For example, a vessel that had spent 300 days at sea by the start of a year with a limit of 60 days has a
    ceiling of 360.
    """

    end_reason: TripEndReason
    """`days_at_sea` if all days away from port count, or `effort_cap` if only days of fishing do."""
    year: Array = field(init=False)
    """The fishing year for which the ceiling was worked out."""
    amount: Array = field(init=False)
    """The amount of the limit from which the ceiling was worked out."""
    max_cumulative_days: Array = field(init=False)
    """The ceiling, which is infinite where the limit does not apply."""

    def __attrs_post_init__(self) -> None:
        self.year = self.new_array(0)
        self.amount = self.new_array(np.inf)
        self.max_cumulative_days = self.new_array(np.inf)


@define(eq=False)
class DaysAtSea:
    """Tracks the days that one fleet's vessels have left under limits on days at sea and caps on effort.

    A limit on days at sea includes steaming, and counts from the start of its fishing year. A cap on the
    fleet's effort gives each vessel an equal share of the days of fishing that the fleet has left, but at
    least of the cap's part for the rest of the fishing year. So a cap of 1,000 days that begins half way
    through the year gives each of 10 vessels 80 days if they have fished 200, and 50 if they have fished 900.
    """

    fleet: VesselFleetState
    state: VesselArrays
    allowances: dict[Hashable, DaysAllowance] = field(factory=dict, init=False)
    """The allowance of each limit that is in force in any replicate, under the limit's key."""
    _fishing_years: frozenset[FishingYear] = field(default=frozenset(), init=False, metadata=SHARED)
    """The fishing years on whose first day the days at sea must be recorded."""
    _days_at_sea_by_tick: dict[int, Array] = field(factory=dict, init=False)
    """The days at sea over (replicate, vessel), at the midnights from which a fishing year may count."""

    def register_fishing_year(self, year: FishingYear) -> None:
        """Record the days at sea whenever a fishing year begins, so that a limit can count from that day.

        The first day of each month is always recorded.
        """
        self._fishing_years |= {year}

    def begin_day(self, now: ByReplicate, last_midnight: int, midnight: int) -> None:
        """Record each vessel's days at sea if a month or a fishing year begins today.

        The midnights are the ticks at which yesterday and today began. Records are kept for one year.
        """
        is_new_year = any(
            year.year_at(last_midnight) != year.year_at(midnight) for year in self._fishing_years
        )
        if is_new_year or to_date(midnight).day == 1:
            a_year_ago = midnight - TICKS_PER_YEAR
            records = {tick: days for tick, days in self._days_at_sea_by_tick.items() if tick > a_year_ago}
            records[midnight] = self.state.by_replicate_and_vessel(self.state.days_at_sea(now))
            self._days_at_sea_by_tick = records

    def update_allowances(self, mask: Mask, now: ByReplicate, ticks: Ticks, midnight: int) -> None:
        """Bring the allowances of some replicates into line with the limits that are now in force.

        A ceiling is worked out again only if the limit's fishing year or amount has changed. `now` and
        `ticks` are the present time in days and in ticks, and `midnight` is the tick at which today began.
        """
        state = self.state
        limits = dict(self._current_limits(ticks, midnight))
        for key in {**self.allowances, **limits}:
            if key not in self.allowances:
                self.allowances[key] = DaysAllowance(
                    state.replicate_count, state.vessel_count, limits[key].end_reason
                )
            allowance = self.allowances[key]
            limit = limits.get(key)
            if limit is None:  # The limit has been lifted.
                unlimited = np.full(1, np.inf)
                limit = _DaysLimitSpec(allowance.end_reason, 0, amount=unlimited, days_per_vessel=unlimited)

            amount = state.repeat_per_vessel(limit.amount)
            has_changed = (allowance.year != limit.year) | (allowance.amount != amount)
            to_renew = state.repeat_per_vessel(mask) & has_changed
            if to_renew.any():
                used = self.days_used(allowance, now)
                # The old ceiling may have been keeping a vessel in port if it left less than a day.
                state.was_kept_in_port |= to_renew & (allowance.max_cumulative_days - used < 1)
                used_at_start = used if limit.days_used_at_start is None else limit.days_used_at_start
                ceiling = used_at_start + state.repeat_per_vessel(limit.days_per_vessel)
                allowance.year[to_renew] = limit.year
                allowance.amount[to_renew] = amount[to_renew]
                allowance.max_cumulative_days[to_renew] = ceiling[to_renew]
            if key not in limits and np.isinf(allowance.amount).all():
                del self.allowances[key]

    def days_used(self, allowance: DaysAllowance, now: ByReplicate) -> Array:
        """Return each vessel's days since the run began, of the kind that an allowance counts."""
        if allowance.end_reason == TripEndReason.days_at_sea:
            return self.state.days_at_sea(now)
        return self.state.days_fishing()

    def days_left(self, indices: Array, days_steaming: Array) -> Iterator[tuple[Array, TripEndReason]]:
        """For each allowance, yield the days that vessels may still fish and the reason that would stop them.

        `days_steaming` is the time at sea in each vessel's whole trip that is not spent fishing.
        """
        state = self.state
        # The order is fixed, so that a tie's reason does not depend on which allowance came first.
        for allowance in sorted(self.allowances.values(), key=lambda allowance: allowance.end_reason):
            if allowance.end_reason == TripEndReason.days_at_sea:
                used = state.past_days_at_sea[indices] + days_steaming
            else:
                used = state.past_days_fishing[indices]
            days = allowance.max_cumulative_days[indices] - used - state.trip_days_fishing[indices]
            yield days, allowance.end_reason

    def _current_limits(self, ticks: Ticks, midnight: int) -> Iterator[tuple[Hashable, _DaysLimitSpec]]:
        """Yield the fleet's own `max_effort`, its effort caps and its limits on days, each with its key."""
        fleet, restrictions = self.fleet, self.fleet.restrictions
        if fleet.ignores_effort_limits:
            return
        max_effort = fleet.settings.max_effort
        own_cap: dict[Hashable, Cap] = {}
        if max_effort is not None:
            own_cap["own"] = Cap(max_effort, fishing_year(), is_pace=True)
        for key, limit in (*own_cap.items(), *restrictions.caps.items(), *restrictions.vessel_limits.items()):
            if not isinstance(limit, Cap | DaysLimit):
                continue
            year = limit.year.year_at(midnight)
            setting = limit.days if isinstance(limit, DaysLimit) else limit.effort
            amount = np.where(limit.mask, year_value_by_replicate(setting, year), np.inf)
            if isinstance(limit, DaysLimit):
                used_at_start = self._days_at_year_start(limit.year, year)
                yield key, _DaysLimitSpec(TripEndReason.days_at_sea, year, amount, amount, used_at_start)
            else:
                years_left = np.maximum(limit.year.start_tick(year + 1) - ticks, 1) / TICKS_PER_YEAR
                days = amount * years_left
                if not limit.is_pace:
                    start = limit.year.start_tick(year)
                    days = np.maximum(
                        days, fleet.effort_limits.unspent(amount, start, fleet.effort_since_start)
                    )
                days_per_vessel = days / self.state.vessel_count
                yield key, _DaysLimitSpec(TripEndReason.effort_cap, year, amount, days_per_vessel)

    def _days_at_year_start(self, calendar: FishingYear, year: int) -> Array:
        """Return each vessel's days at sea as recorded at the first midnight of a fishing year."""
        start = max(calendar.start_tick(year), self.fleet.engine.start)
        for tick, days in self._days_at_sea_by_tick.items():
            is_first_midnight = start <= tick and to_date(tick - 1) <= to_date(start)
            if is_first_midnight:
                return days.ravel()
        raise InputError(
            f"days at sea cannot be counted from {to_date(start)}, as that had passed when the limit was "
            "applied. Apply it sooner, with a later `at`, or let its year start on the first of a month"
        )
