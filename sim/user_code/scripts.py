"""Passes reads, commands and events between each replicate's scripts and the batch.

Each replicate has a `ReplicateContext`, through which its scripts read the simulation and submit `Command`s.
The batch has one `ScriptScheduler`, which runs the scripts, carries out like commands together under a mask,
and splits off replicates that cannot stay in the batch. `limanda.sim.user_code` has a diagram of this.

A *turn* is one stretch of running for a replicate's scripts: they wake, or handle an event, and run until
they all wait again. *Work* is a rough count of the microseconds that scripts have used on one simulated day,
by which an endless loop is detected. See `limanda.sim.batch` for masks and clocks by replicate.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import Context
from functools import lru_cache
from itertools import chain, product
from operator import attrgetter
from threading import RLock
from types import GeneratorType
from typing import Any, NamedTuple, NoReturn

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, ByReplicate, Mask, Unbatchable
from limanda.sim.clock import TICK_SUBDIVISIONS, TICKS_PER_YEAR
from limanda.sim.engine import Engine
from limanda.sim.errors import InputError, refuse_async, source_location, tag_replicate
from limanda.sim.events import Event
from limanda.sim.log.recorder import CAUSE_ROW_STRIDE, Cause
from limanda.sim.random import DrawContext
from limanda.sim.simpy_internals import EventRef, InfiniteLoop, ScriptEnvironment
from limanda.sim.user_code.context_variables import call_engine, call_in_context
from limanda.sim.user_code.greenlets import GreenletPool, PausedCall
from limanda.sim.user_code.subscriptions import EventDelivery, Subscription, SubscriptionRegistry
from limanda.sim.user_code.views import CallKey

type SubscribedEvents = frozenset[tuple[type[Event], str | None]]
"""Classes of event, each with the name of the entity that the event must be about, or None for any."""
_YIELDING_HANDLER_WARNING = (
    "a handler that yields does nothing; let a plain one call calendar.start(that_function(...))"
)
_MAX_HANDLER_DEPTH = 30
"""How many times in a row one event handler may set off another."""


class Command(EventRef):
    """A script's request that the batch call `function(simulation, *shared, *values)`.

    Commands of different replicates with an equal `key` are carried out in one call, in which each of the
    `values` is an array by replicate. A command is also an `EventRef`: if the function returns the position
    of an event in the log, the command can stand for that event as the cause of later commands.
    """

    __slots__ = ("cause", "key", "values")

    def __init__(self, key: CallKey, values: tuple[object, ...], cause: EventRef) -> None:
        self.key = key
        """The function, and then the arguments that replicates must share to be grouped."""
        self.values = values
        """The arguments that may differ between replicates."""
        self.cause = cause
        """The event that the log is to give as the cause of whatever the command posts."""


@define(eq=False, repr=False)
class ReplicateContext:
    """The link between one replicate's scripts and the batch that the replicate is in.

    The scripts read their own row of the batch, and append what they want done to the `command_log`. The
    batch works through that log as it fills. Another batch can replay the log from the start, and so reach
    the same state without running any script again. The context then belongs to the new batch.
    """

    scheduler: ScriptScheduler
    replicate: int
    """The replicate's number in the ensemble, which never changes."""
    row: int
    """The replicate's position in its present batch."""
    is_alone: bool
    """Whether this is the only context in its batch, so that its commands are carried out at once."""
    env: ScriptEnvironment
    """The SimPy environment in which the scripts wait."""
    variables: Context
    """The context variables of the replicate's scripts and rules."""
    size: int = 1
    """How many replicates the context stands for: 1, or the whole batch for scripts marked `@on_arrays`."""
    command_log: list[Any] = field(factory=list, init=False)
    """All that a new batch needs to replay this replicate, in order.

    A turn adds its `Command`s, an `EventRef` for each event that it handles, and last the tick or wake code
    of the next turn. `UserCodeRunner.call_rule` adds the answers of users' rules.
    """
    log_position: int = field(default=0, init=False)
    """The index of the first entry of `command_log` that the present batch has not dealt with."""
    paused_calls: list[PausedCall] = field(factory=list, init=False)
    """The turns that are waiting for their commands to be carried out, with the innermost last."""
    actor: Hashable = field(default=None, init=False)
    """The subscription, user's entity or process whose handler is running, or None outside a handler."""
    has_solved_time: bool = field(default=False, init=False)
    """Whether the scripts have handled an event whose time was solved for, such as a quota running out."""
    _subscriptions: SubscriptionRegistry = field(factory=SubscriptionRegistry, init=False)
    _subscribed_events: SubscribedEvents = field(default=frozenset(), init=False)
    _last_command_key: CallKey = field(default=(), init=False)
    """The key of the latest costly command. Repeating one command is a sign of an endless loop."""
    _handler_depth: int = field(default=0, init=False)

    @property
    def now(self) -> int:
        """The present tick in this replicate."""
        self.env.charge_work(1)
        return self.scheduler.engine.tick if self.is_alone else self.env.tick

    def draw_context(self) -> DrawContext:
        """Give the source, tick and row by which the scripts' random numbers are keyed at present.

        A time that was solved for may differ by a tick between batches. That must change no draw, so the tick
        is then rounded.
        """
        tick = self.now
        if self.has_solved_time:
            tick = round(tick / TICK_SUBDIVISIONS) * TICK_SUBDIVISIONS
        return DrawContext(self.scheduler.engine.random, tick, None if self.is_alone else self.row)

    def read[Seen](self, *key: Any) -> Seen:  # type: ignore[type-var]
        """Give this replicate's row of `function(simulation, *arguments)`, for a key `function, *arguments`.

        The script first pauses until its queued commands have been carried out, so that it sees their
        effects.
        """
        # `charge_work` is written out here, because scripts read very often.
        env = self.env
        env.work_budget -= 1
        if env.work_budget < 0:
            raise InfiniteLoop
        if self.log_position < len(self.command_log):
            self.wait_for_commands()
        value: Seen = (self.scheduler.read_cache.get(key) or self.scheduler.compute_read(key))[self.row]
        return value

    def submit(
        self, key: CallKey, values: tuple[object, ...] = (), work: int = 40, cause: EventRef | None = None
    ) -> Command:
        """Queue a command or, if the context is alone in its batch, carry the command out at once.

        The script runs on meanwhile, unless the command could post an event that it has subscribed to.

        Parameters
        ----------
        key
            The function to call, and the arguments that replicates must share to be grouped.
        values
            The further arguments, which may differ between replicates.
        work
            The work to charge, which is about the microseconds that the command takes in a batch of one.
        cause
            The cause to log. The default is the event that the script last received or emitted.
        """
        env = self.env
        env.work_budget -= work
        if env.work_budget < 0:
            raise InfiniteLoop
        command = Command(key, values, cause or env.cause)
        if self.is_alone:
            call_engine(self.scheduler.execute, {self: command})
        else:
            self.command_log.append(command)
            if self._subscribed_events and _can_post_subscribed_event(self._subscribed_events, key[0]):
                self.wait_for_commands()
        return command

    def submit_and_wait(self, key: CallKey, values: tuple[object, ...] = ()) -> None:
        """Submit a costly command that may be refused, and wait, so that any error is raised at this call."""
        work = 2000 if key == self._last_command_key else 500
        self._last_command_key = key
        self.submit(key, values, work)
        self.wait_for_commands()

    def wait_for_commands(self) -> None:
        """Pause the running script until all of this replicate's queued commands have been carried out.

        If the script cannot safely be paused here, its commands are carried out at once.
        """
        if self.log_position < len(self.command_log):
            greenlets = self.scheduler.greenlets
            if greenlets.can_pause():
                greenlets.pause(self.paused_calls)
            else:
                greenlets.answer_immediately(self.scheduler.execute_queued, self)

    def subscribe(self, event_type: type[Event], subscription: Subscription) -> None:
        """Add a subscription and, if it is the first of its kind, ask the batch to deliver such events."""
        self.env.charge_work(4)
        interest = (event_type, subscription._entity)
        if interest not in self._subscribed_events:
            self.submit((_register_subscription, *interest))
            self._subscribed_events |= {interest}
        self._subscriptions.add(event_type, subscription)

    def wake(self, ticks: Sequence[int]) -> None:
        """Take a turn for the wait that is now due, and log when the next turn is. `ticks` is by row."""
        try:
            self.command_log.append(self.env.wake(ticks[self.row]))
        except (Exception, InfiniteLoop) as error:
            self._raise_script_error(error)

    def handle_event(self, delivery: EventDelivery, ticks: Sequence[int]) -> None:
        """Take a turn in which the handlers of an event are called, and log when the next turn is.

        The event is the cause of what the handlers do. This turn may come in the middle of another, whose
        command posted the event, so the outer turn's actor and cause are put back afterwards.
        """
        env = self.env
        outer_actor, outer_cause = self.actor, env.cause
        events = None
        process = env.active_process
        env.advance_to(ticks[self.row])
        self._handler_depth += 1
        try:
            for subscriptions in self._subscriptions.matching(delivery.entry.event):
                if events is None:
                    events = self._receive_events(delivery, subscriptions[0])
                for (event_index, event), subscription in product(enumerate(events), subscriptions):
                    if subscription._active:
                        if event._rows_have_causes:
                            self._set_cause(delivery, event_index)
                        self.actor = outer_actor or process or subscription
                        if (result := subscription._handler(event)) is not None:
                            refuse_async(result)
                            if isinstance(result, GeneratorType):
                                warnings.warn(_YIELDING_HANDLER_WARNING, stacklevel=1)
        except (Exception, InfiniteLoop) as error:
            self._raise_script_error(error)
        finally:
            self.actor = outer_actor
            self._handler_depth -= 1
        if self._handler_depth or process:
            env.cause = outer_cause
        self.command_log.append(env.next_wake())

    def close(self) -> None:
        """End the scripts. A `finally` block in them can still read, but its commands have no effect."""
        self.command_log = []
        self.log_position = sys.maxsize  # No command counts as queued, so nothing pauses.
        self._subscribed_events = frozenset()
        call_in_context(self.variables, self.env.close_processes)

    def _raise_script_error(self, error: BaseException) -> NoReturn:
        """Raise a script's error, tagged with its replicate. An `InfiniteLoop` becomes an `InputError`."""
        replicate = self.replicate if self.size == 1 else None
        if not isinstance(error, InfiniteLoop):
            tag_replicate(error, replicate)
            raise error
        refusal = InputError(
            "a script goes round and round and never lets the date move on. A wait can be over at once: "
            "calendar.when(...) is if its condition holds already. Wait for a later date in each round"
        )
        tag_replicate(refusal, replicate)
        raise refusal.with_traceback(error.__traceback__) from None

    def _receive_events(self, delivery: EventDelivery, subscription: Subscription) -> list[Event]:
        """Give this replicate's events from a delivery, and make the first the cause of what follows.

        An error about handlers that set each other off without end names the handler of `subscription`.
        """
        if self._handler_depth > _MAX_HANDLER_DEPTH:
            raise InputError(
                f"reactions to {type(delivery.entry.event).__name__} set each other off without end"
                f"{source_location(subscription._handler)}; "
                "let one of them pass over the events that it causes itself"
            )
        self._set_cause(delivery, 0)
        is_solved = self.scheduler.engine.stopped_by_state
        self.has_solved_time |= self.size == 1 and bool(is_solved[self.row % len(is_solved)])
        return delivery.events_for_row(self.row, self.env.tick)

    def _set_cause(self, delivery: EventDelivery, event_index: int) -> None:
        """Make one of the events of a delivery the cause of what the scripts do next.

        The reference is also added to the command log, as already dealt with. A batch that replays the log
        has the event at another position, and corrects the reference when it comes to it.
        """
        self.wait_for_commands()
        is_recorded = self.scheduler.engine.recorder.is_recording(type(delivery.entry.event))
        offset = event_index * CAUSE_ROW_STRIDE if is_recorded else 0
        position = delivery.position if self.size > 1 else cause_for_row(delivery.position, self.row) + offset
        self.env.cause = EventRef(position, offset)
        self.command_log.append(self.env.cause)
        self.log_position += 1

    def _copy_with(self, _: object) -> ReplicateContext:
        """Leave the context uncopied, so a script's objects in a rule's memory still show the main run."""
        return self


