"""Signals between entities, and the `@reacts_to` decorator by which an entity says what it reacts to.

The decorator only marks a method with a `HandlerSpec`. `Engine.register` later finds the marks through
`reactions_of`, and the engine then calls the method for each matching `Event` or `Signal`. Users mark the
methods of their own entities in the same way.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache
from types import FunctionType
from typing import Any, ClassVar, NamedTuple, cast

from attrs import define

from limanda.sim.clock import TICKS_PER_YEAR, YearlyDate, next_recurring_tick
from limanda.sim.errors import InputError
from limanda.sim.events import Event
from limanda.sim.order import Phase


@define(eq=False)
class Signal:
    """A message between built-in entities. Unlike an `Event`, it is not logged and scripts do not hear it."""

    entity: str | None
    """The name of the stock, fleet or other entity that the signal is about, or None if it is about all."""


class CalendarSignal(Signal):
    """A signal that the engine sends on fixed dates of every year, such as the end of the year."""

    phase: ClassVar[Phase]
    """Where the signal comes among the other things that happen at the same instant."""
    dates: ClassVar[tuple[YearlyDate, ...]] = ()
    """The dates for all entities. If empty, an entity gives its own to `Engine.schedule_signal`."""


type EventSpec = type[Event] | type[Signal] | str | float
"""What a method can react to: a class of event or signal, a yearly date, or the name of an interval."""


class HandlerSpec(NamedTuple):
    """The mark that `@reacts_to` leaves on a method, which says when the method is to be called."""

    event_spec: EventSpec
    entity: str | None = None
    """The name that the event's `entity` must have, or None for any."""
    uses_own_name: bool = False
    """Whether the event's `entity` must be the `name` of the object that reacts."""


def reacts_to[Method: Callable[[Any, Any], object]](
    what: EventSpec, *, entity: str | None = None
) -> Callable[[Method], Method]:
    """Mark a method of an entity to be called at each event of some class, or on recurring dates.

    The method is given the event, or the date. A method may have several marks.

    Parameters
    ----------
    what
        A class of event, a yearly date such as `"03-01"` or a fraction of the year, or one of `"day"`,
        `"week"`, `"month"`, `"quarter"`, `"half-year"` and `"year"` for the start of each such interval.
    entity
        The name of one stock, fleet or the like, to react to its events alone. This goes only with a class
        of event.

    Returns
    -------
    Callable
        A decorator, which marks the method and returns it.
    """
    if isinstance(what, str | float | int):
        if entity is not None:
            raise InputError("entity goes with an event class, not with a date")
        next_recurring_tick(what, 2 * TICKS_PER_YEAR)  # This raises an error if the date is not valid.
    elif not (isinstance(what, type) and issubclass(what, Event | Signal)):
        raise InputError(f'reacts_to needs an event class or a date such as "03-01", got {what!r}')
    return _handler_decorator(HandlerSpec(what, entity))


def reacts_to_own[Method: Callable[[Any, Any], object]](signal: type[Signal]) -> Callable[[Method], Method]:
    """Mark a method as the reaction to a signal whose `entity` is the reacting entity's own `name`."""
    return _handler_decorator(HandlerSpec(signal, uses_own_name=True))


def reactions_of(entity: object) -> Iterator[tuple[EventSpec, str | None, Callable[[Any, Any], object]]]:
    """Yield an entity's reactions: what to react to, the name that it must be about, and the method.

    The name is None if any will do. The method is unbound.
    """
    for method_name, (event_spec, entity_name, uses_own_name) in handler_specs_of(type(entity)):
        if uses_own_name:
            entity_name = getattr(entity, "name")  # noqa: B009
        yield event_spec, entity_name, getattr(type(entity), method_name)


def handler_specs_of(kind: type) -> tuple[tuple[str, HandlerSpec], ...]:
    """Return the name and spec of each marked method of a class. An override inherits the marks."""
    return _handler_specs_cached(cast(Hashable, kind))


@lru_cache(256)
def _handler_specs_cached(kind: Any) -> tuple[tuple[str, HandlerSpec], ...]:
    specs = []
    for parent in reversed(kind.__mro__[:-1]):  # Base classes come first, and `object` is left out.
        for name, member in vars(parent).items():
            if isinstance(member, FunctionType | staticmethod | classmethod):
                function = getattr(member, "__func__", member)
                specs += [(name, spec) for spec in getattr(function, "interests", ())]
    return tuple(dict.fromkeys(specs))


def _handler_decorator[Method: Callable[[Any, Any], object]](
    spec: HandlerSpec,
) -> Callable[[Method], Method]:
    """Return a decorator that adds a spec to the list in a function's attribute `interests`."""

    def mark(method: Method) -> Method:
        function = getattr(method, "__func__", method)
        # Decorators apply from the bottom up, so this keeps the specs in the order in which they are written.
        vars(function).setdefault("interests", []).insert(0, spec)
        return method

    return mark
