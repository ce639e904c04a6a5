"""Stops a fleet that fishes on until the last of its quotas is taken (Ulrich et al. 2011, the rule "max")."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from limanda.entities.fishing.access import Closure
from limanda.entities.fishing.active_fleet import FleetState
from limanda.entities.fishing.harvest import FishingDynamics
from limanda.entities.management.allotment import SubQuota
from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.record.recorder import Cause


class _Key(NamedTuple):
    """Of its hold on the whole fleet, or in one area."""

    last_quota_in: tuple[str] | None


def stop_at_last(fleet: FleetState, allotments: Sequence[SubQuota], harvest: FishingDynamics) -> Array:
    """Keep a fleet out of where it has no quota left of any stock, and say where that stops it altogether."""
    engine, holds = harvest.engine, fleet.restrictions.holds
    if fleet.settings.stops_at != "last" and not any(isinstance(key, _Key) for key in holds):
        return ~ALL_REPLICATES
    own = [each for each in allotments if fleet in each.limit.fleets and fleet.settings.stops_at == "last"]
    home = fleet.areas.mask(fleet.settings.areas)
    spent = _without_quota(fleet, own, harvest) & home
    stopped = np.asarray((spent | ~home).all(1))
    wanted = {_Key((area,)): where & ~stopped for area, where in zip(fleet.areas, spent.T, strict=True)}
    wanted[_Key(None)] = stopped
    held = {key: holds[key].where if key in holds else ~ALL_REPLICATES for key in wanted}
    with engine.because(_latest_event(own, engine.cause)):
        for key, where in wanted.items():
            if (news := engine.within(where & ~held[key])).any():
                with engine.only(news):
                    fleet.restrictions.hold(key, Closure("its last quota is taken", key.last_quota_in, news))
        for key, where in wanted.items():
            with engine.only(engine.within(held[key] & ~where)):
                fleet.restrictions.lift(key)
    return stopped


def _without_quota(fleet: FleetState, allotments: Sequence[SubQuota], harvest: FishingDynamics) -> Array:
    """Over (replicate, area). A stock that the fleet cannot catch has no say."""
    home = fleet.areas.mask(fleet.settings.areas)
    some_shut = some_open = nowhere = np.zeros((1, len(home)), bool)
    for stock in fleet.stocks:
        shut = bound = nowhere
        for each in allotments:
            if each.limit.stock == stock:
                bound = bound | (each.limit.where[:, None] & each.limit.areas)
                shut = shut | (each.is_shut[:, None] & each.limit.areas)
        is_met = (harvest.meets(fleet, stock) & home).any(1, keepdims=True)
        some_shut, some_open = some_shut | (shut & is_met), some_open | (bound & ~shut & is_met)
    return np.asarray(some_shut & ~some_open)


def _latest_event(allotments: Sequence[SubQuota], cause: Cause) -> Cause:
    for each in allotments:
        cause = np.where(each.limit.where, np.maximum(cause, each.cause), cause)
    return cause
