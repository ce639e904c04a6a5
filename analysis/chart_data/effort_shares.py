"""The data for charts of how a fleet's effort is spread over the areas.

`plot_effort` and the report both take a table from `effort_by_area`, and limit its number of areas with
`pool_minor_areas`.
"""

from collections.abc import Iterable, Sequence

import polars as pl

from limanda.scenarios import Run


def effort_by_area(run: Run, fleet: str) -> pl.DataFrame:
    """Give a fleet's effort in each replicate, year and area.

    `Run.fleets` repeats the effort for each stock that the fleet catches, so only the first stock is read.
    """
    first_stock = next(iter(run.settings["fleets"][fleet]["catches"]), None)
    return run.fleets.filter(fleet=fleet, stock=first_stock).select("replicate", "year", "area", "effort")


def pool_minor_areas(efforts: Sequence[pl.DataFrame], max_areas: int) -> tuple[list[str], list[pl.DataFrame]]:
    """Pool the areas with the least effort under one label, if there are more areas than a chart can show.

    `efforts` are results of `effort_by_area`, one for each scenario.

    Returns
    -------
    labels
        At most `max_areas` names of areas. If any are pooled, the last label is such as "5 other areas".
    tables
        The tables with a new column `place`, which is the position of each row's label.
    """
    totals = pl.concat(efforts).group_by("area", maintain_order=True).agg(pl.col("effort").sum())
    major = totals["area"] if totals.height <= max_areas else totals.top_k(max_areas - 1, by="effort")["area"]
    labels = list(major)
    if pooled_count := totals.height - len(major):
        labels.append(f"{pooled_count:,} other areas")
    position = pl.col("area").replace_strict(
        major, range(len(major)), default=len(major), return_dtype=pl.Int64
    )
    return labels, [table.with_columns(place=position) for table in efforts]


def effort_unit(runs: Iterable[Run], fleet: str | None = None) -> str:
    """Name the unit of effort of one fleet, or of all. The unit is days only if the vessels make trips."""
    all_make_trips = all(
        "trips" in settings
        for run in runs
        for name, settings in run.settings["fleets"].items()
        if fleet in (None, name)
    )
    return "days fishing a year" if all_make_trips else "the fleet's unit a year"
