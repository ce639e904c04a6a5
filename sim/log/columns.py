"""Names the columns of the wide frame, which holds the events of all kinds together.

Each kind of event has its own fields. A `Log` uses `LogColumns` to put those into one frame, and to take one
kind out again.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Self

import polars as pl
from attrs import frozen

from limanda.sim.events import COLUMN_TYPES, COMMON_COLUMNS, EventKind, built_in_class_of


@frozen
class LogColumns:
    """The mapping from the fields of each kind of event to the columns of the wide frame.

    Fields with the same name and type share a column. If two kinds give one name different types, one kind
    keeps the name and the other gets a column called `kind.field`. Built-in kinds have priority, and after
    that the order is alphabetical. So a saved log is read with the same columns as it was written with.
    """

    _types: Mapping[str, str]
    """For each name of a field, the type of the column that has the plain name."""

    @classmethod
    def from_kinds(cls, kinds: Iterable[EventKind]) -> Self:
        # Later items overwrite earlier ones in the dictionary, so the kind that has priority comes last.
        by_rising_priority = sorted(
            kinds, key=lambda kind: (built_in_class_of(kind) is None, kind.name), reverse=True
        )
        return cls({name: type_ for kind in by_rising_priority for name, type_ in kind.fields.items()})

    def renamed_fields(self, kind: EventKind) -> dict[str, str]:
        """Map each field of a kind that cannot keep its plain name to its column, `kind.field`."""
        fields = kind.fields.items()
        return {name: f"{kind.name}.{name}" for name, type_ in fields if self._types.get(name) != type_}

    def schema(self, kinds: Iterable[EventKind]) -> dict[str, type[pl.DataType]]:
        """Return the columns of a wide frame of some kinds: the common ones, then the rest by name."""
        fields = {
            self.renamed_fields(kind).get(name, name): COLUMN_TYPES[type_]
            for kind in kinds
            for name, type_ in kind.fields.items()
        }
        return COMMON_COLUMNS | dict(sorted(fields.items()))

    def select_kind(self, kind: EventKind, events: pl.LazyFrame) -> pl.LazyFrame:
        """Take the events of one kind from a wide frame, with only that kind's fields, plainly named."""
        renamed = self.renamed_fields(kind)
        columns = (pl.col(renamed.get(name, name)).alias(name) for name in kind.schema)
        return events.filter(pl.col("kind") == kind.name).select(columns)


def unused_column_name(name: str, taken: Collection[str]) -> str:
    """Add underscores to the name of a new column until it clashes with none, such as a user's field."""
    return unused_column_name(f"{name}_", taken) if name in taken else name
