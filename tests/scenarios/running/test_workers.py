"""Tests how users' code reaches worker processes, and what happens when a worker fails or is killed."""

import dataclasses
import functools
import importlib
import os
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import attrs
import numpy as np
import psutil
import pytest

from limanda.scenarios import open_run
from limanda.scenarios.running import batch_size
from limanda.scenarios.running.executors import process_pool
from limanda.sim import OutsideError
from studies import EDITS, edit
from support import ROOT, fishery, refused, same, written

NOISY = fishery().with_settings({"stocks.fish.recruitment.sigma": 0.5})
APART = {"replicates": 2, "one_at_a_time": True}


def on_workers(scenario):
    there = scenario.run(workers=2, **APART).log
    here = scenario.run(**APART).log
    same(there.events, here.events)
    assert there.kinds == here.kinds
    return str(there.diary())


@pytest.mark.slow
def test_workers_run_the_code_that_is_in_memory(study):
    told = {on_workers(study.scenario())}
    for old, new, _ in EDITS:
        told.add(on_workers((study := edit(old, new)).scenario()))
    sys.modules["my_tools.deep"].DEPTH = 0.9
    shutil.rmtree("code")
    told.add(on_workers(study.scenario()))
    assert len(told) == len(EDITS) + 2


def test_a_module_is_one_thing_on_a_worker_too(study):
    written("code/my_tools/lazy.py", "RATE = None\ndef set_up():\n    global RATE\n    RATE = 50.0")
    from my_tools import lazy

    def effort(_):
        lazy.set_up()
        return getattr(lazy, "rate".upper())

    on_workers(NOISY.with_settings({"fleets.trawl.effort": effort}))


def test_workers_have_a_module_that_is_looked_up_by_name_and_what_a_cache_holds(study):
    @functools.cache
    def table(name, *, scale):
        return {name: 1}

    def effort(_):
        return importlib.import_module("my_tools.prices").PRICE + table("a", scale=2)["a"]

    sys.modules["my_tools.prices"].PRICE, table("a", scale=2)["a"] = 30, 40
    on_workers(NOISY.with_settings({"fleets.trawl.effort": effort}))


def test_what_cannot_be_sent_comes_from_its_file_with_a_warning(study):
    text = """
        import sqlite3, numpy as np
        BASE, DICE = sqlite3.connect(":memory:"), np.random.default_rng()
        def effort(_): return BASE.execute("select 70").fetchone()[0] + DICE.random()
    """
    written("code/my_tools/base.py", text)
    from my_tools import base

    with pytest.warns(UserWarning, match=r"workers take my_tools.base.(BASE|DICE) from its file") as warned:
        run = NOISY.with_settings({"fleets.trawl.effort": base.effort}).run(workers=2, **APART)
    base.BASE.close()
    assert len(warned) == 2
    assert run.fleets["effort"].n_unique() == 10 and run.fleets["effort"].is_between(70, 71).all()


def test_what_cannot_be_sent_and_has_no_file_is_named():
    numbers = (number for number in range(9))
    with refused("<lambda> cannot be sent to workers", "generator"):
        NOISY.with_process(lambda _: next(numbers)).run(workers=2, **APART)


def test_workers_have_the_folder_and_variables_of_each_run(monkeypatch):
    def effort(_):
        return float(os.environ["EFFORT"]) + float(Path("effort.txt").read_text())

    for number in "12":
        monkeypatch.chdir(written(f"{number}/effort.txt", number).parent)
        monkeypatch.setenv("EFFORT", f"{number}0")
        run = NOISY.with_settings({"fleets.trawl.effort": effort}).run(workers=2, **APART)
        assert np.allclose(run.fleets["effort"], 11 * int(number))


def test_workers_run_a_module_that_is_not_imported_yet_only_if_the_code_comes_to_it(study):
    written("code/never.py", "raise SystemExit('imported')")
    written("code/my_tools/later.py", "from . import prices\nEFFORT = 10 * prices.PRICE")
    text = """
        lazy import never
        lazy from my_tools.deep import DEPTH

        def effort(view):
            if view.year < 0:
                import never as again
                return never.EFFORT
            from my_tools.later import EFFORT
            return EFFORT + DEPTH
    """
    written("code/my_tools/rules.py", text)
    from my_tools import rules

    sys.modules["my_tools.prices"].PRICE = 3
    run = NOISY.with_settings({"fleets.trawl.effort": rules.effort}).run(workers=2, out="out", **APART)
    assert np.allclose(run.fleets["effort"], 30.7) and "my_tools.later" not in sys.modules


@pytest.mark.parametrize("decorate", [dataclasses.dataclass, attrs.frozen, lambda cls: cls])
def test_a_class_with_annotations_goes_to_workers(decorate):
    @decorate
    class Terms[T]:
        effort: float = 70.0

        def doubled(self) -> float:
            return 2 * self.effort

    on_workers(NOISY.with_settings({"fleets.trawl.effort": lambda _: Terms().doubled()}))


class LowStock(UserWarning):
    pass


def test_warnings_on_workers_reach_the_callers_filters():
    def script(world):
        warnings.warn("few fish", LowStock, stacklevel=1)
        world.calendar.next("year")

    scenario = NOISY.with_process(script)
    for _ in range(2):  # The second run has the same workers.
        with warnings.catch_warnings(record=True, action="default") as caught:
            scenario.run(replicates=4, workers=2)
        own, missing_yield = caught
        assert (own.category, own.filename, own.lineno) == (
            LowStock,
            __file__,
            script.__code__.co_firstlineno + 1,
        )
        assert "is a yield missing?" in str(missing_yield.message)
    with warnings.catch_warnings(action="error", category=LowStock), pytest.raises(LowStock):
        scenario.run(replicates=4, workers=2)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "spawn"])
