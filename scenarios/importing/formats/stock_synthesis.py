"""The sections of Stock Synthesis's Report.sso. Columns move between versions, so they go by header."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
from attrs import evolve, frozen

from limanda.scenarios.importing.assessment import (
    Assessment,
    ByYearAndAge,
    Tables,
    by_year,
    require_room,
    span_of,
)
from limanda.scenarios.importing.formats.pooling import Pool, Removals
from limanda.scenarios.importing.table_kinds import WEIGHTS, Kind
from limanda.sim.batch import Array
from limanda.sim.errors import InputError

_SYNONYMS = {"gender": "sex", "year": "yr", "name": "fleet_name"}
_NOTES_ABOVE_A_HEADER = 12


@frozen(eq=False)
class Section:
    where: str
    headers: list[str]
    rows: list[tuple[int, list[str]]]
    """Each with its line's number."""

    def words(self, column: str) -> list[str]:
        if column not in self.headers:
            raise InputError(f"{self.where} has no column {column}")
        at = self.headers.index(column)
        return [row[at] if at < len(row) else "" for _, row in self.rows]

    def only(self, column: str, *labels: str) -> Section:
        """The rows with one of some labels, if there is such a column."""
        if column not in self.headers:
            return self
        return evolve(
            self,
            rows=[row for row, word in zip(self.rows, self.words(column), strict=True) if word in labels],
        )

    def numbers(self, column: str) -> Array:
        """NaN where there is none."""
        return np.array([_number(word) for word in self.words(column)])

    def wholes(self, column: str) -> Array:
        values = self.numbers(column)
        for at in np.flatnonzero(~(np.abs(values) < 1e4) | (values % 1 != 0)):
            raise InputError(f"{self.where}, line {self.rows[at][0]}: {column} should be a whole number")
        return values.astype(int)

    def labels(self, column: str) -> list[int]:
        """The different ones, in order."""
        return sorted(set(self.wholes(column).tolist()))

    @property
    def ages(self) -> range:
        return range(len(self.headers) - self.headers.index("0")) if "0" in self.headers else range(0)

    def by_age(self, ages: range) -> Array:
        """Over (row, age)."""
        first, values = len(self.headers) - len(self.ages), np.empty((len(self.rows), len(ages)))
        for at, (line, row) in enumerate(self.rows):
            values[at] = [_number(word) for word in row[first:]] if len(row) - first == len(ages) else np.nan
            if not (values[at] >= 0).all():
                raise InputError(f"{self.where}, line {line}: expected a number for each of {len(ages)} ages")
        return values

    def spread(self, axes: dict[str, Sequence[int]], values: Array) -> Array:
        """The rows' values, summed over all columns but some. A row with a label off the axes is left out."""
        shape, is_wanted = [len(labels) for labels in axes.values()], np.ones(len(self.rows), bool)
        require_room(self.where, *shape, *values.shape[1:])
        places = []
        for column, labels in axes.items():
            own = self.wholes(column)
            is_wanted &= np.isin(own, labels)
            places.append(np.searchsorted(labels, own))
        spread = np.zeros((*shape, *values.shape[1:]))
        np.add.at(spread, tuple(each[is_wanted] for each in places), values[is_wanted])
        return spread


@frozen(eq=False)
class Report:
    name: str
    text: str

    def section(self, keyword: str, first_header: str) -> Section | None:
        for start in re.finditer(rf"^ *{re.escape(keyword)}(?=\s)", self.text, re.MULTILINE | re.IGNORECASE):
            above = rf"(?:.*\n){{1,{_NOTES_ABOVE_A_HEADER}}}?(?= *{first_header} )"
            if header := re.compile(above, re.IGNORECASE).match(self.text, start.start()):
                end = re.compile(r"\n[ \t]*\n|\Z").search(self.text, header.end())
                top, *lines = self.text[header.end() : end and end.start()].split("\n")
                headers = [_SYNONYMS.get(word, word) for word in top.lower().split()]
                rows = enumerate(map(str.split, lines), self.text.count("\n", 0, header.end()) + 2)
                filled = takewhile(lambda row: row[1], rows)
                return Section(
                    f"{self.name}, {keyword}", headers, [row for row in filled if row[1][0][0] != "#"]
                )
        return None

    def value(self, pattern: str) -> float | None:
        """The number that follows some words at the start of a line."""
        match = re.search(rf"^ *{pattern}:? +(\S+)", self.text, re.MULTILINE)
        return number if match and np.isfinite(number := _number(match[1])) else None


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan


