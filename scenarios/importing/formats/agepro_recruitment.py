"""Translates the recruitment models of AGEPRO (Brodziak), NOAA's projection program, into scenario keys.

AGEPRO numbers its models from 1 to 21, and may mix several with given probabilities. `_RecruitmentReader`
reads each model from the [RECRUIT] block as an `AgeproRecruitment`, and `read_recruitment` makes one of them
all. A mixture, or a model that limanda lacks, becomes a sample of recruits with the same distribution.

Throughout, a distribution is an array of its quantiles at evenly spaced probabilities, so nothing here is
random. Recruits are in thousands, and spawning stock biomass (SSB) is in tonnes.
"""

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from attrs import frozen

from limanda.scenarios.importing.formats.agepro_input import AgeproBlock
from limanda.sim.batch import Array, as_array

SAMPLE_SIZE = 200
"""The number of values that stand for a distribution in the scenario file."""
_QUANTILE_PROBABILITIES = (np.arange(10 * SAMPLE_SIZE) + 0.5) / (10 * SAMPLE_SIZE)
"""The probabilities at which quantiles are worked out. There are ten for each value of a sample."""

type RecruitmentKeys = Mapping[str, object]
"""The keys of a stock's `recruitment` table in a scenario."""


class AgeproRecruitment(NamedTuple):
    """One of AGEPRO's recruitment models, as a distribution and, where possible, as scenario keys."""

    quantiles: Callable[[float, int], Array]
    """Gives the quantiles of recruitment, for an SSB and the index of a year of the projection."""
    keys: RecruitmentKeys | None = None
    """The scenario keys for the model, or None if limanda has no such model."""
    regimes: Sequence[tuple[float, RecruitmentKeys]] = ()
    """Thresholds of SSB, each with the keys that replace `keys` above that threshold."""
    depends_on_ssb: bool = True


def read_recruitment(
    block: AgeproBlock, model_count: int, entry_years: range, ssb: float
) -> tuple[AgeproRecruitment, list[str]]:
    """Read the [RECRUIT] block as one recruitment model that has scenario keys.

    Parameters
    ----------
    block
        The block, with none of its lines read yet.
    model_count
        The number of models that the block lists.
    entry_years
        For each year of the projection, the year in which its recruits enter the stock.
    ssb
        The SSB of the first year, in tonnes. A model that has to become a sample is sampled at this SSB.

    Returns
    -------
    The model, and sentences about it for the import's report.
    """
    fish_per_unit, tonnes_per_unit, _ = block.read_row(3)
    if min(fish_per_unit, tonnes_per_unit) <= 0:
        block.fail("the factors for recruits and spawning biomass must be above 0")
    model_numbers = block.read_integers(model_count, low=1, high=21)
    probabilities = block.read_rows(len(entry_years), model_count)  # Over (year, model).
    if probabilities.min() < 0 or np.abs(probabilities.sum(1) - 1).max() > 0.01:
        block.fail("each year's chances of the models should add up to 1")
    reader = _RecruitmentReader(block, fish_per_unit / 1000, tonnes_per_unit, entry_years)
    models = [reader.read_model(number) for number in model_numbers]

    is_used = as_array(probabilities.any(0))
    used_models = {model_numbers[index]: models[index] for index in range(model_count) if is_used[index]}
    notes = [f"Recruitment is its model {' and '.join(map(str, used_models))}."]
    if used_models.keys() & {10, 11, 12, 13}:
        notes.append("The first year's deviation in recruitment is drawn, whatever the last one was.")
    if np.count_nonzero(is_used) == 1:
        (only_model,) = used_models.values()
        if only_model.keys:
            return only_model, notes

    samples = []
    for year_index, model_probabilities in enumerate(probabilities):
        quantiles_by_model = [model.quantiles(ssb, year_index) for model in models]
        samples.append(_mixture_sample(quantiles_by_model, model_probabilities))
    notes.append("That becomes a sample with the same distribution, and no autocorrelation.")
    if any(model.depends_on_ssb for model in used_models.values()):
        notes.append(
            f"RECRUITS DO NOT FOLLOW THE SPAWNERS, as they do there: the sample is for {ssb:,.0f} t."
        )
    keys = {"model": "resampled", "values": reader.yearly_setting(samples)}
    return models[0]._replace(keys=keys, regimes=()), notes


