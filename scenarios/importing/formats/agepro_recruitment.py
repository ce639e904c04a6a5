"""AGEPRO's recruitment models (Brodziak), by their numbers. One that we lack becomes a sample."""

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from attrs import frozen

from limanda.scenarios.importing.formats.agepro_input import Block
from limanda.sim.batch import Array

SAMPLE = 200
_CHANCES = (np.arange(10 * SAMPLE) + 0.5) / (10 * SAMPLE)

type Keys = Mapping[str, object]


class Model(NamedTuple):
    draws: Callable[[float, int], Array]
    """The recruits at evenly spaced chances, for some spawning biomass in the nth year."""
    keys: Keys | None = None
    """As a scenario has it, if it can."""
    regimes: Sequence[tuple[float, Keys]] = ()
    follows_spawners: bool = True


def read_recruitment(block: Block, count: int, entering: range, ssb: float) -> tuple[Model, list[str]]:
    """`entering` has the year in which each year's recruits enter, and `ssb` is that of the first year."""
    recruits, tonnes, _ = block.row(3)
    if min(recruits, tonnes) <= 0:
        block.fail("the factors for recruits and spawning biomass must be above 0")
    numbers, chances = block.wholes(count, 1, 21), block.rows(len(entering), count)
    if chances.min() < 0 or np.abs(chances.sum(1) - 1).max() > 0.01:
        block.fail("each year's chances of the models should add up to 1")
    reader = _Reader(block, recruits / 1000, tonnes, entering)
    models = [reader.model(number) for number in numbers]
    used = {numbers[at]: models[at] for at in range(count) if chances[:, at].any()}
    notes = [f"Recruitment is its model {' and '.join(map(str, used))}."]
    if used.keys() & {10, 11, 12, 13}:
        notes.append("The first year's deviation in recruitment is drawn, whatever the last one was.")
    if np.count_nonzero(chances.any(0)) == 1 and (only := next(iter(used.values()))).keys:
        return only, notes
    samples = [_mixed([each.draws(ssb, at) for each in models], own) for at, own in enumerate(chances)]
    notes.append("That becomes a sample with the same distribution, and no autocorrelation.")
    if any(each.follows_spawners for each in used.values()):
        notes.append(
            f"RECRUITS DO NOT FOLLOW THE SPAWNERS, as they do there: the sample is for {ssb:,.0f} t."
        )
    return models[0]._replace(
        keys={"model": "resampled", "values": reader.by_year(samples)}, regimes=()
    ), notes


