"""How uncertain parameters spread yield per recruit and its reference points (Chen 1997)."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import polars as pl
from attrs import frozen

from limanda.analysis.equilibria.per_recruit import PerRecruit
from limanda.entities import Power
from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.keys import scale_setting, value_at, with_values_at_keys
from limanda.entities.parameters.numbers import NumberInRange, read_each
from limanda.sim import InputError
from limanda.sim.batch import Array

_STATISTICS = ["yield_per_recruit", "f01", "fmax"]
_MAX_DRAW_ATTEMPTS = 2000


@frozen(eq=False, repr=False)
class MonteCarlo:
    """`draws` has the yield per recruit, F0.1 and Fmax of each draw, `by` age and by length."""

    draws: pl.DataFrame

    @property
    def summary(self) -> pl.DataFrame:
        """The median, the CV in percent, and the 5th and 95th percentiles. `n` counts draws with a value."""
        value = pl.col("value")
        return (
            self.draws.unpivot(_STATISTICS, index="by", variable_name="statistic")
            .group_by("by", "statistic", maintain_order=True)
            .agg(
                median=value.median(),
                cv=100 * value.std() / value.mean(),
                low=value.quantile(0.05, "linear"),
                high=value.quantile(0.95, "linear"),
                n=value.count(),
            )
        )

    @property
    def relative_difference(self) -> pl.DataFrame:
        """100 (by age - by length) / by length, for each draw."""
        by_age, by_length = (self.draws.filter(by=by).select(_STATISTICS) for by in ("age", "length"))
        if by_age.is_empty() or by_length.is_empty():
            raise InputError("the relative difference index needs a model with both ages and length_edges")
        return (by_age / by_length - 1) * 100

    def __repr__(self) -> str:
        return f"Monte Carlo of {self.draws['draw'].n_unique():,} draws\n{self.summary}"


def monte_carlo(
    model: PerRecruit,
    f: float,
    *,
    growth_sigma: float = 0.0,
    weight_sigma: float = 0.0,
    sigmas: Mapping[str, float] | None = None,
    within: float = 0.3,
    draws: int = 100,
    seed: int = 0,
) -> MonteCarlo:
    """Draw the parameters of a model many times.

    The growth and weight curves are fitted again to their own values at age, with lognormal errors, which
    keeps the correlation of their parameters. `sigmas` are lognormal errors by dotted key, or for "f". A draw
    that is not `within` that part of its nominal value is made again.
    """
    errors = read_each(
        {**(sigmas or {}), "growth_sigma": growth_sigma, "weight_sigma": weight_sigma}.items(),
        NumberInRange(0, 10),
    )
    with errors_under_key("draws"):
        NumberInRange(1, 1e6, is_integer=True)(draws)
    if (growth_sigma or weight_sigma) and (model.ages is None or model.ages[1] - model.ages[0] < 3):
        raise InputError("to fit growth or weight again, the model needs four ages or more")
    if weight_sigma and not isinstance(model.weight, Power):
        raise InputError("weight_sigma needs a weight that is a power curve")
    dice, rows = _ParameterSampler(np.random.default_rng(seed), within), []
    for draw in range(draws):
        factors = {key: dice.draw_factor(key, errors[key]) for key in sigmas or {}}
        changes = {
            key: scale_setting(value_at(model, key), factor, key)
            for key, factor in factors.items()
            if key != "f"
        }
        drawn = with_values_at_keys(
            model, changes | _refit_growth_and_weight(model, dice, growth_sigma, weight_sigma)
        )
        for by in model.ways:
            curves = drawn.curves(by)
            points = [None if isinstance(each, str) else each for each in (curves.f01(), curves.fmax())]
            rows.append((draw, by, drawn.at(f * factors.get("f", 1), by=by)["landings"][0], *points))
    schema = {"draw": pl.Int64, "by": pl.String} | dict.fromkeys(_STATISTICS, pl.Float64)
    return MonteCarlo(pl.DataFrame(rows, schema=schema, orient="row"))


@frozen
class _ParameterSampler:
    random: np.random.Generator
    max_relative_deviation: float

    def draw_factor(self, what: str, sigma: float) -> float:
        return float(self._draw_near_nominal(what, np.ones(1), lambda: self.random.lognormal(0, sigma, 1))[0])

    def refit_with_noise(
        self, what: str, curve: Callable[..., Array], x: Array, nominal: Array, sigma: float
    ) -> Array:
        from scipy.optimize import OptimizeWarning, curve_fit

        def fitted() -> Any:
            noisy = curve(x, *nominal) * self.random.lognormal(0, sigma, len(x))
            with (
                warnings.catch_warnings(action="ignore", category=OptimizeWarning),
                np.errstate(all="ignore"),
            ):
                try:
                    return curve_fit(curve, x, noisy, nominal, maxfev=300)[0]
                except RuntimeError:
                    return nominal * np.nan

        return self._draw_near_nominal(what, nominal, fitted)

    def _draw_near_nominal(self, what: str, nominal: Array, draw: Callable[[], Array]) -> Array:
        for _ in range(_MAX_DRAW_ATTEMPTS):
            values = draw()
            # No band can be drawn as a part of 0, so such a parameter is free.
            if np.all(
                (np.abs(values - nominal) <= self.max_relative_deviation * np.abs(nominal)) | (nominal == 0)
            ):
                return values
        raise InputError(
            f"none of {_MAX_DRAW_ATTEMPTS:,} draws of {what} came within "
            f"{self.max_relative_deviation:.0%}; raise within"
        )


def _von_bertalanffy_length(age: Array, linf: float, k: float, t0: float) -> Array:
    return np.asarray(-linf * np.expm1(-k * (age - t0)))


def _refit_growth_and_weight(
    model: PerRecruit, dice: _ParameterSampler, growth_sigma: float, weight_sigma: float
) -> dict[str, object]:
    changes: dict[str, object] = {}
    if model.ages is None:
        return changes
    ages, nominal = np.arange(model.ages[0], model.ages[1] + 1.0), np.array([model.linf, model.k, model.t0])
    if growth_sigma:
        linf, k, t0 = dice.refit_with_noise(
            "growth", _von_bertalanffy_length, ages, nominal, growth_sigma
        ).tolist()
        changes |= {"linf": linf, "k": k, "t0": min(t0, model.ages[0])}
        if model.length_edges:
            changes["length_edges"] = [edge for edge in model.length_edges if edge < linf]
    if weight_sigma and isinstance(model.weight, Power):
        power = np.array([model.weight.a, model.weight.b])
        a, b = dice.refit_with_noise(
            "weight", lambda x, a, b: a * x**b, _von_bertalanffy_length(ages, *nominal), power, weight_sigma
        ).tolist()
        changes["weight"] = Power(a=a, b=b)
    return changes
