"""Assembles an `Assessment` from a set of tables, by working out which table holds what.

The set may be a folder of ICES's Transparent Assessment Framework (TAF), a folder of Lowestoft files, the
sheets of a workbook, or the variables of one long table. Each of its tables is a `TableCandidate`.

`read_folder` makes candidates of a folder's files, and follows a Lowestoft index if there is one.
`read_candidates` then chooses a candidate for each kind of table, reads it, and lists what was not used.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from attrs import evolve

from limanda.scenarios.importing.assessment import ALL_FLEETS, Assessment, ByYearAndAge
from limanda.scenarios.importing.formats import table_names, table_values
from limanda.scenarios.importing.formats.lowestoft_index import (
    has_existing_files,
    is_lowestoft_index,
    read_lowestoft_index,
)
from limanda.scenarios.importing.formats.table_names import MatchRank
from limanda.scenarios.importing.formats.table_sources import (
    TABLE_SUFFIXES,
    TEXT_SUFFIXES,
    CandidateReader,
    TableCandidate,
)
from limanda.scenarios.importing.table_kinds import YEAR_ONLY_KINDS, TableKind
from limanda.sim.errors import InputError

_SUBFOLDER_NAME = re.compile(r"data|inputs?|outputs?|results?|model|run", re.IGNORECASE)
"""Matches the names of the inner folders that are searched for tables."""

# These match the label of a table, in lower case and without spaces or punctuation.
_SSB_TABLE_NAME = re.compile(r".*(summary|ssb)")
_TOTALS_TABLE_NAME = re.compile(
    rf"{_SSB_TABLE_NAME.pattern}|.*fbar|(total)?(catch(es)?|landings|yield)(est|fit|sop|obs)?"
)
_REFERENCE_POINTS_TABLE_NAME = re.compile(r".*(ref(erence)?(pts|points?)|brps?)")


def list_files(folder: Path, *, with_inner: bool) -> list[Path]:
    """List a folder's files, without hidden and temporary ones.

    `with_inner` adds the files of inner folders such as `data` and `output`. Other inner folders are left
    out, because TAF's `report` and `boot` repeat the same file names with other contents.
    """
    paths = sorted(path for path in folder.iterdir() if path.name[0] not in ".~")
    files = [path for path in paths if path.is_file()]
    if with_inner:
        for path in paths:
            if path.is_dir() and _SUBFOLDER_NAME.fullmatch(path.name):
                files += list_files(path, with_inner=False)
    return files


def read_folder(
    path: Path, files: Sequence[Path], reader: CandidateReader, supplied_kinds: Collection[TableKind]
) -> Assessment:
    """Read the tables in a folder as an `Assessment`, which may still lack some kinds of table.

    Parameters
    ----------
    path
        The folder, or a Lowestoft index in it.
    files
        The files to choose from, as `list_files` gives them.
    reader
        Opens the files, with the user's decimal mark and sheet.
    supplied_kinds
        The kinds that the user supplies with `--file` or `--value`. They are not looked for.
    """
    if path.is_dir():
        folder = path
        text_files = [file for file in files if file.suffix.lower() in TEXT_SUFFIXES]
        indexes = [file for file in text_files if is_lowestoft_index(file) and has_existing_files(file)]
    else:
        folder = path.parent
        indexes = [path]
    if len(indexes) > 1:
        raise InputError(
            f"{folder} has several index files; give one: {', '.join(index.name for index in indexes)}"
        )
    indexed, notes = read_lowestoft_index(indexes[0], reader) if indexes else ({}, [])
    for kind, candidate in indexed.items():
        if kind not in (*supplied_kinds, *YEAR_ONLY_KINDS) and not candidate.path.is_file():
            raise InputError(
                f"{indexes[0]} lists {candidate.name} for {kind}, but there is no such file. "
                f"Name another with --file {kind}=FILE, or go without with --file {kind}=none."
            )

    assigned_paths = {index.resolve() for index in indexes}
    assigned_paths |= {candidate.path.resolve() for candidate in indexed.values()}
    candidates = []
    other_files = []
    for file in files:
        if file.resolve() in assigned_paths:
            continue
        name = file.relative_to(folder).as_posix()
        if file.suffix.lower() in (*TEXT_SUFFIXES, *TABLE_SUFFIXES):
            candidates.append(reader.candidate_for_file(file, name))
        else:
            other_files.append(name)
    assessment = read_candidates(str(path), candidates, reader, supplied_kinds, indexed)
    return evolve(assessment, notes=notes, unused=[*assessment.unused, *other_files])


def read_candidates(
    origin: str,
    candidates: Sequence[TableCandidate],
    reader: CandidateReader,
    supplied_kinds: Collection[TableKind],
    indexed: Mapping[TableKind, TableCandidate],
) -> Assessment:
    """Choose a candidate for each kind of table, and read the chosen ones as an `Assessment`.

    The remaining candidates are searched for totals by year and for reference points. One that cannot be read
    is only listed as unused, unless it is a table of SSB, which the import's check would need.

    Parameters
    ----------
    origin
        The folder or file that the candidates come from.
    candidates
        The tables whose kinds are to be told from their names, titles and type codes.
    reader
        Reads the tables, with the user's decimal mark and sheet.
    supplied_kinds
        The kinds that the user supplies with `--file` or `--value`. They are not looked for.
    indexed
        The tables whose kinds are already known from a Lowestoft index.
    """
    chosen = {
        kind: candidate
        for kind, candidate in indexed.items()
        if kind not in (*supplied_kinds, *YEAR_ONLY_KINDS)
    }
    for kind in table_names.NAME_PATTERNS:
        if kind in supplied_kinds or kind in chosen:
            continue
        if best := best_candidate(origin, candidates, kind):
            chosen[kind] = best
    tables_by_fleet: dict[str, dict[TableKind, ByYearAndAge]] = {ALL_FLEETS: {}}
    for kind, candidate in chosen.items():
        for fleet, table in reader.read(candidate, kind).items():
            tables_by_fleet.setdefault(fleet, {})[kind] = table
    tables = tables_by_fleet.pop(ALL_FLEETS)

    used = list(chosen.values())
    unused = []
    reference_points: dict[str, float] = {}
    for candidate in (*indexed.values(), *candidates):
        if candidate in chosen.values():
            continue
        try:
            totals = _read_totals(candidate, reader)
            points = {}
            if _has_matching_label(candidate, _REFERENCE_POINTS_TABLE_NAME):
                points = table_values.read_reference_points(candidate.load_table())
        except InputError as error:
            if (
                candidate.path.suffix.lower() in TABLE_SUFFIXES
                and _has_matching_label(candidate, _SSB_TABLE_NAME)
                and TableKind.SSB not in supplied_kinds
            ):
                raise InputError(f"{error}. To go without that check, give --file ssb=none.") from None
            unused.append(f"{candidate.name} ({error})")
            continue
        new_totals = {kind: table for kind, table in totals.items() if kind not in (*supplied_kinds, *tables)}
        tables |= new_totals
        reference_points |= points
        if new_totals or points:
            used.append(candidate)
        else:
            unused.append(candidate.name)

    assessment = Assessment(
        origin=origin,
        format="Lowestoft files" if any(candidate.lowestoft for candidate in chosen.values()) else "tables",
        tables=tables,
        fleets={
            name: fleet_tables
            for name, fleet_tables in tables_by_fleet.items()
            if TableKind.F in fleet_tables
        },
        reference_points=reference_points,
        files=[candidate.path for candidate in used],
        unused=unused,
    )
    if fleets_without_f := tables_by_fleet.keys() - assessment.fleets.keys():
        name = next(iter(fleets_without_f))
        raise InputError(
            f"{origin} has {' and '.join(tables_by_fleet[name])} of the fleet {name!r}, but not its F"
        )
    leftovers = [candidate for candidate in candidates if candidate not in used]
    return evolve(assessment, candidate_files=_find_candidate_files(assessment, leftovers, supplied_kinds))


def best_candidate(
    origin: str, candidates: Sequence[TableCandidate], kind: TableKind
) -> TableCandidate | None:
    """Choose the candidate that most surely holds a kind of table, or return None if none seems to.

    A tie is an error that asks the user to choose. A tie on the weakest evidence, part of a name, gives None.
    """
    ranks = {}
    for candidate in candidates:
        match = candidate.best_match
        if match and match.kind is kind:
            ranks[candidate] = match.rank
    best = [candidate for candidate, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1 and ranks[best[0]] is not MatchRank.PART_OF_NAME:
        listing = " or ".join(candidate.name for candidate in best[:4])
        raise InputError(f"{origin}: {kind} could be in {listing}; name it with --file {kind}=FILE")
    return best[0] if len(best) == 1 else None


def _has_matching_label(candidate: TableCandidate, pattern: re.Pattern[str]) -> bool:
    return pattern.fullmatch("".join(table_names.split_words(candidate.label))) is not None


def _read_totals(candidate: TableCandidate, reader: CandidateReader) -> Mapping[TableKind, ByYearAndAge]:
    """Read any SSB, catch or Fbar by year from a Lowestoft file of landings, or a table named for totals."""
    if lowestoft := candidate.lowestoft:
        is_landings = lowestoft.type_code == 1 and lowestoft.layout_code in (4, 5)
        if not is_landings:
            return {}
        return {TableKind.OBSERVED_CATCH: lowestoft.read(TableKind.OBSERVED_CATCH, reader.decimal)}
    if candidate.column or not _has_matching_label(candidate, _TOTALS_TABLE_NAME):
        return {}
    table = candidate.load_table()
    totals = table_values.read_totals(table, candidate.label)
    last_word = table_names.split_words(candidate.label)[-1]
    if not totals and last_word == "ssb":
        return {TableKind.SSB: table_values.read_total(table, TableKind.SSB, candidate.label)}
    # A column "catch" counts as both the fitted and the observed catch, unless the label's last word rules
    # one out. "sop" is the sum of products of the observed numbers and weights.
    kind_ruled_out_by = {
        "sop": TableKind.CATCH,
        "obs": TableKind.CATCH,
        "est": TableKind.OBSERVED_CATCH,
        "fit": TableKind.OBSERVED_CATCH,
    }
    return {kind: total for kind, total in totals.items() if kind is not kind_ruled_out_by.get(last_word)}


def _find_candidate_files(
    assessment: Assessment, unused: Sequence[TableCandidate], supplied_kinds: Collection[TableKind]
) -> dict[TableKind, Path]:
    """Find the first unused file that may hold each optional kind of table that is missing.

    A default or another table would stand in for such a kind, so the import asks about the file first.
    """
    settled_kinds = {*supplied_kinds, *filter(assessment.has_table, TableKind)}
    # Any one of these kinds settles how the catch divides into landings and discards.
    discard_kinds = {TableKind.LANDED_FRACTION, TableKind.LANDINGS_NUMBERS, TableKind.DISCARDS_NUMBERS}
    if settled_kinds & discard_kinds:
        settled_kinds |= discard_kinds
    if TableKind.LANDINGS_WEIGHT in settled_kinds:
        settled_kinds.add(TableKind.CATCH_WEIGHT)

    files = {}
    for kind, hint in table_names.OPTIONAL_KIND_HINTS.items():
        if kind in settled_kinds:
            continue
        for candidate in unused:
            if table_names.is_unrelated_table(candidate.label):
                continue
            if candidate.best_match:
                may_hold_kind = candidate.best_match.kind is kind
            else:
                may_hold_kind = re.search(hint, candidate.label, re.IGNORECASE) is not None
            if may_hold_kind:
                files[kind] = candidate.path
                break
    return files
