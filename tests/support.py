"""Small made-up fisheries whose results can be worked out by hand, and random ones for property tests."""

import io
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

from limanda.entities import ConstantRecruitment, Fleet, Gear, Stock
from limanda.scenarios import Scenario
from limanda.sim import InputError

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
NUMBERS = np.array([1000.0, 700, 400, 300])
WEIGHT = np.array([0.2, 0.7, 1.3, 2.1])
MATURITY = np.array([0, 0.4, 0.9, 1])
SELECTIVITY = np.array([0.2, 0.7, 1, 0.9])
M, Q = 0.25, 0.004
GEAR = "fleets.trawl.catches.fish"


def stock(**changes):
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
    catches = {"fish": Gear(**{"catchability": Q, "selectivity": SELECTIVITY} | (gear or {}))}
    return Fleet(**{"effort": effort, "catches": catches} | changes)


def fishery(*timeline, fish=None, trawl=None, **changes):
    usual = {
        "years": (2001, 2005),
        "stocks": {"fish": fish or stock()},
        "fleets": {"trawl": trawl or fleet()},
    }
    return Scenario(**usual | changes, timeline=timeline)


def grounds(*timeline, richness=(0.5, 0.3, 0.2), **changes):
    """Three areas that keep their own fish."""
    shares = dict(zip("ABC", richness, strict=True))
    return fishery(*timeline, **{"areas": list("ABC"), "fish": stock(recruit_areas=shares)} | changes)


def baranov(f, years=1.0, numbers=NUMBERS, other=0.0):
    """Tonnes caught at a fully selected F, beside another F with the same selectivity."""
    total = (f + other) * SELECTIVITY + M
    return float(np.sum(numbers * WEIGHT * f * SELECTIVITY / total * -np.expm1(-total * years)))


def efforts(run, year=2001, name="trawl"):
    return run.fleets.filter(year=year, fleet=name, stock="fish")["effort"].to_numpy()


def refused(*words):
    """Expect an error that says all these things."""
    return pytest.raises(InputError, match="(?s)" + "".join(f"(?=.*{re.escape(word)})" for word in words))


def same(one, other, tolerance=1e-9):
    assert one.columns == other.columns and one.height == other.height
    for a, b in zip(one, other, strict=True):
        if a.dtype.is_float():
            np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, err_msg=a.name)
        else:
            assert_frame_equal(a.to_frame(), b.to_frame())


