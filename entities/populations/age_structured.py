"""A stock by age while a run is under way: it ages, recruits and spawns."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from attrs import define, field, frozen

from limanda.entities.biology.stock import Stock
from limanda.entities.events.signals import AgingTime, NewYearCount, RecruitmentTime, SpawningTime, YearEnd
from limanda.entities.events.stocks import Aged, Counted, Recruited, Spawned
from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.environment import SeriesByName
from limanda.entities.parameters.values import ParameterValue, ValueContext, curves_by_length
from limanda.entities.populations.lengths import LengthSteps, StockLengths
from limanda.entities.populations.population import Biology, PerceivedStock, Population, sum_over_cells
from limanda.entities.populations.recruitment import Recruiter, SpawningRecord
from limanda.entities.populations.time_steps import WHOLE_YEAR_EDGES
from limanda.sim.batch import Array, Number, as_column, safe_divide, sum_over_areas
from limanda.sim.clock import TICKS_PER_YEAR, YearlyDate, to_yearly_date
from limanda.sim.copying import CACHE
from limanda.sim.errors import InputError
from limanda.sim.order import Phase
from limanda.sim.reactions import CalendarSignal, Signal, reacts_to, reacts_to_own
from limanda.sim.scheduled_calls import Ticks
from limanda.sim.user_code.runner import UserCodeRunner

RECENT_RECRUITMENT_YEARS = 5
_MAX_EXPONENT = 700


@define(eq=False)
class _CurrentWeights:
    """What each fish weighs and adds to spawning at one instant, over (replicate, area, cell)."""

    ticks: Ticks
    biology: Biology
    value_context: ValueContext
    weight: Array
    spawner_weight: Array


@define(eq=False, repr=False)
class AgePopulation(Population[Stock]):
    """The fish of a `Stock`."""

    environment: SeriesByName
    user_code: UserCodeRunner
    tracks_plus_group_cohorts: bool
    """Whether cohorts keep their identity in the plus group, which only some runs could ask for."""

    recruits: dict[int, Array] = field(factory=dict, init=False)
    """By the year of their entry, once they have entered."""
    _lengths: StockLengths | None = field(default=None, init=False)
    _recruiter: Recruiter = field(init=False)
    _cached_weights: _CurrentWeights | None = field(default=None, init=False, metadata=CACHE)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._recruiter = Recruiter(self.name, self.engine, self.environment, self.user_code)
        stock, year = self.settings, self.engine.year
        if growth := stock.growth:
            self._lengths = StockLengths(
                growth,
                self._build_value_context(None),
                self._growth_speed(),
                self._recruitment_tick_in_year(),
            )
        self.state = self._initial_state(stock.numbers) * np.tile(self.size_class_shares, len(self.ages))
        first_recruits = self.sum_by_age(self.state)[:, 0]
        if first_recruits.any() or self.ages[0] > 0 or not self._recruiter.has_inputs_for_this_year(stock):
            self.recruits[year] = first_recruits
            if self._lengths and self._lengths.recruitment_tick:
                self._lengths.recruit_on_new_years_day()
                self._biology = None
        self.tally("initial", self.state, self.state)

    @property
    def size_classes(self) -> int:
        return len(self.settings.growth.size_classes) if self.settings.growth else 1

    @property
    def recruits_follow_spawning(self) -> bool:
        stock = self.settings
        is_spawned_this_year = self.ages[0] == 0 and stock.recruitment.driver is not None
        return is_spawned_this_year and stock.recruits_known_in(self.engine.year) is None

    @property
    def fbar_ages(self) -> slice:
        (first, last), youngest = self.settings.fbar_ages or self.settings.ages, self.settings.ages[0]
        return slice(first - youngest, last + 1 - youngest)

    @property
    def size_class_shares(self) -> Array:
        shares = np.array(self.settings.growth.size_classes if self.settings.growth else (1.0,))
        return np.asarray(shares / shares.sum())

    def value_context(self) -> ValueContext:
        return super().value_context() if self._lengths is None else self._current_weights().value_context

    def biology_for(self, curves: Sequence[Curve]) -> Biology:
        usual = self.biology
        if self._lengths is None or usual.lengths is None:
            return usual
        steps = self._lengths.split_at_curve_breaks(LengthSteps(usual.edges, usual.lengths), curves)
        return usual if steps.edges is usual.edges else self._build_biology(*steps)

    def next_spawning_tick(self, tick: int) -> int:
        """The first at or after a tick."""
        return to_yearly_date(self.settings.spawning_time).next_tick_from(tick)

    def ssb_in_year(self, year: int) -> Array | None:
        """A year's spawning biomass, once it has spawned."""
        spawning = self._recruiter.spawnings.get(year)
        return None if spawning is None else spawning.ssb

    def weights(self) -> Array:
        return self._current_weights().weight

    def spawning_biomass(self, fish: Array) -> Array:
        return sum_over_areas(self.spawning_biomass_by_area(fish))

    def spawning_biomass_by_area(self, fish: Array) -> Array:
        return sum_over_cells(fish, self._current_weights().spawner_weight)

    def spawning_biomass_by_age(self, fish: Array) -> Array:
        return self.sum_by_age(fish * self._current_weights().spawner_weight)

    def numbers_for_survey(self, fish: Array) -> Array:
        """On the day of spawning, a survey counts the spawners as the results do."""
        return (
            self.numbers_at_spawning(fish)
            if self.next_spawning_tick(self.engine.tick) == self.engine.tick
            else fish
        )

    def numbers_at_spawning(self, fish: Array) -> Array:
        """On the day of spawning: the fish after the parts of the year's F and M that come before it.

        The year's F is taken to go on as it has so far.
        """
        stock, past = self.settings, self._ticks_since_new_year() / TICKS_PER_YEAR
        if stock.f_before_spawning is not None:
            part = self.value_context().evaluate(stock.f_before_spawning, "F before spawning", 1)[:, 0]
            so_far = self.fishing_mortality.repeat(self.size_classes, axis=1)[:, None]
            fish = fish * np.exp(np.minimum(so_far * (1 - safe_divide(part, np.array(past))), _MAX_EXPONENT))
        if stock.m_before_spawning is not None:
            cells = self.value_context()
            part = cells.evaluate(stock.m_before_spawning, "M before spawning", 1)[:, 0]
            fish = fish * np.exp(
                cells.evaluate(self._natural_mortality, "natural mortality")[:, 0] * (past - part)
            )
        return fish

    def fbar(self, by_age: Array) -> Array:
        chosen = by_age[:, self.fbar_ages]
        return np.asarray(chosen @ np.ones(chosen.shape[1]) / chosen.shape[1])

    def mean_at_age(self, value: ParameterValue, key: str) -> Array:
        """This year's, over its steps, areas and size classes, as (replicate, age)."""
        biology = self.biology
        by_step = self.value_context_for(biology).evaluate(value, key).mean(2) * np.ones(self.state.shape[2])
        by_cell = (by_step * np.diff(biology.edges)[..., None]).sum(1) / TICKS_PER_YEAR
        return self.sum_by_age((by_cell * np.tile(self.size_class_shares, len(self.ages)))[:, None])

    def apply_perceived_stock(self, belief: PerceivedStock) -> None:
        """Recruits to come are the mean of the last few years', with the error of the youngest fish."""
        spawners = self.spawning_biomass(self.state)
        super().apply_perceived_stock(belief)
        self._recruiter.scale_last_spawnings(safe_divide(self.spawning_biomass(self.state), spawners, 1.0))
        recent, recruits = list(self.recruits.values())[-RECENT_RECRUITMENT_YEARS:], belief.recruits
        if recent:
            mean = sum(recent[1:], recent[0]) / len(recent) * belief.abundance_ratio[:, 0]
            recruits = mean if recruits is None else np.where(np.isnan(recruits), mean, recruits)
        self._recruiter.assume_recruits(recruits if recent else None)
        if belief.natural_mortality is not None:
            self._biology = None

    def _end_year(self, event: YearEnd) -> None:
        super()._end_year(event)
        if (
            not self.settings.plus_group
            and self.cohort_ledger.is_detailed
            and self.engine.tick < self.engine.end
        ):
            last = np.arange(self.state.shape[2]) >= self.state.shape[2] - self.size_classes
            self.tally("past last age", -self.state * last, self.state * ~last)

    def _age(self, event: AgingTime) -> None:
        super()._age(event)
        if self._perceived_stock and isinstance(self._perceived_stock.natural_mortality, dict):
            self._biology = None
        if self.tracks_plus_group_cohorts and self.settings.plus_group:
            classes = self.size_classes
            self.cohort_ledger.add_to_plus_group(
                self.state[..., -2 * classes : -classes], self.state[..., -classes:]
            )
        self.state = self._shift_ages(self.state)
        if self._lengths:
            self._lengths.advance_year(
                self._build_value_context(None), self._growth_speed(), self._recruitment_tick_in_year()
            )
        if self.engine.is_event_needed(Aged):
            self.engine.post(Aged(entity=self.name))

    @reacts_to(RecruitmentTime)
    def _recruit_in_january(self, _: RecruitmentTime) -> None:
        engine = self.engine
        if (first := self.recruits.get(engine.year)) is not None:
            engine.post(Recruited(entity=self.name, cohort=engine.year - self.ages[0], recruits=first))
        elif not self.recruits_follow_spawning:
            self._recruit()

    @reacts_to_own(SpawningTime)
    def _spawn(self, _: SpawningTime) -> None:
        year, stock = self.engine.year, self.settings
        if year in self._recruiter.spawnings:
            return
        fish = self.numbers_at_spawning(self.state)
        ssb, eggs = self.spawning_biomass(fish), None
        if stock.fecundity is not None:
            cells = self.value_context()
            each = cells.evaluate(stock.fecundity, "fecundity") * cells.evaluate(
                stock.maturity, "maturity", 1
            )
            eggs = sum_over_cells(fish, each[:, 0]).sum(1) * stock.female_share
        cause = self.engine.post(Spawned(entity=self.name, ssb=ssb, eggs=eggs))
        self._recruiter.spawnings[year] = SpawningRecord(ssb, eggs, cause)
        if year not in self.recruits:
            self._recruit()

    @reacts_to(NewYearCount)
    def _count_at_new_year(self, _: NewYearCount) -> None:
        self._record_opening_biomass(self.biomass_by_area(self.state))
        if self.engine.is_event_needed(Counted):
            self._post_counts_by_age(Counted)

    def _refresh_after_change(self, event: Signal) -> None:
        super()._refresh_after_change(event)
        engine, stock = self.engine, self.settings
        if self._lengths and stock.growth:
            now = self._ticks_since_new_year()
            awaited = self._lengths.recruitment_tick > 0 and engine.year not in self.recruits
            entry = max(now, self._spawning_tick_in_year()) if awaited else self._lengths.recruitment_tick
            self._lengths.change_growth(now, stock.growth, self._growth_speed(), entry)
        spawning = engine.next_tick([to_yearly_date(stock.spawning_time)], Phase.SPAWNING)
        if spawning // TICKS_PER_YEAR > engine.tick // TICKS_PER_YEAR:
            # In case the date has moved into the past.
            engine.call_soon(Phase.SPAWNING, partial(engine.dispatch, SpawningTime(self.name)))

    def _calendar_events(self) -> Iterator[tuple[CalendarSignal, tuple[YearlyDate, ...]]]:
        yield from super()._calendar_events()
        yield SpawningTime(self.name), (to_yearly_date(self.settings.spawning_time),)

    def _recruit(self) -> None:
        year, (recruits, cause) = self.engine.year, self._recruiter.compute_recruits(self.settings)
        before, self.state = self.state, self._with_recruits(self.state, recruits)
        self.recruits[year] = recruits
        if self.cohort_ledger.is_detailed:
            self.tally("recruited", self.state - before, self.state, cause)
        self.engine.post(Recruited(entity=self.name, cohort=year - self.ages[0], recruits=recruits), cause)

    def _shift_ages(self, fish: Array) -> Array:
        """The same fish a year older, with room for the recruits."""
        older, classes = np.empty(fish.shape), self.size_classes
        older.ravel()[classes:] = fish.ravel()[:-classes]
        older[..., :classes] = 0
        if self.settings.plus_group:
            older[..., -classes:] += fish[..., -classes:]
        return older

    def _with_recruits(self, fish: Array, recruits: Array) -> Array:
        classes, new = self.size_classes, recruits[:, None, None]
        if fish.shape[1] > 1 or classes > 1:
            new = new * self.size_class_shares * self.placement_shares(recruits=True)[..., :classes]
        if self._perceived_stock:
            new = new * self._perceived_stock.known_areas[:, None]
        together = np.empty((max(len(new), len(fish)), *fish.shape[1:]))
        together[...] = fish
        together[..., :classes] += new
        return together

    def _recruits_and_ssb(self) -> tuple[Array | None, Array | None]:
        return self.recruits[self.engine.year], self._recruiter.spawnings[self.engine.year].ssb

    @property
    def _natural_mortality(self) -> ParameterValue:
        believed = self._perceived_stock.natural_mortality if self._perceived_stock else None
        return self.settings.natural_mortality if believed is None else believed

    def _current_weights(self) -> _CurrentWeights:
        moment, biology = self._cached_weights, self.biology
        ticks = self.engine.ticks if self._lengths else 0
        if moment is None or moment.biology is not biology or moment.ticks is not ticks:
            cells = self._build_value_context(self._lengths_now())
            weight = self._evaluate_weight(cells)[:, 0]
            maturity = cells.evaluate(self.settings.maturity, "maturity", 1)[:, 0]
            own = self.settings.spawning_weight
            spawning = weight if own is None else cells.evaluate(own, "spawning weight")[:, 0]
            each = spawning * maturity * np.ones(weight.shape[-1])
            moment = self._cached_weights = _CurrentWeights(ticks, biology, cells, weight, each)
        return moment

    def _compute_biology(self) -> Biology:
        if self._lengths is None:
            return self._build_biology(WHOLE_YEAR_EDGES, None)
        curves = curves_by_length(self._natural_mortality, self.settings.weight)
        return self._build_biology(*self._lengths.split_at_curve_breaks(self._lengths.steps(), curves))

    def _build_biology(self, edges: Array, lengths: Array | None) -> Biology:
        cells = self._build_value_context(lengths)
        natural = cells.evaluate(self._natural_mortality, "natural mortality")
        weight = self._evaluate_weight(cells)
        return Biology(edges, lengths, natural * np.ones(weight.shape[-1]), weight)

    def _evaluate_weight(self, cells: ValueContext) -> Array:
        weight = cells.evaluate(self.settings.weight, "weight")
        return np.asarray(weight * np.ones(len(self.ages) * self.size_classes))

    def _lengths_now(self) -> Array | None:
        return (
            self._lengths.at(as_column(self.engine.ticks - self.engine.year_start_tick))
            if self._lengths
            else None
        )

    def _recruitment_tick_in_year(self) -> int:
        """When in this year its recruits are due, in ticks since 1 January."""
        return self._spawning_tick_in_year() if self.recruits_follow_spawning else 0

    def _spawning_tick_in_year(self) -> int:
        return (
            to_yearly_date(self.settings.spawning_time).tick(self.engine.year) - self.engine.year_start_tick
        )

    def _ticks_since_new_year(self) -> int:
        return self.engine.tick - self.engine.year_start_tick

    def _growth_speed(self) -> Number:
        factor = self.settings.growth.environment if self.settings.growth else None
        return factor.at(self.environment, self.engine.year) if factor else 1.0


