"""Tests that a simulation can be copied, cut down to some replicates, and run on apart from the original."""

from collections import deque
from types import SimpleNamespace

import attrs
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from limanda.analysis import audit
from limanda.entities import (
    BevertonHolt,
    Close,
    EqualCpue,
    Quota,
    Set,
    Spawned,
    Vessels,
    on_arrays,
)
from limanda.entities.scripting.fishery import start_scripts
from limanda.entities.simulation import Simulation
from limanda.scenarios import Lognormal, load
from limanda.scenarios.running.job import Job
from limanda.sim.clock import to_tick
from limanda.sim.order import Phase
from random_fisheries import random_fishery
from support import fishery, fleet, grounds, refused, same, stock

SEED = 3


def run_and_copy(scenario, date, take=Simulation.copy, replicates=1, detail="events"):
    """Run to the end, and give that with whatever `take` made of it on a date."""
    active = Job(scenario, SEED, range(replicates), detail).prepare().build_simulation(range(replicates))
    active.run_until(to_tick(date), Phase.SCRIPTS)
    taken = take(active)
    active.run()
    return active, taken


def log_of(active):
    return active.engine.recorder.build_log()


def finished(active):
    active.run()
    return log_of(active)


def same_events(log, batch, replicates):
    """The batch's log has empty columns for what befell only its other replicates."""
    tables = log.events, batch.events.filter(pl.col("replicate").is_in(replicates))
    same(*(table.select(column for column in table if column.count()) for table in tables))


FISH = stock(
    recruitment=BevertonHolt(a=1000, b=200, sigma=0.5, autocorrelation=0.4),
    recruit_areas={"A": 0.5, "B": 0.3, "C": 0.2},
)
REGULATED = grounds(
    Quota(at=2002, stock="fish", tonnes=330, carry_over=0.2),
    Close(at="2003-03-01", until="2003-08-01", areas="B"),
    Set(at=2003, until=2004.5, key="stocks.fish.natural_mortality", factor=1.2),
    fish=FISH,
    fleets={"trawl": fleet(170, allocation=Vessels()), "net": fleet(90, allocation=EqualCpue(loyalty=0.3))},
)
MID_YEAR = "2003-05-20"


def test_a_copy_with_a_quota_half_taken_and_an_area_closed_ends_as_the_original_does():
    original, copy = run_and_copy(REGULATED, MID_YEAR, detail="cohorts")
    assert str(copy.engine.date) == MID_YEAR and not copy.area_closures.is_open_to_all("B")
    assert 0.35 < copy.quotas.sub_quotas[0].limit.taken / 330 < 0.65

    log = finished(copy)
    assert log.events.equals(log_of(original).events)
    later = log.filter(start=MID_YEAR, end=2003)
    assert (later.of("quota_exhausted").height, later.of("area_opened").height) == (1, 2)
    assert audit(log).passed


@pytest.mark.parametrize("part", [[4], [1, 2], [0, 3, 5]], ids=str)
def test_a_part_of_a_batch_ends_as_those_replicates_do(part):
    doubts = [
        Lognormal(key="stocks.fish.natural_mortality", sigma=0.2, multiply=True),
        Lognormal(key="fleets.net.effort", sigma=0.2, multiply=True),
    ]
    scenario = REGULATED.with_settings({"uncertain": doubts})
    original, copy = run_and_copy(scenario, MID_YEAR, lambda active: active.copy(part), replicates=6)
    log = finished(copy)
    same_events(log, log_of(original), part)
    alone = scenario.run(seed=SEED, only=part[-1])
    assert log.of("year_ended").filter(replicate=part[-1])["catch"].to_numpy() == approx(
        alone.annual["catch"].to_numpy(), rel=1e-9
    )
    assert log_of(original).of("quota_exhausted")["time"].n_unique() > 6


@on_arrays
def wreck(world):
    world.stocks["fish"].kill(0.5)
    world.set("fleets.trawl.decisions_per_year", 12)
    world.set("stocks.fish.recruitment.a", 10)
    world.apply(Quota(stock="fish", tonnes=1))
    world.areas["A"].close()
    world.fleets["net"].stop()


@pytest.mark.parametrize("part", [None, [1, 3]], ids=str)
def test_neither_a_copy_nor_a_part_disturbs_the_original(part):
    def wreck_a_copy(active):
        copy = active.copy(part)
        start_scripts(copy, [wreck])
        return finished(copy)

    undisturbed, _ = run_and_copy(REGULATED, MID_YEAR, lambda _: None, replicates=4)
    original, wrecked = run_and_copy(REGULATED, MID_YEAR, wreck_a_copy, replicates=4)
    assert log_of(original).events.equals(log_of(undisturbed).events)
    assert wrecked.of("year_ended").filter(year=2004)["catch"].to_numpy() == approx(1, rel=1e-6)


def test_what_befalls_the_original_does_not_reach_a_copy():
    def copy_and_wreck(active):
        copy = active.copy()
        start_scripts(active, [wreck])
        return copy

    undisturbed, _ = run_and_copy(REGULATED, MID_YEAR, lambda _: None)
    assert finished(run_and_copy(REGULATED, MID_YEAR, copy_and_wreck)[1]).events.equals(
        log_of(undisturbed).events
    )


def test_a_part_can_be_copied_and_cut_again():
    original, part = run_and_copy(REGULATED, 2002.4, lambda active: active.copy([1, 4, 5]), replicates=6)
    part.run_until(to_tick(2004.1), Phase.SCRIPTS)
    same_events(finished(part.copy([5, 1])), log_of(original), [1, 5])


