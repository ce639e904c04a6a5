"""Reference points and yield curves of a scenario."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from limanda.analysis.equilibria.points import F_GRID, EquilibriumCurves, YieldType
from limanda.entities import ConstantRecruitment, RecruitmentSeries, ResampledRecruitment, Stock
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
    """Rows for unfished, F0.1, Fmax, each spawning ratio, and Fmsy. One that does not exist has a `note`.

    They hold for the first year's settings, without the timeline, or for a `year` with the changes, closures
    and discard bans then in force. The environment is average, and all fleets' efforts are scaled together.
    Yield `counts` landings, or the whole catch.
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
    """The columns of `reference_points`, from no fishing to an F of about 20."""
    curves = build_equilibrium_curves(scenario, stock, counts, year)
    return curves.equilibrium_table(curves.effort_multiples, curves.per_recruit_values)


def build_equilibrium_curves(
    scenario: Scenario, stock: str | None, counts: YieldType, year: int | None = None
) -> EquilibriumCurves:
    require_type(scenario, ModelSettings)
    # The curve of recruitment is that of the run, whatever becomes of growth or mortality later.
    regime = YearRegulations.for_year(resolve_steepness(scenario), year)
    fishery = SteadyFishery.from_scenario(regime.scenario, stock, year=year)
    for action in () if year is None else regime.conditional_actions:
        warnings.warn(
            f"an equilibrium leaves out what waits for a condition: {action.in_words()}", stacklevel=3
        )
    if not fishery.fleets:
        raise InputError(f"no fleet catches {fishery.stock_name}, so it has no reference points")
    f_per_multiple = fishery.run_to_equilibrium(np.array([1e-4])).totals["fbar"][0] / 1e-4
    if f_per_multiple <= 0:
        raise InputError(
            f"the fleets catch no {fishery.stock_name} of the fbar_ages{f' in {year}' if year else ''}, "
            "so there is no F to refer to"
        )
    settings = regime.scenario if year is None else resolve_steepness(regime.year_round_settings)
    resolved = settings.stocks[fishery.stock_name]
    assert isinstance(resolved, Stock)
    model = resolved.recruitment
    if isinstance(model, RecruitmentSeries):
        first, last = scenario.years
        given = model.values if isinstance(model.values, Mapping) else {str(first): model.values}
        within = [given[key] for year in range(first, last + 1) if (key := key_for_year(given, year))]
        mean = float(np.mean(within or list(given.values())))
        model = ConstantRecruitment(mean=mean, floor=model.floor, sigma=model.sigma, around=model.around)
    elif isinstance(model, ResampledRecruitment):
        model = model.without_deviations(year or scenario.years[0] + 1)
    factor = mean_environmental_factor(resolved.recruitment.environment, settings, resolved.ages[0])
    note = (
        f"the shares of {', '.join(fishery.fleets_with_mean_shares)} "
        "by area are held at their mean in one run"
        if fishery.fleets_with_mean_shares
        else None
    )
    return EquilibriumCurves(
        lambda multiples: fishery.run_to_equilibrium(multiples).totals,
        F_GRID / f_per_multiple,
        counts,
        model,
        factor,
        note,
    )
