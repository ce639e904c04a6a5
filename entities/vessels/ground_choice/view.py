"""What a user's rule for the choice of ground is shown."""

import datetime as dt
from functools import partial
from typing import Any, Protocol

from attrs import define

from limanda.entities.parameters.names import Areas
from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR, to_date
from limanda.sim.random import DrawContext, Streams
from limanda.sim.user_code.views import RuleMemory


class VesselViewSource(Protocol):
    """What the vessels that are choosing can see. Each has its `place` among them."""

    @property
    def fleet(self) -> str: ...

    @property
    def areas(self) -> Areas: ...

    def vessel_value(self, what: str, place: int) -> Any: ...

    def area_values(self, what: str, place: int) -> Array: ...

    def quota_left(self, stock: str, place: int) -> float | None: ...

    def draw_context(self, place: int) -> DrawContext: ...


@define(eq=False, repr=False)
class VesselView:
    """The argument of a rule for the choice of ground. Arrays are by area, in the order of `areas`.

    Rates are NaN on the grounds that the vessel does not know.
    """

    _source: VesselViewSource
    _position: int
    _rule_memory: RuleMemory

    @property
    def fleet(self) -> str:
        return self._source.fleet

    @property
    def vessel(self) -> int:
        """Its number in the fleet, from 0."""
        return int(self._vessel_value("vessel"))

    @property
    def trip(self) -> int:
        """The number of the trip that it is choosing for, from 1."""
        return int(self._vessel_value("trip"))

    @property
    def port(self) -> str:
        return str(self._vessel_value("port"))

    @property
    def date(self) -> dt.date:
        return to_date(self._vessel_value("tick"))

    @property
    def time(self) -> float:
        """In decimal years."""
        return float(self._vessel_value("tick") / TICKS_PER_YEAR)

    @property
    def year(self) -> int:
        return self.date.year

    @property
    def areas(self) -> tuple[str, ...]:
        return self._source.areas

    @property
    def open(self) -> Array:
        """Where it may fish, and has a way to."""
        return self._area_values("open")

    @property
    def distances(self) -> Array:
        """Km by sea from its port."""
        return self._area_values("distances")

    @property
    def catch_rates(self) -> Array:
        """Tonnes of all stocks from a day's fishing, as it or a friend last saw them."""
        return self._area_values("catch_rates")

    @property
    def profits(self) -> Array:
        """Of a whole trip at those rates, after steaming and within its hold and limits."""
        return self._area_values("profits")

    @property
    def days_ago(self) -> Array:
        """How old that news is."""
        return self._area_values("days_ago")

    @property
    def last_area(self) -> str | None:
        """Where it last fished."""
        return self._area_name(self._vessel_value("last"))

    @property
    def best_area(self) -> str | None:
        """The open ground with the most profit for a day of its time, if it knows of one that pays."""
        return self._area_name(self._vessel_value("best"))

    @property
    def friends_areas(self) -> list[str]:
        """Where its friends last fished."""
        return [self.areas[each] for each in self._vessel_value("friends") if each >= 0]

    def quota_left(self, stock: str) -> float | None:
        """Under the tightest quota of its own, or None if it has none."""
        return self._source.quota_left(stock, self._position)

    @property
    def memory(self) -> dict[str, Any]:
        """This vessel's own notes, kept from one choice to the next within a run."""
        memory: dict[str, Any] = self._rule_memory.setdefault((self.fleet, "vessel", self.vessel), {})
        return memory

    @property
    def random(self) -> Streams:
        """Random numbers, which are new for each vessel, day and trip."""
        return Streams(partial(self._source.draw_context, self._position))

    def __repr__(self) -> str:
        return f"<view of vessel {self.vessel} of {self.fleet!r} on {self.date}>"

    def _vessel_value(self, what: str) -> Any:
        return self._source.vessel_value(what, self._position)

    def _area_values(self, what: str) -> Array:
        return self._source.area_values(what, self._position)

    def _area_name(self, position: int) -> str | None:
        return None if position < 0 else self.areas[position]
