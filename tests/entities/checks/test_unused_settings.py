"""Tests that a setting which can have no effect is warned of, and that no other is."""

import warnings

import pytest

from limanda.entities import (
    BanDiscards,
    CapEffort,
    Close,
    ConstantCatch,
    ConstantRecruitment,
    Manager,
    Quota,
    RecruitmentSeries,
    Set,
    Survey,
    When,
)
from limanda.entities.checks.unused.search import find_unused_settings
from limanda.scenarios import Choice, Lognormal, Uniform, bundled, load
from support import GEAR, fishery, fleet, grounds, stock
from vessel_fisheries import two_grounds

AUTOCORRELATION = "stocks.fish.recruitment.autocorrelation"
SIGMA = "stocks.fish.recruitment.sigma"
LOW = When(measure="ssb", below=1)


def unused(scenario):
    return [f"{found.key} {found.scope}".strip() for found in find_unused_settings(scenario)]


def autocorrelated(*timeline, **changes):
    """Return a fishery whose recruitment has an autocorrelation, but no sigma."""
    fish = stock(recruitment=ConstantRecruitment(mean=900, autocorrelation=0.5))
    return fishery(*timeline, fish=fish, **changes)


def managed(**keys):
    manager = Manager(**{"stock": "fish", "rule": ConstantCatch(tonnes=100), "survey": "s"} | keys)
    return fishery(surveys={"s": Survey(stock="fish", on="06-01")}, managers={"m": manager})


@pytest.mark.parametrize("options", [{}, {"replicates": 3, "one_at_a_time": True}, {"out": "results"}])
def test_a_run_warns_once_with_the_key_and_the_reason(options):
    scenario = autocorrelated(uncertain=[Lognormal(key="fleets.trawl.effort", sigma=0.1, multiply=True)])
    with warnings.catch_warnings(record=True, action="always") as heard:
        scenario.run(**options)
    assert [str(warning.message) for warning in heard] == [
        f"{AUTOCORRELATION} has no effect: recruitment has no sigma or residuals, so it does not vary."
    ]


def test_the_check_command_warns_and_finds_the_scenario_ready(limanda):
    with warnings.catch_warnings(action="always"):
        printed = limanda(
            "check",
            "pollock",
            "--set",
            "stocks.pollock.exploitable_decline=0",
            "--set",
            "stocks.pollock.sex_products=0.1",
        )
    assert printed.err.count("stocks.pollock.sex_products has no effect: ") == 1
    assert "ready to run" in printed.out


def test_making_a_scenario_does_not_warn_since_more_may_be_added():
    with warnings.catch_warnings(record=True, action="always") as heard:
        autocorrelated().with_timeline(Set(at=2003, key=SIGMA, value=0.4)).run()
    assert heard == []


@pytest.mark.parametrize("name", bundled())
def test_no_bundled_scenario_has_an_unused_setting(name):
    assert unused(load(name)) == []


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        ({"timeline": [Set(at=2003, until=2004, key=SIGMA, value=0.4)]}, []),
        ({"timeline": [Set(at=2001, when=LOW, key=SIGMA, value=0.4)]}, []),
        ({"timeline": [Set(at=2003, repealed=2002, key=SIGMA, value=0.4)]}, [AUTOCORRELATION]),
        ({"uncertain": [Choice(key=SIGMA, values=[0, 0.4, 0, 0])]}, []),
        ({"uncertain": [Choice(key=SIGMA, values=[0])]}, [AUTOCORRELATION]),
        ({"processes": [lambda world: None]}, []),
    ],
)
def test_a_setting_that_something_may_bring_into_play_is_not_unused(changes, keys):
    assert unused(autocorrelated().with_settings(changes)) == keys


def test_two_changes_give_a_setting_its_effect_only_if_they_overlap():
    memory = Set(at=2002, until=2003, key=AUTOCORRELATION, value=0.5)
    assert unused(fishery(memory, Set(at=2002.5, key=SIGMA, value=0.4))) == []
    assert unused(fishery(memory, Set(at=2003, key=SIGMA, value=0.4))) == [AUTOCORRELATION]


@pytest.mark.parametrize(
    ("changes", "source"),
    [
        ({"timeline": [Close(at=2002), Set(at=2003, key=AUTOCORRELATION, value=0.5)]}, "timeline.1"),
        ({"uncertain": [Uniform(key=AUTOCORRELATION, low=-0.5, high=0.5)]}, "uncertain.0"),
    ],
)
def test_a_value_from_the_timeline_or_a_draw_is_traced_to_its_entry(changes, source):
    (found,) = find_unused_settings(fishery().with_settings(changes))
    assert found.key == AUTOCORRELATION and found.reason.endswith(source)


