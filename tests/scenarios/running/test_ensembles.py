"""Tests runs of many replicates: batches, seeds, uncertain parameters and replicates that fail."""

import numpy as np
import pytest

from limanda.entities import BevertonHolt, Quota, QuotaExhausted, on_arrays
from limanda.scenarios import Choice, Lognormal, Normal, Uniform, load
from limanda.scenarios.running import batch_size
from limanda.scenarios.running.storage import log_cache
from support import GEAR, fishery, refused, same, stock


def noisy(*timeline):
    return fishery(*timeline, fish=stock(recruitment=BevertonHolt(steepness=0.7, r0=900, sigma=0.6)))


QUOTA = noisy(Quota(at=2002, stock="fish", tonnes=250))


def test_batch_size_changes_no_event(monkeypatch):
    whole = QUOTA.run(seed=2, replicates=11)
    monkeypatch.setattr(batch_size, "_MAX_REPLICATES_PER_BATCH", 4)
    same(whole.log.events, QUOTA.run(seed=2, replicates=11).log.events)


@pytest.mark.parametrize("name", ["yellowtail-managed", "mixed-fishery"])
def test_a_bundled_replicate_can_be_run_again_alone(name):
    scenario = load(name)
    scenario = scenario.with_settings(
        {"years": (scenario.years[0], scenario.years[0] + (12 if scenario.timeline else 3))}
    )
    batch, alone = scenario.run(seed=5, replicates=5), scenario.run(seed=5, only=3, detail="cohorts")
    same(batch.annual.filter(replicate=3), alone.annual)
    same(batch.fleets.filter(replicate=3).drop("profit"), alone.fleets.drop("profit"))


def test_two_scenarios_with_one_seed_meet_the_same_year_classes():
    runs = [
        load("cod", changes).run(seed=9, replicates=3)
        for changes in ({}, {"fleets.trawl.allocation": "vessels"})
    ]
    assert runs[0].annual["recruits"].equals(runs[1].annual["recruits"])


def test_a_script_gives_the_same_plain_and_on_arrays():
    def plain(world):
        while True:
            yield world.calendar.next("06-01")
            assert type(world.stocks["fish"].biomass) is float
            world.fleets["trawl"].resume()
            if world.stocks["fish"].biomass < 1300:
                world.fleets["trawl"].stop()

    @on_arrays
    def batched(world):
        while True:
            yield world.calendar.next("06-01")
            assert world.stocks["fish"].biomass.shape == (8,)
            world.fleets["trawl"].resume()
            world.fleets["trawl"].stop(where=world.stocks["fish"].biomass < 1300)

    one, other = (noisy().with_process(script).run(replicates=8) for script in (plain, batched))
    same(one.log.events, other.log.events)
    assert 0 < one.log.of("fleet_stopped").height < 40


def test_a_script_on_arrays_cannot_wait_for_each_replicates_own_moment():
    @on_arrays
    def script(world):
        yield world.calendar.next(QuotaExhausted)

    with refused("remove the mark"):
        QUOTA.with_process(script).run(replicates=8)


@pytest.mark.parametrize(
    "doubt",
    [
        Lognormal(key="stocks.fish.numbers", sigma=0.3, multiply=True),
        Lognormal(key="stocks.fish.natural_mortality", sigma=0.3, median=0.2),
        Uniform(key="stocks.fish.recruitment.steepness", low=0.5, high=0.9),
        Normal(key="fleets.trawl.effort", mean=100, sd=5),
        Choice(key=f"{GEAR}.catchability", values=[0.002, 0.006]),
        Uniform(key=f"{GEAR}.selectivity.1", low=0, high=1),
    ],
    ids=lambda doubt: doubt.key,
)
def test_an_uncertain_parameter_acts_as_if_it_had_been_set(doubt):
    run = QUOTA.with_settings({"uncertain": [doubt]}).run(seed=1, replicates=6)
    drawn = run.log.of("parameter_drawn")["drawn"]
    value = np.array(QUOTA.stocks["fish"].numbers) * drawn[4] if doubt.multiply else drawn[4]
    same(run.annual.filter(replicate=4), QUOTA.with_settings({doubt.key: value}).run(seed=1, only=4).annual)
    assert drawn.n_unique() > 1


def test_a_draw_out_of_range_is_reported_and_not_clipped():
    with refused("natural_mortality", "0 or more") as caught:
        fishery(uncertain=[Normal(key="stocks.fish.natural_mortality", mean=0.2, sd=0.15)]).run(
            replicates=100
        )
    assert "failed, with seed 0" in caught.value.__notes__[-1]


@pytest.mark.parametrize("workers", [1, 2])
def test_a_failing_replicate_is_named_with_its_seed(workers):
    def recruits(ssb):
        return np.where(np.isclose(ssb, fatal, rtol=1e-12), np.nan, 900.0)

    model = {"model": "function", "sigma": 0.5}
    fatal = (
        fishery(fish=stock(recruitment={"model": "constant", "mean": 900, "sigma": 0.5}))
        .run(seed=3, only=13)
        .annual["ssb"][3]
    )
    with refused("nan") as caught:
        fishery(fish=stock(recruitment=model | {"function": on_arrays(recruits)})).run(
            seed=3, replicates=20, workers=workers
        )
    assert "Replicate 13 failed, with seed 3" in "\n".join(caught.value.__notes__)


def test_workers_take_closures_and_agree_with_one_process():
    share = 0.2

    def script(world):
        yield world.calendar.next(QuotaExhausted)
        world.stocks["fish"].kill(share)

    scenario = QUOTA.with_process(script)
    same(scenario.run(replicates=6).log.events, scenario.run(replicates=6, workers=2).log.events)


@pytest.mark.parametrize("room", [0, 100_000, 10**9])
def test_a_log_that_overflows_to_disk_reads_the_same(monkeypatch, room):
    whole = QUOTA.run(replicates=9)
    monkeypatch.setattr(batch_size, "_MAX_REPLICATES_PER_BATCH", 4)
    monkeypatch.setattr(log_cache, "MAX_BYTES_IN_MEMORY", room)
    spilled = QUOTA.run(replicates=9)
    same(whole.log.events, spilled.log.events)
    same(whole.annual, spilled.annual)
    same(whole.fleets, spilled.fleets)


def test_a_progress_bar_goes_to_standard_error(capsys):
    QUOTA.run(replicates=3, progress=True)
    printed = capsys.readouterr()
    assert ("100%" in printed.err, printed.out) == (True, "")
