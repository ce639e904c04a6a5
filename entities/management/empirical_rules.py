"""Empirical harvest control rules for data-limited stocks, which need no assessment and no forecast.

`Rb`, `Rfb` and `Chr` are ICES's rules for stocks of category 3, as in Fischer's cat3advice. `IndexSmooth` is
NOAA's Ismooth. Each works from a `YearlySeries` of the index, the catch and the lengths of the fish. The ICES
rules are products of these factors:

- r, the trend: the mean of the last two yearly indices over the mean of the three before.
- f, a proxy for fishing pressure: the mean length of the catch over a reference length. It is not an F.
- b, the biomass safeguard: min(1, the last index / a trigger).
"""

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
from limanda.sim.batch import Array, ByReplicate, Number, as_array, as_column, safe_divide

type YearCount = Annotated[int, NumberInRange(1, is_integer=True)]
_TRIGGER_OVER_LOWEST_INDEX = 1.4
_YEARS_FOR_LC = 5
"""The years of samples that are pooled to find the length at first capture."""
_LENGTH_CLASSES_UP_TO_LINF = 25
_SMOOTHED_YEARS = 33
"""How many of the latest yearly indices Ismooth smooths."""
_LOESS_SPAN_YEARS = 9.9
"""The width of Ismooth's smoothing window."""
_YEARS_OF_TREND = 3
"""How many of the last smoothed indices give Ismooth its trend."""
_LOESS_MARGIN_FRACTION = 0.005
"""R's loess makes its outermost fit this fraction of the data's range beyond the last year."""


@settings
class EmpiricalRule(HarvestRule):
    """The base class of the harvest control rules that work from yearly series of index, catch and lengths.

    A subclass overrides `advise_from_series`. The rule waits until the index spans `years_needed` years.
    Where too much of the data is missing after that, the last decision stands.
    """

    looks_back: ClassVar[bool] = True

    @property
    def years_needed(self) -> int:
        """The years that the index must span before the rule is first applied."""
        return 5

    def forecasts(self, *, on_spawning_day: bool) -> bool:
        return False

    def waits(self, seen: Evidence) -> bool:
        inputs = seen._inputs
        if inputs.previous is None:
            return True
        years, _ = group_indices_by_year(inputs.observations)
        return len(years) < self.years_needed

    def advise(self, seen: Evidence) -> Number:
        """Apply the rule to the yearly series, and repeat the last decision where that gives no answer."""
        inputs = seen._inputs
        series = inputs.yearly_series(
            with_lengths=self.uses_lengths, measured_by=getattr(self, "lengths", None)
        )
        tonnes, limit = self.advise_from_series(series)
        inputs.reference_values = series.reference_values
        is_missing = np.isnan(tonnes)
        tonnes = np.where(is_missing, series.last_decision, tonnes)
        inputs.record_limit_reason(tonnes, np.where(is_missing & (limit == ""), "too few data", limit))
        return tonnes

    def advise_from_series(self, series: YearlySeries) -> tuple[ByReplicate, ByReplicate]:
        """Give the tonnes, or NaN where data are missing, and in words what limited them, or ""."""
        raise NotImplementedError


@settings
class IcesCategory3Rule(EmpiricalRule):
    """The base class of ICES's empirical rules, which share a biomass safeguard and a limit on change.

    The advice is a base amount x b x `multiplier`, where the safeguard b is min(1, index / `trigger`). A
    subclass may override `_base_advice`, which is by default the last decision x r. `Rb` lists the keys.
    """

    multiplier: NonNegative | None = None
    trigger: Positive | None = None
    max_fall: Proportion = 0.3
    max_rise: NonNegative = 0.2
    every: YearCount = 2

    @property
    def interval(self) -> int:
        return self.every

    def advise_from_series(self, series: YearlySeries) -> tuple[ByReplicate, ByReplicate]:
        """Apply the safeguard and the multiplier, and then limit the change where the safeguard is 1."""
        trigger: Number | None = self.trigger
        if trigger is None:
            lowest_index = np.fmin.reduce(np.where(series.indices > 0, series.indices, np.nan), axis=1)
            trigger = series.fix_reference_value("trigger", _TRIGGER_OVER_LOWEST_INDEX * lowest_index)
        safeguard = np.minimum(self._recent_index(series) / trigger, 1)
        advice = as_array(self._base_advice(series) * safeguard * self._multiplier)

        last_decision = series.last_decision
        limited = np.clip(advice, (1 - self.max_fall) * last_decision, (1 + self.max_rise) * last_decision)
        is_limited = (safeguard == 1) & (last_decision > 0) & (np.abs(limited - advice) > 1e-9 * advice)
        limit_name = np.where(limited > advice, "max_fall", "max_rise")
        return np.where(is_limited, limited, advice), np.where(is_limited, limit_name, "")

    @property
    def _multiplier(self) -> Number:
        return 0.5 if self.multiplier is None else self.multiplier

    def _recent_index(self, series: YearlySeries) -> ByReplicate:
        """The index that the safeguard compares with the trigger."""
        return last_ignoring_nan(series.indices)

    def _base_advice(self, series: YearlySeries) -> ByReplicate:
        """Give the last decision x r, the mean of the last two indices over that of the three before."""
        recent_mean = mean_ignoring_nan(series.indices[:, -2:])
        earlier_mean = mean_ignoring_nan(series.indices[:, -5:-2])
        return as_array(series.last_decision * safe_divide(recent_mean, earlier_mean, np.nan))


