"""The fishery's calendar. Events of one instant come in the order of this file."""

from typing import ClassVar

from attrs import define

from limanda.sim.clock import equal_parts
from limanda.sim.order import Phase
from limanda.sim.reactions import CalendarEvent, Signal


class MonthEnd(CalendarEvent):
    phase, dates = Phase.MONTH_END, equal_parts(12)


class YearEnd(CalendarEvent):
    """The clock shows 1 January, but `engine.year` is still the year that ends."""

    phase, dates = Phase.YEAR_END, equal_parts(1)


class Aging(CalendarEvent):
    phase, dates = Phase.AGING, equal_parts(1)


class YearStart(CalendarEvent):
    phase, dates = Phase.YEAR_START, equal_parts(1)


class FishingYearStart(CalendarEvent):
    """A manager's year begins, where that is not simply the calendar's."""

    phase = Phase.YEAR_START


class RecruitmentTime(CalendarEvent):
    phase, dates = Phase.RECRUITMENT, equal_parts(1)


@define(eq=False)
class AreaSwitch(CalendarEvent):
    """The date of one of a stock's distributions."""

    position: int
    phase: ClassVar[Phase] = Phase.MOVEMENT


class MixingTime(CalendarEvent):
    """The middle of a step of a stock's gradual movement."""

    phase = Phase.MIXING


class DiffusionTime(CalendarEvent):
    phase = Phase.DIFFUSION


class SpawningTime(CalendarEvent):
    phase = Phase.SPAWNING


class NewYearCount(CalendarEvent):
    phase, dates = Phase.NEW_YEAR_COUNT, equal_parts(1)


class SurveyTime(CalendarEvent):
    phase = Phase.OBSERVATION


class DecisionTime(CalendarEvent):
    """A manager's yearly date."""

    phase = Phase.MANAGEMENT


class QuotaPeriodStart(CalendarEvent):
    """A year or quarter begins, from which some quota may come to count."""

    phase = Phase.QUOTAS


class NewSeason(CalendarEvent):
    """A fleet's seasonal rate changes."""

    phase = Phase.SEASONS


@define(eq=False)
class Amended[S](Signal):
    entity: str
    settings: S


class SeriesAmended[S](Amended[S]):
    pass


class StockAmended[S](Amended[S]):
    pass


class FleetAmended[S](Amended[S]):
    pass


class SurveyAmended[S](Amended[S]):
    pass


class ManagerAmended[S](Amended[S]):
    pass
