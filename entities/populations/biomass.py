"""A stock without ages while a run is under way."""

from typing import cast

import numpy as np
from attrs import define, field

from limanda.entities.biology.stock import BiomassStock
from limanda.entities.events.signals import AgingTime, MonthEnd
from limanda.entities.events.stocks import Collapsed, Grew
from limanda.entities.parameters.numbers import MAX_MAGNITUDE
from limanda.entities.parameters.values import NumberOrTable
from limanda.entities.populations.population import (
    Biology,
    PerceivedStock,
    Population,
    perceived_fishing_mortality,
)
from limanda.entities.populations.time_steps import WHOLE_YEAR_EDGES
from limanda.sim.batch import Array, Number, collapse_equal_rows, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.errors import InputError
from limanda.sim.reactions import reacts_to


@define(eq=False, repr=False)
class BiomassPopulation(Population[BiomassStock]):
    """The fish of a `BiomassStock`, as one cell of unit weight in each area."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self.state = self._initial_state(self.settings.biomass)
        self.tally("initial", self.state, self.state)
        self._record_opening_biomass(self.state[..., 0])

    def release(self, biomass: Number, area: str | None, reason: str | Array) -> None:
        self.adjust(self.distribute_release(biomass, area), reason)

    def _age(self, event: AgingTime) -> None:
        super()._age(event)
        self._record_opening_biomass(self.state[..., 0])

    def _default_area_shares(self) -> Array:
        """As the first biomass or the carrying capacity is, if either is given by area."""
        cells = self.value_context()
        for each in (self.settings.biomass, self.settings.carrying_capacity):
            if each is None or not cells.is_by_area(each):
                continue
            tonnes = cells.evaluate_amount(each, "")[:, 0]
            return safe_divide(tonnes, tonnes.sum(1, keepdims=True), 1 / len(self.areas))
        return super()._default_area_shares()


@define(eq=False, repr=False)
class MonthlyPopulation(BiomassPopulation):
    """Only fishing reduces it during a month. Everything else in the paper's equation 1 applies at the
    month's end, from the biomass at its start and the month's fishing mortality.
    """

    _month_start_biomass: Array = field(init=False)
    _f_before_month: Array = field(init=False)
    _equilibrium_net_growth: Number = field(init=False)
    """The g - s that keeps the first biomass steady without fishing."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        stock = self.settings
        self._equilibrium_net_growth = -np.log1p(
            -stock.constant_predation / stock._initial_biomass - stock.predation_rate
        )
        self._month_start_biomass, self._f_before_month = self.opening_biomass, np.zeros(1)

    def apply_perceived_stock(self, belief: PerceivedStock) -> None:
        before = self.biomass
        super().apply_perceived_stock(belief)
        self._month_start_biomass = self._month_start_biomass * safe_divide(self.biomass, before)
        self._f_before_month = perceived_fishing_mortality(self._f_before_month, belief.abundance_ratio[:, 0])

    def adjust(self, change: Array, reason: str | Array, cohort: int | None = None) -> None:
        self._month_start_biomass = np.maximum(self._month_start_biomass + change.sum((1, 2)), 0)
        super().adjust(change, reason)

    def _age(self, event: AgingTime) -> None:
        super()._age(event)
        self._f_before_month = np.zeros(1)

    @reacts_to(MonthEnd)
    def _end_month(self, _: MonthEnd) -> None:
        stock, start = self.settings, self._month_start_biomass
        so_far = self.fishing_mortality[:, 0]
        fishing, self._f_before_month = so_far - self._f_before_month, so_far
        predation = np.minimum(stock.constant_predation + stock.predation_rate * start, start)
        relief = stock.stress_compensation * fishing
        net = self._equilibrium_net_growth
        if stock.growth is not None and stock.spawning_stress is not None:
            net, relief = stock.growth - stock.spawning_stress, np.minimum(relief, stock.spawning_stress)
        growth = np.minimum(net + relief + stock.growth_compensation * fishing, 100)
        factor = (1 - safe_divide(predation, start, 1)) * np.exp(growth)
        if self.engine.tick % TICKS_PER_YEAR == 0:
            fall = 1 - self._exploitable_share(so_far / 12) / stock.exploitable_share
            factor = factor * (1 - stock.sex_products * fall)

        before = self.state
        self._transform_state(lambda fish: fish * np.asarray(factor)[:, None, None])
        self._month_start_biomass = self.state.sum((1, 2))
        if self._month_start_biomass.max() > MAX_MAGNITUDE or (
            growth.max() == 100 and self._month_start_biomass.any()
        ):
            raise InputError(f"{self.name} has grown past all bounds; look at its growth and compensation")
        event = Grew(
            entity=self.name,
            biomass=self._month_start_biomass,
            predation=predation,
            change=self._month_start_biomass - before.sum((1, 2)),
            exploitable_share=self._exploitable_share(fishing),
        )
        cause = self.engine.post(event)
        self.tally("grew", self.state - before, self.state, cause)
        self.engine.post(
            Collapsed(entity=self.name, biomass=start), cause, (start > 0) & (predation >= start)
        )

    def _exploitable_share(self, fishing: Array) -> Array:
        return np.maximum(self.settings.exploitable_share - self.settings.exploitable_decline * fishing, 0)

    def _compute_biology(self) -> Biology:
        return Biology(WHOLE_YEAR_EDGES, None, np.zeros((1, 1, 1, 1)), np.ones((1, 1, 1, 1)))


