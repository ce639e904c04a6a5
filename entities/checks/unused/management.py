"""Checks for the settings of surveys, managers and quotas that can have no effect."""

from collections.abc import Iterator

from limanda.entities.checks.unused.states import ModelState, UnusedSetting, is_built_in
from limanda.entities.management.empirical_rules import EmpiricalRule, IcesCategory3Rule, LengthBasedRule
from limanda.entities.management.harvest_rules import ConstantCatch, ConstantF, HockeyStick, Ices
from limanda.entities.management.manager import Manager
from limanda.entities.parameters.keys import join_key
from limanda.entities.quotas.terms import QuotaTerms
from limanda.entities.timeline.actions import BanDiscards
from limanda.sim.clock import (
    NEVER,
    TICKS_PER_YEAR,
    days_after,
    next_yearly_tick,
    parse_yearly_dates,
    years_before,
)

_RULES_THAT_NEVER_WAIT = (ConstantCatch, ConstantF, HockeyStick, Ices)


def check_surveys(state: ModelState) -> Iterator[UnusedSetting]:
    """Yield the autocorrelation of each survey that has no error."""
    for name, survey in state.model.surveys.items():
        if not survey.sigma:
            key = join_key("surveys", name, "autocorrelation")
            yield UnusedSetting(key, "the survey has no error, unless it is given a sigma")


def check_managers(state: ModelState) -> Iterator[UnusedSetting]:
    """Yield the managers that never decide, and the unused settings of the others."""
    for name, manager in state.model.managers.items():
        key = join_key("managers", name)
        may_be_rescheduled = state.is_ever_changed(key, join_key("surveys", manager.survey or name, "on"))
        if _first_decision(state, manager) is None and not may_be_rescheduled:
            yield UnusedSetting(
                key, f"the run is over before {_what_is_awaited(manager)}, so it never decides"
            )
            continue
        found = list(_check_procedure(manager))
        if manager.sets == "quota":
            # A decision within a year can be below what has been caught by then.
            starts_with_year = len(manager.meetings) == 1 and not state.is_ever_changed(key)
            starts = [_first_decision(state, manager) or state.start] if starts_with_year else None
            found += check_quota_terms(state, manager, starts)
        for unused_key, reason in found:
            yield UnusedSetting(f"{key}.{unused_key}", reason)


def check_quota_terms(
    state: ModelState, terms: QuotaTerms, starts: list[int] | None
) -> Iterator[tuple[str, str]]:
    """Yield the key and reason of each unused term of a quota, which takes effect at the ticks `starts`.

    `starts` is None if the quota may take effect at any time.
    """
    fleets = state.fleets_under(terms)
    own_stops = [fleet.stops_at != "first" for fleet in fleets.values()]
    if all(own_stops):
        yield "when_taken", "the stops_at of each of its fleets goes before it"
    elif all(is_banned_throughout(state, name, terms.stock) for name in fleets):
        yield "when_taken", f"discards of {terms.stock} are banned for the whole run, so its fleets stop"

    if sum(fleet.trips.count for fleet in fleets.values() if fleet.trips) == 1:
        yield "tradable", "its one vessel has nobody to trade with"

    begins_with_year = starts is not None and all(
        tick in (state.start, terms.year.start_of_year_at(tick)) for tick in starts
    )
    is_alone = sum(quota.stock == terms.stock for quota in state.quotas) == 1
    fishes_on = terms.closing_delay or terms.when_taken == "discard" or any(own_stops)
    if begins_with_year and is_alone and not fishes_on:
        yield "payback", "fishing stops as the quota is taken, so there is no excess without delay_days"


def find_effort_manager(state: ModelState, fleet: str, tick: int) -> str | None:
    """Name the manager, if any, whose decisions are sure to replace a fleet's own effort from a tick on."""
    for name, manager in state.model.managers.items():
        fleets = state.fleets_under(manager)
        if manager.sets not in ("catch-target", "effort") or fleet not in fleets:
            continue
        # Without `by_fleet`, the fleets' own efforts give their shares.
        has_shares = manager.by_fleet or len(fleets) == 1
        is_sure = type(manager.rule) in _RULES_THAT_NEVER_WAIT and manager.assessment is None
        first = _first_decision(state, manager)
        if has_shares and is_sure and first is not None and first <= tick:
            return name
    return None


def is_banned_throughout(state: ModelState, fleet: str, stock: str) -> bool:
    """Whether a fleet may not discard a stock at any time in the run, or in a forecast beyond its end."""
    end = NEVER if state.model.managers else state.end
    return any(
        span.start == state.start and span.stop >= end
        for ban in state.entries(BanDiscards)
        if ban.stock == stock and ban.when is None and fleet in state.fleets_under(ban)
        for span in state.occurrences(ban)
    )


def _check_procedure(manager: Manager) -> Iterator[tuple[str, str]]:
    """Yield the keys of a manager and its rule that lack another key, or that another overrules."""
    rule = manager.rule
    if not manager.implementation_sigma:
        yield "implementation_autocorrelation", "there is no error without an implementation_sigma"
    if manager.survey is None and type(rule) is ConstantCatch:
        yield "lag", "the manager has no survey"

    if manager.every < rule.interval:
        yield "every", f"the rule's own every, {rule.interval} years, is longer"
    if isinstance(rule, IcesCategory3Rule) and rule.every < manager.every:
        yield "rule.every", f"the manager's every, {manager.every} years, is longer"

    if isinstance(rule, LengthBasedRule) and is_built_in(rule):
        has_classes = rule.lc is not None or rule.length_class is not None
        if rule.lref is not None and has_classes:
            yield "rule.linf", "it serves only to find lref and lc, and the keys for those are given"


def _years_awaited(manager: Manager) -> int:
    """The years that a manager's index must span, from its first reading to its latest."""
    rule = manager.rule
    return rule.years_needed - 1 if isinstance(rule, EmpiricalRule) and is_built_in(rule) else 0


def _first_decision(state: ModelState, manager: Manager) -> int | None:
    """The earliest tick at which a manager's first decision can take effect, or None if none can."""
    meeting = next_yearly_tick(manager.meetings, max(state.start, (manager.first_year or 0) * TICKS_PER_YEAR))
    while (effective := manager.takes_effect(meeting)) < state.end:
        if _has_data(state, manager, meeting):
            return effective
        meeting = next_yearly_tick(manager.meetings, meeting + 1)
    return None


def _has_data(state: ModelState, manager: Manager, meeting: int) -> bool:
    """Whether the lag can have let through all the surveys that a manager waits for, by a meeting."""
    if manager.survey is None:
        return True
    dates = parse_yearly_dates(state.model.surveys[manager.survey].on)
    earliest = next_yearly_tick(dates, state.start)
    if years := _years_awaited(manager):
        earliest = days_after(earliest + years * TICKS_PER_YEAR, -2)  # A leap year shifts a date a little.
    if manager.assessment:
        earliest = max(earliest, state.start + manager.assessment.min_years * TICKS_PER_YEAR)
    return next_yearly_tick(dates, earliest) <= years_before(meeting, manager.lag)


def _what_is_awaited(manager: Manager) -> str:
    """Say what a manager waits for before its first decision takes effect."""
    awaited = []
    if manager.assessment:
        awaited.append(f"the min_years of its assessment ({manager.assessment.min_years})")
    if years := _years_awaited(manager):
        awaited.append(f"the {years + 1} years of the index that its rule needs")
    if manager.lag and manager.survey:
        awaited.append(f"a survey as old as its lag ({manager.lag:g})")
    return f"it has {' and '.join(awaited)}" if awaited else "its first decision could take effect"
