"""The signals that drive the fishery's calendar, and those that announce a change of settings.

A signal passes between the simulation's own entities, which react to it in methods marked `reacts_to`. Unlike
an event, a signal is not logged, and scripts do not hear it. A `CalendarSignal` comes every year: on the
`dates` of its class, or else on dates that one stock, fleet or other entity asks for. Signals at one instant
come in the order of their `phase` (see `limanda.sim.order`), which is also the order of this file.
"""

from typing import ClassVar

from attrs import define

from limanda.sim.clock import evenly_spaced_dates
from limanda.sim.order import Phase
from limanda.sim.reactions import CalendarSignal, Signal


class MonthEnd(CalendarSignal):
    """A month ends, and biomass stocks, which have no ages, apply its growth or start new monthly totals."""

    phase = Phase.MONTH_END
    dates = evenly_spaced_dates(12)


class YearEnd(CalendarSignal):
    """A calendar year ends, and fleets and stocks log its totals.

    The clock shows 1 January, but `engine.year` is still the year that ends.
    """

    phase = Phase.YEAR_END
    dates = evenly_spaced_dates(1)


class AgingTime(CalendarSignal):
    """Every fish is due to become a year older, on 1 January."""

    phase = Phase.AGING
    dates = evenly_spaced_dates(1)


class YearStart(CalendarSignal):
    """A calendar year begins, and the yearly totals start again. A run begins just after this signal."""

    phase = Phase.YEAR_START
    dates = evenly_spaced_dates(1)


class FishingYearStart(CalendarSignal):
    """A manager's fishing year begins, so that its catch targets and effort allowances are renewed.

    It is not sent where each fishing year is just a calendar year, since `YearEnd` then serves.
    """

    phase = Phase.YEAR_START


class RecruitmentTime(CalendarSignal):
    """Recruits are due to enter on 1 January. Those of age 0 that depend on spawners enter at spawning."""

    phase = Phase.RECRUITMENT
    dates = evenly_spaced_dates(1)


@define(eq=False)
class RedistributionTime(CalendarSignal):
    """A stock's fish are due to be shared out among the areas, on the date of one of its distributions."""

    distribution_index: int
    """The position of that distribution in the stock's list."""
    phase: ClassVar[Phase] = Phase.MOVEMENT


class MixingTime(CalendarSignal):
    """A stock's gradual movement between areas is due, in the middle of each of its `steps_per_year`."""

    phase = Phase.MIXING


class DiffusionTime(CalendarSignal):
    """A stock's fish are due to take one step of spreading to neighbouring cells of the grid."""

    phase = Phase.DIFFUSION


class SpawningTime(CalendarSignal):
    """A stock is due to spawn, which fixes its spawning stock biomass (SSB) for the year."""

    phase = Phase.SPAWNING


class NewYearCount(CalendarSignal):
    """Stocks are due to record their numbers and biomass on 1 January, after recruitment."""

    phase = Phase.NEW_YEAR_COUNT
    dates = evenly_spaced_dates(1)


class SurveyTime(CalendarSignal):
    """A survey is due, on one of its yearly dates."""

    phase = Phase.OBSERVATION


class DecisionTime(CalendarSignal):
    """One of a manager's yearly dates for a decision has come."""

    phase = Phase.MANAGEMENT


class QuotaPeriodStart(CalendarSignal):
    """A fishing year or quarter begins, on which a quota may need to be renewed."""

    phase = Phase.QUOTAS


class SeasonStart(CalendarSignal):
    """A fleet's seasonal rate of effort changes."""

    phase = Phase.SEASONS


@define(eq=False)
class SettingsUpdated[S](Signal):
    """The base class of signals that give an entity new settings during a run.

    `limanda.entities.timeline.overrides` sends one whenever the timeline or a script changes a parameter.
    """

    entity: str
    """The name of the stock, fleet, survey, manager or environmental series."""
    settings: S
    """All of the entity's settings, as they are after the change."""


class SeriesUpdated[S](SettingsUpdated[S]):
    """An environmental series has new values."""


class StockSettingsUpdated[S](SettingsUpdated[S]):
    """A stock has new settings."""


class FleetSettingsUpdated[S](SettingsUpdated[S]):
    """A fleet has new settings."""


class SurveySettingsUpdated[S](SettingsUpdated[S]):
    """A survey has new settings."""


class ManagerSettingsUpdated[S](SettingsUpdated[S]):
    """A manager has new settings."""
