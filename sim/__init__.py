"""Clock, calendar, events, log and random streams. Nothing here knows about fish."""

from limanda.sim.calendar import Calendar
from limanda.sim.errors import BatchWarning, InputError, OutsideError, RuleError
from limanda.sim.events import Event
from limanda.sim.reactions import reacts_to
from limanda.sim.record.log import Log
from limanda.sim.record.story import Story
from limanda.sim.streams import Streams

__all__ = [
    "BatchWarning",
    "Calendar",
    "Event",
    "InputError",
    "Log",
    "OutsideError",
    "RuleError",
    "Story",
    "Streams",
    "reacts_to",
]
