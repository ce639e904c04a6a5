"""AGEPRO's recruitment models (Brodziak), by their numbers. One that we lack becomes a sample."""

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from attrs import frozen

from limanda.scenarios.importing.formats.agepro_input import AgeproBlock
from limanda.sim.batch import Array

SAMPLE_SIZE = 200
_QUANTILE_PROBABILITIES = (np.arange(10 * SAMPLE_SIZE) + 0.5) / (10 * SAMPLE_SIZE)

type RecruitmentKeys = Mapping[str, object]


class AgeproRecruitment(NamedTuple):
    quantiles: Callable[[float, int], Array]
    """The recruits at evenly spaced chances, for some spawning biomass in the nth year."""
    keys: RecruitmentKeys | None = None
    """As a scenario has it, if it can."""
    regimes: Sequence[tuple[float, RecruitmentKeys]] = ()
    depends_on_ssb: bool = True


def read_recruitment(
    block: AgeproBlock, count: int, entering: range, ssb: float
) -> tuple[AgeproRecruitment, list[str]]:
    """`entering` has the year in which each year's recruits enter, and `ssb` is that of the first year."""
    recruits, tonnes, _ = block.read_row(3)
    if min(recruits, tonnes) <= 0:
        block.fail("the factors for recruits and spawning biomass must be above 0")
    numbers, chances = block.read_integers(count, 1, 21), block.read_rows(len(entering), count)
    if chances.min() < 0 or np.abs(chances.sum(1) - 1).max() > 0.01:
        block.fail("each year's chances of the models should add up to 1")
    reader = _RecruitmentReader(block, recruits / 1000, tonnes, entering)
    models = [reader.read_model(number) for number in numbers]
    used = {numbers[at]: models[at] for at in range(count) if chances[:, at].any()}
    notes = [f"Recruitment is its model {' and '.join(map(str, used))}."]
    if used.keys() & {10, 11, 12, 13}:
        notes.append("The first year's deviation in recruitment is drawn, whatever the last one was.")
    if np.count_nonzero(chances.any(0)) == 1 and (only := next(iter(used.values()))).keys:
        return only, notes
    samples = [
        _mixture_sample([each.quantiles(ssb, at) for each in models], own) for at, own in enumerate(chances)
    ]
    notes.append("That becomes a sample with the same distribution, and no autocorrelation.")
    if any(each.depends_on_ssb for each in used.values()):
        notes.append(
            f"RECRUITS DO NOT FOLLOW THE SPAWNERS, as they do there: the sample is for {ssb:,.0f} t."
        )
    return models[0]._replace(
        keys={"model": "resampled", "values": reader.yearly_setting(samples)}, regimes=()
    ), notes


