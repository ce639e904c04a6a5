"""Finds reference points, such as F0.1, Fmax and Fmsy, on curves of yield and spawners per recruit.

`EquilibriumCurves` does not know where its curves come from. `reference_points.py` supplies them by running a
scenario to equilibrium, and `PerRecruit` supplies them from a growth curve.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import polars as pl
from attrs import define, field

from limanda.entities.biology.recruitment import Recruitment
from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.numbers import NumberInRange
from limanda.entities.parameters.rule_answers import check_answer
from limanda.sim import InputError
from limanda.sim.annotations import literal_values
from limanda.sim.batch import Array
from limanda.sim.errors import unknown_name_message

type YieldType = Literal["landings", "catch"]
"""What counts as yield: the landings alone, or the whole catch with discards."""
type MultipleOrReason = float | str
"""The multiple of effort at a reference point, or the reason why that point does not exist."""

_OSCILLATION_NOTE = "fleets swing between areas for ever at this F, so the figures are rough means"
MAX_GRID_F = 20.0
_MAX_FIRST_STEP = 0.05
"""The most that spawners, or the catch for each unit of effort, may fall in one of the grid's first steps."""
_MAX_GRID_REFINEMENTS = 6


def _rising_grid(even_up_to: float, highest: float) -> Array:
    """Give 301 values from 0 to `highest`, about evenly spaced at first and then on a log scale."""
    return even_up_to * np.expm1(np.linspace(0, math.log1p(highest / even_up_to), 301))


F_GRID = _rising_grid(0.01, MAX_GRID_F)
"""The 301 values of F, from 0 to 20 per year, at which curves are evaluated. They are densest near 0."""


def require_yield_type(counts: str) -> None:
    if counts not in literal_values(YieldType):
        raise InputError(unknown_name_message("kind of yield", counts, literal_values(YieldType)))


