"""What a user's function is shown when it chooses a vessel's ground.

`VesselView` is the function's argument. The view holds no data. It asks a `VesselViewSource` for each fact by
name, and `VesselFact` and `AreaFact` list those names. The source is a `UserChoiceRule`, which cannot be
imported here because it imports this module.
"""

import datetime as dt
from functools import partial
from typing import Any, Literal, Protocol

from attrs import define

from limanda.entities.parameters.names import Areas
from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR, to_date
from limanda.sim.random import DrawContext, Streams
from limanda.sim.user_code.views import RuleArgument, RuleMemory

type VesselFact = Literal[
    "replicate_row",
    "vessel_number",
    "trip_number",
    "port_index",
    "port_name",
    "tick",
    "last_area",
    "best_area",
    "friends_areas",
    "draw_for_weights",
]
"""The name of a fact about a vessel. Areas are given as indices, with -1 for none.

`draw_for_weights` is the uniform random number that picks a ground if the function returns weights or a zone.
"""
type AreaFact = Literal["open", "distances", "catch_rates", "profits", "days_ago"]
"""The name of a fact that a vessel knows about each area. Each is a property of `VesselView`."""


class VesselViewSource(Protocol):
    """Supplies the facts for the views of all the vessels that are choosing a ground at one instant.

    A `position` is one vessel's place among those vessels.
    """

    @property
    def fleet(self) -> str: ...

    @property
    def areas(self) -> Areas: ...

    def vessel_value(self, fact: VesselFact, position: int) -> Any: ...

    def area_values(self, fact: AreaFact, position: int) -> Array: ...

    def quota_left(self, stock: str, position: int) -> float | None: ...

    def draw_context(self, position: int) -> DrawContext: ...


@define(eq=False, repr=False)
class VesselView(RuleArgument):
    """What one vessel knows as it chooses a ground, given to your function for the key `choice` of `Trips`.

    Arrays are by area, in the order of `areas`. A vessel knows only a few grounds, from its own fishing and
    its friends', and begins knowing none. `catch_rates`, `profits` and `days_ago` are NaN on other grounds.
    """

    _source: VesselViewSource
    _position: int
    _rule_memory: RuleMemory

    @property
    def fleet(self) -> str:
        """The name of the vessel's fleet."""
        return self._source.fleet

    @property
    def vessel(self) -> int:
        """The vessel's number in its fleet, counted from 0."""
        return int(self._vessel_value("vessel_number"))

    @property
    def trip(self) -> int:
        """The number of the trip for which the vessel is choosing, counted from 1."""
        return int(self._vessel_value("trip_number"))

    @property
    def port(self) -> str:
        """The name of the vessel's home port."""
        return str(self._vessel_value("port_name"))

    @property
    def date(self) -> dt.date:
        """The date of the choice."""
        return to_date(self._vessel_value("tick"))

    @property
    def time(self) -> float:
        """The time of the choice in decimal years, so that 1 July 2025 is 2025.5."""
        return float(self._vessel_value("tick") / TICKS_PER_YEAR)

    @property
    def year(self) -> int:
        """The calendar year of the choice."""
        return self.date.year

    @property
    def areas(self) -> tuple[str, ...]:
        """The names of all the scenario's areas."""
        return self._source.areas

    @property
    def open(self) -> Array:
        """Whether the vessel may fish in each area and can reach that area from its port."""
        return self._area_values("open")

    @property
    def distances(self) -> Array:
        """The km by sea from the vessel's port to each area, or infinity where there is no way."""
        return self._area_values("distances")

    @property
    def catch_rates(self) -> Array:
        """The tonnes of all stocks that this vessel would catch in a day's fishing in each area.

        The rates include discards, and are as the vessel or a friend last saw them.
        """
        return self._area_values("catch_rates")

    @property
    def profits(self) -> Array:
        """The expected profit of a whole trip to each area, at the remembered rates and today's prices.

        The cost of steaming is deducted, and the trip keeps within the vessel's hold and limits. In a fleet
        without prices, this is the tonnes landed.
        """
        return self._area_values("profits")

    @property
    def days_ago(self) -> Array:
        """The age in days of the vessel's news of each area."""
        return self._area_values("days_ago")

    @property
    def last_area(self) -> str | None:
        """The area where the vessel last fished, or None if it has not fished yet."""
        return self._area_name(self._vessel_value("last_area"))

    @property
    def best_area(self) -> str | None:
        """The open area with the most profit for a day of the vessel's time, or None if none is known to pay.

        The time is from one departure to the next. The profit is net of the lease value of the quota used.
        """
        return self._area_name(self._vessel_value("best_area"))

    @property
    def friends_areas(self) -> list[str]:
        """The areas where the vessel's friends last fished, for those friends that have fished."""
        return [self.areas[area] for area in self._vessel_value("friends_areas") if area >= 0]

    def quota_left(self, stock: str) -> float | None:
        """Return what the vessel has left of its own quota on a stock.

        Parameters
        ----------
        stock
            The name of a stock that the fleet catches.

        Returns
        -------
        float or None
            What is left under the vessel's tightest quota, in tonnes or, for a quota in numbers, thousands of
            fish. None if the vessel has no quota of its own on the stock.
        """
        return self._source.quota_left(stock, self._position)

    @property
    def memory(self) -> dict[str, Any]:
        """A dictionary for your own notes on this vessel, kept from one choice to the next within a run."""
        memory: dict[str, Any] = self._rule_memory.setdefault((self.fleet, "vessel", self.vessel), {})
        return memory

    @property
    def random(self) -> Streams:
        """Random numbers that are new for each vessel, day and trip, as in `view.random.uniform("explore")`.

        Within one choice, the same name always gives the same number.
        """
        return Streams(partial(self._source.draw_context, self._position))

    def __repr__(self) -> str:
        return f"<view of vessel {self.vessel} of {self.fleet!r} on {self.date}>"

    def _vessel_value(self, fact: VesselFact) -> Any:
        return self._source.vessel_value(fact, self._position)

    def _area_values(self, fact: AreaFact) -> Array:
        return self._source.area_values(fact, self._position)

    def _area_name(self, area: int) -> str | None:
        return None if area < 0 else self.areas[area]
