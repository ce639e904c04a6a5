"""Tests that an interrupted run reuses its finished batches only if its scenario and code are the same."""

import functools
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from limanda.analysis import compare, open_comparison
from limanda.entities import Close
from limanda.scenarios import open_run
from limanda.scenarios.running import batch_size, job
from limanda.scenarios.running.serialisation.code_hash import CacheKey
from limanda.scenarios.running.storage import checkpoints
from studies import EDITS, FILES, IDLE_EDITS, edit
from support import fishery, names_in, refused, same, written

NOISY = fishery().with_settings({"stocks.fish.recruitment.sigma": 0.5})


@pytest.fixture
def started(monkeypatch):
    """The first replicate of each batch of three that has begun. The run is interrupted at `stops`."""

    class Started(list):
        stops = ()

    def interruptible(job, replicates):
        found.append(replicates.start)
        if len(found) in found.stops:
            raise KeyboardInterrupt
        return run_batch(job, replicates)

    found, run_batch = Started(), job.Job.run
    monkeypatch.setattr(batch_size, "_MAX_REPLICATES_PER_BATCH", 3)
    monkeypatch.setattr(job.Job, "run", interruptible)
    return found


def interrupt(started, call, at=3):
    started.stops = [at]
    with pytest.raises(KeyboardInterrupt):
        call()
    started.clear()
    started.stops = ()


def test_an_interrupted_ensemble_resumes_from_its_finished_batches(started, capsys):
    interrupt(started, lambda: NOISY.run(replicates=10, out="out"))
    with refused("interrupted"):
        open_run("out")
    resumed = NOISY.run(replicates=10, out="out")
    assert (started, names_in()) == ([6, 9], ["out"])
    assert capsys.readouterr().err == "scenario: reused 6 of 10 replicates.\n"
    assert resumed.log.events.equals(NOISY.run(replicates=10).log.events)


def test_an_interrupted_comparison_resumes_and_reuses_the_scenarios_that_are_the_same(started, capsys):
    scenarios = {
        "a": NOISY,
        "b": NOISY.with_timeline(Close(at=2003)),
        "c": NOISY.with_timeline(Close(at=2004)),
    }
    interrupt(started, lambda: compare(scenarios, replicates=6, out="out"), at=6)
    scenarios["b"] = NOISY.with_timeline(Close(at=2002))
    resumed = compare(scenarios, replicates=6, out="out")
    assert (started, names_in()) == ([0, 3, 3], ["out"])
    assert capsys.readouterr().err.splitlines() == [
        "a: reused 6 of 6 replicates.",
        "b: reused none of the 6 finished replicates: the scenario's timeline changed.",
        "c: reused 3 of 6 replicates.",
    ]
    for comparison in (resumed, open_comparison("out")):
        same(comparison.differences, compare(scenarios, replicates=6).differences)
        assert comparison.runs["c"].fleets.height == 30


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, {"seed": 2}, "the seed"),
        ({}, {"detail": "events"}, "the level of detail"),
        ({"fleets.trawl.effort": 100.00000001}, {}, "the scenario's fleets"),
    ],
)
def test_batches_of_another_run_are_not_reused(started, capsys, changes, options, words):
    interrupt(started, lambda: NOISY.run(replicates=9, out="out"))
    NOISY.with_settings(changes).run(replicates=9, out="out", **options)
    assert (started, names_in()) == ([0, 3, 6], ["out"])
    assert f"reused none of the 6 finished replicates: {words} changed" in capsys.readouterr().err


def test_more_replicates_reuse_the_first(started):
    interrupt(started, lambda: NOISY.run(replicates=9, out="out"))
    assert NOISY.run(replicates=12, out="out").annual.height == 60
    assert started == [6, 9]


def test_a_quick_look_does_not_cost_an_interrupted_run_its_batches(started, capsys):
    interrupt(started, lambda: NOISY.run(replicates=9, out="out"))
    NOISY.run(out="out")
    assert "still holds 6 finished replicates" in capsys.readouterr().err
    NOISY.run(replicates=9, out="out")
    assert (started, names_in()) == ([0, 6], ["out"])


@pytest.mark.parametrize("damage", ["empty", "one bit", "gone"])
@pytest.mark.parametrize("name", ["events", "batch.json"])
def test_a_damaged_batch_runs_again(started, damage, name):
    interrupt(started, lambda: NOISY.run(replicates=9, out="out"))
    (file,) = Path("out.partial").glob(f"*/3-*/{name}")
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.unlink() if damage == "gone" else file.write_bytes(content * (damage == "one bit"))
    resumed = NOISY.run(replicates=9, out="out")
    assert (started, names_in()) == ([3, 6], ["out"])
    assert resumed.log.events.equals(NOISY.run(replicates=9).log.events)