def cause_for_row(cause: Cause, row: int) -> int:
    """Give one row's cause, from a cause that is either shared or by replicate."""
    return cause if isinstance(cause, int) else int(cause.flat[row % cause.size])


def posts_only[F](*kinds: type[Event]) -> Callable[[F], F]:
    """Mark the function of a command with all the classes of event that it can post before it returns.

    A script that subscribes to none of those need not pause for the command. A function without this mark is
    taken to be able to post any event.
    """

    def mark(function: F) -> F:
        vars(function)["posts"] = kinds
        return function

    return mark


@lru_cache(1024)
def _can_post_subscribed_event(subscribed: SubscribedEvents, function: object) -> bool:
    """Whether a command's function may post a subscribed event, going by its `posts_only` mark."""
    kinds = getattr(function, "posts", None)
    if kinds is None:
        return True
    return any(issubclass(kind, wanted) for kind in kinds for wanted, _ in subscribed)


@posts_only()
def _register_subscription(simulation: Any, event_type: type[Event], entity: str | None) -> None:
    """Carry out the command by which replicates ask to be given a class of event."""
    simulation.user_code.listen(event_type, entity)


_MAX_BATCHED_ROUNDS_PER_DAY = 200
"""The rounds of turns or commands in one simulated day after which an endless loop is suspected."""
_MAX_BATCHED_WORK_PER_DAY = 20_000
"""The work of one replicate in one simulated day after which an endless loop is suspected."""
_GET_VARIABLES = attrgetter("variables")
_GET_ROW = attrgetter("row")
_GET_VALUES = attrgetter("values")
_GET_CAUSE_POSITION = attrgetter("cause.position")


