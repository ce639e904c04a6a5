"""Tests reference points under the settings that are in force in a given year."""

import pytest
from pytest import approx

from limanda.analysis import reference_points, yield_curve
from limanda.entities import BanDiscards, BevertonHolt, Close, Gear, Quota, Set, When
from support import GEAR, Q, fishery, fleet, grounds, refused, same, stock

HOLT = BevertonHolt(a=1200, b=300)
FISH, MESH = stock(recruitment=HOLT), [0, 0.2, 1, 1]
NEW_MESH = {"key": f"{GEAR}.selectivity", "value": MESH}
SPREAD = stock(recruitment=HOLT, recruit_areas={"A": 0.5, "B": 0.3, "C": 0.2})
DISCARDING = fleet(gear={"landed_fraction": [0, 0.5, 1, 1], "discard_survival": 0.5})


@pytest.mark.parametrize(
    ("entry", "year", "holds"),
    [
        ({"at": "2003-07-01"}, 2002, False),
        ({"at": "2003-07-01"}, 2003, True),
        ({"at": 2002, "until": 2004}, 2003, True),
        ({"at": 2002, "until": "2003-07-01"}, 2003, False),
        ({"at": 2003, "repealed": 2002}, 2004, False),
        ({"at": 2001}, None, False),
        ({"at": 2003, "value": {2003: 1, 2004: MESH, 2005: 1}}, 2004, True),
    ],
)
def test_a_lasting_change_counts_if_it_is_in_force_as_the_year_ends(entry, year, holds):
    changed = fishery(Set(**NEW_MESH | entry), Quota(at=2001, stock="fish", tonnes=1), fish=FISH)
    plain = fishery(fish=FISH, trawl=fleet(gear={"selectivity": MESH} if holds else None))
    same(yield_curve(changed, year=year), yield_curve(plain))


def test_tables_by_year_and_yearly_factors_are_taken_as_of_the_year():
    by_year = stock(recruitment=HOLT, natural_mortality={2001: 0.25, 2002: 0.3, 2003: 0.4})
    creep = Set(at=2002, yearly=True, key=f"{GEAR}.catchability", factor=1.1)
    then = fishery(fish=stock(recruitment=HOLT, natural_mortality=0.4), trawl=fleet(121))
    same(yield_curve(fishery(creep, fish=by_year, years=(2001, 2003)), year=2003), yield_curve(then))


@pytest.mark.parametrize(
    "scenario",
    [
        grounds(Close(at=2003, areas="B"), Close(at="11-01", until="03-01", areas="A"), fish=SPREAD),
        fishery(
            Close(at="02-01", until="05-01", effort="moved"),
            BanDiscards(at=2002, stock="fish"),
            fish=FISH,
            trawl=DISCARDING,
        ),
        fishery(
            Set(at="03-01", until="09-01", **NEW_MESH),
            Set(at="06-01", until="12-01", key="fleets.trawl.effort", factor=3),
            Set(at="01-01", until="02-01", key="stocks.fish.natural_mortality", value=1),
            fish=FISH,
        ),
        fishery(
            Set(at=2003, key="stocks.fish.natural_mortality", value=0.4),
            fish=stock(recruitment=BevertonHolt(steepness=0.8, r0=900)),
        ),
    ],
    ids=["closed areas", "a season and a ban", "seasonal changes", "steepness"],
)
def test_a_run_under_the_years_rules_settles_at_its_msy(scenario):
    msy = reference_points(scenario, year=2005).row(-1, named=True)
    changes = {"years": (2001, 2100), "fleets.trawl.effort": 100 * msy["effort_multiple"]}
    last = scenario.with_settings(changes).run(detail="yearly").annual.row(-1, named=True)
    assert (last["landings"], last["ssb"], last["fbar"]) == approx(
        (msy["yield_tonnes"], msy["ssb"], msy["fbar"]), rel=1e-6
    )
    assert msy["yield_tonnes"] != approx(reference_points(scenario)["yield_tonnes"][-1], rel=1e-3)


def test_what_concerns_other_stocks_and_fleets_is_left_out():
    others = {
        "stocks": {"fish": FISH, "eel": stock()},
        "fleets": {"trawl": fleet(), "pots": fleet(catches={"eel": Gear(catchability=Q)})},
    }
    entries = [
        Close(at=2002, fleets="pots"),
        BanDiscards(at=2002, stock="eel"),
        Set(at="03-01", until="05-01", key="fleets.pots.effort", value=5),
    ]
    same(yield_curve(fishery(*entries, **others), stock="fish", year=2003), yield_curve(fishery(fish=FISH)))


def test_a_trigger_is_left_out_with_a_warning():
    scenario = fishery(Set(at=2001, when=When(measure="ssb", above=0), **NEW_MESH), fish=FISH)
    with pytest.warns(UserWarning, match="waits for a condition.*while ssb is above 0"):
        same(yield_curve(scenario, year=2002), yield_curve(fishery(fish=FISH)))


def test_a_year_outside_the_run_or_without_fishing_is_refused():
    with refused("year", "2001 to 2005", "1990"):
        reference_points(fishery(), year=1990)
    with refused("no fish", "in 2003"):
        reference_points(fishery(Close(at=2002)), year=2003)
