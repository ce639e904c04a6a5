"""A fleet's gear for one stock, and the table of yields in which all catch is counted.

`Gear` holds the scenario's settings. `Gear.tables` evaluates them as `GearTables`, from which `AnnualRates`
are built. Throughout limanda, *yields* are an array whose last axis has the seven columns named below, from
`LANDINGS` to `DEAD_NUMBERS`. `counted_amount` picks out what a quota or catch target counts.
"""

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
from limanda.sim.batch import Array, as_array

type CountedCatch = Literal["catch", "landings", "dead"]
"""What counts against a quota. Catch is landings plus discards. Dead catch omits the discards that live."""
type CatchCategory = Literal[CountedCatch, "discards"]
"""What a `CatchLimit` can count. A trigger, unlike a quota, may count the discards alone."""

# The last axis of every table of yields. Landings, discards and dead catch are tonnes, and numbers thousands.
LANDINGS, DISCARDS, REVENUE, LANDED_NUMBERS, DISCARDED_NUMBERS, DEAD_CATCH, DEAD_NUMBERS = range(7)
NO_YIELDS = np.zeros((1, 1, 7))
"""The yields of no fishing, over (replicate, area, yield)."""
_TONNES_COLUMNS = {"landings": LANDINGS, "discards": DISCARDS, "dead": DEAD_CATCH}
_NUMBERS_COLUMNS = {"landings": LANDED_NUMBERS, "discards": DISCARDED_NUMBERS, "dead": DEAD_NUMBERS}


class GearTables(NamedTuple):
    """What happens to one fish that meets a gear. Both tables include the gear's selectivity."""

    kill_probability: Array
    """The chance that the fish is caught and dies, over (replicate, step, area, cell)."""
    yields: Array
    """What the fish is expected to yield, over (replicate, step, area, cell, yield)."""


@settings
class Gear(Settings):
    """The settings for how one fleet catches one stock, and for what becomes of the catch.

    Fish are caught at the yearly rate catchability x selectivity x effort rate. Those that are landed, and
    the discards that die, make up the fishing mortality F. A value "by age" is a number, a list or a curve,
    and may also be given by area or by year.

    Parameters
    ----------
    catchability
        The rate at which one unit of effort catches fully selected fish. It may be by area or by year.
    selectivity
        A factor on the catchability, by age.
    landed_fraction
        The share of the fish caught that is landed, by age. The rest is discarded. For a minimum landing
        size, give a curve.
    discard_survival
        The share of the discarded fish that lives on, by age.
    landings_weight, discards_weight
        The weight in kg of a landed and of a discarded fish, by age. The default is the stock's weight.
    price
        The price of a tonne landed, by age. Without a price, the stock brings no revenue.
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
        """The curves among these settings that depend on the length of the fish."""
        by_size = (self.selectivity, self.landed_fraction, self.discard_survival)
        return curves_by_length(*by_size, self.landings_weight, self.discards_weight, self.price)

    def tables(
        self, cells: ValueContext, weight: Array, *, land_all: bool = False, discard_all: bool = False
    ) -> GearTables:
        """Work out what happens to one fish of each age and size that meets the gear.

        A fish weighs the same whether or not a regulation changes its fate.

        Parameters
        ----------
        cells
            The year, areas, ages and lengths for which to evaluate the settings.
        weight
            The stock's weight in kg, over (replicate, step, area, cell).
        land_all
            Whether all the catch is landed, as under a discard ban.
        discard_all
            Whether all the catch is discarded, as when a fleet fishes on after its quota is taken.

        Returns
        -------
        GearTables
            The chance that the fish dies, and its expected yields.
        """
        selected = cells.evaluate(self.selectivity, "selectivity") * np.ones(weight.shape[-1])
        landed = cells.evaluate(self.landed_fraction, "landed fraction", high=1)
        landings_weight, discards_weight = (
            weight if gear_weight is None else cells.evaluate(gear_weight, "weight")
            for gear_weight in (self.landings_weight, self.discards_weight)
        )
        landings = landed * landings_weight
        discards = (1 - landed) * discards_weight
        if land_all or discard_all:
            landed = np.array(float(land_all))
            catch = landings + discards
            landings, discards = catch * landed, catch * (1 - landed)
        revenue = landings * cells.evaluate(0.0 if self.price is None else self.price, "price")
        survival = cells.evaluate(self.discard_survival, "discard survival", high=1)
        dead_catch = landings + discards * (1 - survival)
        dies = 1 - (1 - landed) * survival
        columns = np.broadcast_arrays(landings, discards, revenue, landed, 1 - landed, dead_catch, dies)
        return GearTables(selected * dies, selected[..., None] * np.stack(columns, axis=-1))


def counted_amount(yields: Array, counts: CatchCategory, in_numbers: bool = False) -> Array:
    """Pick one category of catch out of some yields, in tonnes or in thousands of fish."""
    columns = _NUMBERS_COLUMNS if in_numbers else _TONNES_COLUMNS
    if counts == "catch":
        return as_array(yields[..., columns["landings"]] + yields[..., columns["discards"]])
    return yields[..., columns[counts]]
