"""The one object through which a batch of replicates runs all its users' scripts and rules.

A script is a generator that waits and acts. A rule is a function that is asked for an answer, such as a
harvest control rule. Code is *plain* if it is written for one replicate, and not marked `@on_arrays`.

`UserCodeRunner` sets up each replicate's copy of the scripts, and calls each plain rule once for each
replicate to give `RuleAnswers`. Replicates that do what no mask can express leave as a `SplitBatch`. Their
new batch catches up by replaying their command logs, so no script or rule runs twice.
See `limanda.sim.user_code` for a diagram, and `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Callable, Hashable, Iterator
from contextvars import Context
from typing import Any, NamedTuple, cast

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Batch, ByReplicate, Mask, Unbatchable, take_rows
from limanda.sim.copying import Copier
from limanda.sim.engine import Engine
from limanda.sim.errors import tag_replicate
from limanda.sim.events import Event
from limanda.sim.simpy_internals import ScriptEnvironment
from limanda.sim.user_code.context_variables import call_in_context
from limanda.sim.user_code.greenlets import GreenletPool
from limanda.sim.user_code.scripts import ReplicateContext, ScriptScheduler, SplitReplicates
from limanda.sim.user_code.views import BatchView, QueryBatch, ReplicateView, RuleMemory
from limanda.sim.user_code.wake_schedule import WakeSchedule


class RuleAnswers(NamedTuple):
    """The answers that a plain rule gave in some rows of a batch, with one of the `values` for each row."""

    values: list[Any]
    rows: list[int]
    batch: Batch

    def without_none(self) -> tuple[RuleAnswers | None, Mask]:
        """Give the answers that are not None (or None, if all are), and the mask of their replicates."""
        rows = [row for row, value in zip(self.rows, self.values, strict=True) if value is not None]
        mask = np.isin(np.arange(self.batch.size), rows)
        values = [value for value in self.values if value is not None]
        return (RuleAnswers(values, rows, self.batch) if rows else None), mask


class CachedResult(NamedTuple):
    """A result of `UserCodeRunner.compute_once`, kept for replicates that are split off later."""

    arrays: tuple[Array, ...]
    """Arrays whose first axis is the replicate."""
    mask: Mask
    """The replicates that were still in the batch when the arrays were worked out."""


class SplitBatch(NamedTuple):
    """Replicates that have left a batch, with all that a new batch needs to catch up with them."""

    split: SplitReplicates
    rule_memories: ByReplicate
    """These replicates' rows of `UserCodeRunner.rule_memories`."""
    cached_results: dict[Hashable, CachedResult]

    @property
    def batch(self) -> Batch:
        return Batch(tuple(context.replicate for context in self.split.contexts))


