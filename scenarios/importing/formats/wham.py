"""A fit of WHAM (Stock and Miller). Newer versions have dimensions for stocks and regions."""

import re

import numpy as np
from attrs import frozen

from limanda.scenarios.files.r.values import RValue
from limanda.scenarios.importing.assessment import (
    YEAR_LIMIT,
    Assessment,
    ByYearAndAge,
    Tables,
    by_year,
    span_of,
)
from limanda.scenarios.importing.formats.pooling import Pool, Removals
from limanda.scenarios.importing.table_kinds import Kind
from limanda.sim.batch import Array


def is_wham(value: RValue) -> bool:
    return bool(value.get("rep", "NAA") and (value.get("input", "data") or value.get("env", "data")))


def stocks_in(fit: RValue) -> list[str]:
    count = fit["rep"]["NAA"].shape[0] if len(fit["rep"]["NAA"].shape) == 4 else 1
    names = (fit.get("input", "stock_names") or RValue()).strings()
    return names if len(set(names)) == count else [f"stock-{number + 1}" for number in range(count)]


def read_wham(value: RValue, stock: int) -> Assessment:
    listed = value.get("years") or value["input"]["years"]
    count = value["rep"]["NAA"].shape[-1]
    labels = (value.get("ages.lab") or value.get("input", "ages.lab") or RValue()).strings()
    youngest = int(digits[0]) if labels and (digits := re.search(r"\d{1,3}", labels[0])) else 1
    years, ages = span_of(listed.wholes(1, YEAR_LIMIT), listed.where), range(youngest, youngest + count)
    fit = _Fit(value["rep"], value.get("input", "data") or value["env"]["data"], years, ages, stock)
    is_plain = all(
        (each := fit.data.get(name)) is None or each.number() == 1 for name in ("n_regions", "n_seasons")
    )
    tables, fleets = fit.plain() if is_plain else fit.pooled()
    fbar = fit.data.get("Fbar_ages")
    places = fbar and fbar.wholes(1, count)
    return Assessment(
        value.where,
        "WHAM",
        {**tables, **fit.totals()},
        fleets,
        plus_group=True,
        fbar_ages=(ages[min(places) - 1], ages[max(places) - 1]) if places else None,
        reference_points=fit.reference_points(),
        notes=[]
        if is_plain
        else ["Its regions and seasons are combined, with the same survivors, catch and SSB."],
    )


