"""A watch is the time until the vessels are next attended to, which is midnight or sooner.

In it each vessel fishes at most once, for a time that is solved so that its hold or limit is just met. To
the fish, those hours are spread evenly over the watch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.fishing.dynamics import FishingDynamics, IntervalEnded
from limanda.entities.fishing.fleet_state import discarding_group_name
from limanda.entities.fishing.gear import LANDINGS, REVENUE, counted_amount
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX
from limanda.entities.vessels.local_catch_rates import LocalCatchRate, realised_yields_per_effort
from limanda.entities.vessels.state import TOLERANCE_DAYS, TripStage, put_rows
from limanda.entities.vessels.trip_constraints import DaysLeft, TripConstraints
from limanda.sim.batch import Array, Mask, safe_divide, take_by_row_and_area
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.scheduled_calls import Ticks, collapse_ticks

_CONVERGENCE_TOLERANCE_DAYS, _MAX_ITERATIONS = 1e-9, 500
_REPLAN_TOLERANCE_DAYS = 1e-7
"""Days by which a boat's time may change without a new plan."""


class VesselStep(NamedTuple):
    """Ticks by replicate."""

    start: Array
    stop: Array

    @property
    def span(self) -> tuple[Ticks, Ticks]:
        return collapse_ticks(self.start), collapse_ticks(self.stop)

    @property
    def years(self) -> Array:
        return np.asarray(np.maximum(self.stop - self.start, 1) / TICKS_PER_YEAR)


