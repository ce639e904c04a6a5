"""A `set` from the first day is said to replace a stated value only where that value then changes nothing."""

import warnings

import pytest

from limanda.entities import BevertonHolt, BiomassStock, CatchTarget, OpenAccess, Set
from limanda.entities.parameters.keys import value_at
from limanda.scenarios import Uniform
from limanda.scenarios.overruled import explain_if_overruled
from support import fishery, fleet, stock

M = "stocks.fish.natural_mortality"
EFFORT = "fleets.trawl.effort"
PLAIN_FLEET = fleet(gear={"selectivity": 1.0})
LOGISTIC = {"fish": BiomassStock(biomass=9000, r=0.3, carrying_capacity=12000), "trawl": PLAIN_FLEET}
MONTHLY = {"fish": BiomassStock(biomass=9000, predation_rate=0.02), "trawl": PLAIN_FLEET}
MANAGER = {"stock": "fish", "survey": "s", "rule": {"rule": "constant-f", "f": 0.1}}
MANAGED = {"surveys": {"s": {"stock": "fish", "on": "01-01"}}, "managers": {"m": MANAGER}}
SUMMER_SURVEY = MANAGED | {"surveys": {"s": {"stock": "fish", "on": "07-01"}}}
ASSESSED = {
    "surveys": {"s": {"stock": "fish", "on": "year", "sample_size": 100}},
    "managers": {"m": MANAGER | {"assessment": {"model": "catch-at-age", "min_years": 3}}},
}
GROWTH = {"model": "von-bertalanffy", "k": 0.3, "max_length": 60, "recruit_length": 15}
BY_LENGTH = stock(growth=GROWTH, weight=lambda length: 1e-5 * length**3)
SETTLED = {"areas": ["A", "B"], "trawl": fleet(areas=["A"])}

USED = {
    "steepness": ({"fish": stock(recruitment=BevertonHolt(steepness=0.7, r0=900))}, M, 0.5),
    "first biomass": ({}, "stocks.fish.weight", 2.0),
    "first spawning": ({"fish": stock(spawning_time=0.0)}, "stocks.fish.maturity", 0.1),
    "first lengths": ({"fish": BY_LENGTH}, "stocks.fish.growth.k", 0.6),
    "first places": (
        SETTLED | {"fish": stock(recruit_areas={"A": 0.5, "B": 0.5})},
        "stocks.fish.recruit_areas",
        {"A": 0.9, "B": 0.1},
    ),
    "first recruits": (
        {"fish": stock(ages=(0, 3), numbers=[0, 500, 300, 200])},
        "stocks.fish.recruitment.mean",
        10,
    ),
    "first survey": (MANAGED, "surveys.s.bias", 0.5),
    "forecast": (MANAGED, M, 0.5),
    "default growth": (MONTHLY, "stocks.fish.predation_rate", 0.1),
    "places by capacity": (
        {
            "areas": ["A", "B"],
            "fish": BiomassStock(biomass=9000, r=0.3, carrying_capacity={"A": 6000, "B": 6000}),
            "trawl": PLAIN_FLEET,
        },
        "stocks.fish.carrying_capacity",
        {"A": 100, "B": 9000},
    ),
}
UNUSED = {
    "mortality": ({}, M, 0.5),
    "own per_recruit": (
        {"fish": stock(recruitment=BevertonHolt(steepness=0.7, r0=900, per_recruit=2))},
        M,
        0.5,
    ),
    "later spawning": ({}, "stocks.fish.maturity", 0.1),
    "later recruits": ({}, "stocks.fish.recruitment.mean", 10),
    "later survey": (SUMMER_SURVEY, "surveys.s.bias", 0.5),
    "rule": (MANAGED, "managers.m.rule.f", 0.05),
    "capacity": (LOGISTIC, "stocks.fish.carrying_capacity", 20000),
    "effort": ({}, EFFORT, 5),
}


def changes_results(scenario, key, other):
    with warnings.catch_warnings(action="ignore"):
        return not scenario.with_settings({key: other}).run().annual.equals(scenario.run().annual)


@pytest.mark.parametrize("case", USED | UNUSED)
def test_a_value_is_called_replaced_only_if_it_changes_nothing(case):
    changes, key, other = (USED | UNUSED)[case]
    scenario = fishery(years=(2001, 2003), **changes)
    scenario = scenario.with_timeline(Set(at=2001, key=key, value=value_at(scenario, key)))
    assert changes_results(scenario, key, other) == (case in USED)
    assert (explain_if_overruled(scenario, key) is None) == (case in USED)


def test_only_a_users_rule_starts_from_the_stated_effort():
    for rule in CatchTarget(stock="fish", tonnes=50), OpenAccess(initial=100):
        assert explain_if_overruled(
            fishery(Set(at=2001, key=EFFORT, value=rule), trawl=fleet(gear={"price": 1}, cost=1)), EFFORT
        )
    scenario = fishery(Set(at=2001, key=EFFORT, value=lambda outlook: 0.9 * outlook.effort))
    assert changes_results(scenario, EFFORT, 5)
    assert explain_if_overruled(scenario, EFFORT) is None


def test_an_assessment_keeps_the_stated_mortality_in_use():
    foreseen = fishery(Set(at=2001, announced=2000, key=M, value=0.3), **ASSESSED)
    drawn = fishery(uncertain=[Uniform(key=M, low=0.2, high=0.3)], **ASSESSED)
    for scenario in foreseen, drawn:
        assert explain_if_overruled(scenario, M) is None
        assert explain_if_overruled(
            scenario.with_settings({"managers.m.assessment.natural_mortality": 0.2}), M
        )
