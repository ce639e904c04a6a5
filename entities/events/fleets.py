"""What fleets decide and do. Effort is in the fleet's own unit, and catch in tonnes."""

from typing import ClassVar

from attrs import frozen

from limanda.entities.events.field_types import Amount, Flag, Text
from limanda.sim.events import Detail, Event


@frozen(kw_only=True)
class Fished(Event):
    """A fleet's year in one area, on one stock: a row of `run.fleets`.

    `effort` and `open_for` are the same for every stock. `cost` is shared among them by revenue.
    """

    year: int
    area: Text
    stock: str
    effort: Amount
    landings: Amount
    discards: Amount
    landed_numbers: Amount
    discarded_numbers: Amount
    revenue: Amount
    cost: Amount
    profit: Amount
    open_for: Amount

    says: ClassVar[str] = (
        "{entity} landed {landings} and discarded {discards} of {stock} in area {area} during {year}, "
        "with an effort of {effort}"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = ("effort", "landings", "discards")


@frozen(kw_only=True)
class SeasonBegan(Event):
    """A fleet's effort moved to another seasonal `rate`, relative to its mean."""

    rate: Amount

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} began a season at {rate} times its mean effort"


@frozen(kw_only=True)
class EffortSet(Event):
    """A fleet decided how much to fish. `limit` names what held it back, and `profit` is last period's."""

    rule: str
    effort: Amount
    limit: Text
    target: Amount | None
    remaining: Amount | None
    profit: Amount | None

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = (
        "{entity} set its effort to {effort} a year by the {rule} rule[, with {remaining} left of a target "
        "of {target}][, after a profit of {profit}][, held back by {limit}]"
    )


@frozen(kw_only=True)
class Allocated(Event):
    """A fleet decided where to fish. There is one event for each area, with the rates that it saw there."""

    rule: str
    area: Text
    share: Amount
    open: Flag
    catch_rate: Amount
    revenue_rate: Amount
    profit_rate: Amount

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = (
        "{entity} gave {area} a share of {share} by the {rule} rule, seeing a catch rate of {catch_rate}"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = ("share",)


@frozen(kw_only=True)
class TargetMissed(Event):
    """A catch target's period ended short of it or, if it was lowered too late, over it. `limit` says why."""

    stock: str
    target: Amount
    shortfall: Amount | None
    excess: Amount | None = None
    limit: Text

    says: ClassVar[str] = (
        "{entity} [fell {shortfall} short of][went {excess} over] its target of {target} of {stock}, "
        "because of {limit}"
    )


@frozen(kw_only=True)
class FleetStopped(Event):
    """A fleet was told to stop in all areas."""

    reason: Text

    says: ClassVar[str] = "{entity} stopped fishing: {reason}"


@frozen(kw_only=True)
class FleetResumed(Event):
    """The last reason for a fleet's stop ended."""

    says: ClassVar[str] = "{entity} resumed fishing"


@frozen(kw_only=True)
class AreaClosed(Event):
    """An area was closed to a fleet."""

    fleet: str
    reason: Text

    says: ClassVar[str] = "{entity} closed to {fleet}: {reason}"
    _counts_once_per_instant: ClassVar[bool] = True


@frozen(kw_only=True)
class AreaOpened(Event):
    """The last closure of an area to a fleet ended."""

    fleet: str

    says: ClassVar[str] = "{entity} opened to {fleet}"
    _counts_once_per_instant: ClassVar[bool] = True


@frozen(kw_only=True)
class DiscardingBegan(Event):
    """A fleet fishes on after a quota is taken, and discards all that it catches of that stock."""

    stock: str
    reason: Text

    says: ClassVar[str] = "{entity} began to discard all {stock}: {reason}"


@frozen(kw_only=True)
class LimitImposed(Event):
    """An effort cap, a trip limit, a days limit or a discard ban came to hold for a fleet.

    Or a manager's catch target or effort allowance did, which has an `amount`.
    """

    restriction: str
    stock: str | None
    reason: Text
    amount: Amount | None = None
    unit: str | None = None

    says: ClassVar[str] = "{entity} came under a new {restriction}[ of {amount}][ {unit}]: {reason}"


@frozen(kw_only=True)
class RestrictionLifted(Event):
    """One restriction ended. Its cause is the event that began it.

    It is `overlapped` if another still stops the fleet, or keeps it out of that area.
    """

    restriction: str
    area: str | None
    reason: Text
    overlapped: Flag

    says: ClassVar[str] = "one {restriction} of {entity}[ in {area}] ended: {reason}"
    _amount_fields: ClassVar[tuple[str, ...]] = ("overlapped",)
