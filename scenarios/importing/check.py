"""Holds what an import works out against the source's own spawning biomass and catch."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from limanda.scenarios.importing.builder import Keys
from limanda.scenarios.importing.history import History
from limanda.scenarios.importing.table_kinds import CAUGHT, Kind
from limanda.scenarios.scenario import Scenario
from limanda.sim.batch import Array
from limanda.sim.errors import InputError

YEARS = 3
TOLERANCE = 0.01
_TIMES_THE_OBSERVED = 5
"""A model need not match the catch that was observed, but it does not miss it by this factor."""


class CheckSeries(NamedTuple):
    """By year, in tonnes."""

    ours: Array
    theirs: Array

    @property
    def gaps(self) -> Array:
        return np.where(self.ours == self.theirs, 0, self.ours / self.theirs - 1)

    @property
    def widest(self) -> float:
        return float(np.nan_to_num(np.abs(self.gaps)).max())

    def worst_of(self, years: range) -> int:
        return years[int(np.nanargmax(np.abs(self.gaps)))]

    @property
    def tolerance(self) -> float:
        """A round one that it would pass."""
        return float(np.ceil(self.widest * 1000) / 1000)


def side_by_side(
    years: range, ssb: CheckSeries, catch: CheckSeries, catch_title: str = "its own"
) -> list[str]:
    def cells(pair: CheckSeries, at: int) -> Iterator[str]:
        yield from (
            "" if np.isnan(each[at]) else f"{each[at]:,.{0 if each[at] >= 1000 else 2}f}" for each in pair
        )
        yield "" if np.isnan(pair.gaps[at]) else f"{round(pair.gaps[at], 4) + 0:+.2%}"

    rows = [["year", "SSB (t)", "its own", "gap", "catch (t)", catch_title, "gap"]]
    rows += [[str(year), *cells(ssb, at), *cells(catch, at)] for at, year in enumerate(years)]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return [
        "".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    ]


def check(history: History, tolerance: float) -> list[str]:
    """The lines that show the last years' figures. A gap over the tolerance is an error."""
    _require_all_years(history)
    years = _last_with_totals(history)
    kind = _kind_of_catch(history, years)
    ssb = CheckSeries(history.ssb(years), history.total(Kind.SSB, years))
    catch = CheckSeries(history.catch(years), history.total(kind, years))
    lines = side_by_side(years, ssb, catch, "its own" if kind is Kind.CATCH else "observed")
    is_far = np.abs(np.log(catch.ours / catch.theirs)) > np.log(max(_TIMES_THE_OBSERVED, 1 + tolerance))
    faults = [(Kind.SSB, ssb)] * (ssb.widest > tolerance)
    faults += [(kind, catch)] * bool(catch.widest > tolerance if kind is Kind.CATCH else is_far.any())
    for wrong, pair in faults:
        table = history.table(wrong)
        raise InputError(
            f"the {'spawning biomass' if wrong is Kind.SSB else 'catch'} that is worked out is up to "
            f"{pair.widest:.1%} from that in {table and table.origin}:\n" + "\n".join(lines) + "\n"
            f"{next(_causes(history, years, wrong, pair, tolerance))} "
            "To accept the gap, give --tolerance "
            f"{max(each.tolerance for _, each in faults):g}."
        )
    if np.isnan([ssb.gaps, catch.gaps]).all():
        lines.append("  It has no SSB or catch of its own. Compare these with its report.")
    elif kind is Kind.OBSERVED_CATCH and catch.widest > tolerance:
        lines.append(
            "  A model need not match the catch that was observed, which may also lack the discards."
        )
    after = CheckSeries(history.ssb(history.next_year), history.total(Kind.SSB, history.next_year))
    if history.knows_next_year and after.widest > tolerance:
        lines.append(
            f"  For {history.years.stop}, which is not assessed, "
            f"its tables give an SSB of {after.ours[0]:,.0f} t and its own is {after.theirs[0]:,.0f} t."
        )
    if years[-1] < history.years[-1]:
        lines.append(
            f"  Its own SSB ends in {years[-1]}, so the later years are not checked. Are they a forecast?"
        )
    every = CheckSeries(history.ssb(history.years), history.total(Kind.SSB, history.years))
    if every.widest > tolerance:
        year = every.worst_of(history.years)
        lines.append(f"  In earlier years the gap in SSB is wider, up to {every.widest:.1%} in {year}.")
    return lines


