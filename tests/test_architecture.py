"""The package is built as docs/architecture.md says."""

from graphlib import TopologicalSorter

import grimp
import pytest

FOLDERS = [f"limanda.{name}" for name in ("sim", "entities", "scenarios", "analysis", "cli")]


@pytest.fixture(scope="module")
def graph():
    return grimp.build_graph(*FOLDERS, cache_dir=None)


def test_no_files_import_each_other_by_any_route(graph):
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "limanda.scenarios" in imports["limanda.cli.running"]  # Imports inside functions count.
    assert set(TopologicalSorter(imports).static_order()) == graph.modules
