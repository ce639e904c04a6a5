"""`Vessel`, through which a script reads one vessel of a fleet with trips, or ties it up.

A `Vessel` holds no state. All the vessels of a fleet are kept together in `VesselArrays` (vessels/state.py).
Each read works out a value for all of them at once, and the `Vessel` picks out its own.
"""

from collections.abc import Callable
from typing import Literal, Self, cast

import numpy as np
from attrs import frozen

from limanda.entities.checks.entities import require_known
from limanda.entities.events.vessels import QuotaLeased, VesselTiedUp, VesselUntied
from limanda.entities.fishing.gear import LANDINGS, REVENUE
from limanda.entities.script_commands.regulations import COMMAND_WORK, collapse_texts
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
    """One vessel of a fleet with trips, as a script gets it from `fishery.fleets[name].vessels`.

    Its `landings`, `profit` and `days_at_sea` are since 1 January, and include the fish that are still
    aboard.
    """

    fleet: str
    """The name of the vessel's fleet."""
    number: int
    """The vessel's number within its fleet, counted from 0."""
    _context: ReplicateContext
    _calendar: Calendar

    @property
    def port(self) -> str | None:
        """The name of the vessel's port, or None if it has none."""
        return self._read("port")

    @property
    def state(self) -> Literal["in port", "steaming", "fishing"]:
        """What the vessel is doing now. It is "steaming" both to its ground and home."""
        return self._read("state")

    @property
    def area(self) -> str | None:
        """The name of the ground of the present trip, or None in port."""
        return self._read("area")

    @property
    def trips(self) -> int:
        """The number of trips that the vessel has finished since the run began."""
        return self._read("trips")

    @property
    def is_tied_up(self) -> bool:
        """Whether a script has tied the vessel up."""
        return self._read("is_tied_up")

    @property
    def aboard(self) -> float:
        """Tonnes of all stocks that the vessel has kept on this trip and not yet landed."""
        return self._read("aboard")

    @property
    def landings(self) -> float:
        """Tonnes of all stocks that the vessel has kept since 1 January."""
        return self._read("landings")

    @property
    def profit(self) -> float:
        """Revenue less costs since 1 January, with an equal part of the fixed cost and without leases."""
        return self._read("profit")

    @property
    def days_at_sea(self) -> float:
        """Days of steaming and fishing since 1 January."""
        return self._read("days_at_sea")

    def quota_left(self, stock: str) -> float | None:
        """Read what is left of the vessel's individual quota.

        Parameters
        ----------
        stock
            The name of a stock that the fleet catches.

        Returns
        -------
        The amount left under the vessel's tightest quota on that stock, in tonnes unless the quota is in
        numbers. None if the vessel has no quota of its own.
        """
        return nan_to_none(self._read("quota_left", stock))

    def tie_up(self, reason: str = "tied up by a script") -> None:
        """Keep the vessel in port until `untie` is called. A vessel at sea turns for home.

        Parameters
        ----------
        reason
            The reason that the log gives.
        """
        require_type(reason, str)
        self._context.submit((_set_tied_up, self.fleet, self.number, True), (reason,), COMMAND_WORK)

    def untie(self) -> None:
        """Let a vessel that was tied up sail again."""
        self._context.submit((_set_tied_up, self.fleet, self.number, False), ("",), COMMAND_WORK)

    def subscribe[E: Event](self, event_type: type[E], handler: Callable[[Self, E], object]) -> Subscription:
        """Call a function on every event of one class, but for those of other vessels and other fleets.

        Parameters
        ----------
        event_type
            The class of event, such as `TripEnded`.
        handler
            Called as `handler(self, event)`.

        Returns
        -------
        A subscription, whose `cancel()` ends the calls.
        """

        def pass_on(event: E) -> object:
            return handler(self, event) if self._is_own_event(event) else None

        return self._calendar.subscribe(event_type, pass_on)

    def __repr__(self) -> str:
        return f"<vessel {self.number} of {self.fleet!r} on {self._calendar.date}: {self.state}>"

    def _is_own_event(self, event: Event) -> bool:
        """Say whether an event concerns this vessel. A lease concerns both its seller and its buyer."""
        if isinstance(event, QuotaLeased):
            seller = (event.seller_fleet, event.seller)
            buyer = (event.buyer_fleet, event.buyer)
            return (self.fleet, self.number) in (seller, buyer)
        if event.entity != self.fleet and event.entity in self._context.scheduler.simulation.fleets:
            return False
        return getattr(event, "vessel", self.number) == self.number

    def _read[Seen](self, quantity: str, stock: str | None = None) -> Seen:  # type: ignore[type-var]
        """Give this vessel's part of a quantity: a plain value or, for code on arrays, an array."""
        by_vessel: Array = self._context.read(_read_all_vessels, self.fleet, quantity, stock)
        value = by_vessel[..., self.number]
        if value.ndim:
            return cast(Seen, value)
        is_missing_name = value.dtype.kind == "U" and value == ""
        return cast(Seen, None if is_missing_name else value.item())


def _read_all_vessels(simulation: Simulation, fleet: str, quantity: str, stock: str | None) -> Array:
    """Work out the `Vessel` member that `quantity` names for a whole fleet, over (replicate, vessel).

    A missing name is "", and a missing quota is NaN.
    """
    scheduler = simulation.vessel_scheduler
    fleet_vessels = scheduler.vessels_by_fleet[fleet]
    vessels = fleet_vessels.state
    now = scheduler.now

    if quantity in ("landings", "profit", "days_at_sea"):
        year = scheduler.trip_models[fleet].logbook.year_to_date(now)
        catch = year.catch.sum(2)
        totals: dict[str, Array] = {
            "landings": catch[..., LANDINGS],
            "profit": catch[..., REVENUE] - year.cost,
            "days_at_sea": year.days_at_sea,
        }
        return totals[quantity]

    if quantity == "quota_left":
        require_known("stock", str(stock), fleet_vessels.stocks, "stock")
        left = fleet_vessels.quota_left(str(stock), np.arange(len(vessels.stage)))
        return vessels.by_replicate_and_vessel(np.where(np.isinf(left), np.nan, left))

    # A vessel's stage is not updated at the very moment it leaves or gets home, so its times count too.
    time = vessels.repeat_per_vessel(now) + TOLERANCE_DAYS
    is_out = vessels.stage == TripStage.out
    is_steaming_home = (vessels.stage == TripStage.homeward) & (time < vessels.ready_time)
    is_at_sea = np.where(is_out, vessels.departure_time < time, is_steaming_home)
    match quantity:
        case "port":
            values = fleet_vessels.parameters.port_names[fleet_vessels.parameters.port]
        case "state":
            state_at_sea = np.where(is_out & (vessels.arrival_time < time), "fishing", "steaming")
            values = np.where(is_at_sea, state_at_sea, "in port")
        case "area":
            values = fleet_vessels.geography.padded_area_names[np.where(is_at_sea, vessels.area, -1)]
        case "trips":
            values = vessels.trip_number - (vessels.stage != TripStage.in_port)
        case "is_tied_up":
            values = vessels.is_tied_up
        case _:
            assert quantity == "aboard"
            values = vessels.catch_aboard[..., LANDINGS].sum(1)
    return vessels.by_replicate_and_vessel(values)


@posts_only(VesselTiedUp, VesselUntied)
def _set_tied_up(simulation: Simulation, fleet: str, vessel: int, ties_up: bool, reason: Array) -> None:
    """Carry out a script's command to tie up or untie a vessel."""
    simulation.timeline.perform(TieUp(fleet, vessel, collapse_texts(reason) if ties_up else None))
