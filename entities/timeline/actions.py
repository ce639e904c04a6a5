"""The built-in actions: what an entry of the timeline, or a script's `fishery.apply`, can do.

`Close`, `CapEffort`, `LimitTrips`, `LimitDays`, `BanDiscards` and `Quota` restrict fishing. `Set` changes a
parameter, and `DieOff` and `Release` remove and add fish. Each is a frozen class of settings, whose `tag` is
its name in a scenario file. Their base class, `limanda.entities.timeline.schedule.Action`, has the keys for
dates and conditions, and explains the methods that they override.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, ClassVar, Literal, cast

import numpy as np

from limanda.entities.fishing.access import Closure
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.restrictions import Cap, DaysLimit, DiscardBan, TripLimit
from limanda.entities.fishing.seasonal_effort import PlannedClosure
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.fishing_year import fishing_year
from limanda.entities.parameters.keys import describe_setting
from limanda.entities.parameters.numbers import (
    Age,
    Days,
    NonNegative,
    NumberInRange,
    Proportion,
    as_list,
)
from limanda.entities.parameters.settings import settings
from limanda.entities.parameters.values import DateInYear, Names, NumberOrTable
from limanda.entities.populations.age_structured import AgePopulation, YearClass
from limanda.entities.populations.biomass import BiomassPopulation
from limanda.entities.quotas.terms import QuotaTerms
from limanda.entities.timeline.overrides import ParameterChange
from limanda.entities.timeline.schedule import Action, ActionTargets, ActiveRegulation, ReplicateSpan, Span
from limanda.sim.batch import Array, as_array
from limanda.sim.clock import NEVER, TICKS_PER_YEAR
from limanda.sim.order import Phase
from limanda.sim.scheduled_calls import Ticks, collapse_ticks


def _read_anything(value: object) -> object:
    """Accept any value for `Set`, with a list made into a tuple. It is checked when it is applied."""
    items = as_list(value)
    return value if items is None else tuple(items)


def _reason_or_default(reason: str | Array | None, default: str) -> str | Array:
    """Give an action's reason for the log. The reason is an array if replicates' scripts gave their own."""
    return as_array(reason) if isinstance(reason, np.ndarray) else reason or default


def _names_phrase(preposition: str, names: Names | None) -> str:
    """Give words such as " for trawl, seine" to end a description, or "" if there are no names."""
    return f" {preposition} {', '.join(names)}" if names else ""


@settings
class Set(Action):
    """Changes a parameter during a run, to a new value or by a factor.

    With `until` or `when`, the change is taken out again when the action ends. The initial state, the ages,
    the size classes, the map and the number of vessels cannot change. See `Action` for dates and conditions.

    Parameters
    ----------
    key
        The parameter's dotted key, such as "fleets.trawl.catches.cod.catchability".
    value
        The new value, in any form that a scenario takes for that key.
    factor
        A number by which to multiply the present value. Give either this or `value`.
    """

    key: str
    value: Annotated[object, _read_anything] = None
    factor: NonNegative | None = None

    tag: ClassVar[str] = "set"
    by_replicate: ClassVar[tuple[str, ...]] = ("value", "factor")

    def _check(self) -> None:
        super()._check()
        self._require_exactly_one("value", "factor")

    @property
    def change(self) -> ParameterChange:
        """The key with its value or factor, in the form that `ParameterOverrides` applies."""
        return ParameterChange(self.key, self.value, self.factor)

    @property
    def is_natural(self) -> bool:
        return self.change.is_natural

    def describe(self) -> str:
        if self.factor is None:
            return f"set {self.key} to {describe_setting(self.value)}"
        return f"multiply {self.key} by {self.factor:g}"

    def prepare(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        if self.when is not None:
            action_targets.overrides.register_triggered_change(self.change, regulation)

    def begin(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        if self.when is None:
            action_targets.overrides.add(self.change, regulation if self.until is not None else None)
        else:
            action_targets.overrides.switch_triggered_change(self.change, regulation, on=True)

    def end(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        if self.when is None:
            action_targets.overrides.remove(self.change, regulation)
        else:
            action_targets.overrides.switch_triggered_change(self.change, regulation, on=False)


@settings
class Close(Action):
    """Closes some areas, or the whole fishery for a season, to some fleets or to all.

    Closing all of a fleet's areas counts as closing its season, unless a trigger does so. See `Action` for
    dates and conditions.

    Parameters
    ----------
    areas
        The names of the areas to close. The default is the whole fishery.
    fleets
        The names of the fleets that are shut out. The default is all.
    effort
        What becomes of the displaced effort. Effort that is "moved" goes to the open areas or, from a closed
        season, to the open part of the year. Effort that is "lost" is never spent: the fleet plans as if
        there were no closure. The default is "moved" if `areas` is given, and "lost" otherwise. While
        all of a fleet's areas are closed, its effort is lost unless "moved" is given. Vessels plan no effort:
        they choose another ground, or stay in port.
    """

    areas: Names | None = None
    fleets: Names | None = None
    effort: Literal["moved", "lost"] | None = None

    tag: ClassVar[str] = "close"
    by_replicate: ClassVar[tuple[str, ...]] = ()

    def _check(self) -> None:
        super()._check()
        if self.when is not None and self.for_days is None and self.moved and self.areas is None:
            raise SettingError(
                "can be moved out of a season only if its end is known; give for_days", "effort"
            )

    @property
    def moved(self) -> bool:
        """Whether the displaced effort is moved and not lost, once the default is filled in."""
        return self.areas is not None if self.effort is None else self.effort == "moved"

    def describe(self) -> str:
        closed = ", ".join(self.areas) if self.areas else "the fishery"
        return f"close {closed}{_names_phrase('to', self.fleets)}"

    def notices(
        self, action_targets: ActionTargets, span: Span | ReplicateSpan, added: Ticks
    ) -> Iterator[tuple[Ticks, Callable[[], None]]]:
        """Yield the calls that tell fleets of the closure in advance, and that withdraw it if it is repealed.

        Fleets plan for a triggered closure only if it is a closed season whose effort is moved.
        """
        if self.when is not None and (self.areas is not None or not self.moved):
            return
        # Fleets plan a year at a time, so a closed season matters to them from the 1 January before it.
        new_year = span.start - span.start % TICKS_PER_YEAR
        published = np.maximum(span.announced, added)
        known = collapse_ticks(np.maximum(published, new_year))
        for fleet in action_targets.fleets.select(self.fleets):
            notice = self._notice_to(fleet, span, known)
            if np.all(known < span.repealed):
                yield known, partial(fleet.add_planned_closure, notice)
                if np.all(span.repealed <= span.start):
                    yield span.repealed, partial(fleet.remove_planned_closure, notice)

    def _notice_to(self, fleet: FleetState, span: Span | ReplicateSpan, known: Ticks) -> PlannedClosure:
        """Describe one occurrence of this closure as a fleet plans for it."""
        return PlannedClosure(
            known_since=known,
            # Closed areas that add up to a closed season lose their effort by default, as a season does.
            moves_effort=self.effort == "moved",
            start=span.start,
            stop=span.stop,
            areas=frozenset(fleet.areas.area_names_in(self.areas)) if self.areas else None,
            loses_areas=self.areas is not None and not self.moved,
        )

    def _dated_notices_to(self, fleet: FleetState) -> Iterator[tuple[PlannedClosure, int]]:
        """Yield each occurrence for a fleet in the whole run, with the tick of the entry's repeal."""
        if self.when is None and fleet.name in (self.fleets or [fleet.name]):
            for span in self.spans(fleet.engine.start, fleet.engine.end):
                repealed = span.repealed if span.repealed <= span.start else NEVER
                yield self._notice_to(fleet, span, span.announced), repealed

    def begin(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        closure = Closure(
            _reason_or_default(self.reason, "a closure"),
            self.areas,
            moves_effort=self.moved,
            is_on_timeline=self.when is None,
        )
        for fleet in action_targets.fleets.select(self.fleets):
            fleet.restrictions.impose(regulation, closure)

    def end(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        _lift_restrictions(action_targets, self.fleets, regulation)


@settings
class CapEffort(Action):
    """Limits the effort that each of some fleets may spend in a fishing year.

    A fleet slows down just enough to make the effort last through the open part of the year. Of several caps
    on one fleet, the lowest binds. See `Action` for dates and conditions.

    Parameters
    ----------
    effort
        The most effort a year for each fleet, in the fleet's own units, or a table of that by fishing year.
    fleets
        The names of the fleets. The default is all.
    year_starts
        The first day of the fishing year.
    """

    effort: NumberOrTable
    fleets: Names | None = None
    year_starts: DateInYear = "01-01"

    tag: ClassVar[str] = "cap-effort"
    by_replicate: ClassVar[tuple[str, ...]] = ("effort",)

    def describe(self) -> str:
        return f"cap effort at {describe_setting(self.effort)}{_names_phrase('for', self.fleets)}"

    def is_prepared_for(self, action_targets: ActionTargets) -> bool:
        return fishing_year(self.year_starts).is_calendar_year

    def prepare(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        """Have the fleets look up the cap again as each fishing year starts, unless that is on 1 January."""
        if self.is_prepared_for(action_targets):
            return
        for fleet in action_targets.fleets.select(self.fleets):
            first_day = fishing_year(self.year_starts).quarter_starts[:1]
            fleet.engine.call_yearly(first_day, Phase.TIMELINE, fleet.begin_fishing_year)

    def begin(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        cap = Cap(self.effort, fishing_year(self.year_starts), regulation.description)
        for fleet in action_targets.fleets.select(self.fleets):
            fleet.restrictions.impose(regulation, cap)

    def end(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        _lift_restrictions(action_targets, self.fleets, regulation)


@settings
class LimitTrips(Action):
    """Limits the tonnes of a stock that each vessel may land from one trip.

    The limit applies to fleets that are made of vessels. It replaces an earlier limit on the same stock and
    fleets. See `Action` for dates and conditions.

    Parameters
    ----------
    stock
        The name of the stock.
    tonnes
        The most that a vessel may land from a trip, or a table of that by year.
    fleets
        The names of the fleets. The default is all the fleets of vessels that catch the stock.
    when_taken
        What a vessel does at the limit: "return" to port, or fish on and "discard" the stock, unless
        discarding is banned.
    """

    stock: str
    tonnes: NumberOrTable
    fleets: Names | None = None
    when_taken: Literal["return", "discard"] = "return"

    tag: ClassVar[str] = "limit-trips"
    by_replicate: ClassVar[tuple[str, ...]] = ("tonnes",)

    def describe(self) -> str:
        tonnes = describe_setting(self.tonnes)
        return f"limit trips to {tonnes} t of {self.stock}{_names_phrase('for', self.fleets)}"

    def begin(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        """Impose the limit on each fleet, with a scope by which it replaces any earlier limit like it."""
        fleets = _fleets_of_vessels(action_targets, self.fleets, self.stock)
        scope = self.stock, frozenset(fleet.name for fleet in fleets)
        limit = TripLimit(
            self.stock,
            self.tonnes,
            discards=self.when_taken == "discard",
            scope=scope,
            reason=regulation.description,
        )
        for fleet in fleets:
            fleet.restrictions.impose(regulation, limit)

    def end(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        _lift_restrictions(action_targets, self.fleets, regulation)


@settings
class LimitDays(Action):
    """Limits the days that each vessel may spend at sea in a fishing year, steaming included.

    The limit applies to fleets that are made of vessels. It replaces an earlier limit on the same fleets. See
    `Action` for dates and conditions.

    Parameters
    ----------
    days
        The most days at sea in a year for each vessel, or a table of that by fishing year.
    fleets
        The names of the fleets. The default is all the fleets of vessels.
    year_starts
        The first day of the fishing year. Days count from this date, even if the limit begins later in the
        year.
    """

    days: NumberOrTable
    fleets: Names | None = None
    year_starts: DateInYear = "01-01"

    tag: ClassVar[str] = "limit-days"
    by_replicate: ClassVar[tuple[str, ...]] = ("days",)

    def describe(self) -> str:
        days = describe_setting(self.days)
        return f"limit each vessel to {days} days at sea{_names_phrase('in', self.fleets)}"

    def prepare(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        for fleet_vessels in action_targets.vessel_scheduler.vessels_by_fleet.values():
            fleet_vessels.days_limits.register_fishing_year(fishing_year(self.year_starts))

    def begin(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        fleets = _fleets_of_vessels(action_targets, self.fleets)
        scope = frozenset(fleet.name for fleet in fleets)
        limit = DaysLimit(self.days, fishing_year(self.year_starts), scope, regulation.description)
        for fleet in fleets:
            fleet.restrictions.impose(regulation, limit)

    def end(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        _lift_restrictions(action_targets, self.fleets, regulation)


def _lift_restrictions(
    action_targets: ActionTargets, fleets: Names | None, regulation: ActiveRegulation
) -> None:
    """Lift whatever was imposed under a key from the named fleets, or from all."""
    for fleet in action_targets.fleets.select(fleets):
        fleet.restrictions.lift(regulation)


def _fleets_of_vessels(
    action_targets: ActionTargets, names: Names | None, stock: str | None = None
) -> list[FleetState]:
    """Select those of the named fleets, or of all, that are made of vessels and catch the stock, if given."""
    with_vessels = action_targets.vessel_scheduler.vessels_by_fleet
    return [fleet for fleet in action_targets.fleets.select(names, stock) if fleet.name in with_vessels]


@settings
class BanDiscards(Action):
    """Bans the discarding of a stock, which is also known as a landing obligation.

    The fleets must land all that they catch of the stock, and must stop when its quota is taken. See `Action`
    for dates and conditions.

    Parameters
    ----------
    stock
        The name of the stock.
    fleets
        The names of the fleets. The default is all that catch the stock.
    """

    stock: str
    fleets: Names | None = None

    tag: ClassVar[str] = "ban-discards"
    by_replicate: ClassVar[tuple[str, ...]] = ()

    def describe(self) -> str:
        return f"ban discards of {self.stock}{_names_phrase('by', self.fleets)}"

    def begin(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        for fleet in action_targets.fleets.select(self.fleets, self.stock):
            fleet.restrictions.impose(regulation, DiscardBan(self.stock, regulation.description))

    def end(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        _lift_restrictions(action_targets, self.fleets, regulation)


@settings
class Quota(Action, QuotaTerms):
    """Sets a total allowable catch (TAC): fleets fish at their own effort until the amount is taken.

    The quota renews each fishing year. `QuotaTerms` has the keys that say what is counted, how the quota is
    split between fleets, areas, quarters and vessels (ITQs), and what is carried over. See `Action` for dates
    and conditions.

    Parameters
    ----------
    stock
        The name of the stock.
    tonnes
        The amount in tonnes, or a table of that by year. A fishing year is named by the year in which it
        starts.
    numbers
        The amount in thousands of fish, or a table of that by year. Give either this or `tonnes`.
    delay_days
        Without `when`, the days from the quota being taken to the fishery closing. With `when`, the days from
        the condition being met to the quota taking effect.
    closing_delay_days
        With `when`, the days from the quota being taken to the fishery closing.
    """

    tonnes: NumberOrTable | None = None
    numbers: NumberOrTable | None = None
    closing_delay_days: Days | None = None

    tag: ClassVar[str] = "quota"
    _trigger_only_keys: ClassVar[tuple[str, ...]] = ("for_days",)
    by_replicate: ClassVar[tuple[str, ...]] = ("tonnes", "numbers")

    def _check(self) -> None:
        """Require exactly one amount, and refuse delays whose meaning would be unclear."""
        super()._check()
        if self.tonnes is None and self.numbers is None:
            raise SettingError("missing; give this or numbers", "tonnes")
        if self.tonnes is not None and self.numbers is not None:
            raise SettingError("give either this or tonnes; for both limits, add a second quota", "numbers")
        if self.when is None and self.closing_delay_days is not None:
            raise SettingError("goes with when; without a condition, give delay_days", "closing_delay_days")
        if (
            self.when
            and self.delay_days is not None
            and np.any(self.payback)
            and self.closing_delay_days is None
        ):
            raise SettingError(
                "missing; with when, delay_days delays the quota itself, so give the delay before closing",
                "closing_delay_days",
            )

    @property
    def closing_delay(self) -> float:
        """The days from the quota being taken to the fishery closing, whichever key gives them."""
        days = self.delay_days if self.when is None else self.closing_delay_days
        return 0.0 if days is None else days

    @property
    def in_numbers(self) -> bool:
        return self.numbers is not None

    @property
    def amount(self) -> NumberOrTable:
        """The size of the quota, in tonnes or, if `in_numbers`, in thousands of fish."""
        return cast(NumberOrTable, self.numbers if self.in_numbers else self.tonnes)

    def describe(self) -> str:
        unit = "thousand" if self.in_numbers else "t of"
        scope = _names_phrase("for", self.fleets) + _names_phrase("in", self.areas)
        pooled = f" over {self.pooled_years} years" if self.pooled_years > 1 else ""
        return f"a quota of {describe_setting(self.amount)} {unit} {self.stock}{scope}{pooled}"

    def is_prepared_for(self, action_targets: ActionTargets) -> bool:
        return action_targets.quotas.has_scheduled_renewals(self.renewals)

    def prepare(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        action_targets.quotas.schedule_renewals(self.renewals, self.pooled_years)

    def begin(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        action_targets.quotas.set_quota(regulation, self, self.amount)

    def end(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        action_targets.quotas.revoke(regulation)


@settings
class DieOff(Action):
    """Kills a fraction of a stock at one instant, as a spill or a disease might.

    A manager's forecast does not foresee a single die-off, unless it is `announced`. See `Action` for dates
    and conditions.

    Parameters
    ----------
    stock
        The name of the stock.
    fraction
        The fraction of the fish that die, from 0 to 1.
    cohort
        The year of spawning of the one cohort that is affected. The default is all ages.
    area
        The name of the one area that is affected. The default is all.
    """

    stock: str
    fraction: Proportion
    cohort: Annotated[int, NumberInRange(is_integer=True)] | None = None
    area: str | None = None

    tag: ClassVar[str] = "die-off"
    by_replicate: ClassVar[tuple[str, ...]] = ("fraction",)
    lasts: ClassVar[bool] = False

    @property
    def is_natural(self) -> bool:
        return True

    def describe(self) -> str:
        cohort = f" of {self.cohort}" if self.cohort else ""
        return f"{self.fraction:.4g} of {self.stock}{cohort} die"

    def begin(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        stock = action_targets.stocks[self.stock]
        reason = _reason_or_default(self.reason, "die-off")
        if self.cohort is not None and isinstance(stock, AgePopulation):
            YearClass(stock, self.cohort).kill(self.fraction, self.area, reason)
        else:
            stock.kill(self.fraction, self.area, reason)


@settings
class Release(Action):
    """Adds fish to a stock at one instant, as in restocking from a hatchery.

    See `Action` for dates and conditions.

    Parameters
    ----------
    stock
        The name of the stock.
    numbers
        For a stock with ages, the thousands of fish to add.
    biomass
        For a biomass stock, the tonnes to add.
    age
        With `numbers`, the age of the fish in years. The default is the stock's youngest age.
    area
        The name of the area in which the fish are released. By default they go where recruits settle.
    """

    stock: str
    numbers: NonNegative | None = None
    biomass: NonNegative | None = None
    age: Age | None = None
    area: str | None = None

    tag: ClassVar[str] = "release"
    by_replicate: ClassVar[tuple[str, ...]] = ("numbers", "biomass")
    lasts: ClassVar[bool] = False

    def _check(self) -> None:
        super()._check()
        self._require_exactly_one("numbers", "biomass")
        if self.biomass is not None and self.age is not None:
            raise SettingError("goes with numbers, not with biomass", "age")

    def describe(self) -> str:
        amount = f"a biomass of {self.biomass:g}" if self.numbers is None else f"{self.numbers:g} thousand"
        return f"release {amount} {self.stock}"

    def begin(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        stock = action_targets.stocks[self.stock]
        reason = _reason_or_default(self.reason, "release")
        if isinstance(stock, AgePopulation):
            age = stock.ages[0] if self.age is None else self.age
            year_class = YearClass(stock, stock.engine.year - age)
            year_class.release(cast(float, self.numbers), self.area, reason)
        elif isinstance(stock, BiomassPopulation):
            stock.release(cast(float, self.biomass), self.area, reason)
