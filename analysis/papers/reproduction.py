"""Runs the papers, and gathers their verdicts and figures."""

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
    """`verdicts` has a row for each published value or claim, and `figures` a figure for each paper."""

    verdicts: pl.DataFrame
    figures: dict[str, Figure]

    def save(self, folder: str | Path) -> None:
        with OutputFolder(folder) as destination:
            self._publish(destination)

    def _publish(self, destination: OutputFolder) -> None:
        with destination.write_atomically() as draft:
            (draft / "verdicts.csv").write_bytes(self.verdicts.write_csv().encode())
            for paper, figure in self.figures.items():
                figure.savefig(draft / f"{paper}.png", dpi=110)
            write_manifest(draft / "reproduction.json", papers=list(self.figures))

    def __repr__(self) -> str:
        counts = (
            self.verdicts.group_by("paper", "verdict", maintain_order=True)
            .len()
            .group_by("paper", maintain_order=True)
        )
        return "\n".join(
            f"{paper}: {', '.join(f'{n} {verdict}' for _, verdict, n in rows.iter_rows())}"
            for (paper,), rows in counts
        )


def reproduce(
    paper: str | None = None,
    *,
    catch: TableSource | None = None,
    lengths: TableSource | None = None,
    progress: bool | None = None,
) -> Reproduction:
    """Reproduce "sissenwine", "ulltang", "chen", "hart" or "laevastu", or all five.

    Two data sets that limanda does not hold add to the results, if you have them: yearly `catch` of the
    Southern New England flounder, and Georges Bank survey `lengths` by season and year.
    """
    papers: dict[str, Callable[[PaperChecks], Figure]] = {
        "sissenwine": lambda found: sissenwine.reproduce(found, catch),
        "ulltang": ulltang.reproduce,
        "chen": chen.reproduce,
        "hart": lambda found: hart.reproduce(found, lengths),
        "laevastu": laevastu.reproduce,
    }
    if paper is not None and paper.lower() not in papers:
        raise InputError(unknown_name_message("paper", paper, papers))
    chosen, rows, figures = list(papers) if paper is None else [paper.lower()], [], {}
    for name, data, user in (("catch", catch, "sissenwine"), ("lengths", lengths, "hart")):
        if data is not None and user not in chosen:
            raise InputError(f"{name} is used only by {user}")
    with progress_bar("Papers", len(chosen), progress) as advance:
        for name in chosen:
            figures[name] = papers[name](found := PaperChecks())
            rows += [(name, *row) for row in found.rows]
            advance(1)
    return Reproduction(pl.DataFrame(rows, schema=_SCHEMA, orient="row"), figures)
