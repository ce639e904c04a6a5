"""The columns of one frame that holds events of all kinds."""

from collections.abc import Collection, Iterable, Mapping
from typing import Self

import polars as pl
from attrs import frozen

from limanda.sim.events import COLUMN_TYPES, COMMON_COLUMNS, EventKind, built_in_class_of


@frozen
class LogColumns:
    """Fields of one name share a column. One whose type is another has its own, named `kind.field`.

    Built-in kinds choose first, and the others by their names, so a saved log is read as it was written.
    """

    _types: Mapping[str, str]

    @classmethod
    def from_kinds(cls, kinds: Iterable[EventKind]) -> Self:
        last_first = sorted(
            kinds, key=lambda kind: (built_in_class_of(kind) is None, kind.name), reverse=True
        )
        return cls({name: type_ for kind in last_first for name, type_ in kind.fields.items()})

    def renamed_fields(self, kind: EventKind) -> dict[str, str]:
        """The columns of those of a kind's fields that cannot have their own name."""
        fields = kind.fields.items()
        return {name: f"{kind.name}.{name}" for name, type_ in fields if self._types.get(name) != type_}

    def schema(self, kinds: Iterable[EventKind]) -> dict[str, type[pl.DataType]]:
        fields = {
            self.renamed_fields(kind).get(name, name): COLUMN_TYPES[type_]
            for kind in kinds
            for name, type_ in kind.fields.items()
        }
        return COMMON_COLUMNS | dict(sorted(fields.items()))

    def select_kind(self, kind: EventKind, events: pl.LazyFrame) -> pl.LazyFrame:
        """The events of one kind, with its own fields alone."""
        renamed = self.renamed_fields(kind)
        own = (pl.col(renamed.get(name, name)).alias(name) for name in kind.schema)
        return events.filter(pl.col("kind") == kind.name).select(own)


def unused_column_name(name: str, taken: Collection[str]) -> str:
    """The name for a column of ours, which gives way to a user's."""
    return unused_column_name(f"{name}_", taken) if name in taken else name
