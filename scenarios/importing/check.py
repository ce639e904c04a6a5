"""Holds what an import works out against the source's own spawning biomass and catch."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from limanda.scenarios.importing.builder import ScenarioKeys
from limanda.scenarios.importing.history import AssessmentHistory
from limanda.scenarios.importing.table_kinds import CATCH_NUMBER_KINDS, TableKind
from limanda.scenarios.scenario import Scenario
from limanda.sim.batch import Array
from limanda.sim.errors import InputError

CHECKED_YEAR_COUNT = 3
DEFAULT_TOLERANCE = 0.01
_MAX_RATIO_TO_OBSERVED = 5
"""A model need not match the catch that was observed, but it does not miss it by this factor."""


class CheckSeries(NamedTuple):
    """By year, in tonnes."""

    computed: Array
    reported: Array

    @property
    def relative_errors(self) -> Array:
        return np.where(self.computed == self.reported, 0, self.computed / self.reported - 1)

    @property
    def max_relative_error(self) -> float:
        return float(np.nan_to_num(np.abs(self.relative_errors)).max())

    def worst_year(self, years: range) -> int:
        return years[int(np.nanargmax(np.abs(self.relative_errors)))]

    @property
    def passing_tolerance(self) -> float:
        """A round one that it would pass."""
        return float(np.ceil(self.max_relative_error * 1000) / 1000)


def format_comparison(
    years: range, ssb: CheckSeries, catch: CheckSeries, catch_title: str = "its own"
) -> list[str]:
    def cells(pair: CheckSeries, at: int) -> Iterator[str]:
        yield from (
            "" if np.isnan(each[at]) else f"{each[at]:,.{0 if each[at] >= 1000 else 2}f}" for each in pair
        )
        yield "" if np.isnan(pair.relative_errors[at]) else f"{round(pair.relative_errors[at], 4) + 0:+.2%}"

    rows = [["year", "SSB (t)", "its own", "gap", "catch (t)", catch_title, "gap"]]
    rows += [[str(year), *cells(ssb, at), *cells(catch, at)] for at, year in enumerate(years)]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return [
        "".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    ]


def check_against_source(history: AssessmentHistory, tolerance: float) -> list[str]:
    """The lines that show the last years' figures. A gap over the tolerance is an error."""
    _require_all_years(history)
    years = _last_years_with_ssb(history)
    kind = _infer_catch_kind(history, years)
    ssb = CheckSeries(history.ssb(years), history.reported_total(TableKind.SSB, years))
    catch = CheckSeries(history.catch(years), history.reported_total(kind, years))
    lines = format_comparison(years, ssb, catch, "its own" if kind is TableKind.CATCH else "observed")
    is_far = np.abs(np.log(catch.computed / catch.reported)) > np.log(
        max(_MAX_RATIO_TO_OBSERVED, 1 + tolerance)
    )
    faults = [(TableKind.SSB, ssb)] * (ssb.max_relative_error > tolerance)
    faults += [(kind, catch)] * bool(
        catch.max_relative_error > tolerance if kind is TableKind.CATCH else is_far.any()
    )
    for wrong, pair in faults:
        table = history.table(wrong)
        raise InputError(
            f"the {'spawning biomass' if wrong is TableKind.SSB else 'catch'} that is worked out is up to "
            f"{pair.max_relative_error:.1%} from that in {table and table.origin}:\n"
            + "\n".join(lines)
            + "\n"
            f"{next(_likely_causes(history, years, wrong, pair, tolerance))} "
            "To accept the gap, give --tolerance "
            f"{max(each.passing_tolerance for _, each in faults):g}."
        )
    if np.isnan([ssb.relative_errors, catch.relative_errors]).all():
        lines.append("  It has no SSB or catch of its own. Compare these with its report.")
    elif kind is TableKind.OBSERVED_CATCH and catch.max_relative_error > tolerance:
        lines.append(
            "  A model need not match the catch that was observed, which may also lack the discards."
        )
    after = CheckSeries(
        history.ssb(history.next_year), history.reported_total(TableKind.SSB, history.next_year)
    )
    if history.has_next_year_numbers and after.max_relative_error > tolerance:
        lines.append(
            f"  For {history.years.stop}, which is not assessed, "
            f"its tables give an SSB of {after.computed[0]:,.0f} t and its own is {after.reported[0]:,.0f} t."
        )
    if years[-1] < history.years[-1]:
        lines.append(
            f"  Its own SSB ends in {years[-1]}, so the later years are not checked. Are they a forecast?"
        )
    every = CheckSeries(history.ssb(history.years), history.reported_total(TableKind.SSB, history.years))
    if every.max_relative_error > tolerance:
        year = every.worst_year(history.years)
        lines.append(
            f"  In earlier years the gap in SSB is wider, up to {every.max_relative_error:.1%} in {year}."
        )
    return lines


