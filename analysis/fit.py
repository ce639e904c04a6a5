"""Measures how well a scenario explains an observed catch series, and fits one parameter to that series.

`variance_explained` scores one run, as in Sissenwine 1977. `scan_parameter` gives that score for several
values of a setting, and `fit_parameter` searches for the value with the best score.
"""

import math
import warnings
from collections.abc import Mapping, Sequence, Sized

import numpy as np
import polars as pl
from attrs import define, field

from limanda.analysis.advice.line_search import UNDEFINED_COST, LineSearch
from limanda.analysis.advice.search_range import (
    SearchRange,
    takes_whole_numbers,
    timeline_caveats,
    without_warnings,
)
from limanda.analysis.equilibria.points import YieldType
from limanda.analysis.observed import ObservedCatches
from limanda.analysis.same_results import describe_sweep_without_effect, have_same_results
from limanda.entities.parameters.errors import SettingError, short_repr
from limanda.entities.parameters.keys import split_key
from limanda.entities.parameters.limits import check_sweep_size
from limanda.scenarios import Run, Scenario
from limanda.scenarios.equilibrium.steady_state import resolve_stock_name
from limanda.scenarios.files.tables import TableSource
from limanda.scenarios.overruled import explain_if_overruled
from limanda.sim.errors import require_type

_FIT_TOLERANCE = 1e-6
"""How closely the best value is sought, as a fraction of that value or of its range."""
_SAME_SCORE = 1e-12
"""Shares of the variance that differ by less than this, or by this fraction, differ only by rounding."""


def variance_explained(
    run: Run,
    observed: TableSource | Mapping[int, float],
    *,
    counts: YieldType = "landings",
    stock: str | None = None,
) -> float:
    """Return the share of the variance in observed catches that a run explains.

    The share is 1 - (sum of squared errors) / (sum of squares about the observed mean), as in Sissenwine
    1977. Only years that have an observation count, and there must be at least three.

    Parameters
    ----------
    run
        The run to score. An ensemble is taken at its median.
    observed
        The observed tonnes by year, as a dictionary, or as a table with a column of years and one of values.
    counts
        What the observations are: "landings", or the whole "catch" with discards.
    stock
        The name of the stock. It may be left out if there is only one.

    Returns
    -------
    float
        1 for a perfect fit. The share is negative if the run does worse than the observed mean would.
    """
    require_type(run, Run)
    catches = ObservedCatches.read(observed, counts, resolve_stock_name(run.settings["stocks"], stock))
    explained = catches.variance_explained(run)
    _warn(catches.caveats(run))
    return explained


def scan_parameter(
    scenario: Scenario,
    key: str,
    values: Sequence[float],
    observed: TableSource | Mapping[int, float],
    *,
    counts: YieldType = "landings",
    stock: str | None = None,
) -> pl.DataFrame:
    """Run a scenario at several values of one setting, and score each run (Sissenwine 1977, Table 8).

    Parameters
    ----------
    scenario
        The scenario to run.
    key
        The dotted key of the setting, such as "fleets.trawl.catches.cod.catchability".
    values
        The values to try.
    observed
        The observed tonnes by year, as a dictionary, or as a table with a column of years and one of values.
    counts
        What the observations are: "landings", or the whole "catch" with discards.
    stock
        The name of the stock. It may be left out if there is only one.

    Returns
    -------
    DataFrame
        A row for each `value`, with its `variance_explained`. A warning says if all gave the same results.
    """
    not_numbers = SettingError(f"expected a list of numbers, got {short_repr(values)}", "values")
    if isinstance(values, str) or not isinstance(values, Sized):
        raise not_numbers
    check_sweep_size(len(values))
    catches = _read_catches_for(scenario, key, observed, counts, stock)
    try:
        numbers = [float(value) for value in values]
    except TypeError, ValueError:
        raise not_numbers from None
    is_integer = takes_whole_numbers(scenario, key)
    caveats = timeline_caveats(scenario, key)
    if explanation := explain_if_overruled(scenario, key):
        caveats = [f"{key} {explanation}."]

    explained: list[float] = []
    run_caveats: list[str] = []
    first_run = None
    alike: list[Scenario] = []  # The scenarios from the first on, for as long as they give the same results.
    for position, number in enumerate(numbers):
        setting = int(number) if is_integer and number.is_integer() else number
        run = scenario.with_settings({key: setting}).run(detail="yearly")
        score = catches.variance_explained(run)
        if score >= max(explained, default=score):
            run_caveats = catches.caveats(run)
        explained.append(score)
        first_run = first_run or run
        if len(alike) == position and have_same_results(first_run, run):
            alike.append(run.scenario)
    if not caveats and len(set(numbers)) > 1 and len(alike) == len(numbers):
        caveats = describe_sweep_without_effect(key, alike)
    _warn([*caveats, *run_caveats])
    return pl.DataFrame({"value": np.array(numbers, float), "variance_explained": np.array(explained, float)})


