"""What an entry of the timeline can do."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Annotated, ClassVar, Literal, cast

import numpy as np

from limanda.entities.fishing.access import Closure
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.restrictions import Cap, CapChanged, DaysLimit, DiscardBan, TripLimit
from limanda.entities.fishing.seasonal_effort import PlannedClosure
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.fishing_year import fishing_year
from limanda.entities.parameters.keys import describe_setting
from limanda.entities.parameters.numbers import Days, Lag, NonNegative, NumberInRange, Proportion, as_list
from limanda.entities.parameters.settings import settings
from limanda.entities.parameters.values import DateInYear, Names, NumberOrTable
from limanda.entities.populations.age_structured import AgePopulation, YearClass
from limanda.entities.populations.biomass import BiomassPopulation
from limanda.entities.quotas.terms import QuotaTerms
from limanda.entities.timeline.overrides import ParameterChange
from limanda.entities.timeline.schedule import Action, ActionTargets, ActiveRegulation, ReplicateSpan, Span
from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.order import Phase
from limanda.sim.scheduled_calls import Ticks, collapse_ticks


def _read_anything(value: object) -> object:
    return value if (items := as_list(value)) is None else tuple(items)


def _reason_or_default(reason: str | Array | None, usual: str) -> str | Array:
    return np.asarray(reason) if isinstance(reason, np.ndarray) else reason or usual


def _names_phrase(before: str, names: Names | None) -> str:
    return f" {before} {', '.join(names)}" if names else ""


@settings
class Set(Action):
    """Give the parameter at a dotted `key` a new `value`, or multiply it by a `factor`."""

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
        return ParameterChange(self.key, self.value, self.factor)

    @property
    def is_natural(self) -> bool:
        return self.change.is_natural

    def describe(self) -> str:
        if self.factor is None:
            return f"set {self.key} to {describe_setting(self.value)}"
        return f"multiply {self.key} by {self.factor:g}"

    def prepare(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        if self.when is not None:
            action_targets.overrides.register_triggered_change(self.change, key)

    def begin(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        if self.when is None:
            action_targets.overrides.add(self.change, key if self.until is not None else None)
        else:
            action_targets.overrides.switch_triggered_change(self.change, key, on=True)

    def end(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        if self.when is None:
            action_targets.overrides.remove(self.change, key)
        else:
            action_targets.overrides.switch_triggered_change(self.change, key, on=False)


@settings
class Close(Action):
    """Close some `areas`, or the whole fishery, to some `fleets` or to all.

    Effort that is "moved" goes to the open areas or, from a closed season, to the open part of the year.
    That is the default for areas. Effort that is "lost", the default for a season, is never spent: the
    fleet plans as if there were no closure. To close all a fleet's areas is to close its season, unless a
    trigger does so.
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
        return self.areas is not None if self.effort is None else self.effort == "moved"

    def describe(self) -> str:
        return (
            "close "
            f"{', '.join(self.areas) if self.areas else 'the fishery'}{_names_phrase('to', self.fleets)}"
        )

    def notices(
        self, action_targets: ActionTargets, span: Span | ReplicateSpan, added: Ticks
    ) -> Iterator[tuple[Ticks, Callable[[], None]]]:
        if self.when is not None and (self.areas is not None or not self.moved):
            return
        # Fleets plan a year at a time, so a closed season matters to them from the 1 January before it.
        known = collapse_ticks(
            np.maximum(np.maximum(span.announced, added), span.start - span.start % TICKS_PER_YEAR)
        )
        for fleet in action_targets.fleets.select(self.fleets):
            areas = frozenset(fleet.areas.area_names_in(self.areas)) if self.areas else None
            notice = PlannedClosure(known, self.effort == "moved", span.start, span.stop, areas)
            if np.all(known < span.repealed):
                yield known, partial(fleet.add_planned_closure, notice)
                if np.all(span.repealed <= span.start):
                    yield span.repealed, partial(fleet.remove_planned_closure, notice)

    def begin(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        hold = Closure(
            _reason_or_default(self.reason, "a closure"),
            self.areas,
            moves_effort=self.moved,
            is_on_timeline=self.when is None,
        )
        for fleet in action_targets.fleets.select(self.fleets):
            fleet.restrictions.impose(key, hold)

    def end(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        _lift_restrictions(action_targets, self.fleets, key)


@settings
class CapEffort(Action):
    """Hold each of some `fleets`, or of all, to the pace of `effort` a year.

    A table by year goes by fishing years, which begin on `year_starts`.
    """

    effort: NumberOrTable
    fleets: Names | None = None
    year_starts: DateInYear = "01-01"

    tag: ClassVar[str] = "cap-effort"
    by_replicate: ClassVar[tuple[str, ...]] = ("effort",)

    def describe(self) -> str:
        return f"cap effort at {describe_setting(self.effort)}{_names_phrase('for', self.fleets)}"

    def is_prepared_for(self, action_targets: ActionTargets) -> bool:
        return fishing_year(self.year_starts).is_calendar_year or not isinstance(self.effort, Mapping)

    def prepare(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        for fleet in (
            () if self.is_prepared_for(action_targets) else action_targets.fleets.select(self.fleets)
        ):
            renew = partial(fleet.engine.dispatch, CapChanged(fleet.name))
            fleet.engine.call_yearly(fishing_year(self.year_starts).quarter_starts[:1], Phase.TIMELINE, renew)

    def begin(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        cap = Cap(self.effort, fishing_year(self.year_starts), key.description)
        for fleet in action_targets.fleets.select(self.fleets):
            fleet.restrictions.impose(key, cap)

    def end(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        _lift_restrictions(action_targets, self.fleets, key)


@settings
class LimitTrips(Action):
    """Each vessel of some `fleets`, or of all, may land `tonnes` of a stock from a trip.

    `when_taken` it must "return" to port, or may fish on and "discard" that stock, unless that is banned.
    It takes the place of an earlier limit on the same stock and fleets.
    """

    stock: str
    tonnes: NumberOrTable
    fleets: Names | None = None
    when_taken: Literal["return", "discard"] = "return"

    tag: ClassVar[str] = "limit-trips"
    by_replicate: ClassVar[tuple[str, ...]] = ("tonnes",)

    def describe(self) -> str:
        return (
            f"limit trips to {describe_setting(self.tonnes)} t of "
            f"{self.stock}{_names_phrase('for', self.fleets)}"
        )

    def begin(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        fleets = _fleets_of_vessels(action_targets, self.fleets, self.stock)
        scope = self.stock, frozenset(fleet.name for fleet in fleets)
        limit = TripLimit(self.stock, self.tonnes, self.when_taken == "discard", scope, key.description)
        for fleet in fleets:
            fleet.restrictions.impose(key, limit)

    def end(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        _lift_restrictions(action_targets, self.fleets, key)


@settings
class LimitDays(Action):
    """Each vessel of some `fleets`, or of all, may be at sea for so many `days` of a year, steaming included.

    They count from `year_starts`, whenever it begins. It replaces an earlier one on the same fleets.
    """

    days: NumberOrTable
    fleets: Names | None = None
    year_starts: DateInYear = "01-01"

    tag: ClassVar[str] = "limit-days"
    by_replicate: ClassVar[tuple[str, ...]] = ("days",)

    def describe(self) -> str:
        return (
            f"limit each vessel to {describe_setting(self.days)} days at "
            f"sea{_names_phrase('in', self.fleets)}"
        )

    def prepare(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        for fleet_vessels in action_targets.vessel_scheduler.vessels_by_fleet.values():
            fleet_vessels.days_limits.register_fishing_year(fishing_year(self.year_starts))

    def begin(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        fleets = _fleets_of_vessels(action_targets, self.fleets)
        scope = frozenset(fleet.name for fleet in fleets)
        limit = DaysLimit(self.days, fishing_year(self.year_starts), scope, key.description)
        for fleet in fleets:
            fleet.restrictions.impose(key, limit)

    def end(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        _lift_restrictions(action_targets, self.fleets, key)


def _lift_restrictions(action_targets: ActionTargets, fleets: Names | None, key: ActiveRegulation) -> None:
    for fleet in action_targets.fleets.select(fleets):
        fleet.restrictions.lift(key)


def _fleets_of_vessels(
    action_targets: ActionTargets, names: Names | None, stock: str | None = None
) -> list[FleetState]:
    """Those of the named fleets, or of all, that are made of vessels and catch a stock."""
    with_vessels = action_targets.vessel_scheduler.vessels_by_fleet
    return [fleet for fleet in action_targets.fleets.select(names, stock) if fleet.name in with_vessels]


@settings
class BanDiscards(Action):
    """Some `fleets`, or all, must land all that they catch of a stock, and stop when its quota is taken."""

    stock: str
    fleets: Names | None = None

    tag: ClassVar[str] = "ban-discards"
    by_replicate: ClassVar[tuple[str, ...]] = ()

    def describe(self) -> str:
        return f"ban discards of {self.stock}{_names_phrase('by', self.fleets)}"

    def begin(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        for fleet in action_targets.fleets.select(self.fleets, self.stock):
            fleet.restrictions.impose(key, DiscardBan(self.stock, key.description))

    def end(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        _lift_restrictions(action_targets, self.fleets, key)


@settings
class Quota(Action, QuotaTerms):
    """Fleets fish at their own effort until `tonnes`, or `numbers` in thousands, are taken.

    It renews each fishing year. In a table by year, that is named by the year in which it starts. With
    `when`, `delay_days` is the trigger's, and `closing_delay_days` is the delay before closing.
    """

    tonnes: NumberOrTable | None = None
    numbers: NumberOrTable | None = None
    closing_delay_days: Days | None = None

    tag: ClassVar[str] = "quota"
    _trigger_only_keys: ClassVar[tuple[str, ...]] = ("for_days",)
    by_replicate: ClassVar[tuple[str, ...]] = ("tonnes", "numbers")

    def _check(self) -> None:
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
        days = self.delay_days if self.when is None else self.closing_delay_days
        return 0.0 if days is None else days

    @property
    def in_numbers(self) -> bool:
        return self.numbers is not None

    @property
    def amount(self) -> NumberOrTable:
        return cast(NumberOrTable, self.numbers if self.in_numbers else self.tonnes)

    def describe(self) -> str:
        amount = f"{describe_setting(self.amount)} {'thousand' if self.in_numbers else 't of'} {self.stock}"
        pooled = f" over {self.pooled_years} years" * (self.pooled_years > 1)
        return (
            f"a quota of {amount}{_names_phrase('for', self.fleets)}{_names_phrase('in', self.areas)}{pooled}"
        )

    def is_prepared_for(self, action_targets: ActionTargets) -> bool:
        return action_targets.quotas.has_scheduled_renewals(self.renewals)

    def prepare(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        action_targets.quotas.schedule_renewals(self.renewals, self.pooled_years)

    def begin(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        action_targets.quotas.set_quota(key, self, self.amount)

    def end(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        action_targets.quotas.revoke(key)


@settings
class DieOff(Action):
    """Kill a `fraction` of a stock, or of one `cohort`, everywhere or in one `area`."""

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
        return f"{self.fraction:.4g} of {self.stock}{f' of {self.cohort}' if self.cohort else ''} die"

    def begin(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        stock, reason = action_targets.stocks[self.stock], _reason_or_default(self.reason, "die-off")
        if self.cohort is not None and isinstance(stock, AgePopulation):
            YearClass(stock, self.cohort).kill(self.fraction, self.area, reason)
        else:
            stock.kill(self.fraction, self.area, reason)


@settings
class Release(Action):
    """Add `numbers` (thousands) of fish at an `age`, by default the first, or `biomass` to a
    biomass stock.
    """

    stock: str
    numbers: NonNegative | None = None
    biomass: NonNegative | None = None
    age: Lag | None = None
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

    def begin(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        stock, reason = action_targets.stocks[self.stock], _reason_or_default(self.reason, "release")
        if isinstance(stock, AgePopulation):
            born = stock.engine.year - (stock.ages[0] if self.age is None else self.age)
            YearClass(stock, born).release(cast(float, self.numbers), self.area, reason)
        elif isinstance(stock, BiomassPopulation):
            stock.release(cast(float, self.biomass), self.area, reason)
