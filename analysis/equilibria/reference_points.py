"""Finds the reference points and the yield curve of a scenario.

The simulation itself is run to equilibrium at many levels of effort, so the results allow for the same
seasons, size classes, areas and plus group as a projection does. `build_equilibrium_curves` sets that up, and
`EquilibriumCurves` searches for the points.
"""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from limanda.analysis.equilibria.points import F_GRID, EquilibriumCurves, YieldType
from limanda.entities import ConstantRecruitment, RecruitmentSeries, ResampledRecruitment, Stock
from limanda.entities.biology.recruitment import Recruitment
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.values import key_for_year
from limanda.scenarios import Scenario
from limanda.scenarios.equilibrium.steady_settings import mean_environmental_factor
from limanda.scenarios.equilibrium.steady_state import SteadyFishery, resolve_steepness
from limanda.scenarios.equilibrium.year_regulations import YearRegulations
from limanda.sim import InputError
from limanda.sim.errors import require_type


def reference_points(
    scenario: Scenario,
    *,
    stock: str | None = None,
    counts: YieldType = "landings",
    spawning_ratios: Sequence[float] = (0.3, 0.4),
    year: int | None = None,
) -> pl.DataFrame:
    """Find a stock's equilibrium with no fishing, and at F0.1, Fmax, each spawning ratio and Fmsy.

    The environment is average, and the efforts of all fleets are scaled together.

    Parameters
    ----------
    scenario
        The scenario that holds the stock and its fleets.
    stock
        The name of the stock. It may be left out if there is only one.
    counts
        What counts as yield: "landings", or the whole "catch" with discards.
    spawning_ratios
        Shares of the unfished spawning biomass per recruit to find an F for. 0.3 gives the point F30.
    year
        A year whose settings hold, with the timeline's changes, closures and discard bans then in force. The
        default is the first year's settings without the timeline.

    Returns
    -------
    DataFrame
        A row for each `point`. One that does not exist is null, and its `note` says why. The other columns
        are:

        - `fbar`: the mean F over the stock's `fbar_ages`, per year.
        - `yield_tonnes`, `ssb`: the yearly yield and the spawning stock biomass (SSB), in tonnes.
        - `recruits`: the yearly recruitment, in thousands.
        - `yield_per_recruit`, `ssb_per_recruit`, `revenue_per_recruit`: for one recruit, with weights in kg.
        - `spawning_ratio`: SSB per recruit, as a share of its unfished value.
        - `effort_multiple`: the factor on the scenario's effort that gives this F.
    """
    curves = build_equilibrium_curves(scenario, stock, counts, year)
    model = curves.recruitment
    if model and model.around == "median" and model.sigma:
        warnings.warn(
            "tonnes are for median recruitment; with its deviations, mean recruitment is "
            f"{np.exp(model.sigma**2 / 2):.3g} times as high",
            stacklevel=2,
        )
    return curves.reference_point_table(spawning_ratios)


def yield_curve(
    scenario: Scenario, *, stock: str | None = None, counts: YieldType = "landings", year: int | None = None
) -> pl.DataFrame:
    """Tabulate a stock's equilibrium from no fishing up to an F of about 20 per year.

    Parameters
    ----------
    scenario
        The scenario that holds the stock and its fleets.
    stock
        The name of the stock. It may be left out if there is only one.
    counts
        What counts as yield: "landings", or the whole "catch" with discards.
    year
        A year whose settings and regulations hold, as in `reference_points`.

    Returns
    -------
    DataFrame
        301 rows of rising effort, with the columns of `reference_points` except `point`.
    """
    curves = build_equilibrium_curves(scenario, stock, counts, year)
    return curves.equilibrium_table(curves.effort_multiples, curves.per_recruit_values)


def build_equilibrium_curves(
    scenario: Scenario, stock: str | None, counts: YieldType, year: int | None = None
) -> EquilibriumCurves:
    """Run a scenario's stock to equilibrium over a grid of effort. `reference_points` has the parameters."""
    require_type(scenario, ModelSettings)
    # Steepness is resolved first, so that later changes to growth or mortality leave the stock-recruitment
    # curve as the run has it.
    regulations = YearRegulations.for_year(resolve_steepness(scenario), year)
    fishery = SteadyFishery.from_scenario(regulations.scenario, stock, year=year)
    if year is not None:
        for action in regulations.conditional_actions:
            warnings.warn(
                f"an equilibrium leaves out what waits for a condition: {action.in_words()}", stacklevel=3
            )
    if not fishery.fleets:
        raise InputError(f"no fleet catches {fishery.stock_name}, so it has no reference points")
    # A tiny effort gives the F for one multiple of effort, which turns the grid of F into a grid of effort.
    f_per_multiple = fishery.run_to_equilibrium(np.array([1e-4])).totals["fbar"][0] / 1e-4
    if f_per_multiple <= 0:
        raise InputError(
            f"the fleets catch no {fishery.stock_name} of the fbar_ages{f' in {year}' if year else ''}, "
            "so there is no F to refer to"
        )
    settings = regulations.scenario if year is None else resolve_steepness(regulations.year_round_settings)
    stock_settings = settings.stocks[fishery.stock_name]
    assert isinstance(stock_settings, Stock)
    recruitment = _equilibrium_recruitment(stock_settings.recruitment, scenario, year)
    factor = mean_environmental_factor(
        stock_settings.recruitment.environment, settings, stock_settings.ages[0]
    )
    note = None
    if fishery.fleets_with_mean_shares:
        fleet_names = ", ".join(fishery.fleets_with_mean_shares)
        note = f"the shares of {fleet_names} by area are held at their mean in one run"
    return EquilibriumCurves(
        evaluate=lambda multiples: fishery.run_to_equilibrium(multiples).totals,
        effort_multiples=F_GRID / f_per_multiple,
        yield_type=counts,
        recruitment=recruitment,
        environment_factor=factor,
        note=note,
    )


def _equilibrium_recruitment(model: Recruitment, scenario: Scenario, year: int | None) -> Recruitment:
    """Replace a recruitment model that varies by year with a steady one, which has an equilibrium.

    A given series counts as its mean over the scenario's years.
    """
    if isinstance(model, RecruitmentSeries):
        first, last = scenario.years
        series = model.values if isinstance(model.values, Mapping) else {str(first): model.values}
        keys = (key_for_year(series, run_year) for run_year in range(first, last + 1))
        within_run = [series[key] for key in keys if key]
        mean = float(np.mean(within_run or list(series.values())))
        return ConstantRecruitment(mean=mean, floor=model.floor, sigma=model.sigma, around=model.around)
    if isinstance(model, ResampledRecruitment):
        return model.without_deviations(year or scenario.years[0] + 1)
    return model
