"""Rules for how much a fleet fishes. Each gives the effort of a whole year at the present pace."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, cast

import numpy as np

from limanda.entities.behaviour.outlook import Outlook, consult
from limanda.entities.fishing.gear import Counts
from limanda.entities.parameters.environment import Factor
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, Positive
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import Yearly
from limanda.sim.batch import Number, ratio


@settings
class EffortRule(Settings):
    tag_key: ClassVar[str] = "rule"

    def effort(self, view: Outlook) -> Number:
        raise NotImplementedError


@settings
class CatchTarget(EffortRule):
    """The effort that makes the fleet's catch or landings of a stock come out at `tonnes`.

    It is solved jointly with all other fleets, and again whenever something changes. The target is for the
    year, or with `per="period"` for each of the fleet's decision periods. It is 0 for a period that starts
    with less biomass than `stop_below` (Laevastu and Marasco 1983).
    """

    stock: str
    tonnes: Yearly
    counts: Counts = "catch"
    per: Literal["year", "period"] = "year"
    stop_below: NonNegative = 0.0

    tag: ClassVar[str] = "catch-target"


@settings
class EnvironmentalEffort(EffortRule):
    """`scale` times the sum of some lagged environmental factors (Sissenwine 1977, equation 20)."""

    scale: NonNegative
    factors: Sequence[Factor]

    tag: ClassVar[str] = "environment"

    def _check(self) -> None:
        if not self.factors:
            raise SettingError("expected at least one factor", "factors")

    def effort(self, view: Outlook) -> Number:
        return self.scale * sum(factor.at(view.environment, view.year) for factor in self.factors)


@settings
class OpenAccess(EffortRule):
    """Effort grows while it pays, and shrinks while it does not.

    Each period multiplies it by exp(response x years x margin), where the margin is last period's profit
    over the larger of its revenue and its cost.
    """

    initial: Positive
    response: Positive = 0.5

    tag: ClassVar[str] = "open-access"

    def effort(self, view: Outlook) -> Number:
        if view.revenue is None or view.cost is None:
            return self.initial
        margin = ratio(view.revenue - view.cost, np.maximum(view.revenue, view.cost))
        return np.asarray(view.effort * np.exp(self.response * view.last_period * margin))


@settings
class EffortFunction(EffortRule):
    """Your own rule: `function(view)` gives the effort, from an `Outlook`."""

    function: Callable[[Outlook], Number]

    tag: ClassVar[str] = "function"

    def effort(self, view: Outlook) -> Number:
        return cast(Number, consult(self.function, view))
