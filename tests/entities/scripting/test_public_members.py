"""A user's objects have the manual's members and no others, and a type checker knows them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from limanda.scenarios import load
from support import ROOT, fishery, refused


def objects():
    found = {}

    def script(fishery):
        stock = fishery.stocks["yellowtail"]
        cohort, calendar = stock.cohort(1940), fishery.calendar
        sections = (fishery.fleets, fishery.areas, fishery.surveys, fishery.managers)
        found["timelines.md"] = [fishery, calendar, fishery.random, stock, cohort, cohort.size_classes[0]]
        found["timelines.md"] += [next(iter(section.values())) for section in sections]

    def rule(given):
        found.setdefault("rules.md", []).append(given)
        return 1000

    rules = {"years": [1943, 1946], "fleets.trawl.effort": rule, "managers.council.rule": rule}
    load("yellowtail-managed", rules | {"timeline": None}).with_process(script).run()
    return found


@pytest.mark.parametrize(("page", "kinds"), [("timelines.md", 10), ("rules.md", 2)])
def test_every_member_is_in_the_manual(page, kinds):
    code = " ".join(re.findall(r"`[^`\n]+`", (ROOT / "docs" / page).read_text("utf-8")))
    given = objects()[page]
    members = {(type(thing).__name__, name) for thing in given for name in dir(thing) if name[0] != "_"}
    assert len({kind for kind, _ in members}) == kinds
    assert [(cls, name) for cls, name in sorted(members) if not re.search(rf"[`.]{name}\b", code)] == []


def test_each_kind_of_stock_refuses_what_only_the_other_has():
    with refused("pollock is a biomass stock", "cohorts"):
        load("pollock").with_process(lambda fishery: fishery.stocks["pollock"].cohort(1980)).run()
    with refused("cod is a stock by age", "cohort(year).release"):
        load("cod").with_process(lambda fishery: fishery.stocks["cod"].release(5)).run()
    has = []
    load("pollock").with_process(lambda world: has.append(hasattr(world.stocks["pollock"], "numbers"))).run()
    assert has == [False]


def test_the_environment_can_be_read_by_year_and_not_written_to():
    def script(fishery):
        temperature = fishery.environment["temperature"]
        assert temperature[1950] == temperature["1950"] == 9.84 and 1900 not in temperature
        temperature["1950"] += 1

    with pytest.raises(TypeError, match="assignment"):
        load("yellowtail").with_process(script).run()


SCRIPT = """\
from limanda.entities import Evidence, Fishery, Outlook, Spawned

def script(fishery: Fishery) -> None:
    reveal_type(fishery.stocks["cod"].cohort(1958).size_classes)
    fishery.fleets["trawl"].effort = min(0.3, round(fishery.stocks["cod"].spawning_biomass) / 1e6)
    fishery.stocks["cod"].cohort(1958).size_clases
    fishery.fleets["trawl"].stopp()
    fishery.areas["A"].close(effort="gone")
    fishery.surveys["autumn"].indx
    fishery.engine

def rules(view: Outlook, seen: Evidence) -> float:
    view.catch_rate
    return min(seen.catch_at(0.4), 0.3 * seen.ssb, view.effort * view.random.normal("whim"))

def hear(spawned: Spawned) -> int:
    return round(spawned.ssb)
"""

FUNCTIONS_AS_SETTINGS = """\
import numpy as np

from limanda.entities import Evidence, Fleet, Gear, Grid, Manager, Outlook, Records, Stock
from limanda.scenarios import Scenario

def weights(view: Outlook) -> dict[str, float]:
    return {"A": 1.0}

def effort(view: Outlook) -> float:
    return 1.0

def tonnes(seen: Evidence) -> float | None:
    return None

def biomass(records: Records) -> float:
    return 1.0

def curve(sizes: np.ndarray) -> np.ndarray:
    return sizes

stock = Stock(
    ages=(1, 2), numbers=[1, 1], natural_mortality=curve, weight=curve, maturity=curve, fecundity=curve,
    spawning_time=0.3, recruitment=lambda spawners: 2 * spawners,
)
gear = Gear(catchability=1, selectivity=curve, landed_fraction=curve, price=curve)
fleet = Fleet(effort=effort, allocation=weights, catches={"cod": gear})
manager = Manager(stock="cod", rule=tonnes, assessment=biomass)
sea = Grid(west=0, east=1, south=50, north=51, cell=0.5)
scenario = Scenario(years=(2001, 2002), grid=sea, stocks={"cod": stock})
scenario.grid({"years": [(2001, 2003)]})
Fleet(effort=effort, allocation=tonnes, catches={})
Scenario(years=(2001, 2002), grid=3, stocks={})
"""


@pytest.mark.slow
def test_mypy_follows_a_script_accepts_functions_as_settings_and_catches_mistakes():
    Path("study.py").write_text(SCRIPT)
    Path("model.py").write_text(FUNCTIONS_AS_SETTINGS)
    files = ["study.py", "model.py", str(ROOT / "examples" / "seals.py")]
    command = [sys.executable, "-m", "mypy", "--strict", *files]
    printed = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    assert re.search(r'Revealed type is "(builtins\.)?list\[[\w.]+SizeClass\]"', printed)
    errors = {(file, int(line)) for file, line in re.findall(r"(\w+)\.py:(\d+): error", printed)}
    assert errors == {("study", line) for line in (6, 7, 8, 9, 10, 13)} | {("model", 31), ("model", 32)}, (
        printed
    )


def test_a_fraction_to_kill_may_be_named():
    def cull(world):
        yield world.calendar.at(2001)
        fish = world.stocks["fish"]
        before = fish.biomass
        fish.kill(fraction=0.5)
        assert fish.biomass == pytest.approx(before / 2)
        fish.cohort(2000).kill(fraction=0.5)
        assert fish.cohort(2000).numbers == pytest.approx(250)

    assert fishery().with_process(cull).run().log.of("adjusted").height
