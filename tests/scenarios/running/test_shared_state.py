"""Tests user code that keeps state outside itself, such as in a global variable.

Such code must give what it gives one replicate at a time, and the user must be told why it runs that way.
"""

import re
import runpy
import sys
import textwrap
import warnings
from pathlib import Path

import pytest

from limanda.entities import BevertonHolt
from limanda.scenarios.running.shared_state.scanner import SharedStateScanner
from limanda.sim import BatchWarning
from support import fishery, same, stock

NOISY = fishery(fish=stock(recruitment=BevertonHolt(a=1000, b=200, sigma=0.6)))
PROGRAM = """
import collections, dataclasses, functools, itertools, math, random, sys, types
import numpy as np, polars as pl, scipy.stats
np.random.seed(1); random.seed(1)
{setup}

def script(fishery):
    trawl, own = fishery.fleets["trawl"], []
    while True:
        yield fishery.calendar.next("06-01")
        print("turn")
        x = fishery.stocks["fish"].biomass
{body}
        trawl.effort = 50 + float(x) % 100
"""
COUNTER = """
class Counter:
    total = 0
    def __init__(self): self.n = 0
    def bump(self): self.n += 1; return self.n
    def peek(self): return self.n
state = Counter()
"""
SEEN_BEFOREHAND = {
    "list": ("state = []", "state.append(x); x = len(state)"),
    "rarely": ("state = []", "if x < 1100: state.append(x)"),
    "global": ("state = 0", "global state; state += 1; x = state"),
    "dict": ("state = {'n': [0]}", "state['n'][0] += 1; x = state['n'][0]"),
    "array": ("state = np.zeros(1)", "state[:] += 1; x = state[0]"),
    "attribute": ("state = types.SimpleNamespace(n=0)", "state.n += 1; x = state.n"),
    "method": (COUNTER, "x = state.bump()"),
    "class": (COUNTER, "Counter.total += 1; x = Counter.total"),
    "helper": ("state = []\ndef note(x): state.append(x); return len(state)", "x = note(x)"),
    "default": ("def note(x, seen=[]): seen.append(x); return len(seen)", "x = note(x)"),
    "closure": (
        "def make():\n n = 0\n def f():\n  nonlocal n; n += 1; return n\n return f\nf = make()",
        "x = f()",
    ),
    "bound": ("state = []; note = state.append", "note(x)"),
    "iterator": ("numbers = itertools.count()", "x = next(numbers)"),
    "numpy": ("", "x = 9 * np.random.normal()"),
    "imported": ("from numpy.random import uniform", "x = 90 * uniform()"),
    "generator": ("dice = np.random.default_rng(1)", "x = 90 * dice.random()"),
    "imports random": ("", "import random as dice; x = 90 * dice.random()"),
    "imports a helper": ("", "import helper; x = helper.bump()"),
    "imports from one": ("", "from helper import bump; x = bump()"),
    "random": ("", "x = 90 * random.random()"),
    "file": ("open('notes.txt', 'w').close()", "with open('notes.txt', 'a') as file: file.write(str(x))"),
}
SEEN_ON_THE_WAY = {
    "alias": ("state = []", "alias = state; alias.append(x); x = len(state)"),
    "argument": ("state = collections.Counter()\ndef bump(d): d['n'] += 1; return d['n']", "x = bump(state)"),
    "object": (COUNTER, "alias = state; alias.n += 1; x = alias.n"),
    "in place": ("state = np.zeros(1)", "np.add(state, 1, out=state); x = state[0]"),
    "late": ("state = set()", "alias = state\nif fishery.calendar.year == 2005: alias.add(len(state))"),
    "scipy": ("", "x = 9 * scipy.stats.norm.rvs()"),
}
HARMLESS = {
    "parameters": (
        "state = {'limit': 2.0, 'by': [1, 2]}",
        "own.append(state['limit']); x *= state.get('by')[1]",
    ),
    "copy": ("state = {'a': 1}", "mine = state.copy(); mine['a'] += 1; dict(state).update(b=2)"),
    "object": (COUNTER, "x += state.peek() + Counter().n"),
    "frozen": ("@dataclasses.dataclass\nclass P:\n a: float = 1\nstate = P()", "x += state.a + P(2).a"),
    "numpy": (
        "state = np.ones(3)",
        "x += np.add(np.append(state, 1), 1).mean() + fishery.random.normal('a')",
    ),
    "frame": ("table = pl.DataFrame({'a': [2, 1]})", "x += table.sort('a')['a'][0]"),
    "area": (
        "state = {'a': 1}",
        "fishery.areas['all'].open(); x += state['a']\nwith open('study.py') as file: x += len(file.read())",
    ),
    "pure method": (
        "class P:\n def update(self, x): return x + 1\nstate = P(); state.a = 1",
        "x = state.update(x)",
    ),
    "flags": ("import enum\nF = enum.Flag('F', 'A B')", "x += (F.A | F.B).value"),
    "cached property": ("class P:\n @functools.cached_property\n def a(self): return 1\np = P()", "x += p.a"),
    "own generator": ("", "import random; x += random.Random(3).random()"),
    "cached": (
        "@functools.cache\ndef root(n): return math.sqrt(n)",
        "x += root(4); print(end='', file=sys.stderr)",
    ),
}


