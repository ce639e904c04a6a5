"""Puts logged events into plain sentences.

Each kind of event has a template (see `Event.says`), which `format_sentences` fills in. A `Story` holds some
events with their sentences, and is what `Log.diary` and `Log.why` return.
"""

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
"""An amount below this is dust: half a kilogram in tonnes, or half a fish in thousands."""
_ROUNDING_TOLERANCE = 1e-9
"""A smaller number in a built-in event is taken to be rounding error, and is written as 0."""


@frozen(eq=False, repr=False)
class Story:
    """A list of events that prints as dated sentences, as returned by `Log.diary` and `Log.why`.

    Attributes
    ----------
    events
        The events as a frame. The last column is the sentence. That column is named `text`, with an
        underscore added if a field has that name.
    causal
        Whether each event is the cause of the one before it, so that its line begins with "because".
    note
        A closing remark on what has been left out, or "".
    """

    events: pl.DataFrame
    causal: bool = False
    note: str = ""
    """What it leaves out."""

    @property
    def sentences(self) -> list[str]:
        """The sentence of each event, without its date or id."""
        return self.events.to_series(-1).to_list()

    def __repr__(self) -> str:
        shows_replicates = self._has_several_replicates
        lines = []
        for replicate, date, text, event_id in self._lines():
            prefix = f"replicate {replicate}  " if shows_replicates else ""
            lines.append(f"{prefix}{date}  {text}  [id {event_id}]")
        if not lines:
            lines.append("No events.")
        if self.note:
            lines.append(self.note)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        first_column = 0 if self._has_several_replicates else 1
        count = self.events.height
        plural = "" if count == 1 else "s"
        title = "An event and its causes" if self.causal else f"{count:,} event{plural}"
        header = ("replicate", "date", "event", "id")[first_column:]
        rows = [line[first_column:] for line in self._lines()]
        return html_table(title, header, rows, notes=[self.note])

    @property
    def _has_several_replicates(self) -> bool:
        return self.events["replicate"].n_unique() > 1

    def _lines(self) -> list[tuple[int, str, str, int]]:
        """Return the replicate, date, text and id to show for each event."""
        rows = zip(self.events.select("replicate", "date", "id").iter_rows(), self.sentences, strict=True)
        lines = []
        for position, ((replicate, date, event_id), sentence) in enumerate(rows):
            prefix = "because " if self.causal and position > 0 else ""
            lines.append((replicate, str(date), prefix + sentence, event_id))
        return lines


def format_sentences(events: pl.DataFrame, kinds: Mapping[str, EventKind], columns: LogColumns) -> list[str]:
    """Return the sentence for each row of a wide frame, which has the columns of all kinds of event."""
    built_in_names = {name for name, kind in kinds.items() if built_in_class_of(kind)}
    sentences = []
    for row in events.iter_rows(named=True):
        kind = kinds[row["kind"]]
        values = row | {name: row[column] for name, column in columns.renamed_fields(kind).items()}
        tolerance = _ROUNDING_TOLERANCE if kind.name in built_in_names else 0.0
        sentences.append(_format_sentence(kind.says, values, tolerance))
    return sentences


def build_story(
    events: pl.DataFrame, sentences: Sequence[str], *, causal: bool = False, note: str = ""
) -> Story:
    """Make a `Story` from a frame of events and a sentence for each."""
    text = pl.Series(unused_column_name("text", events.columns), sentences, pl.String)
    return Story(events.with_columns(text), causal, note)


def is_negligible_event(kinds: Mapping[str, EventKind]) -> pl.Expr:
    """Return an expression that is true for dust: built-in events whose amounts are all next to zero.

    An example is a fleet's yearly total for an area in which it did not fish.
    """
    conditions = []
    for name, kind in kinds.items():
        event_type = built_in_class_of(kind)
        if event_type and event_type._amount_fields:
            amounts = pl.col(event_type._amount_fields).cast(pl.Float64).abs().fill_null(0)
            conditions.append(pl.all_horizontal(pl.col("kind") == name, amounts < _NEGLIGIBLE_AMOUNT))
    if not conditions:
        return pl.col("id").is_null()  # This is false for every event.
    return pl.any_horizontal(conditions)


def _format_sentence(template: str, row: Mapping[str, object], tolerance: float) -> str:
    """Fill in a template's {fields}, after dropping each [optional part] in which a field is missing.

    A float that is nearer to zero than `tolerance` is written as 0.
    """

    def resolve_optional_part(part: re.Match[str]) -> str:
        return "" if any(row.get(name) is None for name in _FIELD_PATTERN.findall(part[1])) else part[1]

    def fill_field(name: re.Match[str]) -> str:
        value = row.get(name[1])
        return "0" if isinstance(value, float) and abs(value) < tolerance else format_value(value)

    return _FIELD_PATTERN.sub(fill_field, _OPTIONAL_PART_PATTERN.sub(resolve_optional_part, template))
