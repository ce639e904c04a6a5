"""When an entry of the timeline acts."""

from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, ClassVar, NamedTuple

from attrs import define

from limanda.entities.events.management import RegulationBegan, RegulationEnded
from limanda.entities.fishing.fleet_state import Fleets
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.numbers import Days, NumberInRange, Year
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import AnyDate
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.quotas.quotas import Quotas
from limanda.entities.timeline.conditions import When
from limanda.entities.timeline.overrides import ParameterOverrides
from limanda.entities.vessels.scheduler import VesselScheduler
from limanda.sim.batch import Array
from limanda.sim.clock import (
    LAST_YEAR,
    NEVER,
    TICKS_PER_YEAR,
    anniversary_tick,
    is_yearly_date,
    to_tick,
    to_yearly_date,
)
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause
from limanda.sim.scheduled_calls import Ticks


class ActionTargets(NamedTuple):
    stocks: Mapping[str, AnyPopulation]
    fleets: Fleets
    quotas: Quotas
    overrides: ParameterOverrides
    vessel_scheduler: VesselScheduler


class Span(NamedTuple):
    """One occurrence of an entry, in ticks."""

    start: int
    stop: int
    announced: int
    repealed: int


class ReplicateSpan(NamedTuple):
    """The same, where a script has given each replicate its own."""

    start: Ticks
    stop: Ticks
    announced: int = 0
    repealed: int = NEVER


