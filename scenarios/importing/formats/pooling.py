"""Combines the sexes, areas or seasons of an assessment into one stock with yearly steps.

Numbers and biomass can be summed over such parts, but rates and mean weights cannot. So the readers of
FLStock, Stock Synthesis and WHAM put their sums into a `PooledStock`, with the `Removals` of each fleet.
`PooledStock.to_tables` then works out the F, M, weights and maturity that give the same survivors, catch and
spawning stock biomass (SSB) in each year.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import frozen

from limanda.entities.catch_equation import Baranov
from limanda.scenarios.importing.assessment import ByYearAndAge, TablesByKind
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.batch import Array, Number


class Removals(NamedTuple):
    """The fish that one fleet lands and those that it discards dead, each over (year, age).

    Numbers and biomass are in the source's own units.
    """

    landed_numbers: Array
    landed_biomass: Array
    discarded_numbers: Number = 0.0
    discarded_biomass: Number = 0.0


def fish_years(numbers: Array, total_mortality: Array) -> Array:
    """Work out the fish-years that some fish live in one year or season: N (1 - exp(-Z)) / Z.

    `total_mortality` is Z over the whole year or season, whose length counts as 1. By Baranov's equation, any
    cause of death takes its own rate times the result, so the catch in numbers is F times the result.
    """
    numbers, total_mortality = np.broadcast_arrays(numbers, total_mortality)
    return Baranov.from_mortality(numbers, total_mortality[:, None], np.ones(1)).fish_years[:, 0]


@frozen(eq=False, kw_only=True)
class PooledStock:
    """A stock's numbers, biomass and catch, summed over its sexes, areas and seasons.

    Arrays are over (year, age), in the source's own units.
    """

    origin: str
    """The file that the sums come from, for messages."""
    years: range
    ages: range
    numbers: Array
    """The fish at the start of the year."""
    survivors: Array
    """The fish that are still alive at the end of the year, before they age."""
    biomass: Array
    """The biomass at the start of the year."""
    spawning_biomass: Array
    """The SSB at the time of spawning."""
    f_before_spawning: Number
    """The fraction of the year's F that comes before spawning: one number, or an array that broadcasts."""
    m_before_spawning: Number
    """The fraction of the year's M that comes before spawning, in the same form."""
    removals: Mapping[str, Removals]
    """What each fleet kills, by the fleet's name."""

    def to_tables(
        self, units: Mapping[TableKind, float | None]
    ) -> tuple[TablesByKind, dict[str, TablesByKind]]:
        """Work out the rates and weights of one stock that reproduces these sums.

        The survivors give the total mortality Z, each fleet's catch gives its F, and the rest of Z is M.
        Maturity is whatever gives the SSB. If that would be above 1 anywhere, maturity is 1 throughout and a
        table of spawning weights gives the SSB instead.

        `units` has the unit of each kind of table, where it is known. The result is the stock's tables, and
        each fleet's tables by its name.
        """
        z = np.log(self.numbers / self.survivors)
        years_lived = fish_years(self.numbers, z)
        f_by_fleet = {
            name: (removals.landed_numbers + removals.discarded_numbers) / years_lived
            for name, removals in self.removals.items()
        }
        f = sum(f_by_fleet.values(), np.zeros(1))
        weight = self.biomass / self.numbers
        z_until_spawning = self.m_before_spawning * z + (self.f_before_spawning - self.m_before_spawning) * f
        ssb_per_fish = self.spawning_biomass / (self.numbers * np.exp(-z_until_spawning))
        stock_values = {
            TableKind.NUMBERS: self.numbers,
            TableKind.NATURAL_MORTALITY: z - f,
            TableKind.STOCK_WEIGHT: weight,
            TableKind.F_BEFORE_SPAWNING: self.f_before_spawning,
            TableKind.M_BEFORE_SPAWNING: self.m_before_spawning,
        }
        if (ssb_per_fish > weight * (1 + 1e-4)).any():
            stock_values |= {TableKind.MATURITY: 1.0, TableKind.SPAWNING_WEIGHT: ssb_per_fish}
        else:
            maturity = np.minimum(ssb_per_fish / weight, 1)
            stock_values |= {TableKind.MATURITY: np.where(weight == 0, 0, maturity)}
        fleet_values = {
            name: {TableKind.F: f_by_fleet[name]} | _catch_composition(removals)
            for name, removals in self.removals.items()
        }
        stock_tables = self._wrap_arrays(stock_values, units)
        fleet_tables = {name: self._wrap_arrays(values, units) for name, values in fleet_values.items()}
        return stock_tables, fleet_tables

    def _wrap_arrays(
        self, values_by_kind: Mapping[TableKind, Number], units: Mapping[TableKind, float | None]
    ) -> TablesByKind:
        """Make a table of each array or number, spread over all the years and ages."""
        ones = np.ones(self.numbers.shape)
        return {
            kind: ByYearAndAge(self.origin, self.years, self.ages, values * ones, units.get(kind))
            for kind, values in values_by_kind.items()
        }


def _catch_composition(removals: Removals) -> dict[TableKind, Number]:
    """Work out the mean weights of a fleet's catch and, if the fleet discards, the fraction that it lands."""
    landings_weight = removals.landed_biomass / removals.landed_numbers
    if not np.any(np.greater(removals.discarded_numbers, 0)):
        return {TableKind.CATCH_WEIGHT: landings_weight}
    caught_numbers = removals.landed_numbers + removals.discarded_numbers
    return {
        TableKind.LANDED_FRACTION: removals.landed_numbers / caught_numbers,
        TableKind.LANDINGS_WEIGHT: landings_weight,
        TableKind.DISCARDS_WEIGHT: np.divide(removals.discarded_biomass, removals.discarded_numbers),
    }
