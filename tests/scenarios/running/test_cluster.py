"""Tests runs on a Dask cluster."""

import ctypes
import os
import time
from contextlib import suppress

import dask
import pytest
from distributed import Client, LocalCluster

from limanda.entities import Quota
from support import fishery, refused, same

SCENARIO = fishery(Quota(at=2002, stock="fish", tonnes=250)).with_settings(
    {"stocks.fish.recruitment.sigma": 0.6}
)
APART = {"replicates": 2, "one_at_a_time": True}
ON_LOOPBACK = {
    "host": "127.0.0.1",
    "scheduler_port": 0,
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}
needs_dask = pytest.mark.skipif(
    os.name == "nt" and hasattr(ctypes.windll.ntdll, "wine_get_version"),
    reason="Dask waits for Windows' coarse clock to stand still, which under Wine it never does",
)


@pytest.mark.slow
@needs_dask
def test_a_cluster_needs_no_copy_of_the_users_code_and_outlives_a_lost_worker(request, tmp_path):
    once, always = tmp_path / "once", tmp_path / "always"

    def crash(world):
        yield world.calendar.at(2003)
        with suppress(OSError):
            always.stat() if always.exists() else once.rmdir()
            os._exit(1)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=2, **ON_LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        study = request.getfixturevalue("study")  # The workers have never had its folder on their path.
        for study.EFFORT in (0.5, 0.2):
            there = study.scenario().run(scheduler=cluster.scheduler_address, **APART)
            same(there.log.events, study.scenario().run(**APART).log.events)
        once.mkdir()
        survived = SCENARIO.with_process(crash).run(seed=1, replicates=30, scheduler=client)
        assert not once.exists()
        same(survived.log.events, SCENARIO.run(seed=1, replicates=30).log.events)
        always.touch()
        with refused("replicate 0 of", "lost its worker 3 times"):
            SCENARIO.with_process(crash).run(scheduler=client)


@needs_dask
def test_a_failure_cancels_the_rest_on_a_cluster():
    def fail(_):
        time.sleep(0.2)
        raise KeyError("a slip")

    def waiting(dask_scheduler):
        return len(dask_scheduler.tasks)

    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", **ON_LOOPBACK
        ) as cluster,
        Client(cluster) as client,
    ):
        with pytest.raises(KeyError) as kept:
            SCENARIO.with_process(fail).run(replicates=2000, scheduler=client, one_at_a_time=True)
        for _ in range(100):
            if not client.run_on_scheduler(waiting):
                break
            time.sleep(0.05)
        assert kept.value and not client.run_on_scheduler(waiting)


@pytest.mark.parametrize(
    ("options", "words"), [({"workers": 2, "scheduler": "x"}, "not both"), ({"workers": 0}, "workers")]
)
def test_a_venue_that_makes_no_sense_is_refused(options, words):
    with refused(words):
        SCENARIO.run(**options)
