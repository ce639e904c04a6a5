"""Tests the rules by which a fleet allocates its effort among areas."""

import numpy as np
import pytest
from pytest import approx

from limanda.entities import AllocationFunction, BestArea, Close, DieOff, EqualCpue, Gravity, Logit, Vessels
from limanda.scenarios import Scenario
from limanda.sim import RuleError
from support import NUMBERS, baranov, efforts, fleet, grounds, refused

RICHNESS = np.array([0.5, 0.3, 0.2])
PRICED = {"price": 100}


def run_with(rule, *timeline, effort=300, **changes):
    return grounds(*timeline, trawl=fleet(effort, PRICED, allocation=rule, **changes)).run()


def assert_balanced(rates, effort):
    used = effort > 0
    assert rates[used] == approx(rates[used].max(), rel=1e-8)
    assert (rates[~used] <= rates[used].min() * (1 + 1e-8)).all()


@pytest.mark.parametrize(("effort", "areas_used"), [(30, 1), (600, 2), (3000, 3)])
def test_under_equal_cpue_no_used_area_pays_less_than_an_unused_one(effort, areas_used):
    spent = efforts(run_with(EqualCpue(), effort=effort))
    nonzero_efforts = np.maximum(spent, 1e-9)
    rates = np.array(
        [baranov(0.004 * e, numbers=NUMBERS * r) / e for e, r in zip(nonzero_efforts, RICHNESS, strict=True)]
    )
    assert_balanced(rates, spent)
    assert (np.count_nonzero(spent), spent.sum()) == (areas_used, approx(effort))


def test_fleets_that_equalise_reach_a_joint_balance():
    nearly_alike = {"catchability": {"A": 0.004, "B": 0.00401, "C": 0.004}}
    fleets = {
        "trawl": fleet(500, allocation="equal-cpue"),
        "net": fleet(700, nearly_alike, allocation="equal-cpue"),
    }
    run = grounds(fleets=fleets).run()
    qs, spent = (
        np.array([[0.004] * 3, [0.004, 0.00401, 0.004]]),
        np.array([efforts(run), efforts(run, name="net")]),
    )
    total = (qs * spent).sum(0)
    per_f = np.array([baranov(f, numbers=NUMBERS * r) / f for f, r in zip(total, RICHNESS, strict=True)])
    for q, effort in zip(qs, spent, strict=True):
        assert_balanced(q * per_f, effort)


@pytest.mark.parametrize("rule", [EqualCpue, BestArea, Gravity, Logit, Vessels])
def test_dear_travel_keeps_the_fleet_near_home(rule):
    def at_home(cost):
        run = run_with(
            rule(measure="profit"), effort=60, cost={"A": cost, "B": cost, "C": 0}, decisions_per_year=4
        )
        return efforts(run, 2003)[2] / 60

    assert at_home(1000) > 0.8 > 0.4 > at_home(0)


def test_best_area_goes_where_last_period_was_best():
    run = run_with(BestArea(), DieOff(at=2001.01, stock="fish", fraction=0.99, area="A"))
    assert (efforts(run).tolist(), efforts(run, 2002).tolist()) == ([300, 0, 0], [0, 300, 0])


def test_gravity_and_logit_weigh_areas_by_their_rates():
    assert efforts(run_with(Gravity(power=2))) / 300 == approx(RICHNESS**2 / (RICHNESS**2).sum())
    odds = np.exp(3 * RICHNESS / 0.5)
    assert efforts(run_with(Logit(sensitivity=3))) / 300 == approx(odds / odds.sum())


def test_imitation_gathers_vessels_on_the_rich_ground():
    def on_rich_ground(imitate):
        rule = Vessels(count=400, explore=0, imitate=imitate, noise=0.05, informed=False)
        return efforts(run_with(rule, effort=1, decisions_per_year=4), 2003)[0]

    assert on_rich_ground(0.8) > 0.9
    assert on_rich_ground(0) == approx(1 / 3, abs=0.08)


def test_exploring_alone_also_finds_the_rich_ground():
    rule = Vessels(count=400, explore=0.3, imitate=0, noise=0, informed=False)
    assert efforts(run_with(rule, effort=1, decisions_per_year=12), 2004)[0] == approx(0.8, abs=0.05)


def test_loyalty_holds_part_of_the_effort_back():
    run = run_with(BestArea(loyalty=0.7), DieOff(at=2001.01, stock="fish", fraction=0.99, area="A"))
    assert efforts(run, 2002) == approx([210, 90, 0])


