"""Small made-up fisheries with vessels, whose trips can be worked out by hand."""

import numpy as np
import polars as pl

from limanda.scenarios import Scenario
from support import days_of

VAST = 1e13
RATE, PRICE, COST = 3.0, 1000, 900
"""Tonnes and money for a day of fishing, on a stock so vast that it does not change."""
TRIPS = {"vessels": 1, "speed": 18, "hold": 20, "max_days": 10, "rest_days": 2, "steaming_cost": 3}
KM, STEAMING = 108, 0.25
"""To the bank, and the days that this takes."""
SQUARE = {"west": 0, "east": 2.5, "south": -1.25, "north": 1.25, "cell": 0.25}


def vast(*timeline, years=1, gear=None, fleet=None, changes=None, **trips):
    """Return a scenario with one fishing bank, whose stock is so vast that fishing does not change it.

    Further keywords are the settings of the vessels' trips.
    """
    catches = {"fish": {"catchability": RATE / VAST, "price": PRICE} | (gear or {})}
    table = {
        "years": (2025, 2024 + years),
        "areas": ["bank"],
        "ports": {"home": {"distances": {"bank": KM}}},
        "stocks": {"fish": {"biomass": VAST, "r": 0.5, "carrying_capacity": VAST}},
        "fleets": {"boats": {"cost": COST, "catches": catches, "trips": TRIPS | trips} | (fleet or {})},
        "timeline": timeline,
    }
    return Scenario.read(table | (changes or {}))


def two_grounds(*timeline, near=1.0, far=1.0, **options):
    """Return a scenario like `vast` with a near and a far ground.

    The catch rates there are `near` and `far` times `RATE`.
    """
    changes = {
        "areas": ["near", "far"],
        "ports": {"home": {"distances": {"near": KM, "far": 4 * KM}}},
        "stocks": {"fish": {"biomass": {"near": near * VAST, "far": far * VAST}}},
    }
    return vast(*timeline, changes=changes | options.pop("changes", {}), **options)


def open_sea(*timeline, years=1, fish=None, q=2e-3, zones=None, **trips):
    """Return a scenario with a hundred cells on the equator, and a port in the middle of the western edge."""
    changes = {
        "areas": ["all"],
        "grid": SQUARE,
        "zones": zones or {},
        "ports": {"home": {"lon": 0, "lat": 0}},
        "stocks": {"fish": {"biomass": 1e5, "r": 0.3, "carrying_capacity": 1e5} | (fish or {})},
    }
    return vast(*timeline, years=years, gear={"catchability": q}, changes=changes, **{"vessels": 30} | trips)


def logbook(run):
    """Return a run's trips, with their times as days since the run began."""
    start = days_of([run.settings["years"][0]])
    return run.trips.with_columns(
        pl.Series(key, days_of(run.trips[key]) - start) for key in ("departed", "returned")
    )


def by_replicate(table, expression):
    """Return an array with the value of a polars aggregate for each replicate of a table."""
    return np.array(table.group_by("replicate").agg(expression).sort("replicate")[:, 1])
