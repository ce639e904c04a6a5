"""Prints the estimated memory of large scenarios beside their measured peaks. For Linux and about 3 GB.

Usage: memory.py [CASE]...
Each case runs in a new process. The exit status is 1 if an estimate is far from its peak.
"""

import resource
import subprocess
import sys

import scipy.sparse.linalg  # noqa: F401  (Imported here so that it is not part of a peak.)

from limanda.entities.checks.size import estimate_memory
from limanda.scenarios import Scenario
from limanda.sim.memory import bytes_in_use

LOWEST_RATIO, HIGHEST_RATIO = 0.7, 1.6
BIOMASS = {"biomass": 1e5, "r": 0.5, "carrying_capacity": 2e5}
BY_AREA = {"all": 1, "corner": 0.5}
WEEKLY = {"effort": 10, "decisions_per_year": 52, "allocation": {"rule": "gravity"}}
WINDOW = {"at": 2001, "action": "close", "when": {"measure": "catch", "days": 365, "above": 1e9}}


def by_age(ages, **keys):
    recruitment = {"model": "constant", "mean": 100}
    stock = {"ages": [1, ages], "numbers": [100] * ages, "natural_mortality": 0.2, "weight": 1, "maturity": 1}
    return stock | {"recruitment": recruitment} | keys


def growing(classes):
    growth = {
        "model": "von-bertalanffy",
        "recruit_length": 10,
        "k": 0.3,
        "max_length": 60,
        "max_length_sd": 5,
    }
    weight = {"curve": "power", "a": 1e-5, "b": 3}
    return by_age(10, growth=growth | {"size_classes": [1 / classes] * classes}, weight=weight)


def managed(surveys):
    manager = {"stock": "fish", "survey": "research", "rule": {"rule": "constant-f", "f": 1e-4}}
    return {"surveys": {"research": {"stock": "fish", "on": surveys}}, "managers": {"council": manager}}


def sea(side, fish=BIOMASS, fleets=1, years=1, gear=(), fleet=None, **keys):
    """Return the keys of a scenario on side x side cells, with so many fleets that are alike."""
    fleet = (fleet or {"effort": 10}) | {"catches": {"fish": {"catchability": 0.01, **dict(gear)}}}
    return keys | {
        "years": [2001, 2000 + years],
        "grid": {"west": 0, "east": side / 16, "south": 0, "north": side / 16, "cell": 1 / 16},
        "zones": {"corner": {"west": 0, "east": 0.5, "south": 0, "north": 0.5}},
        "ports": {"harbour": {"lon": 0, "lat": 0}},
        "stocks": {"fish": fish},
        "fleets": {f"fleet {number}": fleet for number in range(fleets)},
    }


def do_nothing(fishery):
    """A script, whose presence makes a run keep more of its past."""


CASES = {
    "fleets": ("yearly", sea(200, fleets=40)),
    "years": ("yearly", sea(100, fleets=40, years=20)),
    "ages": ("yearly", sea(200, by_age(100))),
    "gears": ("yearly", sea(100, by_age(100), fleets=8, gear={"selectivity": BY_AREA})),
    "growth": ("yearly", sea(30, growing(5))),
    "window": ("yearly", sea(100, timeline=[WINDOW])),
    "recall": ("yearly", sea(100, fleets=4, years=2, fleet=WEEKLY | {"recall": "last-year"})),
    "memories": ("yearly", sea(20, fleet={"trips": {"vessels": 10_000, "remembers": 200, "max_days": 400}})),
    "beliefs": ("yearly", sea(100, fleet=WEEKLY | {"allocation": {"rule": "vessels", "count": 1000}})),
    "mixing": ("yearly", sea(30, by_age(20, mixing={"rates": {"corner": {"all": [0.1] * 20}}}))),
    "diffusion": ("yearly", sea(300, BIOMASS | {"diffusion": 100})),
    "forecasts": ("yearly", sea(100, by_age(20), years=3, **managed("month"))),
    "snapshots": ("yearly", sea(50, by_age(20), years=14, processes=[do_nothing], **managed("month"))),
    "rates": ("yearly", sea(20, growing(5), years=14, processes=[do_nothing], **managed("03-01"))),
    "decisions": ("events", sea(100, fleets=10, fleet=WEEKLY)),
    "trips": ("events", sea(20, fleet={"trips": {"vessels": 20_000}})),
    "cohorts": ("cohorts", sea(30, by_age(20, diffusion=10), years=3)),
}


def measure(name):
    """Run one case in this process, print its row, and return whether its estimate is near its peak."""
    detail, keys = CASES[name]
    before = bytes_in_use()
    scenario = Scenario.read(keys)
    scenario.run(detail=detail)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before
    estimate = estimate_memory(scenario, detail).total_bytes
    print(f"{name:12}{estimate / 1e6:12.0f}{peak / 1e6:10.0f}{estimate / peak:8.2f}", flush=True)
    return LOWEST_RATIO < estimate / peak < HIGHEST_RATIO


if __name__ == "__main__":
    names = sys.argv[1:] or list(CASES)
    if len(names) == 1:
        sys.exit(not measure(*names))
    print(f"{'':12}{'Estimate, MB':>12}{'Peak, MB':>10}{'Ratio':>8}", flush=True)
    statuses = [subprocess.run([sys.executable, __file__, name], check=False).returncode for name in names]
    sys.exit(any(statuses))
