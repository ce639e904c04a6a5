"""A biomass stock that grows logistically in each area (Schaefer 1954)."""

from typing import cast

import numpy as np
from attrs import define, field

from limanda.entities.events.calendar import MonthEnd
from limanda.entities.parameters.values import Yearly
from limanda.entities.populations.belief import PerceivedStock
from limanda.entities.populations.biomass_population import BiomassPopulation
from limanda.entities.populations.population import Biology
from limanda.entities.populations.steps import WHOLE_YEAR
from limanda.sim.batch import Array, collapsed, ratio
from limanda.sim.reactions import reacts_to

_NOTHING = np.zeros((1, 3))


@define(eq=False, repr=False)
class LogisticPopulation(BiomassPopulation):
    """dB/dt = r B (1 - B / K) - F B, which to the catch equation is a mortality of -r with crowding r / K.

    An area without any carrying capacity is no habitat: fish do not grow there, or diffuse into it.
    """

    _first_shares: Array = field(init=False)
    _month: Array = field(default=_NOTHING, init=False)
    """The tonnes that fishing has killed in it, the tonne-years lived, and its years so far."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._first_shares = collapsed(ratio(self.state, self.state.sum(1, keepdims=True)))[:, None]

    def mortality_from(self, killed: Array, lived: Array, years: Array) -> Array:
        """What a stretch adds to the F of several areas together, which is a month's deaths over its mean
        biomass. So it does not depend on where the month is cut.
        """
        before = self._month
        self._month = before + np.stack(np.broadcast_arrays(killed, lived, years), axis=1)
        earlier, later = (ratio(each[:, :1], each[:, 1:2]) * each[:, 2:] for each in (before, self._month))
        return np.asarray(later - earlier)

    def take_as_seen(self, belief: PerceivedStock) -> None:
        super().take_as_seen(belief)
        if belief.r is not None:
            self._biology = None

    @reacts_to(MonthEnd)
    def _end_month(self, _: MonthEnd) -> None:
        self._month = _NOTHING

    def _habitat(self) -> Array:
        return collapsed((self._capacity() > 0) | (self._growth_rate() == 0))[:, 0, :, 0]

    def _work_out_biology(self) -> Biology:
        capacity, growth = self._capacity(), self._growth_rate()
        growth = growth if capacity.all() else growth * (capacity > 0)
        return Biology(WHOLE_YEAR, None, -growth, np.ones((1, 1, 1, 1)), ratio(growth, capacity))

    def _growth_rate(self) -> Array:
        if self._belief and self._belief.r is not None:
            return self._belief.r[:, None, None, None]
        return self.cells().value(cast(Yearly, self.settings.r), "r")

    def _capacity(self) -> Array:
        cells, capacity = self.cells(), cast(Yearly, self.settings.carrying_capacity)
        tonnes = cells.amount(capacity, "carrying capacity")
        tonnes = tonnes if cells.is_by_area(capacity) else tonnes * self._first_shares
        if self._belief and self._belief.k is not None:
            return np.asarray(
                ratio(tonnes, tonnes.sum(2, keepdims=True)) * self._belief.k[:, None, None, None]
            )
        return tonnes
