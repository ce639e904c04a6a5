"""One fleet's choices: its rules are asked, their answers checked, and the decisions logged."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from limanda.entities.behaviour.allocation import EqualCpue, behind_best
from limanda.entities.behaviour.balance import equalise
from limanda.entities.behaviour.effort import EffortRule
from limanda.entities.behaviour.outlook import Outlook, value_of
from limanda.entities.behaviour.targets import Target
from limanda.entities.events.fleets import Allocated, EffortSet
from limanda.entities.fishing.passage import Efforts
from limanda.entities.parameters.rules import checked, name_of
from limanda.entities.parameters.values import for_replicates
from limanda.sim.batch import EVERY, Array, ratio
from limanda.sim.errors import RuleError, unknown
from limanda.sim.record.recorder import Cause

if TYPE_CHECKING:
    from limanda.entities.fishing.active_fleet import ActiveFleet


def choose_effort(fleet: ActiveFleet, efforts: Efforts, where: Array) -> Array | None:
    """Set a fleet's effort by any rule but a catch target. Gives the name of the limit where one bound."""
    rule, engine, last = fleet.settings.effort, fleet.engine, fleet.experience.last
    before = fleet.wanted if last is None else last.level
    if isinstance(rule, EffortRule):
        answer = rule.effort(Outlook(fleet, before, efforts))
        level = checked(answer, rule, f"the effort of {fleet.name}", (engine.batch.size,))
    else:
        level = for_replicates(rule, engine.year)
    (most, name), limits, wanted = fleet.restrictions.most_effort(), None, level
    if most < np.inf:
        limits, wanted = (
            np.where(level > most, name, ""),
            np.minimum(level, np.maximum(before if last else level, most)),
        )
        level = np.minimum(level, most)
    if where is not EVERY:
        level, wanted = np.where(where, level, fleet.level), np.where(where, wanted, fleet.wanted)
    fleet.wanted = wanted
    fleet.steer(level, fleet.shares)
    return limits


def choose_shares(fleet: ActiveFleet, view: Outlook) -> Array:
    """Shares by any rule but equal catch per effort."""
    rule, areas, what = fleet.settings.allocation, view.areas, f"the weights of {fleet.name}'s areas"
    answer = rule.weights(view)
    if isinstance(answer, Mapping):
        for name in answer.keys() - areas:
            raise RuleError(f"rule {name_of(rule)!r} gave a weight for an {unknown('area', name, areas)}")
        size = (fleet.engine.batch.size,)
        columns = [checked(answer.get(area, 0.0), rule, what, size) for area in areas]
        answer = np.stack(np.broadcast_arrays(*columns), axis=1)
    weights = checked(answer, rule, what, (fleet.engine.batch.size, len(areas)))
    if weights.shape[1] < len(areas):
        raise RuleError(
            f"rule {name_of(rule)!r} gave one number; expected a weight for each of {len(areas)} areas"
        )
    nowhere = ~weights.any(1)
    if nowhere.any() and np.any(nowhere & np.any(view.catch_rates * view.open > 0, axis=-1)):
        raise RuleError(
            f"rule {name_of(rule)!r} gave every area a weight of 0; to stay in port, "
            f"give {fleet.name} an effort of 0"
        )
    weights = weights * fleet.restrictions.open
    shares = ratio(weights, weights.sum(1, keepdims=True), fleet.restrictions.even)
    return _tempered(fleet, shares, lambda _: np.atleast_2d(view.rates(rule.measure)))


def balance(fleet: ActiveFleet, where: Array) -> None:
    fleet.steer(fleet.level, equalise(_rates_ahead(fleet), fleet.shares, fleet.restrictions.open, where))


def temper_balance(fleet: ActiveFleet, where: Array) -> bool:
    """Apply loyalty and the smallest difference to a balance. Says whether the fleet has either."""
    shares = _tempered(fleet, fleet.shares, lambda before: _rates_ahead(fleet)(before))
    if tempered := shares is not fleet.shares:
        fleet.steer(fleet.level, np.where(where[:, None], shares, fleet.shares))
    return tempered


def log_effort(fleet: ActiveFleet, limits: Array | None, where: Array, cause: Cause) -> None:
    if fleet.engine.wants(EffortSet):
        rule, last = fleet.settings.effort, fleet.experience.last
        follows_rule = isinstance(rule, EffortRule)
        event = EffortSet(
            entity=fleet.name,
            rule=name_of(rule) if follows_rule else "fixed",
            effort=fleet.level,
            limit=limits,
            target=None,
            remaining=None,
            profit=last.revenue - last.cost if last and follows_rule else None,
        )
        fleet.engine.post(event, cause, where)


def log_target(target: Target, where: Array, cause: Cause) -> None:
    fleet = target.fleet
    if fleet.engine.wants(EffortSet):
        event = EffortSet(
            entity=fleet.name,
            rule="catch-target",
            effort=fleet.level,
            limit=target.limits,
            target=target.tonnes,
            remaining=target.remaining,
            profit=None,
        )
        fleet.engine.post(event, cause, where)


def log_shares(fleet: ActiveFleet, view: Outlook, where: Array, cause: Cause) -> None:
    if not fleet.engine.wants(Allocated):
        return
    rule, limits = fleet.settings.allocation, fleet.restrictions
    if isinstance(rule, EqualCpue):
        planned = {**fleet.fishery.harvest.efforts(), fleet: fleet.level[:, None] * fleet.shares}
        by_stock: Mapping[str, Array] = fleet.prospect().yields(planned)
    else:
        by_stock = view.yields
    yields = np.asarray(sum(by_stock.values()))
    event = Allocated(
        entity=fleet.name,
        rule=name_of(rule),
        area=view.areas,
        share=fleet.shares,
        open=limits.open & ~limits.closed,
        catch_rate=value_of(yields, "catch", fleet.costs),
        revenue_rate=value_of(yields, "revenue", fleet.costs),
        profit_rate=value_of(yields, "profit", fleet.costs),
    )
    rows = len(view.areas)
    fleet.engine.post(event, cause, None if where.all() else where[:, None] & np.ones(rows, bool), rows)


def _rates_ahead(fleet: ActiveFleet) -> Callable[[Array], Array]:
    """What a unit of effort would give in each area over the rest of the period, at given shares."""
    prospect, efforts = fleet.prospect(), fleet.fishery.harvest.efforts()

    def rates(shares: Array) -> Array:
        efforts[fleet] = fleet.level[:, None] * shares
        yields = np.asarray(sum(prospect.yields(efforts).values()))
        return value_of(yields, fleet.settings.allocation.measure, fleet.costs)

    return rates


def _tempered(fleet: ActiveFleet, shares: Array, rates_at: Callable[[Array], Array]) -> Array:
    rule, past, is_open = fleet.settings.allocation, fleet.experience.recalled, fleet.restrictions.open
    if past is None or not (rule.loyalty or rule.min_difference):
        return shares
    # Effort whose ground has closed has nothing to be loyal to.
    staying = past.shares * is_open
    before = staying + shares * np.maximum(1 - staying.sum(1, keepdims=True), 0).round(14)
    loyalty: Array = np.array(rule.loyalty)
    if rule.min_difference:
        shortfall = np.where(before > 0, behind_best(rates_at(before), is_open), 0).max(1, keepdims=True)
        loyalty = np.where(shortfall <= rule.min_difference, 1.0, loyalty)
    return np.asarray(loyalty * before + (1 - loyalty) * shares)
