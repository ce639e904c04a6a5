"""Tests every form of table, through each command that reads one."""

import datetime as dt
import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
import xlwt

from limanda.analysis import length_mortality
from limanda.scenarios import load, read_table, read_values
from support import FORMS, GEAR, fishery, refused

BY_AGE = [["age", "numbers", "weight"], [1, 12000.5, 0.25], [2, 7000, 0.5], [3, 400, 1.125], [4, 30, 2]]
LENGTHS = [["site", "length", "count"], ["Ærø", 31.5, 1200], ["Ærø", 35, 40], ["b", 33.25, 7], ["b", 40, 2]]
SCENARIO = """years = [2001, 2002]
[stocks.fish]
ages = [1, 4]
numbers = { file = "table.dat", column = "numbers" }
weight = { file = "table.dat", column = "weight" }
natural_mortality = 0.2
maturity = 1
recruitment = { model = "constant", mean = 100 }
"""
pytestmark = pytest.mark.filterwarnings("ignore:.*Windows-1252")


@pytest.mark.parametrize("form", FORMS)
def test_a_scenario_reads_its_table_in_any_form(form, limanda):
    Path("sub").mkdir()
    Path("sub/table.dat").write_bytes(FORMS[form](BY_AGE))
    Path("sub/s.toml").write_text(SCENARIO)
    fish = load("sub/s.toml").stocks["fish"]
    assert (fish.numbers, fish.weight) == ((12000.5, 7000, 400, 30), (0.25, 0.5, 1.125, 2))
    limanda("check", "sub/s.toml")


@pytest.mark.parametrize("form", FORMS)
def test_mortality_reads_its_table_in_any_form(form, limanda):
    Path("table.dat").write_bytes(FORMS[form](LENGTHS))
    rows = json.loads(
        limanda("mortality", "table.dat", "--linf=50", "--k=0.3", "--lc=30", "--by=site", "--format=json").out
    )
    assert [(row["site"], row["n"], round(row["mean_length"], 4)) for row in rows] == [
        ("b", 9, 34.75),
        ("Ærø", 1240, 31.6129),
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_scenario_file_loads_in_any_encoding(encoding):
    Path("table.dat").write_bytes(FORMS["plain"](BY_AGE))
    Path("s.toml").write_bytes(f'name = "rødspætte"\n{SCENARIO}'.replace("\n", "\r\n").encode(encoding))
    assert load("s.toml").name == "rødspætte"


def values(text, *arguments, **options):
    Path("t.csv").write_text(text, "utf-8")
    return read_values("t.csv", *arguments, **options)


@pytest.mark.parametrize(
    "text",
    [
        "year,age,w\n2002,2,4\n2001,1,1\n2001,2,2\n2002,1,3\n",
        "Year,age1,Age 2+\n2001,1,2\n2002,3,4\n",
        "age,2001,2002\n1,1,3\n2+,2,4\n",
        ",1,2\n2001,1,2\n2002,3,4\n",
        "Weights,,\nage/year,X2001,X2002\nage1,1,3\nage2,2,4\n",
        "year 1 2\n2001 1 2\n2002 3 4\n2003 NA n/a\n",
    ],
)
def test_age_by_year_tables_may_be_wide_or_long(text):
    assert values(text) == {"2001": [1, 2], "2002": [3, 4]}


def test_a_series_by_date_is_aggregated_only_when_asked():
    text = "date,heat\n2001-01-15,4\n15/07/2001,10\n2002-01-15,5\n2002-07-15,6\n"
    assert values(text, aggregate="mean") == {"2001": 7, "2002": 5.5}
    with refused("row 3", "2001 comes twice", "aggregate"):
        values(text)


def test_remarks_and_a_row_of_units_are_no_values():
    assert values("age,weight,remarks\n-,kg,-\n1,0.5,few fish\n2,0.75,\n") == [0.5, 0.75]


def test_one_column_may_have_a_title_decimal_commas_or_no_header():
    assert values("My fish\nTotal weight\n1,5\n2,25\n3\n") == values("1.5\n2.25\n3\n") == [1.5, 2.25, 3]


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame({"Age": [2, 1], "w": [0.5, 0.25]}),
        pl.LazyFrame({"age": ["1", "2+"], "w": ["0,25", "0,5"]}),
        pd.DataFrame({"age": [1, 2], "w": [0.25, 0.5]}).set_index("age"),
        pd.Series([0.25, 0.5]),
        pd.Series([0.5, 0.25], index=[2, 1]),
        np.array([0.25, 0.5]),
        np.array([(1, 0.25), (2, 0.5)], [("age", int), ("w", float)]),
    ],
)
def test_frames_and_arrays_are_tables_too(table):
    assert read_values(table) == [0.25, 0.5]


