"""Tests details of how results are reported: rounding, variation in landings, filters and errors."""

import subprocess
import sys
from pathlib import Path

from pytest import approx

from limanda.analysis import compare
from limanda.entities import ConstantRecruitment, Survey
from support import fishery, fleet, refused, stock


def test_rounding_is_not_counted_as_a_difference():
    plain = fishery(fish=stock(recruitment=ConstantRecruitment(mean=1000, sigma=0.6)))
    watched = plain.with_settings({"surveys": {"spring": Survey(stock="fish", on="04-17")}})
    for pair in ([plain, watched], [watched, plain]):
        differences = compare(pair, replicates=50).differences
        assert differences.select("difference", "low", "high", "higher").unique().rows() == [(0, 0, 0, 0)]


def test_a_small_real_difference_still_counts():
    pair = fishery().grid({"fleets.trawl.effort": [100, 99.9999]})
    assert compare(pair, replicates=2).differences.filter(metric="ssb")["higher"].item() == 1


def test_variation_is_over_the_landings_from_the_second_year_on():
    target = {"rule": "catch-target", "stock": "fish", "tonnes": {2001: 100, 2002: 50, 2003: 80}}
    scenario = fishery(years=(2001, 2003), trawl=fleet(target))
    assert compare([scenario]).summary["variation"].item() == approx((50 + 30) / (50 + 80))


def test_a_filter_takes_a_list_of_replicates_and_refuses_one_that_is_not_there():
    log = fishery().run(replicates=4).log
    assert set(log.filter(replicate=[1, 3]).events["replicate"]) == {1, 3}
    assert log.filter(kind="fleet_stopped").filter(replicate=3).events.is_empty()
    assert set(log.filter(replicate=0).filter(replicate=range(2)).events["replicate"]) == {0}
    with refused("no replicate 4", "0 to 3"):
        log.filter(kind="fished").filter(replicate=[0, 4])
    with refused("no replicate 0", "only replicate 7"):
        fishery().run(only=7).log.filter(replicate=0)
    with refused("whole number"):
        log.filter(replicate="1")


STUDY = """
from limanda.scenarios import load

def faulty(fishery):
    yield fishery.calendar.next("03-01")
    share = 1 / 0

if __name__ == "__main__":
    load("pollock").with_process(faulty).run(replicates=4, workers=2)
"""


def test_an_error_on_a_worker_shows_the_users_line_on_one_screen():
    Path("study.py").write_text(STUDY)
    printed = subprocess.run([sys.executable, "study.py"], capture_output=True, text=True, check=False).stderr
    assert len(printed.splitlines()) <= 50
    for part in ("in faulty", "share = 1 / 0", "ZeroDivisionError", "2001-03-01", "failed, with seed 0"):
        assert part in printed
