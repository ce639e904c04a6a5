"""Tests what fleets remember, when they decide again, and how their catch targets are solved."""

import numpy as np
import pytest
from pytest import approx

from limanda.analysis import reference_points
from limanda.entities import (
    BevertonHolt,
    CapEffort,
    CatchTarget,
    Close,
    ConstantRecruitment,
    EqualCpue,
    Factor,
    Gravity,
    Mixing,
    OpenAccess,
    Power,
    Quota,
    Set,
    Vessels,
    VonBertalanffy,
    on_arrays,
)
from support import GEAR, M, Q, baranov, efforts, fishery, fleet, grounds, same, stock

EFFORT = "fleets.trawl.effort"


def target(tonnes):
    return CatchTarget(stock="fish", tonnes=tonnes)


def test_a_cap_that_never_binds_moves_no_effort():
    scenario = grounds(trawl=fleet(900, allocation=EqualCpue()))
    same(scenario.run().fleets, scenario.with_timeline(CapEffort(at="2001-07-01", effort=1e6)).run().fleets)


def test_loyalty_is_to_the_whole_of_the_last_period():
    scenario = grounds(trawl=fleet(allocation=Gravity(loyalty=1)))
    run = scenario.with_timeline(Close(at="2001-10-01", until=2002, areas="A")).run()
    assert efforts(run, 2002) == approx(efforts(run, 2001))
    assert efforts(run, 2002)[0] == approx(efforts(scenario.run())[0] * 0.75)


def test_a_rule_that_is_asked_again_sees_each_replicates_own_date():
    @on_arrays
    def offshore_from_april(view):
        month = np.asarray(view.date, "datetime64[D]").astype("datetime64[M]").astype(int) % 12 + 1
        return {"A": 1.0, "B": 1.0, "C": np.where(month >= 4, 9.0, 1.0)}

    shares = {"A": 0.4, "B": 0.3, "C": 0.3}
    scenario = grounds(
        Quota(at=2004, stock="fish", areas="A", tonnes=52),
        fish=stock(recruitment=ConstantRecruitment(mean=900, sigma=0.8), recruit_areas=shares),
        trawl=fleet(300, allocation=offshore_from_april),
    )
    batch = scenario.run(seed=1, replicates=6)
    months = batch.log.filter(end=2004.99).of("quota_exhausted")["date"].dt.month()
    assert months.min() < 4 <= months.max()
    for replicate in range(6):
        same(batch.fleets.filter(replicate=replicate), scenario.run(seed=1, only=replicate).fleets)


def test_a_closure_added_by_a_branch_meets_a_yearly_one_as_on_the_timeline():
    scenario = fishery(Close(at="02-01", until="06-01", effort="moved"))
    autumn = Close(at="2003-08-01", until="2003-12-01", effort="lost")
    same(scenario.with_timeline(autumn).run().fleets, scenario.run().branch(2003, autumn).fleets)


def test_open_access_starts_alike_in_one_area_and_in_two_halves():
    def effort(areas):
        fish = stock(recruit_areas=dict.fromkeys(areas, 1 / len(areas)))
        trawl = fleet(gear={"catchability": Q * len(areas), "price": 1}, cost=2)
        opening = Set(at=2003, key=EFFORT, value=OpenAccess(initial=20))
        run = fishery(opening, fish=fish, trawl=trawl, areas=areas).run()
        return [efforts(run, year).sum() for year in (2003, 2004)]

    assert effort(["east", "west"]) == approx(effort(["all"]))
    assert effort(["all"])[0] == approx(20)


@pytest.mark.parametrize("decisions", [1, 2, 4])
def test_open_access_responds_in_proportion_to_the_length_of_its_period(decisions):
    free = fleet(OpenAccess(initial=10, response=0.6), {"price": 1}, cost=1e-9, decisions_per_year=decisions)
    levels = 10 * np.exp(0.6 * np.arange(decisions) / decisions)  # With next to no cost, the margin is 1.
    assert efforts(fishery(trawl=free).run()) == approx([levels.mean()])


def test_open_access_takes_up_where_it_left_off():
    free = fleet(OpenAccess(initial=10, response=0.6), {"price": 1}, cost=1e-9)
    run = fishery(Set(at=2003, until=2005, key=EFFORT, value=1.0), trawl=free).run()
    assert run.fleets["effort"].to_list() == approx([10, 10 * np.exp(0.6), 1, 1, 10 * np.exp(1.2)])


