"""Checks an import against the assessment's own spawning stock biomass (SSB) and catch.

A wrong unit or a misread table nearly always shows as a gap in these totals. `check_against_source` computes
them from the tables at age, and names the likely cause of a gap. `check_replay` runs the scenario through
the assessed years, and `check_projection` compares a run with AGEPRO's output. Each returns text for the
import's report, and holds the figures that it compares in a `CheckSeries`.
"""

import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from limanda.scenarios.importing.builder import ScenarioKeys
from limanda.scenarios.importing.history import AssessmentHistory
from limanda.scenarios.importing.table_kinds import CATCH_NUMBER_KINDS, TableKind
from limanda.scenarios.scenario import Scenario
from limanda.sim.batch import Array, as_array
from limanda.sim.errors import InputError

CHECKED_YEAR_COUNT = 3
"""How many of the last assessed years must agree with the source."""
DEFAULT_TOLERANCE = 0.01
PROJECTION_REPLICATES = 1000
"""How many replicates are run to check a projection, or to find the harvest that meets its goal."""
_CHECKED_PROJECTION_YEAR_COUNT = 2
"""How many of a projection's first years must agree. Later years also differ by what the import leaves out,
such as random errors in natural mortality."""
_REPLAY_SSB_TOLERANCE = 0.01
"""The relative gap in a replay's SSB above which the report explains the gap."""
_MAX_RATIO_TO_OBSERVED = 5
"""A model need not match the catch that was observed, but it does not miss that catch by this factor."""
_POUNDS_PER_KG = 2.2046


class CheckSeries(NamedTuple):
    """One total, such as SSB, as the import computes it and as the source reports it."""

    computed: Array
    """The import's tonnes, by year."""
    reported: Array
    """The source's tonnes, by year, with NaN where the source has none."""

    @property
    def relative_errors(self) -> Array:
        """The gap in each year. A gap of 0.02 means that the computed total is 2% too high."""
        return as_array(np.where(self.computed == self.reported, 0, self.computed / self.reported - 1))

    @property
    def max_relative_error(self) -> float:
        """The largest gap in either direction. A year that cannot be compared counts as no gap."""
        return float(np.nan_to_num(np.abs(self.relative_errors)).max())

    def worst_year(self, years: range) -> int:
        """Return the year with the largest gap, given the years of the series."""
        return years[int(np.nanargmax(np.abs(self.relative_errors)))]

    @property
    def passing_tolerance(self) -> float:
        """The smallest tolerance, in steps of 0.001, that this series would pass."""
        return float(np.ceil(self.max_relative_error * 1000) / 1000)


def format_comparison(
    years: range, ssb: CheckSeries, catch: CheckSeries, catch_title: str = "its own"
) -> list[str]:
    """Return the lines of a table that shows the computed SSB and catch beside the source's, by year."""

    def cells(series: CheckSeries, index: int) -> Iterator[str]:
        for tonnes in (series.computed[index], series.reported[index]):
            decimals = 0 if tonnes >= 1000 else 2
            yield "" if np.isnan(tonnes) else f"{tonnes:,.{decimals}f}"
        gap = series.relative_errors[index]
        yield "" if np.isnan(gap) else f"{round(gap, 4) + 0:+.2%}"  # Adding 0 turns -0.0 into 0.0.

    rows = [["year", "SSB (t)", "its own", "gap", "catch (t)", catch_title, "gap"]]
    rows += [[str(year), *cells(ssb, index), *cells(catch, index)] for index, year in enumerate(years)]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return [
        "".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    ]


