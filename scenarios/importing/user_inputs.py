"""The tables and values that a user adds to an imported assessment, with `--file` and `--value`.

`ImportOptions` holds them, and puts them in place of the assessment's own tables. If the assessment is
still incomplete after that, `describe_missing_inputs` writes the error that tells the user what to supply.
"""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np
from attrs import evolve, frozen

from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.numbers import NumberInRange, as_list
from limanda.scenarios.importing.assessment import ALL_FLEETS, Assessment, ByYearAndAge
from limanda.scenarios.importing.formats.model_outputs import read_model_output
from limanda.scenarios.importing.formats.table_set import best_candidate
from limanda.scenarios.importing.formats.table_sources import CandidateReader
from limanda.scenarios.importing.table_kinds import PROPORTION_KINDS, YEAR_ONLY_KINDS, TableKind
from limanda.sim.errors import InputError

NO_FILE = "none"
"""The file name by which a user says to go without a kind of table."""
_REQUIRED_KIND_DESCRIPTIONS = {
    TableKind.NUMBERS: "estimates of stock numbers at age",
    TableKind.F: "estimates of F at age",
    TableKind.NATURAL_MORTALITY: "natural mortality",
    TableKind.MATURITY: "maturity",
    TableKind.STOCK_WEIGHT: "weights at age",
}
_EXAMPLE_VALUES = {TableKind.NATURAL_MORTALITY: "0.2", TableKind.MATURITY: "0,0.5,1,..."}


@frozen(kw_only=True)
class ImportOptions:
    """The user's choices of how to read an assessment, and of which tables to supply or replace."""

    reader: CandidateReader
    """The reader of tables, which has the user's decimal mark and sheet."""
    stock: str | None
    """The stock to choose, if a file holds several."""
    files: Mapping[TableKind, str | Path]
    """The file to read for each kind of table, or `NO_FILE`."""
    values: Mapping[TableKind, object]
    """For each kind, one number or a list by age, to use in all years. These are not yet validated."""

    def __attrs_post_init__(self) -> None:
        if given_twice := self.files.keys() & self.values.keys():
            kind = next(iter(given_twice))
            raise InputError(f"{kind} is given both as a file and as a value")

    @property
    def supplied_kinds(self) -> Collection[TableKind]:
        """The kinds of table for which the user has given a file, `NO_FILE` or a value."""
        return {*self.files, *self.values}

    def can_complete(self, assessment: Assessment) -> bool:
        """Whether the user supplies every needed table that an assessment lacks. True if it lacks none."""
        supplied = set(self.supplied_kinds)
        if TableKind.CATCH_WEIGHT in supplied:  # Catch weights can stand in for stock weights.
            supplied.add(TableKind.STOCK_WEIGHT)
        return set(assessment.missing_kinds) <= supplied

    def apply_to(self, assessment: Assessment) -> Assessment:
        """Return a copy of an assessment with the user's files and values in place of its own tables."""
        paths = {
            kind: _locate_supplied_file(file, assessment.folder)
            for kind, file in self.files.items()
            if str(file).lower() != NO_FILE
        }
        for kind in self.files:
            by_fleet = self._read_supplied_file(kind, paths[kind]) if kind in paths else {}
            assessment = assessment.with_table(kind, by_fleet)
        for kind, value in self.values.items():
            table = _constant_table(kind, value, assessment.tables.get(TableKind.NUMBERS))
            assessment = assessment.with_table(kind, {ALL_FLEETS: table})
        used = {path.resolve() for path in paths.values()}
        return evolve(
            assessment,
            files=[*assessment.files, *paths.values()],
            unused=[name for name in assessment.unused if (assessment.folder / name).resolve() not in used],
            candidate_files={
                kind: path for kind, path in assessment.candidate_files.items() if path.resolve() not in used
            },
        )

    def _read_supplied_file(self, kind: TableKind, path: Path) -> Mapping[str, ByYearAndAge]:
        """Read the tables of one kind from a file, by fleet.

        The file may be that table alone, or a workbook, long table or model output that contains the table.
        """
        model_output = read_model_output(path, self.stock) if path.is_file() else None
        if model_output:
            all_tables = {ALL_FLEETS: model_output.tables, **model_output.fleets}
            by_fleet = {name: tables[kind] for name, tables in all_tables.items() if kind in tables}
            if not by_fleet:
                raise InputError(f"{path} has no {kind}")
            return by_fleet if len(by_fleet) > 1 else {ALL_FLEETS: next(iter(by_fleet.values()))}
        file = self.reader.candidate_for_file(path)
        parts = [file] if file.lowestoft or kind in YEAR_ONLY_KINDS else self.reader.split_into_parts(file)
        if len(parts) == 1:
            return self.reader.read(parts[0], kind)
        return self.reader.read(best_candidate(str(path), parts, kind) or file, kind)


def _locate_supplied_file(file: str | Path, folder: Path) -> Path:
    """Look for a file in the current folder, and then in the assessment's folder."""
    path = Path(file).expanduser()
    return folder / path if not path.exists() and (folder / path).exists() else path


def _constant_table(kind: TableKind, value: object, numbers: ByYearAndAge | None) -> ByYearAndAge:
    """Make a table for all years from one number, or from a list with a number for each age of `numbers`."""
    if kind in (TableKind.NUMBERS, TableKind.F, *YEAR_ONLY_KINDS):
        raise InputError(f"{kind} changes from year to year, so give it as a file")
    read_number = NumberInRange(0, 1 if kind in PROPORTION_KINDS else np.inf)
    with errors_under_key(f"the value of {kind}"):
        values = [read_number(item) for item in as_list(value) or [value]]
    ages = numbers.ages if numbers and len(values) > 1 else None
    column_count = len(ages) if ages else 1
    if numbers and len(values) != column_count:
        raise InputError(
            f"{kind} has {len(values)} values; expected one, or one for each age of {numbers.origin}"
        )
    return ByYearAndAge(
        "the value given", years=None, ages=ages, values=np.array([values[:column_count]], float)
    )


def describe_missing_inputs(assessment: Assessment) -> Iterator[str]:
    """Yield the parts of an error that asks for each missing table, and about each file that is in doubt."""
    if missing := assessment.missing_kinds:
        descriptions = " and no ".join(_REQUIRED_KIND_DESCRIPTIONS[kind] for kind in missing)
        yield f"{assessment.origin} has no {descriptions}."
        if missing[0] in (TableKind.NUMBERS, TableKind.F):
            yield "Estimates are the output of an assessment model, and not among its inputs."
        file_options = " ".join(f"--file {kind}=FILE" for kind in missing)
        yield f"Supply {'them' if len(missing) > 1 else 'it'} with {file_options},"
        yield "where a FILE is a table by year and age, a Lowestoft file, or a model's output."
        value_options = [
            f"--value {kind}={_EXAMPLE_VALUES[kind]}" for kind in missing if kind in _EXAMPLE_VALUES
        ]
        if value_options:
            yield f"For all years alike, {' '.join(value_options)} will do."
        if assessment.unused:
            yield f"Not used: {', '.join(assessment.unused[:30])}."
    for kind, path in assessment.candidate_files.items():
        yield (
            f"{path} may hold {kind}: if so, give --file {kind}={path}, and if not, --file {kind}={NO_FILE}."
        )