@define(eq=False)
class FishingSpells:
    """The fishing of some of one fleet's boats in a watch. Arrays are by those boats."""

    fleet_vessels: FleetVessels
    vessel_indices: Array
    available_days: Array
    """The days from when each can begin until the watch ends."""
    constraints: TripConstraints
    rows: Array = field(init=False)
    areas: Array = field(init=False)
    rates: list[Array] = field(init=False)
    """Each stock's yields from a day at power 1, over (boat, yield)."""
    days_left: DaysLeft = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.rows, self.areas = (
            self.fleet_vessels.replicate_rows(self.vessel_indices),
            self.fleet_vessels.state.area[self.vessel_indices],
        )

    @classmethod
    def without_depletion(
        cls,
        fleet_vessels: FleetVessels,
        dynamics: FishingDynamics,
        watch: VesselStep,
        mask: Mask,
        end: Array,
    ) -> FishingSpells:
        """As if no vessel thinned the fish, in a watch that ends on some day in each replicate."""
        boats = fleet_vessels.state.indices_at_stage(TripStage.out, mask, end - TOLERANCE_DAYS)
        most = end[fleet_vessels.replicate_rows(boats)] - fleet_vessels.state.ready_time[boats]
        bouts = cls(fleet_vessels, boats, most, fleet_vessels.current_trip_constraints(boats))
        bouts.compute_rates(dynamics, watch, {})
        return bouts

    @property
    def days(self) -> Array:
        return np.asarray(np.minimum(self.days_left.days, self.available_days))

    @property
    def ends_trip(self) -> Array:
        """Whether its trip's fishing ends in this watch."""
        return np.asarray(self.days_left.days <= self.available_days + TOLERANCE_DAYS)

    @property
    def is_catch_limited(self) -> Array:
        days = np.minimum(self.constraints.max_days_left, self.available_days) - TOLERANCE_DAYS
        bound = self.days_left.days < days
        for each in self.days_left.days_until_discarding:
            bound = bound if each is None else bound | ((each > TOLERANCE_DAYS) & (each < days))
        return np.asarray(bound)

    def effort_keys(self, stock: int) -> list[str]:
        name = self.fleet_vessels.name
        return [name, discarding_group_name(name)] if stock in self.constraints.discardable_stocks else [name]

    def power_days(self, stock: int) -> dict[str, Array]:
        """By user."""
        name, days, keeping, power = (
            self.fleet_vessels.name,
            self.days,
            self.days_left.days_until_discarding[stock],
            self.constraints.power,
        )
        if keeping is None:
            return {name: days * power}
        kept = np.minimum(days, keeping)
        return {name: kept * power, discarding_group_name(name): (days - kept) * power}

    def subset(self, some: Array) -> FishingSpells:
        part = FishingSpells(
            self.fleet_vessels,
            self.vessel_indices[some],
            self.available_days[some],
            self.constraints.subset(some),
        )
        part.days_left = DaysLeft(
            self.days_left.days[some],
            [it if it is None else it[some] for it in self.days_left.days_until_discarding],
            self.days_left.end_reason[some],
        )
        return part

    def compute_rates(
        self, dynamics: FishingDynamics, watch: VesselStep, efforts: dict[str, dict[str, Array]]
    ) -> None:
        """Given the vessels' efforts by stock and user, over (replicate, area)."""
        spots, found = (self.rows, self.areas), []
        if not len(self.vessel_indices):
            self.rates = [np.zeros((0, self.fleet_vessels.yield_count))] * len(self.fleet_vessels.stocks)
            self.days_left = DaysLeft(
                self.available_days, [None] * len(self.rates), self.constraints.end_reason
            )
            return
        for position, stock in enumerate(self.fleet_vessels.stocks):
            spent = {
                user: take_by_row_and_area(each, *spots) for user, each in efforts.get(stock, {}).items()
            }
            found.append(
                LocalCatchRate.build(
                    dynamics,
                    stock,
                    watch.span,
                    spots,
                    [*self.effort_keys(position), *spent],
                    self.fleet_vessels.yield_count,
                ).yields(spent)
            )
        self.set_rates(found, np.arange(0), 1 / watch.years[self.rows, None])

    def set_rates(self, yields: Sequence[dict[str, Array]], spots: Array, per_day: Array) -> None:
        """Given each stock's yields by user from a unit of yearly effort, by boat or else at its spot."""

        def daily(each: Array | None) -> Array | None:
            return None if each is None else (each.T.take(spots, axis=1).T if len(spots) else each) * per_day

        name = self.fleet_vessels.name
        self.rates = [np.asarray(daily(each[name])) for each in yields]
        self.days_left = self.constraints.days_left_at_rates(
            self.rates, [daily(each.get(discarding_group_name(name))) for each in yields]
        )

    def write_to_plan(self) -> None:
        """As the boats' work."""
        work, boats, days = self.fleet_vessels.plan, self.vessel_indices, self.days
        work.is_fishing[boats], work.days[boats] = True, days
        work.end_reason[boats] = np.where(self.ends_trip, self.days_left.end_reason, NO_INDEX)
        sightings = np.stack(self.rates, axis=1)
        for stock, keeping in enumerate(self.days_left.days_until_discarding):
            work.retained_fraction[:, stock][boats] = (
                1.0 if keeping is None else _retained_fraction(days, keeping)
            )
            level, seen = (
                take_by_row_and_area(
                    self.fleet_vessels.parameters.price_levels[stock], self.rows, self.areas
                ),
                sightings[:, stock],
            )
            seen[:, REVENUE] = (
                seen[:, REVENUE] / level
                if level.all()
                else safe_divide(seen[:, REVENUE], level, seen[:, LANDINGS])
            )
        put_rows(work.observed_rates, boats, sightings)


