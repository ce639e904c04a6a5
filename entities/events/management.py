"""The events that record the timeline, surveys, managers' decisions and quotas.

One round of management logs `Surveyed`, `Assessed`, `RuleApplied`, `Implemented` and `QuotaSet`, as far as
each applies. `QuotaExhausted` and `QuotaSettled` then say what became of the quota (TAC). A quota may be
split by fleet, area and quarter, and each such *part* has events of its own.

In each class, `says` is the event's sentence in the diary, and `detail` is the least level of detail at which
the log keeps the event. The default is "yearly", which is always kept. See `limanda.sim.events.Event`.
"""

from collections.abc import Sequence
from typing import ClassVar

from attrs import frozen

from limanda.entities.events.field_types import Amount, Flag, Text, WholeNumber
from limanda.sim.events import Detail, Event


@frozen(kw_only=True)
class RegulationBegan(Event):
    """An entry of the timeline took effect, on its date or by its trigger. The `entity` is "timeline"."""

    action: str
    """The entry's `action`, such as "close" or "quota"."""
    description: Text
    """The entry in words."""

    says: ClassVar[str] = "a regulation took effect: {description}"


@frozen(kw_only=True)
class RegulationEnded(Event):
    """An entry of the timeline ceased to hold.

    The entry reached its `until` date, or the end of the spell that its trigger set off. The `entity` is
    "timeline".
    """

    action: str
    """The entry's `action`, such as "close" or "quota"."""
    description: Text
    """The entry in words."""

    says: ClassVar[str] = "a regulation ended: {description}"


@frozen(kw_only=True)
class TriggerFired(Event):
    """The `when` condition of an entry of the timeline came to hold.

    The entry takes effect at once, or after its `delay_days`. The `entity` is "timeline".
    """

    action: str
    """The entry's `action`, such as "close"."""
    measure: str
    """What the condition measures, such as "catch" or "ssb"."""
    condition: Text
    """The condition in words."""
    value: Amount
    """The value of the measure when the trigger fired."""
    threshold: Amount
    """The value that the measure had to be above or below."""

    says: ClassVar[str] = "a trigger fired at a value of {value}: {condition}"


@frozen(kw_only=True)
class TriggerLapsed(Event):
    """The `when` condition of an entry of the timeline ceased to hold.

    Only an entry without `for_days` lapses. The `entity` is "timeline".
    """

    action: str
    """The entry's `action`, such as "close"."""
    measure: str
    """What the condition measures, such as "catch" or "ssb"."""
    condition: Text
    """The condition in words."""
    value: Amount | None
    """The value of the measure now. It may have none, such as a catch rate without any fishing."""
    threshold: Amount
    """The value that the measure had to be above or below."""

    says: ClassVar[str] = "a trigger lapsed[ at a value of {value}]: it no longer holds that {condition}"


@frozen(kw_only=True)
class SettingChanged(Event):
    """A parameter took a new value during the run, or went back to an earlier one.

    The `entity` is the stock, fleet, survey, manager or environmental series that the parameter belongs to.
    """

    key: str
    """The parameter's dotted key, such as `fleets.trawl.effort`."""
    setting: Text
    """The new value, as text."""

    says: ClassVar[str] = "{key} became {setting}"


@frozen(kw_only=True)
class Surveyed(Event):
    """A survey observed a stock, on one of its dates.

    The `entity` is the survey. The values include the survey's bias and observation error.
    """

    stock: str
    index: Amount
    """The index of abundance. For a survey of a fleet's catch, this is the catch of a unit of effort."""
    ssb: Amount | None
    """The estimate of spawning stock biomass in tonnes, if the survey gives one."""
    biomass: Amount | None
    """The estimate of total biomass in tonnes, if the survey gives one."""
    mean_length: Amount | None = None
    """The mean length of the sample, in a stock that has lengths."""

    says: ClassVar[str] = "survey {entity} of {stock} gave an index of {index}[, and {ssb} t of spawners]"


