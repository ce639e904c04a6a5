"""A biomass stock that changes month by month (Laevastu and Marasco 1983)."""

import numpy as np
from attrs import define, field

from limanda.entities.events.calendar import Aging, MonthEnd
from limanda.entities.events.stocks import Collapsed, Grew
from limanda.entities.parameters.numbers import LARGEST
from limanda.entities.populations.belief import PerceivedStock
from limanda.entities.populations.biomass_population import BiomassPopulation
from limanda.entities.populations.population import Biology, f_as_seen
from limanda.entities.populations.steps import WHOLE_YEAR
from limanda.sim.batch import Array, Number, ratio
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.errors import InputError
from limanda.sim.reactions import reacts_to


@define(eq=False, repr=False)
class MonthlyPopulation(BiomassPopulation):
    """Only fishing reduces it during a month. Everything else in the paper's equation 1 applies at the
    month's end, from the biomass at its start and the month's fishing mortality.
    """

    _month_biomass: Array = field(init=False)
    _earlier_mortality: Array = field(init=False)
    _balance: Number = field(init=False)
    """The g - s that keeps the first biomass steady without fishing."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        stock = self.settings
        self._balance = -np.log1p(-stock.constant_predation / stock._first_biomass - stock.predation_rate)
        self._month_biomass, self._earlier_mortality = self.opening_biomass, np.zeros(1)

    def take_as_seen(self, belief: PerceivedStock) -> None:
        before = self.biomass
        super().take_as_seen(belief)
        self._month_biomass = self._month_biomass * ratio(self.biomass, before)
        self._earlier_mortality = f_as_seen(self._earlier_mortality, belief.error[:, 0])

    def adjust(self, change: Array, reason: str | Array, cohort: int | None = None) -> None:
        self._month_biomass = np.maximum(self._month_biomass + change.sum((1, 2)), 0)
        super().adjust(change, reason)

    def _age(self, event: Aging) -> None:
        super()._age(event)
        self._earlier_mortality = np.zeros(1)

    @reacts_to(MonthEnd)
    def _end_month(self, _: MonthEnd) -> None:
        stock, start = self.settings, self._month_biomass
        so_far = self.fishing_mortality[:, 0]
        fishing, self._earlier_mortality = so_far - self._earlier_mortality, so_far
        predation = np.minimum(stock.constant_predation + stock.predation_rate * start, start)
        relief = stock.stress_compensation * fishing
        net = self._balance
        if stock.growth is not None and stock.spawning_stress is not None:
            net, relief = stock.growth - stock.spawning_stress, np.minimum(relief, stock.spawning_stress)
        growth = np.minimum(net + relief + stock.growth_compensation * fishing, 100)
        factor = (1 - ratio(predation, start, 1)) * np.exp(growth)
        if self.engine.tick % TICKS_PER_YEAR == 0:
            fall = 1 - self._exploitable(so_far / 12) / stock.exploitable_share
            factor = factor * (1 - stock.sex_products * fall)

        before = self.state
        self._transform(lambda fish: fish * np.asarray(factor)[:, None, None])
        self._month_biomass = self.state.sum((1, 2))
        if self._month_biomass.max() > LARGEST or (growth.max() == 100 and self._month_biomass.any()):
            raise InputError(f"{self.name} has grown past all bounds; look at its growth and compensation")
        event = Grew(
            entity=self.name,
            biomass=self._month_biomass,
            predation=predation,
            change=self._month_biomass - before.sum((1, 2)),
            exploitable_share=self._exploitable(fishing),
        )
        cause = self.engine.post(event)
        self.tally("grew", self.state - before, self.state, cause)
        self.engine.post(
            Collapsed(entity=self.name, biomass=start), cause, (start > 0) & (predation >= start)
        )

    def _exploitable(self, fishing: Array) -> Array:
        return np.maximum(self.settings.exploitable_share - self.settings.exploitable_decline * fishing, 0)

    def _work_out_biology(self) -> Biology:
        return Biology(WHOLE_YEAR, None, np.zeros((1, 1, 1, 1)), np.ones((1, 1, 1, 1)))
