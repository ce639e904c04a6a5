"""A fleet's decision periods: what it remembers of past ones, and can foresee of the present one."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.fishing.gear import REVENUE
from limanda.entities.fishing.harvest import Harvest
from limanda.entities.fishing.passage import Prospect
from limanda.sim.batch import Array, Number, ratio
from limanda.sim.clock import TICKS_PER_YEAR, equal_parts
from limanda.sim.copying import USERS
from limanda.sim.phases import Phase


class Period(NamedTuple):
    years: float
    level: Array
    shares: Array
    revenue: Array
    cost: Array
    yields: dict[str, Array] | None
    """Each stock's mean yields from a unit of effort, over (replicate, area, yield)."""


@define(eq=False)
class Experience:
    fleet: ActiveFleet
    _harvest: Harvest
    _periods_per_year: int = field(default=1, init=False)
    _recalls_last_year: bool = field(default=False, init=False)
    start: int = field(default=0, init=False)
    stop: int = field(default=0, init=False)
    """The ticks of the present period."""
    last: Period | None = field(default=None, init=False)
    _by_season: dict[int, Period] = field(factory=dict, init=False)
    _notes: dict[int, dict[str, Any]] = field(factory=lambda: defaultdict(dict), init=False, metadata=USERS)
    _yields: dict[str, Array] = field(factory=dict, init=False)
    _time: Number = field(default=0.0, init=False)
    _revenue: Array = field(factory=lambda: np.zeros(1), init=False)
    _cost: Array = field(factory=lambda: np.zeros(1), init=False)

    @property
    def recalled(self) -> Period | None:
        return self._by_season.get(self._season)

    @property
    def notes(self) -> dict[str, Any]:
        return self._notes[self._season]

    def known_yields(self) -> Mapping[str, Array]:
        """Those of the period that it recalls or, until it has one, those of a first unit of effort now."""
        past = self.recalled
        if past is not None and past.yields is not None:
            return past.yields
        return self.prospect().yields(dict.fromkeys(self._harvest.efforts(), np.zeros((1, 1))))

    def prospect(self) -> Prospect:
        """The rest of the present period."""
        return self._harvest.prospect(self.fleet, self.stop)

    def add(self, yields: Mapping[str, Array], time: Number) -> None:
        """Take in a stretch of fishing, given the yields of one unit of yearly effort in it."""
        fleet = self.fleet
        for stock, each in yields.items():
            self._yields[stock] = self._yields.get(stock, 0.0) + each
            self._revenue = self._revenue + (each[..., REVENUE] * fleet.efforts).sum(1)
        self._cost = self._cost + (fleet.efforts * fleet.costs * time).sum(1)
        self._time = self._time + time

    def begin_period(self) -> None:
        fleet, engine = self.fleet, self.fleet.engine
        if self._yields:
            earlier = self.recalled
            # A closed season teaches nothing, so what the fleet knew before it stands.
            yields = None if earlier is None else earlier.yields
            if np.any(self._time):
                per_effort = ratio(1.0, self._time).reshape(-1, 1, 1)
                yields = {stock: each * per_effort for stock, each in self._yields.items()}
            self.last = Period(
                (engine.tick - self.start) / TICKS_PER_YEAR,
                fleet.wanted,
                fleet.shares,
                self._revenue,
                self._cost,
                yields,
            )
            self._by_season[self._season] = self.last
            self._yields, self._time, self._revenue, self._cost = {}, 0.0, np.zeros(1), np.zeros(1)
        self.start = engine.tick
        self.stop = self._next_decision()

    def set_rhythm(self, periods_per_year: int, *, recalls_last_year: bool) -> None:
        """If the fleet comes to decide more often, the present period ends sooner."""
        self._periods_per_year, self._recalls_last_year = periods_per_year, recalls_last_year
        self.stop = min(self.stop, self._next_decision())

    def _next_decision(self) -> int:
        return self.fleet.engine.next_tick(equal_parts(self._periods_per_year), Phase.FLEET_DECISIONS)

    @property
    def _season(self) -> int:
        return self.start % TICKS_PER_YEAR if self._recalls_last_year else 0
