"""The input of AGEPRO 4 (Brodziak; NOAA Fisheries Toolbox). It projects rows of starting numbers."""

import re
from pathlib import Path

import numpy as np
from attrs import define, evolve, field

from limanda.entities.fishing.gear import CountedCatch
from limanda.entities.parameters.limits import MAX_AGES, MAX_YEARS
from limanda.scenarios.importing.assessment import (
    YEAR_LIMIT,
    Assessment,
    ByYearAndAge,
    Goal,
    Harvest,
    Projection,
    Tables,
    by_year,
    require_room,
)
from limanda.scenarios.importing.formats.agepro_input import Block, blocks_of
from limanda.scenarios.importing.formats.agepro_recruitment import read_recruitment
from limanda.scenarios.importing.table_kinds import Kind
from limanda.sim.batch import Array
from limanda.sim.errors import InputError
from limanda.sim.files import find_sibling_file, read_text

_WEIGHTS = ("STOCK_WEIGHT", "SSB_WEIGHT", "MEAN_WEIGHT", "CATCH_WEIGHT", "DISC_WEIGHT")
"""A block of weights may point to an earlier one, as -1 to -4."""
_NEEDED = (
    "GENERAL",
    "BOOTSTRAP",
    *_WEIGHTS[:4],
    "NATMORT",
    "BIOLOGICAL",
    "MATURITY",
    "FISHERY",
    "RECRUIT",
    "HARVEST",
)
_BY_FLEET = ("CATCH_WEIGHT", "DISC_WEIGHT", "FISHERY", "DISCARD")
_HARVESTS: tuple[CountedCatch | None, ...] = (None, "landings", "catch")
_THRESHOLDS = ("SSB threshold", "1 January biomass threshold", "mean biomass threshold", "F threshold")


def is_agepro(start: str) -> bool:
    return re.match(r"(?i)[\s\"]*AGEPRO\W+VERSION", start) is not None and "Date & Time of Run" not in start


def read_agepro(text: str, path: Path) -> Assessment:
    blocks = blocks_of(path, text)
    if missing := [f"[{keyword}]" for keyword in _NEEDED if keyword not in blocks]:
        raise InputError(f"{path} has no {', '.join(missing)}. Only a whole input of AGEPRO 4 is read.")
    general = blocks["GENERAL"]
    first, last, youngest, oldest, _, fleets, models, discards = map(general.whole, general.row(9)[:8])
    if not (
        0 < first <= last < min(first + MAX_YEARS, YEAR_LIMIT)
        and youngest < oldest <= MAX_AGES
        and fleets
        and models
    ):
        general.fail(
            "expected the first and last year, the first and last age, and at least one fleet and model"
        )
    if discards and (missing := [f"[{each}]" for each in ("DISCARD", "DISC_WEIGHT") if each not in blocks]):
        raise InputError(f"{path} has discards, but no {' and no '.join(missing)}")
    years, ages = range(first, last + 1), range(youngest, oldest + 1)
    require_room(str(path), fleets, len(years), len(ages))
    return _Input(path, blocks, years, ages, fleets).assessment(models, has_discards=bool(discards))


