"""Harvest control rules, which turn what a manager knows of a stock into advice in tonnes.

`HarvestRule` is the base class, and a scenario names one of its subclasses under a manager's `rule` key.
`ManagerState` (manager_state.py) calls the rule with an `Evidence`, and then applies the manager's limit on
change. The rules for stocks with little data are in empirical_rules.py.

Fbar is the mean fishing mortality (F) of the stock's main ages, and SSB is spawning stock biomass. See
`limanda.sim.batch` for masks and clocks by replicate.
"""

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
from limanda.sim.batch import NO_REPLICATES, ByReplicate, Mask, Number, as_array, safe_divide


@settings
class HarvestRule(Settings):
    """The base class of harvest control rules, which advise a manager how many tonnes may be caught.

    A plain function is the simplest way to write a rule: `Manager(rule=my_function, ...)`. Write a subclass
    when the rule has parameters of its own, or when scenario files should be able to name it:

    1. Decorate the class with `@settings`, and declare its parameters as annotated fields.
    2. Override `advise`, which is given an `Evidence` and returns tonnes.
    3. Set the class variable `tag`, which is the rule's name in the log, in error messages and in scenario
       files. With `tag = "my-rule"`, a file can say `rule = { rule = "my-rule" }` once the class has been
       imported.
    4. If the rule reads nothing from a survey, set the class variable `needs_survey` to False. Otherwise a
       manager that has this rule and no survey is refused.
    5. If the rule needs no short-term forecast, you may override `forecasts` to return False. That changes
       no result, but saves a copy of the simulation at each survey.

    Unlike a plain function, `advise` is called once for a whole batch of replicates. So values from the
    `Evidence`, such as `seen.ssb`, are arrays by replicate, and `seen.indices` has a leading axis of
    replicates. In a batch of one they are plain numbers, and there is no such axis. To serve both cases, use
    `np.where` and `np.minimum` in place of `if` and `min`, and count axes from the end, as in
    `seen.indices[..., -1]`. A field that the scenario makes uncertain is an array by replicate too.
    """

    tag_key: ClassVar[str] = "rule"
    needs_survey: ClassVar[bool] = True
    """Whether a manager with this rule must name a survey."""
    needs_biomass: ClassVar[bool] = False
    """Whether the rule reads a biomass or a forecast, so that a survey which gives no biomass is refused."""
    looks_back: ClassVar[bool] = False
    """Whether the rule needs the catches of earlier years, which the manager otherwise does not keep."""

    @property
    def uses_lengths(self) -> bool:
        """Whether the rule needs the length samples of earlier years, which are otherwise not kept."""
        return False

    @property
    def interval(self) -> int:
        """The least number of years between decisions. The manager's `every` applies if that is longer."""
        return 1

    def forecasts(self, *, on_spawning_day: bool) -> bool:
        """Say whether the rule may need a short-term forecast that starts from a survey.

        `Evidence.catch_at` always needs one. `Evidence.ssb` needs one unless the survey is on spawning day.

        Parameters
        ----------
        on_spawning_day
            Whether the survey sees the SSB itself. That is always so in a stock without ages.

        Returns
        -------
        True if the simulation must be copied on the survey's day, which is always safe.
        """
        return True

    def waits(self, seen: Evidence) -> bool:
        """Say whether it is too early to apply the rule, for example because the index is still too short.

        Parameters
        ----------
        seen
            What the manager knows, for all the replicates of the batch.

        Returns
        -------
        True to take no decision now. The one answer holds for all replicates, so it should depend on dates
        and not on the fish.
        """
        return False

    def advise(self, seen: Evidence) -> Number | None:
        """Give the advice for the fishing year `seen.year`.

        Parameters
        ----------
        seen
            What the manager knows, for all the replicates of the batch.

        Returns
        -------
        The tonnes, as one number or an array with one for each replicate. They must be finite and not
        negative. None lets the last decision stand in all replicates. The manager's `max_change` and
        implementation error are applied afterwards.
        """
        raise NotImplementedError


@settings
class ConstantF(HarvestRule):
    """A harvest control rule that advises the catch at a fixed fishing mortality, found by a forecast.

    Parameters
    ----------
    f
        The target Fbar, per year.
    """

    f: NonNegative

    tag: ClassVar[str] = "constant-f"
    needs_biomass: ClassVar[bool] = True

    def advise(self, seen: Evidence) -> Number:
        return seen.catch_at(self.f)


@settings
class ConstantCatch(HarvestRule):
    """A harvest control rule that advises a given catch, whatever the state of the stock.

    Parameters
    ----------
    tonnes
        The catch: one number, or a table by year.
    """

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
    """A harvest control rule that cuts F or catch in a straight line once SSB falls below a trigger.

    The fraction of the full amount is (SSB - limit) / (trigger - limit), held between `floor` and 1. With a
    trigger of 100 and a limit of 20, an SSB of 60 gives half.

    Parameters
    ----------
    trigger
        The SSB in tonnes, above which the full amount is advised.
    limit
        The SSB in tonnes, at which the line reaches zero.
    f, tonnes
        The full amount, as an Fbar per year or as a catch. Give exactly one.
    floor
        The smallest fraction of the full amount that is ever advised.
    """

    trigger: Positive
    limit: NonNegative = 0.0
    f: NonNegative | None = None
    tonnes: NonNegative | None = None
    floor: Proportion = 0.0

    tag: ClassVar[str] = "hockey-stick"
    needs_biomass: ClassVar[bool] = True

    def _check(self) -> None:
        self._require_exactly_one("f", "tonnes")
        if np.any(self.trigger <= self.limit):
            raise SettingError(
                f"expected more than limit ({np.max(self.limit):g}), got {np.min(self.trigger):g}", "trigger"
            )

    def forecasts(self, *, on_spawning_day: bool) -> bool:
        return self.f is not None or not on_spawning_day

    def advise(self, seen: Evidence) -> Number:
        fraction = np.clip((seen.ssb - self.limit) / (self.trigger - self.limit), self.floor, 1)
        return as_array(fraction * self.tonnes) if self.f is None else seen.catch_at(fraction * self.f)


