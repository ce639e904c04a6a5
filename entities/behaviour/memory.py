"""A fleet's decision periods: what it remembers of past ones, and can foresee of the present one."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.fishing.dynamics import ExpectedYield, FishingDynamics
from limanda.entities.fishing.fleet_state import EffortSpent, FleetState
from limanda.entities.fishing.gear import REVENUE
from limanda.sim.batch import Array, Number, safe_divide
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
    taught: Array
    """The replicates in which it, or one before it, was open enough to show those."""


@define(eq=False)
class _Totals:
    """Of the period so far. `time` is the part of a year's effort that has fallen in it."""

    yields: dict[str, Array] = field(factory=dict)
    time: Number = 0.0
    wanted: Number = 0.0
    placed: Number = 0.0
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
    last: DecisionPeriod | None = field(default=None, init=False)
    _by_season: dict[int, DecisionPeriod] = field(factory=dict, init=False)
    _totals: _Totals = field(factory=_Totals, init=False)

    @property
    def recalled(self) -> DecisionPeriod | None:
        return self._by_season.get(self.season)

    def known_yields(self) -> Mapping[str, Array]:
        """Those of the period that it recalls or, until it has one, those of a first unit of effort now."""
        past = self.recalled
        if past is not None and past.taught.all():
            return past.yields
        first = self.prospect().yields(dict.fromkeys(self._dynamics.efforts(), np.zeros((1, 1))))
        return first if past is None else _either(past.taught, past.yields, first)

    def prospect(self) -> ExpectedYield:
        """The rest of the present period."""
        return self._dynamics.prospect(self.fleet, self.stop)

    def add(self, stretch: EffortSpent) -> None:
        fleet, totals, time = self.fleet, self._totals, stretch.time
        for stock, each in stretch.yields.items():
            totals.yields[stock] = totals.yields.get(stock, 0.0) + each
            totals.revenue = totals.revenue + (each[..., REVENUE] * fleet.efforts).sum(1)
        if isinstance(stretch.cost, np.ndarray):
            totals.cost = totals.cost + stretch.cost.sum(1)
        totals.time = totals.time + time
        totals.wanted = totals.wanted + fleet.wanted[:, None] * time
        totals.placed = totals.placed + fleet.planned * time

    def begin_period(self) -> None:
        if self._totals.yields:
            self.last = self._by_season[self.season] = self._sum_up()
            self._totals = _Totals()
        self.start = self.fleet.engine.tick
        self.stop = self._next_decision()

    def set_rhythm(self, periods_per_year: int, *, recalls_last_year: bool) -> None:
        """If the fleet comes to decide more often, the present period ends sooner."""
        self._periods_per_year, self._recalls_last_year = periods_per_year, recalls_last_year
        self.stop = min(self.stop, self._next_decision())

    def _sum_up(self) -> DecisionPeriod:
        fleet, totals, earlier = self.fleet, self._totals, self.recalled
        # A closed season teaches nothing, so what the fleet knew before it stands.
        per_effort, taught = safe_divide(1.0, totals.time).reshape(-1, 1, 1), np.ravel(totals.time) > 0
        yields = {stock: each * per_effort for stock, each in totals.yields.items()}
        if earlier is not None and not taught.all():
            yields, taught = _either(taught, yields, earlier.yields), taught | earlier.taught
        level = safe_divide(totals.wanted, totals.time, fleet.wanted[:, None])[:, 0]
        shares = safe_divide(totals.placed, np.sum(totals.placed, axis=1, keepdims=True), fleet.shares)
        years = (fleet.engine.tick - self.start) / TICKS_PER_YEAR
        return DecisionPeriod(years, level, shares, totals.revenue, totals.cost, yields, taught)

    def _next_decision(self) -> int:
        return self.fleet.engine.next_tick(evenly_spaced_dates(self._periods_per_year), Phase.FLEET_DECISIONS)

    @property
    def season(self) -> int:
        return self.start % TICKS_PER_YEAR if self._recalls_last_year else 0


def _either(mask: Array, these: Mapping[str, Array], others: Mapping[str, Array]) -> dict[str, Array]:
    return {stock: np.where(mask[:, None, None], each, others[stock]) for stock, each in these.items()}
