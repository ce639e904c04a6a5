"""Checks that every entry of the timeline can happen, and that no two entries contradict each other.

`check_timeline` checks the whole timeline before a run. `check_action`, `check_parameter_change` and
`check_indicator` each check one thing, and also serve for what a script asks for during a run. An entry is an
`Action`, and each of its occurrences is a `Span` of ticks. A *trigger* is an entry with a `when` condition.
"""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from limanda.entities.biology.stock import Stock
from limanda.entities.checks.entities import ModelChecker, require_known
from limanda.entities.checks.unused.search import warn_of_unused_action_keys
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.fishing_year import fishing_year
from limanda.entities.parameters.keys import describe_setting, explaining_absent_lists, is_same, split_key
from limanda.entities.parameters.settings import setting_in_row, varies_by_replicate
from limanda.entities.parameters.values import RequiredCoverage
from limanda.entities.timeline.actions import (
    BanDiscards,
    CapEffort,
    Close,
    DieOff,
    LimitDays,
    LimitTrips,
    Quota,
    Release,
    Set,
)
from limanda.entities.timeline.conditions import Indicator, When
from limanda.entities.timeline.overrides import EntitySettings
from limanda.entities.timeline.schedule import Action, Span
from limanda.sim.batch import ALL_REPLICATES, Mask
from limanda.sim.clock import NEVER, TICKS_PER_YEAR, days_after, to_date


def check_timeline(timeline: Sequence[Action], model: ModelSettings, *, scripted: bool) -> None:
    """Check each entry, then each pair that begins at one instant, and then the changes of parameters.

    `scripted` says that the model has scripts. Those may set quotas, so no quota is then taken to be missing.
    """
    start, end = model.years[0] * TICKS_PER_YEAR, (model.years[1] + 1) * TICKS_PER_YEAR
    positions_by_tick: dict[int, list[int]] = defaultdict(list)
    spans_by_position = {}
    for position, action in enumerate(timeline):
        with errors_under_key(f"timeline.{position}"):
            if action.at is None:
                raise SettingError("missing; every entry needs a date", "at")
            spans_by_position[position] = _check_entry(action, model, start, end)
            if action.when and not scripted:
                _require_quota_for_trigger(action.when, model)
        if action.when:
            continue  # The dates on which a trigger takes effect are not known in advance.
        for span in spans_by_position[position]:
            if span.start < span.repealed:
                positions_by_tick[span.start].append(position)

    for tick, positions in positions_by_tick.items():
        for first, second in combinations(positions, 2):
            if _are_contradictory(timeline[first], timeline[second]):
                raise SettingError(
                    f"on {to_date(tick)} this entry "
                    f"({setting_in_row(timeline[second], 0).describe()}) contradicts "
                    f"timeline.{first} ({setting_in_row(timeline[first], 0).describe()})",
                    f"timeline.{second}",
                )
    _check_parameter_changes(timeline, model, spans_by_position)
    if not scripted:
        _warn_if_no_quota_stops_fleet(model)


def check_action(
    action: Action, model: ModelSettings, now: int, end: int, spans: list[Span] | None = None
) -> list[Span]:
    """Check an action that a script applies, and return the spans in which it can be in force.

    `now` and `end` are the ticks between which the action can happen. `spans` are its occurrences, if the
    caller knows them already.
    """
    spans = _check_entry(action, model, now, end, spans)
    warn_of_unused_action_keys(action, model)
    return spans


def _check_entry(
    action: Action, model: ModelSettings, now: int, end: int, spans: list[Span] | None = None
) -> list[Span]:
    """Check one entry against the model. The arguments and the result are those of `check_action`."""
    spans = spans or action.spans(now, end)
    if not spans:
        raise SettingError(
            f"{action.at} can never happen: the run goes from {to_date(now)} to {to_date(end - 1)}", "at"
        )
    if action.when is not None:
        with errors_under_key("when"):
            check_condition(action.when, action, ModelChecker(model, _years_covered(spans, end)))
        spans = _spans_possibly_in_force(action, spans)
    checker = ModelChecker(model, _years_covered(spans, end))
    start, stop = _start_and_stop_ticks(spans, end)
    require_known("area", getattr(action, "area", None), model._areas, "area")
    if isinstance(action, Close):
        require_known("fleet", action.fleets, model.fleets, "fleets")
        require_known("area", action.areas, model._areas, "areas")
    elif isinstance(action, CapEffort):
        require_known("fleet", action.fleets, model.fleets, "fleets")
        years = fishing_year(action.year_starts).years_between(start, stop)
        RequiredCoverage(years).check(action.effort, "effort")
    elif isinstance(action, LimitTrips):
        fleets = checker.require_fleets_catching(action.stock, action.fleets)
        checker.require_vessels(fleets, all_of=bool(action.fleets))
        RequiredCoverage(checker.years).check(action.tonnes, "tonnes")
    elif isinstance(action, LimitDays):
        require_known("fleet", action.fleets, model.fleets, "fleets")
        checker.require_vessels(action.fleets or model.fleets, all_of=bool(action.fleets))
        years = fishing_year(action.year_starts).years_between(start, stop)
        RequiredCoverage(years).check(action.days, "days")
    elif isinstance(action, BanDiscards):
        checker.require_fleets_catching(action.stock, action.fleets)
    elif isinstance(action, Quota):
        checker.check_quota_terms(action)
        _check_quota_amount(action, action.year.years_between(start, stop))
    elif isinstance(action, DieOff | Release):
        require_known("stock", action.stock, model.stocks, "stock")
        _check_die_off_or_release(action, model.stocks[action.stock], spans)
    return spans


