"""What must hold in any fishery."""

import numpy as np
import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from limanda.analysis import audit
from support import random_fishery, same

seeds = st.integers(0, 10**6)


@given(seeds)
def test_fish_are_conserved_and_nothing_is_nan(seed):
    run = random_fishery(seed).run(seed=seed, detail="cohorts")
    assert audit(run).problems == []
    for table in (run.annual, run.fleets.drop("profit")):
        values = table.select(pl.col(pl.Float64)).to_numpy()
        assert np.isfinite(values).all() and (values >= 0).all()
    shares = (
        run.log.of("allocated")
        .group_by(pl.col("id") - pl.col("area").str.tail(1).cast(int))
        .agg("share")["share"]
    )
    for each in shares:
        assert each.min() >= 0 and abs(each.sum() - 1) < 1e-9


@given(seeds, st.lists(st.floats(2001, 2004.99), min_size=1, max_size=8))
def test_idle_events_and_looking_change_no_result(seed, times):
    def look(world):
        for time in sorted(times):
            yield world.calendar.at(time)
            assert world.stocks["a"].spawning_biomass >= 0

    scenario = random_fishery(seed)
    plain, watched = scenario.run(seed=seed), scenario.with_process(look).run(seed=seed)
    same(plain.annual, watched.annual, 1e-8)
    same(plain.fleets, watched.fleets, 1e-8)


@given(seeds, st.permutations(range(3)))
def test_the_order_in_which_processes_start_changes_no_result(seed, order):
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
    shuffled = scenario.with_process(*(processes[each] for each in order))
    same(scenario.with_process(*processes).run(seed=seed).annual, shuffled.run(seed=seed).annual)


@given(seeds)
def test_a_replicate_is_the_same_alone_and_in_a_batch(seed):
    scenario = random_fishery(seed)
    batch, alone = scenario.run(seed=seed, replicates=4), scenario.run(seed=seed, only=2, detail="yearly")
    together = batch.log.filter(replicate=2).events.select(alone.log.events.columns)
    same(together.drop("profit"), alone.log.events.drop("profit"))
    np.testing.assert_allclose(together["time"], alone.log.events["time"], rtol=0, atol=1e-9)
