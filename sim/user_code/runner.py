"""All the users' code in one batch.

Each replicate has its own copy of every script, and its own call of every rule. They see their own row of
the batch as plain numbers, and what they ask for is done for all of them at once, under a mask. Replicates
that do what no mask can express leave, and go on in a batch of their own. That one catches up by working
through their journals, so no script or rule runs twice.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Batch, Unbatchable, picked
from limanda.sim.copying import Copier
from limanda.sim.engine import Engine
from limanda.sim.errors import tag_replicate
from limanda.sim.events import Event
from limanda.sim.simpy_internals import ScriptEnvironment
from limanda.sim.user_code.greenlets import GreenletPool
from limanda.sim.user_code.scripts import ReplicateContext, ScriptScheduler, SplitReplicates
from limanda.sim.user_code.views import BatchView, QueryBatch, ReplicateView, RuleMemory
from limanda.sim.user_code.wake_schedule import WakeSchedule


class RuleAnswers(NamedTuple):
    """What a plain rule gave in some rows of a batch."""

    values: list[Any]
    rows: list[int]
    batch: Batch

    def without_none(self) -> tuple[RuleAnswers | None, Array]:
        """Those that are not None, if there are any, and the mask of their replicates."""
        rows = [row for row, value in zip(self.rows, self.values, strict=True) if value is not None]
        mask = np.isin(np.arange(self.batch.size), rows)
        values = [value for value in self.values if value is not None]
        return (RuleAnswers(values, rows, self.batch) if rows else None), mask


class CachedResult(NamedTuple):
    arrays: tuple[Array, ...]
    mask: Array
    """The replicates that were in the batch then."""


class SplitBatch(NamedTuple):
    """Replicates that have left a batch, with all that a new one needs to catch up."""

    leavers: SplitReplicates
    memories: Array
    memos: dict[Hashable, CachedResult]

    @property
    def batch(self) -> Batch:
        return Batch(tuple(context.replicate for context in self.leavers.contexts))


@define(eq=False)
class UserCodeRunner:
    engine: Engine
    on_arrays: bool = True
    """Whether all the code can take the axis of replicates, so that one copy of it serves the batch."""
    greenlets: GreenletPool = field(factory=GreenletPool)
    whole: BatchView = field(init=False)
    memories: Array = field(init=False)
    """The notes of each replicate's plain rules, or None where there are none."""
    present: Array = field(default=ALL_REPLICATES, init=False)
    """In a copy, the replicates that had not left the batch."""
    _cast: ScriptScheduler | None = field(default=None, init=False)
    _cues: WakeSchedule | None = field(default=None, init=False)
    _memos: dict[Hashable, CachedResult] = field(factory=dict, init=False)
    _keeps_journals: bool = field(default=False, init=False)

    def __attrs_post_init__(self) -> None:
        self.whole, self.memories = BatchView(self.engine.batch, {}), np.full(self.engine.batch.size, None)

    @property
    def cast(self) -> ScriptScheduler:
        assert self._cast is not None
        return self._cast

    @property
    def staying(self) -> Array:
        """The replicates that have not left."""
        return self.present if self._cast is None else self._cast.present

    def take_seats(self, simulation: object, split_batch: SplitBatch | None = None) -> list[ReplicateContext]:
        """Begin afresh and give the new seats, or go on with those that have left another batch."""
        engine, size = self.engine, self.engine.batch.size
        self._cast = host = ScriptScheduler(engine, simulation, self.greenlets)
        self._keeps_journals = not self.on_arrays and (size > 1 or split_batch is not None)
        if split_batch is None:
            numbers = engine.batch.replicates[: 1 if self.on_arrays else size]
            host.contexts = [
                ReplicateContext(
                    host, number, row, len(numbers) == 1, ScriptEnvironment(engine.tick), size // len(numbers)
                )
                for row, number in enumerate(numbers)
            ]
            return host.contexts
        host.contexts, host.is_trusted = split_batch.leavers.contexts, split_batch.leavers.is_trusted
        self.memories, self._memos = split_batch.memories, split_batch.memos
        for row, context in enumerate(host.contexts):
            context.host, context.row, context.done, context.is_alone = host, row, 0, size == 1
        return []

    def cue_scripts(self) -> None:
        """They have their first turn before anything else happens."""
        self._cues = WakeSchedule(self.cast)

    def listen(self, event_type: type[Event], entity: str | None) -> None:
        cast(WakeSchedule, self._cues).listen(event_type, entity)

    def let_go(self, mask: Array, why: str) -> None:
        """Have some replicates go on in a batch of their own."""
        if self.on_arrays:
            raise Unbatchable(why)
        self.cast.part([self.cast.among(mask)], why)

    def parties(self) -> Iterator[SplitBatch]:
        for leavers in self.cast.leavers:
            memos = {
                key: CachedResult(tuple(picked(each, leavers.rows) for each in memo.arrays), ALL_REPLICATES)
                for key, memo in self._memos.items()
                if picked(memo.mask, leavers.rows).all()
            }
            yield SplitBatch(leavers, self.memories[leavers.rows], memos)

    def dismiss(self) -> None:
        """The batch is over, for all but those who have left it."""
        self.cast.is_over = True
        self.cast.shown.clear()
        for context in self.cast.contexts:
            context.retire()

    def consult(self, rule: Callable[[BatchView], object], mask: Array = ALL_REPLICATES) -> Any:
        """Ask a user's rule, and give its answer for the whole batch or its `RuleAnswers` by replicate."""
        batch = self.engine.batch
        if self.on_arrays:
            return rule(self.whole)
        rows = np.flatnonzero(np.broadcast_to(mask & self.staying, batch.size)).tolist()
        answers: dict[int, object] = {}
        contexts = self.cast.among(mask) if self._keeps_journals else []
        for context in contexts:
            if context.done < len(context.command_log):
                answers[context.row] = context.command_log[context.done]
                context.done += 1
        fresh = [context for context in contexts if context.row not in answers]
        self._ask(rule, [row for row in rows if row not in answers], answers)
        for context in fresh:
            answer = answers[context.row]
            context.command_log.append(
                answer.copy() if isinstance(answer, np.ndarray | list | dict) else answer
            )
            context.done += 1
        return RuleAnswers([answers[row] for row in rows], rows, batch)

    def once[Arrays: tuple[Array, ...]](self, purpose: str, compute: Callable[[], Arrays]) -> Arrays:
        """Work out some arrays by replicate, for which rules may be asked. A party recalls them instead."""
        if not self._keeps_journals:
            return compute()
        if (key := (purpose, self.engine.tick)) not in self._memos:
            self._keeps_journals = False
            self._memos[key] = CachedResult(compute(), self.staying)
            self._keeps_journals = True
        return cast(Arrays, self._memos[key].arrays)

    def noted(self, key: Hashable) -> Array:
        """The replicates in whose rules' notes a key is."""
        if self.on_arrays or key in self.whole.notes:
            return np.array([key in self.whole.notes])
        return np.array([notes is not None and key in notes for notes in self.memories])

    def forgetting(self) -> Iterator[tuple[object, object]]:
        """What a copy needs in place of its own, for users' rules to remember nothing."""
        yield self.memories, np.full(len(self.memories), None)
        if self.on_arrays:
            yield self.whole.notes, {}

    def _ask(self, rule: Callable[[BatchView], object], rows: list[int], answers: dict[int, object]) -> None:
        batch, memories, inquiry = self.engine.batch, self.memories, QueryBatch(self.engine.batch)

        def call(row: int, inquiry: QueryBatch) -> None:
            if (notes := memories[row]) is None:
                notes = memories[row] = {}
            try:
                answers[row] = rule(
                    ReplicateView(batch, notes, row, inquiry) if batch.size > 1 else BatchView(batch, notes)
                )
            except Exception as error:
                tag_replicate(error, batch.replicates[row])
                raise

        if batch.size > 1:
            self.greenlets.start(call, rows, inquiry)
        elif rows:
            call(0, inquiry)
        while inquiry.paused:
            for paused in inquiry.answer():
                self.greenlets.resume(paused)

    def _copied(self, copier: Copier) -> UserCodeRunner:
        """The copy has what the rules remember, and no scripts."""
        twin = copier.substitute(self, UserCodeRunner(self.engine, self.on_arrays, self.greenlets))
        twin.engine, twin.whole, twin.present = copier(self.engine), copier(self.whole), copier(self.staying)
        twin.memories = copier(self.memories) if self.on_arrays else self._copied_memories(copier)
        return twin

    def _copied_memories(self, copier: Copier) -> Array:
        memories, alone = copier(self.memories).copy(), Copier(Batch())
        for row, notes in enumerate(memories):
            memories[row] = alone(cast(RuleMemory, notes), users=True) if notes else None
        return memories
