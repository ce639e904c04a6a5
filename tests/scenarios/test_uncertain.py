"""Tests that every number in a scenario can be uncertain, and then varies within one batch."""

import pytest

from limanda.entities.parameters.keys import join_key
from limanda.scenarios import Choice, Lognormal, Rows, Scenario, Uniform, open_run
from limanda.sim import BatchWarning
from support import fishery, refused, same, written

WARMTH = {"series": "heat", "slope": 0.1, "reference": 10.0}
GROWTH = {"model": "von-bertalanffy", "recruit_length": 10.0, "k": 0.4, "size_classes": [0.4, 0.6]}
FISH = {
    "ages": [0, 2],
    "plus_group": True,
    "numbers": [0.0, 500.0, 300.0],
    "natural_mortality": 0.3,
    "weight": {"curve": "power", "a": 1e-5, "b": 3.0},
    "maturity": {"curve": "logistic", "midpoint": 25.0, "slope": 0.3},
    "spawning_time": "04-01",
    "recruitment": {
        "model": "beverton-holt",
        "steepness": 0.7,
        "r0": 900.0,
        "sigma": 0.3,
        "autocorrelation": 0.3,
    },
    "growth": GROWTH
    | {"max_length": 50.0, "max_length_sd": 4.0, "seasons": [1.0, 2.0], "environment": WARMTH},
}
GEAR = {
    "catchability": 0.9,
    "selectivity": {"curve": "knife-edge", "start": 24.0},
    "landed_fraction": {"curve": "table", "sizes": [15.0, 30.0], "values": [0.2, 0.8]},
    "discard_survival": 0.3,
    "price": {"curve": "dome", "peak": 35.0, "left": 20.0, "right": 30.0},
}
GROWING = {
    "environment": {"heat": {"2001": 10.5, "2002": 9.0}},
    "stocks": {"fish": FISH},
    "fleets": {"trawl": {"effort": 0.8, "seasons": [1.0, 0.5], "catches": {"fish": GEAR}}},
    "surveys": {"s": {"stock": "fish", "on": "09-01", "bias": 0.9, "sigma": 0.2, "sample_size": 20}},
    "managers": {
        "m": {
            "stock": "fish",
            "survey": "s",
            "on": "10-01",
            "starts": "01-01",
            "rule": {"rule": "hockey-stick", "limit": 10.0, "trigger": 300.0, "f": 0.3, "floor": 0.1},
            "carry_over": 0.2,
            "implementation_sigma": 0.1,
            "implementation_bias": 1.1,
        }
    },
}
PLAIN = {
    "catchability": {"A": 1.0, "B": 0.7},
    "selectivity": [0.3, 1.0],
    "landings_weight": [0.5, 1.2],
    "price": 2.0,
}
BY_AREA = {
    "areas": ["A", "B"],
    "environment": {"heat": 10.5},
    "stocks": {
        "fish": {
            "ages": [1, 2],
            "numbers": [800.0, 500.0],
            "natural_mortality": [0.3, 0.2],
            "weight": [0.4, 1.0],
            "maturity": [0.3, 0.9],
            "fecundity": 5.0,
            "female_share": 0.6,
            "earlier_ssb": 400.0,
            "recruitment": {
                "model": "ricker",
                "spawners": "eggs",
                "a": 0.7,
                "b": 1e-4,
                "floor": 850.0,
                "environment": WARMTH,
            },
            "distribution": [{"on": "07-01", "shares": {"A": 0.4}, "rest": "B"}],
            "mixing": {"rates": {"A": {"B": 0.8}}, "steps_per_year": 2},
        }
    },
    "fleets": {
        "open": {
            "effort": {"rule": "open-access", "initial": 0.3, "response": 0.4},
            "allocation": {"rule": "gravity", "power": 1.5, "loyalty": 0.3, "min_difference": 0.2},
            "max_effort": 0.35,
            "cost": 300.0,
        },
        "aimed": {
            "effort": {"rule": "catch-target", "stock": "fish", "tonnes": 60.0, "stop_below": 780.0},
            "allocation": {"rule": "logit", "sensitivity": 3.0},
        },
        "boats": {
            "effort": {"rule": "environment", "scale": 0.2, "factors": [WARMTH]},
            "allocation": {
                "rule": "vessels",
                "count": 30,
                "explore": 0.3,
                "imitate": 0.4,
                "noise": 0.3,
                "memory": 0.4,
            },
        },
    },
    "timeline": [
        {"at": 2001.2, "action": "quota", "stock": "fish", "tonnes": 150.0, "carry_over": 0.1},
        {"at": 2001.3, "action": "cap-effort", "effort": 0.25, "until": "09-01"},
        {"at": 2001.4, "action": "die-off", "stock": "fish", "fraction": 0.2},
        {"at": 2001.6, "action": "release", "stock": "fish", "numbers": 90.0},
        {
            "at": 2002.1,
            "action": "set",
            "key": "stocks.fish.natural_mortality",
            "factor": 1.2,
            "until": "06-01",
        },
        {"at": 2002.1, "action": "set", "key": "environment.heat", "value": 9.5},
    ],
}
for name, fleet_table in BY_AREA["fleets"].items():
    fleet_table |= {"decisions_per_year": 2, "catches": {"fish": PLAIN if name == "open" else {}}}
