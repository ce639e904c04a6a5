"""Reads a fit of WHAM, the Woods Hole Assessment Model (Stock and Miller), as an `Assessment`.

A saved fit is an R list, with the estimates under `rep` and the inputs under `input$data` or `env$data`. In
their names, NAA, FAA, MAA, CAA and WAA are numbers, F, M, catch and weight at age. Newer versions of WHAM put
axes for stocks and regions in front of year and age.

`read_wham` reads one stock of a fit with the help of `_WhamFit`. Several regions or seasons are combined by
`pooling`.
"""

import re

import numpy as np
from attrs import frozen

from limanda.scenarios.files.r.values import RValue
from limanda.scenarios.importing.assessment import (
    YEAR_LIMIT,
    Assessment,
    ByYearAndAge,
    TablesByKind,
    consecutive_range,
    yearly_table,
)
from limanda.scenarios.importing.formats.pooling import PooledStock, Removals
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.batch import Array, as_array


def is_wham(value: RValue) -> bool:
    """Whether an R object is a fit of WHAM."""
    return bool(value.get("rep", "NAA") and (value.get("input", "data") or value.get("env", "data")))


def read_stock_names(fit: RValue) -> list[str]:
    """Return the names of a fit's stocks, or names such as "stock-1" unless each stock has its own."""
    numbers_shape = fit["rep"]["NAA"].shape
    stock_count = numbers_shape[0] if len(numbers_shape) == 4 else 1
    names = (fit.get("input", "stock_names") or RValue()).strings()
    if len(set(names)) == stock_count:
        return names
    return [f"stock-{index + 1}" for index in range(stock_count)]


def read_wham(value: RValue, stock_index: int) -> Assessment:
    """Read one stock of a fit of WHAM. `stock_index` is its position in `read_stock_names`."""
    year_labels = value.get("years") or value["input"]["years"]
    age_count = value["rep"]["NAA"].shape[-1]
    age_labels = (value.get("ages.lab") or value.get("input", "ages.lab") or RValue()).strings()
    first_age_digits = re.search(r"\d{1,3}", age_labels[0]) if age_labels else None
    youngest = int(first_age_digits[0]) if first_age_digits else 1
    years = consecutive_range(year_labels.integers(1, YEAR_LIMIT), year_labels.origin)
    ages = range(youngest, youngest + age_count)
    data = value.get("input", "data") or value["env"]["data"]
    fit = _WhamFit(report=value["rep"], data=data, years=years, ages=ages, stock_index=stock_index)

    part_counts = (data.get(name) for name in ("n_regions", "n_seasons"))
    if all(count is None or count.first_number() == 1 for count in part_counts):
        tables, fleets = fit.read_unpooled_tables()
        notes = []
    else:
        tables, fleets = fit.read_pooled_tables()
        notes = ["Its regions and seasons are combined, with the same survivors, catch and SSB."]

    fbar_ages = None
    if fbar_setting := data.get("Fbar_ages"):
        positions = fbar_setting.integers(1, age_count)  # These count from 1, whatever the first age is.
        fbar_ages = (ages[min(positions) - 1], ages[max(positions) - 1])
    return Assessment(
        origin=value.origin,
        format="WHAM",
        tables={**tables, **fit.read_totals()},
        fleets=fleets,
        plus_group=True,
        fbar_ages=fbar_ages,
        reference_points=fit.reference_points(),
        notes=notes,
    )


