"""Tests a biomass stock that grows logistically, against the logistic equation."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from limanda.analysis import audit
from limanda.entities import BiomassStock, Fleet, Gear, Quota, Set
from limanda.scenarios import Lognormal, Scenario
from support import fishery, refused, same

R, K, FIRST, Q = 0.7, 1000.0, 300.0, 0.002


def logistic(*timeline, effort=100, fish=None, fleet=None, **changes):
    stock = BiomassStock(**{"biomass": FIRST, "r": R, "carrying_capacity": K} | (fish or {}))
    trawl = Fleet(effort=effort, catches={"fish": Gear(catchability=Q)}, **fleet or {})
    return fishery(*timeline, fish=stock, trawl=trawl, **changes)


def integrated(f, years, biomass=FIRST):
    """The biomass and the catch after some years."""

    def slopes(_, state):
        return R * state[0] * (1 - state[0] / K) - f * state[0], f * state[0]

    return solve_ivp(slopes, (0, years), [biomass, 0], rtol=1e-11, atol=1e-11).y[:, -1]


@pytest.mark.parametrize("f", [0, 0.2, R, 3])
def test_it_follows_the_logistic_equation_under_fishing(f):
    run = logistic(effort=f / Q).run(detail="cohorts")
    assert (run.annual["end_biomass"][-1], run.annual["catch"].sum()) == approx(integrated(f, 5), rel=1e-7)
    assert run.annual["fbar"].to_numpy() == approx(f) and audit(run).passed


def test_half_of_r_gives_the_greatest_steady_yield():
    last = logistic(effort=R / 2 / Q, years=(2001, 2080)).run(detail="yearly").annual.row(-1, named=True)
    assert (last["biomass"], last["catch"]) == approx((K / 2, R * K / 4))


def test_a_quota_closes_at_its_moment_and_a_target_is_met():
    tonnes = integrated(0.8, 0.3)[1]
    run = logistic(Quota(at=2001, stock="fish", tonnes=tonnes), effort=200, fleet={"seasons": [2, 0]}).run()
    assert run.log.of("quota_exhausted")["time"][0] == approx(2001.3, abs=1e-8)
    target = logistic(effort={"rule": "catch-target", "stock": "fish", "tonnes": 120}).run()
    assert target.annual["catch"].to_numpy() == approx(120)


def test_a_manager_gets_its_f():
    manager = {"stock": "fish", "survey": "s", "rule": {"rule": "constant-f", "f": 0.3}}
    run = logistic(effort=500, surveys={"s": {"stock": "fish", "on": "01-01"}}, managers={"m": manager}).run()
    assert run.annual["fbar"].to_numpy() == approx(0.3, rel=1e-5)


def test_each_area_grows_to_its_own_capacity():
    def ends(**fish):
        def look(world):
            yield world.calendar.at(2060)
            found.extend(map(world.stocks["fish"].biomass_in, "AB"))

        found = []
        logistic(effort=0, fish=fish, areas=list("AB"), years=(2001, 2060)).with_process(look).run()
        return found

    assert ends(biomass={"A": 10, "B": 30}) == approx([250, 750])
    assert ends(recruit_areas={"A": 0.5, "B": 0.5}, carrying_capacity={"A": 70, "B": 5}) == approx([70, 5])
    assert ends(carrying_capacity={"A": 70, "B": 0}) == approx([70, 0])


def test_looking_changes_no_f_where_areas_differ():
    def look(world):
        while True:
            yield world.calendar.after(days=11)

    fleet = {"allocation": {"rule": "fixed", "shares": {"A": 0.9, "B": 0.1}}}
    scenario = logistic(effort=900, fish={"biomass": {"A": 200, "B": 100}}, fleet=fleet, areas=list("AB"))
    same(scenario.run().annual, scenario.with_process(look).run().annual)


def test_its_growth_may_be_drawn_and_changed():
    drawn = [
        Lognormal(key=f"stocks.fish.{key}", sigma=0.3, multiply=True) for key in ("r", "carrying_capacity")
    ]
    scenario = logistic(Quota(at=2001, stock="fish", tonnes=70), uncertain=drawn)
    same(scenario.run(replicates=3).annual.filter(replicate=1), scenario.run(only=1).annual)
    halted = logistic(Set(at=2002, key="stocks.fish.r", value=0), effort=0).run().annual
    assert halted["end_biomass"].to_numpy() == approx(K / (1 + (K / FIRST - 1) * np.exp(-R)))


@pytest.mark.parametrize(
    ("fish", "words"),
    [
        ({"carrying_capacity": None}, ["carrying_capacity", "missing"]),
        ({"carrying_capacity": 0}, ["carrying_capacity", "more than 0"]),
        ({"predation_rate": 0.1}, ["predation_rate", "does not go with r"]),
        ({"biomass": {"al": 5}}, ["biomass", "unknown area"]),
    ],
)
def test_wrong_settings_are_named(fish, words):
    with refused(*words):
        logistic(fish=fish)


def test_a_biomass_stock_has_no_numbers_caught_and_its_account_balances_in_tonnes():
    ling = {"biomass": 9000, "r": 0.3, "carrying_capacity": 12000}
    gear = {"catchability": 1e-3, "landed_fraction": 0.8, "discard_survival": 0.5}
    fleets = {"f": {"effort": 100, "catches": {"ling": gear}}}
    run = Scenario(years=(2030, 2031), stocks={"ling": ling}, fleets=fleets).run(detail="cohorts")
    assert set(run.fleets.select("landed_numbers", "discarded_numbers").rows()) == {(None, None)}
    caught = run.log.of("caught").select("landed_numbers", "discarded_numbers", "dead_discards")
    assert set(caught.rows()) == {(None, None, None)}
    checked = audit(run)
    assert checked.passed and checked.cohorts["dead_discards"][0] == approx(run.annual["discards"].sum() / 2)
