"""Recognises which assessment model a file belongs to, and calls the reader for that model.

The file's content decides, and not its name. Stock Synthesis and AGEPRO have text formats of their own.
FLStock, SAM, ASAP and WHAM are R objects, so such a file is parsed first and then searched for them.
"""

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

_MAX_SEARCH_DEPTH = 3
"""How many levels of nested R lists are searched for an assessment."""
_MAX_OBJECTS_PER_LEVEL = 20_000
"""How many R objects are looked at on each of those levels."""


def read_model_output(path: Path, stock: str | None) -> Assessment | None:
    """Read the assessment in a model's file, or return None if the file has none of the models' formats.

    `stock` chooses one by name where the file holds several. A file of R data that holds no assessment raises
    `NotAnAssessment`.
    """
    first_bytes = read_first_bytes(path)
    if binary.is_serialised(first_bytes):
        return _read_r_assessment(binary.unserialise(read_decompressed(path), str(path)), stock)
    # Without its zero bytes, UTF-16 starts as any other text does.
    start = first_bytes.replace(b"\0", b"").decode("ascii", "ignore")
    if stock_synthesis.is_stock_synthesis(start):
        return stock_synthesis.read_stock_synthesis(decode_text(read_decompressed(path), path), str(path))
    if agepro.is_agepro(start):
        return agepro.read_agepro(decode_text(read_decompressed(path), path), path)
    if source.is_r_source(start) and path.suffix.lower() != ".r":  # An R script may start as data do.
        text = decode_text(read_decompressed(path), path)
        return _read_r_assessment(source.parse(text, str(path)), stock)
    return None


def _read_r_assessment(value: RValue, stock: str | None) -> Assessment:
    """Read the only assessment in an R object, or the one named `stock`. Any others are listed as unused."""
    readers = dict(_find_readers(value))
    if not readers:
        raise NotAnAssessment(
            f"{value.origin} holds no FLStock, no fit of SAM or WHAM, and no report of ASAP 3"
        )
    if len(readers) > 1 and stock not in readers:
        raise InputError(
            f"{value.origin} holds several stocks; choose one with --stock: {', '.join(readers)}"
        )
    chosen_name = stock if stock in readers else next(iter(readers))
    assessment = readers[chosen_name]()
    other_stocks = [f"its {name}" for name in readers if name != chosen_name]
    return evolve(assessment, unused=[*assessment.unused, *other_stocks])


def _find_readers(root: RValue) -> Iterator[tuple[str, Callable[[], Assessment]]]:
    """Yield the name of each assessment in an R object, with a function that reads the assessment.

    Lists, such as FLR's FLStocks, are searched level by level. A name is the path to the assessment, joined
    by hyphens, so `stocks$cod` is "stocks-cod". A WHAM fit of several stocks yields one name for each stock.
    """
    level: list[tuple[list[str], RValue]] = [([], root)]
    for _ in range(_MAX_SEARCH_DEPTH + 1):
        next_level: list[tuple[list[str], RValue]] = []
        for names, value in level[:_MAX_OBJECTS_PER_LEVEL]:
            if flstock.is_flstock(value):
                yield "-".join(names), partial(flstock.read_flstock, value)
            elif sam.is_sam(value):
                yield "-".join(names), partial(sam.read_sam, value)
            elif asap.is_asap(value):
                yield "-".join(names), partial(asap.read_asap, value)
            elif wham.is_wham(value):
                stock_names = wham.read_stock_names(value)
                for stock_index, stock_name in enumerate(stock_names):
                    stock_path = [*names, stock_name] if len(stock_names) > 1 else names
                    yield "-".join(stock_path), partial(wham.read_wham, value, stock_index)
            elif len(next_level) < _MAX_OBJECTS_PER_LEVEL:
                next_level += [([*names, name], member) for name, member in value.members()]
        level = next_level