def check_parameter_change(
    action: Set, entity: EntitySettings, model: ModelSettings, spans: list[Span], mask: Mask = ALL_REPLICATES
) -> EntitySettings:
    """Apply a change to the settings of a stock, fleet or other entity, and check and return the result.

    A lasting factor that repeats compounds, so it is applied once for each of its `spans`.
    """
    is_lasting = action.until is None and action.when is None
    compounds = action.repeats and is_lasting and action.factor is not None
    occurrences = spans if compounds else spans[:1]
    for _ in occurrences:
        entity = action.change._replace(mask=mask).apply_to(entity)
    end = (model.years[1] + 1) * TICKS_PER_YEAR
    section, name = action.change.owner
    ModelChecker(model, _years_covered(spans, end)).check_entity(section, name, entity)
    return entity


def _spans_possibly_in_force(action: Action, armed: list[Span]) -> list[Span]:
    """The spans in which a trigger's action can be in force, given those in which the trigger is armed.

    An action with `for_days` may be set off at the last armed moment, and then outlasts the armed span.
    """
    if action.for_days is None:
        return armed
    days = sum(float(np.max(period)) for period in (action.delay_days, action.for_days) if period is not None)
    spans = []
    for span in armed:
        stop = days_after(span.stop - 1, days) if span.stop < NEVER else NEVER
        spans.append(span._replace(stop=stop))
    return spans


def _warn_if_no_quota_stops_fleet(model: ModelSettings) -> None:
    """Warn of a fleet that has quotas, but none on the stock that its `stops_at` names."""
    quotas = model._quota_terms
    for name, fleet in model.fleets.items():
        stocks = {quota.stock for quota in quotas if _names_overlap(quota.fleets, [name])}
        if fleet.stops_at not in ("first", "last", *stocks) and not stocks.isdisjoint(fleet.catches):
            warnings.warn(
                f"fleets.{name}.stops_at: it has no quota on {fleet.stops_at}, so no quota stops it",
                stacklevel=1,
            )


def _require_quota_for_trigger(when: When, model: ModelSettings) -> None:
    """Check that a trigger on `quota_taken` has a quota to measure."""
    if when.measure != "quota_taken":
        return
    stock = when.stock or next(iter(model.stocks))
    has_quota = any(
        quota.stock == stock
        and _names_overlap(quota.fleets, when.fleets)
        and _names_overlap(quota.areas, when.areas)
        for quota in model._quota_terms
    )
    if not has_quota:
        raise SettingError(
            f"no entry or manager sets a quota on {stock} for these fleets and areas", "when.measure"
        )


def _check_die_off_or_release(action: DieOff | Release, stock: object, spans: list[Span]) -> None:
    """Check that the entry suits the kind of stock, and that the stock holds the age or cohort named."""
    if not isinstance(stock, Stock):
        key, value = ("cohort", action.cohort) if isinstance(action, DieOff) else ("numbers", action.numbers)
        if value is not None:
            raise SettingError(f"{action.stock} is a biomass stock, without ages or numbers", key)
    elif isinstance(action, Release):
        if action.numbers is None:
            raise SettingError(f"{action.stock} is a stock by age; give numbers", "biomass")
        if action.age is not None and action.age not in stock.age_range:
            raise SettingError(f"expected {stock.ages[0]} to {stock.ages[1]}, got {action.age}", "age")
    elif action.cohort is not None:
        for span in spans:
            age = span.start // TICKS_PER_YEAR - action.cohort
            if age < stock.ages[0] or (age > stock.ages[1] and not stock.plus_group):
                raise SettingError(f"is of age {age} on {to_date(span.start)}, so not in the stock", "cohort")


def _check_parameter_changes(
    timeline: Sequence[Action], model: ModelSettings, spans_by_position: dict[int, list[Span]]
) -> None:
    """Apply the changes of parameters in the order of their dates, and check the settings after each.

    Each change is applied on top of the earlier lasting ones, which are those without `until` or `when`.
    """
    lasting_settings: dict[tuple[str, str], EntitySettings] = {}
    for position in sorted(spans_by_position, key=lambda position: spans_by_position[position][0].start):
        action, spans = timeline[position], spans_by_position[position]
        if isinstance(action, Set) and spans[0].start < spans[0].repealed:
            with errors_under_key(f"timeline.{position}"):
                change = action.change
                before = lasting_settings.get(change.owner, change.original_settings(model._sections))
                with explaining_absent_lists(model, [action.key]):
                    after = check_parameter_change(action, before, model, spans)
            if action.until is None and action.when is None:
                lasting_settings[change.owner] = after


