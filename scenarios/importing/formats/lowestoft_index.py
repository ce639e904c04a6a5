"""The index of a set of Lowestoft files, which names them by their places."""

import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from limanda.scenarios.importing.formats import table_names
from limanda.scenarios.importing.formats.lowestoft import (
    numbered_lines,
)
from limanda.scenarios.importing.formats.table_names import MatchRank
from limanda.scenarios.importing.formats.table_sources import CandidateReader, TableCandidate
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.errors import InputError
from limanda.sim.files import find_sibling_file

_KIND_BY_POSITION = {1: TableKind.OBSERVED_CATCH} | {
    each.code: kind for kind, each in table_names.NAME_PATTERNS.items() if each.code
}


def is_lowestoft_index(path: Path) -> bool:
    with suppress(InputError):
        lines = [line for _, line in numbered_lines(path)[:8]]
        names = (
            re.search(r"[A-Za-z*]", line) and not re.match(r"[-+\d.]+([\s,;]|$)", line) for line in lines[2:]
        )
        return len(lines) >= 7 and re.match(r"\d+([\s,;]|$)", lines[1]) is not None and all(names)
    return False


def has_existing_files(index: Path) -> bool:
    return any(each.is_file() for each in _listed_paths(index).values())


def read_lowestoft_index(
    index: Path, reading: CandidateReader
) -> tuple[dict[TableKind, TableCandidate], list[str]]:
    """Its files and a note. Many leave out the landings, so the files say where the list starts."""
    listed = {place: reading.candidate_for_file(path) for place, path in _listed_paths(index).items()}
    as_placed, shifted = (
        {
            _KIND_BY_POSITION[place + shift]: entry
            for place, entry in listed.items()
            if place + shift in _KIND_BY_POSITION
        }
        for shift in (0, 1)
    )
    files = max(as_placed, shifted, key=_agreement_score)
    for kind, entry in files.items():
        is_shared = sum(other.path == entry.path for other in files.values()) > 1
        if not is_shared and (objection := _describe_mismatch(entry, kind)):
            raise InputError(f"{index} lists {entry.name} in the place of {kind}, but {objection}")
    return files, [f"{index.name} has no line for the landings, as its files show."] * (files is shifted)


def _agreement_score(files: Mapping[TableKind, TableCandidate]) -> int:
    landings = (first := files.get(TableKind.OBSERVED_CATCH)) and first.lowestoft
    is_no_total = bool(landings and landings.is_by_age)
    return sum(claim.kind is kind for kind, entry in files.items() for claim in entry.matches) - is_no_total


def _describe_mismatch(entry: TableCandidate, kind: TableKind) -> str | None:
    if kind is TableKind.OBSERVED_CATCH:
        return None
    if table_names.is_contradicted_by_title(entry.title, kind):
        return f"its title is {entry.title!r}"
    named = [claim.kind for claim in entry.matches if claim.rank <= MatchRank.END_OF_NAME]
    is_backed = any(claim.kind is kind for claim in entry.matches)
    return f"its name says {named[0]}" if named and not is_backed else None


def _listed_paths(index: Path) -> dict[int, Path]:
    lines, files = numbered_lines(index)[:40], {}
    # An empty line keeps the place of a file that is missing, unless the whole index is double-spaced.
    spacing = min(later[0] - earlier[0] for earlier, later in pairwise(lines[1:]))
    for number, line in lines[2:]:
        place, name = (number - lines[1][0]) // spacing, line[:200].replace("\\", "/")
        if place in _KIND_BY_POSITION and name.strip("*"):
            nearby = (find_sibling_file(index, each) for each in (name, name.split()[0]))
            files[place] = next(filter(None, nearby), index.parent / name)
    return files
