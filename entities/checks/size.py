"""Measures how large a model is, and refuses one that would not fit in memory.

`check_size` refuses a slip as a scenario is loaded. `estimate_memory` counts all that a run of one replicate
holds, as a list of `MemoryUse`. `check_memory` holds that against the limit as a run begins, and not sooner,
so that a large scenario can still be opened and made smaller. A `MemoryGuard` follows what the settings do
not tell, such as how often a script wakes.

The counts are in numbers of 8 bytes. Their factors are the arrays that the code keeps, rounded to fit
measured peaks. `tests/tools/memory.py` prints each estimate beside its peak.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from attrs import define, evolve, field, frozen

from limanda.entities.behaviour.allocation import FixedShares
from limanda.entities.behaviour.effort import EffortRule
from limanda.entities.behaviour.vessel_allocation import Vessels
from limanda.entities.biology.growth import VonBertalanffy
from limanda.entities.biology.stock import BaseStock, BiomassStock, Stock
from limanda.entities.fishing.catch_history import CatchHistory
from limanda.entities.fishing.gear import NO_YIELDS, REVENUE, Gear
from limanda.entities.fishing.rates import MAX_CACHED_NUMBERS
from limanda.entities.fleet import Fleet
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.curves import Curve, CurveFunction
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import split_key
from limanda.entities.parameters.limits import (
    MAX_STATE_SIZE,
    MAX_WINDOW_DAYS,
    MEMORY_LIMIT_VARIABLE,
    read_memory_limit,
)
from limanda.entities.parameters.settings import varies_by_replicate
from limanda.entities.parameters.values import is_table_by_area, leaf_values
from limanda.entities.populations import diffusion
from limanda.entities.populations.lengths import STEPS_PER_YEAR
from limanda.entities.quotas.terms import QuotaTerms
from limanda.entities.timeline.actions import Set
from limanda.entities.timeline.conditions import When
from limanda.sim.clock import DAYS_PER_PERIOD, parse_yearly_dates
from limanda.sim.engine import Engine
from limanda.sim.errors import InputError
from limanda.sim.events import Detail

_STATE_SIZE_PER_VESSEL = 10
"""Roughly how many numbers a vessel with trips needs for each stock that it catches."""
_BYTES_PER_NUMBER = 8
_PROCESS_BYTES = 300_000_000
"""The memory of Python, its libraries and the garbage that awaits collection."""
_STORED_LOG_FACTOR = 4
"""How many times its recorded size a log takes while it is turned into tables."""
_YIELDS = NO_YIELDS.shape[-1]
_DAYS_PER_YEAR = 366


def state_size(model: ModelSettings) -> int:
    """Roughly how many numbers one replicate works on at once, as a measure of the work in one step."""
    stock_numbers = 0
    for stock in model.stocks.values():
        if not isinstance(stock, Stock):
            stock_numbers += 1
        elif stock.growth:
            stock_numbers += len(stock.age_range) * len(stock.growth.size_classes) * STEPS_PER_YEAR
        else:
            stock_numbers += len(stock.age_range)
    vessels = sum(
        fleet.allocation.count for fleet in model.fleets.values() if isinstance(fleet.allocation, Vessels)
    )
    numbers_by_area = len(model.areas) * (stock_numbers + vessels)
    return numbers_by_area + _STATE_SIZE_PER_VESSEL * count_vessel_stock_pairs(model)


def count_vessel_stock_pairs(model: ModelSettings) -> int:
    """Count the vessels with trips, each once for every stock that it catches."""
    return sum(fleet.trips.count * len(fleet.catches) for fleet in model.fleets.values() if fleet.trips)


def check_size(model: ModelSettings) -> None:
    """Refuse a model whose state is too large for its settings even to be checked."""
    if (size := state_size(model)) > MAX_STATE_SIZE:
        raise SettingError(
            f"areas x ages x size classes x steps, with vessels x areas, come to {size:,} numbers; "
            f"the limit is {MAX_STATE_SIZE:,}"
        )


class MemoryUse(NamedTuple):
    """One thing for which a run needs memory."""

    purpose: str
    """What the memory is for, in words for an error message."""
    remedy: str
    """The settings that make it smaller."""
    numbers: float
    is_shared: bool = False
    """Whether a batch needs about as much as one replicate, and not that much for each."""


@frozen
class MemoryEstimate:
    """The memory that a run of one replicate needs at its peak, by what it is for."""

    scenario_name: str
    log: MemoryUse
    recent_catch: MemoryUse
    """The records of a `CatchHistory`, from which rolling windows are counted."""
    numbers_per_record: float
    """What each record in the `CatchHistory` adds to `recent_catch`."""
    others: tuple[MemoryUse, ...]

    @property
    def uses(self) -> tuple[MemoryUse, ...]:
        return self.log, self.recent_catch, *self.others

    @property
    def total_bytes(self) -> float:
        return _BYTES_PER_NUMBER * sum(use.numbers for use in self.uses)

    @property
    def bytes_per_replicate(self) -> float:
        """What each further replicate adds to a batch."""
        return _BYTES_PER_NUMBER * sum(use.numbers for use in self.uses if not use.is_shared)

    def with_stored_log(self) -> Self:
        """Give the estimate for a run whose log is written to disk."""
        return evolve(self, log=self.log._replace(numbers=_STORED_LOG_FACTOR * self.log.numbers))

    def with_at_least(self, log_bytes: int, records: int) -> Self:
        """Give the estimate for a run that has come to so large a log, and so many records of catch."""
        log_numbers = max(self.log.numbers, log_bytes / _BYTES_PER_NUMBER)
        catch_numbers = max(self.recent_catch.numbers, records * self.numbers_per_record)
        return evolve(
            self,
            log=self.log._replace(numbers=log_numbers),
            recent_catch=self.recent_catch._replace(numbers=catch_numbers),
        )


def estimate_memory(model: ModelSettings, detail: Detail, years: int | None = None) -> MemoryEstimate:
    """Estimate the memory of one replicate, over all the model's years or the first so many."""
    return _MemoryCounter(model, detail, years or model.years[1] - model.years[0] + 1).estimate()


