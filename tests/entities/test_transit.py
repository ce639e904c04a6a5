"""The short cuts for replicates that meet the same rates give what the catch equation gives each alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from fisheries import random_fishery
from limanda.entities.catch_equation import time_to_catch
from limanda.entities.fishing import shared_rates
from limanda.entities.fishing.transit import Transit
from limanda.scenarios import load
from limanda.scenarios.running.batches import Job
from limanda.sim.clock import TICKS_PER_YEAR

SIZE = 12


@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.integers(1, 3))
def test_every_way_through_a_passage_agrees_with_the_plain_one(seed, own_start, own_stop, kinds):
    dice, scenario = np.random.default_rng(seed), random_fishery(seed) if seed % 3 else load("yellowtail")
    active = Job(scenario, 0, range(SIZE), "yearly").prepared().begin(range(SIZE))
    population = next(iter(active.stocks.values()))
    start, stop = np.sort(dice.integers(TICKS_PER_YEAR + 1, size=(2, SIZE)), axis=0)
    stop[0], stop[1] = start[0], TICKS_PER_YEAR
    start, stop = start if own_start else int(start.min()), stop if own_stop else int(stop.max())
    passage = active.harvest.passage(population.name, start + active.engine.start, stop + active.engine.start)
    numbers, kind = (
        population.state * dice.random((SIZE, *population.state.shape[1:])),
        dice.integers(kinds, size=SIZE),
    )
    efforts = {
        name: (dice.random((3, len(scenario.areas))) * [[1], [0], [9]] * (1 if seed % 3 else 4000))[
            kind if kinds > 1 else [0]
        ]
        for name in scenario.fleets
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shared_rates, "_WORTH_GROUPING", 0)
        quick, plain = (
            shared_rates.transit(passage, numbers, efforts),
            Transit(passage, numbers, efforts),
        )
    assert type(quick) is not Transit
    assert quick.survivors == approx(plain.survivors, rel=1e-11)
    for fleet in quick.efforts:
        assert quick.yields(fleet) == approx(plain.yields(fleet), rel=1e-11)
    mortality = np.broadcast_arrays(*(each.mortality_at_age(population) for each in (quick, plain)))
    assert mortality[0] == approx(mortality[1], abs=1e-11)


@given(st.integers(0, 10**6), st.sampled_from([0, 0.1, 3, 300]))
def test_the_time_to_catch_some_tonnes_is_that_of_the_catch_equation(seed, scale):
    dice = np.random.default_rng(seed)
    rates, total = dice.lognormal(0, 3, (20, 5)), scale * dice.random((20, 5)) ** 3 + 1e-200

    def caught(years):
        return (rates * -np.expm1(-total * years[:, None]) / total).sum(1)

    tonnes = caught(dice.random(20))
    assert caught(time_to_catch(rates, total, tonnes, np.ones(1))) == approx(tonnes, rel=1e-10)