@define(eq=False)
class _Input:
    path: Path
    blocks: dict[str, Block]
    years: range
    ages: range
    fleets: int
    _read: dict[str, Array] = field(factory=dict, init=False)
    """By keyword, over (fleet, year, age)."""
    _files: list[Path] = field(factory=list, init=False)
    _notes: list[str] = field(factory=list, init=False)

    def assessment(self, models: int, *, has_discards: bool) -> Assessment:
        stock, fleets = (
            self._stock(),
            {f"fleet-{at + 1}": self._fleet(at, has_discards) for at in range(self.fleets)},
        )
        year = {kind: each.at(self.years[:1], self.ages)[0] for kind, each in stock.items()}
        spawners = year[Kind.NUMBERS] * np.exp(-year[Kind.NATURAL_MORTALITY] * year[Kind.M_BEFORE_SPAWNING])
        ssb, lag = spawners @ (year[Kind.MATURITY] * year[Kind.SPAWNING_WEIGHT]), min(self.ages[0], 1)
        entering = range(self.years.start + lag, self.years.stop + lag)
        model, notes = read_recruitment(self.blocks["RECRUIT"], models, entering, ssb)
        projection = Projection(self.years, self._harvests(), model.keys or {}, model.regimes, self._goal())
        points = self.blocks["REFPOINT"].row(4) if "REFPOINT" in self.blocks else np.zeros(4)
        for keyword in {*_NEEDED, *self._read}:
            self.blocks[keyword].finish()
        results = self._results(projection.goal)
        selected = self.ages[int(self._values("FISHERY")[:, 0].sum(0).argmax())]
        notes.append(
            "Weights, M, maturity and selectivity are its means. Its random errors around them are left out, "
            "so replicates differ less than its runs do."
        )
        return Assessment(
            str(self.path),
            "AGEPRO",
            stock | {kind: each for kind, each in results.items() if kind is not Kind.FBAR},
            fleets,
            plus_group=True,
            fbar_ages=(selected, selected),
            reference_points={name: each for name, each in zip(_THRESHOLDS, points, strict=True) if each},
            projection=_as_solved(projection, results),
            notes=[*notes, *self._notes],
            files=self._files,
        )

    def _stock(self) -> dict[Kind, ByYearAndAge]:
        block = self.blocks["BIOLOGICAL"]
        parts = block.rows(2, len(self.years) if block.wholes(1, 0, 1)[0] else 1) * np.ones(len(self.years))
        self._values("MEAN_WEIGHT")
        return {
            Kind.NUMBERS: self._numbers(),
            Kind.NATURAL_MORTALITY: self._table("NATMORT"),
            Kind.MATURITY: self._table("MATURITY"),
            Kind.STOCK_WEIGHT: self._table("STOCK_WEIGHT"),
            Kind.SPAWNING_WEIGHT: self._table("SSB_WEIGHT"),
            Kind.F_BEFORE_SPAWNING: by_year(block.origin, self.years[0], parts[0]),
            Kind.M_BEFORE_SPAWNING: by_year(block.origin, self.years[0], parts[1]),
        }

    def _fleet(self, at: int, has_discards: bool) -> Tables:
        given, caught = self._table("FISHERY", at), self._table("CATCH_WEIGHT", at)
        selectivity = evolve(given, values=given.values / given.values.max(1, keepdims=True))
        if (given.values.max(1) != 1).any():
            self._notes.append(
                f"The selectivity of fleet {at + 1} is scaled to a highest value of 1, as AGEPRO does."
            )
        if not has_discards:
            return {Kind.F: selectivity, Kind.CATCH_WEIGHT: caught}
        discarded = self._table("DISCARD", at)
        return {
            Kind.F: selectivity,
            Kind.LANDED_FRACTION: evolve(discarded, values=1 - discarded.values),
            Kind.LANDINGS_WEIGHT: caught,
            Kind.DISCARDS_WEIGHT: self._table("DISC_WEIGHT", at),
        }

    def _numbers(self) -> ByYearAndAge:
        block = self.blocks["BOOTSTRAP"]
        count, factor = block.row(2)
        self._files.append(block.file())
        starts = Block.of_file(self._files[-1])
        rows = starts.rows(block.whole(count, 1), len(self.ages)) * factor / 1000
        rows = rows * (self.blocks["RETROADJUST"].row(len(self.ages)) if "RETROADJUST" in self.blocks else 1)
        if rows.min() < 0:
            starts.fail("a number of fish is below 0")
        return ByYearAndAge(
            starts.origin, self.years[:1], self.ages, rows.mean(0)[None], 1.0, draws=rows[:, None]
        )

    def _table(self, keyword: str, fleet: int = 0) -> ByYearAndAge:
        values = self._values(keyword)
        return ByYearAndAge(
            self.blocks[keyword].origin, self.years, self.ages, values[fleet % len(values)], 1.0
        )

    def _values(self, keyword: str) -> Array:
        if keyword not in self._read:
            self._read[keyword] = self._given(keyword) * np.ones((len(self.years), 1))
        return self._read[keyword]

    def _given(self, keyword: str) -> Array:
        block, fleets, ages = self.blocks[keyword], self.fleets if keyword in _BY_FLEET else 1, len(self.ages)
        source, varies = block.wholes(2, -_WEIGHTS.index(keyword) if keyword in _WEIGHTS else 0, 9)
        years = len(self.years) if varies else 1
        if source < 0:
            return self._values(_WEIGHTS[-source - 1])
        if source == 0:
            values, _errors = block.rows(fleets * years, ages), block.rows(fleets, ages)
            return values.reshape(fleets, years, ages)
        self._files.append(block.file())
        self._notes.append(f"[{keyword}] is the mean of the runs in {self._files[-1].name}.")
        runs = Block.of_file(self._files[-1])  # Each has a line a year, with all the fleets.
        lines = runs.rows(max(len(runs.lines) // years, 1) * years, fleets * ages)
        return np.asarray(lines.reshape(-1, years, fleets, ages).mean(0).swapaxes(0, 1))

    def _harvests(self) -> dict[int, Harvest]:
        block = self.blocks["HARVEST"]
        codes, amounts = block.wholes(len(self.years), 0, 2), block.rows(self.fleets, len(self.years))
        if amounts.min() < 0:
            block.fail("a harvest is below 0")
        return {
            year: Harvest(_HARVESTS[code], own)
            for year, code, own in zip(self.years, codes, amounts.T, strict=True)
        }

    def _goal(self) -> Goal | None:
        first, last = self.years[0], self.years[-1]
        if block := self.blocks.get("PSTAR"):
            chance, level = block.row(block.wholes(1, 1)[0])[-1], block.row(1)[0]
            year = block.wholes(1, first, last)[0]
            goal = Goal(f"F in {year} is above {level:g}", range(year, year + 1), "fbar", level, chance)
        elif block := self.blocks.get("REBUILD"):
            given, level, kind, percent = block.row(4)
            year, is_ssb = block.whole(given, first + 1, last), block.whole(kind, 0, 2) == 0
            words = f"{'spawning' if is_ssb else '1 January'} biomass in {year} is above {level:,g} t"
            goal = Goal(
                words, range(first + 1, year + 1), "ssb" if is_ssb else "biomass", level, percent / 100
            )
        else:
            return None
        return goal if 0 < goal.chance < 1 else block.fail("its chance is out of range")

    def _results(self, goal: Goal | None) -> dict[Kind, ByYearAndAge]:
        """The means by year in AGEPRO's own output, if that is beside the input."""
        output = find_sibling_file(self.path, self.path.with_suffix(".out").name)
        text, found = read_text(output) if output else "", {}
        titles = {
            Kind.SSB: "Spawning Stock Biomass",
            Kind.CATCH: "Combined Catch Biomass",
            Kind.FBAR: "Total Fishing Mortality",
        }
        asked = re.search(r"Overfishing F = +(\d+\.\d+) +Target Year = (\d+)", text)
        if (
            goal
            and asked
            and not np.allclose([goal.level, goal.years[0]], np.array(asked.groups(), float), 0, 1e-4)
        ):
            raise InputError(
                f"{output} is for another [PSTAR] than {self.path}; run AGEPRO again, or move it away"
            )
        rows = "".join(rf"\s+{year}\s+(\d+\.\d+)\s+\S+" for year in self.years)
        for kind, title in titles.items():
            if match := re.search(rf"(?i){title}(?:\s+x\s+(\d+) MT)?\s+Year\s+Average\s+StdDev{rows}", text):
                means = np.array(match.groups()[1:], float) * float(match[1] or 1)
                found[kind] = by_year(f"{output} ({title})", self.years[0], means, 1.0)
        self._files += [output] if output and found else []
        return found


def _as_solved(projection: Projection, results: Tables) -> Projection:
    """With the harvests that AGEPRO found for its goal, where its output has them."""
    if not (goal := projection.goal):
        return projection
    harvests, is_a_catch = dict(projection.harvests), goal.measure == "fbar"
    solved = results.get(Kind.CATCH if is_a_catch else Kind.FBAR)
    for year in goal.years:
        counts, amounts = harvests[year]
        if solved and amounts.any() and (counts is not None) == is_a_catch:
            total = solved.at(range(year, year + 1), range(1)).item()
            harvests[year] = Harvest("catch" if is_a_catch else None, amounts * total / amounts.sum())
    return evolve(projection, harvests=harvests, goal=goal._replace(is_solved=solved is not None))
