"""Reproduces Sissenwine 1977: a simulation of the Southern New England yellowtail flounder fishery.

In the paper (Fishery Bulletin 75), temperature drives growth and recruitment from 1943 to 1965, and the model
is used to try other meshes, efforts and seasons. The bundled scenarios `yellowtail` and
`yellowtail-independent` are its two recruitment models. The paper prints neither its yearly effort nor its
temperatures, so many of its results can only be approached.

The paper numbers its coefficients: c12 is the effect of temperature on recruitment, c13 the level of
recruitment, c14 the effect of temperature on growth, and c15 the scale of effort in its equation 20.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import polars as pl

from limanda.analysis.advice.goals import SearchGoals
from limanda.analysis.advice.optimising import find_optimum
from limanda.analysis.advice.search_range import SearchRange
from limanda.analysis.advice.trials import SearchTrials
from limanda.analysis.fit import variance_explained
from limanda.analysis.papers.findings import PaperChecks, draw_lines
from limanda.analysis.plots import style
from limanda.analysis.plots.structure import plot_sizes
from limanda.entities import Counted, EnvironmentalEffort, Factor, Ramp
from limanda.scenarios import Run, load
from limanda.scenarios.files.tables import TableSource
from limanda.scenarios.metric_options import MetricOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MISSING_INPUTS_REASON = (
    "the paper's yearly effort is not to be had, and its temperatures have since been revised"
)
_TABLE_7 = {
    (1943, 1966): (275, 303, 351, 378),
    (1957, 1962): (290, 338, 367, 385),
    (1962, 1971): (323, 365, 397, 416),
}
"""Mean lengths in mm at ages 2 to 5, by the first and last year of each period."""
_TABLE_8 = {
    "linear": {5.4e-6: 73.6, 5.6e-6: 82.0, 5.7e-6: 84.5, 5.8e-6: 85.5, 6.0e-6: 82.3},
    "independent": {55e3: 81.3, 57.5e3: 82.6, 60e3: 83.2, 62.5e3: 83.0, 65e3: 82.1, 70e3: 78.1},
}
"""The percentage of the variance in catch that is explained, by recruitment model and value of c13."""
_TABLE_9 = {
    "uniform": ((1, 1, 1, 1), (-6.7, -4.5, 3.6)),
    "first quarter": ((4, 0, 0, 0), (-20.7, -14.3, -40.6)),
    "second quarter": ((0, 4, 0, 0), (-24.0, -16.8, -0.6)),
    "third quarter": ((0, 0, 4, 0), (-9.4, -9.3, 92.8)),
    "fourth quarter": ((0, 0, 0, 4), (36.4, 21.0, 22.6)),
}
"""Relative effort by quarter, and the percentage change in landings in 1943, 1944 and 1943-65."""
_POLICY_BOUNDS = {
    "effort": (500, 2 * 3740),
    "smallest fish": (200, 400),
    **dict.fromkeys(("late", "second", "fourth"), (0, 1)),
}
"""The range of each argument of `_policy_settings`. The paper's mean effort is 3,740 days a year."""
_RECRUITMENT_MODELS = {"linear": ("yellowtail", "slope"), "independent": ("yellowtail-independent", "mean")}
"""The bundled scenario for each recruitment model, and the key of its recruitment that is c13."""


def reproduce(checks: PaperChecks, catch: TableSource | None) -> Figure:
    """Add the verdicts on the paper to `checks`, and redraw its figures.

    `catch` is the observed catch in tonnes by year, if the user has it.
    """
    figure, axes = style.create_panels(10, columns=2)
    base = load("yellowtail").run(detail="cohorts")
    _check_catch_composition(checks, base)
    _check_lengths_at_age(checks)
    _list_variance_explained(checks, catch)
    plot_sizes(base, ax=axes[0])
    _draw_landings(
        axes[1],
        "Figures 4 and 5: the two recruitment models",
        {"Linear": base, "Independent": load("yellowtail-independent").run()},
    )
    _check_temperature_effects(checks, base, axes[2])
    _check_mesh_and_effort(checks, base, axes[3], axes[4])
    _check_fishing_seasons(checks, base, axes[5])
    _check_equation_20(checks, axes[6], axes[7])
    for (model, (scenario_name, _)), ax in zip(_RECRUITMENT_MODELS.items(), axes[8:], strict=True):
        _find_best_policy(checks, model, scenario_name, ax)
    return figure


def _run_yellowtail(changes: dict[str, object]) -> Run:
    return load("yellowtail", changes).run()


def _draw_landings(ax: Axes, title: str, runs: dict[str, Run]) -> None:
    lines = {name: (run.annual["year"], run.annual["landings"]) for name, run in runs.items()}
    draw_lines(ax, title, "Year", "Landings (t)", lines)


