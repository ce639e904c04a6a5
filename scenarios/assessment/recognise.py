"""Tells an assessment's format by what is in its files, and adds what the user supplies."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from attrs import evolve, frozen

from limanda.entities.parameters.errors import under
from limanda.entities.parameters.numbers import Within, as_list
from limanda.scenarios.assessment.assessment import ALL_FLEETS, Assessment, ByYearAndAge, NotAnAssessment
from limanda.scenarios.assessment.formats import agepro, asap, flstock, folder, sam, synthesis, wham
from limanda.scenarios.assessment.formats.entries import TABLE_SUFFIXES, TEXT_SUFFIXES, Reading
from limanda.scenarios.assessment.formats.index import is_index
from limanda.scenarios.assessment.kinds import BY_YEAR_ALONE, SHARES, Kind
from limanda.scenarios.files.packing import first_bytes, read_unpacked
from limanda.scenarios.files.r import binary, source
from limanda.scenarios.files.r.values import RValue
from limanda.scenarios.files.text import decode, read_bytes
from limanda.scenarios.files.trouble import attempting
from limanda.scenarios.files.workbooks import is_workbook
from limanda.sim.errors import InputError

FORMATS = (
    "a folder of tables or Lowestoft files, an FLStock, a SAM or WHAM fit, ASAP's RDAT, "
    "Stock Synthesis's Report.sso, or AGEPRO's input"
)
NO_FILE = "none"
_NEEDED = {
    Kind.NUMBERS: "estimates of stock numbers at age",
    Kind.F: "estimates of F at age",
    Kind.NATURAL_MORTALITY: "natural mortality",
    Kind.MATURITY: "maturity",
    Kind.STOCK_WEIGHT: "weights at age",
}
_DEEPEST, _MOST_OBJECTS = 3, 20_000


@frozen(kw_only=True)
class Request:
    """What the user says about the files."""

    reading: Reading
    stock: str | None
    files: Mapping[Kind, str | Path]
    values: Mapping[Kind, object]

    @property
    def given(self) -> Collection[Kind]:
        return {*self.files, *self.values}


def read_assessment(path: Path, request: Request) -> Assessment:
    for kind in request.files.keys() & request.values.keys():
        raise InputError(f"{kind} is given both as a file and as a value")
    with attempting(f"read {path}"):
        found = _supplied(_in_folder(path, request) if path.is_dir() else _in_file(path, request), request)
        if (sheet := request.reading.sheet) and not any(
            is_workbook(first_bytes(each)) for each in found.files
        ):
            raise InputError(f"no workbook is read from {path}, so there is no sheet {sheet!r}")
    if problems := [*_lacks(found), *_doubts(found, request)]:
        raise InputError(" ".join(problems))
    return found


def _in_folder(path: Path, request: Request) -> Assessment:
    """Its own tables, or with those of its inner folders, or else the one file that is a whole assessment."""
    for with_inner in (False, True):
        files = folder.files_in(path, with_inner=with_inner)
        tables = folder.read_folder(path, files, request.reading, request.given)
        if not _still_lacking(tables, request):
            return tables
    wholes, failures = {}, []
    for file in (each for each in files if each not in tables.files):
        try:
            wholes[file] = _whole(file, request)
        except NotAnAssessment:
            if len(files) == 1:
                raise
        except InputError as error:
            failures.append(error)
    complete = {file: each for file, each in wholes.items() if not _still_lacking(each, request)}
    if len(complete) > 1:
        names = ", ".join(each.relative_to(path).as_posix() for each in complete)
        raise InputError(f"{path} has several assessments; give one: {names}")
    if failures and not complete:
        raise failures[0]
    for found in complete.values() or ([] if tables.tables else wholes.values()):
        others = [each.relative_to(path).as_posix() for each in files if each not in found.files]
        return evolve(found, unused=[*found.unused, *others])
    return tables


def _in_file(path: Path, request: Request) -> Assessment:
    if not path.is_file():
        read_bytes(path)  # For its error, which suggests a name.
    if is_index(path):
        return folder.read_folder(
            path, folder.files_in(path.parent, with_inner=False), request.reading, request.given
        )
    return _whole(path, request)


def _still_lacking(found: Assessment, request: Request) -> bool:
    given = {*request.given, *[Kind.STOCK_WEIGHT] * (Kind.CATCH_WEIGHT in request.given)}
    return bool(set(found.lacks) - given)


def _whole(path: Path, request: Request) -> Assessment:
    found = _model_output(path, request.stock) or _several_tables(path, request)
    return evolve(found, files=[path, *found.files])


def _model_output(path: Path, stock: str | None) -> Assessment | None:
    start = first_bytes(path)
    if binary.is_serialised(start):
        return _from_r(binary.unserialise(read_unpacked(path), str(path)), stock)
    # Without its zeros, UTF-16 starts as any other text does.
    words = start.replace(b"\0", b"").decode("ascii", "ignore")
    if synthesis.is_synthesis(words):
        return synthesis.read_synthesis(decode(read_unpacked(path), path), str(path))
    if agepro.is_agepro(words):
        return agepro.read_agepro(decode(read_unpacked(path), path), path)
    if source.is_source(words) and path.suffix.lower() != ".r":
        return _from_r(source.parse(decode(read_unpacked(path), path), str(path)), stock)
    return None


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
            return folder.read_entries(str(path), parts, reading, request.given, {})
    raise NotAnAssessment(f"{path} is not an assessment that can be read. Give {FORMATS}.{why}")


def _from_r(value: RValue, stock: str | None) -> Assessment:
    readers = dict(_readers_in(value))
    if not readers:
        raise NotAnAssessment(
            f"{value.where} holds no FLStock, no fit of SAM or WHAM, and no report of ASAP 3"
        )
    if len(readers) > 1 and stock not in readers:
        raise InputError(f"{value.where} holds several stocks; choose one with --stock: {', '.join(readers)}")
    name = stock if stock in readers else next(iter(readers))
    found = readers[name]()
    return evolve(found, unused=[*found.unused, *(f"its {other}" for other in readers if other != name)])


def _readers_in(whole: RValue) -> Iterator[tuple[str, Callable[[], Assessment]]]:
    """By name. They are looked for in lists too, such as an FLStocks, level by level."""
    level = [(list[str](), whole)]
    for _ in range(_DEEPEST + 1):
        others: list[tuple[list[str], RValue]] = []
        for names, value in level[:_MOST_OBJECTS]:
            if flstock.is_flstock(value):
                yield "-".join(names), partial(flstock.read_flstock, value)
            elif sam.is_sam(value):
                yield "-".join(names), partial(sam.read_sam, value)
            elif asap.is_asap(value):
                yield "-".join(names), partial(asap.read_asap, value)
            elif wham.is_wham(value):
                stocks = wham.stocks_in(value)
                for at, own in enumerate(stocks):
                    yield "-".join(names + [own] * (len(stocks) > 1)), partial(wham.read_wham, value, at)
            elif len(others) < _MOST_OBJECTS:
                others += [([*names, name], member) for name, member in value.members()]
        level = others


def _supplied(found: Assessment, request: Request) -> Assessment:
    for kind, file in request.files.items():
        if str(file).lower() == NO_FILE:
            found = found.with_table(kind, {})
            continue
        path = Path(file).expanduser()
        name = (
            path.resolve().relative_to(root).as_posix()
            if path.resolve().is_relative_to(root := _root(found))
            else ""
        )
        unused = [each for each in found.unused if each != name]
        found = evolve(
            found.with_table(kind, _named(kind, path, request)), files=[*found.files, path], unused=unused
        )
    for kind, value in request.values.items():
        found = found.with_table(kind, {ALL_FLEETS: _constant(kind, value, found.tables.get(Kind.NUMBERS))})
    return found


def _root(found: Assessment) -> Path:
    path = Path(found.origin).resolve()
    return path if path.is_dir() else path.parent


def _named(kind: Kind, path: Path, request: Request) -> Mapping[str, ByYearAndAge]:
    """By fleet. The file may be a table, or anything larger that holds one."""
    if path.is_file() and (other := _model_output(path, request.stock)):
        by_fleet = {
            name: own[kind] for name, own in {ALL_FLEETS: other.tables, **other.fleets}.items() if kind in own
        }
        if not by_fleet:
            raise InputError(f"{path} has no {kind}")
        return by_fleet if len(by_fleet) > 1 else {ALL_FLEETS: next(iter(by_fleet.values()))}
    file = request.reading.file(path)
    parts = [file] if file.lowestoft or kind in BY_YEAR_ALONE else request.reading.parts_of(file)
    return request.reading.read(
        parts[0] if len(parts) == 1 else folder.surest(str(path), parts, kind) or file, kind
    )


def _constant(kind: Kind, value: object, numbers: ByYearAndAge | None) -> ByYearAndAge:
    if kind in (Kind.NUMBERS, Kind.F, *BY_YEAR_ALONE):
        raise InputError(f"{kind} changes from year to year, so give it as a file")
    with under(f"the value of {kind}"):
        values = [Within(0, 1 if kind in SHARES else np.inf)(each) for each in as_list(value) or [value]]
    ages = numbers.ages if numbers and len(values) > 1 else None
    if numbers and len(values) != len(ages or "1"):
        raise InputError(
            f"{kind} has {len(values)} values; expected one, or one for each age of {numbers.origin}"
        )
    return ByYearAndAge("the value given", None, ages, np.array([values[: len(ages or "1")]], float))


def _lacks(found: Assessment) -> Sequence[str]:
    if not (lacks := found.lacks):
        return []
    if not (found.tables or found.fleets):
        return [
            f"{found.origin} holds no assessment. Give {FORMATS}; or name each table with --file KIND=FILE.",
            *_unused(found),
        ]
    constant = {Kind.NATURAL_MORTALITY: "0.2", Kind.MATURITY: "0,0.5,1,..."}
    return [
        f"{found.origin} has no {' and no '.join(_NEEDED[kind] for kind in lacks)}.",
        *["Estimates are the output of an assessment model, and not among its inputs."]
        * (lacks[0] in (Kind.NUMBERS, Kind.F)),
        f"Supply {'them' if len(lacks) > 1 else 'it'} with "
        f"{' '.join(f'--file {kind}=FILE' for kind in lacks)},",
        "where a FILE is a table by year and age, a Lowestoft file, or a model's output.",
        *(
            f"For all years alike, --value {kind}={constant[kind]} will do."
            for kind in lacks
            if kind in constant
        ),
        *_unused(found),
    ]


def _unused(found: Assessment) -> list[str]:
    return [f"Not used: {', '.join(found.unused[:30])}."] * bool(found.unused)


def _doubts(found: Assessment, request: Request) -> list[str]:
    named = {Path(file).expanduser().resolve() for file in request.files.values()}
    return [
        f"{path} may hold {kind}: if so, give --file {kind}={path}, and if not, --file {kind}={NO_FILE}."
        for kind, path in found.doubts.items()
        if path.resolve() not in named
    ]
