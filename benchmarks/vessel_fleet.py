"""A made-up fleet of vessels on a grid, and a bare NumPy loop that does the same arithmetic day by day."""

import datetime as dt

import numpy as np
from scipy.sparse import diags_array, eye_array, kron
from scipy.sparse.linalg import splu

from limanda.entities import BiomassStock, Fleet, Gear, Grid, Port, Trips
from limanda.scenarios import Scenario

FIRST_YEAR, DEGREES = 2025, 5
BIOMASS, R, CAPACITY, DIFFUSION = 3e5, 0.6, 4e5, 2000
SPEED, HOLD, MAX_DAYS, REST = 18, 20, 10, 2
PRICE, COST, STEAMING_COST = 1500, 900, 3
EXPLORE, TRIES, REMEMBERS = 0.2, 8, 8
CATCHABILITY = 1e-5
"""Of the whole stock. Times the cells, it is that in one."""


def scenario(years=10, vessels=100, side=20, choice="explore-imitate"):
    """Return the scenario of a fleet of vessels on a grid of `side` by `side` cells.

    The stock is in proportion to the fleet, so that each vessel has the same fishing in a fleet of any size.
    """
    trips = Trips(
        vessels=vessels,
        speed=SPEED,
        hold=HOLD,
        max_days=MAX_DAYS,
        rest_days=REST,
        steaming_cost=STEAMING_COST,
        choice=choice,
    )
    half, scale = DEGREES / 2, vessels / 100
    gear = Gear(catchability=CATCHABILITY * side**2 / scale, price=PRICE)
    fish = BiomassStock(biomass=BIOMASS * scale, r=R, carrying_capacity=CAPACITY * scale, diffusion=DIFFUSION)
    return Scenario(
        years=(FIRST_YEAR, FIRST_YEAR + years - 1),
        grid=Grid(west=0, east=DEGREES, south=-half, north=half, cell=DEGREES / side),
        ports={"harbour": Port(lon=0, lat=0)},
        stocks={"fish": fish},
        fleets={"boats": Fleet(cost=COST, catches={"fish": gear}, trips=trips)},
    )


def best_or_anywhere(view):
    """A plain choice function that looks at an array by area, as most will."""
    if view.best_area is None or view.random.uniform("explore") < EXPLORE:
        return view.open
    return int(np.nanargmax(view.profits))


