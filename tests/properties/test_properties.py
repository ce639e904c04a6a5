"""Tests properties that must hold in any fishery, on fisheries that are drawn at random.

Set LIMANDA_FISHERIES to try each property on that many fisheries.
"""

import os
import warnings
from unittest.mock import Mock

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.analysis import audit, compare, reference_points, write_report
from limanda.entities import CapEffort, Close, DieOff, Quota, Release, Set, When
from limanda.entities.parameters.settings import replace_fields
from limanda.scenarios import Scenario
from limanda.scenarios.log_queries.restrictions import find_restriction_spans
from limanda.scenarios.running import runner
from limanda.sim import BatchWarning
from limanda.sim.clock import to_tick
from limanda.sim.random import RandomSource
from random_fisheries import EVERY_RULE, YEARS, Draw, random_fishery, random_procedure
from random_scripts import scripted_fishery
from support import days_of, same

pytestmark = pytest.mark.filterwarnings("ignore:.*so no quota stops it", "ignore:.* at an F of")
WITHOUT_CHANCE = tuple(rule for rule in EVERY_RULE if rule != "vessels")
TOO_HIGH = "fishing that the decision cannot stop", "fleets that fish on and discard"


def seeds(count=14, share=1.0, quick=1):
    """Run a property on the random fisheries of seeds 1 to `count`. All but the first `quick` are slow.

    In a long trial the count is `share` times LIMANDA_FISHERIES.
    """
    if wanted := os.environ.get("LIMANDA_FISHERIES"):
        count = max(round(share * int(wanted)), 1)
    cases = [
        pytest.param(seed, marks=pytest.mark.slow if seed > quick else ()) for seed in range(1, count + 1)
    ]
    return pytest.mark.parametrize("seed", cases)


def results(run, by_area=True):
    keys = ["year", "fleet", "stock", *["area"] * by_area]
    amounts = pl.col("effort", "landings", "discards", "revenue").sum()
    return run.annual.sort("year", "stock"), run.fleets.group_by(keys).agg(amounts).sort(keys)


def alike(one, other, seed, by_area=True):
    runs = (
        given.run(seed=seed, detail="yearly") if isinstance(given, Scenario) else given
        for given in (one, other)
    )
    for tables in zip(*(results(run, by_area) for run in runs), strict=True):
        same(*tables, 1e-6)


@seeds(quick=3)
def test_fish_are_conserved_and_nothing_is_nan(seed):
    run = random_fishery(seed).run(seed=seed, detail="cohorts")
    assert audit(run).problems == []
    logistic = any(
        not stock.age_range for stock in run.scenario.stocks.values()
    )  # It has no recruits or SSB.
    for table in (run.annual, run.fleets.drop("profit")):
        values = table.select(pl.col(pl.Float64).fill_null(0) if logistic else pl.col(pl.Float64)).to_numpy()
        assert np.isfinite(values).all() and (values >= 0).all()
    shares = run.log.of("allocated")["share"].to_numpy().reshape(-1, len(run.scenario.areas))
    assert (shares >= 0).all() and shares.sum(1) == approx(1, abs=1e-9)


@seeds(4)
@pytest.mark.filterwarnings("ignore:the fleets .* no exact balance")
def test_the_restrictions_in_force_account_for_all_the_time_that_a_fleet_was_shut_out(seed):
    run = (scripted_fishery if seed % 2 else random_fishery)(seed).run(seed=seed, replicates=2)
    shut, areas = (
        find_restriction_spans(run.log).filter(pl.col("what").is_in(["stop", "closure"])),
        run._spatial_settings._geography.areas,
    )
    for row in run.fleets.unique(["replicate", "fleet", "area", "year"]).iter_rows(named=True):
        time, closed = row["year"], 0.0
        own = shut.filter(replicate=row["replicate"], fleet=row["fleet"]).sort("start")
        for place, start, stop in own.select("area", "start", "stop").iter_rows():
            if place is None or areas.index(row["area"]) in areas.positions(place):
                start, stop = max(start, time), min(stop or np.inf, row["year"] + 1)
                closed, time = (closed + stop - start, stop) if stop > start else (closed, time)
        assert 1 - closed == approx(row["open_for"], abs=1e-9)


