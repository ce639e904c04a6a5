"""Reproduces Chen 1997: yield per recruit by age and by length, for female petrale sole.

The paper (Aquatic Living Resources 10) asks how far a model by age and a model by length disagree on yield
per recruit, F0.1 and Fmax. It compares them at the nominal parameters, and then in a Monte Carlo simulation
with three sets of errors. Its "relative difference index" is 100 (by age - by length) / by length.
"""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from limanda.analysis.equilibria.monte_carlo import MonteCarlo, monte_carlo
from limanda.analysis.equilibria.per_recruit import AgeOrLength, PerRecruit
from limanda.analysis.papers.findings import PaperChecks, draw_lines
from limanda.analysis.plots import style
from limanda.entities import Logistic, Power

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DRAWS = 400
"""Our Monte Carlo draws for each set of errors. The paper has 100."""
F = 0.43
"""The fishing mortality, per year, at which the paper gives yield per recruit."""
PETRALE_SOLE = PerRecruit(
    linf=54.4,
    k=0.212,
    t0=-1.82,
    ages=(1, 17),
    length_edges=range(24, 54),
    weight=Power(a=0.003, b=3.281),
    natural_mortality=0.2,
    selectivity=Logistic(midpoint=26.6, slope=0.668),
    landed_fraction=Logistic(midpoint=34.1, slope=0.317),
)
"""The paper's nominal parameters, with lengths in cm and weights in g."""
_STATISTIC_LABELS = {"yield_per_recruit": "yield per recruit", "f01": "F0.1", "fmax": "Fmax"}
_FIGURE_LABELS = {
    "yield_per_recruit": ("Figure 6", "Yield (g per recruit)"),
    "f01": ("Figure 8", "F0.1 (per year)"),
    "fmax": ("Figure 9", "Fmax (per year)"),
}
"""The paper's figure for each statistic, and the label of its x axis."""
_PUBLISHED_NOMINAL_VALUES: dict[AgeOrLength, tuple[float, ...]] = {
    "age": (120.8, 0.143, 0.214),
    "length": (123.7, 0.148, 0.218),
}
"""Yield per recruit in g, F0.1 and Fmax."""
_SIGMAS_BY_SET = {"I": (0.1, 0.05, 0.1), "II": (0.15, 0.1, 0.3), "III": (0.2, 0.2, 0.3)}
"""The lognormal errors of length, weight and natural mortality, in each of the paper's three sets."""
_COMMON_SIGMAS = {
    "f": 0.1,
    "selectivity.slope": 0.05,
    "selectivity.midpoint": 0.05,
    "landed_fraction.slope": 0.05,
    "landed_fraction.midpoint": 0.05,
}
"""The lognormal errors that are the same in every set."""
_TABLE_2 = {
    "I": (
        (124.2, 0.153, 0.226, 131.8, 0.159, 0.236),
        (23.8, 23.9, 28.5, 26.9, 25.5, 29.7),
        (180.3, 0.219, 0.331, 187.8, 0.231, 0.343),
        (81.4, 0.104, 0.113, 69.0, 0.107, 0.116),
    ),
    "II": (
        (142.0, 0.166, 0.245, 147.4, 0.177, 0.260),
        (29.1, 27.9, 30.4, 33.2, 31.4, 34.0),
        (208.4, 0.260, 0.388, 225.1, 0.274, 0.395),
        (74.7, 0.106, 0.107, 61.8, 0.100, 0.113),
    ),
    "III": (
        (139.2, 0.161, 0.233, 149.1, 0.167, 0.244),
        (33.9, 31.1, 32.2, 34.4, 34.1, 37.1),
        (236.1, 0.266, 0.376, 242.0, 0.284, 0.399),
        (75.9, 0.107, 0.113, 73.7, 0.104, 0.114),
    ),
}
"""The Monte Carlo results for each set of errors.

The rows are the median, the CV in percent, the upper 5% point and the lower 5% point. The columns are yield
per recruit, F0.1 and Fmax by age, and then the same three by length.
"""
_LOOSE_METHOD_REASON = (
    "the paper has 100 draws of a loosely described method; followed as written, it spreads and shifts less"
)


def reproduce(checks: PaperChecks) -> Figure:
    """Add the verdicts on the paper to `checks`, and redraw its Figures 5 to 10."""
    figure, axes = style.create_panels(8, columns=2)
    _check_nominal_values(checks)
    _check_yield_curves(checks, axes[0], axes[1])
    _check_monte_carlo(checks, axes[2:])
    return figure