_SECTIONS = {
    "TIME_SERIES": "Area",
    "NUMBERS_AT_AGE": "Area",
    "CATCH_AT_AGE": "Area",
    "AGE_SELEX": "Factor",
    "MEAN_BODY_WT(Begin)": "Morph",
}
"""Those that are needed, each with its first header."""
_POINTS = r"(?:SSB|annF|Fstd|SPR|Dead_Catch|Ret_Catch|TotYield|Recr)_(?:[Uu]nfished|Btgt|SPR|SPRtgt|F01|MSY)"
_PARAMETERS = r"SR_(?:LN\(R0\)|BH_steep|sigmaR)"


def is_synthesis(start: str) -> bool:
    """Its other files start alike, but list no keywords."""
    is_its_own = re.match(r"\s*(#V\d\.\d|SS-V\d)", start) is not None or "Stock_Synthesis" in start[:300]
    return is_its_own and "KeyWords" in start


def read_synthesis(text: str, name: str) -> Assessment:
    report = Report(name, text.replace("\t", " ").replace("\xa0", " "))
    sections = {keyword: report.section(keyword, header) for keyword, header in _SECTIONS.items()}
    found = [each for each in sections.values() if each and each.rows]
    if len(found) < len(sections):
        raise InputError(
            f"{name} has no {', '.join(keyword for keyword, each in sections.items() if each not in found)}. "
            "Give the whole Report.sso of a run whose starter.ss asks for detailed output."
        )
    model = _Model.of(report, *found)
    stock, fleets = model.pool().tables(dict.fromkeys((Kind.NUMBERS, *WEIGHTS), 1.0))
    assessed, series = model.assessed, model.series
    catch = sum((model.total("dead(b)", fleet) for fleet in model.fleets), np.zeros(len(model.years)))
    tables = {
        **stock,
        Kind.NATURAL_MORTALITY: _until(stock[Kind.NATURAL_MORTALITY], assessed),
        Kind.SSB: by_year(series.where, assessed[0], model.ssb, 1.0),
        Kind.CATCH: by_year(series.where, assessed[0], catch[: len(assessed)], 1.0),
    }
    fbar = re.search(r"_for_ages_(\d{1,3})_(\d{1,3})", text)
    return Assessment(
        name,
        "Stock Synthesis",
        tables,
        {
            fleet: {kind: _until(each, assessed) for kind, each in own.items()}
            for fleet, own in fleets.items()
        },
        plus_group=True,
        fbar_ages=fbar and (int(fbar[1]), int(fbar[2])),
        last_year=assessed[-1],
        reference_points=_reference_points(report),
        notes=model.notes(fleets),
    )


def _until(table: ByYearAndAge, years: range) -> ByYearAndAge:
    return evolve(table, years=years, values=table.values[: len(years)])


def _reference_points(report: Report) -> dict[str, float]:
    names = re.findall(rf"^ *(?:\d+ )?({_POINTS}|{_PARAMETERS}) ", report.text, re.MULTILINE)
    values = {name: report.value(rf"(?:\d+ )?{re.escape(name)}") for name in names}
    return {name: value for name, value in values.items() if value is not None}