def check_against_source(history: AssessmentHistory, tolerance: float) -> list[str]:
    """Compare the last years' SSB and catch with the source's own, and return lines for the report.

    A relative gap above `tolerance` is an error that names its likely cause. A catch that was observed,
    and not fitted by the assessment model, is an error only if it is several times too large or small.
    """
    _require_all_years(history)
    years = _last_years_with_ssb(history)
    catch_kind = _infer_catch_kind(history, years)
    is_catch_fitted = catch_kind is TableKind.CATCH
    ssb = _ssb_series(history, years)
    catch = CheckSeries(history.catch(years), history.reported_total(catch_kind, years))
    lines = format_comparison(years, ssb, catch, "its own" if is_catch_fitted else "observed")

    if is_catch_fitted:
        is_catch_wrong = catch.max_relative_error > tolerance
    else:
        log_ratios = np.abs(np.log(catch.computed / catch.reported))
        max_ratio = max(_MAX_RATIO_TO_OBSERVED, 1 + tolerance)
        is_catch_wrong = bool((log_ratios > np.log(max_ratio)).any())
    failures = {}
    if ssb.max_relative_error > tolerance:
        failures[TableKind.SSB] = ssb
    if is_catch_wrong:
        failures[catch_kind] = catch
    if failures:
        kind, series = next(iter(failures.items()))
        table = history.table(kind)
        origin = table.origin if table else None
        cause = next(_likely_causes(history, years, kind, series, tolerance))
        passing_tolerance = max(failure.passing_tolerance for failure in failures.values())
        raise InputError(
            f"the {'spawning biomass' if kind is TableKind.SSB else 'catch'} that is worked out is up to "
            f"{series.max_relative_error:.1%} from that in {origin}:\n"
            + "\n".join(lines)
            + f"\n{cause} To accept the gap, give --tolerance {passing_tolerance:g}."
        )

    if all(np.isnan(series.relative_errors).all() for series in (ssb, catch)):
        lines.append("  It has no SSB or catch of its own. Compare these with its report.")
    elif not is_catch_fitted and catch.max_relative_error > tolerance:
        lines.append(
            "  A model need not match the catch that was observed, which may also lack the discards."
        )
    return [*lines, *_describe_unchecked_years(history, years, tolerance)]


def _ssb_series(history: AssessmentHistory, years: range) -> CheckSeries:
    return CheckSeries(history.ssb(years), history.reported_total(TableKind.SSB, years))


def _describe_unchecked_years(
    history: AssessmentHistory, checked_years: range, tolerance: float
) -> Iterator[str]:
    """Yield remarks on the SSB outside the checked years, where a gap is worth knowing but is no error."""
    next_year = _ssb_series(history, history.next_year)
    if history.has_next_year_numbers and next_year.max_relative_error > tolerance:
        yield (
            f"  For {history.years.stop}, which is not assessed, its tables give an SSB of "
            f"{next_year.computed[0]:,.0f} t and its own is {next_year.reported[0]:,.0f} t."
        )
    if checked_years[-1] < history.years[-1]:
        yield (
            f"  Its own SSB ends in {checked_years[-1]}, so the later years are not checked. "
            "Are they a forecast?"
        )
    all_years = _ssb_series(history, history.years)
    if all_years.max_relative_error > tolerance:
        year = all_years.worst_year(history.years)
        yield (
            f"  In earlier years the gap in SSB is wider, up to {all_years.max_relative_error:.1%} in {year}."
        )


def _require_all_years(history: AssessmentHistory) -> None:
    """Raise an error if the catches go on after the numbers or F end, which suggests a truncated table."""
    next_year = history.next_year
    has_catch_at_age = any(
        (history.values(kind, next_year, fleet) > 0).any()
        for kind in CATCH_NUMBER_KINDS
        for fleet in history.fleets
    )
    if has_catch_at_age and history.reported_total(TableKind.CATCH, next_year)[0] > 0:
        raise InputError(
            f"{history.source.origin} has a catch for {next_year[0]}, in tonnes and at age, "
            "but not both numbers and F. "
            "The likely cause is a table that is cut short. To go on without that year, "
            "give --file catch=none."
        )


def _last_years_with_ssb(history: AssessmentHistory) -> range:
    """Return the years to check: the last few up to the source's last SSB, or else the last few assessed."""
    indices_with_ssb = np.flatnonzero(np.isfinite(history.reported_total(TableKind.SSB, history.years)))
    years = history.years[: indices_with_ssb[-1] + 1] if len(indices_with_ssb) else history.years
    return years[-CHECKED_YEAR_COUNT:]


