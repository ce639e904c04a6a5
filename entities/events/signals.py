"""The fishery's calendar. Events of one instant come in the order of this file."""

from typing import ClassVar

from attrs import define

from limanda.sim.clock import evenly_spaced_dates
from limanda.sim.order import Phase
from limanda.sim.reactions import CalendarSignal, Signal


class MonthEnd(CalendarSignal):
    phase, dates = Phase.MONTH_END, evenly_spaced_dates(12)


class YearEnd(CalendarSignal):
    """The clock shows 1 January, but `engine.year` is still the year that ends."""

    phase, dates = Phase.YEAR_END, evenly_spaced_dates(1)


class AgingTime(CalendarSignal):
    phase, dates = Phase.AGING, evenly_spaced_dates(1)


class YearStart(CalendarSignal):
    phase, dates = Phase.YEAR_START, evenly_spaced_dates(1)


class FishingYearStart(CalendarSignal):
    """A manager's year begins, where that is not simply the calendar's."""

    phase = Phase.YEAR_START


class RecruitmentTime(CalendarSignal):
    phase, dates = Phase.RECRUITMENT, evenly_spaced_dates(1)


@define(eq=False)
class RedistributionTime(CalendarSignal):
    """The date of one of a stock's distributions."""

    distribution_index: int
    phase: ClassVar[Phase] = Phase.MOVEMENT


class MixingTime(CalendarSignal):
    """The middle of a step of a stock's gradual movement."""

    phase = Phase.MIXING


class DiffusionTime(CalendarSignal):
    phase = Phase.DIFFUSION


class SpawningTime(CalendarSignal):
    phase = Phase.SPAWNING


class NewYearCount(CalendarSignal):
    phase, dates = Phase.NEW_YEAR_COUNT, evenly_spaced_dates(1)


class SurveyTime(CalendarSignal):
    phase = Phase.OBSERVATION


class DecisionTime(CalendarSignal):
    """A manager's yearly date."""

    phase = Phase.MANAGEMENT


class QuotaPeriodStart(CalendarSignal):
    """A year or quarter begins, from which some quota may come to count."""

    phase = Phase.QUOTAS


class SeasonStart(CalendarSignal):
    """A fleet's seasonal rate changes."""

    phase = Phase.SEASONS


@define(eq=False)
class SettingsUpdated[S](Signal):
    entity: str
    settings: S


class SeriesUpdated[S](SettingsUpdated[S]):
    pass


class StockSettingsUpdated[S](SettingsUpdated[S]):
    pass


class FleetSettingsUpdated[S](SettingsUpdated[S]):
    pass


class SurveySettingsUpdated[S](SettingsUpdated[S]):
    pass


class ManagerSettingsUpdated[S](SettingsUpdated[S]):
    pass
