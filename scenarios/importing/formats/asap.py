"""Reads the report of ASAP 3 (Legault and Restrepo; NOAA Fisheries Toolbox) as an `Assessment`.

ASAP is a statistical catch-at-age model. Its report is an RDAT file, which holds one R list of matrices by
year and age. `model_outputs` parses the file, recognises the list with `is_asap`, and calls `read_asap`.
"""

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
    """Whether an R object is the list that ASAP 3 writes."""
    return all(value.get(name) for name in ("parms", "N.age", "WAA.mats"))


def read_asap(report: RValue) -> Assessment:
    """Read the estimates, the biology, the fleets and the reference points in an ASAP report."""
    options = report["options"]
    weights = report["WAA.mats"]
    numbers = report["N.age"].numbers(None, None)
    first_year = report["parms"]["styr"].integers(1, YEAR_LIMIT)[0]
    years = range(first_year, first_year + len(numbers))
    ages = range(1, numbers.shape[1] + 1)

    def make_table(matrix: RValue, values: Array | None = None, unit: float | None = None) -> ByYearAndAge:
        """Make a table of a matrix by year and age, or of other `values` that were derived from it."""
        if values is None:
            values = matrix.numbers(*numbers.shape)
        return ByYearAndAge(matrix.origin, years, ages, values, unit)

    # ASAP counts only a range of ages in each fleet's catch. `is_counted` is over (fleet, age).
    fleet_count = report["parms"]["nfleets"].integers(1, 999)[0]
    start_ages, end_ages = (report.get(f"fleet.sel.{end}.age") for end in ("start", "end"))
    youngest = start_ages.numbers(fleet_count) if start_ages else np.full(fleet_count, ages[0])
    oldest = end_ages.numbers(fleet_count) if end_ages else np.full(fleet_count, ages[-1])
    is_counted = (youngest[:, None] <= ages) & (oldest[:, None] >= ages)

    def weight_table(category: str, fleet_number: int) -> ByYearAndAge:
        """Read a fleet's "catch" or "discard" weights, with 0 at the ages that its catch leaves out."""
        matrix = weights[f"WAA.{category}.fleet{fleet_number}"]
        return make_table(matrix, make_table(matrix).values * is_counted[fleet_number - 1])

    def fleet_tables(fleet_number: int) -> TablesByKind:
        """Read a fleet's F and weights. ASAP gives the F of landings, "directed", apart from discards."""
        landed, discarded = (
            report["fleet.FAA"][f"FAA.{category}.fleet{fleet_number}"]
            for category in ("directed", "discarded")
        )
        landed_f = make_table(landed)
        discarded_f = make_table(discarded)
        total_f = landed_f.values + discarded_f.values
        catch_weight = weight_table("catch", fleet_number)
        if not (discarded_f.values > 0).any():
            return {TableKind.F: landed_f, TableKind.CATCH_WEIGHT: catch_weight}
        return {
            TableKind.F: make_table(landed, total_f),
            TableKind.LANDED_FRACTION: make_table(landed, landed_f.values / total_f),
            TableKind.LANDINGS_WEIGHT: catch_weight,
            TableKind.DISCARDS_WEIGHT: weight_table("discard", fleet_number),
        }

    spawning_time = np.full((1, 1), options["frac.yr.spawn"].first_number())
    before_spawning = ByYearAndAge(options.origin, years=None, ages=None, values=spawning_time)
    fitted_removals = [
        report[f"{category}.pred"].numbers(None, len(years)) for category in ("catch", "discard")
    ]
    catch = np.vstack(fitted_removals).sum(0)
    tables = {
        TableKind.NUMBERS: make_table(report["N.age"]),
        TableKind.NATURAL_MORTALITY: make_table(report["M.age"]),
        TableKind.MATURITY: make_table(report["maturity"]),
        TableKind.STOCK_WEIGHT: make_table(weights["WAA.jan1"]),
        TableKind.SPAWNING_WEIGHT: make_table(weights["WAA.ssb"]),
        TableKind.F_BEFORE_SPAWNING: before_spawning,
        TableKind.M_BEFORE_SPAWNING: before_spawning,
        TableKind.SSB: yearly_table(report["SSB"].origin, first_year, report["SSB"].numbers(len(years))),
        TableKind.CATCH: yearly_table(report["catch.pred"].origin, first_year, catch),
    }
    fleets = {f"fleet-{number}": fleet_tables(number) for number in range(1, fleet_count + 1)}

    notes = ["ASAP counts ages from 1, whatever the true first age is."]
    if not is_counted.all():
        notes.append("Its catch leaves out some ages, whatever their F, so their catch weights are 0.")
    if options["isfecund"].first_number():
        tables[TableKind.MATURITY] = make_table(report["maturity"], np.ones(numbers.shape))
        tables[TableKind.SPAWNING_WEIGHT] = make_table(report["maturity"], unit=1.0)
        notes.append("Its maturity is fecundity, so spawning biomass is in that unit and not in tonnes.")
    if any(TableKind.LANDED_FRACTION in fleet for fleet in fleets.values()):
        notes.append("Discards are those that die. Fish that are released and live are left out.")
    f_weighting = options.get("Freport.wtopt")
    if f_weighting and f_weighting.first_number() != 1:
        notes.append(
            "Its own F, as in its reference points, is a weighted mean over ages. Fbar is a plain one."
        )

    first_fbar_age, last_fbar_age = (
        options[f"Freport.age{end}"].integers(1, MAX_AGES)[0] for end in ("min", "max")
    )
    reference_points: dict[str, float] = {}
    for list_name in ("Fref", "SR.parms"):
        if point_list := report.get(list_name):
            reference_points |= {name: value.first_number() for name, value in point_list.members()}
    return Assessment(
        origin=report.origin,
        format="ASAP",
        tables=tables,
        fleets=fleets,
        plus_group=True,
        fbar_ages=(first_fbar_age, last_fbar_age),
        reference_points=reference_points,
        notes=notes,
    )
