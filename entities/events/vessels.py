"""What vessels do. The entity is their fleet, in which they are numbered from 0."""

from typing import ClassVar

from attrs import frozen

from limanda.entities.events.field_types import Amount, Text, WholeNumber
from limanda.sim.events import Detail, Event


@frozen(kw_only=True)
class GroundChosen(Event):
    """A vessel chose where to fish: `how`, and the profit of a trip there if it knows the ground.

    `instead_of` is a closed ground that it had used last or thought best. That closure is the cause.
    """

    vessel: WholeNumber
    trip: WholeNumber
    rule: str
    area: Text
    how: Text
    expected: Amount | None
    instead_of: Text | None

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = (
        "vessel {vessel} of {entity} chose {area} for trip {trip} by the {rule} rule: {how}"
        "[, expecting a profit of {expected}][, instead of {instead_of}]"
    )
    _rows_have_causes: ClassVar[bool] = True


@frozen(kw_only=True)
class StayedInPort(Event):
    """A vessel that was ready did not sail. It is logged again only for another reason, or after a trip."""

    vessel: WholeNumber
    reason: Text

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "vessel {vessel} of {entity} stayed in port: {reason}"
    _rows_have_causes: ClassVar[bool] = True


@frozen(kw_only=True)
class TurnedBack(Event):
    """A vessel chose to go home, as its ground was closed to it or it was tied up."""

    vessel: WholeNumber
    trip: WholeNumber
    area: Text
    reason: Text

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "vessel {vessel} of {entity} chose to go home from {area} on trip {trip}: {reason}"
    _rows_have_causes: ClassVar[bool] = True


@frozen(kw_only=True)
class TripEnded(Event):
    """One stock's part of a finished trip: a row of `run.trips`. `cost` is shared among stocks by revenue."""

    vessel: WholeNumber
    trip: WholeNumber
    port: Text
    departed: Amount
    returned: Amount
    area: Text
    days_fishing: Amount
    km: Amount
    stock: Text
    landings: Amount
    discards: Amount
    revenue: Amount
    cost: Amount
    ended_by: Text

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = (
        "vessel {vessel} of {entity} landed {landings} t of {stock} from {area} on trip {trip}, "
        "which was ended by {ended_by}"
    )
    _rows_have_causes: ClassVar[bool] = True


@frozen(kw_only=True)
class VesselFished(Event):
    """A vessel's year on one stock: a row of `run.vessels`. Fish count when they are caught.

    `aboard` is the landings that are still at sea. `leases` is what it earned from quota, less what it paid,
    and is not in `profit`. Days are the same for every stock, and `cost` is shared among them by revenue.
    """

    year: int
    vessel: WholeNumber
    stock: str
    days_fishing: Amount
    days_at_sea: Amount
    landings: Amount
    discards: Amount
    aboard: Amount
    revenue: Amount
    cost: Amount
    profit: Amount
    leases: Amount

    says: ClassVar[str] = (
        "vessel {vessel} of {entity} took {landings} of {stock} during {year}, in {days_at_sea} days at sea"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = ("days_at_sea", "landings", "leases")


@frozen(kw_only=True)
class VesselTiedUp(Event):
    """A script kept a vessel in port, or called it home."""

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
    """Some of a vessel's quota passed to another for the rest of its period. `price` is for one tonne.

    Under a quota in numbers, `tonnes` and `price` go by thousands of fish.
    """

    stock: str
    seller_fleet: Text
    seller: WholeNumber
    buyer_fleet: Text
    buyer: WholeNumber
    tonnes: Amount
    price: Amount

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = (
        "vessel {seller} of {seller_fleet} leased {tonnes} of {stock} to vessel {buyer} of {buyer_fleet}, "
        "at {price} each"
    )
    _rows_have_causes: ClassVar[bool] = True
    _amount_fields: ClassVar[tuple[str, ...]] = ("tonnes",)


@frozen(kw_only=True)
class VesselQuotaSettled(Event):
    """A vessel's own quota as its period ended: what it was `allowed`, what it `leased` in, and what it took.

    `excess` is what it took beyond those by discarding, or before the quota was set or lowered.
    """

    vessel: WholeNumber
    stock: str
    year: int
    unit: str
    allowed: Amount
    leased: Amount
    taken: Amount
    excess: Amount

    says: ClassVar[str] = (
        "vessel {vessel} of {entity} took {taken} {unit} of {stock}, having been allowed {allowed} "
        "and leased {leased} for {year}"
    )
    _rows_have_causes: ClassVar[bool] = True
