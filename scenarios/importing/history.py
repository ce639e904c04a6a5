"""An assessment's values on the ages and years of its estimates, with a note of all that is assumed."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.parameters.errors import SettingError
from limanda.scenarios.importing.assessment import ALL_FLEETS, Assessment, ByYearAndAge
from limanda.scenarios.importing.formats.pooling import fish_years
from limanda.scenarios.importing.table_kinds import CAUGHT, OF_A_FLEET, SHARES, WEIGHTS, Kind
from limanda.sim.batch import Array, safe_divide
from limanda.sim.errors import InputError

_STAND_INS = {
    Kind.STOCK_WEIGHT: (Kind.CATCH_WEIGHT,),
    Kind.SPAWNING_WEIGHT: (Kind.STOCK_WEIGHT, Kind.CATCH_WEIGHT),
    Kind.CATCH_WEIGHT: (Kind.STOCK_WEIGHT,),
    Kind.LANDINGS_WEIGHT: (Kind.CATCH_WEIGHT, Kind.STOCK_WEIGHT),
    Kind.DISCARDS_WEIGHT: (Kind.CATCH_WEIGHT, Kind.LANDINGS_WEIGHT, Kind.STOCK_WEIGHT),
}
_LARGEST, _ROUNDING = 1e20, 1e-3


class Haul(NamedTuple):
    """Of the fish that a fleet kills, by year and age."""

    landed_fraction: Array
    landings_weight: Array
    discards_weight: Array

    @property
    def weight(self) -> Array:
        landed, landings, discards = self
        return np.asarray(landed * landings + (1 - landed) * discards)


@define(eq=False)
class History:
    """Arrays are over (year, age). A value that is missing or cannot be is NaN, until it is `required`."""

    source: Assessment
    assumed: list[str] = field(factory=list, init=False)
    ages: range = field(init=False)
    years: range = field(init=False)
    """Those that are assessed, or projected."""

    def __attrs_post_init__(self) -> None:
        numbers, fs = self.source.tables[Kind.NUMBERS], self.source.all_of(Kind.F)
        for table in (numbers, *fs):
            if not (table.years and table.ages):
                raise InputError(f"{table.origin} must have a value for every year and age")
        self.ages = self._ages_of(numbers)
        self.years = self.source.projection.years if self.source.projection else self._assessed(numbers, fs)

    @property
    def fleets(self) -> list[str]:
        return list(self.source.fleets) or [ALL_FLEETS]

    @property
    def next_year(self) -> range:
        return range(self.years.stop, self.years.stop + 1)

    @property
    def knows_next_year(self) -> bool:
        """Whether it has its own numbers for the year after the last. A copy of the last row is padding."""
        last, after = self.values(Kind.NUMBERS, range(self.years[-1], self.years.stop + 1))
        return bool((after > 0).any()) and not np.array_equal(last[1:], after[1:])

    @property
    def has_plus_group(self) -> bool:
        """Unless the source says not, or each year's oldest fish are just those of the age before."""
        if self.source.plus_group is not None:
            return self.source.plus_group
        numbers = self.values(Kind.NUMBERS, self.years)
        left, oldest = (numbers * np.exp(-self.z(self.years)))[:-1, -2:], numbers[1:, -1]
        alone, together = (np.isclose(each, oldest, rtol=_ROUNDING) for each in (left[:, 0], left.sum(1)))
        return not alone.all() or bool(together.all())

    def assume(self, assumption: str) -> None:
        if assumption not in self.assumed:
            self.assumed.append(assumption)

    def table(self, kind: Kind, fleet: str = ALL_FLEETS) -> ByYearAndAge | None:
        return self.source.fleets.get(fleet, {}).get(kind) or self.source.tables.get(kind)

    def values(self, kind: Kind, years: range, fleet: str = ALL_FLEETS) -> Array:
        """In thousands, kg and tonnes. Another weight stands in for a table or a gap, but not for a year."""
        values, table = self._own(kind, years, fleet), self.table(kind, fleet)
        values = np.where(np.isclose(values, 1, rtol=1e-6, atol=0) & (kind in SHARES), 1, values)
        is_wrong = (values < 0) | (values > (1 if kind in SHARES else _LARGEST))
        may_fill, is_idle = (
            np.ones((len(years), 1), bool),
            kind in OF_A_FLEET and self._own(Kind.F, years, fleet) == 0,
        )
        for tried, other in pairwise((kind, *_STAND_INS.get(kind, ()))):
            if (own := self.table(tried, fleet)) and own.years:
                may_fill &= np.isin(years, own.years)[:, None]
            spare = self._own(other, years, fleet)
            values = np.where(np.isnan(values) & (may_fill | is_idle) & (spare >= 0), spare, values)
        if table is None and kind in (Kind.F_BEFORE_SPAWNING, Kind.M_BEFORE_SPAWNING):
            return np.zeros(values.shape)
        return np.where(is_wrong, np.nan, values)

    def required(self, kind: Kind, years: range, fleet: str = ALL_FLEETS) -> Array:
        values, own = self.values(kind, years, fleet), self._own(kind, years, fleet)
        tables = (self.table(each, fleet) for each in (kind, *_STAND_INS.get(kind, ())))
        for year, age in np.argwhere(np.isnan(values)):
            raise InputError(
                _fault(next(filter(None, tables)), kind, years[year], self.ages[age], own[year, age])
            )
        return values

    def f(self, years: range) -> Array:
        return sum((self.values(Kind.F, years, fleet) for fleet in self.fleets), np.zeros(1))

    def haul(self, years: range, fleet: str, *, is_required: bool = False) -> Haul:
        """With no word of discards, the whole catch is landed."""
        read, landed = (
            self.required if is_required else self.values,
            self._landed_fraction(years, fleet, is_required),
        )
        if landed is None:
            has_own = self.table(Kind.CATCH_WEIGHT, fleet) or not self.table(Kind.LANDINGS_WEIGHT, fleet)
            weight = read(Kind.CATCH_WEIGHT if has_own else Kind.LANDINGS_WEIGHT, years, fleet)
            return Haul(np.ones(weight.shape), weight, weight)
        return Haul(
            landed, read(Kind.LANDINGS_WEIGHT, years, fleet), read(Kind.DISCARDS_WEIGHT, years, fleet)
        )

    def spawners(self, years: range) -> Array:
        """Tonnes, if all lived to spawn."""
        mature = self.values(Kind.MATURITY, years)
        weight = self.values(Kind.NUMBERS, years) * self.values(Kind.SPAWNING_WEIGHT, years)
        return np.where(mature == 0, 0, mature * weight)

    def ssb(self, years: range) -> Array:
        parts = (self.values(kind, years) for kind in (Kind.F_BEFORE_SPAWNING, Kind.M_BEFORE_SPAWNING))
        rates, spawners = (self.f(years), self.values(Kind.NATURAL_MORTALITY, years)), self.spawners(years)
        before = sum(np.where(part == 0, 0, part * rate) for part, rate in zip(parts, rates, strict=True))
        return np.asarray(np.where(spawners == 0, 0, spawners * np.exp(-before)).sum(1))

    def catch(self, years: range) -> Array:
        lived = self.lived(years)
        caught = (
            (self.values(Kind.F, years, fleet), self.haul(years, fleet).weight) for fleet in self.fleets
        )
        return np.asarray(sum(np.where(f == 0, 0, f * lived * weight).sum(1) for f, weight in caught))

    def lived(self, years: range) -> Array:
        return fish_years(self.values(Kind.NUMBERS, years), self.z(years))

    def at_ages(self, values: Array, span: tuple[int, int]) -> Array:
        """From the first age of a span to its last."""
        return values[..., span[0] - self.ages[0] : span[1] + 1 - self.ages[0]]

    def z(self, years: range) -> Array:
        return self.f(years) + self.values(Kind.NATURAL_MORTALITY, years)

    def total(self, kind: Kind, years: range) -> Array:
        """The source's own."""
        table = self.table(kind)
        return table.at(years, range(1))[:, 0] * (table.unit or 1) if table else np.full(len(years), np.nan)

    def _own(self, kind: Kind, years: range, fleet: str) -> Array:
        if (table := self.table(kind, fleet)) is None:
            return np.full((len(years), len(self.ages)), np.nan)
        values, held = table.at(years, self.ages), table.ages or self.ages
        if held[-1] > self.ages[-1]:
            values[:, -1] = self._folded(table, kind, years, fleet)
        elif held[-1] in self.ages[:-1] and table.has_plus_group and kind not in CAUGHT:
            self.assume(f"{kind} at age {held[-1]}+ holds for all older ages.")
            values[:, held[-1] - self.ages[0] :] = values[:, [held[-1] - self.ages[0]]]
        is_none_before = kind is Kind.MATURITY and not (table.values[:, 0] > 0).any()
        if held[0] > self.ages[0] and (kind is Kind.F or kind in CAUGHT or is_none_before):
            self.assume(f"{kind} starts at age {held[0]}, and is 0 for younger fish.")
            values[:, : held[0] - self.ages[0]] = 0
        return values * (table.unit or 1)

    def _folded(self, table: ByYearAndAge, kind: Kind, years: range, fleet: str) -> Array:
        """The last age of a table that has older ones than the estimates."""
        older, catch = (
            range(self.ages[-1], (table.ages or self.ages).stop),
            self.table(Kind.CATCH_NUMBERS, fleet),
        )
        values = table.at(years, older)
        if kind in CAUGHT:
            return np.asarray(np.where(np.isnan(values[:, 0]), np.nan, np.nansum(values, 1)))
        if kind is Kind.F or catch is None or catch.ages is None or catch.ages[-1] < older[-1]:
            self.assume(
                f"Inputs for ages above {older[0]} are not used, "
                "with no catch of those ages to weight them by."
            )
            return values[:, 0]
        self.assume(f"Inputs for ages {older[0]} and up are averaged, weighted by the numbers caught.")
        caught = np.where(np.isnan(values), 0, np.nan_to_num(catch.at(years, older)))
        return safe_divide(np.nansum(values * caught, 1), caught.sum(1), values[:, 0])

    def _landed_fraction(self, years: range, fleet: str, is_required: bool) -> Array | None:
        if self.table(Kind.LANDED_FRACTION, fleet):
            # Where nothing is caught, there is no fraction to give.
            given, own = (
                self.values(Kind.LANDED_FRACTION, years, fleet),
                self._own(Kind.LANDED_FRACTION, years, fleet),
            )
            given = np.where(np.isnan(own) & (self.values(Kind.F, years, fleet) < 1e-9), 1, given)
            return (
                self.required(Kind.LANDED_FRACTION, years, fleet)
                if is_required and np.isnan(given).any()
                else given
            )
        known = [kind for kind in CAUGHT if self.table(kind, fleet)]
        if len(known) < 2:
            if Kind.DISCARDS_NUMBERS in known:
                self.assume(
                    "Its discards-numbers are not used, as they need catch-numbers or landings-numbers."
                )
            return None
        self.assume(f"The landed fraction comes from {' and '.join(known[-2:])}; with no catch it is 1.")
        caught, landed, discarded = (self._own(kind, years, fleet) for kind in CAUGHT)
        landed = landed if Kind.LANDINGS_NUMBERS in known else caught - np.nan_to_num(discarded)
        whole = landed + np.nan_to_num(discarded) if Kind.DISCARDS_NUMBERS in known else caught
        share = np.where(whole > 0, landed / whole, 1)
        for year, age in np.argwhere(np.abs(share - 0.5) > 0.5 + _ROUNDING) if is_required else ():
            raise InputError(
                f"{self.source.origin}: more fish are landed or discarded in {years[year]} at age "
                f"{self.ages[age]} "
                f"than the catch numbers hold. To go without, give --file {known[-1]}=none."
            )
        return np.asarray(np.clip(np.nan_to_num(share, nan=1), 0, 1))

    def _ages_of(self, numbers: ByYearAndAge) -> range:
        """Numbers may start before the other tables do, as where a survey sees younger fish."""
        ages, source = numbers.ages or range(0), self.source
        inputs = [
            each
            for kind in (Kind.NATURAL_MORTALITY, Kind.MATURITY, Kind.STOCK_WEIGHT)
            for each in source.all_of(kind)
        ]
        first = max(ages[0], *((each.ages or ages)[0] for each in inputs))
        fished = [
            age
            for each in source.all_of(Kind.F)
            for age, fs in zip(each.ages or (), each.values.T, strict=True)
            if (fs > 0).any()
        ]
        weighed = min((each.ages or ages)[0] for kind in WEIGHTS for each in source.all_of(kind))
        ages = range(max(ages[0], weighed, min(first, *fished, ages[-1])), ages.stop)
        if numbers.ages and ages[0] > numbers.ages[0]:
            self.assume(
                f"Ages below {ages[0]} are left out: some inputs lack them, and they have no F or no weight."
            )
        if len(ages) < 2:
            raise InputError(f"{numbers.origin} should have two or more ages")
        return ages

    def _assessed(self, numbers: ByYearAndAge, fs: list[ByYearAndAge]) -> range:
        fished = [year for table in fs for year in _years_above_0(table) if year in (numbers.years or ())]
        if not fished:
            raise InputError(f"{numbers.origin} and {fs[0].origin} share no year with an F above 0")
        first = max(min((each.years or fished)[0] for each in fs), (numbers.years or fished)[0])
        counted = Kind.CATCH_NUMBERS if self.source.has(Kind.CATCH_NUMBERS) else Kind.LANDINGS_NUMBERS
        caught = self._years_with(counted, Kind.CATCH, Kind.OBSERVED_CATCH) or self._years_with(
            Kind.CATCH_WEIGHT
        )
        last = self.source.last_year or max(caught, default=max(fished))
        if first <= last < max(fished):
            self.assume(
                f"Its catches end in {last}, so its F after that year is taken for a forecast, and not used. "
                "If they are only out of date, give a newer file, or none, with --file."
            )
        return range(first, 1 + (last if first <= last < max(fished) else max(fished)))

    def _years_with(self, *kinds: Kind) -> list[int]:
        return [
            year for kind in kinds for table in self.source.all_of(kind) for year in _years_above_0(table)
        ]