def test_lost_effort_is_unused_by_vessels_and_only_by_them():
    vessels = two_grounds(Close(at=2025.5, areas="near", effort="lost"))
    assert unused(vessels) == ["timeline.0.effort"]
    assert unused(vessels.with_settings({"timeline.0.effort": "moved"})) == []
    mixed = vessels.with_settings({"fleets.trawl": {"effort": 0.1, "catches": {"fish": {}}}})
    assert unused(mixed) == ["timeline.0.effort on boats"]
    assert unused(mixed.with_settings({"timeline.0.fleets": ["trawl"]})) == []


def test_the_keys_of_vessels_that_need_ports_friends_or_a_grid_are_unused_without_those():
    choice = {"rule": "explore-imitate", "imitate": 0.5, "reach": 2}
    scenario = two_grounds(speed=9, friends=1, choice=choice, changes={"ports": {}})
    keys = ("speed", "steaming_cost", "friends", "choice.imitate", "choice.reach")
    assert unused(scenario) == [f"fleets.boats.trips.{key}" for key in keys]


@pytest.mark.parametrize(
    "close",
    [
        lambda world: world.apply(Close(areas="near", effort="lost")),
        lambda world: world.areas["near"].close(effort="lost"),
    ],
)
def test_a_script_that_asks_vessels_to_lose_effort_is_warned(close):
    with pytest.warns(UserWarning, match="Close.effort has no effect: .* vessels"):
        two_grounds().with_process(close).run()


@pytest.mark.parametrize(
    ("timeline", "keys"),
    [
        ([Set(at=2002, key="fleets.trawl.cost", factor=2)], ["timeline.0"]),
        (
            [Set(at=2002, key="fleets.trawl.cost", factor=2), Set(at=2001, key="fleets.trawl.cost", value=1)],
            [],
        ),
        ([Set(at=2002, key="fleets.trawl.effort", factor=0)], []),
        ([Close(at=2002, repealed=2003)], ["timeline.0.repealed"]),
        ([Close(at="03-01", until="06-01", repealed=2003)], []),
        ([CapEffort(at="01-01", last_year=2002, effort=1)], ["timeline.0.last_year on when the entry ends"]),
        ([BanDiscards(at=2002, stock="fish")], ["timeline.0"]),
        (
            [
                BanDiscards(at=2002, stock="fish"),
                Quota(at=2001, stock="fish", tonnes=9, when_taken="discard"),
            ],
            [],
        ),
        ([Quota(at=2001, stock="fish", tonnes=9, payback=1)], ["timeline.0.payback"]),
        ([Quota(at=2001.5, stock="fish", tonnes=9, payback=1)], []),
        (
            [Quota(at=2001, stock="fish", tonnes={2001: 9, 2002: 5, "later": 7}, pooled_years=2)],
            ["timeline.0.tonnes.2002"],
        ),
        (
            [Quota(at=2001, stock="fish", tonnes=9), Quota(at=2001, stock="fish", tonnes=5, fleets="trawl")],
            ["timeline.0 while timeline.1 holds"],
        ),
    ],
)
def test_an_entry_that_can_do_nothing_is_named(timeline, keys):
    assert unused(fishery(*timeline)) == keys


def test_a_factor_that_is_drawn_for_a_key_of_zero_is_unused():
    drawn = Lognormal(key=f"{GEAR}.discard_survival", sigma=0.1, multiply=True)
    assert unused(fishery(uncertain=[drawn])) == [f"uncertain.0 on {drawn.key}"]


def test_a_change_to_a_year_that_has_passed_is_unused():
    trawl = fleet({2001: 50, 2002: 60, "later": 70})
    assert unused(fishery(Set(at=2003, key="fleets.trawl.effort.2002", value=1), trawl=trawl)) == [
        "timeline.0"
    ]
    assert unused(fishery(Set(at=2002.5, key="fleets.trawl.effort.2002", value=1), trawl=trawl)) == []


