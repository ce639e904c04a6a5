"""Estimates total mortality Z from mean length, by Beverton and Holt's estimator as Hart 2014 uses it.

The higher the mortality, the fewer fish live to grow large. In equilibrium, Z = k (linf - mean) / (mean -
lc), where the mean is over fish of the cut-off length lc or more. With k = 0.3, linf = 50 and lc = 30, a mean
length of 35 gives Z = 0.9 per year.

`length_mortality` reads a table and applies a `MeanLengthEstimator`. `smooth_forward`, `period_means` and
`closed_area_bound` work on its estimates.
"""

import warnings
from collections.abc import Iterable, Sequence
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
"""The columns of a table of estimates that hold results. The other columns identify the group."""


def require_unreserved_group_names(groups: Sequence[str], results: Sequence[str]) -> None:
    """Refuse to group by a column whose name the results also need."""
    if clashes := set(groups).intersection(results):
        raise InputError(f"cannot group by {clashes.pop()!r}, which is a column of the results; rename it")


@settings
class MeanLengthEstimator(Settings):
    """Beverton and Holt's estimator of Z, with its checked growth parameters, cut-offs and options.

    The fields are the parameters of `length_mortality`, which describes them.
    """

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
        """Estimate Z for each group of the sample at each cut-off, as `length_mortality` returns it."""
        require_unreserved_group_names(sample.group_columns, ("lc", *RESULT_COLUMNS))
        if self.bootstrap and (sample.fish["_count"] % 1 != 0).any():
            raise InputError(
                "the counts are not whole, so they are expanded numbers; a bootstrap needs real samples"
            )
        keys = sample.group_columns or ["_all"]  # Without groups, a constant column makes one group.
        fish = (
            sample.fish.with_columns(_all=0)
            .group_by(*keys, "_length")
            .agg(pl.col("_count").sum())
            .sort(*keys, "_length")
        )
        if fish.is_empty():
            raise InputError("the table has no measured fish")
        tables = [self._estimate_for_cut_off(fish, keys, lc) for lc in self.lc]
        table = pl.concat(tables).sort(*keys, "lc", nulls_last=True).drop("_all", strict=False)
        if len(self.lc) == 1 and not self.bins:
            return table.drop("lc")
        return table

    def _estimate_for_cut_off(self, fish: pl.DataFrame, keys: list[str], lc: float) -> pl.DataFrame:
        """Estimate Z for each group at one cut-off. `fish` has a row for each group and length."""
        length = pl.col("_length")
        count = pl.col("_count") * (length >= lc)  # Fish below the cut-off count as 0.
        if self.bins:
            # Move the cut-off to the lower edge of the first class counted, and lengths to their midpoints.
            labels = fish["_length"].unique().sort().to_numpy()
            if len(labels) < 2:
                raise InputError("the width of the length classes cannot be told from a single class")
            width = float(np.diff(labels).min())
            first_label = labels[0] + width * np.ceil((lc - labels[0]) / width - 1e-9)
            if self.bins == "midpoint":
                lc = first_label - width / 2
            else:
                lc = first_label
                length = length + width / 2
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
            groups = fish.select(*keys, _length=length, _count=count).partition_by(keys, maintain_order=True)
            lows, highs = np.array([self._bootstrap_interval(group, lc) for group in groups]).T
            has_z = pl.col("z").is_not_null()
            table = table.select(
                pl.exclude("note"),
                pl.when(has_z).then(pl.Series(lows, nan_to_null=True)).alias("z_low"),
                pl.when(has_z).then(pl.Series(highs, nan_to_null=True)).alias("z_high"),
                "note",
            )
        if (fish["_count"] % 1 == 0).all() and fish["_count"].sum() < 1e18:
            return table.with_columns(pl.col("n").cast(pl.Int64))
        return table

    def _bootstrap_interval(self, group: pl.DataFrame, lc: float) -> tuple[float, float]:
        """Find the central 95% of Z, by resampling the fish of one group.

        Z falls as the mean length rises, so the mean's upper percentile gives the lower limit of Z.
        """
        counts = group["_count"].to_numpy()
        lengths = group["_length"].to_numpy()
        size = int(counts.sum())
        if not size:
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
    """Estimate total mortality Z from mean length, for each group of fish and each cut-off.

    Z = k (linf - mean) / (mean - lc), where the mean is over the fish of length `lc` or more. The estimator
    assumes an equilibrium, so it lags behind a change in Z.

    Parameters
    ----------
    source
        A table of single fish or of counts by length, or a run with a survey that samples lengths.
    linf
        The asymptotic length of the von Bertalanffy growth curve, in the unit of the lengths.
    k
        The growth rate of that curve, per year.
    lc
        The cut-off, from which fish are taken to be fully selected: one length or several.
    by
        The columns to group by, such as "year".
    length
        The name of the column of lengths, if it is not obvious.
    count
        The name of the column of counts, if it is not obvious, or "none" for one fish in each row.
    bins
        "midpoint" or "lower-edge", if the lengths label classes. The cut-off then moves to the lower edge of
        the first class that is counted. By default, lengths are taken as they stand.
    bootstrap
        The number of resamples for a 95% interval, or 0 for no interval.
    seed
        The seed of the bootstrap's random numbers.

    Returns
    -------
    DataFrame
        The groups, the number of fish `n`, their `mean_length`, and `z` per year. Where Z cannot be estimated
        it is null, and `note` says why. Several cut-offs or `bins` add `lc`. A bootstrap adds `z_low` and
        `z_high`.
    """
    estimator = MeanLengthEstimator(
        linf=linf, k=k, lc=np.ravel(lc).tolist(), bins=bins, bootstrap=bootstrap, seed=seed
    )
    groups = [by] if isinstance(by, str) else (() if by is None else by)
    sample = read_length_frequencies(source, groups, length, count, estimator.linf)
    return estimator.estimate(sample)


