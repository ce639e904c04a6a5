"""What surveys, managers and the timeline do."""

from typing import ClassVar

from attrs import frozen

from limanda.entities.events.fields import Amount, Text, Whole
from limanda.sim.events import Detail, Event


@frozen(kw_only=True)
class RegulationBegan(Event):
    """An entry of the timeline took effect."""

    action: str
    description: Text

    says: ClassVar[str] = "a regulation took effect: {description}"


@frozen(kw_only=True)
class RegulationEnded(Event):
    """An entry of the timeline reached its `until`."""

    action: str
    description: Text

    says: ClassVar[str] = "a regulation ended: {description}"


@frozen(kw_only=True)
class SettingChanged(Event):
    """A parameter took a new value, or went back to an earlier one."""

    key: str
    setting: Text

    says: ClassVar[str] = "{key} became {setting}"


@frozen(kw_only=True)
class Surveyed(Event):
    """A survey's index, and its estimates of spawning and total biomass."""

    stock: str
    index: Amount
    ssb: Amount | None
    biomass: Amount

    says: ClassVar[str] = "survey {entity} of {stock} gave an index of {index}[, and {ssb} t of spawners]"


@frozen(kw_only=True)
class Sampled(Event):
    """The fish of one age and length in a survey's sample."""

    stock: str
    year: int
    age: Whole
    length: Amount | None
    count: Whole

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "survey {entity} sampled {count} {stock} of age {age}[ and length {length}]"


@frozen(kw_only=True)
class RuleApplied(Event):
    """A manager's harvest rule gave `advice`, and the decision was `tonnes`.

    `limit` names what made them differ, or else what will keep the F that the rule aimed at from being met.
    """

    stock: str
    rule: str
    index: Amount | None
    ssb: Amount | None
    advice: Amount
    tonnes: Amount
    limit: Text | None = None

    says: ClassVar[str] = (
        "{entity} applied the {rule} rule to {stock}[, seeing {ssb} t of spawners]: it advised {advice} t, "
        "and the decision was {tonnes} t[; the limit that bound was {limit}]"
    )


@frozen(kw_only=True)
class Implemented(Event):
    """Implementation error turned a manager's decision into the `tonnes` that really apply."""

    stock: str
    tonnes: Amount

    says: ClassVar[str] = "the decision of {entity} came out at {tonnes} t of {stock} in practice"


@frozen(kw_only=True)
class QuotaSet(Event):
    """One part of a quota began a period, or was changed within it. `tonnes` includes what was `carried`."""

    fleet: str | None
    area: str | None
    quarter: int | None
    counts: str
    tonnes: Amount
    carried: Amount | None

    says: ClassVar[str] = (
        "the quota on {counts} of {entity}[ for {fleet}][ in {area}][ in quarter {quarter}] was set to "
        "{tonnes} t[, with {carried} t carried over]"
    )


@frozen(kw_only=True)
class QuotaExhausted(Event):
    """One part of a quota was taken. `taken` exceeds `tonnes` only if the quota was set below it."""

    fleet: str | None
    area: str | None
    quarter: int | None
    tonnes: Amount
    taken: Amount

    says: ClassVar[str] = (
        "the quota of {tonnes} t of {entity}[ for {fleet}][ in {area}][ in quarter {quarter}] was taken"
    )
