"""The fish of a stock that were spawned in one year."""

import numpy as np
from attrs import frozen

from limanda.entities.populations.age_population import AgePopulation
from limanda.sim.batch import Array, Number, ratio
from limanda.sim.errors import InputError


@frozen
class YearClass:
    """A live view of the stock's arrays: all its size classes, or one."""

    population: AgePopulation
    year: int
    size_class: int | None = None

    @property
    def age(self) -> int:
        return self.population.engine.year - self.year

    @property
    def present(self) -> bool:
        return 0 <= self._row < self.population.accounts.count

    def fish(self) -> Array:
        """These fish alone, over (replicate, area, cell)."""
        population = self.population
        if not self.present:
            return np.zeros_like(population.state)
        by_class = population.accounts.split(population.state)[:, :, self._row]
        return np.asarray(np.tile(by_class, len(population.ages)) * self._cells())

    def mean_length(self) -> Array | None:
        lengths = self.population.cells().lengths
        if lengths is None or not self.present:
            return None
        fish, shares = self.fish(), self._shares()
        return ratio((fish * lengths).sum((1, 2)), fish.sum((1, 2)), lengths[:, 0] @ shares / shares.sum())

    def kill(self, fraction: Number, area: str | None, reason: str | Array) -> None:
        self.require_present()
        self.population.adjust(-self.fish() * self.population.part(fraction, area), reason, self.year)

    def release(self, numbers: Number, area: str | None, reason: str | Array) -> None:
        self.require_present()
        added, shares = self.population.released(numbers, area), self._shares()
        self.population.adjust(added * (shares / shares.sum()), reason, self.year)

    @property
    def _row(self) -> int:
        return self.age - self.population.ages[0]

    def _cells(self) -> Array:
        """1 for each cell that these fish are in."""
        ages, classes = len(self.population.ages), self.population.size_classes
        own = np.ones(classes) if self.size_class is None else np.eye(classes)[self.size_class]
        return np.outer(np.arange(ages) == min(self._row, ages - 1), own).ravel()

    def _shares(self) -> Array:
        """Their cells' shares of a year class that has not been fished."""
        return np.asarray(self._cells() * np.tile(self.population.class_shares, len(self.population.ages)))

    def require_present(self) -> None:
        if not self.present:
            name, ages = self.population.name, self.population.ages
            raise InputError(
                f"the {self.year} year class of {name} is not in the stock: it is of age "
                f"{self.age}, and the stock holds ages {ages[0]} to {ages[-1]}"
            )
