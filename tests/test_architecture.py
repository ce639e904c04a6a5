"""The package is built as docs/architecture.md says."""

from graphlib import TopologicalSorter

import grimp

FOLDERS = [f"limanda.{name}" for name in ("sim", "entities", "scenarios", "analysis", "cli")]


def test_no_files_import_each_other_by_any_route():
    graph = grimp.build_graph(*FOLDERS, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    # Imports inside functions count, as do those for types alone.
    assert "limanda.scenarios" in imports["limanda.cli.running"]
    assert set(TopologicalSorter(imports).static_order()) == graph.modules