def test_vessels_choose_alike_in_any_order_of_areas():
    scenario = grounds(richness=(0.4, 0.4, 0.2), trawl=fleet(allocation=Vessels(count=200, noise=0)))
    runs = (scenario.with_settings({"areas": list(order)}).run(seed=1) for order in ("ABC", "CBA"))
    one, other = (run.fleets.sort("year", "area") for run in runs)
    same(one, other)
    assert one["effort"][:3].to_list() == approx([48, 48, 3], abs=10)


@pytest.mark.parametrize(("memory", "years_in_a"), [(0, 2), (0.5, 3), (0.7, 4)])
def test_vessels_leave_a_spoilt_area_as_fast_as_their_memory_lets_them(memory, years_in_a):
    """A gives 5 and B gives 2. From the second year A gives 0, so the belief in it is 5 x memory ^ years."""
    rule = Vessels(count=5, explore=0, imitate=0, noise=0, memory=memory)
    spoilt = Set(at=2002, key=f"{GEAR}.catchability", value={"A": 0, "B": Q, "C": Q})
    numbers = [900, 900 * np.exp(-M)]  # With next to no fishing, the stock stays as it is.
    shares = {"A": 0.625, "B": 0.25, "C": 0.125}
    fish = stock(ages=(1, 2), numbers=numbers, plus_group=False, weight=1, maturity=1, recruit_areas=shares)
    run = grounds(spoilt, fish=fish, trawl=fleet(0.001, {"selectivity": 1}, allocation=rule)).run()
    in_a = run.fleets.filter(area="A")["effort"].to_numpy() / 0.001
    assert in_a == approx([1] * years_in_a + [0] * (5 - years_in_a))


def test_lost_effort_is_lost_to_a_fleet_with_a_target_too():
    scenario = grounds(trawl=fleet(target(300)))
    run = scenario.with_timeline(Close(at=2001, areas="A", effort="lost")).run()
    assert efforts(run) == approx(efforts(scenario.run()) * [0, 1, 1])
    assert run.log.of("target_missed")["shortfall"][0] == approx(150)


