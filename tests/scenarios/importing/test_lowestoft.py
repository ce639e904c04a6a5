"""Tests the import of assessments from Lowestoft files."""

import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from assessed_stock import SSB, history, lowestoft_set
from limanda.scenarios import import_assessment, load
from support import FORMS, lowestoft, refused

pytestmark = pytest.mark.filterwarnings("ignore:.*Windows-1252")


def imported(source, **options):
    Path("fish.toml").unlink(missing_ok=True)
    report = import_assessment(source, "fish.toml", **options)
    scenario = load("fish.toml")
    return scenario.stocks["fish"], scenario.fleets["fleet"].catches["fish"], " ".join(report.split())


def by_age(title, row, ages="1 3"):
    return [title, "1 2", "2001 2006", ages, "2", row]


def test_every_layout_is_read_and_recent_years_are_averaged():
    fish, gear, report = imported(lowestoft("a"), average_years=2, fbar_ages=(2, 3))
    assert (fish.natural_mortality, fish.maturity, fish.spawning_time) == ((0.2,) * 3, (0, 0.5, 1), 0.25)
    assert fish.weight == approx([0.2, 0.5, 1.0])
    assert gear.selectivity == approx(np.array([0.15, 0.5, 0.7]) / 0.6)
    assert fish.numbers == approx([1000, 2000 * np.exp(-0.4), 800 * np.exp(-0.8) + 300 * np.exp(-1.2)])
    assert fish.recruitment.sigma == approx(np.log([0.8, 1.25, 1, 1, 0.5, 2]).std(ddof=1))
    assert "means of 2005 to 2006" in report and "stock-weight stands in" in report
    first = load("fish.toml").run().annual.row(0, named=True)
    assert (first["year"], first["fbar"]) == (2007, approx(0.6))


def test_landed_fractions_and_discard_weights_are_kept():
    extra = {
        "x_lf__dat": by_age("", "0 0.5 1"),
        "x_lw__dat": by_age("", "0 0.7 1"),
        "x_dw__dat": by_age("", "0.1 0.2 0"),
    }
    _, gear, _ = imported(lowestoft("a", **extra))
    assert (gear.landed_fraction, gear.landings_weight, gear.discards_weight) == (
        (0, 0.5, 1),
        (0, 0.7, 1),
        (0.1, 0.2, 0),
    )


def test_a_landed_fraction_can_come_from_discard_numbers():
    _, gear, _ = imported(lowestoft("a", x_cn__dat=by_age("c", "10 20 0"), x_dn__dat=by_age("d", "8 5 0")))
    assert gear.landed_fraction == approx([0.2, 0.75, 1])


def test_older_inputs_fold_into_the_last_age_by_their_catch():
    older = {"x_sw__dat": by_age("w", "0.1 0.4 1 2 0", "1 5"), "x_cn__dat": by_age("c", "9 9 3 1 0", "1 5")}
    assert imported(lowestoft("a", **older))[0].weight == approx([0.1, 0.4, 1.25])


def test_an_index_names_files_whatever_their_case_and_folder():
    folder = lowestoft("a")
    for number, name in enumerate(("sw", "nm", "mo")):
        (folder / f"x_{name}.dat").rename(folder / f"file{number}.dat")
    listing = ["****"] * 3 + ["C:\\VPA\\FILE0.DAT", "file1.dat", "file2.dat", "x_pf.dat", "x_pm.dat"]
    (folder / "index.dat").write_text("\n".join(["An index", "1", *listing]))
    assert imported(folder / "index.dat")[0] == imported(lowestoft("b"))[0]


@pytest.mark.parametrize("form", FORMS)
def test_estimates_may_be_a_table_in_any_form(form, limanda):
    rows = [["year", "1", "2", "3+"], *([year, 12000.5, 7000, 0.5] for year in range(2001, 2007))]
    name = {"workbook": "est.xlsx", "parquet": "est.parquet"}.get(form, "est.csv")
    Path(name).write_bytes(FORMS[form](rows))
    limanda("import", lowestoft("a", n__txt=None), "--file", f"numbers={name}", "--out", "fish.toml")
    assert load("fish.toml").stocks["fish"].numbers[:2] == approx([12000.5, 12000.5 * np.exp(-0.4)])


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\t\t\r\n").encode("utf-16"),
        lambda text: text.replace(" ", ",").encode("utf-8-sig"),
        lambda text: text.replace(".", ",").replace(" ", ";").encode(),
        lambda text: text.replace("\n", "  ! a note\n\n").encode(),
        lambda text: (
            text.replace("0.1 ", "1.0D-01\n").replace("0.2 ", "2e-1\n").replace("0.3 ", ".3\n").encode()
        ),
    ],
)
def test_lowestoft_files_may_be_saved_in_other_ways(resave):
    for path in lowestoft("b").iterdir():
        path.write_bytes(resave(path.read_text()))
    assert imported("b")[:2] == imported(lowestoft("a"))[:2]


