"""An assessment that is a set of tables: a folder as ICES TAF has it, Lowestoft files, or a workbook."""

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
_SSB_TABLE_NAME = re.compile(r".*(summary|ssb)")
_TOTALS_TABLE_NAME = re.compile(
    rf"{_SSB_TABLE_NAME.pattern}|.*fbar|(total)?(catch(es)?|landings|yield)(est|fit|sop|obs)?"
)
_REFERENCE_POINTS_TABLE_NAME = re.compile(r".*(ref(erence)?(pts|points?)|brps?)")


def list_files(folder: Path, *, with_inner: bool) -> list[Path]:
    """TAF's report and boot folders repeat the names with other contents, so only some are looked into."""
    listed = sorted(each for each in folder.iterdir() if each.name[0] not in ".~")
    inner = [each for each in listed if with_inner and each.is_dir() and _SUBFOLDER_NAME.fullmatch(each.name)]
    return [each for each in listed if each.is_file()] + [
        file for each in inner for file in list_files(each, with_inner=False)
    ]


def read_folder(
    path: Path, files: Sequence[Path], reading: CandidateReader, given: Collection[TableKind]
) -> Assessment:
    """`path` is the folder, or an index in it. The kinds that are `given` are not looked for."""
    folder = path if path.is_dir() else path.parent
    texts = [each for each in files if each.suffix.lower() in TEXT_SUFFIXES]
    indexes = (
        [each for each in texts if is_lowestoft_index(each) and has_existing_files(each)]
        if path.is_dir()
        else [path]
    )
    if len(indexes) > 1:
        raise InputError(
            f"{folder} has several index files; give one: {', '.join(each.name for each in indexes)}"
        )
    listed, notes = read_lowestoft_index(indexes[0], reading) if indexes else ({}, [])
    for kind, entry in listed.items():
        if kind not in (*given, *YEAR_ONLY_KINDS) and not entry.path.is_file():
            raise InputError(
                f"{indexes[0]} lists {entry.name} for {kind}, but there is no such file. "
                f"Name another with --file {kind}=FILE, or go without with --file {kind}=none."
            )
    taken = {each.resolve() for each in (*indexes, *(entry.path for entry in listed.values()))}
    names = {each: each.relative_to(folder).as_posix() for each in files if each.resolve() not in taken}
    readable = {each for each in names if each.suffix.lower() in (*TEXT_SUFFIXES, *TABLE_SUFFIXES)}
    entries = [reading.candidate_for_file(each, name) for each, name in names.items() if each in readable]
    source = read_candidates(str(path), entries, reading, given, listed)
    others = [name for each, name in names.items() if each not in readable]
    return evolve(source, notes=notes, unused=[*source.unused, *others])


def read_candidates(
    origin: str,
    entries: Sequence[TableCandidate],
    reading: CandidateReader,
    given: Collection[TableKind],
    listed: Mapping[TableKind, TableCandidate],
) -> Assessment:
    """`listed` are those whose kind is known."""
    chosen = {kind: entry for kind, entry in listed.items() if kind not in (*given, *YEAR_ONLY_KINDS)}
    for kind in table_names.NAME_PATTERNS:
        if kind not in (*given, *chosen) and (entry := best_candidate(origin, entries, kind)):
            chosen[kind] = entry
    by_fleet: dict[str, dict[TableKind, ByYearAndAge]] = {ALL_FLEETS: {}}
    for kind, entry in chosen.items():
        for fleet, table in reading.read(entry, kind).items():
            by_fleet.setdefault(fleet, {})[kind] = table
    tables, unused, used = by_fleet.pop(ALL_FLEETS), [], list(chosen.values())
    points: dict[str, float] = {}
    for entry in (each for each in (*listed.values(), *entries) if each not in chosen.values()):
        try:
            totals = {
                kind: each
                for kind, each in _read_totals(entry, reading).items()
                if kind not in (*given, *tables)
            }
            own = (
                table_values.read_reference_points(entry.load_table())
                if _has_matching_label(entry, _REFERENCE_POINTS_TABLE_NAME)
                else {}
            )
        except InputError as error:
            if (
                entry.path.suffix.lower() in TABLE_SUFFIXES
                and _has_matching_label(entry, _SSB_TABLE_NAME)
                and TableKind.SSB not in given
            ):
                raise InputError(f"{error}. To go without that check, give --file ssb=none.") from None
            unused.append(f"{entry.name} ({error})")
            continue
        tables, points = tables | totals, points | own
        used += [entry] * bool(totals or own)
        unused += [entry.name] * (not (totals or own))
    source = Assessment(
        origin,
        "Lowestoft files" if any(entry.lowestoft for entry in chosen.values()) else "tables",
        tables,
        {name: own for name, own in by_fleet.items() if TableKind.F in own},
        reference_points=points,
        files=[entry.path for entry in used],
        unused=unused,
    )
    for name in by_fleet.keys() - source.fleets.keys():
        raise InputError(f"{origin} has {' and '.join(by_fleet[name])} of the fleet {name!r}, but not its F")
    return evolve(
        source,
        candidate_files=_find_candidate_files(source, [each for each in entries if each not in used], given),
    )


