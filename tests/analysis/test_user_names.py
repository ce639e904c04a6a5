"""Tests that users' own names and values are kept intact in metrics, logs and files."""

import json
import math
from pathlib import Path

import attrs
import polars as pl
import pytest
from pytest import approx

from limanda import analysis
from limanda.scenarios import open_run
from limanda.scenarios.running.storage.run_folder import write_csv_table
from limanda.sim import Event
from support import fishery, refused, same, written

METRICS = ["value", "metric", "difference", "low", "year", "effort", "risk1", "short_term", "=1+1"]
FIELDS = ["on", "text", "count", "year", "area", "landings", "reason", "stock", "share", "first"]
GROUPS = ["later", "value", "literal", "se", "low"]


def emitting(*events):
    def script(world):
        for event in events:
            yield world.calendar.next("06-01")
            world.calendar.emit(event)

    return fishery().with_process(script)


def event_with(field, kind):
    return attrs.make_class("Noted", {field: attrs.field(type=kind)}, (Event,), frozen=True, kw_only=True)


@pytest.mark.parametrize("name", METRICS)
def test_a_metric_may_have_any_name(name):
    scenarios = fishery().grid({"fleets.trawl.effort": [100, 50]})
    own = {name: lambda years: years["landings"].mean()}
    comparison = analysis.compare(scenarios, metrics=own, limit=500, out="out")
    assert comparison.summary.get_column(name).to_list() == approx(comparison.summary["landings"].to_list())
    ours, theirs = (
        comparison.differences.filter(metric=metric)["difference"].item() for metric in ("landings", name)
    )
    assert theirs == approx(ours)
    analysis.write_report(comparison, "report.html")
    assert f"<li>{name}: " in Path("report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["landings", "stock", "*", "^x.*$"])
def test_a_name_that_no_column_of_metrics_can_have_is_refused(name):
    with refused(repr(name), "another name"):
        analysis.compare([fishery()], metrics={name: len})


@pytest.mark.parametrize("field", FIELDS)
def test_an_events_field_may_have_the_name_of_one_of_ours_and_another_type(field):
    noted = event_with(field, bool)
    run, other = (emitting(noted(**{field: True}), noted(**{field: value})).run() for value in (False, True))
    run.save("out")
    for log in (run.log, open_run("out").log):
        assert log.of("noted")[field].to_list() == [True, False]
        same(*(event_log.of("fished").drop("id", "cause") for event_log in (log, fishery().run().log)))
        assert log.how_often("noted")["times"].item() == 2
        assert len(log.filter(kind="noted", start=2002).diary(yearly=True).sentences) == 1
    assert str(analysis.first_difference(run, other).first.events["date"][0]) == "2002-06-01"


def test_infinity_is_compared_stored_and_printed_as_valid_json(limanda):
    noted = event_with("ratio", float)
    run, twin, other = (emitting(noted(ratio=ratio)).run() for ratio in (math.inf, math.inf, 1.0))
    assert analysis.first_difference(run, twin) is None and analysis.first_difference(run, other)
    run.save("out")
    assert open_run("out").log.of("noted")["ratio"].item() == math.inf
    printed = limanda("log", "out", "--kind", "noted", "--format", "json").out
    assert len(json.loads(printed, parse_constant=pytest.fail)) == 1


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical, pl.Enum(["=1+1"])], ids=str)
def test_text_of_any_type_stays_text_in_a_spreadsheet(kind):
    write_csv_table(pl.LazyFrame({"@name": ["=1+1"]}, {"@name": kind}), Path("table.csv"))
    assert Path("table.csv").read_text("utf-8-sig").split() == ["'@name", "'=1+1"]


@pytest.mark.parametrize("name", GROUPS)
def test_a_column_that_lengths_are_grouped_by_may_have_any_name(name):
    def estimates(group):
        rows = [f"{place},{year},{32 + at + year % 2}" for at, place in enumerate("ab") for year in (1, 2, 3)]
        path = written("fish.csv", "\n".join([f"{group},year,length", *rows, *rows]))
        yearly = analysis.length_mortality(path, linf=50, k=0.3, lc=30, by=[group, "year"], bootstrap=20)
        return yearly, analysis.period_means(analysis.smooth_forward(yearly), [(1, 2)])

    for usual, found in zip(estimates("place"), estimates(name), strict=True):
        assert found.rows() == usual.rows()
    for taken in ("z", "period"):
        with refused(f"cannot group by {taken!r}"):
            estimates(taken)


def test_scenarios_may_be_named_by_numbers():
    comparison = analysis.compare({0.5: fishery(), 2: fishery()}, out="out")
    assert list(comparison.summary["scenario"]) == list(analysis.open_comparison("out").runs) == ["0.5", "2"]
