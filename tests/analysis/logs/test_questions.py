"""Tests queries of a log: what was in force, the state on a date, how often, and the worst replicates."""

import json
from datetime import date

import polars as pl
import pytest
from pytest import approx

from limanda.entities import BevertonHolt, CapEffort, Close, DieOff, LimitTrips, Quota, Set, When
from limanda.scenarios import load, open_run
from managed_stocks import by_age
from support import DATA, GEAR, fishery, fleet, grounds, refused, stock
from vessel_fisheries import open_sea, vast

OVERLAPPING = (
    Close(at="2002-05-01", until="2002-06-01", reason="spawning"),
    Close(at="2002-05-15", until="2002-07-01", reason="a spill"),
)


def in_force(run, day, *columns):
    return run.log.in_force(day).select(columns or "reason").rows()


@pytest.fixture(scope="module")
def ensemble():
    fish = stock(recruitment=BevertonHolt(a=1200, b=300, sigma=0.8))
    return fishery(Quota(at=2001, stock="fish", tonnes=430), fish=fish, years=(2001, 2008)).run(
        replicates=12, seed=2
    )


def test_of_two_overlapping_closures_only_those_that_still_hold_are_named():
    run = fishery(*OVERLAPPING).run(detail="yearly")
    assert in_force(run, "2002-04-30") == in_force(run, "2002-07-01") == []
    assert in_force(run, "2002-05-20") == in_force(run, 2002) == [("spawning",), ("a spill",)]
    (row,) = run.log.in_force("2002-06-03").to_dicts()
    assert " ".join(row) == "replicate what fleet area stock since until reason cause"
    assert (row["fleet"], row["since"], row["until"]) == ("trawl", date(2002, 5, 15), date(2002, 7, 1))
    assert "a spill" in run.log.why(row["cause"]).sentences[-1]


def test_a_scripts_stop_ends_when_it_says_though_another_holds():
    def rest(world):
        yield world.calendar.at("2002-04-01")
        world.fleets["trawl"].stop(reason="repairs")
        yield world.calendar.at("2002-05-10")
        world.fleets["trawl"].resume()

    run = fishery(*OVERLAPPING).with_process(rest).run()
    assert in_force(run, "2002-05-09") == [("repairs",), ("spawning",)]
    assert in_force(run, "2002-05-11") == [("spawning",)]


def test_quotas_caps_and_settings_are_in_force_until_they_end_or_are_replaced():
    run = fishery(
        Quota(at=2002, stock="fish", tonnes=100),
        CapEffort(at=2002, until=2003, effort=90),
        Set(at=2002, key=f"{GEAR}.catchability", value=0.003),
        Set(at=2004, key=f"{GEAR}.catchability", value=0.002),
    ).run()
    late = dict(in_force(run, "2002-12-01", "what", "until"))
    assert late == dict.fromkeys(("quota", "stop", "effort cap"), date(2003, 1, 1)) | {
        "setting": date(2004, 1, 1)
    }
    assert dict(in_force(run, "2004-01-02", "what", "until")) == {"quota": date(2005, 1, 1), "setting": None}


def test_a_closed_area_a_closed_zone_and_a_trip_limit_are_one_row_each():
    assert in_force(grounds(Close(at=2002, areas="B")).run(), 2003, "what", "area") == [("closure", "B")]
    zones = {"reserve": {"west": 0, "east": 1, "south": 0, "north": 1}}
    sea = open_sea(Close(at=2025.5, areas="reserve"), zones=zones, vessels=2).run(detail="yearly")
    assert in_force(sea, "2025-08-01", "what", "area", "until") == [("closure", "reserve", None)]
    sea.save("sea")
    for area, zones in sea.cells.unique("zones").select("area", "zones").iter_rows():
        for log in (sea.log, open_run("sea").log):
            assert log.filter(entity=area).in_force(2025).height == ("reserve" in zones)
    boats = vast(LimitTrips(at=2025.5, stock="fish", tonnes=5)).run(detail="yearly")
    assert in_force(boats, "2025-08-01", "what", "fleet", "stock") == [("trip limit", "boats", "fish")]


def two_fleets(*timeline):
    return grounds(*timeline, fleets={"trawl": fleet(), "seine": fleet()}, zones={"near": ["A", "B"]})


def test_what_holds_for_a_fleet_or_an_area_need_not_name_it():
    run = two_fleets(
        Quota(at=2001, stock="fish", tonnes=9000),
        Quota(at=2001, stock="fish", tonnes=8000, fleets=["seine"], areas=["C"]),
        Close(at=2001, areas="near", fleets="trawl", reason="a nursery"),
    ).run()
    run.save("saved")
    for log in (run.log, open_run("saved").log):
        found = {
            name: log.filter(entity=name).in_force(2002)["reason"]
            for name in ("trawl", "seine", *"AC", "fish")
        }
        assert {name: {reason[:5] for reason in reasons} for name, reasons in found.items()} == {
            **{name: {"9,000", "a nur"} for name in ("trawl", "A")},
            **{name: {"9,000", "8,000"} for name in ("seine", "C")},
            "fish": {"8,000", "9,000", "a nur"},
        }
    assert run.log.filter(entity="near").in_force(2002)["area"].to_list() == ["A", "B", None]
    assert ("seine", "C") in in_force(run, 2002, "fleet", "area")
    assert sum("quota" in sentence for sentence in run.log.filter(end=2001).diary(yearly=True).sentences) == 2
    assert any(reason.startswith("8,000 t of catch for seine in C;") for reason in found["C"])