def random_fishery(seed):
    """Up to two stocks, four areas and three fleets, with rules and regulations picked at random."""
    dice = np.random.default_rng(seed)

    def pick(*choices):
        return choices[dice.integers(len(choices))]

    areas = [f"area {number}" for number in range(pick(1, 2, 4))]

    def shares():
        weights = dice.random(len(areas)) * (dice.random(len(areas)) > 0.3)
        weights[dice.integers(len(areas))] += 0.1
        return dict(zip(areas, weights / weights.sum(), strict=True))

    def random_stock():
        first, count = pick(0, 1, 3), pick(2, 5)
        growth = {
            "model": "von-bertalanffy",
            "recruit_length": 1,
            "k": 0.4,
            "max_length": 8,
            "seasons": [0, 1],
        }
        return {
            "ages": [first, first + count - 1],
            "plus_group": pick(True, False),
            "numbers": dice.uniform(0, 1000, count) * pick(1, 1, 1, 0),
            "natural_mortality": dice.uniform(0, 0.6, count) * pick(1, 1, 0),
            "weight": {"curve": "table", "sizes": [0, 8], "values": [0.1, 3]},
            "maturity": {"curve": "logistic", "midpoint": 3, "slope": 1},
            "spawning_time": pick(0, 0.37, "11-30"),
            "growth": pick(None, None, growth | {"size_classes": [0.3, 0.7], "max_length_sd": 1}),
            "recruitment": pick({"model": "constant", "mean": 500}, {"model": "ricker", "a": 2, "b": 1e-3})
            | {"sigma": 0.5},
            "recruit_areas": shares(),
            "distribution": pick([], [{"on": "07-01", "shares": shares()}]),
            "mixing": pick(None, {"rates": {areas[0]: {areas[-1]: 1.5}}, "steps_per_year": 2})
            if areas[1:]
            else None,
        }

    stocks = {name: random_stock() for name in pick(["a"], ["a", "b"])}

    def random_fleet():
        gear = {
            "selectivity": {"curve": "ramp", "start": -1, "full": dice.uniform(1, 6)},
            "landed_fraction": dice.random(),
            "discard_survival": dice.random(),
            "price": 10,
        }
        rule = pick("fixed", "equal-cpue", "equal-cpue", "best-area", "gravity", "logit", "vessels")
        target = {"rule": "catch-target", "stock": "a", "tonnes": dice.uniform(0, 150)}
        return {
            "effort": pick(0, 0.3, 1.0, target, {"rule": "open-access", "initial": 0.2}),
            "max_effort": 3,
            "seasons": pick([1], [2, 0, 1]),
            "decisions_per_year": pick(1, 2, 3),
            "cost": {area: dice.uniform(1, 1000) for area in areas},
            "allocation": {"rule": rule, "measure": pick("catch", "profit"), "loyalty": pick(0, 0.4)},
            "catches": dict.fromkeys(pick(["a"], list(stocks)), gear),
        }

    quota = {"at": 2001, "action": "quota", "stock": "a", "tonnes": dice.uniform(0, 300), "carry_over": 0.2}
    entries = [
        quota | pick({}, {"by_area": shares()}, {"by_quarter": [0.25] * 4}, {"when_taken": "discard"}),
        {
            "at": "03-10",
            "until": "08-05",
            "action": "close",
            "areas": areas[0],
            "effort": pick("moved", "lost"),
        },
        {"at": 2002.2, "until": 2002.6, "action": "close", "effort": pick("moved", "lost")},
        {"at": 2002.45, "action": "die-off", "stock": "a", "fraction": pick(0.3, 1)},
        {"at": 2003.1, "action": "release", "stock": "a", "numbers": 200, "age": stocks["a"]["ages"][1]},
        {"at": 2002.7, "action": "ban-discards", "stock": "a"},
    ]
    manager = {
        "stock": "a",
        "survey": "s",
        "on": "10-01",
        "starts": "01-01",
        "lag": pick(0, 1),
        "max_change": pick(None, 0.3),
    }
    manager["rule"] = pick(
        {"rule": "constant-f", "f": 0.3}, {"rule": "hockey-stick", "trigger": 500, "f": 0.4}, "index-trend"
    )
    return Scenario(
        surveys={"s": {"stock": "a", "on": pick("01-01", "06-10"), "sigma": 0.2}},
        managers=pick({}, {"m": manager}),
        years=(2001, 2004),
        areas=areas,
        stocks=stocks,
        fleets={f"fleet {number}": random_fleet() for number in range(pick(1, 2, 3))},
        timeline=[entry for entry in entries if dice.random() < 0.5],
    )


def _text(rows, separator=",", end="\n", number=str, header=str):
    lines = [
        map(header, rows[0]),
        *([cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows[1:]),
    ]
    return end.join(separator.join(line) for line in lines) + end


def _workbook(rows):
    with xlsxwriter.Workbook(content := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "A title")
        for at, row in enumerate(rows, 2):
            sheet.write_row(at, 1, row)
    return content.getvalue()


def _parquet(rows):
    columns = {name: list(cells) for name, *cells in zip(*rows, strict=True)}
    pl.DataFrame(columns, strict=False).write_parquet(content := io.BytesIO())
    return content.getvalue()


def _continental(value):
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
        rows, ";", number=lambda v: f"{v:,}".replace(",", "\u00a0" * (v > 2100))
    ).encode(),
    "titles": lambda rows: f"Survey of 2020, by us\nVersion,2\n\n# a note\n{_text(rows)}".encode(),
    "empty rows and columns": lambda rows: _text([["", *row, ""] for row in rows], end="\n,,\n\n").encode(),
    "untidy headers": lambda rows: _text(
        rows, header=lambda name: f" {name.upper()} " + "(cm)" * (name == "length")
    ).encode(),
    "unsorted": lambda rows: _text([rows[0], *rows[:0:-1]]).encode(),
    "workbook": _workbook,
    "parquet": _parquet,
}
"""Ways to save a table, from its rows to bytes."""


def lowestoft(folder, **changes):
    """Write a small made-up assessment for 2001-2006, ages 1-3. A change is a file's lines, or None."""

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
