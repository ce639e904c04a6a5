"""Clock, calendar, events, log and random streams. Nothing here knows about fish."""

from limanda.sim.calendar import Calendar
from limanda.sim.errors import BatchWarning, InputError, OutsideError, RuleError
from limanda.sim.events import Event
from limanda.sim.log.log import Log
from limanda.sim.log.story import Story
from limanda.sim.random import Streams
from limanda.sim.reactions import reacts_to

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
