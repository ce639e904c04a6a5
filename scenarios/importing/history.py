"""An assessment's values on the ages and years of its estimates, with a note of all that is assumed."""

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
from limanda.sim.batch import Array, safe_divide
from limanda.sim.errors import InputError

_FALLBACK_KINDS = {
    TableKind.STOCK_WEIGHT: (TableKind.CATCH_WEIGHT,),
    TableKind.SPAWNING_WEIGHT: (TableKind.STOCK_WEIGHT, TableKind.CATCH_WEIGHT),
    TableKind.CATCH_WEIGHT: (TableKind.STOCK_WEIGHT,),
    TableKind.LANDINGS_WEIGHT: (TableKind.CATCH_WEIGHT, TableKind.STOCK_WEIGHT),
    TableKind.DISCARDS_WEIGHT: (TableKind.CATCH_WEIGHT, TableKind.LANDINGS_WEIGHT, TableKind.STOCK_WEIGHT),
}
_MAX_TABLE_VALUE, _ROUNDING_TOLERANCE = 1e20, 1e-3


class CatchComposition(NamedTuple):
    """Of the fish that a fleet kills, by year and age."""

    landed_fraction: Array
    landings_weight: Array
    discards_weight: Array

    @property
    def mean_weight(self) -> Array:
        landed, landings, discards = self
        return np.asarray(landed * landings + (1 - landed) * discards)


