"""Helpers for a year that is cut into time steps, within each of which all rates are constant.

The *edges* of the steps are ticks since 1 January, over (replicate, edge), so n steps have n + 1 edges. A
tick is the clock's smallest unit of time. Growth, selectivity and fishing seasons each cut the year in their
own way, and these functions bring their tables to common steps. Where replicates are cut differently, those
with fewer cuts have steps of zero length.
"""

import numpy as np

from limanda.sim.batch import Array, as_array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.scheduled_calls import Ticks

WHOLE_YEAR_EDGES = np.array([[0, TICKS_PER_YEAR]])
"""The edges of a year that is one single step."""


def merge_edges(*edges: Array) -> Array:
    """Combine several sets of edges into one sorted set, without the repeats that all replicates have."""
    replicates = max(map(len, edges))
    if replicates == 1:
        return np.unique(np.concatenate(edges, axis=1))[None]
    with_all_rows = [np.broadcast_to(cuts, (replicates, cuts.shape[1])) for cuts in edges]
    merged = np.sort(np.concatenate(with_all_rows, axis=1))
    is_new_edge = np.append(True, np.diff(merged).any(0))
    return merged[:, is_new_edge]


def steps_at(edges: Array, ticks: Ticks) -> Array:
    """The index of the step in which each tick falls, for ticks over (replicate, tick).

    A tick on an edge is in the step that begins there, except that the year's end is in the last step.
    """
    if len(edges) == 1:
        return as_array(edges[0, 1:-1].searchsorted(ticks, "right"))
    is_passed = edges[:, None, 1:-1] <= as_array(ticks)[..., None]
    return as_array(is_passed.sum(-1))


def take_steps(table: Array, steps: Array) -> Array:
    """Pick steps from a table over (replicate, step, ...), by their indices over (replicate, step).

    A table with only one step holds all year, and is returned as it is.
    """
    if table.shape[1] == 1:
        return table
    if len(table) == 1:
        return as_array(table[0].take(steps, axis=0))
    return table[np.arange(len(table))[:, None], steps]


def step_midpoints(edges: Array) -> Array:
    return as_array((edges[:, :-1] + edges[:, 1:]) // 2)
