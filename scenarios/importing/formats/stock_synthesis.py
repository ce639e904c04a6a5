"""The sections of Stock Synthesis's Report.sso. Columns move between versions, so they go by header."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
from attrs import evolve, frozen

from limanda.scenarios.importing.assessment import (
    Assessment,
    ByYearAndAge,
    TablesByKind,
    consecutive_range,
    require_size_within_limit,
    yearly_table,
)
from limanda.scenarios.importing.formats.pooling import PooledStock, Removals
from limanda.scenarios.importing.table_kinds import WEIGHT_KINDS, TableKind
from limanda.sim.batch import Array
from limanda.sim.errors import InputError

_HEADER_SYNONYMS = {"gender": "sex", "year": "yr", "name": "fleet_name"}
_MAX_LINES_BEFORE_HEADER = 12


@frozen(eq=False)
class SynthesisSection:
    origin: str
    headers: list[str]
    rows: list[tuple[int, list[str]]]
    """Each with its line's number."""

    def strings(self, column: str) -> list[str]:
        if column not in self.headers:
            raise InputError(f"{self.origin} has no column {column}")
        at = self.headers.index(column)
        return [row[at] if at < len(row) else "" for _, row in self.rows]

    def filter_rows(self, column: str, *labels: str) -> SynthesisSection:
        """The rows with one of some labels, if there is such a column."""
        if column not in self.headers:
            return self
        return evolve(
            self,
            rows=[row for row, word in zip(self.rows, self.strings(column), strict=True) if word in labels],
        )

    def numbers(self, column: str) -> Array:
        """NaN where there is none."""
        return np.array([_float_or_nan(word) for word in self.strings(column)])

    def integers(self, column: str) -> Array:
        values = self.numbers(column)
        for at in np.flatnonzero(~(np.abs(values) < 1e4) | (values % 1 != 0)):
            raise InputError(f"{self.origin}, line {self.rows[at][0]}: {column} should be a whole number")
        return values.astype(int)

    def unique_integers(self, column: str) -> list[int]:
        """The different ones, in order."""
        return sorted(set(self.integers(column).tolist()))

    @property
    def ages(self) -> range:
        return range(len(self.headers) - self.headers.index("0")) if "0" in self.headers else range(0)

    def values_by_age(self, ages: range) -> Array:
        """Over (row, age)."""
        first, values = len(self.headers) - len(self.ages), np.empty((len(self.rows), len(ages)))
        for at, (line, row) in enumerate(self.rows):
            values[at] = (
                [_float_or_nan(word) for word in row[first:]] if len(row) - first == len(ages) else np.nan
            )
            if not (values[at] >= 0).all():
                raise InputError(
                    f"{self.origin}, line {line}: expected a number for each of {len(ages)} ages"
                )
        return values

    def pivot_sum(self, axes: dict[str, Sequence[int]], values: Array) -> Array:
        """The rows' values, summed over all columns but some. A row with a label off the axes is left out."""
        shape, is_wanted = [len(labels) for labels in axes.values()], np.ones(len(self.rows), bool)
        require_size_within_limit(self.origin, *shape, *values.shape[1:])
        places = []
        for column, labels in axes.items():
            own = self.integers(column)
            is_wanted &= np.isin(own, labels)
            places.append(np.searchsorted(labels, own))
        spread = np.zeros((*shape, *values.shape[1:]))
        np.add.at(spread, tuple(each[is_wanted] for each in places), values[is_wanted])
        return spread


@frozen(eq=False)
class SynthesisReport:
    name: str
    text: str

    def find_section(self, keyword: str, first_header: str) -> SynthesisSection | None:
        for start in re.finditer(rf"^ *{re.escape(keyword)}(?=\s)", self.text, re.MULTILINE | re.IGNORECASE):
            above = rf"(?:.*\n){{1,{_MAX_LINES_BEFORE_HEADER}}}?(?= *{first_header} )"
            if header := re.compile(above, re.IGNORECASE).match(self.text, start.start()):
                end = re.compile(r"\n[ \t]*\n|\Z").search(self.text, header.end())
                top, *lines = self.text[header.end() : end and end.start()].split("\n")
                headers = [_HEADER_SYNONYMS.get(word, word) for word in top.lower().split()]
                rows = enumerate(map(str.split, lines), self.text.count("\n", 0, header.end()) + 2)
                filled = takewhile(lambda row: row[1], rows)
                return SynthesisSection(
                    f"{self.name}, {keyword}", headers, [row for row in filled if row[1][0][0] != "#"]
                )
        return None

    def find_number(self, pattern: str) -> float | None:
        """The number that follows some words at the start of a line."""
        match = re.search(rf"^ *{pattern}:? +(\S+)", self.text, re.MULTILINE)
        return number if match and np.isfinite(number := _float_or_nan(match[1])) else None


