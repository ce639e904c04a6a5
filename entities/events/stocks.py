"""The events that record what happens to stocks.

The `entity` of each event is the stock. Numbers of fish are in thousands, biomass and catch in tonnes, and
lengths in the unit of the stock's growth. A *cohort*, or year class, is named by the year in which its fish
were of age 0. Fields of cohort, age or length are missing for a stock that has none.

In each class, `says` is the event's sentence in the diary, and `detail` is the least level of detail at which
the log keeps the event. The default is "yearly", which is always kept. See `limanda.sim.events.Event`.
"""

from typing import ClassVar

from attrs import frozen

from limanda.entities.events.field_types import Amount, Text, WholeNumber
from limanda.sim.events import Detail, Event


@frozen(kw_only=True)
class YearEnded(Event):
    """A stock's totals for one year, over all areas and fleets.

    The event is logged at the end of each year, and is a row of `run.annual`.
    """

    year: int
    recruits: Amount | None
    """The thousands of fish that entered the stock in the year."""
    biomass: Amount
    """The tonnes of fish on 1 January, after recruitment."""
    ssb: Amount | None
    """The spawning stock biomass: the tonnes of mature fish at spawning time."""
    landings: Amount
    """The tonnes landed."""
    discards: Amount
    """The tonnes discarded, whether the fish died or not."""
    catch: Amount
    """The landings plus the discards."""
    fbar: Amount
    """The year's fishing mortality F, as a mean over the stock's `fbar_ages`."""
    end_biomass: Amount
    """The tonnes of fish at the end of the year, before they age."""

    says: ClassVar[str] = "{entity} ended {year}: landings {landings}, discards {discards}, Fbar {fbar}"


@frozen(kw_only=True)
class Aged(Event):
    """Every fish of a stock became a year older, on 1 January."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} aged by a year"


@frozen(kw_only=True)
class Recruited(Event):
    """A year class entered the stock, at its first age.

    The event is logged on 1 January or, for recruits of age 0 that depend on the spawners, just after
    spawning.
    """

    cohort: int
    """The year in which the fish were of age 0."""
    recruits: Amount
    """The thousands of fish that entered."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{recruits} thousand {entity} of the {cohort} year class recruited"


@frozen(kw_only=True)
class Spawned(Event):
    """A stock spawned, as it does once a year at its `spawning_time`."""

    ssb: Amount
    """The spawning stock biomass, in tonnes."""
    eggs: Amount | None
    """The thousands of eggs laid, if the stock has a `fecundity`."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} spawned, with {ssb} t of spawners"


@frozen(kw_only=True)
class Moved(Event):
    """Fish moved between areas, by a yearly distribution, a step of mixing, or diffusion.

    Each movement logs one event for each area. Diffusion is logged only once a month.
    """

    area: Text
    biomass: Amount
    """The tonnes of fish in the area after the movement."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} moved, leaving a biomass of {biomass} in {area}"
    _amount_fields: ClassVar[tuple[str, ...]] = ("biomass",)


@frozen(kw_only=True)
class Mapped(Event):
    """A stock's biomass in one cell of a grid on 1 January, after recruitment.

    The event is logged each year for every cell, and only in a scenario with a grid.
    """

    year: int
    area: Text
    """The name of the cell, such as "41.125N 69.875W"."""
    biomass: Amount
    """The tonnes of fish in the cell."""

    says: ClassVar[str] = "{entity} began {year} with a biomass of {biomass} in {area}"
    _amount_fields: ClassVar[tuple[str, ...]] = ("biomass",)


