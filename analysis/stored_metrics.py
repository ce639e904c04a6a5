"""Saves and reads the values of users' own metrics, in the folder of a comparison.

A user's metric is a Python function, and a folder stores its values but not its code. When a comparison is
opened again, a `StoredMetric` takes the place of each function.
"""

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
    """The saved values of a user's metric, which stand in for its function. Calling it raises an error."""

    name: str
    description: str | None
    """The first paragraph of the function's docstring, if it had one."""
    values: pl.DataFrame
    """A `value` for each row of `Comparison.replicates`, in order.

    The column `run` is the position of the scenario, from 0. The column `by` is the grouping, such as
    "fleet area", or "" for none.
    """

    def __call__(self, _: pl.DataFrame) -> float:
        raise InputError(f"a folder has only the values of the metric {self.name!r}; give its function")

    def values_for(self, run: int, by: tuple[str, ...], rows: int) -> pl.Series:
        """Give the values for one run and grouping, or as many nulls as `rows` if those were never saved."""
        values = self.values.filter(run=run, by=" ".join(by))["value"].alias(self.name)
        return values if len(values) else values.clear(rows)


def metric_description(metric: object) -> str | None:
    """Give the first paragraph of the docstring of a user's metric, if there is one."""
    if isinstance(metric, StoredMetric):
        return metric.description
    docstring = inspect.getdoc(metric) if inspect.isroutine(metric) else None
    return None if docstring is None else docstring.split("\n\n")[0]


def write_stored_metrics(
    metrics: Mapping[str, object], tables: Mapping[tuple[str, ...], pl.DataFrame], folder: Path
) -> None:
    """Save the values of a user's metrics in a folder.

    `tables` has the `Comparison.replicates` of each grouping, under a key such as `()` or `("fleet",)`.
    """
    parts = [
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
        pl.concat(parts).write_parquet(file)


def read_stored_metrics(folder: Path) -> dict[str, StoredMetric]:
    """Read the user's metrics from a comparison's folder, by name. There may be none."""
    path = folder / _FILE_NAME
    if not path.exists():
        return {}
    groups = pl.read_parquet(path.read_bytes()).group_by("metric", "meaning", maintain_order=True)
    return {name: StoredMetric(name, meaning, values) for (name, meaning), values in groups}