def _years_above_0(table: ByYearAndAge) -> list[int]:
    return [year for year, row in zip(table.years or (), table.values, strict=False) if (row > 0).any()]


def _fault(table: ByYearAndAge, kind: Kind, year: int, age: int, value: float) -> str:
    for what, held, wanted in (("years", table.years, year), ("ages", table.ages, age)):
        if held is not None and wanted not in held:
            return f"{table.origin} has {what} {held[0]} to {held[-1]}, but {wanted} is needed; extend it"
    problem = "is missing" if np.isnan(value) else f"is {value:g}; expected 0 or more"
    if value > 0:
        problem = (
            f"is {value:g}; expected 0 to 1. If it is in percent, give --unit {kind}=percent"
            if kind in SHARES
            else f"is {value:g}, which is too large"
        )
    return f"{table.origin}: the value for {year}, age {age}, {problem}"


def choose_fbar_ages(history: History, averaged: range, given: tuple[int, int] | None) -> tuple[int, int]:
    ages, f = (
        history.ages,
        sum(history.required(Kind.F, averaged, fleet).mean(0) for fleet in history.fleets) * np.ones(1),
    )
    if given is not None and not ages[0] <= given[0] <= given[1] <= ages[-1]:
        raise SettingError(f"expected a range within {ages[0]} to {ages[-1]}, got {list(given)}", "fbar_ages")
    own = None if given else history.source.fbar_ages or _as_in_its_series(history)
    if own and ages[0] <= own[0] <= own[1] <= ages[-1]:
        history.assume(f"Fbar is over ages {own[0]} to {own[1]}, as in the source.")
        given = own
    if given is None:
        first = last = int(np.argmax(f >= f.max() / 2))
        while last + 2 < len(f) and f[last + 1] >= f.max() / 2:
            last += 1
        history.assume(
            f"Fbar is over ages {ages[first]} to {ages[last]}, where F is at least half its highest."
        )
        given = ages[first], ages[last]
    if not history.at_ages(f, given).any():
        raise SettingError(f"F is 0 at ages {given[0]} to {given[1]}", "fbar_ages")
    return given


def _as_in_its_series(history: History) -> tuple[int, int] | None:
    """The ages whose mean F is the source's Fbar, to within its rounding."""
    theirs, f = history.total(Kind.FBAR, history.years), history.f(history.years)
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