@pytest.fixture(autouse=True)
def _a_helper_module(_in_an_empty_folder, monkeypatch):
    Path("helper.py").write_text(
        "count = 0\ndef bump():\n    global count\n    count += 1\n    return count\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())


def both_ways(case, capsys):
    """Run a program in a batch and one at a time, and give the warnings and the turns that the batch took."""
    setup, body = case
    Path("study.py").write_text(PROGRAM.format(setup=setup, body=textwrap.indent(body, " " * 8)))
    outcomes = []
    for apart in (True, False):
        sys.modules.pop("helper", None)
        names = runpy.run_path("study.py")
        capsys.readouterr()
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = NOISY.with_process(names["script"]).run(replicates=3, one_at_a_time=apart)
        state = names["script"].__globals__.get("state")
        outcomes.append((run.log.events, repr(getattr(state, "__dict__", None) or state)))
        assert not (apart and caught)
    same(outcomes[0][0], outcomes[1][0])
    assert outcomes[0][1] == outcomes[1][1]
    assert all(warning.category is BatchWarning for warning in caught)
    return [str(warning.message) for warning in caught], capsys.readouterr().out.count("turn")


@pytest.mark.parametrize("name", SEEN_BEFOREHAND)
def test_state_that_shows_in_the_code_runs_apart_from_the_start(name, capsys):
    (message,), turns = both_ways(SEEN_BEFOREHAND[name], capsys)
    assert turns == 15 and "view.memory" in message and re.search(r"(study|helper).py, line", message)


@pytest.mark.parametrize("name", SEEN_ON_THE_WAY)
def test_state_that_shows_only_in_the_run_is_put_back(name, capsys):
    (message,), _ = both_ways(SEEN_ON_THE_WAY[name], capsys)
    assert "your code changes" in message


@pytest.mark.parametrize("name", HARMLESS)
def test_reading_what_lies_outside_costs_nothing(name, capsys):
    assert both_ways(HARMLESS[name], capsys) == ([], 15)


def test_it_is_said_once_however_many_workers_find_it():
    seen = []

    def script(world):
        alias = seen
        alias.append(world.stocks["fish"].biomass)

    with pytest.warns(BatchWarning, match="seen") as caught:
        NOISY.with_process(script).run(replicates=4, workers=2)
    assert len(caught) == 1


def test_large_data_is_not_walked_through():
    table = {number: {"effort": [number]} for number in range(50_000)}
    assert len(SharedStateScanner([lambda view: table[7]["effort"][0]]).mutable_objects) < 1100


def test_a_module_that_a_rule_imports_into_its_package_is_no_state(study):
    def effort(_):
        import my_tools.deep

        return my_tools.deep.DEPTH

    run = fishery().with_settings({"fleets.trawl.effort": effort}).run(replicates=3)
    assert run.fleets["effort"].to_list() == pytest.approx([0.7] * 15)