@frozen
class _RecruitmentReader:
    """Reads the parameters of one model after another from the [RECRUIT] block, and converts their units."""

    block: AgeproBlock
    recruit_unit_thousands: float
    """The thousands of fish in one of the file's units of recruitment."""
    ssb_unit_tonnes: float
    """The tonnes in one of the file's units of SSB."""
    entry_years: range
    """For each year of the projection, the year in which its recruits enter the stock."""

    def read_model(self, number: int) -> AgeproRecruitment:
        """Read the next lines of the block as the parameters of the model with this number."""
        if number == 9:
            self.block.fail("AGEPRO has no recruitment model 9")
        if number in (5, 6, 7, 8, 10, 11, 12, 13):
            return self._read_lognormal_model(number)
        if number in (16, 17, 18, 19):
            return self._read_regression_model(per_spawner=number < 18, is_logged=number % 2 == 1)
        if number == 1:
            return self._read_markov_model()
        if number in (4, 15):
            return self._read_two_stage_model(number)
        return self._read_empirical_model(number)

    def yearly_setting(self, samples: Sequence[Array]) -> object:
        """Turn a sample for each year into a scenario's value: one sample if all agree, or else a table."""
        if all(np.array_equal(sample, samples[0]) for sample in samples):
            return samples[0]
        return dict(zip(map(str, self.entry_years), samples, strict=True))

    def _read_recruits(self, count: int, *, per_spawner: bool = False) -> Array:
        """Read a line of recruits, in thousands. With `per_spawner`, divide by the SSB on the next line."""
        values = self.block.read_row(count) * self.recruit_unit_thousands
        if per_spawner:
            values = values / (self.block.read_row(count) * self.ssb_unit_tonnes)
        if not ((values >= 0) & (values < 1e30)).all():
            self.block.fail("expected numbers above 0")
        return values

    def _read_empirical_model(self, number: int) -> AgeproRecruitment:
        """Read a model that is a list of recruitments.

        - Model 2 multiplies the SSB by a draw from the observed recruits per spawner.
        - Model 3 draws one of the observed recruitments.
        - Model 14 draws from their cumulative distribution, with interpolation between them.
        - Model 20 gives a fixed recruitment for each year.
        - Model 21 is model 14, but falls linearly to zero below some SSB, like a hockey stick.
        """
        count = self.block.read_integers(1, low=1)[0]
        values = self._read_recruits(count, per_spawner=number == 2)
        if number == 20:
            if len(values) < len(self.entry_years) - 1:
                self.block.fail("expected the recruits of each year")
            fixed = np.append(values, values[-1])  # The last year's value may be left out.
            recruits_by_year = dict(zip(map(str, self.entry_years), fixed, strict=False))
            return AgeproRecruitment(
                quantiles=lambda _, year_index: np.full(len(_QUANTILE_PROBABILITIES), fixed[year_index]),
                keys={"model": "series", "values": recruits_by_year},
                depends_on_ssb=False,
            )
        if number == 3:
            quantiles = np.quantile(values, _QUANTILE_PROBABILITIES, method="inverted_cdf")
            return AgeproRecruitment(
                lambda *_: quantiles, {"model": "resampled", "values": values}, depends_on_ssb=False
            )
        quantiles = np.quantile(values, _QUANTILE_PROBABILITIES)
        if number == 2:
            return AgeproRecruitment(
                lambda ssb, _: quantiles * ssb, _settings_with_residuals("linear", "slope", quantiles)
            )
        if number == 21:
            hinge_ssb = self.block.read_row(1)[0] * self.ssb_unit_tonnes
            keys = {**_settings_with_residuals("hockey-stick", "plateau", quantiles), "breakpoint": hinge_ssb}
            return AgeproRecruitment(lambda ssb, _: quantiles * np.minimum(ssb / hinge_ssb, 1), keys)
        return AgeproRecruitment(lambda *_: quantiles, _resampled_settings(quantiles), depends_on_ssb=False)

    def _read_two_stage_model(self, number: int) -> AgeproRecruitment:
        """Read a model with one empirical distribution up to a threshold of SSB, and another above it.

        The distributions are of recruits per spawner in model 4, and of recruits in model 15.
        """
        per_spawner = number == 4
        counts = self.block.read_integers(2, low=1)
        at_low_ssb, at_high_ssb = (
            np.quantile(self._read_recruits(count, per_spawner=per_spawner), _QUANTILE_PROBABILITIES)
            for count in counts
        )
        threshold = self.block.read_row(1)[0] * self.ssb_unit_tonnes
        if per_spawner:
            keys_below = _settings_with_residuals("linear", "slope", at_low_ssb)
            keys_above = _settings_with_residuals("linear", "slope", at_high_ssb)
        else:
            keys_below = _resampled_settings(at_low_ssb)
            keys_above = _resampled_settings(at_high_ssb)

        def quantiles(ssb: float, _year_index: int) -> Array:
            distribution = at_high_ssb if ssb > threshold else at_low_ssb
            return distribution * ssb if per_spawner else distribution

        return AgeproRecruitment(quantiles, keys_below, regimes=[(threshold, keys_above)])

    def _read_markov_model(self) -> AgeproRecruitment:
        """Read model 1, a Markov matrix: each class of SSB has a probability of each level of recruitment."""
        level_count, class_count = self.block.read_integers(2, low=1)
        levels = self._read_recruits(level_count)
        upper_bounds = self.block.read_row(class_count) * self.ssb_unit_tonnes
        probabilities = self.block.read_rows(class_count, level_count)
        if probabilities.min() < 0 or np.abs(probabilities.sum(1) - 1).max() > 0.01:
            self.block.fail("each row of chances should add up to 1")
        quantiles_by_class = [
            np.quantile(levels, _QUANTILE_PROBABILITIES, method="inverted_cdf", weights=row)
            for row in probabilities
        ]
        # Each class after the first begins at the upper bound of the class before it.
        regimes = [
            (bound, _resampled_settings(quantiles))
            for bound, quantiles in zip(upper_bounds, quantiles_by_class[1:], strict=False)
        ]
        return AgeproRecruitment(
            quantiles=lambda ssb, _: quantiles_by_class[np.count_nonzero(upper_bounds[:-1] <= ssb)],
            keys=_resampled_settings(quantiles_by_class[0]),
            regimes=regimes,
        )

    def _read_lognormal_model(self, number: int) -> AgeproRecruitment:
        """Read a stock-recruit curve with lognormal process error.

        The curve gives the median recruitment R at an SSB of S:

        - Model 5 is Beverton-Holt, R = a S / (b + S).
        - Model 6 is Ricker, R = a S exp(-b S).
        - Model 7 is Shepherd, R = a S / (1 + (S / k)^b), which limanda lacks.
        - Model 8 is a constant, given as log R.

        Models 10 to 13 are models 5 to 8 with autocorrelated errors.
        """
        is_autocorrelated = number >= 10
        base_model = number - 5 if is_autocorrelated else number
        *parameters, variance = self.block.read_row({5: 3, 6: 3, 7: 4, 8: 2}[base_model])
        # Model 8 alone gives the standard deviation in place of the variance.
        sigma = variance if number == 8 else np.sqrt(variance)
        if not 0 <= sigma <= 10:
            self.block.fail("expected a variance from 0 to 100")
        error_keys: dict[str, object] = {"sigma": sigma, "around": "median"}
        if is_autocorrelated:
            error_keys["autocorrelation"] = self.block.read_row(2)[0]  # The last deviation is left out.
        errors = np.exp(sigma * _standard_normal_quantiles())
        a = parameters[0] * self.recruit_unit_thousands
        ssb_unit = self.ssb_unit_tonnes
        if base_model == 5:
            b = parameters[1] * ssb_unit
            keys = {"model": "beverton-holt", "a": a, "b": b, **error_keys}
            return AgeproRecruitment(lambda ssb, _: a * ssb / (b + ssb) * errors, keys)
        if base_model == 6:
            b = parameters[1]
            keys = {"model": "ricker", "a": a / ssb_unit, "b": b / ssb_unit, **error_keys}
            return AgeproRecruitment(
                lambda ssb, _: a * ssb / ssb_unit * np.exp(-b * ssb / ssb_unit) * errors, keys
            )
        if base_model == 7:
            b, k = parameters[1:]
            return AgeproRecruitment(
                lambda ssb, _: a * ssb / ssb_unit / (1 + (ssb / ssb_unit / k) ** b) * errors
            )
        median = np.exp(parameters[0]) * self.recruit_unit_thousands
        keys = {"model": "constant", "mean": median, **error_keys}
        return AgeproRecruitment(lambda *_: median * errors, keys, depends_on_ssb=False)

    def _read_regression_model(self, *, per_spawner: bool, is_logged: bool) -> AgeproRecruitment:
        """Read a linear regression on predictors that are given for each year, with normal errors.

        Models 16 and 17 predict recruits per spawner, and models 18 and 19 predict recruits. Models 17 and 19
        predict the logarithm, with a bias correction of half the variance.
        """
        listed_count, variance, intercept = self.block.read_row(3)
        predictor_count = self.block.require_integer(listed_count, low=1)
        slopes = self.block.read_row(predictor_count)
        predictors = self.block.read_rows(predictor_count, len(self.entry_years))
        means = intercept + slopes @ predictors
        values = means[:, None] + np.sqrt(variance) * _standard_normal_quantiles()  # Over (year, quantile).
        if is_logged:
            values = np.exp(values - variance / 2)
        highest = values[:, -1]
        if not ((highest > 0) & (highest < 1e30)).all():
            self.block.fail("its predictors give no recruits")
        # AGEPRO draws again when a draw is not above 0.
        quantiles_by_year = [
            np.quantile(row[row > 0], _QUANTILE_PROBABILITIES) * self.recruit_unit_thousands for row in values
        ]
        if not per_spawner:
            return AgeproRecruitment(
                lambda _, year_index: quantiles_by_year[year_index], depends_on_ssb=False
            )
        first_mean = quantiles_by_year[0].mean()
        residuals = [np.log(_thin_sample(quantiles) / first_mean) for quantiles in quantiles_by_year]
        keys = {
            "model": "linear",
            "slope": first_mean / self.ssb_unit_tonnes,
            "residuals": self.yearly_setting(residuals),
        }
        return AgeproRecruitment(
            lambda ssb, year_index: quantiles_by_year[year_index] * ssb / self.ssb_unit_tonnes, keys
        )