@settings
class Rb(IcesCategory3Rule):
    """ICES's rb rule, for a stock with only an index: the advice is the last decision x r x b x multiplier.

    The trend r is the mean of the last two yearly indices over the mean of the three before. The biomass
    safeguard b is min(1, the last index / trigger). The rule waits for five years of the index.

    Parameters
    ----------
    multiplier
        A precautionary factor on the advice. The default is 0.5.
    trigger
        The index below which b cuts the advice. The default is 1.4 times the lowest index up to the rule's
        first use.
    max_fall, max_rise
        While b is 1, the advice falls or rises from the last decision by at most these fractions.
    every
        The number of years between decisions.
    """

    tag: ClassVar[str] = "rb"


@settings
class LengthBasedRule(IcesCategory3Rule):
    """The base class of the ICES rules that use f, the mean length of the catch over a reference length.

    An f below 1 suggests that the stock is overfished. `Rfb` lists the keys.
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
        """Check that `lc` and `lref` are each given or can be worked out, and that the lengths agree."""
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
        """Give f, the mean length from `lc` up divided by `lref`, over (replicate, year)."""
        linf = np.array(np.nan if self.linf is None else self.linf)
        lc = np.array(self.lc)
        if self.lc is None:
            width = linf / _LENGTH_CLASSES_UP_TO_LINF if self.length_class is None else self.length_class
            recent_sample = LengthSample.pooled(series.lengths[-_YEARS_FOR_LC:])
            lc = series.fix_reference_value("lc", recent_sample.length_at_first_capture(np.array(width)))
        yearly_means = [sample.mean_length_above(lc) for sample in series.lengths]
        mean_lengths = np.stack(np.broadcast_arrays(*yearly_means), axis=1)
        lref = 0.75 * lc + 0.25 * linf if self.lref is None else self.lref
        return as_array(mean_lengths / as_column(lref))


@settings
class Rfb(LengthBasedRule):
    """ICES's rfb rule, for a slow-growing stock: the advice is the last decision x r x f x b x multiplier.

    The trend r and the safeguard b are as in `Rb`. The factor f is the latest year's mean length of the fish
    from `lc` up, divided by `lref`. Lengths are in the unit of the stock's growth.

    Parameters
    ----------
    k, multiplier
        Give exactly one. `k` is the von Bertalanffy growth rate per year, which must be below 0.32. It
        makes the multiplier 0.95 if it is below 0.2, and otherwise 0.9.
    linf
        The asymptotic length. It is needed for the defaults of `lref` and `length_class`.
    lc
        The length at first capture. The default is the first length class with half as many fish as the
        fullest, in the five years up to the rule's first use.
    lref
        The reference length. The default is 0.75 lc + 0.25 linf.
    lengths
        The name of the survey that measures the catch. The default is the manager's own.
    length_class
        The width of the classes from which `lc` is found. The default is linf / 25.
    trigger, max_fall, max_rise, every
        As in `Rb`.
    """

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

    def _base_advice(self, series: YearlySeries) -> ByReplicate:
        return as_array(super()._base_advice(series) * last_ignoring_nan(self._length_ratios(series)))


@settings
class Chr(LengthBasedRule):
    """ICES's constant harvest rate rule: the advice is the index x harvest_rate x b x multiplier.

    The biomass safeguard b is min(1, index / trigger). The rule waits for five years of the index, unless
    both `harvest_rate` and `trigger` are given.

    Parameters
    ----------
    harvest_rate
        The target catch in tonnes for a unit of the index. The default is the mean of catch over index in
        the years whose mean length was above `lref`. It is fixed as soon as there are any such years.
    index_years
        How many of the latest yearly indices are averaged to give the index.
    every
        The number of years between decisions.
    multiplier, trigger, max_fall, max_rise
        As in `Rb`.
    linf, lc, lref, lengths, length_class
        As in `Rfb`. They serve only to find the default harvest rate.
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
        has_reference_values = self.harvest_rate is not None and self.trigger is not None
        return max(self.index_years, 1 if has_reference_values else super().years_needed)

    def _check(self) -> None:
        super()._check()
        if self.uses_lengths:
            return
        for key in ("linf", "lc", "lref", "lengths", "length_class"):
            if getattr(self, key) is not None:
                raise SettingError("serves only to find harvest_rate, which is given", key)

    def advise_from_series(self, series: YearlySeries) -> tuple[ByReplicate, ByReplicate]:
        tonnes, limit = super().advise_from_series(series)
        is_missing = np.isnan(tonnes)
        if self.uses_lengths and is_missing.any():
            is_short = np.fmax.reduce(self._length_ratios(series), axis=1) <= 1
            limit = np.where(is_missing & is_short, "the lack of a year with fish longer than lref", limit)
        return tonnes, limit

    def _recent_index(self, series: YearlySeries) -> ByReplicate:
        return mean_ignoring_nan(series.indices[:, -self.index_years :])

    def _base_advice(self, series: YearlySeries) -> ByReplicate:
        """Give the index x the harvest rate, which is first fixed from the data if it is not given."""
        if self.harvest_rate is not None:
            return as_array(self._recent_index(series) * self.harvest_rate)
        shared_years = slice(min(series.catches.shape[1], series.indices.shape[1]))
        rates = safe_divide(series.catches[:, shared_years], series.indices[:, shared_years], np.nan)
        sustainable_rates = np.where(self._length_ratios(series)[:, shared_years] > 1, rates, np.nan)
        harvest_rate = series.fix_reference_value("harvest_rate", mean_ignoring_nan(sustainable_rates))
        return as_array(self._recent_index(series) * harvest_rate)


