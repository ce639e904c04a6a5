"""What may hold one kind of table: files, the sheets of a workbook, or a table's variables."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property, partial
from pathlib import Path

from attrs import evolve, frozen

from limanda.scenarios.files.cell_grid import CellGrid
from limanda.scenarios.files.compression import first_bytes
from limanda.scenarios.files.tables import Table, read_table
from limanda.scenarios.files.workbooks import is_workbook, sheets_of
from limanda.scenarios.importing.assessment import ALL_FLEETS, ByYearAndAge
from limanda.scenarios.importing.formats import table_names, table_values
from limanda.scenarios.importing.formats.lowestoft import HEADER, Lowestoft
from limanda.scenarios.importing.formats.table_names import MatchRank, TableMatch
from limanda.scenarios.importing.table_kinds import BY_YEAR_ALONE, Kind
from limanda.sim.errors import InputError
from limanda.sim.files import read_bytes

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".parquet")
TEXT_SUFFIXES = ("", ".dat", ".txt", ".prn", ".low", ".idx", ".ind")


@frozen(eq=False, slots=False)
class Entry:
    path: Path
    name: str
    """As a user would look for it."""
    label: str
    """What may say what it holds."""
    table: Callable[[], Table]
    column: str | None = None
    lowestoft: Lowestoft | None = None

    @property
    def title(self) -> str:
        return self.lowestoft.title if self.lowestoft else ""

    @cached_property
    def claims(self) -> list[TableMatch]:
        """The surest first."""
        claims = [table_names.by_name(self.label)]
        if self.lowestoft:
            coded = table_names.by_code(self.lowestoft.type_code)
            claims += [table_names.by_last_letters(self.label)]
            claims += [TableMatch(MatchRank.TITLE, kind) for kind in table_names.by_title(self.title)]
            claims += [TableMatch(MatchRank.CODE, coded) if coded else None]
        return list(filter(None, [*claims, table_names.by_part_of_name(self.label)]))

    @cached_property
    def claim(self) -> TableMatch | None:
        return next(
            (each for each in self.claims if not table_names.contradicts(self.title, each.kind)), None
        )


@frozen
class Reading:
    """The user's word on how tables are read."""

    decimal: str | None = None
    sheet: str | None = None

    def file(self, path: Path, name: str | None = None) -> Entry:
        lowestoft = None
        with suppress(InputError):  # If it is needed, reading it as a table will say what is wrong.
            lowestoft = None if path.suffix.lower() in TABLE_SUFFIXES[2:] else Lowestoft.of(path)
        return Entry(
            path, name or path.name, path.stem, cache(partial(self._table, path)), lowestoft=lowestoft
        )

    def parts_of(self, file: Entry) -> list[Entry]:
        """Its sheets and variables, or else itself."""
        sheets = [file]
        if file.path.is_file() and is_workbook(first_bytes(file.path)):
            grids = sheets_of(read_bytes(file.path), str(file.path), self.sheet)
            sheets = [
                self._sheet(file, title, grid, is_alone=len(grids) == 1) for title, grid in grids.items()
            ]
        return [part for sheet in sheets for part in list(_variables(sheet)) or [sheet]]

    def read(self, entry: Entry, kind: Kind) -> dict[str, ByYearAndAge]:
        """By fleet."""
        if entry.lowestoft:
            return {ALL_FLEETS: entry.lowestoft.read(kind, self.decimal)}
        try:
            if kind in BY_YEAR_ALONE:
                total = None if entry.column else table_values.totals_in(entry.table(), entry.label).get(kind)
                return {
                    ALL_FLEETS: total or table_values.total_in(entry.table(), kind, entry.label, entry.column)
                }
            return table_values.by_fleet(entry.table(), kind, entry.label, entry.column)
        except InputError as error:
            if entry.path.suffix.lower() in TABLE_SUFFIXES or not entry.path.is_file():
                raise
            raise InputError(
                f"{entry.path} does not start as a Lowestoft file does: {HEADER}. Read as a table: {error}"
            ) from None

    def _sheet(self, book: Entry, title: str, grid: Callable[[], CellGrid], *, is_alone: bool) -> Entry:
        table = cache(lambda: Table(f"{book.path}, sheet {title!r}", grid(), self.decimal))
        return Entry(book.path, f"{book.name}, sheet {title}", book.label if is_alone else title, table)

    def _table(self, path: Path) -> Table:
        sheet = self.sheet if self.sheet and is_workbook(first_bytes(path)) else None
        return read_table(path, sheet=sheet, decimal=self.decimal)


def _variables(whole: Entry) -> Iterator[Entry]:
    """Of a long table that has a column for each, or their names in a column."""
    try:
        table = whole.table()
    except InputError:
        return
    if table.find("age") is not None and len(named := list(filter(table_names.by_name, table.headers))) > 1:
        for header in named:
            yield evolve(whole, name=f"{whole.name}, column {header}", label=header, column=header)
    elif (
        at := table.find("variable", "quantity", "slot", "qname", "kind", "name", "type", "what")
    ) is not None:
        for label, rows in table.split(at).items():
            part = evolve(rows, name=f"{table.name} ({label})")
            yield Entry(whole.path, f"{whole.name}, rows {label}", label, partial(evolve, part))
