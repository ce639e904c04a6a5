"""The order of events that fall on one instant."""

from enum import IntEnum, auto


class Phase(IntEnum):
    """Events at one instant run in this order, whatever order their processes were started in.

    The values are SimPy priorities.
    """

    AT_ONCE = 1
    """SimPy's own: whatever an event has set off is over before the next one begins."""
    ARRIVAL = 2
    """The state has been brought up to the instant. A quota that has just run out closes here."""
    MONTH_END = auto()
    YEAR_END = auto()
    AGING = auto()
    YEAR_START = auto()
    """A run begins just after this, so nothing ends or ages on its first day."""
    RECRUITMENT = auto()
    MOVEMENT = auto()
    MIXING = auto()
    DIFFUSION = auto()
    SPAWNING = auto()
    STOCKTAKING = auto()
    OBSERVATION = auto()
    EXPIRY = auto()
    """Regulations end before others begin."""
    TIMELINE = auto()
    TRIGGERS = auto()
    MANAGEMENT = auto()
    QUOTAS = auto()
    QUOTA_TRIGGERS = auto()
    SCRIPTS = auto()
    SEASONS = auto()
    FLEET_DECISIONS = auto()
    SAILING = auto()
