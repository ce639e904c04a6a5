"""A cap on effort is an amount for a fishing year: it binds only below what would be spent."""

import pytest
from pytest import approx

from limanda.entities import CapEffort, CatchTarget, Close, DieOff, Gravity, Quota, Set, When
from limanda.scenarios import Scenario, Uniform
from support import fleet, grounds, same

FIRST_HALF = Close(at="01-01", until="07-01")
SECOND_HALF = Close(at="07-01", until="01-01")
ALWAYS = When(measure="biomass", above=1)
EFFORT = "fleets.trawl.effort"
JULY_CUT = Set(at="07-01", until="01-01", key=EFFORT, value=20)


def fished(*timeline, effort=100, **changes):
    return grounds(*timeline, trawl=fleet(effort, **changes), years=(2001, 2002)).run().fleets


def days(*timeline, **changes):
    rows = fished(*timeline, **changes)
    return [rows.filter(year=year)["effort"].sum() for year in (2001, 2002)]


CASES = {
    "early closure": ([FIRST_HALF], {}, 50),
    "late closure": ([SECOND_HALF], {}, 50),
    "seasons": ([FIRST_HALF], {"seasons": [3, 1]}, 25),
    "moved": ([Close(at="01-01", until="07-01", effort="moved")], {}, 100),
    "lost area": ([Close(at="07-01", until="01-01", areas="A", effort="lost")], {}, 250 / 3),
    "lost best area": ([Close(at=2001, areas="A", effort="lost")], {"allocation": Gravity()}, 50),
    "triggered stop": ([Close(at="01-01", until="07-01", when=ALWAYS)], {}, 50),
    "triggered loss": ([Close(at=2001, areas="A", effort="lost", when=ALWAYS)], {}, 200 / 3),
    "late start": ([Set(at="01-01", until="07-01", key="fleets.trawl.effort", value=0)], {}, 50),
    "early quota": ([Quota(at=2001, until=2001.5, stock="fish", tonnes=0)], {}, 50),
    "dated cut": ([JULY_CUT], {}, 60),
    "dated factor": ([Set(at="04-01", until="10-01", key=EFFORT, factor=0.1)], {}, 55),
    "cut in a table": (
        [Set(at=2001.5, key=f"{EFFORT}.2001", value=10)],
        {"effort": {2001: 100, 2002: 100}},
        55,
    ),
    "cut and closure": ([JULY_CUT, Close(at="10-01", until="01-01")], {"seasons": [3, 1]}, 77.5),
}


@pytest.mark.parametrize("case", CASES)
def test_a_limit_above_what_is_spent_changes_nothing(case):
    timeline, changes, spent = CASES[case]
    free = fished(*timeline, **changes).filter(year=2001)
    assert free["effort"].sum() == approx(spent)
    same(fished(*timeline, CapEffort(at=2001, effort=spent + 1), **changes).filter(year=2001), free)


@pytest.mark.parametrize("case", CASES)
def test_a_binding_limit_gives_its_amount(case):
    timeline, changes, _ = CASES[case]
    assert days(*timeline, CapEffort(at=2001, effort=20), **changes) == approx([20, 20])


def test_max_effort_is_a_capacity_which_cannot_be_saved_up_in_a_closed_season():
    assert days(FIRST_HALF, max_effort=60) == approx([30, 30])
    assert days(FIRST_HALF, max_effort=100) == approx([50, 50])


def test_a_cap_in_mid_year_leaves_what_is_unspent_or_its_part_for_the_rest_of_the_year():
    assert days(FIRST_HALF, CapEffort(at=2001.5, effort=60)) == approx([50, 50])
    assert days(FIRST_HALF, CapEffort(at=2001.5, effort=40)) == approx([40, 40])
    assert days(CapEffort(at=2001.5, effort=110), seasons=[1, 3]) == approx([100, 100])
    assert days(CapEffort(at=2001.5, effort=40)) == approx([50 + 20, 40])


def test_a_cap_that_is_given_in_two_parts_allows_no_more():
    parts = CapEffort(at=2001, until=2001.5, effort=40), CapEffort(at=2001.5, effort=40)
    assert days(Close(at="10-01", until="01-01"), *parts) == approx([40, 40])


def test_a_fishing_year_allows_for_a_closure_after_new_year():
    closure = Close(at=2002, until=2002.25)
    assert days(closure, CapEffort(at=2001.5, until=2002.5, effort=80, year_starts="07-01")) == approx(
        [100, 75]
    )
    # Of the 60 days, 40 fall in the half year before 1 January, and 20 in the open quarter after it.
    assert days(closure, CapEffort(at=2001.5, until=2002.5, effort=60, year_starts="07-01")) == approx(
        [90, 70]
    )


