"""What surveys, managers and the timeline do."""

from typing import ClassVar

from attrs import frozen

from limanda.entities.events.field_types import Amount, Flag, Text, WholeNumber
from limanda.sim.events import Detail, Event


@frozen(kw_only=True)
class RegulationBegan(Event):
    """An entry of the timeline took effect."""

    action: str
    description: Text

    says: ClassVar[str] = "a regulation took effect: {description}"


@frozen(kw_only=True)
class RegulationEnded(Event):
    """An entry of the timeline reached its `until`, or the end of what its trigger set off."""

    action: str
    description: Text

    says: ClassVar[str] = "a regulation ended: {description}"


@frozen(kw_only=True)
class TriggerFired(Event):
    """The condition of an entry of the timeline came to hold, at the `value` of its `measure`."""

    action: str
    measure: str
    condition: Text
    value: Amount
    threshold: Amount

    says: ClassVar[str] = "a trigger fired at a value of {value}: {condition}"


@frozen(kw_only=True)
class TriggerLapsed(Event):
    """The condition of an entry without `for_days` ceased to hold."""

    action: str
    measure: str
    condition: Text
    value: Amount | None
    threshold: Amount

    says: ClassVar[str] = "a trigger lapsed[ at a value of {value}]: it no longer holds that {condition}"


@frozen(kw_only=True)
class SettingChanged(Event):
    """A parameter took a new value, or went back to an earlier one."""

    key: str
    setting: Text

    says: ClassVar[str] = "{key} became {setting}"


@frozen(kw_only=True)
class Surveyed(Event):
    """A survey's index, its estimates of spawning and total biomass, and the mean length of its sample."""

    stock: str
    index: Amount
    ssb: Amount | None
    biomass: Amount | None
    mean_length: Amount | None = None

    says: ClassVar[str] = "survey {entity} of {stock} gave an index of {index}[, and {ssb} t of spawners]"


@frozen(kw_only=True)
class Sampled(Event):
    """The fish of one age and length in a survey's sample."""

    stock: str
    year: int
    age: WholeNumber
    length: Amount | None
    count: WholeNumber

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "survey {entity} sampled {count} {stock} of age {age}[ and length {length}]"
    _amount_fields: ClassVar[tuple[str, ...]] = ("count",)


@frozen(kw_only=True)
class Assessed(Event):
    """A manager's assessment gave its estimates, or `failed` for a `reason`. The truth stands beside them.

    Biomasses are for the survey's day, `as_of`, and `fbar` is for the last whole year before that.
    """

    stock: str
    model: str
    as_of: float
    failed: Flag
    reason: Text | None
    biomass: Amount | None
    true_biomass: Amount
    ssb: Amount | None
    true_ssb: Amount | None
    fbar: Amount | None
    true_fbar: Amount
    fmsy: Amount | None
    bmsy: Amount | None
    rss: Amount | None

    says: ClassVar[str] = (
        "{entity} assessed {stock} with the {model} model[, which failed: {reason}]"
        "[: {biomass} t of biomass, against a true {true_biomass} t]"
        "[, and {ssb} t of spawners, against {true_ssb} t]"
    )


@frozen(kw_only=True)
class RuleApplied(Event):
    """A manager's harvest rule gave `advice`, and the decision was `tonnes`, or the `effort` that takes them.

    `limit` names what made them differ, or else what will keep the F that the rule aimed at from being met.
    """

    stock: str
    rule: str
    index: Amount | None
    ssb: Amount | None
    advice: Amount
    tonnes: Amount
    limit: Text | None = None
    effort: Amount | None = None

    says: ClassVar[str] = (
        "{entity} applied the {rule} rule to {stock}[, seeing {ssb} t of spawners]: it advised {advice} t, "
        "and the decision was [an effort of {effort}, for ]{tonnes} t[; the limit that bound was {limit}]"
    )


@frozen(kw_only=True)
class Implemented(Event):
    """Implementation error turned a manager's decision into the `tonnes` or `effort` that really apply."""

    stock: str
    tonnes: Amount | None
    effort: Amount | None = None

    says: ClassVar[str] = (
        "the decision of {entity} came out at [{tonnes} t of][an effort of {effort} on] {stock} in practice"
    )


@frozen(kw_only=True)
class QuotaSet(Event):
    """One part of a quota began a period, or was changed within it.

    Its `tonnes` or `numbers` are with what was `carried`, and without what is `paid_back`. A part that is
    not one `fleet`'s or `area`'s lists any `fleets` and `areas` that the quota is confined to.
    """

    fleet: str | None
    area: str | None
    quarter: int | None
    counts: str
    tonnes: Amount | None
    carried: Amount | None
    numbers: Amount | None = None
    paid_back: Amount | None = None
    unit: str = "t"
    fleets: str | None = None
    areas: str | None = None

    says: ClassVar[str] = (
        "the quota on {counts} of {entity}[ for {fleet}][ for {fleets}][ in {area}][ in {areas}]"
        "[ in quarter {quarter}] was set to [{tonnes}][{numbers}] {unit}"
        "[, with {carried} {unit} carried over][, after paying back {paid_back} {unit}]"
    )


@frozen(kw_only=True)
class QuotaExhausted(Event):
    """One part of a quota was taken, with all that could be `borrowed`.

    `taken` exceeds those only if the quota was set below it.
    """

    fleet: str | None
    area: str | None
    quarter: int | None
    tonnes: Amount | None
    taken: Amount
    numbers: Amount | None = None
    borrowed: Amount | None = None
    unit: str = "t"

    says: ClassVar[str] = (
        "the quota of [{tonnes}][{numbers}] {unit} of {entity}[ for {fleet}][ in {area}]"
        "[ in quarter {quarter}] was taken[, with {borrowed} {unit} borrowed]"
    )


@frozen(kw_only=True)
class QuotaSettled(Event):
    """The account of one part of a quota, as its period, the quota or the run ended.

    allowed + carried - paid_back + borrowed + excess = taken + banked + lapsed
    owed_before - paid_back + borrowed + payback x excess = owed

    `scope` is JSON, with the manager, fleets and areas of the whole quota. `zone` is JSON too, with the
    areas of a part whose `area` is a zone.
    """

    fleet: str | None
    area: str | None
    quarter: int | None
    year: int
    period_start: float
    period_end: float
    scope: str
    zone: str | None
    counts: str
    unit: str
    allowed: Amount
    carried: Amount
    paid_back: Amount
    taken: Amount
    borrowed: Amount
    excess: Amount
    banked: Amount
    lapsed: Amount
    payback: Amount
    owed_before: Amount
    owed: Amount

    says: ClassVar[str] = (
        "the quota of {entity}[ for {fleet}][ in {area}] was settled for[ quarter {quarter} of] {year}: "
        "{taken} {unit} taken, {banked} banked and {owed} owed"
    )
