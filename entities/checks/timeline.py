"""Checks that every entry of the timeline can happen, and that no two contradict each other."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from limanda.entities.biology.stock import Stock
from limanda.entities.checks.entities import ModelChecker, require_known
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.fishing_year import fishing_year
from limanda.entities.parameters.keys import describe_setting, is_same, split_key
from limanda.entities.parameters.settings import setting_in_row, varies_by_replicate
from limanda.entities.parameters.values import RequiredCoverage
from limanda.entities.quotas.terms import QuotaTerms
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
    start, end = model.years[0] * TICKS_PER_YEAR, (model.years[1] + 1) * TICKS_PER_YEAR
    by_tick: dict[int, list[int]] = defaultdict(list)
    spans = {}
    for position, action in enumerate(timeline):
        with errors_under_key(f"timeline.{position}"):
            if action.at is None:
                raise SettingError("missing; every entry needs a date", "at")
            spans[position] = check_action(action, model, start, end)
            if action.when and not scripted:
                _require_quota_for_trigger(action.when, timeline, model)
        for span in () if action.when else spans[position]:
            if span.start < span.repealed:
                by_tick[span.start].append(position)

    for tick, positions in by_tick.items():
        for first, second in combinations(positions, 2):
            if _are_contradictory(timeline[first], timeline[second]):
                raise SettingError(
                    f"on {to_date(tick)} this entry "
                    f"({setting_in_row(timeline[second], 0).describe()}) contradicts "
                    f"timeline.{first} ({setting_in_row(timeline[first], 0).describe()})",
                    f"timeline.{second}",
                )
            _warn_of_replaced_quota(timeline[first], timeline[second], model, tick)
    _check_parameter_changes(timeline, model, spans)
    if not scripted:
        _warn_if_no_quota_stops_fleet(timeline, model)


def check_action(
    action: Action, model: ModelSettings, now: int, end: int, spans: list[Span] | None = None
) -> list[Span]:
    """Check an entry by itself, and give its occurrences, unless those are known."""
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
    require_known("area", getattr(action, "area", None), model._areas, "area")
    if isinstance(action, Close | CapEffort):
        require_known("fleet", action.fleets, model.fleets, "fleets")
    if isinstance(action, Close):
        require_known("area", action.areas, model._areas, "areas")
    elif isinstance(action, CapEffort):
        RequiredCoverage(
            fishing_year(action.year_starts).years_between(*_start_and_stop_ticks(spans, end))
        ).check(action.effort, "effort")
    elif isinstance(action, LimitTrips):
        checker.require_vessels(
            checker.require_fleets_catching(action.stock, action.fleets), all_of=bool(action.fleets)
        )
        RequiredCoverage(checker.years).check(action.tonnes, "tonnes")
    elif isinstance(action, LimitDays):
        require_known("fleet", action.fleets, model.fleets, "fleets")
        checker.require_vessels(action.fleets or model.fleets, all_of=bool(action.fleets))
        RequiredCoverage(
            fishing_year(action.year_starts).years_between(*_start_and_stop_ticks(spans, end))
        ).check(action.days, "days")
    elif isinstance(action, BanDiscards):
        checker.require_fleets_catching(action.stock, action.fleets)
    elif isinstance(action, Quota):
        checker.check_quota_terms(action)
        _check_quota_amount(action, action.year.years_between(*_start_and_stop_ticks(spans, end)))
    elif isinstance(action, DieOff | Release):
        require_known("stock", action.stock, model.stocks, "stock")
        _check_die_off_or_release(action, model.stocks[action.stock], spans)
    return spans


def check_parameter_change(
    action: Set, part: EntitySettings, model: ModelSettings, spans: list[Span], mask: Mask = ALL_REPLICATES
) -> EntitySettings:
    """Check what a change makes of a stock, fleet or series, and give that."""
    compounds = action.repeats and (action.until, action.when) == (None, None) and action.factor is not None
    for _ in spans if compounds else spans[:1]:
        part = action.change._replace(mask=mask).apply_to(part)
    ModelChecker(model, _years_covered(spans, (model.years[1] + 1) * TICKS_PER_YEAR)).check_entity(
        *action.change.owner, part
    )
    return part


def _spans_possibly_in_force(action: Action, armed: list[Span]) -> list[Span]:
    """When what a trigger sets off can be in force, given when it is armed."""
    days = sum(float(np.max(each)) for each in (action.delay_days, action.for_days) if each is not None)
    if action.for_days is None:
        return armed
    return [
        each._replace(stop=days_after(each.stop - 1, days) if each.stop < NEVER else NEVER) for each in armed
    ]


def _all_quota_terms(timeline: Sequence[Action], model: ModelSettings) -> list[QuotaTerms]:
    managers = (each for each in model.managers.values() if each.sets == "quota")
    return [each for each in (*timeline, *managers) if isinstance(each, QuotaTerms)]


def _warn_if_no_quota_stops_fleet(timeline: Sequence[Action], model: ModelSettings) -> None:
    quotas = _all_quota_terms(timeline, model)
    for name, fleet in model.fleets.items():
        stocks = {each.stock for each in quotas if _names_overlap(each.fleets, [name])}
        if fleet.stops_at not in ("first", "last", *stocks) and not stocks.isdisjoint(fleet.catches):
            warnings.warn(
                f"fleets.{name}.stops_at: it has no quota on {fleet.stops_at}, so no quota stops it",
                stacklevel=1,
            )


def _require_quota_for_trigger(when: When, timeline: Sequence[Action], model: ModelSettings) -> None:
    stock = when.stock or next(iter(model.stocks))
    quotas = (each for each in _all_quota_terms(timeline, model) if each.stock == stock)
    binding = (
        each
        for each in quotas
        if _names_overlap(each.fleets, when.fleets) and _names_overlap(each.areas, when.areas)
    )
    if when.measure == "quota_taken" and not any(binding):
        raise SettingError(
            f"no entry or manager sets a quota on {stock} for these fleets and areas", "when.measure"
        )


def _check_die_off_or_release(action: DieOff | Release, stock: object, spans: list[Span]) -> None:
    by_age = {"cohort": action.cohort} if isinstance(action, DieOff) else {"numbers": action.numbers}
    if not isinstance(stock, Stock):
        for key, value in by_age.items():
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
    timeline: Sequence[Action], model: ModelSettings, spans: dict[int, list[Span]]
) -> None:
    """Make the changes of parameters in their order, and check what each leaves."""
    lasting: dict[tuple[str, str], EntitySettings] = {}
    for position in sorted(spans, key=lambda position: spans[position][0].start):
        action = timeline[position]
        if isinstance(action, Set) and spans[position][0].start < spans[position][0].repealed:
            with errors_under_key(f"timeline.{position}"):
                change = action.change
                part = lasting.get(change.owner, change.original_settings(model._sections))
                part = check_parameter_change(action, part, model, spans[position])
            if action.until is None and action.when is None:
                lasting[change.owner] = part


def _years_covered(spans: list[Span], end: int) -> range:
    return fishing_year().years_between(*_start_and_stop_ticks(spans, end))


def _start_and_stop_ticks(spans: list[Span], end: int) -> tuple[int, int]:
    return spans[0].start, min(spans[-1].stop, end)


def _check_quota_amount(quota: Quota, years: range) -> None:
    """Pooled years take the amount of their first."""
    key, firsts = "numbers" if quota.in_numbers else "tonnes", years[:: quota.pooled_years]
    RequiredCoverage(firsts).check(quota.amount, key)
    listed = quota.amount if isinstance(quota.amount, Mapping) else ()
    if unused := [year for year in years if str(year) in listed and year not in firsts]:
        warnings.warn(
            f"{key}: {unused[0]} is pooled with an earlier year, so its own value is not used",
            stacklevel=1,
        )


def _are_contradictory(first: Action, second: Action) -> bool:
    if isinstance(first, Set) and isinstance(second, Set):
        one, other = split_key(first.key), split_key(second.key)
        overlap = one[: len(other)] == other[: len(one)]
        both_multiply = first.factor is not None and second.factor is not None
        agree = both_multiply or (one == other and _are_equal(first.value, second.value))
        return overlap and not agree
    if isinstance(first, Quota) and isinstance(second, Quota):
        return first.scope == second.scope and not is_same(first, second)
    if isinstance(first, LimitTrips | LimitDays) and isinstance(second, LimitTrips | LimitDays):
        scopes = {(getattr(each, "stock", None), frozenset(each.fleets or ())) for each in (first, second)}
        return len(scopes) == 1 and not is_same(first, second)
    if isinstance(first, Close) and isinstance(second, Close):
        same_ground = _names_overlap(first.areas, second.areas) and (first.areas is None) == (
            second.areas is None
        )
        return same_ground and _names_overlap(first.fleets, second.fleets) and first.moved != second.moved
    return False


def _warn_of_replaced_quota(first: Action, second: Action, model: ModelSettings, tick: int) -> None:
    """Two that differ only in how their scope is spelt have always been let through."""
    if not (isinstance(first, Quota) and isinstance(second, Quota)) or is_same(first, second):
        return
    checker = ModelChecker(model, range(0))
    one, other = (
        (
            each.stock,
            each.in_numbers,
            set(checker.require_fleets_catching(each.stock, each.fleets)),
            model._areas.area_names_in(each.areas),
        )
        for each in (first, second)
    )
    if one == other:
        warnings.warn(
            f"on {to_date(tick)} {setting_in_row(second, 0).describe()} replaces "
            f"{setting_in_row(first, 0).describe()}, "
            "which is on the same fleets and areas",
            stacklevel=1,
        )


def _are_equal(one: object, other: object) -> bool:
    return is_same(one, other) if varies_by_replicate((one, other)) else one == other


def _names_overlap(some: Sequence[str] | None, others: Sequence[str] | None) -> bool:
    return some is None or others is None or bool(set(some) & set(others))


def check_indicator(measure: Indicator, checker: ModelChecker) -> None:
    model = checker.model
    require_known("stock", measure.stock, model.stocks, "stock")
    require_known("area", measure.areas, model._areas, "areas")
    if measure.series is not None:
        require_known("environmental series", measure.series, model.environment, "series")
        RequiredCoverage(checker.years).check(
            model.environment[measure.series], f"series (environment.{measure.series})"
        )
    elif measure.survey is not None:
        require_known("survey", measure.survey, model.surveys, "survey")
        survey = model.surveys[measure.survey]
        if measure.stock not in (None, survey.stock):
            raise SettingError(
                f"{measure.survey!r} is a survey of {survey.stock}, not of {measure.stock}", "stock"
            )
        if measure.measure == "mean_length" and not (survey.sample_size and model.stocks[survey.stock].grows):
            raise SettingError(
                f"{measure.survey!r} measures no fish; that needs a sample_size, and a stock with growth",
                "survey",
            )
    elif measure.stock is None and len(model.stocks) > 1:
        raise SettingError(f"missing; expected one of: {', '.join(model.stocks)}", "stock")
    else:
        stock = measure.stock or next(iter(model.stocks))
        if measure.measure == "ssb" and not model.stocks[stock].age_range:
            raise SettingError(
                f"{stock} is a biomass stock, without spawners; measure its biomass", "measure"
            )
        if measure.measure not in ("ssb", "biomass"):
            checker.require_fleets_catching(stock, measure.fleets)


def check_condition(when: When, action: Action, checker: ModelChecker) -> None:
    check_indicator(when, checker)
    if when.measure == "quota_taken" and np.all(when.threshold > 2) and np.all(when.threshold <= 100):
        warnings.warn(
            f"quota_taken is a part of the quota, so {when.side} = "
            f"{describe_setting(when.threshold)} means that "
            "many times it; a percentage? divide by 100",
            stacklevel=1,
        )
    if when.measure == "quota_taken" and isinstance(action, Quota) and action.for_days is None:
        measured = when.stock or action.stock, frozenset(when.fleets or ()), frozenset(when.areas or ())
        if measured == action.scope[:3]:
            raise SettingError(
                "this quota would replace the one that it goes by, and so end at once; give for_days"
            )
