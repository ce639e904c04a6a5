"""Fish that spread to neighbouring cells, from where they are dense to where they are not (Fick's law)."""

from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np

from limanda.entities.geography.sea_grid import SeaGrid
from limanda.sim.batch import Array
from limanda.sim.clock import to_yearly_date

STEP_DAYS_OF_MONTH = (5, 12, 20, 27)
STEP_DATES = tuple(to_yearly_date(f"{month}-{day}") for month in range(1, 13) for day in STEP_DAYS_OF_MONTH)
"""The middles of its steps, to the nearest midnight."""


def diffuse(fish: Array, sea_grid: SeaGrid, km2_a_year: Array, habitat: Array) -> Array:
    """Fish over (replicate, area, cell) one step on. They stay in the `habitat`, over (replicate, area)."""
    count = max(len(km2_a_year), len(habitat))
    if count == 1:
        return _solve_step(_factorise_step(sea_grid, km2_a_year.item(), habitat.tobytes()), fish)
    alike = defaultdict(list)
    for row in range(count):
        alike[km2_a_year.item(row % len(km2_a_year)), habitat[row % len(habitat)].tobytes()].append(row)
    moved = np.broadcast_to(fish, (count, *fish.shape[1:])).copy()
    for terms, rows in alike.items():
        moved[rows] = _solve_step(_factorise_step(sea_grid, *terms), moved[rows])
    return moved


@lru_cache(256)
def _factorise_step(sea_grid: SeaGrid, km2_a_year: float, habitat: bytes) -> Any:
    """The factors of a backward Euler step, which are sparse.

    At any rate it loses no fish, leaves none negative, and widens their variance by just 2 D t each way.
    """
    from scipy.sparse import coo_array, eye_array
    from scipy.sparse.linalg import splu

    is_habitat, (one, other, width) = np.frombuffer(habitat, bool), sea_grid.borders
    flow = np.tile(km2_a_year / len(STEP_DATES) * width * (is_habitat[one] & is_habitat[other]), 2)
    origins, destinations = np.append(one, other).astype(np.int32), np.append(other, one).astype(np.int32)
    rates, count = flow / sea_grid.km2[origins], len(sea_grid.km2)
    places = np.append(origins, destinations), np.tile(origins, 2)
    leaving = coo_array((np.append(rates, -rates), places), (count, count))
    return splu((eye_array(count) + leaving).tocsc(), permc_spec="MMD_AT_PLUS_A")


def _solve_step(step: Any, fish: Array) -> Array:
    by_area = fish.transpose(1, 0, 2)
    moved = step.solve(by_area.reshape(len(by_area), -1)).reshape(by_area.shape)
    return np.ascontiguousarray(np.maximum(moved, 0).transpose(1, 0, 2))
