"""A fit of SAM (Nielsen and Berg), as the R package stockassessment saves it."""

import numpy as np
from attrs import evolve, frozen

from limanda.entities.parameters.limits import MAX_AGES
from limanda.scenarios.files.r.values import RValue
from limanda.scenarios.importing.assessment import (
    YEAR_LIMIT,
    Assessment,
    ByYearAndAge,
    TablesByKind,
    consecutive_range,
    yearly_table,
)
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.batch import Array

_CATCH_AT_AGE_FLEET_TYPE, _SUMMED_CATCH_FLEET_TYPE = 0, 7
_ESTIMABLE_INPUTS = {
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
    years = consecutive_range(data["years"].integers(1, YEAR_LIMIT), data["years"].origin)
    numbers = np.exp(value["pl"]["logN"].numbers(None, len(years))).T
    youngest = conf["minAge"].integers(0, MAX_AGES)[0]
    fit = _SamFit(value, years, range(youngest, youngest + numbers.shape[1]))
    types = data["fleetTypes"].integers(0, 99)
    fishing = [at for at, each in enumerate(types) if each == _CATCH_AT_AGE_FLEET_TYPE]
    if not fishing:
        data["fleetTypes"].fail("has no fleet with catches at age")
    fleets = {_fleet_name(data, at): fit.read_fleet_tables(at, place) for place, at in enumerate(fishing)}
    fs = np.stack([each[TableKind.F].values for each in fleets.values()])
    parts = np.stack(
        [fit.read_input("propF", place).reindex(years, fit.ages) for place in range(len(fishing))]
    )
    part_of_f = np.where(np.ptp(parts, axis=0) * fs.sum(0) > 0, (parts * fs).sum(0) / fs.sum(0), parts[0])
    tables = {
        TableKind.NUMBERS: ByYearAndAge(value["pl"]["logN"].origin, years, fit.ages, numbers),
        TableKind.NATURAL_MORTALITY: fit.read_input("natMor"),
        TableKind.MATURITY: fit.read_input("propMat"),
        TableKind.STOCK_WEIGHT: fit.read_input("stockMeanWeight"),
        TableKind.F_BEFORE_SPAWNING: ByYearAndAge(data["propF"].origin, years, fit.ages, part_of_f),
        TableKind.M_BEFORE_SPAWNING: fit.read_input("propM"),
    }
    for kind, name in ((TableKind.SSB, "logssb"), (TableKind.CATCH, "logCatch")):
        if len(logs := fit.reported_values(name)):
            tables[kind] = yearly_table(f"{value.origin}$sdrep ({name})", years[0], np.exp(logs))
    fbar_ages, plus_group = conf["fbarRange"].integers(0, MAX_AGES), conf.get("maxAgePlusGroup")
    return Assessment(
        value.origin,
        "SAM",
        tables,
        fleets,
        plus_group=bool(plus_group.first_number()) if plus_group else None,
        fbar_ages=(fbar_ages[0], fbar_ages[-1]),
        last_year=_last_year_with_catches(data, types),
    )


@frozen(eq=False)
class _SamFit:
    value: RValue
    years: range
    ages: range

    def read_input(self, name: str, fleet: int = 0) -> ByYearAndAge:
        """It starts in the first year. Newer versions have a third dimension, for the fishing fleets."""
        switch, estimate = _ESTIMABLE_INPUTS.get(name, ("", ""))
        is_estimated = (setting := self.value["conf"].get(switch)) and setting.first_number() > 0
        source = self.value["pl"][estimate] if is_estimated else self.value["data"][name]
        values = source.numbers(None, len(self.ages), *[None] * (len(source.shape) > 2))
        if is_estimated:
            values = 1 / (1 + np.exp(-values)) if name == "propMat" else np.exp(values)
        if not values.size:
            source.fail("is empty")
        values = np.atleast_3d(values)[: len(self.years)]
        return ByYearAndAge(
            source.origin, self.years[: len(values)], self.ages, values[..., min(fleet, values.shape[2] - 1)]
        )

    def read_fleet_tables(self, number: int, place: int) -> TablesByKind:
        """`number` is among all fleets, and `place` among those that fish."""
        log_f, keys = self.value["pl"]["logF"], self.value["conf"]["keyLogFsta"]
        states = np.exp(log_f.numbers(None, len(self.years)))
        if len(rows := keys.numbers(None, len(self.ages))) <= number:
            keys.fail("has no row for each fleet")
        own = np.reshape(keys.integers(-1, len(states) - 1), rows.shape, order="F")[number]
        # The key -1 is for an age that is not fished.
        f = np.vstack([states, np.zeros(len(self.years))])[own].T
        tables = {TableKind.F: ByYearAndAge(log_f.origin, self.years, self.ages, f)}
        caught = self.read_input("catchMeanWeight", place)
        landed = self.read_input("landFrac", place) if self.value["data"].get("landFrac") else None
        if landed is None or not (landed.values < 1).any():
            return tables | {TableKind.CATCH_WEIGHT: caught}
        kept, thrown = (self.read_input(name, place) for name in ("landMeanWeight", "disMeanWeight"))
        years = landed.years or self.years
        weights = _reconcile_weights(
            landed.values, *(each.reindex(years, self.ages) for each in (caught, kept, thrown))
        )
        return tables | {
            TableKind.CATCH_WEIGHT: caught,
            TableKind.LANDED_FRACTION: landed,
            TableKind.LANDINGS_WEIGHT: evolve(kept, years=years, values=weights[0]),
            TableKind.DISCARDS_WEIGHT: evolve(thrown, years=years, values=weights[1]),
        }

    def reported_values(self, name: str) -> Array:
        if not (values := self.value.get("sdrep", "value")) or not (names := values.get("names")):
            return np.zeros(0)
        return np.asarray(values.numbers(len(names.data))[np.array(names.strings()) == name])


def _reconcile_weights(landed: Array, caught: Array, kept: Array, thrown: Array) -> tuple[Array, Array]:
    """SAM's catch goes by the catch weights, and its landings by theirs. So the discards weigh the rest."""
    rest = (caught - landed * kept) / (1 - landed)
    is_possible = (landed < 0.99) & (rest >= 0)
    return np.where(is_possible, kept, (caught - (1 - landed) * thrown) / landed), np.where(
        is_possible, rest, thrown
    )


def _fleet_name(data: RValue, fleet: int) -> str:
    names = (data.attributes.get("fleetNames") or RValue()).strings()
    return names[fleet] if fleet < len(names) and names.count(names[fleet]) == 1 else f"fleet-{fleet + 1}"


def _last_year_with_catches(data: RValue, types: list[int]) -> int | None:
    """A last year may have a survey alone. Each observation has a row of year, fleet and age."""
    if not (data.get("aux") and data.get("logobs")):
        return None
    seen = np.isfinite(data["logobs"].numbers(None))
    if (rows := data["aux"].numbers(len(seen), None)).shape[1] < 2:
        data["aux"].fail("has no column of fleets")
    catching = [
        at + 1
        for at, each in enumerate(types)
        if each in (_CATCH_AT_AGE_FLEET_TYPE, _SUMMED_CATCH_FLEET_TYPE)
    ]
    years = rows[seen & np.isin(rows[:, 1], catching) & np.isfinite(rows[:, 0]), 0]
    return int(years.max()) if len(years) else None
