"""How a fleet's effort is spread over the areas."""

from collections.abc import Iterable, Sequence

import polars as pl

from limanda.scenarios import Run


def effort_by_area(run: Run, fleet: str) -> pl.DataFrame:
    """By replicate and year. It stands in the rows of each stock that the fleet catches, and counts once."""
    stock = next(iter(run.settings["fleets"][fleet]["catches"]), None)
    return run.fleets.filter(fleet=fleet, stock=stock).select("replicate", "year", "area", "effort")


def pool_minor_areas(efforts: Sequence[pl.DataFrame], most: int) -> tuple[list[str], list[pl.DataFrame]]:
    """So many areas' names, the last for all others if need be, and the rows with their `place`."""
    totals = pl.concat(efforts).group_by("area", maintain_order=True).agg(pl.col("effort").sum())
    named = totals["area"] if totals.height <= most else totals.top_k(most - 1, by="effort")["area"]
    others = totals.height - len(named)
    place = pl.col("area").replace_strict(named, range(len(named)), default=len(named), return_dtype=pl.Int64)
    names = [*named, *[f"{others:,} other areas"] * bool(others)]
    return names, [each.with_columns(place=place) for each in efforts]


def effort_unit(runs: Iterable[Run], fleet: str | None = None) -> str:
    fleets = [it for run in runs for name, it in run.settings["fleets"].items() if fleet in (None, name)]
    return "days fishing a year" if all("trips" in each for each in fleets) else "the fleet's unit a year"
