"""Tests triggers, which set off an action when a measure such as the catch crosses a threshold."""

import datetime as dt
import textwrap

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.entities import (
    BanDiscards,
    CapEffort,
    Close,
    ConstantRecruitment,
    DieOff,
    Quota,
    Release,
    Set,
    Survey,
    When,
)
from limanda.scenarios import load
from limanda.sim import BatchWarning
from support import (
    GEAR,
    MATURITY,
    NUMBERS,
    ROOT,
    SELECTIVITY,
    WEIGHT,
    M,
    baranov,
    efforts,
    fishery,
    fleet,
    grounds,
    refused,
    same,
    stock,
    written,
)

NOISY = stock(recruitment=ConstantRecruitment(mean=900, sigma=0.8))
SPREAD = stock(recruitment=NOISY.recruitment, recruit_areas={"A": 0.5, "B": 0.3, "C": 0.2})
ALWAYS = When(measure="biomass", above=0)


def when(measure, **keys):
    return When(measure=measure, **keys)


def fired(run, column="time"):
    return run.log.of("trigger_fired")[column].to_list()


def days(run, kind):
    return [date.isoformat() for date in run.log.of(kind)["date"]]


def alive(years, f=0.4):
    return NUMBERS * np.exp(-(f * SELECTIVITY + M) * years)


def test_a_total_fires_at_the_very_moment_and_lapses_as_its_year_ends():
    run = fishery(Close(at=2001, when=when("catch", above=baranov(0.4, 0.37)))).run()
    assert fired(run)[0] == approx(2001.37, abs=1e-10)
    assert fired(run, "value") == approx([baranov(0.4, 0.37)] * 5)
    assert run.log.of("trigger_lapsed")["time"].to_list() == [2002, 2003, 2004, 2005]
    assert run.annual["catch"].to_numpy() == approx(baranov(0.4, 0.37), rel=1e-9)


@pytest.mark.parametrize("year_starts", ["01-01", "03-01", "10-15"])
@pytest.mark.parametrize("counts", ["catch", "landings"])
def test_a_trigger_on_the_years_catch_fires_when_the_like_quota_is_taken(year_starts, counts):
    others = {"fish": NOISY, "trawl": fleet(gear={"landed_fraction": 0.7}, seasons=[3, 1, 2])}
    quota = Quota(at=2001, stock="fish", tonnes=230, counts=counts, year_starts=year_starts)
    closure = Close(at=2001, when=when(counts, above=230, year_starts=year_starts))
    one, other = (fishery(entry, **others).run(seed=1, replicates=5) for entry in (quota, closure))
    taken = one.log.of("quota_exhausted")["time"].to_list()
    assert len(set(taken)) > 10 and fired(other) == approx(taken, abs=1e-9)
    same(one.annual, other.annual)


def test_a_trigger_on_the_threshold_of_a_quota_fires_as_that_is_taken():
    quota = Quota(at=2001, stock="fish", tonnes=200)
    for condition in (when("catch", above=200), when("quota_taken", above=1)):
        run = fishery(quota, CapEffort(at=2001, effort=1, when=condition), fish=NOISY).run(
            seed=2, replicates=3
        )
        assert fired(run) == approx(run.log.of("quota_exhausted")["time"].to_list(), abs=1e-9)


def test_uptake_of_a_quota_slows_the_fleet():
    quota = Quota(at=2001, stock="fish", tonnes=baranov(0.4, 0.5) / 0.8)
    run = fishery(quota, CapEffort(at=2001, effort=10, when=when("quota_taken", above=0.8))).run()
    assert (fired(run)[0], fired(run, "value")[0]) == approx((2001.5, 0.8), abs=1e-10)
    assert efforts(run) == approx([55])


def test_uptake_is_that_of_the_named_fleets_part():
    quota = Quota(at=2001, stock="fish", tonnes=1000, by_fleet={"trawl": 0.1, "net": 0.9})
    closure = Close(at=2001, fleets="trawl", when=when("quota_taken", fleets="trawl", above=0.5))
    run = fishery(quota, closure, fleets={"trawl": fleet(), "net": fleet()}).run()
    assert run.fleets.filter(fleet="trawl")["landings"].to_list() == approx([50] * 5)


def test_a_bycatch_cap_closes_one_area():
    closure = Close(at=2001, areas="A", when=when("discards", areas="A", above=5))
    run = grounds(closure, trawl=fleet(gear={"landed_fraction": 0.5})).run()
    assert run.fleets.filter(area="A")["discards"].to_list() == approx([5] * 5)
    assert efforts(run).sum() == approx(100)


