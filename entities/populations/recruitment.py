"""Turns past spawning into recruits."""

from collections.abc import Mapping
from functools import cache, partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.biology.recruitment import Recruitment, RecruitmentFunction
from limanda.entities.biology.stock import Stock
from limanda.entities.parameters.environment import SeriesByName
from limanda.entities.parameters.rule_answers import check_answer
from limanda.entities.parameters.values import key_for_year, value_in_year, year_value_by_replicate
from limanda.sim.batch import Array, Number, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.random import AR1Noise
from limanda.sim.user_code.runner import UserCodeRunner


class SpawningRecord(NamedTuple):
    ssb: Array
    eggs: Array | None
    cause: Cause


@define(eq=False)
class Recruiter:
    name: str
    """The stock's."""
    engine: Engine
    environment: SeriesByName
    user_code: UserCodeRunner
    spawnings: dict[int, SpawningRecord] = field(factory=dict, init=False)
    _assumed_recruits: Array | None = field(default=None, init=False)
    _is_deterministic: bool = field(default=False, init=False)
    _deviates: AR1Noise = field(factory=AR1Noise, init=False)

    def assume_recruits(self, recruits: Array | None) -> None:
        """In a forecast: give these from now on or, with None, the model's own without deviations."""
        self._assumed_recruits, self._is_deterministic = recruits, True

    def scale_last_spawnings(self, factor: Array) -> None:
        """In a forecast: those that a decision could still be for are no better known than the fish."""
        for year in self.spawnings.keys() & {self.engine.year - 1, self.engine.year}:
            self.spawnings[year] = self.spawnings[year]._replace(ssb=self.spawnings[year].ssb * factor)

    def has_inputs_for_this_year(self, stock: Stock) -> bool:
        """Whether the tables by year reach this year's recruits. They need not reach the first year's."""
        model, year = stock.recruitment, self.engine.year
        tables = (getattr(model, "values", None), model.residuals)
        needed: list[tuple[object, int]] = [(table, year) for table in tables]
        if factor := model.environment:
            needed.append((self.environment[factor.series], year - stock.ages[0] - factor.lag))
        return all(not isinstance(table, Mapping) or key_for_year(table, when) for table, when in needed)

    def compute_recruits(self, stock: Stock) -> tuple[Array, Cause]:
        """This year's recruits by replicate, and the spawning that they come from."""
        if self._assumed_recruits is not None:
            return self._assumed_recruits, NO_CAUSE
        model, batch, year = stock.recruitment, self.engine.batch, self.engine.year
        if (known := stock.recruits_known_in(year)) is not None:
            return year_value_by_replicate(known, year), NO_CAUSE
        born = year - stock.ages[0]
        spawners, cause = self._spawning_output(stock, born) if model.driver else (np.zeros(1), NO_CAUSE)
        if isinstance(model, RecruitmentFunction):
            seen = partial(np.asarray, spawners)
            expected = self.user_code.call_rule(lambda batch_view: model.function(batch_view.read(seen)))
        else:
            expected = model.expected(batch.to_user_value(spawners), year)
        recruits = check_answer(expected, model, f"the recruits of {self.name}", (batch.size,))
        if model.environment:
            recruits = recruits * model.environment.at(self.environment, born)
        if not self._is_deterministic:
            recruits = recruits * self._deviation_factor(model, year)
        return np.asarray(np.maximum(recruits, model.floor)), cause

    def _spawning_output(self, stock: Stock, born: int) -> tuple[Array, Cause]:
        spawning = self.spawnings.get(born) or self.spawnings[self.engine.years[0]]
        spawners = spawning.eggs if stock.recruitment.driver == "eggs" else spawning.ssb
        assert spawners is not None
        if born in self.spawnings or stock.earlier_ssb is None:
            return spawners, spawning.cause
        per_tonne = safe_divide(spawners, spawning.ssb) if stock.recruitment.driver == "eggs" else np.ones(1)
        return per_tonne * value_in_year(stock.earlier_ssb, born), NO_CAUSE

    def _deviation_factor(self, model: Recruitment, year: int) -> Number:
        factors = model.factors(year)
        if factors is None and isinstance(model.sigma, float) and not model.sigma:
            return 1.0
        drawn = self.engine.random.normals(f"recruitment of {self.name}", year * TICKS_PER_YEAR)[:, 0]
        deviate = self._deviates.next(drawn, model.autocorrelation, model.sigma if factors is None else 1.0)
        if factors is not None:
            return _sample_at_same_quantile(deviate, factors)
        bias = model.sigma**2 / 2 if model.around == "mean" else 0.0
        return np.asarray(np.exp(model.sigma * deviate - bias))


def _sample_at_same_quantile(deviate: Array, sample: Array) -> Array:
    """The value that lies as far up a sample as each deviate does in the normal distribution.

    So a good year is good in all the scenarios that are compared, and autocorrelation carries over.
    """
    places = np.searchsorted(_normal_quantiles(sample.shape[-1]), deviate)
    ranked = np.sort(np.atleast_2d(sample))
    return np.asarray(np.take_along_axis(ranked, places[:, None], axis=1)[:, 0])


@cache
def _normal_quantiles(parts: int) -> Array:
    return np.array([NormalDist().inv_cdf(part / parts) for part in range(1, parts)])
