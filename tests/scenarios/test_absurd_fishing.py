"""A run at an absurd F gets one warning, which names the fleet, the stock and the likely cause."""

import pytest

from limanda.analysis import compare, tune
from limanda.entities import CatchTarget, Close, Quota
from limanda.scenarios import Choice, Scenario
from support import GEAR, fishery, fleet, grounds

LEFT_OUT = {"catchability": 1.0}


def only_warning(call):
    with pytest.warns(UserWarning, match="at an F of") as heard:
        call()
    (warning,) = heard
    assert warning.filename == __file__
    return str(warning.message)


@pytest.mark.parametrize(
    "options", [{}, {"replicates": 3}, pytest.param({"replicates": 4, "workers": 2}, marks=pytest.mark.slow)]
)
def test_a_catchability_that_was_left_out_is_named(options):
    scenario = fishery(fleets={"nets": fleet(), "trawl": fleet(gear=LEFT_OUT)})
    message = only_warning(lambda: scenario.run(**options))
    assert "trawl fishes fish at an F of 70.3 in 2001" in message
    assert f"{GEAR}.catchability was left out" in message


@pytest.mark.parametrize("fishing", [{"effort": 100}, {"trips": {"vessels": 2}}])
def test_biomass_stocks_and_vessels_are_covered(fishing):
    ling = {"biomass": 9000, "r": 0.3, "carrying_capacity": 12000}
    scenario = Scenario(
        years=(2030, 2030), stocks={"ling": ling}, fleets={"f": fishing | {"catches": {"ling": {}}}}
    )
    assert "fleets.f.catches.ling.catchability" in only_warning(scenario.run)


def test_fish_in_other_areas_do_not_hide_it():
    assert "F of 100 in the area A" in only_warning(grounds(trawl=fleet(gear=LEFT_OUT, areas=["A"])).run)


def test_other_causes_are_told_apart():
    assert "unit of effort" in only_warning(fishery(trawl=fleet(1e5)).run)
    assert "catch target" in only_warning(fishery(trawl=fleet(CatchTarget(stock="fish", tonnes=1e6))).run)


def test_a_comparison_warns_once_and_the_trials_of_a_search_not_at_all():
    only_warning(lambda: compare(fishery().grid({"fleets.trawl.effort": [100, 1e4, 1e5]})))
    found = tune(fishery(), "fleets.trawl.effort", (0, 1e4), metric="ssb", target=1000)
    assert found.trials["value"].max() == 1e4


def test_a_late_collapse_in_a_few_replicates_is_only_a_result():
    scenario = fishery(trawl=fleet({2001: 100, "later": 100}))
    doubt = Choice(key="fleets.trawl.effort.later", values=[100] * 9 + [1e4])
    assert scenario.with_settings({"uncertain": [doubt]}).run(replicates=40).annual["fbar"].max() > 20


@pytest.mark.filterwarnings("default:.* at an F of")
def test_the_command_prints_the_warning(limanda):
    assert (
        limanda("run", "cod", "--set", "fleets.trawl.effort=500", "--no-report").err.count("at an F of") == 1
    )


QUOTA = Quota(at=2001, stock="fish", tonnes=100)


def test_a_quota_does_not_hide_it():
    message = only_warning(fishery(QUOTA, trawl=fleet(gear=LEFT_OUT)).run)
    assert "F of 100 a year while fishing" in message and "catchability was left out" in message


def test_vessels_own_quotas_do_not_hide_it():
    boats = {"trips": {"vessels": 2}, "catches": {"fish": {}}}
    quota = Quota(at=2001, stock="fish", tonnes=100, by_vessel="equal")
    assert "F of 365 a year" in only_warning(fishery(quota, trawl=boats, years=(2001, 2001)).run)


def test_a_fixed_effort_that_empties_one_area_is_named():
    assert "F of 15 in the area C" in only_warning(grounds(trawl=fleet(15, LEFT_OUT, areas=["C"])).run)


@pytest.mark.filterwarnings("error")
def test_a_short_season_that_is_meant_gets_no_warning():
    moved = Close(at="01-04", until="01-01", effort="moved")
    for scenario in (
        fishery(QUOTA, trawl=fleet(1e5)),
        fishery(moved, trawl=fleet(0.5, LEFT_OUT)),
        fishery(moved, trawl=fleet(CatchTarget(stock="fish", tonnes=300), LEFT_OUT)),
    ):
        assert scenario.run().fleets["open_for"].max() < 0.01
