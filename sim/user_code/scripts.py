"""One replicate's scripts, and all that passes between them and the batch."""

import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain, product
from operator import attrgetter
from types import GeneratorType
from typing import Any, NamedTuple, NoReturn

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Mask
from limanda.sim.clock import TICK_SUBDIVISIONS, TICKS_PER_YEAR
from limanda.sim.engine import Engine
from limanda.sim.errors import InputError, source_location, tag_replicate
from limanda.sim.events import Event
from limanda.sim.log.recorder import CAUSE_ROW_STRIDE, Cause
from limanda.sim.random import DrawContext
from limanda.sim.simpy_internals import EventRef, InfiniteLoop, ScriptEnvironment
from limanda.sim.user_code.greenlets import GreenletPool, PausedCall, pause_current_call
from limanda.sim.user_code.subscriptions import EventDelivery, Subscription, SubscriptionRegistry
from limanda.sim.user_code.views import CallKey

type SubscribedEvents = frozenset[tuple[type[Event], str | None]]
"""Classes of event, each with the entity that it must be of, if any."""
_YIELDING_HANDLER_WARNING = (
    "a handler that yields does nothing; let a plain one call calendar.start(that_function(...))"
)
_MAX_HANDLER_DEPTH = 30
"""How many times in a row a reaction may set off another."""


class Command(EventRef):
    """What a script has asked the batch to do: `function(world, *shared, *values)`.

    Deeds with one `key` of function and shared arguments are done together, each value as an array.
    """

    __slots__ = ("cause", "key", "values")

    def __init__(self, key: CallKey, values: tuple[object, ...], cause: EventRef) -> None:
        self.key, self.values, self.cause = key, values, cause


