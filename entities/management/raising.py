"""Raises samples of ages to the whole of a catch or an index."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from limanda.entities.estimation.separable import AtAge
from limanda.entities.management.observation import AgeLengthSample
from limanda.sim.batch import Array, column, ratio


def raised(sample: AgeLengthSample | None, ages: int) -> AtAge:
    """Over (replicate, age). It is missing where the sample is, or is empty. Of a catch, it is the dead."""
    if sample is None:
        return AtAge(np.full((1, ages), np.nan), np.zeros((1, 1)))
    counts = sample.counts if sample.dying is None else sample.counts * sample.dying
    counts = counts.reshape(len(counts), ages, -1).sum(2)
    worth = ratio(column(sample.numbers), sample.counts.sum(1, keepdims=True))
    return AtAge(np.where(worth > 0, counts * worth, np.nan), worth)


def from_ports(
    dead: Mapping[str, Array], samples: Iterable[tuple[str, AgeLengthSample]], ages: int
) -> tuple[AtAge, Array]:
    """The dead of the fleets that have samples, split by those, and the true numbers of all the others.

    Its `worth` is still to be divided by the whole catch.
    """
    by_fleet: dict[str, list[AtAge]] = {}
    for fleet, sample in samples:
        by_fleet.setdefault(fleet, []).append(raised(sample, ages))
    known = others = np.zeros((1, ages))
    variance = np.zeros((1, 1))
    for fleet, truth in sorted(dead.items()):
        parts = [(np.nan_to_num(each.numbers), each.worth) for each in by_fleet.get(fleet, ())]
        sampled = sum((numbers for numbers, _ in parts), np.zeros((1, ages)))
        scale = ratio(truth.sum(1, keepdims=True), sampled.sum(1, keepdims=True))
        known, others = known + scale * sampled, others + truth * (scale == 0)
        variance = variance + scale**2 * sum(it.sum(1, keepdims=True) * worth for it, worth in parts)
    return AtAge(known, variance), others


def together(ports: AtAge, rest: AtAge) -> AtAge:
    """What `from_ports` gave, with the sample of the other fleets."""
    others = np.nan_to_num(rest.numbers)
    numbers, variance = ports.numbers + others, ports.worth + rest.worth * others.sum(1, keepdims=True)
    return AtAge(numbers, ratio(variance, numbers.sum(1, keepdims=True)))


def in_a_row(each: Sequence[Array], size: int) -> Array:
    """Arrays by replicate, along a new second axis."""
    return np.stack([np.broadcast_to(it, (size, *it.shape[1:])) for it in each], axis=1)
