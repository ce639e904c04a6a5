"""Finds the assessment in a file or a folder."""

from pathlib import Path

from attrs import evolve

from limanda.scenarios.files.compression import first_bytes
from limanda.scenarios.files.workbooks import is_workbook
from limanda.scenarios.importing.assessment import Assessment, NotAnAssessment
from limanda.scenarios.importing.formats import flstock, table_set
from limanda.scenarios.importing.formats.lowestoft_index import is_index
from limanda.scenarios.importing.formats.model_outputs import read_output
from limanda.scenarios.importing.formats.table_sources import TABLE_SUFFIXES, TEXT_SUFFIXES
from limanda.scenarios.importing.user_inputs import Request, still_wanted
from limanda.sim.errors import InputError
from limanda.sim.files import read_bytes, wrap_os_errors

FORMATS = (
    "a folder of tables or Lowestoft files, an FLStock, a SAM or WHAM fit, ASAP's RDAT, "
    "Stock Synthesis's Report.sso, or AGEPRO's input"
)


def read_assessment(path: Path, request: Request) -> Assessment:
    with wrap_os_errors(f"read {path}"):
        found = request.added_to(_in_folder(path, request) if path.is_dir() else _in_file(path, request))
        if request.reading.sheet and not any(is_workbook(first_bytes(each)) for each in found.files):
            raise InputError(
                f"no workbook is read from {path}, so there is no sheet {request.reading.sheet!r}"
            )
    if wanted := " ".join(still_wanted(found)):
        raise InputError(wanted + f" Or give {FORMATS}." * (not found.tables))
    return found


def _in_folder(path: Path, request: Request) -> Assessment:
    """Its own tables, or with those of its inner folders, or else the one file that is a whole assessment."""
    files = table_set.files_in(path, with_inner=False)
    found = table_set.read_folder(path, files, request.reading, request.given)
    if not request.completes(found) and (more := table_set.files_in(path, with_inner=True)) != files:
        files, found = more, table_set.read_folder(path, more, request.reading, request.given)
    if not request.completes(found):
        found = _whole_among(path, files, found, request) or found
    opened = {file.parent for file in files}
    closed = [f"{each.name}/" for each in sorted(path.glob("[!.]*")) if each.is_dir() and each not in opened]
    return evolve(found, unused=[*found.unused, *closed])


def _whole_among(path: Path, files: list[Path], tables: Assessment, request: Request) -> Assessment | None:
    """One that lacks something still serves better than `tables` that hold nothing."""
    wholes, failures = {}, []
    for file in (each for each in files if each not in tables.files):
        try:
            wholes[file] = _whole(file, request)
        except NotAnAssessment:
            if len(files) == 1:
                raise
        except InputError as error:
            failures.append(error)
    complete = {file: each for file, each in wholes.items() if request.completes(each)}
    if len(complete) > 1:
        names = ", ".join(each.relative_to(path).as_posix() for each in complete)
        raise InputError(f"{path} has several assessments; give one: {names}")
    if failures and not complete:
        raise failures[0]
    for found in complete.values() or ([] if tables.tables else wholes.values()):
        others = [each.relative_to(path).as_posix() for each in files if each not in found.files]
        return evolve(found, unused=[*found.unused, *others])
    return None


def _in_file(path: Path, request: Request) -> Assessment:
    if not path.is_file():
        read_bytes(path)  # For its error, which suggests a name.
    if is_index(path):
        return table_set.read_folder(
            path, table_set.files_in(path.parent, with_inner=False), request.reading, request.given
        )
    return _whole(path, request)


def _whole(path: Path, request: Request) -> Assessment:
    found = read_output(path, request.stock) or _several_tables(path, request)
    return evolve(found, files=[path, *found.files])


def _several_tables(path: Path, request: Request) -> Assessment:
    file, reading, why = request.reading.file(path), request.reading, ""
    if path.suffix.lower() in (*TABLE_SUFFIXES, *TEXT_SUFFIXES) and not file.lowestoft:
        try:
            table = file.table()
        except InputError as error:
            table, why = None, f" As a table: {error}"
        if table and flstock.is_flstock_frame(table):
            return flstock.read_flstock_frame(table)
        parts = reading.parts_of(file)
        if sum(part.claim is not None for part in parts) > 1:
            return table_set.read_entries(str(path), parts, reading, request.given, {})
    raise NotAnAssessment(f"{path} is not an assessment that can be read. Give {FORMATS}.{why}")
