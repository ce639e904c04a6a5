"""Sissenwine 1977: the Southern New England yellowtail flounder fishery."""

from typing import TYPE_CHECKING

import polars as pl

from limanda.analysis.advice.goals import SearchGoals
from limanda.analysis.advice.optimising import find_optimum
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
_TABLE_8 = {
    "linear": {5.4e-6: 73.6, 5.6e-6: 82.0, 5.7e-6: 84.5, 5.8e-6: 85.5, 6.0e-6: 82.3},
    "independent": {55e3: 81.3, 57.5e3: 82.6, 60e3: 83.2, 62.5e3: 83.0, 65e3: 82.1, 70e3: 78.1},
}
_TABLE_9 = {
    "uniform": ((1, 1, 1, 1), (-6.7, -4.5, 3.6)),
    "first quarter": ((4, 0, 0, 0), (-20.7, -14.3, -40.6)),
    "second quarter": ((0, 4, 0, 0), (-24.0, -16.8, -0.6)),
    "third quarter": ((0, 0, 4, 0), (-9.4, -9.3, 92.8)),
    "fourth quarter": ((0, 0, 0, 4), (36.4, 21.0, 22.6)),
}
_POLICY_BOUNDS = {
    "effort": (500, 2 * 3740),
    "smallest fish": (200, 400),
    **dict.fromkeys(("late", "second", "fourth"), (0, 1)),
}
_RECRUITMENT_MODELS = {"linear": ("yellowtail", "slope"), "independent": ("yellowtail-independent", "mean")}


def reproduce(found: PaperChecks, catch: TableSource | None) -> Figure:
    figure, axes = style.create_panels(10, 2)
    base = load("yellowtail").run(detail="cohorts")
    _check_model_verification(found, base, catch)
    plot_sizes(base, ax=axes[0])
    _draw_landings(
        axes[1],
        "Figures 4 and 5: the two recruitment models",
        {"Linear": base, "Independent": load("yellowtail-independent").run()},
    )
    _check_temperature_effects(found, base, axes[2])
    _check_mesh_and_effort(found, base, axes[3], axes[4])
    _check_fishing_seasons(found, base, axes[5])
    _check_equation_20(found, axes[6], axes[7])
    for (model, (name, _)), ax in zip(_RECRUITMENT_MODELS.items(), axes[8:], strict=True):
        _find_best_policy(found, model, name, ax)
    return figure


def _run_yellowtail(changes: dict[str, object]) -> Run:
    return load("yellowtail", changes).run()


def _draw_landings(ax: Axes, title: str, runs: dict[str, Run]) -> None:
    lines = {name: (run.annual["year"], run.annual["landings"]) for name, run in runs.items()}
    draw_lines(ax, title, "Year", "Landings (t)", lines)


def _check_model_verification(found: PaperChecks, base: Run, catch: TableSource | None) -> None:
    total = base.fleets.sum().row(0, named=True)
    landed, discarded = total["landed_numbers"], total["discarded_numbers"]
    found.check_value(
        "Share of captured fish discarded, %",
        39.5,
        100 * discarded / (landed + discarded),
        relative=0.1,
        why=_MISSING_INPUTS_REASON,
    )
    found.check_value(
        "Mean weight landed, g",
        455,
        1000 * total["landings"] / landed,
        relative=0.1,
        why=_MISSING_INPUTS_REASON,
    )
    found.check_value(
        "Mean weight discarded, g",
        249,
        1000 * total["discards"] / discarded,
        relative=0.1,
        why=_MISSING_INPUTS_REASON,
    )
    counted = _run_yellowtail({"years": (1943, 1971)}).log.of(Counted)
    for (first, last), lengths in _TABLE_7.items():
        for age, published in enumerate(lengths, 2):
            ours = counted.filter(pl.col("time").is_between(first, last), age=age)["length"].to_numpy().mean()
            found.check_value(
                f"Table 7: length at age {age}, {first}-{last}, mm",
                published,
                ours,
                relative=0.05,
                why=_MISSING_INPUTS_REASON,
            )
    for model, scan in _TABLE_8.items():
        name, parameter = _RECRUITMENT_MODELS[model]
        for value, explained in scan.items():
            fit = None
            if catch is not None:
                run = load(name, {f"stocks.yellowtail.recruitment.{parameter}": value}).run()
                fit = 100 * variance_explained(run, catch, counts="catch")
            why = "it needs Lux's yearly effort" + "; ours is for the given catches at constant effort" * (
                catch is not None
            )
            found.add_unchecked(
                f"Table 8: variance explained, {model}, c13 {value:g}, %", explained, why, fit
            )


def _check_temperature_effects(found: PaperChecks, base: Run, ax: Axes) -> None:
    growth, recruits = (
        {f"stocks.yellowtail.{part}.environment.slope": 0} for part in ("growth", "recruitment")
    )
    runs = {
        "c14 = 0": _run_yellowtail({**growth}),
        "c12 = 0": _run_yellowtail({**recruits}),
        "c12 = c14 = 0": _run_yellowtail({**growth, **recruits}),
    }
    full = dict(base.annual.select("year", "landings").iter_rows())
    for name, run in runs.items():
        why = (
            "it needs Lux's yearly effort; ours is the share of the full model's "
            "variance that this run explains"
        )
        found.add_unchecked(
            f"With {name}, little of the variance is explained, %",
            None,
            why,
            100 * variance_explained(run, full),
        )
    _draw_landings(ax, "Without the effects of temperature", {"Full model": base} | runs)