def check_memory(estimate: MemoryEstimate, needs: str = "about") -> None:
    """Refuse a run that needs more memory than the limit, and name the largest use of it."""
    limit, total = read_memory_limit(), _PROCESS_BYTES + estimate.total_bytes
    if total > limit:
        largest = max(estimate.uses, key=lambda use: use.numbers)
        raise InputError(
            f"one replicate of {estimate.scenario_name!r} needs {needs} {math.ceil(total / 1e8) / 10:,} GB "
            f"of memory, and the limit is {limit / 1e9:g} GB. The largest part, "
            f"{largest.numbers * _BYTES_PER_NUMBER / 1e9:,.1f} GB, is for {largest.purpose}. Use "
            f"{largest.remedy}. Or, if the machine has the memory, set the environment variable "
            f"{MEMORY_LIMIT_VARIABLE} to a higher limit"
        )


@define(eq=False)
class MemoryGuard:
    """A guard that stops a run of one replicate when its log or its recent catch outgrows the limit.

    Both grow with the number of events, which scripts, triggers and vessels settle only during the run.
    """

    estimate: MemoryEstimate
    history: CatchHistory
    _spare_bytes: float = field(init=False)
    """By how much the two may grow in all, however small the estimate took them to be."""

    def __attrs_post_init__(self) -> None:
        self._spare_bytes = read_memory_limit() - _PROCESS_BYTES - self.estimate.total_bytes

    def check(self, _: Engine) -> None:
        """Raise an `InputError` if the run now needs more than the limit."""
        log_bytes, records = self.history.engine.recorder.bytes_recorded, len(self.history.intervals)
        if log_bytes + records * self.estimate.numbers_per_record * _BYTES_PER_NUMBER > self._spare_bytes:
            check_memory(self.estimate.with_at_least(log_bytes, records), needs="at least")


class _StockSize(NamedTuple):
    """The lengths of the axes of one stock's arrays, and the fleets that catch it."""

    settings: BaseStock
    cells: int
    """Ages x size classes."""
    rate_steps: int
    """The parts of a year in which the stock's rates are constant."""
    fleets: Mapping[str, Fleet]
    gears: list[Gear]
    is_solved_per_fish: bool
    """Whether the catch equation is solved for one fish of each cell and area, and that solution is kept."""


