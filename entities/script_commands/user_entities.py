"""Entities that a user has written."""

from collections.abc import Generator
from functools import partial

import simpy
from attrs import define

from limanda.entities.parameters.errors import short_repr
from limanda.sim.calendar import Calendar
from limanda.sim.errors import InputError
from limanda.sim.events import Event
from limanda.sim.reactions import handler_specs_of
from limanda.sim.user_code.scripts import ReplicateContext


@define(eq=False)
class UserEntity:
    """It hears events as a subscriber does, and acts on its dates when scripts do."""

    context: ReplicateContext
    calendar: Calendar
    entity: object

    def register(self) -> None:
        if isinstance(self.entity, type):
            raise InputError(f"fishery.add needs {self.entity.__name__}(), with its brackets")
        if not (interests := handler_specs_of(type(self.entity))):
            raise InputError(
                f"{short_repr(self.entity)} reacts to nothing; mark a method with @reacts_to(...)"
            )
        for method, (occasion, about, _) in interests:
            if isinstance(occasion, type):
                assert issubclass(occasion, Event)
                self.calendar.subscribe(occasion, partial(self._call_handler, method), entity=about)
            else:
                self._wait_for_date(occasion, method)

    def _wait_for_date(self, dates: str | float, method: str) -> None:
        self.calendar.next(dates).callbacks.append(partial(self._on_date, dates, method))

    def _on_date(self, dates: str | float, method: str, wait: simpy.Event) -> None:
        self._wait_for_date(dates, method)
        self._call_handler(method, wait.value)

    def _call_handler(self, method: str, what: object) -> None:
        outer, self.context.actor = self.context.actor, self
        answer = getattr(self.entity, method)(what)
        self.context.actor = outer
        if isinstance(answer, Generator):
            raise InputError(
                f"{type(self.entity).__name__}.{method} yields, but a reaction is over at once; "
                "to wait, pass a generator to calendar.start"
            )
