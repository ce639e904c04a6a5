"""Finds the stock assessment in a file or a folder, and passes it to the reader for its format.

`read_assessment` is the first step of an import. An assessment is either a set of tables, such as a folder
of CSV or Lowestoft files, or a single file, such as a model's output or a workbook. The readers themselves
are in `formats`.
"""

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


def read_assessment(path: Path, options: ImportOptions) -> Assessment:
    """Read the assessment at a path, and add the tables that the user has supplied.

    If a needed table is still missing, or a file's content is in doubt, the error says what to supply.
    """
    with wrap_os_errors(f"read {path}"):
        assessment = _read_from_folder(path, options) if path.is_dir() else _read_from_file(path, options)
        assessment = options.apply_to(assessment)
        sheet = options.reader.sheet
        if sheet and not any(is_workbook(read_first_bytes(file)) for file in assessment.files):
            raise InputError(f"no workbook is read from {path}, so there is no sheet {sheet!r}")
    if message := " ".join(describe_missing_inputs(assessment)):
        if not assessment.tables:
            message += f" Or give {SUPPORTED_FORMATS_TEXT}."
        raise InputError(message)
    return assessment


def _read_from_folder(path: Path, options: ImportOptions) -> Assessment:
    """Read the assessment in a folder, searching more widely until the assessment is complete.

    The folder's own tables are tried first, then those together with the tables of its inner folders, and
    last any single file that is a whole assessment.
    """
    files = table_set.list_files(path, with_inner=False)
    assessment = table_set.read_folder(path, files, options.reader, options.supplied_kinds)
    if not options.can_complete(assessment):
        with_inner_files = table_set.list_files(path, with_inner=True)
        if with_inner_files != files:
            files = with_inner_files
            assessment = table_set.read_folder(path, files, options.reader, options.supplied_kinds)
    if not options.can_complete(assessment):
        assessment = _find_single_file_assessment(path, files, assessment, options) or assessment
    searched_folders = {file.parent for file in files}
    skipped_folders = [
        f"{entry.name}/"
        for entry in sorted(path.glob("[!.]*"))
        if entry.is_dir() and entry not in searched_folders
    ]
    return evolve(assessment, unused=[*assessment.unused, *skipped_folders])


def _find_single_file_assessment(
    path: Path, files: list[Path], from_tables: Assessment, options: ImportOptions
) -> Assessment | None:
    """Return the assessment in the one file of a folder that holds a whole assessment, if there is one.

    `from_tables` is the incomplete assessment that the folder's tables gave. If that is empty, a file with
    an incomplete assessment is returned too, since it leads to a more useful error.
    """
    by_file = {}
    failures = []
    for file in files:
        if file in from_tables.files:
            continue
        try:
            by_file[file] = _read_single_file_assessment(file, options)
        except NotAnAssessment:
            if len(files) == 1:
                raise
        except InputError as error:
            failures.append(error)
    complete = {file: assessment for file, assessment in by_file.items() if options.can_complete(assessment)}
    if len(complete) > 1:
        names = ", ".join(file.relative_to(path).as_posix() for file in complete)
        raise InputError(f"{path} has several assessments; give one: {names}")
    if complete:
        chosen = next(iter(complete.values()))
    elif failures:
        raise failures[0]
    elif by_file and not from_tables.tables:
        chosen = next(iter(by_file.values()))
    else:
        return None
    other_files = [file.relative_to(path).as_posix() for file in files if file not in chosen.files]
    return evolve(chosen, unused=[*chosen.unused, *other_files])


def _read_from_file(path: Path, options: ImportOptions) -> Assessment:
    """Read a file that is a whole assessment, or is the index of a set of Lowestoft files."""
    if not path.is_file():
        read_bytes(path)  # This raises an error that suggests a similar name.
    if is_lowestoft_index(path):
        files = table_set.list_files(path.parent, with_inner=False)
        return table_set.read_folder(path, files, options.reader, options.supplied_kinds)
    return _read_single_file_assessment(path, options)


def _read_single_file_assessment(path: Path, options: ImportOptions) -> Assessment:
    assessment = read_model_output(path, options.stock) or _read_multi_table_file(path, options)
    return evolve(assessment, files=[path, *assessment.files])


def _read_multi_table_file(path: Path, options: ImportOptions) -> Assessment:
    """Read a workbook or long table that holds several kinds of data, or raise `NotAnAssessment`."""
    reader = options.reader
    candidate = reader.candidate_for_file(path)
    reason = ""
    if path.suffix.lower() in (*TABLE_SUFFIXES, *TEXT_SUFFIXES) and not candidate.lowestoft:
        try:
            table = candidate.load_table()
        except InputError as error:
            table = None
            reason = f" As a table: {error}"
        if table and flstock.is_flstock_frame(table):
            return flstock.read_flstock_frame(table)
        parts = reader.split_into_parts(candidate)
        if sum(part.best_match is not None for part in parts) > 1:
            return table_set.read_candidates(str(path), parts, reader, options.supplied_kinds, {})
    raise NotAnAssessment(
        f"{path} is not an assessment that can be read. Give {SUPPORTED_FORMATS_TEXT}.{reason}"
    )
