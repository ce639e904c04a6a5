"""A fleet's decision periods: what it remembers of past ones, and can foresee of the present one."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.fishing.dynamics import ExpectedYield, FishingDynamics
from limanda.entities.fishing.fleet_state import EffortSpent, FleetState
from limanda.entities.fishing.gear import REVENUE
from limanda.sim.batch import Array, Mask, Number, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR, evenly_spaced_dates
from limanda.sim.order import Phase


class DecisionPeriod(NamedTuple):
    """A whole period of a fleet. `level` and `shares` are its means, however often the fleet changed them."""

    years: float
    level: Array
    shares: Array
    revenue: Array
    cost: Array
    yields: dict[str, Array]
    """Each stock's mean yields from a unit of effort, over (replicate, area, yield)."""
    has_observed_yields: Array
    """The replicates in which it, or one before it, was open enough to show those."""


@define(eq=False)
class _PeriodTotals:
    """Of the period so far. `time` is the part of a year's effort that has fallen in it."""

    yields: dict[str, Array] = field(factory=dict)
    effort_fraction: Number = 0.0
    wanted_effort: Number = 0.0
    planned_effort: Number = 0.0
    revenue: Array = field(factory=lambda: np.zeros(1))
    cost: Array = field(factory=lambda: np.zeros(1))


@define(eq=False)
class FleetMemory:
    fleet: FleetState
    _dynamics: FishingDynamics
    _periods_per_year: int = field(default=1, init=False)
    _recalls_last_year: bool = field(default=False, init=False)
    start: int = field(default=0, init=False)
    stop: int = field(default=0, init=False)
    """The ticks of the present period."""
    last_period: DecisionPeriod | None = field(default=None, init=False)
    _period_by_season: dict[int, DecisionPeriod] = field(factory=dict, init=False)
    _totals: _PeriodTotals = field(factory=_PeriodTotals, init=False)

    @property
    def recalled_period(self) -> DecisionPeriod | None:
        return self._period_by_season.get(self.season_key)

    def known_yields(self) -> Mapping[str, Array]:
        """Those of the period that it recalls or, until it has one, those of a first unit of effort now."""
        past = self.recalled_period
        if past is not None and past.has_observed_yields.all():
            return past.yields
        first = self.expected_yield().yields(dict.fromkeys(self._dynamics.efforts(), np.zeros((1, 1))))
        return first if past is None else _select_yields(past.has_observed_yields, past.yields, first)

    def expected_yield(self) -> ExpectedYield:
        """The rest of the present period."""
        return self._dynamics.expected_yield(self.fleet, self.stop)

    def record_interval(self, stretch: EffortSpent) -> None:
        fleet, totals, time = self.fleet, self._totals, stretch.effort_fraction
        for stock, each in stretch.yields.items():
            totals.yields[stock] = totals.yields.get(stock, 0.0) + each
            totals.revenue = totals.revenue + (each[..., REVENUE] * fleet.efforts).sum(1)
        if isinstance(stretch.cost, np.ndarray):
            totals.cost = totals.cost + stretch.cost.sum(1)
        totals.effort_fraction = totals.effort_fraction + time
        totals.wanted_effort = totals.wanted_effort + fleet.desired_effort[:, None] * time
        totals.planned_effort = totals.planned_effort + fleet.planned_efforts * time

    def begin_period(self) -> None:
        if self._totals.yields:
            self.last_period = self._period_by_season[self.season_key] = self._summarise_period()
            self._totals = _PeriodTotals()
        self.start = self.fleet.engine.tick
        self.stop = self._next_decision_tick()

    def set_decision_schedule(self, periods_per_year: int, *, recalls_last_year: bool) -> None:
        """If the fleet comes to decide more often, the present period ends sooner."""
        self._periods_per_year, self._recalls_last_year = periods_per_year, recalls_last_year
        self.stop = min(self.stop, self._next_decision_tick())

    def _summarise_period(self) -> DecisionPeriod:
        fleet, totals, earlier = self.fleet, self._totals, self.recalled_period
        # A closed season teaches nothing, so what the fleet knew before it stands.
        per_effort, taught = (
            safe_divide(1.0, totals.effort_fraction).reshape(-1, 1, 1),
            np.ravel(totals.effort_fraction) > 0,
        )
        yields = {stock: each * per_effort for stock, each in totals.yields.items()}
        if earlier is not None and not taught.all():
            yields, taught = (
                _select_yields(taught, yields, earlier.yields),
                taught | earlier.has_observed_yields,
            )
        level = safe_divide(totals.wanted_effort, totals.effort_fraction, fleet.desired_effort[:, None])[:, 0]
        shares = safe_divide(
            totals.planned_effort, np.sum(totals.planned_effort, axis=1, keepdims=True), fleet.area_shares
        )
        years = (fleet.engine.tick - self.start) / TICKS_PER_YEAR
        return DecisionPeriod(years, level, shares, totals.revenue, totals.cost, yields, taught)

    def _next_decision_tick(self) -> int:
        return self.fleet.engine.next_tick(evenly_spaced_dates(self._periods_per_year), Phase.FLEET_DECISIONS)

    @property
    def season_key(self) -> int:
        return self.start % TICKS_PER_YEAR if self._recalls_last_year else 0


def _select_yields(mask: Mask, these: Mapping[str, Array], others: Mapping[str, Array]) -> dict[str, Array]:
    return {stock: np.where(mask[:, None, None], each, others[stock]) for stock, each in these.items()}
