"""Total mortality from mean length, by Beverton and Holt's estimator as Hart 2014 uses it."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
import polars as pl

from limanda.analysis.lengths.samples import LengthFrequencies, read_length_frequencies
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.numbers import NonNegative, NumberInRange, Positive
from limanda.entities.parameters.settings import Settings, settings
from limanda.scenarios import Run
from limanda.scenarios.files.tables import TableSource
from limanda.sim import InputError

RESULT_COLUMNS = ("n", "mean_length", "z", "z_low", "z_high", "z_smoothed", "note")


def require_unreserved_group_names(groups: Sequence[str], results: Sequence[str]) -> None:
    for name in set(groups).intersection(results):
        raise InputError(f"cannot group by {name!r}, which is a column of the results; rename it")


@settings
class MeanLengthEstimator(Settings):
    linf: Positive
    k: Positive
    lc: Sequence[NonNegative]
    bins: Literal["midpoint", "lower-edge"] | None = None
    bootstrap: Annotated[int, NumberInRange(0, 1e6, is_integer=True)] = 0
    seed: Annotated[int, NumberInRange(0, is_integer=True)] = 0

    def _check(self) -> None:
        if not self.lc or max(self.lc) >= self.linf:
            raise SettingError(
                f"expected cut-offs below linf ({self.linf:g}), in its unit, got {list(self.lc)}", "lc"
            )

    def estimate(self, sample: LengthFrequencies) -> pl.DataFrame:
        require_unreserved_group_names(sample.group_columns, ("lc", *RESULT_COLUMNS))
        if self.bootstrap and (sample.fish["_count"] % 1 != 0).any():
            raise InputError(
                "the counts are not whole, so they are expanded numbers; a bootstrap needs real samples"
            )
        keys = sample.group_columns or ["_all"]
        fish = (
            sample.fish.with_columns(_all=0)
            .group_by(*keys, "_length")
            .agg(pl.col("_count").sum())
            .sort(*keys, "_length")
        )
        if fish.is_empty():
            raise InputError("the table has no measured fish")
        table = pl.concat(self._estimate_for_cut_off(fish, keys, lc) for lc in self.lc).sort(
            *keys, "lc", nulls_last=True
        )
        return table.drop("_all", *(["lc"] if len(self.lc) == 1 and not self.bins else []), strict=False)

    def _estimate_for_cut_off(self, fish: pl.DataFrame, keys: list[str], lc: float) -> pl.DataFrame:
        count, length = pl.col("_count") * (pl.col("_length") >= lc), pl.col("_length")
        if self.bins:
            labels = fish["_length"].unique().sort().to_numpy()
            if len(labels) < 2:
                raise InputError("the width of the length classes cannot be told from a single class")
            width = float(np.diff(labels).min())
            first = labels[0] + width * np.ceil((lc - labels[0]) / width - 1e-9)
            lc = first - width / 2 if self.bins == "midpoint" else first
            length = length + width / 2 if self.bins == "lower-edge" else length
        mean = pl.col("mean_length")
        note = (
            pl.when(pl.col("n") == 0)
            .then(pl.lit("no fish of length Lc or more"))
            .when(mean <= lc * (1 + 1e-12))
            .then(pl.lit("the mean length is at Lc"))
            .when(mean >= self.linf)
            .then(pl.lit("the mean length is at or beyond Linf"))
        )
        z = pl.when(note.is_null()).then(self.k * (self.linf - mean) / (mean - lc))
        table = fish.group_by(keys, maintain_order=True).agg(
            n=count.sum(), mean_length=pl.when(count.sum() > 0).then((count * length).sum() / count.sum())
        )
        table = table.select(*keys, pl.lit(float(lc)).alias("lc"), "n", mean, z=z, note=note)
        if self.bootstrap:
            parts = fish.select(*keys, _length=length, _count=count).partition_by(keys, maintain_order=True)
            bounds = np.array([self._bootstrap_interval(part, lc) for part in parts]).T
            table = table.select(
                pl.exclude("note"),
                *(
                    pl.when(pl.col("z").is_not_null()).then(pl.Series(each, nan_to_null=True)).alias(name)
                    for name, each in zip(("z_low", "z_high"), bounds, strict=True)
                ),
                "note",
            )
        return (
            table.with_columns(pl.col("n").cast(pl.Int64))
            if (fish["_count"] % 1 == 0).all() and fish["_count"].sum() < 1e18
            else table
        )

    def _bootstrap_interval(self, part: pl.DataFrame, lc: float) -> tuple[float, float]:
        """The central 95% of Z. It falls as the mean rises, so the mean's percentiles give it."""
        counts, lengths = part["_count"].to_numpy(), part["_length"].to_numpy()
        if not (size := int(counts.sum())):
            return np.nan, np.nan
        random = np.random.default_rng(self.seed)
        means = [random.multinomial(size, counts / size) @ lengths / size for _ in range(self.bootstrap)]
        low, high = (
            max(self.k * (self.linf - mean) / (mean - lc), 0) if mean > lc else np.nan
            for mean in np.quantile(means, [0.975, 0.025])
        )
        return low, high


