"""How often and when something happens over an ensemble."""

from collections.abc import Sequence

import polars as pl

from limanda.sim.errors import InputError, unknown
from limanda.sim.events import EventKind, class_of
from limanda.sim.record.columns import unused


def frequency(events: pl.LazyFrame, kind: EventKind, by: Sequence[str], replicates: int) -> pl.DataFrame:
    date = pl.col("date")
    known = {"year": date.dt.year().cast(pl.Int64), "month": date.dt.month().cast(pl.Int64)}
    known |= {name: pl.col(name) for name in ("entity", *kind.fields)}
    for name in by:
        if name not in known:
            raise InputError(unknown(f"field of {kind.name} events", name, known))
    keys = {"entity": pl.col("entity")} | {name: known[name] for name in by}
    is_repeated = (event := class_of(kind)) is not None and event._is_repeated
    count, first = pl.col("id"), pl.col("date").cast(pl.Int32)
    results = {
        "replicates": pl.len().cast(pl.Int64),
        "share": pl.len() / replicates,
        "times": count.sum() / replicates,
        "earliest": first.min().cast(pl.Date),
        "median": first.median().floor().cast(pl.Int32).cast(pl.Date),
        "latest": first.max().cast(pl.Date),
    }
    return (
        events.select("replicate", "date", "time", **keys)
        .group_by("replicate", *keys)
        .agg(date.min(), id=pl.col("time").n_unique() if is_repeated else pl.len())
        .group_by(*keys)
        .agg(each.alias(unused(name, keys)) for name, each in results.items())
        .sort(*keys, nulls_last=True)
        .collect(engine="streaming")
    )
