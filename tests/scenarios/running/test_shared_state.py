"""Tests user code that keeps state outside itself, such as in a global variable.

Such code must give what it gives one replicate at a time, and the user must be told why it runs that way.
"""

import functools
import re
import runpy
import sys
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.interpolate

from limanda.analysis import compare
from limanda.entities import BevertonHolt
from limanda.scenarios import load
from limanda.sim import BatchWarning
from support import GEAR, fishery, same, stock

NOISY = fishery(fish=stock(recruitment=BevertonHolt(a=1000, b=200, sigma=0.6)))
PROGRAM = """
import collections, dataclasses, functools, itertools, math, random, sys, types
import argparse, os, threading
import numpy as np, pandas as pd, polars as pl, scipy.interpolate, scipy.stats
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
STATEFUL = {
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
    "numpy": ("", "x = 9 * np.random.normal()"),
    "imported": ("from numpy.random import uniform", "x = 90 * uniform()"),
    "generator": ("dice = np.random.default_rng(1)", "x = 90 * dice.random()"),
    "imports random": ("", "import random as dice; x = 90 * dice.random()"),
    "imports a helper": ("", "import helper; x = helper.bump()"),
    "imports from one": ("", "from helper import bump; x = bump()"),
    "random": ("", "x = 90 * random.random()"),
    "alias": ("state = []", "alias = state; alias.append(x); x = len(state)"),
    "argument": ("state = collections.Counter()\ndef bump(d): d['n'] += 1; return d['n']", "x = bump(state)"),
    "object": (COUNTER, "alias = state; alias.n += 1; x = alias.n"),
    "in place": ("state = np.zeros(1)", "np.add(state, 1, out=state); x = state[0]"),
    "late": ("state = set()", "alias = state\nif fishery.calendar.year == 2005: alias.add(len(state))"),
    "scipy": ("", "x = 9 * scipy.stats.norm.rvs()"),
    "undone by a later replicate": (
        "state = types.SimpleNamespace(flip=False)",
        "state.flip = fishery.calendar.year == 2004 and not state.flip and x < 1e9; x += state.flip",
    ),
    "while paused": (
        "state = None",
        "global state\nstate = x\ntrawl.effort = 1; x = trawl.effort + state\nstate = None",
    ),
    "behind a cache": (
        COUNTER + "@functools.cache\ndef mine(name): return Counter()",
        "x = mine('a').bump()",
    ),
    "behind a small cache": (
        "@functools.lru_cache(2)\ndef mine(): return []",
        "mine().append(1); x = len(mine())",
    ),
    "behind a cached property": (
        "class P:\n @functools.cached_property\n def seen(self): return []\np = P()",
        "p.seen.append(1); x = len(p.seen)",
    ),
    "slots": ("class P:\n __slots__ = ('n',)\np = P(); p.n = 0", "p.n += 1; x = p.n"),
    "function attribute": ("def f(): pass", "f.n = getattr(f, 'n', 0) + 1; x = f.n"),
    "new global": ("", "global later; later = globals().get('later', 0) + 1; x = later"),
    "deep in large data": ("big = {n: [n] for n in range(5000)}", "big[4321][0] += 1; x = big[4321][0]"),
    "large array": ("big = np.zeros(1_000_000)", "alias = big; alias[-1] += 1; x = big[-1]"),
    "ordered": (
        "state = collections.OrderedDict(a=1, b=2)",
        "state.move_to_end(next(iter(state))); x = state[next(iter(state))]",
    ),
    "pandas": ("table = pd.DataFrame({'a': [1.0]})", "table.loc[len(table)] = 2.0; x = len(table)"),
    "polars": ("table = pl.DataFrame({'a': [1.0]})", "table.extend(table[:1]); x = len(table)"),
    "seeded distribution": ("dice = scipy.stats.multivariate_normal([0], seed=1)", "x = 9 * dice.rvs()"),
    "spawned": ("dice = np.random.default_rng(1)", "x = 90 * dice.spawn(1)[0].random()"),
    "mask": ("cover = np.ma.array([1, 2], mask=[0, 0])", "np.add(cover.mask, True, out=cover.mask); x = 1"),
    "weak": (
        "import weakref; seen = weakref.WeakKeyDictionary(); seen[np] = 0",
        "seen[np] += 1; x = seen[np]",
    ),
    "bytes": ("state = bytearray(1)", "state[0] += 1; x = state[0]"),
    "arguments": ("state = argparse.Namespace(seen=[])", "state.seen.append(1); x = len(state.seen)"),
    "thread's own": ("state = threading.local(); state.n = 0", "state.n += 1; x = state.n"),
    "environment": ("os.environ['TURNS'] = ''", "os.environ['TURNS'] += 'x'; x = len(os.environ['TURNS'])"),
    "lazily imported": ("lazy import helper", "x = helper.bump()"),
}
IRREVERSIBLE = {
    "iterator": ("numbers = itertools.count()", "x = next(numbers)"),
    "bound iterator": ("take = itertools.count().__next__", "x = take()"),
    "csv": ("import csv, io; rows = csv.writer(io.StringIO())", "rows.writerow([x])"),
    "file": ("open('notes.txt', 'w').close()", "with open('notes.txt', 'a') as file: file.write(str(x))"),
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
    "cached table": (
        "@functools.lru_cache(2)\ndef table(n): return {'a': [n]}",
        "x += table(int(x))['a'][0]",
    ),
    "pandas": (
        "table = pd.DataFrame({'a': [2, 1], 'b': ['u', 'v']}); table['c'] = 0.5",
        "x += table.loc[1, 'a'] + table.query('a > 1').c.sum() + table.groupby('b').a.sum().iloc[0]",
    ),
    "scipy": (
        "curve = scipy.interpolate.CubicSpline([0, 1, 2], [1, 3, 2]); spread = scipy.stats.norm(2, 1)",
        "x += curve(0.5) + spread.ppf(0.3) + scipy.stats.gamma.mean(2)",
    ),
    "own acquire": ("class P:\n def acquire(self): return 1\np = P()", "x += p.acquire()"),
    "generic": (
        "class Box[T]:\n def get(self, item: T) -> T: return item\nbox = Box[float]()",
        "x = box.get(x)",
    ),
    "closed file": ("with open('study.py') as source: pass", "x += source.closed"),
    "decimal": (
        "import decimal; decimal.getcontext()",
        "decimal.getcontext().prec += 1; x = decimal.getcontext().prec",
    ),
    "single dispatch": ("@functools.singledispatch\ndef twice(n): return 2 * n", "x = twice(x)"),
    "logging": ("import logging; log = logging.getLogger('study')", "log.debug('a turn')"),
    "lazily imported": ("lazy import helper", "x += helper.count"),
    "imported": ("", "import helper; x += helper.count"),
    "unused writer": ("class P:\n a = 1\n def save(self): open('notes.txt', 'w')\np = P()", "x += p.a"),
}


@pytest.fixture(autouse=True)
def _a_helper_module(_in_an_empty_folder, monkeypatch):
    Path("helper.py").write_text(
        "count = 0\ndef bump():\n    global count\n    count += 1\n    return count\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setenv("TURNS", "")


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


@pytest.mark.parametrize("name", STATEFUL)
def test_state_that_the_code_changes_is_put_back_and_its_line_is_named(name, capsys):
    (message,), _ = both_ways(STATEFUL[name], capsys)
    file, line = re.search(r"your code changes .* \((\w+.py), line (\d+)\), .*view.memory", message).groups()
    source = Path(file).read_text().splitlines()[int(line) - 1]
    assert re.search(
        r"\+=|append|add\(|extend|normal|uniform|random|rvs|bump|note|state|later|f.n|loc", source
    )


@pytest.mark.parametrize("name", IRREVERSIBLE)
def test_state_that_could_not_be_put_back_runs_apart_from_the_start(name, capsys):
    (message,), turns = both_ways(IRREVERSIBLE[name], capsys)
    assert turns == 15 and "all replicates share" in message


def test_an_iterator_that_shows_only_in_a_cache_is_made_anew(capsys):
    case = "@functools.cache\ndef numbers(): return itertools.count()", "x = next(numbers())"
    (message,), _ = both_ways(case, capsys)
    assert "your code changes numbers(...)" in message


def test_a_change_is_found_in_the_turn_that_makes_it(capsys):
    (message,), turns = both_ways(STATEFUL["method"], capsys)
    line = next(
        number for number, text in enumerate(Path("study.py").read_text().splitlines(), 1) if "n += 1" in text
    )
    assert turns == 1 + 15 and f"changes state.n (study.py, line {line})" in message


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


class Spy(dict):
    """An object that fails at anything which the test's own code does not do."""

    def fail(self, *_):
        raise SystemExit("limanda ran code of the user's that their program would not have run")

    __eq__ = __iter__ = __len__ = __reduce_ex__ = __getstate__ = __getattr__ = __repr__ = __bool__ = fail
    keys = values = items = copy = __copy__ = __deepcopy__ = fail
    costly = property(fail)


