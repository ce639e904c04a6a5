"""What a manager has on file of its stock's past, with the truth that it will be judged by."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from operator import attrgetter
from typing import ClassVar, NamedTuple, cast

import numpy as np
from attrs import define, field

from limanda.entities.assessment.data import Season
from limanda.entities.assessment.models import CatchAtAge
from limanda.entities.biology.stock import BaseStock, Stock
from limanda.entities.events.signals import ManagerSettingsUpdated, YearEnd
from limanda.entities.fishing.dynamics import DeathsByAge, FishingDynamics
from limanda.entities.fishing.gear import counted_amount
from limanda.entities.management.controls import ManagementControls
from limanda.entities.management.manager import Manager
from limanda.entities.management.observation import AgeLengthSample, Observation, ObservationRecorded
from limanda.entities.management.survey import SurveyState
from limanda.entities.parameters.values import ParameterValue
from limanda.entities.populations.age_structured import AgePopulation
from limanda.sim.batch import Array, as_column, safe_divide, sum_over_areas
from limanda.sim.clock import TICKS_PER_YEAR, years_before
from limanda.sim.errors import InputError
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import reacts_to, reacts_to_own

DATA_NOT_KEPT_HINT = (
    "what needs them must be its own from the start, or come by the timeline and not by a script"
)


class AnnualCatchData(NamedTuple):
    """The fishing from a 1 January to the year's end, or to some day before it. By replicate."""

    dead_tonnes: Array
    """Tonnes, of all fleets."""
    counted_tonnes: Array
    """Those that count under the manager's terms."""
    season: Season
    dead_at_age_by_fleet: Mapping[str, Array]
    """The true numbers that each fleet killed, which only samples reveal."""
    natural_mortality: Array | None
    """By age, as it was assumed."""
    true_fbar: Array


class TrueState(NamedTuple):
    """That of a survey. The rest is the truth, over (replicate, age)."""

    catch_so_far: AnnualCatchData
    numbers: Array
    biomass: Array
    ssb: Array | None
    is_before_recruitment: bool
    """Whether the youngest age is usually empty on such a day, as it has yet to be spawned."""


@define(eq=False, repr=False)
class DataHistory:
    """It stays empty if the manager can never come to look back, and in a forecast."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.DATA_HISTORIES

    name: str
    """The manager's."""
    terms: Manager
    controls: ManagementControls
    surveys: Mapping[str, SurveyState]
    is_recording: bool
    annual_catches: list[AnnualCatchData] = field(factory=list, init=False)
    true_states: dict[int, TrueState] = field(factory=dict, init=False)
    has_samples: bool = field(default=False, init=False)
    _dead_at_age: dict[str, Array] = field(factory=dict, init=False)
    _stated_natural_mortality: ParameterValue | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        for fleet in self.controls.fleets.values():
            fleet.records_effort_timing |= self.is_recording

    def keep_samples(self, dynamics: FishingDynamics, stated: BaseStock, *, of_the_dead: bool) -> None:
        """From the start of the run. Following the dead by age takes time.

        `stated` is the stock as the scenario gives it, since its draws and later changes would go unnoticed.
        """
        self.has_samples = True
        for survey in self.surveys.values():
            survey.keeps_samples = True
        if of_the_dead and isinstance(stated, Stock):
            dynamics.stocks_reporting_deaths.add(self.controls.stock.name)
            self._stated_natural_mortality = stated.natural_mortality

    def available_observations(self, survey: str) -> list[Observation]:
        """Those that the lag lets through."""
        made = self.surveys[survey].observations
        return made[: bisect_right(made, self._known_until, key=attrgetter("tick"))]

    def catches(self) -> Mapping[int, Array]:
        engine = self.controls.engine
        whole = max((self._known_until - engine.start) // TICKS_PER_YEAR, 0)
        return {
            year: each.counted_tonnes
            for year, each in enumerate(self.annual_catches[:whole], engine.years[0])
        }

    def samples(self, survey: str | None) -> Iterator[tuple[int, AgeLengthSample]]:
        """One of a fleet's catch that is taken on 1 January is of the old year."""
        if not self.has_samples:
            raise InputError(f"{self.name} has kept no samples; {DATA_NOT_KEPT_HINT}")
        name = survey or cast(str, self.terms.survey)
        is_of_catch = self.surveys[name].settings.fleet is not None
        return (
            ((it.tick - is_of_catch) // TICKS_PER_YEAR, it.sample)
            for it in self.available_observations(name)
            if it.sample
        )

    @property
    def _known_until(self) -> int:
        return years_before(self.controls.engine.tick, self.terms.lag)

    @reacts_to_own(ManagerSettingsUpdated)
    def _amend(self, event: ManagerSettingsUpdated[Manager]) -> None:
        self.terms = event.settings

    @reacts_to(DeathsByAge)
    def _record_deaths(self, killed: DeathsByAge) -> None:
        if killed.entity == self.controls.stock.name:
            self._dead_at_age[killed.fleet] = self._dead_at_age.get(killed.fleet, 0.0) + killed.numbers

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        if self.is_recording and self.controls.engine.is_main_run:
            self.annual_catches.append(self._catch_data_so_far())
        self._dead_at_age = {}

    @reacts_to(ObservationRecorded)
    def _record_true_state(self, event: ObservationRecorded) -> None:
        if not self.is_recording or event.entity not in self.surveys:
            return
        stock, spawners, tick, is_early = self.controls.stock, None, event.observation.tick, False
        if isinstance(stock, AgePopulation):
            spawners = stock.spawning_biomass_by_age(stock.numbers_for_survey(stock.state))
            is_early = stock.recruits_follow_spawning and stock.ssb_in_year(tick // TICKS_PER_YEAR) is None
        numbers, biomass = stock.sum_by_age(stock.state), stock.sum_by_age(stock.state * stock.weights())
        self.true_states[tick] = TrueState(self._catch_data_so_far(), numbers, biomass, spawners, is_early)

    def _catch_data_so_far(self) -> AnnualCatchData:
        controls, stock, since = self.controls, self.controls.stock, self.controls.engine.year_start_tick
        fleets = [fleet for _, fleet in sorted(controls.fleets.items())]
        dead = [
            sum_over_areas(counted_amount(controls.history.yields_since([it], stock.name, since), "dead"))
            for it in fleets
        ]
        total, timings = sum(dead, np.zeros(1)), (each.totals.effort_time_moments for each in fleets)
        # Fleets count by their catch, as their efforts are in different units.
        moments = sum(
            as_column(safe_divide(own, it[:, 0])) * it for own, it in zip(dead, timings, strict=True)
        )
        mean, square = (safe_divide(np.asarray(moments)[:, power], total) for power in (1, 2))
        return AnnualCatchData(
            total,
            controls.catch_since(since, self.terms),
            Season.from_moments(mean, square - mean**2, (controls.engine.tick - since) / TICKS_PER_YEAR),
            dict(self._dead_at_age),
            self._assumed_natural_mortality(),
            stock.fbar(stock.fishing_mortality),
        )

    def _assumed_natural_mortality(self) -> Array | None:
        stock, model = self.controls.stock, self.terms.assessment
        if self._stated_natural_mortality is None or not isinstance(stock, AgePopulation):
            return None
        own = model.natural_mortality if isinstance(model, CatchAtAge) else None
        return np.asarray(
            stock.mean_at_age(self._stated_natural_mortality if own is None else own, "natural mortality")
        )