@seeds(2)
@pytest.mark.filterwarnings("ignore:the fleets .* no exact balance")
def test_any_fishery_has_a_report_whose_fleets_add_up(seed):
    scenarios = {"plain": random_fishery(seed), "scripted": scripted_fishery(seed)}
    comparison = compare(scenarios, seed=seed, replicates=2, limit=100, by=["fleet", "area"])
    write_report(comparison, "report.html")
    parts, whole = (
        result.summary.group_by("scenario", "stock") for result in (comparison, comparison.by(None))
    )
    same(
        *(
            groups.agg(pl.sum("landings", "profit")).filter(pl.col("landings") > 0).sort("scenario", "stock")
            for groups in (parts, whole)
        )
    )


@seeds()
def test_idle_events_and_looking_change_no_result(seed):
    def look(world):
        for time in np.sort(np.random.default_rng(seed).uniform(2001, 2005, 6)):
            yield world.calendar.at(time)
            assert world.stocks["a"].spawning_biomass >= 0

    scenario = random_fishery(seed)
    alike(scenario, scenario.with_process(look), seed)


@seeds(6)
def test_the_order_in_which_processes_start_changes_no_result(seed):
    def kill(world):
        while True:
            yield world.calendar.next("half-year")
            world.stocks["a"].kill(world.random.uniform("die-off") / 10)

    def rest(world):
        yield world.calendar.at(2002)
        world.fleets["fleet 0"].stop()
        yield world.calendar.next("07-01")
        world.fleets["fleet 0"].resume()

    def dice(world):
        while True:
            world.random.normal("idle")
            yield world.calendar.next("quarter")

    scenario, processes = random_fishery(seed), [kill, rest, dice]
    shuffled = scenario.with_process(
        *(processes[index] for index in np.random.default_rng(seed).permutation(3))
    )
    same(scenario.with_process(*processes).run(seed=seed).annual, shuffled.run(seed=seed).annual)


@seeds()
def test_a_replicate_is_the_same_alone_and_in_a_batch(seed):
    scenario = random_fishery(seed)
    batch, alone = scenario.run(seed=seed, replicates=4), scenario.run(seed=seed, only=2, detail="yearly")
    together = batch.log.filter(replicate=2).events.select(alone.log.events.columns)
    same(together.drop("profit"), alone.log.events.drop("profit"))
    np.testing.assert_allclose(together["time"], alone.log.events["time"], rtol=0, atol=1e-9)


@seeds(6)
def test_a_management_procedure_is_the_same_alone_and_in_a_batch(seed):
    scenario = random_procedure(3 + seed)
    batch, alone = scenario.run(seed=seed, replicates=4), scenario.run(seed=seed, only=2, detail="yearly")
    together = batch.log.filter(replicate=2).events.select(alone.log.events.columns)
    same(together.drop("profit"), alone.log.events.drop("profit"))
    assert np.isfinite(batch.annual["catch"].to_numpy()).all()
    fits = batch.log.of("assessed")
    assert fits["biomass"].is_null().equals(fits["failed"], check_names=False)


@seeds(14, quick=2)
@pytest.mark.filterwarnings("ignore:the fleets .* no exact balance")
def test_random_scripts_and_rules_give_in_a_batch_what_they_give_one_at_a_time(seed):
    is_wrapping = seed % 2 == 0
    scenario, detail = scripted_fishery(seed, is_wrapping), ("yearly", "events", "cohorts")[seed % 3]
    apart = scenario.run(seed=seed, replicates=4, detail=detail, one_at_a_time=True)
    with warnings.catch_warnings():
        if is_wrapping:  # All other scripts must run without a slowdown.
            warnings.filterwarnings("ignore", ".*(answered one by one|, and does so)", BatchWarning)
        batch = scenario.run(seed=seed, replicates=4, detail=detail)
    same(batch.log.events, apart.log.events)
    assert detail != "cohorts" or audit(batch).problems == []


@seeds(1, quick=0)
@pytest.mark.filterwarnings("ignore:the fleets .* no exact balance")
def test_random_scripts_give_the_same_on_workers_and_when_resumed(seed, monkeypatch, capsys):
    scenario, options = scripted_fishery(seed), {"seed": seed, "replicates": 4}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "write_run", Mock(side_effect=KeyboardInterrupt))
        scenario.run(seed=seed, replicates=2, workers=2, out="out")
    same(scripted_fishery(seed).run(out="out", **options).log.events, scenario.run(**options).log.events)
    assert "reused 2 of 4 replicates" in capsys.readouterr().err