def _standard_normal_quantiles() -> Array:
    return np.array([NormalDist().inv_cdf(probability) for probability in _QUANTILE_PROBABILITIES])


def _thin_sample(quantiles: Array) -> Array:
    """Average neighbouring quantiles down to `SAMPLE_SIZE` values, which keeps their mean."""
    return as_array(quantiles.reshape(SAMPLE_SIZE, -1).mean(1))


def _resampled_settings(quantiles: Array) -> RecruitmentKeys:
    """Make the scenario keys for recruits that are drawn from a distribution, whatever the SSB."""
    return {"model": "resampled", "values": _thin_sample(quantiles)}


def _settings_with_residuals(model: str, mean_key: str, quantiles: Array) -> RecruitmentKeys:
    """Make the scenario keys for a curve whose slope or plateau is drawn from a distribution.

    The distribution's mean goes under `mean_key`, and its spread becomes log residuals around that mean.
    """
    ratios = _thin_sample(quantiles) / quantiles.mean()
    residuals = np.log(np.maximum(ratios, 1e-9))
    return {"model": model, mean_key: quantiles.mean(), "residuals": residuals}


def _mixture_sample(quantiles_by_model: Sequence[Array], probabilities: Array) -> Array:
    """Make a sample of a mixture of models, from each model's quantiles and its probability."""
    weights = np.repeat(probabilities, len(_QUANTILE_PROBABILITIES))
    pooled = np.concatenate(quantiles_by_model)
    return _thin_sample(np.quantile(pooled, _QUANTILE_PROBABILITIES, method="inverted_cdf", weights=weights))