def _years_covered(spans: list[Span], end: int) -> range:
    """The calendar years from the first of some spans to the last, within a run that stops at `end`."""
    return fishing_year().years_between(*_start_and_stop_ticks(spans, end))


def _start_and_stop_ticks(spans: list[Span], end: int) -> tuple[int, int]:
    return spans[0].start, min(spans[-1].stop, end)


def _check_quota_amount(quota: Quota, years: range) -> None:
    """Check that a quota has an amount for its years. Pooled years take the amount of the first of them."""
    key = "numbers" if quota.in_numbers else "tonnes"
    first_years = years[:: quota.pooled_years]
    RequiredCoverage(first_years).check(quota.amount, key)


def _are_contradictory(first: Action, second: Action) -> bool:
    """Whether two entries that begin at one instant say different things about the same matter."""
    if isinstance(first, Set) and isinstance(second, Set):
        first_key, second_key = split_key(first.key), split_key(second.key)
        keys_overlap = first_key[: len(second_key)] == second_key[: len(first_key)]
        both_multiply = first.factor is not None and second.factor is not None
        agree = both_multiply or (first_key == second_key and _are_equal(first.value, second.value))
        return keys_overlap and not agree
    if isinstance(first, Quota) and isinstance(second, Quota):
        return first.scope == second.scope and not is_same(first, second)
    if isinstance(first, LimitTrips | LimitDays) and isinstance(second, LimitTrips | LimitDays):
        same_stock = getattr(first, "stock", None) == getattr(second, "stock", None)
        same_fleets = set(first.fleets or ()) == set(second.fleets or ())
        return same_stock and same_fleets and not is_same(first, second)
    if isinstance(first, Close) and isinstance(second, Close):
        # A closed season, which names no areas, does not contradict the closure of an area.
        same_kind = (first.areas is None) == (second.areas is None)
        same_ground = same_kind and _names_overlap(first.areas, second.areas)
        return same_ground and _names_overlap(first.fleets, second.fleets) and first.moved != second.moved
    return False


def _are_equal(one: object, other: object) -> bool:
    """Compare two values of a setting, either of which may hold numbers drawn by replicate."""
    return is_same(one, other) if varies_by_replicate((one, other)) else one == other


def _names_overlap(names: Sequence[str] | None, other_names: Sequence[str] | None) -> bool:
    """Whether two lists of names have one in common. None stands for all names."""
    return names is None or other_names is None or bool(set(names) & set(other_names))


def check_indicator(indicator: Indicator, checker: ModelChecker) -> None:
    """Check that the model has what an indicator measures: its series, survey, stock, fleets and areas."""
    model = checker.model
    require_known("stock", indicator.stock, model.stocks, "stock")
    require_known("area", indicator.areas, model._areas, "areas")
    if indicator.series is not None:
        require_known("environmental series", indicator.series, model.environment, "series")
        RequiredCoverage(checker.years).check(
            model.environment[indicator.series], f"series (environment.{indicator.series})"
        )
    elif indicator.survey is not None:
        require_known("survey", indicator.survey, model.surveys, "survey")
        survey = model.surveys[indicator.survey]
        if indicator.stock not in (None, survey.stock):
            raise SettingError(
                f"{indicator.survey!r} is a survey of {survey.stock}, not of {indicator.stock}", "stock"
            )
        needs_lengths = indicator.measure == "mean_length"
        if needs_lengths and not (survey.sample_size and model.stocks[survey.stock].grows):
            raise SettingError(
                f"{indicator.survey!r} measures no fish; that needs a sample_size, and a stock with growth",
                "survey",
            )
    elif indicator.stock is None and len(model.stocks) > 1:
        raise SettingError(f"missing; expected one of: {', '.join(model.stocks)}", "stock")
    else:
        stock = indicator.stock or next(iter(model.stocks))
        if indicator.measure == "ssb" and not model.stocks[stock].age_range:
            raise SettingError(
                f"{stock} is a biomass stock, without spawners; measure its biomass", "measure"
            )
        if indicator.measure not in ("ssb", "biomass"):
            checker.require_fleets_catching(stock, indicator.fleets)


def check_condition(when: When, action: Action, checker: ModelChecker) -> None:
    """Check a trigger's condition, and look for two likely mistakes in one on `quota_taken`."""
    check_indicator(when, checker)
    if when.measure != "quota_taken":
        return
    if np.all(when.threshold > 2) and np.all(when.threshold <= 100):
        warnings.warn(
            f"quota_taken is a part of the quota, so {when.side} = "
            f"{describe_setting(when.threshold)} means that "
            "many times it; a percentage? divide by 100",
            stacklevel=1,
        )
    if isinstance(action, Quota) and action.for_days is None:
        measured_scope = when.stock or action.stock, frozenset(when.fleets or ()), frozenset(when.areas or ())
        if measured_scope == action.scope[:3]:
            raise SettingError(
                "this quota would replace the one that it goes by, and so end at once; give for_days"
            )
