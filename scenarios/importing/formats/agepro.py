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
    ProjectedHarvest,
    ProjectionGoal,
    SourceProjection,
    TablesByKind,
    require_size_within_limit,
    yearly_table,
)
from limanda.scenarios.importing.formats.agepro_input import AgeproBlock, split_into_blocks
from limanda.scenarios.importing.formats.agepro_recruitment import read_recruitment
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.batch import Array
from limanda.sim.errors import InputError
from limanda.sim.files import find_sibling_file, read_text

_WEIGHT_KEYWORDS = ("STOCK_WEIGHT", "SSB_WEIGHT", "MEAN_WEIGHT", "CATCH_WEIGHT", "DISC_WEIGHT")
"""A block of weights may point to an earlier one, as -1 to -4."""
_REQUIRED_KEYWORDS = (
    "GENERAL",
    "BOOTSTRAP",
    *_WEIGHT_KEYWORDS[:4],
    "NATMORT",
    "BIOLOGICAL",
    "MATURITY",
    "FISHERY",
    "RECRUIT",
    "HARVEST",
)
_PER_FLEET_KEYWORDS = ("CATCH_WEIGHT", "DISC_WEIGHT", "FISHERY", "DISCARD")
_COUNTS_BY_HARVEST_CODE: tuple[CountedCatch | None, ...] = (None, "landings", "catch")
_THRESHOLD_NAMES = ("SSB threshold", "1 January biomass threshold", "mean biomass threshold", "F threshold")


def is_agepro(start: str) -> bool:
    return re.match(r"(?i)[\s\"]*AGEPRO\W+VERSION", start) is not None and "Date & Time of Run" not in start


def read_agepro(text: str, path: Path) -> Assessment:
    blocks = split_into_blocks(path, text)
    if missing := [f"[{keyword}]" for keyword in _REQUIRED_KEYWORDS if keyword not in blocks]:
        raise InputError(f"{path} has no {', '.join(missing)}. Only a whole input of AGEPRO 4 is read.")
    general = blocks["GENERAL"]
    first, last, youngest, oldest, _, fleets, models, discards = map(
        general.require_integer, general.read_row(9)[:8]
    )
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
    require_size_within_limit(str(path), fleets, len(years), len(ages))
    return _AgeproInput(path, blocks, years, ages, fleets).read_assessment(
        models, has_discards=bool(discards)
    )