def fishing_years(run, first_day):
    """Their Fbar. A branch that is closed from their first day gives the F of the calendar year so far."""

    def fbar(run, year):
        return run.annual.filter(stock="a", year=year)["fbar"].item()

    years = range(YEARS[0], YEARS[1] + 1)
    if first_day == "01-01":
        return {year: fbar(run, year) for year in years}
    early = {
        year: fbar(run.branch(f"{year}-{first_day}", Close(at=f"{year}-{first_day}")), year) for year in years
    }
    return {year: fbar(run, year) - early[year] + early[year + 1] for year in years[:-1]}


@seeds(30)
def test_with_the_right_information_a_rule_gets_its_f_or_the_log_names_the_limit(seed, monkeypatch):
    scenario = random_fishery(seed, known=True)
    if has_trips := any(fleet.trips for fleet in scenario.fleets.values()):
        monkeypatch.setattr(
            RandomSource, "has_main_run_draws_at", lambda *_: True
        )  # The luck of a few boats is information too.
    run, manager = scenario.run(detail="yearly"), scenario.managers["m"]
    assert run.log.of("rule_applied").height
    fbar = fishing_years(run, manager.year_starts) if manager.pooled_years == 1 else {}
    for time, limit in run.log.of("rule_applied").select("time", "limit").iter_rows():
        year = manager.year.year_at(manager.takes_effect(to_tick(time)))
        if year not in fbar:
            continue
        if limit is None:
            assert fbar[year] == approx(manager.rule.f, rel=1e-3)
        elif limit == "chance in the fleets' choices" and has_trips:
            assert fbar[year] == approx(manager.rule.f, rel=0.02)
        elif limit == "chance in the fleets' choices":
            assert any(fleet.allocation.tag == "vessels" for fleet in scenario.fleets.values())
        elif limit != "max_change":
            assert (fbar[year] > manager.rule.f) == (limit in TOO_HIGH)


@seeds(4, 0.1, quick=0)
def test_fishing_at_fmsy_gives_msy(seed):
    scenario = random_fishery(seed, steady=True, rules=("fixed", "equal-cpue", "gravity", "logit"))
    msy = reference_points(scenario, stock="a").row(-1, named=True)
    if msy["fbar"] is None:
        assert "equilibrium yield" in msy["note"]
        return
    changes = {"years": (2001, 2150)}
    for name, fleet in scenario.fleets.items():
        effort = min(fleet.effort, fleet.max_effort or np.inf) * msy["effort_multiple"]
        changes |= {f"fleets.{name}.effort": effort, f"fleets.{name}.max_effort": None}
    years = scenario.with_settings(changes).run(detail="yearly").annual.filter(stock="a").tail(12)
    # Fleets may swing about the equilibrium for ever, or drift slowly among splits that pay alike.
    unrest = (
        np.ptp(years["fbar"].to_numpy()) / msy["fbar"]
        + np.ptp(years["landings"].to_numpy()) / msy["yield_tonnes"]
    )
    found = years.select("fbar", "landings", "ssb").mean().row(0)
    assert found == approx((msy["fbar"], msy["yield_tonnes"], msy["ssb"]), rel=1e-4 + 10 * unrest)


@seeds()
def test_every_target_is_met_or_logged_as_missed_with_the_reason(seed):
    draw = Draw(seed)
    table = draw.scenario() | {"managers": {}}
    for fleet in draw.fleets.values():
        counts, tonnes = draw.pick("catch", "landings"), draw.dice.uniform(0, draw.pick(50, 500))
        fleet["effort"] = {"rule": "catch-target", "stock": "a", "tonnes": tonnes, "counts": counts}
    run = Scenario.read(table).run(seed=seed, detail="yearly")
    missed = {
        (event["entity"], int(event["time"]) - 1): event for event in run.log.of("target_missed").to_dicts()
    }
    for (name, year), rows in run.fleets.filter(pl.col("fleet").is_in(list(draw.fleets)), stock="a").group_by(
        "fleet", "year"
    ):
        target = draw.fleets[name]["effort"]
        taken = rows["landings"].sum() + rows["discards"].sum() * (target["counts"] == "catch")
        miss = missed.get((name, year), {"shortfall": 0})
        assert taken + miss["shortfall"] == approx(target["tonnes"], rel=1e-6)
        if miss.get("limit") == "max_effort":
            assert draw.fleets[name]["max_effort"]
        elif miss.get("limit") in ("an effort cap", "a closure or quota"):
            assert {"cap-effort", "close", "quota"} & {entry["action"] for entry in table["timeline"]}


