"""Makes one stock of several sexes, areas or seasons, with the same survivors, catch and spawning biomass."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import frozen

from limanda.entities.catch_equation import Baranov
from limanda.scenarios.importing.assessment import ByYearAndAge, Tables
from limanda.scenarios.importing.table_kinds import Kind
from limanda.sim.batch import Array, Number


class Removals(NamedTuple):
    """What one fleet kills, in numbers and by weight."""

    landed: Array
    landings: Array
    discarded: Number = 0.0
    discards: Number = 0.0


def fish_years(numbers: Array, total_mortality: Array) -> Array:
    """Those that some fish live in one year or season. Any cause of death takes its own rate times that."""
    numbers, total_mortality = np.broadcast_arrays(numbers, total_mortality)
    return Baranov.from_mortality(numbers, total_mortality[:, None], np.ones(1)).fish_years[:, 0]


@frozen(eq=False, kw_only=True)
class Pool:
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
    taken: Mapping[str, Removals]

    def tables(self, units: Mapping[Kind, float | None]) -> tuple[Tables, dict[str, Tables]]:
        """The stock's and each fleet's. The survivors give Z, the catch its F, and the rest is M."""
        total = np.log(self.numbers / self.survivors)
        lived = fish_years(self.numbers, total)
        fs = {name: (each.landed + each.discarded) / lived for name, each in self.taken.items()}
        f, weight = sum(fs.values(), np.zeros(1)), self.biomass / self.numbers
        before = self.m_before_spawning * total + (self.f_before_spawning - self.m_before_spawning) * f
        each_spawner = self.spawning_biomass / (self.numbers * np.exp(-before))
        stock = {
            Kind.NUMBERS: self.numbers,
            Kind.NATURAL_MORTALITY: total - f,
            Kind.STOCK_WEIGHT: weight,
            Kind.F_BEFORE_SPAWNING: self.f_before_spawning,
            Kind.M_BEFORE_SPAWNING: self.m_before_spawning,
        }
        if (each_spawner > weight * (1 + 1e-4)).any():
            stock |= {Kind.MATURITY: 1.0, Kind.SPAWNING_WEIGHT: each_spawner}
        else:
            stock |= {Kind.MATURITY: np.where(weight == 0, 0, np.minimum(each_spawner / weight, 1))}
        fleets = {name: {Kind.F: fs[name]} | _gear(each) for name, each in self.taken.items()}
        return self._as_tables(stock, units), {
            name: self._as_tables(each, units) for name, each in fleets.items()
        }

    def _as_tables(self, values: Mapping[Kind, Number], units: Mapping[Kind, float | None]) -> Tables:
        ones = np.ones(self.numbers.shape)
        return {
            kind: ByYearAndAge(self.origin, self.years, self.ages, each * ones, units.get(kind))
            for kind, each in values.items()
        }


def _gear(taken: Removals) -> dict[Kind, Number]:
    if not np.any(np.greater(taken.discarded, 0)):
        return {Kind.CATCH_WEIGHT: taken.landings / taken.landed}
    return {
        Kind.LANDED_FRACTION: taken.landed / (taken.landed + taken.discarded),
        Kind.LANDINGS_WEIGHT: taken.landings / taken.landed,
        Kind.DISCARDS_WEIGHT: np.divide(taken.discards, taken.discarded),
    }
