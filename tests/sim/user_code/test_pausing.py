"""Tests that whatever a user's code calls, an ensemble gives what each replicate gives alone.

Each case makes a call of limanda's, which would pause in a batch, from inside some other construct.
"""

import asyncio
import bdb
import contextlib
import contextvars
import ctypes
import decimal
import functools
import io
import os
import re
import sqlite3
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import simpy
from scipy.integrate import odeint
from scipy.optimize import brentq

from limanda.entities import BevertonHolt, FleetStopped, Manager, Spawned, Survey
from limanda.entities.behaviour.outlook import FleetRuleInputs
from limanda.scenarios.running import job
from limanda.sim import BatchWarning, InputError
from support import GEAR, fishery, refused, said, same, say, stock

NOISY = fishery(fish=stock(recruitment=BevertonHolt(a=1000, b=200, sigma=0.6))).with_settings(
    {"years": [2001, 2003]}
)
LOCK = threading.Lock()


def in_odeint(ask):
    return odeint(lambda level, _: ask() / 1000 - level, [0.0], [0, 0.01])[-1, 0]


def in_brentq(ask):
    return brentq(lambda guess: guess - ask(), 0, 1e6)


def in_polars(ask):
    return (
        pl.Series([1.0, 2.0])
        .to_frame("x")
        .select(pl.col("x").map_elements(lambda x: x * ask(), pl.Float64))
        .sum()
        .item()
    )


def in_pandas(ask):
    return pd.Series([1.0, 2.0]).apply(lambda x: x * ask()).sum()


def in_a_ufunc(ask):
    return np.frompyfunc(lambda x: x * ask(), 1, 1)(np.ones(2)).sum()


def in_ctypes(ask):
    return ctypes.CFUNCTYPE(ctypes.c_double)(ask)()


def in_sqlite(ask):
    with contextlib.closing(sqlite3.connect(":memory:")) as base:
        base.create_function("ask", 0, ask)
        return base.execute("select ask()").fetchone()[0]


def in_threads(ask):
    pool = ThreadPoolExecutor(3)
    answers = [future.result() for future in [pool.submit(ask) for _ in range(3)]]
    pool.shutdown()
    return sum(answers)


def in_asyncio(ask):
    async def main():
        return ask()

    return asyncio.run(main())


def under_a_lock(ask):
    assert not LOCK.locked()
    with LOCK:
        return ask()


def with_print_redirected(ask):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        print(ask())
    return float(text.getvalue())


def with_a_library_option_set(ask):
    assert pd.get_option("display.precision") == 6
    try:
        pd.set_option("display.precision", 3)
        return ask()
    finally:
        pd.set_option("display.precision", 6)


def at_a_debuggers_prompt(ask):
    class Prompt(bdb.Bdb):
        def user_line(self, frame):
            answers.append(ask())
            self.set_continue()

    answers, tracer = [], sys.gettrace()
    Prompt().runcall(lambda: None)
    sys.settrace(tracer)
    return answers[0]


NOT_PAUSED = {
    in_odeint: "from inside scipy",
    in_brentq: "from inside scipy",
    in_polars: "from (inside polars|another thread)",
    in_pandas: "from inside pandas",
    in_a_ufunc: "calls back",
    in_ctypes: "calls back",
    in_sqlite: "`with` block",
    in_threads: "from another thread",
    in_asyncio: "from inside asyncio",
    under_a_lock: "`with` block",
    with_print_redirected: "`with` block",
    with_a_library_option_set: "`finally`",
    at_a_debuggers_prompt: "from inside bdb",
}


class Helper:
    def __init__(self, ask):
        self.ask = ask

    def __call__(self):
        return self.ask()


def in_a_try_with_except(ask):
    try:
        return ask()
    except KeyError, InputError:
        return 0