@frozen(eq=False)
class _Model:
    """Arrays are over (morph, year, season, age), with the area or the fleet in front."""

    report: Report
    series: Section
    numbers: Section
    catches: Section
    factors: Section
    weights: Section
    assessed: range
    years: range
    """Those and the first of the forecast."""
    seasons: Sequence[int]
    morphs: Sequence[int]
    fleets: Sequence[int]

    @classmethod
    def of(cls, report: Report, *sections: Section) -> _Model:
        series, numbers, catches = (each.only("era", "TIME", "FORE") for each in sections[:3])
        catches, factors, weights = catches.only("type", "dead"), *sections[3:]

        assessed = span_of(numbers.only("era", "TIME").labels("yr"), f"the years of {numbers.where}")
        years = range(assessed[0], assessed[-1] + 1 + (assessed[-1] + 1 in numbers.labels("yr")))
        axes = numbers.labels("seas"), numbers.labels("morph"), catches.labels("fleet")
        return cls(report, series, numbers, catches, factors, weights, assessed, years, *axes)

    def pool(self) -> Pool:
        areas = self.numbers.labels("area")
        opening, middle = (self._spread(self.numbers.only("beg/mid", each), area=areas) for each in "BM")
        kept = np.where(opening > 0, (middle / opening) ** 2, 0)  # Over a season.
        season, within, time = self._spawning()
        spawners = self._spawning_output((opening * kept**within).sum(0)[:, :, season], season)
        # A morph that is born in a later season is counted from there.
        entry = opening.sum(0).argmax(2, keepdims=True)
        numbers, weight = (
            np.take_along_axis(each, entry, 2)[:, :, 0] for each in (opening.sum(0), self._held(self.weights))
        )
        first = int(np.argmax(numbers.any((0, 1))))
        survivors = _as_counted_next_year(
            (opening * kept)[..., -1, :].sum((0, 1)), opening[..., 0, :].sum((0, 1))
        )
        return Pool(
            origin=self.report.name,
            years=self.years,
            ages=self.numbers.ages[first:],
            numbers=numbers.sum(0)[:, first:],
            survivors=survivors[:, first:],
            biomass=(numbers * weight).sum(0)[:, first:],
            spawning_biomass=spawners[:, first:],
            f_before_spawning=time,
            m_before_spawning=time,
            taken={
                name: Removals(*(each[:, first:] for each in taken)) for name, taken in self._taken().items()
            },
        )

    @property
    def ssb(self) -> Array:
        return self.series.spread({"yr": self.years}, np.nan_to_num(self.series.numbers("spawnbio")))

    def total(self, what: str, fleet: int) -> Array:
        return self.series.spread({"yr": self.years}, self.series.numbers(f"{what}:_{fleet}"))

    def notes(self, fleets: dict[str, Tables]) -> list[str]:
        counts = {
            name: len(set(self.numbers.words(column)))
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
        if any(Kind.LANDED_FRACTION in each for each in fleets.values()):
            notes.append(
                "Discards are those that die. "
                "The weights of a fleet that discards are scaled to its landed and "
                "dead tonnes, so its catch is no check."
            )
        return notes

    def _spread(self, section: Section, **leading: Sequence[int]) -> Array:
        axes = leading | {"morph": self.morphs, "yr": self.years, "seas": self.seasons}
        return section.spread(axes, section.by_age(self.numbers.ages))

    def _held(self, section: Section) -> Array:
        """Values that are listed only for the years in which they change, and for the first morphs."""
        own = section.labels("morph")[: len(self.morphs)]
        axes = {"morph": own, "yr": self.years, "seas": self.seasons}
        values = section.spread(axes, section.by_age(self.numbers.ages))
        for year in range(1, len(self.years)):
            values[:, year] = np.where(
                values[:, year].any(2, keepdims=True), values[:, year], values[:, year - 1]
            )
        return np.pad(values, [(0, len(self.morphs) - len(own)), (0, 0), (0, 0), (0, 0)])

    def _spawning_output(self, fish: Array, season: int) -> Array:
        """By year and age. Fish of age 0 come from it, and add nothing, whatever their fecundity."""
        fecundity = self._held(self.factors.only("factor", "Fecund"))[:, :, season] * np.sign(
            self.numbers.ages
        )
        ssb = self.ssb
        # A model of one sex may count only a part of its fish as females, and its report does not say.
        share, output = self.report.value(r"\d+ FracFemale_GP_1") or 1.0, (fish * fecundity).sum(0)
        is_counted = np.allclose(share * output.sum(1)[:3], ssb[:3], rtol=0.01)
        share = share if is_counted and set(self.numbers.words("sex")) == {"1"} else 1.0
        # For the last year and the next, a report may list another fecundity than the model used.
        for year in range(len(self.assessed) - 1, len(self.years)):
            choices = [(fish[:, year] * fecundity[:, at]).sum(0) for at in range(year, -1, -1)[:3]]
            output[year] = choices[int(np.argmin(np.abs(share * np.sum(choices, 1) - ssb[year])))]
        return np.asarray(share * output)

    def _spawning(self) -> tuple[int, float, float]:
        """The season, the part of it that is over, and the part of the year."""
        has_spawned = np.nan_to_num(self.series.numbers("spawnbio"))
        season = int(self.series.spread({"seas": self.seasons}, has_spawned).argmax())
        listed = re.search(r"^ *Season_Durations:?((?: +\d+(?:\.\d+)?)+)", self.report.text, re.MULTILINE)
        lengths = np.array(listed[1].split() if listed else (), float)
        if len(lengths) != len(self.seasons) or not lengths.all():
            raise InputError(f"{self.report.name}: Season_Durations should give the length of each season")
        month, lengths = self.report.value("Spawn_month"), lengths / lengths.sum()
        start = float(lengths[:season].sum())
        time = start if month is None else max((month - 1) / 12, start)
        return season, (time - start) / lengths[season], time

    def _taken(self) -> dict[str, tuple[Array, Array, Array, Array]]:
        dead, retained = (
            self._spread(self.catches, fleet=self.fleets),
            self.report.section("DISCARD_AT_AGE", "Area"),
        )
        retained = retained and retained.only("era", "TIME").only("type", "ret")
        kept = self._spread(retained, fleet=self.fleets) if retained else np.zeros(dead.shape)
        weights, listing, taken = (
            self.factors.only("factor", "bodywt"),
            self.report.section("CATCH", "Fleet"),
            {},
        )
        names = dict(zip(listing.words("fleet"), listing.words("fleet_name"), strict=True)) if listing else {}
        for at, fleet in enumerate(self.fleets):
            weight = self._held(weights.only("fleet", str(fleet)))
            landings, all_dead = self.total("retain(b)", fleet), self.total("dead(b)", fleet)
            landed, discards = dead[at], np.where(all_dead > landings * (1 + 1e-5), all_dead - landings, 0)
            if discards.any() and kept[at].any():
                landed = np.minimum(kept[at], dead[at])
            elif discards.any():
                landed = (
                    dead[at]
                    * np.nan_to_num(self.total("retain(n)", fleet) / self.total("dead(n)", fleet))[
                        :, None, None
                    ]
                )
            discarded = np.where(discards[:, None, None] > 0, dead[at] - landed, 0)
            tonnes = [(fish * weight).sum((0, 2)) for fish in (landed, discarded)]
            if discards.any():
                tonnes = [_scaled_to(*each) for each in zip(tonnes, (landings, discards), strict=True)]
            name = names.get(str(fleet), "")
            name = name if name and name not in taken else f"fleet-{fleet}"
            taken[name] = (landed.sum((0, 2)), tonnes[0], discarded.sum((0, 2)), tonnes[1])
        return taken


def _scaled_to(by_age: Array, totals: Array) -> Array:
    return np.asarray(by_age * np.nan_to_num(totals / by_age.sum(1), posinf=0)[:, None])


def _as_counted_next_year(survivors: Array, opening: Array) -> Array:
    """Under Pope's approximation the catch comes out after the middle of a season, whose numbers lack it."""
    aged = survivors[:-1, :-1].copy()
    aged[:, -1:] += survivors[:-1, -1:]
    factors = np.where(aged > 0, opening[1:, 1:] / aged, 1)
    survivors[:-1, :-1] *= factors
    survivors[:-1, -1] *= factors[:, -1] if factors.size else 1
    return survivors
