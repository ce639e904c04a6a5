"""ASAP 3's report (Legault and Restrepo; NOAA Fisheries Toolbox), the list in an RDAT file."""

import numpy as np

from limanda.entities.parameters.limits import MAX_AGES
from limanda.scenarios.files.r.values import RValue
from limanda.scenarios.importing.assessment import (
    YEAR_LIMIT,
    Assessment,
    ByYearAndAge,
    TablesByKind,
    yearly_table,
)
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.batch import Array


def is_asap(value: RValue) -> bool:
    return all(value.get(name) for name in ("parms", "N.age", "WAA.mats"))


def read_asap(report: RValue) -> Assessment:
    options, weights, numbers = report["options"], report["WAA.mats"], report["N.age"].numbers(None, None)
    first = report["parms"]["styr"].integers(1, YEAR_LIMIT)[0]
    years, ages = range(first, first + len(numbers)), range(1, numbers.shape[1] + 1)

    def table(value: RValue, values: Array | None = None, unit: float | None = None) -> ByYearAndAge:
        return ByYearAndAge(
            value.origin, years, ages, value.numbers(*numbers.shape) if values is None else values, unit
        )

    count = report["parms"]["nfleets"].integers(1, 999)[0]
    limits = [report.get(f"fleet.sel.{end}.age") for end in ("start", "end")]
    youngest, oldest = (
        each.numbers(count) if each else np.full(count, ages[at])
        for each, at in zip(limits, (0, -1), strict=True)
    )
    is_counted = (youngest[:, None] <= ages) & (oldest[:, None] >= ages)

    def weighed(part: str, number: int) -> ByYearAndAge:
        own = weights[f"WAA.{part}.fleet{number}"]
        return table(own, table(own).values * is_counted[number - 1])

    def fleet(number: int) -> TablesByKind:
        landed, discarded = (
            report["fleet.FAA"][f"FAA.{part}.fleet{number}"] for part in ("directed", "discarded")
        )
        f, caught = table(landed).values + table(discarded).values, weighed("catch", number)
        if not (table(discarded).values > 0).any():
            return {TableKind.F: table(landed), TableKind.CATCH_WEIGHT: caught}
        return {
            TableKind.F: table(landed, f),
            TableKind.LANDED_FRACTION: table(landed, table(landed).values / f),
            TableKind.LANDINGS_WEIGHT: caught,
            TableKind.DISCARDS_WEIGHT: weighed("discard", number),
        }

    spawning = ByYearAndAge(
        options.origin, None, None, np.full((1, 1), options["frac.yr.spawn"].first_number())
    )
    catch = np.vstack(
        [report[f"{part}.pred"].numbers(None, len(years)) for part in ("catch", "discard")]
    ).sum(0)
    tables = {
        TableKind.NUMBERS: table(report["N.age"]),
        TableKind.NATURAL_MORTALITY: table(report["M.age"]),
        TableKind.MATURITY: table(report["maturity"]),
        TableKind.STOCK_WEIGHT: table(weights["WAA.jan1"]),
        TableKind.SPAWNING_WEIGHT: table(weights["WAA.ssb"]),
        TableKind.F_BEFORE_SPAWNING: spawning,
        TableKind.M_BEFORE_SPAWNING: spawning,
        TableKind.SSB: yearly_table(report["SSB"].origin, first, report["SSB"].numbers(len(years))),
        TableKind.CATCH: yearly_table(report["catch.pred"].origin, first, catch),
    }
    fleets = {f"fleet-{number}": fleet(number) for number in range(1, count + 1)}
    notes = ["ASAP counts ages from 1, whatever the true first age is."]
    if not is_counted.all():
        notes.append("Its catch leaves out some ages, whatever their F, so their catch weights are 0.")
    if options["isfecund"].first_number():
        tables[TableKind.MATURITY] = table(report["maturity"], np.ones(numbers.shape))
        tables[TableKind.SPAWNING_WEIGHT] = table(report["maturity"], unit=1.0)
        notes.append("Its maturity is fecundity, so spawning biomass is in that unit and not in tonnes.")
    if any(TableKind.LANDED_FRACTION in each for each in fleets.values()):
        notes.append("Discards are those that die. Fish that are released and live are left out.")
    if (weighting := options.get("Freport.wtopt")) and weighting.first_number() != 1:
        notes.append(
            "Its own F, as in its reference points, is a weighted mean over ages. Fbar is a plain one."
        )
    low, high = (options[f"Freport.age{end}"].integers(1, MAX_AGES)[0] for end in ("min", "max"))
    points = (each for part in ("Fref", "SR.parms") for each in (report.get(part) or RValue()).members())
    return Assessment(
        report.origin,
        "ASAP",
        tables,
        fleets,
        plus_group=True,
        fbar_ages=(low, high),
        reference_points={name: value.first_number() for name, value in points},
        notes=notes,
    )