@settings
class Action(Settings):
    """Takes effect `at` a date, and lasts `until` another begins, or for good.

    With `yearly`, or a yearly date such as "03-01", it repeats each year up to `last_year`. Nothing of it
    happens, or is known to the fleets, before it is `announced`, and nothing new starts once it is
    `repealed`. `reason` goes into the log.

    With `when`, those dates say when it is armed. It takes effect `delay_days` after the condition comes to
    hold, and lasts `for_days`, or else while the condition holds.
    """

    at: AnyDate | None = None
    until: AnyDate | None = None
    yearly: bool | None = None
    last_year: Year | None = None
    announced: AnyDate | None = None
    repealed: AnyDate | None = None
    reason: str | None = None
    when: When | None = None
    delay_days: Days | None = None
    for_days: Annotated[float, NumberInRange(0.01, 1e6)] | None = None

    tag_key: ClassVar[str] = "action"
    lasts: ClassVar[bool] = True
    _trigger_only_keys: ClassVar[tuple[str, ...]] = ("delay_days", "for_days")
    by_replicate: ClassVar[tuple[str, ...] | None] = None
    """If it can be done in some replicates of a batch, the numbers that may differ between them."""

    def _check(self) -> None:
        super()._check()
        for key in self._trigger_only_keys if self.when is None else ():
            if getattr(self, key) is not None:
                raise SettingError("goes with when; without a condition, at and until give the dates", key)
        if self.until is not None and not self.lasts and self.when is None:
            raise SettingError(
                f"a {self.tag} is over at once; to repeat it, use yearly and last_year", "until"
            )
        if self.last_year is not None and not self.repeats:
            raise SettingError("goes with yearly = true", "last_year")
        if is_yearly_date(self.at) and self.yearly is False:
            raise SettingError(f"{self.at!r} comes every year; give a full date", "at")
        if self.repeats and self.at is None:
            raise SettingError("missing; a yearly entry needs a date", "at")
        if self.yearly and self.at is not None and not is_yearly_date(self.at):
            with errors_under_key("at"):
                anniversary_tick(LAST_YEAR, self.at)  # It refuses 29 February.
        for key in ("announced", "repealed"):
            if is_yearly_date(getattr(self, key)):
                raise SettingError("expected a date with a year", key)
        if self.at is not None and self.until is not None and not is_yearly_date(self.until):
            if is_yearly_date(self.at):
                raise SettingError(
                    'expected a yearly date like "06-01", as at has; see also last_year', "until"
                )
            length = to_tick(self.until) - to_tick(self.at)
            if length <= 0:
                raise SettingError(f"expected a date after {self.at}, got {self.until}", "until")
            if self.yearly and length > TICKS_PER_YEAR:
                raise SettingError(
                    "is when each yearly period ends; for the last one, use last_year", "until"
                )

    @property
    def repeats(self) -> bool:
        return bool(self.yearly) or is_yearly_date(self.at)

    def describe(self) -> str:
        raise NotImplementedError

    def in_words(self) -> str:
        """For the log."""
        reason = f" ({self.reason})" if self.reason else ""
        if self.when is None:
            return self.describe() + reason
        lasting = "" if self.for_days is None or not self.lasts else f" for {self.for_days:g} days"
        link = "while" if self.for_days is None and self.lasts else "when"
        return f"{self.describe()}{lasting} {link} {self.when.describe()}{reason}"

    @property
    def is_natural(self) -> bool:
        """Whether it befalls the fish, and is no one's plan."""
        return False

    def foreseen_on(self, tick: int) -> bool:
        """Whether a manager knows of it at a tick. What befalls the fish once is known only if announced."""
        if self.announced is None:
            return self.repeats or self.when is not None or not self.is_natural
        return to_tick(self.announced) <= tick

    def is_prepared_for(self, action_targets: ActionTargets) -> bool:
        """Whether it needs no more dates on the calendar, which all the replicates of a batch share."""
        return True

    def prepare(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        """Get ready for it, as soon as it is on the timeline. A trigger always acts under that key."""

    def notices(
        self, action_targets: ActionTargets, span: Span | ReplicateSpan, added: Ticks
    ) -> Iterator[tuple[Ticks, Callable[[], None]]]:
        """What has to be done ahead of an occurrence, and when. It was put on the timeline at `added`."""
        return iter(())

    def begin(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        raise NotImplementedError

    def end(self, action_targets: ActionTargets, key: ActiveRegulation) -> None:
        raise NotImplementedError

    def spans(self, now: int, end: int) -> list[Span]:
        """The occurrences from `now` to the `end` of the run. A yearly one that is under way starts now."""
        announced = 0 if self.announced is None else to_tick(self.announced)
        repealed = NEVER if self.repealed is None else to_tick(self.repealed)
        first = max(now, announced)
        found = []
        for start, stop in self._periods(now, end):
            if first <= start < end or (start < first < stop < NEVER and (self.repeats or start >= now)):
                found.append(Span(max(start, first), stop, announced, repealed))
        return found

    def _periods(self, now: int, end: int) -> list[tuple[int, int]]:
        if self.at is None or not self.repeats:
            start = now if self.at is None else to_tick(self.at)
            return [(start, self._stop_tick(start, 0))]
        first = now // TICKS_PER_YEAR - 1 if is_yearly_date(self.at) else to_tick(self.at) // TICKS_PER_YEAR
        periods = []
        for year in range(
            max(first, now // TICKS_PER_YEAR - 1),
            min(end // TICKS_PER_YEAR, (self.last_year or LAST_YEAR) + 1),
        ):
            start = (
                to_yearly_date(str(self.at)).tick(year)
                if is_yearly_date(self.at)
                else anniversary_tick(year, self.at)
            )
            periods.append((start, self._stop_tick(start, year - first)))
        return periods

    def _stop_tick(self, start: int, years_on: int) -> int:
        if self.until is None:
            return NEVER
        if is_yearly_date(self.until):
            return to_yearly_date(str(self.until)).next_tick_from(start + 1)
        tick = to_tick(self.until)
        return anniversary_tick(tick // TICKS_PER_YEAR + years_on, self.until) if years_on else tick


@define(eq=False)
class ActiveRegulation:
    """It is the key under which the action's restrictions are held."""

    engine: Engine
    action_targets: ActionTargets
    action: Action
    description: str | Array

    def begin(self) -> Cause:
        event = RegulationBegan(entity="timeline", action=self.action.tag, description=self.description)
        with self.engine.caused_by(cause := self.engine.post(event)):
            self.action.begin(self.action_targets, self)
        return cause

    def end(self) -> None:
        event = RegulationEnded(entity="timeline", action=self.action.tag, description=self.description)
        with self.engine.caused_by(self.engine.post(event)):
            self.action.end(self.action_targets, self)
