"""Reads a measure off the fishery, for triggers and for scripts."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from functools import reduce
from operator import or_
from typing import cast

import numpy as np
from attrs import define

from limanda.entities.fishing.dynamics import CatchLimit, FishingDynamics
from limanda.entities.fishing.fleet_state import Fleets, FleetState
from limanda.entities.fishing.gear import CatchCategory, counted_amount
from limanda.entities.management.survey import SurveyState
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.values import year_value_by_replicate
from limanda.entities.populations.age_structured import AgePopulation
from limanda.entities.populations.environment import EnvironmentState
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.quotas.quotas import Quotas
from limanda.entities.quotas.sub_quota import SubQuota
from limanda.entities.timeline.conditions import Indicator
from limanda.sim.batch import Array, as_column, safe_divide
from limanda.sim.clock import days_after
from limanda.sim.engine import Engine
from limanda.sim.scheduled_calls import Ticks, collapse_ticks

_NO_VALUE = np.full(1, np.nan)


@define(eq=False)
class IndicatorReader:
    """A reading is NaN where there is nothing to measure."""

    engine: Engine
    areas: Areas
    stocks: Mapping[str, AnyPopulation]
    fleets: Fleets
    dynamics: FishingDynamics
    quotas: Quotas
    surveys: Mapping[str, SurveyState]
    environment: EnvironmentState

    def read(self, measure: Indicator) -> Array:
        return self.read_by_area_group(measure, self.areas.mask(measure.areas)[:, None])[:, 0]

    def read_by_area_group(self, measure: Indicator, places: Array) -> Array:
        """Over (replicate, place), given which areas each place has, over (area, place)."""
        if measure.series:
            return as_column(
                year_value_by_replicate(self.environment.series[measure.series], self.engine.year)
            )
        if measure.survey:
            return as_column(getattr(self.surveys[measure.survey].latest, measure.measure, _NO_VALUE))
        stock = self.stock_of(measure)
        match measure.measure:
            case "quota_taken":
                shares = (_share_taken(limit) for limit in self._quota_limits(measure).values())
                return as_column(reduce(np.fmax, shares, _NO_VALUE))
            case "biomass":
                return _sum_by_area_group(stock.biomass_by_area(stock.state), places)
            case "ssb":
                return _sum_by_area_group(
                    cast(AgePopulation, stock).spawning_biomass_by_area(stock.state), places
                )
        yields = self.yields(measure)
        if measure.measure not in ("discard_share", "catch_rate"):
            return _sum_by_area_group(counted_amount(yields, cast(CatchCategory, measure.measure)), places)
        catch = _sum_by_area_group(counted_amount(yields, "catch"), places)
        if measure.measure == "catch_rate":
            effort = self.dynamics.history.effort_since(self._fleets(measure), self._window_start(measure))
            return safe_divide(catch, _sum_by_area_group(effort, places), np.nan)
        return safe_divide(_sum_by_area_group(counted_amount(yields, "discards"), places), catch, np.nan)

    def yields(self, measure: Indicator) -> Array:
        """Of its fleets in its window, over (replicate, area, yield)."""
        stock = self.stock_of(measure).name
        return self.dynamics.history.yields_since(self._fleets(measure), stock, self._window_start(measure))

    def quota_left(self, measure: Indicator, in_numbers: bool) -> Array:
        """Under the tightest quota, without borrowing. A part that is overrun takes nothing from another."""
        least = _NO_VALUE
        for parts in self._binding_sub_quotas(measure).values():
            if parts[0].limit.in_numbers == in_numbers:
                left = sum(np.maximum(it.account.allowed - it.limit.used, 0) * it.limit.mask for it in parts)
                least = np.fmin(least, np.where(_combined_limit(parts).mask, left, np.nan))
        return least

    def catch_limits(self, total: Indicator) -> Mapping[Hashable, CatchLimit]:
        """The amounts at which a total comes to 1, each under a key that lasts as long as its period."""
        if total.measure == "quota_taken":
            return self._quota_limits(total)
        stock, areas = self.stock_of(total).name, self.areas.mask(total.areas)
        start = total.year.start_of_year_at(self.engine.tick)
        limit = CatchLimit(stock, cast(CatchCategory, total.measure), self._fleets(total), areas, np.ones(1))
        limit.start_counting_from(start, self.dynamics.history)
        return {start: limit}

    def stock_of(self, measure: Indicator) -> AnyPopulation:
        return self.stocks[measure.stock or next(iter(self.stocks))]

    def _fleets(self, measure: Indicator) -> list[FleetState]:
        return self.fleets.select(measure.fleets, self.stock_of(measure).name)

    def _window_start(self, measure: Indicator) -> Ticks:
        engine, year = self.engine, measure.year
        if measure.days is not None:
            return days_after(engine.ticks, -measure.days)
        if year.is_calendar_year:
            return engine.year_start_tick
        this, following = (year.start_tick(year.year_at(engine.tick) + each) for each in (0, 1))
        return collapse_ticks(np.where(engine.ticks < following, this, following))

    def _quota_limits(self, measure: Indicator) -> dict[Hashable, CatchLimit]:
        return {key: _combined_limit(some) for key, some in self._binding_sub_quotas(measure).items()}

    def _binding_sub_quotas(self, measure: Indicator) -> dict[Hashable, list[SubQuota]]:
        """Each quota in force, with only those of its parts that bind the fleets and areas."""
        stock, fleets, areas = self.stock_of(measure), self._fleets(measure), self.areas.mask(measure.areas)
        parts = defaultdict[Hashable, list[SubQuota]](list)
        for each in self.quotas.binding_sub_quotas(stock.name, fleets):
            if (each.limit.areas & areas).any():
                parts[each.spec, each.account.period].append(each)
        return parts


def _combined_limit(parts: list[SubQuota]) -> CatchLimit:
    limits = [each.limit for each in parts]
    whole = CatchLimit(
        limits[0].stock,
        limits[0].counts,
        list(dict.fromkeys(fleet for each in limits for fleet in each.fleets)),
        reduce(or_, (each.areas for each in limits)),
        reduce(np.add, (each.account.allowed * each.limit.mask for each in parts)),
        reduce(or_, (each.mask for each in limits)),
        limits[0].in_numbers,
    )
    whole.taken = reduce(np.add, (each.used * each.mask for each in limits))
    return whole


def _share_taken(limit: CatchLimit) -> Array:
    """A quota of nothing is all taken."""
    return np.where(limit.mask, safe_divide(limit.taken, limit.amount, 1.0), np.nan)


def _sum_by_area_group(by_area: Array, places: Array) -> Array:
    if by_area.shape[1] < len(places):
        by_area = by_area * np.ones(len(places))
    return np.asarray(by_area @ places)
