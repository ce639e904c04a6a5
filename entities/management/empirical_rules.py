"""Harvest rules for stocks with little data, which go by an index and by lengths."""

from typing import Annotated, ClassVar

import numpy as np

from limanda.entities.management.evidence import Evidence
from limanda.entities.management.harvest_rules import HarvestRule
from limanda.entities.management.yearly_series import (
    LengthSample,
    YearlySeries,
    group_indices_by_year,
    last_ignoring_nan,
    mean_ignoring_nan,
)
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, NumberInRange, Positive, Proportion
from limanda.entities.parameters.settings import settings
from limanda.sim.batch import Array, Number, as_column, safe_divide

type YearCount = Annotated[int, NumberInRange(1, is_integer=True)]
_TRIGGER_OVER_LOWEST_INDEX = 1.4
_YEARS_FOR_LC = 5
_LENGTH_CLASSES_UP_TO_LINF = 25
_SMOOTHED_YEARS, _LOESS_SPAN_YEARS, _YEARS_OF_TREND = 33, 9.9, 3


@settings
class EmpiricalRule(HarvestRule):
    """It waits for some years of the index. Where too much of that is missing, the last decision stands."""

    looks_back: ClassVar[bool] = True

    @property
    def years_needed(self) -> int:
        return 5

    def forecasts(self, *, on_spawning_day: bool) -> bool:
        return False

    def waits(self, seen: Evidence) -> bool:
        inputs = seen._inputs
        return (
            inputs.previous is None or len(group_indices_by_year(inputs.observations)[0]) < self.years_needed
        )

    def advise(self, seen: Evidence) -> Number:
        inputs = seen._inputs
        series = inputs.yearly_series(
            with_lengths=self.uses_lengths, measured_by=getattr(self, "lengths", None)
        )
        tonnes, limit = self.advise_from_series(series)
        inputs.reference_values, is_missing = series.reference_values, np.isnan(tonnes)
        tonnes = np.where(is_missing, series.last_decision, tonnes)
        inputs.record_limit_reason(tonnes, np.where(is_missing & (limit == ""), "too few data", limit))
        return tonnes

    def advise_from_series(self, series: YearlySeries) -> tuple[Array, Array]:
        """The tonnes, and what limited them."""
        raise NotImplementedError


@settings
class IcesCategory3Rule(EmpiricalRule):
    """ICES's rules for stocks of category 3 share the safeguard b = min(1, index / `trigger`).

    The trigger is by default 1.4 times the lowest index at the rule's first use. While b is 1, the advice
    stays within `max_fall` and `max_rise` of the last. It is given `every` so many years.
    """

    multiplier: NonNegative | None = None
    trigger: Positive | None = None
    max_fall: Proportion = 0.3
    max_rise: NonNegative = 0.2
    every: YearCount = 2

    @property
    def interval(self) -> int:
        return self.every

    def advise_from_series(self, series: YearlySeries) -> tuple[Array, Array]:
        lowest = np.fmin.reduce(np.where(series.indices > 0, series.indices, np.nan), axis=1)
        trigger = (
            series.fix_reference_value("trigger", _TRIGGER_OVER_LOWEST_INDEX * lowest)
            if self.trigger is None
            else self.trigger
        )
        safeguard = np.minimum(self._recent_index(series) / trigger, 1)
        free = np.asarray(self._base_advice(series) * safeguard * self._multiplier)
        held = np.clip(
            free, (1 - self.max_fall) * series.last_decision, (1 + self.max_rise) * series.last_decision
        )
        is_held = (safeguard == 1) & (series.last_decision > 0) & (np.abs(held - free) > 1e-9 * free)
        return np.where(is_held, held, free), np.where(
            is_held, np.where(held > free, "max_fall", "max_rise"), ""
        )

    @property
    def _multiplier(self) -> Number:
        return 0.5 if self.multiplier is None else self.multiplier

    def _recent_index(self, series: YearlySeries) -> Array:
        return last_ignoring_nan(series.indices)

    def _base_advice(self, series: YearlySeries) -> Array:
        """The last decision times r: the mean of the last two indices over that of the three before."""
        trend = safe_divide(
            mean_ignoring_nan(series.indices[:, -2:]), mean_ignoring_nan(series.indices[:, -5:-2]), np.nan
        )
        return np.asarray(series.last_decision * trend)


