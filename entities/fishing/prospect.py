"""What a fleet can foresee of its catch."""

from collections.abc import Mapping

from attrs import define

from limanda.entities.fishing.passage import Efforts, IntervalRates
from limanda.entities.fishing.shared_rates import transit
from limanda.sim.batch import Array, Number, ratio


@define(eq=False)
class ExpectedYield:
    """What lies ahead of one fleet, if the fish stay in their areas."""

    fleet: str
    time: Number
    """The part of a year's effort that falls in this stretch."""
    stocks: Mapping[str, tuple[Array, IntervalRates]]

    def yields(self, efforts: Efforts) -> dict[str, Array]:
        """The mean yields of a unit of effort from each stock, over (replicate, area, yield)."""
        per_effort = ratio(1.0, self.time).reshape(-1, 1, 1)
        return {
            name: transit(passage, numbers, efforts).yields(self.fleet) * per_effort
            for name, (numbers, passage) in self.stocks.items()
        }