def test_a_log_narrowed_in_time_still_knows_what_began_before_and_one_of_some_kinds_is_refused():
    log = fishery(*OVERLAPPING, Close(at=2004, reason="later")).run().log
    june = log.filter(start="2002-06-02", end="2002-06-30")
    assert (
        june.in_force()["reason"].to_list() == june.in_force("2002-06-03")["reason"].to_list() == ["a spill"]
    )
    assert june.state_on("2002-06-03").equals(log.state_on("2002-06-03"))
    with refused("events of all kinds"):
        log.filter(kind="fished").in_force(2002)


@pytest.mark.parametrize(("sets", "what"), [("catch-target", "catch target"), ("effort", "effort allowance")])
def test_a_managers_target_or_effort_is_in_force_from_when_it_takes_effect(sets, what):
    run = by_age(
        {"assessment": None, "sets": sets, "on": "06-01", "starts": "01-01"}, {"bias": 1}, 2004
    ).run()
    (row,), decision = (
        run.log.in_force("2003-08-01").to_dicts(),
        run.log.of("rule_applied").row(1, named=True),
    )
    assert (row["what"], row["since"], row["until"]) == (what, date(2003, 1, 1), date(2004, 1, 1))
    imposed, applied, *_ = run.log.why(row["cause"]).events.to_dicts()
    assert (applied["id"], imposed["amount"]) == (decision["id"], decision["effort"] or decision["tonnes"])
    assert run.log.in_force(2001).is_empty()
    with refused("'m' is none of those"):
        run.log.filter(entity="m").in_force(2002)


def test_a_closure_counts_once_however_many_fleets_it_is_for():
    log = two_fleets(Close(at="03-01", until="04-01", areas="B")).run().log
    assert log.how_often("area_closed", by="entity")["times"].to_list() == [5]
    assert log.how_often("area_closed", by="fleet")["times"].to_list() == [5, 5]


def test_a_yearly_diary_tells_where_a_setting_ended():
    log = fishery(Set(at="03-01", until="06-01", key="fleets.trawl.effort", value=50)).run().log
    (line,) = log.filter(kind="setting_changed", end=2001).diary(yearly=True).sentences
    assert line.endswith("became 50; and 1 more of the kind on 2001-06-01: fleets.trawl.effort became 100")


def test_a_triggered_closure_leads_back_to_its_trigger():
    run = fishery(Close(at=2001, when=When(measure="catch", stock="fish", above=200))).run()
    (cause,) = run.log.in_force("2001-12-01")["cause"]
    assert "trigger_fired" in run.log.why(cause).events["kind"]


def test_each_replicate_has_its_own_restrictions_and_a_saved_log_the_same(ensemble):
    stops = ensemble.log.of("fleet_stopped").filter(pl.col("date").dt.year() == 2006)
    found = ensemble.log.in_force("2006-12-31")
    assert 0 < stops.height < 12
    assert found.filter(what="stop").select("replicate", date="since").equals(stops["replicate", "date"])
    ensemble.save("saved")
    narrowed = open_run("saved").log.filter(replicate=[3, 4])
    assert narrowed.in_force("2006-12-31").equals(found.filter(pl.col("replicate").is_in([3, 4])))


def test_a_log_of_the_first_format_answers_too():
    log = open_run(DATA / "format-1").log
    stop = log.of("fleet_stopped").row(0, named=True)
    resumed = log.of("fleet_resumed").filter(pl.col("id") > stop["id"])["date"][0]
    found = log.filter(replicate=stop["replicate"]).in_force(stop["date"])
    assert found.filter(what="stop").select("cause", "until").rows() == [(stop["id"], resumed)]
    assert "biomass" in log.state_on(stop["date"])["what"]


def test_the_state_on_a_date_has_the_latest_values_and_none_from_later():
    run = fishery(Set(at="2003-03-01", key="fleets.trawl.effort", value=50)).run()
    years = run.annual.rows_by_key("year", named=True, unique=True)
    for day, spawned, effort in (("2003-02-01", 2002, 100), ("2003-06-01", 2003, 50)):
        state = run.log.state_on(day)
        values = dict(state.select("what", "value").iter_rows())
        assert values["biomass"] == years[2003]["biomass"] and values["ssb"] == approx(years[spawned]["ssb"])
        assert values["last year's landings"] == years[2002]["landings"] and values["effort"] == effort
        assert state["as_of"].max() <= date.fromisoformat(day)