def test_a_window_is_of_calendar_days_and_is_checked_daily():
    run = fishery(Close(at="2001-02-01", for_days=400, when=when("catch", days=10, above=1))).run()
    assert days(run, "trigger_fired")[0] == "2001-02-01"
    assert fired(run, "value")[0] == approx(baranov(0.4, 1 / 12) - baranov(0.4, 21 / 31 / 12), rel=1e-10)


def test_a_window_reaches_over_the_new_year():
    entry = DieOff(at="2002-01-11", stock="fish", fraction=0, when=when("landings", days=41, above=1))
    december = baranov(0.4) - baranov(0.4, 11 / 12)
    left = alive(1)
    january = baranov(0.4, 10 / 31 / 12, np.array([900, left[0], left[1], left[2] + left[3]]))
    assert fired(fishery(entry).run(), "value") == approx([december + january], rel=1e-10)


@pytest.mark.parametrize(
    ("condition", "value"),
    [
        (when("discard_share", days=7, above=0.1), 0.25),
        (when("catch_rate", above=0), baranov(0.4, 0.5) / 50),
        (when("discards", every="month", above=0), baranov(0.4, 0.5) / 4),
        (when("biomass", below=1e9), alive(0.5) @ WEIGHT),
        (when("ssb", below=1e9), alive(0.5) @ (WEIGHT * MATURITY)),
        (when("index", survey="spring", above=0, every="day"), alive(0.25) @ WEIGHT),
        (when("environment", series="heat", above=-5), 11),
    ],
)
def test_the_log_names_the_value(condition, value):
    scenario = fishery(
        Close(at="2001-07-01", for_days=2000, when=condition),
        trawl=fleet(gear={"landed_fraction": 0.75}),
        surveys={"spring": Survey(stock="fish", on="04-01")},
        environment={"heat": 11},
    )
    (event,) = scenario.run().log.of("trigger_fired").to_dicts()
    assert (event["time"], event["value"], event["measure"]) == (2001.5, approx(value), condition.measure)


def test_a_survey_is_read_as_it_is_made_and_is_the_cause():
    closure = Close(at=2001, when=when("index", survey="spring", below=alive(0.25) @ WEIGHT + 1))
    log = fishery(closure, surveys={"spring": Survey(stock="fish", on="04-01")}).run().log
    assert log.of("trigger_lapsed")["time"][0] == 2002.25
    chain = log.why(log.of("fleet_stopped")["id"][0]).events
    assert chain["kind"].to_list()[::-1] == ["surveyed", "trigger_fired", "regulation_began", "fleet_stopped"]
    assert set(chain["time"]) == {2001.25}


def test_the_mean_length_of_a_sample_sets_it_off():
    scenario = load("yellowtail")
    (name,) = scenario.stocks
    closure = Close(at=scenario.years[0], for_days=30, when=when("mean_length", survey="s", below=1000))
    survey = Survey(stock=name, on="10-01", sample_size=50)
    log = scenario.with_settings({"surveys": {"s": survey}}).with_timeline(closure).run(seed=1).log
    assert log.of("trigger_fired")["value"].to_list() == log.of("surveyed")["mean_length"].to_list()


@pytest.mark.parametrize(
    ("every", "first"),
    [
        (None, "2001-03-14"),
        ("week", "2001-03-19"),
        ("month", "2001-04-01"),
        (["02-01", "09-09"], "2001-09-09"),
    ],
)
def test_it_is_checked_as_often_as_it_says(every, first):
    entry = Close(at="2001-03-14", when=when("biomass", above=0, every=every))
    assert days(fishery(entry).run(), "trigger_fired") == [first]


def test_it_waits_out_its_delay_lasts_its_days_and_is_armed_again():
    entry = Close(at="2001-02-20", until="2001-03-10", when=ALWAYS, delay_days=1, for_days=14)
    run = fishery(entry).run()
    assert days(run, "trigger_fired") == ["2001-02-20", "2001-03-07"]
    assert days(run, "fleet_stopped") == ["2001-02-21", "2001-03-08"]
    assert days(run, "fleet_resumed") == ["2001-03-07", "2001-03-22"]
    assert efforts(run) == approx([100 * (1 - (8 / 28 + 20 / 31) / 12)])


