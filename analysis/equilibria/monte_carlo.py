"""Simulates how uncertain parameters spread yield per recruit, F0.1 and Fmax (Chen 1997).

`monte_carlo` draws the parameters of a `PerRecruit` model many times with a `_ParameterSampler`, and returns
the results of all draws as a `MonteCarlo`. The *nominal* value of a parameter is the one that the model has.
"""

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
from limanda.sim.batch import Array, as_array

_STATISTICS = ["yield_per_recruit", "f01", "fmax"]
_MAX_DRAW_ATTEMPTS = 2000


@frozen(eq=False, repr=False)
class MonteCarlo:
    """The yield per recruit, F0.1 and Fmax under each draw of a model's parameters."""

    draws: pl.DataFrame
    """A row for each `draw`, `by` age and by length, with `yield_per_recruit`, `f01` and `fmax`.

    A reference point that does not exist in a draw is null.
    """

    @property
    def summary(self) -> pl.DataFrame:
        """The distribution of each statistic over the draws, by age and by length.

        The columns are the `median`, the coefficient of variation `cv` in percent, and the 5th and 95th
        percentiles `low` and `high`. `n` counts the draws that have a value.
        """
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
        """Chen's relative difference index for each draw: 100 (by age - by length) / by length."""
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
    """Draw the parameters of a per-recruit model many times, and find its yield and reference points.

    The parameters of growth and weight are not drawn one by one. Lognormal errors are put on each curve's
    values at age, and the curve is fitted to those again, which keeps the correlation between its parameters.

    Parameters
    ----------
    model
        The model with its nominal parameters.
    f
        The fully selected fishing mortality, per year, at which to give yield per recruit.
    growth_sigma, weight_sigma
        The standard deviation of the logarithm of length at age, and of weight at age.
    sigmas
        The standard deviation of the logarithm of other parameters, by dotted key such as
        "selectivity.midpoint". The key "f" stands for `f`.
    within
        How far a parameter may lie from its nominal value, as a share of that value. A draw that lies
        further away is made again.
    draws
        The number of draws.
    seed
        The seed of the random numbers.

    Returns
    -------
    MonteCarlo
        The results of the `draws`, with their `summary`.
    """
    checked_sigmas = read_each(
        {**(sigmas or {}), "growth_sigma": growth_sigma, "weight_sigma": weight_sigma}.items(),
        NumberInRange(0, 10),
    )
    with errors_under_key("draws"):
        NumberInRange(1, 1e6, is_integer=True)(draws)
    if (growth_sigma or weight_sigma) and (model.ages is None or model.ages[1] - model.ages[0] < 3):
        raise InputError("to fit growth or weight again, the model needs four ages or more")
    if weight_sigma and not isinstance(model.weight, Power):
        raise InputError("weight_sigma needs a weight that is a power curve")
    sampler = _ParameterSampler(np.random.default_rng(seed), within)
    rows = []
    for draw in range(draws):
        factors = {key: sampler.draw_factor(key, checked_sigmas[key]) for key in sigmas or {}}
        changes = {
            key: scale_setting(value_at(model, key), factor, key)
            for key, factor in factors.items()
            if key != "f"
        }
        changes |= _refit_growth_and_weight(model, sampler, growth_sigma, weight_sigma)
        drawn = with_values_at_keys(model, changes)
        for by in model.ways:
            curves = drawn.curves(by)
            points = [None if isinstance(point, str) else point for point in (curves.f01(), curves.fmax())]
            yield_per_recruit = drawn.at(f * factors.get("f", 1), by=by)["landings"][0]
            rows.append((draw, by, yield_per_recruit, *points))
    schema = {"draw": pl.Int64, "by": pl.String} | dict.fromkeys(_STATISTICS, pl.Float64)
    return MonteCarlo(pl.DataFrame(rows, schema=schema, orient="row"))


@frozen
class _ParameterSampler:
    """Draws parameters with lognormal errors, and rejects draws that are too far from the nominal values.

    In each method, `name` says what is being drawn, for the error that is raised if no draw is accepted.
    """

    random: np.random.Generator
    max_relative_deviation: float
    """The furthest that a parameter may stray: 0.3 allows 70% to 130% of its nominal value."""

    def draw_factor(self, name: str, sigma: float) -> float:
        """Draw a lognormal factor with a median of 1, by which to multiply a parameter."""
        factors = self._draw_near_nominal(name, np.ones(1), lambda: self.random.lognormal(0, sigma, 1))
        return float(factors[0])

    def refit_with_noise(
        self, name: str, curve: Callable[..., Array], x: Array, nominal: Array, sigma: float
    ) -> Array:
        """Draw the parameters of `curve(x, *parameters)`, by fitting it to noisy copies of its values."""
        from scipy.optimize import OptimizeWarning, curve_fit

        def fit_once() -> Any:
            """Fit one noisy copy. A fit that does not converge gives NaN, so that it is rejected."""
            noisy = curve(x, *nominal) * self.random.lognormal(0, sigma, len(x))
            with (
                warnings.catch_warnings(action="ignore", category=OptimizeWarning),
                np.errstate(all="ignore"),
            ):
                try:
                    return curve_fit(curve, x, noisy, p0=nominal, maxfev=300)[0]
                except RuntimeError:
                    return nominal * np.nan

        return self._draw_near_nominal(name, nominal, fit_once)

    def _draw_near_nominal(self, name: str, nominal: Array, draw: Callable[[], Array]) -> Array:
        """Call `draw` until all of its values are close enough to the nominal values."""
        for _ in range(_MAX_DRAW_ATTEMPTS):
            values = draw()
            is_close = np.abs(values - nominal) <= self.max_relative_deviation * np.abs(nominal)
            # A relative limit means nothing for a nominal value of 0, so such a parameter is left free.
            if np.all(is_close | (nominal == 0)):
                return values
        raise InputError(
            f"none of {_MAX_DRAW_ATTEMPTS:,} draws of {name} came within "
            f"{self.max_relative_deviation:.0%}; raise within"
        )


def _von_bertalanffy_length(age: Array, linf: float, k: float, t0: float) -> Array:
    """Return the length at age, linf (1 - exp(-k (age - t0)))."""
    return as_array(-linf * np.expm1(-k * (age - t0)))


def _refit_growth_and_weight(
    model: PerRecruit, sampler: _ParameterSampler, growth_sigma: float, weight_sigma: float
) -> dict[str, object]:
    """Draw new growth and weight curves, and return the changes to the model's settings by key."""
    changes: dict[str, object] = {}
    if model.ages is None:
        return changes
    ages = np.arange(model.ages[0], model.ages[1] + 1.0)
    nominal_growth = np.array([model.linf, model.k, model.t0])
    if growth_sigma:
        linf, k, t0 = sampler.refit_with_noise(
            "growth", _von_bertalanffy_length, ages, nominal_growth, growth_sigma
        ).tolist()
        changes |= {"linf": linf, "k": k, "t0": min(t0, model.ages[0])}
        if model.length_edges:
            changes["length_edges"] = [edge for edge in model.length_edges if edge < linf]
    if weight_sigma and isinstance(model.weight, Power):
        lengths = _von_bertalanffy_length(ages, *nominal_growth)
        nominal_weight = np.array([model.weight.a, model.weight.b])
        a, b = sampler.refit_with_noise(
            "weight", lambda x, a, b: a * x**b, lengths, nominal_weight, weight_sigma
        ).tolist()
        changes["weight"] = Power(a=a, b=b)
    return changes
