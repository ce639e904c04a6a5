"""Tests that random draws do not depend on the batch, and that separate streams are unrelated."""

import numpy as np
from scipy import stats

from limanda.sim.batch import Batch
from limanda.sim.random import RandomSource


def draws(replicates, seed=1, purpose="x", tick=5):
    return RandomSource(seed, Batch(replicates)).normals(purpose, tick, 3)


def test_a_replicate_draws_the_same_in_any_batch():
    np.testing.assert_array_equal(draws(range(20))[7], draws(range(7, 8))[0])


def test_seed_purpose_time_and_replicate_each_give_an_unrelated_stream():
    usual = draws(range(5000)).ravel()
    assert stats.kstest(usual, "norm").pvalue > 0.01
    others = [draws(range(5000), **change) for change in ({"seed": 2}, {"purpose": "y"}, {"tick": 6})]
    for other in (*others, draws(range(1, 5001))):
        assert abs(np.corrcoef(usual, other.ravel())[0, 1]) < 0.03
    assert not np.isin(draws(range(100), seed=2), usual).any()