@define(eq=False, repr=False)
class ReplicateContext:
    """Its scripts read their own row of the batch, and write what they want done in the `command_log`.

    The batch works through that as it fills. Another batch can work through it from the start, and so come
    to the same state without running any script again.
    """

    scheduler: ScriptScheduler
    replicate: int
    row: int
    is_alone: bool
    """Whether it has its batch to itself, so that what it asks for is done at once."""
    env: ScriptEnvironment
    size: int = 1
    """How many replicates it stands for, which is all of them for scripts on arrays."""
    command_log: list[Any] = field(factory=list, init=False)
    """The deeds of each turn, and then what the turn came to."""
    log_position: int = field(default=0, init=False)
    paused_calls: list[PausedCall] = field(factory=list, init=False)
    """The turns that are waiting for their deeds to be done, the innermost last."""
    actor: Hashable = field(default=None, init=False)
    """Whose code is running, if that is not a process."""
    has_solved_time: bool = field(default=False, init=False)
    """Whether its clock has been set by an event whose moment was solved for."""
    _subscriptions: SubscriptionRegistry = field(factory=SubscriptionRegistry, init=False)
    _subscribed_events: SubscribedEvents = field(default=frozenset(), init=False)
    _last_command_key: CallKey = field(default=(), init=False)
    """To do the same again and again is a sign of an endless loop."""
    _handler_depth: int = field(default=0, init=False)

    @property
    def now(self) -> int:
        """The tick of its own replicate."""
        self.env.charge_work(1)
        return self.scheduler.engine.tick if self.is_alone else self.env.tick

    def draw_context(self) -> DrawContext:
        """A moment that was solved for may differ by a tick between batches, which must change no draw."""
        tick = round(self.now / TICK_SUBDIVISIONS) * TICK_SUBDIVISIONS if self.has_solved_time else self.now
        return DrawContext(self.scheduler.engine.random, tick, None if self.is_alone else self.row)

    def read[Seen](self, *key: Any) -> Seen:  # type: ignore[type-var]
        """Its own part of `function(world, *arguments)`, once its deeds so far have been done."""
        env = self.env
        env.work_budget -= 1
        if env.work_budget < 0:
            raise InfiniteLoop
        if self.log_position < len(self.command_log):
            pause_current_call(self.paused_calls)
        seen: Seen = (self.scheduler.read_cache.get(key) or self.scheduler.compute_read(key))[self.row]
        return seen

    def submit(
        self, key: CallKey, values: tuple[object, ...] = (), work: int = 40, cause: EventRef | None = None
    ) -> Command:
        """The script goes on meanwhile, unless it could hear of the deed. `work` is what that costs alone."""
        env = self.env
        env.work_budget -= work
        if env.work_budget < 0:
            raise InfiniteLoop
        command = Command(key, values, cause or env.cause)
        if self.is_alone:
            self.scheduler.execute({self: command})
        else:
            self.command_log.append(command)
            if self._subscribed_events and _can_post_subscribed_event(self._subscribed_events, key[0]):
                self.wait_for_commands()
        return command

    def submit_and_wait(self, key: CallKey, values: tuple[object, ...] = ()) -> None:
        """For a costly deed that may be refused, which then raises its error here."""
        work, self._last_command_key = 2000 if key == self._last_command_key else 500, key
        self.submit(key, values, work)
        self.wait_for_commands()

    def wait_for_commands(self) -> None:
        """Wait until its deeds so far have been done."""
        if self.log_position < len(self.command_log):
            pause_current_call(self.paused_calls)

    def subscribe(self, event_type: type[Event], subscription: Subscription) -> None:
        self.env.charge_work(4)
        if (interest := (event_type, subscription._entity)) not in self._subscribed_events:
            self.submit((_register_subscription, *interest))
            self._subscribed_events |= {interest}
        self._subscriptions.add(event_type, subscription)

    def wake(self, ticks: Sequence[int]) -> None:
        try:
            self.command_log.append(self.env.wake(ticks[self.row]))
        except (Exception, InfiniteLoop) as error:
            self._raise_script_error(error)

    def handle_event(self, news: EventDelivery, ticks: Sequence[int]) -> None:
        """Call the handlers of an event, which is the cause of what they do."""
        env, events, actor, cause = self.env, None, self.actor, self.env.cause
        process = env.active_process
        env.advance_to(ticks[self.row])
        self._handler_depth += 1
        try:
            for interested in self._subscriptions.matching(news.entry.event):
                events = self._receive_events(news, interested[0]) if events is None else events
                for (row, event), subscription in product(enumerate(events), interested):
                    if subscription._active:
                        if event._rows_have_causes:
                            self._set_cause(news, row)
                        self.actor = actor or process or subscription
                        if isinstance(subscription._handler(event), GeneratorType):
                            warnings.warn(_YIELDING_HANDLER_WARNING, stacklevel=1)
        except (Exception, InfiniteLoop) as error:
            self._raise_script_error(error)
        finally:
            self.actor, self._handler_depth = actor, self._handler_depth - 1
        if self._handler_depth or process:
            env.cause = cause
        self.command_log.append(env.next_wake())

    def close(self) -> None:
        """End its scripts. A `finally` in them can still read, but what it does counts for nothing."""
        self.command_log, self.log_position, self._subscribed_events = [], sys.maxsize, frozenset()
        self.env.close_processes()

    def _raise_script_error(self, error: BaseException) -> NoReturn:
        culprit = self.replicate if self.size == 1 else None
        if not isinstance(error, InfiniteLoop):
            tag_replicate(error, culprit)
            raise error
        refusal = InputError(
            "a script goes round and round and never lets the date move on. A wait can be over at once: "
            "calendar.when(...) is if its condition holds already. Wait for a later date in each round"
        )
        tag_replicate(refusal, culprit)
        raise refusal.with_traceback(error.__traceback__) from None

    def _receive_events(self, news: EventDelivery, first: Subscription) -> list[Event]:
        if self._handler_depth > _MAX_HANDLER_DEPTH:
            raise InputError(
                f"reactions to {type(news.entry.event).__name__} set each other off without end"
                f"{source_location(first._handler)}; "
                "let one of them pass over the events that it causes itself"
            )
        self._set_cause(news, 0)
        solved = self.scheduler.engine.stopped_by_state
        self.has_solved_time |= self.size == 1 and bool(solved[self.row % len(solved)])
        return news.events_for_row(self.row, self.env.tick)

    def _set_cause(self, news: EventDelivery, row: int) -> None:
        """Make one of the events in some news the cause of what follows."""
        self.wait_for_commands()
        engine = self.scheduler.engine
        rows_on = row * CAUSE_ROW_STRIDE if engine.recorder.is_recording(type(news.entry.event)) else 0
        position = news.position if self.size > 1 else cause_for_row(news.position, self.row) + rows_on
        self.env.cause = EventRef(position, rows_on)
        self.command_log.append(self.env.cause)
        self.log_position += 1

    def _copy_with(self, _: object) -> ReplicateContext:
        """A rule that remembers a script's objects goes on seeing the run itself through them."""
        return self


def cause_for_row(cause: Cause, row: int) -> int:
    return cause if isinstance(cause, int) else int(cause.flat[row % cause.size])


def posts_only[F](*kinds: type[Event]) -> Callable[[F], F]:
    """Mark the function of a deed with all the events that it can post before it returns."""

    def mark(function: F) -> F:
        vars(function)["posts"] = kinds
        return function

    return mark


