"""`Population`, the base class that holds the fish of one stock while a run is under way.

It has what every kind of stock shares: the fish by area, their movement, die-offs and releases, and the
year's totals. `age_structured.py` and `biomass.py` have its subclasses. `Biology` is the rates that a
population hands to the catch equation. `PerceivedStock` is a manager's view of a stock, which replaces the
truth in a forecast.

See `limanda.sim.batch` for masks and clocks by replicate.
"""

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
from limanda.sim.batch import (
    AreaMask,
    Array,
    ByReplicate,
    ByReplicateAge,
    ByReplicateArea,
    ByReplicateAreaCell,
    Number,
    as_array,
    safe_divide,
    sum_over_areas,
)
from limanda.sim.clock import TICKS_PER_YEAR, YearlyDate, to_yearly_date
from limanda.sim.copying import CACHE, SHARED
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import CalendarSignal, Signal, reacts_to, reacts_to_own
from limanda.sim.scheduled_calls import ScheduledCall


@frozen(eq=False)
class PerceivedStock:
    """What a manager believes about a stock, from a survey or an assessment.

    A forecast runs on a copy of the simulation, in which this belief replaces the truth. Where a field is
    None, the manager has no estimate of its own.
    """

    abundance_ratio: ByReplicateAge
    """Perceived over true numbers, so 1.2 is an overestimate by 20%. All ages may share one ratio."""
    persistent_bias: ByReplicate
    """The factor in that ratio which later surveys are expected to show too."""
    known_areas: Array = field(metadata=SHARED)
    """Booleans over (area,). The manager believes that there are no fish outside these areas."""
    recruits: ByReplicate | None = None
    """The thousands expected in each year to come. With None or NaN, the recent mean is used."""
    natural_mortality: ParameterValue | None = None
    """The M that the assessment assumed, per year."""
    r: ByReplicate | None = None
    """The growth rate that a production model estimated, per year."""
    k: ByReplicate | None = None
    """The carrying capacity that a production model estimated, for all areas together."""


S = TypeVar("S", bound=BaseStock, covariant=True)
"""The settings of a kind of stock. The newer syntax cannot declare it covariant."""


@define(eq=False)
class Biology:
    """A stock's natural mortality and weight in each time step of one year, for the catch equation.

    Unless stated otherwise, arrays are over (replicate, step, area, cell). A stock without growth in length
    has just one step.
    """

    edges: Array
    """The edges of the steps in ticks since 1 January, over (replicate, edge)."""
    lengths: Array | None
    """Lengths over (replicate, step, cell), or None in a stock without growth."""
    natural_mortality: Array
    """M, per year."""
    weight: Array
    """The weight of one fish in kg, which is also the tonnes in a thousand. In a biomass stock it is 1."""
    density_mortality: Array | None = None
    """In a logistic stock, what each unit of biomass in an area adds to the mortality there: r / K."""