@settings
class IndexSmooth(EmpiricalRule):
    """NOAA's Ismooth rule (Legault): the advice is the recent catch x the smoothed index's yearly change.

    The last 33 yearly indices are smoothed by a local quadratic, as R's loess does. The change is exp of the
    slope of the last three smoothed values' logarithms. The rule waits for five years of the index.

    Parameters
    ----------
    catch_years
        How many of the latest whole years' catches are averaged.
    multiplier
        A factor on the advice.
    """

    catch_years: YearCount = 3
    multiplier: NonNegative = 1.0

    tag: ClassVar[str] = "index-smooth"

    def advise_from_series(self, series: YearlySeries) -> tuple[ByReplicate, ByReplicate]:
        """Give the tonnes, or NaN where too few years have an index. Nothing else limits this rule."""
        indices = series.indices[:, -_SMOOTHED_YEARS:]
        is_observed = ~np.isnan(indices)
        change = np.full(len(indices), np.nan)
        # The weights depend on which years are missing, so replicates with the same gaps go together.
        for pattern in np.unique(is_observed, axis=0):
            years = np.flatnonzero(pattern)
            if len(years) >= self.years_needed:
                has_pattern = (is_observed == pattern).all(1)
                weights = loess_end_weights(years, _LOESS_SPAN_YEARS, _YEARS_OF_TREND)
                smoothed = indices[has_pattern][:, pattern] @ weights.T
                change[has_pattern] = _yearly_change(years[-_YEARS_OF_TREND:], smoothed)
        recent_catch = mean_ignoring_nan(series.catches[:, -self.catch_years :])
        return as_array(recent_catch * change * self.multiplier), np.full(1, "")


def _yearly_change(years: Array, values: Array) -> ByReplicate:
    """Give the factor by which values over (replicate, year) change in a year, such as 0.95 for a 5% fall.

    It comes from a straight line through the logarithms of the values that are above 0.
    """
    is_used = values > 0
    mean_year = mean_ignoring_nan(np.where(is_used, years, np.nan))
    centred_years = (years - mean_year[:, None]) * is_used
    logarithms = np.log(np.where(is_used, values, 1))
    slope = safe_divide((centred_years * logarithms).sum(1), (centred_years**2).sum(1), np.nan)
    return as_array(np.exp(slope))


def loess_end_weights(years: Array, span: float, count: int) -> Array:
    """Give the weights that turn a series into its last `count` loess-smoothed values, over (value, year).

    Each smoothed value is from a local quadratic, with tricube weights that reach 0 at the farthest of the
    neighbours in a `span` of years. As in R, the very last value is interpolated: it is on the cubic that
    joins the fits in the year before and just beyond the end.
    """
    span_fraction = span / (years[-1] - years[0] + 1)
    neighbours = int(np.clip(len(years) * span_fraction, 4, len(years)))

    def value_and_slope(year: float) -> Array:
        """Give the series' weights in the value and in the slope of the quadratic fitted around a year."""
        offsets = years - year
        radius = np.sort(np.abs(offsets))[neighbours - 1] * max(span_fraction, 1) ** 0.5
        tricube = np.maximum(1 - np.abs(offsets / radius) ** 3, 0) ** 3
        root_weights = np.sqrt(tricube)
        design = root_weights[:, None] * offsets[:, None] ** np.arange(3)
        return as_array((np.linalg.pinv(design) * root_weights)[:2])

    # The last value, by cubic Hermite interpolation at the fraction u of the way from one fit to the other.
    early_year = years[-2]
    late_year = years[-1] + _LOESS_MARGIN_FRACTION * (years[-1] - years[0])
    early, early_slope = value_and_slope(early_year)
    late, late_slope = value_and_slope(late_year)
    width = late_year - early_year
    u = (years[-1] - early_year) / width
    last = (1 - u) ** 2 * ((1 + 2 * u) * early + u * width * early_slope)
    last += u**2 * ((3 - 2 * u) * late - (1 - u) * width * late_slope)
    earlier = [value_and_slope(year)[0] for year in years[-count:-1]]
    return np.stack([*earlier, last])
