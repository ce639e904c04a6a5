"""The events that record what single vessels do, in a fleet that has `trips`.

The `entity` of each event is the fleet, unless its class says otherwise. A fleet's vessels are numbered from
0, and each vessel's trips from 1. A *ground* is an area in which a vessel fishes.

In each class, `says` is the event's sentence in the diary, and `detail` is the least level of detail at which
the log keeps the event. The default is "yearly", which is always kept. See `limanda.sim.events.Event`.
"""

from typing import ClassVar

from attrs import frozen

from limanda.entities.events.field_types import Amount, Text, WholeNumber
from limanda.sim.events import Detail, Event


@frozen(kw_only=True)
class GroundChosen(Event):
    """A vessel chose where to fish, as it sailed or when its ground closed during a trip."""

    vessel: WholeNumber
    trip: WholeNumber
    rule: str
    """The name of the rule by which the vessel chooses."""
    area: Text
    """The ground chosen."""
    how: Text
    """How the vessel came to the choice, such as "a known ground", "exploring" or "following a friend"."""
    expected: Amount | None
    """The profit that the vessel expects from the trip, if it knows the ground and the fleet has prices."""
    instead_of: Text | None
    """Any closed ground that the vessel had used last or thought best. That closure is the event's cause."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = (
        "vessel {vessel} of {entity} chose {area} for trip {trip} by the {rule} rule: {how}"
        "[, expecting a profit of {expected}][, instead of {instead_of}]"
    )
    _rows_have_causes: ClassVar[bool] = True


@frozen(kw_only=True)
class StayedInPort(Event):
    """A vessel that was ready to sail stayed in port.

    The event is logged again only for another reason, or after a trip.
    """

    vessel: WholeNumber
    reason: Text
    """Why the vessel stayed, such as "no trip would pay" or "it has no quota left"."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "vessel {vessel} of {entity} stayed in port: {reason}"
    _rows_have_causes: ClassVar[bool] = True


@frozen(kw_only=True)
class TurnedBack(Event):
    """A vessel broke off a trip and headed home, because its ground closed or a script tied it up."""

    vessel: WholeNumber
    trip: WholeNumber
    area: Text
    """The ground that the vessel was fishing or steaming to."""
    reason: Text
    """Either "the ground was closed" or "it was tied up"."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "vessel {vessel} of {entity} chose to go home from {area} on trip {trip}: {reason}"
    _rows_have_causes: ClassVar[bool] = True


@frozen(kw_only=True)
class TripEnded(Event):
    """A vessel returned to port and landed its catch.

    A trip logs one event for each stock, which is a row of `run.trips`. The event may be logged up to a day
    after the time in `returned`.
    """

    vessel: WholeNumber
    trip: WholeNumber
    port: Text
    departed: Amount
    """When the vessel left port, as a decimal year."""
    returned: Amount
    """When the vessel got back, as a decimal year."""
    area: Text
    """The trip's last ground."""
    days_fishing: Amount
    """The days spent fishing, without steaming. They are repeated for every stock."""
    km: Amount
    """The distance steamed, out and back. It is repeated for every stock."""
    stock: Text
    landings: Amount
    """The tonnes of this stock landed."""
    discards: Amount
    """The tonnes of this stock discarded."""
    revenue: Amount
    """The value of those landings."""
    cost: Amount
    """This stock's part of the trip's cost, which is shared among stocks by revenue."""
    ended_by: Text
    """What ended the trip.

    This is "max_days", "hold" (a full hold), "trip_limit", "quota", "days_at_sea", "effort_cap", "closure" or
    "tied_up".
    """

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = (
        "vessel {vessel} of {entity} landed {landings} t of {stock} from {area} on trip {trip}, "
        "which was ended by {ended_by}"
    )
    _rows_have_causes: ClassVar[bool] = True


@frozen(kw_only=True)
class VesselFished(Event):
    """A vessel's totals for one year, on one stock.

    The event is logged at the end of each year, and is a row of `run.vessels`. Fish count in the year in
    which they are caught, even if they are landed in the next.
    """

    year: int
    vessel: WholeNumber
    stock: str
    days_fishing: Amount
    """The days spent fishing. They are repeated for every stock."""
    days_at_sea: Amount
    """The days spent fishing or steaming. They are repeated for every stock."""
    landings: Amount
    """The tonnes kept for landing."""
    discards: Amount
    """The tonnes discarded."""
    aboard: Amount
    """The tonnes of landings that are still at sea as the year ends."""
    revenue: Amount
    """The value of the landings."""
    cost: Amount
    """This stock's part of the vessel's cost, which is shared among stocks by revenue."""
    profit: Amount
    """The revenue less the cost, without `leases`."""
    leases: Amount
    """What the vessel earned by leasing out quota, less what it paid to lease quota in."""

    says: ClassVar[str] = (
        "vessel {vessel} of {entity} took {landings} of {stock} during {year}, in {days_at_sea} days at sea"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = ("days_at_sea", "landings", "leases")


@frozen(kw_only=True)
class VesselTiedUp(Event):
    """A script tied a vessel up, which keeps the vessel in port, or calls it home if it is at sea."""

    vessel: int
    reason: Text

    says: ClassVar[str] = "vessel {vessel} of {entity} was tied up: {reason}"


@frozen(kw_only=True)
class VesselUntied(Event):
    """A vessel that was tied up may sail again."""

    vessel: int

    says: ClassVar[str] = "vessel {vessel} of {entity} was untied"


@frozen(kw_only=True)
class QuotaLeased(Event):
    """One vessel leased some of its individual transferable quota (ITQ) to another.

    Leases are auctioned each Monday and when the quota is set, and last for the rest of the quota's period.
    The `entity` is the stock.
    """

    stock: str
    seller_fleet: Text
    seller: WholeNumber
    """The number, within `seller_fleet`, of the vessel that gave up the quota."""
    buyer_fleet: Text
    buyer: WholeNumber
    """The number, within `buyer_fleet`, of the vessel that got the quota."""
    tonnes: Amount
    """The amount leased. Under a quota in numbers, this is thousands of fish."""
    price: Amount
    """The price of one tonne or, under a quota in numbers, of a thousand fish."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = (
        "vessel {seller} of {seller_fleet} leased {tonnes} of {stock} to vessel {buyer} of {buyer_fleet}, "
        "at {price} each"
    )
    _rows_have_causes: ClassVar[bool] = True
    _amount_fields: ClassVar[tuple[str, ...]] = ("tonnes",)


@frozen(kw_only=True)
class VesselQuotaSettled(Event):
    """The account of a vessel's individual quota was closed, as the quota's period ended."""

    vessel: WholeNumber
    stock: str
    year: int
    """The fishing year, named by the calendar year in which it starts."""
    unit: str
    """The unit of all the amounts: "t" or "thousand fish"."""
    allowed: Amount
    """The vessel's own share of the quota."""
    leased: Amount
    """The quota that the vessel leased in, less what it leased out."""
    taken: Amount
    """The catch that was charged to the vessel."""
    excess: Amount
    """The catch beyond `allowed` and `leased`: from discarding, or from before the quota was set or cut."""

    says: ClassVar[str] = (
        "vessel {vessel} of {entity} took {taken} {unit} of {stock}, having been allowed {allowed} "
        "and leased {leased} for {year}"
    )
    _rows_have_causes: ClassVar[bool] = True