@settings
class Ices(HarvestRule):
    """The ICES advice rule for maximum sustainable yield (MSY): F = f x min(1, SSB / trigger).

    The SSB is that at spawning in the year decided for. If that F would leave less than `limit` at the
    spawning after that year, the rule takes the F that leaves exactly `limit`. If no F does, it advises zero.

    Parameters
    ----------
    f
        The target Fbar, per year. This is ICES's Fmsy.
    trigger
        The SSB in tonnes below which F is reduced, or 0 for none. This is ICES's MSY Btrigger.
    limit
        The SSB in tonnes that fishing must leave. This is ICES's Blim.
    """

    f: NonNegative
    trigger: NonNegative
    limit: NonNegative = 0.0

    tag: ClassVar[str] = "ices"
    needs_biomass: ClassVar[bool] = True

    def _check(self) -> None:
        if np.any((self.trigger < self.limit) & (self.trigger > 0)):
            raise SettingError(f"expected at least limit ({np.max(self.limit):g}), or 0 for none", "trigger")

    def advise(self, seen: Evidence) -> Number:
        """Give the tonnes at the rule's F, or at a lower F where that is needed to leave `limit`."""

        def limit_over_next_ssb(trial: ForecastResult) -> ByReplicate:
            return safe_divide(self.limit, trial.ssb_next, 1e9)

        inputs = seen._inputs
        ssb = inputs.ssb_used = self._ssb_in_advice_year(inputs.forecast, inputs.mask)
        f = np.array(self.f, float, ndmin=1) * self._fraction_of_full_f(ssb)
        is_below_limit = NO_REPLICATES
        is_checked = inputs.mask & (self.limit > 0) & (f > 0)
        if is_checked.any():
            result = inputs.forecast.result_at_fbar(f, is_checked)
            is_below_limit = is_checked & (result.ssb_next < self.limit)
            reduced = inputs.forecast.reduce_until(result, limit_over_next_ssb, is_below_limit)
            f = np.where(is_below_limit, reduced.fbar * (reduced.amount > 0), f)
        tonnes = inputs.tonnes_for_fbar(f, inputs.mask)
        inputs.record_limit_reason(tonnes, np.where(is_below_limit, "the rule's limit", ""))
        return tonnes

    def _ssb_in_advice_year(self, forecast: Forecast, mask: Mask) -> ByReplicate:
        """Give the SSB that sets F.

        If the stock spawns after the decision takes effect, the SSB and F each depend on the other. The full
        F is then reduced until it agrees with the SSB that it leaves.
        """
        if (ssb := forecast.ssb_before_decision()) is not None:
            return ssb
        full_f = np.array(self.f, float, ndmin=1)

        def f_over_allowed_f(trial: ForecastResult) -> ByReplicate:
            return safe_divide(trial.fbar, full_f * self._fraction_of_full_f(trial.ssb), 1e9 * trial.fbar)

        return forecast.reduce_until(forecast.result_at_fbar(full_f, mask), f_over_allowed_f, mask).ssb

    def _fraction_of_full_f(self, ssb: ByReplicate) -> ByReplicate:
        return as_array(np.minimum(safe_divide(ssb, self.trigger, 1.0), 1))


@settings
class IndexTrend(HarvestRule):
    """A harvest control rule that moves the last decision up or down with the trend of a survey index.

    The advice is the last decision x (1 + gain x trend), and not below 0. The trend is the yearly slope of a
    straight line through the latest indices, divided by their mean. Missing indices are left out.

    Parameters
    ----------
    surveys
        How many of the latest indices the line is fitted to.
    gain
        How strongly the advice follows the trend. At 1, an index that falls by 5% a year cuts it by 5%.
    """

    surveys: Annotated[int, NumberInRange(2, is_integer=True)] = 5
    gain: NonNegative = 1.0

    tag: ClassVar[str] = "index-trend"

    def forecasts(self, *, on_spawning_day: bool) -> bool:
        return False

    def advise(self, seen: Evidence) -> Number | None:
        """Give the tonnes, or None while there is neither a last decision nor a whole year's catch."""
        if seen.previous is None:
            return None
        indices = seen.indices[..., -self.surveys :]
        times = seen.times[-self.surveys :]
        is_observed = ~np.isnan(indices)
        indices = np.nan_to_num(indices)
        count = is_observed.sum(-1)
        mean_time = safe_divide(is_observed @ times, count)
        centred_times = (times - mean_time[..., None]) * is_observed
        slope = safe_divide((indices * centred_times).sum(-1), (centred_times * centred_times).sum(-1))
        mean_index = safe_divide(indices.sum(-1), count)
        trend = safe_divide(slope, mean_index)
        return as_array(seen.previous * np.maximum(1 + self.gain * trend, 0))


@settings
class HarvestFunction(HarvestRule):
    """A harvest control rule that calls a user's function. `Manager(rule=my_function)` makes one.

    Parameters
    ----------
    function
        A function of an `Evidence` that returns tonnes, or None to let the last decision stand. It is called
        for each replicate, unless the scenario's rules and scripts are all marked `on_arrays`.
    """

    function: Callable[[Evidence], Number | None]

    tag: ClassVar[str] = "function"
    needs_survey: ClassVar[bool] = False

    def advise(self, seen: Evidence) -> Number | None:
        return cast(Number | None, call_user_rule(self.function, seen))
