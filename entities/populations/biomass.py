"""Stocks without ages while a run is under way.

`BiomassPopulation` has what the two kinds share. A `BiomassStock` with a growth rate `r` becomes a
`LogisticPopulation`, which is Schaefer's surplus production model. One without `r` becomes a
`MonthlyPopulation`, which is the monthly model of Laevastu and Marasco (1983).
"""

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
from limanda.sim.batch import (
    AreaMask,
    Array,
    ByReplicate,
    ByReplicateAreaCell,
    Number,
    as_array,
    collapse_equal_rows,
    safe_divide,
)
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.errors import InputError
from limanda.sim.reactions import reacts_to


@define(eq=False, repr=False)
class BiomassPopulation(Population[BiomassStock]):
    """The fish of a `BiomassStock`, held as one amount of biomass in each area.

    The stock has a single cell whose weight is 1. So the code that catches numbers of fish serves unchanged.
    """

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self.state = self._initial_state(self.settings.biomass)
        self.tally("initial", self.state, self.state)
        self._record_opening_biomass(self.state[..., 0])

    def release(self, biomass: Number, area: str | None, reason: str | Array) -> None:
        """Add biomass at once, in one area or zone, or else where new fish are usually placed."""
        self.adjust(self.distribute_release(biomass, area), reason)

    def _age(self, event: AgingTime) -> None:
        super()._age(event)
        self._record_opening_biomass(self.state[..., 0])

    def _default_area_shares(self) -> ByReplicateAreaCell:
        """Each area's share of the initial biomass or else of the carrying capacity, if either is by area."""
        context = self.value_context()
        for amount in (self.settings.biomass, self.settings.carrying_capacity):
            if amount is None or not context.is_by_area(amount):
                continue
            tonnes = context.evaluate_amount(amount, "")[:, 0]
            return safe_divide(tonnes, tonnes.sum(1, keepdims=True), 1 / len(self.areas))
        return super()._default_area_shares()


@define(eq=False, repr=False)
class MonthlyPopulation(BiomassPopulation):
    """A biomass stock that changes month by month, after Laevastu and Marasco (1983), equation 1.

    Each month B' = B exp(g - c - s - f), with growth g, predation c, spawning stress s and fishing mortality
    f. Only fishing reduces the stock during a month. The other terms apply at the month's end, and are worked
    out from the biomass at its start and from its fishing mortality. `BiomassStock` describes the terms.
    """

    _month_start_biomass: ByReplicate = field(init=False)
    _f_before_month: ByReplicate = field(init=False)
    """The F that had accumulated since 1 January when this month began."""
    _equilibrium_net_growth: Number = field(init=False)
    """The value of g - s that keeps the initial biomass steady without fishing."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        stock = self.settings
        self._equilibrium_net_growth = -np.log1p(
            -stock.constant_predation / stock._initial_biomass - stock.predation_rate
        )
        self._month_start_biomass = self.opening_biomass
        self._f_before_month = np.zeros(1)

    def apply_perceived_stock(self, belief: PerceivedStock) -> None:
        before = self.biomass
        super().apply_perceived_stock(belief)
        self._month_start_biomass = self._month_start_biomass * safe_divide(self.biomass, before)
        self._f_before_month = perceived_fishing_mortality(self._f_before_month, belief.abundance_ratio[:, 0])

    def adjust(self, change: ByReplicateAreaCell, reason: str | Array, cohort: int | None = None) -> None:
        """Add or remove biomass at once. For predation, the change counts as made at the month's start."""
        self._month_start_biomass = np.maximum(self._month_start_biomass + change.sum((1, 2)), 0)
        super().adjust(change, reason)

    def _age(self, event: AgingTime) -> None:
        super()._age(event)
        self._f_before_month = np.zeros(1)

    @reacts_to(MonthEnd)
    def _end_month(self, _: MonthEnd) -> None:
        """Apply the month's growth, predation and spawning stress, and log the result."""
        stock = self.settings
        start_biomass = self._month_start_biomass
        year_f = self.fishing_mortality[:, 0]
        month_f = year_f - self._f_before_month
        self._f_before_month = year_f

        predation = np.minimum(stock.constant_predation + stock.predation_rate * start_biomass, start_biomass)
        stress_relief = stock.stress_compensation * month_f
        net_growth = self._equilibrium_net_growth
        if stock.growth is not None and stock.spawning_stress is not None:
            net_growth = stock.growth - stock.spawning_stress
            stress_relief = np.minimum(stress_relief, stock.spawning_stress)
        growth = net_growth + stress_relief + stock.growth_compensation * month_f
        growth = np.minimum(growth, 100)  # The cap prevents an overflow. Reaching it is an error, below.
        factor = (1 - safe_divide(predation, start_biomass, 1)) * np.exp(growth)
        is_year_end = self.engine.tick % TICKS_PER_YEAR == 0
        if is_year_end:
            fall_in_exploitable_share = 1 - self._exploitable_share(year_f / 12) / stock.exploitable_share
            factor = factor * (1 - stock.sex_products * fall_in_exploitable_share)

        before = self.state
        self._transform_state(lambda fish: fish * as_array(factor)[:, None, None])
        end_biomass = self.state.sum((1, 2))
        self._month_start_biomass = end_biomass
        if end_biomass.max() > MAX_MAGNITUDE or (growth.max() == 100 and end_biomass.any()):
            raise InputError(f"{self.name} has grown past all bounds; look at its growth and compensation")
        event = Grew(
            entity=self.name,
            biomass=end_biomass,
            predation=predation,
            change=end_biomass - before.sum((1, 2)),
            exploitable_share=self._exploitable_share(month_f),
        )
        cause = self.engine.post(event)
        self.tally("grew", self.state - before, self.state, cause)
        has_collapsed = (start_biomass > 0) & (predation >= start_biomass)
        self.engine.post(Collapsed(entity=self.name, biomass=start_biomass), cause, has_collapsed)

    def _exploitable_share(self, month_f: ByReplicate) -> ByReplicate:
        """The share of the biomass that is exploitable, which falls as the monthly F rises."""
        return np.maximum(self.settings.exploitable_share - self.settings.exploitable_decline * month_f, 0)

    def _compute_biology(self) -> Biology:
        return Biology(
            WHOLE_YEAR_EDGES,
            lengths=None,
            natural_mortality=np.zeros((1, 1, 1, 1)),
            weight=np.ones((1, 1, 1, 1)),
        )