@frozen(kw_only=True)
class Sampled(Event):
    """The number of fish of one age and length in a survey's sample.

    A survey with a `sample_size` logs one event for each age and size class that it found, just after its
    `Surveyed` event. The `entity` is the survey.
    """

    stock: str
    year: int
    age: WholeNumber
    length: Amount | None
    """The length of these fish, in a stock that has lengths."""
    count: WholeNumber
    """The number of single fish, and not thousands."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "survey {entity} sampled {count} {stock} of age {age}[ and length {length}]"
    _amount_fields: ClassVar[tuple[str, ...]] = ("count",)


@frozen(kw_only=True)
class Assessed(Event):
    """A manager ran a stock assessment, which gave estimates or failed.

    The event is logged before the manager's decision, and the `entity` is the manager. The `true_` fields
    hold the operating model's values, for comparison. An estimate is missing if the assessment failed or does
    not give it.
    """

    stock: str
    model: str
    """The name of the assessment model."""
    as_of: float
    """The day of the latest survey that the assessment saw, as a decimal year."""
    failed: Flag
    reason: Text | None
    """Why the assessment failed, if it did."""
    biomass: Amount | None
    """The estimate of total biomass on the day `as_of`, in tonnes."""
    true_biomass: Amount
    ssb: Amount | None
    """The estimate of spawning stock biomass on that day, in tonnes."""
    true_ssb: Amount | None
    fbar: Amount | None
    """The estimate of mean fishing mortality in the last whole year before that day."""
    true_fbar: Amount
    fmsy: Amount | None
    """The estimate of the fishing mortality that gives the maximum sustainable yield (MSY)."""
    bmsy: Amount | None
    """The estimate of the biomass that gives MSY, in tonnes."""
    rss: Amount | None
    """The residual sum of squares of the fit."""

    says: ClassVar[str] = (
        "{entity} assessed {stock} with the {model} model[, which failed: {reason}]"
        "[: {biomass} t of biomass, against a true {true_biomass} t]"
        "[, and {ssb} t of spawners, against {true_ssb} t]"
    )


@frozen(kw_only=True)
class RuleApplied(Event):
    """A manager applied its harvest control rule, and made a decision. The `entity` is the manager."""

    stock: str
    rule: str
    """The name of the harvest control rule."""
    index: Amount | None
    """The latest survey index that the manager saw."""
    ssb: Amount | None
    """The tonnes of spawning stock biomass that the manager saw."""
    advice: Amount
    """The tonnes that the rule advised."""
    tonnes: Amount
    """The tonnes decided, such as the TAC, after limits such as `max_change`."""
    limit: Text | None = None
    """What made the decision differ from the advice, or else what will keep the rule's F from being met."""
    effort: Amount | None = None
    """The effort that is forecast to take those tonnes, if the manager sets effort."""

    says: ClassVar[str] = (
        "{entity} applied the {rule} rule to {stock}[, seeing {ssb} t of spawners]: it advised {advice} t, "
        "and the decision was [an effort of {effort}, for ]{tonnes} t[; the limit that bound was {limit}]"
    )


@frozen(kw_only=True)
class Implemented(Event):
    """Implementation error turned a manager's decision into the amount that really applies.

    The event is logged as the decision takes effect, and only if the manager has `implementation_sigma` or
    `implementation_bias`. The `entity` is the manager.
    """

    stock: str
    tonnes: Amount | None
    """The tonnes after the error, unless the manager sets effort."""
    effort: Amount | None = None
    """The effort after the error, if the manager sets effort."""

    says: ClassVar[str] = (
        "the decision of {entity} came out at [{tonnes} t of][an effort of {effort} on] {stock} in practice"
    )


@frozen(kw_only=True)
class QuotaSet(Event):
    """One part of a quota (TAC) began a period, or was changed within a period.

    The `entity` is the stock.
    """

    fleet: str | None
    """The part's fleet, if the quota is split by fleet."""
    area: str | None
    """The part's area or zone, if the quota is split by area."""
    quarter: int | None
    """The quarter of the fishing year, from 1 to 4, if the quota is split by quarter."""
    counts: str
    """What is charged to the quota: "catch", "landings" or "dead"."""
    tonnes: Amount | None
    """The amount of a quota by weight, with `carried` added and `paid_back` taken off."""
    carried: Amount | None
    """The unused quota that was carried over from the period before, if any."""
    numbers: Amount | None = None
    """The amount in thousands of fish, in place of `tonnes`, for a quota in numbers."""
    paid_back: Amount | None = None
    """The amount taken off to repay earlier borrowing or excess, if any."""
    unit: str = "t"
    """The unit of all the amounts: "t" or "thousand fish"."""
    fleets: str | None = None
    """The names of any fleets that the quota is confined to, unless the part is for one `fleet`."""
    areas: str | None = None
    """The names of any areas that the quota is confined to, unless the part is for one `area`."""

    says: ClassVar[str] = (
        "the quota on {counts} of {entity}[ for {fleet}][ for {fleets}][ in {area}][ in {areas}]"
        "[ in quarter {quarter}] was set to [{tonnes}][{numbers}] {unit}"
        "[, with {carried} {unit} carried over][, after paying back {paid_back} {unit}]"
    )


