"""An assessment as its source has it, whatever the format."""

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
YEAR_LIMIT = 8000
MAX_ARRAY_VALUES = 20_000_000
"""In any one array that is built from the labels in a file."""


class NotAnAssessment(InputError):
    """A file is sound, but holds something else."""


@frozen(eq=False)
class ByYearAndAge:
    """A missing value is NaN. `years` or `ages` is None where one value stands for all."""

    origin: str
    """The file, or the part of one, that it comes from."""
    years: range | None
    ages: range | None
    values: Array
    unit: float | None = None
    """In thousands, kg or tonnes, if it is known."""
    has_plus_group: bool = False
    """Whether the last age is marked as one."""
    draws: Array | None = None
    """Over (draw, year, age), where the values are their mean."""
    remark: str = ""

    def __attrs_post_init__(self) -> None:
        years, ages = self.years or range(1, 2), self.ages or range(1)
        if self.values.shape != (len(years), len(ages)):
            raise InputError(f"{self.origin} does not have a value for each of its years and ages")
        require_within_limits(self.origin, self.years, self.ages)

    def reindex(self, years: range, ages: range, values: Array | None = None) -> Array:
        """Over (year, age), and NaN where it has none. `values` are others on its own axes."""
        picked = self.values if values is None else values
        for axis, held, wanted in ((-2, self.years, years), (-1, self.ages, ages)):
            gap = np.full_like(picked.take([0], axis), np.nan)
            places = [0 if held is None else each - held[0] if each in held else -1 for each in wanted]
            picked = np.concatenate([picked, gap], axis).take(np.array(places, int), axis)
        return picked

    def trimmed(self) -> ByYearAndAge | None:
        """Without the first and last years, and the first ages, that are all missing."""
        known = ~np.isnan(self.values)
        if not known.any():
            return None
        rows, columns = np.flatnonzero(known.any(1)), np.flatnonzero(known.any(0))
        years, ages = slice(rows[0], rows[-1] + 1), slice(columns[0], None)
        return evolve(
            self,
            years=self.years and self.years[years],
            ages=self.ages and self.ages[ages],
            values=self.values[years, ages],
            draws=None if self.draws is None else self.draws[:, years, ages],
        )


def yearly_table(origin: str, first: int, values: Array, unit: float | None = None) -> ByYearAndAge:
    """One value for each year."""
    return ByYearAndAge(origin, range(first, first + len(values)), None, values[:, None], unit)


def consecutive_range(labels: Sequence[int | None], what: str) -> range:
    """Years or ages, which must follow one another."""
    first = labels[0] if labels else None
    if first is None or list(labels) != list(range(first, first + len(labels))):
        raise InputError(f"{what} should be whole numbers that follow one another")
    return range(first, first + len(labels))


def require_within_limits(origin: str, years: range | None, ages: range | None) -> None:
    years, ages = years or range(1, 2), ages or range(1)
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
    if np.prod(lengths, dtype=float) > MAX_ARRAY_VALUES:
        raise InputError(
            f"{origin} would fill {' x '.join(map(str, lengths))} cells; the limit is {MAX_ARRAY_VALUES:,}"
        )


type TablesByKind = Mapping[TableKind, ByYearAndAge]


class ProjectedHarvest(NamedTuple):
    """What each fleet takes in a year: tonnes of what `counts`, or else a multiple of its selectivity."""

    counts: CountedCatch | None
    amounts: Array


class ProjectionGoal(NamedTuple):
    """Some years' harvests are to be scaled until a measure is above a level with some chance."""

    description: str
    years: range
    measure: Literal["fbar", "ssb", "biomass"]
    level: float
    probability: float
    is_solved: bool = False


@frozen(eq=False)
class SourceProjection:
    """What a source has that looks ahead and not back. Its tables of F are selectivity."""

    years: range
    harvests: Mapping[int, ProjectedHarvest]
    recruitment: Mapping[str, object]
    regimes: Sequence[tuple[float, Mapping[str, object]]] = ()
    """Keys of the recruitment that hold in its place above some spawning biomass, in rising order."""
    goal: ProjectionGoal | None = None


def _trim_tables(tables: TablesByKind) -> TablesByKind:
    return {kind: trimmed for kind, table in tables.items() if (trimmed := table.trimmed())}


def _trim_fleet_tables(fleets: Mapping[str, TablesByKind]) -> Mapping[str, TablesByKind]:
    return {name: _trim_tables(each) for name, each in fleets.items()}


@frozen(eq=False)
class Assessment:
    origin: str
    format: str
    tables: TablesByKind = field(converter=_trim_tables)
    fleets: Mapping[str, TablesByKind] = field(factory=dict, converter=_trim_fleet_tables)
    """Each one's F, and whatever else is its own. With none, there is one fleet."""
    plus_group: bool | None = None
    fbar_ages: tuple[int, int] | None = None
    last_year: int | None = None
    """The last that was assessed, if the tables run on and do not show it."""
    reference_points: Mapping[str, float] = field(factory=dict)
    projection: SourceProjection | None = None
    notes: Sequence[str] = ()
    """What its reader had to combine or leave out."""
    files: Sequence[Path] = ()
    """Those that were read."""
    unused: Sequence[str] = ()
    candidate_files: Mapping[TableKind, Path] = field(factory=dict)
    """Unused files that may hold what it would otherwise do without."""

    @property
    def folder(self) -> Path:
        """That of its files."""
        path = Path(self.origin)
        return path if path.is_dir() else path.parent

    def has_table(self, kind: TableKind) -> bool:
        return kind in self.tables or any(kind in each for each in self.fleets.values())

    def tables_of_kind(self, kind: TableKind) -> list[ByYearAndAge]:
        return [each[kind] for each in (self.tables, *self.fleets.values()) if kind in each]

    def with_table(self, kind: TableKind, by_fleet: Mapping[str, ByYearAndAge]) -> Assessment:
        """These in place of its own. The name "" stands for all fleets."""
        holders = {ALL_FLEETS: self.tables, **self.fleets}
        if kind is TableKind.F and len(self.fleets) < 2:
            holders = {ALL_FLEETS: {key: each for own in holders.values() for key, each in own.items()}}
        elif kind is TableKind.F and by_fleet.keys() != self.fleets.keys():
            raise InputError(
                f"{self.origin} has the fleets {', '.join(self.fleets)}, so give F with a column of them"
            )
        for name in by_fleet.keys() - holders.keys() if kind is not TableKind.F else ():
            raise InputError(f"{by_fleet[name].origin} has the fleet {name!r}, which has no F")
        changed = {
            name: {key: each for key, each in holders.get(name, {}).items() if key is not kind}
            | ({kind: by_fleet[name]} if name in by_fleet else {})
            for name in (*holders, *by_fleet)
        }
        return evolve(self, tables=changed.pop(ALL_FLEETS), fleets=changed)

    def with_units(self, units: Mapping[TableKind, float]) -> Assessment:
        def changed(tables: TablesByKind) -> TablesByKind:
            return {kind: evolve(each, unit=units.get(kind, each.unit)) for kind, each in tables.items()}

        fleets = {name: changed(tables) for name, tables in self.fleets.items()}
        return evolve(self, tables=changed(self.tables), fleets=fleets)

    @property
    def missing_kinds(self) -> list[TableKind]:
        """What no scenario can do without."""
        needed = [TableKind.NUMBERS, TableKind.F, TableKind.NATURAL_MORTALITY, TableKind.MATURITY]
        needed += [] if TableKind.CATCH_WEIGHT in self.tables else [TableKind.STOCK_WEIGHT]
        return [kind for kind in needed if not self.has_table(kind)]