def test_how_often_counts_among_all_replicates_and_dates_the_first_time(ensemble):
    late = ensemble.log.filter(start=2006)
    events = late.of("quota_exhausted")
    firsts = events.group_by("replicate").agg(pl.min("date"))["date"]
    (row,) = late.how_often("quota_exhausted").to_dicts()
    assert (row["replicates"], row["earliest"], row["latest"]) == (len(firsts), firsts.min(), firsts.max())
    assert (row["share"], row["times"]) == approx((len(firsts) / 12, events.height / 12))
    by_year = late.how_often("quota_exhausted", by="year")
    assert by_year["year"].to_list() == [2006, 2007, 2008] and by_year["times"].sum() == approx(row["times"])


def test_the_worst_replicates_are_the_lowest_or_the_highest_as_the_metric_has_it(ensemble):
    means = ensemble.annual.group_by("replicate").agg(pl.mean("ssb", "fbar"), pl.min("landings"))

    def first(column, descending=False):
        return means.sort(column, "replicate", descending=[descending, False])["replicate"][:3].to_list()

    assert ensemble.worst("ssb", 3)["replicate"].to_list() == first("ssb")
    assert ensemble.worst("fbar", 3)["replicate"].to_list() == first("fbar", descending=True)
    assert ensemble.worst(lambda years: years["landings"].min(), 3)["replicate"].to_list() == first(
        "landings"
    )


def test_filters_take_lists(ensemble):
    found = ensemble.log.filter(
        kind=["fished", "year_ended"], entity=["fish", "trawl"], replicate=range(2, 4)
    )
    assert found.events.height == 2 * 2 * 8


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda run: run.log.filter(replicate=[1, 12]), ["no replicate 12", "0 to 11"]),
        (lambda run: run.log.filter(entity=["fish", "trawll"]), ["trawll", "trawl"]),
        (lambda run: run.log.in_force("2009-01-01"), ["outside the run"]),
        (lambda run: run.log.state_on(2000), ["outside the run"]),
        (lambda run: run.log.how_often("fleet_stopped", by="reasons"), ["reasons"]),
        (lambda run: run.worst("sbb"), ["sbb", "ssb"]),
        (lambda run: run.worst("risk1"), ["needs a limit"]),
        (lambda run: run.worst("ssb", 0), ["count"]),
    ],
)
def test_a_question_about_what_does_not_exist_is_refused(ensemble, ask, words):
    with refused(*words):
        ask(ensemble)


def test_a_diary_leaves_out_dust_and_says_so():
    log = grounds(Close(at=2001, areas="B")).run().log.filter(kind="fished")
    assert (len(log.diary().sentences), len(log.diary(dust=True).sentences)) == (10, 15)
    assert "5 events" in repr(log.diary())


def test_a_yearly_diary_sums_a_fleets_areas_and_counts_what_repeats():
    run = grounds(*(DieOff(at=2002 + part, stock="fish", fraction=0.1) for part in (0.2, 0.7))).run()
    lines = run.log.filter(start=2002, end=2002).diary(yearly=True).sentences
    landed = run.annual.filter(year=2002)["landings"].item()
    assert len(lines) == 3 and lines[0].endswith("and 1 more of the kind on 2002-09-13")
    assert any(f"trawl landed {landed:.4g}" in line and "effort of 100" in line for line in lines)


def test_the_command_asks_the_same_questions(limanda):
    load("yellowtail-managed", {"years": [1943, 1956]}).run(replicates=3).save("out")
    log = open_run("out").log

    def rows(*options):
        return json.loads(limanda("log", "out", *options, "--format", "json").out)

    assert [row["cause"] for row in rows("--on", "1950-05-03")] == list(log.in_force("1950-05-03")["cause"])
    assert {row["replicate"] for row in rows("--state", 1950, "--replicate", 0, "--replicate", 2)} == {0, 2}
    assert len(rows("--how-often", "fleet_stopped", "--by", "reason")) == 2
    assert len(rows("--worst", "landings", "--limit", 2)) == 2
    assert "No restriction" in limanda("log", "out", "--on", "1943-06-03").out
    assert "no replicate 7" in limanda("log", "out", "--replicate", 7, status=2).err
    assert "not with --kind" in limanda("log", "out", "--on", 1950, "--kind", "fished", status=2).err


def test_a_name_with_a_comma_is_not_taken_for_two_in_a_quota():
    fleets = {name: fleet(50) for name in ("north", "south", "north, south", "west")}
    quotas = [
        Quota(at=2001, stock="fish", tonnes=1000, fleets=["north, south"]),
        Quota(at=2001, stock="fish", tonnes=2000, fleets=["west", "north, south"]),
    ]
    log = fishery(*quotas, fleets=fleets).run().log

    def quotas_on(name):
        return log.filter(entity=name).in_force("2001-01-02").filter(what="quota")

    assert quotas_on("north, south")["fleet"].to_list() == ["north, south", None]
    assert (quotas_on("west").height, quotas_on("north").height) == (1, 0)
