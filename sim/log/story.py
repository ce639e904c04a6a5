"""Events in plain words."""

import re
from collections.abc import Mapping, Sequence

import polars as pl
from attrs import frozen

from limanda.sim.display import format_value, html_table
from limanda.sim.events import EventKind, built_in_class_of
from limanda.sim.log.columns import LogColumns, unused_column_name

_OPTIONAL_PART_PATTERN = re.compile(r"\[([^\[\]]*)\]")
_FIELD_PATTERN = re.compile(r"\{(\w+)\}")
_NEGLIGIBLE_AMOUNT = 5e-4
"""Half a kilogram, or half a fish."""
_ROUNDING_TOLERANCE = 1e-9


@frozen(eq=False, repr=False)
class Story:
    """Events that print as sentences.

    `events` holds them as a frame. Its last column is the sentence, named `text` unless a field is.
    """

    events: pl.DataFrame
    causal: bool = False
    note: str = ""
    """What it leaves out."""

    @property
    def sentences(self) -> list[str]:
        return self.events.to_series(-1).to_list()

    def __repr__(self) -> str:
        several = self._has_several_replicates
        lines = [
            f"{f'replicate {replicate}  ' * several}{date}  {text}  [id {number}]"
            for replicate, date, text, number in self._lines()
        ]
        return "\n".join([*(lines or ["No events."]), *filter(None, [self.note])])

    def _repr_html_(self) -> str:
        first, count = int(not self._has_several_replicates), self.events.height
        title = "An event and its causes" if self.causal else f"{count:,} event{'s' * (count != 1)}"
        rows = [each[first:] for each in self._lines()]
        return html_table(title, ("replicate", "date", "event", "id")[first:], rows, [self.note])

    @property
    def _has_several_replicates(self) -> bool:
        return self.events["replicate"].n_unique() > 1

    def _lines(self) -> list[tuple[int, str, str, int]]:
        rows = zip(self.events.select("replicate", "date", "id").iter_rows(), self.sentences, strict=True)
        return [
            (replicate, str(date), "because " * (self.causal and position > 0) + text, number)
            for position, ((replicate, date, number), text) in enumerate(rows)
        ]


def format_sentences(events: pl.DataFrame, kinds: Mapping[str, EventKind], columns: LogColumns) -> list[str]:
    """Of rows with the columns of all kinds."""
    ours = {name for name, kind in kinds.items() if built_in_class_of(kind)}
    sentences = []
    for row in events.iter_rows(named=True):
        kind = kinds[row["kind"]]
        values = row | {name: row[column] for name, column in columns.renamed_fields(kind).items()}
        sentences.append(_format_sentence(kind.says, values, _ROUNDING_TOLERANCE * (kind.name in ours)))
    return sentences


def build_story(
    events: pl.DataFrame, sentences: Sequence[str], *, causal: bool = False, note: str = ""
) -> Story:
    text = pl.Series(unused_column_name("text", events.columns), sentences, pl.String)
    return Story(events.with_columns(text), causal, note)


def is_negligible_event(kinds: Mapping[str, EventKind]) -> pl.Expr:
    """Marks the events that tell of next to nothing, such as a fleet's year in an area that it left alone."""
    marks = [
        pl.all_horizontal(
            pl.col("kind") == name,
            pl.col(event._amount_fields).cast(pl.Float64).abs().fill_null(0) < _NEGLIGIBLE_AMOUNT,
        )
        for name, kind in kinds.items()
        if (event := built_in_class_of(kind)) and event._amount_fields
    ]
    return pl.any_horizontal(marks) if marks else pl.col("id").is_null()


def _format_sentence(template: str, row: Mapping[str, object], rounding: float) -> str:
    def optional(part: re.Match[str]) -> str:
        return "" if any(row.get(name) is None for name in _FIELD_PATTERN.findall(part[1])) else part[1]

    def filled(name: re.Match[str]) -> str:
        value = row.get(name[1])
        return "0" if isinstance(value, float) and abs(value) < rounding else format_value(value)

    return _FIELD_PATTERN.sub(filled, _OPTIONAL_PART_PATTERN.sub(optional, template))
