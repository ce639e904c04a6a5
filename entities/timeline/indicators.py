"""Reads the present value of an `Indicator`, such as the SSB or the last month's CPUE, from a simulation.

Triggers use the `IndicatorReader` to check their conditions. Scripts use it through `fishery.measure`,
`fishery.quota_left` and `fleet.catch_of`. See `limanda.sim.batch` for masks and clocks by replicate.
"""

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
from limanda.sim.batch import Array, ByReplicate, ByReplicateArea, as_array, as_column, safe_divide
from limanda.sim.clock import days_after
from limanda.sim.engine import Engine
from limanda.sim.scheduled_calls import Ticks, collapse_ticks

_NO_VALUE = np.full(1, np.nan)


@define(eq=False)
class IndicatorReader:
    """Works out the values of indicators from the state of the stocks, fleets, quotas and surveys.

    A value is NaN where there is nothing to measure, as with a catch rate without effort.
    """

    engine: Engine
    areas: Areas
    stocks: Mapping[str, AnyPopulation]
    fleets: Fleets
    dynamics: FishingDynamics
    quotas: Quotas
    surveys: Mapping[str, SurveyState]
    environment: EnvironmentState

    def read(self, indicator: Indicator) -> ByReplicate:
        """Give the indicator's present value, for all its areas together."""
        one_group = self.areas.mask(indicator.areas)[:, None]
        return self.read_by_area_group(indicator, one_group)[:, 0]

    def read_by_area_group(self, indicator: Indicator, area_groups: Array) -> Array:
        """Give the indicator's value in each of several groups of areas, over (replicate, group).

        `area_groups` is over (area, group), and is 1 where an area is in a group. A series, a survey and the
        uptake of a quota do not go by these groups, and give a single column.
        """
        if indicator.series:
            series = self.environment.series[indicator.series]
            return as_column(year_value_by_replicate(series, self.engine.year))
        if indicator.survey:
            return as_column(getattr(self.surveys[indicator.survey].latest, indicator.measure, _NO_VALUE))
        stock = self.stock_of(indicator)
        match indicator.measure:
            case "quota_taken":
                shares = (_share_taken(limit) for limit in self._quota_limits(indicator).values())
                return as_column(reduce(np.fmax, shares, _NO_VALUE))
            case "biomass":
                return _sum_by_area_group(stock.biomass_by_area(stock.state), area_groups)
            case "ssb":
                ssb = cast(AgePopulation, stock).spawning_biomass_by_area(stock.state)
                return _sum_by_area_group(ssb, area_groups)
        yields = self.yields(indicator)
        if indicator.measure not in ("discard_share", "catch_rate"):
            tonnes = counted_amount(yields, cast(CatchCategory, indicator.measure))
            return _sum_by_area_group(tonnes, area_groups)
        catch = _sum_by_area_group(counted_amount(yields, "catch"), area_groups)
        if indicator.measure == "catch_rate":
            effort = self.dynamics.history.effort_since(
                self._fleets(indicator), self._window_start(indicator)
            )
            return safe_divide(catch, _sum_by_area_group(effort, area_groups), np.nan)
        discards = _sum_by_area_group(counted_amount(yields, "discards"), area_groups)
        return safe_divide(discards, catch, np.nan)

    def yields(self, indicator: Indicator) -> Array:
        """Give what the indicator's fleets have taken in its window, over (replicate, area, kind of yield).

        The last axis has landings, discards and so on, from which `counted_amount` picks.
        """
        stock = self.stock_of(indicator).name
        return self.dynamics.history.yields_since(
            self._fleets(indicator), stock, self._window_start(indicator)
        )

    def quota_left(self, indicator: Indicator, in_numbers: bool) -> ByReplicate:
        """Give what is left under the tightest quota, without borrowing, or NaN where there is no quota.

        With `in_numbers` only quotas in thousands of fish count, and otherwise only those in tonnes. A
        sub-quota that is overrun takes nothing from the others.
        """
        least = _NO_VALUE
        for sub_quotas in self._binding_sub_quotas(indicator).values():
            if sub_quotas[0].limit.in_numbers == in_numbers:
                left = sum(
                    np.maximum(sub_quota.account.allowed - sub_quota.limit.used, 0) * sub_quota.limit.mask
                    for sub_quota in sub_quotas
                )
                left_where_in_force = np.where(_combined_limit(sub_quotas).mask, left, np.nan)
                least = np.fmin(least, left_where_in_force)
        return least

    def catch_limits(self, indicator: Indicator) -> Mapping[Hashable, CatchLimit]:
        """Make the limits at which a cumulative indicator reaches 1: one tonne, or the whole of each quota.

        A `ThresholdMonitor` multiplies their amounts by its threshold. Each limit's key stays the same for as
        long as the year, or the quota's period, lasts.
        """
        if indicator.measure == "quota_taken":
            return self._quota_limits(indicator)
        stock, areas = self.stock_of(indicator).name, self.areas.mask(indicator.areas)
        start = indicator.year.start_of_year_at(self.engine.tick)
        counts = cast(CatchCategory, indicator.measure)
        limit = CatchLimit(stock, counts, self._fleets(indicator), areas, amount=np.ones(1))
        limit.start_counting_from(start, self.dynamics.history)
        return {start: limit}

    def stock_of(self, indicator: Indicator) -> AnyPopulation:
        """Give the stock that the indicator names or, if it names none, the model's first stock."""
        return self.stocks[indicator.stock or next(iter(self.stocks))]

    def _fleets(self, indicator: Indicator) -> list[FleetState]:
        return self.fleets.select(indicator.fleets, self.stock_of(indicator).name)

    def _window_start(self, indicator: Indicator) -> Ticks:
        """Give the tick from which catch is counted: `days` ago, or the start of the fishing year."""
        engine, year = self.engine, indicator.year
        if indicator.days is not None:
            return days_after(engine.ticks, -indicator.days)
        if year.is_calendar_year:
            return engine.year_start_tick
        # A replicate at its own time may have passed into the next fishing year.
        this_year = year.year_at(engine.tick)
        this_start, next_start = year.start_tick(this_year), year.start_tick(this_year + 1)
        return collapse_ticks(np.where(engine.ticks < next_start, this_start, next_start))

    def _quota_limits(self, indicator: Indicator) -> dict[Hashable, CatchLimit]:
        """Make one limit for each quota in force, from its sub-quotas on the indicator's fleets and areas."""
        return {
            key: _combined_limit(sub_quotas)
            for key, sub_quotas in self._binding_sub_quotas(indicator).items()
        }

    def _binding_sub_quotas(self, indicator: Indicator) -> dict[Hashable, list[SubQuota]]:
        """Group the sub-quotas that bind the indicator's fleets and areas, by their quota and period."""
        stock = self.stock_of(indicator)
        fleets = self._fleets(indicator)
        areas = self.areas.mask(indicator.areas)
        by_quota = defaultdict[Hashable, list[SubQuota]](list)
        for sub_quota in self.quotas.binding_sub_quotas(stock.name, fleets):
            if (sub_quota.limit.areas & areas).any():
                by_quota[sub_quota.spec, sub_quota.account.period].append(sub_quota)
        return by_quota


