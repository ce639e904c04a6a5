"""Tests entities that users write themselves, whose methods react to dates and events."""

import datetime as dt

import numpy as np
import pytest
from pytest import approx

from limanda.entities import Spawned, YearEnded
from limanda.sim import reacts_to
from support import NUMBERS, M, fishery, fleet, refused, same, stock


def adding(make, scenario=None):
    return (scenario or fishery()).with_process(lambda world: world.add(make(world)))


class Diarist:
    def __init__(self):
        self.heard = []

    @reacts_to("half-year")
    @reacts_to("02-10")
    @reacts_to(Spawned, entity="fish")
    def note(self, what):
        self.heard.append(what if isinstance(what, dt.date) else (what.entity, what.time))


def test_an_entity_is_given_each_date_and_event_that_it_names():
    diarist = Diarist()
    adding(lambda _: diarist, fishery(years=(2001, 2001), stocks={"fish": stock(), "other": stock()})).run()
    assert diarist.heard == [dt.date(2001, 1, 1), dt.date(2001, 2, 10), ("fish", 2001.3), dt.date(2001, 7, 1)]


def test_a_subclass_keeps_the_marks_of_the_method_that_it_overrides():
    class Counter(Diarist):
        def note(self, what):
            self.heard.append(1)

    counter = Counter()
    adding(lambda _: counter).run()
    assert counter.heard == [1] * 20


class Predator:
    def __init__(self, world):
        self.prey = world.stocks["fish"]

    @reacts_to("quarter")
    def feed(self, _):
        self.prey.kill(0.1)


def test_a_predator_takes_its_part_each_quarter():
    survivors = adding(Predator, fishery(years=(2001, 2001), trawl=fleet(0))).run().log.of("survived")
    assert survivors["numbers"].to_numpy() == approx(NUMBERS * 0.9**4 * np.exp(-M))


def test_an_entity_does_the_same_alone_in_an_ensemble_and_on_workers():
    class Fickle:
        def __init__(self, world):
            self.prey, self.random = world.stocks["fish"], world.random

        @reacts_to("quarter")
        def feed(self, _):
            self.prey.kill(self.random.uniform("hunger") / 5)

    scenario = adding(Fickle)
    together = scenario.run(replicates=4, workers=2).annual
    same(together.filter(replicate=2), scenario.run(only=2).annual)
    assert together["catch"].n_unique() == together.height


def test_an_entity_ends_its_own_stop_and_not_anothers():
    class Warden:
        def __init__(self, world):
            self.trawl = world.fleets["trawl"]

        @reacts_to(0.1)
        def close(self, _):
            self.trawl.stop()

        @reacts_to(Spawned)
        def reopen(self, _):
            self.trawl.resume()

    def script(world):
        yield world.calendar.at(2001.2)
        world.fleets["trawl"].stop()
        yield world.calendar.at(2001.6)
        world.fleets["trawl"].resume()

    def moratorium(world):
        world.fleets["trawl"].stop()

    class Opener(Warden):
        def close(self, _):
            pass

    assert adding(Opener).with_process(moratorium).run().annual["catch"].sum() == 0
    assert adding(Warden).with_process(script).run().fleets["open_for"][:2].to_list() == approx([0.5, 0.8])


class Waits:
    @reacts_to(YearEnded)
    def rest(self, _):
        yield


class Misspelt:
    @reacts_to(Spawned, entity="fsh")
    def hear(self, _):
        pass


def twice(world):
    world.add(diarist := Diarist())
    world.add(diarist)


@pytest.mark.parametrize(
    ("process", "words"),
    [
        (lambda world: world.add(Diarist), "Diarist(), with its brackets"),
        (lambda world: world.add(object()), "reacts to nothing"),
        (lambda world: world.add(Waits()), "Waits.rest yields"),
        (lambda world: world.add(Misspelt()), "Did you mean 'fish'"),
        (Predator, "pass that to fishery.add"),
        (twice, "already"),
    ],
)
def test_an_entity_that_would_not_work_as_written_is_refused(process, words):
    with refused(words):
        fishery().with_process(process).run()


@pytest.mark.parametrize(
    ("mark", "words"),
    [
        (lambda: reacts_to("quater"), "quarter"),
        (lambda: reacts_to(print), "an event class or a date"),
        (lambda: reacts_to("03-01", entity="fish"), "not with a date"),
    ],
)
def test_a_mark_that_makes_no_sense_is_refused(mark, words):
    with refused(words):
        mark()
