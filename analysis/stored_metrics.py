"""Users' own metrics in a comparison's folder, which stores their values and not their code."""

import inspect
from collections.abc import Mapping
from pathlib import Path

import polars as pl
from attrs import frozen

from limanda.sim import InputError
from limanda.sim.files import open_for_polars

_FILE_NAME = "metrics.parquet"


@frozen(eq=False)
class StoredMetric:
    """Stands for the function of a metric that was read from a folder."""

    name: str
    description: str | None
    values: pl.DataFrame
    """A `value` for each row of `replicates`, under its `run`'s number and what it went `by`."""

    def __call__(self, _: pl.DataFrame) -> float:
        raise InputError(f"a folder has only the values of the metric {self.name!r}; give its function")

    def values_for(self, run: int, by: tuple[str, ...], rows: int) -> pl.Series:
        """Null for a grouping that it was never worked out for."""
        found = self.values.filter(run=run, by=" ".join(by))["value"].alias(self.name)
        return found if len(found) else found.clear(rows)


def metric_description(metric: object) -> str | None:
    """The first paragraph of its docstring."""
    if isinstance(metric, StoredMetric):
        return metric.description
    told = inspect.getdoc(metric) if inspect.isroutine(metric) else None
    return told and told.split("\n\n")[0]


def write_stored_metrics(
    metrics: Mapping[str, object], tables: Mapping[tuple[str, ...], pl.DataFrame], folder: Path
) -> None:
    """`tables` are a comparison's `replicates`, under what each goes by."""
    rows = [
        table.select(
            metric=pl.lit(name),
            meaning=pl.lit(metric_description(metric), pl.String),
            run=pl.col("scenario").rle_id(),
            by=pl.lit(" ".join(by)),
            value=table[name],
        )
        for name, metric in metrics.items()
        for by, table in tables.items()
    ]
    with open_for_polars(folder / _FILE_NAME) as file:
        pl.concat(rows).write_parquet(file)


def read_stored_metrics(folder: Path) -> dict[str, StoredMetric]:
    if not (path := folder / _FILE_NAME).exists():
        return {}
    groups = pl.read_parquet(path.read_bytes()).group_by("metric", "meaning", maintain_order=True)
    return {name: StoredMetric(name, meaning, values) for (name, meaning), values in groups}
