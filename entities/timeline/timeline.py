"""Puts regulations into force on their dates, and ends them."""

from attrs import define

from limanda.entities.events.management import RegulationBegan, RegulationEnded
from limanda.entities.timeline.levers import Levers
from limanda.entities.timeline.schedule import Action, Span
from limanda.sim.engine import Engine
from limanda.sim.phases import Phase


@define(eq=False)
class Timeline:
    engine: Engine
    levers: Levers

    def add(self, action: Action) -> None:
        """Book every occurrence that is still to come. One without a date begins at once."""
        engine = self.engine
        description = action.describe() + (f" ({action.reason})" if action.reason else "")
        for span in action.spans(engine.tick, engine.end):
            if span.first_new_year < span.repealed:
                action.prepare(self.levers, span)
            if span.start < span.repealed:
                occurrence = _Occurrence(engine, self.levers, action, span, description)
                if action.at is None:
                    occurrence.begin()
                else:
                    engine.call_at(span.start, Phase.TIMELINE, occurrence.begin, engine.cause)


@define(eq=False)
class _Occurrence:
    """It is also the key under which its restrictions are held."""

    engine: Engine
    levers: Levers
    action: Action
    span: Span
    description: str

    def begin(self) -> None:
        event = RegulationBegan(entity="timeline", action=self.action.tag, description=self.description)
        with self.engine.because(cause := self.engine.post(event)):
            self.action.begin(self.levers, self)
        self.engine.call_at(self.span.stop, Phase.EXPIRY, self.end, cause)

    def end(self) -> None:
        event = RegulationEnded(entity="timeline", action=self.action.tag, description=self.description)
        with self.engine.because(self.engine.post(event)):
            self.action.end(self.levers, self)
