"""Tests that a script is warned of a change which a manager or a trigger overrules, and of no other."""

import warnings

import pytest

from limanda.entities import ConstantF, Manager, Set, Survey, When
from support import fishery, fleet

EFFORT = "fleets.trawl.effort"
ALWAYS, NEVER = When(measure="biomass", above=0), When(measure="biomass", below=1)
TWO_FLEETS = {"trawl": fleet(), "nets": fleet(20)}


def managed(fleets=None, **keys):
    manager = Manager(stock="fish", survey="s", rule=ConstantF(f=0.2), **keys)
    surveys = {"s": Survey(stock="fish", on="01-01")}
    return fishery(fleets=fleets or {"trawl": fleet()}, surveys=surveys, managers={"m": manager})


def assign(world):
    world.fleets["trawl"].effort = 5


@pytest.mark.parametrize(
    ("change", "date"),
    [
        (assign, 2001),
        (assign, 2002.5),
        (lambda world: world.set(EFFORT, 5), 2002.5),
        (lambda world: world.apply(Set(key=EFFORT, factor=0.05)), 2001),
    ],
)
@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (managed(sets="effort"), "m decides"),
        (managed(sets="catch-target"), "m decides"),
        (managed(TWO_FLEETS, sets="effort", by_fleet={"trawl": 0.5, "nets": 0.5}), "m decides"),
        (fishery(Set(at=2001, when=ALWAYS, key=EFFORT, value=30)), "a trigger sets"),
        (managed(TWO_FLEETS, sets="effort"), None),
        (managed(sets="effort", first_year=2003), None),
        (managed(sets="quota"), None),
        (fishery(Set(at=2001, when=NEVER, key=EFFORT, value=30)), None),
        (fishery(Set(at=2001, when=ALWAYS, key=EFFORT, factor=0.5)), None),
        (fishery(Set(at=2002, key=EFFORT, value=30)), None),
    ],
)
def test_a_script_is_warned_exactly_if_its_effort_changes_nothing(scenario, cause, change, date):
    def script(world):
        if date > 2001:
            yield world.calendar.at(date)
        change(world)

    scenario = scenario.with_settings({"years": (2001, 2003)})
    with warnings.catch_warnings(record=True, action="always") as heard:
        scripted = scenario.with_process(script).run(replicates=2)
    unscripted = scenario.run(replicates=2)
    is_same = scripted.fleets["landings"].to_list() == pytest.approx(unscripted.fleets["landings"].to_list())
    assert is_same == bool(cause)
    expected = f"a script's change to {EFFORT} has no effect while {cause}"
    assert [str(warning.message).startswith(expected) for warning in heard] == [True] * is_same


def test_a_trigger_overrules_only_the_key_that_it_sets():
    def script(world):
        yield world.calendar.at(2002)
        world.set("fleets.trawl.cost", 1)
        world.set("stocks.fish.natural_mortality", 0.1)

    scenario = fishery(
        Set(at=2001, when=ALWAYS, key=EFFORT, value=30),
        Set(at=2001, when=ALWAYS, key="stocks.fish.natural_mortality", value=0.3),
    )
    with warnings.catch_warnings(record=True, action="always") as heard:
        scenario.with_process(script).run()
    (warning,) = heard
    assert "change to stocks.fish.natural_mortality has no effect" in str(warning.message)