@seeds()
def test_entries_that_alter_nothing_and_limits_that_never_bind_change_no_result(seed):
    scenario, dice = random_fishery(seed), np.random.default_rng(seed)
    times = iter(dice.uniform(2001.01, 2004.9, 10))
    idle = [
        CapEffort(at=next(times), effort=1e12),
        Quota(
            at=next(times),
            stock="a",
            tonnes=1e12,
            fleets="fleet 0",
            areas=scenario.areas[0],
            by_quarter=[0.25] * 4,
        ),
        DieOff(at=next(times), stock="a", fraction=0),
        Release(at=next(times), stock="a", numbers=0),
        Set(
            at=next(times),
            key="fleets.fleet 0.decisions_per_year",
            value=scenario.fleets["fleet 0"].decisions_per_year,
        ),
        Set(at=next(times), key="fleets.fleet 0.cost", factor=1),
        Set(at=next(times), until=2004.95, key="stocks.a.female_share", factor=1),
        Set(at=next(times), key="environment.heat", factor=1),
        Close(at=next(times), when=When(measure="catch", stock="a", above=1e12, year_starts="04-04")),
        Close(at=2004.5, when=When(measure="catch", stock="a", above=1e12, days=7)),
    ]
    if len(scenario.areas) == len(scenario.fleets) == 1:
        del idle[1]  # It would replace a quota on all fleets and areas.
    surveys = {"idle": {"stock": "a", "on": "quarter"}, **scenario.surveys}
    alike(scenario, scenario.with_timeline(*idle).with_settings({"surveys": surveys}), seed)


@seeds()
def test_the_order_of_names_changes_no_result(seed):
    def turned(value):
        if not isinstance(value, dict):
            return [turned(item) for item in value] if isinstance(value, list) else value
        return {key: turned(item) for key, item in reversed(value.items())}

    table = Draw(seed).scenario()
    areas = {"areas": table["areas"][::-1]} if "areas" in table else {}
    alike(Scenario.read(table), Scenario.read(turned(table) | areas), seed)


@seeds()
def test_cutting_each_area_into_two_like_halves_changes_no_result(seed):
    def halves(area):
        return [f"{area} east", f"{area} west"]

    def spread(table, part):
        return {half: value * part for area, value in table.items() for half in halves(area)}

    def renamed(entry):
        entry = entry | ({"when": renamed(entry["when"])} if "when" in entry else {})
        return entry | ({"areas": halves(np.ravel(entry["areas"])[0])} if "areas" in entry else {})

    draw = Draw(seed, rules=WITHOUT_CHANCE, vessels=False)
    whole = draw.scenario()
    for terms in (*whole["timeline"], *whole["managers"].values()):
        terms.pop("by_area", None)
    cut = Scenario.read(whole)
    changes = {"areas": [half for area in draw.areas for half in halves(area)]}
    for name, stock in draw.stocks.items():
        changes[f"stocks.{name}.recruit_areas"] = spread(stock["recruit_areas"], 0.5)
        changes[f"stocks.{name}.distribution"] = [
            movement | {"shares": spread(movement["shares"], 0.5)} for movement in stock["distribution"]
        ]
        if mixing := stock["mixing"]:
            rates = {half: spread(row, 0.5) for area, row in mixing["rates"].items() for half in halves(area)}
            changes[f"stocks.{name}.mixing.rates"] = rates
    for name, fleet in draw.fleets.items():
        changes[f"fleets.{name}.cost"] = spread(fleet["cost"], 1)
        for stock, gear in fleet["catches"].items():
            catchability = (
                gear["catchability"]
                if isinstance(gear["catchability"], dict)
                else dict.fromkeys(draw.areas, 1)
            )
            changes[f"fleets.{name}.catches.{stock}.catchability"] = spread(catchability, 2)
    changes["timeline"] = [renamed(entry) for entry in whole["timeline"]]
    alike(cut, cut.with_settings(changes), seed, by_area=False)


