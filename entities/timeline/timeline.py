"""Puts regulations into force on their dates, and ends them."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import partial

from attrs import define, field

from limanda.entities.events.calendar import YearStart
from limanda.entities.events.management import RegulationBegan, RegulationEnded
from limanda.entities.fishing.access import Hold
from limanda.entities.timeline.change import Change
from limanda.entities.timeline.deeds import Deed, Restraint
from limanda.entities.timeline.levers import Levers
from limanda.entities.timeline.schedule import NEVER, Action, Span
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.copying import SHARED
from limanda.sim.engine import Appointment, Engine
from limanda.sim.phases import Phase
from limanda.sim.reactions import reacts_to
from limanda.sim.record.recorder import Cause


@define(eq=False)
class _Entry:
    action: Action
    spans: Sequence[Span] = field(metadata=SHARED)
    added: int
    cause: Cause


@define(eq=False)
class Timeline:
    """It books a year at a time, so a run holds few appointments and is quick to copy."""

    engine: Engine
    levers: Levers
    deeds: list[tuple[int, Deed]] = field(factory=list, init=False)
    """All that scripts have done through it, with the ticks."""
    _entries: list[_Entry] = field(factory=list, init=False)
    _booked: list[Appointment] = field(factory=list, init=False)
    _booked_until: int = field(init=False)
    _known_on: int | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self._booked_until = self.engine.start + TICKS_PER_YEAR

    def add(self, action: Action) -> None:
        """One without a date begins at once."""
        engine = self.engine
        entry = _Entry(action, action.spans(engine.tick, engine.end), engine.tick, engine.cause)
        action.prepare(self.levers)
        if action.at is not None:
            self._entries.append(entry)
            self._book(entry)
            return
        for span in entry.spans:
            for tick, notice in action.notices(self.levers, span, entry.added):
                engine.call_at(tick, Phase.EXPIRY, notice)
            if span.start < span.repealed:
                _Occurrence(engine, self.levers, action, span).begin()

    def perform(self, deed: Deed) -> None:
        self.deeds.append((self.engine.tick, deed))
        match deed:
            case Change():
                self.levers.amendments.add(deed)
            case Restraint(fleet, key, None):
                self.levers.fleets[fleet].restrictions.lift(key)
            case Restraint(fleet, key, Hold() as hold):
                self.levers.fleets[fleet].restrictions.hold(key, hold)
            case Action():
                self.add(deed)

    def keep_to_what_is_known(self, tick: int, deeds: Iterable[tuple[int, Deed]]) -> None:
        """In a forecast: go on with what a manager knows at a later tick, scripts' deeds among it."""
        self._known_on = tick
        for appointment in self._booked:
            appointment.cancel()
        for entry in self._entries:
            self._book(entry)
        for when, deed in deeds:
            if deed.foreseen_on(tick) if isinstance(deed, Action) else not deed.is_natural:
                self.engine.call_at(when, Phase.SCRIPTS, partial(self.perform, deed))

    @reacts_to(YearStart)
    def _book_year(self, _: YearStart) -> None:
        self._booked_until, self._booked = self.engine.tick + TICKS_PER_YEAR, []
        self._entries = [
            each for each in self._entries if each.spans and each.spans[-1].start >= self.engine.tick
        ]
        for entry in self._entries:
            self._book(entry)

    def _book(self, entry: _Entry) -> None:
        """Book what is still to come of an entry in this year."""
        engine, action, known_on = self.engine, entry.action, self._known_on
        if known_on is not None and not action.foreseen_on(known_on):
            return
        first, last = (bisect_left(entry.spans, (tick,)) for tick in (engine.tick, self._booked_until))
        for span in entry.spans[first:last]:
            if known_on is not None and span.repealed > known_on:
                span = span._replace(repealed=NEVER)
            for tick, notice in action.notices(self.levers, span, entry.added):
                if tick >= engine.tick:
                    self._booked.append(engine.call_at(tick, Phase.EXPIRY, notice))
            if span.start < span.repealed:
                begin = _Occurrence(engine, self.levers, action, span).begin
                self._booked.append(engine.call_at(span.start, Phase.TIMELINE, begin, entry.cause))


@define(eq=False)
class _Occurrence:
    """It is also the key under which its restrictions are held."""

    engine: Engine
    levers: Levers
    action: Action
    span: Span

    @property
    def description(self) -> str:
        return self.action.describe() + (f" ({self.action.reason})" if self.action.reason else "")

    def begin(self) -> None:
        event = RegulationBegan(entity="timeline", action=self.action.tag, description=self.description)
        with self.engine.because(cause := self.engine.post(event)):
            self.action.begin(self.levers, self)
        self.engine.call_at(self.span.stop, Phase.EXPIRY, self.end, cause)

    def end(self) -> None:
        event = RegulationEnded(entity="timeline", action=self.action.tag, description=self.description)
        with self.engine.because(self.engine.post(event)):
            self.action.end(self.levers, self)