def _float_or_nan(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan


_REQUIRED_SECTIONS = {
    "TIME_SERIES": "Area",
    "NUMBERS_AT_AGE": "Area",
    "CATCH_AT_AGE": "Area",
    "AGE_SELEX": "Factor",
    "MEAN_BODY_WT(Begin)": "Morph",
}
"""Those that are needed, each with its first header."""
_REFERENCE_POINT_PATTERN = (
    r"(?:SSB|annF|Fstd|SPR|Dead_Catch|Ret_Catch|TotYield|Recr)_(?:[Uu]nfished|Btgt|SPR|SPRtgt|F01|MSY)"
)
_RECRUITMENT_PARAMETER_PATTERN = r"SR_(?:LN\(R0\)|BH_steep|sigmaR)"


def is_stock_synthesis(start: str) -> bool:
    """Its other files start alike, but list no keywords."""
    is_its_own = re.match(r"\s*(#V\d\.\d|SS-V\d)", start) is not None or "Stock_Synthesis" in start[:300]
    return is_its_own and "KeyWords" in start


def read_stock_synthesis(text: str, name: str) -> Assessment:
    report = SynthesisReport(name, text.replace("\t", " ").replace("\xa0", " "))
    sections = {
        keyword: report.find_section(keyword, header) for keyword, header in _REQUIRED_SECTIONS.items()
    }
    found = [each for each in sections.values() if each and each.rows]
    if len(found) < len(sections):
        raise InputError(
            f"{name} has no {', '.join(keyword for keyword, each in sections.items() if each not in found)}. "
            "Give the whole Report.sso of a run whose starter.ss asks for detailed output."
        )
    model = _SynthesisModel.from_sections(report, *found)
    stock, fleets = model.to_pooled_stock().to_tables(dict.fromkeys((TableKind.NUMBERS, *WEIGHT_KINDS), 1.0))
    assessed, series = model.assessed_years, model.time_series
    catch = sum((model.fleet_total("dead(b)", fleet) for fleet in model.fleets), np.zeros(len(model.years)))
    tables = {
        **stock,
        TableKind.NATURAL_MORTALITY: _truncate_to_years(stock[TableKind.NATURAL_MORTALITY], assessed),
        TableKind.SSB: yearly_table(series.origin, assessed[0], model.ssb, 1.0),
        TableKind.CATCH: yearly_table(series.origin, assessed[0], catch[: len(assessed)], 1.0),
    }
    fbar = re.search(r"_for_ages_(\d{1,3})_(\d{1,3})", text)
    return Assessment(
        name,
        "Stock Synthesis",
        tables,
        {
            fleet: {kind: _truncate_to_years(each, assessed) for kind, each in own.items()}
            for fleet, own in fleets.items()
        },
        plus_group=True,
        fbar_ages=fbar and (int(fbar[1]), int(fbar[2])),
        last_year=assessed[-1],
        reference_points=_reference_points(report),
        notes=model.notes(fleets),
    )


def _truncate_to_years(table: ByYearAndAge, years: range) -> ByYearAndAge:
    return evolve(table, years=years, values=table.values[: len(years)])


def _reference_points(report: SynthesisReport) -> dict[str, float]:
    names = re.findall(
        rf"^ *(?:\d+ )?({_REFERENCE_POINT_PATTERN}|{_RECRUITMENT_PARAMETER_PATTERN}) ",
        report.text,
        re.MULTILINE,
    )
    values = {name: report.find_number(rf"(?:\d+ )?{re.escape(name)}") for name in names}
    return {name: value for name, value in values.items() if value is not None}


@frozen(eq=False)
class _SynthesisModel:
    """Arrays are over (morph, year, season, age), with the area or the fleet in front."""

    report: SynthesisReport
    time_series: SynthesisSection
    numbers: SynthesisSection
    catches: SynthesisSection
    age_factors: SynthesisSection
    weights: SynthesisSection
    assessed_years: range
    years: range
    """Those and the first of the forecast."""
    seasons: Sequence[int]
    morphs: Sequence[int]
    fleets: Sequence[int]

    @classmethod
    def from_sections(cls, report: SynthesisReport, *sections: SynthesisSection) -> _SynthesisModel:
        series, numbers, catches = (each.filter_rows("era", "TIME", "FORE") for each in sections[:3])
        catches, factors, weights = catches.filter_rows("type", "dead"), *sections[3:]

        assessed = consecutive_range(
            numbers.filter_rows("era", "TIME").unique_integers("yr"), f"the years of {numbers.origin}"
        )
        years = range(assessed[0], assessed[-1] + 1 + (assessed[-1] + 1 in numbers.unique_integers("yr")))
        axes = (
            numbers.unique_integers("seas"),
            numbers.unique_integers("morph"),
            catches.unique_integers("fleet"),
        )
        return cls(report, series, numbers, catches, factors, weights, assessed, years, *axes)

    def to_pooled_stock(self) -> PooledStock:
        areas = self.numbers.unique_integers("area")
        opening, middle = (
            self._pivot(self.numbers.filter_rows("beg/mid", each), area=areas) for each in "BM"
        )
        kept = np.where(opening > 0, (middle / opening) ** 2, 0)  # Over a season.
        season, within, time = self._spawning_timing()
        spawners = self._spawning_output((opening * kept**within).sum(0)[:, :, season], season)
        # A morph that is born in a later season is counted from there.
        entry = opening.sum(0).argmax(2, keepdims=True)
        numbers, weight = (
            np.take_along_axis(each, entry, 2)[:, :, 0]
            for each in (opening.sum(0), self._pivot_and_fill_forward(self.weights))
        )
        first = int(np.argmax(numbers.any((0, 1))))
        survivors = _scale_survivors_to_next_year(
            (opening * kept)[..., -1, :].sum((0, 1)), opening[..., 0, :].sum((0, 1))
        )
        return PooledStock(
            origin=self.report.name,
            years=self.years,
            ages=self.numbers.ages[first:],
            numbers=numbers.sum(0)[:, first:],
            survivors=survivors[:, first:],
            biomass=(numbers * weight).sum(0)[:, first:],
            spawning_biomass=spawners[:, first:],
            f_before_spawning=time,
            m_before_spawning=time,
            removals={
                name: Removals(*(each[:, first:] for each in taken))
                for name, taken in self._removals_by_fleet().items()
            },
        )

    @property
    def ssb(self) -> Array:
        return self.time_series.pivot_sum(
            {"yr": self.years}, np.nan_to_num(self.time_series.numbers("spawnbio"))
        )

    def fleet_total(self, what: str, fleet: int) -> Array:
        return self.time_series.pivot_sum({"yr": self.years}, self.time_series.numbers(f"{what}:_{fleet}"))

    def notes(self, fleets: dict[str, TablesByKind]) -> list[str]:
        counts = {
            name: len(set(self.numbers.strings(column)))
            for name, column in (("sexes", "sex"), ("areas", "area"))
        }
        counts |= {"seasons": len(self.seasons), "morphs of each sex": len(self.morphs) // counts["sexes"]}
        parts = " and ".join(f"{count} {name}" for name, count in counts.items() if count > 1)
        notes = [f"Its {parts} are combined, with the same survivors, catch and spawning biomass."] * bool(
            parts
        )
        if counts["sexes"] > 1:
            notes.append(
                "Spawning biomass is of the females, so maturity is their part of all the fish by weight."
            )
        notes.append(
            "Selection and maturity by length become values by age. "
            "Spawning biomass is its own spawning output, "
            "which is eggs if its fecundity is. Its reference points are for its own measure of F."
        )
        if any(TableKind.LANDED_FRACTION in each for each in fleets.values()):
            notes.append(
                "Discards are those that die. "
                "The weights of a fleet that discards are scaled to its landed and "
                "dead tonnes, so its catch is no check."
            )
        return notes

    def _pivot(self, section: SynthesisSection, **leading: Sequence[int]) -> Array:
        axes = leading | {"morph": self.morphs, "yr": self.years, "seas": self.seasons}
        return section.pivot_sum(axes, section.values_by_age(self.numbers.ages))

    def _pivot_and_fill_forward(self, section: SynthesisSection) -> Array:
        """Values that are listed only for the years in which they change, and for the first morphs."""
        own = section.unique_integers("morph")[: len(self.morphs)]
        axes = {"morph": own, "yr": self.years, "seas": self.seasons}
        values = section.pivot_sum(axes, section.values_by_age(self.numbers.ages))
        for year in range(1, len(self.years)):
            values[:, year] = np.where(
                values[:, year].any(2, keepdims=True), values[:, year], values[:, year - 1]
            )
        return np.pad(values, [(0, len(self.morphs) - len(own)), (0, 0), (0, 0), (0, 0)])

    def _spawning_output(self, fish: Array, season: int) -> Array:
        """By year and age. Fish of age 0 come from it, and add nothing, whatever their fecundity."""
        fecundity = self._pivot_and_fill_forward(self.age_factors.filter_rows("factor", "Fecund"))[
            :, :, season
        ] * np.sign(self.numbers.ages)
        ssb = self.ssb
        # A model of one sex may count only a part of its fish as females, and its report does not say.
        share, output = self.report.find_number(r"\d+ FracFemale_GP_1") or 1.0, (fish * fecundity).sum(0)
        is_counted = np.allclose(share * output.sum(1)[:3], ssb[:3], rtol=0.01)
        share = share if is_counted and set(self.numbers.strings("sex")) == {"1"} else 1.0
        # For the last year and the next, a report may list another fecundity than the model used.
        for year in range(len(self.assessed_years) - 1, len(self.years)):
            choices = [(fish[:, year] * fecundity[:, at]).sum(0) for at in range(year, -1, -1)[:3]]
            output[year] = choices[int(np.argmin(np.abs(share * np.sum(choices, 1) - ssb[year])))]
        return np.asarray(share * output)

    def _spawning_timing(self) -> tuple[int, float, float]:
        """The season, the part of it that is over, and the part of the year."""
        has_spawned = np.nan_to_num(self.time_series.numbers("spawnbio"))
        season = int(self.time_series.pivot_sum({"seas": self.seasons}, has_spawned).argmax())
        listed = re.search(r"^ *Season_Durations:?((?: +\d+(?:\.\d+)?)+)", self.report.text, re.MULTILINE)
        lengths = np.array(listed[1].split() if listed else (), float)
        if len(lengths) != len(self.seasons) or not lengths.all():
            raise InputError(f"{self.report.name}: Season_Durations should give the length of each season")
        month, lengths = self.report.find_number("Spawn_month"), lengths / lengths.sum()
        start = float(lengths[:season].sum())
        time = start if month is None else max((month - 1) / 12, start)
        return season, (time - start) / lengths[season], time

    def _removals_by_fleet(self) -> dict[str, tuple[Array, Array, Array, Array]]:
        dead, retained = (
            self._pivot(self.catches, fleet=self.fleets),
            self.report.find_section("DISCARD_AT_AGE", "Area"),
        )
        retained = retained and retained.filter_rows("era", "TIME").filter_rows("type", "ret")
        kept = self._pivot(retained, fleet=self.fleets) if retained else np.zeros(dead.shape)
        weights, listing, taken = (
            self.age_factors.filter_rows("factor", "bodywt"),
            self.report.find_section("CATCH", "Fleet"),
            {},
        )
        names = (
            dict(zip(listing.strings("fleet"), listing.strings("fleet_name"), strict=True)) if listing else {}
        )
        for at, fleet in enumerate(self.fleets):
            weight = self._pivot_and_fill_forward(weights.filter_rows("fleet", str(fleet)))
            landings, all_dead = self.fleet_total("retain(b)", fleet), self.fleet_total("dead(b)", fleet)
            landed, discards = dead[at], np.where(all_dead > landings * (1 + 1e-5), all_dead - landings, 0)
            if discards.any() and kept[at].any():
                landed = np.minimum(kept[at], dead[at])
            elif discards.any():
                landed = (
                    dead[at]
                    * np.nan_to_num(
                        self.fleet_total("retain(n)", fleet) / self.fleet_total("dead(n)", fleet)
                    )[:, None, None]
                )
            discarded = np.where(discards[:, None, None] > 0, dead[at] - landed, 0)
            tonnes = [(fish * weight).sum((0, 2)) for fish in (landed, discarded)]
            if discards.any():
                tonnes = [_scale_to_totals(*each) for each in zip(tonnes, (landings, discards), strict=True)]
            name = names.get(str(fleet), "")
            name = name if name and name not in taken else f"fleet-{fleet}"
            taken[name] = (landed.sum((0, 2)), tonnes[0], discarded.sum((0, 2)), tonnes[1])
        return taken


def _scale_to_totals(by_age: Array, totals: Array) -> Array:
    return np.asarray(by_age * np.nan_to_num(totals / by_age.sum(1), posinf=0)[:, None])


def _scale_survivors_to_next_year(survivors: Array, opening: Array) -> Array:
    """Under Pope's approximation the catch comes out after the middle of a season, whose numbers lack it."""
    aged = survivors[:-1, :-1].copy()
    aged[:, -1:] += survivors[:-1, -1:]
    factors = np.where(aged > 0, opening[1:, 1:] / aged, 1)
    survivors[:-1, :-1] *= factors
    survivors[:-1, -1] *= factors[:, -1] if factors.size else 1
    return survivors
