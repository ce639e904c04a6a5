"""A stock while a run is under way: what every kind has in common."""

from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Generic, TypeVar

import numpy as np
from attrs import define, field, frozen

from limanda.entities.biology.movement import shares_by_area
from limanda.entities.biology.stock import BaseStock
from limanda.entities.events.signals import (
    AgingTime,
    DiffusionTime,
    MixingTime,
    RedistributionTime,
    SeriesUpdated,
    StockSettingsUpdated,
    YearEnd,
)
from limanda.entities.events.stocks import Adjusted, Counted, Mapped, Moved, Survived, YearEnded
from limanda.entities.geography.geography import Geography
from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.keys import has_table_by_year
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.values import ParameterValue, ValueContext
from limanda.entities.populations import diffusion
from limanda.entities.populations.cohort_ledger import CohortLedger
from limanda.sim.batch import Array, Number, safe_divide, sum_over_areas
from limanda.sim.clock import TICKS_PER_YEAR, YearlyDate, to_yearly_date
from limanda.sim.copying import CACHE, SHARED
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import CalendarSignal, Signal, reacts_to, reacts_to_own
from limanda.sim.scheduled_calls import ScheduledCall


@frozen(eq=False)
class PerceivedStock:
    """Arrays are by replicate. What is None is as it really is."""

    abundance_ratio: Array
    """The fish believed in for each that there is, over (replicate, age). All ages may share one."""
    persistent_bias: Array
    """The part of that which later surveys are expected to show too."""
    known_areas: Array = field(metadata=SHARED)
    """Those that are known."""
    recruits: Array | None = None
    """In each year to come. Where they are NaN, they are the recent ones."""
    natural_mortality: ParameterValue | None = None
    r: Array | None = None
    k: Array | None = None


S = TypeVar("S", bound=BaseStock, covariant=True)
"""The settings of a kind of stock. The newer syntax cannot declare it covariant."""


@define(eq=False)
class Biology:
    """A stock's rates over the steps of the year, as (replicate, step, area, cell)."""

    edges: Array
    lengths: Array | None
    """Over (replicate, step, cell), in a stock that grows."""
    natural_mortality: Array
    weight: Array
    density_mortality: Array | None = None
    """What each fish in a cell adds to the mortality there, in a stock that grows logistically."""


