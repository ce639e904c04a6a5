"""Reads uncertain parameters from a table that has a row of values for each replicate.

`Rows` is an entry in a scenario's `uncertain` list, like `Normal` or `Uniform`. It suits samples in which the
parameters are correlated, such as those of a bootstrap or an MCMC. Each of its columns becomes a
`_RowsColumn`, which gives one parameter its value in each replicate.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, ClassVar

import numpy as np

from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.settings import settings
from limanda.entities.parameters.uncertain import (
    Choice,
    Uncertain,
    UncertainParameter,
)
from limanda.scenarios.files.tables import DataTable, TableSource, read_table
from limanda.sim import InputError
from limanda.sim.batch import ByReplicate
from limanda.sim.random import RandomSource


@settings
class Rows(Uncertain):
    """A table of parameter values that belong together, such as a bootstrap's, with a row for each replicate.

    Replicate n takes row n, counted from 0. After the last row, the replicates start again from the first.
    In a scenario file this is `distribution = "rows"`. Give either `file` or `values`.

    Parameters
    ----------
    file
        A table's path, or a frame, whose headers are dotted keys such as `stocks.cod.natural_mortality`.
        The table is read at once, and kept as `values`.
    values
        A list of numbers for each dotted key. The lists must be equally long.
    multiply
        Whether each number multiplies the scenario's own value, and does not replace it.
    """

    file: Annotated[TableSource, lambda source: source] = None
    values: Mapping[str, Sequence[float]] | None = None

    tag: ClassVar[str] = "rows"

    def _check(self) -> None:
        """Read any `file` into `values`, and check that the columns are equally long."""
        self._require_exactly_one("file", "values")
        if self.file is not None:
            with errors_under_key("file"):
                object.__setattr__(self, "values", _read_columns_by_key(read_table(self.file)))
            object.__setattr__(self, "file", None)
        lengths = {len(column) for column in (self.values or {}).values()}
        if len(lengths) != 1 or 0 in lengths:
            raise SettingError("expected a list for each key, all equally long and not empty", "values")

    @property
    def _row_count(self) -> int:
        return max(map(len, (self.values or {}).values()))

    def _rotate_rows(self, count: int) -> Rows:
        """Return the same rows, starting with the row that comes after the first `count` replicates."""
        values = {key: np.roll(column, -count).tolist() for key, column in (self.values or {}).items()}
        return Rows(values=values, multiply=self.multiply)

    @cached_property
    def _parameters(self) -> Sequence[UncertainParameter]:
        columns = (self.values or {}).items()
        return [_RowsColumn(key=key, values=values, multiply=self.multiply) for key, values in columns]


@settings
class _RowsColumn(Choice):
    """One column of a `Rows` table, whose value is chosen by the replicate's number and not at random."""

    def draw(self, random: RandomSource, tick: int) -> ByReplicate:
        return np.take(self.values, random.batch.replicates, mode="wrap")


def _read_columns_by_key(table: DataTable) -> dict[str, tuple[float, ...]]:
    """Return each column's numbers by its key. A column with no header, such as R's row names, is skipped."""
    columns = {}
    for column, key in enumerate(table.headers):
        if not key:
            continue
        if key in columns:
            raise InputError(f"{table.name} has two columns for {key}")
        if "." not in key:
            raise InputError(
                f"{table.name} has a column {key!r}; expected keys such as stocks.cod.natural_mortality. "
                "Take out any others, or leave their header empty"
            )
        values = table.numbers(column)
        table.refuse(column, values.is_null(), "is missing")
        columns[key] = tuple(values)
    return columns