def test_a_frame_can_be_a_setting():
    days = pd.DataFrame({"year": range(2001, 2006), "days": [1, 2, 3, 4, 5]})
    assert fishery().with_settings({"fleets.trawl.effort": days}).fleets["trawl"].effort["2004"] == 4


def test_a_workbook_keeps_full_precision_and_asks_which_sheet():
    with xlsxwriter.Workbook("b.xlsx") as book:
        for name in ("first", "second"):
            book.add_worksheet(name).write_column(2, 1, ["w", 1.234, 1.2345678901234e-12])
    assert read_values(read_table("b.xlsx", sheet="second")) == [1.234, 1.2345678901234e-12]
    with refused("first, second"):
        read_table("b.xlsx")


def test_a_doubtful_separator_is_settled_by_the_option():
    Path("t.csv").write_text("age;n\n1;1,234\n2;567\n")
    assert [read_values(read_table("t.csv", decimal=mark))[0] for mark in ",."] == [1.234, 1234]


def test_text_that_is_not_unicode_is_warned_of():
    Path("t.csv").write_bytes("år,age\n1,1\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        read_table("t.csv")
    with warnings.catch_warnings(action="error"):
        assert read_table("t.csv", encoding="cp1252").headers[0] == "år"


@pytest.mark.parametrize(
    ("key", "text", "words"),
    [
        ("stocks.fish.numbers", "age;n\n1;1,234\n2;5\n3;5\n4;5", ["row 2", "'n'", "'1,234'", "decimal"]),
        ("stocks.fish.numbers", "age;n\n1;1.5\n2;2,5\n3;5\n4;5", ["row 3", "decimal point"]),
        ("stocks.fish.numbers", "age,n\n1,5\n2,5\n4,5", ["no value for age 3"]),
        ("stocks.fish.numbers", "age,n\n2,5\n3,5\n4,5\n5,5", ["no value for age 1"]),
        ("stocks.fish.numbers", "age,n\n1,5\n2,NA\n3,5\n4,5", ["row 3", "missing"]),
        ("stocks.fish.numbers", "age,n\n1,5\n2,five\n3,5\n4,5", ["row 3", "'five' is not a number"]),
        ("stocks.fish.numbers", "age,n\n1,5\n2,-9\n3,5\n4,5", ["row 3", "below 0"]),
        ("stocks.fish.numbers", "age,n\n1,5\n2,5,6\n3,5\n4,5", ["row 3", "expected 2 cells"]),
        ("stocks.fish.numbers", "age,n\n1,5\n2,5\n3,5\n4,5\nTotal,20", ["row 6", "'Total' sums up"]),
        ("stocks.fish.numbers", "age,n,m\n1,5,5", ["say which column", "n, m"]),
        ("stocks.fish.numbers", "Alter,n\n4,5\n3,5\n2,5\n1,5", ["column named age", "Alter"]),
        ("stocks.fish.numbers", "age\tn\n1\t90.000\n2\t6.000\n3\t350\n4\t20", ["'90.000'", "decimal"]),
        ("stocks.fish.numbers", "age,n\n1,5\n#VALUE!,5\n3,5\n4,5", ["row 3", "#VALUE!"]),
        ("stocks.fish.numbers", "age,Numbers (millions)\n1,5\n2,5\n3,5\n4,5", ["is in millions"]),
        ("stocks.fish.weight", "age,Weight in grams\n1,5\n2,5\n3,5\n4,5", ["is in grams"]),
        ("stocks.fish.maturity", "age,m\n1,0\n2,40\n3,90\n4,100", ["row 3", "percent"]),
        ("stocks.fish.weight", "age,Weight (g)\n1,5\n2,5\n3,5\n4,5", ["is in g", "scale"]),
        (f"{GEAR}.selectivity", "", ["empty"]),
        ("fleets.trawl.effort", "year,e\n2001,1\n2002,1\n2002,2", ["row 4", "2002 comes twice"]),
        ("fleets.trawl.effort", "year,e\n2001,1\n2002,1\n2004,1\n2005,1", ["no value for 2003"]),
        ("fleets.trawl.effort", "year,e\n2001,1\n2002,1\n2003,1", ["2 years from 2004"]),
    ],
)
def test_a_doubtful_or_wrong_table_is_refused_with_its_name_and_the_cause(key, text, words):
    Path("mine.csv").write_text(text)
    with refused("mine.csv", *words):
        fishery().with_settings({key: {"file": "mine.csv"}})


def test_a_short_temperature_series_names_its_file():
    Path("heat.csv").write_text("year,t\n" + "".join(f"{year},10\n" for year in range(1943, 1960)))
    with refused("heat.csv", "1960"):
        load("yellowtail", {"environment.temperature": {"file": "heat.csv"}})


def test_a_missing_or_huge_file_is_refused_at_once():
    with Path("huge.csv").open("wb") as file:
        file.seek(1_000_000_001, io.SEEK_SET)
        file.write(b"1")
    with refused("limit of 1,000 MB"):
        read_table("huge.csv")
    with refused("no such file", "Did you mean 'huge.csv'"):
        read_table("hugee.csv")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Length, cm\n25,5\n30,5\n35,5\n", [25.5, 30.5, 35.5]),
        ("Stock numbers\n90 000\n60 000\n3 500\n", [90_000, 60_000, 3500]),
        (",M\n2025,.3\n2026,.1\n", {"2025": 0.3, "2026": 0.1}),
        ("year,Age 1 (kg),Age 2+ (kg)\n2025,1,2\n", {"2025": [1, 2]}),
    ],
)
def test_a_table_is_not_taken_for_one_of_another_shape(text, expected):
    assert values(text) == expected


