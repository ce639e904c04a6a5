"""A watch is the time until the vessels are next attended to, which is midnight or sooner.

In it each vessel fishes at most once, for a time that is solved so that its hold or limit is just met. To
the fish, those hours are spread evenly over the watch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.fishing.dynamics import FishingDynamics, IntervalEnded
from limanda.entities.fishing.fleet_state import over_limit
from limanda.entities.fishing.gear import LANDINGS, REVENUE, counted
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import NONE
from limanda.entities.vessels.local_catch_rates import LocalCatchRate, share_of
from limanda.entities.vessels.state import MOMENT, Stage, put_rows
from limanda.entities.vessels.trip_constraints import DaysLeft, TripConstraints
from limanda.sim.batch import Array, safe_divide, take_by_row_and_area
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.scheduled_calls import Ticks, collapse_ticks

_CLOSE, _MOST_ROUNDS = 1e-9, 500
_OFF_PLAN = 1e-7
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
    boats: Array
    most: Array
    """The days from when each can begin until the watch ends."""
    endurance: TripConstraints
    rows: Array = field(init=False)
    areas: Array = field(init=False)
    rates: list[Array] = field(init=False)
    """Each stock's yields from a day at power 1, over (boat, yield)."""
    stay: DaysLeft = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.rows, self.areas = (
            self.fleet_vessels.rows_of(self.boats),
            self.fleet_vessels.boats.area[self.boats],
        )

    @classmethod
    def at_best(
        cls,
        fleet_vessels: FleetVessels,
        dynamics: FishingDynamics,
        watch: VesselStep,
        mask: Array,
        end: Array,
    ) -> FishingSpells:
        """As if no vessel thinned the fish, in a watch that ends on some day in each replicate."""
        boats = fleet_vessels.boats.at(Stage.out, mask, end - MOMENT)
        most = end[fleet_vessels.rows_of(boats)] - fleet_vessels.boats.clock[boats]
        bouts = cls(fleet_vessels, boats, most, fleet_vessels.endurance_at_sea(boats))
        bouts.take_soundings(dynamics, watch, {})
        return bouts

    @property
    def days(self) -> Array:
        return np.asarray(np.minimum(self.stay.days, self.most))

    @property
    def is_last(self) -> Array:
        """Whether its trip's fishing ends in this watch."""
        return np.asarray(self.stay.days <= self.most + MOMENT)

    @property
    def is_bound_by_catch(self) -> Array:
        days = np.minimum(self.endurance.days, self.most) - MOMENT
        bound = self.stay.days < days
        for each in self.stay.keeping:
            bound = bound if each is None else bound | ((each > MOMENT) & (each < days))
        return np.asarray(bound)

    def users(self, stock: int) -> list[str]:
        name = self.fleet_vessels.name
        return [name, over_limit(name)] if stock in self.endurance.discarded else [name]

    def power_days(self, stock: int) -> dict[str, Array]:
        """By user."""
        name, days, keeping, power = (
            self.fleet_vessels.name,
            self.days,
            self.stay.keeping[stock],
            self.endurance.power,
        )
        if keeping is None:
            return {name: days * power}
        kept = np.minimum(days, keeping)
        return {name: kept * power, over_limit(name): (days - kept) * power}

    def of(self, some: Array) -> FishingSpells:
        part = FishingSpells(self.fleet_vessels, self.boats[some], self.most[some], self.endurance.of(some))
        part.stay = DaysLeft(
            self.stay.days[some],
            [it if it is None else it[some] for it in self.stay.keeping],
            self.stay.end[some],
        )
        return part

    def take_soundings(
        self, dynamics: FishingDynamics, watch: VesselStep, efforts: dict[str, dict[str, Array]]
    ) -> None:
        """Given the vessels' efforts by stock and user, over (replicate, area)."""
        spots, found = (self.rows, self.areas), []
        if not len(self.boats):
            self.rates = [np.zeros((0, self.fleet_vessels.yields))] * len(self.fleet_vessels.stocks)
            self.stay = DaysLeft(self.most, [None] * len(self.rates), self.endurance.end)
            return
        for position, stock in enumerate(self.fleet_vessels.stocks):
            spent = {
                user: take_by_row_and_area(each, *spots) for user, each in efforts.get(stock, {}).items()
            }
            found.append(
                LocalCatchRate.of(
                    dynamics,
                    stock,
                    watch.span,
                    spots,
                    [*self.users(position), *spent],
                    self.fleet_vessels.yields,
                ).yields(spent)
            )
        self.expect(found, np.arange(0), 1 / watch.years[self.rows, None])

    def expect(self, yields: Sequence[dict[str, Array]], spots: Array, per_day: Array) -> None:
        """Given each stock's yields by user from a unit of yearly effort, by boat or else at its spot."""

        def daily(each: Array | None) -> Array | None:
            return None if each is None else (each.T.take(spots, axis=1).T if len(spots) else each) * per_day

        name = self.fleet_vessels.name
        self.rates = [np.asarray(daily(each[name])) for each in yields]
        self.stay = self.endurance.at(self.rates, [daily(each.get(over_limit(name))) for each in yields])

    def enter(self) -> None:
        """As the boats' work."""
        work, boats, days = self.fleet_vessels.work, self.boats, self.days
        work.fishes[boats], work.days[boats] = True, days
        work.end[boats] = np.where(self.is_last, self.stay.end, NONE)
        sightings = np.stack(self.rates, axis=1)
        for stock, keeping in enumerate(self.stay.keeping):
            work.kept[:, stock][boats] = 1.0 if keeping is None else _part_of(days, keeping)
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
        put_rows(work.sighting, boats, sightings)