def floor(years=10, replicates=100, vessels=100, side=20):
    """Simulate the fleet in bare NumPy, and return its landings by year and replicate.

    The loop keeps no log, and serves for this fleet and stock alone.
    """
    dice, cells, count = np.random.default_rng(1), side**2, replicates * vessels
    q, width = CATCHABILITY * cells, 111.2 * DEGREES / side
    row, column = np.divmod(np.arange(cells), side)
    km = width * np.hypot(column + 0.5, row + 0.5 - side / 2)
    line = diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)).tolil()
    line[0, 0] = line[-1, -1] = -1
    spread = DIFFUSION / 48 / width**2 * (kron(line, eye_array(side)) + kron(eye_array(side), line))
    mix = splu((eye_array(cells) - spread).tocsc())

    def lived(fish, days, length):
        """Return each cell's biomass after `length` years with `days` of fishing, and its mean biomass."""
        exponent = R * length - q * days
        uncrowded = fish * np.expm1(exponent) / exponent
        pressure = R * cells / CAPACITY * length * uncrowded
        return fish * np.exp(exponent) / (1 + pressure), uncrowded * np.log1p(pressure) / pressure

    def choose(ready):
        """Return the ground that each vessel in `ready` sails to.

        A vessel hears from its friends, scores each ground that it remembers, and explores, imitates or
        stays.
        """
        known, ages, rates = grounds[ready], heard[ready], memory[ready]
        everyone, before = np.arange(len(ready)), explored_from[ready]
        ranks = np.where(known == before[:, None], np.inf, ages)
        for source in (ready, *friends[:, ready]):
            slots = np.where(known == seen_at[source, None], -np.inf, ranks).argmin(1)
            news = np.flatnonzero(seen_on[source] > ages[everyone, slots])
            at, source = (news, slots[news]), source[news]
            known[at], ages[at], rates[at], ranks[at] = seen_at[source], seen_on[source], seen[source], np.inf
        grounds[ready], heard[ready], memory[ready] = known, ages, rates
        days = np.minimum(MAX_DAYS, HOLD / rates)
        profit = (PRICE * rates - COST) * days - 2 * STEAMING_COST * km[known]
        scores = np.where(profit >= 0, profit / (days + km[known] / SPEED / 12 + REST), -np.inf)

        def score_of(areas):
            return np.where(known == areas[:, None], scores, -np.inf).max(1)

        last, earlier = score_of(seen_at[ready]), score_of(before)
        best = usual = np.where(earlier > last, before, seen_at[ready])
        top = np.maximum(last, earlier)
        for friend in friends[:, ready]:
            theirs = score_of(seen_at[friend])
            best, top = np.where(theirs > top, seen_at[friend], best), np.maximum(theirs, top)
        best = np.where(top > -np.inf, best, known[everyone, scores.argmax(1)])
        some = np.flatnonzero(dice.random(len(ready)) < EXPLORE)
        most = np.rint(side ** ((ready[some, None] % vessels + 1) * 0.618034 % 1)).astype(int)
        up, across = (
            coordinate[usual[some], None] + dice.integers(-most, most + 1, (len(some), TRIES))
            for coordinate in (row, column)
        )
        tries = up * side + across
        suits = (np.minimum(up, across) >= 0) & (np.maximum(up, across) < side) & (tries != usual[some, None])
        best[some] = np.where(suits.any(1), tries[np.arange(len(some)), suits.argmax(1)], best[some])
        explored_from[ready] = -2
        explored_from[ready[some]] = usual[some]
        return best

    fish, first = np.full(replicates * cells, BIOMASS / cells), np.arange(count) // vessels
    friends = dice.integers(vessels, size=(2, count)) + first * vessels
    tries = dice.integers(cells, size=(TRIES, count))
    area = tries[km[tries].argmin(0), np.arange(count)]
    grounds, heard, memory = (np.full((count, REMEMBERS), initial) for initial in (-1, -1.0, 1e-9))
    explored_from, seen_at, seen_on, seen = (np.full(count, initial) for initial in (-2, -1, -1.0, 1e-9))
    clock, is_out = km[area] / SPEED / 24, np.ones(count, bool)
    aboard, fished, own_landings, own_cost = np.zeros((4, count))
    landings, revenue, effort, cost = np.zeros((4, years, replicates * cells))
    fbar = np.zeros((years, replicates))
    start = dt.date(FIRST_YEAR, 1, 1)
    for day in range((dt.date(FIRST_YEAR + years, 1, 1) - start).days):
        date = start + dt.timedelta(day)
        year, length = date.year - FIRST_YEAR, 1 / 365.25
        if date.day in (5, 12, 20, 27):
            fish = mix.solve(fish.reshape(replicates, cells).T).T.ravel()

        ready = np.flatnonzero(~is_out & (clock < day + 1))
        area[ready] = choose(ready)
        clock[ready] += km[area[ready]] / SPEED / 24
        is_out[ready] = True

        out = np.flatnonzero(is_out & (clock < day + 1))
        place, room = first[out] * cells + area[out], HOLD - aboard[out]
        days = most = np.minimum(day + 1 - clock[out], MAX_DAYS - fished[out])
        fills = np.flatnonzero(room < 1.001 * q * fish[place] * most)
        steady = np.bincount(place, days, len(fish)) - np.bincount(place[fills], days[fills], len(fish))
        spots, spot = np.unique(place[fills], return_inverse=True)
        own = np.zeros(len(fills))
        for _ in range(5):
            rate = q * lived(fish[spots], steady[spots] + np.bincount(spot, own, len(spots)), length)[1]
            own = np.minimum(room[fills] / rate[spot], most[fills])
        days[fills] = own
        spent = np.bincount(place, days, len(fish))
        fish, tonne_days = lived(fish, spent, length)
        caught = q * spent * tonne_days
        fbar[year] += caught.reshape(replicates, -1).sum(1) / tonne_days.reshape(replicates, -1).sum(1)
        landings[year] += caught
        revenue[year] += PRICE * caught
        effort[year] += spent
        cost[year] += COST * spent
        seen[out], seen_at[out], seen_on[out] = q * tonne_days[place], area[out], day
        aboard[out] += seen[out] * days
        fished[out] += days
        clock[out] += days

        done = out[(aboard[out] > HOLD - 1e-6) | (fished[out] > MAX_DAYS - 1e-6)]
        cost[year] += np.bincount(
            first[done] * cells + area[done], 2 * STEAMING_COST * km[area[done]], len(fish)
        )
        own_landings[done] += aboard[done]
        own_cost[done] += COST * fished[done] + 2 * STEAMING_COST * km[area[done]]
        clock[done] += km[area[done]] / SPEED / 24 + REST
        is_out[done], aboard[done], fished[done] = False, 0, 0
    return landings.reshape(years, replicates, cells).sum(2)
