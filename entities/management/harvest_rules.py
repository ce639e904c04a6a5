"""Harvest control rules. Each gives tonnes for a year, or None to leave things as they are."""

from collections.abc import Callable
from typing import Annotated, ClassVar, cast

import numpy as np

from limanda.entities.management.evidence import Evidence, call_user_rule
from limanda.entities.management.forecast_interface import (
    Forecast,
    ForecastResult,
)
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, NumberInRange, Positive, Proportion
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import NumberOrTable, value_in_year
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, Number, safe_divide


@settings
class HarvestRule(Settings):
    tag_key: ClassVar[str] = "rule"
    needs_survey: ClassVar[bool] = True
    looks_back: ClassVar[bool] = False
    """Whether it needs the catches of earlier years."""

    @property
    def uses_lengths(self) -> bool:
        """Whether it needs the samples of earlier years."""
        return False

    @property
    def interval(self) -> int:
        """The least number of years between its decisions."""
        return 1

    def forecasts(self, *, on_spawning_day: bool) -> bool:
        """Whether it may ask for a forecast from a survey. One on spawning day gives it the spawners."""
        return True

    def waits(self, seen: Evidence) -> bool:
        """Whether it is too early for it to be asked, in all replicates alike."""
        return False

    def advise(self, seen: Evidence) -> Number | None:
        raise NotImplementedError


@settings
class ConstantF(HarvestRule):
    """The tonnes that give the Fbar `f`, by a forecast from the survey."""

    f: NonNegative

    tag: ClassVar[str] = "constant-f"

    def advise(self, seen: Evidence) -> Number:
        return seen.catch_at(self.f)


@settings
class ConstantCatch(HarvestRule):
    """The same `tonnes`, or a table by year, whatever the stock does."""

    tonnes: NumberOrTable

    tag: ClassVar[str] = "constant-catch"
    needs_survey: ClassVar[bool] = False

    def forecasts(self, *, on_spawning_day: bool) -> bool:
        return False

    def advise(self, seen: Evidence) -> Number:
        tonnes: Number = value_in_year(self.tonnes, seen.year)
        return tonnes


@settings
class HockeyStick(HarvestRule):
    """The full `f`, or the full `tonnes`, while spawning biomass is above `trigger`.

    Below it they fall in a straight line to nothing at `limit`, but never below `floor` of the full amount.
    """

    trigger: Positive
    limit: NonNegative = 0.0
    f: NonNegative | None = None
    tonnes: NonNegative | None = None
    floor: Proportion = 0.0

    tag: ClassVar[str] = "hockey-stick"

    def _check(self) -> None:
        self._require_exactly_one("f", "tonnes")
        if np.any(self.trigger <= self.limit):
            raise SettingError(
                f"expected more than limit ({np.max(self.limit):g}), got {np.min(self.trigger):g}", "trigger"
            )

    def forecasts(self, *, on_spawning_day: bool) -> bool:
        return self.f is not None or not on_spawning_day

    def advise(self, seen: Evidence) -> Number:
        part = np.clip((seen.ssb - self.limit) / (self.trigger - self.limit), self.floor, 1)
        return np.asarray(part * self.tonnes) if self.f is None else seen.catch_at(part * self.f)


@settings
class Ices(HarvestRule):
    """ICES's advice rule: F = `f` min(1, SSB / `trigger`), with the SSB at spawning in the year decided for.

    If that would leave less than `limit` at the spawning after that year, it takes the F that leaves just so
    much, or else bans fishing. The three are ICES's Fmsy, MSY Btrigger and Blim.
    """

    f: NonNegative
    trigger: NonNegative
    limit: NonNegative = 0.0

    tag: ClassVar[str] = "ices"

    def _check(self) -> None:
        if np.any((self.trigger < self.limit) & (self.trigger > 0)):
            raise SettingError(f"expected at least limit ({np.max(self.limit):g}), or 0 for none", "trigger")

    def advise(self, seen: Evidence) -> Number:
        inputs = seen._inputs
        ssb = inputs.ssb_used = self._ssb_in_advice_year(inputs.forecast, inputs.mask)
        f = np.array(self.f, float, ndmin=1) * self._fraction_of_full_f(ssb)
        is_below_limit = ~ALL_REPLICATES
        if (is_checked := inputs.mask & (self.limit > 0) & (f > 0)).any():
            result = inputs.forecast.result_at_fbar(f, is_checked)
            is_below_limit = is_checked & (result.ssb_next < self.limit)
            reduced = inputs.forecast.reduce_until(
                result, lambda trial: safe_divide(self.limit, trial.ssb_next, 1e9), is_below_limit
            )
            f = np.where(is_below_limit, reduced.fbar * (reduced.amount > 0), f)
        tonnes = inputs.tonnes_for_fbar(f, inputs.mask)
        inputs.record_limit_reason(tonnes, np.where(is_below_limit, "the rule's limit", ""))
        return tonnes

    def _ssb_in_advice_year(self, forecast: Forecast, mask: Mask) -> Array:
        """The SSB that sets F. If the stock spawns after the decision, each depends on the other."""
        if (ssb := forecast.ssb_before_decision()) is not None:
            return ssb
        full_f = np.array(self.f, float, ndmin=1)

        def f_over_allowed_f(trial: ForecastResult) -> Array:
            return safe_divide(trial.fbar, full_f * self._fraction_of_full_f(trial.ssb), 1e9 * trial.fbar)

        return forecast.reduce_until(forecast.result_at_fbar(full_f, mask), f_over_allowed_f, mask).ssb

    def _fraction_of_full_f(self, ssb: Array) -> Array:
        return np.asarray(np.minimum(safe_divide(ssb, self.trigger, 1.0), 1))


@settings
class IndexTrend(HarvestRule):
    """The last decision times 1 + `gain` x trend, and not below 0.

    The trend is the yearly slope of a straight line through the last `surveys` indices, over their mean.
    Missing ones are left out.
    """

    surveys: Annotated[int, NumberInRange(2, is_integer=True)] = 5
    gain: NonNegative = 1.0

    tag: ClassVar[str] = "index-trend"

    def forecasts(self, *, on_spawning_day: bool) -> bool:
        return False

    def advise(self, seen: Evidence) -> Number | None:
        if seen.previous is None:
            return None
        indices, times = seen.indices[..., -self.surveys :], seen.times[-self.surveys :]
        found, indices = ~np.isnan(indices), np.nan_to_num(indices)
        count = found.sum(-1)
        times = (times - safe_divide(found @ times, count)[..., None]) * found
        slope = safe_divide((indices * times).sum(-1), (times * times).sum(-1))
        trend = safe_divide(slope, safe_divide(indices.sum(-1), count))
        return np.asarray(seen.previous * np.maximum(1 + self.gain * trend, 0))


@settings
class HarvestFunction(HarvestRule):
    """Your own rule: `function(seen)` gives the tonnes, from an `Evidence`."""

    function: Callable[[Evidence], Number | None]

    tag: ClassVar[str] = "function"
    needs_survey: ClassVar[bool] = False

    def advise(self, seen: Evidence) -> Number | None:
        return cast(Number | None, call_user_rule(self.function, seen))
