"""Reproduces Laevastu and Marasco 1983: a monthly biomass model that compensates for fishing.

In the paper (NOAA Technical Memorandum NMFS F/NWC-41), fishing can raise a stock's growth and lower its
mortality from spawning stress. Each `Experiment` switches those compensations on or off, and is run for eight
years for walleye pollock and yellowfin sole at four levels of fishing. The paper gives its results as curves,
so most checks are of direction only. `BiomassStock` has the equations.
"""

from __future__ import annotations

from itertools import pairwise, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from limanda.analysis.papers.findings import PaperChecks, draw_lines
from limanda.analysis.plots import style
from limanda.entities import Grew
from limanda.scenarios import load
from limanda.sim.batch import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INITIAL_BIOMASS = 4200
"""The biomass at which both species start, in kg/km2."""
MONTHLY_F_STEPS = {"pollock": 0.006, "yellowfin-sole": 0.003}
"""The step in F, per month, between the four levels of density-dependent fishing. Level 0 has none.

"Density-dependent" is the paper's term for a fixed F, whose catch rises and falls with the biomass.
"""
_SERIES_2_AND_3_PARAMETERS = {"pollock": (0.35, 0.4, 7.0), "yellowfin-sole": (0.85, 0.65, 18.0)}
"""The paper's p, r and h: `growth_compensation`, `stress_compensation` and `exploitable_decline`."""


class Experiment(NamedTuple):
    """One combination of parameters, compensation and fishing from the paper's Table I."""

    series: int
    """1 has the bundled scenario's parameters, 2 has weaker compensation, and 3 also loses sex products."""
    compensation: str
    """Which compensation is switched on: "no", "stress", "growth" or "both"."""
    constant_catch: bool = False
    """Whether 32 kg/km2 are caught each month, on top of the density-dependent fishing."""

    def __str__(self) -> str:
        kind = "both compensations" if self.compensation == "both" else f"{self.compensation} compensation"
        suffix = ", constant catch" if self.constant_catch else ""
        return f"series {self.series}, {kind}{suffix}"


TABLE_I = [
    *(
        Experiment(1, compensation, constant_catch)
        for compensation in ("no", "stress", "growth", "both")
        for constant_catch in (True, False)
    ),
    *(Experiment(2, compensation) for compensation in ("stress", "growth", "both")),
    Experiment(3, "both"),
]
"""The paper's twelve experiments."""


def simulate_biomass(species: str, experiment: Experiment, level: int) -> Array:
    """Return the biomass in kg/km2 at the start and after each month, at a `level` of fishing from 0 to 3."""
    stock_key = f"stocks.{species}"
    changes: dict[str, float] = {}
    if experiment.series > 1:
        keys = ("growth_compensation", "stress_compensation", "exploitable_decline")
        for key, value in zip(keys, _SERIES_2_AND_3_PARAMETERS[species], strict=True):
            changes[f"{stock_key}.{key}"] = value
    for compensation in ("growth", "stress"):
        if experiment.compensation not in (compensation, "both"):
            changes[f"{stock_key}.{compensation}_compensation"] = 0
    changes |= {
        f"{stock_key}.sex_products": 0.09 if experiment.series == 3 else 0.0,
        "fleets.density-dependent.effort": 12 * MONTHLY_F_STEPS[species] * level,
        "fleets.constant.effort.tonnes": 32 if experiment.constant_catch else 0,
    }
    run = load(species, changes).run()
    return np.append(INITIAL_BIOMASS, run.log.of(Grew)["biomass"])


def reproduce(checks: PaperChecks) -> Figure:
    """Add the verdicts on the paper to `checks`, and draw the biomass in each experiment and species."""
    curves: dict[str, dict[Experiment, Array]] = {species: {} for species in MONTHLY_F_STEPS}
    for species, experiment in product(MONTHLY_F_STEPS, TABLE_I):
        by_level = [simulate_biomass(species, experiment, level) for level in range(4)]
        curves[species][experiment] = np.array(by_level)
    for species in MONTHLY_F_STEPS:
        _check_species_claims(checks, species, curves[species])
    _compare_species(checks, curves["pollock"], curves["yellowfin-sole"])

    panels = list(product(TABLE_I, MONTHLY_F_STEPS))
    figure, axes = style.create_panels(len(panels), columns=4, size=(6.4, 3.6))
    years = np.arange(97) / 12
    for ax, (experiment, species) in zip(axes, panels, strict=True):
        lines = {
            f"f {MONTHLY_F_STEPS[species] * level:g}": (years, biomass)
            for level, biomass in enumerate(curves[species][experiment])
        }
        draw_lines(ax, f"{species}, {experiment}", "Years since the start", "Biomass (kg/km2)", lines)
    return figure


def _compare_species(
    checks: PaperChecks, pollock: dict[Experiment, Array], sole: dict[Experiment, Array]
) -> None:
    """Check the claims about how the two species differ. Each array is biomass over (level, month)."""
    uncompensated = Experiment(1, "no", constant_catch=True)
    why = (
        "g and s are not printed. Set in balance at 4,200 kg/km2, "
        "both species behave alike without compensation"
    )
    ratio = pollock[uncompensated][0].mean() / sole[uncompensated][0].mean()
    checks.check_claim(
        "Under the constant catch alone, pollock falls less than sole",
        ratio,
        "ratio of mean biomass above 1.001",
        ratio > 1.001,
        why,
    )
    ratio = pollock[uncompensated][1].mean() / sole[uncompensated][1].mean()
    checks.check_claim(
        "With density-dependent fishing too, pollock falls faster",
        ratio,
        "ratio of mean biomass below 1",
        ratio < 1,
    )
    pollock_loss, sole_loss = (
        1 - curves[Experiment(3, "both")][1, -1] / curves[Experiment(2, "both")][1, -1]
        for curves in (pollock, sole)
    )
    why = "the paper reads this from its curves, which depend on the g and s that it does not print"
    checks.check_claim(
        "Losing sex products costs sole more than pollock",
        sole_loss / pollock_loss,
        "ratio of relative losses above 1",
        sole_loss > pollock_loss,
        why,
    )


def _check_species_claims(checks: PaperChecks, species: str, curves: dict[Experiment, Array]) -> None:
    """Check the claim about each experiment for one species. Each array is biomass over (level, month)."""
    unfished = curves[Experiment(1, "no")][0, -1]
    why = "growth is set so that it holds"
    checks.check_arithmetic(
        f"{species}: unfished biomass after 8 years, kg/km2", INITIAL_BIOMASS, unfished, absolute=4, why=why
    )
    for experiment, biomass in curves.items():
        series, compensation, constant_catch = experiment
        mean_by_level = biomass.mean(1)
        if compensation == "no":
            claim = "more fishing leaves less"
            holds = all(lighter > heavier for lighter, heavier in pairwise(mean_by_level))
        elif compensation == "both" and (series == 1 or (series == 2 and species != "pollock")):
            claim = "more fishing leaves more"
            holds = all(lighter < heavier for lighter, heavier in pairwise(mean_by_level))
        elif series == 1:
            claim = "more is left than without it"
            uncompensated = curves[Experiment(1, "no", constant_catch)]
            holds = mean_by_level[-1] > uncompensated[-1].mean()
        else:
            claim = f"less is left than in series {series - 1}"
            previous_series = curves[Experiment(series - 1, compensation)]
            holds = mean_by_level[-1] < previous_series[-1].mean()
        test = "on mean biomass; ours is the last at the highest f"
        checks.check_claim(f"{species}, {experiment}: {claim}", biomass[-1, -1], test, holds)
