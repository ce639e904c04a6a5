"""An age-structured stock while a run is under way.

`AgePopulation` holds the numbers at age, and makes the fish age, recruit and spawn on their dates. It leaves
the number of recruits to a `Recruiter`, and growth in length to `StockLengths`. `YearClass` is a view of one
cohort, through which scripts and the timeline read, kill or release its fish.

See `limanda.sim.batch` for masks and clocks by replicate.
"""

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
from limanda.sim.batch import (
    Array,
    ByReplicate,
    ByReplicateAge,
    ByReplicateArea,
    ByReplicateAreaCell,
    Number,
    as_array,
    as_column,
    safe_divide,
    sum_over_areas,
)
from limanda.sim.clock import TICKS_PER_YEAR, YearlyDate, to_yearly_date
from limanda.sim.copying import CACHE
from limanda.sim.errors import InputError
from limanda.sim.order import Phase
from limanda.sim.reactions import CalendarSignal, Signal, reacts_to, reacts_to_own
from limanda.sim.scheduled_calls import Ticks
from limanda.sim.user_code.runner import UserCodeRunner

RECENT_RECRUITMENT_YEARS = 5
"""A forecast expects the mean recruitment of this many years."""
_MAX_EXPONENT = 700
"""A cap that keeps `np.exp` from overflowing."""


@define(eq=False)
class _CurrentWeights:
    """The cached weights of the fish at one instant. They are valid for these `ticks` and this `biology`."""

    ticks: Ticks
    biology: Biology
    value_context: ValueContext
    weight: ByReplicateAreaCell
    """The weight of one fish, in kg."""
    spawner_weight: ByReplicateAreaCell
    """What one fish adds to the spawning biomass: its weight at spawning times its maturity."""


