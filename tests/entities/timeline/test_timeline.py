"""Tests dated actions, such as changes of setting, closures and effort caps, and branches of a run."""

import datetime as dt

import numpy as np
import pytest
from pytest import approx

from limanda.analysis import first_difference
from limanda.entities import (
    BanDiscards,
    CapEffort,
    Close,
    ConstantRecruitment,
    DieOff,
    Quota,
    Release,
    Set,
    Spawned,
    YearEnded,
)
from limanda.scenarios import load
from support import (
    GEAR,
    NUMBERS,
    SELECTIVITY,
    M,
    baranov,
    efforts,
    fishery,
    fleet,
    grounds,
    refused,
    same,
    stock,
)

EFFORT = "fleets.trawl.effort"


def yearly_effort(*timeline):
    return fishery(*timeline).run().fleets["effort"].to_list()


def test_a_parameter_changes_on_its_date():
    run = fishery(Set(at=2001.25, key=f"{GEAR}.catchability", value=0.001)).run()
    left = NUMBERS * np.exp(-0.25 * (M + 0.4 * SELECTIVITY))
    assert run.annual["catch"][0] == approx(baranov(0.4, 0.25) + baranov(0.1, 0.75, left))


def test_passing_changes_end_separately():
    half, double = (
        Set(at=2002, until=2004, key=EFFORT, factor=0.5),
        Set(at=2003, until=2005, key=EFFORT, factor=3),
    )
    assert yearly_effort(half, double) == approx([100, 50, 150, 300, 100])


def test_a_lasting_change_outlives_a_passing_one():
    assert yearly_effort(
        Set(at=2002, until=2004, key=EFFORT, value=5), Set(at=2003, key=EFFORT, value=7)
    ) == approx([100, 5, 7, 7, 7])


def test_a_yearly_factor_compounds_up_to_its_last_year():
    assert yearly_effort(Set(at=2002, yearly=True, last_year=2004, key=EFFORT, factor=2)) == approx(
        [100, 200, 400, 800, 800]
    )


@pytest.mark.parametrize("date", [0.1, 0.6])
def test_a_stock_spawns_once_in_the_year_when_its_date_changes(date):
    run = fishery(Set(at=2002.2, key="stocks.fish.spawning_time", value=date)).run()
    assert run.log.of("spawned")["time"][1:3].to_list() == approx([2002 + max(date, 0.2), 2003 + date])


def test_a_closed_season_loses_or_moves_its_effort():
    season = {"at": "2002-04-01", "until": "2002-07-01", "yearly": True}
    assert yearly_effort(Close(**season)) == approx([100, 75, 75, 75, 75])
    run = fishery(Close(at=2001, until=2001.5, effort="moved")).run()
    assert run.annual["catch"][0] == approx(baranov(0.8, 0.5, NUMBERS * np.exp(-M / 2)))


def test_a_closed_season_may_span_the_new_year():
    run = fishery(Close(at="12-01", until="03-01")).run()
    assert run.fleets["open_for"].to_numpy() == approx(0.75)


@pytest.mark.parametrize(("fate", "expected"), [("moved", [0, 45, 45]), ("lost", [0, 30, 30])])
def test_a_closed_area_moves_or_loses_effort_once_and_not_at_each_step(fate, expected):
    run = grounds(Close(at=2002, areas="A", effort=fate), trawl=fleet(90, decisions_per_year=12)).run()
    assert efforts(run, 2002) == approx(expected)
    assert efforts(run, 2005) == approx(expected)


def test_overlapping_closures_reopen_only_when_the_last_ends():
    run = grounds(
        Close(at=2001.1, until=2001.5, areas="A"), Close(at=2001.3, until=2001.8, areas=["A", "B"])
    ).run()
    assert run.log.of("area_opened").select("time", "entity").rows() == [(2001.8, "A"), (2001.8, "B")]
    assert run.fleets["open_for"][:3].to_list() == approx([0.3, 0.5, 1])


