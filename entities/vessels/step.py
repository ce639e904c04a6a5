"""Works out how long each vessel fishes in one step, and shares the catch among the vessels.

A step (`VesselStep`) is the time until the vessels are next attended to, which is midnight or sooner. In a
step each vessel fishes at most once, for a time that is solved so that it just meets its hold or its limits.
To the fish, those hours are spread evenly over the step: 12 hours in a step of a day are half a vessel's
effort all day long.

`VesselScheduler` makes a `FishingSpells` for each fleet, and then calls `solve_fishing_times` and
`apply_planned_effort`. As time passes it calls `credit_catch_to_vessels`, and `is_plan_outdated` if anything
changes. See `limanda.entities.vessels.state` for vessel indices and times, `local_catch_rates.py` for
locations and effort groups, and `limanda.sim.batch` for masks and clocks by replicate.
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
from limanda.sim.batch import (
    Array,
    ByReplicate,
    ByReplicateArea,
    Mask,
    as_array,
    safe_divide,
    take_by_row_and_area,
)
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.scheduled_calls import Ticks, collapse_ticks

_CONVERGENCE_TOLERANCE_DAYS = 1e-9
"""A location is solved once an iteration changes its total days of fishing by no more than this."""
_MAX_ITERATIONS = 500
_REPLAN_TOLERANCE_DAYS = 1e-7
"""The most by which a vessel's days of fishing may change before the step must be planned again."""

type _GroupEfforts = dict[str, dict[str, Array]]
"""Effort rates by stock and then by effort group, in days of fishing at power 1 a year."""


class VesselStep(NamedTuple):
    """The ticks at which the present step begins and ends in each replicate."""

    start: ByReplicate
    stop: ByReplicate

    @property
    def span(self) -> tuple[Ticks, Ticks]:
        """The start and the stop, each as a single integer if all replicates agree."""
        return collapse_ticks(self.start), collapse_ticks(self.stop)

    @property
    def years(self) -> ByReplicate:
        """The length of the step in years. It is at least one tick, so that it is safe to divide by."""
        return as_array(np.maximum(self.stop - self.start, 1) / TICKS_PER_YEAR)