@define(eq=False)
class AssessmentHistory:
    """Arrays are over (year, age). A value that is missing or cannot be is NaN, until it is `required`."""

    source: Assessment
    assumptions: list[str] = field(factory=list, init=False)
    ages: range = field(init=False)
    years: range = field(init=False)
    """Those that are assessed, or projected."""

    def __attrs_post_init__(self) -> None:
        numbers, fs = self.source.tables[TableKind.NUMBERS], self.source.tables_of_kind(TableKind.F)
        for table in (numbers, *fs):
            if not (table.years and table.ages):
                raise InputError(f"{table.origin} must have a value for every year and age")
        self.ages = self._choose_ages(numbers)
        self.years = (
            self.source.projection.years if self.source.projection else self._find_assessed_years(numbers, fs)
        )

    @property
    def fleets(self) -> list[str]:
        return list(self.source.fleets) or [ALL_FLEETS]

    @property
    def next_year(self) -> range:
        return range(self.years.stop, self.years.stop + 1)

    @property
    def has_next_year_numbers(self) -> bool:
        """Whether it has its own numbers for the year after the last. A copy of the last row is padding."""
        last, after = self.values(TableKind.NUMBERS, range(self.years[-1], self.years.stop + 1))
        return bool((after > 0).any()) and not np.array_equal(last[1:], after[1:])

    @property
    def has_plus_group(self) -> bool:
        """Unless the source says not, or each year's oldest fish are just those of the age before."""
        if self.source.plus_group is not None:
            return self.source.plus_group
        numbers = self.values(TableKind.NUMBERS, self.years)
        left, oldest = (numbers * np.exp(-self.total_mortality(self.years)))[:-1, -2:], numbers[1:, -1]
        alone, together = (
            np.isclose(each, oldest, rtol=_ROUNDING_TOLERANCE) for each in (left[:, 0], left.sum(1))
        )
        return not alone.all() or bool(together.all())

    def note_assumption(self, assumption: str) -> None:
        if assumption not in self.assumptions:
            self.assumptions.append(assumption)

    def table(self, kind: TableKind, fleet: str = ALL_FLEETS) -> ByYearAndAge | None:
        return self.source.fleets.get(fleet, {}).get(kind) or self.source.tables.get(kind)

    def values(self, kind: TableKind, years: range, fleet: str = ALL_FLEETS) -> Array:
        """In thousands, kg and tonnes. Another weight stands in for a table or a gap, but not for a year."""
        values, table = self._raw_values(kind, years, fleet), self.table(kind, fleet)
        values = np.where(np.isclose(values, 1, rtol=1e-6, atol=0) & (kind in PROPORTION_KINDS), 1, values)
        is_wrong = (values < 0) | (values > (1 if kind in PROPORTION_KINDS else _MAX_TABLE_VALUE))
        may_fill, is_idle = (
            np.ones((len(years), 1), bool),
            kind in FLEET_KINDS and self._raw_values(TableKind.F, years, fleet) == 0,
        )
        for tried, other in pairwise((kind, *_FALLBACK_KINDS.get(kind, ()))):
            if (own := self.table(tried, fleet)) and own.years:
                may_fill &= np.isin(years, own.years)[:, None]
            spare = self._raw_values(other, years, fleet)
            values = np.where(np.isnan(values) & (may_fill | is_idle) & (spare >= 0), spare, values)
        if table is None and kind in (TableKind.F_BEFORE_SPAWNING, TableKind.M_BEFORE_SPAWNING):
            return np.zeros(values.shape)
        return np.where(is_wrong, np.nan, values)

    def require_values(self, kind: TableKind, years: range, fleet: str = ALL_FLEETS) -> Array:
        values, own = self.values(kind, years, fleet), self._raw_values(kind, years, fleet)
        tables = (self.table(each, fleet) for each in (kind, *_FALLBACK_KINDS.get(kind, ())))
        for year, age in np.argwhere(np.isnan(values)):
            raise InputError(
                _describe_bad_value(
                    next(filter(None, tables)), kind, years[year], self.ages[age], own[year, age]
                )
            )
        return values

    def fishing_mortality(self, years: range) -> Array:
        return sum((self.values(TableKind.F, years, fleet) for fleet in self.fleets), np.zeros(1))

    def catch_composition(self, years: range, fleet: str, *, is_required: bool = False) -> CatchComposition:
        """With no word of discards, the whole catch is landed."""
        read, landed = (
            self.require_values if is_required else self.values,
            self._landed_fraction(years, fleet, is_required),
        )
        if landed is None:
            has_own = self.table(TableKind.CATCH_WEIGHT, fleet) or not self.table(
                TableKind.LANDINGS_WEIGHT, fleet
            )
            weight = read(TableKind.CATCH_WEIGHT if has_own else TableKind.LANDINGS_WEIGHT, years, fleet)
            return CatchComposition(np.ones(weight.shape), weight, weight)
        return CatchComposition(
            landed,
            read(TableKind.LANDINGS_WEIGHT, years, fleet),
            read(TableKind.DISCARDS_WEIGHT, years, fleet),
        )

    def mature_biomass(self, years: range) -> Array:
        """Tonnes, if all lived to spawn."""
        mature = self.values(TableKind.MATURITY, years)
        weight = self.values(TableKind.NUMBERS, years) * self.values(TableKind.SPAWNING_WEIGHT, years)
        return np.where(mature == 0, 0, mature * weight)

    def ssb(self, years: range) -> Array:
        parts = (
            self.values(kind, years) for kind in (TableKind.F_BEFORE_SPAWNING, TableKind.M_BEFORE_SPAWNING)
        )
        rates, spawners = (
            (self.fishing_mortality(years), self.values(TableKind.NATURAL_MORTALITY, years)),
            self.mature_biomass(years),
        )
        before = sum(np.where(part == 0, 0, part * rate) for part, rate in zip(parts, rates, strict=True))
        return np.asarray(np.where(spawners == 0, 0, spawners * np.exp(-before)).sum(1))

    def catch(self, years: range) -> Array:
        lived = self.fish_years(years)
        caught = (
            (self.values(TableKind.F, years, fleet), self.catch_composition(years, fleet).mean_weight)
            for fleet in self.fleets
        )
        return np.asarray(sum(np.where(f == 0, 0, f * lived * weight).sum(1) for f, weight in caught))

    def fish_years(self, years: range) -> Array:
        return fish_years(self.values(TableKind.NUMBERS, years), self.total_mortality(years))

    def select_ages(self, values: Array, span: tuple[int, int]) -> Array:
        """From the first age of a span to its last."""
        return values[..., span[0] - self.ages[0] : span[1] + 1 - self.ages[0]]

    def total_mortality(self, years: range) -> Array:
        return self.fishing_mortality(years) + self.values(TableKind.NATURAL_MORTALITY, years)

    def reported_total(self, kind: TableKind, years: range) -> Array:
        """The source's own."""
        table = self.table(kind)
        return (
            table.reindex(years, range(1))[:, 0] * (table.unit or 1) if table else np.full(len(years), np.nan)
        )

    def _raw_values(self, kind: TableKind, years: range, fleet: str) -> Array:
        if (table := self.table(kind, fleet)) is None:
            return np.full((len(years), len(self.ages)), np.nan)
        values, held = table.reindex(years, self.ages), table.ages or self.ages
        if held[-1] > self.ages[-1]:
            values[:, -1] = self._pool_into_last_age(table, kind, years, fleet)
        elif held[-1] in self.ages[:-1] and table.has_plus_group and kind not in CATCH_NUMBER_KINDS:
            self.note_assumption(f"{kind} at age {held[-1]}+ holds for all older ages.")
            values[:, held[-1] - self.ages[0] :] = values[:, [held[-1] - self.ages[0]]]
        is_none_before = kind is TableKind.MATURITY and not (table.values[:, 0] > 0).any()
        if held[0] > self.ages[0] and (kind is TableKind.F or kind in CATCH_NUMBER_KINDS or is_none_before):
            self.note_assumption(f"{kind} starts at age {held[0]}, and is 0 for younger fish.")
            values[:, : held[0] - self.ages[0]] = 0
        return values * (table.unit or 1)

    def _pool_into_last_age(self, table: ByYearAndAge, kind: TableKind, years: range, fleet: str) -> Array:
        """The last age of a table that has older ones than the estimates."""
        older, catch = (
            range(self.ages[-1], (table.ages or self.ages).stop),
            self.table(TableKind.CATCH_NUMBERS, fleet),
        )
        values = table.reindex(years, older)
        if kind in CATCH_NUMBER_KINDS:
            return np.asarray(np.where(np.isnan(values[:, 0]), np.nan, np.nansum(values, 1)))
        if kind is TableKind.F or catch is None or catch.ages is None or catch.ages[-1] < older[-1]:
            self.note_assumption(
                f"Inputs for ages above {older[0]} are not used, "
                "with no catch of those ages to weight them by."
            )
            return values[:, 0]
        self.note_assumption(
            f"Inputs for ages {older[0]} and up are averaged, weighted by the numbers caught."
        )
        caught = np.where(np.isnan(values), 0, np.nan_to_num(catch.reindex(years, older)))
        return safe_divide(np.nansum(values * caught, 1), caught.sum(1), values[:, 0])

    def _landed_fraction(self, years: range, fleet: str, is_required: bool) -> Array | None:
        if self.table(TableKind.LANDED_FRACTION, fleet):
            # Where nothing is caught, there is no fraction to give.
            given, own = (
                self.values(TableKind.LANDED_FRACTION, years, fleet),
                self._raw_values(TableKind.LANDED_FRACTION, years, fleet),
            )
            given = np.where(np.isnan(own) & (self.values(TableKind.F, years, fleet) < 1e-9), 1, given)
            return (
                self.require_values(TableKind.LANDED_FRACTION, years, fleet)
                if is_required and np.isnan(given).any()
                else given
            )
        known = [kind for kind in CATCH_NUMBER_KINDS if self.table(kind, fleet)]
        if len(known) < 2:
            if TableKind.DISCARDS_NUMBERS in known:
                self.note_assumption(
                    "Its discards-numbers are not used, as they need catch-numbers or landings-numbers."
                )
            return None
        self.note_assumption(
            f"The landed fraction comes from {' and '.join(known[-2:])}; with no catch it is 1."
        )
        caught, landed, discarded = (self._raw_values(kind, years, fleet) for kind in CATCH_NUMBER_KINDS)
        landed = landed if TableKind.LANDINGS_NUMBERS in known else caught - np.nan_to_num(discarded)
        whole = landed + np.nan_to_num(discarded) if TableKind.DISCARDS_NUMBERS in known else caught
        share = np.where(whole > 0, landed / whole, 1)
        for year, age in np.argwhere(np.abs(share - 0.5) > 0.5 + _ROUNDING_TOLERANCE) if is_required else ():
            raise InputError(
                f"{self.source.origin}: more fish are landed or discarded in {years[year]} at age "
                f"{self.ages[age]} "
                f"than the catch numbers hold. To go without, give --file {known[-1]}=none."
            )
        return np.asarray(np.clip(np.nan_to_num(share, nan=1), 0, 1))

    def _choose_ages(self, numbers: ByYearAndAge) -> range:
        """Numbers may start before the other tables do, as where a survey sees younger fish."""
        ages, source = numbers.ages or range(0), self.source
        inputs = [
            each
            for kind in (TableKind.NATURAL_MORTALITY, TableKind.MATURITY, TableKind.STOCK_WEIGHT)
            for each in source.tables_of_kind(kind)
        ]
        first = max(ages[0], *((each.ages or ages)[0] for each in inputs))
        fished = [
            age
            for each in source.tables_of_kind(TableKind.F)
            for age, fs in zip(each.ages or (), each.values.T, strict=True)
            if (fs > 0).any()
        ]
        weighed = min((each.ages or ages)[0] for kind in WEIGHT_KINDS for each in source.tables_of_kind(kind))
        ages = range(max(ages[0], weighed, min(first, *fished, ages[-1])), ages.stop)
        if numbers.ages and ages[0] > numbers.ages[0]:
            self.note_assumption(
                f"Ages below {ages[0]} are left out: some inputs lack them, and they have no F or no weight."
            )
        if len(ages) < 2:
            raise InputError(f"{numbers.origin} should have two or more ages")
        return ages

    def _find_assessed_years(self, numbers: ByYearAndAge, fs: list[ByYearAndAge]) -> range:
        fished = [
            year
            for table in fs
            for year in _years_with_positive_values(table)
            if year in (numbers.years or ())
        ]
        if not fished:
            raise InputError(f"{numbers.origin} and {fs[0].origin} share no year with an F above 0")
        first = max(min((each.years or fished)[0] for each in fs), (numbers.years or fished)[0])
        counted = (
            TableKind.CATCH_NUMBERS
            if self.source.has_table(TableKind.CATCH_NUMBERS)
            else TableKind.LANDINGS_NUMBERS
        )
        caught = self._years_with_data(
            counted, TableKind.CATCH, TableKind.OBSERVED_CATCH
        ) or self._years_with_data(TableKind.CATCH_WEIGHT)
        last = self.source.last_year or max(caught, default=max(fished))
        if first <= last < max(fished):
            self.note_assumption(
                f"Its catches end in {last}, so its F after that year is taken for a forecast, and not used. "
                "If they are only out of date, give a newer file, or none, with --file."
            )
        return range(first, 1 + (last if first <= last < max(fished) else max(fished)))

    def _years_with_data(self, *kinds: TableKind) -> list[int]:
        return [
            year
            for kind in kinds
            for table in self.source.tables_of_kind(kind)
            for year in _years_with_positive_values(table)
        ]