@frozen
class YearClass:
    """A live view of the stock's arrays: all its size classes, or one."""

    population: AgePopulation
    year: int
    size_class: int | None = None

    @property
    def age(self) -> int:
        return self.population.engine.year - self.year

    @property
    def is_present(self) -> bool:
        return 0 <= self._cohort_index < self.population.cohort_ledger.cohort_count

    def numbers_by_cell(self) -> Array:
        """These fish alone, over (replicate, area, cell)."""
        population = self.population
        if not self.is_present:
            return np.zeros_like(population.state)
        by_class = population.cohort_ledger.split_by_cohort(population.state)[:, :, self._cohort_index]
        return np.asarray(np.tile(by_class, len(population.ages)) * self._cell_indicator())

    def mean_length(self) -> Array | None:
        lengths = self.population.value_context().lengths
        if lengths is None or not self.is_present:
            return None
        fish, shares = self.numbers_by_cell(), self._unfished_cell_shares()
        return safe_divide(
            (fish * lengths).sum((1, 2)), fish.sum((1, 2)), lengths[:, 0] @ shares / shares.sum()
        )

    def kill(self, fraction: Number, area: str | None, reason: str | Array) -> None:
        self.require_present()
        self.population.adjust(
            -self.numbers_by_cell() * self.population.fraction_by_area(fraction, area), reason, self.year
        )

    def release(self, numbers: Number, area: str | None, reason: str | Array) -> None:
        self.require_present()
        added, shares = self.population.distribute_release(numbers, area), self._unfished_cell_shares()
        self.population.adjust(added * (shares / shares.sum()), reason, self.year)

    @property
    def _cohort_index(self) -> int:
        return self.age - self.population.ages[0]

    def _cell_indicator(self) -> Array:
        """1 for each cell that these fish are in."""
        ages, classes = len(self.population.ages), self.population.size_classes
        own = np.ones(classes) if self.size_class is None else np.eye(classes)[self.size_class]
        return np.outer(np.arange(ages) == min(self._cohort_index, ages - 1), own).ravel()

    def _unfished_cell_shares(self) -> Array:
        """Their cells' shares of a year class that has not been fished."""
        return np.asarray(
            self._cell_indicator() * np.tile(self.population.size_class_shares, len(self.population.ages))
        )

    def require_present(self) -> None:
        if not self.is_present:
            name, ages = self.population.name, self.population.ages
            raise InputError(
                f"the {self.year} year class of {name} is not in the stock: it is of age "
                f"{self.age}, and the stock holds ages {ages[0]} to {ages[-1]}"
            )
