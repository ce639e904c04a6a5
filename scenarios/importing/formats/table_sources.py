"""Gives one form to everything that may hold a table of an assessment, such as its maturity at age.

A `TableCandidate` is a file, a sheet of a workbook, or one variable of a long table. `CandidateReader` makes
the candidates, and reads one once its kind is settled. `table_set` settles that, by comparing the candidates'
guesses at what they hold.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property, partial
from pathlib import Path

from attrs import evolve, frozen

from limanda.scenarios.files.cell_grid import CellGrid
from limanda.scenarios.files.compression import read_first_bytes
from limanda.scenarios.files.tables import DataTable, read_table
from limanda.scenarios.files.workbooks import is_workbook, read_sheets
from limanda.scenarios.importing.assessment import ALL_FLEETS, ByYearAndAge
from limanda.scenarios.importing.formats import table_names, table_values
from limanda.scenarios.importing.formats.lowestoft import LOWESTOFT_HEADER_DESCRIPTION, LowestoftFile
from limanda.scenarios.importing.formats.table_names import MatchRank, TableMatch
from limanda.scenarios.importing.table_kinds import YEAR_ONLY_KINDS, TableKind
from limanda.sim.errors import InputError
from limanda.sim.files import read_bytes

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".parquet")
"""The suffixes of files that are meant as tables. Only the first two are text, and so could be Lowestoft."""
TEXT_SUFFIXES = ("", ".dat", ".txt", ".prn", ".low", ".idx", ".ind")
"""The suffixes of text files that may be a Lowestoft file, a Lowestoft index or a table."""


@frozen(eq=False, slots=False)
class TableCandidate:
    """A file, a sheet or a variable of a long table, with guesses at which kind of values it holds."""

    path: Path
    name: str
    """The name by which a user would look for it, such as "cod.xlsx, sheet maturity"."""
    label: str
    """The words that may say what it holds: the file's stem, the sheet's title or the variable's name."""
    load_table: Callable[[], DataTable]
    """Loads the table. A file is parsed as a table only when this is called."""
    column: str | None = None
    """The header of the column with the values, if the candidate is one column of a long table."""
    lowestoft: LowestoftFile | None = None
    """The file's contents, if it has a Lowestoft header."""

    @property
    def title(self) -> str:
        """The title of a Lowestoft file, or "" for any other candidate."""
        return self.lowestoft.title if self.lowestoft else ""

    @cached_property
    def matches(self) -> list[TableMatch]:
        """Every guess at what the candidate holds, with the surest first."""
        matches = [table_names.match_by_name(self.label)]
        if self.lowestoft:
            matches.append(table_names.match_by_last_letters(self.label))
            matches += [TableMatch(MatchRank.TITLE, kind) for kind in table_names.kinds_for_title(self.title)]
            if coded_kind := table_names.kind_for_code(self.lowestoft.type_code):
                matches.append(TableMatch(MatchRank.CODE, coded_kind))
        matches.append(table_names.match_by_part_of_name(self.label))
        return [match for match in matches if match is not None]

    @cached_property
    def best_match(self) -> TableMatch | None:
        """The surest guess that the title does not contradict, if there is one."""
        for match in self.matches:
            if not table_names.is_contradicted_by_title(self.title, match.kind):
                return match
        return None


