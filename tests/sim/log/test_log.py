"""Tests the event log: its order, causes, tables, filters and sentences."""

import datetime as dt

import polars as pl
import pytest

from limanda.entities import Spawned
from limanda.scenarios import load
from support import fishery, refused


@pytest.fixture(scope="module")
def log():
    return load("yellowtail-managed").run(seed=1).log


def test_ids_follow_time_and_causes_come_first(log):
    events = log.events
    assert events["id"].to_list() == list(range(events.height))
    assert events["time"].is_sorted()
    assert (events["cause"] < events["id"]).all()


def test_missing_is_null_and_never_nan(log):
    assert not log.events.select(pl.any_horizontal(pl.col(pl.Float64).is_nan()).any()).item()
    assert log.of("quota_set")["carried"].null_count() > 0


def test_each_kind_has_a_tidy_typed_frame(log):
    assert list(log.of(Spawned).schema.items())[-2:] == [("ssb", pl.Float64), ("eggs", pl.Float64)]
    assert log.of("collapsed").shape == (0, 8)


def test_filters_combine(log):
    found = log.filter(kind="counted", entity="yellowtail", cohort=1950, start=1952, end="1954-01-01").events
    assert found.select("date", "age").rows() == [(dt.date(1950 + age, 1, 1), age) for age in (2, 3, 4)]
    assert log.filter(kind=Spawned, start=1950, end=1950).events.height == 1


def test_a_years_totals_are_found_under_that_year(log):
    assert log.filter(kind="year_ended", start=1950, end="1951-12-31").events["year"].to_list() == [
        1950,
        1951,
    ]


def test_why_walks_from_a_stop_back_to_the_survey(log):
    stop = log.of("fleet_stopped").filter(pl.col("reason").str.contains("quota"))["id"][0]
    story = log.why(stop)
    assert story.events["kind"].to_list() == [
        "fleet_stopped",
        "quota_exhausted",
        "quota_set",
        "rule_applied",
        "surveyed",
    ]
    assert f"{story.events['tonnes'][1]:,.0f} t" in str(story)
    assert str(story).count("because") == 4


def test_every_built_in_sentence_is_filled_in(log):
    assert not log.diary().events["text"].str.contains(r"[{}\[\]]| - ").any()


def test_wrong_questions_are_refused(log):
    with refused("spawned"):
        log.of("spawnd")
    with refused("trawl"):
        log.filter(entity="trawll")
    with refused("no event with id"):
        log.why(10**8)
    with refused("'events'", "'yearly'"):
        fishery().run(replicates=2).log.of(Spawned)
