"""Tests what a script can read of the catch and of the quotas."""

import pytest
from pytest import approx

from limanda.entities import ConstantRecruitment, Quota, Set, When
from limanda.sim import BatchWarning
from support import baranov, fishery, fleet, grounds, refused, said, same, say, stock

DISCARDING = fleet(gear={"landed_fraction": 0.75, "discard_survival": 0.4})
NOISY = stock(recruitment=ConstantRecruitment(mean=900, sigma=0.8))
SPREAD = stock(recruitment=NOISY.recruitment, recruit_areas={"A": 0.5, "B": 0.3, "C": 0.2})


def read(scenario, question, at=2001.5):
    answers = []

    def script(world):
        yield world.calendar.at(at)
        answers.append(question(world))

    scenario.with_process(script).run()
    return answers[0]


def catch(**keys):
    return lambda world: world.fleets["trawl"].catch_of("fish", **keys)


@pytest.mark.parametrize(
    ("keys", "at", "tonnes"),
    [
        ({}, 2001.5, baranov(0.4, 0.5)),
        ({"counts": "landings"}, 2001.5, 0.75 * baranov(0.4, 0.5)),
        ({"counts": "discards"}, 2001.5, 0.25 * baranov(0.4, 0.5)),
        ({"days": 30}, 2001.5, baranov(0.4, 0.5) - baranov(0.4, 5 / 12)),
        ({"days": 300}, 2001.5, baranov(0.4, 0.5)),
        ({"year": 2001}, 2001.5, baranov(0.4, 0.5)),
        ({"year": 2001}, 2004.2, baranov(0.4)),
        ({"year": 2002}, 2002, 0),
    ],
)
def test_a_fleets_catch(keys, at, tonnes):
    scenario = fishery(trawl=fleet(gear={"landed_fraction": 0.75}))
    assert read(scenario, catch(**keys), at) == approx(tonnes, rel=1e-10)


def test_dead_catch_and_areas():
    scenario = grounds(trawl=DISCARDING)
    rows = scenario.run().fleets.filter(year=2001).tail(2)
    dead = read(scenario, catch(counts="dead", areas=["B", "C"], year=2001), 2003)
    assert dead == approx(rows["landings"].sum() + 0.6 * rows["discards"].sum())


@pytest.mark.parametrize(
    "keys",
    [
        {"measure": "discard_share", "days": 7},
        {"measure": "catch_rate", "areas": ["A", "C"]},
        {"measure": "landings", "year_starts": "05-01"},
        {"measure": "ssb", "areas": "B"},
        {"measure": "quota_taken"},
    ],
)
def test_a_script_reads_what_a_trigger_does(keys):
    quota = Quota(at=2001, stock="fish", tonnes=500)
    entry = Set(at=2002.5, key="fleets.trawl.effort", factor=1, when=When(**keys, above=0))
    scenario = grounds(quota, entry, trawl=DISCARDING)
    value = scenario.run().log.of("trigger_fired")["value"][0]
    assert read(scenario, lambda world: world.measure(**keys), 2002.5) == approx(value, rel=1e-12)


def test_what_is_left_is_under_the_tightest_quota():
    scenario = fishery(
        Quota(at=2001, stock="fish", tonnes=1000, by_fleet={"trawl": 0.3, "net": 0.7}, borrow=0.1),
        Quota(at=2001, stock="fish", tonnes=600, fleets="net"),
        Quota(at=2001, stock="fish", numbers=5000),
        fleets={"trawl": fleet(50), "net": fleet(50)},
    )
    caught_by_one = baranov(0.2, 0.5, other=0.2)
    left = read(scenario, lambda world: [world.quota_left("fish", name) for name in ("trawl", "net", None)])
    assert left == approx([300 - caught_by_one, 600 - caught_by_one, 600 - caught_by_one])
    assert read(scenario, lambda world: world.quota_left("fish", numbers=True), 2002) == 5000
    assert read(fishery(), lambda world: world.quota_left("fish")) is None
    assert read(fishery(Quota(at=2001, stock="fish", tonnes=9)), lambda world: world.quota_left("fish")) == 0


def test_each_script_of_a_batch_reads_its_own():
    def script(world):
        while True:
            yield world.calendar.after(weeks=30)
            numbers = world.quota_left("fish"), world.measure("catch_rate", days=9), catch(days=40)(world)
            say(world, *(number and round(number, 6) for number in numbers))

    scenario = fishery(Quota(at=2002, stock="fish", tonnes=300), fish=NOISY, processes=[script])
    batch, apart = (
        said(scenario.run(seed=1, replicates=3, one_at_a_time=one_at_a_time))
        for one_at_a_time in (False, True)
    )
    assert batch == apart and batch[0] != batch[1]


def test_a_script_can_apply_a_triggered_change_that_no_batch_can_hold():
    def script(world):
        world.apply(Set(key="fleets.trawl.allocation", value="gravity", when=When(measure="catch", above=90)))

    scenario = grounds(fish=SPREAD, processes=[script])
    with pytest.warns(BatchWarning, match="fleets.trawl.allocation"):
        batch = scenario.run(seed=3, replicates=3)
    same(batch.fleets, scenario.run(seed=3, replicates=3, one_at_a_time=True).fleets)


@pytest.mark.parametrize(
    ("question", "words"),
    [
        (catch(counts="landed"), ["counts", "landings"]),
        (catch(areas=["Z"]), ["areas", "Z"]),
        (catch(year=2003), ["year", "2001 to 2001", "2003"]),
        (catch(year=2001, days=3), ["days", "either this or year"]),
        (catch(days=500), ["days", "366"]),
        (catch(areas=[{}]), ["areas", "a list of names"]),
        (lambda world: world.quota_left("fsh"), ["fsh", "fish"]),
        (lambda world: world.quota_left("fish", "net"), ["net", "trawl"]),
        (lambda world: world.measure("ssb", days=3), ["days", "does not go with ssb"]),
    ],
)
def test_a_wrong_question_is_refused(question, words):
    with refused(*words):
        read(fishery(), question)
