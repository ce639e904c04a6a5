"""The views through which a rule reads a batch: all its replicates at once, or only one.

The objects that rules are handed, such as `Evidence` and `Outlook`, fetch every value through a view. So one
class serves both rules on arrays, with a `BatchView`, and plain rules, with a `ReplicateView`. The views of
all the replicates share a `QueryBatch`, which works out each value once for the whole batch. A rule may keep
what it is handed, and `frozen_if_kept` then makes that go on showing the same values.
See `limanda.sim.batch` for replicates and masks.
"""

import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import RLock
from typing import Any, Protocol, Self

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Batch
from limanda.sim.copying import Copier
from limanda.sim.user_code.context_variables import call_engine
from limanda.sim.user_code.greenlets import GreenletPool, PausedCall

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
    memory: RuleMemory
    """The values that the rules with this view keep between calls."""
    row: int | None = None
    """The row of the one replicate that is shown, or None for the whole batch."""
    _lock: RLock = field(factory=RLock)
    """Lets the threads that a rule has started make only one query at a time."""

    @property
    def size(self) -> int:
        """The number of replicates that the view shows."""
        return self.batch.size

    def read[Seen](self, compute: Callable[..., Array | None], *arguments: Hashable) -> Seen:  # type: ignore[type-var]
        """Give the view's part of the array `compute(*arguments)`, as a plain value or a read-only array."""
        result: Seen = self.batch.to_user_value(call_engine(compute, *arguments))
        return result

    def query[Seen](self, question: Callable[..., Array], value: Array, *arguments: Hashable) -> Seen:  # type: ignore[type-var]
        """Give the view's part of `question(values, mask, *arguments)`, where the rule supplies a `value`.

        Unlike the arguments of `read`, the value may differ between replicates. An example is the F for which
        a harvest control rule wants the catch. The first axis of `value` is for the replicates of the view.
        """
        with self._lock:
            result: Seen = self.batch.to_user_value(call_engine(question, value, ALL_REPLICATES, *arguments))
        return result

    def _copy_with(self, copier: Copier) -> BatchView:
        return BatchView(copier.batch, copier(self.memory, is_user_owned=True))


@define(eq=False)
class QueryBatch:
    """The reads and queries of one round of calling a plain rule in every replicate.

    Each value is worked out once, for all the replicates.
    """

    batch: Batch
    greenlets: GreenletPool
    lock: RLock = field(factory=RLock)
    """Lets the threads that a rule has started make only one query at a time."""
    is_open: bool = True
    """Whether the round is still under way. A view that a rule has kept may be asked afterwards."""
    read_cache: dict[CallKey, Sequence[Any]] = field(factory=dict)
    """The result of each read so far, by row."""
    pending_queries: dict[CallKey, dict[int, Array]] = field(factory=dict)
    """For each question that is not yet answered, the value that each row has asked about."""
    paused_calls: list[PausedCall] = field(factory=list)
    """The calls of the rule that are waiting for those answers."""
    results: dict[int, Any] = field(factory=dict)
    """By row, the answer that the paused call is to pick up."""

    def ask(self, key: CallKey, row: int, value: Array) -> Any:
        """Give one row's answer to a question, after pausing for the other rows if that is safe."""
        if self.is_open and self.greenlets.can_pause():
            self.pending_queries.setdefault(key, {})[row] = value
            self.greenlets.pause(self.paused_calls)
            if row in self.results:
                return self.results.pop(row)
        with self.lock:
            return self.greenlets.answer_immediately(self._answer, key, {row: value})[row]

    def run_queries(self) -> list[PausedCall]:
        """Answer all the pending queries, and give the calls that can now be resumed.

        The rows of a query that fails get no result. Each then asks again alone, so that an error is raised
        at the line of the rule that caused it, and in no other replicate.
        """
        queries, self.pending_queries = self.pending_queries, {}
        paused, self.paused_calls = self.paused_calls, []
        for key, value_by_row in queries.items():
            with self.lock, suppress(Exception):
                replies = self._answer(key, value_by_row)
                self.results.update((row, replies[row]) for row in value_by_row)
        return paused

    def _answer(self, key: CallKey, value_by_row: dict[int, Array]) -> Sequence[Any]:
        """Put one question for some rows, and give the replies of all rows."""
        question, *arguments = key
        rows = list(value_by_row)
        given = np.concatenate(list(value_by_row.values()))
        values = np.zeros((self.batch.size, *given.shape[1:]))
        values[rows] = given
        mask = np.zeros(self.batch.size, bool)
        mask[rows] = True
        return self.batch.values_by_row(question(values, mask, *arguments))


class ReplicateView(BatchView):
    """A view of one replicate of a batch, for a plain rule.

    A query pauses the rule until its calls in all the other replicates have made a query too, or have ended.
    """

    __slots__ = ("_query_batch",)
    row: int

    def __init__(self, query_batch: QueryBatch, memory: RuleMemory, row: int) -> None:
        self.batch = query_batch.batch
        self.memory = memory
        self.row = row
        self._query_batch = query_batch

    @property
    def size(self) -> int:
        return 1

    def read(self, compute: Callable[..., Array | None], *arguments: Hashable) -> Any:
        cache = self._query_batch.read_cache
        key = (compute, *arguments)
        if (rows := cache.get(key)) is None:
            rows = cache[key] = self.batch.values_by_row(call_engine(compute, *arguments))
        return rows[self.row]

    def query(self, question: Callable[..., Array], value: Array, *arguments: Hashable) -> Any:
        return self._query_batch.ask((question, *arguments), self.row, value)


class RuleArgument:
    """The base class of the objects that rules are handed, which show one moment of a run for good."""

    __slots__ = ()

    def _copy_with(self, _: Copier) -> Self:
        """Stay uncopied when a rule's memory is copied for a forecast."""
        return self


class Freezable(Protocol):
    """The data behind a `RuleArgument`, which are read from the simulation only when they are asked for."""

    def freeze(self) -> None:
        """Read now whatever the simulation would show differently later."""


@contextmanager
def frozen_if_kept(inputs: Freezable) -> Iterator[None]:
    """Freeze a rule's inputs at the end of a `with` block, if the rule has kept something that shows them.

    Few rules do, and freezing may cost more than the rule. More references than before are the sign.
    """
    references = sys.getrefcount(inputs)
    yield
    if sys.getrefcount(inputs) > references:
        inputs.freeze()