@define(eq=False, repr=False)
class Population(Generic[S]):  # noqa: UP046
    """The fish of one stock during a run, and the behaviour that all kinds of stock share.

    Fish are held by area and cell. A *cell* is one size class of one age, and the cells run through the size
    classes of the youngest age first. A biomass stock has a single cell.

    This class reacts to events on the calendar. Between events, `FishingDynamics` applies fishing and natural
    mortality, and updates `state` and `fishing_mortality`.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.STOCKS

    name: str
    settings: S
    """The settings now in force, which the timeline or a script may replace."""
    engine: Engine
    geography: Geography

    state: ByReplicateAreaCell = field(init=False)
    """The fish alive now: thousands, or biomass in a biomass stock. The array is never changed in place."""
    saved_by_lost_effort: ByReplicateAreaCell | None = field(default=None, init=False)
    """The fish in `state` that are alive only because effort was lost to closures this year.

    This is None until a fleet loses effort. See `state_if_no_effort_lost`.
    """
    cohort_ledger: CohortLedger = field(init=False)
    fishing_mortality: ByReplicateAge = field(init=False)
    """The F that has accumulated since 1 January."""
    opening_biomass: ByReplicate = field(factory=lambda: np.zeros(1), init=False)
    """The tonnes on 1 January of this year."""
    _perceived_stock: PerceivedStock | None = field(default=None, init=False)
    """In a forecast, the manager's belief that has replaced the truth."""
    _reported_catches: list[tuple[ByReplicateArea, ByReplicateArea]] = field(factory=list, init=False)
    """Each fleet's landings and discards in the year that is ending."""
    _biology: Biology | None = field(default=None, init=False, metadata=CACHE)
    """The cached value of `biology`. Setting it to None has it worked out afresh."""
    _varies_by_year: bool = field(default=False, init=False)
    """Whether the biology has to be worked out again each year."""
    _cached_transitions: tuple[Biology, Array] | None = field(default=None, init=False, metadata=CACHE)
    """The probabilities of moving between areas in a step of mixing, with the biology they are valid for."""
    _diffusion_step: diffusion.DiffusionStep | None = field(default=None, init=False, metadata=SHARED)
    """The latest step of diffusion, whose factors the next step uses again. A copy builds on it likewise."""
    _scheduled_calls: list[ScheduledCall] = field(factory=list, init=False)
    """The stock's own entries on the calendar, for movement and spawning."""
    _scheduled_dates: tuple[object, ...] | None = field(default=None, init=False, metadata=SHARED)
    """The kinds and dates of those entries, to tell whether new settings have changed them."""

    def __attrs_post_init__(self) -> None:
        self.cohort_ledger = CohortLedger(self.name, self.engine, self.settings.age_range, self.size_classes)
        self.fishing_mortality = np.zeros((1, len(self.ages)))
        self._update_schedule()

    @property
    def areas(self) -> Areas:
        return self.geography.areas

    @property
    def ages(self) -> range:
        """The stock's ages. A biomass stock counts as having the single age 0."""
        return self.settings.age_range or range(1)

    @property
    def size_classes(self) -> int:
        """The number of size classes in each age."""
        return 1

    @property
    def biomass(self) -> ByReplicate:
        """The tonnes alive now, in all areas together."""
        return sum_over_areas(self.biomass_by_area(self.state))

    @property
    def state_if_no_effort_lost(self) -> ByReplicateAreaCell:
        """The fish as they would be if no effort had been lost to closures this year.

        Catch targets plan on these fish, so that a fleet does not make up for the effort that it lost.
        """
        if self.saved_by_lost_effort is None:
            return self.state
        return np.maximum(self.state - self.saved_by_lost_effort, 0)

    @property
    def biology(self) -> Biology:
        """This year's natural mortality and weights, under the settings now in force."""
        if self._biology is None:
            self._biology = self._compute_biology()
        return self._biology

    def value_context(self) -> ValueContext:
        """The areas, year, ages and present lengths, with which a parameter is evaluated for each cell."""
        return self._build_value_context(None)

    def biology_for(self, curves: Sequence[Curve]) -> Biology:
        """This year's biology, with its steps also cut where fish grow past a break in some curves."""
        return self.biology

    def value_context_for(self, biology: Biology) -> ValueContext:
        """The context with which a parameter is evaluated for each cell in each step of a biology."""
        return self._build_value_context(biology.lengths)

    def weights(self) -> ByReplicateAreaCell:
        """The weight of one fish at this instant, in kg."""
        return self.biology.weight[:, 0]

    def biomass_by_area(self, fish: ByReplicateAreaCell) -> ByReplicateArea:
        """The tonnes of some fish, at their present weights."""
        return sum_over_cells(fish, self.weights())

    def sum_by_age(self, fish: ByReplicateAreaCell) -> ByReplicateAge:
        """Sum amounts over the areas and size classes."""
        by_cell = sum_over_areas(fish)
        classes = self.size_classes
        if classes == 1:
            return by_cell
        return (by_cell.reshape(-1, classes) @ np.ones(classes)).reshape(len(fish), -1)

    def fbar(self, by_age: ByReplicateAge) -> ByReplicate:
        """Fbar, the mean of an F at age over the reference ages. A biomass stock has only one F."""
        return by_age[:, 0]

    def fraction_by_area(self, fraction: Number, area: str | None) -> Array:
        """Spread a fraction to kill over (replicate, area, 1): everywhere, or only in one area or zone."""
        by_replicate = self._zero_outside_mask(fraction)
        is_affected = 1.0 if area is None else self.areas.mask([area])[:, None]
        return by_replicate * is_affected

    def distribute_release(self, amount: Number, area: str | None) -> ByReplicateAreaCell:
        """Share out an amount of released fish: within one area or zone, or else where recruits settle."""
        if area is None:
            shares = self.placement_shares(recruits=True)
        else:
            shares = self.value_context().evaluate_amount({area: 1.0}, "")[:, 0]
        return as_array(self._zero_outside_mask(amount) * shares)

    def kill(self, fraction: Number, area: str | None, reason: str | Array) -> None:
        """Kill a fraction of the fish at once, everywhere or in one area or zone."""
        self.adjust(-self.state * self.fraction_by_area(fraction, area), reason)

    def adjust(self, change: ByReplicateAreaCell, reason: str | Array, cohort: int | None = None) -> None:
        """Add or remove fish at once, as a release or a die-off does, and log the change.

        `cohort` is the birth year of the fish, if the change is to a single cohort.
        """
        before = self.state
        self.state = np.maximum(before + change, 0)
        if self.saved_by_lost_effort is not None:
            survival = np.minimum(safe_divide(self.state, before), 1)
            self.saved_by_lost_effort = self.saved_by_lost_effort * survival
        numbers = change.sum((1, 2)) if self.settings.age_range else None
        biomass = self.biomass_by_area(change).sum(1)
        event = Adjusted(entity=self.name, cohort=cohort, numbers=numbers, biomass=biomass, reason=reason)
        cause = self.engine.post(event)
        by_cohort = self.cohort_ledger.adjust(before, change, cohort)
        if self.cohort_ledger.is_detailed:
            self.cohort_ledger.tally(
                "adjusted", by_cohort, self.state, self.areas, self._lengths_now(), cause
            )

    def tally(
        self, entry: str, change: ByReplicateAreaCell, alive: ByReplicateAreaCell, cause: Cause | None = None
    ) -> None:
        """Log a change by cohort, if the log or a listener wants that much detail.

        `entry` is the kind of change, such as "recruited", and `alive` is the fish after it.
        """
        if self.cohort_ledger.is_detailed:
            by_cohort = self.cohort_ledger.split_by_cohort(change)
            self.cohort_ledger.tally(entry, by_cohort, alive, self.areas, self._lengths_now(), cause)

    def apply_perceived_stock(self, belief: PerceivedStock) -> None:
        """In a forecast, replace the true fish by those that a manager believes in.

        The year's catch so far is known. So if more fish are believed to be left, it was taken at a lower F.
        """
        ratio_by_cell = belief.abundance_ratio
        if ratio_by_cell.shape[1] > 1:
            ratio_by_cell = ratio_by_cell.repeat(self.size_classes, axis=1)
        factor = ratio_by_cell[:, None] * belief.known_areas[:, None]
        self._transform_state(lambda fish: fish * factor)
        self.fishing_mortality = perceived_fishing_mortality(self.fishing_mortality, belief.abundance_ratio)
        self._perceived_stock = belief

    def report_catch(self, landings: ByReplicateArea, discards: ByReplicateArea) -> None:
        """Receive one fleet's tonnes in the year that is ending, for the stock's yearly totals."""
        self._reported_catches.append((landings, discards))

    def placement_shares(self, *, recruits: bool) -> ByReplicateAreaCell:
        """The share of new fish that goes to each area: of recruits, or else of the initial stock.

        Recruits go by `positions` or `recruit_areas` if either is given, and otherwise by the seasonal
        distribution that is in force. For the initial stock, the distribution comes first.
        """
        recruit_areas, distributions = self.settings.recruit_areas, self.settings.distribution
        if len(self.areas) == 1:
            return np.ones((1, 1, 1))
        prefers_recruit_areas = recruits or not distributions
        if self.geography.sea_grid and self.settings.positions and prefers_recruit_areas:
            return self.geography.sea_grid.shares_from_positions(self.settings.positions)[None, :, None]
        if recruit_areas is None and not distributions:
            return self._default_area_shares()
        if recruit_areas is not None and prefers_recruit_areas:
            with errors_under_key(f"stocks.{self.name}.recruit_areas"):
                return shares_by_area(recruit_areas, self.value_context())
        year, now = self.engine.year, self.engine.tick
        ticks_since_start = [
            (now - to_yearly_date(distribution.on).tick(year)) % TICKS_PER_YEAR
            for distribution in distributions
        ]
        return self._distribution_shares(ticks_since_start.index(min(ticks_since_start)))

    @reacts_to_own(StockSettingsUpdated)
    def _amend(self, event: StockSettingsUpdated[S]) -> None:
        """Take over the settings that the timeline or a script has changed."""
        self.settings = event.settings
        self._refresh_after_change(event)

    @reacts_to(SeriesUpdated)
    def _refresh_after_change(self, event: Signal) -> None:
        """Bring the biology and the calendar up to date after a change of settings or of the environment."""
        self._biology = None
        self._update_schedule()

    @reacts_to_own(RedistributionTime)
    def _redistribute(self, event: RedistributionTime) -> None:
        """On the date of a seasonal distribution, pool all the fish and share them out among the areas."""
        shares = self._distribution_shares(event.distribution_index)
        self._move(lambda fish: fish.sum(1, keepdims=True) * shares)

    @reacts_to_own(MixingTime)
    def _mix(self, _: MixingTime) -> None:
        """Take one step of gradual movement between areas, at the stock's `mixing` rates."""
        mixing = self.settings.mixing
        assert mixing is not None
        if (
            self._cached_transitions is None
            or self._cached_transitions[0] is not self.biology
            or mixing.by_size
        ):
            self._cached_transitions = self.biology, mixing.transitions(self.value_context())
        transitions = self._cached_transitions[1]  # Over (replicate, cell, origin, destination).
        if len(transitions) == 1:
            self._move(lambda fish: (fish.transpose(2, 0, 1) @ transitions[0]).transpose(1, 2, 0))
        else:
            self._move(lambda fish: _mix_by_replicate(fish, transitions))

    @reacts_to_own(DiffusionTime)
    def _diffuse(self, _: DiffusionTime) -> None:
        """Take one step of diffusion on the grid. Only the last step of each month is logged."""
        sea_grid = self.geography.sea_grid
        assert sea_grid is not None
        rates = np.array(self.settings.diffusion, ndmin=1)
        habitat = self._habitat()
        is_last_of_month = self.engine.date.day == diffusion.STEP_DAYS_OF_MONTH[-1]
        self._diffusion_step = diffusion.DiffusionStep.build(sea_grid, rates, habitat, self._diffusion_step)
        self._move(self._diffusion_step.apply, logged=is_last_of_month)

    @reacts_to(YearEnd)
    def _end_year(self, event: YearEnd) -> None:
        """Log the year's totals and start new ones. After the last year, also log the survivors."""
        catches = self._reported_catches or [(np.zeros((1, 1)), np.zeros((1, 1)))]
        landings, discards = catches[0]
        for fleet_landings, fleet_discards in catches[1:]:
            landings = landings + fleet_landings
            discards = discards + fleet_discards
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
        self.fishing_mortality = np.zeros((1, len(self.ages)))
        self._reported_catches = []
        if self.engine.tick == self.engine.end:
            self._post_counts_by_age(Survived)
            self.tally("final", -self.state, self.state)

    @reacts_to(AgingTime)
    def _age(self, event: AgingTime) -> None:
        """Forget what held only for the old year. A subclass with ages also makes its fish a year older."""
        self.saved_by_lost_effort = None
        if self._varies_by_year:
            self._biology = None

    def _record_opening_biomass(self, by_area: ByReplicateArea) -> None:
        """Keep the biomass of 1 January for the year's totals. On a grid, also log it as a map."""
        self.opening_biomass = sum_over_areas(by_area)
        if self.geography.sea_grid:
            event = Mapped(entity=self.name, year=self.engine.year, area=self.areas, biomass=by_area)
            self.engine.post(event, rows=len(self.areas))

    def _post_counts_by_age(self, event_type: type[Counted | Survived]) -> None:
        """Post the numbers, biomass and mean length that the stock has now, with a row for each age."""
        numbers = self.sum_by_age(self.state)
        context = self.value_context()
        ages = np.array(self.ages) if self.settings.age_range else None
        mean_length = None
        if context.lengths is not None:
            mean_length = safe_divide(self.sum_by_age(self.state * context.lengths), numbers, np.nan)
        event = event_type(
            entity=self.name,
            cohort=None if ages is None else context.year - ages,
            age=ages,
            numbers=None if ages is None else numbers,
            biomass=self.sum_by_age(self.state * self.weights()),
            length=mean_length,
        )
        self.engine.post(event, rows=len(self.ages))

    def _zero_outside_mask(self, amount: Number) -> Array:
        """An amount over (replicate, 1, 1), with 0 in the replicates that the present action is not for."""
        return np.where(self.engine.mask, np.asarray(amount, float), 0.0)[:, None, None]

    def _lengths_now(self) -> Array | None:
        """The lengths over (replicate, 1, cell) at each replicate's own time, or None without growth."""
        return None

    def _build_value_context(self, lengths: Array | None) -> ValueContext:
        return ValueContext(self.areas, self.engine.year, self.ages, self.size_classes, lengths)

    def _initial_state(self, amount: ParameterValue) -> ByReplicateAreaCell:
        """The initial numbers or biomass, shared out among the areas unless they are given by area."""
        fish = self.value_context().evaluate_amount(amount, "the first numbers")[:, 0]
        if not self.value_context().is_by_area(amount):
            fish = fish * self.placement_shares(recruits=False)
        return as_array(fish * np.ones((len(self.areas), len(self.ages) * self.size_classes)))

    def _default_area_shares(self) -> ByReplicateAreaCell:
        """Each area's share of the fish if no setting places them, which gives an even density."""
        sizes = np.ones(len(self.areas)) if self.areas.km2 is None else self.areas.km2
        return as_array(sizes / sizes.sum())[None, :, None]

    def _habitat(self) -> AreaMask:
        """The areas that fish can diffuse into."""
        return self.areas.mask(None)[None]

    def _update_schedule(self) -> None:
        """Put the stock's own dates on the calendar, if they differ from those that are there."""
        self._varies_by_year = self.settings.grows or has_table_by_year(self.settings, self.areas)
        calendar = list(self._calendar_events())
        kinds_and_dates = tuple((type(signal), dates) for signal, dates in calendar)
        if kinds_and_dates != self._scheduled_dates:
            for call in self._scheduled_calls:
                call.cancel()
            self._scheduled_calls = [self.engine.schedule_signal(signal, dates) for signal, dates in calendar]
            self._scheduled_dates = kinds_and_dates

    def _calendar_events(self) -> Iterator[tuple[CalendarSignal, tuple[YearlyDate, ...]]]:
        """The signals that this stock needs every year, each with its dates."""
        for position, distribution in enumerate(self.settings.distribution):
            yield RedistributionTime(self.name, position), (to_yearly_date(distribution.on),)
        if mixing := self.settings.mixing:
            steps = mixing.steps_per_year
            middles = ((2 * step + 1) * TICKS_PER_YEAR // (2 * steps) for step in range(steps))
            yield MixingTime(self.name), tuple(YearlyDate(middle, middle) for middle in middles)
        if np.any(self.settings.diffusion):
            yield DiffusionTime(self.name), diffusion.STEP_DATES

    def _distribution_shares(self, position: int) -> ByReplicateAreaCell:
        """Each area's share of the fish under one of the stock's seasonal distributions."""
        with errors_under_key(f"stocks.{self.name}.distribution.{position}.shares"):
            return self.settings.distribution[position].by_area(self.value_context())

    def _transform_state(self, transform: Callable[[Array], Array]) -> None:
        """Apply a change that affects all fish alike, and so also those in `saved_by_lost_effort`."""
        self.state = transform(self.state)
        if self.saved_by_lost_effort is not None:
            self.saved_by_lost_effort = transform(self.saved_by_lost_effort)

    def _move(self, movement: Callable[[Array], Array], *, logged: bool = True) -> None:
        """Move fish between areas. Other entities get the `Moved` event even if it is not logged."""
        self._transform_state(movement)
        event = Moved(entity=self.name, area=self.areas, biomass=self.biomass_by_area(self.state))
        if logged:
            self.engine.post(event, rows=len(self.areas))
        else:
            self.engine.dispatch(event)

    def _compute_biology(self) -> Biology:
        raise NotImplementedError

    def _recruits_and_ssb(self) -> tuple[ByReplicate | None, ByReplicate | None]:
        """The year's recruits and spawning stock biomass (SSB). A biomass stock has neither."""
        return None, None


type AnyPopulation = Population[BaseStock]
"""A population of any kind of stock."""


def _mix_by_replicate(fish: ByReplicateAreaCell, transitions: Array) -> ByReplicateAreaCell:
    """Move fish by chances over (replicate, cell, origin, destination), with no array of all the flows."""
    by_cell = fish.transpose(0, 2, 1)[:, :, None]
    moved = as_array(by_cell @ transitions)[:, :, 0]
    return moved.transpose(0, 2, 1)


def perceived_fishing_mortality(mortality: Array, abundance_ratio: Array) -> Array:
    """The F that would take the same catch as `mortality`, but leave `abundance_ratio` times as many fish.

    For example, an F of ln 2 takes 100 of 200 fish. If 200 are believed to be left, the F was ln 1.5.
    """
    survival = np.exp(-mortality)
    return as_array(mortality + np.log(survival - np.expm1(-mortality) / abundance_ratio))


def sum_over_cells(fish: ByReplicateAreaCell, per_fish: ByReplicateAreaCell) -> ByReplicateArea:
    """Multiply numbers by an amount per fish, such as weight, and sum over the cells."""
    if per_fish.shape == (1, 1, fish.shape[2]):
        return as_array(fish.reshape(-1, fish.shape[2]) @ per_fish[0, 0]).reshape(fish.shape[:2])
    return as_array((fish * per_fish).sum(2))
