"""`Action`, the base class of the timeline's entries, which holds the dates on which an entry acts.

An action's dates give its `Span`s, one for each time that it happens. At the start of a span, the `Timeline`
makes an `ActiveRegulation`, which logs the beginning and has the action work on the `ActionTargets`. The
built-in actions are in `actions.py`. See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, ClassVar, NamedTuple

from attrs import define

from limanda.entities.events.management import RegulationBegan, RegulationEnded
from limanda.entities.fishing.fleet_state import Fleets
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.numbers import Days, NumberInRange, Year
from limanda.entities.parameters.rule_answers import name_of_rule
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
    """The parts of a running simulation that an action can change."""

    stocks: Mapping[str, AnyPopulation]
    """The populations by name, which can `kill` a fraction of their fish."""
    fleets: Fleets
    """The fleets by name. Each has `restrictions`, on which to `impose` and `lift` closures and limits."""
    quotas: Quotas
    """The quotas in force, with `set_quota` and `revoke`."""
    overrides: ParameterOverrides
    """The changes to parameters, with `add` and `remove`."""
    vessel_scheduler: VesselScheduler
    """The vessels of the fleets that are made of vessels, in `vessels_by_fleet`."""


class Span(NamedTuple):
    """The times of one occurrence of an action, in ticks."""

    start: int
    stop: int
    """The first tick at which the action no longer holds, or `NEVER`."""
    announced: int
    """The tick from which fleets know of the action, which is 0 if they always have."""
    repealed: int
    """The tick from which no occurrence starts, or `NEVER`."""


class ReplicateSpan(NamedTuple):
    """A `Span` whose start and stop may differ between replicates, because a script or trigger set them."""

    start: Ticks
    stop: Ticks
    announced: int = 0
    repealed: int = NEVER


@settings
class Action(Settings):
    """The base class of the timeline's entries: something that is done to the fishery on a date.

    Every action takes the keys below, as well as its own. An action can be given to `Scenario.with_timeline`,
    or to `fishery.apply` in a script.

    Parameters
    ----------
    at
        The date on which the action takes effect. A yearly date, such as "03-01", repeats through the whole
        run. A script may leave the date out, to act at once.
    until
        The first day on which the action no longer holds. By default the action lasts for good.
    yearly
        Whether to repeat the action on the same dates in each later year.
    last_year
        The last year in which a repeating action starts.
    announced
        A date before which nothing of the action happens, or is known to the fleets.
    repealed
        A date from which no new occurrence starts.
    reason
        Words for the log.
    when
        A `When`, which makes the action a trigger. `at` and `until` then say when the trigger is armed.
    delay_days
        With `when`, the days from the condition being met to the action taking effect. The default is none.
    for_days
        With `when`, the days that the action lasts. By default it lasts while the condition holds.

    Notes
    -----
    To write an action of your own, subclass `Action`, put `@settings` above the class, and declare its keys
    as annotated fields. The base class deals with dates, repeats, triggers and the log. The subclass gives:

    - `tag`, a `ClassVar[str]` that names the action in scenario files and in the log, such as "ban-discards".
    - `describe()`, which returns a phrase for the log.
    - `begin(action_targets, regulation)`, which puts the action into force.
    - `end(action_targets, regulation)`, which undoes `begin`. An action that is over at once, such as a
      die-off, sets the class variable `lasts` to False instead.

    Actions are frozen, and keep no state. `regulation` is the same object in `begin` and in the matching
    `end`, so whatever is imposed under it can be lifted without touching other regulations. `action_targets`
    offers:

    - `fleets`, by name. `fleets.select(names, stock)` lists those of the named fleets, or of all, that catch
      a stock. Each has `restrictions.impose(regulation, restriction)` and `restrictions.lift(regulation)`.
    - `stocks`, by name. Each has `kill(fraction, area, reason)`.
    - `quotas`, with `set_quota(regulation, terms, amount)` and `revoke(regulation)`.
    - `overrides`, with `add(change, regulation)` and `remove(change, regulation)` for changes to parameters.
    - `vessel_scheduler`, whose `vessels_by_fleet` has the fleets that are made of vessels.

    Those methods change only the replicates in which the action is beginning or ending. `BanDiscards` is a
    short example to copy: `begin` imposes a `DiscardBan` on each fleet, and `end` lifts it. The kinds of
    restriction are in `limanda.entities.fishing.restrictions`.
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
    """Whether the action stays in force until it is ended. If not, it is over at once, and takes no `end`."""
    _trigger_only_keys: ClassVar[tuple[str, ...]] = ("delay_days", "for_days")
    """The keys that may be given only together with `when`."""
    by_replicate: ClassVar[tuple[str, ...] | None] = None
    """The numeric fields that may differ between replicates whose scripts apply the action together.

    With None, replicates that apply the action at different times, or with different values, are split into
    separate batches. A subclass does not inherit this value.
    """

    def _check(self) -> None:
        """Refuse dates, and keys of a trigger, that do not fit together."""
        super()._check()
        for key in self._trigger_only_keys:
            if self.when is None and getattr(self, key) is not None:
                raise SettingError("goes with when; without a condition, at and until give the dates", key)
        if self.until is not None and not self.lasts and self.when is None:
            raise SettingError(
                f"a {name_of_rule(self)} is over at once; to repeat it, use yearly and last_year", "until"
            )
        if self.last_year is not None and not self.repeats:
            raise SettingError("goes with yearly = true", "last_year")
        if is_yearly_date(self.at) and self.yearly is False:
            raise SettingError(f"{self.at!r} comes every year; give a full date", "at")
        if self.repeats and self.at is None:
            raise SettingError("missing; a yearly entry needs a date", "at")
        if self.yearly and self.at is not None and not is_yearly_date(self.at):
            with errors_under_key("at"):
                anniversary_tick(LAST_YEAR, self.at)  # This call refuses 29 February.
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
        """Whether the action happens every year."""
        return bool(self.yearly) or is_yearly_date(self.at)

    def describe(self) -> str:
        """Say what the action does, without its dates, condition or reason. Subclasses must override this.

        Returns
        -------
        phrase
            A phrase for the log and for error messages, such as "ban discards of cod".
        """
        raise NotImplementedError

    def in_words(self) -> str:
        """Describe the action for the log, with its condition and its reason.

        Returns
        -------
        phrase
            A phrase such as "close the fishery for 60 days when ssb is below 5000 (few spawners)".
        """
        reason = f" ({self.reason})" if self.reason else ""
        if self.when is None:
            return self.describe() + reason
        lasting = "" if self.for_days is None or not self.lasts else f" for {self.for_days:g} days"
        link = "while" if self.for_days is None and self.lasts else "when"
        return f"{self.describe()}{lasting} {link} {self.when.describe()}{reason}"

    @property
    def is_natural(self) -> bool:
        """Whether the action is an event of nature, such as a die-off, and not anyone's decision."""
        return False

    def foreseen_on(self, tick: int) -> bool:
        """Say whether a manager's forecast includes the action.

        An action with an `announced` date is known from that date. Any other is always known, unless it is a
        natural event that happens once and has no condition.

        Parameters
        ----------
        tick
            The time at which the forecast is made.

        Returns
        -------
        is_foreseen
            Whether the manager knows of the action at that time.
        """
        if self.announced is None:
            return self.repeats or self.when is not None or not self.is_natural
        return to_tick(self.announced) <= tick

    def is_prepared_for(self, action_targets: ActionTargets) -> bool:
        """Say whether the action can begin without new yearly dates on the calendar.

        All the replicates of a batch share the calendar, so a script cannot add dates in only some of them.

        Parameters
        ----------
        action_targets
            The parts of the simulation that actions change.

        Returns
        -------
        is_prepared
            False if `prepare` would add dates.
        """
        return True

    def prepare(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        """Set up what the action will need, as soon as it is put on the timeline. The default does nothing.

        Parameters
        ----------
        action_targets
            The parts of the simulation that actions change.
        regulation
            The key that `begin` and `end` will be given, if the action has a `when`. Otherwise each
            occurrence gets a new key.
        """

    def notices(
        self, action_targets: ActionTargets, span: Span | ReplicateSpan, added: Ticks
    ) -> Iterator[tuple[Ticks, Callable[[], None]]]:
        """Yield the calls to make ahead of one occurrence, such as telling fleets of a closed season.

        Parameters
        ----------
        action_targets
            The parts of the simulation that actions change.
        span
            The times of the occurrence.
        added
            The tick at which the action was put on the timeline, or at which its trigger fired.

        Yields
        ------
        tick, call
            A time, and a function without arguments to call then. By default there are none.
        """
        return iter(())

    def begin(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        """Put the action into force. Subclasses must override this.

        Parameters
        ----------
        action_targets
            The parts of the simulation that actions change.
        regulation
            The key under which to impose restrictions. Its `description` is the action in words, for the log.
        """
        raise NotImplementedError

    def end(self, action_targets: ActionTargets, regulation: ActiveRegulation) -> None:
        """Undo what `begin` did. Subclasses must override this, unless `lasts` is False.

        Parameters
        ----------
        action_targets
            The parts of the simulation that actions change.
        regulation
            The key that `begin` was given.
        """
        raise NotImplementedError

    def spans(self, now: int, end: int) -> list[Span]:
        """List the occurrences of the action in the rest of a run.

        A yearly occurrence that is already under way starts now. An occurrence with an end, which is under
        way when the action is announced, starts at the announcement.

        Parameters
        ----------
        now
            The present tick.
        end
            The tick at which the run ends.

        Returns
        -------
        spans
            The occurrences in order of time, including any after the repeal.
        """
        announced = 0 if self.announced is None else to_tick(self.announced)
        repealed = NEVER if self.repealed is None else to_tick(self.repealed)
        earliest = max(now, announced)
        spans = []
        for start, stop in self._periods(now, end):
            is_under_way = start < earliest < stop < NEVER
            may_start_late = self.repeats or start >= now
            if earliest <= start < end or (is_under_way and may_start_late):
                spans.append(Span(max(start, earliest), stop, announced, repealed))
        return spans

    def _periods(self, now: int, end: int) -> list[tuple[int, int]]:
        """List the start and stop ticks that the dates give. Last year's repeat is included."""
        if self.at is None or not self.repeats:
            start = now if self.at is None else to_tick(self.at)
            return [(start, self._stop_tick(start, 0))]
        previous_year = now // TICKS_PER_YEAR - 1
        first_year = previous_year if is_yearly_date(self.at) else to_tick(self.at) // TICKS_PER_YEAR
        end_year = min(end // TICKS_PER_YEAR, (self.last_year or LAST_YEAR) + 1)
        periods = []
        for year in range(max(first_year, previous_year), end_year):
            if is_yearly_date(self.at):
                start = to_yearly_date(str(self.at)).tick(year)
            else:
                start = anniversary_tick(year, self.at)
            periods.append((start, self._stop_tick(start, year - first_year)))
        return periods

    def _stop_tick(self, start: int, years_on: int) -> int:
        """Find the end of the occurrence that begins at `start`, `years_on` years after the first."""
        if self.until is None:
            return NEVER
        if is_yearly_date(self.until):
            return to_yearly_date(str(self.until)).next_tick_from(start + 1)
        tick = to_tick(self.until)
        return anniversary_tick(tick // TICKS_PER_YEAR + years_on, self.until) if years_on else tick


@define(eq=False)
class ActiveRegulation:
    """One use of an action in a run, which logs the action's beginning and end.

    The object is also the key under which the action's restrictions are imposed and lifted. Each dated
    occurrence has its own, and a trigger uses the same one every time that it fires.
    """

    engine: Engine
    action_targets: ActionTargets
    action: Action
    description: str | Array
    """The action in words, for the log. It is an array if the words differ between replicates."""

    def begin(self) -> Cause:
        """Log a `RegulationBegan`, put the action into force with that event as the cause, and return it."""
        event = RegulationBegan(
            entity="timeline", action=name_of_rule(self.action), description=self.description
        )
        cause = self.engine.post(event)
        with self.engine.caused_by(cause):
            self.action.begin(self.action_targets, self)
        return cause

    def end(self) -> None:
        """Log a `RegulationEnded`, and undo the action with that event as the cause."""
        event = RegulationEnded(
            entity="timeline", action=name_of_rule(self.action), description=self.description
        )
        with self.engine.caused_by(self.engine.post(event)):
            self.action.end(self.action_targets, self)