@define(eq=False)
class UserCodeRunner:
    """Runs the scripts and calls the rules that users have written, for one batch of replicates.

    Each `Simulation` has one runner. Entities use `call_rule` and `compute_once`. The code that runs a batch
    starts the scripts with `set_up_contexts` and `schedule_scripts`, and collects `split_batches` at the end.
    """

    engine: Engine
    on_arrays: bool = True
    """Whether one copy of the code serves the batch, as all is `@on_arrays` or there is one replicate."""
    greenlets: GreenletPool = field(factory=GreenletPool)
    batch_view: BatchView = field(init=False)
    """The view of the whole batch, for built-in rules and those on arrays."""
    rule_memories: ByReplicate = field(init=False)
    """Each replicate's `RuleMemory` for its plain rules, or None where it has none yet."""
    _remaining_when_copied: Mask = field(default=ALL_REPLICATES, init=False)
    """The `remaining_mask` of a copy made for a forecast, which has no scheduler to ask."""
    _script_scheduler: ScriptScheduler | None = field(default=None, init=False)
    _wake_schedule: WakeSchedule | None = field(default=None, init=False)
    _cached_results: dict[Hashable, CachedResult] = field(factory=dict, init=False)
    """The results of `compute_once`, by purpose and tick."""
    _keeps_command_logs: bool = field(default=False, init=False)
    """Whether rules' answers are written to the command logs, and replayed from them."""

    def __attrs_post_init__(self) -> None:
        self.batch_view = BatchView(self.engine.batch, {})
        self.rule_memories = np.full(self.engine.batch.size, None)

    @property
    def script_scheduler(self) -> ScriptScheduler:
        """The batch's scheduler, which exists once `set_up_contexts` has been called."""
        assert self._script_scheduler is not None
        return self._script_scheduler

    @property
    def remaining_mask(self) -> Mask:
        """The replicates that have not been split off."""
        if self._script_scheduler is None:
            return self._remaining_when_copied
        return self._script_scheduler.remaining_mask

    def set_up_contexts(
        self, simulation: object, split_batch: SplitBatch | None = None
    ) -> list[ReplicateContext]:
        """Give each replicate a context, and return the contexts in which scripts must now be started.

        Code on arrays has one context for the whole batch. The replicates of a `split_batch` bring their own
        contexts, whose command logs are rewound for replay. Their scripts are under way, so none is returned.
        """
        engine, size = self.engine, self.engine.batch.size
        self._script_scheduler = scheduler = ScriptScheduler(engine, simulation, self.greenlets)
        self._keeps_command_logs = not self.on_arrays and (size > 1 or split_batch is not None)
        if split_batch is None:
            replicates = engine.batch.replicates[: 1 if self.on_arrays else size]
            scheduler.contexts = [
                ReplicateContext(
                    scheduler=scheduler,
                    replicate=replicate,
                    row=row,
                    is_alone=len(replicates) == 1,
                    env=ScriptEnvironment(engine.tick),
                    variables=self.greenlets.variables[replicate],
                    size=size // len(replicates),
                )
                for row, replicate in enumerate(replicates)
            ]
            if len(replicates) > 1:
                for context in scheduler.contexts:
                    context.env.on_wait = self.greenlets.check_wait
            return scheduler.contexts
        scheduler.contexts = split_batch.split.contexts
        scheduler.skips_loop_check = split_batch.split.skips_loop_check
        self.rule_memories = split_batch.rule_memories
        self._cached_results = split_batch.cached_results
        for row, context in enumerate(scheduler.contexts):
            context.scheduler = scheduler
            context.row = row
            context.log_position = 0
            context.is_alone = size == 1
        return []

    def schedule_scripts(self) -> None:
        """Put the scripts on the engine's calendar, with their first turn before anything else happens."""
        self._wake_schedule = WakeSchedule(self.script_scheduler)

    def listen(self, event_type: type[Event], entity: str | None) -> None:
        """Deliver a class of event, about one entity or any, to the scripts in `engine.mask` from now on."""
        cast(WakeSchedule, self._wake_schedule).listen(event_type, entity)

    def call_rules_only_in(self, mask: Mask) -> None:
        """In a copy made for a forecast, call users' plain rules in these replicates alone."""
        self._remaining_when_copied = mask

    def split_off(self, mask: Mask, reason: str) -> None:
        """Take the marked replicates out of the batch, to go on in a batch of their own.

        Code on arrays has no command logs to replay, so `Unbatchable` is raised instead.
        """
        if self.on_arrays:
            raise Unbatchable(reason)
        self.script_scheduler.split_off([self.script_scheduler.contexts_in(mask)], reason)

    def split_batches(self) -> Iterator[SplitBatch]:
        """Yield each group that has left the batch, with its rows of the rules' memories and the cache."""
        for split in self.script_scheduler.splits:
            cached_results = {}
            for key, result in self._cached_results.items():
                if take_rows(result.mask, split.rows).all():
                    arrays = tuple(take_rows(array, split.rows) for array in result.arrays)
                    cached_results[key] = CachedResult(arrays, ALL_REPLICATES)
            yield SplitBatch(split, self.rule_memories[split.rows], cached_results)

    def close(self) -> None:
        """End the scripts of the replicates that are still in the batch, once its run is over."""
        self.script_scheduler.is_closed = True
        self.script_scheduler.read_cache.clear()
        for context in self.script_scheduler.contexts:
            context.close()

    def call_rule(self, rule: Callable[[BatchView], object], mask: Mask = ALL_REPLICATES) -> Any:
        """Call a user's rule for the marked replicates.

        A rule on arrays is called once, and its answer is returned as it is. A plain rule is called once for
        each replicate, and gives `RuleAnswers`. A replicate that is being replayed takes the answer from its
        command log instead.
        """
        batch = self.engine.batch
        if self.on_arrays:
            return call_in_context(self._variables_of([0])[0], rule, self.batch_view)
        rows = np.flatnonzero(np.broadcast_to(mask & self.remaining_mask, batch.size)).tolist()
        answers: dict[int, object] = {}
        contexts = self.script_scheduler.contexts_in(mask) if self._keeps_command_logs else []
        for context in contexts:
            if context.log_position < len(context.command_log):
                answers[context.row] = context.command_log[context.log_position]
                context.log_position += 1
        caught_up = [context for context in contexts if context.row not in answers]
        self._call_rule_by_row(rule, [row for row in rows if row not in answers], answers)
        for context in caught_up:
            answer = answers[context.row]
            if isinstance(answer, np.ndarray | list | dict):
                answer = answer.copy()  # The rule may change its own object before the replay.
            context.command_log.append(answer)
            context.log_position += 1
        return RuleAnswers([answers[row] for row in rows], rows, batch)

    def compute_once[Arrays: tuple[Array, ...]](self, purpose: str, compute: Callable[[], Arrays]) -> Arrays:
        """Work out some arrays by replicate, and keep them for replicates that are split off later.

        A batch that replays this instant gets its rows of the arrays back, by `purpose` and tick, and does
        not call `compute`. So the answers of any rules that `compute` calls are left out of the command logs.
        """
        if not self._keeps_command_logs:
            return compute()
        key = (purpose, self.engine.tick)
        if key not in self._cached_results:
            self._keeps_command_logs = False
            self._cached_results[key] = CachedResult(compute(), self.remaining_mask)
            self._keeps_command_logs = True
        return cast(Arrays, self._cached_results[key].arrays)

    def has_in_memory(self, key: Hashable) -> Mask:
        """Mark the replicates whose rules have stored something under a key."""
        if self.on_arrays or key in self.batch_view.memory:
            return np.array([key in self.batch_view.memory])
        return np.array([memory is not None and key in memory for memory in self.rule_memories])

    def empty_memory_substitutes(self) -> Iterator[tuple[object, object]]:
        """Yield each memory with an empty substitute, for a copy in which users' rules remember nothing."""
        yield self.rule_memories, np.full(len(self.rule_memories), None)
        if self.on_arrays:
            yield self.batch_view.memory, {}

    def _call_rule_by_row(
        self, rule: Callable[[BatchView], object], rows: list[int], answers: dict[int, object]
    ) -> None:
        """Call a plain rule once in each of some rows, and store the results in `answers` by row.

        Calls that pause on a query are answered together and resumed, until all the calls have ended.
        """
        batch, memories = self.engine.batch, self.rule_memories
        queries = QueryBatch(batch, self.greenlets)

        def call(row: int, queries: QueryBatch) -> None:
            if (memory := memories[row]) is None:
                memory = memories[row] = {}
            view = ReplicateView(queries, memory, row) if batch.size > 1 else BatchView(batch, memory)
            try:
                answers[row] = rule(view)
            except Exception as error:
                tag_replicate(error, batch.replicates[row])
                raise

        if batch.size > 1:
            self.greenlets.run_each(call, rows, self._variables_of(rows), queries)
        elif rows:
            call_in_context(self._variables_of(rows)[0], call, 0, queries)
        while queries.paused_calls:
            for paused in queries.run_queries():
                self.greenlets.resume(paused)
        queries.is_open = False

    def _variables_of(self, rows: list[int]) -> list[Context]:
        """Give the context variables of the replicates in some rows. A forecast gets copies."""
        replicates, variables = self.engine.batch.replicates, self.greenlets.variables
        contexts = [variables[replicates[row]] for row in rows]
        return contexts if self._script_scheduler else list(map(Context.copy, contexts))

    def _copy_with(self, copier: Copier) -> UserCodeRunner:
        """Make the runner of a copied simulation, which has the rules' memories but no scripts."""
        copy = copier.substitute(self, UserCodeRunner(self.engine, self.on_arrays, self.greenlets))
        copy.engine = copier(self.engine)
        copy.batch_view = copier(self.batch_view)
        copy._remaining_when_copied = copier(self.remaining_mask)
        copy.rule_memories = (
            copier(self.rule_memories) if self.on_arrays else self._copy_rule_memories(copier)
        )
        return copy

    def _copy_rule_memories(self, copier: Copier) -> ByReplicate:
        """Copy each replicate's memory whole, since its arrays have no axis of replicates to cut down."""
        memories = copier(self.rule_memories).copy()
        memory_copier = Copier(Batch())
        for row, memory in enumerate(memories):
            memories[row] = memory_copier(cast(RuleMemory, memory), is_user_owned=True) if memory else None
        return memories
