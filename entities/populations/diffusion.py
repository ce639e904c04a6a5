"""Diffusion of fish between neighbouring cells of a sea grid, from high density to low (Fick's law).

A stock with a `diffusion` rate takes a `DiffusionStep` on each of the 48 `STEP_DATES` of a year. Each grid
cell is one area of the model. A step solves a sparse linear system, whose factors serve the next steps too.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np
from attrs import frozen

from limanda.entities.geography.sea_grid import SeaGrid
from limanda.sim.batch import AreaMask, ByReplicate, ByReplicateAreaCell
from limanda.sim.clock import to_yearly_date

STEP_DAYS_OF_MONTH = (5, 12, 20, 27)
STEP_DATES = tuple(to_yearly_date(f"{month}-{day}") for month in range(1, 13) for day in STEP_DAYS_OF_MONTH)
"""The dates on which fish diffuse. They are the middles of the steps, to the nearest midnight."""

type _System = tuple[float, bytes]
"""What sets a linear system: the rate in km² a year, and the habitat mask as bytes, to be hashable."""


@frozen(eq=False)
class DiffusionStep:
    """One step of diffusion, ready for a batch. Replicates with one rate and habitat share a linear system.

    The factors of a system take about a kilobyte for each cell, so only those in use are kept.
    """

    systems: Sequence[_System]
    """The system of each replicate, or the one system of all."""
    factors: Mapping[_System, Any]

    @classmethod
    def build(
        cls, sea_grid: SeaGrid, km2_a_year: ByReplicate, habitat: AreaMask, previous: Self | None
    ) -> Self:
        """Prepare a step in which no fish enter or leave the `habitat`, with what `previous` has solved."""
        habitats = [row.tobytes() for row in habitat]
        systems = [
            (km2_a_year.item(row % len(km2_a_year)), habitats[row % len(habitats)])
            for row in range(max(len(km2_a_year), len(habitats)))
        ]
        known = previous.factors if previous else {}
        factors = {
            system: known[system] if system in known else _factorise_step(sea_grid, *system)
            for system in dict.fromkeys(systems)
        }
        return cls(systems, factors)

    def apply(self, fish: ByReplicateAreaCell) -> ByReplicateAreaCell:
        """The fish after the step."""
        if len(self.systems) == 1:
            return _solve_step(self.factors[self.systems[0]], fish)
        rows_by_system = defaultdict(list)
        for row, system in enumerate(self.systems):
            rows_by_system[system].append(row)
        moved = np.broadcast_to(fish, (len(self.systems), *fish.shape[1:])).copy()
        for system, rows in rows_by_system.items():
            moved[rows] = _solve_step(self.factors[system], moved[rows])
        return moved


@lru_cache(2)
def _factorise_step(sea_grid: SeaGrid, km2_a_year: float, habitat: bytes) -> Any:
    """The sparse LU factors of one backward Euler step. The habitat mask comes as bytes, to be hashable.

    Whatever the rate D, such a step of t years loses no fish and leaves no negative numbers. It widens the
    variance of their positions by exactly 2 D t along each axis.
    """
    from scipy.sparse import coo_array, eye_array
    from scipy.sparse.linalg import splu

    is_habitat = np.frombuffer(habitat, bool)
    one_side, other_side, width_over_distance = sea_grid.borders
    is_open = is_habitat[one_side] & is_habitat[other_side]

    # Each border is listed twice, once for each direction.
    km2_exchanged = np.tile(km2_a_year / len(STEP_DATES) * width_over_distance * is_open, 2)
    origins = np.append(one_side, other_side).astype(np.int32)
    destinations = np.append(other_side, one_side).astype(np.int32)
    rates = km2_exchanged / sea_grid.km2[origins]

    area_count = len(sea_grid.km2)
    matrix_rows = np.append(origins, destinations)
    matrix_columns = np.tile(origins, 2)
    entries = np.append(rates, -rates)
    net_outflow = coo_array((entries, (matrix_rows, matrix_columns)), (area_count, area_count))
    return splu((eye_array(area_count) + net_outflow).tocsc(), permc_spec="MMD_AT_PLUS_A")


def _solve_step(factors: Any, fish: ByReplicateAreaCell) -> ByReplicateAreaCell:
    """Apply a factorised step to every replicate, age and size class at once."""
    by_area = fish.transpose(1, 0, 2)
    moved = factors.solve(by_area.reshape(len(by_area), -1)).reshape(by_area.shape)
    return np.ascontiguousarray(np.maximum(moved, 0).transpose(1, 0, 2))