def _require_all_years(history: History) -> None:
    after = history.next_year
    is_caught = any(
        (history.values(kind, after, fleet) > 0).any() for kind in CAUGHT for fleet in history.fleets
    )
    if is_caught and history.total(Kind.CATCH, after)[0] > 0:
        raise InputError(
            f"{history.source.origin} has a catch for {after[0]}, in tonnes and at age, "
            "but not both numbers and F. "
            "The likely cause is a table that is cut short. To go on without that year, "
            "give --file catch=none."
        )


def _last_with_totals(history: History) -> range:
    known = np.flatnonzero(np.isfinite(history.total(Kind.SSB, history.years)))
    return history.years[: known[-1] + 1 if len(known) else None][-YEARS:]


def _kind_of_catch(history: History, years: range) -> Kind:
    """A plain catch is the observed one if the numbers caught come nearer to it than the estimates do."""
    fitted, observed = history.table(Kind.CATCH), history.table(Kind.OBSERVED_CATCH)
    if not (fitted and observed and fitted.origin == observed.origin):
        return Kind.OBSERVED_CATCH if observed and not fitted else Kind.CATCH
    products = np.zeros(len(years))
    for fleet in history.fleets:
        caught, landed, discarded = (
            np.nan_to_num(history.values(kind, years, fleet))
            for kind in (Kind.CATCH_NUMBERS, Kind.LANDINGS_NUMBERS, Kind.DISCARDS_NUMBERS)
        )
        products += np.nansum(
            (caught if caught.any() else landed + discarded) * history.haul(years, fleet).weight, 1
        )
    theirs = history.total(Kind.CATCH, years)
    products /= 1000.0 ** np.round(np.log10(products / theirs) / 3)  # Their unit is their own.
    by_products, by_estimates = (
        np.median(np.abs(CheckSeries(each, theirs).gaps)) for each in (products, history.catch(years))
    )
    is_observed = by_products < by_estimates - TOLERANCE / 10
    return Kind.OBSERVED_CATCH if is_observed else Kind.CATCH


def _causes(history: History, years: range, kind: Kind, pair: CheckSeries, tolerance: float) -> Iterator[str]:
    """The likeliest first."""
    times = float(np.nanmedian(pair.ours / pair.theirs))
    if not 1 / _TIMES_THE_OBSERVED < times < _TIMES_THE_OBSERVED:
        yield (
            f"It is {times:.4g} times as large, so a unit is likely to be wrong. Give --unit weights=g, "
            "--unit numbers=fish or millions, or --unit totals=kt or kg."
        )
    if kind is Kind.SSB:
        yield from _causes_for_spawners(history, years, pair, tolerance)
    if abs(times / 2.2046 - 1) < tolerance:
        yield "The weights are likely to be in pounds; give --unit weights=lb."
    weights = Kind.STOCK_WEIGHT if kind is Kind.SSB else Kind.CATCH_WEIGHT
    if not any(map(history.source.has, [weights] if kind is Kind.SSB else [weights, Kind.LANDINGS_WEIGHT])):
        yield f"Other weights stand in for {weights}, which is the likely cause; give --file {weights}=FILE."
    suspects: Sequence[Kind] = (weights, Kind.MATURITY if kind is Kind.SSB else Kind.NATURAL_MORTALITY)
    yield (
        f"The likely cause is that {' or '.join(suspects)} is not what the model used, "
        "or that the totals are from "
        f"another run. Name the right table with {' or '.join(f'--file {each}=FILE' for each in suspects)}."
    )


