"""Works out which file of an assessment holds what."""

import re
from collections.abc import Mapping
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
    "catch-numbers": Role("cn|canum|catch.?n", r"catch.*(numbers|\.no)", 2),
    "f-before-spawning": Role("pf|fprop|propf", r"\bf\b.*spawning|prop\.f", 7),
    "m-before-spawning": Role("pm|mprop|propm", r"\bm\b.*spawning|prop\.m\b", 8),
    "landed-fraction": Role("lf|land.?frac", r"land.*frac|(proportion|fraction).*land"),
    "landings-weight": Role("lw|wela|landings.?wt", r"land.*weight|weight.*land"),
    "discards-weight": Role("dw|wedi|discards.?wt", r"\bdis.*weight|weight.*discard"),
    "landings-numbers": Role("ln|lanum|landings.?n", r"landings.*numbers"),
    "discards-numbers": Role("dn|dinum|discards.?n", r"discards?.*numbers"),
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
    indexes = [each for each, lines in texts.items() if _is_index(lines)] if path.is_dir() else [path]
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
                if name not in files and each.resolve() not in taken and matches(role, each)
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


def _listed_in(index: Path) -> dict[str, Path]:
    """Indexes were often written on Windows, so letter case and the folders in them count for little."""
    lines, files = numbered_lines(index), {}
    beside = {each.name.lower(): each for each in index.parent.iterdir()}
    for name, role in ROLES.items():
        if (
            role.code
            and role.code + 1 < len(lines)
            and (entry := lines[role.code + 1][1].replace("\\", "/")).strip("*")
        ):
            spellings = (entry, entry.split()[0])
            nearby = (beside.get(each.rpartition("/")[2].lower()) for each in spellings)
            files[name] = next(filter(None, nearby), index.parent / entry)
    return files
