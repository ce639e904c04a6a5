"""Tests that the fast ways to compute an interval's catch agree with the plain catch equation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from limanda.entities import Close, ConstantRecruitment, Set, When
from limanda.entities.catch_equation import time_to_catch
from limanda.entities.fishing import fast_paths
from limanda.entities.fishing.interval_catch import IntervalCatch
from limanda.scenarios import load
from limanda.scenarios.running.job import Job
from limanda.sim.clock import TICKS_PER_YEAR
from random_fisheries import random_fishery
from support import GEAR, grounds, same, stock

SIZE = 12


@pytest.mark.filterwarnings("ignore:.*so no quota stops it")
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.integers(1, 3))
def test_every_fast_path_agrees_with_the_plain_catch_equation(seed, own_start, own_stop, kinds):
    dice, scenario = np.random.default_rng(seed), random_fishery(seed) if seed % 3 else load("yellowtail")
    active = Job(scenario, 0, range(SIZE), "yearly").prepare().build_simulation(range(SIZE))
    population = next(iter(active.stocks.values()))
    start, stop = np.sort(dice.integers(TICKS_PER_YEAR + 1, size=(2, SIZE)), axis=0)
    stop[0], stop[1] = start[0], TICKS_PER_YEAR
    start, stop = start if own_start else int(start.min()), stop if own_stop else int(stop.max())
    passage = active.dynamics.rates_between(
        population.name, start + active.engine.start, stop + active.engine.start
    )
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
        patch.setattr(fast_paths, "_MIN_ARRAY_SIZE_TO_GROUP", 0)
        quick, plain = (
            fast_paths.build_interval_catch(passage, numbers, efforts),
            IntervalCatch(passage, numbers, efforts),
        )
    assert type(quick) is not IntervalCatch
    assert quick.survivors == approx(plain.survivors, rel=1e-11)
    for fleet in quick.efforts:
        assert quick.yields(fleet) == approx(plain.yields(fleet), rel=1e-11)
    mortality = np.broadcast_arrays(*(interval.mortality_at_age(population) for interval in (quick, plain)))
    assert mortality[0] == approx(mortality[1], abs=1e-11)


def test_a_daily_trigger_in_a_wide_batch_gives_what_it_gives_alone(monkeypatch):
    monkeypatch.setattr(fast_paths, "_MIN_ARRAY_SIZE_TO_CACHE", 0)
    suited, suits = [], fast_paths.ShortStepCatch.is_applicable
    monkeypatch.setattr(
        fast_paths.ShortStepCatch,
        "is_applicable",
        lambda *given: suited.append(suits(*given)) or suited[-1],
    )
    rich = When(measure="catch", areas="A", days=3, above=1.2)
    scenario = grounds(
        Close(at=2002, areas="A", when=rich, for_days=10),
        Set(at="2002-06-01", key=f"{GEAR}.catchability", factor=1.2),
        fish=stock(recruitment=ConstantRecruitment(mean=900, sigma=1), recruit_areas={"A": 0.6, "B": 0.4}),
        years=(2001, 2002),
    )
    batch, apart = (
        scenario.run(seed=1, replicates=4, one_at_a_time=one_at_a_time) for one_at_a_time in (False, True)
    )
    assert sum(suited) > 50
    same(batch.fleets, apart.fleets)


@given(st.integers(0, 10**6), st.sampled_from([0, 0.1, 3, 300]))
def test_the_time_to_catch_some_tonnes_is_that_of_the_catch_equation(seed, scale):
    dice = np.random.default_rng(seed)
    rates, total = dice.lognormal(0, 3, (20, 5)), scale * dice.random((20, 5)) ** 3 + 1e-200

    def caught(years):
        return (rates * -np.expm1(-total * years[:, None]) / total).sum(1)

    tonnes = caught(dice.random(20))
    assert caught(time_to_catch(rates, total, tonnes, np.ones(1))) == approx(tonnes, rel=1e-10)