def test_a_closure_may_bind_some_fleets_only():
    run = grounds(
        Close(at=2001, areas=["A", "B", "C"], fleets="net"), fleets={"trawl": fleet(90), "net": fleet()}
    ).run()
    assert (list(efforts(run)), list(efforts(run, name="net"))) == (approx([30] * 3), [0] * 3)


def test_one_scripts_resume_does_not_end_anothers_stop():
    def stopper(start, end):
        def script(world):
            yield world.calendar.at(start)
            world.fleets["trawl"].stop()
            yield world.calendar.at(end)
            world.fleets["trawl"].resume()

        return script

    run = fishery().with_process(stopper(2001.1, 2001.5), stopper(2001.3, 2001.7)).run()
    assert run.fleets["effort"][0] == approx(40)


def test_a_script_closes_and_opens_an_area():
    def script(world):
        world.areas["A"].close("a nursery")
        yield world.calendar.after(0.5)
        assert not world.areas["A"].is_open
        world.areas["A"].open()

    assert efforts(grounds(trawl=fleet(120)).with_process(script).run()) == approx([20, 50, 50])


def test_a_cap_binds_while_it_lasts():
    assert yearly_effort(CapEffort(at=2002.5, until=2004, effort=40)) == approx([100, 70, 40, 100, 100])


def test_a_ban_turns_discards_into_landings_which_all_die():
    gear = {"landed_fraction": 0.5, "discard_survival": 1}
    first = (
        fishery(BanDiscards(at=2001, stock="fish"), trawl=fleet(gear=gear)).run().annual.row(0, named=True)
    )
    assert (first["landings"], first["discards"]) == (approx(baranov(0.4)), 0)


def test_the_designs_example_runs_and_logs_its_reason():
    def protect_spawners(fishery):
        stock, trawl = fishery.stocks["yellowtail"], fishery.fleets["trawl"]
        while True:
            yield fishery.calendar.next("03-01")
            if stock.spawning_biomass < 12_000:
                trawl.stop(reason="few spawners")
                yield fishery.calendar.next(Spawned)
                trawl.resume()

    run = load("yellowtail").with_process(protect_spawners).run(seed=1)
    assert set(run.log.of("fleet_stopped")["reason"]) == {"few spawners"}
    assert run.fleets["open_for"].min() == approx(1 - (0.4 - 2 / 12))


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ([Close(at=2002, areas="a")], ["timeline.0.areas", "'A'"]),
        ([Quota(at=2002, stock="fsh", tonnes=1)], ["timeline.0.stock", "'fish'"]),
        ([Set(at=2002, key="fleets.trawl.efort", value=1)], ["'effort'"]),
        ([Set(at=2002, key=f"{GEAR}.selectivity", value=[1, 1])], ["expected 4 values"]),
        ([Set(at=2002, key="stocks.fish.numbers", value=1)], ["first state"]),
        ([Set(at="01-01", key="stocks.fish.maturity", factor=1.01)], ["from 0 to 1"]),
        ([Close(at=1902, until=2003)], ["never happen"]),
        ([Close(at=2006)], ["never happen", "2005-12-31"]),
        ([DieOff(at=1990, stock="fish", fraction=0.1)], ["never happen"]),
        ([DieOff(at=2002, stock="fish", fraction=0.1, cohort=2004)], ["cohort", "not in the stock"]),
        ([Release(at=2002, stock="fish", numbers=1, age=9)], ["age", "1 to 4"]),
        ([Quota(at=2002, stock="fish", tonnes={2002: 5})], ["tonnes", "2003"]),
        ([Quota(at=2002, stock="fish", tonnes=1, by_area={"A": 1})], ["no share for 'B'"]),
        ([Set(at=2002, key=EFFORT, value=v) for v in (1, 2)], ["timeline.1", "contradicts", "2002-01-01"]),
        ([Quota(at=2002, stock="fish", tonnes=v) for v in (1, 2)], ["contradicts"]),
        ([Close(at=2002, areas="A", effort=v) for v in ("moved", "lost")], ["contradicts"]),
        ([{"at": 2003, "until": 2002, "action": "close"}], ["until", "after"]),
        ([{"at": 2003, "action": "clos"}], ["'close'"]),
        ([{"action": "close"}], ["at", "missing"]),
    ],
)
def test_a_faulty_entry_is_reported_before_the_run(entries, words):
    with refused(*words):
        grounds(*entries)