@frozen(eq=False)
class _Fit:
    report: RValue
    data: RValue
    years: range
    ages: range
    stock: int

    def plain(self) -> tuple[Tables, dict[str, Tables]]:
        report, place = self.report, (self.stock, 0) if self._is_new else ()
        spawning = self._table(self.data["fracyr_SSB"], self._spawning_time() * np.ones(len(self.ages)))
        tables = {
            Kind.NUMBERS: self._table(report["NAA"], self._part(report["NAA"], *place)),
            Kind.NATURAL_MORTALITY: self._table(report["MAA"], self._part(report["MAA"], *place)),
            Kind.MATURITY: self._table(self.data["mature"], self._maturity()),
            Kind.STOCK_WEIGHT: self._weights(
                "jan1" if self.data.get("waa_pointer_jan1") else "ssb", self.stock
            ),
            Kind.SPAWNING_WEIGHT: self._weights("ssb", self.stock),
            Kind.F_BEFORE_SPAWNING: spawning,
            Kind.M_BEFORE_SPAWNING: spawning,
        }
        f = report["FAA"].numbers(None, None, len(self.ages))
        return tables, {
            f"fleet-{at + 1}": {
                Kind.F: self._table(report["FAA"], each),
                Kind.CATCH_WEIGHT: self._weights("fleets", at),
            }
            for at, each in enumerate(f if self._is_new else f.swapaxes(0, 1))
        }

    def pooled(self) -> tuple[Tables, dict[str, Tables]]:
        """From the chances that a fish in a region is alive in each at the year's end, which come first."""
        report, regions = self.report, range(self.report["NAA"].shape[1])
        numbers = [self._part(report["NAA"], self.stock, region) for region in regions]
        chances = report["annual_Ps"].numbers(report["NAA"].shape[0], None, len(self.ages), None, None)[
            self.stock
        ]
        if min(chances.shape[2:]) < len(regions) or len(chances) < len(self.years):
            report["annual_Ps"].fail("does not cover the years and regions")
        alive = chances[: len(self.years), ..., : len(regions)].sum(3)
        weight, taken = self._weights("ssb", self.stock).values, {}
        for at in range(report["pred_stock_CAA"].shape[0]):
            caught = self._part(report["pred_stock_CAA"], at, self.stock)
            taken[f"fleet-{at + 1}"] = Removals(caught, caught * self._weights("fleets", at).values)
        return Pool(
            origin=report.where,
            years=self.years,
            ages=self.ages,
            numbers=np.sum(numbers, axis=0),
            survivors=np.sum([numbers[region] * alive[..., region] for region in regions], axis=0),
            biomass=np.sum(numbers, axis=0) * weight,
            spawning_biomass=self._part(report["NAA_spawn"], self.stock) * weight * self._maturity(),
            f_before_spawning=self._spawning_time(),
            m_before_spawning=self._spawning_time(),
            taken=taken,
        ).tables({})

    def totals(self) -> Tables:
        found, first = {}, self.years[0]
        if ssb := self.report.get("SSB"):
            found[Kind.SSB] = by_year(ssb.where, first, self._by_year(ssb))
        if own := self.report.get("pred_stock_catch"):
            by_stock = own.numbers(None, self.report["NAA"].shape[0], None).sum(0)
            found[Kind.CATCH] = by_year(own.where, first, by_stock[self.stock])
        elif catch := self.report.get("pred_catch"):
            found[Kind.CATCH] = by_year(catch.where, first, catch.numbers(None, None).sum(1))
        return found

    def reference_points(self) -> dict[str, float]:
        """They are for the F of the most selected age."""
        names = ("FXSPR", "SSB_FXSPR", "FMSY", "SSB_MSY")
        logs = {name: self.report.get(f"log_{name}_static") for name in names}
        percent = f"{each.number():g}%" if (each := self.data.get("percentSPR")) else "X"
        return {
            name.replace("X", percent): float(np.exp(log.numbers().take(self.stock, mode="clip")))
            for name, log in logs.items()
            if log and len(log.data)
        }

    @property
    def _is_new(self) -> bool:
        return len(self.report["NAA"].shape) == 4

    def _part(self, value: RValue, *place: int) -> Array:
        """Over the model's years, without those of a projection, and its ages."""
        values = value.numbers(*[None] * len(place), None, len(self.ages))
        if not np.less([*place, len(self.years) - 1], values.shape[:-1]).all():
            value.fail("does not cover the stocks, fleets and years")
        return np.asarray(values[place][: len(self.years)])

    def _table(self, source: RValue, values: Array) -> ByYearAndAge:
        return ByYearAndAge(source.where, self.years, self.ages, values[: len(self.years)])

    def _by_year(self, value: RValue) -> Array:
        values = (
            value.numbers(None, self.report["NAA"].shape[0])[:, self.stock]
            if len(value.shape) > 1
            else value.numbers(None)
        )
        return values[: len(self.years)] if len(values) >= len(self.years) else value.fail("lacks some years")

    def _spawning_time(self) -> Array:
        return self._by_year(self.data["fracyr_SSB"])[:, None]

    def _maturity(self) -> Array:
        return self._part(self.data["mature"], *[self.stock] * self._is_new)

    def _weights(self, use: str, place: int) -> ByYearAndAge:
        weights, pointers = self.report.get("pred_waa") or self.data["waa"], self.data[f"waa_pointer_{use}"]
        if len(sources := pointers.wholes(1, weights.shape[0])) <= place:
            pointers.fail("is too short")
        return self._table(weights, self._part(weights, sources[place] - 1))
