"""Checks for the entries of `timeline` and `uncertain`, and their keys, that can have no effect.

The checks of a timeline entry yield keys within the entry, and "" for the entry as a whole.
"""

from collections.abc import Iterator, Mapping

from limanda.entities.checks.unused.fleets import may_discard
from limanda.entities.checks.unused.management import check_quota_terms, find_effort_manager
from limanda.entities.checks.unused.states import ModelState, UnusedSetting, keys_overlap
from limanda.entities.checks.unused.stocks import gains_unplaced_fish
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import join_key, split_key, value_at
from limanda.entities.timeline.actions import BanDiscards, CapEffort, Close, Quota, Set
from limanda.entities.timeline.schedule import Action
from limanda.sim.clock import TICKS_PER_YEAR, to_date


def check_entry(state: ModelState, action: Action) -> Iterator[UnusedSetting]:
    """Yield the keys of an entry that are unused whatever else changes during the run."""
    fleets = state.fleets_under(action)
    with_vessels = [name for name, fleet in fleets.items() if fleet.trips]
    if isinstance(action, Close) and with_vessels:
        scope = "" if len(with_vessels) == len(fleets) else f"on {', '.join(with_vessels)}"
        if action.areas and not action.moved:
            reason = "no effort is lost, as vessels choose another ground. To cut their days, use limit-days"
            yield UnusedSetting("effort", reason, scope)
        elif not action.areas and action.moved:
            yield UnusedSetting("effort", "vessels plan no year, so they make up no closed season", scope)

    if action.at is None:
        return
    spans = action.spans(state.start, state.end)
    if action.when is None and action.lasts and all(span.start < span.repealed for span in spans):
        yield UnusedSetting("repealed", "the entry has begun by then. To end it, give until")
    if isinstance(action, Quota) and spans:
        yield from _check_pooled_years(action, spans[0].start, min(spans[-1].stop, state.end))


def check_entry_against_fleets(state: ModelState, action: Action) -> Iterator[UnusedSetting]:
    """Yield the keys of an entry that are unused while the fleets and managers stay as they are."""
    spans = state.occurrences(action)
    if not spans:
        return  # It is repealed before it begins, as the entries that a branch drops are.
    yield from _check_repeats(state, action)
    if isinstance(action, Set):
        yield from _check_change(state, action, spans[0].start)
        return

    fleets = state.fleets_under(action)
    if isinstance(action, Close | CapEffort) and not fleets:
        yield UnusedSetting("", "the scenario has no fleets")
    elif isinstance(action, Close | Quota) and action.areas:
        covered = state.model._areas.mask(action.areas)
        if not any((covered & state.reach(fleet)).any() for fleet in fleets.values()):
            yield UnusedSetting("", "none of its fleets can go to those areas")
    if isinstance(action, BanDiscards) and not any(may_discard(state, name, action.stock) for name in fleets):
        yield UnusedSetting("", f"its fleets discard no {action.stock}, unless they have a landed_fraction")

    if isinstance(action, Quota):
        starts = None if action.when else [span.start for span in spans]
        yield from (UnusedSetting(*unused) for unused in check_quota_terms(state, action, starts))
        yield from _check_replaced_quota(state, action)


def check_draws(model: ModelSettings) -> Iterator[UnusedSetting]:
    """Yield the uncertain parameters that multiply 0, or that draw a fleet's value for another time."""
    first, last = model.years
    for position, entry in enumerate(model.uncertain):
        for parameter in entry._parameters:
            key, scope = f"uncertain.{position}", f"on {parameter.key}"
            if parameter.multiply and _is_zero(model, parameter.key):
                yield UnusedSetting(key, "it multiplies 0. Give that key a value", scope)
            elif (year := _year_in_fleet_key(model, parameter.key)) and not first <= year <= last:
                yield UnusedSetting(key, f"the run is from {first} to {last}", scope)


def _check_repeats(state: ModelState, action: Action) -> Iterator[UnusedSetting]:
    """Yield the keys that repeat an entry which never ends. A factor compounds, so it is not among those."""
    if action.until is not None:
        return
    if action.when is None and (not action.lasts or getattr(action, "factor", None) is not None):
        return
    reason = "without until, the entry holds for good from its first date"
    yield UnusedSetting("last_year", reason, "on when the entry ends")

    # A quota, a limit or a value may be repeated in order to take the place of another.
    is_only_change = isinstance(action, Set) and not any(
        other is not action and keys_overlap(other.key, action.key) for other in state.entries(Set)
    )
    is_only_quota = isinstance(action, Quota) and action.pooled_years == 1 and len(state.entries(Quota)) == 1
    if action.when or is_only_change or is_only_quota or isinstance(action, Close | BanDiscards):
        yield UnusedSetting("yearly", reason)


