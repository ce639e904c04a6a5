"""Reads Report.sso, the output of the assessment model Stock Synthesis (3.24 and 3.30), as an `Assessment`.

The report is a long text of tables, each under a keyword such as NUMBERS_AT_AGE. `SynthesisReport` finds a
table and returns it as a `SynthesisSection`. Columns move between versions, so they are found by header.

Stock Synthesis divides a stock into areas, seasons and morphs. A morph is a group of fish with one sex,
growth pattern and time of birth. `_SynthesisModel` sums over all of these, and `pooling` makes one stock of
the sums. Numbers are in thousands, weights in kg and biomass in tonnes.
"""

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
from limanda.sim.batch import Array, as_array
from limanda.sim.errors import InputError

_HEADER_SYNONYMS = {"gender": "sex", "year": "yr", "name": "fleet_name"}
"""The headers that differ between versions, each with the one spelling that is used here."""
_MAX_LINES_BEFORE_HEADER = 12
"""How many lines below its keyword a table's header may be."""


@frozen(eq=False)
class SynthesisSection:
    """One table of a Stock Synthesis report, kept as text until a column is asked for."""

    origin: str
    """The file and the table's keyword, for messages."""
    headers: list[str]
    """The names of the columns, in lower case."""
    rows: list[tuple[int, list[str]]]
    """Each row's line number in the file, and its words."""

    def strings(self, column: str) -> list[str]:
        """Return a column as text, with "" for a row that is too short."""
        if column not in self.headers:
            raise InputError(f"{self.origin} has no column {column}")
        index = self.headers.index(column)
        return [words[index] if index < len(words) else "" for _, words in self.rows]

    def filter_rows(self, column: str, *labels: str) -> SynthesisSection:
        """Keep the rows that have one of some labels in a column. Without that column, keep all rows."""
        if column not in self.headers:
            return self
        rows = [row for row, label in zip(self.rows, self.strings(column), strict=True) if label in labels]
        return evolve(self, rows=rows)

    def numbers(self, column: str) -> Array:
        """Return a column as floats, with NaN for whatever is not a number."""
        return np.array([_float_or_nan(word) for word in self.strings(column)])

    def integers(self, column: str) -> Array:
        """Return a column of labels such as years, which must be whole numbers of at most four digits."""
        values = self.numbers(column)
        invalid_rows = np.flatnonzero(~(np.abs(values) < 1e4) | (values % 1 != 0))
        if len(invalid_rows):
            line_number, _ = self.rows[invalid_rows[0]]
            raise InputError(f"{self.origin}, line {line_number}: {column} should be a whole number")
        return values.astype(int)

    def unique_integers(self, column: str) -> list[int]:
        """Return the different whole numbers in a column, in rising order."""
        return sorted(set(self.integers(column).tolist()))

    @property
    def ages(self) -> range:
        """The ages of a table whose last columns are by age, from the column "0" on. Otherwise empty."""
        return range(len(self.headers) - self.headers.index("0")) if "0" in self.headers else range(0)

    def values_by_age(self, ages: range) -> Array:
        """Return the columns by age, over (row, age). Every row must have a number from 0 up for each age."""
        first_age_column = len(self.headers) - len(self.ages)
        values = np.full((len(self.rows), len(ages)), np.nan)
        for index, (line_number, words) in enumerate(self.rows):
            if len(words) - first_age_column == len(ages):
                values[index] = [_float_or_nan(word) for word in words[first_age_column:]]
            if not (values[index] >= 0).all():
                raise InputError(
                    f"{self.origin}, line {line_number}: expected a number for each of {len(ages)} ages"
                )
        return values

    def pivot_sum(self, axes: dict[str, Sequence[int]], values: Array) -> Array:
        """Add up the rows' values into an array with one axis for each of some columns, as in a pivot table.

        `axes` gives each of those columns with its labels in rising order, and `values` is over (row, ...).
        For example, the axes `{"yr": years}` give a total for each year, over all areas and seasons. A row
        with a label that is not on the axes is left out, and a cell without a row is 0.
        """
        shape = [len(labels) for labels in axes.values()]
        require_size_within_limit(self.origin, *shape, *values.shape[1:])
        is_wanted = np.ones(len(self.rows), bool)
        indices_by_axis = []
        for column, labels in axes.items():
            row_labels = self.integers(column)
            is_wanted &= np.isin(row_labels, labels)
            indices_by_axis.append(np.searchsorted(labels, row_labels))
        sums = np.zeros((*shape, *values.shape[1:]))
        np.add.at(sums, tuple(indices[is_wanted] for indices in indices_by_axis), values[is_wanted])
        return sums