@pytest.mark.parametrize("rule", [BestArea, EqualCpue])
def test_a_difference_that_the_fleet_cannot_detect_moves_nobody(rule):
    def moved(least):
        run = run_with(
            rule(min_difference=least), DieOff(at=2001.01, stock="fish", fraction=0.7, area="A"), effort=30
        )
        return efforts(run, 2002)[1] > 0

    assert (moved(0.01), moved(0.6)) == (True, False)


def test_the_fleet_decides_again_when_an_area_closes_and_opens():
    run = run_with(BestArea(), Close(at=2001.25, until=2001.5, areas="A"))
    assert efforts(run) == approx([225, 75, 0])
    decided = run.log.of("allocated").filter(area="A").head(3)
    assert decided.select("time", "share", "open").rows() == [
        (2001, 1, True),
        (2001.25, 0, False),
        (2001.5, 1, True),
    ]
    assert run.log.why(decided["id"][1]).events["kind"][-1] == "regulation_began"


def test_a_users_rule_sees_what_a_fleet_could_know():
    views = []

    def rule(view):
        views.append((view.would_catch(50), view.would_earn(50), view.prices, view.costs, view.catch_rates))
        return {"B": 3, "C": 1}

    run = run_with(rule, cost=2)
    would_catch, would_earn, prices, costs, _ = views[0]
    assert would_catch == approx(baranov(0.2) * RICHNESS)
    assert would_earn == approx(100 * would_catch - 100)
    assert (prices, list(costs)) == ({"fish": approx(100)}, [2, 2, 2])
    assert efforts(run) == approx([0, 225, 75])
    assert views[1][-1][1] == approx(run.fleets["landings"][1] / 225)
    assert run.log.of("allocated").filter(time=2002)["catch_rate"].to_list() == approx(views[1][-1])


@pytest.mark.parametrize(
    "answer", [[1, np.nan, 1], [1, -1, 1], [1, 1], None, "A", {"D": 1}, [0, 0, 0], np.inf, 2]
)
def test_a_rule_that_returns_nonsense_is_stopped_with_its_name_and_the_date(answer):
    def wayward(view):
        return answer if view.year == 2003 else view.open

    with pytest.raises(RuleError, match="wayward") as caught:
        run_with(AllocationFunction(function=wayward))
    assert caught.value.__notes__ == ["Simulated date: 2003-01-01"]


def test_seeking_profit_needs_a_price():
    with refused("allocation.measure", "price"):
        grounds(trawl=fleet(allocation=Gravity(measure="profit")))


def test_informed_vessels_start_on_the_grounds_that_they_believe_best():
    assert efforts(run_with(Vessels(explore=0, noise=0.02))).tolist() == [300, 0, 0]
    assert 0 < efforts(run_with(Vessels(explore=0, noise=1)))[2] < 100


def test_a_users_rule_has_money_rates_a_memory_and_its_own_dice():
    seen = []

    def rule(view):
        view.memory["calls"] = view.memory.get("calls", 0) + 1
        seen.append((view.memory["calls"], view.random.uniform("whim")))
        assert view.revenue_rates == approx(100 * view.catch_rates)
        assert view.profit_rates == approx(view.revenue_rates - 2)
        return view.open

    run_with(rule, Close(at=2001.5, areas="A"), cost=2)
    calls, whims = zip(*seen, strict=True)
    assert calls == (1, 2, 3, 4, 5, 6)
    assert whims[0] == whims[1] != whims[2]


def efforts_beside_a_loss(rule, far_cost, cost=100):
    """The efforts on grounds whose revenue is 200, 300 and 100 a day."""
    biomass = {"fair": 2000, "best": 3000, "far": 1000}
    boats = {
        "effort": 1,
        "cost": {"fair": cost, "best": cost, "far": far_cost},
        "allocation": {"measure": "profit"} | rule,
        "catches": {"ling": {"catchability": 1e-4, "price": 1000}},
    }
    ling = {"biomass": biomass, "r": 0.3, "carrying_capacity": biomass}
    scenario = Scenario(years=(2030, 2031), areas=list(biomass), stocks={"ling": ling}, fleets={"f": boats})
    return scenario.run().fleets["effort"].to_numpy()


@pytest.mark.parametrize("far_cost", [1000, 1e6])
@pytest.mark.parametrize(
    ("rule", "cost", "ratio"),
    [
        ({"rule": "logit"}, 100, np.exp(-2.5)),
        ({"rule": "logit"}, 500, np.exp(-2.5)),
        ({"rule": "gravity"}, 100, 0.5),
    ],
)
def test_an_area_that_loses_money_leaves_the_split_among_the_others(rule, cost, ratio, far_cost):
    fair, best, *_ = efforts_beside_a_loss(rule, far_cost, cost)
    assert fair / best == approx(ratio)
