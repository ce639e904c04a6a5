"""Tells which model wrote a file by what is in it, and hands it to that reader."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from attrs import evolve

from limanda.scenarios.files.compression import read_decompressed, read_first_bytes
from limanda.scenarios.files.r import binary, source
from limanda.scenarios.files.r.values import RValue
from limanda.scenarios.importing.assessment import Assessment, NotAnAssessment
from limanda.scenarios.importing.formats import agepro, asap, flstock, sam, stock_synthesis, wham
from limanda.sim.errors import InputError
from limanda.sim.files import decode_text

_MAX_SEARCH_DEPTH, _MAX_OBJECTS_PER_LEVEL = 3, 20_000


def read_model_output(path: Path, stock: str | None) -> Assessment | None:
    """None if it is of no such format. `stock` chooses among several."""
    start = read_first_bytes(path)
    if binary.is_serialised(start):
        return _read_r_assessment(binary.unserialise(read_decompressed(path), str(path)), stock)
    # Without its zeros, UTF-16 starts as any other text does.
    words = start.replace(b"\0", b"").decode("ascii", "ignore")
    if stock_synthesis.is_stock_synthesis(words):
        return stock_synthesis.read_stock_synthesis(decode_text(read_decompressed(path), path), str(path))
    if agepro.is_agepro(words):
        return agepro.read_agepro(decode_text(read_decompressed(path), path), path)
    if source.is_r_source(words) and path.suffix.lower() != ".r":
        return _read_r_assessment(source.parse(decode_text(read_decompressed(path), path), str(path)), stock)
    return None


def _read_r_assessment(value: RValue, stock: str | None) -> Assessment:
    readers = dict(_find_readers(value))
    if not readers:
        raise NotAnAssessment(
            f"{value.origin} holds no FLStock, no fit of SAM or WHAM, and no report of ASAP 3"
        )
    if len(readers) > 1 and stock not in readers:
        raise InputError(
            f"{value.origin} holds several stocks; choose one with --stock: {', '.join(readers)}"
        )
    name = stock if stock in readers else next(iter(readers))
    found = readers[name]()
    return evolve(found, unused=[*found.unused, *(f"its {other}" for other in readers if other != name)])


def _find_readers(whole: RValue) -> Iterator[tuple[str, Callable[[], Assessment]]]:
    """By name. They are looked for in lists too, such as an FLStocks, level by level."""
    level = [(list[str](), whole)]
    for _ in range(_MAX_SEARCH_DEPTH + 1):
        others: list[tuple[list[str], RValue]] = []
        for names, value in level[:_MAX_OBJECTS_PER_LEVEL]:
            if flstock.is_flstock(value):
                yield "-".join(names), partial(flstock.read_flstock, value)
            elif sam.is_sam(value):
                yield "-".join(names), partial(sam.read_sam, value)
            elif asap.is_asap(value):
                yield "-".join(names), partial(asap.read_asap, value)
            elif wham.is_wham(value):
                stocks = wham.read_stock_names(value)
                for at, own in enumerate(stocks):
                    yield "-".join(names + [own] * (len(stocks) > 1)), partial(wham.read_wham, value, at)
            elif len(others) < _MAX_OBJECTS_PER_LEVEL:
                others += [([*names, name], member) for name, member in value.members()]
        level = others
