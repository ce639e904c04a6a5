"""Chen 1997: yield per recruit by age and by length, for female petrale sole."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from limanda.analysis.equilibria.monte_carlo import monte_carlo
from limanda.analysis.equilibria.per_recruit import AgeOrLength, PerRecruit
from limanda.analysis.papers.findings import PaperChecks, draw_lines
from limanda.analysis.plots import style
from limanda.entities import Logistic, Power

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWS = 400
F = 0.43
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
_STATISTIC_LABELS = {"yield_per_recruit": "yield per recruit", "f01": "F0.1", "fmax": "Fmax"}
_FIGURE_LABELS = {
    "yield_per_recruit": ("Figure 6", "Yield (g per recruit)"),
    "f01": ("Figure 8", "F0.1 (per year)"),
    "fmax": ("Figure 9", "Fmax (per year)"),
}
_PUBLISHED_NOMINAL_VALUES: dict[AgeOrLength, tuple[float, ...]] = {
    "age": (120.8, 0.143, 0.214),
    "length": (123.7, 0.148, 0.218),
}
_SIGMAS_BY_SET = {"I": (0.1, 0.05, 0.1), "II": (0.15, 0.1, 0.3), "III": (0.2, 0.2, 0.3)}
"""Of length, of weight, and of natural mortality."""
_COMMON_SIGMAS = {"f": 0.1} | {
    f"{curve}.{key}": 0.05 for curve in ("selectivity", "landed_fraction") for key in ("slope", "midpoint")
}
# The median, CV, and upper and lower 5%, each of the three statistics by age and then by length.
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
_LOOSE_METHOD_REASON = (
    "the paper has 100 draws of a loosely described method; followed as written, it spreads and shifts less"
)


def reproduce(found: PaperChecks) -> Figure:
    figure, axes = style.create_panels(8, 2)
    for by, published in _PUBLISHED_NOMINAL_VALUES.items():
        ours = (PETRALE_SOLE.at(F, by=by)["landings"][0], *PETRALE_SOLE.reference_points(by=by)["fbar"][1:3])
        for name, theirs, value in zip(_STATISTIC_LABELS.values(), published, ours, strict=True):
            found.check_value(f"Nominal {name} by {by}", theirs, value, relative=0.003)
    fs = np.linspace(0, 1.5, 151)
    curves = {f"By {by}": (fs, PETRALE_SOLE.at(fs, by=by)["landings"]) for by in _PUBLISHED_NOMINAL_VALUES}
    draw_lines(axes[0], "Figure 5: yield per recruit", "F (per year)", "Yield (g per recruit)", curves)
    index = 100 * (curves["By age"][1][1:] / curves["By length"][1][1:] - 1)
    found.check_value("Relative difference index of yield at F 0.43, %", -2.3, index[42], absolute=0.1)
    draw_lines(
        axes[1],
        "Figure 5: relative difference index",
        "F (per year)",
        "Age against length (%)",
        {"Index": (fs[1:], index)},
        from_zero=False,
    )

    spreads: dict[tuple[str, str], dict[str, tuple[object, object]]] = defaultdict(dict)
    shares = np.linspace(0, 100, DRAWS)
    for name, (growth, weight, natural) in _SIGMAS_BY_SET.items():
        sigmas = _COMMON_SIGMAS | {"natural_mortality": natural}
        result = monte_carlo(
            PETRALE_SOLE, F, growth_sigma=growth, weight_sigma=weight, sigmas=sigmas, draws=DRAWS, seed=1
        )
        summary = result.summary.sort("by", maintain_order=True)
        for column, published in zip(("median", "cv", "high", "low"), _TABLE_2[name], strict=True):
            for row, theirs in zip(summary.iter_rows(named=True), published, strict=True):
                item = f"Table 2: set {name}, {_STATISTIC_LABELS[row['statistic']]} by {row['by']}, {column}"
                found.check_value(
                    item,
                    theirs,
                    row[column],
                    relative=0.2 if column == "cv" else 0.1,
                    why=_LOOSE_METHOD_REASON,
                )
        for statistic in _STATISTIC_LABELS:
            below = (result.relative_difference[statistic] < 0).to_numpy().mean()
            found.check_claim(
                f"Set {name}: {_STATISTIC_LABELS[statistic]} is lower by age in most draws",
                below,
                "share above 0.5",
                below > 0.5,
            )
            title, unit = _FIGURE_LABELS[statistic]
            for by in _PUBLISHED_NOMINAL_VALUES:
                spreads[title, unit][f"{name} by {by}"] = (
                    result.draws.filter(by=by)[statistic].sort(),
                    shares,
                )
            panel = f"Figures 7 and 10, {_STATISTIC_LABELS[statistic]}", "Relative difference index (%)"
            spreads[panel][f"Set {name}"] = (result.relative_difference[statistic].sort(), shares)
    for ax, ((title, x), lines) in zip(axes[2:], spreads.items(), strict=True):
        draw_lines(ax, f"{title}: Monte Carlo", x, "Draws at or below (%)", lines)
    return figure
