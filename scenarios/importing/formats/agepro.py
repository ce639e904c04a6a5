"""Reads the input file of AGEPRO 4 (Brodziak; NOAA Fisheries Toolbox) as an `Assessment`.

AGEPRO projects an age-structured stock forwards from many rows of starting numbers, which are bootstrap draws
in a separate BSN file. So its input has no history. It has the biology, selectivity, recruitment and harvests
of future years, and the `Assessment` carries the last two in a `SourceProjection`.

`read_agepro` checks the dimensions and leaves the rest to `_AgeproInput`. The file's syntax is in
`agepro_input`, and its recruitment models are in `agepro_recruitment`.
"""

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
from limanda.sim.batch import Array, as_array
from limanda.sim.errors import InputError
from limanda.sim.files import find_sibling_file, read_text

_WEIGHT_KEYWORDS = ("STOCK_WEIGHT", "SSB_WEIGHT", "MEAN_WEIGHT", "CATCH_WEIGHT", "DISC_WEIGHT")
"""The blocks of weights at age, in order. A flag of -1 to -4 makes a block reuse the first to the fourth."""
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
"""The blocks that have values for each fleet."""
_COUNTS_BY_HARVEST_CODE: tuple[CountedCatch | None, ...] = (None, "landings", "catch")
"""What a year's harvest is, by its code: 0 is an F multiplier, 1 is landings and 2 is the whole catch."""
_THRESHOLD_NAMES = ("SSB threshold", "1 January biomass threshold", "mean biomass threshold", "F threshold")
"""The names of the four numbers in the [REFPOINT] block."""


def is_agepro(start: str) -> bool:
    """Whether the start of a file is that of an AGEPRO input. The output starts alike, but is dated."""
    return re.match(r"(?i)[\s\"]*AGEPRO\W+VERSION", start) is not None and "Date & Time of Run" not in start


def read_agepro(text: str, path: Path) -> Assessment:
    """Read the text of an AGEPRO input. The files that it names are looked for beside `path`."""
    blocks = split_into_blocks(path, text)
    if missing := [f"[{keyword}]" for keyword in _REQUIRED_KEYWORDS if keyword not in blocks]:
        raise InputError(f"{path} has no {', '.join(missing)}. Only a whole input of AGEPRO 4 is read.")
    general = blocks["GENERAL"]
    # The number of simulations and the ninth number, which is the random seed, are not needed.
    first_year, last_year, youngest, oldest, _simulations, fleet_count, model_count, discards_flag = map(
        general.require_integer, general.read_row(9)[:8]
    )
    has_valid_years = 0 < first_year <= last_year < min(first_year + MAX_YEARS, YEAR_LIMIT)
    if not (has_valid_years and youngest < oldest <= MAX_AGES and fleet_count and model_count):
        general.fail(
            "expected the first and last year, the first and last age, and at least one fleet and model"
        )
    missing = [f"[{keyword}]" for keyword in ("DISCARD", "DISC_WEIGHT") if keyword not in blocks]
    if discards_flag and missing:
        raise InputError(f"{path} has discards, but no {' and no '.join(missing)}")
    years = range(first_year, last_year + 1)
    ages = range(youngest, oldest + 1)
    require_size_within_limit(str(path), fleet_count, len(years), len(ages))
    agepro_input = _AgeproInput(path, blocks, years, ages, fleet_count)
    return agepro_input.read_assessment(model_count, has_discards=bool(discards_flag))


