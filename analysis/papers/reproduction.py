"""Runs the reproductions of the five papers, and gathers their verdicts and figures.

`reproduce` calls each paper's module and returns a `Reproduction`. The command `limanda reproduce` prints
and saves that result.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl
from attrs import frozen

from limanda.analysis.papers import chen, hart, laevastu, sissenwine, ulltang
from limanda.analysis.papers.findings import PaperChecks
from limanda.scenarios.files.tables import TableSource
from limanda.scenarios.running.progress import progress_bar
from limanda.scenarios.running.storage.manifest import write_manifest
from limanda.scenarios.running.storage.output_folder import OutputFolder
from limanda.sim import InputError
from limanda.sim.errors import unknown_name_message

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCHEMA = {
    "paper": str,
    "item": str,
    "published": float,
    "ours": float,
    "test": str,
    "verdict": str,
    "why": str,
}


@frozen(eq=False, repr=False)
class Reproduction:
    """The verdicts and figures from recomputing the published results of one or more papers."""

    verdicts: pl.DataFrame
    """A row for each published value or claim: `paper, item, published, ours, test, verdict, why`."""
    figures: dict[str, Figure]
    """One figure of several panels for each paper, by the paper's name."""

    def save(self, folder: str | Path) -> None:
        """Write `verdicts.csv`, a PNG file for each paper, and the manifest `reproduction.json`.

        Parameters
        ----------
        folder
            The folder to write the files to.
        """
        with OutputFolder(folder) as destination:
            self._publish(destination)

    def _publish(self, destination: OutputFolder) -> None:
        """Write the files to an output folder that the caller has already opened."""
        with destination.write_atomically() as draft:
            (draft / "verdicts.csv").write_bytes(self.verdicts.write_csv().encode())
            for paper, figure in self.figures.items():
                figure.savefig(draft / f"{paper}.png", dpi=110)
            write_manifest(draft / "reproduction.json", papers=list(self.figures))

    def __repr__(self) -> str:
        counts = self.verdicts.group_by("paper", "verdict", maintain_order=True).len()
        lines = []
        for (paper,), rows in counts.group_by("paper", maintain_order=True):
            summary = ", ".join(f"{count} {verdict}" for _, verdict, count in rows.iter_rows())
            lines.append(f"{paper}: {summary}")
        return "\n".join(lines)


def reproduce(
    paper: str | None = None,
    *,
    catch: TableSource | None = None,
    lengths: TableSource | None = None,
    progress: bool | None = None,
) -> Reproduction:
    """Reproduce one paper or all five, and compare the published results with limanda's.

    Two data sets that limanda does not include add to the results, if you have them.

    Parameters
    ----------
    paper
        "sissenwine", "ulltang", "chen", "hart" or "laevastu". The default is all five.
    catch
        A table of the yearly catch of Southern New England yellowtail flounder in tonnes, for "sissenwine".
    lengths
        A table of Georges Bank survey lengths in cm, by season and year, for "hart".
    progress
        Whether to show a progress bar.

    Returns
    -------
    Reproduction
        The table of `verdicts`, and the `figures`.
    """
    papers: dict[str, Callable[[PaperChecks], Figure]] = {
        "sissenwine": lambda checks: sissenwine.reproduce(checks, catch),
        "ulltang": ulltang.reproduce,
        "chen": chen.reproduce,
        "hart": lambda checks: hart.reproduce(checks, lengths),
        "laevastu": laevastu.reproduce,
    }
    if paper is not None and paper.lower() not in papers:
        raise InputError(unknown_name_message("paper", paper, papers))
    chosen = list(papers) if paper is None else [paper.lower()]
    for argument, data, used_by in (("catch", catch, "sissenwine"), ("lengths", lengths, "hart")):
        if data is not None and used_by not in chosen:
            raise InputError(f"{argument} is used only by {used_by}")
    rows = []
    figures = {}
    with progress_bar("Papers", len(chosen), progress) as advance:
        for name in chosen:
            checks = PaperChecks()
            figures[name] = papers[name](checks)
            rows += [(name, *row) for row in checks.rows]
            advance(1)
    return Reproduction(pl.DataFrame(rows, schema=_SCHEMA, orient="row"), figures)