def _combined_limit(sub_quotas: list[SubQuota]) -> CatchLimit:
    """Add up some sub-quotas of one quota into a single limit, whose amount leaves out any borrowing."""
    limits = [sub_quota.limit for sub_quota in sub_quotas]
    combined = CatchLimit(
        stock=limits[0].stock,
        counts=limits[0].counts,
        fleets=list(dict.fromkeys(fleet for limit in limits for fleet in limit.fleets)),
        areas=reduce(or_, (limit.areas for limit in limits)),
        amount=reduce(np.add, (sub_quota.account.allowed * sub_quota.limit.mask for sub_quota in sub_quotas)),
        mask=reduce(or_, (limit.mask for limit in limits)),
        in_numbers=limits[0].in_numbers,
    )
    combined.taken = reduce(np.add, (limit.used * limit.mask for limit in limits))
    return combined


def _share_taken(limit: CatchLimit) -> ByReplicate:
    """Give the fraction of a limit that is taken, or NaN where it is not in force. A zero quota gives 1."""
    return np.where(limit.mask, safe_divide(limit.taken, limit.amount, 1.0), np.nan)


def _sum_by_area_group(by_area: ByReplicateArea, area_groups: Array) -> Array:
    """Sum values within groups of areas, given over (area, group), to get values over (replicate, group)."""
    if by_area.shape[1] < len(area_groups):
        by_area = by_area * np.ones(len(area_groups))
    return as_array(by_area @ area_groups)
