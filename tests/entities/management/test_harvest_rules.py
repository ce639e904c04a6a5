"""Tests the ICES advice rule and the data-limited harvest control rules, such as rb, rfb and chr."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.entities import Close, Set
from limanda.scenarios import load
from managed_stocks import by_age, logistic
from support import refused

KNOWN = {"bias": 1, "sigma": 0, "sample_size": 0}


def ices(rule, last=2004, manager=(), **changes):
    manager = {"assessment": None, "rule": {"rule": "ices"} | rule} | dict(manager)
    calm = {"stocks.fish.recruitment.sigma": 0, "fleets.trawl.effort": 1.5}
    return by_age(manager, KNOWN, last, **calm | changes).run()


@pytest.mark.parametrize("spawning", [0, 0.4])
@pytest.mark.parametrize("manager", [{}, {"on": "06-01", "starts": "01-01"}, {"sets": "effort"}])
def test_the_ices_rule_goes_by_the_spawners_of_the_year_that_it_decides_for(spawning, manager):
    run = ices({"f": 0.4, "trigger": 2500}, 2003, manager, **{"stocks.fish.spawning_time": spawning})
    years, decisions = run.annual[1:], run.log.of("rule_applied")[-2:]
    assert (years["ssb"] < 2400).all()
    assert years["fbar"].to_numpy() == approx(0.4 * years["ssb"].to_numpy() / 2500, rel=1e-4)
    assert decisions["ssb"].to_numpy() == approx(years["ssb"].to_numpy(), rel=1e-4)


def test_above_its_trigger_the_ices_rule_gives_its_f():
    assert ices({"f": 0.3, "trigger": 500, "limit": 300}).annual["fbar"].to_numpy() == approx(0.3, rel=1e-5)


def test_the_ices_rule_leaves_its_limit_or_else_bans_fishing():
    run = ices({"f": 0.9, "trigger": 2300, "limit": 2300})
    assert run.annual["catch"][0] == 0 and run.annual["ssb"][1] < 2300
    assert run.annual["ssb"][2:].to_numpy() == approx(2300, rel=1e-5)
    assert set(run.log.of("rule_applied")["limit"]) == {"the rule's limit"}


def test_the_ices_rule_takes_the_biomass_of_a_stock_without_ages():
    manager = {"assessment": None, "rule": {"rule": "ices", "f": 0.4, "trigger": 8e4}}
    years = logistic(manager, {"bias": 1}, 2010).run().annual[-2:]
    assert years["fbar"].to_numpy() == approx(0.4 * years["biomass"].to_numpy() / 8e4, rel=1e-5)


def test_a_spawning_that_is_past_is_known_only_as_well_as_the_survey_has_it():
    changes = {"surveys.s.on": "03-01", "surveys.s.bias": 0.5}
    run = ices({"f": 0.4, "trigger": 2500}, 2001, {"on": "03-01"}, **changes)
    assert run.log.of("rule_applied")["ssb"].item() == approx(run.annual["ssb"].item() / 2)


def advised(rule, survey=(), last=2010, **changes):
    run = by_age({"assessment": None, "sets": "advice", "rule": rule}, survey, last, **changes).run(seed=1)
    return run, run.log.of("surveyed")["index"].to_numpy(), run.log.of("rule_applied")


def test_the_rb_rule_advises_every_other_year_and_fixes_its_trigger_at_first():
    slump = [Set(at=2005.5, key="surveys.s.bias", factor=0.3)]
    run, index, decisions = advised("rb", timeline=slump)
    assert decisions["time"].to_list() == [2005, 2007, 2009]
    last, trigger = run.annual["catch"][3], 1.4 * index[:5].min()
    for known, tonnes in zip((index[:5], index[:7], index[:9]), decisions["tonnes"], strict=True):
        free = last * known[-2:].mean() / known[-5:-2].mean() * min(known[-1] / trigger, 1) * 0.5
        assert tonnes == approx(free if known[-1] < trigger else np.clip(free, 0.7 * last, 1.2 * last))
        last = tonnes


def test_the_smoothed_index_of_two_surveys_a_year_moves_the_recent_catch_by_its_trend():
    changes = {"stocks.fish.r": 0, "fleets.trawl.effort": 0.05, "managers.m.on": "05-01"}
    manager = {"assessment": None, "sets": "advice", "rule": "index-smooth", "first_year": 2015}
    run = logistic(manager, {"on": ["04-01", "10-01"]}, 2015, **changes).run()
    assert run.log.of("rule_applied")["tonnes"].item() == approx(
        run.annual["catch"][11:14].mean() * np.exp(-0.05), rel=1e-3
    )


def flounder(rule, **changes):
    port = {"stock": "yellowtail", "fleet": "trawl", "on": "01-01", "sample_size": 400}
    manager = {"stock": "yellowtail", "survey": "autumn", "sets": "advice", "rule": rule}
    return load(
        "yellowtail-managed",
        {"years": (1943, 1949), "timeline": [], "surveys.port": port, "managers.council": manager} | changes,
    )


def mean_lengths(run, lc):
    fish = run.log.of("sampled").filter(pl.col("length") >= lc, entity="port")
    return (
        fish.group_by("time")
        .agg((pl.col("length") * pl.col("count")).sum() / pl.col("count").sum())
        .sort("time")["length"]
        .to_numpy()
    )


def test_the_rfb_and_chr_rules_take_their_lengths_from_the_catch():
    free = {"lengths": "port", "lc": 300, "trigger": 1, "max_fall": 1, "max_rise": 9}
    run = flounder({"rule": "rfb", "linf": 480, "k": 0.285} | free).run()
    index, catches = (
        run.log.of("surveyed").filter(entity="autumn")["index"].to_numpy()[:5],
        run.annual["catch"].to_numpy()[:5],
    )
    lengths = mean_lengths(run, 300)[:5]
    expected = catches[4] * index[3:].mean() / index[:3].mean() * lengths[4] / (0.75 * 300 + 0.25 * 480) * 0.9
    assert run.log.of("rule_applied")["tonnes"].to_list() == approx([expected])

    lref = np.sort(lengths)[2:4].mean()
    run = flounder({"rule": "chr", "lref": lref} | free).run()
    later = run.log.of("surveyed").filter(entity="autumn")["index"].to_numpy()[4:6]
    rate = (catches / index)[lengths > lref].mean()
    assert run.log.of("rule_applied")["tonnes"].to_numpy() == approx(later * rate * 0.5)


def test_without_a_catch_to_measure_the_last_decision_stands_and_the_log_says_so():
    scenario = flounder({"rule": "rfb", "linf": 480, "k": 0.1, "lengths": "port"}).with_timeline(
        Close(at=1943)
    )
    assert scenario.run().log.of("rule_applied").select("tonnes", "limit").rows() == [(0, "too few data")]


def test_chr_says_when_no_year_gives_it_a_harvest_rate():
    limits = flounder({"rule": "chr", "lc": 300, "lref": 470}).run().log.of("rule_applied")["limit"]
    assert set(limits) == {"the lack of a year with fish longer than lref"}


@pytest.mark.parametrize(("bias", "limit"), [(1, None), (0.01, "the fishing that the fleets can do")])
@pytest.mark.filterwarnings("ignore:.* at an F of")
def test_tonnes_that_no_effort_takes_from_the_stock_as_it_is_seen_are_logged_as_such(bias, limit):
    manager = {"assessment": None, "sets": "effort", "rule": {"rule": "constant-catch", "tonnes": 400}}
    run = by_age(manager, KNOWN | {"bias": bias}, 2002).run()
    assert run.log.of("rule_applied")["limit"].to_list() == [limit] * 2
    assert run.annual["catch"][0] == approx(400) if limit is None else run.annual["fbar"][0] > 5


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: by_age({"rule": {"rule": "rfb", "linf": 5, "k": 0.1}}), "fish has no growth"),
        (lambda: flounder({"rule": "rfb", "k": 0.1}), "linf: missing"),
        (lambda: flounder({"rule": "rfb", "linf": 480, "k": 0.4}), "k below 0.32"),
        (lambda: flounder({"rule": "chr", "linf": 480, "lengths": "prot"}), "Did you mean 'port'"),
        (lambda: flounder({"rule": "chr", "linf": 480, "harvest_rate": 1}), "only to find harvest_rate"),
        (lambda: flounder({"rule": "ices", "f": 1, "trigger": 1, "limit": 2}), "at least limit"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(make, words):
    with refused(words):
        make()


def test_lengths_in_another_unit_get_a_warning():
    with pytest.warns(UserWarning, match="is it in that unit"):
        flounder({"rule": "rfb", "linf": 45, "k": 0.1})
