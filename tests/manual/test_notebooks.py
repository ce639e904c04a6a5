"""Tests that the tutorials run in a real Jupyter kernel, and show each plot once."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from support import ROOT

TUTORIALS = sorted(ROOT.glob("examples/*.ipynb"))
WAYS_TO_PLOT = {
    "figure = plot_series(comparison)": 1,
    "figure": 1,
    "plot_series(run); plot_series(run, 'catch')": 2,
    "from limanda.analysis import plot_overview; plot_overview(run)": 1,
    "import matplotlib.pyplot as plt; plot_series(run, ax=plt.subplots()[1])": 1,
    "from IPython.display import display; display(plot_series(run))": 1,
    "plot_series(run); plt.show()": 1,
}


def shown(cell, form):
    return [output["data"][form] for output in cell.outputs if form in output.get("data", ())]


@pytest.mark.slow
@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_runs_without_a_warning_and_draws_each_plot_once(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    if path is TUTORIALS[0]:
        notebook.cells += map(nbformat.v4.new_code_cell, WAYS_TO_PLOT)
    NotebookClient(notebook, timeout=300, startup_timeout=300).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        last = cell.source.splitlines()[-1]
        assert [output.text for output in cell.outputs if output.get("name") == "stderr"] == []
        assert len(shown(cell, "image/png")) == WAYS_TO_PLOT.get(last, int(last.startswith("plot_"))), last
        if cell.source not in WAYS_TO_PLOT and not re.match("plot_|write_", last):
            page = shown(cell, "text/html")[-1]
            assert len(page) < 15_000 or "image/gif" in page, last