@frozen(eq=False)
class SynthesisReport:
    """The text of a Report.sso, in which tables and single numbers are looked up."""

    name: str
    """The file's name, for messages."""
    text: str

    def find_section(self, keyword: str, first_header: str) -> SynthesisSection | None:
        """Find the table under a keyword, or return None if the report has none.

        A keyword also appears in the report's list of contents, so it counts only where a line that starts
        with `first_header` follows closely. The table ends at a blank line. Comment lines are left out.
        """
        keyword_line = re.compile(rf"^ *{re.escape(keyword)}(?=\s)", re.MULTILINE | re.IGNORECASE)
        lines_before_header = re.compile(
            rf"(?:.*\n){{1,{_MAX_LINES_BEFORE_HEADER}}}?(?= *{first_header} )", re.IGNORECASE
        )
        for keyword_match in keyword_line.finditer(self.text):
            if preamble := lines_before_header.match(self.text, keyword_match.start()):
                start = preamble.end()
                blank_line = re.compile(r"\n[ \t]*\n|\Z").search(self.text, start)
                end = blank_line.start() if blank_line else None
                header_line, *lines = self.text[start:end].split("\n")
                headers = [_HEADER_SYNONYMS.get(word, word) for word in header_line.lower().split()]
                first_line_number = self.text.count("\n", 0, start) + 2
                split_lines = takewhile(bool, map(str.split, lines))
                rows = [
                    (line_number, words)
                    for line_number, words in enumerate(split_lines, first_line_number)
                    if not words[0].startswith("#")
                ]
                return SynthesisSection(f"{self.name}, {keyword}", headers, rows)
        return None

    def find_number(self, pattern: str) -> float | None:
        """Find the finite number that follows a regular expression at the start of a line, if any does."""
        match = re.search(rf"^ *{pattern}:? +(\S+)", self.text, re.MULTILINE)
        if match is None:
            return None
        number = _float_or_nan(match[1])
        return number if np.isfinite(number) else None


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
"""The keywords of the tables that the import needs, each with the table's first header."""
_REFERENCE_POINT_PATTERN = (
    r"(?:SSB|annF|Fstd|SPR|Dead_Catch|Ret_Catch|TotYield|Recr)_(?:[Uu]nfished|Btgt|SPR|SPRtgt|F01|MSY)"
)
_RECRUITMENT_PARAMETER_PATTERN = r"SR_(?:LN\(R0\)|BH_steep|sigmaR)"


def is_stock_synthesis(start: str) -> bool:
    """Whether the start of a file is that of a Report.sso.

    The other files of Stock Synthesis start with its version too, but list no keywords.
    """
    names_program = re.match(r"\s*(#V\d\.\d|SS-V\d)", start) is not None or "Stock_Synthesis" in start[:300]
    return names_program and "KeyWords" in start


