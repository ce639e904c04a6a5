"""Tests estimators and importers on public data sets, against other programs' results."""

import json

import pytest
from pytest import approx

from limanda.analysis import reference_points, reproduce, variance_explained
from limanda.scenarios import import_assessment, load


def test_pinfish_mortality_matches_fishmethods(reference, limanda):
    printed = limanda(
        "mortality",
        reference / "data/pinfish-lengths.csv",
        "--linf=219.9",
        "--k=0.33",
        "--lc=120",
        "--format=json",
    )
    assert json.loads(printed.out) == [
        {"n": 364, "mean_length": approx(152.4148, abs=5e-5), "z": approx(0.687034, abs=5e-7), "note": None}
    ]


def test_the_change_in_goosefish_mortality_matches_fishmethods(reference, limanda):
    file = reference / "data/goosefish-mean-length.csv"
    before, after = json.loads(
        limanda("mortality", file, "--linf=126", "--k=0.108", "--lc=30", "--changes=1", "--format=json").out
    )
    assert (before["z"], after["z"], after["since"]) == (
        approx(0.1433, abs=5e-5),
        approx(0.4792, abs=5e-5),
        approx(1981.58, abs=5e-3),
    )


def test_georges_bank_period_means_are_those_of_a_separate_solution(reference, limanda):
    file = reference / "data/georges-bank-yellowtail-lengths.csv"
    periods = [f"--period={period}" for period in ("1968-1984", "1985-1994", "1999-2003", "2010-2012")]
    printed = limanda(
        "mortality",
        file,
        "--linf=50",
        "--k=0.335",
        "--lc=30",
        "--by=season",
        "--by=year",
        *periods,
        "--format=json",
    )
    expected = [0.923, 1.014, 0.685, 0.793, 0.883, 1.088, 0.755, 0.819]
    assert [round(row["z"], 3) for row in json.loads(printed.out)] == expected


@pytest.mark.slow
def test_hart_figure_1_agrees_given_the_survey(reference):
    verdicts = reproduce("hart", lengths=reference / "data/georges-bank-yellowtail-lengths.csv").verdicts
    assert (
        verdicts.filter(verdicts["item"].str.starts_with("Figure 1"))["verdict"].to_list()
        == ["agrees in direction"] * 4
    )


def test_variance_explained_in_the_reported_catch(reference):
    file = reference / "data/yellowtail-reported-catch.csv"
    explained = [
        variance_explained(load(name).run(), file, counts="catch")
        for name in ("yellowtail", "yellowtail-independent")
    ]
    assert explained == approx([0.36, 0.70], abs=0.005)


def test_an_imported_assessment_matches_asap(reference, limanda):
    limanda(
        "import",
        reference / "data/lowestoft/snema-yellowtail",
        "--average-years=1",
        "--fbar-ages=4-5",
        "--out=sne.toml",
    )
    scenario = load("sne.toml", {"stocks.sne.recruitment.sigma": 0})
    points = dict(reference_points(scenario, counts="catch").select("point", "fbar").iter_rows())
    assert [points[name] for name in ("F0.1", "F30", "F40")] == approx([0.36043, 0.54515, 0.34392], rel=1e-4)
    assert scenario.stocks["sne"].numbers[1:] == approx(
        [958.284, 140.689, 86.137, 108.922, 138.079], rel=1e-4
    )


def test_north_sea_haddock_imports_and_runs(reference, limanda):
    printed = limanda(
        "import", reference / "data/lowestoft/north-sea-haddock/hadividx.dat", "--out=haddock.toml"
    )
    assert (
        "own numbers for 2011" in printed.out
        and "no fish of age 7" in printed.out
        and "F is 0 at age 6" in printed.out
    )
    years = load("haddock.toml", {"fleets.fleet.effort": 1}).run().annual
    assert years["fbar"].to_numpy() == approx(1)
    assert years["catch"].min() > 0


def test_north_sea_cod_is_refused_with_what_is_missing(reference, limanda, tmp_path):
    printed = limanda("import", reference / "data/lowestoft/north-sea-cod", "--out=cod.toml", status=2)
    assert "numbers at age" in printed.err and "--file numbers=FILE --file f=FILE" in printed.err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "year", "ssb"),
    [
        ("asap/gom-cod", 2016, 3045.942),
        ("lowestoft/her-irlw/index.txt", 2011, 34532.28),
        ("lowestoft/her-irlw", None, 43234.22),
        ("flstock/ple4", 2008, 206479.6),
        ("flstock/north-sea-herring/stk.rds", 2020, 1509337.45),
        ("stock-synthesis/simple-small", 2022, 9552.99),
        ("stock-synthesis/simple-small/Report.sso", None, 9827.27),
        ("taf/cod-347d", 2015, 151122.27),
        ("taf/cod-347d", None, 161155.33),
        ("tables/ne-arctic-cod", 2017, 1809020),
        ("tables/ne-arctic-cod", None, 1485912),
    ],
)
def test_a_public_assessment_imports_with_its_spawning_biomass(reference, path, year, ssb):
    import_assessment(reference / "data/assessments" / path, "a.toml", from_year=year)
    assert load("a.toml").run(detail="yearly").annual["ssb"][0] == approx(ssb, rel=2e-6)


def test_a_padded_last_year_of_an_flstock_is_projected(reference):
    import_assessment(reference / "data/assessments/flstock/north-sea-herring", "a.toml")
    assert load("a.toml").years[0] == 2021


def test_an_index_without_landings_takes_its_estimates_from_asap(reference):
    folder = reference / "data/assessments"
    estimates = dict.fromkeys(("numbers", "f"), folder / "asap/gom-cod/GOMCOD_ASAP.RDAT")
    import_assessment(folder / "lowestoft/gom-cod/index.low", "a.toml", files=estimates, from_year=2016)
    assert load("a.toml").run(detail="yearly").annual["ssb"][0] == approx(3045.942)


def test_an_agepro_projection_has_its_mean_catch(reference):
    import_assessment(reference / "data/assessments/agepro/example2", "a.toml")
    assert load("a.toml").run(replicates=1000).annual.filter(year=2015)["catch"].mean() == approx(
        880.3, rel=0.01
    )