def _check_change(state: ModelState, action: Set, start: int) -> Iterator[UnusedSetting]:
    """Yield a `set` that multiplies 0, that a manager overrules, or that comes too late to matter."""
    section, name, *path = split_key(action.key)
    year = _year_in_fleet_key(state.model, action.key)
    if action.factor is not None and _is_zero(state.model, action.key):
        yield UnusedSetting(
            "", f"it multiplies {action.key}, which is 0. Give a value in place of the factor"
        )
    elif year and not start // TICKS_PER_YEAR <= year <= state.model.years[1]:
        yield UnusedSetting("", f"{action.key} is for a year outside the rest of the run")
    elif section == "fleets" and path[0] == "effort" and (manager := find_effort_manager(state, name, start)):
        yield UnusedSetting("", f"by then {manager} decides the effort of {name}, in place of {action.key}")
    elif path == ["allocation", "informed"] and start > state.start and _keeps_its_vessels(state, name):
        yield UnusedSetting("", f"{action.key} says only what the vessels know as the run begins")
    elif (
        section == "stocks"
        and path[0] in ("recruit_areas", "positions")
        and not gains_unplaced_fish(state, name)
    ):
        yield UnusedSetting(
            "", f"{action.key} places only the first fish, as a biomass stock has no recruits"
        )


def _keeps_its_vessels(state: ModelState, fleet: str) -> bool:
    """Whether the vessels of a fleet's allocation rule are never replaced by new ones."""
    allocation = join_key("fleets", fleet, "allocation")
    return not state.is_ever_changed(f"{allocation}.rule", f"{allocation}.count")


def _is_zero(model: ModelSettings, key: str) -> bool:
    """Whether the setting at a key is 0, or a list or table of nothing else."""

    def is_zero(value: object) -> bool:
        if isinstance(value, dict | list):
            return all(map(is_zero, value.values() if isinstance(value, dict) else value))
        return value == 0

    try:
        return is_zero(value_at(model, key))
    except SettingError:
        return False


def _year_in_fleet_key(model: ModelSettings, key: str) -> int | None:
    """The year, if a key leads to one entry of a fleet's table by year. No lag looks back on those."""
    section, *_, last = split_key(key)
    if section != "fleets" or not last.isdecimal() or last in model._areas:
        return None
    try:
        table = value_at(model, key.removesuffix(f".{last}"))
    except SettingError:
        return None
    return int(last) if isinstance(table, dict) else None


def _check_pooled_years(quota: Quota, start: int, stop: int) -> Iterator[UnusedSetting]:
    """Yield the first amount in a quota's table that is for a year which is pooled with an earlier one."""
    if not isinstance(quota.amount, Mapping):
        return
    years = quota.year.years_between(start, stop)
    key = "numbers" if quota.in_numbers else "tonnes"
    pooled = [
        year for year in years if str(year) in quota.amount and year not in years[:: quota.pooled_years]
    ]
    if pooled and quota.when is None and not quota.repeats:
        yield UnusedSetting(f"{key}.{pooled[0]}", "pooled years take the amount of the first of them")


def _check_replaced_quota(state: ModelState, quota: Quota) -> Iterator[UnusedSetting]:
    """Yield a quota if a later entry begins with it, and binds the same fleets and areas by other names.

    For example, one lists every fleet and the other lists none. The later one then replaces the earlier.
    """

    def full_scope(terms: Quota) -> tuple[object, ...]:
        areas = state.model._areas.area_names_in(terms.areas)
        return terms.stock, terms.in_numbers, set(state.fleets_under(terms)), areas

    if quota.when:
        return
    timeline = state.model.timeline
    position = next(position for position, action in enumerate(timeline) if action is quota)
    starts = {span.start for span in state.occurrences(quota)}
    for later, other in enumerate(timeline[position + 1 :], position + 1):
        # Two that spell one scope alike are refused as contradictory, unless they are the same.
        if not isinstance(other, Quota) or other.when or other.scope == quota.scope:
            continue
        shared = starts.intersection(span.start for span in state.occurrences(other))
        if shared and full_scope(other) == full_scope(quota):
            reason = f"on {to_date(min(shared))} that quota replaces it, being on the same fleets and areas"
            yield UnusedSetting("", reason, f"while timeline.{later} holds")
            return
