"""Measures how often the tests notice wrong code, on a random sample of mutants of entities/.

A mutant is the code with one small change, which Cosmic Ray makes. Each mutant meets the tests that run its
line, the quickest first, for a limited time. So the share that is caught is a lower bound. This script forks,
so it needs Linux or macOS.
"""

import argparse
import compileall
import difflib
import json
import multiprocessing
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names
from coverage import CoverageData

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("sim", "entities", "scenarios", "analysis", "cli")
# Mutants such as `a << b` for `a + b` fail at once on any number, and would flatter the tests.
PLAUSIBLE = re.compile(
    r"core/(AddNot|NumberReplacer|ZeroIterationForLoop|Replace(And|Or|True|False|Break|Continue)With\w+"
    r"|ReplaceBinaryOperator_(Add_Sub|Sub_Add|Mul_Div|Div_Mul|Pow_Mul|FloorDiv_Mul|BitAnd_BitOr|BitOr_BitAnd)"
    r"|ReplaceComparisonOperator_(Eq_NotEq|NotEq_Eq|Is_IsNot|IsNot_Is|Lt_GtE|GtE_Lt|Gt_LtE|LtE_Gt"
    r"|Lt_LtE|LtE_Lt|Gt_GtE|GtE_Gt)|ReplaceUnaryOperator_Delete_(USub|Not|Invert))$"
)
QUICK = "not (manual or papers or cluster or report or damaged or architecture or mypy or any_part_of_any)"
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    ["pytest", "hypothesis", "polars", "scipy.optimize", "matplotlib.pyplot", "typer"]
)


def mutants(work):
    """Yield every plausible mutant as its file, line, operator and occurrence.

    Annotations and decorators are left out, because they compute nothing.
    """
    operators = {name: get_operator(name)() for name in sorted(operator_names()) if PLAUSIBLE.match(name)}
    for path in sorted((work / "limanda/entities").rglob("*.py")):
        nodes = list(ast_nodes(get_ast(path.read_text())))
        for name, operator in operators.items():
            places = [(node, place) for node in nodes for place in operator.mutation_positions(node)]
            for occurrence, (node, ((line, _), _)) in enumerate(places):
                if not (_only_declares(node) or (node.type == "number" and occurrence % 2)):
                    yield path.relative_to(work), line, name, occurrence


def _only_declares(node):
    """Return whether a node of the syntax tree is part of an annotation or a decorator."""
    while node.parent is not None:
        before = node.get_previous_sibling()
        annotates = node.parent.type in ("annassign", "tfpdef") and before == ":"
        if annotates or before == "->" or node.type == "decorator":
            return True
        node = node.parent
    return False


def run_with_coverage(work):
    """Run the quick tests once, recording the lines that each test runs and how long it takes."""
    options = ["--cov=limanda/entities", "--cov-context=test", "--cov-report=", "--report-log=tests.jsonl"]
    command = [sys.executable, "-m", "pytest", "-q", "-k", QUICK, *options]
    subprocess.run(command, cwd=work, env=os.environ | {"PYTHONPATH": str(work)}, check=True)


def tests_by_line(work):
    """Return the tests that run each (file, line), and the seconds that each test takes.

    (file, None) has all the tests of a file. They serve for the lines that run only on import.
    """
    reports = map(json.loads, (work / "tests.jsonl").read_text().splitlines())
    seconds = {report["nodeid"]: report["duration"] for report in reports if report.get("when") == "call"}
    data, tests = CoverageData(work / ".coverage"), defaultdict(set)
    data.read()
    for file in data.measured_files():
        path = Path(file).relative_to(work)
        lines = data.contexts_by_lineno(file)
        for line, contexts in lines.items():
            tests[path, line] = {context.rpartition("|")[0] for context in contexts} & seconds.keys()
        tests[path, None] = set().union(*(tests[path, line] for line in lines)) or set(seconds)
    return tests, seconds


def attempt(work, tests, seconds, patience, mutant):
    """Try the tests on one mutant. Return whether they caught it, and its line before and after."""
    path, line, operator, occurrence = mutant
    chosen, spent = {}, 0.0
    for test in sorted(tests[path, line] or tests[path, None], key=seconds.get):
        if (spent := spent + seconds[test]) < patience or not chosen:
            chosen[test] = seconds[test]
    sound = (work / path).read_text()
    mutated = mutate_code(sound, get_operator(operator)(), occurrence) or sound
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(work / "limanda", Path(folder, "limanda"))
        Path(folder, path).write_text(mutated)
        shutil.rmtree(Path(folder, path).parent / "__pycache__")
        trial = FORKS.Process(target=_run_tests, args=(work, folder, chosen))
        trial.start()
        trial.join()
    change = difflib.unified_diff(sound.splitlines(), mutated.splitlines(), n=0)
    return trial.exitcode != 0, "\n".join(list(change)[3:])


def _run_tests(work, folder, tests):
    """Run some tests silently on the package in `folder`, and end this process with pytest's status."""
    os.chdir(work)
    sys.path.insert(0, folder)
    os.environ["PYTHONPATH"] = folder
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    options = ["-x", "-n0", "--assert=plain", "--tb=no", "-p", "no:cacheprovider", f"--basetemp={folder}/t"]
    signal.alarm(60)
    os._exit(pytest.main([*options, *{test.partition("::")[0] for test in tests}], [_Chosen(tests)]))


class _Chosen:
    """A pytest plugin that runs only the given tests, in order. An alarm ends a test that never finishes."""

    def __init__(self, seconds):
        self.seconds = seconds

    def pytest_collection_modifyitems(self, items):
        found = {item.nodeid: item for item in items}
        items[:] = [found[test] for test in self.seconds if test in found]

    def pytest_runtest_setup(self, item):
        signal.alarm(10 + round(5 * self.seconds[item.nodeid]))


def main():
    """Copy the project, try the tests on a sample of mutants, and print which were caught."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--patience", type=float, default=40, help="seconds of tests for each mutant")
    given = parser.parse_args()
    os.environ.setdefault("LIMANDA_REFERENCE_DATA", str(ROOT.parent / "shared"))
    os.environ["OMP_NUM_THREADS"] = os.environ["POLARS_MAX_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder).resolve()
        for name in PACKAGES:
            shutil.copytree(ROOT / name, work / "limanda" / name)
        for name in ("tests", "examples", "docs"):
            shutil.copytree(ROOT / name, work / name)
        for name in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / name, work)
        compileall.compile_dir(work / "limanda", quiet=1)
        every = list(mutants(work))
        sample = random.Random(given.seed).sample(every, given.count)
        run_with_coverage(work)
        try_one = partial(attempt, work, *tests_by_line(work), given.patience)
        if try_one((*sample[0][:3], 10**6))[0]:  # There is no such occurrence, so the code stays sound.
            sys.exit("the tests fail without any mutation")
        caught = 0
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for (path, line, *_), (found, change) in zip(sample, pool.map(try_one, sample), strict=True):
                caught += found
                if found:
                    print(f"caught {path}:{line}", flush=True)
                else:
                    print(f"MISSED {path}:{line} \n{change}", flush=True)
    print(f"{caught} of {given.count} were caught, drawn from {len(every)}. Some misses may change nothing.")


if __name__ == "__main__":
    main()
