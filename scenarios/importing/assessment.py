"""The contents of a stock assessment, in a form that is the same for every file format.

Each reader in `formats` returns an `Assessment`, which holds one `ByYearAndAge` table for each kind of
data, such as numbers, fishing mortality (F) or maturity. The tables still have the years, ages, units and
gaps of their files, and `AssessmentHistory` aligns them later. An AGEPRO input describes future years, so
its `Assessment` also has a `SourceProjection`.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from attrs import evolve, field, frozen

from limanda.entities.fishing.gear import CountedCatch
from limanda.entities.parameters.limits import MAX_AGES, MAX_YEARS
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.batch import Array
from limanda.sim.errors import InputError

ALL_FLEETS = ""
"""The fleet name under which a table is kept if it applies to the whole stock or to every fleet."""
YEAR_LIMIT = 8000
"""A table's years must be below this."""
MAX_ARRAY_VALUES = 20_000_000
"""The most values in any one array that is built from the labels in a file."""


class NotAnAssessment(InputError):
    """Raised for a file that is not damaged, but holds something other than an assessment."""


@frozen(eq=False)
class ByYearAndAge:
    """One table of an assessment, such as numbers or maturity, with a value for each year and age."""

    origin: str
    """The file, or the part of one, that the table comes from. Messages name the table by this."""
    years: range | None
    """The years of the rows, or None if one row stands for all years."""
    ages: range | None
    """The ages of the columns, or None if one column stands for all ages."""
    values: Array
    """The values over (year, age), in the file's own unit. A missing value is NaN."""
    unit: float | None = None
    """The factor that converts the values to thousands, kg or tonnes, if known. Grams have 0.001."""
    has_plus_group: bool = False
    """Whether the file marks the last age as a plus group, as in "10+"."""
    draws: Array | None = None
    """Samples over (draw, year, age), such as an FLStock's iterations. `values` is then their mean."""
    remark: str = ""
    """A note on how the file was read, which the import's report shows."""

    def __attrs_post_init__(self) -> None:
        years = self.years or range(1, 2)
        ages = self.ages or range(1)
        if self.values.shape != (len(years), len(ages)):
            raise InputError(f"{self.origin} does not have a value for each of its years and ages")
        require_within_limits(self.origin, self.years, self.ages)

    def reindex(self, years: range, ages: range, values: Array | None = None) -> Array:
        """Return the table's values over the given years and ages, with NaN where the table has none.

        If `values` is given, that array is reindexed instead. Its last two axes must be the table's own,
        as those of `draws` are.
        """
        picked = self.values if values is None else values
        for axis, available, wanted in ((-2, self.years, years), (-1, self.ages, ages)):
            if available is None:
                indices = [0] * len(wanted)
            else:
                indices = [label - available[0] if label in available else -1 for label in wanted]
            gap = np.full_like(picked.take([0], axis), np.nan)  # Index -1 picks this row or column of NaN.
            picked = np.concatenate([picked, gap], axis).take(np.array(indices, int), axis)
        return picked

    def trimmed(self) -> ByYearAndAge | None:
        """Return the table without its empty first years, last years and first ages, or None if all empty."""
        is_known = ~np.isnan(self.values)
        if not is_known.any():
            return None
        known_rows = np.flatnonzero(is_known.any(1))
        known_columns = np.flatnonzero(is_known.any(0))
        rows = slice(known_rows[0], known_rows[-1] + 1)
        columns = slice(known_columns[0], None)
        return evolve(
            self,
            years=None if self.years is None else self.years[rows],
            ages=None if self.ages is None else self.ages[columns],
            values=self.values[rows, columns],
            draws=None if self.draws is None else self.draws[:, rows, columns],
        )


def yearly_table(origin: str, first: int, values: Array, unit: float | None = None) -> ByYearAndAge:
    """Make a table without ages, such as SSB, from one value for each year from `first` on."""
    return ByYearAndAge(origin, range(first, first + len(values)), None, values[:, None], unit)