def test_looking_for_state_runs_none_of_the_users_code():
    Path("debugging.py").write_text("raise SystemExit('imported')")
    spy, table = Spy(effort=70), pd.DataFrame({"spies": [Learner()]})
    spy.inner = [Spy()]

    def effort(view):
        if view.year < 0:
            import debugging  # noqa: F401
        return spy["effort"] + len(table)

    assert NOISY.with_settings({"fleets.trawl.effort": effort}).run(replicates=2).fleets["effort"][0] == 71


class Learner:
    def __init__(self):
        self.decisions = 0

    def __call__(self, view):
        self.decisions += 1
        return 50 + self.decisions

    def __reduce_ex__(self, _):
        raise SystemExit("pickled")


def with_a_closure():
    past = []
    return lambda view: past.append(view.year) or 50 + len(past)


def with_a_default():
    return lambda view, past=[]: past.append(view.year) or 50 + len(past)


def with_an_argument():
    return functools.partial(lambda past, view: past.append(view.year) or 50 + len(past), [])


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (Learner, "Learner.decisions"),
        (lambda: Learner().__call__, "Learner.decisions"),
        (with_a_closure, "past"),
        (with_a_default, "past"),
        (with_an_argument, "an argument of <lambda>"),
    ],
)
def test_a_rule_that_starts_from_what_an_earlier_run_left_is_warned_of(make, name):
    scenario = NOISY.with_settings({"fleets.trawl.effort": make()})
    scenario.run()
    with pytest.warns(UserWarning, match=f"^{name} is as an earlier run left it") as caught:
        scenario.run()
    assert len(caught) == 1 and caught[0].filename == __file__
    NOISY.with_settings({"fleets.trawl.effort": make()}).run()


