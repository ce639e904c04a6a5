"""The simulation engine, which knows nothing about fish: time, events, the log and random numbers.

Start with `engine.py`, which has the main loop. Then read `batch.py`, on how many replicates run at once,
and `order.py`, on the order of things that happen at one instant. The folder `log` records and queries
events, and the folder `user_code` runs users' scripts and rules. The names exported here are those that
users need.
"""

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