def old_workbook(rows):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for at, row in enumerate(rows):
        for column, cell in enumerate(row):
            write = sheet.row(at).set_cell_error if str(cell).startswith("#") else sheet.row(at).write
            write(column, "#N/A!" if cell == "#N/A" else cell)
    book.save("table.xls")
    return "table.xls"


def new_workbook(rows):
    with xlsxwriter.Workbook("table.xlsx") as book:
        sheet = book.add_worksheet()
        for at, row in enumerate(rows):
            for column, cell in enumerate(row):
                sheet.write(at, column, *(["=1/0", None, cell] if str(cell).startswith("#") else [cell]))
    return "table.xlsx"


def saved(form):
    return lambda rows: Path("table.dat").write_bytes(FORMS[form](rows)) and "table.dat"


MIXED = {
    "xlsx": new_workbook,
    "xls": old_workbook,
    "pandas": lambda rows: pd.DataFrame(rows[1:], columns=rows[0]),
    "records": lambda rows: np.array(list(map(tuple, rows[1:])), [(str(name), object) for name in rows[0]]),
}
CONTAINERS = MIXED | {"csv": saved("plain"), "parquet": saved("parquet")}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_the_same_table_gives_the_same_in_every_container(container):
    fish = [["rectangle", "length"], ["37E5", 31], ["40E1", 33], ["04E2", 44], ["04E2", "NA"], ["04E2", 40]]
    with pytest.warns(UserWarning, match="1 rows without a length"):
        table = length_mortality(container(fish), linf=50, k=0.3, lc=30, by="rectangle")
    assert table.select("rectangle", "mean_length").rows() == [("04E2", 42), ("37E5", 31), ("40E1", 33)]
    assert read_values(container([["age", "m"], [1, 0], [2, "50%"], ["+gp", "100 %"]])) == [0, 0.5, 1]
    by_row = [["Age", 1, 2, "+gp"], ["Numbers", 900, 60, 35], ["Weight (kg)", 0.25, 0.5, "x"]]
    as_text = [list(map(str, by_row[0])), *by_row[1:]]
    assert read_values(container(as_text), "numbers") == [900, 60, 35]
    with refused("row 'Weight (kg)', column 4: 'x'"):
        read_values(container(as_text), "weight")
    with refused("'#DIV/0!' is not a number"):
        read_values(container([["year", "catch"], [2001, 1], [2002, "#DIV/0!"], [2003, 3], [2004, 4]]))
    with refused("missing"):
        read_values(container([["weight"], [1], ["#N/A"], [3], [4]]))


