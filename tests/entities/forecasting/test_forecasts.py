"""Tests what a manager's forecast knows and must not know.

With the right information, the F that results is the F that the harvest control rule asked for.
"""

import threading

import numpy as np
import pytest
from pytest import approx

from limanda.entities import (
    CapEffort,
    CatchTarget,
    Close,
    ConstantCatch,
    ConstantF,
    ConstantRecruitment,
    DieOff,
    Factor,
    HockeyStick,
    HockeyStickRecruitment,
    Manager,
    Mixing,
    Quota,
    RecruitmentSeries,
    Set,
    Survey,
)
from limanda.scenarios import load
from support import MATURITY, NUMBERS, SELECTIVITY, WEIGHT, M, Q, baranov, fishery, fleet, stock

F = 0.3
AIM = ConstantF(f=F)
NEXT_YEAR = {"on": "11-15", "starts": "01-01"}
TARGET = {"sets": "catch-target"}
STEADY = stock(numbers=[900, 700, 400, 300], fbar_ages=(3, 3))  # So Fbar is the fully selected F.
YOUNG = {"ages": (0, 3), "numbers": [0, 700, 400, 300], "fbar_ages": (2, 2)}
YOUNG |= {"recruitment": HockeyStickRecruitment(plateau=900, breakpoint=1)}


def managed(*timeline, rule=AIM, survey=None, terms=None, **parts):
    manager = Manager(stock="fish", survey="s", rule=rule, **terms or {})
    surveys = {"s": Survey(**{"stock": "fish", "on": "01-01"} | (survey or {}))}
    usual = {"fish": STEADY, "trawl": fleet(500), "surveys": surveys, "managers": {"m": manager}}
    return fishery(*timeline, **usual | parts)


def fbars(scenario, first=0):
    return scenario.run().annual["fbar"].to_numpy()[first:]


def decisions(scenario, **options):
    return scenario.run(**options).log.of("rule_applied")


def advice(*timeline, f=F, **parts):
    """The catch at an F by year, from a manager who only looks."""
    found = {}

    def look(seen):
        found[seen.year] = seen.catch_at(f)

    run = managed(*timeline, rule=look, **{"trawl": fleet(F / Q)} | parts).run()
    return found, dict(run.annual.select("year", "catch").iter_rows())


def test_a_quota_is_what_the_fleet_takes_at_its_own_pace_until_it_has_caused_the_f():
    run = managed().run()
    assert run.annual["catch"][0] == approx(baranov(2, F / 2, STEADY.numbers), rel=1e-6)
    assert run.annual["fbar"].to_numpy() == approx(F, rel=1e-6)


@pytest.mark.parametrize("terms", [{}, TARGET])
@pytest.mark.parametrize("effort", ["moved", "lost"])
def test_it_knows_a_closed_season(terms, effort):
    season = Close(at="01-01", until="07-01", effort=effort)
    assert fbars(managed(season, terms=terms | NEXT_YEAR), 1) == approx(F, rel=1e-6)


@pytest.mark.parametrize("lag", [0, 1, 2])
def test_it_takes_the_decisions_in_force_from_the_years_between(lag):
    scenario = managed(rule=ConstantF(f=0.8), trawl=fleet(25), terms=NEXT_YEAR | TARGET | {"lag": lag})
    assert fbars(scenario, 1 + lag) == approx(0.8, rel=1e-6)


def test_it_follows_fleets_from_season_to_season_and_area_to_area():
    manager = Manager(stock="cod", survey="s", rule=AIM, first_year=2007, **NEXT_YEAR | TARGET)
    changes = {"surveys": {"s": Survey(stock="cod", on="01-01")}, "managers": {"m": manager}}
    changes |= {"years": (2001, 2012), "stocks.cod.recruitment.sigma": 0}
    assert fbars(load("cod", changes), 7) == approx(F, rel=1e-6)


def test_it_knows_that_fish_mix():
    fish = stock(
        numbers=STEADY.numbers,
        recruit_areas={"nursery": 0.9, "ground": 0.1},
        mixing=Mixing(rates={"nursery": {"ground": 1.0}}, steps_per_year=4),
    )
    parts = {"fish": fish, "trawl": fleet(areas=["ground"]), "areas": ["nursery", "ground"]}
    assert fbars(managed(terms=NEXT_YEAR | TARGET, **parts), 1) == approx(F, rel=1e-6)