def test_a_catch_target_may_speed_up_within_its_years_limit():
    die_off = DieOff(at=2001.5, stock="fish", fraction=0.5)
    target = CatchTarget(stock="fish", tonnes=100)
    free = fished(die_off, effort=target).filter(year=2001)
    limited = fished(die_off, CapEffort(at=2001, effort=free["effort"].sum() + 0.1), effort=target)
    same(limited.filter(year=2001), free)


def test_an_entry_that_alters_nothing_moves_no_effort_during_a_stop():
    stop = Close(at="03-01", until="09-01", when=ALWAYS)
    nothing = Set(at=2001.5, key="fleets.trawl.effort", factor=1)
    cap = CapEffort(at=2001, effort=40)
    same(fished(stop, cap, nothing, fixed_cost=1), fished(stop, cap, fixed_cost=1))


def test_each_replicate_has_its_own_account():
    quota = Quota(at=2001, stock="fish", tonnes=120, by_quarter=[0.1, 0.1, 0.1, 0.7])
    doubt = Uniform(key="timeline.1.effort", low=20, high=60)
    scenario = grounds(quota, CapEffort(at=2001, effort=40), uncertain=[doubt], years=(2001, 2002))
    same(scenario.run(replicates=3).fleets, scenario.run(replicates=3, one_at_a_time=True).fleets)


def test_vessels_get_what_is_unspent_of_a_cap_that_begins_in_mid_year():
    ling = {"biomass": 9000, "r": 0.3, "carrying_capacity": 12000}
    boats = {"trips": {"vessels": 2}, "catches": {"ling": {"catchability": 1e-4}}}
    scenario = Scenario(years=(2030, 2030), stocks={"ling": ling}, fleets={"f": boats})
    run = scenario.with_timeline(FIRST_HALF, CapEffort(at=2030.5, effort=60)).run()
    assert run.fleets["effort"].sum() == approx(60)


def test_a_fleet_keeps_no_more_of_a_limit_than_a_dated_cut_will_let_it_spend():
    run = grounds(JULY_CUT, CapEffort(at=2001, effort=36), years=(2001, 2001)).run()
    assert run.log.of("effort_set")["effort"].to_list() == approx([52, 20])


def test_what_several_cuts_leave_over_is_shared_among_the_other_periods():
    cuts = Set(at=2001.5, key=EFFORT, value=45), Set(at=2001.75, key=EFFORT, value=5)
    run = grounds(*cuts, CapEffort(at=2001, effort=40), years=(2001, 2001)).run()
    assert run.log.of("effort_set")["effort"].to_list() == approx([55, 45, 5])


def test_a_fishing_year_allows_for_next_years_effort():
    effort = {2001: 100, 2002: 20}
    terms = {"at": 2001.5, "until": 2002.5, "year_starts": "07-01"}
    assert days(CapEffort(effort=61, **terms), effort=effort) == approx([100, 20])
    assert days(CapEffort(effort=36, **terms), effort=effort) == approx([50 + 26, 20])


def test_a_cut_is_foreseen_from_its_announcement_until_its_repeal():
    cut = {"at": 2001.5, "until": 2002, "key": EFFORT, "value": 20}
    # The fleet spends 20 at the cap's pace of 80, and 25 at its own once it has the news.
    assert days(Set(announced=2001.25, **cut), CapEffort(at=2001, effort=80)) == approx([20 + 25 + 10, 80])
    assert days(Set(repealed=2001.25, **cut), CapEffort(at=2001, effort=80)) == approx([80, 80])


def test_a_cut_does_not_lift_the_limit_on_an_effort_that_a_manager_sets():
    manager = {"stock": "fish", "survey": "s", "rule": {"rule": "constant-f", "f": 0.5}, "sets": "effort"}
    managed = {"surveys": {"s": {"stock": "fish", "on": "year"}}, "managers": {"m": manager}}
    scenario = grounds(CapEffort(at=2001, effort=40), years=(2001, 2002), **managed)
    same(scenario.with_timeline(JULY_CUT).run().fleets, scenario.run().fleets)


@pytest.mark.slow
def test_each_replicate_foresees_its_own_cut_in_forecasts_too():
    manager = {"stock": "fish", "survey": "s", "rule": {"rule": "constant-f", "f": 0.1}}
    scenario = grounds(
        JULY_CUT,
        CapEffort(at=2001, effort=40),
        years=(2001, 2002),
        surveys={"s": {"stock": "fish", "on": "year"}},
        managers={"m": manager},
        uncertain=[Uniform(key="timeline.0.value", low=0, high=60), Uniform(key=EFFORT, low=30, high=100)],
    )
    same(scenario.run(replicates=4).fleets, scenario.run(replicates=4, one_at_a_time=True).fleets)
