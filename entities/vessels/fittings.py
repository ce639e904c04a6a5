"""A fleet's settings as arrays by boat, and the prices that its vessels reckon with."""

from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np
from attrs import evolve, frozen

from limanda.entities.behaviour.trips import Trips
from limanda.entities.fishing.active_fleet import FleetState
from limanda.entities.geography.chart import Geography
from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.numbers import stacked
from limanda.entities.parameters.values import leaves
from limanda.sim.batch import Array, column

_AS_GIVEN = ("max_days", "rest_days", "steaming_cost", "fishing_cost", "power", "patience_days")


@frozen(eq=False)
class VesselParameters:
    port_names: Array
    port: Array
    km: Array
    """Over (port, area)."""
    nearest_km: Array
    """By port."""
    km_a_day: Array
    hold: Array
    max_days: Array
    rest_days: Array
    steaming_cost: Array
    fishing_cost: Array
    power: Array
    patience_days: Array
    price_levels: Sequence[Array]
    """By stock, over (replicate, area). What a vessel has seen a ground earn rises and falls with it."""
    top_price: Array | None
    """By replicate. None if the fleet has no prices."""

    @classmethod
    def of(cls, trips: Trips, fleet: FleetState, stocks: Sequence[str], chart: Geography) -> Self:
        def each(value: Any) -> Array:
            table = stacked(value) if isinstance(value, tuple) else column(value)
            return np.broadcast_to(table, (fleet.engine.batch.size, trips.count)).flatten()

        distances = chart.distances or {"": np.zeros(len(chart.areas))}
        homes = [trips.port or next(iter(distances))] if not isinstance(trips.port, tuple) else trips.port
        names, ports = np.unique(cast(Sequence[str], homes), return_inverse=True)
        km = np.stack([distances[name] for name in names.tolist()])
        prices = [_price_level(fleet, stock) for stock in stocks]
        tops = [top for _, top in prices if top is not None]
        return cls(
            port_names=names,
            port=np.broadcast_to(ports, (fleet.engine.batch.size, trips.count)).flatten(),
            km=km,
            nearest_km=km[:, chart.areas.mask(fleet.settings.areas)].min(1),
            km_a_day=24 * each(trips.speed),
            hold=each(np.inf if trips.hold is None else trips.hold),
            price_levels=[level for level, _ in prices],
            top_price=np.max(np.broadcast_arrays(*tops), axis=0) if tops else None,
            **{key: each(getattr(trips, key)) for key in _AS_GIVEN},
        )

    def km_to(self, boats: Array, areas: Array) -> Array:
        return np.asarray(self.km[0].take(areas) if len(self.km) == 1 else self.km[self.port[boats], areas])


def _price_level(fleet: FleetState, stock: str) -> tuple[Array, Array | None]:
    """The highest price of a stock in each area, and in any. A curve's has no bound that is known."""
    price = fleet.settings.catches[stock].price
    if price is None or any(isinstance(each, Curve) for each in leaves(price)):
        return np.ones((1, 1)), None if price is None else np.full(1, np.inf)
    level = evolve(fleet.stocks[stock].cells(), lengths=None).value(price, "price").max((1, 3))
    return level, level.max(1)
