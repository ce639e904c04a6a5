"""Effort rules, which decide how much a fleet fishes.

`EffortRule` is the base class, and a scenario names one of its subclasses under a fleet's `effort` key. A
rule gives the effort of a whole year at the pace that it wants now. The fleet's `FleetController`
(decisions/controller.py) calls the rule and applies any limit on effort. Rules are frozen settings, so what
open access must remember during a run is kept apart, in `OpenAccessState`.
"""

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
from limanda.sim.batch import Number, as_array, safe_divide


@settings
class EffortRule(Settings):
    """The base class of the rules that decide how much a fleet fishes.

    A plain function is the simplest way to write a rule: `Fleet(effort=my_function)`. Write a subclass when
    the rule has parameters of its own, or when scenario files should be able to name it:

    1. Decorate the class with `@settings`, and declare its parameters as annotated fields.
    2. Override `effort`, which is given an `Outlook` and returns the effort of a whole year.
    3. Set the class variable `tag`, which is the rule's name in the log, in error messages and in scenario
       files. With `tag = "my-rule"`, a file can say `effort = { rule = "my-rule" }` once the class has been
       imported.

    Unlike a plain function, `effort` is called once for a whole batch of replicates. Each number by replicate
    in the `Outlook` is then an array, and each array has a leading axis of replicates. A batch of one
    replicate has no such axis. So use `np.where` in place of `if`, and count axes from the end, as in
    `view.catch_rates.max(axis=-1)`. A rule is frozen: keep what it must remember in `view.memory`.
    """

    tag_key: ClassVar[str] = "rule"

    def effort(self, view: Outlook) -> Number:
        """Decide the fleet's effort, at the start of a decision period or after a change within one.

        Parameters
        ----------
        view
            What the fleet knows, for all the replicates of the batch.

        Returns
        -------
        The effort of a whole year at the pace wanted, in the fleet's unit of effort. It is one number, or an
        array with one for each replicate, and must be finite and not negative. A fleet that wants 10 days of
        fishing in each month returns 120. `max_effort` and effort caps are applied afterwards.
        """
        raise NotImplementedError


@settings
class CatchTarget(EffortRule):
    """An effort rule that sets the effort so that the fleet catches a given amount of a stock.

    The effort is solved jointly with all other fleets, and again whenever something changes. So this class
    only holds the keys, and `CatchTargetSolver` (decisions/catch_targets.py) finds the effort. A quota is
    different: it leaves the effort alone, and stops the fleet once the catch is taken.

    Parameters
    ----------
    stock
        The name of the stock.
    tonnes
        The target, as one number or a table by year.
    counts
        What counts towards the target: the whole "catch", the "landings", or the "dead" catch.
    per
        Whether the target is for the "year", or for each decision "period" of the fleet.
    stop_below
        A biomass in tonnes. The target is 0 for a period that starts with less (Laevastu and Marasco 1983).
    """

    stock: str
    tonnes: NumberOrTable
    counts: CountedCatch = "catch"
    per: Literal["year", "period"] = "year"
    stop_below: NonNegative = 0.0

    tag: ClassVar[str] = "catch-target"


@settings
class EnvironmentalEffort(EffortRule):
    """An effort rule in which effort follows the environment (Sissenwine 1977, equation 20).

    The effort of a year is `scale` times the sum of the `factors`.

    Parameters
    ----------
    scale
        The effort a year for each unit of that sum.
    factors
        One `Factor` or more, each on an environmental series and with its own lag.
    """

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
    """An effort rule in which effort grows while fishing makes a profit, and shrinks while it makes a loss.

    Each decision multiplies the effort by exp(response x years x margin). Here years is the length of the
    last period, and the margin is that period's profit over the larger of its revenue and its cost. For
    example, a year with revenue 100 and cost 80 has a margin of 0.2, so effort rises by 10.5% by default.

    Parameters
    ----------
    initial
        The effort a year in the first period.
    response
        How fast effort follows the margin, per year.
    """

    initial: Positive
    response: Positive = 0.5

    tag: ClassVar[str] = "open-access"

    def effort(self, view: Outlook) -> Number:
        if view.revenue is None or view.cost is None:
            return self.initial
        margin = safe_divide(view.revenue - view.cost, np.maximum(view.revenue, view.cost))
        return as_array(view.effort * np.exp(self.response * view.last_period * margin))


@settings
class EffortFunction(EffortRule):
    """An effort rule that calls a user's function. A function given as a fleet's `effort` is wrapped in one.

    Parameters
    ----------
    function
        Takes an `Outlook` and returns the effort of a whole year. It is called once for each replicate,
        unless all the scenario's code is marked `@on_arrays`.
    """

    function: Callable[[Outlook], Number]

    tag: ClassVar[str] = "function"

    def effort(self, view: Outlook) -> Number:
        return cast(Number, call_user_rule(self.function, view))


@define(eq=False)
class OpenAccessState:
    """Remembers the period from which a fleet's `OpenAccess` rule goes on.

    Open access starts from its `initial` effort. After that it goes on from the last period that was mostly
    spent under open access. So a fleet that was given another effort for a while takes up where it left off.
    """

    _last_update_tick: int
    """The time up to which `_net_active_ticks` has been counted."""
    last_period: DecisionPeriod | None = None
    """The last period that was mostly under open access, or None if the rule is to start from `initial`."""
    _initial_effort: float | None = None
    """The `initial` of the latest `OpenAccess` rule."""
    _is_active: bool = False
    """Whether the fleet is under open access now."""
    _net_active_ticks: int = 0
    """The ticks of this period under open access, less those under other rules."""

    def set_effort_rule(self, effort: object, tick: int) -> None:
        """Note the fleet's effort setting from `tick` on. Open access with a new `initial` starts afresh."""
        self._advance_to(tick)
        self._is_active = isinstance(effort, OpenAccess)
        if isinstance(effort, OpenAccess) and not is_same(effort.initial, self._initial_effort):
            self.last_period = None
            self._initial_effort = effort.initial
            self._net_active_ticks = -abs(self._net_active_ticks)

    def begin_period(self, ended: DecisionPeriod | None, tick: int) -> None:
        """Start a new period, and keep the one that has `ended` if it was mostly under open access."""
        self._advance_to(tick)
        if self._net_active_ticks > 0:
            self.last_period = ended
        self._net_active_ticks = 0

    def _advance_to(self, tick: int) -> None:
        self._net_active_ticks += (tick - self._last_update_tick) * (1 if self._is_active else -1)
        self._last_update_tick = tick
