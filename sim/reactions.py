"""How an entity says which events it reacts to."""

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
    """An event that passes between entities. Scripts do not hear it, and the log does not keep it."""

    entity: str | None
    """The one that it is about, if not all."""


class CalendarSignal(Signal):
    """A signal that comes on yearly dates: its own, or else those that an entity asks for."""

    phase: ClassVar[Phase]
    dates: ClassVar[tuple[YearlyDate, ...]] = ()


type EventSpec = type[Event] | type[Signal] | str | float


class HandlerSpec(NamedTuple):
    event_spec: EventSpec
    entity: str | None = None
    uses_own_name: bool = False


def reacts_to[Method: Callable[[Any, Any], object]](
    what: EventSpec, *, entity: str | None = None
) -> Callable[[Method], Method]:
    """Mark a method as an entity's reaction to a class of event, a yearly date (`"03-01"`) or a new
    `"day"`, `"week"`, `"month"`, `"quarter"`, `"half-year"` or `"year"`. It is given the event, or the date.

    `entity` narrows it to the events of one stock, fleet or the like. A method may have several marks.
    """
    if isinstance(what, str | float | int):
        if entity is not None:
            raise InputError("entity goes with an event class, not with a date")
        next_recurring_tick(what, 2 * TICKS_PER_YEAR)
    elif not (isinstance(what, type) and issubclass(what, Event | Signal)):
        raise InputError(f'reacts_to needs an event class or a date such as "03-01", got {what!r}')
    return _handler_decorator(HandlerSpec(what, entity))


def reacts_to_own[Method: Callable[[Any, Any], object]](signal: type[Signal]) -> Callable[[Method], Method]:
    """Mark a method as the reaction to a signal that bears the entity's own `name`."""
    return _handler_decorator(HandlerSpec(signal, uses_own_name=True))


def reactions_of(entity: object) -> Iterator[tuple[EventSpec, str | None, Callable[[Any, Any], object]]]:
    """What an entity reacts to, whom that must be about, and the method of its class that reacts."""
    for method, (occasion, about, own) in handler_specs_of(type(entity)):
        yield occasion, getattr(entity, "name") if own else about, getattr(type(entity), method)  # noqa: B009


def handler_specs_of(kind: type) -> tuple[tuple[str, HandlerSpec], ...]:
    """The marked methods of a class. One that overrides a marked method keeps the marks."""
    return _handler_specs_cached(cast(Hashable, kind))


@lru_cache(256)
def _handler_specs_cached(kind: Any) -> tuple[tuple[str, HandlerSpec], ...]:
    found = (
        (name, interest)
        for parent in reversed(kind.__mro__[:-1])
        for name, member in vars(parent).items()
        if isinstance(member, FunctionType | staticmethod | classmethod)
        for interest in getattr(getattr(member, "__func__", member), "interests", ())
    )
    return tuple(dict.fromkeys(found))


def _handler_decorator[Method: Callable[[Any, Any], object]](
    interest: HandlerSpec,
) -> Callable[[Method], Method]:
    def mark(method: Method) -> Method:
        vars(getattr(method, "__func__", method)).setdefault("interests", []).insert(0, interest)
        return method

    return mark
