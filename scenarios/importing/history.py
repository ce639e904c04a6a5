"""Puts the tables of a stock assessment on the same years and ages, and in limanda's units.

The tables of an `Assessment` may differ in their years, ages and units, and may have gaps.
`AssessmentHistory` aligns them with the estimates of numbers and fishing mortality (F), fills the gaps that
it safely can, and notes each assumption for the import's report. It also computes spawning stock biomass
(SSB) and catch from the tables. The scenario's builder and the import's checks read their values from it.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.parameters.errors import SettingError
from limanda.scenarios.importing.assessment import ALL_FLEETS, Assessment, ByYearAndAge
from limanda.scenarios.importing.formats.pooling import fish_years
from limanda.scenarios.importing.table_kinds import (
    CATCH_NUMBER_KINDS,
    FLEET_KINDS,
    PROPORTION_KINDS,
    WEIGHT_KINDS,
    TableKind,
)
from limanda.sim.batch import Array, as_array, safe_divide
from limanda.sim.errors import InputError

_FALLBACK_KINDS = {
    TableKind.STOCK_WEIGHT: (TableKind.CATCH_WEIGHT,),
    TableKind.SPAWNING_WEIGHT: (TableKind.STOCK_WEIGHT, TableKind.CATCH_WEIGHT),
    TableKind.CATCH_WEIGHT: (TableKind.STOCK_WEIGHT,),
    TableKind.LANDINGS_WEIGHT: (TableKind.CATCH_WEIGHT, TableKind.STOCK_WEIGHT),
    TableKind.DISCARDS_WEIGHT: (TableKind.CATCH_WEIGHT, TableKind.LANDINGS_WEIGHT, TableKind.STOCK_WEIGHT),
}
"""For each kind of weight, the kinds that stand in where it is missing, in order of preference."""
_MAX_TABLE_VALUE = 1e20
_ROUNDING_TOLERANCE = 1e-3
"""The relative gap between two values that rounding in a file can explain."""


class CatchComposition(NamedTuple):
    """How a fleet's catch divides into landings and discards, and what the fish weigh, over (year, age)."""

    landed_fraction: Array
    """The proportion of the fish caught that are landed."""
    landings_weight: Array
    """The weight of one landed fish, in kg."""
    discards_weight: Array
    """The weight of one discarded fish, in kg."""

    @property
    def mean_weight(self) -> Array:
        """The mean weight of one caught fish, landed or discarded, in kg."""
        landed = self.landed_fraction
        return as_array(landed * self.landings_weight + (1 - landed) * self.discards_weight)


