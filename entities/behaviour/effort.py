"""Rules for how much a fleet fishes. Each gives the effort of a whole year at the present pace."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, cast

import numpy as np
from attrs import define

from limanda.entities.behaviour.memory import DecisionPeriod
from limanda.entities.behaviour.outlook import Outlook, call_user_rule
from limanda.entities.fishing.gear import CountedCatch
from limanda.entities.parameters.environment import Factor
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import is_same
from limanda.entities.parameters.numbers import NonNegative, Positive
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import NumberOrTable
from limanda.sim.batch import Number, safe_divide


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
    tonnes: NumberOrTable
    counts: CountedCatch = "catch"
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
        margin = safe_divide(view.revenue - view.cost, np.maximum(view.revenue, view.cost))
        return np.asarray(view.effort * np.exp(self.response * view.last_period * margin))


@settings
class EffortFunction(EffortRule):
    """Your own rule: `function(view)` gives the effort, from an `Outlook`."""

    function: Callable[[Outlook], Number]

    tag: ClassVar[str] = "function"

    def effort(self, view: Outlook) -> Number:
        return cast(Number, call_user_rule(self.function, view))


@define(eq=False)
class OpenAccessState:
    """Open access starts from its `initial` effort, and goes on from the last period that it mostly governed.

    So a fleet that was held to another effort for a while takes up where it left off.
    """

    _last_update_tick: int
    last_period: DecisionPeriod | None = None
    _initial_effort: float | None = None
    _is_active: bool = False
    _net_active_ticks: int = 0
    """The ticks of this period under open access, less those under other rules."""

    def set_effort_rule(self, effort: object, tick: int) -> None:
        self._advance_to(tick)
        self._is_active = isinstance(effort, OpenAccess)
        if isinstance(effort, OpenAccess) and not is_same(effort.initial, self._initial_effort):
            self.last_period, self._initial_effort, self._net_active_ticks = (
                None,
                effort.initial,
                -abs(self._net_active_ticks),
            )

    def begin_period(self, ended: DecisionPeriod | None, tick: int) -> None:
        self._advance_to(tick)
        if self._net_active_ticks > 0:
            self.last_period = ended
        self._net_active_ticks = 0

    def _advance_to(self, tick: int) -> None:
        self._net_active_ticks += (tick - self._last_update_tick) * (1 if self._is_active else -1)
        self._last_update_tick = tick