@frozen
class _RecruitmentReader:
    block: AgeproBlock
    recruit_unit_thousands: float
    ssb_unit_tonnes: float
    """In one of the file's units."""
    entry_years: range

    def read_model(self, number: int) -> AgeproRecruitment:
        if number == 9:
            self.block.fail("AGEPRO has no recruitment model 9")
        if number in (5, 6, 7, 8, 10, 11, 12, 13):
            return self._read_lognormal_model(number)
        if number in (16, 17, 18, 19):
            return self._read_regression_model(per_spawner=number < 18, is_logged=number % 2 == 1)
        return (
            self._read_markov_model()
            if number == 1
            else self._read_two_stage_model(number)
            if number in (4, 15)
            else self._read_empirical_model(number)
        )

    def yearly_setting(self, samples: Sequence[Array]) -> object:
        is_constant = all(np.array_equal(each, samples[0]) for each in samples)
        return samples[0] if is_constant else dict(zip(map(str, self.entry_years), samples, strict=True))

    def _read_recruits(self, count: int, *, per_spawner: bool = False) -> Array:
        values = self.block.read_row(count) * self.recruit_unit_thousands
        values = values / (self.block.read_row(count) * self.ssb_unit_tonnes) if per_spawner else values
        return (
            values if ((values >= 0) & (values < 1e30)).all() else self.block.fail("expected numbers above 0")
        )

    def _read_empirical_model(self, number: int) -> AgeproRecruitment:
        values = self._read_recruits(self.block.read_integers(1, 1)[0], per_spawner=number == 2)
        if number == 20:
            if len(values) < len(self.entry_years) - 1:
                self.block.fail("expected the recruits of each year")
            fixed = np.append(values, values[-1])
            series = {"model": "series", "values": dict(zip(map(str, self.entry_years), fixed, strict=False))}
            return AgeproRecruitment(
                lambda _, at: np.full(len(_QUANTILE_PROBABILITIES), fixed[at]), series, depends_on_ssb=False
            )
        if number == 3:
            draws = np.quantile(values, _QUANTILE_PROBABILITIES, method="inverted_cdf")
            return AgeproRecruitment(
                lambda *_: draws, {"model": "resampled", "values": values}, depends_on_ssb=False
            )
        draws = np.quantile(values, _QUANTILE_PROBABILITIES)
        if number == 2:
            return AgeproRecruitment(
                lambda ssb, _: draws * ssb, _settings_with_residuals("linear", "slope", draws)
            )
        if number == 21:
            hinge = self.block.read_row(1)[0] * self.ssb_unit_tonnes
            keys = {**_settings_with_residuals("hockey-stick", "plateau", draws), "breakpoint": hinge}
            return AgeproRecruitment(lambda ssb, _: draws * np.minimum(ssb / hinge, 1), keys)
        return AgeproRecruitment(lambda *_: draws, _resampled_settings(draws), depends_on_ssb=False)

    def _read_two_stage_model(self, number: int) -> AgeproRecruitment:
        counts, per_spawner = self.block.read_integers(2, 1), number == 4
        low, high = (
            np.quantile(self._read_recruits(count, per_spawner=per_spawner), _QUANTILE_PROBABILITIES)
            for count in counts
        )
        step = self.block.read_row(1)[0] * self.ssb_unit_tonnes
        below, above = (
            _settings_with_residuals("linear", "slope", each) if per_spawner else _resampled_settings(each)
            for each in (low, high)
        )
        return AgeproRecruitment(
            lambda ssb, _: (high if ssb > step else low) * (ssb if per_spawner else 1), below, [(step, above)]
        )

    def _read_markov_model(self) -> AgeproRecruitment:
        levels, classes = self.block.read_integers(2, 1)
        values, tops = self._read_recruits(levels), self.block.read_row(classes) * self.ssb_unit_tonnes
        rows = self.block.read_rows(classes, levels)
        if rows.min() < 0 or np.abs(rows.sum(1) - 1).max() > 0.01:
            self.block.fail("each row of chances should add up to 1")
        draws = [
            np.quantile(values, _QUANTILE_PROBABILITIES, method="inverted_cdf", weights=row) for row in rows
        ]
        regimes = [(top, _resampled_settings(each)) for top, each in zip(tops, draws[1:], strict=False)]
        return AgeproRecruitment(
            lambda ssb, _: draws[np.count_nonzero(tops[:-1] <= ssb)], _resampled_settings(draws[0]), regimes
        )

    def _read_lognormal_model(self, number: int) -> AgeproRecruitment:
        """Models 10 to 13 are 5 to 8 with autocorrelation. Their curves are medians."""
        form = number if number < 10 else number - 5
        *given, variance = self.block.read_row({5: 3, 6: 3, 7: 4, 8: 2}[form])
        sigma = variance if number == 8 else np.sqrt(variance)  # Model 8 alone gives the deviation itself.
        if not 0 <= sigma <= 10:
            self.block.fail("expected a variance from 0 to 100")
        noise: RecruitmentKeys = {"sigma": sigma, "around": "median"}
        noise = {**noise, "autocorrelation": self.block.read_row(2)[0]} if number >= 10 else noise
        errors, a, scale = (
            np.exp(sigma * _standard_normal_quantiles()),
            given[0] * self.recruit_unit_thousands,
            self.ssb_unit_tonnes,
        )
        if form == 5:
            b = given[1] * scale
            return AgeproRecruitment(
                lambda ssb, _: a * ssb / (b + ssb) * errors,
                {"model": "beverton-holt", "a": a, "b": b, **noise},
            )
        if form == 6:
            keys = {"model": "ricker", "a": a / scale, "b": given[1] / scale, **noise}
            return AgeproRecruitment(
                lambda ssb, _: a * ssb / scale * np.exp(-given[1] * ssb / scale) * errors, keys
            )
        if form == 7:
            return AgeproRecruitment(
                lambda ssb, _: a * ssb / scale / (1 + (ssb / scale / given[2]) ** given[1]) * errors
            )
        median = np.exp(given[0]) * self.recruit_unit_thousands
        return AgeproRecruitment(
            lambda *_: median * errors, {"model": "constant", "mean": median, **noise}, depends_on_ssb=False
        )

    def _read_regression_model(self, *, per_spawner: bool, is_logged: bool) -> AgeproRecruitment:
        listed, variance, intercept = self.block.read_row(3)
        slopes = self.block.read_row(count := self.block.require_integer(listed, 1))
        means = intercept + slopes @ self.block.read_rows(count, len(self.entry_years))
        values = means[:, None] + np.sqrt(variance) * _standard_normal_quantiles()
        values = np.exp(values - variance / 2) if is_logged else values
        if not ((values[:, -1] > 0) & (values[:, -1] < 1e30)).all():
            self.block.fail("its predictors give no recruits")
        # AGEPRO draws again when a draw is not above 0.
        draws = [
            np.quantile(each[each > 0], _QUANTILE_PROBABILITIES) * self.recruit_unit_thousands
            for each in values
        ]
        if not per_spawner:
            return AgeproRecruitment(lambda _, at: draws[at], depends_on_ssb=False)
        residuals = self.yearly_setting([np.log(_thin_sample(each) / draws[0].mean()) for each in draws])
        keys = {"model": "linear", "slope": draws[0].mean() / self.ssb_unit_tonnes, "residuals": residuals}
        return AgeproRecruitment(lambda ssb, at: draws[at] * ssb / self.ssb_unit_tonnes, keys)


def _standard_normal_quantiles() -> Array:
    return np.array([NormalDist().inv_cdf(chance) for chance in _QUANTILE_PROBABILITIES])


def _thin_sample(draws: Array) -> Array:
    """Fewer draws with the same mean."""
    return np.asarray(draws.reshape(SAMPLE_SIZE, -1).mean(1))


def _resampled_settings(draws: Array) -> RecruitmentKeys:
    return {"model": "resampled", "values": _thin_sample(draws)}


def _settings_with_residuals(model: str, level: str, draws: Array) -> RecruitmentKeys:
    residuals = np.log(np.maximum(_thin_sample(draws) / draws.mean(), 1e-9))
    return {"model": model, level: draws.mean(), "residuals": residuals}


def _mixture_sample(draws: Sequence[Array], chances: Array) -> Array:
    weights = np.repeat(chances, len(_QUANTILE_PROBABILITIES))
    return _thin_sample(
        np.quantile(np.concatenate(draws), _QUANTILE_PROBABILITIES, method="inverted_cdf", weights=weights)
    )
