"""Connects an entity that a user has written to the calendar.

A user's entity is any object with methods that are marked `@reacts_to(...)`. `Fishery.add` wraps the object
in a `UserEntity`, which calls those methods on their events and dates.
"""

from collections.abc import Generator
from functools import partial

import simpy
from attrs import define

from limanda.entities.parameters.errors import short_repr
from limanda.sim.calendar import Calendar
from limanda.sim.errors import InputError, refuse_async
from limanda.sim.events import Event
from limanda.sim.reactions import handler_specs_of
from limanda.sim.user_code.scripts import ReplicateContext


@define(eq=False)
class UserEntity:
    """Calls the `@reacts_to` methods of a user's object.

    The object hears an event at the moment when a subscription would, and acts on its dates when scripts
    wake.
    """

    context: ReplicateContext
    calendar: Calendar
    entity: object
    """The user's object."""

    def register(self) -> None:
        """Subscribe each marked method to its class of event, or have it wait for its first date."""
        if isinstance(self.entity, type):
            raise InputError(f"fishery.add needs {self.entity.__name__}(), with its brackets")
        handler_specs = handler_specs_of(type(self.entity))
        if not handler_specs:
            raise InputError(
                f"{short_repr(self.entity)} reacts to nothing; mark a method with @reacts_to(...)"
            )
        for method, (event_type_or_dates, entity_name, _) in handler_specs:
            if isinstance(event_type_or_dates, type):
                assert issubclass(event_type_or_dates, Event)
                self.calendar.subscribe(
                    event_type_or_dates, partial(self._call_handler, method), entity=entity_name
                )
            else:
                self._wait_for_date(event_type_or_dates, method)

    def _wait_for_date(self, dates: str | float, method: str) -> None:
        """Have a method called on the next of some `dates`: a yearly date, or an interval such as "month"."""
        self.calendar.next(dates).callbacks.append(partial(self._on_date, dates, method))

    def _on_date(self, dates: str | float, method: str, wait: simpy.Event) -> None:
        self._wait_for_date(dates, method)
        self._call_handler(method, wait.value)

    def _call_handler(self, method: str, event_or_date: object) -> None:
        """Call one of the object's methods, with this entity as the owner of any closure that it makes."""
        previous_actor = self.context.actor
        self.context.actor = self
        answer = getattr(self.entity, method)(event_or_date)
        self.context.actor = previous_actor
        if answer is not None:
            refuse_async(answer)
        if isinstance(answer, Generator):
            raise InputError(
                f"{type(self.entity).__name__}.{method} yields, but a reaction is over at once; "
                "to wait, pass a generator to calendar.start"
            )