@pytest.mark.filterwarnings("ignore:.* at an F of")
def test_a_fleet_gives_up_a_hopeless_target_where_fish_mix_too():
    mixing = Mixing(rates={"A": {"B": 0.1}, "B": {"A": 0.1}})
    fish = stock(recruit_areas={"A": 0.5, "B": 0.5}, mixing=mixing, fbar_ages=(3, 3))
    trawl = fleet(target(1e6), {"selectivity": 1})
    assert fishery(fish=fish, trawl=trawl, areas=["A", "B"]).run().annual["fbar"][0] == approx(20, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.* at an F of")
def test_a_target_comes_back_from_the_effort_limit():
    growth = VonBertalanffy(recruit_length=10, k=0.6, max_length=60)
    fish = stock(weight=Power(a=1e-5, b=3), growth=growth)

    def second_year(tonnes, *timeline):
        trawl = fleet(target({2001: 1e6, 2002: tonnes}), {"selectivity": 1})
        return fishery(*timeline, fish=fish, trawl=trawl, years=(2001, 2002)).run().annual.row(1, named=True)

    reachable = second_year(0, Set(at=2002, key=EFFORT, value=1 / Q))["catch"]
    found = second_year(reachable)
    assert (found["catch"], found["fbar"]) == approx((reachable, 1), rel=1e-6)


def test_fleets_that_both_follow_the_fish_meet_their_targets_together():
    gears = {
        "trawl": {"catchability": {"A": 2.0, "B": 0.5, "C": 0}, "selectivity": [0, 0.5, 1, 1]},
        "nets": {"catchability": {"A": 1.2, "B": 1.0, "C": 0}, "selectivity": [1, 1, 0.5, 0.2]},
    }

    def landings(wanted):
        fleets = {name: fleet(wanted[name], gear, allocation=EqualCpue()) for name, gear in gears.items()}
        run = grounds(richness=(0.375, 0.625, 0), fleets=fleets, years=(2001, 2001)).run()
        return {name: run.fleets.filter(fleet=name)["landings"].sum() for name in gears}

    reachable = landings(dict.fromkeys(gears, 1.5))
    assert landings({name: target(tonnes) for name, tonnes in reachable.items()}) == approx(
        reachable, rel=1e-6
    )


def test_a_target_plans_for_a_closed_season():
    run = fishery(Close(at=2001.5, until=2002), trawl=fleet(target(baranov(0.6, 0.5)))).run()
    assert efforts(run) == approx([0.3 / Q])


def msy(scenario):
    return reference_points(scenario).filter(point="Fmsy").row(0, named=True)


def test_msy_is_that_of_the_scenarios_mean_environment():
    warmth = Factor(series="heat", slope=0.2, reference=10)
    fish = stock(recruitment=BevertonHolt(a=1200, b=300, environment=warmth))
    scenario = fishery(fish=fish, environment={"heat": 12}, years=(2001, 2100))
    point = msy(scenario)
    run = scenario.with_settings({EFFORT: 100 * point["effort_multiple"]}).run(detail="yearly")
    assert run.annual["landings"][-1] == approx(point["yield_tonnes"], rel=1e-5)


def test_reference_points_scale_the_effort_that_a_fleet_may_spend():
    def beside_nets(trawl):
        fleets = {"trawl": trawl, "nets": fleet(gear={"selectivity": [0, 0, 0.5, 1]})}
        return msy(fishery(fish=stock(recruitment=BevertonHolt(a=1200, b=300)), fleets=fleets))

    assert beside_nets(fleet(500, max_effort=25)) == approx(beside_nets(fleet(25)))


def test_a_reference_point_says_when_it_rests_on_mean_shares():
    points = reference_points(grounds(trawl=fleet(allocation=Vessels())))
    assert "trawl by area are held at their mean" in points.filter(point="F40")["note"].item()


@pytest.mark.parametrize("effort", [target(300), 100])
@pytest.mark.parametrize("fate", [None, "moved", "lost"])
def test_closing_each_of_a_fleets_areas_closes_its_season(effort, fate):
    def closing(*groups):
        entries = (Close(at="07-01", until="11-01", areas=areas, effort=fate) for areas in groups)
        trawl = fleet(effort, areas=["A", "B"], allocation=Gravity(loyalty=0.5), decisions_per_year=4)
        return grounds(*entries, trawl=trawl).run().fleets.drop("open_for")

    same(closing("A", "B"), closing(None))
    same(closing(["A", "B"]), closing(None))


def test_closures_that_overlap_make_a_season_of_the_time_that_they_share():
    entries = (
        Close(at=2001, until=2001.5, areas=["A", "B"], effort="moved"),
        Close(at=2001.25, areas="C", effort="moved"),
    )
    assert efforts(grounds(*entries).run()) == approx([100 / 3] * 3)


def test_a_fleet_remembers_rates_for_a_unit_of_effort_however_short_its_period():
    seen = []

    def look(view):
        seen.append(view.catch_rates[0])
        return 100

    fishery(trawl=fleet(look, decisions_per_year=4)).run()
    assert seen[1] == approx(baranov(100 * Q, 0.25) / 25)


@pytest.mark.parametrize(("back", "grows"), [(2002.6, False), (2002.4, True)])
def test_open_access_learns_from_a_period_only_if_it_governed_most_of_it(back, grows):
    free = fleet(OpenAccess(initial=10, response=0.6), {"price": 1}, cost=1e-9)
    run = fishery(Set(at=2002, until=back, key=EFFORT, value=1.0), trawl=free).run()
    resumed, part = 10 * np.exp(0.6), back - 2002
    assert efforts(run, 2003) == approx([(part + (1 - part) * resumed) * np.exp(0.6) if grows else resumed])


def test_a_closure_moves_only_the_exploring_vessels_that_would_have_gone_there():
    scenario = grounds(trawl=fleet(allocation=Vessels(count=600, explore=1)))
    free, shut = efforts(scenario.run()), efforts(scenario.with_timeline(Close(at=2001, areas="A")).run())
    assert shut[0] == 0 and shut[1:] == approx(free[1:] + free[0] / 2, abs=4)
    assert free == approx([100 / 3] * 3, abs=6)


def test_effort_costs_nothing_unless_a_cost_is_given():
    assert set(fishery().run().fleets["cost"]) == {0}


@pytest.mark.filterwarnings("ignore:.* at an F of")
def test_joint_targets_come_back_from_the_effort_limit():
    fish = stock(weight=Power(a=1e-5, b=3), growth=VonBertalanffy(recruit_length=10, k=0.6, max_length=60))

    def second_year(tonnes, *timeline):
        fleets = {name: fleet(target({2001: 1e6, 2002: tonnes}), {"selectivity": 1}) for name in "ab"}
        return (
            fishery(*timeline, fish=fish, fleets=fleets, years=(2001, 2002)).run().annual.row(1, named=True)
        )

    reachable = second_year(0, *(Set(at=2002, key=f"fleets.{name}.effort", value=0.5 / Q) for name in "ab"))
    assert second_year(reachable["catch"] / 2)["fbar"] == approx(1, rel=1e-6)