def test_a_rule_object_whose_state_forecasts_change_is_warned_of():
    managed = load("yellowtail-managed", {"years": [1943, 1947], "timeline": []})
    with pytest.warns(UserWarning, match="changes Learner.decisions. A manager's forecasts"):
        managed.with_settings({"fleets.trawl.effort": Learner()}).run()
    managed.with_settings({"managers.council.rule": Learner()}).run()


def test_a_librarys_object_as_a_rule_is_not_taken_for_the_users_code():
    curve = scipy.interpolate.interp1d([0, 9], [0, 1])
    effort = np.errstate(all="ignore")(lambda view: 50 + view.catch_rates.sum())
    run = NOISY.with_settings({f"{GEAR}.selectivity": curve, "fleets.trawl.effort": effort}).run(replicates=3)
    assert run.fleets["effort"].n_unique() > 3


def test_a_rule_that_the_user_has_reset_is_not_warned_of():
    scenario = NOISY.with_settings({"fleets.trawl.effort": (learner := Learner())})
    first = scenario.run().annual
    assert learner.decisions == 5
    learner.decisions = 0
    assert scenario.run().annual.equals(first)


def test_the_users_own_variable_is_warned_of_only_where_they_could_not_have_reset_it():
    seen = []
    scenario = NOISY.with_process(lambda world: seen.append(world.stocks["fish"].biomass))
    scenario.run()
    scenario.run()
    with pytest.warns(UserWarning, match="seen is as an earlier run left it"):
        compare({"one": scenario, "other": scenario}, replicates=1)


def test_a_module_that_a_rule_imports_into_its_package_is_no_state(study):
    def effort(_):
        import my_tools.deep

        return my_tools.deep.DEPTH

    run = fishery().with_settings({"fleets.trawl.effort": effort}).run(replicates=3)
    assert run.fleets["effort"].to_list() == pytest.approx([0.7] * 15)
