"""Events in plain words."""

import re
from collections.abc import Mapping

import polars as pl
from attrs import frozen

from limanda.sim.events import Kind

_OPTIONAL = re.compile(r"\[([^\[\]]*)\]")
_FIELD = re.compile(r"\{(\w+)\}")


@frozen(eq=False, repr=False)
class Story:
    """Events that print as sentences. `events` holds them as a frame, with the sentence in `text`."""

    events: pl.DataFrame
    causal: bool = False

    def __repr__(self) -> str:
        several = self.events["replicate"].n_unique() > 1
        lines = []
        for position, row in enumerate(self.events.iter_rows(named=True)):
            link = "because " if self.causal and position else ""
            replicate = f"replicate {row['replicate']}  " if several else ""
            lines.append(f"{replicate}{row['date']}  {link}{row['text']}  [id {row['id']}]")
        return "\n".join(lines) or "No events."


def tell(events: pl.DataFrame, kinds: Mapping[str, Kind], *, causal: bool = False) -> Story:
    text = [_sentence(kinds[row["kind"]].says, row) for row in events.iter_rows(named=True)]
    return Story(events.with_columns(pl.Series("text", text, pl.String)), causal)


def plain(value: object) -> str:
    """Write a value for reading: about four significant digits, and separators in large numbers."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    return "-" if value is None else str(value)


def _sentence(template: str, row: Mapping[str, object]) -> str:
    def optional(part: re.Match[str]) -> str:
        return "" if any(row.get(name) is None for name in _FIELD.findall(part[1])) else part[1]

    return _FIELD.sub(lambda name: plain(row.get(name[1])), _OPTIONAL.sub(optional, template))
