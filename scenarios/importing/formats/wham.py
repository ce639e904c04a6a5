"""A fit of WHAM (Stock and Miller). Newer versions have dimensions for stocks and regions."""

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
from limanda.sim.batch import Array


def is_wham(value: RValue) -> bool:
    return bool(value.get("rep", "NAA") and (value.get("input", "data") or value.get("env", "data")))


def read_stock_names(fit: RValue) -> list[str]:
    count = fit["rep"]["NAA"].shape[0] if len(fit["rep"]["NAA"].shape) == 4 else 1
    names = (fit.get("input", "stock_names") or RValue()).strings()
    return names if len(set(names)) == count else [f"stock-{number + 1}" for number in range(count)]


def read_wham(value: RValue, stock: int) -> Assessment:
    listed = value.get("years") or value["input"]["years"]
    count = value["rep"]["NAA"].shape[-1]
    labels = (value.get("ages.lab") or value.get("input", "ages.lab") or RValue()).strings()
    youngest = int(digits[0]) if labels and (digits := re.search(r"\d{1,3}", labels[0])) else 1
    years, ages = (
        consecutive_range(listed.integers(1, YEAR_LIMIT), listed.origin),
        range(youngest, youngest + count),
    )
    fit = _WhamFit(value["rep"], value.get("input", "data") or value["env"]["data"], years, ages, stock)
    is_plain = all(
        (each := fit.data.get(name)) is None or each.first_number() == 1
        for name in ("n_regions", "n_seasons")
    )
    tables, fleets = fit.read_unpooled_tables() if is_plain else fit.read_pooled_tables()
    fbar = fit.data.get("Fbar_ages")
    places = fbar and fbar.integers(1, count)
    return Assessment(
        value.origin,
        "WHAM",
        {**tables, **fit.read_totals()},
        fleets,
        plus_group=True,
        fbar_ages=(ages[min(places) - 1], ages[max(places) - 1]) if places else None,
        reference_points=fit.reference_points(),
        notes=[]
        if is_plain
        else ["Its regions and seasons are combined, with the same survivors, catch and SSB."],
    )