def consecutive_range(labels: Sequence[int | None], what: str) -> range:
    """Turn a list of years or ages into a range. If they are not consecutive, the error calls them `what`."""
    first = labels[0] if labels else None
    if first is None or list(labels) != list(range(first, first + len(labels))):
        raise InputError(f"{what} should be whole numbers that follow one another")
    return range(first, first + len(labels))


def require_within_limits(origin: str, years: range | None, ages: range | None) -> None:
    """Raise an error if a table's years or ages are beyond what a scenario can have."""
    years = years or range(1, 2)
    ages = ages or range(1)
    if (
        len(years) > MAX_YEARS
        or years[0] < 1
        or years[-1] >= YEAR_LIMIT
        or ages[0] < 0
        or ages[-1] > MAX_AGES
    ):
        raise InputError(
            f"{origin} has years {years[0]} to {years[-1]} and ages {ages[0]} to {ages[-1]}, past the limits"
        )


def require_size_within_limit(origin: str, *lengths: int) -> None:
    """Raise an error if an array with axes of these lengths would be too large to build."""
    if np.prod(lengths, dtype=float) > MAX_ARRAY_VALUES:
        raise InputError(
            f"{origin} would fill {' x '.join(map(str, lengths))} cells; the limit is {MAX_ARRAY_VALUES:,}"
        )


type TablesByKind = Mapping[TableKind, ByYearAndAge]


class ProjectedHarvest(NamedTuple):
    """What each fleet is to take in one year of a projection, as a catch or as an F multiplier."""

    counts: CountedCatch | None
    """Which part of the catch the amounts are tonnes of. None means that they are F multipliers."""
    amounts: Array
    """One amount for each fleet. An F multiplier times the fleet's selectivity gives its F at age."""


class ProjectionGoal(NamedTuple):
    """A target that sets the harvest of some years, as in AGEPRO's P* and rebuilding projections.

    The harvests of `years` are scaled until `measure` is above `level`, in the last of those years, with
    the given `probability`. For example, SSB in 2030 is to be above 50,000 t in 75% of replicates.
    """

    description: str
    """The condition in words, for messages, such as "F in 2026 is above 0.3"."""
    years: range
    measure: Literal["fbar", "ssb", "biomass"]
    level: float
    """An F for the measure "fbar", and otherwise tonnes."""
    probability: float
    is_solved: bool = False
    """Whether the harvests meet the goal already, because they were read from AGEPRO's output."""


@frozen(eq=False)
class SourceProjection:
    """The harvests and recruitment of a source that describes future years, as AGEPRO's input does.

    In an `Assessment` that has a projection, the tables of F hold selectivity.
    """

    years: range
    harvests: Mapping[int, ProjectedHarvest]
    """The harvest of each year."""
    recruitment: Mapping[str, object]
    """The scenario keys of the recruitment model."""
    regimes: Sequence[tuple[float, Mapping[str, object]]] = ()
    """Pairs of an SSB in tonnes and the recruitment keys that apply above that SSB, in rising order."""
    goal: ProjectionGoal | None = None


def _trim_tables(tables: TablesByKind) -> TablesByKind:
    """Trim each table, and drop those that hold no values."""
    return {kind: trimmed for kind, table in tables.items() if (trimmed := table.trimmed())}


def _trim_fleet_tables(fleets: Mapping[str, TablesByKind]) -> Mapping[str, TablesByKind]:
    return {name: _trim_tables(tables) for name, tables in fleets.items()}


