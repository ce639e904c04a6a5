"""The package is built as docs/architecture.md says."""

import importlib
import re
import tomllib
from graphlib import TopologicalSorter

import grimp
import pytest

from limanda.entities import BiomassStock, ConstantCatch, Manager, Survey
from limanda.entities.fishery import ActiveFishery
from limanda.sim.engine import Engine
from limanda.sim.reactions import CalendarEvent, interests_of
from support import ROOT, fishery, fleet, stock

FOLDERS = [f"limanda.{name}" for name in ("sim", "entities", "scenarios", "analysis", "cli")]


@pytest.fixture(scope="module")
def graph():
    return grimp.build_graph(*FOLDERS, cache_dir=None)


def table(heading):
    """The rows under a heading, each cell as the names in its backticks."""
    section = (
        (ROOT / "docs" / "architecture.md").read_text("utf-8").split(f"## {heading}\n")[1].split("\n## ")[0]
    )
    rows = re.findall(r"^\| (`.*)\|$", section, re.MULTILINE)
    return [[re.findall(r"`([\w.]+)`", cell) for cell in row.split("|")] for row in rows]


def test_no_files_import_each_other_by_any_route(graph):
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "limanda.scenarios" in imports["limanda.cli.running"]  # Imports inside functions count.
    assert set(TopologicalSorter(imports).static_order()) == graph.modules


def test_the_table_of_layers_is_the_one_that_import_linter_holds():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"][
        "contracts"
    ]
    inner = {each["containers"][0]: each["layers"][::-1] for each in contracts[1:]}
    held = []
    for folder in reversed(contracts[0]["layers"]):
        name = folder.removeprefix("limanda.")
        held += [[f"{name}.{each}" for each in layer.split(" | ")] for layer in inner.get(folder, ())] or [
            [name]
        ]
    assert [row[0] for row in table("Layers")] == held


def test_the_table_of_reactions_has_every_entity_in_its_order_with_its_events(graph, monkeypatch):
    joined, join = [], Engine.join
    monkeypatch.setattr(Engine, "join", lambda engine, *some: (joined.extend(some), join(engine, *some)))
    logistic = BiomassStock(biomass=1, r=1, carrying_capacity=1)
    scenario = fishery(
        stocks={"fish": stock(), "pollock": BiomassStock(biomass=1), "hake": logistic},
        fleets={"trawl": fleet(), "boats": {"catches": {"fish": {}}, "trips": {"vessels": 1}}},
        surveys={"s": Survey(stock="fish", on="05-01")},
        managers={"m": Manager(stock="fish", rule=ConstantCatch(tonnes=1))},
    )
    ActiveFishery(Engine(scenario.years), scenario)

    rows = []
    for kind in map(type, joined):
        events = {interest.occasion for _, interest in interests_of(kind)}
        dated = sorted(
            (each for each in events if issubclass(each, CalendarEvent)), key=lambda each: each.phase
        )
        others = sorted(each.__name__ for each in events.difference(dated))
        rows.append([[kind.__name__], [], [each.__name__ for each in dated], others])
    assert table("Who reacts to what") == rows

    modules = (importlib.import_module(name) for name in graph.modules if name.startswith("limanda.entities"))
    classes = {each for module in modules for each in vars(module).values() if isinstance(each, type)}
    left_out = [
        each for each in classes if interests_of(each) and not any(isinstance(it, each) for it in joined)
    ]
    assert left_out == []
