"""The views through which a rule reads a batch: all its replicates at once, or only one.

The objects that rules are handed, such as `Evidence` and `Outlook`, fetch every value through a view. So one
class serves both rules on arrays, with a `BatchView`, and plain rules, with a `ReplicateView`. The views of
all the replicates share a `QueryBatch`, which works out each value once for the whole batch.
See `limanda.sim.batch` for replicates and masks.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Batch
from limanda.sim.copying import USER_OWNED
from limanda.sim.user_code.greenlets import PausedCall, pause_current_call

type RuleMemory = dict[Hashable, Any]
"""The values that rules keep from one call to the next."""

type CallKey = tuple[Any, ...]
"""A function, and the arguments that are the same for all replicates."""


@define(eq=False)
class BatchView:
    """A view of the whole batch, for built-in rules and code marked `@on_arrays`.

    Values have a leading axis of replicates, except in a batch of one.
    """

    batch: Batch
    memory: RuleMemory = field(metadata=USER_OWNED)
    """The values that the rules with this view keep between calls."""
    row: int | None = None
    """The row of the one replicate that is shown, or None for the whole batch."""

    @property
    def size(self) -> int:
        """The number of replicates that the view shows."""
        return self.batch.size

    def read[Seen](self, compute: Callable[..., Array | None], *arguments: Hashable) -> Seen:  # type: ignore[type-var]
        """Give the view's part of the array `compute(*arguments)`, as a plain value or a read-only array."""
        result: Seen = self.batch.to_user_value(compute(*arguments))
        return result

    def query[Seen](self, question: Callable[..., Array], value: Array, *arguments: Hashable) -> Seen:  # type: ignore[type-var]
        """Give the view's part of `question(values, mask, *arguments)`, where the rule supplies a `value`.

        Unlike the arguments of `read`, the value may differ between replicates. An example is the F for which
        a harvest control rule wants the catch. The first axis of `value` is for the replicates of the view.
        """
        result: Seen = self.batch.to_user_value(question(value, ALL_REPLICATES, *arguments))
        return result


@define(eq=False)
class QueryBatch:
    """The reads and queries of one round of calling a plain rule in every replicate.

    Each value is worked out once, for all the replicates.
    """

    batch: Batch
    read_cache: dict[CallKey, Sequence[Any]] = field(factory=dict)
    """The result of each read so far, by row."""
    pending_queries: dict[CallKey, dict[int, Array]] = field(factory=dict)
    """For each question that is not yet answered, the value that each row has asked about."""
    paused_calls: list[PausedCall] = field(factory=list)
    """The calls of the rule that are waiting for those answers."""
    results: dict[int, Any] = field(factory=dict)
    """By row, the answer that the paused call is to pick up."""

    def run_queries(self) -> list[PausedCall]:
        """Answer all the pending queries, and give the calls that can now be resumed."""
        queries, self.pending_queries = self.pending_queries, {}
        paused, self.paused_calls = self.paused_calls, []
        for (question, *arguments), value_by_row in queries.items():
            rows = list(value_by_row)
            given = np.concatenate(list(value_by_row.values()))
            values = np.zeros((self.batch.size, *given.shape[1:]))
            values[rows] = given
            mask = np.zeros(self.batch.size, bool)
            mask[rows] = True
            replies = self.batch.values_by_row(question(values, mask, *arguments))
            self.results.update((row, replies[row]) for row in rows)
        return paused


@define(eq=False)
class ReplicateView(BatchView):
    """A view of one replicate of a batch, for a plain rule.

    A query pauses the rule until its calls in all the other replicates have made a query too, or have ended.
    """

    row: int
    _query_batch: QueryBatch

    @property
    def size(self) -> int:
        return 1

    def read(self, compute: Callable[..., Array | None], *arguments: Hashable) -> Any:
        cache = self._query_batch.read_cache
        key = (compute, *arguments)
        if (rows := cache.get(key)) is None:
            rows = cache[key] = self.batch.values_by_row(compute(*arguments))
        return rows[self.row]

    def query(self, question: Callable[..., Array], value: Array, *arguments: Hashable) -> Any:
        queries = self._query_batch
        queries.pending_queries.setdefault((question, *arguments), {})[self.row] = value
        pause_current_call(queries.paused_calls)
        return queries.results.pop(self.row)