@lru_cache(1024)
def _can_post_subscribed_event(interests: SubscribedEvents, function: object) -> bool:
    kinds = getattr(function, "posts", None)
    return kinds is None or any(issubclass(kind, wanted) for kind in kinds for wanted, _ in interests)


@posts_only()
def _register_subscription(simulation: Any, event_type: type[Event], entity: str | None) -> None:
    simulation.user_code.listen(event_type, entity)


_MAX_BATCHED_ROUNDS_PER_DAY, _MAX_BATCHED_WORK_PER_DAY = 200, 20_000
"""After so much, one replicate is tried alone, where a script that is endless shows much sooner."""
_GET_ROW, _GET_VALUES, _GET_CAUSE_POSITION = (
    attrgetter("row"),
    attrgetter("values"),
    attrgetter("cause.position"),
)


class MustSplit(Exception):
    """A deed cannot be done for these replicates, with these values, in this batch. Nothing has changed."""


class _CommandRejected(MustSplit):
    """It is wrong in one of them at least."""


class BatchEmpty(BaseException):
    """All the replicates of a batch have left it."""


class SplitReplicates(NamedTuple):
    """Seats that go on in a batch of their own."""

    contexts: list[ReplicateContext]
    rows: list[int]
    reason: str
    skips_loop_check: bool = False


