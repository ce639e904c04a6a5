"""Chooses the few replicates that a reader of the report can look at one by one."""

import polars as pl

from limanda.analysis.comparison import Comparison
from limanda.scenarios.metrics import SSB


def choose_featured_replicates(comparison: Comparison, requested: int | None) -> dict[str, int]:
    """Give the numbers of the "Median", "Worst" and "Best" replicates, and of any that the user has "Chosen".

    Replicates are ranked by their mean spawning stock biomass (SSB). Each SSB is first divided by the mean of
    all replicates, so that every scenario and stock counts alike. A single replicate is labelled "Only".
    """
    baseline = comparison._baseline
    chosen = {}
    if requested is not None:
        # Filtering the log checks that the run has such a replicate.
        chosen["Chosen"] = baseline.log.filter(replicate=[requested]).replicates[0]
    if len(baseline.replicates) == 1:
        return {"Only": baseline.replicates[0]}

    ssb = pl.col("ssb")
    relative_ssb = pl.concat(
        run.annual.group_by("replicate", "stock", maintain_order=True)
        .agg(ssb=SSB.mean())
        .select("replicate", (ssb / ssb.mean().over("stock")).fill_nan(0))
        for run in comparison.runs.values()
    )
    is_in_baseline = pl.col("replicate").is_in(list(baseline.replicates))
    means = relative_ssb.filter(is_in_baseline).group_by("replicate").mean()
    ranked = means.sort(ssb.round(12), "replicate")["replicate"]
    return {"Median": ranked[(len(ranked) - 1) // 2], "Worst": ranked[0], "Best": ranked[-1]} | chosen