class MustSplit(Exception):
    """A command cannot be carried out for these replicates, with these values, in this batch.

    The command's function must raise this before it changes anything. The message gives the reason.
    """


class _CommandRejected(MustSplit):
    """A grouped command is invalid in at least one of its replicates, but it is not known in which."""


class BatchEmpty(BaseException):
    """All the replicates of a batch have been split off, so the batch has nothing left to run."""


class SplitReplicates(NamedTuple):
    """A group of replicates that has left a batch, to go on in a batch of its own."""

    contexts: list[ReplicateContext]
    rows: list[int]
    """The rows that the replicates had in the batch that they left."""
    reason: str
    """Why the replicates left, in words for a `BatchWarning`."""
    skips_loop_check: bool = False
    """The value of `ScriptScheduler.skips_loop_check` for the new batch."""


@define(eq=False)
class ScriptScheduler:
    """Runs the scripts of one batch, and carries out their commands in groups.

    The batch's arrays keep their size when replicates are split off. The rows of those replicates run on
    without scripts, and their events are dropped from the log.
    """

    engine: Engine
    simulation: Any
    """The `Simulation` that reads and commands are given. Its class is in a layer above this one."""
    greenlets: GreenletPool
    contexts: list[ReplicateContext] = field(factory=list)
    """The contexts of the replicates that are still in the batch."""
    skips_loop_check: bool = False
    """Whether a suspected endless loop has been looked into already, by running one replicate alone."""
    splits: list[SplitReplicates] = field(factory=list, init=False)
    """The groups of replicates that have left the batch so far."""
    remaining_mask: Mask = field(default=ALL_REPLICATES, init=False)
    """The replicates that are still in the batch."""
    read_cache: dict[CallKey, list[Any]] = field(factory=dict, init=False)
    """The results of reads by row, which hold until the next turn or command."""
    is_closed: bool = field(default=False, init=False)
    """Whether the run is over, after which commands are ignored."""
    _lock: RLock = field(factory=RLock, init=False)
    """Makes the threads that a script has started wait while one of them carries out queued commands."""
    _rounds_today: int = field(default=0, init=False)
    _day: int = field(default=0, init=False)

    def contexts_in(self, mask: Mask) -> list[ReplicateContext]:
        """Give the contexts of the marked replicates that are still in the batch."""
        if mask.all():
            return self.contexts
        if len(mask) == 1:
            return []
        marked = mask.tolist()
        return [context for context in self.contexts if marked[context.row]]

    def compute_read(self, key: CallKey) -> list[Any]:
        """Work out a read for the whole batch, and give what the scripts in each row see of it."""
        batch = self.engine.batch
        if self.contexts[0].is_alone:
            return [batch.to_user_value(call_engine(key[0], self.simulation, *key[1:]))]
        with self._lock:
            values = call_engine(key[0], self.simulation, *key[1:])
            rows = self.read_cache[key] = list(batch.values_by_row(values))
        return rows

    def run_contexts(
        self, contexts: list[ReplicateContext], turn: Callable[[ReplicateContext, Sequence[int]], None]
    ) -> dict[int, int]:
        """Give some replicates a turn, and carry out all the commands that they submit in it.

        The commands are carried out in rounds. Each round takes the next entry of every replicate's command
        log, and groups the commands by key. A replicate drops out when it comes to the end of its turn.

        Parameters
        ----------
        contexts
            The replicates whose turn it is.
        turn
            Runs one replicate's scripts, given the present tick of each row. It is not called for a replicate
            that is being replayed, whose turn is in its command log already.

        Returns
        -------
        next_wakes
            By row, the tick or wake code of the replicate's next turn.
        """
        ticks = self.engine.batch.values_by_row(np.atleast_1d(self.engine.ticks))
        cause = self.engine.cause
        self.read_cache.clear()
        caught_up = [context for context in contexts if context.log_position == len(context.command_log)]
        if caught_up and caught_up[0].is_alone:
            call_in_context(caught_up[0].variables, turn, caught_up[0], ticks)
        elif caught_up:
            outer_lock, self._lock = self._lock, RLock()  # The turns may be inside `execute_queued`.
            self.greenlets.run_each(turn, caught_up, list(map(_GET_VARIABLES, caught_up)), ticks)
            self._lock = outer_lock

        next_wakes: dict[int, int] = {}
        while contexts:
            commands_by_key: dict[CallKey, dict[ReplicateContext, Command]] = defaultdict(dict)
            for context in contexts:
                if context.paused_calls:
                    entry = self._next_entry(context, cause)
                else:  # This is the usual case, which saves the call where it can.
                    entry = context.command_log[context.log_position]
                    if type(entry) is EventRef:
                        entry = self._next_entry(context, cause)
                context.log_position += 1
                if type(entry) is Command:
                    commands_by_key[entry.key][context] = entry
                else:
                    next_wakes[context.row] = entry
            for commands in commands_by_key.values():
                self._execute_or_split(commands)
            contexts = list(chain.from_iterable(commands_by_key.values()))
            if self.splits:
                contexts = [context for context in contexts if self.remaining_mask[context.row]]
            if contexts:
                self.check_for_infinite_loop(contexts[0].env.work_done_today)
        return next_wakes

    def execute(self, commands: dict[ReplicateContext, Command]) -> None:
        """Carry out commands with the same key, by calling their function once under a mask."""
        if self.is_closed:
            return
        engine = self.engine
        rows = list(map(_GET_ROW, commands))
        mask = ALL_REPLICATES
        if len(commands) < len(self.contexts):
            mask = np.zeros(engine.batch.size, bool)
            mask[rows] = True
        function, *shared = next(iter(commands.values())).key
        values_by_argument = zip(*map(_GET_VALUES, commands.values()), strict=True)
        columns = [self._values_to_array(values, rows) for values in values_by_argument]
        cause_positions = list(map(_GET_CAUSE_POSITION, commands.values()))
        causes = self._values_to_array(cause_positions, rows).astype(np.int64)
        try:
            with engine.masked(mask), engine.caused_by(causes if len(causes) > 1 else int(causes[0])):
                position = function(self.simulation, *shared, *columns)
        finally:
            self.read_cache.clear()
        if position is not None:
            for context, command in commands.items():
                command.position = position if context.size > 1 else cause_for_row(position, context.row)

    def execute_queued(self, context: ReplicateContext) -> None:
        """Carry out one replicate's queued commands, in the middle of a turn that cannot be paused.

        Such a replicate cannot move to another batch. If it would have to, the whole batch is given up.
        """
        with self._lock:
            self.read_cache.clear()
            while context.log_position < len(context.command_log):
                command = context.command_log[context.log_position]
                context.log_position += 1
                try:
                    self.execute({context: command})
                except MustSplit as reason:
                    self._give_up(str(reason))

    @contextmanager
    def split_on_input_error(self) -> Iterator[None]:
        """Split the replicates if a command's checks, made inside this block, raise an `InputError`.

        The error may be due to only one replicate's values. The replicates are split again and again until
        that one is alone, and the error can be raised in its script.
        """
        try:
            yield
        except InputError as error:
            if self.contexts[0].is_alone:
                raise
            raise _CommandRejected(
                f"a script gives values that a batch cannot hold side by side ({error})"
            ) from None

    def check_for_infinite_loop(self, work: int = 0) -> None:
        """Count a round and, if the day has had too many, split off the busiest replicate to run alone.

        An endless loop uses up its budget of work much sooner alone than in a batch. The other replicates go
        on together afterwards. `work` is what one of the replicates has done today.
        """
        if self.skips_loop_check or len(self.contexts) < 2:
            return
        day = int(np.min(self.engine.ticks)) * 366 // TICKS_PER_YEAR
        self._rounds_today = self._rounds_today + 1 if day == self._day else 0
        self._day = day
        has_heavy_rounds = self._rounds_today > 10 and work > _MAX_BATCHED_WORK_PER_DAY
        if self._rounds_today > _MAX_BATCHED_ROUNDS_PER_DAY or has_heavy_rounds:
            self.skips_loop_check = True
            busiest = max(self.contexts, key=lambda context: context.env.work_done_today)
            others = [context for context in self.contexts if context is not busiest]
            self.split_off([[busiest], others], "a script acts very many times in one day")

    def split_off(self, groups: Sequence[list[ReplicateContext]], reason: str) -> None:
        """Take groups of replicates out of the batch, each to go on in a batch of its own.

        Raises `BatchEmpty` if no replicate is left.
        """
        if self.greenlets.is_answering_immediately:
            self._give_up(reason)
        self.remaining_mask = self.remaining_mask & np.ones(self.engine.batch.size, bool)
        for contexts in groups:
            rows = [context.row for context in contexts]
            self.splits.append(SplitReplicates(contexts, rows, reason, self.skips_loop_check))
            self.remaining_mask[rows] = False
        self.contexts = self.contexts_in(self.remaining_mask)
        if not self.contexts:
            raise BatchEmpty

    def _give_up(self, reason: str) -> NoReturn:
        """End the batch from on top of a user's code, so that its replicates start again one at a time."""
        reason = f"{reason}, and does so {self.greenlets.obstacle}"
        self.greenlets.give_up(Unbatchable(reason))
        raise Unbatchable(reason)

    def _next_entry(self, context: ReplicateContext, cause: Cause) -> Any:
        """Give the next command or next wake in a replicate's log, resuming its paused turn if need be.

        An `EventRef` on the way is being replayed. It is pointed at `cause`, which is where this batch has
        logged the event that is being handled.
        """
        while True:
            if context.log_position == len(context.command_log):
                self.greenlets.resume(context.paused_calls.pop())
            entry = context.command_log[context.log_position]
            if type(entry) is not EventRef:
                return entry
            entry.position = cause_for_row(cause, context.row) + entry.row_offset
            context.log_position += 1

    def _execute_or_split(self, commands: dict[ReplicateContext, Command]) -> None:
        """Carry out a group of commands or, if the batch cannot, split off their replicates.

        If a replicate is now alone and its script is paused at the command, an `InputError` is raised inside
        that script, as it would have been in a run of one replicate.
        """
        try:
            self.execute(commands)
        except MustSplit as reason:
            groups = self._groups_to_split(commands, is_rejected=isinstance(reason, _CommandRejected))
            self.split_off(groups, str(reason))
        except InputError as error:
            context = next(iter(commands))
            is_last_command = context.log_position == len(context.command_log)
            if not (context.is_alone and context.paused_calls and is_last_command):
                raise
            self.greenlets.resume(context.paused_calls.pop(), error)

    def _groups_to_split(
        self, commands: dict[ReplicateContext, Command], is_rejected: bool
    ) -> list[list[ReplicateContext]]:
        """Divide the replicates of a failed command into the fewest groups that may each manage it together.

        Replicates are grouped by their time. If the whole batch asked at one time, they are grouped by their
        values instead. They are halved if that does not divide them, or if the command was rejected and most
        values differ, since halving finds an invalid value sooner. A group that fails is split again.
        """
        contexts = sorted(commands, key=lambda context: context.row)
        ticks = np.broadcast_to(self.engine.ticks, self.engine.batch.size)
        groups = _group_contexts(contexts, lambda context: int(ticks[context.row]))
        if len(groups) > 1 or len(contexts) < self.engine.batch.size:
            return groups
        groups = _group_contexts(contexts, lambda context: commands[context].values)
        if len(groups) == 1 or (is_rejected and 2 * len(groups) > len(contexts)):
            middle = len(contexts) // 2
            return [contexts[:middle], contexts[middle:]]
        return groups

    def _values_to_array(self, values: Sequence[object], rows: list[int]) -> ByReplicate:
        """Gather the values that some rows gave for one argument into an array of objects.

        The other rows get the first value. The array has length 1 if all the values are equal. An array from
        a script marked `@on_arrays` is passed on as it is.
        """
        first = values[0]
        if isinstance(first, np.ndarray):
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
