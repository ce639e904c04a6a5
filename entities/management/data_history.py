"""A manager's store of past data: the catches, surveys and samples that assessments and rules look back on.

Each manager has one `DataHistory`. It records an `AnnualCatchData` as each calendar year ends, and a
`TrueState` at each survey. The `Assessor` (assessor.py) and the empirical harvest rules read these records.
The true values are never shown to an assessment. They serve to draw samples, and to measure its error.
"""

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
from limanda.sim.batch import ByReplicate, ByReplicateAge, as_array, as_column, safe_divide, sum_over_areas
from limanda.sim.clock import TICKS_PER_YEAR, years_before
from limanda.sim.errors import InputError
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import reacts_to, reacts_to_own

DATA_NOT_KEPT_HINT = (
    "what needs them must be its own from the start, or come by the timeline and not by a script"
)
"""The end of the error for a rule or assessment that needs data which were not kept from the start."""


class AnnualCatchData(NamedTuple):
    """The fishing on one stock from a 1 January to the year's end, or to the day of a survey."""

    dead_tonnes: ByReplicate
    """The landings and dead discards of all fleets."""
    counted_tonnes: ByReplicate
    """The catch that counts under the manager's terms, which may be for only some fleets and areas."""
    season: Season
    """When within that time the fleets fished."""
    dead_at_age_by_fleet: Mapping[str, ByReplicateAge]
    """The true thousands that each fleet killed. An assessment sees only samples of these."""
    natural_mortality: ByReplicateAge | None
    """The yearly rate that an assessment assumes. None unless data by age are kept."""
    true_fbar: ByReplicate
    """The true mean fishing mortality of the main ages."""


class TrueState(NamedTuple):
    """The true state of a stock on the day of a survey, with the year's catch up to that day."""

    catch_so_far: AnnualCatchData
    numbers: ByReplicateAge
    biomass: ByReplicateAge
    ssb: ByReplicateAge | None
    """The spawning stock biomass. None in a stock without ages."""
    is_before_recruitment: bool
    """Whether the youngest age is usually empty on such a day, as it has yet to be spawned."""