def decorated(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        return function(*arguments)

    return wrapper


def through_an_object(ask):
    helper = Helper(ask)
    return helper()


def through_a_table(ask):
    table = {"first": functools.partial(ask)}
    return table["first"]()


PAUSED = {
    "directly": lambda ask: ask(),
    "in a comprehension": lambda ask: sum([ask() for _ in range(2)]),
    "in a generator expression": lambda ask: sum(ask() for _ in range(2)),
    "in a key": lambda ask: max([1, 2], key=lambda x: x * ask()),
    "under a decorator": decorated(lambda ask: ask()),
    "in a try with except": in_a_try_with_except,
    "through an object": through_an_object,
    "through a table": through_a_table,
}


def with_effort_rule(wrap):
    def effort(view):
        print("called")
        return 50 + wrap(lambda: float(view.would_catch(100).sum())) % 7

    return NOISY.with_settings({"fleets.trawl.effort": effort})


def with_harvest_rule(wrap):
    def rule(seen):
        print("called")
        return 50 + wrap(lambda: seen.catch_at(0.1 + seen.ssb % 0.2)) % 7

    manager = Manager(stock="fish", survey="s", on="10-01", starts="01-01", rule=rule)
    return NOISY.with_settings(
        {"surveys.s": Survey(stock="fish", on="06-01", sigma=0.1), "managers.m": manager}
    )


def with_script(wrap):
    def script(world):
        fish = world.stocks["fish"]
        while True:
            yield world.calendar.next("06-01")
            print("called")
            fish.kill(world.random.uniform("spill") / 10)
            fish.kill(0.01)
            say(world, round(wrap(lambda: fish.biomass), 4))

    return NOISY.with_process(script)


def warnings_of(scenario, replicates=3):
    """Hold that a batch gives what replicates give alone, and return the batch's warnings."""
    apart = scenario.run(replicates=replicates, detail="events", one_at_a_time=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        together = scenario.run(replicates=replicates, detail="events")
    same(together.log.events, apart.log.events)
    assert all(warning.category is BatchWarning for warning in caught)
    return [str(warning.message) for warning in caught]


every_kind_of_code = pytest.mark.parametrize("build", [with_effort_rule, with_harvest_rule, with_script])


@every_kind_of_code
@pytest.mark.parametrize("wrap", NOT_PAUSED)
def test_a_call_that_cannot_be_paused_is_answered_at_once_and_the_user_is_told(build, wrap, capsys):
    (message,) = warnings_of(build(wrap))
    decisions = 2 if build is with_harvest_rule else 3
    assert re.search(f"answered one by one.*{NOT_PAUSED[wrap]}", message)
    assert capsys.readouterr().out.count("called") == 2 * 3 * decisions


@every_kind_of_code
@pytest.mark.parametrize("name", PAUSED)
def test_plain_python_is_paused_and_costs_no_warning(build, name):
    assert warnings_of(build(PAUSED[name])) == []


def test_a_handler_that_uses_threads_may_be_set_off_from_a_thread():
    def script(world):
        def on_stop(_):
            world.stocks["fish"].kill(0.1)
            say(world, round(in_threads(lambda: world.stocks["fish"].biomass), 4))

        world.calendar.subscribe(FleetStopped, on_stop)
        yield world.calendar.at(2002.5)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(world.fleets["trawl"].stop).result(timeout=30)

    assert len(warnings_of(NOISY.with_process(script))) == 1


def test_a_script_that_must_leave_its_batch_where_it_cannot_pause_runs_apart():
    def script(world):
        yield world.calendar.at(2002)
        with LOCK, contextlib.suppress(BaseException):
            world.set(f"{GEAR}.selectivity", [world.random.uniform("mesh"), 1, 1, 1])

    (message,) = warnings_of(NOISY.with_process(script))
    assert "run apart" in message and "`with` block" in message


def test_a_lock_that_is_acquired_by_hand_keeps_replicates_apart():
    def effort(view):
        assert LOCK.acquire(blocking=False)
        caught = view.would_catch(100).sum()
        LOCK.release()
        return 50 + caught % 7

    (message,) = warnings_of(NOISY.with_settings({"fleets.trawl.effort": effort}))
    assert "acquires a lock" in message


def test_a_large_batch_of_calls_that_cannot_be_paused_is_made_smaller(monkeypatch):
    sizes, run = [], job.Job.run
    monkeypatch.setattr(job.Job, "run", lambda self, rows: sizes.append(len(rows)) or run(self, rows))
    with pytest.warns(BatchWarning, match="one by one") as caught:
        with_effort_rule(under_a_lock).run(replicates=150)
    assert sizes == [150, 66, 66, 18] and len(caught) == 1


def test_an_error_in_an_answer_is_raised_at_the_line_that_asked_and_in_that_replicate_alone(monkeypatch):
    def fail_above_150(inputs, effort, *rest):
        if effort.max() > 150:
            raise LookupError
        return predict(inputs, effort, *rest)

    def effort(view):
        try:
            return view.would_catch(300 * view.random.uniform("ambition")).sum() % 50
        except LookupError:
            return 77

    predict = FleetRuleInputs.predict_for_effort
    monkeypatch.setattr(FleetRuleInputs, "predict_for_effort", fail_above_150)
    scenario = NOISY.with_settings({"fleets.trawl.effort": effort})
    assert warnings_of(scenario) == []
    assert 0 < np.isclose(scenario.run(replicates=3).fleets["effort"], 77).sum() < 9


@contextlib.contextmanager
def closed(area):
    area.close("for a while")
    yield
    area.open()


@contextlib.contextmanager
def quietly():
    with contextlib.redirect_stdout(io.StringIO()):
        yield


class FewerDigits:
    def __enter__(self):
        assert pd.get_option("display.precision") == 6
        pd.set_option("display.precision", 3)

    def __exit__(self, *_):
        pd.set_option("display.precision", 6)


def waiting_inside(block):
    def pause(world):
        with block(world):
            world.stocks["fish"].kill(0.1)
            say(
                world,
                round(world.stocks["fish"].biomass, 4),
                np.geterr()["divide"],
                decimal.getcontext().prec,
            )
            yield world.calendar.after(world.random.uniform("days") / 10)
            say(world, np.geterr()["divide"], decimal.getcontext().prec)

    def script(world):
        while True:
            yield world.calendar.next("03-01")
            yield from pause(world)
            yield world.calendar.after(0.5)
            say(world, np.geterr()["divide"], Path.cwd().name, sys.stdout is sys.__stdout__)

    return NOISY.with_process(script)


PRIVATE_BLOCKS = {
    "errstate": lambda world: np.errstate(all="raise" if world.random.uniform("care") < 0.5 else "ignore"),
    "decimal": lambda world: decimal.localcontext(prec=2 + int(9 * world.random.uniform("digits"))),
    "resource": lambda world: simpy.Resource(world.calendar.env).request(),
    "suppress": lambda _: contextlib.suppress(KeyError),
}
PROCESS_BLOCKS = {
    "print": lambda _: contextlib.redirect_stdout(io.StringIO()),
    "warnings": lambda _: warnings.catch_warnings(action="ignore"),
    "folder": lambda _: contextlib.chdir(os.pardir),
    "lock": lambda _: LOCK,
    "polars": lambda _: pl.Config(tbl_rows=3),
    "pandas": lambda _: pd.option_context("display.precision", 3),
    "one's own class": lambda _: FewerDigits(),
    "inside one's own": lambda _: quietly(),
}


@pytest.mark.parametrize("name", PRIVATE_BLOCKS)
def test_a_script_may_wait_in_a_block_that_only_its_own_replicate_feels(name):
    assert warnings_of(waiting_inside(PRIVATE_BLOCKS[name])) == []


def test_a_script_may_wait_in_a_block_of_its_own_that_acts_on_the_fishery():
    assert warnings_of(waiting_inside(lambda world: closed(world.areas["all"]))) == []


@pytest.mark.parametrize("name", PROCESS_BLOCKS)
def test_a_script_that_waits_in_a_block_which_the_process_feels_runs_apart(name):
    before = sys.stdout, list(warnings.filters), Path.cwd(), dict(os.environ)
    (message,) = warnings_of(waiting_inside(PROCESS_BLOCKS[name]))
    assert re.search(r"run apart.*waits inside a `with` block \(test_pausing.py, line", message)
    assert (sys.stdout, warnings.filters, Path.cwd(), os.environ) == before and not LOCK.locked()


SEASON = contextvars.ContextVar("season", default=0)


def test_each_replicate_has_context_variables_of_its_own_which_its_rules_see():
    def script(world):
        SEASON.set(SEASON.get() + round(50 * world.random.uniform("season")))
        say(world, SEASON.get())

    scenario = NOISY.with_settings({"fleets.trawl.effort": lambda _: SEASON.get()}).with_process(script)
    assert warnings_of(scenario) == [] and SEASON.get() == 0
    run = scenario.run(replicates=3)
    assert run.fleets.filter(year=2003)["effort"].to_list() == pytest.approx(
        [int(words[0]) for words in said(run)]
    )


async def coroutine(_):
    pass


async def asynchronous_generator(_):
    yield


@pytest.mark.parametrize("function", [coroutine, asynchronous_generator, functools.partial(coroutine)])
def test_an_async_script_or_rule_is_refused(function):
    with refused("async def", "yield"):
        NOISY.with_process(function)
    with refused("async def"):
        NOISY.with_settings({"fleets.trawl.effort": function})


@pytest.mark.parametrize(
    "script",
    [
        lambda world: coroutine(world),
        lambda world: asynchronous_generator(world),
        lambda world: world.calendar.start(coroutine(world)),
        lambda world: world.calendar.subscribe(Spawned, coroutine),
        lambda world: world.calendar.when(functools.partial(coroutine, world)),
    ],
)
def test_async_code_that_shows_only_in_the_run_is_refused_then(script):
    with refused("async def"):
        NOISY.with_process(script).run()