_ZERO_MONTH_TOTALS = np.zeros((1, 3))


@define(eq=False, repr=False)
class LogisticPopulation(BiomassPopulation):
    """A biomass stock that grows logistically in each area: dB/dt = r B (1 - B / K) - F B.

    The catch equation solves this exactly between events. It sees the growth as a natural mortality of -r,
    and a further mortality of r / K for each unit of biomass. An area whose carrying capacity K is 0 is not
    habitat: fish neither grow there nor diffuse into it.
    """

    _initial_area_shares: Array = field(init=False)
    """Each area's share of the initial biomass, by which a K that is not given by area is shared out."""
    _month_totals: Array = field(default=_ZERO_MONTH_TOTALS, init=False)
    """The month's sums so far, over (replicate, 3): tonnes killed by fishing, tonne-years lived and years."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        shares = safe_divide(self.state, self.state.sum(1, keepdims=True))
        self._initial_area_shares = collapse_equal_rows(shares)[:, None]

    def accumulate_fishing_mortality(
        self, killed: ByReplicate, lived: ByReplicate, years: ByReplicate
    ) -> Array:
        """Add an interval to the month's totals, and return what it adds to F, over (replicate, 1).

        Over several areas together, a month's F is its deaths from fishing over its mean biomass. So F does
        not depend on where events cut the month. `killed` is the tonnes that fishing killed in the interval,
        `lived` is the tonne-years that the stock lived in it, and `years` is its length.
        """
        before = self._month_totals
        after = before + np.stack(np.broadcast_arrays(killed, lived, years), axis=1)
        self._month_totals = after
        f_before = safe_divide(before[:, :1], before[:, 1:2]) * before[:, 2:]
        f_after = safe_divide(after[:, :1], after[:, 1:2]) * after[:, 2:]
        return as_array(f_after - f_before)

    def apply_perceived_stock(self, belief: PerceivedStock) -> None:
        super().apply_perceived_stock(belief)
        if belief.r is not None:
            self._biology = None

    @reacts_to(MonthEnd)
    def _end_month(self, _: MonthEnd) -> None:
        self._month_totals = _ZERO_MONTH_TOTALS

    def _habitat(self) -> AreaMask:
        is_habitat = (self._carrying_capacity() > 0) | (self._growth_rate() == 0)
        return collapse_equal_rows(is_habitat)[:, 0, :, 0]

    def _compute_biology(self) -> Biology:
        """Express logistic growth as the mortality rates that the catch equation works with."""
        capacity = self._carrying_capacity()
        growth_rate = self._growth_rate()
        if not capacity.all():
            growth_rate = growth_rate * (capacity > 0)
        return Biology(
            WHOLE_YEAR_EDGES,
            lengths=None,
            natural_mortality=-growth_rate,
            weight=np.ones((1, 1, 1, 1)),
            density_mortality=safe_divide(growth_rate, capacity),
        )

    def _growth_rate(self) -> Array:
        """The rate r per year, over (replicate, 1, area, 1). A forecast uses the manager's estimate."""
        if self._perceived_stock and self._perceived_stock.r is not None:
            return self._perceived_stock.r[:, None, None, None]
        return self.value_context().evaluate(cast(NumberOrTable, self.settings.r), "r")

    def _carrying_capacity(self) -> Array:
        """The capacity K over (replicate, 1, area, 1). A forecast scales it to the manager's estimate."""
        context = self.value_context()
        capacity = cast(NumberOrTable, self.settings.carrying_capacity)
        tonnes = context.evaluate_amount(capacity, "carrying capacity")
        if not context.is_by_area(capacity):
            tonnes = tonnes * self._initial_area_shares
        if self._perceived_stock and self._perceived_stock.k is not None:
            shares = safe_divide(tonnes, tonnes.sum(2, keepdims=True))
            return as_array(shares * self._perceived_stock.k[:, None, None, None])
        return tonnes