@define(eq=False, repr=False)
class DataHistory:
    """Records the past catches of one manager's stock, and gives the data that the data lag lets through.

    Nothing is recorded in a forecast, or for a manager that can never come to look back.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.DATA_HISTORIES

    name: str
    """The name of the manager."""
    terms: Manager
    """The manager's present settings."""
    controls: ManagementControls
    surveys: Mapping[str, SurveyState]
    """All the surveys of the manager's stock, by name."""
    is_recording: bool
    """Whether the manager has, or could be given, an assessment or a rule that looks back."""
    annual_catches: list[AnnualCatchData] = field(factory=list, init=False)
    """One entry for each whole calendar year since the run began."""
    true_states: dict[int, TrueState] = field(factory=dict, init=False)
    """The truth at each survey, by its tick."""
    has_samples: bool = field(default=False, init=False)
    """Whether the surveys have kept their samples since the run began."""
    _dead_at_age: dict[str, ByReplicateAge] = field(factory=dict, init=False)
    """The thousands that each fleet has killed so far this year."""
    _stated_natural_mortality: ParameterValue | None = field(default=None, init=False)
    """The natural mortality as the scenario states it. None unless data by age are kept."""

    def __attrs_post_init__(self) -> None:
        for fleet in self.controls.fleets.values():
            fleet.records_effort_timing |= self.is_recording

    def keep_samples(self, dynamics: FishingDynamics, stated: BaseStock, *, of_the_dead: bool) -> None:
        """Have the surveys keep their samples. This must be called before the run starts.

        Parameters
        ----------
        dynamics
            What works out the catches.
        stated
            The stock as the scenario gives it. An assessment assumes its natural mortality, because a real
            one would not notice uncertain draws or later changes.
        of_the_dead
            Whether to record each fleet's dead catch by age too, which slows the run.
        """
        self.has_samples = True
        for survey in self.surveys.values():
            survey.keeps_samples = True
        if of_the_dead and isinstance(stated, Stock):
            dynamics.stocks_reporting_deaths.add(self.controls.stock.name)
            self._stated_natural_mortality = stated.natural_mortality

    def available_observations(self, survey: str) -> list[Observation]:
        """Give the observations of a survey that the data lag lets through, the oldest first."""
        observations = self.surveys[survey].observations
        return observations[: bisect_right(observations, self._known_until, key=attrgetter("tick"))]

    def catches(self) -> Mapping[int, ByReplicate]:
        """Give the counted tonnes of each whole calendar year that the data lag lets through, by year."""
        engine = self.controls.engine
        whole_years = max((self._known_until - engine.start) // TICKS_PER_YEAR, 0)
        return {
            year: catch_data.counted_tonnes
            for year, catch_data in enumerate(self.annual_catches[:whole_years], engine.years[0])
        }

    def samples(self, survey: str | None) -> Iterator[tuple[int, AgeLengthSample]]:
        """Give the available samples of a survey, by default the manager's own, each with its year.

        A sample of a fleet's catch that is taken on 1 January belongs to the old year.
        """
        if not self.has_samples:
            raise InputError(f"{self.name} has kept no samples; {DATA_NOT_KEPT_HINT}")
        name = survey or cast(str, self.terms.survey)
        ticks_back = 0 if self.surveys[name].settings.fleet is None else 1
        return (
            ((observation.tick - ticks_back) // TICKS_PER_YEAR, observation.sample)
            for observation in self.available_observations(name)
            if observation.sample
        )

    @property
    def _known_until(self) -> int:
        """The latest tick whose data the lag lets through."""
        return years_before(self.controls.engine.tick, self.terms.lag)

    @reacts_to_own(ManagerSettingsUpdated)
    def _on_settings_updated(self, event: ManagerSettingsUpdated[Manager]) -> None:
        self.terms = event.settings

    @reacts_to(DeathsByAge)
    def _record_deaths(self, deaths: DeathsByAge) -> None:
        if deaths.entity == self.controls.stock.name:
            self._dead_at_age[deaths.fleet] = self._dead_at_age.get(deaths.fleet, 0.0) + deaths.numbers

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        if self.is_recording and self.controls.engine.is_main_run:
            self.annual_catches.append(self._catch_data_so_far())
        self._dead_at_age = {}

    @reacts_to(ObservationRecorded)
    def _record_true_state(self, event: ObservationRecorded) -> None:
        """Keep the truth about the stock whenever one of its surveys is made."""
        if not self.is_recording or event.entity not in self.surveys:
            return
        stock = self.controls.stock
        tick = event.observation.tick
        ssb = None
        is_before_recruitment = False
        if isinstance(stock, AgePopulation):
            ssb = stock.spawning_biomass_by_age(stock.numbers_for_survey(stock.state))
            year = tick // TICKS_PER_YEAR
            is_before_recruitment = stock.recruits_follow_spawning and stock.ssb_in_year(year) is None
        numbers = stock.sum_by_age(stock.state)
        biomass = stock.sum_by_age(stock.state * stock.weights())
        catch_so_far = self._catch_data_so_far()
        self.true_states[tick] = TrueState(catch_so_far, numbers, biomass, ssb, is_before_recruitment)

    def _catch_data_so_far(self) -> AnnualCatchData:
        """Sum up the fishing on the stock since 1 January."""
        controls, stock = self.controls, self.controls.stock
        year_start = controls.engine.year_start_tick
        dead_tonnes = np.zeros(1)
        moments = np.zeros((1, 3))  # The sums of tonnes, tonnes x time, and tonnes x time squared.
        for _, fleet in sorted(controls.fleets.items()):
            yields = controls.history.yields_since([fleet], stock.name, year_start)
            fleet_tonnes = sum_over_areas(counted_amount(yields, "dead"))
            dead_tonnes = dead_tonnes + fleet_tonnes
            # Fleets are weighted by their catch, as their efforts are in different units.
            effort_moments = fleet.totals.effort_time_moments
            tonnes_per_effort = safe_divide(fleet_tonnes, effort_moments[:, 0])
            moments = moments + as_column(tonnes_per_effort) * effort_moments
        mean_time = safe_divide(moments[:, 1], dead_tonnes)
        time_variance = safe_divide(moments[:, 2], dead_tonnes) - mean_time**2
        years_elapsed = (controls.engine.tick - year_start) / TICKS_PER_YEAR
        return AnnualCatchData(
            dead_tonnes=dead_tonnes,
            counted_tonnes=controls.catch_since(year_start, self.terms),
            season=Season.from_moments(mean_time, time_variance, years_elapsed),
            dead_at_age_by_fleet=dict(self._dead_at_age),
            natural_mortality=self._assumed_natural_mortality(),
            true_fbar=stock.fbar(stock.fishing_mortality),
        )

    def _assumed_natural_mortality(self) -> ByReplicateAge | None:
        """The natural mortality given to the assessment model, or else the one stated for the stock."""
        stock, model = self.controls.stock, self.terms.assessment
        if self._stated_natural_mortality is None or not isinstance(stock, AgePopulation):
            return None
        assumed = self._stated_natural_mortality
        if isinstance(model, CatchAtAge) and model.natural_mortality is not None:
            assumed = model.natural_mortality
        return as_array(stock.mean_at_age(assumed, "natural mortality"))
