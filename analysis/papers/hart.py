"""Reproduces Hart 2014: total mortality Z of Georges Bank yellowtail flounder, from mean length.

The paper (TRAC Working Paper 2014/7) estimates Z inside and outside a closed area. It argues that Z inside
is an upper bound on natural mortality M, because fish cross the boundary. The survey data behind its Table 1
are not available, so the argument is tested on the made-up `closed-area` scenario, where the true Z is known.
Lc is the cut-off: only fish of that length or more count towards the mean length.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import polars as pl

from limanda.analysis.lengths.mortality import (
    closed_area_bound,
    length_mortality,
    period_means,
    smooth_forward,
)
from limanda.analysis.papers.findings import PaperChecks, draw_lines
from limanda.analysis.plots import style
from limanda.entities import Release
from limanda.scenarios import Scenario, load
from limanda.scenarios.files.tables import TableSource

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LINF = 50
"""The asymptotic length of the paper's von Bertalanffy growth curve, in cm."""
K = 0.335
"""The growth rate of that curve, per year."""
NATURAL_MORTALITY = 0.2
"""The true M of the simulated stock, per year."""
_PERIODS = [(1968, 1984), (1985, 1994), (1999, 2003), (2010, 2012)]
"""The first and last years of the periods that are compared for Figure 1."""
_TABLE_1 = {
    "1999-2003": {20: (0.30, 0.61, 0.37), 25: (0.32, 0.54, 0.37), 30: (0.53, 0.99, 0.64)},
    "2010-2012": {20: (0.35, 0.39, 0.38), 25: (0.50, 0.53, 0.53), 30: (0.91, 0.92, 0.92)},
}
"""Z by period and by cut-off in cm: in Closed Area II, in the open areas, and in all areas."""


def reproduce(checks: PaperChecks, lengths: TableSource | None) -> Figure:
    """Add the verdicts on the paper to `checks`, and draw its figures or their simulated counterparts.

    `lengths` is the trawl surveys' lengths by season and year, if the user has them.
    """
    figure, axes = style.create_panels(4, columns=2)
    _check_table_1(checks)
    _check_closed_area(checks, axes[0], axes[1])
    _check_strong_year_class(checks, axes[2])
    _check_trawl_surveys(checks, lengths, axes[3])
    return figure


def _check_table_1(checks: PaperChecks) -> None:
    """List Table 1 as unchecked, and check the bounds on M and F that the paper derives from the table."""
    for period, by_cut_off in _TABLE_1.items():
        for lc, row in by_cut_off.items():
            for areas, z in zip(("closed", "open", "all"), row, strict=True):
                item = f"Table 1: Z in {areas} areas, {period}, Lc {lc}"
                checks.add_unchecked(item, z, "the scallop survey is not to be had")
    closed_z = [row[0] for row in _TABLE_1["1999-2003"].values()]
    open_z = _TABLE_1["1999-2003"][30][1]
    highest_m, lowest_f = closed_area_bound(closed_z, open_z)
    for name, published, ours in (("Highest M", 0.3, highest_m), ("Lowest F", 0.7, lowest_f)):
        item = f"{name} that Table 1 allows in 1999-2003"
        checks.check_arithmetic(item, published, ours, absolute=0.05, why="no model is run")


def _flounder_scenario(mixing: float) -> Scenario:
    """Load the made-up stock, with fish crossing the closure's boundary at `mixing` per year each way.

    The surveys measure so many fish that sampling error is negligible.
    """
    rates = {"open": {"closed": mixing}, "closed": {"open": mixing}}
    samples = {f"surveys.{name}.sample_size": 10**7 for name in ("inside", "outside")}
    return load("closed-area", {"stocks.flounder.mixing.rates": rates, **samples})


def _estimate_mortality(scenario: Scenario) -> pl.DataFrame:
    """Run a scenario, and estimate Z from its length samples by survey, year and cut-off."""
    estimates = length_mortality(scenario.run(), linf=LINF, k=K, lc=[20, 25, 30], by=["survey", "year"])
    return smooth_forward(estimates)


def _survey_series(
    estimates: pl.DataFrame, survey: str, column: str = "z", lc: int = 30
) -> tuple[pl.Series, pl.Series]:
    """Return the years and the estimates of one survey at one cut-off, as a line to draw."""
    rows = estimates.filter(survey=survey, lc=lc)
    return rows["year"], rows[column]


def _z_in_year(estimates: pl.DataFrame, survey: str, year: int, lc: int = 30) -> float:
    return float(estimates.filter(survey=survey, lc=lc, year=year)["z"].item())


