"""Reads a fit of SAM, the state-space assessment model (Nielsen and Berg), as an `Assessment`.

The R package stockassessment saves a fit as a list. Its member `data` has the inputs, `conf` the settings,
`pl` the estimates, such as log numbers and log F, and `sdrep` derived values such as log SSB. `read_sam`
takes the tables from these with the help of `_SamFit`. SAM calls surveys fleets too, but only the fleets with
catches at age become fleets here.
"""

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
from limanda.sim.batch import Array, as_array

_CATCH_AT_AGE_FLEET_TYPE = 0
"""SAM's code for a fishing fleet with catches at age."""
_SUMMED_CATCH_FLEET_TYPE = 7
"""SAM's code for observations that are the sum of several fleets' catches."""
_ESTIMABLE_INPUTS = {
    "stockMeanWeight": ("stockWeightModel", "logSW"),
    "catchMeanWeight": ("catchWeightModel", "logCW"),
    "propMat": ("matureModel", "logitMO"),
    "natMor": ("mortalityModel", "logNM"),
}
"""For each input that SAM can estimate: the setting in `conf` that asks for that, and the result in `pl`."""


def is_sam(value: RValue) -> bool:
    """Whether an R object is a fit of SAM."""
    return bool(value.get("pl", "logN") and value.get("conf") and value.get("data"))


def read_sam(value: RValue) -> Assessment:
    """Read the estimates, the biology and the fishing fleets in a fit of SAM."""
    conf = value["conf"]
    data = value["data"]
    years = consecutive_range(data["years"].integers(1, YEAR_LIMIT), data["years"].origin)
    numbers = np.exp(value["pl"]["logN"].numbers(None, len(years))).T
    youngest = conf["minAge"].integers(0, MAX_AGES)[0]
    ages = range(youngest, youngest + numbers.shape[1])
    fit = _SamFit(value, years, ages)

    fleet_types = data["fleetTypes"].integers(0, 99)
    fishing_fleets = [index for index, code in enumerate(fleet_types) if code == _CATCH_AT_AGE_FLEET_TYPE]
    if not fishing_fleets:
        data["fleetTypes"].fail("has no fleet with catches at age")
    fleets = {
        _fleet_name(data, fleet_index): fit.read_fleet_tables(fleet_index, fishing_index)
        for fishing_index, fleet_index in enumerate(fishing_fleets)
    }

    # Each fleet has its own fraction of F before spawning. Where they differ, their mean is weighted by F.
    f_by_fleet = np.stack([fleet[TableKind.F].values for fleet in fleets.values()])
    fraction_by_fleet = np.stack(
        [fit.read_input("propF", index).reindex(years, ages) for index in range(len(fishing_fleets))]
    )
    total_f = f_by_fleet.sum(0)
    needs_weighting = np.ptp(fraction_by_fleet, axis=0) * total_f > 0
    weighted_fraction = (fraction_by_fleet * f_by_fleet).sum(0) / total_f
    f_before_spawning = np.where(needs_weighting, weighted_fraction, fraction_by_fleet[0])

    tables = {
        TableKind.NUMBERS: ByYearAndAge(value["pl"]["logN"].origin, years, ages, numbers),
        TableKind.NATURAL_MORTALITY: fit.read_input("natMor"),
        TableKind.MATURITY: fit.read_input("propMat"),
        TableKind.STOCK_WEIGHT: fit.read_input("stockMeanWeight"),
        TableKind.F_BEFORE_SPAWNING: ByYearAndAge(data["propF"].origin, years, ages, f_before_spawning),
        TableKind.M_BEFORE_SPAWNING: fit.read_input("propM"),
    }
    for kind, name in ((TableKind.SSB, "logssb"), (TableKind.CATCH, "logCatch")):
        log_totals = fit.reported_values(name)
        if len(log_totals):
            tables[kind] = yearly_table(f"{value.origin}$sdrep ({name})", years[0], np.exp(log_totals))
    fbar_ages = conf["fbarRange"].integers(0, MAX_AGES)
    plus_group = conf.get("maxAgePlusGroup")
    return Assessment(
        origin=value.origin,
        format="SAM",
        tables=tables,
        fleets=fleets,
        plus_group=bool(plus_group.first_number()) if plus_group else None,
        fbar_ages=(fbar_ages[0], fbar_ages[-1]),
        last_year=_last_year_with_catches(data, fleet_types),
    )