def solve(fleets: Sequence[FishingSpells], dynamics: FishingDynamics, watch: VesselStep) -> None:
    """Enter everyone's work. Boats that fish to a limit need longer, the more all of them thin the fish.

    Their times rise to the solution from below, so no limit is passed. Each area stops once it is solved.
    """
    count = len(fleets[0].fleet_vessels.geography.areas)
    places = [each.rows * count + each.areas for each in fleets]
    bound = [each.is_bound_by_catch for each in fleets]
    for each in fleets:
        each.enter()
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
        _add(steady, each, np.where(mask, len(crowded), spot_of[own]), years)
    soundings = {
        stock: LocalCatchRate.of(dynamics, stock, watch.span, spots, users, fleets[0].fleet_vessels.yields)
        for stock, users in steady.items()
    }
    parts = [
        (it.of(mask), spot_of[own[mask]])
        for it, own, mask in zip(fleets, places, bound, strict=True)
        if mask.any()
    ]
    efforts, moving = _efforts(steady, parts, years), np.ones(len(crowded), bool)
    for _ in range(_MOST_ROUNDS):
        yields = {stock: each.yields(efforts[stock]) for stock, each in soundings.items()}
        for part, own in parts:
            part.expect([yields[stock] for stock in part.fleet_vessels.stocks], own, 1 / years[own, None])
        new = _efforts(steady, parts, years)
        pairs = [(efforts[stock], user, each) for stock, users in new.items() for user, each in users.items()]
        moving &= np.any([np.abs(each - old[user]) * years > _CLOSE for old, user, each in pairs], axis=0)
        if not moving.any():
            break
        for old, user, effort in pairs:
            old[user] = np.where(moving, effort, old[user])
    for part, _ in parts:
        part.enter()


def put_to_work(fleet_vessels: FleetVessels, watch: VesselStep) -> None:
    """Make the boats' work their fleet's effort."""
    work, name = fleet_vessels.work, fleet_vessels.name
    boats = np.flatnonzero(work.fishes)
    paces, power = (
        work.days[boats] / watch.years[fleet_vessels.rows_of(boats)],
        fleet_vessels.parameters.power[boats],
    )
    efforts, power_by_area = fleet_vessels.by_area(boats, paces), dict[str, dict[str, Array | None]]()
    for stock, kept in zip(fleet_vessels.stocks, work.kept.take(boats, axis=0).T, strict=True):
        parts = {name: power * kept} | ({over_limit(name): power * (1 - kept)} if (kept < 1).any() else {})
        power_by_area[stock] = {
            user: None
            if user == name and (each == 1).all()
            else safe_divide(fleet_vessels.by_area(boats, paces * each), efforts)
            for user, each in parts.items()
        }
    fleet_vessels.fleet.put_to_work(efforts, power_by_area)