def length_mortality(
    source: TableSource | Run,
    *,
    linf: float,
    k: float,
    lc: float | Sequence[float],
    by: str | Sequence[str] = (),
    length: str | None = None,
    count: str | None = None,
    bins: Literal["midpoint", "lower-edge"] | None = None,
    bootstrap: int = 0,
    seed: int = 0,
) -> pl.DataFrame:
    """Z = k (linf - mean) / (mean - lc) over the fish of length `lc` or more, for each group and cut-off.

    `source` is a table of single fish or of counts, or a run with a sampling survey. `length` and `count`
    name its columns where they are not obvious. Lengths are taken as they stand, unless `bins` says that they
    label classes; the cut-off is then the lower edge of the first class that is counted. `bootstrap` is a
    number of resamples for a 95% interval. Where Z cannot be had it is null, and `note` says why.
    """
    estimator = MeanLengthEstimator(
        linf=linf, k=k, lc=np.ravel(lc).tolist(), bins=bins, bootstrap=bootstrap, seed=seed
    )
    return estimator.estimate(
        read_length_frequencies(source, [by] if isinstance(by, str) else by, length, count, estimator.linf)
    )


def smooth_forward(estimates: pl.DataFrame, years: int = 3) -> pl.DataFrame:
    """Add `z_smoothed`: the mean of each year and those after it, which offsets the estimator's lag.

    It is null where one of those years has no estimate.
    """
    with errors_under_key("years"):
        NumberInRange(1, 100, is_integer=True)(years)
    keys = [*_group_columns(estimates), "year"]
    later = (
        estimates.select(keys).join(
            estimates.select(*keys[:-1], pl.col("year") - ahead, z_smoothed="z"),
            on=keys,
            how="left",
            nulls_equal=True,
            maintain_order="left",
        )["z_smoothed"]
        for ahead in range(1, years)
    )
    return estimates.select(
        pl.exclude("note"), (sum(later, estimates["z"]) / years).alias("z_smoothed"), "note"
    )


def period_means(estimates: pl.DataFrame, periods: Sequence[tuple[int, int]]) -> pl.DataFrame:
    """The mean of the yearly Z from the first to the last year of each period, and how many `years`
    had one.
    """
    groups, z = _group_columns(estimates), pl.col("z")
    require_unreserved_group_names(groups, ("period", "years"))
    tables = []
    for first, last in periods:
        within = z.filter(pl.col("year").is_between(first, last))
        labelled = estimates.with_columns(period=pl.lit(f"{first}-{last}"))
        tables.append(
            labelled.group_by(*groups, "period", maintain_order=True).agg(
                z=within.mean(), years=within.count()
            )
        )
    return pl.concat(tables).sort(groups, maintain_order=True) if groups else pl.concat(tables)


def closed_area_bound(closed_z: float | Sequence[float], open_z: float) -> tuple[float, float]:
    """The most that M can be, and the least that F outside the closure can then be.

    Fish cross the boundary, so each Z inside it is M or more. Give one for each cut-off; the lowest binds.
    """
    with errors_under_key("Z"):
        most = min(map(NumberInRange(0), [closed_z] if isinstance(closed_z, float | int) else closed_z))
        return most, max(NumberInRange(0)(open_z) - most, 0.0)


def _group_columns(estimates: pl.DataFrame) -> list[str]:
    if "year" not in estimates.columns or not estimates["year"].dtype.is_integer():
        raise InputError('this needs estimates by year, in whole numbers: group by "year"')
    return [name for name in estimates.columns if name not in ("year", *RESULT_COLUMNS)]
