"""A fit of SAM (Nielsen and Berg), as the R package stockassessment saves it."""

import numpy as np
from attrs import evolve, frozen

from limanda.entities.parameters.limits import MAX_AGES
from limanda.scenarios.files.r.values import RValue
from limanda.scenarios.importing.assessment import (
    YEAR_LIMIT,
    Assessment,
    ByYearAndAge,
    Tables,
    by_year,
    span_of,
)
from limanda.scenarios.importing.table_kinds import Kind
from limanda.sim.batch import Array

_CATCH_AT_AGE, _SUM_OF_FLEETS = 0, 7
_MODELLED = {
    "stockMeanWeight": ("stockWeightModel", "logSW"),
    "catchMeanWeight": ("catchWeightModel", "logCW"),
    "propMat": ("matureModel", "logitMO"),
    "natMor": ("mortalityModel", "logNM"),
}
"""The setting that has SAM estimate an input, and where the estimate then is."""


def is_sam(value: RValue) -> bool:
    return bool(value.get("pl", "logN") and value.get("conf") and value.get("data"))


def read_sam(value: RValue) -> Assessment:
    conf, data = value["conf"], value["data"]
    years = span_of(data["years"].wholes(1, YEAR_LIMIT), data["years"].where)
    numbers = np.exp(value["pl"]["logN"].numbers(None, len(years))).T
    youngest = conf["minAge"].wholes(0, MAX_AGES)[0]
    fit = _Fit(value, years, range(youngest, youngest + numbers.shape[1]))
    types = data["fleetTypes"].wholes(0, 99)
    fishing = [at for at, each in enumerate(types) if each == _CATCH_AT_AGE]
    if not fishing:
        data["fleetTypes"].fail("has no fleet with catches at age")
    fleets = {_name(data, at): fit.fleet(at, place) for place, at in enumerate(fishing)}
    fs = np.stack([each[Kind.F].values for each in fleets.values()])
    parts = np.stack([fit.input("propF", place).at(years, fit.ages) for place in range(len(fishing))])
    part_of_f = np.where(np.ptp(parts, axis=0) * fs.sum(0) > 0, (parts * fs).sum(0) / fs.sum(0), parts[0])
    tables = {
        Kind.NUMBERS: ByYearAndAge(value["pl"]["logN"].where, years, fit.ages, numbers),
        Kind.NATURAL_MORTALITY: fit.input("natMor"),
        Kind.MATURITY: fit.input("propMat"),
        Kind.STOCK_WEIGHT: fit.input("stockMeanWeight"),
        Kind.F_BEFORE_SPAWNING: ByYearAndAge(data["propF"].where, years, fit.ages, part_of_f),
        Kind.M_BEFORE_SPAWNING: fit.input("propM"),
    }
    for kind, name in ((Kind.SSB, "logssb"), (Kind.CATCH, "logCatch")):
        if len(logs := fit.reported(name)):
            tables[kind] = by_year(f"{value.where}$sdrep ({name})", years[0], np.exp(logs))
    fbar_ages, plus_group = conf["fbarRange"].wholes(0, MAX_AGES), conf.get("maxAgePlusGroup")
    return Assessment(
        value.where,
        "SAM",
        tables,
        fleets,
        plus_group=bool(plus_group.number()) if plus_group else None,
        fbar_ages=(fbar_ages[0], fbar_ages[-1]),
        last_year=_last_year_with_catches(data, types),
    )


@frozen(eq=False)
class _Fit:
    value: RValue
    years: range
    ages: range

    def input(self, name: str, fleet: int = 0) -> ByYearAndAge:
        """It starts in the first year. Newer versions have a third dimension, for the fishing fleets."""
        switch, estimate = _MODELLED.get(name, ("", ""))
        is_estimated = (setting := self.value["conf"].get(switch)) and setting.number() > 0
        source = self.value["pl"][estimate] if is_estimated else self.value["data"][name]
        values = source.numbers(None, len(self.ages), *[None] * (len(source.shape) > 2))
        if is_estimated:
            values = 1 / (1 + np.exp(-values)) if name == "propMat" else np.exp(values)
        if not values.size:
            source.fail("is empty")
        values = np.atleast_3d(values)[: len(self.years)]
        return ByYearAndAge(
            source.where, self.years[: len(values)], self.ages, values[..., min(fleet, values.shape[2] - 1)]
        )

    def fleet(self, number: int, place: int) -> Tables:
        """`number` is among all fleets, and `place` among those that fish."""
        log_f, keys = self.value["pl"]["logF"], self.value["conf"]["keyLogFsta"]
        states = np.exp(log_f.numbers(None, len(self.years)))
        if len(rows := keys.numbers(None, len(self.ages))) <= number:
            keys.fail("has no row for each fleet")
        own = np.reshape(keys.wholes(-1, len(states) - 1), rows.shape, order="F")[number]
        # The key -1 is for an age that is not fished.
        f = np.vstack([states, np.zeros(len(self.years))])[own].T
        tables = {Kind.F: ByYearAndAge(log_f.where, self.years, self.ages, f)}
        caught = self.input("catchMeanWeight", place)
        landed = self.input("landFrac", place) if self.value["data"].get("landFrac") else None
        if landed is None or not (landed.values < 1).any():
            return tables | {Kind.CATCH_WEIGHT: caught}
        kept, thrown = (self.input(name, place) for name in ("landMeanWeight", "disMeanWeight"))
        years = landed.years or self.years
        weights = _adding_up(landed.values, *(each.at(years, self.ages) for each in (caught, kept, thrown)))
        return tables | {
            Kind.CATCH_WEIGHT: caught,
            Kind.LANDED_FRACTION: landed,
            Kind.LANDINGS_WEIGHT: evolve(kept, years=years, values=weights[0]),
            Kind.DISCARDS_WEIGHT: evolve(thrown, years=years, values=weights[1]),
        }

    def reported(self, name: str) -> Array:
        if not (values := self.value.get("sdrep", "value")) or not (names := values.get("names")):
            return np.zeros(0)
        return np.asarray(values.numbers(len(names.data))[np.array(names.strings()) == name])


def _adding_up(landed: Array, caught: Array, kept: Array, thrown: Array) -> tuple[Array, Array]:
    """SAM's catch goes by the catch weights, and its landings by theirs. So the discards weigh the rest."""
    rest = (caught - landed * kept) / (1 - landed)
    is_possible = (landed < 0.99) & (rest >= 0)
    return np.where(is_possible, kept, (caught - (1 - landed) * thrown) / landed), np.where(
        is_possible, rest, thrown
    )


def _name(data: RValue, fleet: int) -> str:
    names = (data.attributes.get("fleetNames") or RValue()).strings()
    return names[fleet] if fleet < len(names) and names.count(names[fleet]) == 1 else f"fleet-{fleet + 1}"


def _last_year_with_catches(data: RValue, types: list[int]) -> int | None:
    """A last year may have a survey alone. Each observation has a row of year, fleet and age."""
    if not (data.get("aux") and data.get("logobs")):
        return None
    seen = np.isfinite(data["logobs"].numbers(None))
    if (rows := data["aux"].numbers(len(seen), None)).shape[1] < 2:
        data["aux"].fail("has no column of fleets")
    catching = [at + 1 for at, each in enumerate(types) if each in (_CATCH_AT_AGE, _SUM_OF_FLEETS)]
    years = rows[seen & np.isin(rows[:, 1], catching) & np.isfinite(rows[:, 0]), 0]
    return int(years.max()) if len(years) else None