@frozen
class CandidateReader:
    """Makes `TableCandidate`s of files and reads their values, with the user's options for tables."""

    decimal: str | None = None
    """The decimal mark, "." or ",", or None to detect it."""
    sheet: str | None = None
    """The sheet of a workbook that the user chose, if any."""

    def candidate_for_file(self, path: Path, name: str | None = None) -> TableCandidate:
        """Make a candidate of a whole file, which need not exist. `name` replaces its name in messages."""
        lowestoft = None
        if path.suffix.lower() not in TABLE_SUFFIXES[2:]:
            with suppress(InputError):  # If the file is needed, reading it as a table will say what is wrong.
                lowestoft = LowestoftFile.from_path(path)
        return TableCandidate(
            path=path,
            name=name or path.name,
            label=path.stem,
            load_table=cache(partial(self._load_table, path)),
            lowestoft=lowestoft,
        )

    def split_into_parts(self, file: TableCandidate) -> list[TableCandidate]:
        """Split a file into a candidate for each sheet and variable. A plain table stays one candidate."""
        sheets = [file]
        if file.path.is_file() and is_workbook(read_first_bytes(file.path)):
            grid_loaders = read_sheets(read_bytes(file.path), str(file.path), self.sheet)
            sheets = [
                self._candidate_for_sheet(file, title, load_grid, is_only_sheet=len(grid_loaders) == 1)
                for title, load_grid in grid_loaders.items()
            ]
        parts = []
        for sheet in sheets:
            variables = list(_split_by_variable(sheet))
            parts += variables or [sheet]
        return parts

    def read(self, candidate: TableCandidate, kind: TableKind) -> dict[str, ByYearAndAge]:
        """Read a candidate's values as one kind of table, by the name of the fleet.

        Values that are not by fleet come under the name `ALL_FLEETS`.
        """
        if candidate.lowestoft:
            return {ALL_FLEETS: candidate.lowestoft.read(kind, self.decimal)}
        try:
            table = candidate.load_table()
            if kind not in YEAR_ONLY_KINDS:
                return table_values.read_by_fleet(table, kind, candidate.label, candidate.column)
            # A summary has a column for each total, so look for the usual header of this total first.
            total = None if candidate.column else table_values.read_totals(table, candidate.label).get(kind)
            if total is None:
                total = table_values.read_total(table, kind, candidate.label, candidate.column)
            return {ALL_FLEETS: total}
        except InputError as error:
            if candidate.path.suffix.lower() in TABLE_SUFFIXES or not candidate.path.is_file():
                raise
            raise InputError(
                f"{candidate.path} does not start as a Lowestoft file does: "
                f"{LOWESTOFT_HEADER_DESCRIPTION}. Read as a table: {error}"
            ) from None

    def _candidate_for_sheet(
        self, workbook: TableCandidate, title: str, load_grid: Callable[[], CellGrid], *, is_only_sheet: bool
    ) -> TableCandidate:
        """Make a candidate of one sheet. An only sheet is labelled by the file's name, not by its title."""
        table_name = f"{workbook.path}, sheet {title!r}"
        return TableCandidate(
            path=workbook.path,
            name=f"{workbook.name}, sheet {title}",
            label=workbook.label if is_only_sheet else title,
            load_table=cache(lambda: DataTable(table_name, load_grid(), self.decimal)),
        )

    def _load_table(self, path: Path) -> DataTable:
        sheet = self.sheet if self.sheet and is_workbook(read_first_bytes(path)) else None
        return read_table(path, sheet=sheet, decimal=self.decimal)


def _split_by_variable(whole: TableCandidate) -> Iterator[TableCandidate]:
    """Yield a candidate for each variable of a long table, and nothing for any other table.

    A long table has either a column for each variable, or a column that names the variable of each row.
    """
    try:
        table = whole.load_table()
    except InputError:
        return
    if table.find("age") is not None:
        known_headers = [header for header in table.headers if table_names.match_by_name(header)]
        if len(known_headers) > 1:
            for header in known_headers:
                yield evolve(whole, name=f"{whole.name}, column {header}", label=header, column=header)
            return
    variable_column = table.find("variable", "quantity", "slot", "qname", "kind", "name", "type", "what")
    if variable_column is not None:
        for label, rows in table.split(variable_column).items():
            yield TableCandidate(
                path=whole.path,
                name=f"{whole.name}, rows {label}",
                label=label,
                load_table=partial(evolve, rows, name=f"{table.name} ({label})"),
            )