def haul(
    fleet_vessels: FleetVessels, dynamics: FishingDynamics, watch: VesselStep, passed: IntervalEnded
) -> None:
    """Give each boat its share of what the fleet has caught since the last event."""
    work, state = fleet_vessels.work, fleet_vessels.boats
    if not len(boats := np.flatnonzero(work.fishes)):
        return
    rows, areas = spots = fleet_vessels.rows_of(boats), state.area[boats]
    pace = work.days[boats] / watch.years[rows]
    days = pace * np.broadcast_to((passed.stop - passed.start) / TICKS_PER_YEAR, len(watch.start))[rows]
    state.days[boats] += days
    state.clock[boats] += days
    state.spent[boats] += days * take_by_row_and_area(fleet_vessels.fleet.costs, rows, areas)
    effort = pace * fleet_vessels.parameters.power[boats]
    for position, stock in enumerate(fleet_vessels.stocks):
        fish, bare = passed.fish[stock], dynamics.bare_passage(stock, passed.start, passed.stop)
        kept = work.kept[:, position].take(boats)
        yields = (
            share_of(fish, bare, spots, fleet_vessels.name, fleet_vessels.yields) * (effort * kept)[:, None]
        )
        if (kept < 1).any():
            yields += (
                share_of(fish, bare, spots, over_limit(fleet_vessels.name), fleet_vessels.yields)
                * (effort * (1 - kept))[:, None]
            )
        for each in range(state.aboard.shape[2]):
            state.aboard[:, position, each][boats] += yields[:, each]
        for holding in (it for it in fleet_vessels.holdings if it.stock == position):
            limit = holding.sub_quota.limit
            holding.taken[boats] += counted(yields, limit.counts, limit.in_numbers) * limit.areas[areas]


def off_plan(
    fleet_vessels: FleetVessels, dynamics: FishingDynamics, watch: VesselStep, now: Array, mask: Array
) -> Array:
    """The replicates in which some boat would no longer just meet its limits, as things now stand."""
    work, rest = fleet_vessels.work, VesselStep(np.where(mask, now, watch.start), watch.stop)
    boats = np.flatnonzero(work.fishes.reshape(len(mask), -1) & mask[:, None])
    left = work.days[boats] * (rest.years / watch.years)[fleet_vessels.rows_of(boats)]
    bouts, efforts = (
        FishingSpells(fleet_vessels, boats, left, fleet_vessels.endurance_at_sea(boats)),
        dict[str, dict[str, Array]](),
    )
    for fleet in dynamics.fleets.values():
        for stock, parts in (fleet.power_by_area or {}).items():
            own = {user: fleet.efforts * (1 if part is None else part) for user, part in parts.items()}
            efforts.setdefault(stock, {}).update(own)
    bouts.take_soundings(dynamics, rest, efforts)
    gaps = [np.where(work.end[boats] == NONE, bouts.days, bouts.stay.days) - left]
    for position, keeping in enumerate(bouts.stay.keeping):
        gaps.append(
            np.minimum(np.inf if keeping is None else keeping, left) - left * work.kept[boats, position]
        )
    return np.isin(np.arange(len(mask)), bouts.rows[(np.abs(gaps) > _OFF_PLAN).any(0)])


def _part_of(days: Array, first: Array) -> Array:
    """Without the dust that rounding leaves of a limit that is just met."""
    return np.where(first > days - MOMENT, 1.0, safe_divide(np.minimum(first, days) * (first > MOMENT), days))


def _efforts(
    steady: dict[str, dict[str, Array]], parts: Sequence[tuple[FishingSpells, Array]], years: Array
) -> dict[str, dict[str, Array]]:
    efforts = {stock: dict(users) for stock, users in steady.items()}
    for part, spots in parts:
        _add(efforts, part, spots, years)
    return efforts


def _add(efforts: dict[str, dict[str, Array]], bouts: FishingSpells, spots: Array, years: Array) -> None:
    """To the yearly efforts by stock, user and spot. A spot beyond the last is left out."""
    for position, stock in enumerate(bouts.fleet_vessels.stocks):
        users = efforts.setdefault(stock, {})
        for user, days in bouts.power_days(position).items():
            users[user] = users.get(user, 0.0) + np.bincount(spots, days, len(years) + 1)[:-1] / years