@pytest.mark.parametrize("terms", [{}, TARGET])
def test_it_splits_the_catch_as_the_manager_will(terms):
    fleets = {
        "inshore": fleet(400, {"selectivity": [1, 1, 0.3, 0]}),
        "offshore": fleet(400, {"selectivity": [0, 0, 0.5, 1]}),
    }
    split = {"by_fleet": {"inshore": 0.7, "offshore": 0.3}}
    run = managed(fleets=fleets, terms=terms | split, fish=stock(numbers=STEADY.numbers)).run()
    assert run.annual["fbar"].to_numpy() == approx(F, rel=1e-6)
    inshore = run.fleets.filter(fleet="inshore")["landings"].to_numpy()
    assert inshore == approx(0.7 * run.annual["landings"].to_numpy(), rel=1e-6)


def test_it_leaves_the_effort_of_fleets_outside_it_as_it_is():
    scenario = managed(fleets={"trawl": fleet(), "anglers": fleet(50)}, terms=TARGET | {"fleets": ["trawl"]})
    assert scenario.run().fleets.filter(fleet="trawl")["effort"].to_numpy() == approx(25, rel=1e-5)


def test_a_fleet_that_discards_over_its_quota_is_advised_as_one_that_stops():
    discarding = managed(terms={"when_taken": "discard"})
    assert decisions(discarding)["advice"][0] == approx(decisions(managed())["advice"][0])


def test_recruits_of_age_0_cannot_be_caught_before_they_are_spawned():
    parts = {"fish": stock(**YOUNG, spawning_time="07-01"), "survey": {"on": "08-01"}}
    found, caught = advice(terms={"on": "08-01"} | TARGET, **parts)
    assert found == approx(caught, rel=1e-6)


def test_recruits_that_a_survey_sees_on_their_first_day_enter_once_in_a_leap_year_too():
    parts = {"fish": stock(**YOUNG, spawning_time="02-15"), "survey": {"on": "02-15"}}
    assert fbars(managed(terms=NEXT_YEAR | TARGET, years=(2001, 2006), **parts), 1) == approx(F, rel=1e-6)


def test_advice_within_a_year_counts_what_was_caught_before_the_survey():
    found, caught = advice(survey={"on": "06-01"}, terms={"on": "09-01"} | TARGET)
    assert found == approx(caught, rel=1e-6)


@pytest.mark.parametrize("lag", [1, 2])
def test_a_lag_is_whole_calendar_years_whatever_their_length(lag):
    latest = {}

    def look(seen):
        latest[seen.year] = int(seen.times[-1])

    managed(rule=look, survey={"on": "02-15"}, terms={"on": "02-15", "lag": lag}, years=(2001, 2009)).run()
    assert latest == {year: year - lag for year in range(2001 + lag, 2010)}


@pytest.mark.parametrize("bias", [0.6, 1.5])
def test_it_starts_from_the_surveys_view_of_the_stock(bias):
    found, _ = advice(survey={"bias": bias}, terms=TARGET)
    assert found[2001] == approx(bias * baranov(F, numbers=STEADY.numbers), rel=1e-6)


def test_a_surveys_error_carries_into_the_advice():
    log = managed(survey={"sigma": 0.4}, terms=TARGET).run(replicates=5).log.filter(end=2001.5)
    errors = log.of("surveyed")["index"].to_numpy() / (np.array(STEADY.numbers) @ WEIGHT)
    assert log.of("rule_applied")["advice"].to_numpy() == approx(errors * baranov(F, numbers=STEADY.numbers))


def test_coming_recruits_are_the_mean_of_the_last_five_years():
    series = dict(zip(range(2001, 2010), [1000, 300, 2000, 500, 1500, 800, 100, 3000, 9000], strict=True))
    fish = stock(recruitment=RecruitmentSeries(values=series), fbar_ages=(3, 3))
    found, _ = advice(fish=fish, terms=NEXT_YEAR | TARGET, years=(2001, 2009))
    numbers = NUMBERS
    for year in range(2002, 2010):
        alive = numbers * np.exp(-M - F * SELECTIVITY)
        older = [*alive[:2], alive[2:].sum()]
        expected = np.mean([series[past_year] for past_year in range(max(2001, year - 5), year)])
        assert found[year] == approx(baranov(F, numbers=np.array([expected, *older])), rel=1e-6)
        numbers = np.array([series[year], *older])