def test_a_batch_that_is_damaged_while_the_others_run_is_run_again(started, monkeypatch):
    def put_and_damage(self, piece):
        put(self, piece)
        if len(started) == 2:
            next(self.folder.glob("0-*/events")).write_bytes(b"")

    put = checkpoints.CheckpointStore.save
    monkeypatch.setattr(checkpoints.CheckpointStore, "save", put_and_damage)
    assert NOISY.run(replicates=9, out="out").annual.height == 45
    assert started == [0, 3, 6, 0]


@pytest.mark.parametrize(("effort", "said"), [("50", "reused 6 of 9"), ("70", "table gives changed")])
def test_data_in_a_cache_is_compared(started, capsys, effort, said):
    @functools.lru_cache
    def table():
        return float(Path("effort.txt").read_text())

    def run(text):
        written("effort.txt", text)
        table.cache_clear()
        table()
        return NOISY.with_settings({"fleets.trawl.effort": lambda _: table()}).run(replicates=9, out="out")

    interrupt(started, lambda: run("50"))
    assert np.allclose(run(effort).fleets["effort"], float(effort))
    assert said in capsys.readouterr().err


def identity(scenario):
    return CacheKey.for_job(job.Job.from_options(scenario))


@pytest.mark.parametrize(("old", "new", "label"), EDITS, ids=[case[2] for case in EDITS])
def test_an_edit_to_any_code_that_is_reached_is_named(study, old, new, label):
    def with_all_imported(study):
        importlib.import_module("my_tools.late").factor()
        return identity(study.scenario())

    before = with_all_imported(study)
    after = with_all_imported(edit(old, new))
    assert (before.uncacheable_reason, after.describe_changes(before.item_digests)) == (
        None,
        f"{label} changed",
    )


@pytest.mark.parametrize(("old", "new"), IDLE_EDITS)
def test_an_edit_that_is_not_reached_changes_nothing(study, old, new):
    assert identity(study.scenario()).digest == identity(edit(old, new).scenario()).digest


def test_a_run_resumes_although_it_has_imported_modules_on_the_way(study, started, capsys):
    scenario, options = study.scenario(), {"replicates": 4, "out": "out", "one_at_a_time": True}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "_UNBATCHED_REPLICATES_PER_TASK", 2)
        interrupt(started, lambda: scenario.run(**options), at=2)
        assert "my_tools.deep" in sys.modules
        scenario.run(**options)
    assert started == [2] and "reused 2 of 4" in capsys.readouterr().err


def test_an_edit_to_a_module_that_is_not_imported_yet_is_named(study):
    before = identity(study.scenario())
    after = identity(edit("DEPTH = 0.7", "DEPTH = 0.2").scenario())
    assert after.describe_changes(before.item_digests) == "the module my_tools.deep changed"


def test_code_is_the_same_in_another_process_and_folder():
    program = """
        from limanda.scenarios.running.job import Job
        from limanda.scenarios.running.serialisation.code_hash import CacheKey
        import my_study
        print(CacheKey.for_job(Job.from_options(my_study.scenario())).digest)
    """
    digests = set()
    for seed in "12":
        for name, text in (FILES | {"main.py": program}).items():
            written(Path(seed, name), text)
        environment = os.environ | {"PYTHONHASHSEED": seed}
        digests.add(
            subprocess.check_output([sys.executable, "main.py"], cwd=seed, env=environment, text=True)
        )
    assert len(digests) == 1 and re.fullmatch(r"\w{64}\n", digests.pop())


def draws_for_all(_):
    np.random.random()  # noqa: NPY002


def imports_by_name(_):
    __import__("json")


def holds_a_generator(_, numbers=(item for item in ())):
    pass


@pytest.mark.parametrize(
    ("script", "words"),
    [(draws_for_all, "random generator"), (imports_by_name, "by its name"), (holds_a_generator, "compared")],
)
def test_what_cannot_be_shown_to_be_the_same_is_not_reused(started, capsys, monkeypatch, script, words):
    monkeypatch.setattr(job, "_UNBATCHED_REPLICATES_PER_TASK", 3)
    scenario, options = NOISY.with_process(script), {"replicates": 6, "out": "out", "one_at_a_time": True}
    interrupt(started, lambda: scenario.run(**options), at=2)
    scenario.run(**options)
    assert started == [0, 3]
    assert words in capsys.readouterr().err
