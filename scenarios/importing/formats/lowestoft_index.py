"""Reads the index file of a set of Lowestoft files, the inputs of the Lowestoft VPA.

An index has a title, a line with a code, and then one file name on each line. A name's position says what the
file holds: landings, catch numbers, catch weights, stock weights, M, maturity, and the fractions of F and of
M before spawning. `table_set` uses the index to assign those files, before it looks at any other file's name.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from limanda.scenarios.importing.formats import table_names
from limanda.scenarios.importing.formats.lowestoft import numbered_lines
from limanda.scenarios.importing.formats.table_names import MatchRank
from limanda.scenarios.importing.formats.table_sources import CandidateReader, TableCandidate
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.errors import InputError
from limanda.sim.files import find_sibling_file

_KIND_BY_POSITION = {1: TableKind.OBSERVED_CATCH} | {
    patterns.code: kind for kind, patterns in table_names.NAME_PATTERNS.items() if patterns.code
}
"""What the file at each position of an index holds. Positions count from 1."""


def is_lowestoft_index(path: Path) -> bool:
    """Whether a file has a title, a line that starts with a whole number, and then five or more names."""
    with suppress(InputError):
        lines = [line for _, line in numbered_lines(path)[:8]]
        if len(lines) >= 7 and re.match(r"\d+([\s,;]|$)", lines[1]):
            return all(_looks_like_file_name(line) for line in lines[2:])
    return False


def _looks_like_file_name(line: str) -> bool:
    """Whether a line has letters, or the asterisks that stand for no file, and starts with no number."""
    return re.search(r"[A-Za-z*]", line) is not None and not re.match(r"[-+\d.]+([\s,;]|$)", line)


def has_existing_files(index: Path) -> bool:
    """Whether any of the files that an index lists exists."""
    return any(path.is_file() for path in _listed_paths(index).values())


def read_lowestoft_index(
    index: Path, reader: CandidateReader
) -> tuple[dict[TableKind, TableCandidate], list[str]]:
    """Return the file that an index lists for each kind of table, and any notes for the import's report.

    Many indexes leave out the line for the landings, which moves every other file up by one. So both readings
    are tried, and the one that agrees better with the files' own names and headers is used. A file that still
    contradicts its position is an error, unless the index lists that file for several kinds.
    """
    listed = {position: reader.candidate_for_file(path) for position, path in _listed_paths(index).items()}

    def assign_kinds(shift: int) -> dict[TableKind, TableCandidate]:
        return {
            _KIND_BY_POSITION[position + shift]: candidate
            for position, candidate in listed.items()
            if position + shift in _KIND_BY_POSITION
        }

    with_landings = assign_kinds(shift=0)
    without_landings = assign_kinds(shift=1)
    files = max(with_landings, without_landings, key=_agreement_score)
    for kind, candidate in files.items():
        if sum(other.path == candidate.path for other in files.values()) > 1:
            continue
        if mismatch := _describe_mismatch(candidate, kind):
            raise InputError(f"{index} lists {candidate.name} in the place of {kind}, but {mismatch}")
    notes = []
    if files is without_landings:
        notes.append(f"{index.name} has no line for the landings, as its files show.")
    return files, notes


def _agreement_score(files: Mapping[TableKind, TableCandidate]) -> int:
    """Count the names, titles and type codes that agree with the kinds to which their files are assigned.

    Landings are totals by year, so a file by age in their position loses a point.
    """
    score = sum(match.kind is kind for kind, candidate in files.items() for match in candidate.matches)
    landings = files.get(TableKind.OBSERVED_CATCH)
    if landings and landings.lowestoft and landings.lowestoft.is_by_age:
        score -= 1
    return score


def _describe_mismatch(candidate: TableCandidate, kind: TableKind) -> str | None:
    """Say how a file's title or name contradicts the kind that it is listed for, or return None."""
    if kind is TableKind.OBSERVED_CATCH:
        return None
    if table_names.is_contradicted_by_title(candidate.title, kind):
        return f"its title is {candidate.title!r}"
    kinds_by_name = [match.kind for match in candidate.matches if match.rank <= MatchRank.END_OF_NAME]
    is_supported = any(match.kind is kind for match in candidate.matches)
    return f"its name says {kinds_by_name[0]}" if kinds_by_name and not is_supported else None


def _listed_paths(index: Path) -> dict[int, Path]:
    """Return the paths that an index lists, by position. They need not exist."""
    lines = numbered_lines(index)[:40]
    line_numbers = [line_number for line_number, _ in lines]
    # An empty line keeps the position of a file that is missing, unless the whole index is double-spaced.
    spacing = min(later - earlier for earlier, later in pairwise(line_numbers[1:]))
    paths = {}
    for line_number, line in lines[2:]:
        position = (line_number - line_numbers[1]) // spacing
        name = line[:200].replace("\\", "/")
        if position in _KIND_BY_POSITION and name.strip("*"):
            first_word = name.split()[0]  # A comment may follow the name.
            paths[position] = (
                find_sibling_file(index, name) or find_sibling_file(index, first_word) or index.parent / name
            )
    return paths
