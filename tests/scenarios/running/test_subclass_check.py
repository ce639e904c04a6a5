"""Tests that a user's subclass of a rule, which sees whole batches, cannot mix replicates in silence."""

import numpy as np
import pytest

from limanda.entities import BevertonHolt, EffortRule, settings
from limanda.sim import BatchWarning
from support import fishery, same, stock

NOISY = fishery(fish=stock(recruitment=BevertonHolt(a=1000, b=200, sigma=0.6)))


def with_rule(effort):
    @settings
    class OwnRule(EffortRule):
        def effort(self, view):
            return effort(view)

    return NOISY.with_settings({"fleets.trawl.effort": OwnRule()})


def test_a_class_that_reduces_over_replicates_runs_apart():
    scenario = with_rule(lambda view: 50 + 10 * view.catch_rates.max())
    with pytest.warns(BatchWarning, match="OwnRule gives replicate . other results in a batch") as caught:
        run = scenario.run(replicates=4)
    same(run.log.events, scenario.run(replicates=4, one_at_a_time=True).log.events)
    assert len(caught) == 1


def test_a_class_that_draws_one_number_for_all_replicates_runs_apart():
    dice = np.random.default_rng(1)
    with pytest.warns(BatchWarning, match="generator that all replicates share"):
        run = with_rule(lambda _: 100 * dice.random()).run(replicates=4)
    assert run.fleets["effort"].to_list() == pytest.approx(100 * np.random.default_rng(1).random(20))


def test_a_class_that_works_on_arrays_stays_in_one_batch_and_the_check_leaves_no_trace():
    shapes = []

    def effort(view):
        shapes.append(view.catch_rates.shape)
        return 50 + 10 * view.catch_rates.max(axis=-1)

    with_rule(effort).run(replicates=4)
    assert shapes == [(4, 1)] * 5