def _causes_for_spawners(
    history: History, years: range, pair: CheckSeries, tolerance: float
) -> Iterator[str]:
    spawners, z = history.spawners(years), np.nan_to_num(history.z(years))
    gaps = {
        time: CheckSeries((spawners * np.exp(-time * z)).sum(1), pair.theirs).widest
        for time in np.linspace(0, 1, 241)
    }
    if gaps[time := min(gaps, key=gaps.__getitem__)] <= tolerance:
        yield (
            f"They agree if spawning is {time:.3g} into the year, which is the likely cause. Give "
            f"--value f-before-spawning={time:.3g} --value m-before-spawning={time:.3g}."
        )
    if CheckSeries(pair.ours / 2, pair.theirs).widest <= tolerance:
        yield (
            "It is twice as large, so theirs is likely to be of females alone. "
            "Give half the maturity with --file maturity=FILE."
        )
    weight = history.values(Kind.CATCH_WEIGHT, years) / history.values(Kind.SPAWNING_WEIGHT, years)
    by_catch = np.nansum(spawners * weight, 1) * pair.ours / spawners.sum(1)
    if (table := history.table(Kind.CATCH_WEIGHT)) and CheckSeries(by_catch, pair.theirs).widest <= tolerance:
        yield (
            "They agree with the catch weights, which is the likely cause. "
            f"Give --file spawning-weight={table.origin}."
        )


REPLICATES = 1000
_FIRST_YEARS = 2
"""Of a projection. Later ones also differ by what is left out, such as errors in M."""
_STRAYS = 0.01


def run(table: Keys, last_year: int, replicates: int = 1) -> Mapping[str, Array]:
    """Each measure over (replicate, year)."""
    with warnings.catch_warnings(action="ignore"):  # The user's own run will give them.
        scenario = Scenario.read(table | {"years": [table["years"][0], last_year]})
        annual = scenario.run(replicates=replicates, detail="yearly", progress=False).annual
    measures = annual.sort("replicate", "year").select(pl.col("ssb", "biomass", "catch", "fbar"))
    return {each.name: each.to_numpy().reshape(replicates, -1) for each in measures}


def replay(table: Keys, history: History, years: range) -> str:
    """In words, how far it strays."""
    ours = run({key: each for key, each in table.items() if key != "uncertain"}, years[-1])
    pairs = {
        "SSB": CheckSeries(ours["ssb"][0], history.ssb(years)),
        "catch": CheckSeries(ours["catch"][0], history.catch(years)),
    }
    told = [
        f"its {name} strays from the source's by at most {pair.widest:.2%}"
        + f" (in {pair.worst_of(years)}, and {pair.gaps[-1]:+.2%} in {years[-1]})"
        if pair.widest >= 5e-5
        else f"its {name} is the source's"
        for name, pair in pairs.items()
        if np.isfinite(pair.gaps).any()
    ]
    why = (
        " The source's numbers are not the survivors of the year before, as in a state-space model. "
        "Compare a changed history with this replay, and not with the source."
    )
    return f"In the replay of {years[0]} to {years[-1]}, {', and '.join(told)}." + why * (
        pairs["SSB"].widest > _STRAYS
    )


def check_projection(table: Keys, history: History, tolerance: float) -> list[str]:
    years = history.years
    ours = run(table, years[-1], REPLICATES)
    pairs = {
        kind: CheckSeries(ours[kind].mean(0), history.total(kind, years)) for kind in (Kind.SSB, Kind.CATCH)
    }
    lines = [
        *side_by_side(years, pairs[Kind.SSB], pairs[Kind.CATCH]),
        f"  These are means of {REPLICATES:,} replicates.",
    ]
    for kind, pair in pairs.items():
        chance = 3 * ours[kind].std(0) / np.sqrt(REPLICATES) / pair.theirs
        if (np.abs(pair.gaps) > tolerance + chance)[:_FIRST_YEARS].any():
            raise InputError(
                f"the mean {kind} of the first years is not that in the output of {history.source.origin}:\n"
                + "\n".join(lines)
                + "\nThe likely cause is that the output is from another input. Give --file ssb=none "
                f"--file catch=none to go without it, or --tolerance {pair.tolerance:g}."
            )
    if np.isnan([pair.gaps for pair in pairs.values()]).all():
        lines.append("  Without its output to check them by, compare these with its report.")
    return lines
