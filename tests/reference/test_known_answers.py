"""Tests fits and advice against other people's data and results, as docs/validation.md lists them."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.analysis import assess, catch_options, tune
from limanda.entities import Chr, IndexSmooth, Rb, Rfb
from limanda.entities.assessment.catch_at_age import SeparableModel
from limanda.entities.assessment.data import ObservedAtAge
from limanda.entities.management.yearly_series import LengthSample, YearlySeries, mean_ignoring_nan
from limanda.scenarios import Scenario


@pytest.fixture
def read(reference):
    return lambda name: pl.read_csv(reference / "data" / "methods" / f"{name}.csv", infer_schema_length=None)


@pytest.mark.parametrize(
    ("initial", "rss", "expected"),
    [
        ("free", 0.2666322, (0.30816, 251.60, 289.59, 0.23992, 19.3833)),
        (1, 0.2801500, (0.31972, 243.37, 243.37, 0.26420, 19.4525)),
    ],
)
def test_the_albacore_fit(read, initial, rss, expected):
    fit = assess(read("production/south-atlantic-albacore"), initial=initial)
    found = fit.summary.row(0, named=True)
    assert found["rss"] == approx(rss, abs=1e-6)
    assert (found["r"], found["k"], fit.years["biomass"][0], found["q"], found["msy"]) == approx(
        expected, rel=1e-4
    )


def test_the_cod_fit(read):
    def table(name, rows=0, columns=0, value=0.0):
        values = read(f"catch-at-age/cod-{name}").drop("year").to_numpy()
        return np.pad(values, ((0, rows), (0, columns)), constant_values=value)[None]

    exact, years = np.zeros((1, 34, 1)), np.arange(34)
    catch, survey = (
        ObservedAtAge(table("catch", 1), exact),
        ObservedAtAge(table("survey", 0, 1, np.nan), exact),
    )
    fit = SeparableModel(catch, survey, years, 0.0 * years, table("natural-mortality", 1), True).fit()
    numbers, fishing = fit.numbers[0], fit.fishing_mortality[0, :-1]
    assert fit.failure.tolist() == [""] and fit.rss == approx(28.27704, abs=1e-5)
    assert fishing[-1, 1:4].mean() == approx(0.31974, abs=1e-5)
    assert fit.latest_numbers[0] == approx([139.659, 41.775, 28.291, 10.558, 5.711, 12.458], abs=6e-4)
    ours = [
        numbers[0],
        numbers[1:, 0],
        fishing[0, :-1] / fishing[0, -1],
        fishing[:, -1],
        fit.catchability[0, :-1],
    ]
    published = read("catch-at-age/expected-parameters")["value"].to_numpy()
    assert np.log(np.concatenate(ours)) == approx(published, abs=1e-5)


def series(years, previous, lengths=None):
    measured = [
        LengthSample.pooled(
            LengthSample(*(table.filter(year=year)[name].to_numpy()[None] for name in ("length", "numbers")))
            for table in [lengths]
            if table is not None and year in table["year"]
        )
        for year in years["year"]
    ]
    indices, catches = (years[name].cast(float).to_numpy()[None] for name in ("index", "catch"))
    return YearlySeries(indices, catches, measured, np.full(1, previous))


def test_the_advice_for_western_channel_plaice(read):
    years, lengths = (
        read("empirical-rules/plaice-7e").drop_nulls("index"),
        read("empirical-rules/plaice-7e-lengths"),
    )
    rules = {
        1133.54: lambda **cap: Rfb(lref=344.25, length_class=10, k=0.11, **cap),
        643.42: Rb,
        1137.58: lambda **cap: Chr(lref=330, length_class=10, **cap),
    }
    for uncapped, rule in rules.items():
        assert rule(max_fall=1).advise_from_series(series(years, 1742, lengths))[0] == approx(
            uncapped, abs=0.006
        )
        tonnes, limit = rule().advise_from_series(known := series(years, 1742, lengths))
        assert tonnes == approx(1219.4) and limit.tolist() == ["max_fall"]
    assert known.reference_values[0] == approx([0.392472, 260, 2212.270], rel=2e-6)


def test_the_advice_below_the_trigger_is_not_capped(read):
    years = read("empirical-rules/plaice-7e-2024").drop_nulls("index")
    years = years.with_columns(catch=pl.col("landings") + pl.col("discards") / 2)
    rate, trigger = (
        0.66 * (years["catch"] / years["index"]).mean(),
        3.7 * years.filter(year=2007)["index"].item(),
    )
    rule = Chr(harvest_rate=rate, trigger=trigger, index_years=2, multiplier=1)
    dead = rule.advise_from_series(series(years, 1219 * (1 - 0.5 * 0.264317)))[0]
    assert dead == approx(690.475, abs=1e-3) and dead / (1 - 0.5 * 0.264317) == approx(795.623, abs=1e-3)


def test_the_multipliers_for_georges_bank_cod(read):
    surveys = read("empirical-rules/georges-bank-cod-surveys")
    years = surveys.select("year", index=mean_ignoring_nan(surveys.drop("year").to_numpy()), catch=1.0)
    for year, multiplier in read("empirical-rules/georges-bank-cod-multipliers").iter_rows():
        assert IndexSmooth().advise_from_series(series(years.filter(pl.col("year") <= year), 1))[0] == approx(
            multiplier, rel=1e-9
        )


def test_the_catch_options_for_north_sea_plaice(read):
    inputs, expected = read("catch-options/plaice-inputs"), read("catch-options/expected-options")[:11]
    mean, last = inputs.group_by("age").mean().sort("age"), inputs.filter(year=2008).sort("age")
    left = (last["numbers"] * (-last["fishing_mortality"] - last["natural_mortality"]).exp()).to_numpy()
    recruits, status_quo = (
        np.exp(read("catch-options/plaice-recruits")["recruits"].log().mean()),
        last["fishing_mortality"][1:6].mean(),
    )
    stock = {name: mean[name] for name in ("natural_mortality", "maturity")} | {
        "ages": [1, 10],
        "plus_group": True,
        "fbar_ages": [2, 6],
        "numbers": [recruits, *left[:-2], left[-2:].sum()],
        "weight": mean["stock_weight"],
        "recruitment": {"model": "constant", "mean": recruits, "sigma": 0.6},
    }
    pattern = mean["fishing_mortality"] / mean["fishing_mortality"][1:6].mean()
    fleet = {
        "effort": status_quo,
        "catches": {"plaice": {"selectivity": pattern, "landings_weight": mean["catch_weight"]}},
    }
    scenario = Scenario(years=(2009, 2010), stocks={"plaice": stock}, fleets={"all": fleet})
    found = catch_options(scenario, f=status_quo * np.linspace(0, 2, 11))
    for ours, theirs in {"catch": "catch_2010", "ssb": "ssb_2010", "ssb_next": "ssb_2011"}.items():
        assert found[ours].to_numpy() == approx(expected[theirs].to_numpy(), abs=0.51)
    assert found["ssb_change"].to_numpy() == approx(expected["ssb_change_percent"].to_numpy(), abs=0.051)
    assert catch_options(scenario, catch=[115_195])["fbar"].item() == approx(status_quo, rel=1e-5)


def segmented_fits(pairs, count):
    """To resamples of the pairs, each with the lag-1 correlation of its residuals in the real series."""
    ssb, logs = pairs["ssb"].to_numpy(), np.log(pairs["recruits"].to_numpy())
    breaks = np.geomspace(ssb.min(), ssb.max(), 300)
    gaps = logs - np.log(np.minimum(ssb / breaks[:, None], 1))
    for rows in np.random.default_rng(0).integers(len(ssb), size=(count, len(ssb))):
        best = gaps[:, rows].std(1).argmin()
        gap = gaps[best]
        yield np.exp(gap[rows].mean()), breaks[best], gap[rows].std(), np.corrcoef(gap[1:], gap[:-1])[0, 1]


def saithe(folder, replicates, years):
    """EqSim's, but with mean biology in every year, and with the segmented curve for every resample."""
    settings = json.loads(Path(folder, "saithe-settings.json").read_text("utf-8"))
    mean = (
        pl.read_csv(folder / "saithe-biology.csv", infer_schema_length=None)
        .group_by("age")
        .mean()
        .sort("age")
    )
    keys = [
        f"stocks.saithe.recruitment.{name}" for name in ("plateau", "breakpoint", "sigma", "autocorrelation")
    ]
    fits = segmented_fits(pl.read_csv(folder / "saithe-stock-recruit.csv"), replicates)
    stock = {name: mean[name] for name in ("natural_mortality", "maturity")} | {
        "ages": [3, 10],
        "plus_group": True,
        "fbar_ages": settings["fbar_ages"],
        "numbers": 130_000 * np.exp(-0.45 * np.arange(8)),
        "weight": mean["stock_weight"],
        "recruitment": {"model": "hockey-stick", "plateau": 1, "breakpoint": 1, "around": "median"},
    }
    gear = {"selectivity": mean["fishing_mortality"] / mean["fishing_mortality"][:4].mean()}
    sigma = settings["fcv"] / np.sqrt(1 - settings["fphi"] ** 2)
    manager = {"stock": "saithe", "survey": "s", "sets": "effort", "rule": {"rule": "constant-f", "f": 0.3}}
    errors = {"sigma": sigma, "bias": np.exp(sigma**2 / 2), "autocorrelation": settings["fphi"]}
    return settings, Scenario(
        years=(2001, 2000 + years),
        stocks={"saithe": stock},
        fleets={"all": {"effort": 0.3, "catches": {"saithe": gear}}},
        surveys={"s": {"stock": "saithe", "on": "01-01"}},
        managers={"m": manager | {f"implementation_{key}": value for key, value in errors.items()}},
        uncertain=[{"distribution": "rows", "file": pl.DataFrame(list(fits), keys, orient="row")}],
    )


@pytest.mark.slow
def test_tuning_finds_eqsims_f_at_a_risk_of_5_percent_for_saithe(reference):
    settings, scenario = saithe(reference / "data" / "methods" / "eqsim", 300, 60)
    options = {"limit": settings["blim"], "years": (2031, 2060), "replicates": 300}
    found = tune(scenario, "managers.m.rule.f", (0.25, 0.55), metric="risk1", target=0.05, **options)
    assert found.answer["value"].item() == approx(settings["expected"]["f05"], abs=0.03)