def test_it_never_sees_a_future_deviation():
    fish = stock(recruitment=ConstantRecruitment(mean=900, sigma=0.8))
    first = decisions(managed(fish=fish, terms=NEXT_YEAR | {"implementation_sigma": 0.3}), replicates=4)
    assert first.filter(first["time"] < 2002)["advice"].round(6).n_unique() == 1


def test_it_never_sees_next_years_environment():
    def advised(heat):
        growth = {"model": "von-bertalanffy", "recruit_length": 1, "k": 0.4, "max_length": 8}
        growth |= {"environment": Factor(series="heat", slope=0.1, reference=10)}
        fish = stock(growth=growth, weight={"curve": "power", "a": 0.01, "b": 3})
        environment = {"heat": {2001: 10, 2002: heat}}
        return decisions(managed(fish=fish, terms=NEXT_YEAR, environment=environment, years=(2001, 2002)))

    assert advised(14)["advice"][0] == advised(10)["advice"][0]


@pytest.mark.parametrize(
    "mishap",
    [
        lambda **known: DieOff(at="2002-02-01", stock="fish", fraction=0.4, **known),
        lambda **known: Set(at="2002-02-01", key="stocks.fish.natural_mortality", factor=3, **known),
    ],
)
def test_it_foresees_what_befalls_the_fish_only_if_that_is_announced(mishap):
    plain, sudden, announced = (
        managed(*entries, terms=NEXT_YEAR | TARGET) for entries in ([], [mishap()], [mishap(announced=2001)])
    )
    assert decisions(sudden)["advice"][0] == decisions(plain)["advice"][0]
    assert fbars(sudden)[1] > 1.1 * F
    assert fbars(announced, 1) == approx(F, rel=1e-6)


def test_it_knows_what_scripts_have_done_to_the_fleets_since_the_survey():
    def spring_rest(world):
        while True:
            yield world.calendar.next("03-01")
            world.fleets["trawl"].stop()
            yield world.calendar.next("06-01")
            world.fleets["trawl"].resume()
            world.set("fleets.trawl.catches.fish.catchability", 2 * Q)

    scenario = managed(terms=NEXT_YEAR | TARGET, years=(2001, 2002)).with_process(spring_rest)
    rested = Close(at="2001-03-01", until="2001-06-01", effort="lost")
    refitted = Set(at="2001-06-01", key="fleets.trawl.catches.fish.catchability", value=2 * Q)
    scheduled = managed(rested, refitted, terms=NEXT_YEAR | TARGET)
    assert decisions(scenario)["advice"][0] == approx(decisions(scheduled)["advice"][0], rel=1e-6)


def test_a_rules_memory_that_cannot_be_copied_is_left_out_with_a_warning():
    def locked(view):
        view.memory["lock"] = threading.Lock()
        return 500

    with pytest.warns(UserWarning, match="empty memory"):
        assert fbars(managed(trawl=fleet(locked), terms=NEXT_YEAR), 1) == approx(F, rel=1e-6)


def test_a_trigger_is_held_against_the_spawners_at_spawning_time():
    scenario = managed(
        rule=HockeyStick(trigger=1, f=F), survey={"on": "11-01"}, terms=NEXT_YEAR | TARGET, years=(2001, 2020)
    )
    run = scenario.run()
    assert run.log.of("rule_applied")["ssb"][-1] == approx(run.annual["ssb"][-1], rel=1e-4)
    assert run.log.of("surveyed")["ssb"][-1] < 0.8 * run.annual["ssb"][-1]


def test_a_survey_before_spawning_is_carried_on_to_it():
    found = decisions(managed(rule=HockeyStick(trigger=1, tonnes=100), trawl=fleet()))["ssb"][0]
    alive = np.array(STEADY.numbers) * np.exp(-(M + 100 * Q * SELECTIVITY) * 0.3)
    assert found == approx(alive @ (WEIGHT * MATURITY))