@frozen(kw_only=True)
class Counted(Event):
    """The fish of one age in a stock on 1 January, after recruitment.

    The event is logged each year for every age, with all areas together.
    """

    cohort: WholeNumber
    """The year in which the fish were of age 0. For a plus group, this is its youngest cohort."""
    age: WholeNumber
    numbers: Amount | None
    """The thousands of fish."""
    biomass: Amount
    """The tonnes of fish."""
    length: Amount | None
    """The mean length of the fish, in a stock that has lengths."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} had {numbers} thousand fish of age {age}[, of mean length {length}]"
    _amount_fields: ClassVar[tuple[str, ...]] = ("numbers", "biomass")


@frozen(kw_only=True)
class Adjusted(Event):
    """A script or the timeline killed fish in a die-off, or released fish into the stock."""

    cohort: WholeNumber
    """The year class that changed, if the change was to only one."""
    numbers: Amount | None
    """The change in thousands of fish, which is negative for a die-off."""
    biomass: Amount
    """The change in tonnes, which is negative for a die-off."""
    reason: Text

    says: ClassVar[str] = (
        "{entity}[, year class {cohort},] changed by [{numbers} thousand fish, "
        "]a biomass of {biomass}: {reason}"
    )


@frozen(kw_only=True)
class Grew(Event):
    """A biomass stock that follows the monthly model ended a month.

    A stock with logistic growth, which has the key `r`, does not log this event.
    """

    biomass: Amount
    """The biomass at the end of the month."""
    predation: Amount
    """The biomass that predators took in the month."""
    change: Amount
    """The net change in biomass from all causes but the catch."""
    exploitable_share: Amount
    """The fraction of the biomass that is exploitable, given the month's fishing mortality."""

    detail: ClassVar[Detail] = "events"
    says: ClassVar[str] = "{entity} ended the month with a biomass of {biomass}; predators took {predation}"


@frozen(kw_only=True)
class Collapsed(Event):
    """A biomass stock fell to zero at the end of a month, because predation took all that was left."""

    biomass: Amount
    """The last biomass, at the start of that month."""

    says: ClassVar[str] = "{entity} collapsed: predation took the last {biomass}"


@frozen(kw_only=True)
class Survived(Event):
    """The fish of one age in a stock at the end of the run, before they would age.

    The event is logged once for every age, with all areas together.
    """

    cohort: WholeNumber
    """The year in which the fish were of age 0. For a plus group, this is its youngest cohort."""
    age: WholeNumber
    numbers: Amount | None
    """The thousands of fish."""
    biomass: Amount
    """The tonnes of fish."""
    length: Amount | None
    """The mean length of the fish, in a stock that has lengths."""

    says: ClassVar[str] = (
        "{entity} ended the run with [{numbers} thousand fish of age {age}, ]a biomass of {biomass}"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = ("numbers", "biomass")


@frozen(kw_only=True)
class Tallied(Event):
    """The number of fish in one size class of one cohort in one area changed, other than by fishing.

    With the `Caught` events, these entries account for every fish of a cohort from its first day to its last.
    Movement between areas has no entry. For a stock without ages, the amounts are biomass.
    """

    entry: str
    """The kind of change.

    This is "initial", "recruited", "adjusted", "grew", "natural deaths", "past last age" or "final".
    """
    cohort: WholeNumber
    age: WholeNumber
    size_class: WholeNumber
    """The size class, counted from 0."""
    area: Text
    numbers: Amount
    """The change in thousands of fish, which is negative for a loss."""
    alive: Amount
    """The thousands of fish after the change."""
    length: Amount | None

    detail: ClassVar[Detail] = "cohorts"
    says: ClassVar[str] = (
        "{entity}[ of {cohort}, size class {size_class},] in {area}: {entry} {numbers}, leaving {alive}"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = ("numbers",)


@frozen(kw_only=True)
class Caught(Event):
    """A fleet's catch from one size class of one cohort in one area, since the last such event.

    The event is logged each time that the simulation brings the fish up to date, wherever there was a catch.
    """

    year: int
    fleet: str
    cohort: WholeNumber
    age: WholeNumber
    size_class: WholeNumber
    """The size class, counted from 0."""
    area: Text
    landed_numbers: Amount | None
    """The thousands of fish landed. A biomass stock has no numbers."""
    discarded_numbers: Amount | None
    """The thousands of fish discarded, whether they died or not."""
    dead_discards: Amount | None
    """The thousands of discarded fish that died."""
    landings: Amount
    """The tonnes landed."""
    discards: Amount
    """The tonnes discarded, whether the fish died or not."""
    dead_catch: Amount
    """The tonnes of the landings and of the discards that died."""
    length: Amount | None

    detail: ClassVar[Detail] = "cohorts"
    says: ClassVar[str] = (
        "{fleet} landed {landings} and discarded {discards} of {entity}[ of {cohort}, size class "
        "{size_class},] in {area}"
    )
    _amount_fields: ClassVar[tuple[str, ...]] = (
        "landed_numbers",
        "discarded_numbers",
        "landings",
        "discards",
    )
