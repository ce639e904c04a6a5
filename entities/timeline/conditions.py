"""The settings that say what to measure during a run, and the condition that sets off a trigger.

An `Indicator` names a quantity, such as the catch of cod in the last 30 days. Scripts' `fishery.measure`
makes one. `When` adds a threshold, and is the `when` of an entry of the timeline. These classes only hold and
check keys: `indicators.py` reads the values, and `monitors.py` checks the conditions.
"""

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
"""The quantities that can be measured. `When` says what each is."""
TONNAGE_MEASURES = ("catch", "landings", "discards")
"""The measures that are sums of tonnes caught."""
CATCH_MEASURES = (*TONNAGE_MEASURES, "discard_share", "catch_rate")
"""The measures that come from the catch in a window of days, or in the year so far."""
CUMULATIVE_MEASURES = (*TONNAGE_MEASURES, "quota_taken")
"""The measures that only rise until their year begins again, unless they are given a window of days."""
_KEYS_BY_MEASURE = {
    **dict.fromkeys(CATCH_MEASURES, ("stock", "fleets", "areas", "days", "year_starts")),
    "quota_taken": ("stock", "fleets", "areas"),
    **dict.fromkeys(("biomass", "ssb"), ("stock", "areas")),
    **dict.fromkeys(("index", "mean_length"), ("survey", "stock")),
    "environment": ("series",),
}
"""The keys of an `Indicator` that go with each measure."""


def _read_check_dates(value: Dates) -> Dates:
    """Check the key `every`, which takes "day" and "week" as well as yearly dates and longer intervals."""
    if not isinstance(value, str):
        return read_yearly_dates(value)
    next_recurring_tick(value, 2 * TICKS_PER_YEAR)  # This call refuses any text that it does not know.
    return value


@settings
class Indicator(Settings):
    """A quantity that can be read from the fishery at any moment, such as the SSB or the recent catch.

    The quantity is for one `stock`, and for some `fleets` and `areas` or for all. Catch is counted over the
    last `days` or, without those, since `year_starts`. `When` lists the measures and the keys.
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
        """Refuse keys that do not go with the measure, and require the survey or series that it needs."""
        given = [key for key, _ in non_default_fields(self)]
        allowed = _KEYS_BY_MEASURE[self.measure]
        for key in given:
            if key not in allowed and any(key in keys for keys in _KEYS_BY_MEASURE.values()):
                raise SettingError(f"does not go with {self.measure}, which takes {', '.join(allowed)}", key)
        for key in ("survey", "series"):
            if key in allowed and key not in given:
                raise SettingError(f"missing; {self.measure} needs the name of a {key}", key)
        if self.days is not None and "year_starts" in given:
            raise SettingError("goes with the year so far, not with a window of days", "year_starts")

    @property
    def year(self) -> FishingYear:
        """The fishing year that begins on `year_starts`."""
        return fishing_year(self.year_starts)

    @property
    def is_of_the_year(self) -> bool:
        """Whether the measure comes from the catch of the fishing year so far."""
        return self.measure in CATCH_MEASURES and self.days is None

    def describe(self) -> str:
        """Name the quantity for the log, as in "catch of cod by trawl over 30 days"."""
        words = [self.series or self.measure]
        if name := self.survey or self.stock:
            words.append(f"of {name}")
        if self.fleets:
            words.append(f"by {', '.join(self.fleets)}")
        if self.areas:
            words.append(f"in {', '.join(self.areas)}")
        if self.days:
            words.append(f"over {self.days:g} days")
        elif self.is_of_the_year:
            words.append("in the year so far")
        return " ".join(words)


@settings
class When(Indicator):
    """The condition that a measure is above or below a threshold, which sets off an entry of the timeline.

    For example, `When(measure="catch_rate", days=30, below=4)` holds when the CPUE of the last 30 days is
    under 4 tonnes per unit of effort. A condition does not hold while its measure has no value, as with a
    catch rate without fishing, or a survey that has not yet been made.

    Parameters
    ----------
    measure
        The quantity to watch:

        - "catch", "landings" or "discards", in tonnes.
        - "discard_share", which is discards over catch by weight.
        - "catch_rate", which is tonnes of catch per unit of effort (CPUE).
        - "quota_taken", the fraction of the quota that is taken. Of several quotas, the highest counts.
        - "biomass" or "ssb", the true tonnes of all fish or of the mature fish.
        - "index" or "mean_length", from a survey's latest result.
        - "environment", this year's value of an environmental series.
    above, below
        The threshold, in the units of the measure. Give exactly one.
    stock
        The name of the stock. It may be left out if there is only one.
    fleets, areas
        The names of the fleets and areas to measure. The default is all, whichever the action is for.
    days
        For measures of the catch, a rolling window of up to 366 days. The default is the year so far.
    year_starts
        Without `days`, the first day of the year over which catch is counted.
    survey
        For "index" and "mean_length", the name of the survey.
    series
        For "environment", the name of the series.
    every
        When the condition is checked: each "day", "week", "month" or "quarter", or on some yearly dates. By
        default, tonnes of the year so far and "quota_taken" are checked at every moment, a survey when it is
        made, and all else daily.
    """

    above: float | None = None
    below: float | None = None
    every: Annotated[Dates, _read_check_dates] | None = None

    def _check(self) -> None:
        """Require one threshold in the measure's range, and refuse dates on which the total is empty."""
        super()._check()
        self._require_exactly_one("above", "below")
        with errors_under_key(self.side):
            if self.measure != "environment":
                read_threshold = reader_for(Proportion if self.measure == "discard_share" else NonNegative)
                read_threshold(self.threshold)
        dates = () if self.every is None or self.every in DAYS_PER_PERIOD else parse_yearly_dates(self.every)
        if self.is_of_the_year and dates == self.year.quarter_starts[:1]:
            raise SettingError(
                "the year so far is empty as it begins; for the year that has ended, add days = 365", "every"
            )

    @property
    def side(self) -> str:
        """The key that gives the threshold: "above" or "below"."""
        return "below" if self.above is None else "above"

    @property
    def threshold(self) -> float:
        """The value of `above` or `below`, whichever is given."""
        return cast(float, self.below if self.above is None else self.above)

    @property
    def is_exact(self) -> bool:
        """Whether the moment of crossing the threshold is solved for, and not found by checks on dates."""
        return self.measure in CUMULATIVE_MEASURES and self.days is None and self.every is None

    def describe(self) -> str:
        return f"{super().describe()} is {self.side} {describe_setting(self.threshold)}"
