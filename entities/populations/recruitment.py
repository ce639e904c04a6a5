"""Works out each year's recruits from past spawning, the environment and process error.

    recruits = max(floor, model(S) x environmental factor x exp(sigma z - sigma^2 / 2))

S is spawning stock biomass (SSB) or eggs, and z is a standard normal deviate that may be autocorrelated. Each
`AgePopulation` has one `Recruiter`. The stock-recruitment models are in `limanda.entities.biology`.
"""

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
from limanda.sim.batch import Array, ByReplicate, Number, as_array, is_zero_in_all, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.random import AR1Noise
from limanda.sim.user_code.runner import UserCodeRunner


class SpawningRecord(NamedTuple):
    """The outcome of one year's spawning."""

    ssb: ByReplicate
    """Spawning stock biomass, in tonnes."""
    eggs: ByReplicate | None
    """Thousands of eggs, or None if the stock has no fecundity."""
    cause: Cause
    """The `Spawned` event, which the log gives as the cause of the recruits."""


@define(eq=False)
class Recruiter:
    """Remembers a stock's spawnings, and works out the recruits that come from them."""

    name: str
    """The name of the stock."""
    engine: Engine
    environment: SeriesByName
    user_code: UserCodeRunner
    spawnings: dict[int, SpawningRecord] = field(factory=dict, init=False)
    """The spawnings so far, by year."""
    _assumed_recruits: ByReplicate | None = field(default=None, init=False)
    """In a forecast, the thousands that enter each year in place of the model's recruits."""
    _is_deterministic: bool = field(default=False, init=False)
    """Whether process error is left out, as it is in a forecast."""
    _deviates: AR1Noise = field(factory=AR1Noise, init=False)

    def assume_recruits(self, recruits: ByReplicate | None) -> None:
        """In a forecast, use these recruits from now on. With None, use the model's without process error."""
        self._assumed_recruits = recruits
        self._is_deterministic = True

    def scale_last_spawnings(self, factor: ByReplicate) -> None:
        """In a forecast, multiply this year's and last year's SSB by the error in the perceived stock.

        A decision could still depend on those two spawnings, and a manager knows them no better than it knows
        the fish.
        """
        for year in self.spawnings.keys() & {self.engine.year - 1, self.engine.year}:
            self.spawnings[year] = self.spawnings[year]._replace(ssb=self.spawnings[year].ssb * factor)

    def has_inputs_for_this_year(self, stock: Stock) -> bool:
        """Whether every table by year has the value that this year's recruits need.

        The tables need not cover the first year, whose recruits are usually among the initial numbers.
        """
        model = stock.recruitment
        year = self.engine.year
        needed: list[tuple[object, int]] = [(getattr(model, "values", None), year), (model.residuals, year)]
        if factor := model.environment:
            needed.append((self.environment[factor.series], year - stock.ages[0] - factor.lag))
        return all(key_for_year(table, when) for table, when in needed if isinstance(table, Mapping))

    def compute_recruits(self, stock: Stock) -> tuple[ByReplicate, Cause]:
        """This year's recruits in thousands, and the spawning event that they come from."""
        if self._assumed_recruits is not None:
            return self._assumed_recruits, NO_CAUSE
        model = stock.recruitment
        batch, year = self.engine.batch, self.engine.year
        if (known := stock.recruits_known_in(year)) is not None:
            return year_value_by_replicate(known, year), NO_CAUSE

        birth_year = year - stock.ages[0]
        if model.driver is not None:  # The model depends on spawners.
            spawners, cause = self._spawning_output(stock, birth_year)
        else:
            spawners, cause = np.zeros(1), NO_CAUSE
        if isinstance(model, RecruitmentFunction):
            get_spawners = partial(np.asarray, spawners)
            expected = self.user_code.call_rule(
                lambda batch_view: model.function(batch_view.read(get_spawners))
            )
        else:
            expected = model.expected(batch.to_user_value(spawners), year)
        recruits = check_answer(expected, model, f"the recruits of {self.name}", (batch.size,))
        if model.environment:
            recruits = recruits * model.environment.at(self.environment, birth_year)
        if not self._is_deterministic:
            recruits = recruits * self._deviation_factor(model, year)
        return as_array(np.maximum(recruits, model.floor)), cause

    def _spawning_output(self, stock: Stock, birth_year: int) -> tuple[ByReplicate, Cause]:
        """The SSB or eggs of a year, whichever the model depends on, and that year's spawning event.

        For a year before the run, `earlier_ssb` stands in, or else the first year's spawning. `earlier_ssb`
        is turned into eggs at the first year's eggs per tonne.
        """
        spawning = self.spawnings.get(birth_year) or self.spawnings[self.engine.years[0]]
        depends_on_eggs = stock.recruitment.driver == "eggs"
        spawners = spawning.eggs if depends_on_eggs else spawning.ssb
        assert spawners is not None
        if birth_year in self.spawnings or stock.earlier_ssb is None:
            return spawners, spawning.cause
        per_tonne = safe_divide(spawners, spawning.ssb) if depends_on_eggs else np.ones(1)
        return per_tonne * value_in_year(stock.earlier_ssb, birth_year), NO_CAUSE

    def _deviation_factor(self, model: Recruitment, year: int) -> Number:
        """Draw the year's process error, as a factor on the expected recruits.

        The factor is lognormal, unless the model has a sample of factors to draw from.
        """
        sample = model.factors(year)
        if sample is None and is_zero_in_all(model.sigma):
            return 1.0
        normals = self.engine.random.normals(f"recruitment of {self.name}", year * TICKS_PER_YEAR)[:, 0]
        deviate = self._deviates.next(normals, model.autocorrelation, model.sigma if sample is None else 1.0)
        if sample is not None:
            return _sample_at_same_quantile(deviate, sample)
        bias_correction = model.sigma**2 / 2 if model.around == "mean" else 0.0
        return as_array(np.exp(model.sigma * deviate - bias_correction))


def _sample_at_same_quantile(deviate: ByReplicate, sample: Array) -> ByReplicate:
    """Pick the value whose rank in a sample matches each deviate's quantile in the normal distribution.

    So a good year is good in all the scenarios that are compared, and autocorrelation carries over.
    """
    ranks = np.searchsorted(_normal_quantiles(sample.shape[-1]), deviate)
    sorted_sample = np.sort(np.atleast_2d(sample))
    return as_array(np.take_along_axis(sorted_sample, ranks[:, None], axis=1)[:, 0])


@cache
def _normal_quantiles(parts: int) -> Array:
    """The points that cut the standard normal distribution into equally likely parts."""
    return np.array([NormalDist().inv_cdf(part / parts) for part in range(1, parts)])