@pytest.mark.parametrize("part", [[], [2, 9]], ids=str)
def test_a_part_must_be_of_the_batch(part):
    with refused("some of the batch's replicates"):
        run_and_copy(fishery(), 2002, lambda active: active.copy(part), replicates=3)


def test_scripts_stay_with_the_original_but_what_they_did_is_copied():
    heard = []

    def script(world):
        world.calendar.subscribe(Spawned, heard.append)
        yield world.calendar.at(2002)
        world.fleets["trawl"].stop()
        yield world.calendar.at(2003)
        world.fleets["trawl"].resume()

    original, copy = run_and_copy(fishery().with_process(script), 2002.5)
    assert finished(copy).of("fished")["effort"].to_list() == approx([100, 0, 0, 0, 0])
    assert log_of(original).of("fished")["effort"].to_list() == approx([100, 0, 100, 100, 100])
    assert len(heard) == 5


def test_passing_changes_of_any_form_are_copied():
    def script(world):
        world.apply(Set(until=2004, key="fleets.trawl.catches.fish", value={"selectivity": np.full(4, 1e-3)}))
        world.apply(Set(until=2003, key="fleets.trawl.effort", value=on_arrays(lambda view: view.year / 10)))
        world.fleets["trawl"].effort = np.array([50.0, 60, 70, 80])

    scenario = fishery().with_process(on_arrays(script))
    original, copy = run_and_copy(scenario, 2002, lambda active: active.copy([1, 2]), replicates=4)
    same_events(finished(copy), log_of(original), [1, 2])


def test_state_that_a_copy_would_get_wrong_is_caught():
    active = Job(fishery(), SEED, range(3), "yearly").build_simulation(range(3))
    active.fleets["trawl"].cost_per_effort = np.ones(7)
    with pytest.raises(AssertionError, match="not by replicate"):
        active.copy([0, 2])
    active.fleets["trawl"].cost_per_effort = np.ones(3)
    active.engine.call_soon(Phase.SCRIPTS, lambda: active.run())
    with pytest.raises(AssertionError, match="would act on the original"):
        active.copy()


def test_a_rules_memory_is_copied_and_cut():
    @on_arrays
    def drifting(view):
        notes = view.memory.setdefault("notes", {"weights": np.ones(view.open.shape), "visits": []})
        notes["weights"] += view.catch_rates * len(notes["visits"])
        notes["visits"].append(view.year)
        return notes["weights"]

    scenario = grounds(fish=FISH, trawl=fleet(300, allocation=drifting, decisions_per_year=2))
    original, copy = run_and_copy(scenario, 2003.2, lambda active: active.copy([0, 3]), replicates=5)
    same_events(finished(copy), log_of(original), [0, 3])


@pytest.mark.parametrize("decorate", [lambda kind: kind, attrs.define(init=False)], ids=["plain", "attrs"])
@pytest.mark.parametrize(("replicates", "part"), [(1, None), (3, [0, 2])])
def test_a_plain_rules_objects_closures_and_containers_follow_the_copy(decorate, replicates, part):
    @decorate
    class Diary:
        kit: SimpleNamespace
        dice: np.random.Generator

        def __init__(self, seed):
            count, recent = 0, deque([1.0], 3)

            def counted():
                nonlocal count
                count += 1
                return count

            self.kit = SimpleNamespace(counted=counted, recent=recent, note=recent.append)
            self.dice = np.random.default_rng(seed)

    def rule(view):
        diary = view.memory.setdefault("diary", Diary(round(100 * view.random.uniform("seed"))))
        diary.kit.note(diary.dice.random())
        return 10 * diary.kit.counted() * sum(diary.kit.recent)

    scenario = fishery(trawl=fleet(rule, decisions_per_year=2))
    straight, _ = run_and_copy(scenario, 2002.2, lambda _: None, replicates)
    original, copied = run_and_copy(scenario, 2002.2, lambda active: finished(active.copy(part)), replicates)
    same_events(copied, log_of(straight), part or [0])
    assert log_of(original).events.equals(log_of(straight).events)


def test_what_cannot_be_copied_is_named():
    def rule(view):
        return next(view.memory.setdefault("efforts", (10 * count for count in range(9))))

    with refused("cannot be copied", "generator"):
        run_and_copy(fishery(trawl=fleet(rule)), 2002)


@pytest.mark.parametrize("name", ["yellowtail-managed", "mixed-fishery", "closed-area", "pollock"])
def test_a_part_of_a_bundled_scenario_ends_as_the_batch_does(name):
    first = load(name).years[0]
    scenario = load(name, {"years": [first, first + (2 if name == "mixed-fishery" else 12)]})
    original, copy = run_and_copy(
        scenario, scenario.years[1] - 0.6, lambda simulation: simulation.copy([0, 2]), replicates=3
    )
    same_events(finished(copy), log_of(original), [0, 2])


@pytest.mark.slow
@given(st.integers(0, 10**6), st.floats(2001, 2004.99) | st.sampled_from([2001, 2002, 2003.5]), st.data())
@pytest.mark.filterwarnings("ignore:.*so no quota stops it")
def test_any_part_of_any_fishery_ends_as_the_batch_does(seed, date, data):
    # These sizes are also numbers of areas and ages, so an array that is cut along the wrong axis shows.
    size = data.draw(st.sampled_from([1, 2, 4, 5]))
    part = sorted(data.draw(st.sets(st.integers(0, size - 1), min_size=1)))
    original, copy = run_and_copy(random_fishery(seed), date, lambda active: active.copy(part), size)
    same_events(finished(copy), log_of(original), part)