@define(eq=False, repr=False)
class Population(Generic[S]):  # noqa: UP046
    """The fish of one stock.

    `state` holds them over (replicate, area, cell), and is never changed in place.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.STOCKS

    name: str
    settings: S
    engine: Engine
    geography: Geography

    state: Array = field(init=False)
    saved_by_lost_effort: Array | None = field(default=None, init=False)
    """Those of them that lost effort would have killed this year, where that is followed."""
    cohort_ledger: CohortLedger = field(init=False)
    fishing_mortality: Array = field(init=False)
    """Accumulated since 1 January, over (replicate, age)."""
    opening_biomass: Array = field(factory=lambda: np.zeros(1), init=False)
    _perceived_stock: PerceivedStock | None = field(default=None, init=False)
    """In a forecast."""
    _reported_catches: list[tuple[Array, Array]] = field(factory=list, init=False)
    _biology: Biology | None = field(default=None, init=False, metadata=CACHE)
    _varies_by_year: bool = field(default=False, init=False)
    _cached_transitions: tuple[Biology, Array] | None = field(default=None, init=False, metadata=CACHE)
    _scheduled_calls: list[ScheduledCall] = field(factory=list, init=False)
    _scheduled_dates: tuple[object, ...] | None = field(default=None, init=False, metadata=SHARED)

    def __attrs_post_init__(self) -> None:
        self.cohort_ledger = CohortLedger(self.name, self.engine, self.settings.age_range, self.size_classes)
        self.fishing_mortality = np.zeros((1, len(self.ages)))
        self._update_schedule()

    @property
    def areas(self) -> Areas:
        return self.geography.areas

    @property
    def ages(self) -> range:
        return self.settings.age_range or range(1)

    @property
    def size_classes(self) -> int:
        return 1

    @property
    def biomass(self) -> Array:
        """Tonnes now, in all areas."""
        return sum_over_areas(self.biomass_by_area(self.state))

    @property
    def state_if_no_effort_lost(self) -> Array:
        """The fish as they would be if no effort had been lost this year."""
        return (
            self.state
            if self.saved_by_lost_effort is None
            else np.maximum(self.state - self.saved_by_lost_effort, 0)
        )

    @property
    def biology(self) -> Biology:
        if self._biology is None:
            self._biology = self._compute_biology()
        return self._biology

    def value_context(self) -> ValueContext:
        """The cells as they are at this instant."""
        return self._build_value_context(None)

    def biology_for(self, curves: Sequence[Curve]) -> Biology:
        """This year's, in steps that also suit some curves by length."""
        return self.biology

    def value_context_for(self, biology: Biology) -> ValueContext:
        """The cells as they are in each step of a biology."""
        return self._build_value_context(biology.lengths)

    def weights(self) -> Array:
        """Weight at this instant, over (replicate, area, cell)."""
        return self.biology.weight[:, 0]

    def biomass_by_area(self, fish: Array) -> Array:
        """Biomass over (replicate, area)."""
        return sum_over_cells(fish, self.weights())

    def sum_by_age(self, fish: Array) -> Array:
        """Sum (replicate, area, cell) to (replicate, age)."""
        by_cell, classes = sum_over_areas(fish), self.size_classes
        return (
            by_cell
            if classes == 1
            else (by_cell.reshape(-1, classes) @ np.ones(classes)).reshape(len(fish), -1)
        )

    def fbar(self, by_age: Array) -> Array:
        return by_age[:, 0]

    def fraction_by_area(self, fraction: Number, area: str | None) -> Array:
        """A fraction to kill, everywhere or in one area, over (replicate, area, 1)."""
        return self._zero_outside_mask(fraction) * (1.0 if area is None else self.areas.mask([area])[:, None])

    def distribute_release(self, amount: Number, area: str | None) -> Array:
        """An amount that is put into one area, or where recruits settle."""
        places = (
            self.placement_shares(recruits=True)
            if area is None
            else self.value_context().evaluate_amount({area: 1.0}, "")[:, 0]
        )
        return np.asarray(self._zero_outside_mask(amount) * places)

    def kill(self, fraction: Number, area: str | None, reason: str | Array) -> None:
        self.adjust(-self.state * self.fraction_by_area(fraction, area), reason)

    def adjust(self, change: Array, reason: str | Array, cohort: int | None = None) -> None:
        before, self.state = self.state, np.maximum(self.state + change, 0)
        if self.saved_by_lost_effort is not None:
            self.saved_by_lost_effort = self.saved_by_lost_effort * np.minimum(
                safe_divide(self.state, before), 1
            )
        numbers = change.sum((1, 2)) if self.settings.age_range else None
        biomass = self.biomass_by_area(change).sum(1)
        event = Adjusted(entity=self.name, cohort=cohort, numbers=numbers, biomass=biomass, reason=reason)
        cause = self.engine.post(event)
        by_cohort = self.cohort_ledger.adjust(before, change, cohort)
        if self.cohort_ledger.is_detailed:
            self.cohort_ledger.tally(
                "adjusted", by_cohort, self.state, self.areas, self._lengths_now(), cause
            )

    def tally(self, entry: str, change: Array, alive: Array, cause: Cause | None = None) -> None:
        """Enter a change in the account of every cohort, if anyone would see it."""
        if self.cohort_ledger.is_detailed:
            self.cohort_ledger.tally(
                entry,
                self.cohort_ledger.split_by_cohort(change),
                alive,
                self.areas,
                self._lengths_now(),
                cause,
            )

    def apply_perceived_stock(self, belief: PerceivedStock) -> None:
        """In a forecast: become the fish that a manager believes in.

        The year's catch so far is known, so with more fish left it was taken at a lower F.
        """
        error = (
            belief.abundance_ratio.repeat(self.size_classes, axis=1)
            if belief.abundance_ratio.shape[1] > 1
            else belief.abundance_ratio
        )
        self._transform_state(lambda fish: fish * (error[:, None] * belief.known_areas[:, None]))
        self.fishing_mortality, self._perceived_stock = (
            perceived_fishing_mortality(self.fishing_mortality, belief.abundance_ratio),
            belief,
        )

    def report_catch(self, landings: Array, discards: Array) -> None:
        """Take in a fleet's tonnes of the year that is ending, over (replicate, area)."""
        self._reported_catches.append((landings, discards))

    def placement_shares(self, *, recruits: bool) -> Array:
        """Where new fish, or the first year's, are put: shares over (replicate, area, cell)."""
        areas, distributions = self.settings.recruit_areas, self.settings.distribution
        if len(self.areas) == 1:
            return np.ones((1, 1, 1))
        if self.geography.sea_grid and self.settings.positions and (recruits or not distributions):
            return self.geography.sea_grid.shares_from_positions(self.settings.positions)[None, :, None]
        if areas is None and not distributions:
            return self._default_area_shares()
        if areas is not None and (recruits or not distributions):
            with errors_under_key(f"stocks.{self.name}.recruit_areas"):
                return shares_by_area(areas, self.value_context())
        year, now = self.engine.year, self.engine.tick
        since = [(now - to_yearly_date(each.on).tick(year)) % TICKS_PER_YEAR for each in distributions]
        return self._distribution_shares(since.index(min(since)))

    @reacts_to_own(StockSettingsUpdated)
    def _amend(self, event: StockSettingsUpdated[S]) -> None:
        self.settings = event.settings
        self._refresh_after_change(event)

    @reacts_to(SeriesUpdated)
    def _refresh_after_change(self, event: Signal) -> None:
        self._biology = None
        self._update_schedule()

    @reacts_to_own(RedistributionTime)
    def _redistribute(self, event: RedistributionTime) -> None:
        shares = self._distribution_shares(event.distribution_index)
        self._move(lambda fish: fish.sum(1, keepdims=True) * shares)

    @reacts_to_own(MixingTime)
    def _mix(self, _: MixingTime) -> None:
        mixing = self.settings.mixing
        assert mixing is not None
        if (
            self._cached_transitions is None
            or self._cached_transitions[0] is not self.biology
            or mixing.by_size
        ):
            self._cached_transitions = self.biology, mixing.transitions(self.value_context())
        chances = self._cached_transitions[1]
        if len(chances) == 1:
            self._move(lambda fish: (fish.transpose(2, 0, 1) @ chances[0]).transpose(1, 2, 0))
        else:
            self._move(lambda fish: (fish[:, :, None] * chances.transpose(0, 2, 3, 1)).sum(1))

    @reacts_to_own(DiffusionTime)
    def _diffuse(self, _: DiffusionTime) -> None:
        sea_grid, rates, habitat = (
            self.geography.sea_grid,
            np.array(self.settings.diffusion, ndmin=1),
            self._habitat(),
        )
        assert sea_grid is not None
        is_monthly = self.engine.date.day == diffusion.STEP_DAYS_OF_MONTH[-1]
        self._move(lambda fish: diffusion.diffuse(fish, sea_grid, rates, habitat), logged=is_monthly)

    @reacts_to(YearEnd)
    def _end_year(self, event: YearEnd) -> None:
        (landings, discards), *others = self._reported_catches or [(np.zeros((1, 1)), np.zeros((1, 1)))]
        for more_landings, more_discards in others:
            landings, discards = landings + more_landings, discards + more_discards
        landings, discards = sum_over_areas(landings), sum_over_areas(discards)
        recruits, ssb = self._recruits_and_ssb()
        totals = YearEnded(
            entity=self.name,
            year=self.engine.year,
            recruits=recruits,
            biomass=self.opening_biomass,
            ssb=ssb,
            landings=landings,
            discards=discards,
            catch=landings + discards,
            fbar=self.fbar(self.fishing_mortality),
            end_biomass=self.biomass,
        )
        self.engine.post(totals)
        self.fishing_mortality, self._reported_catches = np.zeros((1, len(self.ages))), []
        if self.engine.tick == self.engine.end:
            self._post_counts_by_age(Survived)
            self.tally("final", -self.state, self.state)

    @reacts_to(AgingTime)
    def _age(self, event: AgingTime) -> None:
        self.saved_by_lost_effort = None
        if self._varies_by_year:
            self._biology = None

    def _record_opening_biomass(self, by_area: Array) -> None:
        self.opening_biomass = sum_over_areas(by_area)
        if self.geography.sea_grid:
            event = Mapped(entity=self.name, year=self.engine.year, area=self.areas, biomass=by_area)
            self.engine.post(event, rows=len(self.areas))

    def _post_counts_by_age(self, event_type: type[Counted | Survived]) -> None:
        """Post one event for each age."""
        numbers, cells = self.sum_by_age(self.state), self.value_context()
        ages = np.array(self.ages) if self.settings.age_range else None
        length = None
        if cells.lengths is not None:
            length = safe_divide(self.sum_by_age(self.state * cells.lengths), numbers, np.nan)
        event = event_type(
            entity=self.name,
            cohort=None if ages is None else cells.year - ages,
            age=ages,
            numbers=None if ages is None else numbers,
            biomass=self.sum_by_age(self.state * self.weights()),
            length=length,
        )
        self.engine.post(event, rows=len(self.ages))

    def _zero_outside_mask(self, amount: Number) -> Array:
        return np.where(self.engine.mask, np.asarray(amount, float), 0.0)[:, None, None]

    def _lengths_now(self) -> Array | None:
        """Over (replicate, 1, cell), each at its own time."""
        return None

    def _build_value_context(self, lengths: Array | None) -> ValueContext:
        return ValueContext(self.areas, self.engine.year, self.ages, self.size_classes, lengths)

    def _initial_state(self, amount: ParameterValue) -> Array:
        fish = self.value_context().evaluate_amount(amount, "the first numbers")[:, 0]
        if not self.value_context().is_by_area(amount):
            fish = fish * self.placement_shares(recruits=False)
        return np.asarray(fish * np.ones((len(self.areas), len(self.ages) * self.size_classes)))

    def _default_area_shares(self) -> Array:
        """Where fish are if no setting says: at an even density."""
        sizes = np.ones(len(self.areas)) if self.areas.km2 is None else self.areas.km2
        return np.asarray(sizes / sizes.sum())[None, :, None]

    def _habitat(self) -> Array:
        """The areas that fish diffuse into, over (replicate, area)."""
        return self.areas.mask(None)[None]

    def _update_schedule(self) -> None:
        """Put the stock's own dates on the calendar, if they differ from those that are there."""
        self._varies_by_year = self.settings.grows or has_table_by_year(self.settings, self.areas)
        calendar = list(self._calendar_events())
        if (dates := tuple((type(event), on) for event, on in calendar)) != self._scheduled_dates:
            for routine in self._scheduled_calls:
                routine.cancel()
            self._scheduled_dates, self._scheduled_calls = (
                dates,
                [self.engine.schedule_signal(*each) for each in calendar],
            )

    def _calendar_events(self) -> Iterator[tuple[CalendarSignal, tuple[YearlyDate, ...]]]:
        for position, each in enumerate(self.settings.distribution):
            yield RedistributionTime(self.name, position), (to_yearly_date(each.on),)
        if mixing := self.settings.mixing:
            steps = mixing.steps_per_year
            middles = ((2 * step + 1) * TICKS_PER_YEAR // (2 * steps) for step in range(steps))
            yield MixingTime(self.name), tuple(YearlyDate(middle, middle) for middle in middles)
        if np.any(self.settings.diffusion):
            yield DiffusionTime(self.name), diffusion.STEP_DATES

    def _distribution_shares(self, position: int) -> Array:
        with errors_under_key(f"stocks.{self.name}.distribution.{position}.shares"):
            return self.settings.distribution[position].by_area(self.value_context())

    def _transform_state(self, become: Callable[[Array], Array]) -> None:
        """Let something befall all fish alike."""
        self.state = become(self.state)
        if self.saved_by_lost_effort is not None:
            self.saved_by_lost_effort = become(self.saved_by_lost_effort)

    def _move(self, moved: Callable[[Array], Array], *, logged: bool = True) -> None:
        self._transform_state(moved)
        event = Moved(entity=self.name, area=self.areas, biomass=self.biomass_by_area(self.state))
        if logged:
            self.engine.post(event, rows=len(self.areas))
        else:
            self.engine.dispatch(event)

    def _compute_biology(self) -> Biology:
        raise NotImplementedError

    def _recruits_and_ssb(self) -> tuple[Array | None, Array | None]:
        """The year's recruits and spawning biomass."""
        return None, None


type AnyPopulation = Population[BaseStock]


def perceived_fishing_mortality(mortality: Array, error: Array) -> Array:
    """The F that would take the same fish and leave `error` times as many."""
    return np.asarray(mortality + np.log(np.exp(-mortality) - np.expm1(-mortality) / error))


def sum_over_cells(fish: Array, each: Array) -> Array:
    """Sum fish times something that each has, over the cells."""
    if each.shape == (1, 1, fish.shape[2]):
        return np.asarray(fish.reshape(-1, fish.shape[2]) @ each[0, 0]).reshape(fish.shape[:2])
    return np.asarray((fish * each).sum(2))
