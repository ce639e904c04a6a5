"""A user's subclass of each public base class does what the built-in rule with the same equation does."""

from importlib import import_module

import numpy as np
import pytest

from limanda import entities
from limanda.entities import (
    Action,
    Allocation,
    AssessmentModel,
    Curve,
    EffortRule,
    Gravity,
    HarvestRule,
    Recruitment,
    settings,
)
from limanda.scenarios import Uniform, load, open_run
from support import GEAR, fishery, grounds, refused, same

SURVEY = {"s": {"stock": "fish", "on": "06-01", "sigma": 0.2}}
MANAGER = {"stock": "fish", "survey": "s", "on": "10-01", "starts": "01-01", "rule": "index-trend"}
MANAGED = fishery(surveys=SURVEY, managers={"m": MANAGER})


@settings
class FavourFirstArea(Allocation):
    value: float

    def weights(self, view):
        return {"A": self.value, "B": 1, "C": 1}


@settings
class SteadyEffort(EffortRule):
    value: float

    def effort(self, view):
        return self.value


@settings
class TonnesOfIndex(HarvestRule):
    value: float

    def advise(self, seen):
        return self.value * seen.index / 100


@settings
class RaisedIndex(AssessmentModel):
    min_years: int = 1
    value: float

    def estimate(self, records):
        return self.value * records.indices[..., -1] / 10


@settings
class RecruitsPerSpawner(Recruitment):
    value: float

    @property
    def driver(self):
        return "ssb"

    def expected(self, spawners, year):
        return self.value * spawners


@settings
class Ramp(Curve):
    value: float

    def at(self, size):
        return np.minimum(size / self.value, 1)


def assessed():
    rule = {"rule": "constant-f", "f": 0.2}
    return MANAGED.with_settings({"managers.m.rule": rule, "years": [2001, 2008]})


CASES = [
    (grounds, "fleets.trawl.allocation", FavourFirstArea, lambda view: {"A": 3, "B": 1, "C": 1}),
    (fishery, "fleets.trawl.effort", SteadyEffort, lambda view: 3),
    (lambda: MANAGED, "managers.m.rule", TonnesOfIndex, lambda seen: 3 * seen.index / 100),
    (assessed, "managers.m.assessment", RaisedIndex, lambda records: 3 * records.indices[-1] / 10),
    (fishery, "stocks.fish.recruitment", RecruitsPerSpawner, lambda spawners: 3 * spawners),
    (fishery, f"{GEAR}.selectivity", Ramp, lambda ages: np.minimum(ages / 3, 1)),
]


@pytest.mark.parametrize(("make", "key", "subclass", "function"), CASES, ids=[case[1] for case in CASES])
def test_a_subclass_without_a_tag_has_keys_and_equals_its_function(make, key, subclass, function):
    by_class = make().with_settings({key: subclass(value=2)})
    changed = by_class.with_settings({f"{key}.value": 3}).run(replicates=2)
    by_function = make().with_settings({key: function}).run(replicates=2)
    same(changed.annual, by_function.annual)
    same(changed.fleets, by_function.fleets)
    assert not changed.fleets.equals(by_class.run(replicates=2).fleets)


def test_the_log_names_a_subclass_by_its_tag_or_else_by_its_class():
    @settings
    class Tagged(TonnesOfIndex):
        tag = "tonnes-of-index"

    rules = [TonnesOfIndex(value=3), {"rule": "tonnes-of-index", "value": 3}]
    runs = [MANAGED.with_settings({"managers.m.rule": rule}).run() for rule in rules]
    assert [run.log.of("rule_applied")["rule"][0] for run in runs] == ["TonnesOfIndex", Tagged.tag]


@settings
class Cull(Action):
    lasts = False

    def describe(self):
        return "cull half of the fish"

    def begin(self, targets, regulation):
        entities.DieOff(stock="fish", fraction=0.5).begin(targets, regulation)


def test_a_subclass_of_action_goes_on_the_timeline():
    built_in = entities.DieOff(stock="fish", fraction=0.5, at=2002.5)
    run = fishery(Cull(at=2002.5)).with_settings({"name": "culled"}).run(detail="cohorts")
    same(run.annual, fishery(built_in).run().annual)
    assert run.log.of("regulation_began").select("action", "description").rows() == [
        ("Cull", "cull half of the fish")
    ]


@pytest.mark.parametrize(
    "path",
    [
        "behaviour.allocation.Allocation",
        "behaviour.effort.EffortRule",
        "management.harvest_rules.HarvestRule",
        "management.assessment_models.AssessmentModel",
        "biology.recruitment.Recruitment",
        "parameters.curves.Curve",
        "timeline.schedule.Action",
        "parameters.settings.settings",
    ],
)
def test_a_base_class_is_still_where_programs_for_earlier_releases_import_it_from(path):
    module, _, name = path.rpartition(".")
    assert getattr(import_module(f"limanda.entities.{module}"), name) is getattr(entities, name)


class Mine(Gravity):
    def weights(self, view):
        return {"A": 9, "B": 1, "C": 1}


MINE = load("cod", {"years": [2001, 2002], "fleets.trawl.allocation": Mine()})


def test_a_subclass_of_a_rule_outlasts_other_changes():
    changes = {"fleets.trawl.effort": 0.5, "fleets.trawl.allocation.loyalty": 0.25}
    assert MINE.with_settings(changes).fleets["trawl"].allocation == Mine(loyalty=0.25)
    drawn = MINE.with_settings({"uncertain": [Uniform(key="fleets.trawl.cost", low=0, high=1)]})
    same(drawn.run().annual, MINE.run().annual)


def test_a_stored_run_is_not_replayed_with_the_parent_of_its_rule():
    MINE.run(out="out")
    with refused("Python functions"):
        open_run("out").branch(2002)