@settings
class Rb(IcesCategory3Rule):
    """The last decision x r x b x `multiplier` (0.5)."""

    tag: ClassVar[str] = "rb"


@settings
class LengthBasedRule(IcesCategory3Rule):
    """f is the mean length from `lc` up, over `lref`, which is by default 0.75 lc + 0.25 `linf`.

    The samples are those of the survey named in `lengths`, or of the manager's own. By default, lc is the
    first `length_class` with half as many fish as the fullest, in the five years up to the rule's first use.
    """

    linf: Positive | None = None
    lc: NonNegative | None = None
    lref: Positive | None = None
    lengths: str | None = None
    length_class: Positive | None = None

    @property
    def uses_lengths(self) -> bool:
        return True

    def _check(self) -> None:
        needs_classes = self.lc is None and self.length_class is None
        if self.uses_lengths and self.linf is None and (self.lref is None or needs_classes):
            raise SettingError("missing; or give lref, and lc or length_class", "linf")
        if self.lc is not None and self.length_class is not None:
            raise SettingError("serves only to find lc, which is given", "length_class")
        if self.lc is not None and self.linf is not None and np.any(self.lc >= self.linf):
            raise SettingError(f"expected less than linf ({np.min(self.linf):g})", "lc")
        longest = self.lref if self.linf is None else self.linf
        if (
            self.length_class is not None
            and longest is not None
            and np.any(1e4 * self.length_class < longest)
        ):
            raise SettingError("would make over 10,000 classes", "length_class")

    def _length_ratios(self, series: YearlySeries) -> Array:
        """f, by year."""
        linf, lc = np.array(np.nan if self.linf is None else self.linf), np.array(self.lc)
        if self.lc is None:
            width = np.array(
                linf / _LENGTH_CLASSES_UP_TO_LINF if self.length_class is None else self.length_class
            )
            lc = series.fix_reference_value(
                "lc", LengthSample.pooled(series.lengths[-_YEARS_FOR_LC:]).length_at_first_capture(width)
            )
        means = np.stack(
            np.broadcast_arrays(*(each.mean_length_above(lc) for each in series.lengths)), axis=1
        )
        return np.asarray(means / as_column(0.75 * lc + 0.25 * linf if self.lref is None else self.lref))


@settings
class Rfb(LengthBasedRule):
    """The last decision x r x f x b x `multiplier`: 0.95 if the growth rate `k` is below 0.2, or else 0.9."""

    k: Positive | None = None

    tag: ClassVar[str] = "rfb"

    def _check(self) -> None:
        super()._check()
        self._require_exactly_one("k", "multiplier")
        if self.k is not None and np.any(self.k >= 0.32):
            raise SettingError("the rule is for a k below 0.32; use chr or rb, or give a multiplier", "k")

    @property
    def _multiplier(self) -> Number:
        return super()._multiplier if self.k is None else np.where(self.k < 0.2, 0.95, 0.9)

    def _base_advice(self, series: YearlySeries) -> Array:
        return np.asarray(super()._base_advice(series) * last_ignoring_nan(self._length_ratios(series)))