def _years_with_positive_values(table: ByYearAndAge) -> list[int]:
    return [year for year, row in zip(table.years or (), table.values, strict=False) if (row > 0).any()]


def _describe_bad_value(table: ByYearAndAge, kind: TableKind, year: int, age: int, value: float) -> str:
    for what, held, wanted in (("years", table.years, year), ("ages", table.ages, age)):
        if held is not None and wanted not in held:
            return f"{table.origin} has {what} {held[0]} to {held[-1]}, but {wanted} is needed; extend it"
    problem = "is missing" if np.isnan(value) else f"is {value:g}; expected 0 or more"
    if value > 0:
        problem = (
            f"is {value:g}; expected 0 to 1. If it is in percent, give --unit {kind}=percent"
            if kind in PROPORTION_KINDS
            else f"is {value:g}, which is too large"
        )
    return f"{table.origin}: the value for {year}, age {age}, {problem}"


def choose_fbar_ages(
    history: AssessmentHistory, averaged: range, given: tuple[int, int] | None
) -> tuple[int, int]:
    ages, f = (
        history.ages,
        sum(history.require_values(TableKind.F, averaged, fleet).mean(0) for fleet in history.fleets)
        * np.ones(1),
    )
    if given is not None and not ages[0] <= given[0] <= given[1] <= ages[-1]:
        raise SettingError(f"expected a range within {ages[0]} to {ages[-1]}, got {list(given)}", "fbar_ages")
    own = None if given else history.source.fbar_ages or _infer_fbar_ages(history)
    if own and ages[0] <= own[0] <= own[1] <= ages[-1]:
        history.note_assumption(f"Fbar is over ages {own[0]} to {own[1]}, as in the source.")
        given = own
    if given is None:
        first = last = int(np.argmax(f >= f.max() / 2))
        while last + 2 < len(f) and f[last + 1] >= f.max() / 2:
            last += 1
        history.note_assumption(
            f"Fbar is over ages {ages[first]} to {ages[last]}, where F is at least half its highest."
        )
        given = ages[first], ages[last]
    if not history.select_ages(f, given).any():
        raise SettingError(f"F is 0 at ages {given[0]} to {given[1]}", "fbar_ages")
    return given


def _infer_fbar_ages(history: AssessmentHistory) -> tuple[int, int] | None:
    """The ages whose mean F is the source's Fbar, to within its rounding."""
    theirs, f = (
        history.reported_total(TableKind.FBAR, history.years),
        history.fishing_mortality(history.years),
    )
    f, theirs = (each[np.isfinite(theirs + f.sum(1))] for each in (f, theirs))
    sums, ages = np.pad(f.cumsum(1), [(0, 0), (1, 0)]), history.ages
    gaps = {
        (ages[first], ages[stop - 1]): np.abs(
            (sums[:, stop] - sums[:, first]) / (stop - first) - theirs
        ).sum()
        for stop in range(1, len(ages) + 1)
        for first in range(stop)
    }
    best = min(gaps, key=gaps.__getitem__)
    return best if gaps[best] < 0.02 * theirs.sum() else None