@frozen
class _Reader:
    block: Block
    thousands: float
    tonnes: float
    """In one of the file's units."""
    entering: range

    def model(self, number: int) -> Model:
        if number == 9:
            self.block.fail("AGEPRO has no recruitment model 9")
        if number in (5, 6, 7, 8, 10, 11, 12, 13):
            return self._lognormal(number)
        if number in (16, 17, 18, 19):
            return self._predicted(per_spawner=number < 18, is_logged=number % 2 == 1)
        return (
            self._markov()
            if number == 1
            else self._in_two_stages(number)
            if number in (4, 15)
            else self._observed(number)
        )

    def by_year(self, samples: Sequence[Array]) -> object:
        is_constant = all(np.array_equal(each, samples[0]) for each in samples)
        return samples[0] if is_constant else dict(zip(map(str, self.entering), samples, strict=True))

    def _recruits(self, count: int, *, per_spawner: bool = False) -> Array:
        values = self.block.row(count) * self.thousands
        values = values / (self.block.row(count) * self.tonnes) if per_spawner else values
        return (
            values if ((values >= 0) & (values < 1e30)).all() else self.block.fail("expected numbers above 0")
        )

    def _observed(self, number: int) -> Model:
        values = self._recruits(self.block.wholes(1, 1)[0], per_spawner=number == 2)
        if number == 20:
            if len(values) < len(self.entering) - 1:
                self.block.fail("expected the recruits of each year")
            fixed = np.append(values, values[-1])
            series = {"model": "series", "values": dict(zip(map(str, self.entering), fixed, strict=False))}
            return Model(lambda _, at: np.full(len(_CHANCES), fixed[at]), series, follows_spawners=False)
        if number == 3:
            draws = np.quantile(values, _CHANCES, method="inverted_cdf")
            return Model(lambda *_: draws, {"model": "resampled", "values": values}, follows_spawners=False)
        draws = np.quantile(values, _CHANCES)
        if number == 2:
            return Model(lambda ssb, _: draws * ssb, _around("linear", "slope", draws))
        if number == 21:
            hinge = self.block.row(1)[0] * self.tonnes
            keys = {**_around("hockey-stick", "plateau", draws), "breakpoint": hinge}
            return Model(lambda ssb, _: draws * np.minimum(ssb / hinge, 1), keys)
        return Model(lambda *_: draws, _resampled(draws), follows_spawners=False)

    def _in_two_stages(self, number: int) -> Model:
        counts, per_spawner = self.block.wholes(2, 1), number == 4
        low, high = (
            np.quantile(self._recruits(count, per_spawner=per_spawner), _CHANCES) for count in counts
        )
        step = self.block.row(1)[0] * self.tonnes
        below, above = (
            _around("linear", "slope", each) if per_spawner else _resampled(each) for each in (low, high)
        )
        return Model(
            lambda ssb, _: (high if ssb > step else low) * (ssb if per_spawner else 1), below, [(step, above)]
        )

    def _markov(self) -> Model:
        levels, classes = self.block.wholes(2, 1)
        values, tops = self._recruits(levels), self.block.row(classes) * self.tonnes
        rows = self.block.rows(classes, levels)
        if rows.min() < 0 or np.abs(rows.sum(1) - 1).max() > 0.01:
            self.block.fail("each row of chances should add up to 1")
        draws = [np.quantile(values, _CHANCES, method="inverted_cdf", weights=row) for row in rows]
        regimes = [(top, _resampled(each)) for top, each in zip(tops, draws[1:], strict=False)]
        return Model(lambda ssb, _: draws[np.count_nonzero(tops[:-1] <= ssb)], _resampled(draws[0]), regimes)

    def _lognormal(self, number: int) -> Model:
        """Models 10 to 13 are 5 to 8 with autocorrelation. Their curves are medians."""
        form = number if number < 10 else number - 5
        *given, variance = self.block.row({5: 3, 6: 3, 7: 4, 8: 2}[form])
        sigma = variance if number == 8 else np.sqrt(variance)  # Model 8 alone gives the deviation itself.
        if not 0 <= sigma <= 10:
            self.block.fail("expected a variance from 0 to 100")
        noise: Keys = {"sigma": sigma, "around": "median"}
        noise = {**noise, "autocorrelation": self.block.row(2)[0]} if number >= 10 else noise
        errors, a, scale = np.exp(sigma * _deviates()), given[0] * self.thousands, self.tonnes
        if form == 5:
            b = given[1] * scale
            return Model(
                lambda ssb, _: a * ssb / (b + ssb) * errors,
                {"model": "beverton-holt", "a": a, "b": b, **noise},
            )
        if form == 6:
            keys = {"model": "ricker", "a": a / scale, "b": given[1] / scale, **noise}
            return Model(lambda ssb, _: a * ssb / scale * np.exp(-given[1] * ssb / scale) * errors, keys)
        if form == 7:
            return Model(lambda ssb, _: a * ssb / scale / (1 + (ssb / scale / given[2]) ** given[1]) * errors)
        median = np.exp(given[0]) * self.thousands
        return Model(
            lambda *_: median * errors, {"model": "constant", "mean": median, **noise}, follows_spawners=False
        )

    def _predicted(self, *, per_spawner: bool, is_logged: bool) -> Model:
        listed, variance, intercept = self.block.row(3)
        slopes = self.block.row(count := self.block.whole(listed, 1))
        means = intercept + slopes @ self.block.rows(count, len(self.entering))
        values = means[:, None] + np.sqrt(variance) * _deviates()
        values = np.exp(values - variance / 2) if is_logged else values
        if not ((values[:, -1] > 0) & (values[:, -1] < 1e30)).all():
            self.block.fail("its predictors give no recruits")
        # AGEPRO draws again when a draw is not above 0.
        draws = [np.quantile(each[each > 0], _CHANCES) * self.thousands for each in values]
        if not per_spawner:
            return Model(lambda _, at: draws[at], follows_spawners=False)
        residuals = self.by_year([np.log(_thinned(each) / draws[0].mean()) for each in draws])
        keys = {"model": "linear", "slope": draws[0].mean() / self.tonnes, "residuals": residuals}
        return Model(lambda ssb, at: draws[at] * ssb / self.tonnes, keys)


def _deviates() -> Array:
    return np.array([NormalDist().inv_cdf(chance) for chance in _CHANCES])


def _thinned(draws: Array) -> Array:
    """Fewer draws with the same mean."""
    return np.asarray(draws.reshape(SAMPLE, -1).mean(1))


def _resampled(draws: Array) -> Keys:
    return {"model": "resampled", "values": _thinned(draws)}


def _around(model: str, level: str, draws: Array) -> Keys:
    residuals = np.log(np.maximum(_thinned(draws) / draws.mean(), 1e-9))
    return {"model": model, level: draws.mean(), "residuals": residuals}


def _mixed(draws: Sequence[Array], chances: Array) -> Array:
    weights = np.repeat(chances, len(_CHANCES))
    return _thinned(np.quantile(np.concatenate(draws), _CHANCES, method="inverted_cdf", weights=weights))