def best_candidate(origin: str, entries: Sequence[TableCandidate], kind: TableKind) -> TableCandidate | None:
    claims = {entry: claim.rank for entry in entries if (claim := entry.best_match) and claim.kind is kind}
    best = [entry for entry, sureness in claims.items() if sureness == min(claims.values())]
    if len(best) > 1 and claims[best[0]] is not MatchRank.PART_OF_NAME:
        listing = " or ".join(each.name for each in best[:4])
        raise InputError(f"{origin}: {kind} could be in {listing}; name it with --file {kind}=FILE")
    return best[0] if len(best) == 1 else None


def _has_matching_label(entry: TableCandidate, pattern: re.Pattern[str]) -> bool:
    return pattern.fullmatch("".join(table_names.split_words(entry.label))) is not None


def _read_totals(entry: TableCandidate, reading: CandidateReader) -> Mapping[TableKind, ByYearAndAge]:
    if lowestoft := entry.lowestoft:
        is_landings = lowestoft.type_code == 1 and lowestoft.layout_code in (4, 5)
        return (
            {TableKind.OBSERVED_CATCH: lowestoft.read(TableKind.OBSERVED_CATCH, reading.decimal)}
            if is_landings
            else {}
        )
    if entry.column or not _has_matching_label(entry, _TOTALS_TABLE_NAME):
        return {}
    totals, last = (
        table_values.read_totals(entry.load_table(), entry.label),
        table_names.split_words(entry.label)[-1],
    )
    if not totals and last == "ssb":
        return {TableKind.SSB: table_values.read_total(entry.load_table(), TableKind.SSB, entry.label)}
    left_out = {
        "sop": TableKind.CATCH,
        "obs": TableKind.CATCH,
        "est": TableKind.OBSERVED_CATCH,
        "fit": TableKind.OBSERVED_CATCH,
    }
    return {kind: each for kind, each in totals.items() if kind is not left_out.get(last)}


def _find_candidate_files(
    source: Assessment, unused: Sequence[TableCandidate], given: Collection[TableKind]
) -> dict[TableKind, Path]:
    """The unused entry that may hold each kind for which something else would stand in."""
    found, of_discards = (
        {*given, *filter(source.has_table, TableKind)},
        {TableKind.LANDED_FRACTION, TableKind.LANDINGS_NUMBERS, TableKind.DISCARDS_NUMBERS},
    )
    found |= of_discards if found & of_discards else set()
    found |= {TableKind.CATCH_WEIGHT} if TableKind.LANDINGS_WEIGHT in found else set()
    return {
        kind: entry.path
        for kind, hint in table_names.OPTIONAL_KIND_HINTS.items()
        for entry in reversed(unused)
        if kind not in found
        and not table_names.is_unrelated_table(entry.label)
        and (
            entry.best_match.kind is kind if entry.best_match else re.search(hint, entry.label, re.IGNORECASE)
        )
    }