@pytest.mark.parametrize("model", ["beverton-holt", "ricker"])
def test_a_fitted_curve_recovers_its_parameters(model):
    ssb = np.array([200.0, 900, 400, 1500, 700, 300])
    recruits = 1200 * ssb / (300 + ssb) if model == "beverton-holt" else 3 * ssb * np.exp(-1e-3 * ssb)
    rows = [f"{young} 0 {old / 0.9}" for young, old in zip([1, *recruits], ssb, strict=False)]
    changes = {"x_pf__dat": None, "x_pm__dat": None, "x_sw__dat": by_age("w", "0.1 0.4 0.9")}
    fish, _, _ = imported(
        lowestoft("a", n__txt=["N", "1 1", "2001 2006", "1 3", "1", *rows], **changes), recruitment=model
    )
    assert (fish.recruitment.a, fish.recruitment.b) == approx(
        (1200, 300) if model == "beverton-holt" else (3, 1e-3), rel=1e-4
    )
    assert fish.numbers[0] == approx(recruits[-1], rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"f__txt": None}, ["F at age", "--file f=FILE"]),
        ({"x_mo__dat": by_age("m", "0 50 100")}, ["x_mo.dat", "age 2", "percent"]),
        ({"x_mo__dat": by_age("m", "0 1", "1 2")}, ["x_mo.dat", "ages 1 to 2"]),
        ({"x_mo__dat": by_age("m", "0 1")}, ["x_mo.dat", "line 6 has 2"]),
        ({"x_nm__dat": by_age("m", "0.2 -9 0.2")}, ["x_nm.dat", "age 2", "-9"]),
        ({"x_nm__dat": ["m", "1 5", "2001 2006", "1 3", "7", "0.2"]}, ["line 5", "layout code"]),
        ({"x_nm__dat": ["m", "1 5", "1 99999999", "1 3", "3", "0.2"]}, ["line 3", "year"]),
        ({"y_nm__dat": by_age("m", "1 1 1")}, ["x_nm.dat or y_nm.dat", "--file natural-mortality"]),
    ],
)
def test_a_faulty_assessment_is_refused_and_nothing_is_written(changes, words):
    with refused(*words):
        imported(lowestoft("a", **changes))
    assert not Path("fish.toml").exists()


def test_an_existing_scenario_is_not_overwritten():
    Path("mine.toml").write_text("mine")
    with refused("not overwritten"):
        import_assessment(lowestoft("a"), "mine.toml")
    assert Path("mine.toml").read_text() == "mine"


def test_thousands_separators_are_never_taken_for_decimals_in_silence():
    folder = lowestoft("a", n__txt=["N", "1 1", "2001 2006", "1 3", "1", *["1,000\t600\t300"] * 6])
    with refused("n.txt", "'1,000'", "decimal"):
        imported(folder)
    assert imported(folder, decimal=".")[0].numbers[0] == approx(1000)


def test_a_name_does_not_override_a_title_that_says_otherwise():
    folder = lowestoft(
        "a",
        total_n__dat=by_age("Catch numbers", "5 5 5"),
        readme__txt=["Notes", "2021 run", *["on the data"] * 8],
    )
    assert "catch-numbers: total_n.dat" in imported(folder)[2]


def test_an_empty_line_keeps_its_place_in_an_index_and_a_wrong_place_is_refused():
    listing = ["", "****", "****", "x_sw.dat", "x_nm.dat", "x_mo.dat", "x_pf.dat", "x_pm.dat"]
    assert imported(lowestoft("a", index__dat=["Index", "1", *listing]))[0] == imported(lowestoft("b"))[0]
    listing[4:6] = "x_mo.dat", "x_nm.dat"
    with refused("x_mo.dat", "natural-mortality", "'Maturity'"):
        imported(lowestoft("c", index__dat=["Index", "1", *listing]))


@pytest.mark.parametrize("sign", ["name", "code", "layout"])
def test_an_index_without_its_landings_line_is_not_read_one_place_early(sign):
    index = lowestoft_set("a")
    lines = index.read_text().replace("la.dat\n", "")
    for at, path in enumerate(sorted(index.parent.glob("dab_*"))):
        text = path.read_text()
        path.write_text(text if sign == "code" else re.sub(r"\n1 \d\n", "\n1 0\n", text, count=1))
        if sign != "name":
            lines = lines.replace(path.name, path.rename(path.with_name(f"x{at}.dat")).name)
    index.write_text(lines)
    assert "no line for the landings" in imported(index, from_year=2011)[2]
    assert history(load("fish.toml"), "ssb") == approx(SSB)


def test_too_many_rows_pass_only_if_all_are_alike():
    head = ["M", "1 5", "2001 2006", "1 3", "1"]
    fish, _, report = imported(lowestoft("a", x_nm__dat=[*head, *["0.5 0.3 0.2"] * 7]))
    assert fish.natural_mortality == (0.5, 0.3, 0.2) and "7 rows for 6 years" in report
    with refused("x_nm.dat", "there are 7 rows"):
        imported(lowestoft("b", x_nm__dat=[*head, *["0.5 0.3 0.2"] * 6, "0.6 0.3 0.2"]))


def test_landings_and_discards_give_the_fraction_and_a_title_the_unit():
    _, gear, _ = imported(lowestoft("a", x_ln__dat=by_age("l", "1 3 2"), x_dn__dat=by_age("d", "3 1 0")))
    assert gear.landed_fraction == (0.25, 0.75, 1)
    fish, _, _ = imported(lowestoft("b", x_sw__dat=by_age("Stock weights (g)", "100 400 900")))
    assert fish.weight == approx([0.1, 0.4, 0.9])
