"""What happens to stocks. Numbers are thousands, and biomass and catch tonnes."""

from typing import ClassVar

from attrs import frozen

from limanda.entities.events.field_types import Amount, Text, WholeNumber
from limanda.sim.events import Detail, Event


@frozen(kw_only=True)
class YearEnded(Event):
    """A stock's totals for the year: a row of `run.annual`."""

    year: int
    recruits: Amount | None
    biomass: Amount
    ssb: Amount | None
    landings: Amount
    discards: Amount
    catch: Amount
    fbar: Amount
    end_biomass: Amount

    says: ClassVar[str] = "{entity} ended {year}: landings {landings}, discards {discards}, Fbar {fbar}"


@frozen(kw_only=True)
class Aged(Event):
    """Every fish became a year older."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} aged by a year"


@frozen(kw_only=True)
class Recruited(Event):
    """A year class entered the stock."""

    cohort: int
    recruits: Amount

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{recruits} thousand {entity} of the {cohort} year class recruited"


@frozen(kw_only=True)
class Spawned(Event):
    """The stock spawned. `eggs` are thousands."""

    ssb: Amount
    eggs: Amount | None

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} spawned, with {ssb} t of spawners"


@frozen(kw_only=True)
class Moved(Event):
    """Fish moved. There is one event for each area, with the biomass there afterwards."""

    area: Text
    biomass: Amount

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} moved, leaving a biomass of {biomass} in {area}"
    _amount_fields: ClassVar[tuple[str, ...]] = ("biomass",)


@frozen(kw_only=True)
class Mapped(Event):
    """A stock's biomass in one cell of a grid on 1 January, after recruitment."""

    year: int
    area: Text
    biomass: Amount

    says: ClassVar[str] = "{entity} began {year} with a biomass of {biomass} in {area}"
    _amount_fields: ClassVar[tuple[str, ...]] = ("biomass",)


@frozen(kw_only=True)
class Counted(Event):
    """One age of a stock on 1 January, after recruitment. `cohort` is the plus group's youngest."""

    cohort: WholeNumber
    age: WholeNumber
    numbers: Amount | None
    biomass: Amount
    length: Amount | None

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} had {numbers} thousand fish of age {age}[, of mean length {length}]"
    _amount_fields: ClassVar[tuple[str, ...]] = ("numbers", "biomass")


@frozen(kw_only=True)
class Adjusted(Event):
    """A script or the timeline killed fish (a negative change) or released them."""

    cohort: WholeNumber
    numbers: Amount | None
    biomass: Amount
    reason: Text

    says: ClassVar[str] = (
        "{entity}[, year class {cohort},] changed by [{numbers} thousand fish, "
        "]a biomass of {biomass}: {reason}"
    )


@frozen(kw_only=True)
class Grew(Event):
    """A month of a biomass stock: predation, and the net change from all causes but the catch."""

    biomass: Amount
    predation: Amount
    change: Amount
    exploitable_share: Amount

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} ended the month with a biomass of {biomass}; predators took {predation}"


@frozen(kw_only=True)
class Collapsed(Event):
    """Predation would have taken all that was left of a biomass stock, which is now zero."""

    biomass: Amount

    says: ClassVar[str] = "{entity} collapsed: predation took the last {biomass}"


@frozen(kw_only=True)
class Survived(Event):
    """One age of a stock at the end of the run, before it would age."""

    cohort: WholeNumber
    age: WholeNumber
    numbers: Amount | None
    biomass: Amount
    length: Amount | None

    says: ClassVar[str] = (
        "{entity} ended the run with [{numbers} thousand fish of age {age}, ]a biomass of {biomass}"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = ("numbers", "biomass")


@frozen(kw_only=True)
class Tallied(Event):
    """An entry in the account of one size class of one cohort in one area.

    `entry` is one of initial, recruited, adjusted, grew, natural deaths, past last age, or final.
    `numbers` is the change in the account, and `alive` what it holds afterwards.
    """

    entry: str
    cohort: WholeNumber
    age: WholeNumber
    size_class: WholeNumber
    area: Text
    numbers: Amount
    alive: Amount
    length: Amount | None

    detail: ClassVar[Detail] = "cohorts"
    says: ClassVar[str] = (
        "{entity}[ of {cohort}, size class {size_class},] in {area}: {entry} {numbers}, leaving {alive}"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = ("numbers",)


@frozen(kw_only=True)
class Caught(Event):
    """What a fleet took from one size class of one cohort in one area, since the event before.

    `dead_catch` is the tonnes of the landings and of the discards that died.
    """

    year: int
    fleet: str
    cohort: WholeNumber
    age: WholeNumber
    size_class: WholeNumber
    area: Text
    landed_numbers: Amount
    discarded_numbers: Amount
    dead_discards: Amount
    landings: Amount
    discards: Amount
    dead_catch: Amount
    length: Amount | None

    detail: ClassVar[Detail] = "cohorts"
    says: ClassVar[str] = (
        "{fleet} landed {landings} and discarded {discards} of {entity}[ of {cohort}, size class "
        "{size_class},] in {area}"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = ("landed_numbers", "discarded_numbers")
