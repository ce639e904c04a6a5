"""Finds the assessment in a file or a folder."""

from pathlib import Path

from attrs import evolve

from limanda.scenarios.files.compression import read_first_bytes
from limanda.scenarios.files.workbooks import is_workbook
from limanda.scenarios.importing.assessment import Assessment, NotAnAssessment
from limanda.scenarios.importing.formats import flstock, table_set
from limanda.scenarios.importing.formats.lowestoft_index import is_lowestoft_index
from limanda.scenarios.importing.formats.model_outputs import read_model_output
from limanda.scenarios.importing.formats.table_sources import TABLE_SUFFIXES, TEXT_SUFFIXES
from limanda.scenarios.importing.user_inputs import ImportOptions, describe_missing_inputs
from limanda.sim.errors import InputError
from limanda.sim.files import read_bytes, wrap_os_errors

SUPPORTED_FORMATS_TEXT = (
    "a folder of tables or Lowestoft files, an FLStock, a SAM or WHAM fit, ASAP's RDAT, "
    "Stock Synthesis's Report.sso, or AGEPRO's input"
)


def read_assessment(path: Path, request: ImportOptions) -> Assessment:
    with wrap_os_errors(f"read {path}"):
        found = request.apply_to(
            _read_from_folder(path, request) if path.is_dir() else _read_from_file(path, request)
        )
        if request.reader.sheet and not any(is_workbook(read_first_bytes(each)) for each in found.files):
            raise InputError(
                f"no workbook is read from {path}, so there is no sheet {request.reader.sheet!r}"
            )
    if wanted := " ".join(describe_missing_inputs(found)):
        raise InputError(wanted + f" Or give {SUPPORTED_FORMATS_TEXT}." * (not found.tables))
    return found


def _read_from_folder(path: Path, request: ImportOptions) -> Assessment:
    """Its own tables, or with those of its inner folders, or else the one file that is a whole assessment."""
    files = table_set.list_files(path, with_inner=False)
    found = table_set.read_folder(path, files, request.reader, request.supplied_kinds)
    if not request.can_complete(found) and (more := table_set.list_files(path, with_inner=True)) != files:
        files, found = more, table_set.read_folder(path, more, request.reader, request.supplied_kinds)
    if not request.can_complete(found):
        found = _find_single_file_assessment(path, files, found, request) or found
    opened = {file.parent for file in files}
    closed = [f"{each.name}/" for each in sorted(path.glob("[!.]*")) if each.is_dir() and each not in opened]
    return evolve(found, unused=[*found.unused, *closed])


def _find_single_file_assessment(
    path: Path, files: list[Path], tables: Assessment, request: ImportOptions
) -> Assessment | None:
    """One that lacks something still serves better than `tables` that hold nothing."""
    wholes, failures = {}, []
    for file in (each for each in files if each not in tables.files):
        try:
            wholes[file] = _read_single_file_assessment(file, request)
        except NotAnAssessment:
            if len(files) == 1:
                raise
        except InputError as error:
            failures.append(error)
    complete = {file: each for file, each in wholes.items() if request.can_complete(each)}
    if len(complete) > 1:
        names = ", ".join(each.relative_to(path).as_posix() for each in complete)
        raise InputError(f"{path} has several assessments; give one: {names}")
    if failures and not complete:
        raise failures[0]
    for found in complete.values() or ([] if tables.tables else wholes.values()):
        others = [each.relative_to(path).as_posix() for each in files if each not in found.files]
        return evolve(found, unused=[*found.unused, *others])
    return None


def _read_from_file(path: Path, request: ImportOptions) -> Assessment:
    if not path.is_file():
        read_bytes(path)  # For its error, which suggests a name.
    if is_lowestoft_index(path):
        return table_set.read_folder(
            path, table_set.list_files(path.parent, with_inner=False), request.reader, request.supplied_kinds
        )
    return _read_single_file_assessment(path, request)


def _read_single_file_assessment(path: Path, request: ImportOptions) -> Assessment:
    found = read_model_output(path, request.stock) or _read_multi_table_file(path, request)
    return evolve(found, files=[path, *found.files])


def _read_multi_table_file(path: Path, request: ImportOptions) -> Assessment:
    file, reading, why = request.reader.candidate_for_file(path), request.reader, ""
    if path.suffix.lower() in (*TABLE_SUFFIXES, *TEXT_SUFFIXES) and not file.lowestoft:
        try:
            table = file.load_table()
        except InputError as error:
            table, why = None, f" As a table: {error}"
        if table and flstock.is_flstock_frame(table):
            return flstock.read_flstock_frame(table)
        parts = reading.split_into_parts(file)
        if sum(part.best_match is not None for part in parts) > 1:
            return table_set.read_candidates(str(path), parts, reading, request.supplied_kinds, {})
    raise NotAnAssessment(
        f"{path} is not an assessment that can be read. Give {SUPPORTED_FORMATS_TEXT}.{why}"
    )