@define(eq=False)
class EquilibriumCurves:
    """A stock's equilibrium yield and spawners against fishing effort, with their reference points.

    The values per recruit are evaluated once on a grid of effort, and joined by cubic splines. Each reference
    point is located on the splines, and then evaluated exactly at that effort.

    Effort is a *multiple*: 1 is the scenario's own effort, and 2 is twice that for every fleet. For a
    `PerRecruit` model, the multiple is the fully selected F itself.
    """

    evaluate: Callable[[Array], pl.DataFrame]
    """Takes multiples of effort, and returns a row of values per recruit for each.

    The columns are `fbar, landings, catch, revenue, ssb`. There may also be `eggs`, and `swinging`, which is
    true where the fleets never settle in their areas.
    """
    effort_multiples: Array
    """The grid of multiples, rising from 0. It is made denser near 0 if the curves are too steep there."""
    yield_type: YieldType
    recruitment: Recruitment | None = None
    """The stock-recruitment model. Without one there are values per recruit only, and no Fmsy."""
    environment_factor: float = 1.0
    """The mean factor by which the environment multiplies recruitment."""
    note: str | None = None
    """A remark for every row of the tables that has no remark of its own."""
    per_recruit_values: pl.DataFrame = field(init=False)
    """The result of `evaluate` on the grid."""
    _yield_spline: Any = field(init=False)

    def __attrs_post_init__(self) -> None:
        require_yield_type(self.yield_type)
        self.per_recruit_values = self.evaluate(self.effort_multiples)
        for _ in range(_MAX_GRID_REFINEMENTS):
            if not self._is_grid_too_coarse():
                break
            self.effort_multiples = _rising_grid(self.effort_multiples[1], self.effort_multiples[-1])
            self.per_recruit_values = self.evaluate(self.effort_multiples)
        self._yield_spline = self._fit_spline(self.yield_type)

    def f01(self) -> MultipleOrReason:
        """Find F0.1, where the slope of yield per recruit has fallen to a tenth of its slope at 0."""
        slope = self._yield_spline.derivative()
        if not slope(0) > 0:
            return "nothing is yielded at any F"
        return self._find_first_root(
            lambda x: slope(x) - 0.1 * slope(0), "the yield curve never flattens that far"
        )

    def fmax(self) -> MultipleOrReason:
        """Find Fmax, where yield per recruit is highest."""
        return self._find_maximum(
            self._yield_spline, self.per_recruit_values[self.yield_type].to_numpy(), "yield per recruit"
        )

    def f_at_spawning_ratio(self, ratio: float) -> MultipleOrReason:
        """Find where spawning biomass per recruit has fallen to `ratio` times its unfished value."""
        ssb = self._fit_spline("ssb")
        if not ssb(0) > 0:
            return "the unfished stock has no spawners"
        return self._find_first_root(lambda x: ssb(x) - ratio * ssb(0), "no F brings spawners that low")

    def fmsy(self) -> MultipleOrReason:
        """Find Fmsy, where yield per recruit times the equilibrium number of recruits is highest."""
        if self.recruitment is None:
            return "it needs a recruitment model"
        spawners = self._fit_spline(self.recruitment.driver or "ssb")
        if math.isinf(self._equilibrium_recruits(spawners(0))):
            return "recruitment has no density dependence, so the stock has no stable equilibrium"

        def equilibrium_yield(multiple: float) -> float:
            recruits = self._equilibrium_recruits(max(float(spawners(multiple)), 0.0))
            return float(self._yield_spline(multiple) * recruits)

        yields = np.array([equilibrium_yield(multiple) for multiple in self.effort_multiples])
        return self._find_maximum(equilibrium_yield, yields, "equilibrium yield")

    def reference_point_table(self, ratios: Sequence[float]) -> pl.DataFrame:
        """Tabulate the equilibria with no fishing and at F0.1, Fmax, each spawning ratio and Fmsy, in order.

        A point that does not exist has a row of nulls, with the reason in its `note`.
        """
        with errors_under_key("spawning_ratios"):
            listed = ratios if isinstance(ratios, Iterable) else [ratios]
            ratios = [NumberInRange(0, 1, excludes_low=True)(ratio) for ratio in listed]
        points: dict[str, MultipleOrReason] = {"unfished": 0.0, "F0.1": self.f01(), "Fmax": self.fmax()}
        points |= {f"F{100 * ratio:g}": self.f_at_spawning_ratio(ratio) for ratio in ratios}
        points["Fmsy"] = self.fmsy()
        multiples = np.array([0.0 if isinstance(point, str) else point for point in points.values()])
        reasons = pl.Series(
            [f"none: {point}" if isinstance(point, str) else None for point in points.values()],
            dtype=pl.String,
        )
        exists = pl.lit(reasons).is_null()
        return self.equilibrium_table(multiples, self.evaluate(multiples)).select(
            pl.Series("point", list(points)),
            pl.when(exists).then(pl.exclude("note")).name.keep(),
            note=pl.coalesce(reasons, "note"),
        )

    def equilibrium_table(self, multiples: Array, values: pl.DataFrame) -> pl.DataFrame:
        """Scale values per recruit up to the whole stock, with a row for each multiple of effort.

        `values` is the result of `evaluate` for `multiples`. `limanda.analysis.reference_points` describes
        the columns. The totals are null without a recruitment model, or where the stock has no equilibrium.
        """
        recruits = pl.Series([None] * len(multiples), dtype=pl.Float64)
        unbounded_note = pl.lit(None, pl.String)
        if self.recruitment is not None:
            spawners_per_recruit = values[self.recruitment.driver or "ssb"]
            recruits = pl.Series(
                [self._equilibrium_recruits(spawners) for spawners in spawners_per_recruit], dtype=pl.Float64
            )
            is_unbounded = pl.lit(recruits).is_infinite()
            unbounded_note = pl.when(is_unbounded).then(pl.lit("the stock grows without limit at this F"))
            recruits = recruits.set(recruits.is_infinite(), None)
        unfished_ssb = self.per_recruit_values["ssb"][0]
        is_oscillating = pl.col("swinging") if "swinging" in values else False
        oscillation_note = pl.when(is_oscillating).then(pl.lit(_OSCILLATION_NOTE))
        return values.select(
            "fbar",
            yield_tonnes=pl.col(self.yield_type) * recruits,
            ssb=pl.col("ssb") * recruits,
            recruits=recruits,
            yield_per_recruit=self.yield_type,
            ssb_per_recruit="ssb",
            revenue_per_recruit=pl.col("revenue") / 1000,
            spawning_ratio=pl.col("ssb") / (unfished_ssb or pl.lit(None, pl.Float64)),
            effort_multiple=pl.Series(multiples),
            note=pl.coalesce(unbounded_note, oscillation_note, pl.lit(self.note, pl.String)),
        )

    def _is_grid_too_coarse(self) -> bool:
        """Say whether the grid's first steps already take much of the stock.

        They do if the `fbar_ages` are hardly caught, so that a tiny Fbar is a high F at other ages.
        """
        ssb = self.per_recruit_values["ssb"].to_numpy()[:2]
        catch_rates = self.per_recruit_values["catch"].to_numpy()[1:3] / self.effort_multiples[1:3]
        return any(second < (1 - _MAX_FIRST_STEP) * first for first, second in (ssb, catch_rates))

    def _fit_spline(self, column: str) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.effort_multiples, self.per_recruit_values[column].to_numpy())

    def _find_first_root(self, function: Callable[[Any], Any], otherwise: str) -> MultipleOrReason:
        """Find the lowest multiple at which `function` falls to 0, or return the reason `otherwise`."""
        from scipy.optimize import brentq

        crossings = np.flatnonzero(function(self.effort_multiples[1:]) <= 0)
        if not len(crossings):
            return otherwise
        low = self.effort_multiples[crossings[0]]
        high = self.effort_multiples[crossings[0] + 1]
        return float(brentq(function, low, high, xtol=1e-14 * self.effort_multiples[-1]))

    def _find_maximum(
        self, function: Callable[[float], float], values: Array, quantity: str
    ) -> MultipleOrReason:
        """Find the multiple at which `function` is highest, or return the reason why there is no maximum.

        `values` holds the function's values on the grid, and `quantity` names the function in the reason.
        """
        from scipy.optimize import minimize_scalar

        best = int(np.argmax(values))
        if values[best] <= 0:
            return f"{quantity} is 0 at any F"
        if values[-1] >= values[best] * (1 - 1e-7):
            return f"{quantity} has no maximum; it rises with F for as far as it was followed"
        bounds = self.effort_multiples[max(best - 1, 0)], self.effort_multiples[best + 1]
        return float(
            minimize_scalar(lambda x: -function(x), bounds=bounds, options={"xatol": 1e-10 * bounds[1]}).x
        )

    def _equilibrium_recruits(self, per_recruit: float) -> float:
        """Find the highest recruitment, in thousands, whose spawners produce that same recruitment again.

        `per_recruit` is the spawning biomass or eggs of one recruit. The environment is average, and there is
        no process error. The result is 0 if the stock dies out, and infinite if it grows without limit.
        """
        from scipy.optimize import brentq

        model = self.recruitment
        assert model is not None

        def surplus(recruits: float) -> float:
            expected = check_answer(model.expected(recruits * float(per_recruit), 0), model, "recruits", (1,))
            return max(model.floor, self.environment_factor * float(expected[0])) - recruits

        # Step down by factors of ten until the recruits replace themselves, then solve within that step.
        too_many = math.inf
        for recruits in np.logspace(14, -6, 21):
            if surplus(recruits) >= 0:
                if math.isinf(too_many):
                    return math.inf
                return float(brentq(surplus, recruits, too_many, rtol=1e-14))
            too_many = recruits
        return 0.0