@frozen(kw_only=True)
class QuotaExhausted(Event):
    """One part of a quota (TAC) was used up, together with all that could be borrowed.

    The event is logged at the moment when the catch reaches that amount. The `entity` is the stock. `fleet`,
    `area` and `quarter` say which part it is, as in `QuotaSet`.
    """

    fleet: str | None
    area: str | None
    quarter: int | None
    tonnes: Amount | None
    """The amount of a quota by weight, without borrowing."""
    taken: Amount
    """The catch charged so far. It exceeds the amount and `borrowed` only if the quota was set below it."""
    numbers: Amount | None = None
    """The amount in thousands of fish, in place of `tonnes`, for a quota in numbers."""
    borrowed: Amount | None = None
    """The amount borrowed from the next year, if any."""
    unit: str = "t"
    """The unit of all the amounts: "t" or "thousand fish"."""

    says: ClassVar[str] = (
        "the quota of [{tonnes}][{numbers}] {unit} of {entity}[ for {fleet}][ in {area}]"
        "[ in quarter {quarter}] was taken[, with {borrowed} {unit} borrowed]"
    )


@frozen(kw_only=True)
class QuotaSettled(Event):
    """The account of one part of a quota (TAC) was closed, as its period, the quota or the run ended.

    The `entity` is the stock. `fleet`, `area` and `quarter` say which part it is, as in `QuotaSet`. The
    amounts balance in two ways:

        allowed + carried - paid_back + borrowed + excess = taken + banked + lapsed
        owed_before - paid_back + borrowed + payback x excess = owed
    """

    fleet: str | None
    area: str | None
    quarter: int | None
    year: int
    """The fishing year, named by the calendar year in which it starts."""
    period_start: float
    """The start of the period, as a decimal year."""
    period_end: float
    """The end of the period, as a decimal year. The account may have been closed before then."""
    scope: str
    """The manager, fleets and areas of the whole quota, as JSON."""
    zone: str | None
    """The areas of a part whose `area` is a zone, as JSON."""
    counts: str
    """What was charged to the quota: "catch", "landings" or "dead"."""
    unit: str
    """The unit of all the amounts: "t" or "thousand fish"."""
    allowed: Amount
    """The part's own share of the quota."""
    carried: Amount
    """The unused quota that was carried over from the period before."""
    paid_back: Amount
    """The amount taken off to repay earlier borrowing or excess."""
    taken: Amount
    """The catch that was charged to the part."""
    borrowed: Amount
    """The amount borrowed from the next year."""
    excess: Amount
    """The catch beyond the quota and all borrowing."""
    banked: Amount
    """The unused quota that goes to the next period."""
    lapsed: Amount
    """The unused quota that is lost."""
    payback: Amount
    """How many times over the excess must be repaid. This is a factor, and not an amount."""
    owed_before: Amount
    """The debt as the period began."""
    owed: Amount
    """The debt as the period ended, which comes off the next fishing year."""

    says: ClassVar[str] = (
        "the quota of {entity}[ for {fleet}][ in {area}] was settled for[ quarter {quarter} of] {year}: "
        "{taken} {unit} taken, {banked} banked and {owed} owed"
    )


def join_listing(names: Sequence[str] | None) -> str | None:
    """Several names as the text of one field, such as `QuotaSet.fleets`. None if there are none.

    They are joined by ", ". A name that itself holds ", " goes in double quotes.
    """
    return ", ".join(f'"{name}"' if ", " in name else name for name in names or ()) or None