def read_stock_synthesis(text: str, name: str) -> Assessment:
    """Read the text of a Report.sso with detailed output. `name` is the file's name, for messages.

    The stock's numbers and weights may run on into the first year of the forecast, from which a scenario can
    start. Mortality, the fleets' tables and the catch stop at the last assessed year.
    """
    report = SynthesisReport(name, text.replace("\t", " ").replace("\xa0", " "))
    sections = []
    missing = []
    for keyword, first_header in _REQUIRED_SECTIONS.items():
        section = report.find_section(keyword, first_header)
        if section and section.rows:
            sections.append(section)
        else:
            missing.append(keyword)
    if missing:
        raise InputError(
            f"{name} has no {', '.join(missing)}. "
            "Give the whole Report.sso of a run whose starter.ss asks for detailed output."
        )
    model = _SynthesisModel.from_sections(report, *sections)
    units = dict.fromkeys((TableKind.NUMBERS, *WEIGHT_KINDS), 1.0)
    stock_tables, fleets = model.to_pooled_stock().to_tables(units)

    years = model.assessed_years
    totals_origin = model.time_series.origin
    catch = sum((model.fleet_total("dead(b)", fleet) for fleet in model.fleets), np.zeros(len(model.years)))
    tables = {
        **stock_tables,
        TableKind.NATURAL_MORTALITY: _truncate_to_years(stock_tables[TableKind.NATURAL_MORTALITY], years),
        TableKind.SSB: yearly_table(totals_origin, years[0], model.ssb, unit=1.0),
        TableKind.CATCH: yearly_table(totals_origin, years[0], catch[: len(years)], unit=1.0),
    }
    assessed_fleets = {
        fleet: {kind: _truncate_to_years(table, years) for kind, table in fleet_tables.items()}
        for fleet, fleet_tables in fleets.items()
    }
    fbar_match = re.search(r"_for_ages_(\d{1,3})_(\d{1,3})", text)
    return Assessment(
        origin=name,
        format="Stock Synthesis",
        tables=tables,
        fleets=assessed_fleets,
        plus_group=True,
        fbar_ages=(int(fbar_match[1]), int(fbar_match[2])) if fbar_match else None,
        last_year=years[-1],
        reference_points=_reference_points(report),
        notes=model.notes(fleets),
    )


def _truncate_to_years(table: ByYearAndAge, years: range) -> ByYearAndAge:
    """Drop the end of a table. `years` must start in the table's first year."""
    return evolve(table, years=years, values=table.values[: len(years)])


def _reference_points(report: SynthesisReport) -> dict[str, float]:
    """Find the reference points and the stock-recruit parameters in a report, under its own names."""
    names = re.findall(
        rf"^ *(?:\d+ )?({_REFERENCE_POINT_PATTERN}|{_RECRUITMENT_PARAMETER_PATTERN}) ",
        report.text,
        re.MULTILINE,
    )
    values = {name: report.find_number(rf"(?:\d+ )?{re.escape(name)}") for name in names}
    return {name: value for name, value in values.items() if value is not None}