@define(eq=False)
class FishingSpells:
    """The fishing that some of one fleet's vessels would do in a step, at given catch rates.

    A spell is one vessel's unbroken time of fishing within the step. Arrays have an entry for each of
    `vessel_indices`. This is a working estimate, which has no effect until `write_to_plan` is called.
    """

    fleet_vessels: FleetVessels
    vessel_indices: Array
    available_days: Array
    """The days from when each vessel can begin to fish until the step ends."""
    constraints: TripConstraints
    rows: Array = field(init=False)
    """The row of each vessel's replicate."""
    areas: Array = field(init=False)
    """The area index of each vessel's ground."""
    rates: list[Array] = field(init=False)
    """For each stock, the yields of a day's fishing at power 1, over (vessel, yield)."""
    days_left: DaysLeft = field(init=False)
    """How long each vessel could go on fishing at those rates, if the step did not end."""

    def __attrs_post_init__(self) -> None:
        self.rows = self.fleet_vessels.replicate_rows(self.vessel_indices)
        self.areas = self.fleet_vessels.state.area[self.vessel_indices]

    @classmethod
    def without_depletion(
        cls,
        fleet_vessels: FleetVessels,
        dynamics: FishingDynamics,
        step: VesselStep,
        mask: Mask,
        end_time: ByReplicate,
    ) -> FishingSpells:
        """Estimate the spells of all vessels that can fish in a step, as if no vessel depleted the fish.

        `end_time` is the end of the step, in days since the run began.
        """
        state = fleet_vessels.state
        indices = state.indices_at_stage(TripStage.out, mask, ready_by=end_time - TOLERANCE_DAYS)
        available_days = end_time[fleet_vessels.replicate_rows(indices)] - state.ready_time[indices]
        spells = cls(fleet_vessels, indices, available_days, fleet_vessels.current_trip_constraints(indices))
        spells.compute_rates(dynamics, step, efforts={})
        return spells

    @property
    def days(self) -> Array:
        """The days that each vessel fishes in the step."""
        return as_array(np.minimum(self.days_left.days, self.available_days))

    @property
    def ends_trip(self) -> Array:
        """Whether each vessel finishes the fishing of its trip in this step."""
        return as_array(self.days_left.days <= self.available_days + TOLERANCE_DAYS)

    @property
    def is_catch_limited(self) -> Array:
        """Whether each vessel's spell depends on its catch rate.

        It does if the vessel's catch makes it stop, or begin to discard a stock, before its time runs out.
        """
        time_limit = np.minimum(self.constraints.max_days_left, self.available_days) - TOLERANCE_DAYS
        is_limited = self.days_left.days < time_limit
        for days_retaining in self.days_left.days_until_discarding:
            if days_retaining is not None:
                begins_to_discard = (days_retaining > TOLERANCE_DAYS) & (days_retaining < time_limit)
                is_limited = is_limited | begins_to_discard
        return as_array(is_limited)

    def effort_keys(self, stock_index: int) -> list[str]:
        """Return the names of the effort groups in which these vessels may fish a stock."""
        name = self.fleet_vessels.name
        if stock_index in self.constraints.discardable_stocks:
            return [name, discarding_group_name(name)]
        return [name]

    def power_days(self, stock_index: int) -> dict[str, Array]:
        """Return each vessel's days of fishing times its power, split between a stock's effort groups."""
        name, days, power = self.fleet_vessels.name, self.days, self.constraints.power
        days_until_discarding = self.days_left.days_until_discarding[stock_index]
        if days_until_discarding is None:
            return {name: days * power}
        days_retaining = np.minimum(days, days_until_discarding)
        return {name: days_retaining * power, discarding_group_name(name): (days - days_retaining) * power}

    def subset(self, is_selected: Array) -> FishingSpells:
        """Return the spells of the selected vessels. They have no `rates` until `set_rates` is called."""
        selected = FishingSpells(
            self.fleet_vessels,
            self.vessel_indices[is_selected],
            self.available_days[is_selected],
            self.constraints.subset(is_selected),
        )
        selected.days_left = DaysLeft(
            self.days_left.days[is_selected],
            [None if days is None else days[is_selected] for days in self.days_left.days_until_discarding],
            self.days_left.end_reason[is_selected],
        )
        return selected

    def compute_rates(self, dynamics: FishingDynamics, step: VesselStep, efforts: _GroupEfforts) -> None:
        """Set `rates` and `days_left` from the catch equation on each vessel's ground.

        `efforts` is the fishing by vessels that depletes the fish during the step, over (replicate, area).
        The fleets without vessels always count.
        """
        stocks, yield_count = self.fleet_vessels.stocks, self.fleet_vessels.yield_count
        if not len(self.vessel_indices):
            self.rates = [np.zeros((0, yield_count))] * len(stocks)
            self.days_left = DaysLeft(self.available_days, [None] * len(stocks), self.constraints.end_reason)
            return
        locations = self.rows, self.areas
        yields = []
        for stock_index, stock in enumerate(stocks):
            local_efforts = {
                group: take_by_row_and_area(effort, *locations)
                for group, effort in efforts.get(stock, {}).items()
            }
            groups = [*self.effort_keys(stock_index), *local_efforts]
            catch_rate = LocalCatchRate.build(dynamics, stock, step.span, locations, groups, yield_count)
            yields.append(catch_rate.yields(local_efforts))
        self.set_rates(yields, vessel_locations=None, steps_per_year=1 / step.years[self.rows, None])

    def set_rates(
        self, yields: Sequence[dict[str, Array]], vessel_locations: Array | None, steps_per_year: Array
    ) -> None:
        """Set `rates` and `days_left` from the results of the catch equation.

        Parameters
        ----------
        yields
            By stock and effort group, what an effort rate of one day a year takes in the step, over
            (location, yield).
        vessel_locations
            The number of each vessel's location, or None if `yields` has a row for each vessel already.
        steps_per_year
            One over the step's length in years, over (vessel, 1). It turns `yields` into yields of a day.
        """

        def daily(group_yields: Array | None) -> Array | None:
            if group_yields is None:
                return None
            if vessel_locations is None:
                return as_array(group_yields * steps_per_year)
            return as_array(group_yields.T.take(vessel_locations, axis=1).T * steps_per_year)

        name = self.fleet_vessels.name
        self.rates = [as_array(daily(by_group[name])) for by_group in yields]
        discarding_rates = [daily(by_group.get(discarding_group_name(name))) for by_group in yields]
        self.days_left = self.constraints.days_left_at_rates(self.rates, discarding_rates)

    def write_to_plan(self) -> None:
        """Enter these spells in the fleet's `StepPlan`, with the catch rates that the vessels will see."""
        plan, indices, days = self.fleet_vessels.plan, self.vessel_indices, self.days
        plan.is_fishing[indices] = True
        plan.days[indices] = days
        plan.end_reason[indices] = np.where(self.ends_trip, self.days_left.end_reason, NO_INDEX)
        observed_rates = np.stack(self.rates, axis=1)
        for stock_index, days_until_discarding in enumerate(self.days_left.days_until_discarding):
            plan.retained_fraction[:, stock_index][indices] = (
                1.0 if days_until_discarding is None else _retained_fraction(days, days_until_discarding)
            )
            # Revenue is remembered as a multiple of the price level. At a price of 0, the landings stand in.
            price_levels = self.fleet_vessels.parameters.price_levels[stock_index]
            price_level = take_by_row_and_area(price_levels, self.rows, self.areas)
            observed = observed_rates[:, stock_index]
            if price_level.all():
                observed[:, REVENUE] = observed[:, REVENUE] / price_level
            else:
                observed[:, REVENUE] = safe_divide(observed[:, REVENUE], price_level, observed[:, LANDINGS])
        put_rows(plan.observed_rates, indices, observed_rates)


