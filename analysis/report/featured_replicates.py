"""The few replicates that a page can show one by one."""

import polars as pl

from limanda.analysis.comparison import Comparison
from limanda.scenarios.metrics import SSB


def choose_featured_replicates(comparison: Comparison, wanted: int | None) -> dict[str, int]:
    """By label. They are ranked by mean spawning biomass, in which every scenario and stock counts alike."""
    runs = list(comparison.runs.values())
    chosen = {} if wanted is None else {"Chosen": runs[0].log.filter(replicate=[wanted]).replicates[0]}
    if len(runs[0].replicates) == 1:
        return {"Only": runs[0].replicates[0]}
    ssb = pl.col("ssb")
    relative = pl.concat(
        run.annual.group_by("replicate", "stock", maintain_order=True)
        .agg(ssb=SSB.mean())
        .select("replicate", (ssb / ssb.mean().over("stock")).fill_nan(0))
        for run in runs
    )
    means = relative.filter(pl.col("replicate").is_in(list(runs[0].replicates))).group_by("replicate").mean()
    ranked = means.sort(ssb.round(12), "replicate")["replicate"]
    return {"Median": ranked[(len(ranked) - 1) // 2], "Worst": ranked[0], "Best": ranked[-1]} | chosen
