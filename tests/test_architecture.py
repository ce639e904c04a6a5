"""The source is built as docs/architecture.md and CONTRIBUTING.md say."""

import ast
import inspect
import re
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from importlib import import_module

import grimp
import pytest
import simpy

from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import handler_specs_of
from support import ROOT

FOLDERS = ("sim", "entities", "scenarios", "analysis", "cli")
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


@pytest.fixture(scope="module")
def graph():
    return grimp.build_graph(*(f"limanda.{name}" for name in FOLDERS), cache_dir=None)


@pytest.fixture(scope="module")
def trees():
    """The syntax tree of each source file, by its path in the repository."""
    paths = [path for name in FOLDERS for path in sorted((ROOT / name).rglob("*.py"))]
    return {path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8")) for path in paths}


def nodes(trees, *kinds):
    """Each node of some kinds in the source, with its file."""
    return [
        (path, node) for path, tree in trees.items() for node in ast.walk(tree) if isinstance(node, kinds)
    ]


def test_no_files_import_each_other_by_any_route(graph):
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "limanda.scenarios" in imports["limanda.cli.running"]  # Imports inside functions count.
    assert set(TopologicalSorter(imports).static_order()) == graph.modules


def test_the_table_of_layers_is_the_one_that_import_linter_enforces():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"][
        "contracts"
    ]
    (enforced,) = (rule["layers"] for rule in contracts if rule.get("containers") == ["limanda.entities"])
    table = ARCHITECTURE.split("| In `entities/` |")[1].split("\n\n")[0]
    rows = re.findall(r"^\| (`.*?`) \|", table, re.MULTILINE)
    assert [row.replace("`", "").replace(", ", " | ") for row in rows] == enforced


def test_each_step_of_the_walks_is_in_the_file_that_it_names(trees):
    steps = re.findall(r"\| `([\w.]+)` in `([\w/.]+)` \|", ARCHITECTURE)
    assert len(steps) == len(re.findall(r"^\| \d \|", ARCHITECTURE, re.MULTILINE)) > 0
    for name, path in steps:
        scope = trees[path if path.startswith("sim/") else f"entities/{path}"]
        for part in name.split("."):
            scope = {getattr(node, "name", None): node for node in scope.body}[part]


def test_every_module_and_class_has_a_docstring(trees):
    lacking = [
        (path, getattr(node, "name", "the module"))
        for path, node in nodes(trees, ast.Module, ast.ClassDef)
        if not ast.get_docstring(node)
    ]
    assert lacking == []


def test_no_two_classes_have_one_name(trees):
    counts = Counter(node.name.lstrip("_") for _, node in nodes(trees, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_variable_is_called_each_or_it(trees):
    names = [(path, node.id) for path, node in nodes(trees, ast.Name)]
    assert [(path, name) for path, name in names if name in ("each", "it")] == []


def test_every_entity_has_a_place_in_the_order_of_reactions(graph):
    modules = [import_module(name) for name in graph.find_descendants("limanda.entities")]
    classes = {cls for module in modules for _, cls in inspect.getmembers(module, inspect.isclass)}
    entities = [cls for cls in classes if cls.__module__.startswith("limanda.") and handler_specs_of(cls)]
    assert {cls.reaction_order for cls in entities} == set(ReactionOrder)


def test_every_signature_can_be_inspected(graph):
    """Notebooks evaluate annotations to show help, which fails on a name imported only for type checkers."""
    for module in map(import_module, sorted(graph.modules - {"limanda.cli.__main__"})):
        own = [item for item in vars(module).values() if getattr(item, "__module__", "") == module.__name__]
        members = [member for item in own if inspect.isclass(item) for member in vars(item).values()]
        for function in filter(inspect.isfunction, own + members):
            assert isinstance(inspect.signature(function), inspect.Signature)


def test_one_file_alone_uses_the_private_members_of_simpy(trees):
    environment = simpy.Environment()
    timeout = environment.timeout(1)
    process = environment.process(event for event in [timeout])
    samples = (environment, timeout, process, timeout & process)
    private = {name for sample in samples for name in dir(sample) if re.match("_[a-z]", name)} | {"_defused"}
    # Our classes have a `_check` and an `_evaluate` of their own, and any may keep its own `self._value`.
    users = {
        path
        for path, node in nodes(trees, ast.Attribute)
        if node.attr in private - {"_check", "_evaluate"} and ast.unparse(node.value) != "self"
    }
    subclassers = {
        path
        for path, node in nodes(trees, ast.ClassDef)
        if any(ast.unparse(base).startswith("simpy.") for base in node.bases)
    }
    assert users | subclassers == {"sim/simpy_internals.py"}