def _infer_catch_kind(history: AssessmentHistory, years: range) -> TableKind:
    """Decide whether the source's total catch is the model's fitted catch or the observed catch.

    A table that is just called "catch" is read as both kinds. It counts as observed if it is nearer to the
    sum of products (numbers caught times weights) than to the catch that the estimates of numbers and F give.
    """
    fitted = history.table(TableKind.CATCH)
    observed = history.table(TableKind.OBSERVED_CATCH)
    if not (fitted and observed and fitted.origin == observed.origin):
        return TableKind.OBSERVED_CATCH if observed and not fitted else TableKind.CATCH
    sum_of_products = np.zeros(len(years))
    for fleet in history.fleets:
        caught, landed, discarded = (
            np.nan_to_num(history.values(kind, years, fleet))
            for kind in (TableKind.CATCH_NUMBERS, TableKind.LANDINGS_NUMBERS, TableKind.DISCARDS_NUMBERS)
        )
        numbers = caught if caught.any() else landed + discarded
        sum_of_products += np.nansum(numbers * history.catch_composition(years, fleet).mean_weight, 1)
    reported = history.reported_total(TableKind.CATCH, years)
    # The numbers caught may be in a unit of their own, so any power of 1,000 is divided out.
    exponent = np.round(np.log10(sum_of_products / reported) / 3)
    sum_of_products /= 1000.0**exponent

    def median_gap(computed: Array) -> float:
        return float(np.median(np.abs(CheckSeries(computed, reported).relative_errors)))

    is_observed = median_gap(sum_of_products) < median_gap(history.catch(years)) - DEFAULT_TOLERANCE / 10
    return TableKind.OBSERVED_CATCH if is_observed else TableKind.CATCH


def _likely_causes(
    history: AssessmentHistory, years: range, kind: TableKind, series: CheckSeries, tolerance: float
) -> Iterator[str]:
    """Yield explanations of a gap in SSB or catch, each with its remedy. The likeliest comes first."""
    is_ssb = kind is TableKind.SSB
    ratio = float(np.nanmedian(series.computed / series.reported))
    if not 1 / _MAX_RATIO_TO_OBSERVED < ratio < _MAX_RATIO_TO_OBSERVED:
        yield (
            f"It is {ratio:.4g} times as large, so a unit is likely to be wrong. Give --unit weights=g, "
            "--unit numbers=fish or millions, or --unit totals=kt or kg."
        )
    if is_ssb:
        yield from _likely_ssb_causes(history, years, series, tolerance)
    if abs(ratio / _POUNDS_PER_KG - 1) < tolerance:
        yield "The weights are likely to be in pounds; give --unit weights=lb."
    weights = TableKind.STOCK_WEIGHT if is_ssb else TableKind.CATCH_WEIGHT
    suitable_weights = [weights] if is_ssb else [weights, TableKind.LANDINGS_WEIGHT]
    if not any(map(history.source.has_table, suitable_weights)):
        yield f"Other weights stand in for {weights}, which is the likely cause; give --file {weights}=FILE."
    suspects = [weights, TableKind.MATURITY if is_ssb else TableKind.NATURAL_MORTALITY]
    file_options = " or ".join(f"--file {suspect}=FILE" for suspect in suspects)
    yield (
        f"The likely cause is that {' or '.join(suspects)} is not what the model used, "
        f"or that the totals are from another run. Name the right table with {file_options}."
    )


def _likely_ssb_causes(
    history: AssessmentHistory, years: range, series: CheckSeries, tolerance: float
) -> Iterator[str]:
    """Yield each change that would close a gap in SSB: spawning time, females alone, or catch weights."""

    def gap(ssb: Array) -> float:
        return CheckSeries(ssb, series.reported).max_relative_error

    mature_biomass = history.mature_biomass(years)
    z = np.nan_to_num(history.total_mortality(years))
    gap_by_time = {}
    for time in np.linspace(0, 1, 241):
        spawners = mature_biomass * np.exp(-time * z)
        gap_by_time[time] = gap(spawners.sum(1))
    best_time = min(gap_by_time, key=gap_by_time.__getitem__)
    if gap_by_time[best_time] <= tolerance:
        yield (
            f"They agree if spawning is {best_time:.3g} into the year, which is the likely cause. Give "
            f"--value f-before-spawning={best_time:.3g} --value m-before-spawning={best_time:.3g}."
        )

    if gap(series.computed / 2) <= tolerance:
        yield (
            "It is twice as large, so theirs is likely to be of females alone. "
            "Give half the maturity with --file maturity=FILE."
        )

    catch_weight = history.values(TableKind.CATCH_WEIGHT, years)
    weight_ratio = catch_weight / history.values(TableKind.SPAWNING_WEIGHT, years)
    reweighted_biomass = np.nansum(mature_biomass * weight_ratio, 1)
    reweighted_ssb = reweighted_biomass * series.computed / mature_biomass.sum(1)
    table = history.table(TableKind.CATCH_WEIGHT)
    if table and gap(reweighted_ssb) <= tolerance:
        yield (
            "They agree with the catch weights, which is the likely cause. "
            f"Give --file spawning-weight={table.origin}."
        )