def _check_catch_composition(checks: PaperChecks, base: Run) -> None:
    """Check the share of fish that are discarded, and the mean weights of landed and discarded fish."""
    total = base.fleets.sum().row(0, named=True)
    landed, discarded = total["landed_numbers"], total["discarded_numbers"]
    checks.check_value(
        "Share of captured fish discarded, %",
        39.5,
        100 * discarded / (landed + discarded),
        relative=0.1,
        why=_MISSING_INPUTS_REASON,
    )
    checks.check_value(
        "Mean weight landed, g",
        455,
        1000 * total["landings"] / landed,
        relative=0.1,
        why=_MISSING_INPUTS_REASON,
    )
    checks.check_value(
        "Mean weight discarded, g",
        249,
        1000 * total["discards"] / discarded,
        relative=0.1,
        why=_MISSING_INPUTS_REASON,
    )


def _check_lengths_at_age(checks: PaperChecks) -> None:
    """Check the mean lengths at age of Table 7, whose periods need a run to 1971."""
    counted = _run_yellowtail({"years": (1943, 1971)}).log.of(Counted)
    for (first, last), lengths in _TABLE_7.items():
        for age, published in enumerate(lengths, 2):
            ours = counted.filter(pl.col("time").is_between(first, last), age=age)["length"].to_numpy().mean()
            checks.check_value(
                f"Table 7: length at age {age}, {first}-{last}, mm",
                published,
                ours,
                relative=0.05,
                why=_MISSING_INPUTS_REASON,
            )


def _list_variance_explained(checks: PaperChecks, catch: TableSource | None) -> None:
    """List Table 8 as unchecked, beside our fit to the user's catches if there are any."""
    why = "it needs Lux's yearly effort"
    if catch is not None:
        why += "; ours is for the given catches at constant effort"
    for model, published_by_c13 in _TABLE_8.items():
        scenario_name, key = _RECRUITMENT_MODELS[model]
        for c13, published in published_by_c13.items():
            ours = None
            if catch is not None:
                run = load(scenario_name, {f"stocks.yellowtail.recruitment.{key}": c13}).run()
                ours = 100 * variance_explained(run, catch, counts="catch")
            item = f"Table 8: variance explained, {model}, c13 {c13:g}, %"
            checks.add_unchecked(item, published, why, ours)


def _check_temperature_effects(checks: PaperChecks, base: Run, ax: Axes) -> None:
    """Switch off each effect of temperature, and compare the landings with those of the full model."""
    no_growth_effect: dict[str, object] = {"stocks.yellowtail.growth.environment.slope": 0}
    no_recruitment_effect: dict[str, object] = {"stocks.yellowtail.recruitment.environment.slope": 0}
    runs = {
        "c14 = 0": _run_yellowtail(no_growth_effect),
        "c12 = 0": _run_yellowtail(no_recruitment_effect),
        "c12 = c14 = 0": _run_yellowtail(no_growth_effect | no_recruitment_effect),
    }
    full_model_landings = dict(base.annual.select("year", "landings").iter_rows())
    for name, run in runs.items():
        why = (
            "it needs Lux's yearly effort; ours is the share of the full model's "
            "variance that this run explains"
        )
        checks.add_unchecked(
            f"With {name}, little of the variance is explained, %",
            published=None,
            why=why,
            ours=100 * variance_explained(run, full_model_landings),
        )
    _draw_landings(ax, "Without the effects of temperature", {"Full model": base} | runs)


def _check_mesh_and_effort(checks: PaperChecks, base: Run, mesh_ax: Axes, effort_ax: Axes) -> None:
    """Check how landings respond to a larger mesh (Figure 6) and to 20% less effort (Figure 10)."""
    larger_mesh = _run_yellowtail({"fleets.trawl.catches.yellowtail.selectivity.start": 300})
    gain = larger_mesh.annual["landings"] / base.annual["landings"]
    why = (
        "the paper does not say in which year its least gain falls; in the first, "
        "the spared fish have barely grown"
    )
    checks.check_value(
        "Smallest fish caught 300 mm: landings ratio, 1943", 1.2, gain[0], relative=0.1, neutral=1, why=why
    )
    checks.check_claim(
        "Smallest fish caught 300 mm: landings rise severalfold by 1965", gain[-1], "above 2", gain[-1] > 2
    )
    _draw_landings(mesh_ax, "Figure 6: smallest fish caught", {"250 mm": base, "300 mm": larger_mesh})
    less_effort = _run_yellowtail({"fleets.trawl.effort": 0.8 * 3740})
    gain = less_effort.annual["landings"] / base.annual["landings"]
    checks.check_claim(
        "Effort at 80%: a small loss of landings in 1943", gain[0], "from 0.8 to 1", 0.8 < gain[0] < 1
    )
    checks.check_claim("Effort at 80%: a large gain by 1965", gain[-1], "above 1.5", gain[-1] > 1.5)
    _draw_landings(effort_ax, "Figure 10: less effort", {"3,740 days": base, "80% of that": less_effort})


