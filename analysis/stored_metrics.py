"""Users' own metrics in a comparison's folder, which stores their values and not their code."""

import inspect
from collections.abc import Mapping
from pathlib import Path

import polars as pl
from attrs import frozen

from limanda.sim import InputError
from limanda.sim.files import open_for_polars

_FILE = "metrics.parquet"


@frozen(eq=False)
class StoredMetrics:
    """Stands for the function of a metric that was read from a folder."""

    name: str
    meaning: str | None
    values: pl.DataFrame
    """A `value` for each row of `replicates`, under its `run`'s number and what it went `by`."""

    def __call__(self, _: pl.DataFrame) -> float:
        raise InputError(f"a folder has only the values of the metric {self.name!r}; give its function")

    def of(self, run: int, by: tuple[str, ...], rows: int) -> pl.Series:
        """Null for a grouping that it was never worked out for."""
        found = self.values.filter(run=run, by=" ".join(by))["value"].alias(self.name)
        return found if len(found) else found.clear(rows)


def meaning_of(metric: object) -> str | None:
    """The first paragraph of its docstring."""
    if isinstance(metric, StoredMetrics):
        return metric.meaning
    told = inspect.getdoc(metric) if inspect.isroutine(metric) else None
    return told and told.split("\n\n")[0]


def write_kept(
    metrics: Mapping[str, object], tables: Mapping[tuple[str, ...], pl.DataFrame], folder: Path
) -> None:
    """`tables` are a comparison's `replicates`, under what each goes by."""
    rows = [
        table.select(
            metric=pl.lit(name),
            meaning=pl.lit(meaning_of(metric), pl.String),
            run=pl.col("scenario").rle_id(),
            by=pl.lit(" ".join(by)),
            value=table[name],
        )
        for name, metric in metrics.items()
        for by, table in tables.items()
    ]
    with open_for_polars(folder / _FILE) as file:
        pl.concat(rows).write_parquet(file)


def read_kept(folder: Path) -> dict[str, StoredMetrics]:
    if not (path := folder / _FILE).exists():
        return {}
    groups = pl.read_parquet(path.read_bytes()).group_by("metric", "meaning", maintain_order=True)
    return {name: StoredMetrics(name, meaning, values) for (name, meaning), values in groups}