@pytest.mark.parametrize(
    ("limit", "entries", "parts"),
    [
        ("the fishing that the fleets can do", [], {"trawl": fleet(25)}),
        ("a limit on effort", [CapEffort(at=2001, effort=25)], {}),
        ("a limit on effort", [], {"trawl": fleet(max_effort=25), "terms": TARGET}),
        ("another quota", [Quota(at=2001, stock="fish", tonnes=50)], {}),
        (
            "fishing that the decision cannot stop",
            [],
            {"fleets": {"trawl": fleet(), "anglers": fleet()}, "terms": {"fleets": ["trawl"]}},
        ),
    ],
)
def test_the_log_names_the_limit_that_keeps_a_rule_from_its_f(limit, entries, parts):
    run = managed(*entries, **parts).run()
    assert set(run.log.of("rule_applied")["limit"]) == {limit}
    assert limit in run.log.filter(kind="rule_applied").diary().events["text"][0]
    assert run.annual["fbar"][0] != approx(F, rel=0.01)


def test_advice_beyond_the_fleets_reach_is_still_the_catch_at_that_f():
    found = decisions(managed(trawl=fleet(25)))["advice"][0]
    assert found == approx(baranov(F, numbers=STEADY.numbers), rel=1e-6)


def test_fleets_outside_it_that_cause_too_much_leave_nothing():
    scenario = managed(fleets={"trawl": fleet(), "anglers": fleet()}, terms={"fleets": ["trawl"]})
    assert set(decisions(scenario)["tonnes"]) == {0}


def test_the_log_names_max_change_only_where_it_altered_the_advice():
    rule = ConstantCatch(tonnes={2001: 200, 2002: 200, 2003: 100})
    log = managed(rule=rule, terms={"max_change": 0.2}, years=(2001, 2003)).run().log
    found = log.filter(kind="rule_applied").diary().events
    assert log.of("rule_applied").select("tonnes", "limit").rows() == [
        (200, None),
        (200, None),
        (160, "max_change"),
    ]
    assert ["max_change" in text for text in found["text"]] == [False, False, True]


def test_max_change_neither_undoes_a_ban_nor_keeps_one():
    rule = ConstantCatch(tonnes={2001: 200, 2002: 0, 2003: 0, 2004: 90, 2005: 200})
    assert decisions(managed(rule=rule, terms={"max_change": 0.2}))["tonnes"].to_list() == [
        200,
        0,
        0,
        90,
        108,
    ]


@pytest.mark.parametrize(
    ("limit", "parts"),
    [
        ("fleets that fish on and discard", {"terms": {"when_taken": "discard"}}),
        (
            "chance in the fleets' choices",
            {"trawl": fleet(lambda view: 500 + 100 * view.random.uniform("wind"))},
        ),
    ],
)
def test_the_log_says_when_the_f_is_not_the_managers_to_set(limit, parts):
    assert set(decisions(managed(**parts))["limit"]) == {limit}


def test_a_target_beyond_reach_gets_all_the_f_that_is_left_where_effort_is_lost():
    fish = stock(numbers=STEADY.numbers, recruit_areas={"N": 0.8, "S": 0.2})
    scenario = managed(Close(at=2001, areas="N", effort="lost"), fish=fish, areas=["N", "S"], terms=TARGET)
    most = fbars(scenario.with_settings({"managers.m.rule": ConstantCatch(tonnes=1e9)}))[0]
    assert most < F and fbars(scenario)[0] == approx(most, rel=1e-4)


def test_advice_for_a_year_that_has_had_too_much_f_is_its_catch_scaled_down():
    found = decisions(managed(terms={"on": "07-01"})).row(0, named=True)
    assert found["limit"] == "fishing that the decision cannot stop"
    assert found["advice"] == approx(baranov(2, 0.5, STEADY.numbers) * F / 1)  # Half a year at an F of 2.


def test_a_target_in_force_is_solved_again_for_the_stock_as_it_is_seen():
    aiming = fleet(CatchTarget(stock="fish", tonnes=400))
    parts = {"trawl": aiming, "survey": {"on": "06-01", "bias": 0.6}, "terms": NEXT_YEAR | TARGET}
    idle = Set(at="2001-08-01", key="fleets.trawl.cost", factor=1)
    assert decisions(managed(**parts))["advice"][0] == approx(decisions(managed(idle, **parts))["advice"][0])
