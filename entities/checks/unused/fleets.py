"""Checks for the settings of fleets, their gear, their vessels and the ports that can have no effect."""

from collections.abc import Iterator, Mapping

from limanda.entities.behaviour.allocation import FixedShares
from limanda.entities.behaviour.effort import CatchTarget, EffortFunction, EffortRule
from limanda.entities.behaviour.vessel_allocation import Vessels
from limanda.entities.checks.unused.management import find_effort_manager, is_banned_throughout
from limanda.entities.checks.unused.states import ModelState, UnusedSetting, is_built_in
from limanda.entities.fleet import Fleet
from limanda.entities.parameters.keys import join_key
from limanda.entities.parameters.settings import non_default_fields
from limanda.entities.parameters.values import ParameterValue, leaf_values
from limanda.entities.timeline.actions import Close, LimitTrips
from limanda.entities.vessels.ground_choice.rules import ExploreImitate
from limanda.entities.vessels.settings import Trips


def check_fleets(state: ModelState) -> Iterator[UnusedSetting]:
    """Yield the unused settings of all fleets, and the ports if no fleet has vessels to sail from them."""
    fleets = state.model.fleets
    if fleets and not any(fleet.trips for fleet in fleets.values()):
        yield UnusedSetting("ports", "only vessels sail from ports, and no fleet has trips")
    for name, fleet in fleets.items():
        found = list(_check_gear(state, name, fleet))
        if not state.quotas_on(name):
            found.append(("stops_at", "no entry or manager sets a quota for this fleet"))
        if fleet.trips:
            found += [(f"trips.{key}", reason) for key, reason in _check_trips(state, fleet, fleet.trips)]
        else:
            found += [*_check_effort(state, name, fleet), *_check_allocation(state, name, fleet)]
        for key, reason in found:
            yield UnusedSetting(f"{join_key('fleets', name)}.{key}", reason)


def may_discard(state: ModelState, name: str, stock: str) -> bool:
    """Whether a fleet may ever discard a stock: by its gear, or under a quota or a trip limit."""
    fleet = state.model.fleets[name]
    if not is_everywhere(fleet.catches[stock].landed_fraction, 1):
        return True
    quotas = [quota for quota in state.quotas_on(name) if quota.stock == stock]
    if any(quota.when_taken == "discard" or fleet.stops_at != "first" for quota in quotas):
        return True
    return any(
        limit.stock == stock and limit.when_taken == "discard" and name in state.fleets_under(limit)
        for limit in state.entries(LimitTrips)
    )


def is_everywhere(value: ParameterValue, number: float) -> bool:
    """Whether a setting is one and the same number for every age, area and year."""
    by_age = (leaf if isinstance(leaf, tuple) else (leaf,) for leaf in leaf_values(value))
    return all(item == number for items in by_age for item in items)


def _check_gear(state: ModelState, name: str, fleet: Fleet) -> Iterator[tuple[str, str]]:
    """Yield the keys of the discards if there are none, and those of the landings likewise."""
    for stock, gear in fleet.catches.items():
        key = join_key("catches", stock)
        lands_all = "the fleet lands all that it catches, unless it is given a landed_fraction"
        if is_everywhere(gear.landed_fraction, 1):
            yield f"{key}.discards_weight", lands_all
        if not may_discard(state, name, stock):
            yield f"{key}.discard_survival", lands_all
        elif is_banned_throughout(state, name, stock):
            yield f"{key}.discard_survival", f"the fleet's discards of {stock} are banned for the whole run"
        if is_everywhere(gear.landed_fraction, 0):
            yield f"{key}.landings_weight", "its landed_fraction is 0"


def _check_effort(state: ModelState, name: str, fleet: Fleet) -> Iterator[tuple[str, str]]:
    """Yield an effort rule that a manager replaces from the start, and the keys that need several periods."""
    effort = fleet.effort
    # A fleet must have some effort, so a plain number is not mentioned.
    if isinstance(effort, EffortRule) and (manager := find_effort_manager(state, name, state.start)):
        yield "effort", f"{manager} decides this fleet's effort from the first day. A plain number will do"
    elif isinstance(effort, CatchTarget) and fleet.decisions_per_year == 1:
        yield "effort.per", "the fleet's one period is the year, unless it is given decisions_per_year"

    has_own_effort_rule = isinstance(effort, EffortRule) and (
        isinstance(effort, EffortFunction) or not is_built_in(effort)
    )
    if fleet.decisions_per_year == 1:
        yield "recall", "the fleet's last period is last year, unless it is given decisions_per_year"
    elif len(state.model.areas) == 1 and not has_own_effort_rule:
        yield "recall", "it serves the choice among areas, and there is only one"


def _check_allocation(state: ModelState, name: str, fleet: Fleet) -> Iterator[tuple[str, str]]:
    """Yield the allocation of a fleet that has nowhere else to go, and the keys that its rule passes over."""
    allocation = fleet.allocation
    if type(allocation) is FixedShares:
        if not allocation.min_difference:
            yield "allocation.measure", "fixed shares follow no rate. Give the allocation another rule"
        if not _may_move_fixed_shares(state, name, allocation):
            for key in ("measure", "loyalty", "min_difference"):
                yield f"allocation.{key}", "fixed shares never move. Give the allocation another rule"
    elif state.reach(fleet).sum() == 1:
        yield "allocation", "the fleet has only one area to fish in"
    elif type(allocation) is Vessels:
        if allocation.count == 1:
            yield "allocation.imitate", "a single vessel has nobody to imitate"
        if allocation.explore == 1:
            for key, _ in non_default_fields(allocation):
                if key in ("imitate", "noise", "memory", "informed"):
                    yield f"allocation.{key}", "explore is 1, so every vessel goes at random"


def _may_move_fixed_shares(state: ModelState, name: str, allocation: FixedShares) -> bool:
    """Whether a fleet's fixed shares may differ between periods: by year, by a change, or by a closure."""
    if len(state.model.areas) == 1:
        return False
    fleet_key = join_key("fleets", name)
    keys = [f"{fleet_key}.{key}" for key in ("areas", "allocation.rule", "allocation.shares")]
    return (
        any(isinstance(share, Mapping) for share in (allocation.shares or {}).values())
        or state.is_ever_changed(*keys)
        or any(close.areas and name in state.fleets_under(close) for close in state.entries(Close))
        or any(quota.areas or quota.by_area for quota in state.quotas_on(name))
    )


def _check_trips(state: ModelState, fleet: Fleet, trips: Trips) -> Iterator[tuple[str, str]]:
    """Yield the keys of vessels that need a port, a grid, other vessels or other grounds."""
    model = state.model
    if not model.ports:
        for key in ("speed", "steaming_cost"):
            yield key, "there is no steaming without ports. Add a port, with its distances"
    if trips.count == 1:
        yield "friends", "the fleet has only one vessel"
    if type(trips.choice) is ExploreImitate:
        if trips.count == 1 or trips.friends == 0:
            yield "choice.imitate", "a vessel has no friends to follow"
        if model._grid is None:
            yield "choice.reach", "it counts the cells of a grid. Among named areas, a vessel may try any"
        elif trips.choice.explore == 0:
            yield "choice.reach", "explore is 0"
    if is_built_in(trips.choice) and state.reach(fleet).sum() == 1:
        for key in ("explore", "imitate", "reach", "sensitivity"):
            yield f"choice.{key}", "the fleet has only one area to fish in"
