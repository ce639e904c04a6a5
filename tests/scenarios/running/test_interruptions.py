"""Tests that nothing is lost when a run is stopped at any step of saving, and is then run again."""

import errno
import os
import random
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import polars as pl
import pytest

from limanda.analysis import compare, open_comparison
from limanda.entities import Close
from limanda.scenarios import open_run
from limanda.scenarios.running import batch_size
from limanda.scenarios.running.storage.manifest import write_report_file
from limanda.sim import OutsideError
from support import copied, fishery, names_in, same, written

SCENARIO = fishery().with_settings({"years": [2001, 2002], "stocks.fish.recruitment.sigma": 0.5})
USERS_FILES = ["out/overview.png", "out.partial/notes.txt"]
NEED_ROOM = ("open", "os.mkdir")
watchers = []


def audit(event, arguments):
    is_step = event in ("os.mkdir", "os.rename", "os.remove", "os.rmdir") or (
        event == "open" and isinstance(arguments[0], str | Path) and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    )
    if watchers and is_step and "pyc" not in str(arguments[0]):
        step(event, arguments[0])


def step(event, path):
    watcher = watchers.pop()  # What it does itself is no step.
    try:
        watcher(event, Path(path))
    finally:
        watchers.append(watcher)


sys.addaudithook(audit)


@contextmanager
def before_each_step(watcher):
    watchers.append(watcher)
    try:
        yield
    finally:
        watchers.clear()


def run(folder, seed):
    return SCENARIO.run(seed=seed, replicates=4, out=folder / "out")


def comparison(folder, seed):
    scenarios = {"a": SCENARIO, "b": SCENARIO.with_timeline(Close(at=2002))}
    return compare(scenarios, seed=seed, replicates=4, out=folder / "out").runs["b"]


@pytest.fixture(params=[(run, 1.0), (comparison, 0.12)], ids=["run", "comparison"])
def study(request, monkeypatch):
    """The call, its start, a check of what it has left, and the steps to try: all of a run's."""
    monkeypatch.setattr(batch_size, "_MAX_REPLICATES_PER_BATCH", 2)
    call, share = request.param
    expected = {seed: call(Path(f"seed {seed}"), seed).log.events for seed in (1, 2)}
    for name in USERS_FILES:
        written(Path("seed 1", name))

    def check(folder):
        assert [(folder / name).read_text() for name in USERS_FILES if has(folder, name)] == ["mine"] * 2
        found = open_run(folder / "out") if call is run else open_comparison(folder / "out").runs["b"]
        assert found.log.events.equals(expected[found.seed])
        same(pl.read_csv(folder / "out" / ("" if call is run else "run-2") / "annual.csv"), found.annual)
        assert call(folder, 2).log.events.equals(expected[2])
        assert [(folder / name).read_text() for name in USERS_FILES] == ["mine"] * 2

    def has(folder, name):
        with suppress(Exception):  # To open results puts them back, if they were set aside.
            open_run(folder / "out")
        return (folder / name).exists()

    return (
        call,
        Path("seed 1"),
        check,
        lambda count: random.Random(1).sample(range(count), round(share * count)),
    )


def states_after_kills(call, start):
    """A kill leaves the disk as it is at that step. Gives each such state, with the file written last."""
    folder, states, last = copied(start, "running"), [], None

    def keep(event, path):
        nonlocal last
        state = Path(f"state {len(states)}")
        for source in (folder, *sorted(folder.rglob("*"))):
            target = state / source.relative_to(folder)
            if source.is_dir():
                target.mkdir()
            else:
                target.write_bytes(b"" if "lock" in source.name else source.read_bytes())
        states.append((state, last and state / last))
        last = path.relative_to(folder.resolve()) if event == "open" else None

    with before_each_step(keep):
        call(folder, 2)
    assert len(states) > 40
    return states


@pytest.mark.slow
def test_a_kill_at_any_step_loses_nothing(study):
    call, start, check, chosen = study
    states = states_after_kills(call, start)
    for state, _ in (states[number] for number in chosen(len(states))):
        check(state)
        assert names_in(state / "out.partial") == ["notes.txt"], state


@pytest.mark.slow
def test_a_file_that_is_cut_off_at_any_step_loses_nothing(study):
    call, start, check, chosen = study
    states = [(state, last) for state, last in states_after_kills(call, start) if last and last.is_file()]
    for number in chosen(len(states)):
        state, last = states[number]
        last.write_bytes(last.read_bytes()[: random.Random(number).randrange(last.stat().st_size + 1)])
        check(state)


@pytest.mark.slow
def test_a_disk_that_fills_at_any_step_loses_nothing(study):
    call, start, check, chosen = study
    steps = []
    with_room = copied(start, "with room")
    with before_each_step(lambda event, _: steps.append(event)):
        call(with_room, 2)
    failures = 0
    for number in chosen(sum(event in NEED_ROOM for event in steps)):
        folder = copied(start, f"full {number}")
        try:
            with before_each_step(full_after(number)):
                call(folder, 2)
        except OutsideError as error:
            assert "the disk is full" in str(error) and "\n" not in str(error)
            failures += 1
        check(folder)
    assert failures > 5


def test_a_report_that_is_stopped_at_any_step_does_not_block_its_folder():
    for number in range(8):
        run(Path(str(number)), 1)
        write_report_file(report := Path(f"{number}/out/report.html"), b"the first")
        with suppress(OutsideError), before_each_step(full_after(number, kill=True)):
            write_report_file(report, b"the second")
        assert report.read_bytes() in (b"the first", b"the second")
        assert run(Path(str(number)), 2).seed == 2


def full_after(steps, *, kill=False):
    """With `kill`, nothing can be deleted or renamed either."""
    left = steps

    def watcher(event, path):
        nonlocal left
        if kill or (event in NEED_ROOM and not (event == "os.mkdir" and path.exists())):
            left -= 1
            if left < 0:
                raise OSError(errno.ENOSPC, "No space left on device")

    return watcher
