"""How a rule looks at a batch: at one replicate of it, or at all."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Batch
from limanda.sim.copying import USER_OWNED
from limanda.sim.user_code.greenlets import PausedCall, pause_current_call

type RuleMemory = dict[Hashable, Any]

type CallKey = tuple[Any, ...]
"""A function, and the arguments that are the same for all replicates."""


@define(eq=False)
class BatchView:
    """On the whole batch, for built-in rules and code on arrays. A batch of one shows no axis for it."""

    batch: Batch
    memory: RuleMemory = field(metadata=USER_OWNED)
    """What rules remember."""
    row: int | None = None

    @property
    def size(self) -> int:
        """How many replicates it shows."""
        return self.batch.size

    def read[Seen](self, compute: Callable[..., Array | None], *arguments: Hashable) -> Seen:  # type: ignore[type-var]
        """What `compute` gives by replicate: a plain value, or a read-only array."""
        seen: Seen = self.batch.to_user_value(compute(*arguments))
        return seen

    def query[Seen](self, question: Callable[..., Array], value: Array, *arguments: Hashable) -> Seen:  # type: ignore[type-var]
        """As `show`, for `question(values, where, *arguments)`, where each replicate has its own value."""
        seen: Seen = self.batch.to_user_value(question(value, ALL_REPLICATES, *arguments))
        return seen


@define(eq=False)
class QueryBatch:
    """One round of asking a rule in every replicate. Each value is worked out once, for all of them."""

    batch: Batch
    read_cache: dict[CallKey, Sequence[Any]] = field(factory=dict)
    pending_queries: dict[CallKey, dict[int, Array]] = field(factory=dict)
    paused_calls: list[PausedCall] = field(factory=list)
    results: dict[int, Any] = field(factory=dict)

    def run_queries(self) -> list[PausedCall]:
        """Answer all that has been asked, and give the calls that can now go on."""
        questions, paused, self.pending_queries, self.paused_calls = (
            self.pending_queries,
            self.paused_calls,
            {},
            [],
        )
        for (question, *arguments), asked in questions.items():
            rows, given = list(asked), np.concatenate(list(asked.values()))
            values, mask = np.zeros((self.batch.size, *given.shape[1:])), np.zeros(self.batch.size, bool)
            values[rows], mask[rows] = given, True
            replies = self.batch.values_by_row(question(values, mask, *arguments))
            self.results.update((row, replies[row]) for row in rows)
        return paused


@define(eq=False)
class ReplicateView(BatchView):
    """On one replicate. A question pauses the rule until all the others have asked theirs, or ended."""

    row: int
    _query_batch: QueryBatch

    @property
    def size(self) -> int:
        return 1

    def read(self, compute: Callable[..., Array | None], *arguments: Hashable) -> Any:
        shown, key = self._query_batch.read_cache, (compute, *arguments)
        if (rows := shown.get(key)) is None:
            rows = shown[key] = self.batch.values_by_row(compute(*arguments))
        return rows[self.row]

    def query(self, question: Callable[..., Array], value: Array, *arguments: Hashable) -> Any:
        inquiry = self._query_batch
        inquiry.pending_queries.setdefault((question, *arguments), {})[self.row] = value
        pause_current_call(inquiry.paused_calls)
        return inquiry.results.pop(self.row)