@frozen(eq=False)
class _SynthesisModel:
    """The tables and dimensions of one Stock Synthesis run, from which the sums for one stock are made.

    Unless a method says otherwise, arrays are over (morph, year, season, age). Numbers have the area in
    front of those axes, and catches have the fleet.
    """

    report: SynthesisReport
    time_series: SynthesisSection
    """TIME_SERIES: the SSB and each fleet's total catch, by area, year and season."""
    numbers: SynthesisSection
    """NUMBERS_AT_AGE: the fish at the beginning ("B") and in the middle ("M") of each season."""
    catches: SynthesisSection
    """CATCH_AT_AGE: the numbers that each fleet kills."""
    age_factors: SynthesisSection
    """AGE_SELEX: various values at age, of which fecundity and each fleet's body weights are used."""
    weights: SynthesisSection
    """MEAN_BODY_WT(Begin): the weights in the stock at the beginning of each season."""
    assessed_years: range
    years: range
    """The assessed years, and the first year of the forecast if the report has it."""
    seasons: Sequence[int]
    """The numbers by which the report labels its seasons, in rising order. So too for morphs and fleets."""
    morphs: Sequence[int]
    fleets: Sequence[int]

    @classmethod
    def from_sections(cls, report: SynthesisReport, *sections: SynthesisSection) -> _SynthesisModel:
        """Find a run's dimensions from its tables, which come in the order of `_REQUIRED_SECTIONS`."""
        time_series, numbers, catches, age_factors, weights = sections
        # The era "TIME" is the assessed years, and "FORE" the forecast. The other eras are equilibria.
        time_series = time_series.filter_rows("era", "TIME", "FORE")
        numbers = numbers.filter_rows("era", "TIME", "FORE")
        catches = catches.filter_rows("era", "TIME", "FORE").filter_rows("type", "dead")

        assessed_years = consecutive_range(
            numbers.filter_rows("era", "TIME").unique_integers("yr"), f"the years of {numbers.origin}"
        )
        next_year = assessed_years[-1] + 1
        has_forecast = next_year in numbers.unique_integers("yr")
        return cls(
            report=report,
            time_series=time_series,
            numbers=numbers,
            catches=catches,
            age_factors=age_factors,
            weights=weights,
            assessed_years=assessed_years,
            years=range(assessed_years[0], next_year + 1) if has_forecast else assessed_years,
            seasons=numbers.unique_integers("seas"),
            morphs=numbers.unique_integers("morph"),
            fleets=catches.unique_integers("fleet"),
        )

    def to_pooled_stock(self) -> PooledStock:
        """Sum the numbers, survivors, biomass, spawning output and catch over areas, morphs and seasons.

        Survival through a season is the square of the survival to its middle. The youngest ages are left out
        if they never have any fish.
        """
        areas = self.numbers.unique_integers("area")
        opening = self._pivot(self.numbers.filter_rows("beg/mid", "B"), area=areas)
        mid_season = self._pivot(self.numbers.filter_rows("beg/mid", "M"), area=areas)
        season_survival = np.where(opening > 0, (mid_season / opening) ** 2, 0)

        spawning_season, fraction_of_season, fraction_of_year = self._spawning_timing()
        numbers_at_spawning = (opening * season_survival**fraction_of_season).sum(0)[:, :, spawning_season]
        spawning_output = self._spawning_output(numbers_at_spawning, spawning_season)

        # A morph that is born in a later season is counted from that season, in which it is most numerous.
        opening_in_all_areas = opening.sum(0)
        entry_season = opening_in_all_areas.argmax(2, keepdims=True)
        numbers = np.take_along_axis(opening_in_all_areas, entry_season, 2)[:, :, 0]
        weight = np.take_along_axis(self._pivot_and_fill_forward(self.weights), entry_season, 2)[:, :, 0]
        first_age = int(np.argmax(numbers.any((0, 1))))

        closing = opening * season_survival
        survivors = _scale_survivors_to_next_year(
            survivors=closing[..., -1, :].sum((0, 1)), opening=opening[..., 0, :].sum((0, 1))
        )
        removals = {
            name: Removals(*(values[:, first_age:] for values in fleet_removals))
            for name, fleet_removals in self._removals_by_fleet().items()
        }
        return PooledStock(
            origin=self.report.name,
            years=self.years,
            ages=self.numbers.ages[first_age:],
            numbers=numbers.sum(0)[:, first_age:],
            survivors=survivors[:, first_age:],
            biomass=(numbers * weight).sum(0)[:, first_age:],
            spawning_biomass=spawning_output[:, first_age:],
            f_before_spawning=fraction_of_year,
            m_before_spawning=fraction_of_year,
            removals=removals,
        )

    @property
    def ssb(self) -> Array:
        """The report's own spawning output by year. It is in eggs if the model's fecundity is."""
        return self.time_series.pivot_sum(
            {"yr": self.years}, np.nan_to_num(self.time_series.numbers("spawnbio"))
        )

    def fleet_total(self, quantity: str, fleet: int) -> Array:
        """Return one of a fleet's totals in TIME_SERIES, by year.

        `quantity` is "dead(b)" or "retain(b)" for tonnes killed or landed, and has "(n)" for numbers.
        """
        values = self.time_series.numbers(f"{quantity}:_{fleet}")
        return self.time_series.pivot_sum({"yr": self.years}, values)

    def notes(self, fleets: dict[str, TablesByKind]) -> list[str]:
        """Write the sentences for the import's report on what was combined and what the results mean."""
        sex_count = len(set(self.numbers.strings("sex")))
        counts = {
            "sexes": sex_count,
            "areas": len(set(self.numbers.strings("area"))),
            "seasons": len(self.seasons),
            "morphs of each sex": len(self.morphs) // sex_count,
        }
        notes = []
        if parts := " and ".join(f"{count} {name}" for name, count in counts.items() if count > 1):
            notes.append(f"Its {parts} are combined, with the same survivors, catch and spawning biomass.")
        if sex_count > 1:
            notes.append(
                "Spawning biomass is of the females, so maturity is their part of all the fish by weight."
            )
        notes.append(
            "Selection and maturity by length become values by age. "
            "Spawning biomass is its own spawning output, "
            "which is eggs if its fecundity is. Its reference points are for its own measure of F."
        )
        if any(TableKind.LANDED_FRACTION in tables for tables in fleets.values()):
            notes.append(
                "Discards are those that die. "
                "The weights of a fleet that discards are scaled to its landed and "
                "dead tonnes, so its catch is no check."
            )
        return notes

    def _pivot(self, section: SynthesisSection, **leading_axis: Sequence[int]) -> Array:
        """Arrange a table by age over (area or fleet, morph, year, season, age)."""
        axes = leading_axis | {"morph": self.morphs, "yr": self.years, "seas": self.seasons}
        return section.pivot_sum(axes, section.values_by_age(self.numbers.ages))

    def _pivot_and_fill_forward(self, section: SynthesisSection) -> Array:
        """Arrange a table by age that may list only the years in which it changes, and the first morphs.

        A year that is not listed repeats the year before. The morphs that are not listed get zeros.
        """
        listed_morphs = section.unique_integers("morph")[: len(self.morphs)]
        axes = {"morph": listed_morphs, "yr": self.years, "seas": self.seasons}
        values = section.pivot_sum(axes, section.values_by_age(self.numbers.ages))
        for year_index in range(1, len(self.years)):
            is_listed = values[:, year_index].any(2, keepdims=True)
            values[:, year_index] = np.where(is_listed, values[:, year_index], values[:, year_index - 1])
        return np.pad(values, [(0, len(self.morphs) - len(listed_morphs)), (0, 0), (0, 0), (0, 0)])

    def _spawning_output(self, numbers: Array, season_index: int) -> Array:
        """Work out the spawning output over (year, age), from the numbers at spawning by morph, year and age.

        Fish of age 0 come from that spawning, so they add nothing to it, whatever their fecundity.
        """
        fecundity_by_season = self._pivot_and_fill_forward(self.age_factors.filter_rows("factor", "Fecund"))
        fecundity = fecundity_by_season[:, :, season_index] * np.sign(self.numbers.ages)
        reported_ssb = self.ssb
        output = (numbers * fecundity).sum(0)

        # A model of one sex may count only a fraction of its fish as females, and its report does not say
        # whether it does. The fraction is applied if it gives the reported SSB of the first three years.
        female_fraction = self.report.find_number(r"\d+ FracFemale_GP_1") or 1.0
        fraction_fits = np.allclose(female_fraction * output.sum(1)[:3], reported_ssb[:3], rtol=0.01)
        if not (fraction_fits and set(self.numbers.strings("sex")) == {"1"}):
            female_fraction = 1.0

        # For the last assessed year and the next, a report may list another fecundity than the model used.
        # Of the fecundities of that year and the two before, take the one that best gives the reported SSB.
        for year_index in range(len(self.assessed_years) - 1, len(self.years)):
            recent_indices = range(year_index, -1, -1)[:3]
            choices = [(numbers[:, year_index] * fecundity[:, index]).sum(0) for index in recent_indices]
            gaps = np.abs(female_fraction * np.sum(choices, 1) - reported_ssb[year_index])
            output[year_index] = choices[int(np.argmin(gaps))]
        return as_array(female_fraction * output)

    def _spawning_timing(self) -> tuple[int, float, float]:
        """Return the index of the spawning season, and the fractions of the season and year before spawning.

        A report without a spawning month has spawning at the start of the season.
        """
        ssb_by_row = np.nan_to_num(self.time_series.numbers("spawnbio"))
        season_index = int(self.time_series.pivot_sum({"seas": self.seasons}, ssb_by_row).argmax())
        match = re.search(r"^ *Season_Durations:?((?: +\d+(?:\.\d+)?)+)", self.report.text, re.MULTILINE)
        durations = np.array(match[1].split() if match else (), float)
        if len(durations) != len(self.seasons) or not durations.all():
            raise InputError(f"{self.report.name}: Season_Durations should give the length of each season")
        durations = durations / durations.sum()
        season_start = float(durations[:season_index].sum())
        month = self.report.find_number("Spawn_month")
        spawning_time = season_start if month is None else max((month - 1) / 12, season_start)
        return season_index, (spawning_time - season_start) / durations[season_index], spawning_time

    def _removals_by_fleet(self) -> dict[str, tuple[Array, Array, Array, Array]]:
        """Return each fleet's landings and dead discards over (year, age), in the order of `Removals`.

        A fleet discards in the years when it kills more tonnes than it lands. Its landings at age then come
        from DISCARD_AT_AGE or, if that lists none, from the fraction of the year's numbers that it lands. One
        body weight serves for landings and discards, so their tonnes are scaled to the report's totals.
        """
        dead_by_fleet = self._pivot(self.catches, fleet=self.fleets)
        if discard_section := self.report.find_section("DISCARD_AT_AGE", "Area"):
            retained_rows = discard_section.filter_rows("era", "TIME").filter_rows("type", "ret")
            retained_by_fleet = self._pivot(retained_rows, fleet=self.fleets)
        else:
            retained_by_fleet = np.zeros(dead_by_fleet.shape)
        body_weights = self.age_factors.filter_rows("factor", "bodywt")
        names = {}
        if listing := self.report.find_section("CATCH", "Fleet"):
            names = dict(zip(listing.strings("fleet"), listing.strings("fleet_name"), strict=True))

        removals = {}
        for fleet, dead, retained in zip(self.fleets, dead_by_fleet, retained_by_fleet, strict=True):
            weight = self._pivot_and_fill_forward(body_weights.filter_rows("fleet", str(fleet)))
            total_landings = self.fleet_total("retain(b)", fleet)
            total_dead = self.fleet_total("dead(b)", fleet)
            is_discarding = total_dead > total_landings * (1 + 1e-5)
            total_discards = np.where(is_discarding, total_dead - total_landings, 0)

            if not total_discards.any():
                landed = dead
            elif retained.any():
                landed = np.minimum(retained, dead)
            else:
                landed_fraction = self.fleet_total("retain(n)", fleet) / self.fleet_total("dead(n)", fleet)
                landed = dead * np.nan_to_num(landed_fraction)[:, None, None]
            discarded = np.where(total_discards[:, None, None] > 0, dead - landed, 0)

            landed_tonnes = (landed * weight).sum((0, 2))
            discarded_tonnes = (discarded * weight).sum((0, 2))
            if total_discards.any():
                landed_tonnes = _scale_to_totals(landed_tonnes, total_landings)
                discarded_tonnes = _scale_to_totals(discarded_tonnes, total_discards)
            name = names.get(str(fleet), "")
            if not name or name in removals:
                name = f"fleet-{fleet}"
            removals[name] = (landed.sum((0, 2)), landed_tonnes, discarded.sum((0, 2)), discarded_tonnes)
        return removals


def _scale_to_totals(by_age: Array, totals: Array) -> Array:
    """Scale values over (year, age) so that they add up to each year's total. A year of zeros stays so."""
    factors = np.nan_to_num(totals / by_age.sum(1), posinf=0)
    return as_array(by_age * factors[:, None])


def _scale_survivors_to_next_year(survivors: Array, opening: Array) -> Array:
    """Scale each year's survivors, in place, to match the next year's opening numbers one age older.

    Under Pope's approximation the catch is taken out after the numbers in the middle of a season are
    reported, so survivors that were worked out from those numbers are too many. Both arrays are over
    (year, age). The two oldest ages share one factor, because both enter the plus group.
    """
    aged = survivors[:-1, :-1].copy()
    aged[:, -1:] += survivors[:-1, -1:]
    factors = np.where(aged > 0, opening[1:, 1:] / aged, 1)
    survivors[:-1, :-1] *= factors
    if factors.size:
        survivors[:-1, -1] *= factors[:, -1]
    return survivors
