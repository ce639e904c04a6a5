"""The order of things that happen at one instant.

Two rules settle it. Different events come in the order of their `Phase`. Entities that react to the same
event do so in their `ReactionOrder`. So no result depends on the order in which processes were started.
"""

from enum import IntEnum, auto


class Phase(IntEnum):
    """The order of the events at one instant, such as midnight on 1 January. Values are SimPy priorities."""

    AT_ONCE = 1
    """SimPy's own priority: whatever an event has set off is over before the next event begins."""
    ARRIVAL = 2
    """The fish have been brought up to the instant. A quota that has just run out closes here."""
    MONTH_END = auto()
    """Stocks without ages close their month."""
    YEAR_END = auto()
    """Fleets and stocks log the year's totals."""
    AGING = auto()
    """Every fish becomes a year older."""
    YEAR_START = auto()
    """The totals start again. A run begins just after this, so nothing ends or ages on its first day."""
    RECRUITMENT = auto()
    """The youngest age enters the stock."""
    MOVEMENT = auto()
    """Stocks switch between areas on their dates."""
    MIXING = auto()
    """Stocks take a step of gradual movement between areas."""
    DIFFUSION = auto()
    """Stocks spread to neighbouring cells of a grid."""
    SPAWNING = auto()
    """Stocks spawn, which fixes their spawning stock biomass (SSB) for the year."""
    NEW_YEAR_COUNT = auto()
    """The numbers at age on 1 January are logged."""
    OBSERVATION = auto()
    """Surveys are made."""
    EXPIRY = auto()
    """Regulations end, before others begin."""
    TIMELINE = auto()
    """Entries of the timeline take effect."""
    TRIGGERS = auto()
    """The conditions of triggers are checked."""
    MANAGEMENT = auto()
    """Managers decide, and their decisions take effect."""
    QUOTAS = auto()
    """Quotas begin, renew and end."""
    QUOTA_TRIGGERS = auto()
    """Triggers on the uptake of a quota are checked."""
    SCRIPTS = auto()
    """Users' scripts wake."""
    SEASONS = auto()
    """Fleets' seasonal rates of effort change."""
    FLEET_DECISIONS = auto()
    """Fleets decide how much and where to fish, knowing all of the above."""
    SAILING = auto()
    """Vessels land their catch, choose their grounds and sail."""


class ReactionOrder(IntEnum):
    """The order in which entities react to one event. Each class of entity names its place here.

    Entities of one class react in the order of the scenario, and users' subscriptions after all of these.
    """

    DECISION_SCHEDULER = auto()
    """It settles a year's catch targets before the fleets start new totals."""
    FISHING_DYNAMICS = auto()
    """It stores a year's totals before the fleets start new ones."""
    FLEET_CONTROLLERS = auto()
    FLEETS = auto()
    AREA_CLOSURES = auto()
    QUOTAS = auto()
    VESSEL_SCHEDULER = auto()
    SURVEYS = auto()
    DATA_HISTORIES = auto()
    MANAGERS = auto()
    ENVIRONMENT = auto()
    STOCKS = auto()
    """They sum up a year only once the fleets have reported their catch, and the managers have read its F."""
    TIMELINE = auto()
    TRIGGERS = auto()
    FORECASTER = auto()
    """It copies the simulation on a survey's day, once all the others have reacted to the survey."""