def fit_parameter(
    scenario: Scenario,
    key: str,
    between: tuple[float, float],
    observed: TableSource | Mapping[int, float],
    *,
    counts: YieldType = "landings",
    stock: str | None = None,
) -> tuple[float, float]:
    """Find the value of one setting that explains most of the variance in observed catches.

    The search scans the range, more closely where the fishery changes fast, and then refines the best few
    values. A warning says if the answer lies on a bound, is one of many, or fits worse than the observed
    mean. A setting that makes no difference to the fit is refused.

    Parameters
    ----------
    scenario
        The scenario to run.
    key
        The dotted key of the setting, such as "fleets.trawl.catches.cod.catchability".
    between
        The lowest and the highest value to consider.
    observed
        The observed tonnes by year, as a dictionary, or as a table with a column of years and one of values.
    counts
        What the observations are: "landings", or the whole "catch" with discards.
    stock
        The name of the stock. It may be left out if there is only one.

    Returns
    -------
    tuple
        The best value, and the share of the variance that it explains.
    """
    catches = _read_catches_for(scenario, key, observed, counts, stock)
    search_range = SearchRange.for_key(scenario, key, between)
    with without_warnings():
        for bound in (search_range.low, search_range.high):  # A refused bound is reported before any run.
            scenario.with_settings({key: search_range.round(bound)})
        trials = _FitTrials(scenario, key, catches)
        line = LineSearch(search_range, trials.measure)
        line.scan()
        line.resolve()
        line.minimise(trials.cost, _FIT_TOLERANCE)

    best = min(line.results, key=trials.cost)
    if not trials.scores:
        raise trials.refusals[0]
    explained = trials.scores[best]
    as_good = [
        value
        for value, score in trials.scores.items()
        if math.isclose(score, explained, rel_tol=_SAME_SCORE, abs_tol=_SAME_SCORE)
    ]
    caveats = timeline_caveats(scenario, key)
    if len(as_good) == len(trials.scores):
        problem = (
            f"every value tried from {search_range.low:g} to {search_range.high:g} gives the same fit to the "
            f"observed {counts}, so none is best. Choose other bounds or another setting."
        )
        raise SettingError(" ".join([problem, *caveats]), key)
    if max(as_good) - min(as_good) > 1e-2 * search_range.scale_at(*as_good):
        caveats.append(
            f"the observations do not determine {key}: {min(as_good):.6g} and {max(as_good):.6g} fit as well"
        )
    elif best in (search_range.low, search_range.high):
        caveats.append(f"the best {key} lies on a bound, {best:.4g}; widen the bounds")
    elif explained < 0:
        caveats.append(
            f"even the best {key} fits worse than the observed mean would, so the estimate means little; "
            "check the bounds, and the observations' unit and years"
        )
    if refusals := trials.refusals:
        caveats.append(f"{len(refusals)} values were refused, as in {refusals[0]}")
    _warn([*caveats, *catches.caveats(trials.run(best))])
    return best, explained


@define(eq=False)
class _FitTrials:
    """Runs and scores the values of one setting that `fit_parameter` tries."""

    scenario: Scenario
    key: str
    catches: ObservedCatches
    scores: dict[float, float] = field(factory=dict, init=False)
    """The share of the variance that each value explains."""
    refusals: list[SettingError] = field(factory=list, init=False)
    """The error from each value that the scenario refused."""

    def run(self, value: float) -> Run:
        return self.scenario.with_settings({self.key: value}).run(detail="yearly")

    def measure(self, value: float) -> list[float]:
        """Score a value, and give the mean catch and biomass by which a `LineSearch` sees its effect."""
        try:
            run = self.run(value)
        except SettingError as error:
            self.refusals.append(error)
            return [math.nan, math.nan]
        self.scores[value] = self.catches.variance_explained(run)
        years = self.catches.observed_years(run)
        return list(years.select(pl.col(self.catches.counts, "biomass").mean()).row(0))

    def cost(self, value: float) -> tuple[int, float]:
        return (0, 1 - self.scores[value]) if value in self.scores else UNDEFINED_COST


def _read_catches_for(
    scenario: Scenario,
    key: str,
    observed: TableSource | Mapping[int, float],
    counts: YieldType,
    stock: str | None,
) -> ObservedCatches:
    """Check the arguments that a scan and a fit share, and read the observations."""
    require_type(scenario, Scenario)
    require_type(key, str)
    if split_key(key)[0] == "years":
        raise SettingError("fits over different years cannot be compared; choose another setting", key)
    return ObservedCatches.read(observed, counts, resolve_stock_name(scenario.stocks, stock))


def _warn(caveats: Sequence[str]) -> None:
    """Give each caveat as a warning, at the line that called the public function."""
    for caveat in caveats:
        warnings.warn(caveat, stacklevel=3)
