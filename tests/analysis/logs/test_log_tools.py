"""Tests the audit of a log, a cohort's life history, and the first difference between two logs."""

from pathlib import Path

import polars as pl
import pytest
from pytest import approx

from limanda.analysis import audit, first_difference, life_history
from limanda.entities import Quota, Set
from limanda.scenarios import open_run
from support import GEAR, fishery, fleet, refused


@pytest.fixture(scope="module")
def run():
    return fishery(trawl=fleet(gear={"landed_fraction": 0.7, "discard_survival": 0.4})).run(detail="cohorts")


@pytest.mark.parametrize(
    "column", ["landed_numbers", "dead_discards", "discarded_numbers", "landings", "discards", None]
)
def test_the_audit_fails_when_one_catch_row_is_changed_or_removed(run, column, limanda):
    run.save("out")
    limanda("log", "out", "--audit")
    chosen = pl.col("id") == run.log.of("caught")["id"][11]
    events = run.log.events.filter(~chosen)
    if column:
        events = run.log.events.with_columns(pl.when(chosen).then(pl.col(column) * 1.00001).otherwise(column))
    Path("out/events.parquet").unlink()
    events.write_parquet("out/events.parquet")
    assert not audit(open_run("out"))
    assert "Audit failed" in limanda("log", "out", "--audit", status=1).out


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (["taken"], "was available"),
        (["owed"], "is due"),
        (["allowed", "lapsed"], "was set"),
        (["carried", "lapsed"], "was banked"),
        (["owed_before", "owed"], "was owed"),
        (["taken", "excess"], "was caught"),
    ],
)
def test_the_audit_fails_when_a_quotas_account_is_changed_even_so_that_it_adds_up(columns, words):
    run = fishery(Quota(at=2001, stock="fish", tonnes=90, borrow=0.1, year_starts="05-01")).run(
        detail="cohorts"
    )
    assert audit(run).passed and audit(run).quotas["year"].to_list() == list(range(2000, 2006))
    run.save("out")
    chosen = pl.col("id") == run.log.of("quota_settled")["id"][2]
    Path("out/events.parquet").unlink()
    run.log.events.with_columns(pl.col(columns) + 0.01 * chosen).write_parquet("out/events.parquet")
    assert any(words in problem and "year 2002" in problem for problem in audit(open_run("out")).problems)


def test_the_audit_says_which_detail_it_needs():
    with refused('detail="cohorts"', "'events'"):
        audit(fishery().run())


def test_a_life_history_runs_from_recruitment_to_the_survivors(run):
    history = life_history(run, 2001)
    assert history["age"].to_list() == [1, 2, 3, 4]
    assert history["entered"].to_list() == approx([900, *history["left"][:-1]])
    assert history["left"][-1] == approx(audit(run).cohorts.filter(cohort=2001)["survivors"].item())
    with refused("1890"):
        life_history(run, 1890)


def test_the_first_difference_is_found_and_named():
    base = fishery().run()
    assert first_difference(base, fishery().run()) is None
    difference = first_difference(base, fishery().with_settings({f"{GEAR}.selectivity.2": 0.99}).run())
    assert (difference.date.isoformat(), difference.columns) == ("2001-04-19", ["ssb"])
    changed = fishery(Set(at="2003-06-05", key="fleets.trawl.effort", value=1)).run()
    assert "2003-06-05" in str(first_difference(base, changed))
