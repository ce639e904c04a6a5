"""Runs a manager's stock assessment inside the simulation.

An `Assessor` builds the assessment's data from the manager's `DataHistory`, fits the model, and logs the
estimates beside the truth. It then expresses the estimates as a `PerceivedStock`, from which forecasts start.
The models themselves are in `limanda.entities.assessment`.

The functions at the end *raise* samples: they scale the ages of a few sampled fish up to a whole catch or
index. SSB is spawning stock biomass. See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from attrs import define, evolve, field

from limanda.entities.assessment.data import AgeData, AssessmentData, ObservedAtAge, Season
from limanda.entities.assessment.estimates import AssessmentResult
from limanda.entities.assessment.models import AssessmentModel, CatchAtAge
from limanda.entities.events.management import Assessed
from limanda.entities.management.data_history import (
    DATA_NOT_KEPT_HINT,
    AnnualCatchData,
    DataHistory,
    TrueState,
)
from limanda.entities.management.observation import AgeLengthSample, Observation
from limanda.entities.management.survey import Survey
from limanda.entities.management.yearly_series import stack_by_replicate
from limanda.entities.parameters.numbers import MAX_MAGNITUDE
from limanda.entities.parameters.rule_answers import name_of_rule
from limanda.entities.populations.age_structured import AgePopulation
from limanda.entities.populations.population import PerceivedStock
from limanda.sim.batch import (
    Array,
    ByReplicate,
    ByReplicateAge,
    Mask,
    Number,
    as_array,
    as_column,
    safe_divide,
)
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.engine import Engine
from limanda.sim.errors import InputError
from limanda.sim.log.recorder import Cause
from limanda.sim.user_code.runner import UserCodeRunner


class AssessmentReport(NamedTuple):
    """What one assessment hands to its manager."""

    result: AssessmentResult
    estimated_observation: Observation
    """The latest survey, with the estimates in place of its own. Where the fit failed, it has the truth."""
    cause: Cause
    """The `Assessed` event that logged the result."""


@define(eq=False, repr=False)
class Assessor:
    """Fits one manager's assessment model to the catches and surveys that the manager has seen."""

    data_history: DataHistory
    engine: Engine
    user_code: UserCodeRunner
    catches_at_age: dict[int, ObservedAtAge] = field(factory=dict, init=False)
    """The sampled catch at age of whole years, by the tick on which each ends. A year is sampled once."""

    def whole_years_before(self, observation: Observation) -> int:
        """The number of whole years of the run before an observation."""
        return (observation.tick - self.engine.start) // TICKS_PER_YEAR

    def assess(
        self, model: AssessmentModel, survey: Survey, observations: Sequence[Observation], due: Mask
    ) -> AssessmentReport:
        """Estimate the stock on the day of the last observation, in the replicates that are `due`."""
        history, latest = self.data_history, observations[-1]
        fit = partial(model.fit, self._build_data(model, survey, observations), self.user_code, due)
        result = AssessmentResult(*self.user_code.compute_once(f"the assessment of {history.name}", fit))
        result = result.with_nan_where_failed()

        # A biomass or SSB that the model does not give is worked out from what it does give.
        truth = history.true_states[latest.tick]
        perceived_stock = self._perceived_stock(result, model, truth)
        implied_biomass, implied_ssb = _biomass_and_ssb(truth, perceived_stock.abundance_ratio)
        biomass = _fill_nan(result.biomass, implied_biomass)
        ssb = None if implied_ssb is None else _fill_nan(result.ssb, implied_ssb)
        result = result._replace(biomass=biomass, ssb=result.ssb if ssb is None else ssb)
        result = result.with_nan_where_failed()

        true_biomass, true_ssb = _biomass_and_ssb(truth)
        event = Assessed(
            entity=history.name,
            stock=survey.stock,
            model=name_of_rule(model),
            as_of=latest.tick / TICKS_PER_YEAR,
            failed=result.failure != "",
            reason=result.failure,
            true_biomass=true_biomass,
            true_ssb=true_ssb,
            true_fbar=history.annual_catches[self.whole_years_before(latest) - 1].true_fbar,
            biomass=result.biomass,
            ssb=result.ssb,
            fbar=result.fbar,
            fmsy=result.fmsy,
            bmsy=result.bmsy,
            rss=result.rss,
        )
        estimated = evolve(latest, biomass=biomass, ssb=ssb, perceived_stock=perceived_stock)
        estimated.start_forecast = latest.start_forecast
        cause = self.engine.post(event, latest.observed_index.cause, due)
        return AssessmentReport(result, estimated, cause)

    def _perceived_stock(
        self, result: AssessmentResult, model: AssessmentModel, truth: TrueState
    ) -> PerceivedStock:
        """Express an assessment's estimates as changes to the true stock, which a forecast can apply."""
        abundance_ratio = _estimate_over_truth(result, truth)
        perceived_biomass, _ = _biomass_and_ssb(truth, abundance_ratio)
        true_biomass, _ = _biomass_and_ssb(truth)
        has_logistic_growth = not np.isnan(result.r).all()
        return PerceivedStock(
            abundance_ratio,
            persistent_bias=safe_divide(perceived_biomass, true_biomass, 1.0),
            known_areas=self.data_history.controls.stock.areas.mask(None),
            recruits=result.recruits,
            natural_mortality=model.natural_mortality if isinstance(model, CatchAtAge) else None,
            r=np.nan_to_num(result.r) if has_logistic_growth else None,
            k=np.nan_to_num(result.k, nan=1.0) if has_logistic_growth else None,
        )

    def _build_data(
        self, model: AssessmentModel, survey: Survey, observations: Sequence[Observation]
    ) -> AssessmentData:
        """Gather the catches and indices up to the last observation, and any data by age."""
        history, engine = self.data_history, self.engine
        stock = history.controls.stock
        whole_years = history.annual_catches[: self.whole_years_before(observations[-1])]
        part_years = [history.true_states[observation.tick].catch_so_far for observation in observations]

        def stack_seasons(periods: Sequence[AnnualCatchData]) -> Season:
            return Season(
                start=self._stack([period.season.start for period in periods]),
                duration=self._stack([period.season.duration for period in periods]),
            )

        has_ages = model.uses_ages and survey.sample_size > 0 and survey.fleet is None
        return AssessmentData(
            years=range(engine.years[0], engine.years[0] + len(whole_years)),
            catches=self._stack([year.dead_tonnes for year in whole_years]),
            times=np.array([observation.tick - engine.start for observation in observations])
            / TICKS_PER_YEAR,
            indices=self._stack([observation.observed_index.index for observation in observations]),
            catches_so_far=self._stack([part_year.dead_tonnes for part_year in part_years]),
            seasons=(stack_seasons(whole_years), stack_seasons(part_years)),
            is_catch_rate=survey.fleet is not None,
            ages=stock.settings.age_range,
            fbar_ages=stock.fbar_ages if isinstance(stock, AgePopulation) else slice(None),
            plus_group=isinstance(stock, AgePopulation) and stock.settings.plus_group,
            by_age=self._build_age_data(model, survey, observations) if has_ages else None,
        )

    def _build_age_data(
        self, model: AssessmentModel, survey: Survey, observations: Sequence[Observation]
    ) -> AgeData | None:
        """Gather the catch and the index at age, as samples show them.

        If no ages were kept, a `CatchAtAge` model is an error, and any other model is given None.
        """
        history, latest = self.data_history, observations[-1]
        truth = history.true_states[latest.tick]
        if truth.catch_so_far.natural_mortality is None:
            if not isinstance(model, CatchAtAge):
                return None
            raise InputError(f"{history.name} has kept no ages; {DATA_NOT_KEPT_HINT}")
        sample_size = survey.sample_size
        if isinstance(model, CatchAtAge) and model.sample_size:
            sample_size = model.sample_size

        whole_years = history.annual_catches[: self.whole_years_before(latest)]
        catches = []
        start = self.engine.start
        for catch_data in whole_years:
            stop = start + TICKS_PER_YEAR
            if stop not in self.catches_at_age:
                self.catches_at_age[stop] = self._sample_catch_at_age(catch_data, start, stop, sample_size)
            catches.append(self.catches_at_age[stop])
            start = stop
        catches.append(self._sample_catch_at_age(truth.catch_so_far, start, latest.tick, sample_size))

        age_count = truth.numbers.shape[1]
        index_at_age = self._stack_at_age(
            [raise_sample_to_total(observation.sample, age_count) for observation in observations]
        )
        # Before the year's recruits exist, the youngest age is missing, and not a true zero.
        is_early = [
            history.true_states[observation.tick].is_before_recruitment for observation in observations
        ]
        index_at_age.numbers[:, is_early, 0] = np.nan

        periods = [*whole_years, truth.catch_so_far]
        return AgeData(
            catch=self._stack_at_age(catches),
            survey_index=index_at_age,
            natural_mortality=self._stack([cast(Array, period.natural_mortality) for period in periods]),
            weights=safe_divide(truth.biomass, truth.numbers),
        )

    def _sample_catch_at_age(
        self, catch_data: AnnualCatchData, start: int, stop: int, sample_size: int
    ) -> ObservedAtAge:
        """Estimate the dead catch at age between two ticks from samples.

        A fleet's catch is split by the port samples that surveys of that fleet took in that time. The catch
        of all other fleets is split by one new sample of `sample_size` fish.
        """
        stock = self.data_history.controls.stock
        port_samples = []
        for _, survey in sorted(self.data_history.surveys.items()):
            if fleet := survey.settings.fleet:
                port_samples += [
                    (fleet, observation.sample)
                    for observation in survey.observations
                    if observation.sample and start < observation.tick <= stop
                ]
        age_count = len(stock.ages)
        sampled, unsampled = raise_port_samples(catch_data.dead_at_age_by_fleet, port_samples, age_count)
        purpose = f"ages of the catch of {stock.name}"
        counts = self.engine.random.multinomial(purpose, stop, sample_size, unsampled)
        new_sample = AgeLengthSample(counts, lengths=None, total_numbers=unsampled.sum(1))
        return combine_catch_at_age(sampled, raise_sample_to_total(new_sample, age_count))

    def _stack(self, arrays: Sequence[Array]) -> Array:
        """Stack the arrays of several years or surveys, over (replicate, occasion, ...)."""
        return stack_by_replicate(arrays, self.engine.batch.size)

    def _stack_at_age(self, occasions: Sequence[ObservedAtAge]) -> ObservedAtAge:
        return ObservedAtAge(
            numbers=self._stack([occasion.numbers for occasion in occasions]),
            raising_factor=self._stack([occasion.raising_factor for occasion in occasions]),
        )


