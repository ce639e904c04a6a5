"""Makes one stock of several sexes, areas or seasons, with the same survivors, catch and spawning biomass."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import frozen

from limanda.entities.catch_equation import Baranov
from limanda.scenarios.importing.assessment import ByYearAndAge, TablesByKind
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.batch import Array, Number


class Removals(NamedTuple):
    """What one fleet kills, in numbers and by weight."""

    landed_numbers: Array
    landed_biomass: Array
    discarded_numbers: Number = 0.0
    discarded_biomass: Number = 0.0


def fish_years(numbers: Array, total_mortality: Array) -> Array:
    """Those that some fish live in one year or season. Any cause of death takes its own rate times that."""
    numbers, total_mortality = np.broadcast_arrays(numbers, total_mortality)
    return Baranov.from_mortality(numbers, total_mortality[:, None], np.ones(1)).fish_years[:, 0]


@frozen(eq=False, kw_only=True)
class PooledStock:
    """Sums over the parts of a stock, by year and age."""

    origin: str
    years: range
    ages: range
    numbers: Array
    survivors: Array
    biomass: Array
    spawning_biomass: Array
    f_before_spawning: Number
    m_before_spawning: Number
    removals: Mapping[str, Removals]

    def to_tables(
        self, units: Mapping[TableKind, float | None]
    ) -> tuple[TablesByKind, dict[str, TablesByKind]]:
        """The stock's and each fleet's. The survivors give Z, the catch its F, and the rest is M."""
        total = np.log(self.numbers / self.survivors)
        lived = fish_years(self.numbers, total)
        fs = {
            name: (each.landed_numbers + each.discarded_numbers) / lived
            for name, each in self.removals.items()
        }
        f, weight = sum(fs.values(), np.zeros(1)), self.biomass / self.numbers
        before = self.m_before_spawning * total + (self.f_before_spawning - self.m_before_spawning) * f
        each_spawner = self.spawning_biomass / (self.numbers * np.exp(-before))
        stock = {
            TableKind.NUMBERS: self.numbers,
            TableKind.NATURAL_MORTALITY: total - f,
            TableKind.STOCK_WEIGHT: weight,
            TableKind.F_BEFORE_SPAWNING: self.f_before_spawning,
            TableKind.M_BEFORE_SPAWNING: self.m_before_spawning,
        }
        if (each_spawner > weight * (1 + 1e-4)).any():
            stock |= {TableKind.MATURITY: 1.0, TableKind.SPAWNING_WEIGHT: each_spawner}
        else:
            stock |= {TableKind.MATURITY: np.where(weight == 0, 0, np.minimum(each_spawner / weight, 1))}
        fleets = {
            name: {TableKind.F: fs[name]} | _catch_composition(each) for name, each in self.removals.items()
        }
        return self._wrap_arrays(stock, units), {
            name: self._wrap_arrays(each, units) for name, each in fleets.items()
        }

    def _wrap_arrays(
        self, values: Mapping[TableKind, Number], units: Mapping[TableKind, float | None]
    ) -> TablesByKind:
        ones = np.ones(self.numbers.shape)
        return {
            kind: ByYearAndAge(self.origin, self.years, self.ages, each * ones, units.get(kind))
            for kind, each in values.items()
        }


def _catch_composition(taken: Removals) -> dict[TableKind, Number]:
    if not np.any(np.greater(taken.discarded_numbers, 0)):
        return {TableKind.CATCH_WEIGHT: taken.landed_biomass / taken.landed_numbers}
    return {
        TableKind.LANDED_FRACTION: taken.landed_numbers / (taken.landed_numbers + taken.discarded_numbers),
        TableKind.LANDINGS_WEIGHT: taken.landed_biomass / taken.landed_numbers,
        TableKind.DISCARDS_WEIGHT: np.divide(taken.discarded_biomass, taken.discarded_numbers),
    }
