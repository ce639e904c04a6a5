"""Yield per recruit from a growth curve, by age or by length class (Chen 1997)."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import polars as pl

from limanda.analysis.equilibria.points import F_GRID, EquilibriumCurves, YieldType
from limanda.entities import KnifeEdge
from limanda.entities.biology.recruitment import Recruitment
from limanda.entities.biology.stock import Age
from limanda.entities.catch_equation import Baranov
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.names import NO_AREAS
from limanda.entities.parameters.numbers import NonNegative, NumberInRange, Positive
from limanda.entities.parameters.settings import Settings, replace_fields, settings
from limanda.entities.parameters.values import ByAge, ShareByAge, ValueContext
from limanda.sim.batch import Array

type AgeOrLength = Literal["age", "length"]
_PER_CLASS_SETTINGS = ("weight", "natural_mortality", "selectivity", "landed_fraction", "maturity", "price")


@settings
class PerRecruit(Settings):
    """One recruit growing as L = linf (1 - exp(-k (t - t0))), through `ages` or through length classes.

    A class is taken at its lower edge, and lasts as long as growth needs to cross it. The other values are
    numbers, curves of length, or lists by class. Results are in the unit of `weight`. Spawning biomass is
    the mature biomass that the recruit keeps up over time, and `price` is for 1,000 units of weight.
    """

    linf: Positive
    k: Positive
    t0: float = 0.0
    ages: tuple[Age, Age] | None = None
    length_edges: Sequence[NonNegative] | None = None
    weight: ByAge
    natural_mortality: ByAge
    selectivity: ByAge = 1.0
    landed_fraction: ShareByAge = 1.0
    maturity: ShareByAge = 1.0
    price: ByAge = 0.0

    def _check(self) -> None:
        if self.ages is None and self.length_edges is None:
            raise SettingError("give ages, length_edges, or both")
        if self.ages is not None and not self.t0 <= self.ages[0] <= self.ages[1]:
            raise SettingError(
                f"expected the first and the last age, from t0 up, got {list(self.ages)}", "ages"
            )
        edges = self.length_edges
        if edges is not None and (len(edges) < 2 or np.any(np.diff(edges) <= 0) or edges[-1] >= self.linf):
            raise SettingError("expected two or more rising lengths, all below linf", "length_edges")

    def at(self, f: float | Sequence[float] | Array, *, by: AgeOrLength | None = None) -> pl.DataFrame:
        """`landings, discards, catch, revenue` and `ssb` per recruit, for each fully selected F."""
        with errors_under_key("f"):
            fs = np.array([NumberInRange(0)(each) for each in np.ravel(f).tolist()])
        return self._evaluate(fs, by).with_columns(pl.col("revenue") / 1000).rename({"fbar": "f"})

    def reference_points(
        self,
        *,
        by: AgeOrLength | None = None,
        counts: YieldType = "landings",
        spawning_ratios: Sequence[float] = (0.3, 0.4),
        recruitment: Recruitment | None = None,
    ) -> pl.DataFrame:
        """As `limanda.analysis.reference_points`. Fmsy needs a `recruitment` model, and weights in kg."""
        if recruitment is not None and (recruitment.driver == "eggs" or recruitment.tag == "series"):
            raise SettingError("expected a constant, or a model of spawning biomass", "recruitment")
        if recruitment is not None and getattr(recruitment, "steepness", None):
            recruitment = replace_fields(recruitment, per_recruit=self.at(0, by=by)["ssb"][0])
        return (
            self.curves(by, counts, recruitment)
            .reference_point_table(spawning_ratios)
            .drop("effort_multiple")
        )

    def surface(
        self, f: Sequence[float], first_capture: Sequence[float], *, by: AgeOrLength | None = None
    ) -> pl.DataFrame:
        """`at`, for a knife-edge gear at each length of first capture."""
        return pl.concat(
            replace_fields(self, selectivity=KnifeEdge(start=length))
            .at(f, by=by)
            .select(pl.lit(float(length)).alias("first_capture"), pl.all())
            for length in first_capture
        )

    def curves(
        self, by: AgeOrLength | None, counts: YieldType = "landings", recruitment: Recruitment | None = None
    ) -> EquilibriumCurves:
        """For limanda's own use."""
        return EquilibriumCurves(lambda fs: self._evaluate(fs, by), F_GRID, counts, recruitment)

    @property
    def ways(self) -> list[AgeOrLength]:
        """The values that `by` can take."""
        classes: dict[AgeOrLength, object] = {"age": self.ages, "length": self.length_edges}
        return [by for by, given in classes.items() if given is not None]

    def _class_lengths_and_durations(self, by: AgeOrLength | None) -> tuple[Array, Array]:
        """The length of each class, and the years spent in it."""
        given = self.ways
        if by not in given and (by is not None or len(given) > 1):
            raise SettingError(f"expected {' or '.join(map(repr, given))}, got {by!r}", "by")
        if self.ages is not None and by != "length":
            ages = np.arange(self.ages[0], self.ages[1] + 1)
            return self.linf * -np.expm1(-self.k * (ages - self.t0)), np.ones(len(ages))
        edges = np.array(self.length_edges)
        return edges[:-1], -np.diff(np.log(self.linf - edges)) / self.k

    def _evaluate(self, fs: Array, by: AgeOrLength | None) -> pl.DataFrame:
        lengths, years = self._class_lengths_and_durations(by)
        cells, values = ValueContext(NO_AREAS, 0, range(len(lengths)), 1, lengths[None, None]), []
        for key in _PER_CLASS_SETTINGS:
            value = getattr(self, key)
            if (
                isinstance(value, dict)
                or getattr(value, "by", None) == "age"
                or (isinstance(value, tuple) and len(value) != len(lengths))
            ):
                raise SettingError(f"expected a number, a curve of length, or a list of {len(lengths)}", key)
            values.append(
                cells.evaluate(value, key, 1 if key in ("maturity", "landed_fraction") else np.inf).ravel()
            )
        weight, natural, selectivity, landed, maturity, price = values
        fishing = fs[:, None] * selectivity
        lived = (
            Baranov.from_mortality(np.ones(1), fishing + natural + 0 * years, years[None]).fish_years * weight
        )
        caught = lived * fishing
        landings, catch = (caught * landed).sum(1), caught.sum(1)
        return pl.DataFrame(
            {
                "fbar": fs,
                "landings": landings,
                "discards": catch - landings,
                "catch": catch,
                "revenue": (caught * landed * price).sum(1),
                "ssb": (lived * maturity).sum(1),
            }
        )
