"""Gives a manager's assessment its data, and turns what it finds into the manager's picture of the stock."""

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
from limanda.sim.batch import Array, Number, as_column, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.engine import Engine
from limanda.sim.errors import InputError
from limanda.sim.log.recorder import Cause
from limanda.sim.user_code.runner import UserCodeRunner


class AssessmentReport(NamedTuple):
    result: AssessmentResult
    estimated_observation: Observation
    """The latest survey, with the estimates in place of its own. Where the fit failed, it has the truth."""
    cause: Cause


@define(eq=False, repr=False)
class Assessor:
    data_history: DataHistory
    engine: Engine
    user_code: UserCodeRunner
    catches_at_age: dict[int, ObservedAtAge] = field(factory=dict, init=False)
    """Of whole years, by their last tick. Each is aged once."""

    def whole_years_before(self, latest: Observation) -> int:
        return (latest.tick - self.engine.start) // TICKS_PER_YEAR

    def assess(
        self, model: AssessmentModel, survey: Survey, seen: Sequence[Observation], due: Array
    ) -> AssessmentReport:
        data_history, latest = self.data_history, seen[-1]
        fit = partial(model.fit, self._build_data(model, survey, seen), self.user_code, due)
        finding = AssessmentResult(
            *self.user_code.compute_once(f"the assessment of {data_history.name}", fit)
        ).with_nan_where_failed()
        truth, has_failed = data_history.true_states[latest.tick], finding.failure != ""
        belief = self._perceived_stock(finding, model, truth)
        biomass, ssb = _biomass_and_ssb(truth, belief.abundance_ratio)
        biomass, ssb = (
            _fill_nan(finding.biomass, biomass),
            None if ssb is None else _fill_nan(finding.ssb, ssb),
        )
        finding = finding._replace(
            biomass=biomass, ssb=finding.ssb if ssb is None else ssb
        ).with_nan_where_failed()
        true_biomass, true_ssb = _biomass_and_ssb(truth)
        event = Assessed(
            entity=data_history.name,
            stock=survey.stock,
            model=name_of_rule(model),
            as_of=latest.tick / TICKS_PER_YEAR,
            failed=has_failed,
            reason=finding.failure,
            true_biomass=true_biomass,
            true_ssb=true_ssb,
            true_fbar=data_history.annual_catches[self.whole_years_before(latest) - 1].true_fbar,
            **{name: getattr(finding, name) for name in ("biomass", "ssb", "fbar", "fmsy", "bmsy", "rss")},
        )
        estimated = evolve(latest, biomass=biomass, ssb=ssb, perceived_stock=belief)
        estimated.start_forecast = latest.start_forecast
        return AssessmentReport(finding, estimated, self.engine.post(event, latest.observed_index.cause, due))

    def _perceived_stock(
        self, finding: AssessmentResult, model: AssessmentModel, truth: TrueState
    ) -> PerceivedStock:
        error, has_growth = _estimate_over_truth(finding, truth), not np.isnan(finding.r).all()
        return PerceivedStock(
            error,
            persistent_bias=safe_divide(_biomass_and_ssb(truth, error)[0], _biomass_and_ssb(truth)[0], 1.0),
            known_areas=self.data_history.controls.stock.areas.mask(None),
            recruits=finding.recruits,
            natural_mortality=model.natural_mortality if isinstance(model, CatchAtAge) else None,
            r=np.nan_to_num(finding.r) if has_growth else None,
            k=np.nan_to_num(finding.k, nan=1.0) if has_growth else None,
        )

    def _build_data(
        self, model: AssessmentModel, survey: Survey, seen: Sequence[Observation]
    ) -> AssessmentData:
        data_history, engine, stock = self.data_history, self.engine, self.data_history.controls.stock
        years = data_history.annual_catches[: self.whole_years_before(seen[-1])]
        so_far = [data_history.true_states[each.tick].catch_so_far for each in seen]
        in_rows = partial(stack_by_replicate, size=engine.batch.size)

        def seasons_of(returns: Sequence[AnnualCatchData]) -> Season:
            return Season(*map(in_rows, zip(*(each.season for each in returns), strict=True)))

        has_ages = model.uses_ages and survey.sample_size > 0 and survey.fleet is None
        return AssessmentData(
            years=range(engine.years[0], engine.years[0] + len(years)),
            catches=in_rows([each.dead_tonnes for each in years]),
            times=np.array([each.tick - engine.start for each in seen]) / TICKS_PER_YEAR,
            indices=in_rows([each.observed_index.index for each in seen]),
            catches_so_far=in_rows([each.dead_tonnes for each in so_far]),
            seasons=(seasons_of(years), seasons_of(so_far)),
            is_catch_rate=survey.fleet is not None,
            ages=stock.settings.age_range,
            fbar_ages=stock.fbar_ages if isinstance(stock, AgePopulation) else slice(None),
            plus_group=isinstance(stock, AgePopulation) and stock.settings.plus_group,
            by_age=self._build_age_data(model, survey, seen) if has_ages else None,
        )

    def _build_age_data(
        self, model: AssessmentModel, survey: Survey, seen: Sequence[Observation]
    ) -> AgeData | None:
        data_history, latest, today = (
            self.data_history,
            seen[-1],
            self.data_history.true_states[seen[-1].tick],
        )
        if today.catch_so_far.natural_mortality is None:
            if not isinstance(model, CatchAtAge):
                return None
            raise InputError(f"{data_history.name} has kept no ages; {DATA_NOT_KEPT_HINT}")
        size = (isinstance(model, CatchAtAge) and model.sample_size) or survey.sample_size
        years, catches = data_history.annual_catches[: self.whole_years_before(latest)], []
        for count, returns in enumerate(years, 1):
            if (end := self.engine.start + count * TICKS_PER_YEAR) not in self.catches_at_age:
                self.catches_at_age[end] = self._sample_catch_at_age(returns, end - TICKS_PER_YEAR, end, size)
            catches.append(self.catches_at_age[end])
        catches.append(self._sample_catch_at_age(today.catch_so_far, end, latest.tick, size))
        indices = [raise_sample_to_total(each.sample, today.numbers.shape[1]) for each in seen]
        in_rows = partial(stack_by_replicate, size=self.engine.batch.size)
        surveyed = ObservedAtAge(*map(in_rows, zip(*indices, strict=True)))
        surveyed.numbers[
            :, [data_history.true_states[each.tick].is_before_recruitment for each in seen], 0
        ] = np.nan
        return AgeData(
            ObservedAtAge(*map(in_rows, zip(*catches, strict=True))),
            surveyed,
            in_rows([cast(Array, each.natural_mortality) for each in (*years, today.catch_so_far)]),
            safe_divide(today.biomass, today.numbers),
        )

    def _sample_catch_at_age(
        self, returns: AnnualCatchData, start: int, stop: int, size: int
    ) -> ObservedAtAge:
        """The catch between two ticks, by the port samples of that time and one of its own for the rest."""
        stock = self.data_history.controls.stock
        samples = (
            (fleet, each.sample)
            for _, survey in sorted(self.data_history.surveys.items())
            if (fleet := survey.settings.fleet)
            for each in survey.observations
            if each.sample and start < each.tick <= stop
        )
        ports, rest = raise_port_samples(returns.dead_at_age_by_fleet, samples, len(stock.ages))
        counts = self.engine.random.multinomial(f"ages of the catch of {stock.name}", stop, size, rest)
        return combine_catch_at_age(
            ports, raise_sample_to_total(AgeLengthSample(counts, None, rest.sum(1)), len(stock.ages))
        )


