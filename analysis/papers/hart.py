"""Hart 2014: total mortality from mean length. Its argument is tried on a made-up stock, where Z is known."""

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

LINF, K, NATURAL_MORTALITY = 50, 0.335, 0.2
_PERIODS = [(1968, 1984), (1985, 1994), (1999, 2003), (2010, 2012)]
# By period and cut-off: in Closed Area II, in the open areas, and in all.
_TABLE_1 = {
    "1999-2003": {20: (0.30, 0.61, 0.37), 25: (0.32, 0.54, 0.37), 30: (0.53, 0.99, 0.64)},
    "2010-2012": {20: (0.35, 0.39, 0.38), 25: (0.50, 0.53, 0.53), 30: (0.91, 0.92, 0.92)},
}


def reproduce(found: PaperChecks, lengths: TableSource | None) -> Figure:
    figure, axes = style.create_panels(4, 2)
    for period, by_cut_off in _TABLE_1.items():
        for lc, row in by_cut_off.items():
            for where, z in zip(("closed", "open", "all"), row, strict=True):
                found.add_unchecked(
                    f"Table 1: Z in {where} areas, {period}, Lc {lc}",
                    z,
                    "the scallop survey is not to be had",
                )
    closed, fished = [row[0] for row in _TABLE_1["1999-2003"].values()], _TABLE_1["1999-2003"][30][1]
    for name, published, ours in zip(
        ("Highest M", "Lowest F"), (0.3, 0.7), closed_area_bound(closed, fished), strict=True
    ):
        found.check_arithmetic(
            f"{name} that Table 1 allows in 1999-2003", published, ours, 0.05, "no model is run"
        )
    _check_closed_area(found, axes[0], axes[1])
    _check_strong_year_class(found, axes[2])
    _check_trawl_surveys(found, lengths, axes[3])
    return figure


def _flounder_scenario(mixing: float) -> Scenario:
    rates = {"open": {"closed": mixing}, "closed": {"open": mixing}}
    samples = {f"surveys.{name}.sample_size": 10**7 for name in ("inside", "outside")}
    return load("closed-area", {"stocks.flounder.mixing.rates": rates, **samples})


def _estimate_mortality(scenario: Scenario) -> pl.DataFrame:
    return smooth_forward(
        length_mortality(scenario.run(), linf=LINF, k=K, lc=[20, 25, 30], by=["survey", "year"])
    )


def _survey_series(
    estimates: pl.DataFrame, survey: str, column: str = "z", lc: int = 30
) -> tuple[pl.Series, pl.Series]:
    rows = estimates.filter(survey=survey, lc=lc)
    return rows["year"], rows[column]


def _z_in_year(estimates: pl.DataFrame, survey: str, year: int, lc: int = 30) -> float:
    return float(estimates.filter(survey=survey, lc=lc, year=year)["z"].item())


def _check_closed_area(found: PaperChecks, time_ax: Axes, mixing_ax: Axes) -> None:
    by_mixing = {rate: _estimate_mortality(_flounder_scenario(rate)) for rate in (0, 0.1, 0.3, 1, 3)}
    inside, outside = (
        [_z_in_year(each, survey, 2015) for each in by_mixing.values()] for survey in ("inside", "outside")
    )
    found.check_claim(
        "Simulated: without mixing, Z inside the closure is M (0.2)",
        inside[0],
        "within 10%",
        abs(inside[0] / NATURAL_MORTALITY - 1) < 0.1,
    )
    found.check_claim(
        "Simulated: with mixing, Z inside is above M",
        min(inside[1:]),
        "above 0.2",
        min(inside[1:]) > NATURAL_MORTALITY,
    )
    shares = [within / without for within, without in zip(inside, outside, strict=True)]
    found.check_claim(
        "Simulated: Z inside approaches Z outside as mixing rises",
        shares[-1],
        "a rising ratio, ending above 0.8",
        shares == sorted(shares) and shares[-1] > 0.8,
    )
    rise = _z_in_year(by_mixing[0.3], "inside", 2015) - _z_in_year(by_mixing[0.3], "inside", 2015, 20)
    found.check_claim(
        "Simulated: with mixing, Z inside is higher at Lc 30 than at 20", rise, "difference above 0", rise > 0
    )
    lagging = _z_in_year(by_mixing[0], "inside", 1986)
    found.check_claim(
        "Simulated: the estimate lags, a year after F falls to 0",
        lagging,
        "above 1.5 M",
        lagging > 1.5 * NATURAL_MORTALITY,
    )
    lines = {
        f"{where.capitalize()} the closure": _survey_series(by_mixing[0.1], where)
        for where in ("inside", "outside")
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


def _check_strong_year_class(found: PaperChecks, ax: Axes) -> None:
    estimates = _estimate_mortality(
        _flounder_scenario(0).with_timeline(Release(at=2000, stock="flounder", numbers=40_000))
    )
    years, z = _survey_series(estimates, "outside")
    usual, after = _z_in_year(estimates, "outside", 1999), z.filter(years >= 2000).to_numpy()
    holds = after.max() > 1.1 * usual and after.min() < 0.9 * usual and after.argmax() < after.argmin()
    found.check_claim(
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


def _check_trawl_surveys(found: PaperChecks, lengths: TableSource | None, ax: Axes) -> None:
    if lengths is None:
        why = "the trawl surveys' lengths are not part of limanda; give them with --lengths"
        found.add_unchecked("Figure 1: Z is highest in 1985-94, and lowest in 1999-2003", None, why)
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
        found.check_claim(
            f"Figure 1, {season}: Z is highest in 1985-94", z[1], "of four periods", z.arg_max() == 1
        )
        found.check_claim(
            f"Figure 1, {season}: Z is lowest in 1999-2003", z[2], "of four periods", z.arg_min() == 2
        )
    lines = {
        str(season): (rows["year"], rows["z_smoothed"])
        for (season,), rows in estimates.group_by("season", maintain_order=True)
    }
    draw_lines(ax, "Figure 1: the trawl surveys, smoothed", "Year", "Estimated Z (per year)", lines)