@frozen(eq=False)
class _SamFit:
    """A fit of SAM whose years and ages are known, so that its arrays can be read as tables."""

    value: RValue
    """The whole fit, as an R list."""
    years: range
    ages: range

    def read_input(self, name: str, fishing_index: int = 0) -> ByYearAndAge:
        """Read an input by year and age, such as `natMor`, or SAM's estimate of the input if there is one.

        The table starts in the fit's first year, and may end before its last. Newer versions of SAM give some
        inputs a third axis for the fishing fleets, and `fishing_index` chooses on that axis.
        """
        setting_name, estimate_name = _ESTIMABLE_INPUTS.get(name, ("", ""))
        setting = self.value["conf"].get(setting_name)
        is_estimated = setting is not None and setting.first_number() > 0
        source = self.value["pl"][estimate_name] if is_estimated else self.value["data"][name]
        if len(source.shape) > 2:
            values = source.numbers(None, len(self.ages), None)
        else:
            values = source.numbers(None, len(self.ages))
        if is_estimated:  # Maturity is estimated as a logit, and the others as logarithms.
            values = 1 / (1 + np.exp(-values)) if name == "propMat" else np.exp(values)
        if not values.size:
            source.fail("is empty")
        values = np.atleast_3d(values)[: len(self.years)]
        fleet_values = values[..., min(fishing_index, values.shape[2] - 1)]
        return ByYearAndAge(source.origin, self.years[: len(values)], self.ages, fleet_values)

    def read_fleet_tables(self, fleet_index: int, fishing_index: int) -> TablesByKind:
        """Read one fishing fleet's F and weights, and its landed fraction if it discards.

        `fleet_index` counts among all of SAM's fleets, surveys too, and `fishing_index` among those that
        fish. SAM estimates a list of F states, which ages may share. Its matrix `keyLogFsta` gives the state
        of each fleet and age.
        """
        log_f = self.value["pl"]["logF"]
        key_matrix = self.value["conf"]["keyLogFsta"]
        f_by_state = np.exp(log_f.numbers(None, len(self.years)))
        key_shape = key_matrix.numbers(None, len(self.ages)).shape
        if key_shape[0] <= fleet_index:
            key_matrix.fail("has no row for each fleet")
        keys = key_matrix.integers(-1, len(f_by_state) - 1)
        state_by_age = np.reshape(keys, key_shape, order="F")[fleet_index]
        # The key -1 is for an age that is not fished, so it picks a last row of zeros.
        f = np.vstack([f_by_state, np.zeros(len(self.years))])[state_by_age].T
        tables = {TableKind.F: ByYearAndAge(log_f.origin, self.years, self.ages, f)}

        catch_weight = self.read_input("catchMeanWeight", fishing_index)
        landed_fraction = None
        if self.value["data"].get("landFrac"):
            landed_fraction = self.read_input("landFrac", fishing_index)
        if landed_fraction is None or not (landed_fraction.values < 1).any():
            return tables | {TableKind.CATCH_WEIGHT: catch_weight}

        landings_weight = self.read_input("landMeanWeight", fishing_index)
        discards_weight = self.read_input("disMeanWeight", fishing_index)
        years = landed_fraction.years or self.years
        reconciled_landings, reconciled_discards = _reconcile_weights(
            landed_fraction=landed_fraction.values,
            catch_weight=catch_weight.reindex(years, self.ages),
            landings_weight=landings_weight.reindex(years, self.ages),
            discards_weight=discards_weight.reindex(years, self.ages),
        )
        return tables | {
            TableKind.CATCH_WEIGHT: catch_weight,
            TableKind.LANDED_FRACTION: landed_fraction,
            TableKind.LANDINGS_WEIGHT: evolve(landings_weight, years=years, values=reconciled_landings),
            TableKind.DISCARDS_WEIGHT: evolve(discards_weight, years=years, values=reconciled_discards),
        }

    def reported_values(self, name: str) -> Array:
        """Return the derived values with one name, such as "logssb" by year. There may be none."""
        values = self.value.get("sdrep", "value")
        names = values.get("names") if values else None
        if values is None or names is None:
            return np.zeros(0)
        has_name = np.array(names.strings()) == name
        return as_array(values.numbers(len(names.data))[has_name])


def _reconcile_weights(
    landed_fraction: Array, catch_weight: Array, landings_weight: Array, discards_weight: Array
) -> tuple[Array, Array]:
    """Return weights of landings and of discards that average to the catch weight, over (year, age).

    SAM works out its catch from the catch weights and its landings from the landings weights, so the discards
    are given the weight that remains. Where that is negative, or 99% or more of the fish are landed, the
    discards keep their own weight and the landings get the remainder.
    """
    discarded_fraction = 1 - landed_fraction
    implied_discards_weight = (catch_weight - landed_fraction * landings_weight) / discarded_fraction
    implied_landings_weight = (catch_weight - discarded_fraction * discards_weight) / landed_fraction
    adjusts_discards = (landed_fraction < 0.99) & (implied_discards_weight >= 0)
    return (
        np.where(adjusts_discards, landings_weight, implied_landings_weight),
        np.where(adjusts_discards, implied_discards_weight, discards_weight),
    )


def _fleet_name(data: RValue, fleet_index: int) -> str:
    """Return SAM's name for a fleet, or a name such as "fleet-1" if SAM's is missing or not unique."""
    names = (data.attributes.get("fleetNames") or RValue()).strings()
    if fleet_index < len(names) and names.count(names[fleet_index]) == 1:
        return names[fleet_index]
    return f"fleet-{fleet_index + 1}"


def _last_year_with_catches(data: RValue, fleet_types: list[int]) -> int | None:
    """Find the last year with an observed catch, or return None if the fit does not show it.

    The last year of a fit may have a survey alone. For each observation in `logobs`, the matrix `aux` has a
    row of year, fleet and age, in which fleets count from 1.
    """
    if not (data.get("aux") and data.get("logobs")):
        return None
    is_observed = np.isfinite(data["logobs"].numbers(None))
    rows = data["aux"].numbers(len(is_observed), None)
    if rows.shape[1] < 2:
        data["aux"].fail("has no column of fleets")
    catching_fleets = [
        number
        for number, code in enumerate(fleet_types, 1)
        if code in (_CATCH_AT_AGE_FLEET_TYPE, _SUMMED_CATCH_FLEET_TYPE)
    ]
    row_years, row_fleets = rows[:, 0], rows[:, 1]
    catch_years = row_years[is_observed & np.isin(row_fleets, catching_fleets) & np.isfinite(row_years)]
    return int(catch_years.max()) if len(catch_years) else None