def _estimate_over_truth(result: AssessmentResult, truth: TrueState) -> ByReplicateAge:
    """Give the ratio of the estimated stock to the true one, or 1 where either is missing.

    The ratio is by age if the model estimates numbers at age. Otherwise all ages share the ratio of the SSB
    or, failing that, of the biomass.
    """
    true_biomass, true_ssb = _biomass_and_ssb(truth)
    ssb_ratio = safe_divide(result.ssb, true_biomass if true_ssb is None else true_ssb, np.nan)
    shared_ratio = _fill_nan(ssb_ratio, safe_divide(result.biomass, true_biomass, np.nan))
    ratio = _fill_nan(safe_divide(result.numbers, truth.numbers, np.nan), shared_ratio[:, None])
    return as_array(np.clip(np.nan_to_num(ratio, nan=1.0), 1 / MAX_MAGNITUDE, MAX_MAGNITUDE))


def _biomass_and_ssb(
    truth: TrueState, abundance_ratio: Number = 1.0
) -> tuple[ByReplicate, ByReplicate | None]:
    """Give the total biomass and SSB of a stock that has `abundance_ratio` times the true numbers at age."""
    biomass = (truth.biomass * abundance_ratio).sum(1)
    ssb = None if truth.ssb is None else (truth.ssb * abundance_ratio).sum(1)
    return biomass, ssb