@define(eq=False)
class ScriptScheduler:
    """The rows of seats that have left run on unheeded, and their log is dropped."""

    engine: Engine
    simulation: Any
    greenlets: GreenletPool
    contexts: list[ReplicateContext] = field(factory=list)
    skips_loop_check: bool = False
    """Whether one of its scripts has been seen to move on after many rounds."""
    splits: list[SplitReplicates] = field(factory=list, init=False)
    remaining_mask: Array = field(default=ALL_REPLICATES, init=False)
    read_cache: dict[CallKey, list[Any]] = field(factory=dict, init=False)
    is_closed: bool = field(default=False, init=False)
    _rounds_today: int = field(default=0, init=False)
    _day: int = field(default=0, init=False)

    def contexts_in(self, mask: Mask) -> list[ReplicateContext]:
        if mask.all():
            return self.contexts
        if len(mask) == 1:
            return []
        marked = mask.tolist()
        return [context for context in self.contexts if marked[context.row]]

    def compute_read(self, key: CallKey) -> list[Any]:
        """What each seat sees of a value. It is kept until the next turn or deed."""
        batch, values = self.engine.batch, key[0](self.simulation, *key[1:])
        if self.contexts[0].is_alone:
            return [batch.to_user_value(values)]
        rows = self.read_cache[key] = list(batch.values_by_row(values))
        return rows

    def run_contexts(
        self, contexts: list[ReplicateContext], turn: Callable[[ReplicateContext, Sequence[int]], None]
    ) -> dict[int, int]:
        """Give some seats a turn, and say what it came to in each row."""
        ticks, cause = self.engine.batch.values_by_row(np.atleast_1d(self.engine.ticks)), self.engine.cause
        self.read_cache.clear()
        live = [context for context in contexts if context.log_position == len(context.command_log)]
        if live and live[0].is_alone:
            turn(live[0], ticks)
        elif live:
            self.greenlets.run_each(turn, live, ticks)
        results: dict[int, int] = {}
        while contexts:
            asked: dict[CallKey, dict[ReplicateContext, Command]] = defaultdict(dict)
            for context in contexts:
                if (
                    context.paused_calls
                    or type(entry := context.command_log[context.log_position]) is EventRef
                ):
                    entry = self._next_entry(context, cause)
                context.log_position += 1
                if type(entry) is Command:
                    asked[entry.key][context] = entry
                else:
                    results[context.row] = entry
            for commands in asked.values():
                self._execute_or_split(commands)
            contexts = list(chain.from_iterable(asked.values()))
            if self.splits:
                contexts = [context for context in contexts if self.remaining_mask[context.row]]
            if contexts:
                self.check_for_infinite_loop(contexts[0].env.work_done_today)
        return results

    def execute(self, commands: dict[ReplicateContext, Command]) -> None:
        if self.is_closed:
            return
        engine, rows, first = self.engine, list(map(_GET_ROW, commands)), next(iter(commands.values()))
        mask = ALL_REPLICATES
        if len(commands) < len(self.contexts):
            mask = np.zeros(engine.batch.size, bool)
            mask[rows] = True
        function, *shared = first.key
        columns = [
            self._values_to_array(each, rows)
            for each in zip(*map(_GET_VALUES, commands.values()), strict=True)
        ]
        causes = self._values_to_array(list(map(_GET_CAUSE_POSITION, commands.values())), rows).astype(
            np.int64
        )
        try:
            with engine.masked(mask), engine.caused_by(causes if len(causes) > 1 else int(causes[0])):
                position = function(self.simulation, *shared, *columns)
        finally:
            self.read_cache.clear()
        if position is not None:
            for context, command in commands.items():
                command.position = position if context.size > 1 else cause_for_row(position, context.row)

    @contextmanager
    def split_on_input_error(self) -> Iterator[None]:
        """Where a deed is checked. Replicates part until the one that is wrong can be told so alone."""
        try:
            yield
        except InputError as error:
            if self.contexts[0].is_alone:
                raise
            raise _CommandRejected(
                f"a script gives values that a batch cannot hold side by side ({error})"
            ) from None

    def check_for_infinite_loop(self, work: int = 0) -> None:
        if self.skips_loop_check or len(self.contexts) < 2:
            return
        day = int(np.min(self.engine.ticks)) * 366 // TICKS_PER_YEAR
        self._rounds_today, self._day = self._rounds_today + 1 if day == self._day else 0, day
        if self._rounds_today > _MAX_BATCHED_ROUNDS_PER_DAY or (
            self._rounds_today > 10 and work > _MAX_BATCHED_WORK_PER_DAY
        ):
            busiest, self.skips_loop_check = (
                max(self.contexts, key=lambda context: context.env.work_done_today),
                True,
            )
            others = [context for context in self.contexts if context is not busiest]
            self.split_off([[busiest], others], "a script acts very many times in one day")

    def split_off(self, groups: Sequence[list[ReplicateContext]], why: str) -> None:
        """Let each group go on in a batch of its own."""
        self.remaining_mask = self.remaining_mask & np.ones(self.engine.batch.size, bool)
        for contexts in groups:
            self.splits.append(
                SplitReplicates(contexts, [context.row for context in contexts], why, self.skips_loop_check)
            )
            self.remaining_mask[self.splits[-1].rows] = False
        self.contexts = self.contexts_in(self.remaining_mask)
        if not self.contexts:
            raise BatchEmpty

    def _next_entry(self, context: ReplicateContext, cause: Cause) -> Any:
        """It lets the seat go on for that, if need be, and tells it where the event is that it has heard."""
        while True:
            if context.log_position == len(context.command_log):
                self.greenlets.resume(context.paused_calls.pop())
            if type(entry := context.command_log[context.log_position]) is not EventRef:
                return entry
            entry.position = cause_for_row(cause, context.row) + entry.row_offset
            context.log_position += 1

    def _execute_or_split(self, commands: dict[ReplicateContext, Command]) -> None:
        try:
            self.execute(commands)
        except MustSplit as reason:
            self.split_off(self._groups_to_split(commands, isinstance(reason, _CommandRejected)), str(reason))
        except InputError as error:
            (context, *_) = commands
            if not (
                context.is_alone and context.paused_calls and context.log_position == len(context.command_log)
            ):
                raise
            self.greenlets.resume(context.paused_calls.pop(), error)

    def _groups_to_split(
        self, commands: dict[ReplicateContext, Command], refused: bool
    ) -> list[list[ReplicateContext]]:
        """The fewest groups that may be able to do it in step. Those that cannot will part again."""
        contexts, ticks = (
            sorted(commands, key=lambda context: context.row),
            np.broadcast_to(self.engine.ticks, self.engine.batch.size),
        )
        groups = _group_contexts(contexts, lambda context: int(ticks[context.row]))
        if len(groups) > 1 or len(contexts) < self.engine.batch.size:
            return groups
        groups = _group_contexts(contexts, lambda context: commands[context].values)
        if len(groups) == 1 or (refused and 2 * len(groups) > len(contexts)):
            return [contexts[: len(contexts) // 2], contexts[len(contexts) // 2 :]]
        return groups

    def _values_to_array(self, values: Sequence[object], rows: list[int]) -> Array:
        """The replicates' own values as an array of objects. Other rows have the first of them."""
        if isinstance(first := values[0], np.ndarray):
            return first
        if values.count(first) == len(values):
            return np.fromiter([first], object, 1)
        column = np.fromiter([first], object, 1).repeat(self.engine.batch.size)
        column[rows] = np.fromiter(values, object, len(values))
        return column


def _group_contexts(
    contexts: list[ReplicateContext], key: Callable[[ReplicateContext], Hashable]
) -> list[list[ReplicateContext]]:
    groups: dict[Hashable, list[ReplicateContext]] = defaultdict(list)
    for context in contexts:
        groups[key(context)].append(context)
    return list(groups.values())