def _check_mesh_and_effort(found: PaperChecks, base: Run, mesh_ax: Axes, effort_ax: Axes) -> None:
    mesh = _run_yellowtail({"fleets.trawl.catches.yellowtail.selectivity.start": 300})
    gain = mesh.annual["landings"] / base.annual["landings"]
    why = (
        "the paper does not say in which year its least gain falls; in the first, "
        "the spared fish have barely grown"
    )
    found.check_value(
        "Smallest fish caught 300 mm: landings ratio, 1943", 1.2, gain[0], relative=0.1, neutral=1, why=why
    )
    found.check_claim(
        "Smallest fish caught 300 mm: landings rise severalfold by 1965", gain[-1], "above 2", gain[-1] > 2
    )
    _draw_landings(mesh_ax, "Figure 6: smallest fish caught", {"250 mm": base, "300 mm": mesh})
    less = _run_yellowtail({"fleets.trawl.effort": 0.8 * 3740})
    gain = less.annual["landings"] / base.annual["landings"]
    found.check_claim(
        "Effort at 80%: a small loss of landings in 1943", gain[0], "from 0.8 to 1", 0.8 < gain[0] < 1
    )
    found.check_claim("Effort at 80%: a large gain by 1965", gain[-1], "above 1.5", gain[-1] > 1.5)
    _draw_landings(effort_ax, "Figure 10: less effort", {"3,740 days": base, "80% of that": less})


def _check_fishing_seasons(found: PaperChecks, base: Run, ax: Axes) -> None:
    runs = {"as fished": base}
    for name, (seasons, changes) in _TABLE_9.items():
        runs[name] = _run_yellowtail({"fleets.trawl.seasons": seasons})
        for (period, years), published in zip(
            {"1943": slice(1), "1944": slice(1, 2), "1943-65": slice(None)}.items(), changes, strict=True
        ):
            ours, before = (run.annual["landings"].to_numpy()[years].sum() for run in (runs[name], base))
            found.check_value(
                f"Table 9: {name}, {period}, % change",
                published,
                100 * (ours / before - 1),
                absolute=5,
                neutral=0,
                why=_MISSING_INPUTS_REASON,
            )
    _draw_landings(ax, "Figures 7 to 9: the season of fishing", runs)


def _check_equation_20(found: PaperChecks, landings_ax: Axes, rate_ax: Axes) -> None:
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
    low, middle, high = (run.annual["biomass"][-1] / run.annual["biomass"][0] for run in runs.values())
    found.check_claim("Equation 20, c15 = 1,540: biomass rises, 1965 over 1943", low, "above 1", low > 1)
    steadiest = max(middle, 1 / middle) < min(low, 1 / high)
    found.check_claim(
        "Equation 20, c15 = 1,870: biomass is steadiest", middle, "the ratio nearest 1", steadiest
    )
    found.check_claim("Equation 20, c15 = 2,200: biomass falls", high, "below 1", high < 1)
    _draw_landings(landings_ax, "Figures 11 and 12: effort from temperature", runs)
    rates = {
        name: (run.fleets["year"], run.fleets["landings"] / run.fleets["effort"])
        for name, run in runs.items()
    }
    draw_lines(rate_ax, "Figure 13: landings for a day's fishing", "Year", "Landings (t a day)", rates)


def _find_best_policy(found: PaperChecks, model: str, name: str, ax: Axes) -> None:
    """The search that the paper leaves undone: the constant policy that lands most from 1943 to 1965."""
    scenario = load(name)
    trials = SearchTrials(
        scenario,
        _POLICY_BOUNDS,
        SearchGoals(scenario.stocks, None, MetricOptions(), {}),
        {"progress": False},
        _policy_settings,
    )
    best = find_optimum(trials, "landings").trial
    runs = {
        "As fished": trials.baseline_run(),
        "The best found": trials.run(trials.scenario_with_values(best.values)),
    }
    before, after = (run.annual["landings"].to_numpy().sum() for run in runs.values())
    (effort, smallest, *turns), why = best.values, "the paper left this search undone, as too costly"
    why += "; ours allows up to twice its effort, and 400 mm"
    why += ". Nothing bounds this model's stock, so the gain is no forecast" * (model == "linear")
    values = {"effort, days a year": effort, "smallest fish caught, mm": smallest}
    values |= {
        f"effort in quarter {at}, %": 100 * share for at, share in enumerate(_quarterly_shares(*turns), 1)
    }
    for item, value in (values | {"landings over those as fished": after / before}).items():
        found.add_unchecked(f"Best policy, {model} recruitment: {item}", None, why, value)
    late = sum(_quarterly_shares(*turns)[2:])
    found.check_claim(
        f"Best policy, {model} recruitment: fish after spawning, share", late, "above 0.9", late > 0.9
    )
    _draw_landings(ax, f"The best constant effort, mesh and season: {model} recruitment", runs)


def _policy_settings(effort: float, smallest: float, *turns: float) -> dict[str, object]:
    """Selection rises over 80 mm, as in the paper."""
    return {
        "fleets.trawl.effort": effort,
        "fleets.trawl.catches.yellowtail.selectivity": Ramp(start=smallest, full=smallest + 80),
        "fleets.trawl.seasons": _quarterly_shares(*turns),
    }


def _quarterly_shares(late: float, second: float, fourth: float) -> list[float]:
    """Of the quarters, from that of the second half of the year and those of each half's later quarter."""
    return [(1 - late) * (1 - second), (1 - late) * second, late * (1 - fourth), late * fourth]
