import json
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from limanda.analysis import audit, write_report
from limanda.entities import Close
from limanda.scenarios import load, open_run
from limanda.scenarios.running import batches
from support import DATA, ROOT, fishery, refused, same


def test_a_saved_run_loads_back_whole():
    run = load("yellowtail-managed").run(seed=2, replicates=2)
    run.save("out")
    opened = open_run("out")
    assert opened.log.events.equals(run.log.events)
    assert (opened.seed, opened.replicates, opened.settings) == (2, range(2), run.settings)
    same(pl.read_csv("out/annual.csv"), run.annual)
    same(opened.branch(1960, Close()).annual, run.branch(1960, Close()).annual)


def test_a_run_of_format_version_1_opens_and_replays():
    opened = open_run(DATA / "format-1")
    same(opened.annual, pl.read_csv(DATA / "format-1/annual.csv"))
    same(opened.fleets, pl.read_csv(DATA / "format-1/fleets.csv"))
    # Its manager aimed at 0.15 with a forecast that has been corrected. The year classes are the same.
    again = opened.scenario.run(seed=opened.seed, replicates=2)
    same(again.annual.select("recruits"), opened.annual.select("recruits"))
    same(again.log.of("surveyed").head(1).select("index"), opened.log.of("surveyed").head(1).select("index"))
    assert "because" in str(opened.log.why(opened.log.of("quota_exhausted")["id"][0]))
    assert audit(opened).passed


def test_a_newer_format_is_refused():
    shutil.copytree(DATA / "format-1", "newer")
    record = json.loads(Path("newer/run.json").read_text("utf-8"))
    Path("newer/run.json").write_text(json.dumps(record | {"format_version": 2}))
    with refused("format version 2", "Upgrade"):
        open_run("newer")


@pytest.mark.parametrize("name", ["run.json", "events.parquet"])
def test_a_damaged_folder_is_refused(name):
    shutil.copytree(DATA / "format-1", "damaged")
    Path("damaged", name).write_bytes(Path("damaged", name).read_bytes()[:300])
    with refused("damaged is damaged"):
        open_run("damaged")


def test_a_run_with_functions_opens_but_says_that_it_cannot_replay():
    fishery().with_process(lambda world: None).run(out="out")
    opened = open_run("out")
    write_report(opened, "report.html")
    assert opened.annual.height == 5
    with refused("Python functions"):
        opened.branch(2002)


@pytest.mark.parametrize("earlier_run", [True, False])
def test_a_folder_with_other_files_is_never_overwritten(earlier_run):
    fishery().run(out="out") if earlier_run else Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    with refused("notes.txt", "not overwritten"):
        fishery().run(out="out")
    assert Path("out/notes.txt").read_text() == "mine"


def test_a_users_own_annual_csv_is_not_taken_for_ours():
    Path("out").mkdir()
    Path("out/annual.csv").write_text("mine")
    with refused("annual.csv"):
        fishery().run(out="out")


def test_an_interrupted_ensemble_resumes_from_its_finished_batches(monkeypatch):
    scenario, started = fishery().with_settings({"stocks.fish.recruitment.sigma": 0.5}), []
    expected, run_batch = scenario.run(replicates=10), batches.Job.run

    def interruptible(job, replicates):
        started.append(replicates.start)
        if len(started) == 3:
            raise KeyboardInterrupt
        return run_batch(job, replicates)

    monkeypatch.setattr(batches, "_LARGEST_BATCH", 3)
    monkeypatch.setattr(batches.Job, "run", interruptible)
    with pytest.raises(KeyboardInterrupt):
        scenario.run(replicates=10, out="out")
    with refused("interrupted"):
        open_run("out")
    same(scenario.run(replicates=10, out="out").log.events, expected.log.events)
    assert started == [0, 3, 6, 6, 9]
    assert [path.name for path in Path().iterdir()] == ["out"]


def test_batches_of_another_seed_are_not_resumed_from(monkeypatch):
    scenario = fishery().with_settings({"stocks.fish.recruitment.sigma": 0.5})
    monkeypatch.setattr(batches, "_LARGEST_BATCH", 3)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("limanda.scenarios.running.folder.write_run", lambda *_: 1 / 0)
        scenario.run(seed=1, replicates=6, out="out")
    same(scenario.run(seed=2, replicates=6, out="out").annual, scenario.run(seed=2, replicates=6).annual)


KILLED = """
import os, sys
from support import fishery

left = int(sys.argv[1])
def die(event, _):
    global left
    left -= event == "os.rename"
    if left == 0:
        os._exit(9)

sys.addaudithook(die)
fishery().run(seed=2, out="out")
"""


@pytest.mark.parametrize("rename", [1, 2, 3])
def test_a_run_that_is_killed_while_writing_does_no_harm_to_an_earlier_one(rename, monkeypatch):
    earlier = fishery().run(seed=1)
    earlier.save("out")
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    assert subprocess.run([sys.executable, "-B", "-c", KILLED, str(rename)], check=False).returncode == 9
    assert open_run("out").seed == 1
    assert open_run("out").log.events.equals(earlier.log.events)
    assert fishery().run(seed=3, out="out").seed == 3
    assert not Path("out.partial").exists()


def test_a_run_inside_another_runs_folder_is_not_lost():
    fishery().run(out="out")
    fishery().run(seed=5, out="out/variant")
    with refused("variant/"):
        fishery().run(out="out")
    assert open_run("out/variant").seed == 5
