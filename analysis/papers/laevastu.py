"""Laevastu and Marasco 1983: a monthly biomass that compensates for fishing."""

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
MONTHLY_F_STEPS = {"pollock": 0.006, "yellowfin-sole": 0.003}
"""Between the four levels of density-dependent fishing, per month."""
_SERIES_2_AND_3_PARAMETERS = {"pollock": (0.35, 0.4, 7.0), "yellowfin-sole": (0.85, 0.65, 18.0)}
"""p, r and h in series 2 and 3."""


class Experiment(NamedTuple):
    series: int
    compensation: str
    constant_catch: bool = False

    def __str__(self) -> str:
        kind = "both compensations" if self.compensation == "both" else f"{self.compensation} compensation"
        return f"series {self.series}, {kind}{', constant catch' * self.constant_catch}"


TABLE_I = [
    *(
        Experiment(1, each, constant)
        for each in ("no", "stress", "growth", "both")
        for constant in (True, False)
    ),
    *(Experiment(2, each) for each in ("stress", "growth", "both")),
    Experiment(3, "both"),
]


def simulate_biomass(species: str, experiment: Experiment, level: int) -> Array:
    """By month, from the start."""
    stock, changes = f"stocks.{species}", dict[str, float]()
    if experiment.series > 1:
        keys = ("growth_compensation", "stress_compensation", "exploitable_decline")
        changes |= {
            f"{stock}.{key}": value
            for key, value in zip(keys, _SERIES_2_AND_3_PARAMETERS[species], strict=True)
        }
    changes |= {
        f"{stock}.{part}_compensation": 0
        for part in ("growth", "stress")
        if experiment.compensation not in (part, "both")
    }
    changes |= {
        f"{stock}.sex_products": 0.09 * (experiment.series == 3),
        "fleets.density-dependent.effort": 12 * MONTHLY_F_STEPS[species] * level,
        "fleets.constant.effort.tonnes": 32 * experiment.constant_catch,
    }
    return np.append(INITIAL_BIOMASS, load(species, changes).run().log.of(Grew)["biomass"])


def reproduce(found: PaperChecks) -> Figure:
    curves = {
        key: np.array([simulate_biomass(*key, level) for level in range(4)])
        for key in product(MONTHLY_F_STEPS, TABLE_I)
    }
    for species in MONTHLY_F_STEPS:
        _check_species_claims(
            found, species, {experiment: curves[species, experiment] for experiment in TABLE_I}
        )
    pollock, sole = (curves[species, Experiment(1, "no", True)] for species in MONTHLY_F_STEPS)
    why = (
        "g and s are not printed. Set in balance at 4,200 kg/km2, "
        "both species behave alike without compensation"
    )
    gap = pollock[0].mean() / sole[0].mean()
    found.check_claim(
        "Under the constant catch alone, pollock falls less than sole",
        gap,
        "ratio of mean biomass above 1.001",
        gap > 1.001,
        why,
    )
    gap = pollock[1].mean() / sole[1].mean()
    found.check_claim(
        "With density-dependent fishing too, pollock falls faster",
        gap,
        "ratio of mean biomass below 1",
        gap < 1,
    )
    pollock_loss, sole_loss = (
        1 - curves[each, Experiment(3, "both")][1, -1] / curves[each, Experiment(2, "both")][1, -1]
        for each in MONTHLY_F_STEPS
    )
    why = "the paper reads this from its curves, which depend on the g and s that it does not print"
    found.check_claim(
        "Losing sex products costs sole more than pollock",
        sole_loss / pollock_loss,
        "ratio of relative losses above 1",
        sole_loss > pollock_loss,
        why,
    )

    figure, axes = style.create_panels(len(curves), 4, (6.4, 3.6))
    for ax, (experiment, species) in zip(axes, product(TABLE_I, MONTHLY_F_STEPS), strict=True):
        lines = {
            f"f {MONTHLY_F_STEPS[species] * level:g}": (np.arange(97) / 12, each)
            for level, each in enumerate(curves[species, experiment])
        }
        title = f"{species}, {experiment}"
        draw_lines(ax, title, "Years since the start", "Biomass (kg/km2)", lines)
    return figure


def _check_species_claims(found: PaperChecks, species: str, curves: dict[Experiment, Array]) -> None:
    unfished = curves[Experiment(1, "no")][0, -1]
    why = "growth is set so that it holds"
    found.check_arithmetic(
        f"{species}: unfished biomass after 8 years, kg/km2", INITIAL_BIOMASS, unfished, 4, why
    )
    for experiment, levels in curves.items():
        series, compensation, constant = experiment
        name = f"{species}, {experiment}"
        means, final = levels.mean(1), levels[-1, -1]
        if compensation == "no":
            holds, claim = all(a > b for a, b in pairwise(means)), "more fishing leaves less"
        elif compensation == "both" and (series == 1 or (series == 2 and species != "pollock")):
            holds, claim = all(a < b for a, b in pairwise(means)), "more fishing leaves more"
        elif series == 1:
            holds, claim = (
                means[-1] > curves[Experiment(1, "no", constant)][-1].mean(),
                "more is left than without it",
            )
        else:
            earlier = curves[Experiment(series - 1, compensation)]
            holds, claim = means[-1] < earlier[-1].mean(), f"less is left than in series {series - 1}"
        found.check_claim(
            f"{name}: {claim}", final, "on mean biomass; ours is the last at the highest f", holds
        )