POLLOCK = {
    "biomass": 1000.0,
    "constant_predation": 5.0,
    "predation_rate": 0.02,
    "growth": 0.08,
    "spawning_stress": 0.04,
}
POLLOCK |= {"growth_compensation": 0.2, "stress_compensation": 0.3, "exploitable_share": 0.7}
BIOMASS = {
    "stocks": {"fish": POLLOCK | {"exploitable_decline": 0.5, "sex_products": 0.2}},
    "fleets": {"trawl": {"effort": 0.3, "catches": {"fish": {}}}},
    "surveys": {"s": {"stock": "fish", "on": "quarter"}},
    "managers": {
        "m": {
            "stock": "fish",
            "survey": "s",
            "rule": {"rule": "index-trend", "gain": 2.0},
            "max_change": 0.05,
        }
    },
}
TABLES = {"growing": GROWING, "by area": BY_AREA, "biomass": BIOMASS}


def numbers_in(table, *path):
    if isinstance(table, float) and table and path[-1] != "at" and "size_classes" not in path:
        yield join_key(*path)
    if isinstance(table, dict | list):
        items = table.items() if isinstance(table, dict) else enumerate(table)
        for key, item in items:
            yield from numbers_in(item, *path, str(key))


def check(table, keys):
    doubts = [Lognormal(key=key, sigma=0.02, multiply=True) for key in keys]
    scenario = Scenario.read(table | {"years": [2001, 2002], "uncertain": doubts})
    batch = scenario.run(replicates=3, detail="events")
    one_at_a_time = scenario.run(replicates=3, detail="events", one_at_a_time=True)
    same(batch.log.events, one_at_a_time.log.events)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key"), [(name, key) for name in TABLES for key in numbers_in(TABLES[name])]
)
def test_one_uncertain_number_gives_in_a_batch_what_it_gives_alone(name, key):
    check(TABLES[name], [key])  # Had they run apart, the warning would have been an error.


@pytest.mark.parametrize("name", TABLES)
def test_so_do_all_of_them_together(name):
    check(TABLES[name], numbers_in(TABLES[name]))


def test_an_uncertain_date_makes_replicates_run_apart_and_says_so():
    scenario = fishery(uncertain=[Uniform(key="stocks.fish.spawning_time", low=0.2, high=0.6)])
    with pytest.warns(BatchWarning, match="spawning_time is uncertain, but a date must be the same"):
        log = scenario.run(replicates=3, detail="events").log
    spawned = log.of("spawned").filter(log.of("spawned")["time"] < 2002)["time"] - 2001
    assert spawned.to_list() == pytest.approx(log.of("parameter_drawn")["drawn"].to_list())


@pytest.mark.parametrize(
    "doubt",
    [
        Choice(key="fleets.trawl.decisions_per_year", values=[2, 4]),
        Choice(key="stocks.fish.spawning_time", values=[0, 0.5]),
    ],
    ids=["whole number", "date"],
)
def test_a_choice_of_dates_or_whole_numbers_makes_a_batch_for_each(doubt):
    scenario = fishery(uncertain=[doubt, Lognormal(key="fleets.trawl.effort", sigma=0.2, multiply=True)])
    batch, apart = (
        scenario.run(replicates=7, detail="events", one_at_a_time=one_at_a_time)
        for one_at_a_time in (False, True)
    )
    same(batch.log.events, apart.log.events)
    assert set(batch.log.of("parameter_drawn").filter(key=doubt.key)["drawn"]) == set(doubt.values)


def test_replicates_take_the_rows_of_a_file_in_turn():
    written("sub/draws.csv", ",stocks.fish.numbers.0,fleets.trawl.effort\n1,10,50\n2,20,60\n3,30,70\n")
    scenario = fishery(uncertain=[Rows(file="sub/draws.csv")])
    run = scenario.run(replicates=5, out="run")
    first = run.annual.filter(year=2001)
    assert first["recruits"].to_list() == [10, 20, 30, 10, 20]
    assert first["fbar"].to_numpy() / first["fbar"][0] == pytest.approx([1, 1.2, 1.4, 1, 1.2])
    same(scenario.run(only=4).annual, run.annual.filter(replicate=4))
    assert open_run("run").scenario == scenario
    draws = [{"distribution": "rows", "file": "sub/draws.csv", "decimal": "."}]
    assert fishery().with_settings({"uncertain": draws}) == scenario
    with refused("uncertain.0", "'efort'"):
        fishery(uncertain=[Rows(values={"fleets.trawl.efort": [1]})])
    with refused("has a column 'id'"):
        Rows(file=written("ids.csv", "id,fleets.trawl.effort\n1,50\n"))
