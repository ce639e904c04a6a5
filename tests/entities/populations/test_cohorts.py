"""Tests how scripts and the timeline follow, kill and release cohorts and their size classes."""

import numpy as np
from pytest import approx

from limanda.analysis import audit, life_history
from limanda.entities import DieOff, Release, Spawned
from limanda.scenarios import load
from support import NUMBERS, WEIGHT, M, fishery, fleet, grounds, refused


def test_a_script_follows_the_1958_year_class_and_kills_a_tenth():
    seen, around = [], []

    def follow(world):
        cohort = world.stocks["yellowtail"].cohort(1958)
        cohort.subscribe(
            Spawned,
            lambda fish, _: seen.append((fish.age, [size_class.length for size_class in fish.size_classes])),
        )
        yield world.calendar.at("1961-08-17")
        around.append([cohort.numbers, world.stocks["yellowtail"].cohort(1957).numbers])
        cohort.kill(0.1)
        around.append([cohort.numbers, world.stocks["yellowtail"].cohort(1957).numbers])
        assert sum(size_class.numbers for size_class in cohort.size_classes) == approx(cohort.numbers)

    run = load("yellowtail", {"years": [1943, 1970]}).with_process(follow).run(detail="cohorts")
    ages, lengths = zip(*seen, strict=True)
    assert ages == tuple(range(1, 11))
    assert np.shape(lengths) == (10, 7)
    assert (np.diff(lengths, axis=0) > 0).all() and (np.diff(lengths, axis=1) > 0).all()
    assert np.divide(around[1], around[0]) == approx([0.9, 1])
    assert life_history(run, 1958)["adjusted"].sum() == approx(-0.1 * around[0][0])
    assert audit(run).passed


def test_a_cohort_keeps_its_identity_in_the_plus_group():
    found = []

    def script(world):
        fish = world.stocks["fish"]
        yield world.calendar.at(2003)
        fish.cohort(1998).kill(0.5)
        yield world.calendar.at(2005)
        found.extend(fish.cohort(year).numbers for year in (1997, 1998, 1999))

    fishery(trawl=fleet(0)).with_process(script).run()
    assert found == approx(np.array([300, 200, 700]) * np.exp(-4 * M))


def test_one_size_class_can_be_changed_alone():
    found = []

    def script(world):
        classes = world.stocks["yellowtail"].cohort(1941).size_classes
        classes[0].kill(1)
        classes[6].release(100)
        found.extend(size_class.numbers for size_class in classes)

    load("yellowtail", {"years": [1943, 1943]}).with_process(script).run()
    assert found == approx([0, 6400, 12800, 19200, 12800, 6400, 3300])


def test_the_timeline_kills_and_releases_where_it_is_told():
    run = grounds(
        DieOff(at=2001, stock="fish", fraction=0.4, area="B"),
        Release(at=2002.5, stock="fish", numbers=50, age=3),
    ).run()
    assert run.log.of("adjusted")["biomass"].to_list() == approx([-0.4 * 0.3 * NUMBERS @ WEIGHT, 50 * 1.3])


def test_a_cohort_that_is_not_there_cannot_be_killed():
    with refused("2010 year class", "not in the stock"):
        fishery().with_process(lambda world: world.stocks["fish"].cohort(2010).kill(0.1)).run()