def solve_fishing_times(
    fleet_spells: Sequence[FishingSpells], dynamics: FishingDynamics, step: VesselStep
) -> None:
    """Solve how long every vessel fishes in a step, and enter the result in each fleet's plan.

    A vessel that fishes up to a limit on its catch needs longer, the more all vessels on its ground deplete
    the fish. So catch rates and fishing times are worked out from each other in turn until they agree. The
    times start from those without depletion and rise to the solution from below, so no limit is passed. Each
    location stops changing once it is solved, so that no replicate depends on another.
    """
    area_count = len(fleet_spells[0].fleet_vessels.geography.areas)
    yield_count = fleet_spells[0].fleet_vessels.yield_count
    for spells in fleet_spells:
        spells.write_to_plan()

    # Only the locations with a catch-limited vessel need solving. A ground's key is row * area_count + area.
    fleets = [
        (spells, spells.rows * area_count + spells.areas, spells.is_catch_limited) for spells in fleet_spells
    ]
    needs_solving = np.zeros(len(step.start) * area_count, bool)
    for _, ground_keys, is_limited in fleets:
        needs_solving[ground_keys[is_limited]] = True
    keys_to_solve = np.flatnonzero(needs_solving)
    location_count = len(keys_to_solve)
    if not location_count:
        return
    # Those locations are numbered from 0. All other grounds get the next number, which `_add_efforts` drops.
    location_of_key = np.full(len(needs_solving), location_count, np.int32)
    location_of_key[keys_to_solve] = np.arange(location_count)
    rows, areas = np.divmod(keys_to_solve, area_count)
    years = step.years[rows]

    # The effort of the vessels that are not catch-limited stays the same through the iteration.
    fixed_efforts: _GroupEfforts = {}
    for spells, ground_keys, is_limited in fleets:
        fixed_locations = np.where(is_limited, location_count, location_of_key[ground_keys])
        _add_efforts(fixed_efforts, spells, fixed_locations, years)
    catch_rates = {
        stock: LocalCatchRate.build(dynamics, stock, step.span, (rows, areas), groups, yield_count)
        for stock, groups in fixed_efforts.items()
    }
    limited_spells = [
        (spells.subset(is_limited), location_of_key[ground_keys[is_limited]])
        for spells, ground_keys, is_limited in fleets
        if is_limited.any()
    ]

    efforts = _total_efforts(fixed_efforts, limited_spells, years)
    is_unsolved = np.ones(location_count, bool)
    for _ in range(_MAX_ITERATIONS):
        yields = {stock: catch_rate.yields(efforts[stock]) for stock, catch_rate in catch_rates.items()}
        for spells, locations in limited_spells:
            fleet_yields = [yields[stock] for stock in spells.fleet_vessels.stocks]
            spells.set_rates(fleet_yields, locations, steps_per_year=1 / years[locations, None])
        new_efforts = [
            (stock, group, effort)
            for stock, by_group in _total_efforts(fixed_efforts, limited_spells, years).items()
            for group, effort in by_group.items()
        ]
        has_changed = [
            np.abs(effort - efforts[stock][group]) * years > _CONVERGENCE_TOLERANCE_DAYS
            for stock, group, effort in new_efforts
        ]
        is_unsolved &= np.any(has_changed, axis=0)
        if not is_unsolved.any():
            break
        for stock, group, effort in new_efforts:
            efforts[stock][group] = np.where(is_unsolved, effort, efforts[stock][group])
    for spells, _ in limited_spells:
        spells.write_to_plan()


