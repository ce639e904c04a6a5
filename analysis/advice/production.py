"""The surplus-production model, on a table of a user's."""

from typing import Literal

import numpy as np
import polars as pl
from attrs import frozen

from limanda.entities import Production
from limanda.entities.assessment.data import Season
from limanda.entities.assessment.production import SchaeferModel, fit_schaefer
from limanda.scenarios.files.tables import DataTable, TableSource, read_table
from limanda.sim import InputError
from limanda.sim.batch import Array
from limanda.sim.errors import unknown_name_message

_COLUMN_ALIASES = {"year": ("year", "yr"), "catch": ("catch", "catches"), "index": ("index", "cpue")}


@frozen(eq=False, repr=False)
class ProductionFit:
    """`summary` is one row. `years` has the data, the `fitted` index and the `biomass` on 1 January."""

    summary: pl.DataFrame
    years: pl.DataFrame

    def __repr__(self) -> str:
        with pl.Config(tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True):
            return f"Schaefer's model, {self.years['year'][0]} to {self.years['year'][-1]}\n{self.summary}"


def assess(
    table: TableSource,
    *,
    model: Literal["production"] = "production",
    initial: float | Literal["free"] = 1.0,
    continuous: bool = False,
    r: float | None = None,
    r_sigma: float = 0.5,
    catch: str | None = None,
    index: str | None = None,
) -> ProductionFit:
    """Fit Schaefer's model to the columns `year`, `catch` and `index`, or to those that are named.

    The index is for the start of its year, and may be missing in any. The other arguments are those of
    `Production`, but the default is yearly steps. Biomass is in the unit of the catch, and `depletion` is the
    last year's over K.
    """
    if model != "production":
        raise InputError(unknown_name_message("model", model, ["production"]))
    settings = Production(initial=initial, continuous=continuous, r=r, r_sigma=r_sigma)
    data = _read_catch_and_index(table := read_table(table), catch, index)
    catches, indices = (data[name].to_numpy()[None] for name in ("catch", "index"))
    first = None if isinstance(settings.initial, str) else np.full(1, settings.initial)
    readings = np.arange(data.height)
    seasons = (
        (Season.whole_period(catches[:, :-1].shape), Season.whole_period(indices.shape))
        if continuous
        else None
    )
    schaefer = SchaeferModel(catches[:, :-1], indices, readings, 0.0 * readings, 0 * indices, first, seasons)
    found = fit_schaefer(schaefer, None if settings.r is None else np.full(1, settings.r), settings.r_sigma)
    if failure := found.failure.item():
        cure = "" if r or "too few" in failure or "no catch" in failure else "; a prior on r may help"
        raise InputError(f"{table.name}: the fit failed, as {failure}{cure}")
    biomass: Array = found.biomass[0]
    summary = {"r": found.r, "k": found.k, "q": found.q, "msy": found.r * found.k / 4}
    summary |= {"depletion": biomass[-1] / found.k, "rss": found.rss, "initial": biomass[0] / found.k}
    return ProductionFit(
        pl.DataFrame(summary),
        data.with_columns(fitted=pl.Series(found.q * biomass), biomass=pl.Series(biomass)),
    )


def _read_catch_and_index(table: DataTable, catch: str | None, index: str | None) -> pl.DataFrame:
    """In order. The last year's catch comes after all the indices, so it alone may be missing."""
    year_at, catch_at, index_at = (
        _find_column(table, what) if own is None else table.column(own)
        for what, own in (("year", None), ("catch", catch), ("index", index))
    )
    years = pl.Series(table.wholes(year_at, "year"), dtype=pl.Int64)
    catches, indices = table.numbers(catch_at, low=0), table.numbers(index_at, low=0)
    if len(years) < 2:
        raise InputError(f"{table.name}: expected a row for each of several years")
    table.refuse(year_at, ~years.is_first_distinct(), "is there twice")
    table.refuse(index_at, indices == 0, "has no logarithm; leave a missing index empty")
    for at in (catches.is_null() & (years != years.max())).arg_true()[:1]:
        table.fail(at, catch_at, "the catch is missing; write 0 if there was none")
    data = pl.DataFrame({"year": years, "catch": catches, "index": indices}).sort("year")
    for at in (data["year"].diff() > 1).arg_true()[:1]:
        raise InputError(
            f"{table.name} has no row for {data['year'][at - 1] + 1}; every year needs its catch"
        )
    return data


def _find_column(table: DataTable, what: str) -> int:
    if (found := table.find(*_COLUMN_ALIASES[what])) is None:
        message = unknown_name_message("column", what, filter(None, table.headers))
        if what != "year":
            message += f' Name the one to use with --{what}, or {what}="...".'
        raise InputError(f"{table.name}: {message}")
    return found