@frozen(eq=False)
class _WhamFit:
    """Reads one stock's tables from a fit of WHAM, in the layout of an older or a newer version."""

    report: RValue
    """The estimates, which are the fit's `rep`."""
    data: RValue
    """The model's inputs."""
    years: range
    """The assessed years. The fit's arrays may run on into the years of a projection."""
    ages: range
    stock_index: int

    def read_unpooled_tables(self) -> tuple[TablesByKind, dict[str, TablesByKind]]:
        """Read the stock's tables and each fleet's, from a fit with one region and one season."""
        report = self.report
        stock_and_region = (self.stock_index, 0) if self._has_stock_dimension else ()
        before_spawning = self._make_table(
            self.data["fracyr_SSB"], self._spawning_time() * np.ones(len(self.ages))
        )
        stock_weight_use = "jan1" if self.data.get("waa_pointer_jan1") else "ssb"
        tables = {
            TableKind.NUMBERS: self._make_table(
                report["NAA"], self._year_age_slice(report["NAA"], *stock_and_region)
            ),
            TableKind.NATURAL_MORTALITY: self._make_table(
                report["MAA"], self._year_age_slice(report["MAA"], *stock_and_region)
            ),
            TableKind.MATURITY: self._make_table(self.data["mature"], self._maturity()),
            TableKind.STOCK_WEIGHT: self._weight_table(stock_weight_use, self.stock_index),
            TableKind.SPAWNING_WEIGHT: self._weight_table("ssb", self.stock_index),
            TableKind.F_BEFORE_SPAWNING: before_spawning,
            TableKind.M_BEFORE_SPAWNING: before_spawning,
        }
        f_by_fleet = report["FAA"].numbers(None, None, len(self.ages))
        if not self._has_stock_dimension:  # Older versions have F over (year, fleet, age).
            f_by_fleet = f_by_fleet.swapaxes(0, 1)
        fleets: dict[str, TablesByKind] = {}
        for fleet_index, f in enumerate(f_by_fleet):
            fleets[f"fleet-{fleet_index + 1}"] = {
                TableKind.F: self._make_table(report["FAA"], f),
                TableKind.CATCH_WEIGHT: self._weight_table("fleets", fleet_index),
            }
        return tables, fleets

    def read_pooled_tables(self) -> tuple[TablesByKind, dict[str, TablesByKind]]:
        """Combine a fit's regions and seasons, and return the stock's tables and each fleet's.

        The survivors come from `annual_Ps`, which is over (stock, year, age, starting region, fate). It has
        the probability of each fate by the year's end, and the first fates are to be alive in each region.
        """
        report = self.report
        stock_count = report["NAA"].shape[0]
        regions = range(report["NAA"].shape[1])
        numbers_by_region = [
            self._year_age_slice(report["NAA"], self.stock_index, region) for region in regions
        ]
        fates_by_stock = report["annual_Ps"].numbers(stock_count, None, len(self.ages), None, None)
        fates = fates_by_stock[self.stock_index]
        if min(fates.shape[2:]) < len(regions) or len(fates) < len(self.years):
            report["annual_Ps"].fail("does not cover the years and regions")
        survival = fates[: len(self.years), ..., : len(regions)].sum(3)
        weight = self._weight_table("ssb", self.stock_index).values

        removals = {}
        for fleet_index in range(report["pred_stock_CAA"].shape[0]):
            caught = self._year_age_slice(report["pred_stock_CAA"], fleet_index, self.stock_index)
            catch_weight = self._weight_table("fleets", fleet_index).values
            removals[f"fleet-{fleet_index + 1}"] = Removals(caught, caught * catch_weight)

        numbers = np.sum(numbers_by_region, axis=0)
        survivors_by_region = [numbers_by_region[region] * survival[..., region] for region in regions]
        numbers_at_spawning = self._year_age_slice(report["NAA_spawn"], self.stock_index)
        pooled_stock = PooledStock(
            origin=report.origin,
            years=self.years,
            ages=self.ages,
            numbers=numbers,
            survivors=np.sum(survivors_by_region, axis=0),
            biomass=numbers * weight,
            spawning_biomass=numbers_at_spawning * weight * self._maturity(),
            f_before_spawning=self._spawning_time(),
            m_before_spawning=self._spawning_time(),
            removals=removals,
        )
        return pooled_stock.to_tables(units={})

    def read_totals(self) -> TablesByKind:
        """Read WHAM's own SSB and fitted catch by year, where it has them, for the import's check."""
        totals = {}
        first_year = self.years[0]
        if ssb := self.report.get("SSB"):
            totals[TableKind.SSB] = yearly_table(ssb.origin, first_year, self._yearly_values(ssb))
        if catch := self.report.get("pred_stock_catch"):  # Over (fleet, stock, year).
            by_stock = catch.numbers(None, self.report["NAA"].shape[0], None).sum(0)
            totals[TableKind.CATCH] = yearly_table(catch.origin, first_year, by_stock[self.stock_index])
        elif catch := self.report.get("pred_catch"):  # Over (year, fleet).
            totals[TableKind.CATCH] = yearly_table(catch.origin, first_year, catch.numbers(None, None).sum(1))
        return totals

    def reference_points(self) -> dict[str, float]:
        """Read the static reference points that the fit has. Their F is that of the most selected age.

        The X in a name becomes the fit's percentage of spawners per recruit (SPR), as in "F40%SPR".
        """
        names = ("FXSPR", "SSB_FXSPR", "FMSY", "SSB_MSY")
        spr_percent = self.data.get("percentSPR")
        percent_label = f"{spr_percent.first_number():g}%" if spr_percent else "X"
        points = {}
        for name in names:
            log_values = self.report.get(f"log_{name}_static")
            if log_values and len(log_values.data):
                log_value = log_values.numbers().take(self.stock_index, mode="clip")
                points[name.replace("X", percent_label)] = float(np.exp(log_value))
        return points

    @property
    def _has_stock_dimension(self) -> bool:
        """Whether the fit is from a newer version, whose numbers are over (stock, region, year, age)."""
        return len(self.report["NAA"].shape) == 4

    def _year_age_slice(self, value: RValue, *leading_indices: int) -> Array:
        """Take the values over (year, age) at some indices of an array's leading axes.

        Any years of a projection are left out.
        """
        values = value.numbers(*[None] * len(leading_indices), None, len(self.ages))
        highest_indices = [*leading_indices, len(self.years) - 1]
        if not np.less(highest_indices, values.shape[:-1]).all():
            value.fail("does not cover the stocks, fleets and years")
        return as_array(values[leading_indices][: len(self.years)])

    def _make_table(self, source: RValue, values: Array) -> ByYearAndAge:
        """Make a table of the assessed years, with the R object that the values came from as its origin."""
        return ByYearAndAge(source.origin, self.years, self.ages, values[: len(self.years)])

    def _yearly_values(self, value: RValue) -> Array:
        """Take the stock's values for the assessed years, from an array over (year,) or (year, stock)."""
        if len(value.shape) > 1:
            values = value.numbers(None, self.report["NAA"].shape[0])[:, self.stock_index]
        else:
            values = value.numbers(None)
        if len(values) < len(self.years):
            value.fail("lacks some years")
        return values[: len(self.years)]

    def _spawning_time(self) -> Array:
        """Return the fraction of the year that is over at spawning, over (year, 1)."""
        return self._yearly_values(self.data["fracyr_SSB"])[:, None]

    def _maturity(self) -> Array:
        if self._has_stock_dimension:
            return self._year_age_slice(self.data["mature"], self.stock_index)
        return self._year_age_slice(self.data["mature"])

    def _weight_table(self, use: str, index: int) -> ByYearAndAge:
        """Read the weights at age for one use: "jan1" or "ssb" for a stock, or "fleets" for a fleet's catch.

        WHAM keeps all its matrices of weights in one array. For each use, a vector of pointers says which
        matrix, counting from 1, belongs to each stock or fleet. `index` is that of the stock or fleet.
        """
        weights = self.report.get("pred_waa") or self.data["waa"]
        pointers = self.data[f"waa_pointer_{use}"]
        matrix_numbers = pointers.integers(1, weights.shape[0])
        if len(matrix_numbers) <= index:
            pointers.fail("is too short")
        return self._make_table(weights, self._year_age_slice(weights, matrix_numbers[index] - 1))
