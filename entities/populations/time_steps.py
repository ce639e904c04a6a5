"""The year cut into steps. Their edges are ticks since 1 January, over (replicate, edge).

Where replicates are cut differently, those with fewer cuts have steps of no length.
"""

import numpy as np

from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.scheduled_calls import Ticks

WHOLE_YEAR_EDGES = np.array([[0, TICKS_PER_YEAR]])


def merge_edges(*edges: Array) -> Array:
    """The edges of all the cuts together."""
    count = max(map(len, edges))
    if count == 1:
        return np.unique(np.concatenate(edges, axis=1))[None]
    together = np.sort(np.concatenate([np.broadcast_to(each, (count, each.shape[1])) for each in edges], 1))
    return together[:, np.append(True, np.diff(together).any(0))]


def steps_at(edges: Array, ticks: Ticks) -> Array:
    """The steps in which some ticks over (replicate, tick) fall. The year's end is in the last."""
    if len(edges) == 1:
        return np.asarray(edges[0, 1:-1].searchsorted(ticks, "right"))
    return np.asarray((edges[:, None, 1:-1] <= np.asarray(ticks)[..., None]).sum(-1))


def take_steps(table: Array, steps: Array) -> Array:
    """A table over (replicate, step, ...) in other steps, which are given over (replicate, step)."""
    if table.shape[1] == 1:
        return table
    if len(table) == 1:
        return np.asarray(table[0].take(steps, axis=0))
    return table[np.arange(len(table))[:, None], steps]


def step_midpoints(edges: Array) -> Array:
    return np.asarray((edges[:, :-1] + edges[:, 1:]) // 2)
