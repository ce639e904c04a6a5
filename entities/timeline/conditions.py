"""What can be measured during a run, and a condition on it that sets off an entry of the timeline."""

from typing import Annotated, Literal, cast

from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.fishing_year import FishingYear, fishing_year
from limanda.entities.parameters.keys import describe_setting
from limanda.entities.parameters.numbers import NonNegative, Proportion, WindowDays
from limanda.entities.parameters.readers import reader_for
from limanda.entities.parameters.settings import Settings, non_default_fields, settings
from limanda.entities.parameters.values import DateInYear, Dates, Names, read_yearly_dates
from limanda.sim.clock import DAYS_PER_PERIOD, TICKS_PER_YEAR, next_recurring_tick, parse_yearly_dates

type MeasureName = Literal[
    "catch",
    "landings",
    "discards",
    "discard_share",
    "catch_rate",
    "quota_taken",
    "biomass",
    "ssb",
    "index",
    "mean_length",
    "environment",
]
TONNAGE_MEASURES = ("catch", "landings", "discards")
CATCH_MEASURES = (*TONNAGE_MEASURES, "discard_share", "catch_rate")
CUMULATIVE_MEASURES = (*TONNAGE_MEASURES, "quota_taken")
"""Those that only rise, until their year begins again."""
_KEYS_BY_MEASURE = {
    **dict.fromkeys(CATCH_MEASURES, ("stock", "fleets", "areas", "days", "year_starts")),
    "quota_taken": ("stock", "fleets", "areas"),
    **dict.fromkeys(("biomass", "ssb"), ("stock", "areas")),
    **dict.fromkeys(("index", "mean_length"), ("survey", "stock")),
    "environment": ("series",),
}


def _read_check_dates(value: Dates) -> Dates:
    if not isinstance(value, str):
        return read_yearly_dates(value)
    next_recurring_tick(value, 2 * TICKS_PER_YEAR)
    return value


@settings
class Indicator(Settings):
    """A number that the fishery has at any moment, for a `stock` and some `fleets` and `areas`, or all.

    The catch is that of the last `days`, or else that since `year_starts`.
    """

    measure: MeasureName
    stock: str | None = None
    fleets: Names | None = None
    areas: Names | None = None
    days: WindowDays | None = None
    year_starts: DateInYear = "01-01"
    survey: str | None = None
    series: str | None = None

    def _check(self) -> None:
        keys, taken = [key for key, _ in non_default_fields(self)], _KEYS_BY_MEASURE[self.measure]
        for key in keys:
            if key not in taken and any(key in each for each in _KEYS_BY_MEASURE.values()):
                raise SettingError(f"does not go with {self.measure}, which takes {', '.join(taken)}", key)
        for key in {"survey", "series"}.intersection(taken).difference(keys):
            raise SettingError(f"missing; {self.measure} needs the name of a {key}", key)
        if self.days is not None and "year_starts" in keys:
            raise SettingError("goes with the year so far, not with a window of days", "year_starts")

    @property
    def year(self) -> FishingYear:
        return fishing_year(self.year_starts)

    @property
    def is_of_the_year(self) -> bool:
        return self.measure in CATCH_MEASURES and self.days is None

    def describe(self) -> str:
        words = [self.series or self.measure]
        words += [f"of {name}"] if (name := self.survey or self.stock) else []
        words += [f"by {', '.join(self.fleets)}"] if self.fleets else []
        words += [f"in {', '.join(self.areas)}"] if self.areas else []
        words += [f"over {self.days:g} days"] if self.days else ["in the year so far"] * self.is_of_the_year
        return " ".join(words)


@settings
class When(Indicator):
    """The condition that a `measure` is `above` or `below` a threshold. It fails while there is no value.

    It is checked `every` day, week or month, or on some yearly dates. By default a total of the year so far
    is checked at every moment, a survey when it is made, and all else daily.
    """

    above: float | None = None
    below: float | None = None
    every: Annotated[Dates, _read_check_dates] | None = None

    def _check(self) -> None:
        super()._check()
        self._require_exactly_one("above", "below")
        with errors_under_key(self.side):
            if self.measure != "environment":
                reader_for(Proportion if self.measure == "discard_share" else NonNegative)(self.threshold)
        dates = () if self.every is None or self.every in DAYS_PER_PERIOD else parse_yearly_dates(self.every)
        if self.is_of_the_year and dates == self.year.quarter_starts[:1]:
            raise SettingError(
                "the year so far is empty as it begins; for the year that has ended, add days = 365", "every"
            )

    @property
    def side(self) -> str:
        return "below" if self.above is None else "above"

    @property
    def threshold(self) -> float:
        return cast(float, self.below if self.above is None else self.above)

    @property
    def is_exact(self) -> bool:
        """Whether the moment at which it is met is solved for."""
        return self.measure in CUMULATIVE_MEASURES and self.days is None and self.every is None

    def describe(self) -> str:
        return f"{super().describe()} is {self.side} {describe_setting(self.threshold)}"
