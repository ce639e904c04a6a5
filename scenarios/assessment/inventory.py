"""Works out which file of an assessment holds what."""

import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from limanda.scenarios.assessment.lowestoft import TABLE_SUFFIXES, has_header, numbered_lines, type_code
from limanda.sim.errors import InputError, unknown


class Role(NamedTuple):
    """Patterns for a file's name and title, and its type code, which is also its place in an index."""

    name: str
    title: str
    code: int | None = None


ROLES = {
    "numbers": Role("n|n.?at.?age|naa|stock.?n|numbers", r"(stock|population).?(numbers|n\b)|^n at age"),
    "f": Role("f|f.?at.?age|faa|harvest", r"fishing.?mortality|^f at age"),
    "natural-mortality": Role("nm|natmor|m", r"natural.?mortality", 5),
    "maturity": Role("mo|matprop|mat|maturity", r"matur|prop.mat", 6),
    "stock-weight": Role("sw|west|stock.?wt", r"stock.*weight|weight.*stock", 4),
    "catch-weight": Role("cw|weca|catch.?wt", r"catch.*weight|weight.*catch", 3),
    "catch-numbers": Role("cn|canum|catch.?n(umbers)?", r"catch.*(numbers|\.no)", 2),
    "f-before-spawning": Role("pf|fprop|prop.?f", r"\bf\b.*spawning|prop\.f", 7),
    "m-before-spawning": Role("pm|mprop|prop.?m", r"\bm\b.*spawning|prop\.m\b", 8),
    "landed-fraction": Role("lf|land.?frac", r"land.*frac|(proportion|fraction).*land"),
    "landings-weight": Role("lw|wela|landings.?wt", r"land.*weight|weight.*land"),
    "discards-weight": Role("dw|wedi|discards.?wt", r"\bdis.*weight|weight.*discard"),
    "landings-numbers": Role("ln|lanum|landings.?n(umbers)?", r"landings.*numbers"),
    "discards-numbers": Role("dn|dinum|discards.?n(umbers)?", r"discards?.*numbers"),
}
_TEXT_SUFFIXES = ("", ".dat", ".txt", ".prn", ".low", ".idx", ".ind")


class Inventory(NamedTuple):
    files: dict[str, Path]
    unused: list[Path]


def take_inventory(path: Path, named: Mapping[str, str | Path]) -> Inventory:
    """Go by what the user names, then by the index, then by names, titles and last, as least sure,
    type codes.
    """
    for stray in named.keys() - ROLES.keys():
        raise InputError(unknown("kind of file", stray, ROLES))
    if not path.is_dir() and not _is_index(numbered_lines(path)):
        raise InputError(f"{path} is not an index of Lowestoft files; give the index, or the folder")
    folder = path if path.is_dir() else path.parent
    visible = sorted(each for each in folder.iterdir() if each.is_file() and each.name[0] not in ".~")
    texts = {each: _lines(each) for each in visible if each.suffix.lower() in _TEXT_SUFFIXES}
    indexes = (
        [each for each, lines in texts.items() if _is_index(lines) and _leads_somewhere(each)]
        if path.is_dir()
        else [path]
    )
    if len(indexes) > 1:
        raise InputError(
            f"{folder} has several index files; give one: {', '.join(each.name for each in indexes)}"
        )
    files = (_listed_in(indexes[0]) if indexes else {}) | {role: Path(each) for role, each in named.items()}
    headed = {each: lines for each, lines in texts.items() if has_header(lines)}

    def by_name(role: Role, each: Path) -> bool:
        readable = each in texts or each.suffix.lower() in TABLE_SUFFIXES
        return readable and re.fullmatch(rf"(.*[\W_])?({role.name})", each.stem, re.IGNORECASE) is not None

    def by_ending(role: Role, each: Path) -> bool:
        return (
            each in headed
            and len(ending := role.name.split("|")[0]) > 1
            and each.stem.lower().endswith(ending)
        )

    def by_title(role: Role, each: Path) -> bool:
        return each in headed and re.search(role.title, headed[each][0][1], re.IGNORECASE) is not None

    def by_code(role: Role, each: Path) -> bool:
        unexplained = each in headed and not any(by_title(other, each) for other in ROLES.values())
        return unexplained and role.code is not None and type_code(headed[each]) == role.code

    for matches in (by_name, by_ending, by_title, by_code):
        # The shortest names come last, so that catch_n is not taken for n.
        for name, role in reversed(ROLES.items()) if matches is by_name else ROLES.items():
            taken = {each.resolve() for each in (*files.values(), *indexes)}
            found = [
                each
                for each in visible
                if name not in files
                and each.resolve() not in taken
                and matches(role, each)
                and not _contradicts(name, texts.get(each, []))
            ]
            if len(found) > 1:
                listing = " or ".join(each.name for each in found[:4])
                raise InputError(f"{folder}: {name} could be in {listing}; name it with --file {name}=FILE")
            if found:
                files[name] = found[0]
    taken = {each.resolve() for each in (*files.values(), *indexes)}
    return Inventory(files, [each for each in visible if each.resolve() not in taken])


def _lines(path: Path) -> list[tuple[int, str]]:
    try:
        return numbered_lines(path)
    except InputError:
        return []  # If it is needed, reading it in earnest will say what is wrong.


def _is_index(lines: list[tuple[int, str]]) -> bool:
    return (
        len(lines) >= 8
        and lines[1][1].split()[0].isdecimal()
        and all(
            re.search(r"[A-Za-z*]", line) and not re.match(r"[-+\d.]+(\s|$)", line) for _, line in lines[2:8]
        )
    )


def _leads_somewhere(index: Path) -> bool:
    return any(each.is_file() for each in _entries(index).values())


def _contradicts(name: str, lines: list[tuple[int, str]]) -> bool:
    """Whether a file's title says that it holds something else.

    A catch file is often copied for its parts.
    """
    fits = [
        other
        for other, role in ROLES.items()
        if has_header(lines) and re.search(role.title, lines[0][1], re.IGNORECASE)
    ]
    return bool(fits) and name not in fits and f"catch-{name.partition('-')[2]}" not in fits


def _listed_in(index: Path) -> dict[str, Path]:
    files = _entries(index)
    for name, path in files.items():
        if _contradicts(name, lines := _lines(path)):
            raise InputError(
                f"{index} lists {path.name} in the place of {name}, but its title is {lines[0][1]!r}"
            )
    return files


def _entries(index: Path) -> dict[str, Path]:
    """Indexes were often written on Windows, so letter case and the folders in them count for little."""
    lines, files = numbered_lines(index), {}
    # An empty line keeps the place of a file that is missing, unless the whole index is double-spaced.
    spacing = min(later[0] - earlier[0] for earlier, later in pairwise(lines[1:]))
    listed = {(number - lines[1][0]) // spacing: line.replace("\\", "/") for number, line in lines}
    beside = {each.name.lower(): each for each in index.parent.iterdir()}
    for name, role in ROLES.items():
        if role.code and (entry := listed.get(role.code, "")).strip("*"):
            nearby = (beside.get(each.rpartition("/")[2].lower()) for each in (entry, entry.split()[0]))
            files[name] = next(filter(None, nearby), index.parent / entry[:200])
    return files
