"""Gives the seats of a batch their turns, and does together what they ask for."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.engine import Engine
from limanda.sim.errors import InputError
from limanda.sim.lockstep.lens import CallKey
from limanda.sim.lockstep.seat import Command, ReplicateContext, position_in
from limanda.sim.lockstep.turns import GreenletPool
from limanda.sim.lockstep.waits import EventRef
from limanda.sim.record.recorder import Cause

_ROUNDS_IN_A_DAY, _WORK_IN_A_DAY = 200, 20_000
"""After so much, one replicate is tried alone, where a script that is endless shows much sooner."""
_ROW, _VALUES, _CAUSE = attrgetter("row"), attrgetter("values"), attrgetter("cause.position")


class MustSplit(Exception):
    """A deed cannot be done for these replicates, with these values, in this batch. Nothing has changed."""


class _Refused(MustSplit):
    """It is wrong in one of them at least."""


class BatchEmpty(BaseException):
    """All the replicates of a batch have left it."""


class SplitReplicates(NamedTuple):
    """Seats that go on in a batch of their own."""

    seats: list[ReplicateContext]
    rows: list[int]
    why: str
    is_trusted: bool = False


@define(eq=False)
class ScriptScheduler:
    """The rows of seats that have left run on unheeded, and their log is dropped."""

    engine: Engine
    world: Any
    turns: GreenletPool
    seats: list[ReplicateContext] = field(factory=list)
    is_trusted: bool = False
    """Whether one of its scripts has been seen to move on after many rounds."""
    leavers: list[SplitReplicates] = field(factory=list, init=False)
    present: Array = field(default=ALL_REPLICATES, init=False)
    shown: dict[CallKey, list[Any]] = field(factory=dict, init=False)
    is_over: bool = field(default=False, init=False)
    _rounds: int = field(default=0, init=False)
    _day: int = field(default=0, init=False)

    def among(self, where: Array) -> list[ReplicateContext]:
        if where.all():
            return self.seats
        if len(where) == 1:
            return []
        marked = where.tolist()
        return [seat for seat in self.seats if marked[seat.row]]

    def show(self, key: CallKey) -> list[Any]:
        """What each seat sees of a value. It is kept until the next turn or deed."""
        batch, values = self.engine.batch, key[0](self.world, *key[1:])
        if self.seats[0].is_alone:
            return [batch.shown(values)]
        rows = self.shown[key] = list(batch.rows(values))
        return rows

    def play(
        self, seats: list[ReplicateContext], turn: Callable[[ReplicateContext, Sequence[int]], None]
    ) -> dict[int, int]:
        """Give some seats a turn, and say what it came to in each row."""
        ticks, cause = self.engine.batch.rows(np.atleast_1d(self.engine.ticks)), self.engine.cause
        self.shown.clear()
        live = [seat for seat in seats if seat.done == len(seat.journal)]
        if live and live[0].is_alone:
            turn(live[0], ticks)
        elif live:
            self.turns.start(turn, live, ticks)
        results: dict[int, int] = {}
        while seats:
            asked: dict[CallKey, dict[ReplicateContext, Command]] = defaultdict(dict)
            for seat in seats:
                if seat.paused or type(entry := seat.journal[seat.done]) is EventRef:
                    entry = self._next_entry(seat, cause)
                seat.done += 1
                if type(entry) is Command:
                    asked[entry.key][seat] = entry
                else:
                    results[seat.row] = entry
            for deeds in asked.values():
                self._perform_or_part(deeds)
            seats = list(chain.from_iterable(asked.values()))
            if self.leavers:
                seats = [seat for seat in seats if self.present[seat.row]]
            if seats:
                self.count_round(seats[0].env.work)
        return results

    def perform(self, deeds: dict[ReplicateContext, Command]) -> None:
        if self.is_over:
            return
        engine, rows, first = self.engine, list(map(_ROW, deeds)), next(iter(deeds.values()))
        where = ALL_REPLICATES
        if len(deeds) < len(self.seats):
            where = np.zeros(engine.batch.size, bool)
            where[rows] = True
        function, *shared = first.key
        columns = [self._column(each, rows) for each in zip(*map(_VALUES, deeds.values()), strict=True)]
        causes = self._column(list(map(_CAUSE, deeds.values())), rows).astype(np.int64)
        try:
            with engine.only(where), engine.because(causes if len(causes) > 1 else int(causes[0])):
                position = function(self.world, *shared, *columns)
        finally:
            self.shown.clear()
        if position is not None:
            for seat, deed in deeds.items():
                deed.position = position if seat.size > 1 else position_in(position, seat.row)

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Where a deed is checked. Replicates part until the one that is wrong can be told so alone."""
        try:
            yield
        except InputError as error:
            if self.seats[0].is_alone:
                raise
            raise _Refused(f"a script gives values that a batch cannot hold side by side ({error})") from None

    def count_round(self, work: int = 0) -> None:
        if self.is_trusted or len(self.seats) < 2:
            return
        day = int(np.min(self.engine.ticks)) * 366 // TICKS_PER_YEAR
        self._rounds, self._day = self._rounds + 1 if day == self._day else 0, day
        if self._rounds > _ROUNDS_IN_A_DAY or (self._rounds > 10 and work > _WORK_IN_A_DAY):
            busiest, self.is_trusted = max(self.seats, key=lambda seat: seat.env.work), True
            others = [seat for seat in self.seats if seat is not busiest]
            self.part([[busiest], others], "a script acts very many times in one day")

    def part(self, groups: Sequence[list[ReplicateContext]], why: str) -> None:
        """Let each group go on in a batch of its own."""
        self.present = self.present & np.ones(self.engine.batch.size, bool)
        for seats in groups:
            self.leavers.append(SplitReplicates(seats, [seat.row for seat in seats], why, self.is_trusted))
            self.present[self.leavers[-1].rows] = False
        self.seats = self.among(self.present)
        if not self.seats:
            raise BatchEmpty

    def _next_entry(self, seat: ReplicateContext, cause: Cause) -> Any:
        """It lets the seat go on for that, if need be, and tells it where the event is that it has heard."""
        while True:
            if seat.done == len(seat.journal):
                self.turns.resume(seat.paused.pop())
            if type(entry := seat.journal[seat.done]) is not EventRef:
                return entry
            entry.position = position_in(cause, seat.row) + entry.rows_on
            seat.done += 1

    def _perform_or_part(self, deeds: dict[ReplicateContext, Command]) -> None:
        try:
            self.perform(deeds)
        except MustSplit as reason:
            self.part(self._groups(deeds, isinstance(reason, _Refused)), str(reason))
        except InputError as error:
            (seat, *_) = deeds
            if not (seat.is_alone and seat.paused and seat.done == len(seat.journal)):
                raise
            self.turns.resume(seat.paused.pop(), error)

    def _groups(self, deeds: dict[ReplicateContext, Command], refused: bool) -> list[list[ReplicateContext]]:
        """The fewest groups that may be able to do it in step. Those that cannot will part again."""
        seats, ticks = (
            sorted(deeds, key=lambda seat: seat.row),
            np.broadcast_to(self.engine.ticks, self.engine.batch.size),
        )
        groups = _by(seats, lambda seat: int(ticks[seat.row]))
        if len(groups) > 1 or len(seats) < self.engine.batch.size:
            return groups
        groups = _by(seats, lambda seat: deeds[seat].values)
        if len(groups) == 1 or (refused and 2 * len(groups) > len(seats)):
            return [seats[: len(seats) // 2], seats[len(seats) // 2 :]]
        return groups

    def _column(self, values: Sequence[object], rows: list[int]) -> Array:
        """The replicates' own values as an array of objects. Other rows have the first of them."""
        if isinstance(first := values[0], np.ndarray):
            return first
        if values.count(first) == len(values):
            return np.fromiter([first], object, 1)
        column = np.fromiter([first], object, 1).repeat(self.engine.batch.size)
        column[rows] = np.fromiter(values, object, len(values))
        return column


def _by(
    seats: list[ReplicateContext], key: Callable[[ReplicateContext], Hashable]
) -> list[list[ReplicateContext]]:
    groups: dict[Hashable, list[ReplicateContext]] = defaultdict(list)
    for seat in seats:
        groups[key(seat)].append(seat)
    return list(groups.values())
