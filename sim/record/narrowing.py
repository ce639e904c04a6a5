"""What a log has been narrowed to."""

from collections.abc import Sequence
from typing import NamedTuple

from limanda.sim.record.period import EVER, TimeRange


class LogFilter(NamedTuple):
    """Some questions need events that a filter has dropped, so they ask the whole log and go by this."""

    replicates: Sequence[int] | None = None
    entities: tuple[Sequence[str], ...] = ()
    """An event concerns one of each of these lists."""
    period: TimeRange = EVER
    by_kind: bool = False
    """Or by cohort."""


UNNARROWED = LogFilter()
