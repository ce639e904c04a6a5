"""The events that record what fleets decide and catch, and the restrictions that they come under.

The `entity` of each event is the fleet, unless its class says otherwise. Effort is in the fleet's own unit,
catch is in tonnes, and money is in the unit of the scenario's prices and costs. In each class, `says` is the
event's sentence in the diary, and `detail` is the least level of detail at which the log keeps the event. The
default is "yearly", which is always kept. See `limanda.sim.events.Event`.
"""

from typing import ClassVar

from attrs import frozen

from limanda.entities.events.field_types import Amount, Flag, Text
from limanda.sim.events import Detail, Event


@frozen(kw_only=True)
class Fished(Event):
    """A fleet's totals for one year, in one area and on one stock.

    The event is logged at the end of each year, and is a row of `run.fleets`.
    """

    year: int
    area: Text
    stock: str
    effort: Amount
    """The effort spent in the area. It is repeated for every stock, so do not sum it over stocks."""
    landings: Amount
    """The tonnes landed."""
    discards: Amount
    """The tonnes discarded, whether the fish died or not."""
    landed_numbers: Amount | None
    """The thousands of fish landed. A biomass stock has no numbers."""
    discarded_numbers: Amount | None
    """The thousands of fish discarded."""
    revenue: Amount
    """The value of the landings."""
    cost: Amount
    """This stock's part of the fleet's cost in the area, which is shared among stocks by revenue."""
    profit: Amount
    """The revenue less the cost."""
    open_for: Amount
    """The fraction of the year in which the fleet was neither stopped nor shut out of the area."""
    open_anywhere_for: Amount | None = None
    """The fraction of the year in which the fleet could fish in any of its areas. Each area repeats it."""

    says: ClassVar[str] = (
        "{entity} landed {landings} and discarded {discards} of {stock} in area {area} during {year}, "
        "with an effort of {effort}"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = ("effort", "landings", "discards")


@frozen(kw_only=True)
class SeasonBegan(Event):
    """A fleet with `seasons` entered a part of the year with another rate of effort."""

    rate: Amount
    """The new rate, as a multiple of the fleet's mean effort over the year."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} began a season at {rate} times its mean effort"


@frozen(kw_only=True)
class EffortSet(Event):
    """A fleet decided how much to fish.

    A fleet decides at the start of each of its periods, and again when something changes that its rule
    depends on.
    """

    rule: str
    """The name of the effort rule, or "fixed" for a given effort, or "managed" for a manager's."""
    effort: Amount
    """The effort that a whole year at this pace would come to."""
    limit: Text
    """What held the effort back, if anything did, such as a cap on effort or "the stock"."""
    target: Amount | None
    """The tonnes of the catch target, if the fleet has one."""
    remaining: Amount | None
    """The tonnes of the target that are still to be caught."""
    profit: Amount | None
    """The fleet's profit in its last period, if it follows an effort rule other than a catch target."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = (
        "{entity} set its effort to {effort} a year by the {rule} rule[, with {remaining} left of a target "
        "of {target}][, after a profit of {profit}][, held back by {limit}]"
    )


@frozen(kw_only=True)
class Allocated(Event):
    """A fleet decided where to fish.

    Each decision logs one event for each area, with the rates that the fleet saw there.
    """

    rule: str
    """The name of the allocation rule."""
    area: Text
    share: Amount
    """The fraction of the fleet's effort that goes to the area."""
    open: Flag
    """Whether the fleet can go to the area, and the area is not closed to it."""
    catch_rate: Amount
    """The tonnes caught for a unit of effort (CPUE), of all stocks together."""
    revenue_rate: Amount
    """The revenue from a unit of effort."""
    profit_rate: Amount
    """The revenue from a unit of effort, less its cost."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = (
        "{entity} gave {area} a share of {share} by the {rule} rule, seeing a catch rate of {catch_rate}"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = ("share",)


@frozen(kw_only=True)
class TargetMissed(Event):
    """A fleet's catch target was not met by the end of its period.

    The catch fell short of the target or, if the target was lowered too late, went over it.
    """

    stock: str
    target: Amount
    """The tonnes that the fleet aimed to catch."""
    shortfall: Amount | None
    """The tonnes by which the catch fell short, if it did."""
    excess: Amount | None = None
    """The tonnes by which the catch went over, if it did."""
    limit: Text
    """Why the target was missed, such as "a closure or quota" or "the stock"."""

    says: ClassVar[str] = (
        "{entity} [fell {shortfall} short of][went {excess} over] its target of {target} of {stock}, "
        "because of {limit}"
    )


@frozen(kw_only=True)
class FleetStopped(Event):
    """A fleet was told to stop fishing in all areas, as by a quota, a closed season or a script.

    Each stop is logged, even if the fleet is stopped already for another reason.
    """

    reason: Text

    says: ClassVar[str] = "{entity} stopped fishing: {reason}"


@frozen(kw_only=True)
class FleetResumed(Event):
    """A fleet may fish again, because the last of its stops has ended.

    `RestrictionLifted` logs the end of each single stop.
    """

    says: ClassVar[str] = "{entity} resumed fishing"


@frozen(kw_only=True)
class AreaClosed(Event):
    """An area was closed to a fleet.

    The `entity` is the area or, on a grid, the zone. There is one event for each fleet that is shut out.
    """

    fleet: str
    reason: Text

    says: ClassVar[str] = "{entity} closed to {fleet}: {reason}"
    _counts_once_per_instant: ClassVar[bool] = True


@frozen(kw_only=True)
class AreaOpened(Event):
    """An area opened to a fleet again, because the last of its closures to that fleet has ended.

    The `entity` is the area or, on a grid, the zone.
    """

    fleet: str

    says: ClassVar[str] = "{entity} opened to {fleet}"
    _counts_once_per_instant: ClassVar[bool] = True


@frozen(kw_only=True)
class DiscardingBegan(Event):
    """A fleet began to discard all its catch of a stock, because it fishes on after the quota is taken."""

    stock: str
    reason: Text

    says: ClassVar[str] = "{entity} began to discard all {stock}: {reason}"


@frozen(kw_only=True)
class LimitImposed(Event):
    """A fleet came under a limit on its fishing, from the timeline, a script or a manager."""

    restriction: str
    """The kind of limit.

    This is "effort cap", "trip limit", "days limit" or "discard ban", or else a manager's "catch target" or
    "effort allowance".
    """
    stock: str | None
    """The stock that the limit is for, if it is for one."""
    reason: Text
    amount: Amount | None = None
    """The size of a manager's catch target or effort allowance. Other limits have none."""
    unit: str | None = None
    """The unit of the amount: "t" for a catch target, and None for effort."""

    says: ClassVar[str] = "{entity} came under a new {restriction}[ of {amount}][ {unit}]: {reason}"


@frozen(kw_only=True)
class RestrictionLifted(Event):
    """One restriction on a fleet ended, whether or not others remain.

    The event's cause is the event that began the restriction. When one quota replaces another within a
    period, the end of the old quota is logged too, with the stock as the `entity`.
    """

    restriction: str
    """The kind of restriction: "stop", "closure", "discarding", "quota", or a kind of `LimitImposed`."""
    area: str | None
    """The area or zone that the restriction was for, if it was for one."""
    reason: Text
    """Why the restriction was imposed or, for a quota, that another took its place."""
    overlapped: Flag
    """Whether another restriction still stops the fleet, or keeps it out of that area."""

    says: ClassVar[str] = "one {restriction} of {entity}[ in {area}] ended: {reason}"
    _amount_fields: ClassVar[tuple[str, ...]] = ("overlapped",)