def test_a_branch_has_the_same_past_and_the_same_random_future():
    noisy = stock(recruitment=ConstantRecruitment(mean=900, sigma=0.6))
    later = Close(at=2003.7, until=2003.9, effort="moved")
    run = fishery(Set(at=2002, key=EFFORT, value=80), later, fish=noisy).run(
        seed=4, replicates=3, detail="events"
    )
    branch = run.branch(
        2003.5, Close(at=2003.6, until=2003.65, effort="moved"), CapEffort(at=2005, effort=10)
    )
    assert first_difference(run, branch).date.isoformat() == "2003-08-07"
    same(*(result.log.filter(kind="spawned", end=2003).events.select("ssb") for result in (run, branch)))
    assert branch.annual["recruits"].equals(run.annual["recruits"])
    assert branch.log.of("fleet_stopped")["time"].unique().to_list() == [2003.6]
    assert branch.fleets["effort"][3:5].to_list() == approx([80, 10])


def test_a_branch_cannot_change_the_past():
    with refused("before the branch"):
        fishery().run().branch(2003, Close(at=2002))


def test_a_branch_keeps_a_standing_yearly_closure_unless_it_is_repealed():
    run = fishery(Close(at="04-01", until="07-01")).run()
    assert first_difference(run, run.branch(2003)) is None
    assert run.branch(2003, repeal=True).fleets["effort"].to_list() == approx([75, 75, 100, 100, 100])


def test_a_branch_of_a_branch_forgets_what_was_announced_later():
    twice = fishery().run().branch(2002.5, Close(at=2002.7, until=2002.9)).branch(2002.2)
    same(twice.annual, fishery().run().annual)


def test_a_change_in_the_environment_leaves_its_past_alone():
    model = ConstantRecruitment(mean=100, environment={"series": "heat", "slope": 1, "reference": 1})
    warm = Set(at=2002, until=2003, key="environment.heat", factor=3)
    run = fishery(warm, fish=stock(ages=(2, 5), recruitment=model), environment={"heat": 1}).run()
    assert run.annual["recruits"][1:].to_list() == [100, 100, 300, 100]


def test_setting_what_is_there_already_changes_nothing():
    def at_years_end(world):
        world.calendar.subscribe(YearEnded, lambda _: world.set("stocks.yellowtail.female_share", 0.5))

    managed = load("yellowtail-managed", {"years": [1943, 1956]})
    idle = managed.with_timeline(Set(at="10-13", key="stocks.yellowtail.natural_mortality", factor=1))
    same(idle.with_process(at_years_end).run().annual, managed.run().annual)


def test_recruits_of_age_0_enter_once_in_the_year_when_their_model_changes():
    change = Set(at=2002.1, key="stocks.fish.recruitment", value=ConstantRecruitment(mean=7))
    run = fishery(change, fish=stock(ages=(0, 3), recruitment={"model": "linear", "slope": 1})).run()
    assert run.log.of("recruited").select("time", "recruits").rows()[1:3] == [(2002.3, 7), (2003, 7)]


def test_a_datetime_at_midnight_is_its_date():
    scenario = fishery(Close(at=dt.datetime(2002, 4, 1), until=dt.datetime(2002, 6, 1)))
    closure = scenario.with_settings({"timeline.0.reason": "spawning"}).timeline[0]
    assert (str(closure.at), str(closure.until)) == ("2002-04-01", "2002-06-01")
