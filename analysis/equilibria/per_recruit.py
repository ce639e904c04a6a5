"""Calculates yield per recruit from a growth curve, by age or by length class (Chen 1997).

`PerRecruit` needs no scenario and runs no simulation. It follows one recruit through its classes with the
Baranov catch equation, and leaves the search for reference points to `EquilibriumCurves`.
"""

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
    """A yield-per-recruit model that follows one recruit through ages or through length classes.

    The recruit grows as L = linf (1 - exp(-k (t - t0))). A class has the length of its lower edge, and lasts
    as long as the fish takes to grow through it. Spawning biomass is the mature biomass summed over the
    recruit's life. Results are in the unit of `weight`.

    `weight` and the parameters after it may each be a number, a curve of length, or a list by class.

    Parameters
    ----------
    linf
        The asymptotic length.
    k
        The growth rate, per year.
    t0
        The age at which the growth curve has a length of 0, in years.
    ages
        The first and the last age, for results by age.
    length_edges
        The rising edges of the length classes, all below `linf`, for results by length.
    weight
        The weight of one fish.
    natural_mortality
        M, per year.
    selectivity
        The share of the fully selected F that a class suffers.
    landed_fraction
        The share of the catch that is landed. The rest is discarded, and dies.
    maturity
        The share of the fish that are mature.
    price
        The price of 1,000 units of weight, which is a tonne if weights are in kg.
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
        """Refuse a model without classes, or with ages or lengths that the growth curve does not reach."""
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
        """Calculate yield and spawning biomass per recruit at one or more levels of fishing.

        Parameters
        ----------
        f
            The fully selected fishing mortality per year: one value or several.
        by
            "age" or "length". It may be left out unless the model has both `ages` and `length_edges`.

        Returns
        -------
        DataFrame
            A row for each `f`, with `landings`, `discards`, `catch`, `revenue` and `ssb` per recruit.
        """
        with errors_under_key("f"):
            fs = np.array([NumberInRange(0)(value) for value in np.ravel(f).tolist()])
        return self._evaluate(fs, by).with_columns(pl.col("revenue") / 1000).rename({"fbar": "f"})

    def reference_points(
        self,
        *,
        by: AgeOrLength | None = None,
        counts: YieldType = "landings",
        spawning_ratios: Sequence[float] = (0.3, 0.4),
        recruitment: Recruitment | None = None,
    ) -> pl.DataFrame:
        """Find F0.1, Fmax, the F at each spawning ratio, and Fmsy.

        Parameters
        ----------
        by
            "age" or "length". It may be left out unless the model has both `ages` and `length_edges`.
        counts
            What counts as yield: "landings", or the whole "catch" with discards.
        spawning_ratios
            Shares of the unfished spawning biomass per recruit to find an F for. 0.3 gives F30.
        recruitment
            A constant recruitment or a model of spawning biomass. Fmsy needs one, and weights in kg.

        Returns
        -------
        DataFrame
            The table of `limanda.analysis.reference_points`, without `effort_multiple`. Its `fbar` is the
            fully selected F.
        """
        if recruitment is not None and (recruitment.driver == "eggs" or recruitment.tag == "series"):
            raise SettingError("expected a constant, or a model of spawning biomass", "recruitment")
        if recruitment is not None and getattr(recruitment, "steepness", None):
            recruitment = replace_fields(recruitment, per_recruit=self.at(0, by=by)["ssb"][0])
        curves = self.curves(by, counts, recruitment)
        return curves.reference_point_table(spawning_ratios).drop("effort_multiple")

    def surface(
        self, f: Sequence[float], first_capture: Sequence[float], *, by: AgeOrLength | None = None
    ) -> pl.DataFrame:
        """Calculate yield per recruit over a grid of F and length at first capture, as for yield isopleths.

        Parameters
        ----------
        f
            The fully selected fishing mortalities, per year.
        first_capture
            The lengths at first capture. A knife edge at each replaces the model's selectivity.
        by
            "age" or "length". It may be left out unless the model has both `ages` and `length_edges`.

        Returns
        -------
        DataFrame
            The columns of `at`, after a column `first_capture`.
        """
        if not np.size(first_capture):
            raise SettingError("expected one or more lengths", "first_capture")
        return pl.concat(
            replace_fields(self, selectivity=KnifeEdge(start=length))
            .at(f, by=by)
            .select(pl.lit(float(length)).alias("first_capture"), pl.all())
            for length in np.ravel(first_capture).tolist()
        )

    def curves(
        self, by: AgeOrLength | None, counts: YieldType = "landings", recruitment: Recruitment | None = None
    ) -> EquilibriumCurves:
        """Build the curves on which reference points are found. This method is for limanda's own use."""
        return EquilibriumCurves(lambda fs: self._evaluate(fs, by), F_GRID, counts, recruitment)

    @property
    def ways(self) -> list[AgeOrLength]:
        """The values that `by` can take for this model: "age", "length" or both."""
        classes: dict[AgeOrLength, object] = {"age": self.ages, "length": self.length_edges}
        return [by for by, given in classes.items() if given is not None]

    def _class_lengths_and_durations(self, by: AgeOrLength | None) -> tuple[Array, Array]:
        """Return the length of the fish in each class, and the years that the recruit spends there."""
        ways = self.ways
        if by not in ways and (by is not None or len(ways) > 1):
            raise SettingError(f"expected {' or '.join(map(repr, ways))}, got {by!r}", "by")
        if self.ages is not None and by != "length":
            ages = np.arange(self.ages[0], self.ages[1] + 1)
            return self.linf * -np.expm1(-self.k * (ages - self.t0)), np.ones(len(ages))
        edges = np.array(self.length_edges)
        return edges[:-1], -np.diff(np.log(self.linf - edges)) / self.k

    def _values_by_class(self, key: str, lengths: Array) -> Array:
        """Evaluate one setting for each class, given the classes' lengths."""
        value = getattr(self, key)
        if (
            isinstance(value, dict)
            or getattr(value, "by", None) == "age"
            or (isinstance(value, tuple) and len(value) != len(lengths))
        ):
            raise SettingError(f"expected a number, a curve of length, or a list of {len(lengths)}", key)
        context = ValueContext(NO_AREAS, 0, range(len(lengths)), 1, lengths[None, None])
        upper_limit = 1 if key in ("maturity", "landed_fraction") else np.inf
        return context.evaluate(value, key, upper_limit).ravel()

    def _evaluate(self, fs: Array, by: AgeOrLength | None) -> pl.DataFrame:
        """Sum the catch and spawning biomass of one recruit over its classes, with a row for each F."""
        lengths, durations = self._class_lengths_and_durations(by)
        weight, natural_mortality, selectivity, landed_fraction, maturity, price = (
            self._values_by_class(key, lengths) for key in _PER_CLASS_SETTINGS
        )
        # The arrays below are over (F, class). Adding 0 gives Z a column for every class.
        fishing_mortality = fs[:, None] * selectivity
        total_mortality = fishing_mortality + natural_mortality + 0 * durations
        fish_years = Baranov.from_mortality(np.ones(1), total_mortality, durations[None]).fish_years
        biomass_years = fish_years * weight
        caught = biomass_years * fishing_mortality
        landed = caught * landed_fraction
        landings = landed.sum(1)
        catch = caught.sum(1)
        return pl.DataFrame(
            {
                "fbar": fs,
                "landings": landings,
                "discards": catch - landings,
                "catch": catch,
                "revenue": (landed * price).sum(1),
                "ssb": (biomass_years * maturity).sum(1),
            }
        )