@frozen(eq=False)
class Assessment:
    """All that was read from the files of one stock assessment: its tables, and facts about them."""

    origin: str
    """The file or folder that was read."""
    format: str
    """The name of the file format, for the import's report."""
    tables: TablesByKind = field(converter=_trim_tables)
    """The tables that apply to the whole stock or to every fleet."""
    fleets: Mapping[str, TablesByKind] = field(factory=dict, converter=_trim_fleet_tables)
    """Each fleet's F and any other tables of its own. If this is empty, there is a single fleet."""
    plus_group: bool | None = None
    """Whether the last age is a plus group, or None if the source does not say."""
    fbar_ages: tuple[int, int] | None = None
    """The first and last ages of the source's mean F (Fbar), if the source gives them."""
    last_year: int | None = None
    """The last assessed year, if the tables run on into a forecast and do not show where that starts."""
    reference_points: Mapping[str, float] = field(factory=dict)
    """The source's reference points by name. They are only listed in the report."""
    projection: SourceProjection | None = None
    notes: Sequence[str] = ()
    """Sentences for the report on what the reader had to combine or leave out."""
    files: Sequence[Path] = ()
    """The files that were read."""
    unused: Sequence[str] = ()
    """The names of the files and folders that were found but not used."""
    candidate_files: Mapping[TableKind, Path] = field(factory=dict)
    """Unused files that may hold a kind of table that would otherwise be assumed. The user is asked."""

    @property
    def folder(self) -> Path:
        """The folder that holds the assessment's files."""
        path = Path(self.origin)
        return path if path.is_dir() else path.parent

    def has_table(self, kind: TableKind) -> bool:
        """Whether the stock or any fleet has a table of this kind."""
        return kind in self.tables or any(kind in tables for tables in self.fleets.values())

    def tables_of_kind(self, kind: TableKind) -> list[ByYearAndAge]:
        """Return every table of one kind: the shared table first, and then those of the fleets."""
        return [tables[kind] for tables in (self.tables, *self.fleets.values()) if kind in tables]

    def with_table(self, kind: TableKind, by_fleet: Mapping[str, ByYearAndAge]) -> Assessment:
        """Return a copy in which the tables of `by_fleet` replace all the tables of one kind.

        The name `ALL_FLEETS` marks a shared table, and an empty mapping removes the kind. The tables of F
        define the fleets, so only F can bring new ones, and only to an assessment with a single fleet.
        """
        current = {ALL_FLEETS: self.tables, **self.fleets}
        if kind is not TableKind.F:
            if unknown_fleets := by_fleet.keys() - current.keys():
                name = next(iter(unknown_fleets))
                raise InputError(f"{by_fleet[name].origin} has the fleet {name!r}, which has no F")
        elif len(self.fleets) < 2:
            # The single fleet's tables become shared, so that they apply to whichever fleets F brings.
            shared = {key: table for tables in current.values() for key, table in tables.items()}
            current = {ALL_FLEETS: shared}
        elif by_fleet.keys() != self.fleets.keys():
            raise InputError(
                f"{self.origin} has the fleets {', '.join(self.fleets)}, so give F with a column of them"
            )
        changed = {}
        for name in (*current, *by_fleet):
            changed[name] = {key: table for key, table in current.get(name, {}).items() if key is not kind}
            if name in by_fleet:
                changed[name][kind] = by_fleet[name]
        shared = changed.pop(ALL_FLEETS)
        return evolve(self, tables=shared, fleets=changed)

    def with_units(self, units: Mapping[TableKind, float]) -> Assessment:
        """Return a copy in which the tables of some kinds have a new `unit`. The values stay as they are."""

        def changed(tables: TablesByKind) -> TablesByKind:
            return {kind: evolve(table, unit=units.get(kind, table.unit)) for kind, table in tables.items()}

        fleets = {name: changed(tables) for name, tables in self.fleets.items()}
        return evolve(self, tables=changed(self.tables), fleets=fleets)

    @property
    def missing_kinds(self) -> list[TableKind]:
        """The kinds of table that every scenario needs and this assessment lacks."""
        needed = [TableKind.NUMBERS, TableKind.F, TableKind.NATURAL_MORTALITY, TableKind.MATURITY]
        if TableKind.CATCH_WEIGHT not in self.tables:  # Catch weights can stand in for stock weights.
            needed.append(TableKind.STOCK_WEIGHT)
        return [kind for kind in needed if not self.has_table(kind)]
