"""The catch equation, worked out only where vessels are fishing.

A grid may have thousands of areas, of which vessels use a few. So `step.py` asks for catch rates at a list
of *locations*. A location is one area in one replicate. The list is a pair of arrays, the replicates' rows
and the areas, and a location may come more than once.

An *effort group* is effort that the catch equation treats as one fleet. A fleet of vessels has two for each
stock: its ordinary fishing, under the fleet's name, and its fishing while a limit makes vessels discard all
of that stock, under `discarding_group_name`.
"""

from collections.abc import Collection, Mapping

import numpy as np
from attrs import define

from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.fleet_state import fleet_name_of_group
from limanda.entities.fishing.interval_catch import IntervalCatch, yields_per_effort
from limanda.entities.fishing.rates import IntervalRates, take_row_areas
from limanda.sim.batch import Array, take_by_row_and_area
from limanda.sim.scheduled_calls import Ticks

_ZERO_EFFORT = np.zeros((1, 1))


@define(eq=False)
class LocalCatchRate:
    """Predicts what vessels would catch from one stock, at some locations, between two ticks.

    Each location is laid out as if it were a replicate with a single area, so that the ordinary
    `IntervalCatch` can do the work.
    """

    rates: IntervalRates
    """The natural mortality, and the effect of each group's gear at power 1."""
    numbers: Array
    """The fish at the start, over (location, 1, cell)."""
    other_fleet_efforts: Mapping[str, Array]
    """The effort rates of the fleets without vessels, over (location, 1)."""
    location_count: int

    @classmethod
    def build(
        cls,
        dynamics: FishingDynamics,
        stock: str,
        span: tuple[Ticks, Ticks],
        locations: tuple[Array, Array],
        groups: Collection[str],
        yield_count: int,
    ) -> LocalCatchRate:
        """Pick out a stock's fish and rates at some locations, for some effort groups of vessels."""
        other_fleet_efforts = {
            fleet.name: take_by_row_and_area(fleet.efforts, *locations)[:, None]
            for fleet in dynamics.fleets.values()
            if fleet.power_by_area is None and stock in fleet.stocks
        }
        rates = dynamics.unit_power_rates_between(stock, *span)
        return cls(
            rates=rates.take_row_areas(*locations, {*groups, *other_fleet_efforts}, yield_count),
            numbers=take_by_row_and_area(dynamics.stocks[stock].state, *locations)[:, None],
            other_fleet_efforts=other_fleet_efforts,
            location_count=len(locations[0]),
        )

    def yields(self, efforts: Mapping[str, Array]) -> dict[str, Array]:
        """Return what one unit of each group's yearly effort would take, over (location, yield).

        `efforts` has the groups' effort rates by location, which deplete the fish. A group that is left out
        has no effort.
        """
        zero_efforts = {
            gear.fleet: _ZERO_EFFORT
            for gear in self.rates.gears
            if fleet_name_of_group(gear.fleet) not in self.other_fleet_efforts
        }
        vessel_efforts = {group: effort[:, None] for group, effort in efforts.items()}
        all_efforts = {**zero_efforts, **vessel_efforts, **self.other_fleet_efforts}
        catch = IntervalCatch(self.rates, self.numbers, all_efforts)
        return {
            group: _broadcast_to_locations(catch.yields(group), self.location_count) for group in zero_efforts
        }


def realised_yields_per_effort(
    catch: IntervalCatch,
    unit_rates: IntervalRates,
    locations: tuple[Array, Array],
    group: str,
    yield_count: int,
) -> Array:
    """Return what one unit of a group's yearly effort really took in an interval, over (location, yield).

    `catch` is the engine's result for the interval, and `unit_rates` are the rates of vessels of power 1.
    """
    fish_years = take_row_areas(catch.baranov.fish_years, *locations)
    gears = unit_rates.take_row_areas(*locations, [group], yield_count).gears
    first, *others = (yields_per_effort(gear, fish_years) for gear in gears)
    return _broadcast_to_locations(sum(others, first), len(locations[0]))


def _broadcast_to_locations(yields: Array, location_count: int) -> Array:
    """Turn yields over (location or 1, 1, yield) into yields over (location, yield)."""
    if len(yields) == location_count:
        return yields[:, 0]
    return np.broadcast_to(yields[:, 0], (location_count, yields.shape[-1]))