@pytest.mark.parametrize("sets", ["catch-target", "effort"])
@pytest.mark.parametrize(("date", "is_unused"), [(2002.5, False), (2003, True)])
def test_a_change_of_effort_is_unused_once_a_manager_decides_that(sets, date, is_unused):
    base = managed(sets=sets, first_year=2003)
    changed = base.with_timeline(Set(at=date, key="fleets.trawl.effort", value=10))
    assert unused(changed) == ["timeline.0"] * is_unused
    landings = [scenario.run().annual["landings"].to_list() for scenario in (base, changed)]
    assert (landings[0] == pytest.approx(landings[1], rel=1e-5)) == is_unused


def test_a_closure_that_no_fleet_could_meet_is_unused():
    closure = Close(at=2002, areas="C")
    assert unused(grounds(closure, trawl=fleet(areas=["A", "B"]))) == ["timeline.0"]
    assert unused(grounds(closure, trawl=fleet(areas=["A", "C"]))) == []


@pytest.mark.parametrize(
    ("keys", "never_decides"),
    [
        ({"lag": 3.5}, False),
        ({"lag": 3.6}, True),
        ({"rule": "rb", "on": "07-01"}, False),
        ({"rule": "rb", "on": "05-01"}, True),
        ({"assessment": {"model": "production", "min_years": 3}}, False),
        ({"assessment": {"model": "production", "min_years": 4}}, True),
        ({"first_year": 2005, "on": "10-01", "starts": "01-01"}, True),
    ],
)
def test_a_manager_is_unused_exactly_if_it_never_decides(keys, never_decides):
    scenario = managed(**keys)
    assert unused(scenario) == ["managers.m"] * never_decides
    assert scenario.run().log.of("rule_applied").is_empty() == never_decides


@pytest.mark.parametrize(("ages", "first"), [((1, 4), 0), ((0, 3), 50)])
def test_a_series_whose_first_year_gives_way_to_numbers_is_unused_in_that_year(ages, first):
    series = RecruitmentSeries(values=dict.fromkeys(range(2001, 2006), 900))
    fish = stock(ages=ages, numbers=[first, 1, 1, 1], recruitment=series)
    assert unused(fishery(fish=fish)) == ["stocks.fish.recruitment.values.2001"]


def test_a_branch_adds_no_unused_setting():
    run = fishery(Close(at=2002, until=2004), Quota(at=2004, stock="fish", tonnes=9)).run()
    assert unused(run.branch(2003, CapEffort(effort=5), repeal=True).scenario) == []


@pytest.mark.parametrize("key", ["landings_weight", "discards_weight"])
def test_a_weight_in_the_catch_of_a_biomass_stock_is_said_to_multiply_tonnes(key):
    with pytest.warns(UserWarning, match=f"{key}: .* multiplies"):
        two_grounds(gear={key: 2, "landed_fraction": 0.5})


def assert_is_unused_exactly_if_results_are_the_same(scenario, key, value, *, is_unused):
    changed = scenario.with_settings({key: value})
    assert unused(changed) == [key] * is_unused
    assert changed.run().annual.equals(scenario.run().annual) == is_unused


@pytest.mark.parametrize(
    ("dates", "is_unused"),
    [({"at": 2001}, True), ({"at": 2001.5}, False), ({"at": 2001, "until": 2005}, False)],
)
def test_discard_survival_is_unused_under_a_ban_for_the_whole_run(dates, is_unused):
    scenario = fishery(BanDiscards(stock="fish", **dates), trawl=fleet(gear={"landed_fraction": 0.5}))
    key = f"{GEAR}.discard_survival"
    assert_is_unused_exactly_if_results_are_the_same(scenario, key, 0.5, is_unused=is_unused)


def test_discard_survival_counts_in_a_forecast_that_outlasts_the_run_and_the_ban():
    scenario = managed(rule={"rule": "constant-f", "f": 0.2}, sets="effort", on="07-01", year_starts="07-01")
    scenario = scenario.with_settings({f"{GEAR}.landed_fraction": 0.5})
    banned = scenario.with_timeline(BanDiscards(at=2001, until=2006, stock="fish"))
    assert unused(banned.with_settings({f"{GEAR}.discard_survival": 0.5})) == []


@pytest.mark.parametrize("areas", [["near"], ["near", "far"]])
@pytest.mark.parametrize("rule", ["explore-imitate", "best-known", "logit"])
def test_vessels_with_one_area_have_nowhere_to_explore(rule, areas):
    scenario = two_grounds(far=2, vessels=3, patience_days=1, choice={"rule": rule}, fleet={"areas": areas})
    key = "fleets.boats.trips.choice.explore"
    assert_is_unused_exactly_if_results_are_the_same(scenario, key, 0.9, is_unused=len(areas) == 1)