def smooth_forward(estimates: pl.DataFrame, years: int = 3) -> pl.DataFrame:
    """Smooth yearly estimates of Z over each year and those after it, which offsets the estimator's lag.

    Parameters
    ----------
    estimates
        The result of `length_mortality`, with "year" among its groups.
    years
        The number of years in each mean. With 3, the value for 2000 is the mean of 2000 to 2002.

    Returns
    -------
    DataFrame
        The estimates with a column `z_smoothed`, which is null where one of the years has no estimate.
    """
    with errors_under_key("years"):
        NumberInRange(1, 100, is_integer=True)(years)
    groups = _group_columns(estimates)
    keys = [*groups, "year"]
    total = estimates["z"]
    for years_ahead in range(1, years):
        later = estimates.select(*groups, pl.col("year") - years_ahead, z_smoothed="z")
        aligned = estimates.select(keys).join(
            later, on=keys, how="left", nulls_equal=True, maintain_order="left"
        )
        total = total + aligned["z_smoothed"]
    return estimates.select(pl.exclude("note"), (total / years).alias("z_smoothed"), "note")


def period_means(estimates: pl.DataFrame, periods: Sequence[tuple[int, int]]) -> pl.DataFrame:
    """Average the yearly estimates of Z over periods of years.

    Parameters
    ----------
    estimates
        The result of `length_mortality`, with "year" among its groups.
    periods
        The first and the last year of each period, both included.

    Returns
    -------
    DataFrame
        A row for each group and `period`, with the mean `z` and the number of `years` that had an estimate.
    """
    groups = _group_columns(estimates)
    require_unreserved_group_names(groups, ("period", "years"))
    tables = []
    for first, last in _read_periods(periods):
        z_in_period = pl.col("z").filter(pl.col("year").is_between(first, last))
        labelled = estimates.with_columns(period=pl.lit(f"{first}-{last}"))
        tables.append(
            labelled.group_by(*groups, "period", maintain_order=True).agg(
                z=z_in_period.mean(), years=z_in_period.count()
            )
        )
    return pl.concat(tables).sort(groups, maintain_order=True) if groups else pl.concat(tables)


def closed_area_bound(closed_z: float | Sequence[float], open_z: float) -> tuple[float, float]:
    """Bound natural mortality M and fishing mortality F, from Z inside and outside a closed area.

    Fish cross the boundary and are caught outside, so each Z inside the closure is M or more (Hart 2014). A Z
    of 0.3 inside and 1.0 outside means that M is at most 0.3, and that F outside is at least 0.7.

    Parameters
    ----------
    closed_z
        Z inside the closure, per year. Give one value, or one for each cut-off, of which the lowest is used.
    open_z
        Z outside the closure, per year.

    Returns
    -------
    tuple
        The highest possible M, and the lowest possible F outside the closure.
    """
    with errors_under_key("Z"):
        closed_zs = list(closed_z) if isinstance(closed_z, Iterable) else [closed_z]
        if not closed_zs:
            raise InputError("expected one or more values from inside the closure, got none")
        non_negative = NumberInRange(0)
        highest_m = min(non_negative(z) for z in closed_zs)
        return highest_m, max(non_negative(open_z) - highest_m, 0.0)


def _read_periods(periods: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """Check that some periods are one or more pairs of years, and warn of any that is reversed."""
    try:
        pairs = [(first, last) for first, last in periods]
    except TypeError, ValueError:
        pairs = []
    if not pairs:
        raise SettingError(f"expected pairs of years, such as [(1996, 2000)], got {periods!r}", "periods")
    for first, last in pairs:
        if first > last:
            warnings.warn(f"the period {first}-{last} has no years; give its first year first", stacklevel=3)
    return pairs


def _group_columns(estimates: pl.DataFrame) -> list[str]:
    """Return the columns, other than the year, that tell one yearly series of estimates from another."""
    if "year" not in estimates.columns or not estimates["year"].dtype.is_integer():
        raise InputError('this needs estimates by year, in whole numbers: group by "year"')
    return [name for name in estimates.columns if name not in ("year", *RESULT_COLUMNS)]