def _require_all_years(history: AssessmentHistory) -> None:
    after = history.next_year
    is_caught = any(
        (history.values(kind, after, fleet) > 0).any()
        for kind in CATCH_NUMBER_KINDS
        for fleet in history.fleets
    )
    if is_caught and history.reported_total(TableKind.CATCH, after)[0] > 0:
        raise InputError(
            f"{history.source.origin} has a catch for {after[0]}, in tonnes and at age, "
            "but not both numbers and F. "
            "The likely cause is a table that is cut short. To go on without that year, "
            "give --file catch=none."
        )


def _last_years_with_ssb(history: AssessmentHistory) -> range:
    known = np.flatnonzero(np.isfinite(history.reported_total(TableKind.SSB, history.years)))
    return history.years[: known[-1] + 1 if len(known) else None][-CHECKED_YEAR_COUNT:]


def _infer_catch_kind(history: AssessmentHistory, years: range) -> TableKind:
    """A plain catch is the observed one if the numbers caught come nearer to it than the estimates do."""
    fitted, observed = history.table(TableKind.CATCH), history.table(TableKind.OBSERVED_CATCH)
    if not (fitted and observed and fitted.origin == observed.origin):
        return TableKind.OBSERVED_CATCH if observed and not fitted else TableKind.CATCH
    products = np.zeros(len(years))
    for fleet in history.fleets:
        caught, landed, discarded = (
            np.nan_to_num(history.values(kind, years, fleet))
            for kind in (TableKind.CATCH_NUMBERS, TableKind.LANDINGS_NUMBERS, TableKind.DISCARDS_NUMBERS)
        )
        products += np.nansum(
            (caught if caught.any() else landed + discarded)
            * history.catch_composition(years, fleet).mean_weight,
            1,
        )
    theirs = history.reported_total(TableKind.CATCH, years)
    products /= 1000.0 ** np.round(np.log10(products / theirs) / 3)  # Their unit is their own.
    by_products, by_estimates = (
        np.median(np.abs(CheckSeries(each, theirs).relative_errors))
        for each in (products, history.catch(years))
    )
    is_observed = by_products < by_estimates - DEFAULT_TOLERANCE / 10
    return TableKind.OBSERVED_CATCH if is_observed else TableKind.CATCH


def _likely_causes(
    history: AssessmentHistory, years: range, kind: TableKind, pair: CheckSeries, tolerance: float
) -> Iterator[str]:
    """The likeliest first."""
    times = float(np.nanmedian(pair.computed / pair.reported))
    if not 1 / _MAX_RATIO_TO_OBSERVED < times < _MAX_RATIO_TO_OBSERVED:
        yield (
            f"It is {times:.4g} times as large, so a unit is likely to be wrong. Give --unit weights=g, "
            "--unit numbers=fish or millions, or --unit totals=kt or kg."
        )
    if kind is TableKind.SSB:
        yield from _likely_ssb_causes(history, years, pair, tolerance)
    if abs(times / 2.2046 - 1) < tolerance:
        yield "The weights are likely to be in pounds; give --unit weights=lb."
    weights = TableKind.STOCK_WEIGHT if kind is TableKind.SSB else TableKind.CATCH_WEIGHT
    if not any(
        map(
            history.source.has_table,
            [weights] if kind is TableKind.SSB else [weights, TableKind.LANDINGS_WEIGHT],
        )
    ):
        yield f"Other weights stand in for {weights}, which is the likely cause; give --file {weights}=FILE."
    suspects: Sequence[TableKind] = (
        weights,
        TableKind.MATURITY if kind is TableKind.SSB else TableKind.NATURAL_MORTALITY,
    )
    yield (
        f"The likely cause is that {' or '.join(suspects)} is not what the model used, "
        "or that the totals are from "
        f"another run. Name the right table with {' or '.join(f'--file {each}=FILE' for each in suspects)}."
    )