_ZERO_MONTH_TOTALS = np.zeros((1, 3))


@define(eq=False, repr=False)
class LogisticPopulation(BiomassPopulation):
    """dB/dt = r B (1 - B / K) - F B, which to the catch equation is a mortality of -r with crowding r / K.

    An area without any carrying capacity is no habitat: fish do not grow there, or diffuse into it.
    """

    _initial_area_shares: Array = field(init=False)
    _month_totals: Array = field(default=_ZERO_MONTH_TOTALS, init=False)
    """The tonnes that fishing has killed in it, the tonne-years lived, and its years so far."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._initial_area_shares = collapse_equal_rows(
            safe_divide(self.state, self.state.sum(1, keepdims=True))
        )[:, None]

    def accumulate_fishing_mortality(self, killed: Array, lived: Array, years: Array) -> Array:
        """What a stretch adds to the F of several areas together, which is a month's deaths over its mean
        biomass. So it does not depend on where the month is cut.
        """
        before = self._month_totals
        self._month_totals = before + np.stack(np.broadcast_arrays(killed, lived, years), axis=1)
        earlier, later = (
            safe_divide(each[:, :1], each[:, 1:2]) * each[:, 2:] for each in (before, self._month_totals)
        )
        return np.asarray(later - earlier)

    def apply_perceived_stock(self, belief: PerceivedStock) -> None:
        super().apply_perceived_stock(belief)
        if belief.r is not None:
            self._biology = None

    @reacts_to(MonthEnd)
    def _end_month(self, _: MonthEnd) -> None:
        self._month_totals = _ZERO_MONTH_TOTALS

    def _habitat(self) -> Array:
        return collapse_equal_rows((self._carrying_capacity() > 0) | (self._growth_rate() == 0))[:, 0, :, 0]

    def _compute_biology(self) -> Biology:
        capacity, growth = self._carrying_capacity(), self._growth_rate()
        growth = growth if capacity.all() else growth * (capacity > 0)
        return Biology(WHOLE_YEAR_EDGES, None, -growth, np.ones((1, 1, 1, 1)), safe_divide(growth, capacity))

    def _growth_rate(self) -> Array:
        if self._perceived_stock and self._perceived_stock.r is not None:
            return self._perceived_stock.r[:, None, None, None]
        return self.value_context().evaluate(cast(NumberOrTable, self.settings.r), "r")

    def _carrying_capacity(self) -> Array:
        cells, capacity = self.value_context(), cast(NumberOrTable, self.settings.carrying_capacity)
        tonnes = cells.evaluate_amount(capacity, "carrying capacity")
        tonnes = tonnes if cells.is_by_area(capacity) else tonnes * self._initial_area_shares
        if self._perceived_stock and self._perceived_stock.k is not None:
            return np.asarray(
                safe_divide(tonnes, tonnes.sum(2, keepdims=True))
                * self._perceived_stock.k[:, None, None, None]
            )
        return tonnes