@settings
class Chr(LengthBasedRule):
    """The mean index of the last `index_years` x `harvest_rate` x b x `multiplier` (0.5).

    By default that rate is the mean of catch over index in the years with f above 1, once there are any.
    """

    harvest_rate: NonNegative | None = None
    index_years: YearCount = 1
    every: YearCount = 1

    tag: ClassVar[str] = "chr"

    @property
    def uses_lengths(self) -> bool:
        return self.harvest_rate is None

    @property
    def years_needed(self) -> int:
        has_all = self.harvest_rate is not None and self.trigger is not None
        return max(self.index_years, 1 if has_all else super().years_needed)

    def _check(self) -> None:
        super()._check()
        for key in () if self.uses_lengths else ("linf", "lc", "lref", "lengths", "length_class"):
            if getattr(self, key) is not None:
                raise SettingError("serves only to find harvest_rate, which is given", key)

    def advise_from_series(self, series: YearlySeries) -> tuple[Array, Array]:
        tonnes, limit = super().advise_from_series(series)
        if self.uses_lengths and (is_missing := np.isnan(tonnes)).any():
            is_short = np.fmax.reduce(self._length_ratios(series), axis=1) <= 1
            limit = np.where(is_missing & is_short, "the lack of a year with fish longer than lref", limit)
        return tonnes, limit

    def _recent_index(self, series: YearlySeries) -> Array:
        return mean_ignoring_nan(series.indices[:, -self.index_years :])

    def _base_advice(self, series: YearlySeries) -> Array:
        if self.harvest_rate is not None:
            return np.asarray(self._recent_index(series) * self.harvest_rate)
        both = slice(min(series.catches.shape[1], series.indices.shape[1]))
        rates = safe_divide(series.catches[:, both], series.indices[:, both], np.nan)
        healthy = np.where(self._length_ratios(series)[:, both] > 1, rates, np.nan)
        return np.asarray(
            self._recent_index(series)
            * series.fix_reference_value("harvest_rate", mean_ignoring_nan(healthy))
        )


@settings
class IndexSmooth(EmpiricalRule):
    """The mean catch of the last `catch_years`, times the yearly change in the smoothed index.

    This is NOAA's Ismooth (Legault). The change is exp of the slope of the last three smoothed logarithms.
    """

    catch_years: YearCount = 3
    multiplier: NonNegative = 1.0

    tag: ClassVar[str] = "index-smooth"

    def advise_from_series(self, series: YearlySeries) -> tuple[Array, Array]:
        indices, change = series.indices[:, -_SMOOTHED_YEARS:], np.full(len(series.indices), np.nan)
        for found in np.unique(~np.isnan(indices), axis=0):
            if len(years := np.flatnonzero(found)) >= self.years_needed:
                rows = (np.isnan(indices) != found).all(1)
                smoothed = (
                    indices[rows][:, found] @ loess_end_weights(years, _LOESS_SPAN_YEARS, _YEARS_OF_TREND).T
                )
                change[rows] = _yearly_change(years[-_YEARS_OF_TREND:], smoothed)
        recent = mean_ignoring_nan(series.catches[:, -self.catch_years :])
        return np.asarray(recent * change * self.multiplier), np.full(1, "")


def _yearly_change(years: Array, values: Array) -> Array:
    """By a straight line through the logarithms of those that are above 0."""
    is_used = values > 0
    years = (years - mean_ignoring_nan(np.where(is_used, years, np.nan))[:, None]) * is_used
    slope = safe_divide((years * np.log(np.where(is_used, values, 1))).sum(1), (years**2).sum(1), np.nan)
    return np.asarray(np.exp(slope))


_LOESS_MARGIN_FRACTION = 0.005
"""R's outermost vertex lies this part of the range beyond the data."""


def loess_end_weights(years: Array, span: float, count: int) -> Array:
    """The weights of a series' values in each of its last `count` smoothed ones.

    Each is from a quadratic, with tricube weights that reach 0 at the farthest of the neighbours in a `span`
    of years. The very last is on the cubic that joins the fits in the year before and just beyond the end.
    """
    share = span / (years[-1] - years[0] + 1)
    neighbours = int(np.clip(len(years) * share, 4, len(years)))

    def value_and_slope(at: float) -> Array:
        away = years - at
        reach = np.sort(np.abs(away))[neighbours - 1] * max(share, 1) ** 0.5
        roots = np.sqrt(np.maximum(1 - np.abs(away / reach) ** 3, 0) ** 3)
        return np.asarray((np.linalg.pinv(roots[:, None] * away[:, None] ** np.arange(3)) * roots)[:2])

    before, beyond = years[-2], years[-1] + _LOESS_MARGIN_FRACTION * (years[-1] - years[0])
    (early, early_slope), (late, late_slope) = value_and_slope(before), value_and_slope(beyond)
    width = beyond - before
    u = (years[-1] - before) / width
    last = (1 - u) ** 2 * ((1 + 2 * u) * early + u * width * early_slope)
    last += u**2 * ((3 - 2 * u) * late - (1 - u) * width * late_slope)
    return np.stack([*(value_and_slope(year)[0] for year in years[-count:-1]), last])
