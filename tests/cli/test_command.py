"""Tests the `limanda` command: what its subcommands print and write, and how they meet bad input."""

import io
import json
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from limanda.cli.options import parse_settings
from limanda.scenarios import bundled, load
from support import same

SHORT = ("--set", "years=[2001,2003]")


def test_run_prints_the_years_and_writes_the_folder(limanda):
    printed = limanda("run", "yellowtail")
    assert printed.out.splitlines()[1].split()[:4] == ["1943", "yellowtail", "95,000", "40,675"]
    files = {"annual.csv", "fleets.csv", "events.parquet", "run.json", "report.html", "overview.png"}
    assert {path.name for path in Path("runs/yellowtail").iterdir()} == files
    assert pl.read_csv("runs/yellowtail/fleets.csv").columns[:8] == [
        *("replicate", "year", "fleet", "area", "stock", "effort", "landings", "discards")
    ]


@pytest.mark.parametrize("form", ["csv", "json"])
def test_tables_come_at_full_precision(limanda, form):
    printed = limanda("run", "cod", *SHORT, "--seed=4", "--replicates=2", "--no-report", "--format", form)
    table = pl.DataFrame(json.loads(printed.out)) if form == "json" else pl.read_csv(io.StringIO(printed.out))
    same(table, load("cod", {"years": [2001, 2003]}).run(seed=4, replicates=2).annual, 1e-15)
    assert not Path("runs/cod/report.html").exists()


def test_a_biomass_stock_runs_and_its_report_can_be_written_later(limanda):
    limanda("run", "pollock", "--no-report", "--out=out")
    limanda("report", "out")
    assert "kg/km2" in Path("out/report.html").read_text("utf-8")


def test_compare_varies_a_rule_and_its_folder_can_be_reported_on(limanda):
    vary = 'fleets.trawl.allocation=["logit", {rule="gravity", power=2}]'
    printed = limanda(
        "compare",
        "cod",
        *SHORT,
        "--vary",
        vary,
        "--replicates=5",
        "--limit=1e5",
        "--format=json",
        "--no-report",
    )
    assert [(row["scenario"], row["risk"] > 0) for row in json.loads(printed.out)] == [
        ("logit", True),
        ("gravity, power 2", True),
    ]
    limanda("report", "runs/compare-cod")
    assert "Comparison of 2 scenarios" in Path("runs/compare-cod/report.html").read_text("utf-8")


def test_log_filters_and_explains(limanda):
    load("yellowtail-managed").run(out="out")
    stops = json.loads(
        limanda(
            "log",
            "out",
            "--kind=fleet_stopped",
            "--entity=trawl",
            "--from=1946",
            "--to=1946-12-31",
            "--format=json",
        ).out
    )
    assert {stop["date"][:4] for stop in stops} == {"1946"}
    story = limanda("log", "out", "--why", stops[0]["id"]).out.splitlines()
    assert len(story) == 5 and "survey autumn" in story[-1]
    assert "first 3 of" in limanda("log", "out", "--limit=3").err
    assert limanda("log", "out", "--against=out").out == "The runs agree.\n"
    assert "--detail cohorts" in limanda("log", "out", "--history=1950", status=2).err


@pytest.mark.parametrize("name", bundled())
def test_new_writes_a_commented_file_that_is_the_bundled_scenario(limanda, name):
    assert name in limanda("list").out
    limanda("new", name)
    assert "#" in Path(f"{name}.toml").read_text("utf-8") and load(f"{name}.toml") == load(name)
    assert "ready to run" in limanda("check", f"{name}.toml").out
    assert "not overwritten" in limanda("new", name, status=2).err


def test_new_shares_the_maps_that_it_wrote_and_overwrites_no_others(limanda):
    limanda("new", "georges-bank")
    limanda("new", "georges-bank", "--out", "second.toml")
    Path("maps/ports.csv").write_text("mine")
    assert "ports.csv" in limanda("new", "georges-bank", "--out", "third.toml", status=2).err
    assert Path("maps/ports.csv").read_text() == "mine" and not Path("third.toml").exists()


def test_reference_points_has_its_named_rows(limanda):
    rows = json.loads(
        limanda("reference-points", "yellowtail-independent", "--yield=catch", "--format=json").out
    )
    assert [row["point"] for row in rows] == ["unfished", "F0.1", "Fmax", "F30", "F40", "Fmsy"]
    assert list(rows[0])[:4] == ["point", "fbar", "yield_tonnes", "ssb"]


def test_names_that_look_like_formulas_stay_text_in_csv(limanda):
    printed = limanda("run", "pollock", "--set", 'areas=["=1+1"]', "--no-report", "--out=out")
    assert set(pl.read_csv("out/fleets.csv")["area"]) == {"'=1+1"}
    assert "Wrote" in printed.err
    assert json.loads(limanda("log", "out", "--kind=fished", "--format=json").out)[0]["area"] == "=1+1"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.3", 0.3),
        ("best-area", "best-area"),
        ("03-01", "03-01"),
        ('"a, b"', "a, b"),
        ("[equal-cpue, 1, true]", ["equal-cpue", 1, True]),
        ("{rule=gravity, power = 2}", {"rule": "gravity", "power": 2}),
        ("{file=C:\\data\\e.csv}", {"file": "C:\\data\\e.csv"}),
    ],
)
def test_a_value_is_toml_in_which_a_bare_word_is_text(text, value):
    assert parse_settings([f"key={text}"]) == {"key": value}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "yelowtail"], "Did you mean 'yellowtail'"),
        (["run", "missing.toml"], "no such file"),
        (["run", "cod", "--set", "fleets.trawl.efort=1"], "Did you mean 'effort'"),
        (["run", "cod", "--set", "years"], "KEY=VALUE"),
        (["run", "cod", "--set", "years=[1,"], "not a TOML value"),
        (["run", "cod", "--seed=-1"], "seed"),
        (["run", "cod", "--detail=all"], "cohorts"),
        (["run", "cod", "--out=."], "current folder"),
        (["compare", "cod"], "two or more"),
        (["compare", "cod", "--vary", "fleets.trawl.effort=1"], "list"),
        (["log", "nowhere"], "run.json"),
        (["log", "nowhere", "--audit", "--kind=aged"], "alone"),
        (["reference-points", "cod", "--yield=profit"], "landings, catch"),
        (["reproduce", "chan"], "Did you mean 'chen'"),
        (["import", "nowhere", "--out=x.toml"], "no such file"),
    ],
)
def test_bad_input_exits_2_with_a_message_and_leaves_no_file(limanda, arguments, words):
    printed = limanda(*arguments, status=2)
    assert words in printed.err and printed.out == ""
    assert not [path for path in Path().rglob("*") if path.is_file()]


def test_help_imports_nothing_heavy():
    code = (
        "import sys, limanda.cli; "
        "print(sorted({'numpy', 'polars', 'scipy', 'matplotlib'} & set(sys.modules)))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )
