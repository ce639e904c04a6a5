"""Finds reference points on curves per recruit, wherever those come from."""

import math
from collections.abc import Callable, Sequence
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
type MultipleOrReason = float | str
"""A multiple of effort, or the reason why there is none."""

_OSCILLATION_NOTE = "fleets swing between areas for ever at this F, so the figures are rough means"
MAX_GRID_F = 20.0
F_GRID = 0.01 * np.expm1(np.linspace(0, math.log1p(MAX_GRID_F / 0.01), 301))


def require_yield_type(counts: str) -> None:
    if counts not in literal_values(YieldType):
        raise InputError(unknown_name_message("kind of yield", counts, literal_values(YieldType)))


@define(eq=False)
class EquilibriumCurves:
    """Smooth curves through figures per recruit. Points are found on them, and then worked out exactly.

    For multiples of effort, `evaluate` gives `fbar, landings, catch, revenue, ssb`, maybe `eggs, swinging`.
    """

    evaluate: Callable[[Array], pl.DataFrame]
    effort_multiples: Array
    yield_type: YieldType
    recruitment: Recruitment | None = None
    environment_factor: float = 1.0
    """The mean factor on recruitment."""
    note: str | None = None
    """What holds for every row."""
    per_recruit_values: pl.DataFrame = field(init=False)
    _yield_spline: Any = field(init=False)

    def __attrs_post_init__(self) -> None:
        require_yield_type(self.yield_type)
        self.per_recruit_values = self.evaluate(self.effort_multiples)
        self._yield_spline = self._fit_spline(self.yield_type)

    def f01(self) -> MultipleOrReason:
        """Where a further unit of effort adds a tenth of what the first one did."""
        slope = self._yield_spline.derivative()
        if not slope(0) > 0:
            return "nothing is yielded at any F"
        return self._find_first_root(
            lambda x: slope(x) - 0.1 * slope(0), "the yield curve never flattens that far"
        )

    def fmax(self) -> MultipleOrReason:
        return self._find_maximum(
            self._yield_spline, self.per_recruit_values[self.yield_type].to_numpy(), "yield per recruit"
        )

    def f_at_spawning_ratio(self, ratio: float) -> MultipleOrReason:
        with errors_under_key("spawning_ratios"):
            NumberInRange(0, 1, excludes_low=True)(ratio)
        ssb = self._fit_spline("ssb")
        if not ssb(0) > 0:
            return "the unfished stock has no spawners"
        return self._find_first_root(lambda x: ssb(x) - ratio * ssb(0), "no F brings spawners that low")

    def fmsy(self) -> MultipleOrReason:
        if self.recruitment is None:
            return "it needs a recruitment model"
        spawners = self._fit_spline(self.recruitment.driver or "ssb")
        if math.isinf(self._equilibrium_recruits(spawners(0))):
            return "recruitment has no density dependence, so the stock has no stable equilibrium"

        def total(x: float) -> float:
            return float(self._yield_spline(x) * self._equilibrium_recruits(max(float(spawners(x)), 0.0)))

        return self._find_maximum(
            total, np.array([total(x) for x in self.effort_multiples]), "equilibrium yield"
        )

    def reference_point_table(self, ratios: Sequence[float]) -> pl.DataFrame:
        found: dict[str, MultipleOrReason] = {"unfished": 0.0, "F0.1": self.f01(), "Fmax": self.fmax()}
        found |= {f"F{100 * ratio:g}": self.f_at_spawning_ratio(ratio) for ratio in ratios} | {
            "Fmsy": self.fmsy()
        }
        multiples = np.array([0.0 if isinstance(each, str) else each for each in found.values()])
        reasons = pl.Series(
            [f"none: {each}" if isinstance(each, str) else None for each in found.values()], dtype=pl.String
        )
        exists = pl.lit(reasons).is_null()
        return self.equilibrium_table(multiples, self.evaluate(multiples)).select(
            pl.Series("point", list(found)),
            pl.when(exists).then(pl.exclude("note")).name.keep(),
            note=pl.coalesce(reasons, "note"),
        )

    def equilibrium_table(self, multiples: Array, values: pl.DataFrame) -> pl.DataFrame:
        model, note = self.recruitment, None
        recruits = pl.Series([None] * len(multiples), dtype=pl.Float64)
        if model is not None:
            recruits = pl.Series(
                [self._equilibrium_recruits(each) for each in values[model.driver or "ssb"]], dtype=pl.Float64
            )
            note = pl.when(pl.lit(recruits).is_infinite()).then(
                pl.lit("the stock grows without limit at this F")
            )
            recruits = recruits.set(recruits.is_infinite(), None)
        unfished = self.per_recruit_values["ssb"][0]
        swings = pl.when(pl.col("swinging") if "swinging" in values else False).then(
            pl.lit(_OSCILLATION_NOTE)
        )
        return values.select(
            "fbar",
            yield_tonnes=pl.col(self.yield_type) * recruits,
            ssb=pl.col("ssb") * recruits,
            recruits=recruits,
            yield_per_recruit=self.yield_type,
            ssb_per_recruit="ssb",
            revenue_per_recruit=pl.col("revenue") / 1000,
            spawning_ratio=pl.col("ssb") / (unfished or pl.lit(None, pl.Float64)),
            effort_multiple=pl.Series(multiples),
            note=pl.coalesce(
                pl.lit(None, pl.String) if note is None else note, swings, pl.lit(self.note, pl.String)
            ),
        )

    def _fit_spline(self, column: str) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.effort_multiples, self.per_recruit_values[column].to_numpy())

    def _find_first_root(self, function: Callable[[Any], Any], otherwise: str) -> MultipleOrReason:
        from scipy.optimize import brentq

        below = np.flatnonzero(function(self.effort_multiples[1:]) <= 0)
        if not len(below):
            return otherwise
        return float(
            brentq(
                function,
                self.effort_multiples[below[0]],
                self.effort_multiples[below[0] + 1],
                xtol=1e-14 * self.effort_multiples[-1],
            )
        )

    def _find_maximum(self, function: Callable[[float], float], values: Array, what: str) -> MultipleOrReason:
        from scipy.optimize import minimize_scalar

        best = int(np.argmax(values))
        if values[best] <= 0:
            return f"{what} is 0 at any F"
        if values[-1] >= values[best] * (1 - 1e-7):
            return f"{what} has no maximum; it rises with F for as far as it was followed"
        bounds = self.effort_multiples[max(best - 1, 0)], self.effort_multiples[best + 1]
        return float(
            minimize_scalar(lambda x: -function(x), bounds=bounds, options={"xatol": 1e-10 * bounds[1]}).x
        )

    def _equilibrium_recruits(self, per_recruit: float) -> float:
        """The most recruits that just replace themselves, without deviations, in an average environment."""
        from scipy.optimize import brentq

        model = self.recruitment
        assert model is not None

        def surplus(recruits: float) -> float:
            expected = check_answer(model.expected(recruits * float(per_recruit), 0), model, "recruits", (1,))
            return max(model.floor, self.environment_factor * float(expected[0])) - recruits

        above = math.inf
        for recruits in np.logspace(14, -6, 21):
            if surplus(recruits) >= 0:
                return above if math.isinf(above) else float(brentq(surplus, recruits, above, rtol=1e-14))
            above = recruits
        return 0.0