def _check_nominal_values(checks: PaperChecks) -> None:
    """Check yield per recruit, F0.1 and Fmax without errors in the parameters."""
    for by, published_values in _PUBLISHED_NOMINAL_VALUES.items():
        yield_per_recruit = PETRALE_SOLE.at(F, by=by)["landings"][0]
        f01, fmax = PETRALE_SOLE.reference_points(by=by)["fbar"][1:3]
        our_values = (yield_per_recruit, f01, fmax)
        for label, published, ours in zip(
            _STATISTIC_LABELS.values(), published_values, our_values, strict=True
        ):
            checks.check_value(f"Nominal {label} by {by}", published, ours, relative=0.003)


def _check_yield_curves(checks: PaperChecks, yield_ax: Axes, index_ax: Axes) -> None:
    """Draw yield per recruit against F by both methods (Figure 5), and check their relative difference."""
    fs = np.linspace(0, 1.5, 151)
    by_age = PETRALE_SOLE.at(fs, by="age")["landings"]
    by_length = PETRALE_SOLE.at(fs, by="length")["landings"]
    curves = {"By age": (fs, by_age), "By length": (fs, by_length)}
    draw_lines(yield_ax, "Figure 5: yield per recruit", "F (per year)", "Yield (g per recruit)", curves)
    # Both yields are 0 at F = 0, so the index starts at F = 0.01, and position 42 is F = 0.43.
    index = 100 * (by_age[1:] / by_length[1:] - 1)
    checks.check_value("Relative difference index of yield at F 0.43, %", -2.3, index[42], absolute=0.1)
    draw_lines(
        index_ax,
        "Figure 5: relative difference index",
        "F (per year)",
        "Age against length (%)",
        {"Index": (fs[1:], index)},
        from_zero=False,
    )


def _check_monte_carlo(checks: PaperChecks, axes: list[Axes]) -> None:
    """Simulate each set of errors, check the results, and draw their cumulative distributions."""
    # A panel's key is its title and the label of its x axis.
    lines_by_panel: dict[tuple[str, str], dict[str, tuple[object, object]]] = defaultdict(dict)
    percentiles = np.linspace(0, 100, DRAWS)
    for set_name, (growth_sigma, weight_sigma, mortality_sigma) in _SIGMAS_BY_SET.items():
        sigmas = _COMMON_SIGMAS | {"natural_mortality": mortality_sigma}
        result = monte_carlo(
            PETRALE_SOLE,
            F,
            growth_sigma=growth_sigma,
            weight_sigma=weight_sigma,
            sigmas=sigmas,
            draws=DRAWS,
            seed=1,
        )
        _check_table_2(checks, set_name, result)
        for statistic, label in _STATISTIC_LABELS.items():
            differences = result.relative_difference[statistic]
            share_lower = (differences < 0).to_numpy().mean()
            checks.check_claim(
                f"Set {set_name}: {label} is lower by age in most draws",
                share_lower,
                "share above 0.5",
                share_lower > 0.5,
            )
            for by in _PUBLISHED_NOMINAL_VALUES:
                values = result.draws.filter(by=by)[statistic].sort()
                lines_by_panel[_FIGURE_LABELS[statistic]][f"{set_name} by {by}"] = (values, percentiles)
            index_panel = f"Figures 7 and 10, {label}", "Relative difference index (%)"
            lines_by_panel[index_panel][f"Set {set_name}"] = (differences.sort(), percentiles)
    for ax, ((title, x_label), lines) in zip(axes, lines_by_panel.items(), strict=True):
        draw_lines(ax, f"{title}: Monte Carlo", x_label, "Draws at or below (%)", lines)


def _check_table_2(checks: PaperChecks, set_name: str, result: MonteCarlo) -> None:
    """Check the median, CV and 5% points of each statistic, for one set of errors."""
    summary = result.summary.sort("by", maintain_order=True)
    for column, published_values in zip(("median", "cv", "high", "low"), _TABLE_2[set_name], strict=True):
        for row, published in zip(summary.iter_rows(named=True), published_values, strict=True):
            item = f"Table 2: set {set_name}, {_STATISTIC_LABELS[row['statistic']]} by {row['by']}, {column}"
            tolerance = 0.2 if column == "cv" else 0.1
            checks.check_value(item, published, row[column], relative=tolerance, why=_LOOSE_METHOD_REASON)
