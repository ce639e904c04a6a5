"""Tests that memory is counted before a run and measured during it, and that the limits on it hold."""

import gc
import tracemalloc
import weakref
from contextlib import suppress

import numpy as np
import pytest

from limanda.entities.checks import size
from limanda.entities.checks.size import estimate_memory
from limanda.entities.populations import diffusion
from limanda.entities.vessels.ground_choice import choice_set
from limanda.scenarios import Scenario, bundled, load, open_run
from limanda.scenarios.equilibrium import steady_state
from limanda.scenarios.running import batch_size, job, memory_monitor
from limanda.sim import memory
from limanda.sim.engine import Engine
from support import refused, same

BIOMASS = {"biomass": 1e5, "r": 0.5, "carrying_capacity": 2e5}
WEEKLY = {"effort": 10, "decisions_per_year": 52}
WINDOW = {"at": 2001, "action": "close", "when": {"measure": "catch", "days": 365, "above": 1e9}}
DRAWN = [{"key": "stocks.fish.r", "distribution": "uniform", "low": 0.2, "high": 0.6}]
MANAGED = {
    "surveys": {"research": {"stock": "fish", "on": "month"}},
    "managers": {
        "council": {"stock": "fish", "survey": "research", "rule": {"rule": "constant-f", "f": 1e-4}}
    },
}


def by_age(ages, **keys):
    stock = {"ages": [1, ages], "numbers": [100] * ages, "natural_mortality": 0.2, "weight": 1, "maturity": 1}
    return stock | {"recruitment": {"model": "constant", "mean": 100}} | keys


def sea(side, fish=BIOMASS, fleets=1, years=1, gear=(), fleet=None, **keys):
    """Return a scenario on side x side cells, with so many fleets that are alike."""
    fleet = (fleet or {"effort": 10}) | {"catches": {"fish": {"catchability": 0.01, **dict(gear)}}}
    places = {
        "grid": {"west": 0, "east": side / 16, "south": 0, "north": side / 16, "cell": 1 / 16},
        "zones": {"corner": {"west": 0, "east": 1 / 8, "south": 0, "north": 1 / 8}},
        "ports": {"harbour": {"lon": 0, "lat": 0}},
    }
    all_fleets = {f"fleet {number}": fleet for number in range(fleets)}
    fishery = {"years": [2001, 2000 + years], "stocks": {"fish": fish}, "fleets": all_fleets}
    return Scenario.read(fishery | places | keys)


def wake_daily(fishery):
    while True:
        yield fishery.calendar.after(days=1)


def allow(monkeypatch, megabytes):
    """Set the limit so that a replicate has so many megabytes beside those of the process."""
    monkeypatch.setenv("LIMANDA_MAX_GB", str((size._PROCESS_BYTES + megabytes * 1e6) / 1e9))