@define(eq=False)
class _AgeproInput:
    path: Path
    blocks: dict[str, AgeproBlock]
    years: range
    ages: range
    fleet_count: int
    _cached_values: dict[str, Array] = field(factory=dict, init=False)
    """By keyword, over (fleet, year, age)."""
    _files: list[Path] = field(factory=list, init=False)
    _notes: list[str] = field(factory=list, init=False)

    def read_assessment(self, models: int, *, has_discards: bool) -> Assessment:
        stock, fleets = (
            self._read_stock_tables(),
            {f"fleet-{at + 1}": self._read_fleet_tables(at, has_discards) for at in range(self.fleet_count)},
        )
        year = {kind: each.reindex(self.years[:1], self.ages)[0] for kind, each in stock.items()}
        spawners = year[TableKind.NUMBERS] * np.exp(
            -year[TableKind.NATURAL_MORTALITY] * year[TableKind.M_BEFORE_SPAWNING]
        )
        ssb, lag = (
            spawners @ (year[TableKind.MATURITY] * year[TableKind.SPAWNING_WEIGHT]),
            min(self.ages[0], 1),
        )
        entering = range(self.years.start + lag, self.years.stop + lag)
        model, notes = read_recruitment(self.blocks["RECRUIT"], models, entering, ssb)
        projection = SourceProjection(
            self.years, self._read_harvests(), model.keys or {}, model.regimes, self._read_goal()
        )
        points = self.blocks["REFPOINT"].read_row(4) if "REFPOINT" in self.blocks else np.zeros(4)
        for keyword in {*_REQUIRED_KEYWORDS, *self._cached_values}:
            self.blocks[keyword].require_end()
        results = self._read_output_means(projection.goal)
        selected = self.ages[int(self._values("FISHERY")[:, 0].sum(0).argmax())]
        notes.append(
            "Weights, M, maturity and selectivity are its means. Its random errors around them are left out, "
            "so replicates differ less than its runs do."
        )
        return Assessment(
            str(self.path),
            "AGEPRO",
            stock | {kind: each for kind, each in results.items() if kind is not TableKind.FBAR},
            fleets,
            plus_group=True,
            fbar_ages=(selected, selected),
            reference_points={
                name: each for name, each in zip(_THRESHOLD_NAMES, points, strict=True) if each
            },
            projection=_with_solved_harvests(projection, results),
            notes=[*notes, *self._notes],
            files=self._files,
        )

    def _read_stock_tables(self) -> dict[TableKind, ByYearAndAge]:
        block = self.blocks["BIOLOGICAL"]
        parts = block.read_rows(2, len(self.years) if block.read_integers(1, 0, 1)[0] else 1) * np.ones(
            len(self.years)
        )
        self._values("MEAN_WEIGHT")
        return {
            TableKind.NUMBERS: self._read_initial_numbers(),
            TableKind.NATURAL_MORTALITY: self._read_table("NATMORT"),
            TableKind.MATURITY: self._read_table("MATURITY"),
            TableKind.STOCK_WEIGHT: self._read_table("STOCK_WEIGHT"),
            TableKind.SPAWNING_WEIGHT: self._read_table("SSB_WEIGHT"),
            TableKind.F_BEFORE_SPAWNING: yearly_table(block.origin, self.years[0], parts[0]),
            TableKind.M_BEFORE_SPAWNING: yearly_table(block.origin, self.years[0], parts[1]),
        }

    def _read_fleet_tables(self, at: int, has_discards: bool) -> TablesByKind:
        given, caught = self._read_table("FISHERY", at), self._read_table("CATCH_WEIGHT", at)
        selectivity = evolve(given, values=given.values / given.values.max(1, keepdims=True))
        if (given.values.max(1) != 1).any():
            self._notes.append(
                f"The selectivity of fleet {at + 1} is scaled to a highest value of 1, as AGEPRO does."
            )
        if not has_discards:
            return {TableKind.F: selectivity, TableKind.CATCH_WEIGHT: caught}
        discarded = self._read_table("DISCARD", at)
        return {
            TableKind.F: selectivity,
            TableKind.LANDED_FRACTION: evolve(discarded, values=1 - discarded.values),
            TableKind.LANDINGS_WEIGHT: caught,
            TableKind.DISCARDS_WEIGHT: self._read_table("DISC_WEIGHT", at),
        }

    def _read_initial_numbers(self) -> ByYearAndAge:
        block = self.blocks["BOOTSTRAP"]
        count, factor = block.read_row(2)
        self._files.append(block.read_path())
        starts = AgeproBlock.from_file(self._files[-1])
        rows = starts.read_rows(block.require_integer(count, 1), len(self.ages)) * factor / 1000
        rows = rows * (
            self.blocks["RETROADJUST"].read_row(len(self.ages)) if "RETROADJUST" in self.blocks else 1
        )
        if rows.min() < 0:
            starts.fail("a number of fish is below 0")
        return ByYearAndAge(
            starts.origin, self.years[:1], self.ages, rows.mean(0)[None], 1.0, draws=rows[:, None]
        )

    def _read_table(self, keyword: str, fleet: int = 0) -> ByYearAndAge:
        values = self._values(keyword)
        return ByYearAndAge(
            self.blocks[keyword].origin, self.years, self.ages, values[fleet % len(values)], 1.0
        )

    def _values(self, keyword: str) -> Array:
        if keyword not in self._cached_values:
            self._cached_values[keyword] = self._parse_values(keyword) * np.ones((len(self.years), 1))
        return self._cached_values[keyword]

    def _parse_values(self, keyword: str) -> Array:
        block, fleets, ages = (
            self.blocks[keyword],
            self.fleet_count if keyword in _PER_FLEET_KEYWORDS else 1,
            len(self.ages),
        )
        source, varies = block.read_integers(
            2, -_WEIGHT_KEYWORDS.index(keyword) if keyword in _WEIGHT_KEYWORDS else 0, 9
        )
        years = len(self.years) if varies else 1
        if source < 0:
            return self._values(_WEIGHT_KEYWORDS[-source - 1])
        if source == 0:
            values, _errors = block.read_rows(fleets * years, ages), block.read_rows(fleets, ages)
            return values.reshape(fleets, years, ages)
        self._files.append(block.read_path())
        self._notes.append(f"[{keyword}] is the mean of the runs in {self._files[-1].name}.")
        runs = AgeproBlock.from_file(self._files[-1])  # Each has a line a year, with all the fleets.
        lines = runs.read_rows(max(len(runs.lines) // years, 1) * years, fleets * ages)
        return np.asarray(lines.reshape(-1, years, fleets, ages).mean(0).swapaxes(0, 1))

    def _read_harvests(self) -> dict[int, ProjectedHarvest]:
        block = self.blocks["HARVEST"]
        codes, amounts = (
            block.read_integers(len(self.years), 0, 2),
            block.read_rows(self.fleet_count, len(self.years)),
        )
        if amounts.min() < 0:
            block.fail("a harvest is below 0")
        return {
            year: ProjectedHarvest(_COUNTS_BY_HARVEST_CODE[code], own)
            for year, code, own in zip(self.years, codes, amounts.T, strict=True)
        }

    def _read_goal(self) -> ProjectionGoal | None:
        first, last = self.years[0], self.years[-1]
        if block := self.blocks.get("PSTAR"):
            chance, level = block.read_row(block.read_integers(1, 1)[0])[-1], block.read_row(1)[0]
            year = block.read_integers(1, first, last)[0]
            goal = ProjectionGoal(
                f"F in {year} is above {level:g}", range(year, year + 1), "fbar", level, chance
            )
        elif block := self.blocks.get("REBUILD"):
            given, level, kind, percent = block.read_row(4)
            year, is_ssb = (
                block.require_integer(given, first + 1, last),
                block.require_integer(kind, 0, 2) == 0,
            )
            words = f"{'spawning' if is_ssb else '1 January'} biomass in {year} is above {level:,g} t"
            goal = ProjectionGoal(
                words, range(first + 1, year + 1), "ssb" if is_ssb else "biomass", level, percent / 100
            )
        else:
            return None
        return goal if 0 < goal.probability < 1 else block.fail("its chance is out of range")

    def _read_output_means(self, goal: ProjectionGoal | None) -> dict[TableKind, ByYearAndAge]:
        """The means by year in AGEPRO's own output, if that is beside the input."""
        output = find_sibling_file(self.path, self.path.with_suffix(".out").name)
        text, found = read_text(output) if output else "", {}
        titles = {
            TableKind.SSB: "Spawning Stock Biomass",
            TableKind.CATCH: "Combined Catch Biomass",
            TableKind.FBAR: "Total Fishing Mortality",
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
                found[kind] = yearly_table(f"{output} ({title})", self.years[0], means, 1.0)
        self._files += [output] if output and found else []
        return found


def _with_solved_harvests(projection: SourceProjection, results: TablesByKind) -> SourceProjection:
    """With the harvests that AGEPRO found for its goal, where its output has them."""
    if not (goal := projection.goal):
        return projection
    harvests, is_a_catch = dict(projection.harvests), goal.measure == "fbar"
    solved = results.get(TableKind.CATCH if is_a_catch else TableKind.FBAR)
    for year in goal.years:
        counts, amounts = harvests[year]
        if solved and amounts.any() and (counts is not None) == is_a_catch:
            total = solved.reindex(range(year, year + 1), range(1)).item()
            harvests[year] = ProjectedHarvest(
                "catch" if is_a_catch else None, amounts * total / amounts.sum()
            )
    return evolve(projection, harvests=harvests, goal=goal._replace(is_solved=solved is not None))
