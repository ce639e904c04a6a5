"""How a rule looks at a batch: at one replicate of it, or at all."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Batch
from limanda.sim.copying import USERS
from limanda.sim.user_code.greenlets import Paused, pause

type RuleMemory = dict[Hashable, Any]

type CallKey = tuple[Any, ...]
"""A function, and the arguments that are the same for all replicates."""


@define(eq=False)
class BatchView:
    """On the whole batch, for built-in rules and code on arrays. A batch of one shows no axis for it."""

    batch: Batch
    notes: RuleMemory = field(metadata=USERS)
    """What rules remember."""
    row: int | None = None

    @property
    def size(self) -> int:
        """How many replicates it shows."""
        return self.batch.size

    def show[Seen](self, compute: Callable[..., Array | None], *arguments: Hashable) -> Seen:  # type: ignore[type-var]
        """What `compute` gives by replicate: a plain value, or a read-only array."""
        seen: Seen = self.batch.shown(compute(*arguments))
        return seen

    def ask[Seen](self, question: Callable[..., Array], value: Array, *arguments: Hashable) -> Seen:  # type: ignore[type-var]
        """As `show`, for `question(values, where, *arguments)`, where each replicate has its own value."""
        seen: Seen = self.batch.shown(question(value, ALL_REPLICATES, *arguments))
        return seen


@define(eq=False)
class QueryBatch:
    """One round of asking a rule in every replicate. Each value is worked out once, for all of them."""

    batch: Batch
    shown: dict[CallKey, Sequence[Any]] = field(factory=dict)
    questions: dict[CallKey, dict[int, Array]] = field(factory=dict)
    paused: list[Paused] = field(factory=list)
    replies: dict[int, Any] = field(factory=dict)

    def answer(self) -> list[Paused]:
        """Answer all that has been asked, and give the calls that can now go on."""
        questions, paused, self.questions, self.paused = self.questions, self.paused, {}, []
        for (question, *arguments), asked in questions.items():
            rows, given = list(asked), np.concatenate(list(asked.values()))
            values, mask = np.zeros((self.batch.size, *given.shape[1:])), np.zeros(self.batch.size, bool)
            values[rows], mask[rows] = given, True
            replies = self.batch.rows(question(values, mask, *arguments))
            self.replies.update((row, replies[row]) for row in rows)
        return paused


@define(eq=False)
class ReplicateView(BatchView):
    """On one replicate. A question pauses the rule until all the others have asked theirs, or ended."""

    row: int
    _inquiry: QueryBatch

    @property
    def size(self) -> int:
        return 1

    def show(self, compute: Callable[..., Array | None], *arguments: Hashable) -> Any:
        shown, key = self._inquiry.shown, (compute, *arguments)
        if (rows := shown.get(key)) is None:
            rows = shown[key] = self.batch.rows(compute(*arguments))
        return rows[self.row]

    def ask(self, question: Callable[..., Array], value: Array, *arguments: Hashable) -> Any:
        inquiry = self._inquiry
        inquiry.questions.setdefault((question, *arguments), {})[self.row] = value
        pause(inquiry.paused)
        return inquiry.replies.pop(self.row)