def solve_fishing_times(
    fleets: Sequence[FishingSpells], dynamics: FishingDynamics, watch: VesselStep
) -> None:
    """Enter everyone's work. Boats that fish to a limit need longer, the more all of them thin the fish.

    Their times rise to the solution from below, so no limit is passed. Each area stops once it is solved.
    """
    count = len(fleets[0].fleet_vessels.geography.areas)
    places = [each.rows * count + each.areas for each in fleets]
    bound = [each.is_catch_limited for each in fleets]
    for each in fleets:
        each.write_to_plan()
    is_crowded = np.zeros(len(watch.start) * count, bool)
    for own, mask in zip(places, bound, strict=True):
        is_crowded[own[mask]] = True
    if not len(crowded := np.flatnonzero(is_crowded)):
        return
    spot_of = np.full(len(is_crowded), len(crowded), np.int32)
    spot_of[crowded] = np.arange(len(crowded))
    spots, years = np.divmod(crowded, count), watch.years[crowded // count]
    steady: dict[str, dict[str, Array]] = {}
    for each, own, mask in zip(fleets, places, bound, strict=True):
        _add_efforts(steady, each, np.where(mask, len(crowded), spot_of[own]), years)
    soundings = {
        stock: LocalCatchRate.build(
            dynamics, stock, watch.span, spots, users, fleets[0].fleet_vessels.yield_count
        )
        for stock, users in steady.items()
    }
    parts = [
        (it.subset(mask), spot_of[own[mask]])
        for it, own, mask in zip(fleets, places, bound, strict=True)
        if mask.any()
    ]
    efforts, moving = _total_efforts(steady, parts, years), np.ones(len(crowded), bool)
    for _ in range(_MAX_ITERATIONS):
        yields = {stock: each.yields(efforts[stock]) for stock, each in soundings.items()}
        for part, own in parts:
            part.set_rates([yields[stock] for stock in part.fleet_vessels.stocks], own, 1 / years[own, None])
        new = _total_efforts(steady, parts, years)
        pairs = [(efforts[stock], user, each) for stock, users in new.items() for user, each in users.items()]
        moving &= np.any(
            [np.abs(each - old[user]) * years > _CONVERGENCE_TOLERANCE_DAYS for old, user, each in pairs],
            axis=0,
        )
        if not moving.any():
            break
        for old, user, effort in pairs:
            old[user] = np.where(moving, effort, old[user])
    for part, _ in parts:
        part.write_to_plan()


def apply_planned_effort(fleet_vessels: FleetVessels, watch: VesselStep) -> None:
    """Make the boats' work their fleet's effort."""
    work, name = fleet_vessels.plan, fleet_vessels.name
    boats = np.flatnonzero(work.is_fishing)
    paces, power = (
        work.days[boats] / watch.years[fleet_vessels.replicate_rows(boats)],
        fleet_vessels.parameters.power[boats],
    )
    efforts, power_by_area = fleet_vessels.sum_by_area(boats, paces), dict[str, dict[str, Array | None]]()
    for stock, kept in zip(fleet_vessels.stocks, work.retained_fraction.take(boats, axis=0).T, strict=True):
        parts = {name: power * kept} | (
            {discarding_group_name(name): power * (1 - kept)} if (kept < 1).any() else {}
        )
        power_by_area[stock] = {
            user: None
            if user == name and (each == 1).all()
            else safe_divide(fleet_vessels.sum_by_area(boats, paces * each), efforts)
            for user, each in parts.items()
        }
    fleet_vessels.fleet.set_vessel_efforts(efforts, power_by_area)


def credit_catch_to_vessels(
    fleet_vessels: FleetVessels, dynamics: FishingDynamics, watch: VesselStep, passed: IntervalEnded
) -> None:
    """Give each boat its share of what the fleet has caught since the last event."""
    work, state = fleet_vessels.plan, fleet_vessels.state
    if not len(boats := np.flatnonzero(work.is_fishing)):
        return
    rows, areas = spots = fleet_vessels.replicate_rows(boats), state.area[boats]
    pace = work.days[boats] / watch.years[rows]
    days = pace * np.broadcast_to((passed.stop - passed.start) / TICKS_PER_YEAR, len(watch.start))[rows]
    state.trip_days_fishing[boats] += days
    state.ready_time[boats] += days
    state.trip_effort_cost[boats] += days * take_by_row_and_area(
        fleet_vessels.fleet.cost_per_effort, rows, areas
    )
    effort = pace * fleet_vessels.parameters.power[boats]
    for position, stock in enumerate(fleet_vessels.stocks):
        fish, bare = (
            passed.catches[stock],
            dynamics.unit_power_rates_between(stock, passed.start, passed.stop),
        )
        kept = work.retained_fraction[:, position].take(boats)
        yields = (
            realised_yields_per_effort(fish, bare, spots, fleet_vessels.name, fleet_vessels.yield_count)
            * (effort * kept)[:, None]
        )
        if (kept < 1).any():
            yields += (
                realised_yields_per_effort(
                    fish, bare, spots, discarding_group_name(fleet_vessels.name), fleet_vessels.yield_count
                )
                * (effort * (1 - kept))[:, None]
            )
        for each in range(state.catch_aboard.shape[2]):
            state.catch_aboard[:, position, each][boats] += yields[:, each]
        for holding in (it for it in fleet_vessels.individual_quotas if it.stock_index == position):
            limit = holding.sub_quota.limit
            holding.taken[boats] += (
                counted_amount(yields, limit.counts, limit.in_numbers) * limit.areas[areas]
            )


def is_plan_outdated(
    fleet_vessels: FleetVessels, dynamics: FishingDynamics, watch: VesselStep, now: Array, mask: Mask
) -> Array:
    """The replicates in which some boat would no longer just meet its limits, as things now stand."""
    work, rest = fleet_vessels.plan, VesselStep(np.where(mask, now, watch.start), watch.stop)
    boats = np.flatnonzero(work.is_fishing.reshape(len(mask), -1) & mask[:, None])
    left = work.days[boats] * (rest.years / watch.years)[fleet_vessels.replicate_rows(boats)]
    bouts, efforts = (
        FishingSpells(fleet_vessels, boats, left, fleet_vessels.current_trip_constraints(boats)),
        dict[str, dict[str, Array]](),
    )
    for fleet in dynamics.fleets.values():
        for stock, parts in (fleet.power_by_area or {}).items():
            own = {user: fleet.efforts * (1 if part is None else part) for user, part in parts.items()}
            efforts.setdefault(stock, {}).update(own)
    bouts.compute_rates(dynamics, rest, efforts)
    gaps = [np.where(work.end_reason[boats] == NO_INDEX, bouts.days, bouts.days_left.days) - left]
    for position, keeping in enumerate(bouts.days_left.days_until_discarding):
        gaps.append(
            np.minimum(np.inf if keeping is None else keeping, left)
            - left * work.retained_fraction[boats, position]
        )
    return np.isin(np.arange(len(mask)), bouts.rows[(np.abs(gaps) > _REPLAN_TOLERANCE_DAYS).any(0)])


def _retained_fraction(days: Array, first: Array) -> Array:
    """Without the dust that rounding leaves of a limit that is just met."""
    return np.where(
        first > days - TOLERANCE_DAYS,
        1.0,
        safe_divide(np.minimum(first, days) * (first > TOLERANCE_DAYS), days),
    )


def _total_efforts(
    steady: dict[str, dict[str, Array]], parts: Sequence[tuple[FishingSpells, Array]], years: Array
) -> dict[str, dict[str, Array]]:
    efforts = {stock: dict(users) for stock, users in steady.items()}
    for part, spots in parts:
        _add_efforts(efforts, part, spots, years)
    return efforts


def _add_efforts(
    efforts: dict[str, dict[str, Array]], bouts: FishingSpells, spots: Array, years: Array
) -> None:
    """To the yearly efforts by stock, user and spot. A spot beyond the last is left out."""
    for position, stock in enumerate(bouts.fleet_vessels.stocks):
        users = efforts.setdefault(stock, {})
        for user, days in bouts.power_days(position).items():
            users[user] = users.get(user, 0.0) + np.bincount(spots, days, len(years) + 1)[:-1] / years