@define(eq=False)
class AssessmentHistory:
    """Gives an assessment's values for any years, on one range of ages, in thousands, kg and tonnes.

    Arrays are over (year, age), unless a method says otherwise. A missing or impossible value is NaN, and
    is an error only when `require_values` asks for it. So a gap in a year that is not used does no harm.
    """

    source: Assessment
    assumptions: list[str] = field(factory=list, init=False)
    """Sentences for the report on what has been assumed. The list grows as values are asked for."""
    ages: range = field(init=False)
    """The ages that the scenario's stock will have."""
    years: range = field(init=False)
    """The assessed years, or the projected years if the source is a projection."""

    def __attrs_post_init__(self) -> None:
        numbers = self.source.tables[TableKind.NUMBERS]
        f_tables = self.source.tables_of_kind(TableKind.F)
        for table in (numbers, *f_tables):
            if not (table.years and table.ages):
                raise InputError(f"{table.origin} must have a value for every year and age")
        self.ages = self._choose_ages(numbers)
        projection = self.source.projection
        self.years = projection.years if projection else self._find_assessed_years(numbers, f_tables)

    @property
    def fleets(self) -> list[str]:
        """The source's names for its fleets, or just `ALL_FLEETS` if it names none."""
        return list(self.source.fleets) or [ALL_FLEETS]

    @property
    def next_year(self) -> range:
        """The year after the last assessed year, as a range of one year."""
        return range(self.years.stop, self.years.stop + 1)

    @property
    def has_next_year_numbers(self) -> bool:
        """Whether the source has numbers for `next_year`. A copy of the last year's row is only padding."""
        last, following = self.values(TableKind.NUMBERS, range(self.years[-1], self.years.stop + 1))
        return bool((following > 0).any()) and not np.array_equal(last[1:], following[1:])

    @property
    def has_plus_group(self) -> bool:
        """Whether the last age is a plus group, which also holds all older fish.

        If the source does not say, the last age is taken for a plus group, unless in every year the oldest
        fish are just the survivors of the age before.
        """
        if self.source.plus_group is not None:
            return self.source.plus_group
        numbers = self.values(TableKind.NUMBERS, self.years)
        survivors = numbers * np.exp(-self.total_mortality(self.years))
        last_two_ages = survivors[:-1, -2:]
        oldest_next_year = numbers[1:, -1]
        fits_without = np.isclose(last_two_ages[:, 0], oldest_next_year, rtol=_ROUNDING_TOLERANCE)
        fits_with = np.isclose(last_two_ages.sum(1), oldest_next_year, rtol=_ROUNDING_TOLERANCE)
        return not fits_without.all() or bool(fits_with.all())

    def note_assumption(self, assumption: str) -> None:
        """Add a sentence to the report's assumptions, unless the sentence is there already."""
        if assumption not in self.assumptions:
            self.assumptions.append(assumption)

    def table(self, kind: TableKind, fleet: str = ALL_FLEETS) -> ByYearAndAge | None:
        """Return a fleet's own table of one kind, or else the shared table, or None."""
        return self.source.fleets.get(fleet, {}).get(kind) or self.source.tables.get(kind)

    def values(self, kind: TableKind, years: range, fleet: str = ALL_FLEETS) -> Array:
        """Return the values of one kind in some years, with NaN for any that is missing or impossible.

        Another kind of weight stands in for a missing table of weights, or for a gap in such a table.
        It does not stand in for a year beyond the table's ends, except for catch weights where F is 0.
        Without a table, the proportion of F or M before spawning is 0.
        """
        values = self._raw_values(kind, years, fleet)
        is_proportion = kind in PROPORTION_KINDS
        if is_proportion:
            values = np.where(np.isclose(values, 1, rtol=1e-6, atol=0), 1, values)
        is_impossible = (values < 0) | (values > (1 if is_proportion else _MAX_TABLE_VALUE))

        is_year_covered = np.ones((len(years), 1), bool)
        is_unfished = self._raw_values(TableKind.F, years, fleet) == 0 if kind in FLEET_KINDS else False
        for preferred, fallback in pairwise((kind, *_FALLBACK_KINDS.get(kind, ()))):
            preferred_table = self.table(preferred, fleet)
            if preferred_table and preferred_table.years:
                is_year_covered &= np.isin(years, preferred_table.years)[:, None]
            substitutes = self._raw_values(fallback, years, fleet)
            can_fill = np.isnan(values) & (is_year_covered | is_unfished) & (substitutes >= 0)
            values = np.where(can_fill, substitutes, values)

        defaults_to_zero = kind in (TableKind.F_BEFORE_SPAWNING, TableKind.M_BEFORE_SPAWNING)
        if defaults_to_zero and self.table(kind, fleet) is None:
            return np.zeros(values.shape)
        return np.where(is_impossible, np.nan, values)

    def require_values(self, kind: TableKind, years: range, fleet: str = ALL_FLEETS) -> Array:
        """Return what `values` does, or raise an error that names the first missing or impossible value."""
        values = self.values(kind, years, fleet)
        bad_cells = np.argwhere(np.isnan(values))
        if len(bad_cells):
            row, column = bad_cells[0]
            tables = (self.table(tried, fleet) for tried in (kind, *_FALLBACK_KINDS.get(kind, ())))
            table = next(filter(None, tables))
            raw_value = self._raw_values(kind, years, fleet)[row, column]
            raise InputError(_describe_bad_value(table, kind, years[row], self.ages[column], raw_value))
        return values

    def fishing_mortality(self, years: range) -> Array:
        """Return F, summed over the fleets."""
        return sum((self.values(TableKind.F, years, fleet) for fleet in self.fleets), np.zeros(1))

    def catch_composition(self, years: range, fleet: str, *, is_required: bool = False) -> CatchComposition:
        """Return a fleet's landed fraction and weights. Without data on discards, all the catch is landed.

        With `is_required`, a missing or impossible value is an error.
        """
        read = self.require_values if is_required else self.values
        landed_fraction = self._landed_fraction(years, fleet, is_required)
        if landed_fraction is None:
            weight_kind = TableKind.CATCH_WEIGHT
            if not self.table(weight_kind, fleet) and self.table(TableKind.LANDINGS_WEIGHT, fleet):
                weight_kind = TableKind.LANDINGS_WEIGHT
            weight = read(weight_kind, years, fleet)
            return CatchComposition(np.ones(weight.shape), weight, weight)
        return CatchComposition(
            landed_fraction,
            read(TableKind.LANDINGS_WEIGHT, years, fleet),
            read(TableKind.DISCARDS_WEIGHT, years, fleet),
        )

    def mature_biomass(self, years: range) -> Array:
        """Return the tonnes of spawners that there would be if no fish died before spawning."""
        maturity = self.values(TableKind.MATURITY, years)
        biomass = self.values(TableKind.NUMBERS, years) * self.values(TableKind.SPAWNING_WEIGHT, years)
        return as_array(np.where(maturity == 0, 0, maturity * biomass))

    def ssb(self, years: range) -> Array:
        """Compute the SSB of each year, in tonnes.

        SSB is the sum over ages of mature biomass times exp(-(pF * F + pM * M)), where pF and pM are the
        proportions of F and M before spawning. A missing value does no harm where it is multiplied by 0.
        """
        f = self.fishing_mortality(years)
        m = self.values(TableKind.NATURAL_MORTALITY, years)
        mature_biomass = self.mature_biomass(years)
        f_proportion = self.values(TableKind.F_BEFORE_SPAWNING, years)
        m_proportion = self.values(TableKind.M_BEFORE_SPAWNING, years)
        f_before = np.where(f_proportion == 0, 0, f_proportion * f)
        m_before = np.where(m_proportion == 0, 0, m_proportion * m)
        survival = np.exp(-(f_before + m_before))
        ssb_at_age = np.where(mature_biomass == 0, 0, mature_biomass * survival)
        return as_array(ssb_at_age.sum(1))

    def catch(self, years: range) -> Array:
        """Compute the catch of each year by Baranov's equation, in tonnes, with all fleets and discards."""
        years_lived = self.fish_years(years)
        by_fleet = []
        for fleet in self.fleets:
            f = self.values(TableKind.F, years, fleet)
            weight = self.catch_composition(years, fleet).mean_weight
            catch_at_age = np.where(f == 0, 0, f * years_lived * weight)
            by_fleet.append(catch_at_age.sum(1))
        return as_array(sum(by_fleet))

    def fish_years(self, years: range) -> Array:
        """Return the mean numbers alive during each year, N * (1 - exp(-Z)) / Z. F times this is caught."""
        return fish_years(self.values(TableKind.NUMBERS, years), self.total_mortality(years))

    def select_ages(self, values: Array, span: tuple[int, int]) -> Array:
        """Cut the last axis of `values` down to the ages from `span[0]` to `span[1]`, both included."""
        return values[..., span[0] - self.ages[0] : span[1] + 1 - self.ages[0]]

    def total_mortality(self, years: range) -> Array:
        """Return Z, which is F plus natural mortality."""
        return self.fishing_mortality(years) + self.values(TableKind.NATURAL_MORTALITY, years)

    def reported_total(self, kind: TableKind, years: range) -> Array:
        """Return the source's own SSB, catch or Fbar for each year, with NaN where the source has none."""
        table = self.table(kind)
        if table is None:
            return np.full(len(years), np.nan)
        return table.reindex(years, range(1))[:, 0] * (table.unit or 1)

    def _raw_values(self, kind: TableKind, years: range, fleet: str) -> Array:
        """Return one table's values on the stock's ages and in limanda's units, unchecked and with gaps."""
        if (table := self.table(kind, fleet)) is None:
            return np.full((len(years), len(self.ages)), np.nan)
        values = table.reindex(years, self.ages)
        table_ages = table.ages or self.ages
        youngest, oldest = table_ages[0], table_ages[-1]
        if oldest > self.ages[-1]:
            values[:, -1] = self._pool_into_last_age(table, kind, years, fleet)
        elif oldest in self.ages[:-1] and table.has_plus_group and kind not in CATCH_NUMBER_KINDS:
            self.note_assumption(f"{kind} at age {oldest}+ holds for all older ages.")
            plus_column = oldest - self.ages[0]
            values[:, plus_column:] = values[:, [plus_column]]
        starts_immature = kind is TableKind.MATURITY and not (table.values[:, 0] > 0).any()
        is_zero_when_younger = kind is TableKind.F or kind in CATCH_NUMBER_KINDS or starts_immature
        if youngest > self.ages[0] and is_zero_when_younger:
            self.note_assumption(f"{kind} starts at age {youngest}, and is 0 for younger fish.")
            values[:, : youngest - self.ages[0]] = 0
        return values * (table.unit or 1)

    def _pool_into_last_age(self, table: ByYearAndAge, kind: TableKind, years: range, fleet: str) -> Array:
        """Return each year's value for the stock's last age, from a table that goes on to older ages.

        Numbers caught are summed. Other inputs are averaged, weighted by the numbers caught. For F, or if
        the numbers caught do not reach the older ages, those ages are ignored.
        """
        pooled_ages = range(self.ages[-1], (table.ages or self.ages).stop)
        values = table.reindex(years, pooled_ages)
        if kind in CATCH_NUMBER_KINDS:
            return as_array(np.where(np.isnan(values[:, 0]), np.nan, np.nansum(values, 1)))
        catch = self.table(TableKind.CATCH_NUMBERS, fleet)
        if kind is TableKind.F or catch is None or catch.ages is None or catch.ages[-1] < pooled_ages[-1]:
            self.note_assumption(
                f"Inputs for ages above {pooled_ages[0]} are not used, "
                "with no catch of those ages to weight them by."
            )
            return values[:, 0]
        self.note_assumption(
            f"Inputs for ages {pooled_ages[0]} and up are averaged, weighted by the numbers caught."
        )
        caught = np.nan_to_num(catch.reindex(years, pooled_ages))
        caught = np.where(np.isnan(values), 0, caught)
        return safe_divide(np.nansum(values * caught, 1), caught.sum(1), otherwise=values[:, 0])

    def _landed_fraction(self, years: range, fleet: str, is_required: bool) -> Array | None:
        """Return the proportion of a fleet's catch that is landed, or None if the source does not tell."""
        if not self.table(TableKind.LANDED_FRACTION, fleet):
            return self._landed_fraction_from_numbers(years, fleet, is_required)
        fraction = self.values(TableKind.LANDED_FRACTION, years, fleet)
        # Where nothing is caught the source has no fraction to give, so a gap there is no fault.
        is_missing = np.isnan(self._raw_values(TableKind.LANDED_FRACTION, years, fleet))
        is_unfished = self.values(TableKind.F, years, fleet) < 1e-9
        fraction = np.where(is_missing & is_unfished, 1, fraction)
        if is_required and np.isnan(fraction).any():
            return self.require_values(TableKind.LANDED_FRACTION, years, fleet)
        return fraction

    def _landed_fraction_from_numbers(self, years: range, fleet: str, is_required: bool) -> Array | None:
        """Compute the landed fraction from any two of the numbers caught, landed and discarded."""
        available = [kind for kind in CATCH_NUMBER_KINDS if self.table(kind, fleet)]
        if len(available) < 2:
            if TableKind.DISCARDS_NUMBERS in available:
                self.note_assumption(
                    "Its discards-numbers are not used, as they need catch-numbers or landings-numbers."
                )
            return None
        self.note_assumption(
            f"The landed fraction comes from {' and '.join(available[-2:])}; with no catch it is 1."
        )
        caught, landed, discarded = (self._raw_values(kind, years, fleet) for kind in CATCH_NUMBER_KINDS)
        if TableKind.LANDINGS_NUMBERS not in available:
            landed = caught - np.nan_to_num(discarded)
        if TableKind.DISCARDS_NUMBERS in available:
            caught = landed + np.nan_to_num(discarded)
        fraction = np.where(caught > 0, landed / caught, 1)
        is_out_of_range = np.abs(fraction - 0.5) > 0.5 + _ROUNDING_TOLERANCE
        if is_required and is_out_of_range.any():
            row, column = np.argwhere(is_out_of_range)[0]
            raise InputError(
                f"{self.source.origin}: more fish are landed or discarded in {years[row]} at age "
                f"{self.ages[column]} "
                f"than the catch numbers hold. To go without, give --file {available[-1]}=none."
            )
        fraction = np.nan_to_num(fraction, nan=1)
        return as_array(np.clip(fraction, 0, 1))

    def _choose_ages(self, numbers: ByYearAndAge) -> range:
        """Return the ages of the table of numbers, without any youngest ages that cannot be used.

        Numbers may start at a younger age than the other tables, as when a survey sees younger fish than
        the fishery does. Such an age is left out if it has no weight, or if it lacks an input and has no F.
        """
        source = self.source
        ages = numbers.ages or range(0)

        def first_ages(*kinds: TableKind) -> list[int]:
            return [(table.ages or ages)[0] for kind in kinds for table in source.tables_of_kind(kind)]

        input_starts = first_ages(TableKind.NATURAL_MORTALITY, TableKind.MATURITY, TableKind.STOCK_WEIGHT)
        first_with_all_inputs = max(ages[0], *input_starts)
        fished_ages = [
            age
            for table in source.tables_of_kind(TableKind.F)
            for age, f_by_year in zip(table.ages or (), table.values.T, strict=True)
            if (f_by_year > 0).any()
        ]
        first_with_weight = min(first_ages(*WEIGHT_KINDS))
        first_needed = min(first_with_all_inputs, *fished_ages, ages[-1])
        chosen = range(max(ages[0], first_with_weight, first_needed), ages.stop)
        if numbers.ages and chosen[0] > numbers.ages[0]:
            self.note_assumption(
                f"Ages below {chosen[0]} are left out: some inputs lack them, "
                "and they have no F or no weight."
            )
        if len(chosen) < 2:
            raise InputError(f"{numbers.origin} should have two or more ages")
        return chosen

    def _find_assessed_years(self, numbers: ByYearAndAge, f_tables: list[ByYearAndAge]) -> range:
        """Return the years that have both numbers and F. An F after the last catch is a forecast."""
        fished_years = [
            year
            for table in f_tables
            for year in _years_with_positive_values(table)
            if year in (numbers.years or ())
        ]
        if not fished_years:
            raise InputError(f"{numbers.origin} and {f_tables[0].origin} share no year with an F above 0")
        first_with_f = min((table.years or fished_years)[0] for table in f_tables)
        first = max(first_with_f, (numbers.years or fished_years)[0])
        last_fished = max(fished_years)

        has_catch_numbers = self.source.has_table(TableKind.CATCH_NUMBERS)
        numbers_kind = TableKind.CATCH_NUMBERS if has_catch_numbers else TableKind.LANDINGS_NUMBERS
        catch_years = self._years_with_data(numbers_kind, TableKind.CATCH, TableKind.OBSERVED_CATCH)
        if not catch_years:
            catch_years = self._years_with_data(TableKind.CATCH_WEIGHT)
        last = self.source.last_year or max(catch_years, default=last_fished)
        if first <= last < last_fished:
            self.note_assumption(
                f"Its catches end in {last}, so its F after that year is taken for a forecast, and not used. "
                "If they are only out of date, give a newer file, or none, with --file."
            )
            return range(first, last + 1)
        return range(first, last_fished + 1)

    def _years_with_data(self, *kinds: TableKind) -> list[int]:
        """Return the years in which any table of these kinds has a value above 0, perhaps with repeats."""
        return [
            year
            for kind in kinds
            for table in self.source.tables_of_kind(kind)
            for year in _years_with_positive_values(table)
        ]


