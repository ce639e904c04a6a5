"""Entities that a user has written."""

from collections.abc import Generator
from functools import partial

from attrs import define, field

from limanda.entities.parameters.errors import brief
from limanda.sim.calendar import Calendar
from limanda.sim.clock import yearly_dates
from limanda.sim.copying import USERS
from limanda.sim.engine import Engine
from limanda.sim.errors import InputError
from limanda.sim.events import Event
from limanda.sim.phases import Phase
from limanda.sim.reactions import interests_of


@define(eq=False)
class Guest:
    """It hears events as a subscriber does, and acts on its dates when scripts do."""

    engine: Engine
    entity: object = field(metadata=USERS)

    def join(self, calendar: Calendar) -> None:
        if isinstance(self.entity, type):
            raise InputError(f"fishery.add needs {self.entity.__name__}(), with its brackets")
        if not (interests := interests_of(type(self.entity))):
            raise InputError(f"{brief(self.entity)} reacts to nothing; mark a method with @reacts_to(...)")
        for method, (occasion, about, _) in interests:
            if isinstance(occasion, type):
                assert issubclass(occasion, Event)
                subscription = calendar.subscribe(occasion, partial(self._react, method), entity=about)
                self.engine.dispatcher.of_entities.add(subscription)
            else:
                self.engine.repeat(yearly_dates(occasion), Phase.SCRIPTS, partial(self._keep_date, method))

    def _keep_date(self, method: str) -> None:
        self._react(method, self.engine.date)

    def _react(self, method: str, what: object) -> None:
        if not self.engine.is_real:
            return
        with self.engine.acting_for(self):
            answer = getattr(self.entity, method)(what)
        if isinstance(answer, Generator):
            raise InputError(
                f"{type(self.entity).__name__}.{method} yields, but a reaction is over at once; "
                "to wait, pass a generator to calendar.start"
            )