def run_scenario(keys: ScenarioKeys, last_year: int, replicates: int = 1) -> Mapping[str, Array]:
    """Run a scenario to `last_year`, and return its ssb, biomass, catch and fbar over (replicate, year)."""
    with warnings.catch_warnings(action="ignore"):  # The user's own run will give the warnings.
        scenario = Scenario.read(keys | {"years": [keys["years"][0], last_year]})
        annual = scenario.run(replicates=replicates, detail="yearly", progress=False).annual
    measures = annual.sort("replicate", "year").select(pl.col("ssb", "biomass", "catch", "fbar"))
    return {column.name: column.to_numpy().reshape(replicates, -1) for column in measures}


def check_replay(keys: ScenarioKeys, history: AssessmentHistory, years: range) -> str:
    """Run a scenario through its replayed years, and say how far its SSB and catch stray from the source's.

    A gap is no error. A state-space model such as SAM adds and removes fish each year, and a replay does not.
    """
    without_draws = {key: value for key, value in keys.items() if key != "uncertain"}
    results = run_scenario(without_draws, years[-1])
    series_by_name = {
        "SSB": CheckSeries(results["ssb"][0], history.ssb(years)),
        "catch": CheckSeries(results["catch"][0], history.catch(years)),
    }
    clauses = []
    for name, series in series_by_name.items():
        if not np.isfinite(series.relative_errors).any():
            continue
        if series.max_relative_error >= 5e-5:
            clauses.append(
                f"its {name} strays from the source's by at most {series.max_relative_error:.2%}"
                f" (in {series.worst_year(years)}, and {series.relative_errors[-1]:+.2%} in {years[-1]})"
            )
        else:
            clauses.append(f"its {name} is the source's")
    note = f"In the replay of {years[0]} to {years[-1]}, {', and '.join(clauses)}."
    if series_by_name["SSB"].max_relative_error > _REPLAY_SSB_TOLERANCE:
        note += (
            " The source's numbers are not the survivors of the year before, as in a state-space model. "
            "Compare a changed history with this replay, and not with the source."
        )
    return note


def check_projection(keys: ScenarioKeys, history: AssessmentHistory, tolerance: float) -> list[str]:
    """Compare a projection's mean SSB and catch with AGEPRO's output, and return lines for the report.

    A gap in the first years is an error if it exceeds `tolerance` plus three standard errors of the mean.
    """
    years = history.years
    results = run_scenario(keys, years[-1], PROJECTION_REPLICATES)
    series_by_kind = {
        kind: CheckSeries(results[kind].mean(0), history.reported_total(kind, years))
        for kind in (TableKind.SSB, TableKind.CATCH)
    }
    lines = [
        *format_comparison(years, series_by_kind[TableKind.SSB], series_by_kind[TableKind.CATCH]),
        f"  These are means of {PROJECTION_REPLICATES:,} replicates.",
    ]
    for kind, series in series_by_kind.items():
        sampling_error = 3 * results[kind].std(0) / np.sqrt(PROJECTION_REPLICATES) / series.reported
        is_too_far = np.abs(series.relative_errors) > tolerance + sampling_error
        if is_too_far[:_CHECKED_PROJECTION_YEAR_COUNT].any():
            raise InputError(
                f"the mean {kind} of the first years is not that in the output of {history.source.origin}:\n"
                + "\n".join(lines)
                + "\nThe likely cause is that the output is from another input. Give --file ssb=none "
                f"--file catch=none to go without it, or --tolerance {series.passing_tolerance:g}."
            )
    if all(np.isnan(series.relative_errors).all() for series in series_by_kind.values()):
        lines.append("  Without its output to check them by, compare these with its report.")
    return lines