def _years_with_positive_values(table: ByYearAndAge) -> list[int]:
    return [year for year, row in zip(table.years or (), table.values, strict=False) if (row > 0).any()]


def _describe_bad_value(table: ByYearAndAge, kind: TableKind, year: int, age: int, value: float) -> str:
    """Write the error for a value that is beyond a table's years or ages, missing, or out of range."""
    for axis, available, wanted in (("years", table.years, year), ("ages", table.ages, age)):
        if available is not None and wanted not in available:
            return (
                f"{table.origin} has {axis} {available[0]} to {available[-1]}, "
                f"but {wanted} is needed; extend it"
            )
    if np.isnan(value):
        problem = "is missing"
    elif value <= 0:
        problem = f"is {value:g}; expected 0 or more"
    elif kind in PROPORTION_KINDS:
        problem = f"is {value:g}; expected 0 to 1. If it is in percent, give --unit {kind}=percent"
    else:
        problem = f"is {value:g}, which is too large"
    return f"{table.origin}: the value for {year}, age {age}, {problem}"


def choose_fbar_ages(
    history: AssessmentHistory, averaged_years: range, given: tuple[int, int] | None
) -> tuple[int, int]:
    """Return the first and last ages over which the scenario averages F to give Fbar.

    The user's `given` ages come first, and then the source's own. Failing both, the range starts at the
    first age where the mean F of `averaged_years` is at least half its highest. The range goes on while
    that holds, but is not extended into the last age.
    """
    ages = history.ages
    f_by_fleet = (history.require_values(TableKind.F, averaged_years, fleet) for fleet in history.fleets)
    f = as_array(sum(fleet_f.mean(0) for fleet_f in f_by_fleet))
    if given is not None and not ages[0] <= given[0] <= given[1] <= ages[-1]:
        raise SettingError(f"expected a range within {ages[0]} to {ages[-1]}, got {list(given)}", "fbar_ages")
    chosen = given
    if chosen is None:
        in_source = history.source.fbar_ages or _infer_fbar_ages(history)
        if in_source and ages[0] <= in_source[0] <= in_source[1] <= ages[-1]:
            history.note_assumption(f"Fbar is over ages {in_source[0]} to {in_source[1]}, as in the source.")
            chosen = in_source
    if chosen is None:
        is_high = f >= f.max() / 2
        first = last = int(np.argmax(is_high))
        while last + 2 < len(f) and is_high[last + 1]:
            last += 1
        history.note_assumption(
            f"Fbar is over ages {ages[first]} to {ages[last]}, where F is at least half its highest."
        )
        chosen = ages[first], ages[last]
    if not history.select_ages(f, chosen).any():
        raise SettingError(f"F is 0 at ages {chosen[0]} to {chosen[1]}", "fbar_ages")
    return chosen


def _infer_fbar_ages(history: AssessmentHistory) -> tuple[int, int] | None:
    """Find the range of ages whose mean F best matches the source's Fbar, allowing 2% for rounding."""
    ages = history.ages
    reported = history.reported_total(TableKind.FBAR, history.years)
    f = history.fishing_mortality(history.years)
    is_known = np.isfinite(reported + f.sum(1))
    reported = reported[is_known]
    cumulative_f = np.pad(f[is_known].cumsum(1), [(0, 0), (1, 0)])
    gaps = {}
    for stop in range(1, len(ages) + 1):
        for first in range(stop):
            mean_f = (cumulative_f[:, stop] - cumulative_f[:, first]) / (stop - first)
            gaps[ages[first], ages[stop - 1]] = np.abs(mean_f - reported).sum()
    best = min(gaps, key=gaps.__getitem__)
    return best if gaps[best] < 0.02 * reported.sum() else None
