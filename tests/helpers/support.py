"""The helpers that most tests share.

They build small made-up fisheries whose results can be worked out by hand, check results and errors, record
what scripts say, and write tables and files.
"""

import io
import re
import textwrap
from pathlib import Path

import attrs
import numpy as np
import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

from limanda.entities import ConstantRecruitment, Fleet, Gear, Stock
from limanda.scenarios import Scenario
from limanda.sim import Event, InputError

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
NUMBERS = np.array([1000.0, 700, 400, 300])
WEIGHT = np.array([0.2, 0.7, 1.3, 2.1])
MATURITY = np.array([0, 0.4, 0.9, 1])
SELECTIVITY = np.array([0.2, 0.7, 1, 0.9])
M, Q = 0.25, 0.004
GEAR = "fleets.trawl.catches.fish"


def stock(**changes):
    """Return a stock of four ages with constant recruitment. Keywords override its settings."""
    usual = {
        "ages": (1, 4),
        "plus_group": True,
        "numbers": NUMBERS,
        "natural_mortality": M,
        "weight": WEIGHT,
        "maturity": MATURITY,
        "spawning_time": 0.3,
        "recruitment": ConstantRecruitment(mean=900),
    }
    return Stock(**usual | changes)


def fleet(effort=100, gear=None, **changes):
    """Return a fleet that catches the stock "fish". `gear` overrides the settings of its gear."""
    catches = {"fish": Gear(**{"catchability": Q, "selectivity": SELECTIVITY} | (gear or {}))}
    return Fleet(**{"effort": effort, "catches": catches} | changes)


def fishery(*timeline, fish=None, trawl=None, **changes):
    """Return a scenario of 2001 to 2005 with the stock "fish" and the fleet "trawl"."""
    usual = {
        "years": (2001, 2005),
        "stocks": {"fish": fish or stock()},
        "fleets": {"trawl": trawl or fleet()},
    }
    return Scenario(**usual | changes, timeline=timeline)


def grounds(*timeline, richness=(0.5, 0.3, 0.2), **changes):
    """Return a `fishery` with areas A, B and C. `richness` shares out the recruits, and no fish move."""
    shares = dict(zip("ABC", richness, strict=True))
    return fishery(*timeline, **{"areas": list("ABC"), "fish": stock(recruit_areas=shares)} | changes)


def baranov(f, years=1.0, numbers=NUMBERS, other=0.0):
    """Return the tonnes that the Baranov catch equation gives at a fully selected F of `f`.

    `other` is the F of another fleet with the same selectivity.
    """
    total = (f + other) * SELECTIVITY + M
    return float(np.sum(numbers * WEIGHT * f * SELECTIVITY / total * -np.expm1(-total * years)))


def days_of(times):
    """Convert decimal years to calendar days since 1970."""
    months, part = np.divmod(12 * (np.asarray(times) - 1970), 1)
    first, following = (
        (months.astype(int) + offset).astype("M8[M]").astype("M8[D]").astype(int) for offset in (0, 1)
    )
    return first + part * (following - first)


def efforts(run, year=2001, name="trawl"):
    """Return a fleet's effort in each area in one year."""
    return run.fleets.filter(year=year, fleet=name, stock="fish")["effort"].to_numpy()


def refused(*words):
    """Return a context manager that expects an `InputError` whose message has all these words."""
    return pytest.raises(InputError, match="(?s)" + "".join(f"(?=.*{re.escape(word)})" for word in words))


def same(one, other, tolerance=1e-9):
    """Assert that two tables are equal, with a tolerance for columns of floats."""
    assert one.columns == other.columns and one.height == other.height
    for a, b in zip(one, other, strict=True):
        if a.dtype.is_float():
            np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, err_msg=a.name)
        else:
            assert_frame_equal(a.to_frame(), b.to_frame())


