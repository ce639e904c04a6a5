"""Tests the movement of fish between areas, values that differ by area, and fleets that share stocks."""

import numpy as np
from pytest import approx

from limanda.entities import Distribution, FixedShares, Fleet, Gear, KnifeEdge, Mixing
from support import NUMBERS, SELECTIVITY, WEIGHT, M, Q, baranov, fishery, fleet, grounds, refused, stock


def numbers_at(time, scenario):
    found = []

    def look(world):
        yield world.calendar.at(time)
        found.append(world.stocks["fish"].numbers[..., 0])

    scenario.with_process(look).run()
    return found[0]


def test_fish_are_redistributed_by_age_on_their_dates():
    moves = [
        Distribution(on="01-01", shares={"A": 1}),
        Distribution(on="07-01", shares={"B": KnifeEdge(start=3)}, rest="C"),
    ]
    scenario = grounds(fish=stock(distribution=moves), trawl=fleet(0))
    left = NUMBERS * np.exp(-0.6 * M)
    assert numbers_at(2001.6, scenario) == approx(
        np.array([0 * left, left * [0, 0, 1, 1], left * [1, 1, 0, 0]])
    )


def test_gradual_mixing_follows_the_closed_form():
    fish = stock(recruit_areas={"A": 1}, mixing=Mixing(rates={"A": {"B": 0.9}, "B": {"A": 0.3}}))
    by_area = numbers_at(2001.75, grounds(fish=fish, trawl=fleet(0)))[:, 0]
    assert by_area[1] / by_area.sum() == approx(0.75 * (1 - np.exp(-1.2 * 0.75)))


def test_catchability_selectivity_weight_and_cost_may_differ_by_area():
    fish = stock(recruit_areas={"A": 0.5, "B": 0.5}, weight={"A": WEIGHT, "B": 2 * WEIGHT, "C": 1})
    gear = {"catchability": {"A": Q, "B": 3 * Q}, "selectivity": {"A": SELECTIVITY, "B": SELECTIVITY / 2}}
    trawl = fleet(
        gear=gear,
        areas=["A", "B"],
        cost={"A": 2, "B": 5},
        allocation=FixedShares(shares={"A": 0.6, "B": 0.4}),
    )
    rows = grounds(fish=fish, trawl=trawl).run().fleets.filter(year=2001)
    assert rows["landings"].to_list() == approx([baranov(0.24) / 2, baranov(0.24), 0])
    assert rows["cost"].to_list() == approx([120, 200, 0])


def test_fleets_share_one_z():
    rows = fishery(fleets={"trawl": fleet(100), "net": fleet(250)}).run().fleets.filter(year=2001)
    assert rows["landings"].to_list() == approx([baranov(0.4, other=1), baranov(1, other=0.4)])


def test_one_effort_catches_every_stock_that_the_gear_meets_and_earns_by_size():
    gear = Gear(catchability=Q, selectivity=SELECTIVITY, price=10)
    catches = {"fish": gear, "other": Gear(catchability=Q, selectivity=SELECTIVITY, price=[30] * 4)}
    stocks = dict.fromkeys(("fish", "other", "unfished"), stock())
    run = fishery(stocks=stocks, trawl=Fleet(effort=100, catches=catches, cost=8)).run()
    rows, catch = run.fleets.filter(year=2001), baranov(0.4)
    assert rows["revenue"].to_list() == approx([10 * catch, 30 * catch])
    assert rows["profit"].to_list() == approx([10 * catch - 200, 30 * catch - 600])
    assert run.annual.filter(stock="unfished")["catch"].sum() == 0


def test_shares_that_lose_fish_are_refused():
    with refused("distribution.0.shares", "0.9", "age 2"):
        grounds(fish=stock(distribution=[Distribution(on="07-01", shares={"A": [1, 0.9, 1, 1]})]))


def test_a_script_reads_fish_by_area_and_by_age():
    seen = []
    grounds().with_process(
        lambda world: seen.append((world.stocks["fish"].biomass_in("B"), world.stocks["fish"].numbers_at_age))
    ).run()
    assert (seen[0][0], seen[0][1]) == (approx(0.3 * NUMBERS @ WEIGHT), approx(NUMBERS))