def peak_bytes(work):
    """Return the most bytes that Python and NumPy held at once during a call, above those held before it."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


MIXING = {"rates": {"corner": {"all": [0.1] * 200}}}
TOO_LARGE = {
    "each fleet from each stock": lambda: sea(100, fleets=1500),
    "rolling window": lambda: sea(100, fleets=20, timeline=[WINDOW]),
    "trips.remembers": lambda: sea(
        4, fleet={"trips": {"vessels": 100_000, "remembers": 1000, "friends": 50}}
    ),
    "decisions_per_year": lambda: sea(100, fleets=50, years=3, fleet=WEEKLY),
    "gears' tables": lambda: sea(
        100,
        by_age(100),
        fleets=10,
        gear={"selectivity": {"all": 1, "corner": 0}},
        fleet={"effort": 1, "seasons": [1, 2] * 6},
    ),
    "mixing": lambda: sea(40, by_age(200, mixing=MIXING)),
    "managers forecast": lambda: sea(100, by_age(100), years=20, **MANAGED).with_settings(
        {"managers.council.lag": 15}
    ),
    'detail "events"': lambda: sea(100, years=200, fleet=WEEKLY),
}


@pytest.mark.parametrize("cause", TOO_LARGE)
def test_a_run_that_cannot_fit_loads_but_is_refused_with_its_cause_before_it_takes_memory(cause, monkeypatch):
    scenario = TOO_LARGE[cause]()
    monkeypatch.setattr("limanda.entities.assembly._population", lambda *_: pytest.fail("the run began"))
    with refused(cause, "the limit is 3 GB", "LIMANDA_MAX_GB"):
        scenario.run(detail="events" if "detail" in cause else "yearly")


MEASURED = {
    "fleets": ("yearly", lambda: sea(40, fleets=30, years=3)),
    "ages": ("yearly", lambda: sea(40, by_age(50), fleets=2)),
    "gears": ("yearly", lambda: sea(30, by_age(30), fleets=4, gear={"selectivity": {"all": 1, "corner": 0}})),
    "window": ("yearly", lambda: sea(30, timeline=[WINDOW])),
    "recall": ("yearly", lambda: sea(30, fleets=2, years=2, fleet=WEEKLY | {"recall": "last-year"})),
    "beliefs": (
        "yearly",
        lambda: sea(30, fleet={"effort": 1, "allocation": {"rule": "vessels", "count": 300}}),
    ),
    "forecasts": ("yearly", lambda: sea(20, by_age(10), years=2, **MANAGED)),
    "decisions": ("events", lambda: sea(30, fleets=2, fleet=WEEKLY)),
    "cohorts": ("cohorts", lambda: sea(20, by_age(20), fleets=2, years=5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", MEASURED)
def test_the_estimate_is_near_the_bytes_that_a_run_allocates(case):
    detail, make = MEASURED[case]
    scenario = make()
    peak = peak_bytes(lambda: scenario.run(detail=detail))
    assert 2 / 3 < estimate_memory(scenario, detail).total_bytes / peak < 1.6


def test_the_limit_can_be_raised_and_does_not_keep_a_stored_run_from_opening(monkeypatch, tmp_path):
    scenario = sea(20, fleets=10)
    allow(monkeypatch, 10)
    stored = scenario.run(out=tmp_path / "run").annual
    allow(monkeypatch, 0.1)
    opened = open_run(tmp_path / "run")
    same(opened.annual, stored)
    with refused("GB of memory"):
        opened.scenario.run()


@pytest.mark.parametrize("text", ["plenty", "0", "nan"])
def test_a_limit_that_is_no_number_of_gigabytes_is_refused(text, monkeypatch):
    monkeypatch.setenv("LIMANDA_MAX_GB", text)
    with refused("LIMANDA_MAX_GB", repr(text)):
        sea(2).run()


def test_an_ensemble_is_refused_if_the_log_of_one_replicate_could_not_be_stored(monkeypatch):
    scenario = sea(20, fleets=5, years=20)
    allow(monkeypatch, 6)
    assert scenario.run(detail="yearly").annual.height == 20
    with refused('the log at detail "yearly"'):
        scenario.run(replicates=2)


@pytest.mark.parametrize(("detail", "cause"), [("yearly", "rolling window"), ("cohorts", "the log")])
def test_a_replicate_is_stopped_when_a_busy_script_takes_it_past_the_limit(detail, cause, monkeypatch):
    allow(monkeypatch, 5)
    assert sea(20).with_process(lambda _: None).run(detail=detail).annual.height == 1
    with refused("at least", cause):
        sea(20).with_process(wake_daily).run(detail=detail)


def test_the_first_batch_leaves_room_for_each_replicates_rolling_window():
    window_bytes = 365 * 400 * (1 + 7 + 1) * 8  # Each day and cell has a biomass, seven yields and an effort.
    replicates = batch_size.estimate_batch_size(sea(20, timeline=[WINDOW]), "yearly")
    assert 0.9 < replicates * window_bytes / memory_monitor.MAX_BYTES_PER_BATCH <= 1


@pytest.mark.parametrize("name", bundled())
def test_the_count_of_memory_makes_no_batch_of_a_bundled_scenario_smaller(name, monkeypatch):
    scenario = load(name)
    sizes = [batch_size.estimate_batch_size(scenario, detail) for detail in ("yearly", "events")]
    monkeypatch.setattr(batch_size, "MAX_BYTES_PER_BATCH", 10**18)
    assert sizes == [batch_size.estimate_batch_size(scenario, detail) for detail in ("yearly", "events")]


def watched(scenario, monkeypatch, measure):
    """Return a batch of ten under a monitor, whose bytes in use are a function of the batch."""
    monkeypatch.setattr(memory_monitor, "_bytes_in_use", lambda: 0)
    simulation = job.Job.from_options(scenario, replicates=10).build_simulation(range(10))
    memory_monitor.MemoryMonitor().attach(simulation.engine)
    monkeypatch.setattr(memory_monitor, "_bytes_in_use", lambda: measure(simulation))
    return simulation


def test_a_batch_that_grows_without_logging_is_given_up_early(monkeypatch):
    # At 10 MB a day, 600 MB would be passed in March, and the trend shows by the end of February.
    scenario = sea(2, timeline=[WINDOW], uncertain=DRAWN)
    simulation = watched(scenario, monkeypatch, lambda batch: 1e7 * len(batch.dynamics.history.intervals))
    with pytest.raises(memory_monitor.BatchTooLarge) as signal:
        simulation.run()
    assert simulation.engine.date.month == 2
    assert signal.value.args[0] == pytest.approx(0.6 * 600 / 3650, abs=0.03)


def test_a_batch_is_given_up_in_a_forecast_even_if_the_signal_is_swallowed_there(monkeypatch):
    in_use = [10**9]
    simulation = watched(sea(2, fleet=WEEKLY), monkeypatch, lambda _: in_use[0])
    with suppress(memory_monitor.BatchTooLarge):
        simulation.copy().run()
    in_use[0] = 0
    with pytest.raises(memory_monitor.BatchTooLarge):
        simulation.run()


def test_garbage_is_collected_by_its_bytes_as_time_passes(monkeypatch):
    simulation = job.Job.from_options(sea(2)).build_simulation(range(1))
    finished = Engine((2001, 2001))
    finished.cause = np.ones(1)
    finished.listener = finished  # Like the entities of a run, it refers to itself.
    array = weakref.ref(finished.cause)
    gc.collect()  # It is now too old for the collections that a few new objects set off.
    del finished
    monkeypatch.setattr("limanda.sim.engine.GARBAGE_COLLECTOR", memory.GarbageCollector(lowest_bytes=0))
    monkeypatch.setattr(memory, "bytes_in_use", lambda: 10**9)
    assert array() is not None
    simulation.run()
    assert array() is None


def test_vessels_that_search_all_grounds_choose_the_same_in_groups(monkeypatch):
    scenario = sea(20, fleet={"areas": ["corner"], "trips": {"vessels": 20, "max_days": 100}})
    together = scenario.run().log.events
    monkeypatch.setattr(choice_set, "_MAX_VALUES_PER_SEARCH", 3 * 400 * 8)
    same(scenario.run().log.events, together)


def test_each_drawn_rate_of_diffusion_is_factorised_once_and_not_kept_after_the_run():
    drawn = [{"key": "stocks.fish.diffusion", "distribution": "uniform", "low": 20, "high": 60}]
    diffusion._factorise_step.cache_clear()
    sea(3, BIOMASS | {"diffusion": 1}, uncertain=drawn).run(replicates=10)
    calls = diffusion._factorise_step.cache_info()
    assert calls.misses == 10 and calls.currsize <= 2


def test_mixing_at_drawn_rates_is_the_same_in_a_batch_as_alone():
    fish = by_age(3, mixing={"rates": {"corner": {"all": [0.5, 1, 2]}}})
    drawn = [
        {
            "key": "stocks.fish.mixing.rates.corner.all",
            "distribution": "lognormal",
            "sigma": 1,
            "multiply": True,
        }
    ]
    scenario = sea(4, fish, uncertain=drawn)
    same(scenario.run(replicates=3).fleets, scenario.run(replicates=3, one_at_a_time=True).fleets)


def test_levels_of_effort_reach_the_same_equilibria_in_several_batches(monkeypatch):
    fishery = steady_state.SteadyFishery.from_scenario(sea(3, by_age(4), fleet={"effort": 100}), "fish")
    multiples = np.linspace(0, 2, 3)
    together = fishery.run_to_equilibrium(multiples)
    monkeypatch.setattr(steady_state, "_MAX_BYTES_PER_BATCH", 1)
    apart = fishery.run_to_equilibrium(multiples)
    same(apart.totals, together.totals)
    same(apart.fleets, together.fleets)


def test_the_solutions_that_are_kept_for_daily_steps_stay_within_their_bound(monkeypatch):
    # Each of 365 solutions has 13 numbers for each of 100 cells x 20 ages, which is 76 MB in all.
    monkeypatch.setattr("limanda.entities.fishing.rates.MAX_CACHED_NUMBERS", 100_000)
    scenario = sea(10, by_age(20), timeline=[WINDOW])
    assert peak_bytes(scenario.run) < 20e6


def test_drawn_efforts_on_a_large_stock_give_the_same_in_a_batch_as_alone():
    drawn = [{"key": "fleets.fleet 0.effort", "distribution": "uniform", "low": 1, "high": 2}]
    scenario = sea(40, by_age(20), uncertain=drawn)
    same(scenario.run(replicates=3).annual, scenario.run(replicates=3, one_at_a_time=True).annual)


def test_a_replicate_that_is_written_in_slices_opens_whole(monkeypatch, tmp_path):
    monkeypatch.setattr("limanda.scenarios.running.storage.run_folder._MAX_TABLE_CELLS_PER_SLICE", 500)
    scenario = sea(4, fleets=2, years=2)
    same(scenario.run(out=tmp_path / "run").log.events, scenario.run().log.events)