def _text(rows, separator=",", end="\n", number=str, header=str):
    """Return rows as delimited text. `number` formats each number, and `header` each column's name."""
    lines = [
        map(header, rows[0]),
        *([cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows[1:]),
    ]
    return end.join(separator.join(line) for line in lines) + end


def _workbook(rows):
    """Return rows as the bytes of an Excel workbook, with a title above and an empty column to the left."""
    with xlsxwriter.Workbook(content := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "A title")
        for at, row in enumerate(rows, 2):
            sheet.write_row(at, 1, row)
    return content.getvalue()


def _parquet(rows):
    """Return rows as the bytes of a Parquet file."""
    columns = {name: list(cells) for name, *cells in zip(*rows, strict=True)}
    pl.DataFrame(columns, strict=False).write_parquet(content := io.BytesIO())
    return content.getvalue()


def _continental(value):
    """Format a number as 12.345,6, but leave plain any whole number that could be a year."""
    return f"{value:,}".translate(str.maketrans(",.", ".,")) if value > 2100 or value % 1 else str(value)


FORMS = {
    "plain": lambda rows: _text(rows).encode(),
    "byte-order mark": lambda rows: _text(rows).encode("utf-8-sig"),
    "utf-16 with tabs": lambda rows: _text(rows, "\t", "\r\n").encode("utf-16"),
    "windows code page": lambda rows: _text(rows, end="\r\n").encode("cp1252"),
    "old mac line ends": lambda rows: _text(rows, end="\r").encode(),
    "spaced": lambda rows: _text(rows, "   ").encode(),
    "single spaces": lambda rows: _text(rows, " ").encode(),
    "semicolons and decimal commas": lambda rows: _text(rows, ";", number=_continental).encode(),
    "quoted thousands": lambda rows: _text(
        rows, number=lambda v: f'"{v:,}"' if v > 2100 else str(v)
    ).encode(),
    "spaced thousands": lambda rows: _text(
        rows, ";", number=lambda v: f"{v:,}".replace(",", "\u00a0" if v > 2100 else "")
    ).encode(),
    "titles": lambda rows: f"Survey of 2020, by us\nVersion,2\n\n# a note\n{_text(rows)}".encode(),
    "empty rows and columns": lambda rows: _text([["", *row, ""] for row in rows], end="\n,,\n\n").encode(),
    "untidy headers": lambda rows: _text(
        rows, header=lambda name: f" {name.upper()} " + ("(cm)" if name == "length" else "")
    ).encode(),
    "unsorted": lambda rows: _text([rows[0], *rows[:0:-1]]).encode(),
    "workbook": _workbook,
    "parquet": _parquet,
}
"""Ways to save a table, from its rows to bytes."""


def lowestoft(folder, **changes):
    """Write a small made-up assessment of 2001-2006 and ages 1-3 as Lowestoft files, and return the folder.

    A keyword such as `n__txt` replaces the lines of the file n.txt, or leaves the file out if it is None.
    """

    def file(title, code, layout, *rows):
        return [title, f"1 {code}", "2001 2006", "1 3", str(layout), *rows]

    numbers = [
        f"{recruits} {500 + 60 * at} 300" for at, recruits in enumerate((800, 1250, 1000, 1000, 500, 2000))
    ]
    files = {
        "n.txt": file("Stock numbers", 12, 1, *numbers),
        "f.txt": file("Fishing mortality", 11, 1, *["0.1 0.4 0.4"] * 5, "0.2 0.6 1.0"),
        "x_nm.dat": file("Natural mortality", 5, 3, "0.2"),
        "x_mo.dat": file("Maturity", 6, 2, "0 0.5 1"),
        "x_sw.dat": file("Stock weights", 4, 1, *["0.1 0.4 0.9"] * 5, "0.3 0.6 1.1"),
        "x_pf.dat": file("F before spawning", 7, 4, *["0.25"] * 6),
        "x_pm.dat": file("M before spawning", 8, 5, *["0.25"] * 6),
    }
    Path(folder).mkdir(exist_ok=True)
    for name, lines in (files | {name.replace("__", "."): lines for name, lines in changes.items()}).items():
        if lines is not None:
            Path(folder, name).write_text("\n".join(lines) + "\n")
    return Path(folder)


@attrs.frozen(kw_only=True)
class Said(Event):
    """The event that `say` logs."""

    words: str


def say(world, *things):
    """Log some values from a script as one line of text, which `said` reads back."""
    world.calendar.emit(Said(words=" ".join(map(str, things))))


def said(run):
    """Return the lines that scripts logged with `say`, as a list for each replicate."""
    events = run.log.of(Said)
    return [events.filter(replicate=replicate)["words"].to_list() for replicate in run.replicates]


def copied(folder, to):
    """Copy a folder, and return the copy's path. `shutil.copytree` calls a function that Wine lacks."""
    for path in (folder, *sorted(folder.rglob("*"))):
        target = Path(to, path.relative_to(folder))
        if path.is_dir():
            target.mkdir(parents=True)
        else:
            target.write_bytes(path.read_bytes())
    return Path(to)


def written(path, text="mine"):
    """Write text to a file without its indentation, making any missing folders, and return the path."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text), "utf-8")
    return path


def names_in(folder="."):
    """Return the sorted names of the files and folders in a folder."""
    return sorted(path.name for path in Path(folder).iterdir())
