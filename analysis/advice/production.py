"""A stock assessment of a user's own catches and index, by Schaefer's surplus production model.

`assess` reads and checks the table, and returns a `ProductionFit`. The fitting is done by
`limanda.entities.assessment.production`, which managers also use within a simulation.
"""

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
"""The headers by which each column is recognised."""


@frozen(eq=False, repr=False)
class ProductionFit:
    """The estimates from a fit of Schaefer's model. Weights are in the unit of the catches."""

    summary: pl.DataFrame
    """One row of estimates.

    The columns are the growth rate `r` per year, the carrying capacity `k`, the catchability `q`, the maximum
    sustainable yield `msy` = r K / 4, and `rss`, the sum of squared logarithmic residuals. `depletion` is the
    last year's biomass as a fraction of K, and `initial` is the first year's.
    """
    years: pl.DataFrame
    """A row for each `year`: its `catch` and `index`, the `fitted` index, and the `biomass` on 1 January."""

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
    """Fit Schaefer's surplus production model to yearly catches and an index of biomass, such as CPUE.

    The biomass follows B[t + 1] = B[t] + r B[t] (1 - B[t] / K) - C[t], and the index is q B with a lognormal
    error. A fit that fails raises an `InputError` that says why.

    Parameters
    ----------
    table
        A file or data frame with the columns `year`, `catch` and `index`, and a row for every year. The index
        is for the start of its year, and may be missing in any year. Only the last catch may be missing.
    model
        The assessment model. "production" is the only choice.
    initial
        The first year's biomass as a fraction of the carrying capacity K, or "free" to estimate it.
    continuous
        Whether the stock grows and is fished all the time, and not in yearly steps. Unlike that of a
        manager's `Production`, the default is yearly steps.
    r
        The median of a lognormal prior on the growth rate r, per year. By default there is no prior.
    r_sigma
        The standard deviation of the logarithm of r in that prior.
    catch, index
        The headers of those two columns, if the table calls them something else.

    Returns
    -------
    fit
        The estimates in `summary`, and the fitted index and biomass in `years`. Biomass is in the unit of
        the catch.
    """
    if model != "production":
        raise InputError(unknown_name_message("model", model, ["production"]))
    settings = Production(initial=initial, continuous=continuous, r=r, r_sigma=r_sigma)
    table = read_table(table)
    data = _read_catch_and_index(table, catch, index)

    # The arrays are over (replicate, year), with one replicate. The last catch follows every index.
    catches = data["catch"].to_numpy()[None, :-1]
    indices = data["index"].to_numpy()[None]
    survey_years = np.arange(data.height)
    seasons = (Season.whole_period(catches.shape), Season.whole_period(indices.shape)) if continuous else None
    schaefer = SchaeferModel(
        catches=catches,
        indices=indices,
        survey_years=survey_years,
        survey_year_fractions=0.0 * survey_years,
        catches_so_far=0 * indices,
        initial_depletion=None if isinstance(settings.initial, str) else np.full(1, settings.initial),
        seasons=seasons,
    )
    prior_r = None if settings.r is None else np.full(1, settings.r)
    fit = fit_schaefer(schaefer, prior_r, settings.r_sigma)
    if failure := fit.failure.item():
        hint = "" if r or "too few" in failure or "no catch" in failure else "; a prior on r may help"
        raise InputError(f"{table.name}: the fit failed, as {failure}{hint}")

    biomass: Array = fit.biomass[0]
    summary = {
        "r": fit.r,
        "k": fit.k,
        "q": fit.q,
        "msy": fit.r * fit.k / 4,
        "depletion": biomass[-1] / fit.k,
        "rss": fit.rss,
        "initial": biomass[0] / fit.k,
    }
    return ProductionFit(
        summary=pl.DataFrame(summary),
        years=data.with_columns(fitted=pl.Series(fit.q * biomass), biomass=pl.Series(biomass)),
    )


def _read_catch_and_index(table: DataTable, catch: str | None, index: str | None) -> pl.DataFrame:
    """Read and check the columns `year`, `catch` and `index`, and sort the rows by year.

    The last year's catch comes after all the indices, so that catch alone may be missing.
    """
    year_column = _find_column(table, "year")
    catch_column = _find_column(table, "catch") if catch is None else table.column(catch)
    index_column = _find_column(table, "index") if index is None else table.column(index)
    if len({year_column, catch_column, index_column}) < 3:
        headers = ", ".join(table.headers[column] for column in (year_column, catch_column, index_column))
        raise InputError(f"{table.name}: the year, catch and index must be three columns, but are {headers}")
    years = pl.Series(table.wholes(year_column, "year"), dtype=pl.Int64)
    catches = table.numbers(catch_column, low=0)
    indices = table.numbers(index_column, low=0)

    if len(years) < 2:
        raise InputError(f"{table.name}: expected a row for each of several years")
    table.refuse(year_column, ~years.is_first_distinct(), "is there twice")
    table.refuse(index_column, indices == 0, "has no logarithm; leave a missing index empty")
    rows_without_catch = (catches.is_null() & (years != years.max())).arg_true()
    if len(rows_without_catch):
        table.fail(rows_without_catch[0], catch_column, "the catch is missing; write 0 if there was none")

    data = pl.DataFrame({"year": years, "catch": catches, "index": indices}).sort("year")
    rows_after_gap = (data["year"].diff() > 1).arg_true()
    if len(rows_after_gap):
        missing_year = data["year"][rows_after_gap[0] - 1] + 1
        raise InputError(f"{table.name} has no row for {missing_year}; every year needs its catch")
    return data


def _find_column(table: DataTable, name: str) -> int:
    """Find the position of the year, catch or index column, under any of its usual headers."""
    if (position := table.find(*_COLUMN_ALIASES[name])) is None:
        message = unknown_name_message("column", name, filter(None, table.headers))
        if name != "year":
            message += f' Name the one to use with --{name}, or {name}="...".'
        raise InputError(f"{table.name}: {message}")
    return position