@pytest.mark.parametrize("container", MIXED.values(), ids=MIXED)
def test_a_decimal_mark_is_for_text_and_not_for_stored_numbers(container):
    rows = [["age", "n"], [1, "90.000"], [2, 1.234], [3, "0,5"]]
    assert read_values(read_table(container(rows), decimal=",")) == [90_000, 1.234, 0.5]


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame({"w": pl.Series([30.3, 0.1], dtype=pl.Float32)}),
        pl.DataFrame({"w": ["30.3", "0.1"]}).cast(pl.Decimal(5, 1)),
        pl.DataFrame({"w": ["30.3", "0.1"]}, {"w": pl.Categorical}),
        pd.Series([30.3, 0.1], dtype="Float32"),
        np.array([30.3, 0.1], ">f4"),
        np.array([b"30.3", b"0.1"]),
    ],
)
def test_a_number_is_the_same_however_it_is_stored(table):
    assert read_values(table) == [30.3, 0.1]


def test_a_masked_value_is_missing():
    with refused("row 2", "missing"):
        read_values(np.ma.masked_equal([1.0, -9, 3], -9))


@pytest.mark.parametrize("other", [dt.timedelta(hours=2), b"\xff\x01", [1, 2], {"a": 1}, dt.time(3), None])
def test_a_column_that_is_not_used_cannot_stop_the_reading(other):
    columns = {"year": [2001, 2002], "effort": [1.0, 2.0], "other": [other] * 2}
    pl.DataFrame(columns).write_parquet("t.parquet")
    assert read_values("t.parquet") == read_values(pd.DataFrame(columns), "effort") == {"2001": 1, "2002": 2}


@pytest.mark.parametrize(
    "text",
    [
        "variable,year,1,2\nw,2001,1,2\nm,2001,9,9\nw,2002,3,4\n",
        "year,age,quantity,value\n2001,1,W,1\n2001,2,W,2\n2002,1,W,3\n2002,2,W,4\n2002,2,M,9\n",
        "slot,year,1,+gp,Total,remarks\nw,2001,1,2,3,few\nw,2002,3,4,7,\n",
    ],
)
def test_a_variable_may_be_named_in_its_rows(text):
    assert values(text, "w") == {"2001": [1, 2], "2002": [3, 4]}


def test_a_code_for_missing_and_a_percent_sign_are_not_taken_at_face_value():
    Path("t.csv").write_text("year,t\n2001,5\n2002,-99\n")
    assert read_values(read_table("t.csv", missing=-99)) == {"2001": 5}
    with refused("50%", "no scale"):
        values("age,m\n1,0%\n2,50%\n", scale=0.01)


def test_another_columns_text_neither_sets_the_decimal_mark_nor_passes_for_a_total():
    Path("t.csv").write_text('age,weight,quarters,method\n1,1.234,"1,2",fit\n2,2.345,"3,4",mean\n')
    with refused("'1.234'", "decimal"):
        read_values("t.csv", "weight")
    assert read_values(read_table("t.csv", decimal="."), "weight") == [1.234, 2.345]
