"""What a fleet remembers of its past decision periods, and can foresee of the present one.

A fleet's year is cut into `decisions_per_year` equal periods. `FleetMemory` adds up the fishing of the
present period, and sums it up as a `DecisionPeriod` when the period ends. Each `FleetController` has one
`FleetMemory`, which the fleet's rules see through an `Outlook`.

"Yields" are tables whose last axis has landings, discards, revenue and so on (see fishing/gear.py).
See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.fishing.dynamics import ExpectedYield, FishingDynamics
from limanda.entities.fishing.fleet_state import EffortSpent, FleetState
from limanda.entities.fishing.gear import REVENUE
from limanda.sim.batch import Array, ByReplicate, ByReplicateArea, Mask, Number, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR, evenly_spaced_dates
from limanda.sim.order import Phase


class DecisionPeriod(NamedTuple):
    """A summary of one finished decision period of a fleet.

    `level` and `shares` are means over the period, however often the fleet changed them.
    """

    years: float
    """The length of the period."""
    level: ByReplicate
    """The effort a year that the fleet wanted, before any cap cut it."""
    shares: ByReplicateArea
    """Each area's share of the planned effort, which includes effort that was lost to a closure."""
    revenue: ByReplicate
    """The fleet's total in the period, as is `cost`."""
    cost: ByReplicate
    yields: dict[str, Array]
    """Each stock's mean yields from a unit of effort, over (replicate, area, yield)."""
    has_observed_yields: Mask
    """The replicates in which `yields` is known, because this period or an earlier one had an open season."""


@define(eq=False)
class _PeriodTotals:
    """The running totals of the present decision period."""

    yields: dict[str, Array] = field(factory=dict)
    """By stock, what one unit of yearly effort would have yielded so far, over (replicate, area, yield)."""
    effort_fraction: Number = 0.0
    """The part of a year's effort that has fallen in the period so far, such as 0.25 after a quarter."""
    wanted_effort: Number = 0.0
    """The effort that the fleet would have spent without a cap, over (replicate, 1)."""
    planned_effort: Number = 0.0
    """The effort that was spent or lost to a closure, over (replicate, area)."""
    revenue: ByReplicate = field(factory=lambda: np.zeros(1))
    cost: ByReplicate = field(factory=lambda: np.zeros(1))


@define(eq=False)
class FleetMemory:
    """One fleet's record of its decision periods: the present one's dates, and summaries of past ones."""

    fleet: FleetState
    _dynamics: FishingDynamics
    _periods_per_year: int = field(default=1, init=False)
    _recalls_last_year: bool = field(default=False, init=False)
    """Whether the rules look back on the same period of last year, and not on the period just ended."""
    start: int = field(default=0, init=False)
    """The tick at which the present period began."""
    stop: int = field(default=0, init=False)
    """The tick at which the present period will end."""
    last_period: DecisionPeriod | None = field(default=None, init=False)
    """The period that ended last, or None during the first."""
    _period_by_season: dict[int, DecisionPeriod] = field(factory=dict, init=False)
    """The latest finished period under each `season_key`."""
    _totals: _PeriodTotals = field(factory=_PeriodTotals, init=False)

    @property
    def recalled_period(self) -> DecisionPeriod | None:
        """The past period that the fleet's `recall` key picks, or None if there is none yet."""
        return self._period_by_season.get(self.season_key)

    def known_yields(self) -> Mapping[str, Array]:
        """Give the yields of a unit of effort that the fleet knows, by stock over (replicate, area, yield).

        They are the recalled period's. Until there is one, they are what a first unit of effort would yield
        now, with no fleet fishing.
        """
        past = self.recalled_period
        if past is not None and past.has_observed_yields.all():
            return past.yields
        no_fishing = dict.fromkeys(self._dynamics.efforts(), np.zeros((1, 1)))
        first_unit_yields = self.expected_yield().yields(no_fishing)
        if past is None:
            return first_unit_yields
        return _select_yields(past.has_observed_yields, past.yields, first_unit_yields)

    def expected_yield(self) -> ExpectedYield:
        """Give the means to predict the fleet's yields in the rest of the present period, at any effort."""
        return self._dynamics.expected_yield(self.fleet, self.stop)

    def record_interval(self, interval: EffortSpent) -> None:
        """Add the fishing between two events to the totals of the present period."""
        fleet, totals = self.fleet, self._totals
        for stock, yields in interval.yields.items():
            totals.yields[stock] = totals.yields.get(stock, 0.0) + yields
            totals.revenue = totals.revenue + (yields[..., REVENUE] * fleet.efforts).sum(1)
        if isinstance(interval.cost, np.ndarray):
            totals.cost = totals.cost + interval.cost.sum(1)
        fraction = interval.effort_fraction
        totals.effort_fraction = totals.effort_fraction + fraction
        totals.wanted_effort = totals.wanted_effort + fleet.desired_effort[:, None] * fraction
        totals.planned_effort = totals.planned_effort + fleet.planned_efforts * fraction

    def begin_period(self) -> None:
        """Store a summary of the period that has just ended, if any, and start the next."""
        if self._totals.yields:
            self.last_period = self._period_by_season[self.season_key] = self._summarise_period()
            self._totals = _PeriodTotals()
        self.start = self.fleet.engine.tick
        self.stop = self._next_decision_tick()

    def set_decision_schedule(self, periods_per_year: int, *, recalls_last_year: bool) -> None:
        """Set how often the fleet decides, and which period it recalls.

        If the fleet comes to decide more often, the present period ends sooner.
        """
        self._periods_per_year = periods_per_year
        self._recalls_last_year = recalls_last_year
        self.stop = min(self.stop, self._next_decision_tick())

    def _summarise_period(self) -> DecisionPeriod:
        """Turn the totals of the period that is ending into means."""
        fleet, totals = self.fleet, self._totals
        per_effort = safe_divide(1.0, totals.effort_fraction).reshape(-1, 1, 1)
        yields = {stock: total * per_effort for stock, total in totals.yields.items()}

        # A closed season shows no catch rates, so what the fleet knew before it stands.
        has_observed = np.ravel(totals.effort_fraction) > 0
        earlier = self.recalled_period
        if earlier is not None and not has_observed.all():
            yields = _select_yields(has_observed, yields, earlier.yields)
            has_observed = has_observed | earlier.has_observed_yields

        level = safe_divide(totals.wanted_effort, totals.effort_fraction, fleet.desired_effort[:, None])[:, 0]
        planned_in_all_areas = np.sum(totals.planned_effort, axis=1, keepdims=True)
        return DecisionPeriod(
            years=(fleet.engine.tick - self.start) / TICKS_PER_YEAR,
            level=level,
            shares=safe_divide(totals.planned_effort, planned_in_all_areas, fleet.area_shares),
            revenue=totals.revenue,
            cost=totals.cost,
            yields=yields,
            has_observed_yields=has_observed,
        )

    def _next_decision_tick(self) -> int:
        return self.fleet.engine.next_tick(evenly_spaced_dates(self._periods_per_year), Phase.FLEET_DECISIONS)

    @property
    def season_key(self) -> int:
        """The key under which the present period is remembered.

        It is the period's start within the year if the fleet recalls last year, and otherwise always 0.
        """
        return self.start % TICKS_PER_YEAR if self._recalls_last_year else 0


def _select_yields(mask: Mask, marked: Mapping[str, Array], others: Mapping[str, Array]) -> dict[str, Array]:
    """Take each stock's yields from `marked` in the replicates of `mask`, and from `others` in the rest."""
    return {stock: np.where(mask[:, None, None], yields, others[stock]) for stock, yields in marked.items()}