def _check_closed_area(checks: PaperChecks, time_ax: Axes, mixing_ax: Axes) -> None:
    """Check how the estimate of Z inside a closure depends on mixing, the cut-off and time.

    The area closes in 1985, so the estimates have had 30 years to settle by 2015.
    """
    by_mixing = {rate: _estimate_mortality(_flounder_scenario(rate)) for rate in (0, 0.1, 0.3, 1, 3)}
    inside = [_z_in_year(estimates, "inside", 2015) for estimates in by_mixing.values()]
    outside = [_z_in_year(estimates, "outside", 2015) for estimates in by_mixing.values()]
    checks.check_claim(
        "Simulated: without mixing, Z inside the closure is M (0.2)",
        inside[0],
        "within 10%",
        abs(inside[0] / NATURAL_MORTALITY - 1) < 0.1,
    )
    checks.check_claim(
        "Simulated: with mixing, Z inside is above M",
        min(inside[1:]),
        "above 0.2",
        min(inside[1:]) > NATURAL_MORTALITY,
    )
    ratios = [z_inside / z_outside for z_inside, z_outside in zip(inside, outside, strict=True)]
    checks.check_claim(
        "Simulated: Z inside approaches Z outside as mixing rises",
        ratios[-1],
        "a rising ratio, ending above 0.8",
        ratios == sorted(ratios) and ratios[-1] > 0.8,
    )
    rise = _z_in_year(by_mixing[0.3], "inside", 2015) - _z_in_year(by_mixing[0.3], "inside", 2015, lc=20)
    checks.check_claim(
        "Simulated: with mixing, Z inside is higher at Lc 30 than at 20", rise, "difference above 0", rise > 0
    )
    lagging_z = _z_in_year(by_mixing[0], "inside", 1986)
    checks.check_claim(
        "Simulated: the estimate lags, a year after F falls to 0",
        lagging_z,
        "above 1.5 M",
        lagging_z > 1.5 * NATURAL_MORTALITY,
    )
    lines = {
        f"{survey.capitalize()} the closure": _survey_series(by_mixing[0.1], survey)
        for survey in ("inside", "outside")
    }
    draw_lines(
        time_ax, "As Figure 2, simulated: a closure from 1985", "Year", "Estimated Z (per year)", lines
    )
    by_rate = {"Inside": (list(by_mixing), inside), "Outside": (list(by_mixing), outside)}
    draw_lines(
        mixing_ax,
        "Simulated: Z 30 years after the closure",
        "Mixing (per year)",
        "Estimated Z (per year)",
        by_rate,
    )


def _check_strong_year_class(checks: PaperChecks, ax: Axes) -> None:
    """Check that one strong year class biases the estimate of Z up and then down, while Z is constant."""
    extra_recruits = Release(at=2000, stock="flounder", numbers=40_000)
    estimates = _estimate_mortality(_flounder_scenario(0).with_timeline(extra_recruits))
    years, z = _survey_series(estimates, "outside")
    before = _z_in_year(estimates, "outside", 1999)
    after = z.filter(years >= 2000).to_numpy()
    holds = after.max() > 1.1 * before and after.min() < 0.9 * before and after.argmax() < after.argmin()
    checks.check_claim(
        "Simulated: a strong year class biases Z up and then down",
        after.max() / after.min(),
        "by 10% each way, in that order",
        holds,
    )
    lines = {
        "Yearly": (years, z),
        "Three-year forward mean": _survey_series(estimates, "outside", "z_smoothed"),
    }
    draw_lines(
        ax, "Simulated: five times the recruits in 2000, at a Z of 1", "Year", "Estimated Z (per year)", lines
    )


def _check_trawl_surveys(checks: PaperChecks, lengths: TableSource | None, ax: Axes) -> None:
    """Check the periods of highest and lowest Z in Figure 1, from the user's trawl survey lengths.

    Without those lengths, the panel shows simulated estimates by cut-off instead.
    """
    if lengths is None:
        why = "the trawl surveys' lengths are not part of limanda; give them with --lengths"
        checks.add_unchecked("Figure 1: Z is highest in 1985-94, and lowest in 1999-2003", None, why)
        estimates = _estimate_mortality(_flounder_scenario(0.3))
        lines = {f"Lc {lc} cm": _survey_series(estimates, "inside", lc=lc) for lc in (20, 25, 30)}
        draw_lines(
            ax,
            "As Table 1, simulated: Z inside the closure by cut-off",
            "Year",
            "Estimated Z (per year)",
            lines,
        )
        return
    estimates = smooth_forward(length_mortality(lengths, linf=LINF, k=K, lc=30, by=["season", "year"]))
    for (season,), means in period_means(estimates, _PERIODS).group_by("season", maintain_order=True):
        z = means["z"]
        checks.check_claim(
            f"Figure 1, {season}: Z is highest in 1985-94", z[1], "of four periods", z.arg_max() == 1
        )
        checks.check_claim(
            f"Figure 1, {season}: Z is lowest in 1999-2003", z[2], "of four periods", z.arg_min() == 2
        )
    lines = {
        str(season): (rows["year"], rows["z_smoothed"])
        for (season,), rows in estimates.group_by("season", maintain_order=True)
    }
    draw_lines(ax, "Figure 1: the trawl surveys, smoothed", "Year", "Estimated Z (per year)", lines)
