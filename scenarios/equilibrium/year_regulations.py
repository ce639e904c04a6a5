"""What a scenario's timeline has in force in one year, as if every year were like that one.

This is how reference points can be asked for under the regulations of, say, 1960. `YearRegulations` sorts the
timeline's entries into those that hold all year and those that hold for a season, and `SteadyFishery` (in
steady_state.py) repeats them every year.
"""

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
"""The keys that say when an action happens, each set to None."""
_MIN_FULL_YEAR_TICKS = TICKS_PER_YEAR - TICKS_PER_YEAR // 365
"""The shortest span that counts as a year. From a date in February to the next may be a little less."""


class SeasonalAction(NamedTuple):
    """An action that is in force for a part of each year. `start` and `stop` are ticks from 1 January."""

    start: int
    stop: int
    action: Action

    def repeat_yearly_from(self, year: int) -> Action:
        """Give a timeline entry that repeats the action from `year` on. A year-round one never ends."""
        dates: dict[str, object] = {"at": year + self.start / TICKS_PER_YEAR}
        if self.stop - self.start < TICKS_PER_YEAR:
            dates |= {"until": year + self.stop / TICKS_PER_YEAR, "yearly": True}
        return replace_fields(self.action, **_CLEARED_DATE_FIELDS | dates)


@frozen
class YearRegulations:
    """The changes of settings, closures and discard bans that a timeline has in force in one year.

    One that lasts a year or more counts for the whole year, if it is in force as the year ends. A shorter one
    keeps its days. Everything else on the timeline is left out, such as quotas and entries with a condition.
    """

    scenario: ModelSettings
    year: int
    year_round_actions: Sequence[SeasonalAction] = ()
    """The actions that last a year or more, in the order in which they begin."""
    seasonal_actions: Sequence[SeasonalAction] = ()
    """The shorter actions, in the order in which they begin."""

    @classmethod
    def for_year(cls, scenario: ModelSettings, year: int | None) -> Self:
        """Collect the regulations of a year. With None, give the scenario's first year and no regulations.

        Uncertain parameters take the medians of their draws.
        """
        scenario = scenario._at_median_draws()
        if year is None:
            return cls(scenario, scenario.years[0])
        with errors_under_key("year"):
            year = NumberInRange(*scenario.years, is_integer=True)(year)
        year_start = year * TICKS_PER_YEAR
        year_round, seasonal = [], []
        for span, action in _actions_in_year(scenario, year):
            if action.when is not None:
                continue
            start = max(span.start - year_start, 0)
            stop = min(span.stop - year_start, TICKS_PER_YEAR)
            if span.stop - span.start < _MIN_FULL_YEAR_TICKS:
                seasonal.append(SeasonalAction(start, stop, action))
            elif stop == TICKS_PER_YEAR:
                year_round.append(SeasonalAction(start, stop, action))
        return cls(scenario, year, year_round, seasonal)

    @property
    def closures_and_bans(self) -> list[SeasonalAction]:
        """The closures and discard bans, with the year-round ones starting on 1 January."""
        year_round = [entry._replace(start=0) for entry in self.year_round_actions]
        return [entry for entry in (*year_round, *self.seasonal_actions) if not isinstance(entry.action, Set)]

    @property
    def conditional_actions(self) -> list[Action]:
        """The actions that are left out only because they wait for a condition, each listed once."""
        armed = (action for _, action in _actions_in_year(self.scenario, self.year) if action.when)
        return list({id(action): action for action in armed}.values())

    @property
    def year_round_settings(self) -> ModelSettings:
        """The scenario's settings after the year-round changes, without a timeline."""
        return self._apply_changes(self.year_round_actions)

    def seasonal_settings(self) -> Iterator[tuple[int, int, ModelSettings]]:
        """Give the start, stop and settings of each part of the year in which a seasonal change holds."""
        changes = [entry for entry in self.seasonal_actions if isinstance(entry.action, Set)]
        boundaries = {change.start for change in changes} | {change.stop for change in changes}
        for start, stop in pairwise(sorted(boundaries)):
            in_force = [change for change in changes if change.start <= start < change.stop]
            if not in_force:
                continue
            # A yearly change is applied last. In later years it begins after a lasting one, whichever of
            # the two began first in this year.
            yearly = [change for change in in_force if change.action.repeats]
            one_off = [change for change in in_force if not change.action.repeats]
            earlier = sorted([*self.year_round_actions, *one_off], key=lambda entry: entry.start)
            yield start, stop, self._apply_changes([*earlier, *yearly])

    def _apply_changes(self, entries: Iterable[SeasonalAction]) -> ModelSettings:
        """Give the scenario's places, environment, stocks and fleets after the `Set` actions among some."""
        scenario = self.scenario
        sections = {key: dict(getattr(scenario, key)) for key in ("environment", "stocks", "fleets")}
        place_and_stock_names = (*scenario._areas.place_names, *scenario.stocks)
        for entry in entries:
            if not isinstance(entry.action, Set):
                continue
            change = entry.action.change
            section, name = change.owner
            if section in sections:
                value = resolve_for_year(to_table(entry.action.value), self.year, place_and_stock_names)
                sections[section][name] = change._replace(value=value).apply_to(sections[section][name])
        model = ModelSettings.read({"years": scenario.years, **scenario._place_settings, **sections})
        check_model(model)
        return model


def _actions_in_year(scenario: ModelSettings, year: int) -> list[tuple[Span, Action]]:
    """List the changes, closures and discard bans that are in force, or armed, at some time in a year.

    An action comes once for each of its occurrences, in the order in which those begin.
    """
    run_start = scenario.years[0] * TICKS_PER_YEAR
    year_start = year * TICKS_PER_YEAR
    occurrences: list[tuple[Span, Action]] = []
    for action in scenario.timeline:
        if isinstance(action, Set | Close | BanDiscards):
            for span in action.spans(run_start, year_start + TICKS_PER_YEAR):
                if span.start < span.repealed and span.stop > year_start:
                    occurrences.append((span, action))
    return sorted(occurrences, key=lambda occurrence: occurrence[0].start)