def test_without_for_days_it_holds_while_the_condition_does_and_while_it_is_armed():
    heat = {2001: 9, 2002: 12, 2003: 9, 2004: 12, 2005: 12}
    entry = Close(at=2001, until=2004.5, when=when("environment", series="heat", above=10))
    run = fishery(entry, environment={"heat": heat}).run()
    assert run.fleets["effort"].to_list() == approx([100, 0, 100, 50, 100])
    assert run.log.of("trigger_lapsed").select("time", "value").rows() == [(2003, 9)]


def test_a_condition_that_lapses_within_the_delay_sets_nothing_off():
    entry = Close(at=2001, delay_days=300, when=when("catch", above=baranov(0.4, 0.5)), until=2002.1)
    run = fishery(entry).run()
    assert fired(run) == approx([2001.5]) and run.log.of("regulation_began").is_empty()


def test_it_can_be_armed_for_a_season_of_each_year():
    run = fishery(Close(at="04-01", until="07-01", when=ALWAYS)).run()
    assert run.fleets["effort"].to_list() == approx([75] * 5)


def test_a_low_catch_is_judged_only_on_a_full_window_and_a_share_only_where_there_is_catch():
    assert days(fishery(Close(at=2001, when=when("catch", days=10, below=1e9))).run(), "trigger_fired") == [
        "2001-01-11"
    ]
    idle = fishery(Close(at=2001, when=when("discard_share", days=3, below=1)), trawl=fleet(0))
    assert fired(idle.run()) == []


@pytest.mark.parametrize(
    "action",
    [
        lambda **dates: Set(key=f"{GEAR}.catchability", factor=0.5, **dates),
        lambda **dates: Set(key="fleets.trawl.effort", value=20, **dates),
        lambda **dates: Set(key="stocks.fish.natural_mortality", value=0.5, **dates),
        lambda **dates: Close(areas="A", **dates),
        lambda **dates: Close(areas="A", effort="lost", **dates),
        lambda **dates: CapEffort(effort=30, **dates),
        lambda **dates: BanDiscards(stock="fish", **dates),
        lambda **dates: Quota(stock="fish", tonnes=60, **dates),
    ],
)
def test_what_a_trigger_sets_off_does_what_it_would_on_those_dates(action):
    trawl = fleet(gear={"landed_fraction": 0.6}, allocation="gravity")
    triggered = action(at="2001-03-01", until="2001-03-02", when=ALWAYS, for_days=122)
    one, other = (
        grounds(entry, trawl=trawl).run()
        for entry in (triggered, action(at="2001-03-01", until="2001-07-01"))
    )
    same(one.fleets, other.fleets)
    assert not one.fleets.equals(grounds(trawl=trawl).run().fleets)


def test_effort_can_be_moved_out_of_a_season_whose_end_is_known():
    entry = Close(at="2001-03-01", until="2001-03-02", when=ALWAYS, for_days=122, effort="moved")
    assert efforts(fishery(entry).run()) == approx([100])


def test_what_is_over_at_once_happens_once_or_after_each_pause():
    release = {"at": 2001, "until": 2002, "stock": "fish", "numbers": 10, "when": ALWAYS}
    assert days(fishery(Release(**release)).run(), "adjusted") == ["2001-01-01"]
    assert days(fishery(Release(**release, for_days=200)).run(), "adjusted") == ["2001-01-01", "2001-07-20"]


def test_two_that_undo_each_other_do_not_hold_up_the_clock():
    heat = when("environment", series="heat", above=10)
    entry = Set(at=2001, until="2001-01-05", key="environment.heat", value=0, when=heat)
    assert days(fishery(entry, environment={"heat": 11}).run(), "trigger_fired") == [
        "2001-01-01",
        "2001-01-03",
    ]


def test_each_replicate_has_its_own_dates_in_a_batch():
    scenario = grounds(
        Close(at=2002, areas="A", when=when("catch", areas="A", above=40), delay_days=2.5, for_days=100),
        Close(
            at=2002, areas="B", when=when("catch", areas="B", days=20, above=3.2, every="week"), for_days=30
        ),
        Set(at=2002, key=f"{GEAR}.selectivity", value=[0, 0.5, 1, 1], when=when("catch", above=120)),
        Quota(at=2002, stock="fish", tonnes=130, when=when("landings", days=60, above=35, every="month")),
        fish=SPREAD,
    )
    batch, apart = (
        scenario.run(seed=3, replicates=4, one_at_a_time=one_at_a_time).log for one_at_a_time in (False, True)
    )
    same(batch.events, apart.events)
    dates = batch.of("trigger_fired").group_by("condition").agg(pl.col("time").n_unique(), pl.len())
    assert len(dates) == 4 and dates["time"].min() > 2


