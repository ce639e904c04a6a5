import os
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from limanda.entities import Quota
from support import fishery, refused, same

SCENARIO = fishery(Quota(at=2002, stock="fish", tonnes=250)).with_settings(
    {"stocks.fish.recruitment.sigma": 0.6}
)


def test_a_cluster_agrees_with_one_process_though_it_loses_a_worker(tmp_path):
    token, here = tmp_path / "token", os.getpid()
    token.touch()

    def crash_once(world):
        yield world.calendar.at(2003)
        if os.getpid() != here:
            try:
                Path(token).unlink()
            except FileNotFoundError:
                return
            os._exit(1)

    options = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        by_address = SCENARIO.run(seed=1, replicates=30, scheduler=cluster.scheduler_address)
        same(by_address.log.events, SCENARIO.run(seed=1, replicates=30).log.events)
        with Client(cluster) as client:
            survived = SCENARIO.with_process(crash_once).run(seed=1, replicates=30, scheduler=client)
    assert not token.exists()
    same(survived.log.events, by_address.log.events)


@pytest.mark.parametrize(
    ("options", "words"), [({"workers": 2, "scheduler": "x"}, "not both"), ({"workers": 0}, "workers")]
)
def test_a_venue_that_makes_no_sense_is_refused(options, words):
    with refused(words):
        SCENARIO.run(**options)