@frozen(eq=False)
class _WhamFit:
    report: RValue
    data: RValue
    years: range
    ages: range
    stock_index: int

    def read_unpooled_tables(self) -> tuple[TablesByKind, dict[str, TablesByKind]]:
        report, place = self.report, (self.stock_index, 0) if self._has_stock_dimension else ()
        spawning = self._make_table(self.data["fracyr_SSB"], self._spawning_time() * np.ones(len(self.ages)))
        tables = {
            TableKind.NUMBERS: self._make_table(report["NAA"], self._year_age_slice(report["NAA"], *place)),
            TableKind.NATURAL_MORTALITY: self._make_table(
                report["MAA"], self._year_age_slice(report["MAA"], *place)
            ),
            TableKind.MATURITY: self._make_table(self.data["mature"], self._maturity()),
            TableKind.STOCK_WEIGHT: self._weight_table(
                "jan1" if self.data.get("waa_pointer_jan1") else "ssb", self.stock_index
            ),
            TableKind.SPAWNING_WEIGHT: self._weight_table("ssb", self.stock_index),
            TableKind.F_BEFORE_SPAWNING: spawning,
            TableKind.M_BEFORE_SPAWNING: spawning,
        }
        f = report["FAA"].numbers(None, None, len(self.ages))
        return tables, {
            f"fleet-{at + 1}": {
                TableKind.F: self._make_table(report["FAA"], each),
                TableKind.CATCH_WEIGHT: self._weight_table("fleets", at),
            }
            for at, each in enumerate(f if self._has_stock_dimension else f.swapaxes(0, 1))
        }

    def read_pooled_tables(self) -> tuple[TablesByKind, dict[str, TablesByKind]]:
        """From the chances that a fish in a region is alive in each at the year's end, which come first."""
        report, regions = self.report, range(self.report["NAA"].shape[1])
        numbers = [self._year_age_slice(report["NAA"], self.stock_index, region) for region in regions]
        chances = report["annual_Ps"].numbers(report["NAA"].shape[0], None, len(self.ages), None, None)[
            self.stock_index
        ]
        if min(chances.shape[2:]) < len(regions) or len(chances) < len(self.years):
            report["annual_Ps"].fail("does not cover the years and regions")
        alive = chances[: len(self.years), ..., : len(regions)].sum(3)
        weight, taken = self._weight_table("ssb", self.stock_index).values, {}
        for at in range(report["pred_stock_CAA"].shape[0]):
            caught = self._year_age_slice(report["pred_stock_CAA"], at, self.stock_index)
            taken[f"fleet-{at + 1}"] = Removals(caught, caught * self._weight_table("fleets", at).values)
        return PooledStock(
            origin=report.origin,
            years=self.years,
            ages=self.ages,
            numbers=np.sum(numbers, axis=0),
            survivors=np.sum([numbers[region] * alive[..., region] for region in regions], axis=0),
            biomass=np.sum(numbers, axis=0) * weight,
            spawning_biomass=self._year_age_slice(report["NAA_spawn"], self.stock_index)
            * weight
            * self._maturity(),
            f_before_spawning=self._spawning_time(),
            m_before_spawning=self._spawning_time(),
            removals=taken,
        ).to_tables({})

    def read_totals(self) -> TablesByKind:
        found, first = {}, self.years[0]
        if ssb := self.report.get("SSB"):
            found[TableKind.SSB] = yearly_table(ssb.origin, first, self._yearly_values(ssb))
        if own := self.report.get("pred_stock_catch"):
            by_stock = own.numbers(None, self.report["NAA"].shape[0], None).sum(0)
            found[TableKind.CATCH] = yearly_table(own.origin, first, by_stock[self.stock_index])
        elif catch := self.report.get("pred_catch"):
            found[TableKind.CATCH] = yearly_table(catch.origin, first, catch.numbers(None, None).sum(1))
        return found

    def reference_points(self) -> dict[str, float]:
        """They are for the F of the most selected age."""
        names = ("FXSPR", "SSB_FXSPR", "FMSY", "SSB_MSY")
        logs = {name: self.report.get(f"log_{name}_static") for name in names}
        percent = f"{each.first_number():g}%" if (each := self.data.get("percentSPR")) else "X"
        return {
            name.replace("X", percent): float(np.exp(log.numbers().take(self.stock_index, mode="clip")))
            for name, log in logs.items()
            if log and len(log.data)
        }

    @property
    def _has_stock_dimension(self) -> bool:
        return len(self.report["NAA"].shape) == 4

    def _year_age_slice(self, value: RValue, *place: int) -> Array:
        """Over the model's years, without those of a projection, and its ages."""
        values = value.numbers(*[None] * len(place), None, len(self.ages))
        if not np.less([*place, len(self.years) - 1], values.shape[:-1]).all():
            value.fail("does not cover the stocks, fleets and years")
        return np.asarray(values[place][: len(self.years)])

    def _make_table(self, source: RValue, values: Array) -> ByYearAndAge:
        return ByYearAndAge(source.origin, self.years, self.ages, values[: len(self.years)])

    def _yearly_values(self, value: RValue) -> Array:
        values = (
            value.numbers(None, self.report["NAA"].shape[0])[:, self.stock_index]
            if len(value.shape) > 1
            else value.numbers(None)
        )
        return values[: len(self.years)] if len(values) >= len(self.years) else value.fail("lacks some years")

    def _spawning_time(self) -> Array:
        return self._yearly_values(self.data["fracyr_SSB"])[:, None]

    def _maturity(self) -> Array:
        return self._year_age_slice(self.data["mature"], *[self.stock_index] * self._has_stock_dimension)

    def _weight_table(self, use: str, place: int) -> ByYearAndAge:
        weights, pointers = self.report.get("pred_waa") or self.data["waa"], self.data[f"waa_pointer_{use}"]
        if len(sources := pointers.integers(1, weights.shape[0])) <= place:
            pointers.fail("is too short")
        return self._make_table(weights, self._year_age_slice(weights, sources[place] - 1))
