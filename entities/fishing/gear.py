"""What a fleet's gear does to one stock."""

from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import (
    ByAge,
    NumberOrTable,
    ShareByAge,
    ValueContext,
    curves_by_length,
)
from limanda.sim.batch import Array

type CountedCatch = Literal["catch", "landings", "dead"]
"""What counts against a limit. Dead catch is the landings and the discards that die."""
type CatchCategory = Literal[CountedCatch, "discards"]

# The last axis of every table of yields.
LANDINGS, DISCARDS, REVENUE, LANDED_NUMBERS, DISCARDED_NUMBERS, DEAD_CATCH, DEAD_NUMBERS = range(7)
NO_YIELDS = np.zeros((1, 1, 7))
_TONNES_COLUMNS = {"landings": LANDINGS, "discards": DISCARDS, "dead": DEAD_CATCH}
_NUMBERS_COLUMNS = {"landings": LANDED_NUMBERS, "discards": DISCARDED_NUMBERS, "dead": DEAD_NUMBERS}


class GearTables(NamedTuple):
    """What meeting one fish gives, over (replicate, step, area, cell)."""

    kill_probability: Array
    """The chance that it dies."""
    yields: Array


@settings
class Gear(Settings):
    """Fish are caught at the rate catchability x selectivity x effort rate.

    `landed_fraction` of them are landed, and `discard_survival` of the rest live on. Weights are kg, and the
    stock's own unless given. `price` is for a tonne landed.
    """

    catchability: NumberOrTable = 1.0
    selectivity: ByAge = 1.0
    landed_fraction: ShareByAge = 1.0
    discard_survival: ShareByAge = 0.0
    landings_weight: ByAge | None = None
    discards_weight: ByAge | None = None
    price: ByAge | None = None

    @cached_property
    def curves(self) -> list[Curve]:
        """Those that follow length."""
        by_size = (self.selectivity, self.landed_fraction, self.discard_survival)
        return curves_by_length(*by_size, self.landings_weight, self.discards_weight, self.price)

    def tables(
        self, cells: ValueContext, weight: Array, *, land_all: bool = False, discard_all: bool = False
    ) -> GearTables:
        """`weight` is the stock's. A fish weighs the same whether or not a regulation changes its fate."""
        selected = cells.evaluate(self.selectivity, "selectivity") * np.ones(weight.shape[-1])
        kept = cells.evaluate(self.landed_fraction, "landed fraction", 1)
        weights = [
            weight if own is None else cells.evaluate(own, "weight")
            for own in (self.landings_weight, self.discards_weight)
        ]
        landings, discards = kept * weights[0], (1 - kept) * weights[1]
        if land_all or discard_all:
            kept = np.array(float(land_all))
            landings, discards = (landings + discards) * kept, (landings + discards) * (1 - kept)
        revenue = landings * cells.evaluate(0.0 if self.price is None else self.price, "price")
        survival = cells.evaluate(self.discard_survival, "discard survival", 1)
        dead, kill_probability = landings + discards * (1 - survival), 1 - (1 - kept) * survival
        each = np.broadcast_arrays(landings, discards, revenue, kept, 1 - kept, dead, kill_probability)
        return GearTables(selected * kill_probability, selected[..., None] * np.stack(each, axis=-1))


def counted_amount(yields: Array, counts: CatchCategory, in_numbers: bool = False) -> Array:
    """The tonnes in some yields that count, or the thousands of fish."""
    columns = _NUMBERS_COLUMNS if in_numbers else _TONNES_COLUMNS
    if counts == "catch":
        return np.asarray(yields[..., columns["landings"]] + yields[..., columns["discards"]])
    return yields[..., columns[counts]]