def test_a_script_on_a_worker_may_hand_its_own_function_to_a_process(method):
    program = f"""
        import concurrent.futures, dataclasses, multiprocessing
        from limanda.scenarios import load

        @dataclasses.dataclass
        class Advice:
            effort: float

        def advise(biomass):
            return Advice(0.1 + biomass % 0.3)

        def script(fishery):
            yield fishery.calendar.next("06-01")
            with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context({method!r})) as pool:
                advice = pool.submit(advise, round(fishery.stocks["cod"].biomass)).result()
            assert isinstance(advice, Advice)
            fishery.fleets["trawl"].effort = advice.effort

        if __name__ == "__main__":
            scenario = load("cod", {{"years": [2001, 2001]}}).with_process(script)
            here, there = (scenario.run(replicates=2, workers=workers).annual for workers in (1, 2))
            assert abs(here["catch"] / there["catch"] - 1).max() < 1e-9
    """
    subprocess.run([sys.executable, written("study.py", program)], check=True, timeout=200)


def test_a_lost_workers_batch_runs_again():
    def crash_once(world):
        yield world.calendar.at(2003)
        try:
            os.rmdir("token")  # noqa: PTH106
        except OSError:
            return
        os._exit(1)

    Path("token").mkdir()
    survived = NOISY.with_process(crash_once).run(replicates=6, workers=2)
    assert not Path("token").exists()
    same(survived.log.events, NOISY.run(replicates=6).log.events)


def test_a_worker_that_is_killed_as_it_hands_over_its_batch_blocks_nothing(monkeypatch):
    def kill_the_sender(signs):
        ready = wait(signs)
        for worker in [
            worker for worker in workers if worker.is_ready and worker.pipe in ready and not killed
        ]:
            killed.append(worker)
            psutil.Process(worker.process.pid).kill()
        return ready

    wait, workers, killed, start = process_pool.wait, [], [], process_pool._Worker.__init__
    monkeypatch.setattr(
        process_pool._Worker,
        "__init__",
        lambda worker, *rest: (workers.append(worker), start(worker, *rest))[1],
    )
    monkeypatch.setattr(process_pool, "wait", kill_the_sender)
    assert NOISY.run(replicates=4000, workers=2).annual.equals(NOISY.run(replicates=4000).annual)
    assert killed


def test_a_batch_that_keeps_killing_its_worker_is_named_and_the_others_are_kept(monkeypatch, capsys):
    def crash(world):
        yield world.calendar.at(2002)
        if abs(world.stocks["fish"].biomass / fatal - 1) < 1e-9 and Path("token").exists():
            os._exit(7)

    fatal, token = NOISY.run(only=5).annual["biomass"][1], written("token")
    monkeypatch.setattr(batch_size, "_MAX_REPLICATES_PER_BATCH", 2)
    with pytest.raises(OutsideError, match=r"replicates 4 to 5 .* seed 0, lost its worker 3 times .*code 7"):
        NOISY.with_process(crash).run(replicates=6, workers=2, out="out")
    token.unlink()
    NOISY.with_process(crash).run(replicates=6, out="out")
    assert "reused 4 of 6" in capsys.readouterr().err and open_run("out").annual.height == 30


OWNER = """
import os, pathlib, time
from support import fishery

def stall(_):
    pathlib.Path(f"worker {os.getpid()}").touch()
    time.sleep(600)

fishery().with_process(stall).run(replicates=2, workers=2)
"""


def test_workers_end_when_their_owner_is_killed(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests" / "helpers"))
    owner = subprocess.Popen([sys.executable, "-c", OWNER])
    try:
        while len(list(Path().glob("worker *"))) < 2:
            assert owner.poll() is None
            time.sleep(0.05)
        workers = [psutil.Process(int(path.name.split()[1])) for path in Path().glob("worker *")]
    finally:
        owner.kill()
        owner.wait()
    assert not still_running(workers)


def test_a_failure_ends_the_other_workers():
    def fail_or_stall(_):
        try:
            os.mkdir("first")  # noqa: PTH102
        except FileExistsError:
            while not list(Path().glob("worker *")):
                time.sleep(0.05)
            raise KeyError("a slip") from None
        Path(f"worker {os.getpid()}").touch()
        time.sleep(600)

    with pytest.raises(KeyError):
        NOISY.with_process(fail_or_stall).run(workers=2, **APART)
    assert not psutil.pid_exists(int(next(Path().glob("worker *")).name.split()[1]))


def test_an_error_from_a_worker_leaves_the_users_classes_as_they_were(study):
    def fail(_):
        raise ValueError(study.Mine())

    before = vars(study.Mine)["weights"]
    with pytest.raises(ValueError, match="Mine") as caught:
        NOISY.with_process(fail).run(workers=2, **APART)
    assert type(caught.value.args[0]) is study.Mine and vars(study.Mine)["weights"] is before


def still_running(processes):
    """After up to half a minute. They are then killed."""
    for _ in range(300):
        try:
            processes = [
                process for process in processes if process.is_running() and process.status() != "zombie"
            ]
        except psutil.NoSuchProcess:
            continue
        if not processes:
            break
        time.sleep(0.1)
    for process in processes:
        process.kill()
    return processes