@define(eq=False, slots=False)
class _MemoryCounter:
    """Counts the numbers that one replicate of a model holds. Each `_count` method gives one `MemoryUse`."""

    model: ModelSettings
    detail: Detail
    years: int

    def estimate(self) -> MemoryEstimate:
        """Count each thing that grows with the scenario's settings."""
        working = (
            self._count_fish(),
            self._count_catch_equation(),
            self._count_gear_tables(),
            self._count_fleet_totals(),
            self._count_past_periods(),
            self._count_vessels(),
            self._count_vessel_rule(),
            self._count_mixing(),
            self._count_diffusion(),
            self._count_map(),
        )
        recent_catch, numbers_per_record = self._count_recent_catch()
        others = (*working, *self._count_forecasts())
        return MemoryEstimate(self.model.name, self._count_log(), recent_catch, numbers_per_record, others)

    def _count_fish(self) -> MemoryUse:
        numbers = 5 * self.areas * self.cells
        return MemoryUse("the fish by area, age and size class", "fewer areas, ages or size classes", numbers)

    def _count_catch_equation(self) -> MemoryUse:
        """Count the solutions that are kept for a year's intervals, and the work on the longest interval."""
        kept = working = 0.0
        for stock in self.stocks.values():
            size = self.areas * stock.cells
            steps_at_once = math.ceil(stock.rate_steps / self._fewest_intervals(stock))
            kept += self._numbers_in_solutions(stock)
            working = max(working, size * steps_at_once * (_YIELDS if stock.is_solved_per_fish else 4))
        return MemoryUse(
            "the catch equation by area, age, size class, fleet and part of the year",
            "fewer areas, ages, size classes or fleets, or fewer seasons, decisions and checks in a year",
            kept + working,
            is_shared=True,
        )

    def _numbers_in_solutions(self, stock: _StockSize) -> float:
        """Count the numbers in one stock's cached solutions of the catch equation."""
        size = self.areas * stock.cells
        if not stock.is_solved_per_fish:
            return 4 * size * math.ceil(stock.rate_steps / self._fewest_intervals(stock))
        # A quota runs out on another day each year, and the solutions up to and from each such day are kept.
        cuts = 0 if stock.settings.grows or self.snapshot_count else 2 * self.quota_parts * (self.years - 1)
        intervals = min(self.intervals_per_year + cuts, 1000)
        steps = intervals + stock.rate_steps - 1 if stock.settings.grows else max(intervals, stock.rate_steps)
        per_interval = size * (_YIELDS * len(stock.gears) + 2)
        longest = per_interval + 4 * size * math.ceil(stock.rate_steps / self._fewest_intervals(stock))
        # The run, and each of its snapshots, has its last solution too, whether or not that is in the cache.
        uncached = longest * (1 + self.snapshot_count / min(self.snapshot_years, self.years))
        return min(intervals * per_interval + 4 * size * steps, max(MAX_CACHED_NUMBERS, longest) + uncached)

    def _count_gear_tables(self) -> MemoryUse:
        """Count each gear's yields by cell and step, which are by area too if any value of theirs is."""
        kept = working = 0
        for stock in self.stocks.values():
            biology = stock.settings
            weight = biology.weight if isinstance(biology, Stock) else None
            mortality = biology.natural_mortality if isinstance(biology, Stock) else None
            size = stock.cells * stock.rate_steps
            kept += size * sum(2 * self._areas_in(value) for value in (weight, mortality))
            for gear, fleet in zip(stock.gears, stock.fleets.values(), strict=True):
                by_size = (gear.selectivity, gear.landed_fraction, gear.discard_survival, gear.price)
                weights = (gear.landings_weight, gear.discards_weight, weight)
                table = (_YIELDS + 1) * size * max(map(self._areas_in, (*by_size, *weights)))
                kept += table * (2 if fleet.trips else 1)
                working = max(working, table)
        return MemoryUse(
            "the gears' tables by area, age, size class and part of the year",
            "fewer areas, fleets, size classes or seasons, or give only the catchability by area",
            kept + working,
            is_shared=not self._has_draws("catches", "weight", "natural_mortality", "growth"),
        )

    def _count_fleet_totals(self) -> MemoryUse:
        """Count each fleet's catch rates and totals, and each part of a quota with its closures."""
        numbers = self.areas * (3 * _YIELDS * self.pairs + 6 * len(self.model.fleets))
        numbers += self.areas * self.quota_parts * (1 + len(self.model.fleets)) // _BYTES_PER_NUMBER
        return MemoryUse(
            "the catch of each fleet from each stock in each area", "fewer fleets, stocks or areas", numbers
        )

    def _count_past_periods(self) -> MemoryUse:
        """Count the totals that are kept from the start of each recent period, and what fleets recall."""
        fleets, surveys = self.model.fleets.values(), self.model.surveys.values()
        dates = {
            *self.decision_counts,
            *(len(parse_yearly_dates(survey.on)) for survey in surveys if survey.fleet),
        }
        dates |= {4 for terms in self.quotas if terms.by_quarter}
        years_kept = max((terms.pooled_years + 2 for terms in self.quotas), default=3)
        marks = sum(count - 1 for count in dates) * min(self.years, years_kept)
        recalled = sum(
            fleet.decisions_per_year * (_YIELDS * len(fleet.catches) + 1)
            for fleet in fleets
            if fleet.recall == "last-year"
        )
        return MemoryUse(
            "the fleets' catch by area in each recent period between decisions",
            "a lower decisions_per_year, or fewer fleets, stocks or areas",
            marks * self.numbers_in_totals + self.areas * recalled,
        )

    def _count_recent_catch(self) -> tuple[MemoryUse, float]:
        """Count the records for rolling windows, and also give what one record of the last year costs."""
        days = max((when.days or 0 for when in self.conditions), default=0)
        if self.managers_may_change:
            days = MAX_WINDOW_DAYS
        # `CatchHistory` takes each day to be as long as one in February.
        years_kept = min(days / (12 * 28), self.years)
        fleets = self.model.fleets.values()
        daily_efforts = sum(1 + 2 * len(fleet.catches) for fleet in fleets if fleet.trips)
        per_record: float = self.areas * (self.cells + daily_efforts) + self.numbers_in_totals
        if years_kept and self.snapshot_count:  # Each snapshot has the records of its own past.
            per_record *= min(years_kept + self.snapshot_years, self.years) / years_kept
        use = MemoryUse(
            "the fish and the catch by area at each event of a rolling window, which with a script is a year",
            "fewer areas, fleets or `days`, or scripts and triggers that wake less often",
            math.ceil(years_kept * self.intervals_per_year) * per_record,
        )
        return use, per_record

    def _count_vessels(self) -> MemoryUse:
        """Count the vessels with trips, their memories, and the work of one fleet's choice of grounds."""
        kept = working = 0
        for fleet in self.model.fleets.values():
            if trips := fleet.trips:
                stocks = len(fleet.catches)
                per_ground = 18 + stocks * (self.vessel_yields + 3)
                choosing = trips.remembers * per_ground + 3 * trips.friends
                if any(terms.tradable for terms in self.quotas):
                    choosing += trips.remembers * (4 + trips.friends // _BYTES_PER_NUMBER)
                fishing = max((self._numbers_for_local_catch(name) for name in fleet.catches), default=0)
                working = max(working, trips.count * max(choosing, fishing))
                kept += self._numbers_in_vessels(fleet)
        return MemoryUse(
            "the vessels with trips, and the grounds that they remember and fish",
            "lower values of trips.vessels, trips.remembers or trips.friends",
            kept + working,
        )

    def _numbers_in_vessels(self, fleet: Fleet) -> int:
        """Count the numbers in the state, memories and quotas of one fleet's vessels."""
        if not (trips := fleet.trips):
            return 0
        stocks = len(fleet.catches)
        memory = trips.remembers * (2 + stocks * self.vessel_yields) + trips.friends
        quotas = sum(
            len(terms.by_area or "1")
            for terms in self.quotas
            if terms.by_vessel and terms.stock in fleet.catches
        )
        return trips.count * (60 + 12 * stocks * self.vessel_yields + memory + 8 * quotas)

    def _numbers_for_local_catch(self, name: str) -> int:
        """Count the catch equation on one vessel's ground, for a day that may span two steps of growth."""
        stock = self.stocks[name]
        has_tables_by_area = any(self._areas_in(gear.selectivity) > 1 for gear in stock.gears)
        return stock.cells * (2 if stock.settings.grows else 1) * (12 if has_tables_by_area else 7)

    def _count_vessel_rule(self) -> MemoryUse:
        """Count the beliefs of the `vessels` allocation rule, with their copies for forecasts."""
        counts = [
            fleet.allocation.count
            for fleet in self.model.fleets.values()
            if isinstance(fleet.allocation, Vessels)
        ]
        # Beliefs are changed in place, so each snapshot has a copy of its own.
        copies = 1 + (self.snapshot_count + 3 if self.forecasts else self.snapshot_count)
        return MemoryUse(
            "what each vessel of the `vessels` rule believes of each area",
            "a lower allocation.count, or fewer areas",
            (self.areas + 10) * (copies * sum(counts) + 6 * max(counts, default=0)),
        )

    def _count_mixing(self) -> MemoryUse:
        """Count the chances of moving between every two areas, and the work of one matrix exponential."""
        matrices = []
        for stock in self.stocks.values():
            if mixing := stock.settings.mixing:
                is_by_age = any(isinstance(rate, tuple | Curve) for rate in leaf_values(mixing.rates))
                matrices.append(stock.cells if is_by_age else 1)
        working = 2 * max(matrices) + 6 if matrices else 0
        return MemoryUse(
            "the mixing between every two areas",
            "fewer areas, or rates of mixing that are the same at all ages",
            self.areas**2 * (sum(matrices) + working),
            is_shared=not self._has_draws("mixing"),
        )

    def _count_diffusion(self) -> MemoryUse:
        stocks = sum(bool(np.any(stock.diffusion)) for stock in self.model.stocks.values())
        return MemoryUse(
            "the diffusion on the grid",
            "larger cells, or fewer stocks that diffuse",
            130 * self.areas * stocks,
            is_shared=not self._has_draws("diffusion"),
        )

    def _count_map(self) -> MemoryUse:
        """Count the areas' names, the ports' distances, and the areas that each trigger measures."""
        fleets_with_trips = sum(bool(fleet.trips) for fleet in self.model.fleets.values())
        per_area = 40 + len(self.model.ports) * (3 + fleets_with_trips) + 2 * len(self.conditions)
        return MemoryUse(
            "the map, with each port's distances and each trigger's areas",
            "fewer areas, ports or triggers",
            self.areas * per_area,
            is_shared=True,
        )

    def _count_forecasts(self) -> Iterator[MemoryUse]:
        """Count what the snapshots of survey days keep alive, and the copies on which forecasts run."""
        if not self.snapshot_count:
            return
        purpose = "the copies of the fishery from which managers forecast, one for each recent survey"
        remedy = "fewer dates of surveys, a shorter lag, or fewer areas, fleets or vessels"
        per_copy = self.areas * (3 * self.cells + 2 * _YIELDS * self.pairs) + self.numbers_in_totals
        per_copy += sum(map(self._numbers_in_vessels, self.model.fleets.values()))
        yield MemoryUse(purpose, remedy, per_copy * (self.snapshot_count + (4 if self.forecasts else 0)))

        # Rates are built anew each year. A snapshot keeps those of its own, and its forecasts add to them.
        years_kept = min(self.snapshot_years, self.years)
        solutions = 0.0
        for stock in self.stocks.values():
            copies = 2 * years_kept + 2 if self.forecasts and stock.settings.grows else years_kept
            solutions += copies * self._numbers_in_solutions(stock)
        yield MemoryUse(purpose, remedy, solutions, is_shared=True)

    def _count_log(self) -> MemoryUse:
        """Count the events by area, cohort or vessel. A `MemoryGuard` follows those that are less certain."""
        stocks = self.stocks.values()
        yearly = self.areas * ((_YIELDS + 1) * self.pairs + 2 * len(self.model.fleets) + len(stocks))
        yearly += 12 * count_vessel_stock_pairs(self.model)
        if self.detail != "yearly":
            decisions = sum(
                fleet.decisions_per_year for fleet in self.model.fleets.values() if not fleet.trips
            )
            moves = sum(_count_logged_moves(stock.settings) for stock in stocks)
            yearly += self.areas * (10 * decisions + moves)
            yearly += sum(map(_numbers_in_logbook, self.model.fleets.values()))
        if self.detail == "cohorts":
            for stock in stocks:
                per_cell = 20 * len(stock.gears) + 17
                yearly += self.areas * stock.cells * (self.intervals_per_year * per_cell + 30)
        fewer = "fewer years, areas, fleets or vessels"
        return MemoryUse(
            f'the log at detail "{self.detail}"',
            fewer if self.detail == "yearly" else f'detail "yearly", or {fewer}',
            self.years * yearly,
        )

    def _fewest_intervals(self, stock: _StockSize) -> int:
        """Count the longest intervals in a year for which a stock's catch is solved or foreseen."""
        foreseeing = [
            fleet.decisions_per_year
            for fleet in stock.fleets.values()
            if not fleet.trips
            and (
                isinstance(fleet.effort, EffortRule)
                or not isinstance(fleet.allocation, FixedShares)
                or self.detail != "yearly"
            )
        ]
        return min(foreseeing, default=max(self.date_counts))

    def _areas_in(self, value: object) -> int:
        """Give the length of a value's axis of areas, which is 1 unless the value is by area in some year."""
        if not isinstance(value, Mapping):
            return 1
        return (
            self.areas
            if is_table_by_area(value, self.model.areas)
            else max(map(self._areas_in, value.values()))
        )

    def _has_draws(self, *keys: str) -> bool:
        """Say whether any uncertain parameter lies under one of some keys of a stock or fleet."""
        drawn = (split_key(parameter.key) for parameter in self.model._uncertain_parameters)
        return any(len(parts) > 2 and parts[2] in keys for parts in drawn)

    @cached_property
    def areas(self) -> int:
        return len(self.model.areas)

    @cached_property
    def stocks(self) -> dict[str, _StockSize]:
        return {name: _measure_stock(name, self.model) for name in self.model.stocks}

    @cached_property
    def cells(self) -> int:
        return sum(stock.cells for stock in self.stocks.values())

    @cached_property
    def pairs(self) -> int:
        """The pairs of a fleet and a stock that it catches."""
        return sum(len(fleet.catches) for fleet in self.model.fleets.values())

    @cached_property
    def numbers_in_totals(self) -> int:
        """The size of all the fleets' yields and efforts at one moment."""
        return self.areas * (_YIELDS * self.pairs + len(self.model.fleets))

    @cached_property
    def conditions(self) -> list[When]:
        return [action.when for action in self.model.timeline if action.when]

    @cached_property
    def quotas(self) -> list[QuotaTerms]:
        entries = (*self.model.timeline, *self.model.managers.values())
        return [terms for terms in entries if isinstance(terms, QuotaTerms)]

    @cached_property
    def quota_parts(self) -> int:
        """The most parts of any one quota for each stock, since quotas mostly follow one another."""
        parts_by_stock: dict[str, int] = {}
        for terms in self.quotas:
            parts = len(terms.by_fleet or "1") * len(terms.by_area or "1")
            parts_by_stock[terms.stock] = max(parts, parts_by_stock.get(terms.stock, 0))
        return sum(parts_by_stock.values())

    @cached_property
    def vessel_yields(self) -> int:
        """The columns of yield that a vessel keeps."""
        counts_all = any(terms.in_numbers or terms.counts == "dead" for terms in self.quotas)
        return _YIELDS if counts_all or self.managers_may_change else REVENUE + 1

    @cached_property
    def changes(self) -> list[tuple[tuple[str, ...], object]]:
        """The key and the value of each setting that the timeline changes."""
        return [
            (split_key(action.key), action.value) for action in self.model.timeline if isinstance(action, Set)
        ]

    @cached_property
    def managers_may_change(self) -> bool:
        return bool(self.model.processes) or any(key[0] == "managers" for key, _ in self.changes)

    @cached_property
    def decision_counts(self) -> set[int]:
        """The different numbers of decisions in a year that the fleets have, or will be given."""
        later = {
            value for key, value in self.changes if key[-1] == "decisions_per_year" and isinstance(value, int)
        }
        return {fleet.decisions_per_year for fleet in self.model.fleets.values()} | later

    @cached_property
    def date_counts(self) -> set[int]:
        """The different numbers of dates in a year on which something recurs."""
        model = self.model
        counts = {1, *self.decision_counts, *map(_count_checks, self.conditions)}
        counts |= {len(parse_yearly_dates(survey.on)) for survey in model.surveys.values()}
        counts |= {_DAYS_PER_YEAR if fleet.trips else len(fleet.seasons) for fleet in model.fleets.values()}
        for stock in model.stocks.values():
            if stock.mixing:
                counts.add(stock.mixing.steps_per_year)
            if np.any(stock.diffusion) and _DAYS_PER_YEAR not in counts:
                counts.add(len(diffusion.STEP_DATES))
            if isinstance(stock, BiomassStock) and stock.r is None:
                counts.add(12)
        return counts

    @cached_property
    def intervals_per_year(self) -> int:
        """Roughly how many intervals between events a year has, apart from those that scripts make."""
        timeline = self.model.timeline
        dated = sum(2 if action.repeats else 1 / self.years for action in timeline if not action.when)
        migrations = max(len(stock.distribution) for stock in self.model.stocks.values())
        recurring = 1 + sum(count - 1 for count in self.date_counts)
        return recurring + int(dated) + migrations + len(self.model.managers) + self.quota_parts

    @cached_property
    def forecasts(self) -> bool:
        return any(manager.forecasts(on_spawning_day=False) for manager in self.model.managers.values())

    @cached_property
    def snapshot_years(self) -> float:
        """The years for which a `Forecaster` keeps its snapshots."""
        longest_lag = max((manager.lag for manager in self.model.managers.values()), default=0)
        return longest_lag + (11.1 if self.managers_may_change else 1.1)

    @cached_property
    def snapshot_count(self) -> int:
        """How many copies of the simulation are kept at one time for managers' forecasts."""
        managers = self.model.managers.values()
        if self.managers_may_change:
            managed = {manager.stock for manager in managers}
            used = {name for name, survey in self.model.surveys.items() if survey.stock in managed}
        else:
            used = {
                manager.survey
                for manager in managers
                if manager.survey and manager.forecasts(on_spawning_day=False)
            }
        dates = sum(len(parse_yearly_dates(self.model.surveys[name].on)) for name in used)
        return math.ceil(dates * min(self.snapshot_years, self.years))


def _measure_stock(name: str, model: ModelSettings) -> _StockSize:
    """Work out the dimensions of one stock's arrays from its settings and its fleets'."""
    stock = model.stocks[name]
    fleets = {key: fleet for key, fleet in model.fleets.items() if name in fleet.catches}
    gears = [fleet.catches[name] for fleet in fleets.values()]
    cells = len(stock.age_range) or 1
    rate_steps = 1 + sum({len(fleet.seasons) - 1 for fleet in fleets.values()})
    if isinstance(stock, Stock) and stock.growth:
        classes = len(stock.growth.size_classes)
        cells *= classes
        rate_steps += STEPS_PER_YEAR - 1 + classes * _count_breaks(stock, gears)
    is_logistic = isinstance(stock, BiomassStock) and stock.r is not None
    has_vessels = any(fleet.trips for fleet in fleets.values())
    return _StockSize(stock, cells, rate_steps, fleets, gears, not (is_logistic or has_vessels))


def _count_breaks(stock: Stock, gears: list[Gear]) -> int:
    """Count the lengths at which a gear's curve jumps. Each size class grows past each about once a year."""
    growth = stock.growth
    if not isinstance(growth, VonBertalanffy) or varies_by_replicate(growth):
        return 0
    low, high = growth.recruit_length, growth.max_length or max(growth.max_lengths or [0])
    curves = (curve for gear in gears for curve in gear.curves)
    plain = (
        curve for curve in curves if not (isinstance(curve, CurveFunction) or varies_by_replicate(curve))
    )
    return len({size for curve in plain for size in curve.breaks(low, high) if low < size < high})


def _count_checks(when: When) -> int:
    """Count the dates in a year on which a condition is checked."""
    if when.is_exact or (when.survey and when.every is None):
        return 1
    every = "day" if when.every is None else when.every
    if isinstance(every, str) and every in DAYS_PER_PERIOD:
        return _DAYS_PER_YEAR // DAYS_PER_PERIOD[every]
    return len(parse_yearly_dates(every))


def _count_logged_moves(stock: BaseStock) -> int:
    mixing_steps = stock.mixing.steps_per_year if stock.mixing else 0
    return len(stock.distribution) + mixing_steps + (12 if np.any(stock.diffusion) else 0)


def _numbers_in_logbook(fleet: Fleet) -> int:
    """Count a year's events of trips, if each takes all its days and then two more to steam."""
    if not (trips := fleet.trips):
        return 0
    cycle_days = float(np.mean(trips.max_days) + np.mean(trips.rest_days)) + 2
    return int(trips.count * _DAYS_PER_YEAR / cycle_days * (40 + 40 * len(fleet.catches)))