@seeds()
def test_another_spelling_of_the_same_rules_changes_no_result(seed):
    draw = Draw(seed)
    table = draw.scenario()
    plain, years = Scenario.read(table), range(YEARS[0], YEARS[1] + 1)
    for fleet in draw.fleets.values():
        fleet |= {"areas": draw.areas, "seasons": [3 * rate for rate in fleet["seasons"] for _ in range(2)]}
        if not isinstance(fleet["effort"], dict):
            fleet["effort"] = dict.fromkeys(["later", *years[: 1 + seed % 4]], fleet["effort"])
    timeline = []
    for entry in table["timeline"]:
        if "when" in entry:
            timeline += [entry]
            continue
        if entry["action"] == "quota":
            everyone = [name for name, fleet in table["fleets"].items() if entry["stock"] in fleet["catches"]]
            everyone = entry.get("fleets", everyone)
            timeline += [entry | {"at": 2003, "areas": draw.areas, "fleets": everyone[::-1]}]
        if entry["at"] == "03-10":
            timeline += [entry | {"at": f"{year}-03-10", "until": f"{year}-08-05"} for year in years]
        elif entry["action"] == "close" and all(other["at"] != "03-10" for other in table["timeline"]):
            timeline += [entry | {"areas": area} for area in draw.areas]
        elif entry["action"] == "close":
            timeline += [entry | {"areas": draw.areas}]
        else:
            timeline += [
                entry | {"fleets": list(table["fleets"])} if entry["action"] == "cap-effort" else entry
            ]
    alike(plain, Scenario.read(table | {"timeline": timeline}), seed)


@seeds()
def test_a_branch_equals_the_same_timeline_run_straight_through(seed):
    scenario, date = random_fishery(seed), (2002, 2003, 2003.35)[seed % 3]
    entries = [
        Close(at=2003.5, until=2003.7, effort=("moved", "lost")[seed % 2]),
        Close(at=2003.8, until=2004.3, areas=scenario.areas[-1]),
        Quota(at=2004, stock="a", tonnes=100, fleets="fleet 0"),
        Set(at=2004.1, key="fleets.fleet 0.effort", value=0.5),
        DieOff(at=2004.2, stock="a", fraction=0.2),
    ]
    run = scenario.run(seed=seed, detail="yearly")
    branch = run.branch(date, *entries)
    same(*(result.annual.filter(pl.col("year") < int(date)) for result in (run, branch)))

    # Nobody in a branch knows of it beforehand, so the straight run has its entries announced on that date.
    earlier = [entry for entry in scenario.timeline if entry.repeats or entry.at < date]
    if len(earlier) == len(scenario.timeline):
        told = [
            entry if isinstance(entry, DieOff) else replace_fields(entry, announced=date) for entry in entries
        ]
        alike(scenario.with_timeline(*told), branch, seed)
    if not scenario.managers and date == int(date):
        alike(scenario.with_settings({"timeline": [*earlier, *entries]}), branch, seed)


@seeds(3, quick=0)
def test_vessels_keep_their_timetables_and_their_limits(seed):
    scenario = Scenario.read(Draw(100 + seed, vessels=True).scenario() | {"managers": {}})
    run = scenario.run(seed=seed, replicates=2, detail="events")
    trips = run.trips.group_by("replicate", "fleet", "vessel", "trip", maintain_order=True).agg(
        pl.col("departed", "returned", "days_fishing", "km").first(), pl.col("landings").sum()
    )
    slows = any(getattr(entry, "key", "").endswith("speed") for entry in scenario.timeline)
    for (_, fleet, vessel), own in trips.group_by("replicate", "fleet", "vessel"):
        terms = {
            key: np.resize(getattr(scenario.fleets[fleet].trips, key), vessel + 1)[vessel]
            for key in ("hold", "max_days", "rest_days", "speed")
        }
        departed, returned = (days_of(own[key]) for key in ("departed", "returned"))
        assert own["trip"].to_list() == list(range(1, own.height + 1))
        assert own["landings"].max() <= terms["hold"] * (1 + 1e-4)
        assert own["days_fishing"].max() <= terms["max_days"] + 1e-7
        assert (departed[1:] - returned[:-1] >= terms["rest_days"] - 1e-6).all()
        at_sea = own["days_fishing"] + own["km"] / terms["speed"] / 24
        assert slows or returned - departed == approx(at_sea.to_numpy(), abs=1e-6)
