"""What may hold one kind of table: files, the sheets of a workbook, or a table's variables."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property, partial
from pathlib import Path

from attrs import evolve, frozen

from limanda.scenarios.files.cell_grid import CellGrid
from limanda.scenarios.files.compression import read_first_bytes
from limanda.scenarios.files.tables import SettingsTable, read_table
from limanda.scenarios.files.workbooks import is_workbook, read_sheets
from limanda.scenarios.importing.assessment import ALL_FLEETS, ByYearAndAge
from limanda.scenarios.importing.formats import table_names, table_values
from limanda.scenarios.importing.formats.lowestoft import LOWESTOFT_HEADER_DESCRIPTION, LowestoftFile
from limanda.scenarios.importing.formats.table_names import MatchRank, TableMatch
from limanda.scenarios.importing.table_kinds import YEAR_ONLY_KINDS, TableKind
from limanda.sim.errors import InputError
from limanda.sim.files import read_bytes

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".parquet")
TEXT_SUFFIXES = ("", ".dat", ".txt", ".prn", ".low", ".idx", ".ind")


@frozen(eq=False, slots=False)
class TableCandidate:
    path: Path
    name: str
    """As a user would look for it."""
    label: str
    """What may say what it holds."""
    load_table: Callable[[], SettingsTable]
    column: str | None = None
    lowestoft: LowestoftFile | None = None

    @property
    def title(self) -> str:
        return self.lowestoft.title if self.lowestoft else ""

    @cached_property
    def matches(self) -> list[TableMatch]:
        """The surest first."""
        claims = [table_names.match_by_name(self.label)]
        if self.lowestoft:
            coded = table_names.kind_for_code(self.lowestoft.type_code)
            claims += [table_names.match_by_last_letters(self.label)]
            claims += [TableMatch(MatchRank.TITLE, kind) for kind in table_names.kinds_for_title(self.title)]
            claims += [TableMatch(MatchRank.CODE, coded) if coded else None]
        return list(filter(None, [*claims, table_names.match_by_part_of_name(self.label)]))

    @cached_property
    def best_match(self) -> TableMatch | None:
        return next(
            (
                each
                for each in self.matches
                if not table_names.is_contradicted_by_title(self.title, each.kind)
            ),
            None,
        )


@frozen
class CandidateReader:
    """The user's word on how tables are read."""

    decimal: str | None = None
    sheet: str | None = None

    def candidate_for_file(self, path: Path, name: str | None = None) -> TableCandidate:
        lowestoft = None
        with suppress(InputError):  # If it is needed, reading it as a table will say what is wrong.
            lowestoft = None if path.suffix.lower() in TABLE_SUFFIXES[2:] else LowestoftFile.from_path(path)
        return TableCandidate(
            path, name or path.name, path.stem, cache(partial(self._load_table, path)), lowestoft=lowestoft
        )

    def split_into_parts(self, file: TableCandidate) -> list[TableCandidate]:
        """Its sheets and variables, or else itself."""
        sheets = [file]
        if file.path.is_file() and is_workbook(read_first_bytes(file.path)):
            grids = read_sheets(read_bytes(file.path), str(file.path), self.sheet)
            sheets = [
                self._candidate_for_sheet(file, title, grid, is_alone=len(grids) == 1)
                for title, grid in grids.items()
            ]
        return [part for sheet in sheets for part in list(_split_by_variable(sheet)) or [sheet]]

    def read(self, entry: TableCandidate, kind: TableKind) -> dict[str, ByYearAndAge]:
        """By fleet."""
        if entry.lowestoft:
            return {ALL_FLEETS: entry.lowestoft.read(kind, self.decimal)}
        try:
            if kind in YEAR_ONLY_KINDS:
                total = (
                    None
                    if entry.column
                    else table_values.read_totals(entry.load_table(), entry.label).get(kind)
                )
                return {
                    ALL_FLEETS: total
                    or table_values.read_total(entry.load_table(), kind, entry.label, entry.column)
                }
            return table_values.read_by_fleet(entry.load_table(), kind, entry.label, entry.column)
        except InputError as error:
            if entry.path.suffix.lower() in TABLE_SUFFIXES or not entry.path.is_file():
                raise
            raise InputError(
                f"{entry.path} does not start as a Lowestoft file does: "
                f"{LOWESTOFT_HEADER_DESCRIPTION}. Read as a table: {error}"
            ) from None

    def _candidate_for_sheet(
        self, book: TableCandidate, title: str, grid: Callable[[], CellGrid], *, is_alone: bool
    ) -> TableCandidate:
        table = cache(lambda: SettingsTable(f"{book.path}, sheet {title!r}", grid(), self.decimal))
        return TableCandidate(
            book.path, f"{book.name}, sheet {title}", book.label if is_alone else title, table
        )

    def _load_table(self, path: Path) -> SettingsTable:
        sheet = self.sheet if self.sheet and is_workbook(read_first_bytes(path)) else None
        return read_table(path, sheet=sheet, decimal=self.decimal)


def _split_by_variable(whole: TableCandidate) -> Iterator[TableCandidate]:
    """Of a long table that has a column for each, or their names in a column."""
    try:
        table = whole.load_table()
    except InputError:
        return
    if (
        table.find("age") is not None
        and len(named := list(filter(table_names.match_by_name, table.headers))) > 1
    ):
        for header in named:
            yield evolve(whole, name=f"{whole.name}, column {header}", label=header, column=header)
    elif (
        at := table.find("variable", "quantity", "slot", "qname", "kind", "name", "type", "what")
    ) is not None:
        for label, rows in table.split(at).items():
            part = evolve(rows, name=f"{table.name} ({label})")
            yield TableCandidate(whole.path, f"{whole.name}, rows {label}", label, partial(evolve, part))