def apply_planned_effort(fleet_vessels: FleetVessels, step: VesselStep) -> None:
    """Turn the vessels' planned days of fishing into their fleet's effort rate and power in each area."""
    plan, name = fleet_vessels.plan, fleet_vessels.name
    indices = np.flatnonzero(plan.is_fishing)
    days_per_year = plan.days[indices] / step.years[fleet_vessels.replicate_rows(indices)]
    power = fleet_vessels.parameters.power[indices]
    efforts = fleet_vessels.sum_by_area(indices, days_per_year)

    power_by_area: dict[str, dict[str, ByReplicateArea | None]] = {}
    retained_by_stock = plan.retained_fraction.take(indices, axis=0).T
    for stock, retained in zip(fleet_vessels.stocks, retained_by_stock, strict=True):
        power_by_group = {name: power * retained}
        if (retained < 1).any():
            power_by_group[discarding_group_name(name)] = power * (1 - retained)
        power_by_area[stock] = {}
        for group, group_power in power_by_group.items():
            if group == name and (group_power == 1).all():
                power_by_area[stock][group] = None
            else:
                weighted_efforts = fleet_vessels.sum_by_area(indices, days_per_year * group_power)
                power_by_area[stock][group] = safe_divide(weighted_efforts, efforts)
    fleet_vessels.fleet.set_vessel_efforts(efforts, power_by_area)


def credit_catch_to_vessels(
    fleet_vessels: FleetVessels, dynamics: FishingDynamics, step: VesselStep, interval: IntervalEnded
) -> None:
    """Give each vessel its share of what the fleet has caught since the last event.

    The share goes into the vessel's hold and is counted against its own quotas. The days fished and their
    cost are added to its trip. The `interval` may be the whole step or only a part of it.
    """
    plan, state = fleet_vessels.plan, fleet_vessels.state
    indices = np.flatnonzero(plan.is_fishing)
    if not len(indices):
        return
    rows, areas = fleet_vessels.replicate_rows(indices), state.area[indices]
    days_per_year = plan.days[indices] / step.years[rows]
    interval_years = np.broadcast_to((interval.stop - interval.start) / TICKS_PER_YEAR, len(step.start))
    days = days_per_year * interval_years[rows]
    cost_per_day = take_by_row_and_area(fleet_vessels.fleet.cost_per_effort, rows, areas)
    state.trip_days_fishing[indices] += days
    state.ready_time[indices] += days
    state.trip_effort_cost[indices] += days * cost_per_day

    name, yield_count, locations = fleet_vessels.name, fleet_vessels.yield_count, (rows, areas)
    effort = days_per_year * fleet_vessels.parameters.power[indices]
    for stock_index, stock in enumerate(fleet_vessels.stocks):
        catch = interval.catches[stock]
        unit_rates = dynamics.unit_power_rates_between(stock, interval.start, interval.stop)
        retained = plan.retained_fraction[:, stock_index].take(indices)
        per_effort = realised_yields_per_effort(catch, unit_rates, locations, name, yield_count)
        yields = per_effort * (effort * retained)[:, None]
        if (retained < 1).any():
            discarding_group = discarding_group_name(name)
            per_effort = realised_yields_per_effort(
                catch, unit_rates, locations, discarding_group, yield_count
            )
            yields += per_effort * (effort * (1 - retained))[:, None]
        for column in range(state.catch_aboard.shape[2]):
            state.catch_aboard[:, stock_index, column][indices] += yields[:, column]
        for quota in fleet_vessels.individual_quotas:
            if quota.stock_index == stock_index:
                limit = quota.sub_quota.limit
                counted = counted_amount(yields, limit.counts, limit.in_numbers)
                quota.taken[indices] += counted * limit.areas[areas]


