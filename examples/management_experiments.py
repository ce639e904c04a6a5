"""The management experiments of Sissenwine 1977 and Ulltang 1983, each as a few settings."""

from limanda.analysis import compare
from limanda.entities import EnvironmentalEffort, Factor, Set
from limanda.scenarios import load

growth = Factor(series="temperature", slope=-0.466, reference=10.11, lag=1)
recruitment = Factor(series="temperature", slope=-0.68, reference=10.11, lag=2)
experiments = {
    "as fished": {},
    "no fish under 300 mm": {"fleets.trawl.catches.yellowtail.selectivity.start": 300},
    "third quarter only": {"fleets.trawl.seasons": [0, 0, 4, 0]},
    "80% of the effort": {"fleets.trawl.effort": 0.8 * 3740},
    "effort from temperature": {
        "fleets.trawl.effort": EnvironmentalEffort(scale=1870, factors=[growth, recruitment])
    },
}
print(compare({name: load("yellowtail", changes) for name, changes in experiments.items()}))

cod, larger_mesh = load("cod"), [0, 0, 0.3, 0.6, 0.9] + [1] * 8
changes = {
    f"new mesh in {year}": cod.with_timeline(
        Set(at=year, key="fleets.trawl.catches.cod.selectivity", value=larger_mesh)
    )
    for year in (2001, 2004, 2007, 2010, 2013)
}
print(compare({"old mesh": cod} | changes, replicates=200, seed=1))