@define(eq=False, repr=False)
class AgePopulation(Population[Stock]):
    """The fish of an age-structured `Stock`, in thousands by area, age and size class.

    On each 1 January the fish become a year older, and recruits enter at the youngest age. At the stock's
    `spawning_time`, the year's spawning stock biomass (SSB) is recorded. Recruits of age 0 that depend on
    the spawners enter right after that, and not on 1 January.
    """

    environment: SeriesByName
    user_code: UserCodeRunner
    tracks_plus_group_cohorts: bool
    """Whether cohorts are told apart in the plus group. Only some runs can ask for that, and it is slow."""

    recruits: dict[int, ByReplicate] = field(factory=dict, init=False)
    """The thousands of recruits that have entered so far, by their year of entry."""
    _lengths: StockLengths | None = field(default=None, init=False)
    """The lengths of the fish through the year, or None in a stock without growth."""
    _recruiter: Recruiter = field(init=False)
    _cached_weights: _CurrentWeights | None = field(default=None, init=False, metadata=CACHE)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._recruiter = Recruiter(self.name, self.engine, self.environment, self.user_code)
        stock = self.settings
        if growth := stock.growth:
            self._lengths = StockLengths(
                growth,
                self._build_value_context(None),
                self._growth_speed(),
                self._recruitment_tick_in_year(),
            )
        self.state = self._initial_state(stock.numbers) * np.tile(self.size_class_shares, len(self.ages))
        # The youngest of the initial numbers are the first year's recruits. The exception is a 0 at age 0,
        # which leaves those recruits to the recruitment model.
        first_recruits = self.sum_by_age(self.state)[:, 0]
        if first_recruits.any() or self.ages[0] > 0 or not self._recruiter.has_inputs_for_this_year(stock):
            self.recruits[self.engine.year] = first_recruits
            if self._lengths and self._lengths.recruitment_tick:
                self._lengths.recruit_on_new_years_day()
                self._biology = None
        self.tally("initial", self.state, self.state)

    @property
    def size_classes(self) -> int:
        return len(self.settings.growth.size_classes) if self.settings.growth else 1

    @property
    def recruits_follow_spawning(self) -> bool:
        """Whether this year's recruits come from this year's spawning, and so cannot enter before it."""
        stock = self.settings
        is_spawned_this_year = self.ages[0] == 0 and stock.recruitment.driver is not None
        return is_spawned_this_year and stock.recruits_known_in(self.engine.year) is None

    @property
    def fbar_ages(self) -> slice:
        """The positions on the age axis over which F is averaged to give Fbar."""
        first, last = self.settings.fbar_ages or self.settings.ages
        youngest = self.settings.ages[0]
        return slice(first - youngest, last + 1 - youngest)

    @property
    def size_class_shares(self) -> Array:
        """Each size class's share of the recruits, over (size class,)."""
        shares = np.array(self.settings.growth.size_classes if self.settings.growth else (1.0,))
        return as_array(shares / shares.sum())

    def value_context(self) -> ValueContext:
        return super().value_context() if self._lengths is None else self._current_weights().value_context

    def biology_for(self, curves: Sequence[Curve]) -> Biology:
        biology = self.biology
        if self._lengths is None or biology.lengths is None:
            return biology
        steps = self._lengths.split_at_curve_breaks(LengthSteps(biology.edges, biology.lengths), curves)
        return biology if steps.edges is biology.edges else self._build_biology(steps.edges, steps.lengths)

    def next_spawning_tick(self, tick: int) -> int:
        """The time of the first spawning at or after a tick."""
        return to_yearly_date(self.settings.spawning_time).next_tick_from(tick)

    def ssb_in_year(self, year: int) -> ByReplicate | None:
        """A year's SSB in tonnes, or None if the stock has not spawned in that year."""
        spawning = self._recruiter.spawnings.get(year)
        return None if spawning is None else spawning.ssb

    def weights(self) -> ByReplicateAreaCell:
        return self._current_weights().weight

    def spawning_biomass(self, fish: ByReplicateAreaCell) -> ByReplicate:
        """The mature tonnes among some fish, at their present weight and maturity."""
        return sum_over_areas(self.spawning_biomass_by_area(fish))

    def spawning_biomass_by_area(self, fish: ByReplicateAreaCell) -> ByReplicateArea:
        return sum_over_cells(fish, self._current_weights().spawner_weight)

    def spawning_biomass_by_age(self, fish: ByReplicateAreaCell) -> ByReplicateAge:
        return self.sum_by_age(fish * self._current_weights().spawner_weight)

    def numbers_for_survey(self, fish: ByReplicateAreaCell) -> ByReplicateAreaCell:
        """The numbers from which a survey counts spawners. At spawning time it counts as the results do."""
        if self.next_spawning_tick(self.engine.tick) == self.engine.tick:
            return self.numbers_at_spawning(fish)
        return fish

    def numbers_at_spawning(self, fish: ByReplicateAreaCell) -> ByReplicateAreaCell:
        """The numbers that count towards SSB, given the fish that are alive at spawning time.

        An assessment counts N exp(-f_before_spawning F - m_before_spawning M), where N is the numbers on
        1 January. If the stock has those keys, the mortality so far is undone and the stated part is applied
        in its place. The year's F is not yet known, so it is taken to go on at its pace so far.
        """
        stock = self.settings
        year_elapsed = self._ticks_since_new_year() / TICKS_PER_YEAR
        if stock.f_before_spawning is not None:
            part_of_f = self.value_context().evaluate(stock.f_before_spawning, "F before spawning", 1)[:, 0]
            f_so_far = self.fishing_mortality.repeat(self.size_classes, axis=1)[:, None]
            f_to_undo = f_so_far * (1 - safe_divide(part_of_f, np.array(year_elapsed)))
            fish = fish * np.exp(np.minimum(f_to_undo, _MAX_EXPONENT))
        if stock.m_before_spawning is not None:
            context = self.value_context()
            part_of_m = context.evaluate(stock.m_before_spawning, "M before spawning", 1)[:, 0]
            natural_mortality = context.evaluate(self._natural_mortality, "natural mortality")[:, 0]
            fish = fish * np.exp(natural_mortality * (year_elapsed - part_of_m))
        return fish

    def fbar(self, by_age: ByReplicateAge) -> ByReplicate:
        reference_ages = by_age[:, self.fbar_ages]
        age_count = reference_ages.shape[1]
        return as_array(reference_ages @ np.ones(age_count) / age_count)

    def mean_at_age(self, value: ParameterValue, key: str) -> ByReplicateAge:
        """Average a parameter over this year's steps, areas and size classes. `key` names it in errors."""
        biology = self.biology
        by_step = self.value_context_for(biology).evaluate(value, key).mean(2) * np.ones(self.state.shape[2])
        step_ticks = np.diff(biology.edges)[..., None]
        by_cell = (by_step * step_ticks).sum(1) / TICKS_PER_YEAR
        weighted = by_cell * np.tile(self.size_class_shares, len(self.ages))
        return self.sum_by_age(weighted[:, None])

    def apply_perceived_stock(self, belief: PerceivedStock) -> None:
        """In a forecast, replace the true fish, recent SSB and future recruits by what a manager believes.

        Unless an assessment has estimated them, the recruits to come are the mean of the last few years',
        with the same error as the youngest fish.
        """
        true_ssb = self.spawning_biomass(self.state)
        super().apply_perceived_stock(belief)
        perceived_ssb = self.spawning_biomass(self.state)
        self._recruiter.scale_last_spawnings(safe_divide(perceived_ssb, true_ssb, 1.0))

        recent = list(self.recruits.values())[-RECENT_RECRUITMENT_YEARS:]
        assumed_recruits = None
        if recent:
            assumed_recruits = sum(recent[1:], recent[0]) / len(recent) * belief.abundance_ratio[:, 0]
            if belief.recruits is not None:
                assumed_recruits = np.where(np.isnan(belief.recruits), assumed_recruits, belief.recruits)
        self._recruiter.assume_recruits(assumed_recruits)
        if belief.natural_mortality is not None:
            self._biology = None

    def _end_year(self, event: YearEnd) -> None:
        """Log the year's totals and, without a plus group, the oldest fish that now leave the model."""
        super()._end_year(event)
        if (
            not self.settings.plus_group
            and self.cohort_ledger.is_detailed
            and self.engine.tick < self.engine.end
        ):
            cell_count = self.state.shape[2]
            is_last_age = np.arange(cell_count) >= cell_count - self.size_classes
            self.tally("past last age", -self.state * is_last_age, self.state * ~is_last_age)

    def _age(self, event: AgingTime) -> None:
        """Make every fish a year older, which leaves the youngest age empty until recruitment."""
        super()._age(event)
        if self._perceived_stock and isinstance(self._perceived_stock.natural_mortality, dict):
            self._biology = None  # The M that the assessment assumed may differ by year.
        if self.tracks_plus_group_cohorts and self.settings.plus_group:
            classes = self.size_classes
            self.cohort_ledger.add_to_plus_group(
                joining=self.state[..., -2 * classes : -classes], plus_group=self.state[..., -classes:]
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
        """Add the year's recruits, unless they wait for spawning or are among the initial numbers."""
        engine = self.engine
        if (recruits := self.recruits.get(engine.year)) is not None:
            engine.post(Recruited(entity=self.name, cohort=engine.year - self.ages[0], recruits=recruits))
        elif not self.recruits_follow_spawning:
            self._recruit()

    @reacts_to_own(SpawningTime)
    def _spawn(self, _: SpawningTime) -> None:
        """Record the year's SSB and eggs, once a year, and add any recruits that were waiting for them."""
        year = self.engine.year
        if year in self._recruiter.spawnings:
            return
        stock = self.settings
        fish = self.numbers_at_spawning(self.state)
        ssb = self.spawning_biomass(fish)
        eggs = None
        if stock.fecundity is not None:
            context = self.value_context()
            fecundity = context.evaluate(stock.fecundity, "fecundity")
            maturity = context.evaluate(stock.maturity, "maturity", 1)
            eggs_per_female = (fecundity * maturity)[:, 0]
            eggs = sum_over_cells(fish, eggs_per_female).sum(1) * stock.female_share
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
        """Bring growth and spawning up to date too, after a change of settings or of the environment."""
        super()._refresh_after_change(event)
        engine, stock = self.engine, self.settings
        if self._lengths and stock.growth:
            now = self._ticks_since_new_year()
            recruitment_tick = self._lengths.recruitment_tick
            awaits_recruits = recruitment_tick > 0 and engine.year not in self.recruits
            if awaits_recruits:
                recruitment_tick = max(now, self._spawning_tick_in_year())
            self._lengths.change_growth(now, stock.growth, self._growth_speed(), recruitment_tick)
        next_spawning = engine.next_tick([to_yearly_date(stock.spawning_time)], Phase.SPAWNING)
        if next_spawning // TICKS_PER_YEAR > engine.tick // TICKS_PER_YEAR:
            # The date may have moved into the past. If the stock has spawned already, `_spawn` does nothing.
            engine.call_soon(Phase.SPAWNING, partial(engine.dispatch, SpawningTime(self.name)))

    def _calendar_events(self) -> Iterator[tuple[CalendarSignal, tuple[YearlyDate, ...]]]:
        yield from super()._calendar_events()
        yield SpawningTime(self.name), (to_yearly_date(self.settings.spawning_time),)

    def _recruit(self) -> None:
        """Work out this year's recruits, add them to the stock and log them."""
        year = self.engine.year
        recruits, cause = self._recruiter.compute_recruits(self.settings)
        before = self.state
        self.state = self._with_recruits(before, recruits)
        self.recruits[year] = recruits
        if self.cohort_ledger.is_detailed:
            self.tally("recruited", self.state - before, self.state, cause)
        self.engine.post(Recruited(entity=self.name, cohort=year - self.ages[0], recruits=recruits), cause)

    def _shift_ages(self, fish: ByReplicateAreaCell) -> ByReplicateAreaCell:
        """The fish a year older, with the youngest age empty. Without a plus group, the oldest are lost."""
        classes = self.size_classes
        older = np.empty(fish.shape)
        # Shifting the flat array is quickest. What spills into the next area's youngest age is then erased.
        older.ravel()[classes:] = fish.ravel()[:-classes]
        older[..., :classes] = 0
        if self.settings.plus_group:
            older[..., -classes:] += fish[..., -classes:]
        return older

    def _with_recruits(self, fish: ByReplicateAreaCell, recruits: ByReplicate) -> ByReplicateAreaCell:
        """The fish with recruits added to the youngest age, shared among the areas and size classes."""
        classes = self.size_classes
        added = recruits[:, None, None]
        if fish.shape[1] > 1 or classes > 1:
            added = added * self.size_class_shares * self.placement_shares(recruits=True)[..., :classes]
        if self._perceived_stock:
            added = added * self._perceived_stock.known_areas[:, None]
        together = np.empty((max(len(added), len(fish)), *fish.shape[1:]))
        together[...] = fish
        together[..., :classes] += added
        return together

    def _recruits_and_ssb(self) -> tuple[ByReplicate | None, ByReplicate | None]:
        return self.recruits[self.engine.year], self._recruiter.spawnings[self.engine.year].ssb

    @property
    def _natural_mortality(self) -> ParameterValue:
        """The stock's M or, in a forecast, the M that the manager's assessment was told to assume."""
        assumed = self._perceived_stock.natural_mortality if self._perceived_stock else None
        return self.settings.natural_mortality if assumed is None else assumed

    def _current_weights(self) -> _CurrentWeights:
        """The weights at this instant. They are worked out again when the biology changes or fish grow."""
        cached = self._cached_weights
        biology = self.biology
        ticks = self.engine.ticks if self._lengths else 0
        if cached is not None and cached.biology is biology and cached.ticks is ticks:
            return cached
        context = self._build_value_context(self._lengths_now())
        weight = self._evaluate_weight(context)[:, 0]
        maturity = context.evaluate(self.settings.maturity, "maturity", 1)[:, 0]
        weight_at_spawning = weight
        if self.settings.spawning_weight is not None:
            weight_at_spawning = context.evaluate(self.settings.spawning_weight, "spawning weight")[:, 0]
        spawner_weight = weight_at_spawning * maturity * np.ones(weight.shape[-1])
        self._cached_weights = _CurrentWeights(ticks, biology, context, weight, spawner_weight)
        return self._cached_weights

    def _compute_biology(self) -> Biology:
        if self._lengths is None:
            return self._build_biology(WHOLE_YEAR_EDGES, None)
        curves = curves_by_length(self._natural_mortality, self.settings.weight)
        steps = self._lengths.split_at_curve_breaks(self._lengths.steps(), curves)
        return self._build_biology(steps.edges, steps.lengths)

    def _build_biology(self, edges: Array, lengths: Array | None) -> Biology:
        """Evaluate natural mortality and weight in some time steps, at the lengths that fish have in them."""
        context = self._build_value_context(lengths)
        natural_mortality = context.evaluate(self._natural_mortality, "natural mortality")
        weight = self._evaluate_weight(context)
        return Biology(edges, lengths, natural_mortality * np.ones(weight.shape[-1]), weight)

    def _evaluate_weight(self, context: ValueContext) -> Array:
        """The weight in kg over (replicate, step, area, cell), with a value for every cell."""
        weight = context.evaluate(self.settings.weight, "weight")
        return as_array(weight * np.ones(len(self.ages) * self.size_classes))

    def _lengths_now(self) -> Array | None:
        if self._lengths is None:
            return None
        return self._lengths.at(as_column(self.engine.ticks - self.engine.year_start_tick))

    def _recruitment_tick_in_year(self) -> int:
        """When this year's recruits are due, in ticks since 1 January."""
        return self._spawning_tick_in_year() if self.recruits_follow_spawning else 0

    def _spawning_tick_in_year(self) -> int:
        spawning_tick = to_yearly_date(self.settings.spawning_time).tick(self.engine.year)
        return spawning_tick - self.engine.year_start_tick

    def _ticks_since_new_year(self) -> int:
        return self.engine.tick - self.engine.year_start_tick

    def _growth_speed(self) -> Number:
        """This year's environmental factor on growth, or 1 if growth does not depend on the environment."""
        factor = self.settings.growth.environment if self.settings.growth else None
        return factor.at(self.environment, self.engine.year) if factor else 1.0


@frozen
class YearClass:
    """A live view of one year class (cohort) of a stock, or of one size class within it.

    The view holds no fish itself. It finds them in the population's arrays whenever it is asked, so it
    follows them as they age.
    """

    population: AgePopulation
    year: int
    """The year of birth, in which the fish were of age 0."""
    size_class: int | None = None
    """The index of one size class, or None for all of them."""

    @property
    def age(self) -> int:
        return self.population.engine.year - self.year

    @property
    def is_present(self) -> bool:
        """Whether the year class is now of an age that the stock holds, or is followed in the plus group."""
        return 0 <= self._cohort_index < self.population.cohort_ledger.cohort_count

    def numbers_by_cell(self) -> ByReplicateAreaCell:
        """The thousands of these fish, with 0 in all the other cells of the stock."""
        population = self.population
        if not self.is_present:
            return np.zeros_like(population.state)
        by_class = population.cohort_ledger.split_by_cohort(population.state)[:, :, self._cohort_index]
        return as_array(np.tile(by_class, len(population.ages)) * self._cell_indicator())

    def mean_length(self) -> ByReplicate | None:
        """The mean length of these fish now, or None if they are not present or the stock has no growth.

        Where no fish are left, the result is the mean length of an unfished year class.
        """
        lengths = self.population.value_context().lengths
        if lengths is None or not self.is_present:
            return None
        fish = self.numbers_by_cell()
        shares = self._unfished_cell_shares()
        unfished_mean = lengths[:, 0] @ shares / shares.sum()
        return safe_divide((fish * lengths).sum((1, 2)), fish.sum((1, 2)), unfished_mean)

    def kill(self, fraction: Number, area: str | None, reason: str | Array) -> None:
        """Kill a fraction of these fish at once, everywhere or in one area or zone."""
        self.require_present()
        change = -self.numbers_by_cell() * self.population.fraction_by_area(fraction, area)
        self.population.adjust(change, reason, self.year)

    def release(self, numbers: Number, area: str | None, reason: str | Array) -> None:
        """Add thousands of fish to the year class, in one area or zone, or else where recruits settle."""
        self.require_present()
        by_area = self.population.distribute_release(numbers, area)
        shares = self._unfished_cell_shares()
        self.population.adjust(by_area * (shares / shares.sum()), reason, self.year)

    @property
    def _cohort_index(self) -> int:
        """The position among the stock's cohorts, counted from the youngest."""
        return self.age - self.population.ages[0]

    def _cell_indicator(self) -> Array:
        """An array over (cell,) that is 1 in the cells that these fish are in, and 0 elsewhere."""
        age_count, classes = len(self.population.ages), self.population.size_classes
        in_size_class = np.ones(classes) if self.size_class is None else np.eye(classes)[self.size_class]
        in_age = np.arange(age_count) == min(self._cohort_index, age_count - 1)
        return np.outer(in_age, in_size_class).ravel()

    def _unfished_cell_shares(self) -> Array:
        """The share of an unfished year class that is in each of this view's cells, over (cell,)."""
        shares = np.tile(self.population.size_class_shares, len(self.population.ages))
        return as_array(self._cell_indicator() * shares)

    def require_present(self) -> None:
        """Raise an `InputError` if the year class is too young or too old to be in the stock."""
        if not self.is_present:
            name, ages = self.population.name, self.population.ages
            raise InputError(
                f"the {self.year} year class of {name} is not in the stock: it is of age "
                f"{self.age}, and the stock holds ages {ages[0]} to {ages[-1]}"
            )
