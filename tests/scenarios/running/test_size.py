"""Tests that batches are sized to their log and memory, and that oversized input is refused."""

import datetime as dt
from itertools import count

import attrs
import numpy as np
import pytest

from limanda.analysis import scan_parameter
from limanda.entities import Close, Fleet
from limanda.scenarios import bundled, load
from limanda.scenarios.running import job, memory_monitor
from limanda.sim import Event
from limanda.sim.log import recorder
from limanda.sim.user_code import greenlets
from support import fishery, refused, same, written

NOISY = fishery().with_settings({"stocks.fish.recruitment.sigma": 0.5})
DAYS = [dt.date(2001, 1, 2) + dt.timedelta(days=60 * index) for index in range(25)]


@attrs.frozen(kw_only=True)
class Looked(Event):
    biomass: float


def look_often(world):
    while True:
        yield world.calendar.after(0.1)
        world.calendar.emit(Looked(biomass=world.stocks["fish"].biomass))


@pytest.fixture
def outcomes(monkeypatch):
    found, run = [], job.Job.run
    monkeypatch.setattr(job.Job, "run", lambda *arguments: found.append(run(*arguments)) or found[-1])
    return found


@pytest.mark.parametrize(
    "scenario",
    [
        NOISY.with_timeline(*(Close(at=day, until=day + dt.timedelta(days=5)) for day in DAYS)),
        NOISY.with_timeline(
            *(Close(at=2005.9 + index / 2000, until=2005.9002 + index / 2000) for index in range(25))
        ),
        NOISY.with_process(look_often),
    ],
    ids=["a long timeline", "a late burst", "a busy script"],
)
def test_batches_are_cut_to_the_log_that_they_really_make(scenario, outcomes, monkeypatch):
    whole = scenario.run(replicates=20).log.events
    monkeypatch.setattr(memory_monitor, "MAX_EVENTS_PER_BATCH", most := whole.height // 2)
    monkeypatch.setattr(recorder, "_ENTRIES_PER_GROWTH_CALLBACK", 5)
    outcomes.clear()
    same(scenario.run(replicates=20).log.events, whole)
    sizes = [outcome.log.events.height for outcome in outcomes if isinstance(outcome, job.BatchResult)]
    assert 2 < len(sizes) < 8 and max(sizes) <= most


def test_batches_are_cut_to_the_memory_that_a_script_really_takes(outcomes, monkeypatch):
    def hoard(world):
        kept = []
        while True:
            yield world.calendar.after(0.02)
            kept.append(np.ones(1000))

    monkeypatch.setattr(memory_monitor, "MAX_BYTES_PER_BATCH", 100_000_000)
    assert NOISY.with_process(hoard).run(replicates=200).annual.height == 1000
    assert isinstance(outcomes[0], job.RetrySmallerBatch) and len(outcomes) < 12


def test_a_batch_is_given_up_within_a_round_of_turns(monkeypatch, capsys):
    monkeypatch.setattr(memory_monitor, "_bytes_in_use", count(0, 10**9).__next__)
    monkeypatch.setattr(greenlets, "_CALLS_PER_MEMORY_CHECK", 20)
    large = job.Job.from_options(NOISY.with_process(lambda _: print("began")), replicates=100)
    assert isinstance(large.run(range(100)), job.RetrySmallerBatch)
    assert capsys.readouterr().out.count("began") == 20


def test_replicates_that_run_apart_are_handed_over_before_their_logs_are_too_large(outcomes, monkeypatch):
    whole = NOISY.run(replicates=6).log.events
    monkeypatch.setattr(job, "MAX_EVENTS_PER_BATCH", whole.height // 2)
    outcomes.clear()
    same(NOISY.run(replicates=6, one_at_a_time=True).log.events, whole)
    assert [len(outcome.replicates) for outcome in outcomes] == [2, 2, 2]


def test_a_sweep_that_is_too_large_is_refused_with_its_count(limanda):
    with refused("10,000,000,000 scenarios", "100,000"):
        NOISY.grid({"fleets.trawl.effort": range(10**9), "fleets.trawl.cost": np.arange(10)})
    with refused("1,000,000 scenarios"):
        scan_parameter(NOISY, "fleets.trawl.effort", range(10**6), {2001: 1})
    vary = (f"--vary=fleets.trawl.{key}={list(range(300))}" for key in ("effort", "cost"))
    assert "180,000 scenarios" in limanda("compare", "cod", "cod", *vary, status=2).err


@pytest.mark.parametrize("depth", [40, 150, 100_000])
@pytest.mark.parametrize("part", [".A", ' . "A"'])
def test_a_key_that_is_too_deep_is_refused_in_a_file(depth, part):
    text = (
        bundled()["cod"]
        .read_text("utf-8")
        .replace("natural_mortality =", f"natural_mortality{part * depth} =")
    )
    with refused("limit of 32 keys"):
        load(written("deep.toml", text))


def test_a_key_that_is_too_deep_is_refused_in_python():
    endless = {}
    endless["A"] = endless
    for make in (
        lambda: NOISY.with_settings({"fleets.trawl.cost" + ".A" * 1500: 1}),
        lambda: NOISY.with_settings({"fleets.trawl.cost": endless}),
        lambda: Fleet(effort=1, catches={"fish": {"selectivity": endless}}),
    ):
        with refused("limit of 32 keys"):
            make()