def _check_fishing_seasons(checks: PaperChecks, base: Run, ax: Axes) -> None:
    """Check how landings change if effort is spread evenly, or all spent in one quarter (Table 9)."""
    runs = {"as fished": base}
    periods = {"1943": slice(1), "1944": slice(1, 2), "1943-65": slice(None)}
    for name, (seasons, published_changes) in _TABLE_9.items():
        runs[name] = _run_yellowtail({"fleets.trawl.seasons": seasons})
        for (period, years), published in zip(periods.items(), published_changes, strict=True):
            landings = runs[name].annual["landings"].to_numpy()[years].sum()
            base_landings = base.annual["landings"].to_numpy()[years].sum()
            checks.check_value(
                f"Table 9: {name}, {period}, % change",
                published,
                100 * (landings / base_landings - 1),
                absolute=5,
                neutral=0,
                why=_MISSING_INPUTS_REASON,
            )
    _draw_landings(ax, "Figures 7 to 9: the season of fishing", runs)


def _check_equation_20(checks: PaperChecks, landings_ax: Axes, rate_ax: Axes) -> None:
    """Check the trend in biomass when effort is set from the last two years' temperatures (equation 20)."""
    factors = [
        Factor(series="temperature", slope=slope, reference=10.11, lag=lag)
        for slope, lag in ((-0.466, 1), (-0.68, 2))
    ]
    runs = {
        f"c15 = {c15:,}": _run_yellowtail(
            {"fleets.trawl.effort": EnvironmentalEffort(scale=c15, factors=factors)}
        )
        for c15 in (1540, 1870, 2200)
    }
    # The last year's biomass over the first year's, at the low, middle and high scale of effort.
    low, middle, high = (run.annual["biomass"][-1] / run.annual["biomass"][0] for run in runs.values())
    checks.check_claim("Equation 20, c15 = 1,540: biomass rises, 1965 over 1943", low, "above 1", low > 1)
    steadiest = max(middle, 1 / middle) < min(low, 1 / high)
    checks.check_claim(
        "Equation 20, c15 = 1,870: biomass is steadiest", middle, "the ratio nearest 1", steadiest
    )
    checks.check_claim("Equation 20, c15 = 2,200: biomass falls", high, "below 1", high < 1)
    _draw_landings(landings_ax, "Figures 11 and 12: effort from temperature", runs)
    catch_rates = {
        name: (run.fleets["year"], run.fleets["landings"] / run.fleets["effort"])
        for name, run in runs.items()
    }
    draw_lines(rate_ax, "Figure 13: landings for a day's fishing", "Year", "Landings (t a day)", catch_rates)


def _find_best_policy(checks: PaperChecks, model: str, scenario_name: str, ax: Axes) -> None:
    """Search for the constant effort, mesh and season that land most from 1943 to 1965.

    The paper leaves this search undone, so there is no published answer to check.
    """
    scenario = load(scenario_name)
    goals = SearchGoals(scenario.stocks, None, MetricOptions(), {})
    ranges = {name: SearchRange(float(low), float(high)) for name, (low, high) in _POLICY_BOUNDS.items()}
    trials = SearchTrials(
        scenario, ranges, goals, run_options={"progress": False}, values_to_settings=_policy_settings
    )
    best = find_optimum(trials, "landings").trial
    runs = {
        "As fished": trials.run(scenario),
        "The best found": trials.run(trials.scenario_with_values(best.values)),
    }
    base_landings, best_landings = (run.annual["landings"].to_numpy().sum() for run in runs.values())
    effort, smallest_length, *season_splits = best.values
    shares = _quarterly_shares(*season_splits)

    why = "the paper left this search undone, as too costly; ours allows up to twice its effort, and 400 mm"
    if model == "linear":
        why += ". Nothing bounds this model's stock, so the gain is no forecast"
    values = {"effort, days a year": effort, "smallest fish caught, mm": smallest_length}
    for quarter, share in enumerate(shares, 1):
        values[f"effort in quarter {quarter}, %"] = 100 * share
    values["landings over those as fished"] = best_landings / base_landings
    for item, value in values.items():
        checks.add_unchecked(f"Best policy, {model} recruitment: {item}", published=None, why=why, ours=value)
    late_share = sum(shares[2:])
    checks.check_claim(
        f"Best policy, {model} recruitment: fish after spawning, share",
        late_share,
        "above 0.9",
        late_share > 0.9,
    )
    _draw_landings(ax, f"The best constant effort, mesh and season: {model} recruitment", runs)


def _policy_settings(effort: float, smallest_length: float, *season_splits: float) -> dict[str, object]:
    """Turn the values of one trial of the search into settings of the scenario.

    `effort` is in days a year. Selectivity rises over 80 mm from `smallest_length`, as in the paper.
    `season_splits` are the arguments of `_quarterly_shares`.
    """
    return {
        "fleets.trawl.effort": effort,
        "fleets.trawl.catches.yellowtail.selectivity": Ramp(start=smallest_length, full=smallest_length + 80),
        "fleets.trawl.seasons": _quarterly_shares(*season_splits),
    }


def _quarterly_shares(late: float, second: float, fourth: float) -> list[float]:
    """Turn three free values from 0 to 1 into four quarterly shares of effort that sum to 1.

    `late` is the share of the second half of the year. `second` and `fourth` are those quarters' shares of
    their own half-years.
    """
    return [(1 - late) * (1 - second), (1 - late) * second, late * (1 - fourth), late * fourth]