def is_plan_outdated(
    fleet_vessels: FleetVessels, dynamics: FishingDynamics, step: VesselStep, ticks: ByReplicate, mask: Mask
) -> Mask:
    """Find the replicates in which some vessel's plan would no longer just meet its hold or its limits.

    The rest of the step, from the present `ticks`, is worked out again with the fish and the limits as they
    now stand. Only the replicates of `mask` are checked.
    """
    plan = fleet_vessels.plan
    rest_of_step = VesselStep(np.where(mask, ticks, step.start), step.stop)
    indices = np.flatnonzero(plan.is_fishing.reshape(len(mask), -1) & mask[:, None])
    fraction_left = rest_of_step.years / step.years
    planned_days = plan.days[indices] * fraction_left[fleet_vessels.replicate_rows(indices)]
    spells = FishingSpells(
        fleet_vessels, indices, planned_days, fleet_vessels.current_trip_constraints(indices)
    )

    efforts: _GroupEfforts = {}
    for fleet in dynamics.fleets.values():
        for stock, power_by_group in (fleet.power_by_area or {}).items():
            stock_efforts = efforts.setdefault(stock, {})
            for group, power in power_by_group.items():
                stock_efforts[group] = fleet.efforts * (1 if power is None else power)
    spells.compute_rates(dynamics, rest_of_step, efforts)

    # A vessel that was to fish on must not reach a limit early. One that was to stop must reach it on time.
    fishes_on = plan.end_reason[indices] == NO_INDEX
    errors = [np.where(fishes_on, spells.days, spells.days_left.days) - planned_days]
    # Any discarding must begin on time too.
    for stock_index, days_until_discarding in enumerate(spells.days_left.days_until_discarding):
        may_retain_for = np.inf if days_until_discarding is None else days_until_discarding
        planned_days_retaining = planned_days * plan.retained_fraction[indices, stock_index]
        errors.append(np.minimum(may_retain_for, planned_days) - planned_days_retaining)
    is_wrong = (np.abs(errors) > _REPLAN_TOLERANCE_DAYS).any(0)
    return np.isin(np.arange(len(mask)), spells.rows[is_wrong])


def _retained_fraction(days: Array, days_until_discarding: Array) -> Array:
    """Return the fraction of each spell that passes before the vessel begins to discard a stock.

    A fraction that is within rounding of 0 or 1 is made exact, so a limit that is just met leaves no trace.
    """
    days_retaining = np.minimum(days_until_discarding, days) * (days_until_discarding > TOLERANCE_DAYS)
    retains_throughout = days_until_discarding > days - TOLERANCE_DAYS
    return np.where(retains_throughout, 1.0, safe_divide(days_retaining, days))


def _total_efforts(
    fixed_efforts: _GroupEfforts, limited_spells: Sequence[tuple[FishingSpells, Array]], years: Array
) -> _GroupEfforts:
    """Return the fixed efforts by location plus those of some spells, which come with their locations."""
    efforts = {stock: dict(by_group) for stock, by_group in fixed_efforts.items()}
    for spells, locations in limited_spells:
        _add_efforts(efforts, spells, locations, years)
    return efforts


def _add_efforts(efforts: _GroupEfforts, spells: FishingSpells, locations: Array, years: Array) -> None:
    """Add the effort of some spells to the effort rates by location.

    `locations` has the number of each vessel's location, and `years` the step's length at each location. A
    vessel whose number is one beyond the last location is left out.
    """
    for stock_index, stock in enumerate(spells.fleet_vessels.stocks):
        by_group = efforts.setdefault(stock, {})
        for group, days in spells.power_days(stock_index).items():
            days_by_location = np.bincount(locations, days, len(years) + 1)[:-1]
            by_group[group] = by_group.get(group, 0.0) + days_by_location / years