def _likely_ssb_causes(
    history: AssessmentHistory, years: range, pair: CheckSeries, tolerance: float
) -> Iterator[str]:
    spawners, z = history.mature_biomass(years), np.nan_to_num(history.total_mortality(years))
    gaps = {
        time: CheckSeries((spawners * np.exp(-time * z)).sum(1), pair.reported).max_relative_error
        for time in np.linspace(0, 1, 241)
    }
    if gaps[time := min(gaps, key=gaps.__getitem__)] <= tolerance:
        yield (
            f"They agree if spawning is {time:.3g} into the year, which is the likely cause. Give "
            f"--value f-before-spawning={time:.3g} --value m-before-spawning={time:.3g}."
        )
    if CheckSeries(pair.computed / 2, pair.reported).max_relative_error <= tolerance:
        yield (
            "It is twice as large, so theirs is likely to be of females alone. "
            "Give half the maturity with --file maturity=FILE."
        )
    weight = history.values(TableKind.CATCH_WEIGHT, years) / history.values(TableKind.SPAWNING_WEIGHT, years)
    by_catch = np.nansum(spawners * weight, 1) * pair.computed / spawners.sum(1)
    if (table := history.table(TableKind.CATCH_WEIGHT)) and CheckSeries(
        by_catch, pair.reported
    ).max_relative_error <= tolerance:
        yield (
            "They agree with the catch weights, which is the likely cause. "
            f"Give --file spawning-weight={table.origin}."
        )


PROJECTION_REPLICATES = 1000
_CHECKED_PROJECTION_YEAR_COUNT = 2
"""Of a projection. Later ones also differ by what is left out, such as errors in M."""
_REPLAY_SSB_TOLERANCE = 0.01


def run_scenario(table: ScenarioKeys, last_year: int, replicates: int = 1) -> Mapping[str, Array]:
    """Each measure over (replicate, year)."""
    with warnings.catch_warnings(action="ignore"):  # The user's own run will give them.
        scenario = Scenario.read(table | {"years": [table["years"][0], last_year]})
        annual = scenario.run(replicates=replicates, detail="yearly", progress=False).annual
    measures = annual.sort("replicate", "year").select(pl.col("ssb", "biomass", "catch", "fbar"))
    return {each.name: each.to_numpy().reshape(replicates, -1) for each in measures}


def check_replay(table: ScenarioKeys, history: AssessmentHistory, years: range) -> str:
    """In words, how far it strays."""
    ours = run_scenario({key: each for key, each in table.items() if key != "uncertain"}, years[-1])
    pairs = {
        "SSB": CheckSeries(ours["ssb"][0], history.ssb(years)),
        "catch": CheckSeries(ours["catch"][0], history.catch(years)),
    }
    told = [
        f"its {name} strays from the source's by at most {pair.max_relative_error:.2%}"
        + f" (in {pair.worst_year(years)}, and {pair.relative_errors[-1]:+.2%} in {years[-1]})"
        if pair.max_relative_error >= 5e-5
        else f"its {name} is the source's"
        for name, pair in pairs.items()
        if np.isfinite(pair.relative_errors).any()
    ]
    why = (
        " The source's numbers are not the survivors of the year before, as in a state-space model. "
        "Compare a changed history with this replay, and not with the source."
    )
    return f"In the replay of {years[0]} to {years[-1]}, {', and '.join(told)}." + why * (
        pairs["SSB"].max_relative_error > _REPLAY_SSB_TOLERANCE
    )


def check_projection(table: ScenarioKeys, history: AssessmentHistory, tolerance: float) -> list[str]:
    years = history.years
    ours = run_scenario(table, years[-1], PROJECTION_REPLICATES)
    pairs = {
        kind: CheckSeries(ours[kind].mean(0), history.reported_total(kind, years))
        for kind in (TableKind.SSB, TableKind.CATCH)
    }
    lines = [
        *format_comparison(years, pairs[TableKind.SSB], pairs[TableKind.CATCH]),
        f"  These are means of {PROJECTION_REPLICATES:,} replicates.",
    ]
    for kind, pair in pairs.items():
        chance = 3 * ours[kind].std(0) / np.sqrt(PROJECTION_REPLICATES) / pair.reported
        if (np.abs(pair.relative_errors) > tolerance + chance)[:_CHECKED_PROJECTION_YEAR_COUNT].any():
            raise InputError(
                f"the mean {kind} of the first years is not that in the output of {history.source.origin}:\n"
                + "\n".join(lines)
                + "\nThe likely cause is that the output is from another input. Give --file ssb=none "
                f"--file catch=none to go without it, or --tolerance {pair.passing_tolerance:g}."
            )
    if np.isnan([pair.relative_errors for pair in pairs.values()]).all():
        lines.append("  Without its output to check them by, compare these with its report.")
    return lines
