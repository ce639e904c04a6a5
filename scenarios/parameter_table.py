"""Uncertain parameters that are read from a table, with a row for each replicate."""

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
from limanda.scenarios.files.tables import SettingsTable, TableSource, read_table
from limanda.sim import InputError
from limanda.sim.batch import Array
from limanda.sim.random import RandomSource


@settings
class Rows(Uncertain):
    """Draws that belong together, such as a bootstrap's. Replicate n takes row n, and so on round again.

    The columns are headed by keys. They are those of a `file` or frame, which is read at once, or `values`.
    """

    file: Annotated[TableSource, lambda source: source] = None
    values: Mapping[str, Sequence[float]] | None = None

    tag: ClassVar[str] = "rows"

    def _check(self) -> None:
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
        """The same rows, but starting with the one that follows so many replicates."""
        values = {key: np.roll(column, -count).tolist() for key, column in (self.values or {}).items()}
        return Rows(values=values, multiply=self.multiply)

    @cached_property
    def _parameters(self) -> Sequence[UncertainParameter]:
        columns = (self.values or {}).items()
        return [_RowsColumn(key=key, values=values, multiply=self.multiply) for key, values in columns]


@settings
class _RowsColumn(Choice):
    def draw(self, random: RandomSource, tick: int) -> Array:
        return np.take(self.values, random.batch.replicates, mode="wrap")


def _read_columns_by_key(table: SettingsTable) -> dict[str, tuple[float, ...]]:
    """A column without a header numbers the rows, as R writes them."""
    columns = {}
    for at, key in enumerate(table.headers):
        if key in columns:
            raise InputError(f"{table.name} has two columns for {key}")
        if key and "." not in key:
            raise InputError(
                f"{table.name} has a column {key!r}; expected keys such as stocks.cod.natural_mortality. "
                "Take out any others, or leave their header empty"
            )
        if key:
            table.refuse(at, (values := table.numbers(at)).is_null(), "is missing")
            columns[key] = tuple(values)
    return columns
