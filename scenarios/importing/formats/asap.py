"""ASAP 3's report (Legault and Restrepo; NOAA Fisheries Toolbox), the list in an RDAT file."""

import numpy as np

from limanda.entities.parameters.limits import MAX_AGES
from limanda.scenarios.files.r.values import RValue
from limanda.scenarios.importing.assessment import YEAR_LIMIT, Assessment, ByYearAndAge, Tables, by_year
from limanda.scenarios.importing.table_kinds import Kind
from limanda.sim.batch import Array


def is_asap(value: RValue) -> bool:
    return all(value.get(name) for name in ("parms", "N.age", "WAA.mats"))


def read_asap(report: RValue) -> Assessment:
    options, weights, numbers = report["options"], report["WAA.mats"], report["N.age"].numbers(None, None)
    first = report["parms"]["styr"].wholes(1, YEAR_LIMIT)[0]
    years, ages = range(first, first + len(numbers)), range(1, numbers.shape[1] + 1)

    def table(value: RValue, values: Array | None = None, unit: float | None = None) -> ByYearAndAge:
        return ByYearAndAge(
            value.where, years, ages, value.numbers(*numbers.shape) if values is None else values, unit
        )

    count = report["parms"]["nfleets"].wholes(1, 999)[0]
    limits = [report.get(f"fleet.sel.{end}.age") for end in ("start", "end")]
    youngest, oldest = (
        each.numbers(count) if each else np.full(count, ages[at])
        for each, at in zip(limits, (0, -1), strict=True)
    )
    is_counted = (youngest[:, None] <= ages) & (oldest[:, None] >= ages)

    def weighed(part: str, number: int) -> ByYearAndAge:
        own = weights[f"WAA.{part}.fleet{number}"]
        return table(own, table(own).values * is_counted[number - 1])

    def fleet(number: int) -> Tables:
        landed, discarded = (
            report["fleet.FAA"][f"FAA.{part}.fleet{number}"] for part in ("directed", "discarded")
        )
        f, caught = table(landed).values + table(discarded).values, weighed("catch", number)
        if not (table(discarded).values > 0).any():
            return {Kind.F: table(landed), Kind.CATCH_WEIGHT: caught}
        return {
            Kind.F: table(landed, f),
            Kind.LANDED_FRACTION: table(landed, table(landed).values / f),
            Kind.LANDINGS_WEIGHT: caught,
            Kind.DISCARDS_WEIGHT: weighed("discard", number),
        }

    spawning = ByYearAndAge(options.where, None, None, np.full((1, 1), options["frac.yr.spawn"].number()))
    catch = np.vstack(
        [report[f"{part}.pred"].numbers(None, len(years)) for part in ("catch", "discard")]
    ).sum(0)
    tables = {
        Kind.NUMBERS: table(report["N.age"]),
        Kind.NATURAL_MORTALITY: table(report["M.age"]),
        Kind.MATURITY: table(report["maturity"]),
        Kind.STOCK_WEIGHT: table(weights["WAA.jan1"]),
        Kind.SPAWNING_WEIGHT: table(weights["WAA.ssb"]),
        Kind.F_BEFORE_SPAWNING: spawning,
        Kind.M_BEFORE_SPAWNING: spawning,
        Kind.SSB: by_year(report["SSB"].where, first, report["SSB"].numbers(len(years))),
        Kind.CATCH: by_year(report["catch.pred"].where, first, catch),
    }
    fleets = {f"fleet-{number}": fleet(number) for number in range(1, count + 1)}
    notes = ["ASAP counts ages from 1, whatever the true first age is."]
    if not is_counted.all():
        notes.append("Its catch leaves out some ages, whatever their F, so their catch weights are 0.")
    if options["isfecund"].number():
        tables[Kind.MATURITY] = table(report["maturity"], np.ones(numbers.shape))
        tables[Kind.SPAWNING_WEIGHT] = table(report["maturity"], unit=1.0)
        notes.append("Its maturity is fecundity, so spawning biomass is in that unit and not in tonnes.")
    if any(Kind.LANDED_FRACTION in each for each in fleets.values()):
        notes.append("Discards are those that die. Fish that are released and live are left out.")
    if (weighting := options.get("Freport.wtopt")) and weighting.number() != 1:
        notes.append(
            "Its own F, as in its reference points, is a weighted mean over ages. Fbar is a plain one."
        )
    low, high = (options[f"Freport.age{end}"].wholes(1, MAX_AGES)[0] for end in ("min", "max"))
    points = (each for part in ("Fref", "SR.parms") for each in (report.get(part) or RValue()).members())
    return Assessment(
        report.where,
        "ASAP",
        tables,
        fleets,
        plus_group=True,
        fbar_ages=(low, high),
        reference_points={name: value.number() for name, value in points},
        notes=notes,
    )
