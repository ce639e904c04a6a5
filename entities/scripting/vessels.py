"""A vessel as a script sees it."""

from collections.abc import Callable
from typing import Literal, Self, cast

import numpy as np
from attrs import frozen

from limanda.entities.checks.entities import require_known
from limanda.entities.events.vessels import QuotaLeased, VesselTiedUp, VesselUntied
from limanda.entities.fishing.gear import LANDINGS, REVENUE
from limanda.entities.script_commands.regulations import collapse_texts
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.timeline import TieUp
from limanda.entities.vessels.state import TOLERANCE_DAYS, TripStage
from limanda.sim.batch import Array, nan_to_none
from limanda.sim.calendar import Calendar
from limanda.sim.errors import require_type
from limanda.sim.events import Event
from limanda.sim.user_code.scripts import ReplicateContext, posts_only
from limanda.sim.user_code.subscriptions import Subscription


@frozen(eq=False, repr=False)
class Vessel:
    """One of `fishery.fleets[name].vessels`. Its totals are since 1 January, with the fish aboard."""

    fleet: str
    number: int
    _context: ReplicateContext
    _calendar: Calendar

    @property
    def port(self) -> str | None:
        return self._read("port")

    @property
    def state(self) -> Literal["in port", "steaming", "fishing"]:
        return self._read("state")

    @property
    def area(self) -> str | None:
        """The ground of its present trip, or None in port."""
        return self._read("area")

    @property
    def trips(self) -> int:
        """How many it has finished since the run began."""
        return self._read("trips")

    @property
    def is_tied_up(self) -> bool:
        return self._read("is_tied_up")

    @property
    def aboard(self) -> float:
        """Tonnes of all stocks in its hold."""
        return self._read("aboard")

    @property
    def landings(self) -> float:
        return self._read("landings")

    @property
    def profit(self) -> float:
        return self._read("profit")

    @property
    def days_at_sea(self) -> float:
        return self._read("days_at_sea")

    def quota_left(self, stock: str) -> float | None:
        """Under the tightest quota of its own, or None if it has none."""
        return nan_to_none(self._read("quota_left", stock))

    def tie_up(self, reason: str = "tied up by a script") -> None:
        """Keep it in port until `untie`. If it is at sea, it turns for home."""
        require_type(reason, str)
        self._context.submit((_set_tied_up, self.fleet, self.number, True), (reason,), 100)

    def untie(self) -> None:
        self._context.submit((_set_tied_up, self.fleet, self.number, False), ("",), 100)

    def subscribe[E: Event](self, event_type: type[E], handler: Callable[[Self, E], object]) -> Subscription:
        """Call `handler(self, event)` on every such event, unless it belongs to another vessel or fleet."""

        def pass_on(event: E) -> object:
            return handler(self, event) if self._is_own_event(event) else None

        return self._calendar.subscribe(event_type, pass_on)

    def __repr__(self) -> str:
        return f"<vessel {self.number} of {self.fleet!r} on {self._calendar.date}: {self.state}>"

    def _is_own_event(self, event: Event) -> bool:
        if isinstance(event, QuotaLeased):
            return (self.fleet, self.number) in (
                (event.seller_fleet, event.seller),
                (event.buyer_fleet, event.buyer),
            )
        is_ours = event.entity == self.fleet or event.entity not in self._context.scheduler.simulation.fleets
        return is_ours and getattr(event, "vessel", self.number) == self.number

    def _read[Seen](self, what: str, stock: str | None = None) -> Seen:  # type: ignore[type-var]
        of_all: Array = self._context.read(_read_all_vessels, self.fleet, what, stock)
        own = of_all[..., self.number]
        return cast(Seen, own if own.ndim else None if own.dtype.kind == "U" and own == "" else own.item())


def _read_all_vessels(simulation: Simulation, fleet: str, what: str, stock: str | None) -> Array:
    """Over (replicate, vessel)."""
    fleet_vessels, now = simulation.vessel_scheduler.vessels_by_fleet[fleet], simulation.vessel_scheduler.now
    boats, parameters = fleet_vessels.state, fleet_vessels.parameters
    if what in ("landings", "profit", "days_at_sea"):
        year = simulation.vessel_scheduler.trip_models[fleet].logbook.year_to_date(now)
        catch = year.catch.sum(2)
        totals: dict[str, Array] = {
            "landings": catch[..., LANDINGS],
            "profit": catch[..., REVENUE] - year.cost,
        }
        return totals.get(what, year.days_at_sea)
    if what == "quota_left":
        require_known("stock", str(stock), fleet_vessels.stocks, "stock")
        left = fleet_vessels.quota_left(str(stock), np.arange(len(boats.stage)))
        return boats.by_replicate_and_vessel(np.where(np.isinf(left), np.nan, left))
    time, is_out = boats.repeat_per_vessel(now) + TOLERANCE_DAYS, boats.stage == TripStage.out
    is_at_sea = np.where(
        is_out, boats.departure_time < time, (boats.stage == TripStage.homeward) & (time < boats.ready_time)
    )
    by_boat: dict[str, Callable[[], Array]] = {
        "port": lambda: parameters.port_names[parameters.port],
        "state": lambda: np.where(
            is_at_sea, np.where(is_out & (boats.arrival_time < time), "fishing", "steaming"), "in port"
        ),
        "area": lambda: fleet_vessels.geography.padded_area_names[np.where(is_at_sea, boats.area, -1)],
        "trips": lambda: boats.trip_number - (boats.stage != TripStage.in_port),
        "is_tied_up": lambda: boats.is_tied_up,
        "aboard": lambda: boats.catch_aboard[..., LANDINGS].sum(1),
    }
    return boats.by_replicate_and_vessel(by_boat[what]())


@posts_only(VesselTiedUp, VesselUntied)
def _set_tied_up(simulation: Simulation, fleet: str, vessel: int, ties_up: bool, reason: Array) -> None:
    simulation.timeline.perform(TieUp(fleet, vessel, collapse_texts(reason) if ties_up else None))