def _fill_nan(values: Array, fallback: Array) -> Array:
    return np.where(np.isnan(values), fallback, values)


def raise_sample_to_total(sample: AgeLengthSample | None, age_count: int) -> ObservedAtAge:
    """Scale a sample up to the total that it stands for, as numbers over (replicate, age).

    If 100 fish stand for 5000, the raising factor is 50. The numbers are NaN where the sample is missing or
    empty. For a sample of a fleet's catch, they leave out the discards that survive.
    """
    if sample is None:
        return ObservedAtAge(np.full((1, age_count), np.nan), np.zeros((1, 1)))
    counts = sample.counts if sample.dead_fraction is None else sample.counts * sample.dead_fraction
    counts_at_age = counts.reshape(len(counts), age_count, -1).sum(2)
    raising_factor = safe_divide(as_column(sample.total_numbers), sample.counts.sum(1, keepdims=True))
    return ObservedAtAge(np.where(raising_factor > 0, counts_at_age * raising_factor, np.nan), raising_factor)


def raise_port_samples(
    dead_by_fleet: Mapping[str, ByReplicateAge],
    samples: Iterable[tuple[str, AgeLengthSample]],
    age_count: int,
) -> tuple[ObservedAtAge, ByReplicateAge]:
    """Split each fleet's dead catch into ages by the samples of that fleet's catch.

    Parameters
    ----------
    dead_by_fleet
        The true thousands that each fleet killed.
    samples
        Each sample, with the name of its fleet.
    age_count
        The number of ages in the stock.

    Returns
    -------
    sampled
        The estimated dead catch of the fleets that have samples. In place of a `raising_factor` it has the
        sampling variance, which `combine_catch_at_age` divides by the whole catch.
    unsampled
        The true dead catch of all the other fleets.
    """
    raised_by_fleet: dict[str, list[ObservedAtAge]] = {}
    for fleet, sample in samples:
        raised_by_fleet.setdefault(fleet, []).append(raise_sample_to_total(sample, age_count))
    sampled = unsampled = np.zeros((1, age_count))
    variance = np.zeros((1, 1))
    for fleet, true_dead in sorted(dead_by_fleet.items()):
        fleet_numbers = np.zeros((1, age_count))
        fleet_variance = np.zeros((1, 1))
        for raised in raised_by_fleet.get(fleet, ()):
            numbers = np.nan_to_num(raised.numbers)
            fleet_numbers = fleet_numbers + numbers
            fleet_variance = fleet_variance + numbers.sum(1, keepdims=True) * raised.raising_factor
        # The scale brings the samples to the fleet's whole catch. It is 0 where they hold no fish.
        scale = safe_divide(true_dead.sum(1, keepdims=True), fleet_numbers.sum(1, keepdims=True))
        sampled = sampled + scale * fleet_numbers
        unsampled = unsampled + true_dead * (scale == 0)
        variance = variance + scale**2 * fleet_variance
    return ObservedAtAge(sampled, variance), unsampled


def combine_catch_at_age(sampled: ObservedAtAge, others: ObservedAtAge) -> ObservedAtAge:
    """Add the catch at age from `raise_port_samples` to the raised sample of the other fleets.

    The raising factor of the sum is that of one sample which would have the same sampling variance.
    """
    other_numbers = np.nan_to_num(others.numbers)
    numbers = sampled.numbers + other_numbers
    variance = sampled.raising_factor + others.raising_factor * other_numbers.sum(1, keepdims=True)
    return ObservedAtAge(numbers, safe_divide(variance, numbers.sum(1, keepdims=True)))
