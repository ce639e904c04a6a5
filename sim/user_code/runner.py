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

from limanda.sim.batch import ALL_REPLICATES, Array, Batch, Mask, Unbatchable, take_rows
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
    mask: Mask
    """The replicates that were in the batch then."""


class SplitBatch(NamedTuple):
    """Replicates that have left a batch, with all that a new one needs to catch up."""

    split: SplitReplicates
    rule_memories: Array
    cached_results: dict[Hashable, CachedResult]

    @property
    def batch(self) -> Batch:
        return Batch(tuple(context.replicate for context in self.split.contexts))


@define(eq=False)
class UserCodeRunner:
    engine: Engine
    on_arrays: bool = True
    """Whether all the code can take the axis of replicates, so that one copy of it serves the batch."""
    greenlets: GreenletPool = field(factory=GreenletPool)
    batch_view: BatchView = field(init=False)
    rule_memories: Array = field(init=False)
    """The notes of each replicate's plain rules, or None where there are none."""
    _remaining_when_copied: Array = field(default=ALL_REPLICATES, init=False)
    """In a copy, the replicates that had not left the batch."""
    _script_scheduler: ScriptScheduler | None = field(default=None, init=False)
    _wake_schedule: WakeSchedule | None = field(default=None, init=False)
    _cached_results: dict[Hashable, CachedResult] = field(factory=dict, init=False)
    _keeps_command_logs: bool = field(default=False, init=False)

    def __attrs_post_init__(self) -> None:
        self.batch_view, self.rule_memories = (
            BatchView(self.engine.batch, {}),
            np.full(self.engine.batch.size, None),
        )

    @property
    def script_scheduler(self) -> ScriptScheduler:
        assert self._script_scheduler is not None
        return self._script_scheduler

    @property
    def remaining_mask(self) -> Array:
        """The replicates that have not left."""
        return (
            self._remaining_when_copied
            if self._script_scheduler is None
            else self._script_scheduler.remaining_mask
        )

    def set_up_contexts(
        self, simulation: object, split_batch: SplitBatch | None = None
    ) -> list[ReplicateContext]:
        """Begin afresh and give the new seats, or go on with those that have left another batch."""
        engine, size = self.engine, self.engine.batch.size
        self._script_scheduler = host = ScriptScheduler(engine, simulation, self.greenlets)
        self._keeps_command_logs = not self.on_arrays and (size > 1 or split_batch is not None)
        if split_batch is None:
            numbers = engine.batch.replicates[: 1 if self.on_arrays else size]
            host.contexts = [
                ReplicateContext(
                    host, number, row, len(numbers) == 1, ScriptEnvironment(engine.tick), size // len(numbers)
                )
                for row, number in enumerate(numbers)
            ]
            return host.contexts
        host.contexts, host.skips_loop_check = split_batch.split.contexts, split_batch.split.skips_loop_check
        self.rule_memories, self._cached_results = split_batch.rule_memories, split_batch.cached_results
        for row, context in enumerate(host.contexts):
            context.scheduler, context.row, context.log_position, context.is_alone = host, row, 0, size == 1
        return []

    def schedule_scripts(self) -> None:
        """They have their first turn before anything else happens."""
        self._wake_schedule = WakeSchedule(self.script_scheduler)

    def listen(self, event_type: type[Event], entity: str | None) -> None:
        cast(WakeSchedule, self._wake_schedule).listen(event_type, entity)

    def call_rules_only_in(self, mask: Mask) -> None:
        """In a copy made for a forecast, call users' plain rules in these replicates alone."""
        self._remaining_when_copied = mask

    def split_off(self, mask: Mask, why: str) -> None:
        """Have some replicates go on in a batch of their own."""
        if self.on_arrays:
            raise Unbatchable(why)
        self.script_scheduler.split_off([self.script_scheduler.contexts_in(mask)], why)

    def split_batches(self) -> Iterator[SplitBatch]:
        for leavers in self.script_scheduler.splits:
            memos = {
                key: CachedResult(
                    tuple(take_rows(each, leavers.rows) for each in memo.arrays), ALL_REPLICATES
                )
                for key, memo in self._cached_results.items()
                if take_rows(memo.mask, leavers.rows).all()
            }
            yield SplitBatch(leavers, self.rule_memories[leavers.rows], memos)

    def close(self) -> None:
        """The batch is over, for all but those who have left it."""
        self.script_scheduler.is_closed = True
        self.script_scheduler.read_cache.clear()
        for context in self.script_scheduler.contexts:
            context.close()

    def call_rule(self, rule: Callable[[BatchView], object], mask: Mask = ALL_REPLICATES) -> Any:
        """Ask a user's rule, and give its answer for the whole batch or its `RuleAnswers` by replicate."""
        batch = self.engine.batch
        if self.on_arrays:
            return rule(self.batch_view)
        rows = np.flatnonzero(np.broadcast_to(mask & self.remaining_mask, batch.size)).tolist()
        answers: dict[int, object] = {}
        contexts = self.script_scheduler.contexts_in(mask) if self._keeps_command_logs else []
        for context in contexts:
            if context.log_position < len(context.command_log):
                answers[context.row] = context.command_log[context.log_position]
                context.log_position += 1
        fresh = [context for context in contexts if context.row not in answers]
        self._call_rule_by_row(rule, [row for row in rows if row not in answers], answers)
        for context in fresh:
            answer = answers[context.row]
            context.command_log.append(
                answer.copy() if isinstance(answer, np.ndarray | list | dict) else answer
            )
            context.log_position += 1
        return RuleAnswers([answers[row] for row in rows], rows, batch)

    def compute_once[Arrays: tuple[Array, ...]](self, purpose: str, compute: Callable[[], Arrays]) -> Arrays:
        """Work out some arrays by replicate, for which rules may be asked. A party recalls them instead."""
        if not self._keeps_command_logs:
            return compute()
        if (key := (purpose, self.engine.tick)) not in self._cached_results:
            self._keeps_command_logs = False
            self._cached_results[key] = CachedResult(compute(), self.remaining_mask)
            self._keeps_command_logs = True
        return cast(Arrays, self._cached_results[key].arrays)

    def has_in_memory(self, key: Hashable) -> Array:
        """The replicates in whose rules' notes a key is."""
        if self.on_arrays or key in self.batch_view.memory:
            return np.array([key in self.batch_view.memory])
        return np.array([notes is not None and key in notes for notes in self.rule_memories])

    def empty_memory_substitutes(self) -> Iterator[tuple[object, object]]:
        """What a copy needs in place of its own, for users' rules to remember nothing."""
        yield self.rule_memories, np.full(len(self.rule_memories), None)
        if self.on_arrays:
            yield self.batch_view.memory, {}

    def _call_rule_by_row(
        self, rule: Callable[[BatchView], object], rows: list[int], answers: dict[int, object]
    ) -> None:
        batch, memories, inquiry = self.engine.batch, self.rule_memories, QueryBatch(self.engine.batch)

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
            self.greenlets.run_each(call, rows, inquiry)
        elif rows:
            call(0, inquiry)
        while inquiry.paused_calls:
            for paused in inquiry.run_queries():
                self.greenlets.resume(paused)

    def _copy_with(self, copier: Copier) -> UserCodeRunner:
        """The copy has what the rules remember, and no scripts."""
        twin = copier.substitute(self, UserCodeRunner(self.engine, self.on_arrays, self.greenlets))
        twin.engine, twin.batch_view, twin._remaining_when_copied = (
            copier(self.engine),
            copier(self.batch_view),
            copier(self.remaining_mask),
        )
        twin.rule_memories = (
            copier(self.rule_memories) if self.on_arrays else self._copy_rule_memories(copier)
        )
        return twin

    def _copy_rule_memories(self, copier: Copier) -> Array:
        memories, alone = copier(self.rule_memories).copy(), Copier(Batch())
        for row, notes in enumerate(memories):
            memories[row] = alone(cast(RuleMemory, notes), users=True) if notes else None
        return memories