def _estimate_over_truth(finding: AssessmentResult, truth: TrueState) -> Array:
    """The estimate over the truth, by age where it is by age. It is 1 where either is missing."""
    biomass, ssb = _biomass_and_ssb(truth)
    of_spawners = safe_divide(finding.ssb, biomass if ssb is None else ssb, np.nan)
    whole = _fill_nan(of_spawners, safe_divide(finding.biomass, biomass, np.nan))
    error = _fill_nan(safe_divide(finding.numbers, truth.numbers, np.nan), whole[:, None])
    return np.asarray(np.clip(np.nan_to_num(error, nan=1.0), 1 / MAX_MAGNITUDE, MAX_MAGNITUDE))


def _biomass_and_ssb(truth: TrueState, error: Number = 1.0) -> tuple[Array, Array | None]:
    """The biomass and the spawning biomass."""
    return (truth.biomass * error).sum(1), None if truth.ssb is None else (truth.ssb * error).sum(1)


def _fill_nan(values: Array, others: Array) -> Array:
    return np.where(np.isnan(values), others, values)


def raise_sample_to_total(sample: AgeLengthSample | None, ages: int) -> ObservedAtAge:
    """Over (replicate, age). It is missing where the sample is, or is empty. Of a catch, it is the dead."""
    if sample is None:
        return ObservedAtAge(np.full((1, ages), np.nan), np.zeros((1, 1)))
    counts = sample.counts if sample.dead_fraction is None else sample.counts * sample.dead_fraction
    counts = counts.reshape(len(counts), ages, -1).sum(2)
    worth = safe_divide(as_column(sample.total_numbers), sample.counts.sum(1, keepdims=True))
    return ObservedAtAge(np.where(worth > 0, counts * worth, np.nan), worth)


def raise_port_samples(
    dead: Mapping[str, Array], samples: Iterable[tuple[str, AgeLengthSample]], ages: int
) -> tuple[ObservedAtAge, Array]:
    """The dead of the fleets that have samples, split by those, and the true numbers of all the others.

    Its `worth` is still to be divided by the whole catch.
    """
    by_fleet: dict[str, list[ObservedAtAge]] = {}
    for fleet, sample in samples:
        by_fleet.setdefault(fleet, []).append(raise_sample_to_total(sample, ages))
    known = others = np.zeros((1, ages))
    variance = np.zeros((1, 1))
    for fleet, truth in sorted(dead.items()):
        parts = [(np.nan_to_num(each.numbers), each.raising_factor) for each in by_fleet.get(fleet, ())]
        sampled = sum((numbers for numbers, _ in parts), np.zeros((1, ages)))
        scale = safe_divide(truth.sum(1, keepdims=True), sampled.sum(1, keepdims=True))
        known, others = known + scale * sampled, others + truth * (scale == 0)
        variance = variance + scale**2 * sum(it.sum(1, keepdims=True) * worth for it, worth in parts)
    return ObservedAtAge(known, variance), others


def combine_catch_at_age(ports: ObservedAtAge, rest: ObservedAtAge) -> ObservedAtAge:
    """What `from_ports` gave, with the sample of the other fleets."""
    others = np.nan_to_num(rest.numbers)
    numbers, variance = (
        ports.numbers + others,
        ports.raising_factor + rest.raising_factor * others.sum(1, keepdims=True),
    )
    return ObservedAtAge(numbers, safe_divide(variance, numbers.sum(1, keepdims=True)))
