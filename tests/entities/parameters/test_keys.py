"""A dotted key reaches a setting whether its table is at its default, absent, a bare tag or in a file."""

import pytest

from limanda.entities import ExploreImitate, FixedShares, Production, Set
from limanda.scenarios import Choice, load, open_run
from limanda.sim import InputError
from support import fishery, grounds, refused, same, written

EXPLORE = "fleets.boats.trips.choice.explore"
LING = """
    years = [2030, 2030]
    areas = ["a", "b"]
    zones.z = ["a"]
    stocks.ling = { biomass = { a = 4000, b = 5000 }, r = 0.3, carrying_capacity = 12000 }
    fleets.boats = { catches.ling.catchability = 1e-4, trips.vessels = 3 }
"""


@pytest.mark.slow
def test_a_default_rules_key_can_be_set_drawn_changed_and_stored():
    usual = load(written("ling.toml", LING))
    changed = load("ling.toml", {EXPLORE: 0.9})
    assert changed.fleets["boats"].trips.choice == ExploreImitate(explore=0.9)
    assert usual.with_settings({EXPLORE: 0.9}) == changed
    run = changed.run(out="out")
    assert open_run("out").scenario == changed
    same(usual.with_settings({"uncertain": [Choice(key=EXPLORE, values=[0.9])]}).run().fleets, run.fleets)
    same(usual.with_timeline(Set(at=2030, key=EXPLORE, value=0.9)).run().fleets, run.fleets)


def test_the_default_allocation_and_a_default_list_take_keys():
    trawl = (
        grounds()
        .with_settings({"fleets.trawl.allocation.shares.A": 1, "fleets.trawl.seasons.0": 2})
        .fleets["trawl"]
    )
    assert (trawl.allocation, trawl.seasons) == (FixedShares(shares={"A": 1}), (2,))
    with refused("rule", "missing"):
        fishery().with_settings({"fleets.trawl.allocation.power": 2})


def test_a_bare_tag_a_function_and_a_bare_zone_take_keys():
    assessment = "managers.council.assessment"
    managed = load("yellowtail-managed", {assessment: "production", f"{assessment}.r": 0.4})
    assert managed.managers["council"].assessment == Production(r=0.4)
    rule = "fleets.trawl.allocation"
    own = grounds().with_settings({rule: lambda view: view.open, f"{rule}.loyalty": 0.5})
    assert own.fleets["trawl"].allocation.loyalty == 0.5
    later = grounds(Set(at=2002, key=rule, value="gravity")).with_settings({"timeline.0.value.power": 2})
    assert later.timeline[0].value == {"rule": "gravity", "power": 2}
    assert load(written("ling.toml", LING), {"zones.z.areas": ["b"]}).zones["z"].areas == ("b",)


def test_one_value_of_a_table_in_a_file_can_be_set():
    written("cost.csv", "year,cost\n2030,5\n2031,6\n")
    text = LING.replace("trips.vessels = 3", 'effort = 1, cost.file = "cost.csv"')
    scenario = load(written("ling.toml", text), {"fleets.boats.cost.2030": 9})
    assert scenario.fleets["boats"].cost == {"2030": 9, "2031": 6}


def test_a_factor_on_a_key_that_is_not_given_says_so():
    with refused("max_effort is not given"):
        fishery(Set(at=2002, key="fleets.trawl.max_effort", factor=2))


@pytest.mark.parametrize(
    "key",
    [
        "stocks.fish.fbar_ages.0",
        "fleets.trawl.catches.fish.landed_fraction.0",
        "stocks.fish.natural_mortality.1",
    ],
)
def test_a_position_in_a_list_that_is_not_given_asks_for_the_whole_list(key):
    with pytest.raises(InputError, match=f"{key}: .*ive the whole list"):
        fishery().with_settings({key: 1})


def test_the_timeline_asks_for_the_whole_list_too():
    with pytest.raises(InputError, match="Give the whole list first"):
        fishery().with_timeline(Set(at=2002, key="fleets.trawl.catches.fish.landed_fraction.0", value=0.5))


def test_load_asks_for_the_whole_list_too():
    with pytest.raises(InputError, match="Give the whole list first"):
        load(written("ling.toml", LING), {"fleets.boats.seasons.0": 2})


def test_a_list_that_is_given_first_has_positions_and_keeps_its_own_errors():
    ages = "stocks.fish.fbar_ages"
    assert fishery().with_settings({ages: [1, 4], f"{ages}.0": 2}).stocks["fish"].fbar_ages == (2, 4)
    with pytest.raises(InputError, match="expected a range within 1 to 4"):
        fishery().with_settings({ages: [1, 4], f"{ages}.0": 9})