@define(eq=False)
class _AgeproInput:
    """Turns the blocks of one AGEPRO input into an `Assessment`, once its dimensions are known."""

    path: Path
    blocks: dict[str, AgeproBlock]
    """The blocks by keyword. Reading a block consumes its lines."""
    years: range
    """The years of the projection."""
    ages: range
    fleet_count: int
    _cached_values: dict[str, Array] = field(factory=dict, init=False)
    """The values of the blocks that have been read, by keyword, over (fleet, year, age)."""
    _files: list[Path] = field(factory=list, init=False)
    """The other files that have been read."""
    _notes: list[str] = field(factory=list, init=False)
    """Sentences for the import's report, on what had to be scaled or averaged."""

    def read_assessment(self, model_count: int, *, has_discards: bool) -> Assessment:
        """Read all the blocks that are needed. `model_count` is the number of recruitment models."""
        stock_tables = self._read_stock_tables()
        fleets = {
            f"fleet-{index + 1}": self._read_fleet_tables(index, has_discards)
            for index in range(self.fleet_count)
        }

        # The first year's SSB, without any fishing before spawning, is for recruitment that must be sampled.
        first_year = {
            kind: table.reindex(self.years[:1], self.ages)[0] for kind, table in stock_tables.items()
        }
        survival = np.exp(-first_year[TableKind.NATURAL_MORTALITY] * first_year[TableKind.M_BEFORE_SPAWNING])
        numbers_at_spawning = first_year[TableKind.NUMBERS] * survival
        ssb = numbers_at_spawning @ (first_year[TableKind.MATURITY] * first_year[TableKind.SPAWNING_WEIGHT])
        lag = min(self.ages[0], 1)  # Recruits enter in the next year, unless the first age is 0.
        entry_years = range(self.years.start + lag, self.years.stop + lag)
        recruitment, notes = read_recruitment(self.blocks["RECRUIT"], model_count, entry_years, ssb)

        projection = SourceProjection(
            years=self.years,
            harvests=self._read_harvests(),
            recruitment=recruitment.keys or {},
            regimes=recruitment.regimes,
            goal=self._read_goal(),
        )
        thresholds = self.blocks["REFPOINT"].read_row(4) if "REFPOINT" in self.blocks else np.zeros(4)
        for keyword in {*_REQUIRED_KEYWORDS, *self._cached_values}:
            self.blocks[keyword].require_end()
        output_means = self._read_output_means(projection.goal)
        totals = {kind: table for kind, table in output_means.items() if kind is not TableKind.FBAR}
        first_selectivity = self._values("FISHERY")[:, 0].sum(0)
        most_selected_age = self.ages[int(first_selectivity.argmax())]
        notes.append(
            "Weights, M, maturity and selectivity are its means. Its random errors around them are left out, "
            "so replicates differ less than its runs do."
        )
        return Assessment(
            origin=str(self.path),
            format="AGEPRO",
            tables=stock_tables | totals,
            fleets=fleets,
            plus_group=True,
            fbar_ages=(most_selected_age, most_selected_age),
            reference_points={
                name: value for name, value in zip(_THRESHOLD_NAMES, thresholds, strict=True) if value
            },
            projection=_with_solved_harvests(projection, output_means),
            notes=[*notes, *self._notes],
            files=self._files,
        )

    def _read_stock_tables(self) -> dict[TableKind, ByYearAndAge]:
        """Read the starting numbers and the biology, which all fleets share."""
        block = self.blocks["BIOLOGICAL"]
        varies_by_year = block.read_integers(1, low=0, high=1)[0]
        fractions = block.read_rows(2, len(self.years) if varies_by_year else 1)
        f_before_spawning, m_before_spawning = fractions * np.ones(len(self.years))
        self._values("MEAN_WEIGHT")  # Mid-year weights make no table, but their block is checked too.
        return {
            TableKind.NUMBERS: self._read_initial_numbers(),
            TableKind.NATURAL_MORTALITY: self._read_table("NATMORT"),
            TableKind.MATURITY: self._read_table("MATURITY"),
            TableKind.STOCK_WEIGHT: self._read_table("STOCK_WEIGHT"),
            TableKind.SPAWNING_WEIGHT: self._read_table("SSB_WEIGHT"),
            TableKind.F_BEFORE_SPAWNING: yearly_table(block.origin, self.years[0], f_before_spawning),
            TableKind.M_BEFORE_SPAWNING: yearly_table(block.origin, self.years[0], m_before_spawning),
        }

    def _read_fleet_tables(self, fleet_index: int, has_discards: bool) -> TablesByKind:
        """Read one fleet's selectivity, weights and discards.

        The table of F holds the selectivity, scaled so that its highest value in each year is 1.
        """
        unscaled = self._read_table("FISHERY", fleet_index)
        catch_weight = self._read_table("CATCH_WEIGHT", fleet_index)
        selectivity = evolve(unscaled, values=unscaled.values / unscaled.values.max(1, keepdims=True))
        if (unscaled.values.max(1) != 1).any():
            self._notes.append(
                f"The selectivity of fleet {fleet_index + 1} is scaled to a highest value of 1, "
                "as AGEPRO does."
            )
        if not has_discards:
            return {TableKind.F: selectivity, TableKind.CATCH_WEIGHT: catch_weight}
        discarded_fraction = self._read_table("DISCARD", fleet_index)
        return {
            TableKind.F: selectivity,
            TableKind.LANDED_FRACTION: evolve(discarded_fraction, values=1 - discarded_fraction.values),
            TableKind.LANDINGS_WEIGHT: catch_weight,
            TableKind.DISCARDS_WEIGHT: self._read_table("DISC_WEIGHT", fleet_index),
        }

    def _read_initial_numbers(self) -> ByYearAndAge:
        """Read the first year's numbers at age from the BSN file, in thousands.

        Each row of the file becomes a draw, and the table's values are their mean. A [RETROADJUST] block
        multiplies every row by a factor for each age, to correct a retrospective bias.
        """
        block = self.blocks["BOOTSTRAP"]
        row_count, fish_per_unit = block.read_row(2)
        bsn_path = block.read_path()
        self._files.append(bsn_path)
        bsn_file = AgeproBlock.from_file(bsn_path)
        rows = bsn_file.read_rows(block.require_integer(row_count, low=1), len(self.ages))
        rows = rows * fish_per_unit / 1000
        if "RETROADJUST" in self.blocks:
            rows = rows * self.blocks["RETROADJUST"].read_row(len(self.ages))
        if rows.min() < 0:
            bsn_file.fail("a number of fish is below 0")
        return ByYearAndAge(
            bsn_file.origin, self.years[:1], self.ages, rows.mean(0)[None], unit=1.0, draws=rows[:, None]
        )

    def _read_table(self, keyword: str, fleet_index: int = 0) -> ByYearAndAge:
        """Make a table of one fleet's values in a block. Values that are not by fleet serve every fleet."""
        by_fleet = self._values(keyword)
        values = by_fleet[fleet_index % len(by_fleet)]
        return ByYearAndAge(self.blocks[keyword].origin, self.years, self.ages, values, unit=1.0)

    def _values(self, keyword: str) -> Array:
        """Return a block's values over (fleet, year, age), and parse the block if that is yet to be done."""
        if keyword not in self._cached_values:
            self._cached_values[keyword] = self._parse_values(keyword) * np.ones((len(self.years), 1))
        return self._cached_values[keyword]

    def _parse_values(self, keyword: str) -> Array:
        """Parse a block of values at age, over (fleet, year, age). An axis of length 1 stands for all.

        The block starts with two flags. The first says where the values are: 0 for the lines that follow,
        above 0 for a data file, and below 0 for an earlier block of weights. The second says whether the
        values vary by year.
        """
        block = self.blocks[keyword]
        fleet_count = self.fleet_count if keyword in _PER_FLEET_KEYWORDS else 1
        age_count = len(self.ages)
        lowest_flag = -_WEIGHT_KEYWORDS.index(keyword) if keyword in _WEIGHT_KEYWORDS else 0
        source_flag, varies_by_year = block.read_integers(2, low=lowest_flag, high=9)
        year_count = len(self.years) if varies_by_year else 1
        if source_flag < 0:
            return self._values(_WEIGHT_KEYWORDS[-source_flag - 1])
        if source_flag == 0:
            values = block.read_rows(fleet_count * year_count, age_count)
            block.read_rows(fleet_count, age_count)  # The CVs of AGEPRO's random errors, which are left out.
            return values.reshape(fleet_count, year_count, age_count)

        # The data file has many runs. Each run has a line for each year, with all the fleets on that line.
        data_path = block.read_path()
        self._files.append(data_path)
        self._notes.append(f"[{keyword}] is the mean of the runs in {data_path.name}.")
        data_file = AgeproBlock.from_file(data_path)
        run_count = max(len(data_file.lines) // year_count, 1)
        rows = data_file.read_rows(run_count * year_count, fleet_count * age_count)
        runs = rows.reshape(-1, year_count, fleet_count, age_count)
        return as_array(runs.mean(0).swapaxes(0, 1))

    def _read_harvests(self) -> dict[int, ProjectedHarvest]:
        """Read the harvests by year: a line of codes that say what they are, and a line for each fleet."""
        block = self.blocks["HARVEST"]
        codes = block.read_integers(len(self.years), low=0, high=2)
        amounts = block.read_rows(self.fleet_count, len(self.years))
        if amounts.min() < 0:
            block.fail("a harvest is below 0")
        return {
            year: ProjectedHarvest(_COUNTS_BY_HARVEST_CODE[code], amounts_by_fleet)
            for year, code, amounts_by_fleet in zip(self.years, codes, amounts.T, strict=True)
        }

    def _read_goal(self) -> ProjectionGoal | None:
        """Read the goal for which AGEPRO is to find a harvest, if the input has one.

        [PSTAR] asks for the catch that gives a probability P* of overfishing in one year. If it lists several
        probabilities, the last is used. [REBUILD] asks for the F, from the second year on, that gives a
        probability of the biomass being above a target in some year.
        """
        first_year, last_year = self.years[0], self.years[-1]
        if block := self.blocks.get("PSTAR"):
            probability_count = block.read_integers(1, low=1)[0]
            probability = block.read_row(probability_count)[-1]
            overfishing_f = block.read_row(1)[0]
            year = block.read_integers(1, first_year, last_year)[0]
            goal = ProjectionGoal(
                description=f"F in {year} is above {overfishing_f:g}",
                years=range(year, year + 1),
                measure="fbar",
                level=overfishing_f,
                probability=probability,
            )
        elif block := self.blocks.get("REBUILD"):
            target_year, target_tonnes, biomass_code, percent = block.read_row(4)
            year = block.require_integer(target_year, first_year + 1, last_year)
            is_ssb = block.require_integer(biomass_code, low=0, high=2) == 0
            biomass_name = "spawning" if is_ssb else "1 January"
            goal = ProjectionGoal(
                description=f"{biomass_name} biomass in {year} is above {target_tonnes:,g} t",
                years=range(first_year + 1, year + 1),
                measure="ssb" if is_ssb else "biomass",
                level=target_tonnes,
                probability=percent / 100,
            )
        else:
            return None
        if not 0 < goal.probability < 1:
            block.fail("its chance is out of range")
        return goal

    def _read_output_means(self, goal: ProjectionGoal | None) -> dict[TableKind, ByYearAndAge]:
        """Read the mean SSB, catch and F by year from AGEPRO's own `.out` file, if that is beside the input.

        SSB and catch are in tonnes. An output that was run for another P* goal than `goal` is an error.
        """
        output_path = find_sibling_file(self.path, self.path.with_suffix(".out").name)
        text = read_text(output_path) if output_path else ""
        output_goal = re.search(r"Overfishing F = +(\d+\.\d+) +Target Year = (\d+)", text)
        if goal and output_goal:
            output_f_and_year = np.array(output_goal.groups(), float)
            if not np.allclose([goal.level, goal.years[0]], output_f_and_year, rtol=0, atol=1e-4):
                raise InputError(
                    f"{output_path} is for another [PSTAR] than {self.path}; "
                    "run AGEPRO again, or move it away"
                )

        titles = {
            TableKind.SSB: "Spawning Stock Biomass",
            TableKind.CATCH: "Combined Catch Biomass",
            TableKind.FBAR: "Total Fishing Mortality",
        }
        # A title may end with a unit, as in "x 1000 MT". Each row has a year, its mean and its deviation.
        rows = "".join(rf"\s+{year}\s+(\d+\.\d+)\s+\S+" for year in self.years)
        tables = {}
        for kind, title in titles.items():
            if match := re.search(rf"(?i){title}(?:\s+x\s+(\d+) MT)?\s+Year\s+Average\s+StdDev{rows}", text):
                means = np.array(match.groups()[1:], float) * float(match[1] or 1)
                tables[kind] = yearly_table(f"{output_path} ({title})", self.years[0], means, unit=1.0)
        if output_path and tables:
            self._files.append(output_path)
        return tables


def _with_solved_harvests(projection: SourceProjection, output_means: TablesByKind) -> SourceProjection:
    """Put into a projection the harvests that AGEPRO found for its goal, where its output has them.

    A goal on F (P*) is met by a catch, and a goal on biomass by an F. The fleets keep their shares of it.
    """
    if not (goal := projection.goal):
        return projection
    harvests = dict(projection.harvests)
    solves_for_catch = goal.measure == "fbar"
    solved = output_means.get(TableKind.CATCH if solves_for_catch else TableKind.FBAR)
    for year in goal.years:
        counts, amounts = harvests[year]
        is_in_tonnes = counts is not None
        if solved and amounts.any() and is_in_tonnes == solves_for_catch:
            total = solved.reindex(range(year, year + 1), range(1)).item()
            harvests[year] = ProjectedHarvest(
                counts="catch" if solves_for_catch else None, amounts=amounts * total / amounts.sum()
            )
    return evolve(projection, harvests=harvests, goal=goal._replace(is_solved=solved is not None))
