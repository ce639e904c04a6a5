"""What the timeline has in force in one year of a run, as if every year were like it."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

from attrs import frozen

from limanda.entities import BanDiscards, Close, Set
from limanda.entities.checks.model import check_model
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.keys import to_table
from limanda.entities.parameters.numbers import NumberInRange
from limanda.entities.parameters.settings import replace_fields
from limanda.entities.timeline.schedule import Action, Span
from limanda.scenarios.equilibrium.steady_settings import resolve_for_year
from limanda.sim.clock import TICKS_PER_YEAR

_CLEARED_DATE_FIELDS = dict.fromkeys(("at", "until", "yearly", "last_year", "announced", "repealed"))
_MIN_FULL_YEAR_TICKS = TICKS_PER_YEAR - TICKS_PER_YEAR // 365
"""From one date in February to the next may be a little less than a year."""


class SeasonalAction(NamedTuple):
    """An action in force for a part of each year, in ticks from 1 January."""

    start: int
    stop: int
    action: Action

    def repeat_yearly_from(self, year: int) -> Action:
        dates: dict[str, object] = {"at": year + self.start / TICKS_PER_YEAR}
        if self.stop - self.start < TICKS_PER_YEAR:
            dates |= {"until": year + self.stop / TICKS_PER_YEAR, "yearly": True}
        return replace_fields(self.action, **_CLEARED_DATE_FIELDS | dates)


@frozen
class YearRegulations:
    """Changes, closures and discard bans that last a year or more hold throughout, if they are in force as
    the year ends. Shorter ones keep their days. Nothing else on the timeline has a part in it.
    """

    scenario: ModelSettings
    year: int
    year_round_actions: Sequence[SeasonalAction] = ()
    seasonal_actions: Sequence[SeasonalAction] = ()

    @classmethod
    def for_year(cls, scenario: ModelSettings, year: int | None) -> Self:
        """Without a year, it is the first year's settings alone."""
        if year is None:
            return cls(scenario, scenario.years[0])
        with errors_under_key("year"):
            year = NumberInRange(*scenario.years, is_integer=True)(year)
        first, lasting, passing = year * TICKS_PER_YEAR, [], []
        for span, action in _actions_in_year(scenario, year):
            spell = SeasonalAction(max(span.start - first, 0), min(span.stop - first, TICKS_PER_YEAR), action)
            if action.when is not None:
                continue
            if span.stop - span.start < _MIN_FULL_YEAR_TICKS:
                passing.append(spell)
            elif spell.stop == TICKS_PER_YEAR:
                lasting.append(spell)
        return cls(scenario, year, lasting, passing)

    @property
    def closures_and_bans(self) -> list[SeasonalAction]:
        """The closures and bans."""
        spells = [*(each._replace(start=0) for each in self.year_round_actions), *self.seasonal_actions]
        return [each for each in spells if not isinstance(each.action, Set)]

    @property
    def conditional_actions(self) -> list[Action]:
        """Those that would have had a part in it, if they did not wait for a condition."""
        armed = (action for _, action in _actions_in_year(self.scenario, self.year) if action.when)
        return list({id(action): action for action in armed}.values())

    @property
    def year_round_settings(self) -> ModelSettings:
        return self._apply_changes(self.year_round_actions)

    def seasonal_settings(self) -> Iterator[tuple[int, int, ModelSettings]]:
        """The start, stop and settings of each part of the year in which a passing change holds."""
        changes = [each for each in self.seasonal_actions if isinstance(each.action, Set)]
        for start, stop in pairwise(sorted({tick for each in changes for tick in each[:2]})):
            if held := [each for each in changes if each.start <= start < each.stop]:
                # One that comes every year will lie on top of a lasting one, though that began after it.
                last = [each for each in held if each.action.repeats]
                earlier = [*self.year_round_actions, *(each for each in held if not each.action.repeats)]
                yield start, stop, self._apply_changes([*sorted(earlier, key=lambda each: each.start), *last])

    def _apply_changes(self, spells: Iterable[SeasonalAction]) -> ModelSettings:
        scenario = self.scenario
        parts = {key: dict(getattr(scenario, key)) for key in ("environment", "stocks", "fleets")}
        for action in (each.action for each in spells if isinstance(each.action, Set)):
            section, name = action.change.owner
            if section in parts:
                value = resolve_for_year(
                    to_table(action.value), self.year, (*scenario._areas.place_names, *scenario.stocks)
                )
                parts[section][name] = action.change._replace(value=value).apply_to(parts[section][name])
        model = ModelSettings.read({"years": scenario.years, **scenario._place_settings, **parts})
        check_model(model)
        return model


def _actions_in_year(scenario: ModelSettings, year: int) -> list[tuple[Span, Action]]:
    """Those that are in force, or armed, at some time in a year, in the order in which they begin."""
    start, first = scenario.years[0] * TICKS_PER_YEAR, year * TICKS_PER_YEAR
    found = [
        (span, action)
        for action in scenario.timeline
        if isinstance(action, Set | Close | BanDiscards)
        for span in action.spans(start, first + TICKS_PER_YEAR)
        if span.start < span.repealed and span.stop > first
    ]
    return sorted(found, key=lambda each: each[0].start)
