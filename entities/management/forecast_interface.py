"""What a manager can ask of a short-term forecast, and the types of the answers.

A forecast is the whole simulation, managers included, run on a copy. So `limanda.entities.forecasting`
imports the managers, and the managers know it only through the `Forecast` protocol here. All arrays are by
replicate.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from limanda.entities.populations.population import PerceivedStock
from limanda.sim.batch import Array, ByReplicate, Mask, merge_rows_by_mask

_UNKNOWN = np.full(1, np.nan)


class ForecastResult(NamedTuple):
    """What one decision is forecast to bring about in the fishing year, or pooled years, that it is for."""

    amount: ByReplicate
    """The decision: tonnes or, for a manager who sets effort, the fleets' yearly effort from now on."""
    fbar: ByReplicate
    """The mean F of the main ages, per year."""
    catch: ByReplicate
    """The tonnes that count against the decision, including those caught before it took effect."""
    efforts: Array
    """The effort that each managed fleet spends, over (replicate, fleet)."""
    enough: ByReplicate
    """The amount beyond which a larger decision would change nothing. Infinite where that is not known."""
    target_used: ByReplicate
    """The smallest decision that would leave each fleet as much catch target as it has used."""
    is_choked: Mask
    """Where another quota has stopped a managed fleet."""
    is_capped: Mask
    """Where a managed fleet is at a limit on its effort."""
    is_triggered: Mask
    """Where a trigger has acted."""
    is_random: Mask
    """Where the choices of a fleet that catches the stock depend on chance."""
    ssb: ByReplicate = _UNKNOWN
    """The spawning stock biomass (SSB) in that year, in tonnes. NaN unless it was asked for."""
    ssb_next: ByReplicate = _UNKNOWN
    """The SSB at the first spawning after that year, if the decision stands. NaN unless it was asked for."""


class EffortForecast(NamedTuple):
    """The effort that a manager sets for a fishing year, and the effort and catch forecast to follow."""

    pace: ByReplicate
    """The yearly effort that the fleets are given together, from the decision on."""
    effort: ByReplicate
    """What they spend in the whole year, after closures and limits."""
    tonnes: ByReplicate

    def merged(self, mask: Mask, otherwise: EffortForecast) -> EffortForecast:
        """This forecast in the replicates of `mask`, and another in the rest."""
        return EffortForecast(*merge_rows_by_mask(mask, self, otherwise))


NO_EFFORT_FORECAST = EffortForecast(_UNKNOWN, _UNKNOWN, _UNKNOWN)


class Advice(NamedTuple):
    """The decision that a forecast has found for a target, such as the TAC that gives an F of 0.3."""

    tonnes: ByReplicate
    limit: ByReplicate
    """In words, what will keep the target from being met, such as "another quota". Empty if nothing will."""
    effort_forecast: EffortForecast | None = None
    """None unless the manager sets effort."""

    def merged(self, mask: Mask, otherwise: Advice) -> Advice:
        """This advice in the replicates of `mask`, and another in the rest."""
        effort_forecast = None
        if self.effort_forecast and otherwise.effort_forecast:
            effort_forecast = self.effort_forecast.merged(mask, otherwise.effort_forecast)
        tonnes = np.where(mask, self.tonnes, otherwise.tonnes)
        return Advice(tonnes, np.where(mask, self.limit, otherwise.limit), effort_forecast)


class Forecast(Protocol):
    """One manager's forecast, from the day of a survey through the year that a decision is for.

    A method that takes a `mask` need be right only in those replicates.
    """

    def sets_effort(self) -> bool:
        """Whether the manager will set effort, and not tonnes, when the decision takes effect."""

    def spawning_biomass(self) -> ByReplicate:
        """The SSB at the first spawning after the survey, if the last decision stands until then."""

    def ssb_before_decision(self) -> ByReplicate | None:
        """The SSB of the year decided for, if the stock spawns too early for the decision to change it."""

    def advice_for_fbar(self, fbar: ByReplicate, mask: Mask) -> Advice:
        """The decision that gives an Fbar over the fishing year in which it takes effect."""

    def advice_for_catch(self, tonnes: ByReplicate, mask: Mask) -> Advice:
        """For a manager who sets effort, the effort that takes some tonnes."""

    def forecast_for_effort(self, effort: ByReplicate, mask: Mask) -> EffortForecast:
        """For a manager who sets effort, the pace at which the fleets spend a total in the year."""

    def result_at_fbar(self, fbar: ByReplicate, mask: Mask) -> ForecastResult:
        """What follows from the advice for an Fbar, with the SSB in that year and the next."""

    def reduce_until(
        self, result: ForecastResult, violation: Callable[[ForecastResult], ByReplicate], mask: Mask
    ) -> ForecastResult:
        """Reduce a decision until it meets a constraint, or to zero if nothing does.

        `violation` is above 1 where the constraint is broken, as Blim over the next SSB would be.
        """


type ForecastFactory = Callable[[str, int, PerceivedStock], Forecast]
"""Starts a forecast, given the manager's name, the tick when its decision takes effect, and its estimate."""