def test_some_replicates_fire_late_in_a_fishing_year_while_others_have_come_to_its_end():
    scenario = fishery(Close(at=2002.5, when=when("catch", above=400, year_starts="07-01")), fish=NOISY)
    batch, apart = (
        scenario.run(seed=1, replicates=6, one_at_a_time=one_at_a_time) for one_at_a_time in (False, True)
    )
    assert 0 < batch.log.of("trigger_fired").filter(pl.col("time").is_between(2004.3, 2004.5)).height < 6
    same(batch.log.events, apart.log.events)


def test_a_change_that_no_batch_can_hold_runs_apart_and_says_so():
    entry = Set(at=2002, key="fleets.trawl.allocation", value="gravity", when=when("catch", above=100))
    scenario = grounds(entry, fish=SPREAD)
    with pytest.warns(BatchWarning, match="a trigger changes fleets.trawl.allocation"):
        batch = scenario.run(seed=3, replicates=3)
    same(batch.annual, scenario.run(seed=3, replicates=3, one_at_a_time=True).annual)


def test_uptake_as_a_percentage_is_warned_of():
    with pytest.warns(UserWarning, match="above = 80 .* divide by 100"):
        fishery(Quota(at=2001, stock="fish", tonnes=9), Close(at=2001, when=when("quota_taken", above=80)))


def test_a_script_can_apply_one():
    def script(world):
        yield world.calendar.at(2001.25)
        world.apply(Close(when=when("catch", above=baranov(0.4, 0.37))))

    run = fishery(processes=[script]).run(seed=1, replicates=2)
    assert run.annual["catch"].to_numpy() == approx(baranov(0.4, 0.37))


def test_a_file_says_the_same():
    entry = """
        [[timeline]]
        at = "01-01"
        action = "close"
        when = { measure = "catch_rate", above = 0, days = 7, every = "month" }
        delay_days = 1
        for_days = 14
    """
    text = (ROOT / "scenarios/bundled/closed-area.toml").read_text("utf-8") + textwrap.dedent(entry)
    scenario = load(written("mine.toml", text))
    assert scenario.timeline[-1].when == when("catch_rate", above=0, days=7, every="month")
    run = scenario.run()
    assert run.log.of("fleet_stopped")["date"][0] == dt.date(scenario.years[0], 2, 2)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"when": {"measure": "cach", "above": 1}}, ["when.measure", "catch"]),
        ({"when": {"measure": "catch"}}, ["when", "above", "below"]),
        ({"when": {"measure": "catch", "above": 1, "below": 2}}, ["when", "above", "below"]),
        ({"when": {"measure": "catch", "above": 1, "stock": "fsh"}}, ["when.stock", "fish"]),
        ({"when": {"measure": "catch", "above": 1, "fleets": ["net"]}}, ["when.fleets", "trawl"]),
        ({"when": {"measure": "catch", "above": 1, "areas": ["Z"]}}, ["when.areas", "Z"]),
        ({"when": {"measure": "catch", "above": 1, "every": "fortnight"}}, ["when.every", "week"]),
        ({"when": {"measure": "catch", "above": 1, "every": "01-01"}}, ["when.every", "days = 365"]),
        ({"when": {"measure": "catch", "above": 1, "days": 400}}, ["when.days", "366"]),
        ({"when": {"measure": "discard_share", "above": 15}}, ["when.above", "1"]),
        ({"when": {"measure": "ssb", "below": 1, "days": 7}}, ["when.days", "does not go with ssb"]),
        ({"when": {"measure": "index", "below": 1}}, ["when.survey", "missing"]),
        ({"when": {"measure": "index", "below": 1, "survey": "autumn"}}, ["when.survey", "autumn"]),
        ({"when": {"measure": "environment", "below": 1, "series": "salt"}}, ["when.series", "salt"]),
        ({"when": {"measure": "quota_taken", "above": 0.9}}, ["when.measure", "sets a quota"]),
        ({"when": {"measure": "ssb", "below": 1}, "effort": "moved"}, ["effort", "for_days"]),
        ({"for_days": 3}, ["for_days", "goes with when"]),
        ({"delay_days": 3}, ["delay_days", "goes with when"]),
    ],
)
def test_a_wrong_trigger_is_refused_with_its_key(entry, words):
    with refused("timeline.0." + words[0], *words[1:]):
        grounds({"at": 2001, "action": "close"} | entry)
