"""Reads an FLStock, the stock object of the R library FLR (Kell and others), as an `Assessment`.

An FLStock has a slot for each quantity, such as `stock.n` and `harvest`. Each slot is an FLQuant: an array
over (age, year, unit, season, area, iteration). FLR's "unit" is a part of the stock, such as a sex.

`read_flstock` takes the R object, and `read_flstock_frame` takes the long table that R's `as.data.frame`
makes of it. Both make an `FLQuant` of each slot. Iterations are then averaged, and several units, seasons or
areas are combined into one stock by `pooling`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import evolve

from limanda.scenarios.files.numbers import parse_ages_or_years
from limanda.scenarios.files.r.values import RValue
from limanda.scenarios.files.tables import DataTable
from limanda.scenarios.importing.assessment import (
    Assessment,
    ByYearAndAge,
    TablesByKind,
    consecutive_range,
    require_size_within_limit,
)
from limanda.scenarios.importing.formats.pooling import PooledStock, Removals, fish_years
from limanda.scenarios.importing.table_kinds import WEIGHT_KINDS, TableKind, detect_unit
from limanda.sim.batch import Array, as_array
from limanda.sim.errors import InputError

_KIND_BY_SLOT = {
    "stock.n": TableKind.NUMBERS,
    "harvest": TableKind.F,
    "m": TableKind.NATURAL_MORTALITY,
    "mat": TableKind.MATURITY,
    "stock.wt": TableKind.STOCK_WEIGHT,
    "catch.wt": TableKind.CATCH_WEIGHT,
    "catch.n": TableKind.CATCH_NUMBERS,
    "harvest.spwn": TableKind.F_BEFORE_SPAWNING,
    "m.spwn": TableKind.M_BEFORE_SPAWNING,
    "landings.wt": TableKind.LANDINGS_WEIGHT,
    "discards.wt": TableKind.DISCARDS_WEIGHT,
    "landings.n": TableKind.LANDINGS_NUMBERS,
    "discards.n": TableKind.DISCARDS_NUMBERS,
    "catch": TableKind.OBSERVED_CATCH,
}
"""The slots that are read."""
_SLOTS_FOR_POOLING = (
    "stock.n",
    "harvest",
    "m",
    "mat",
    "stock.wt",
    "catch.wt",
    "catch.n",
    "harvest.spwn",
    "m.spwn",
)
"""The slots without which units, seasons or areas cannot be combined."""
_SEASON_AXIS, _AREA_AXIS, _ITERATION_AXIS = 3, 4, 5
"""Positions among the axes of an `FLQuant`."""
_LANDINGS_AND_DISCARDS_NUMBERS = (TableKind.LANDINGS_NUMBERS, TableKind.DISCARDS_NUMBERS)
_LANDINGS_AND_DISCARDS_KINDS = (
    *_LANDINGS_AND_DISCARDS_NUMBERS,
    TableKind.LANDINGS_WEIGHT,
    TableKind.DISCARDS_WEIGHT,
)
_OTHER_AXES = ("unit", "season", "area", "iter")
"""The data frame's columns for the axes after age and year."""


class FLQuant(NamedTuple):
    """The values in one slot of an FLStock, with their years, ages and unit of measurement."""

    origin: str
    """The file and the slot, for messages."""
    years: range
    ages: range | None
    """The ages, or None for a total over all ages."""
    values: Array
    """The values over (age, year, unit, season, area, iteration), with NaN where one is missing."""
    units: str
    """The unit of measurement as FLR spells it, such as "kg", "1000" or "f"."""


def is_flstock(value: RValue) -> bool:
    """Whether an R object has the slots of an FLStock."""
    return "stock.n" in value.attributes and "harvest.spwn" in value.attributes


def read_flstock(stock: RValue) -> Assessment:
    """Read an FLStock from its R object, with its plus group, its ages for Fbar and any reference points."""
    quants = {}
    for name, kind in _KIND_BY_SLOT.items():
        if slot := stock.get(name):
            quants[kind] = _quant_from_slot(slot, kind)
    ranges = _named_values(stock.get("range"))
    fbar_ages = [ranges.get(f"{end}fbar", np.nan) for end in ("min", "max")]
    return evolve(
        _build_assessment(stock.origin, quants),
        plus_group=True if np.isfinite(ranges.get("plusgroup", np.nan)) else None,
        fbar_ages=(int(fbar_ages[0]), int(fbar_ages[1])) if np.isfinite(fbar_ages).all() else None,
        reference_points=_named_values(stock.get("refpts")),
    )


def is_flstock_frame(table: DataTable) -> bool:
    """Whether a table has the columns `slot` and `data`, as the data frame of an FLStock does."""
    return table.find("slot") is not None and table.find("data") is not None


def read_flstock_frame(table: DataTable) -> Assessment:
    """Read an FLStock from its data frame, which has one row for each value of each slot."""
    rows_by_label = table.split(table.column("slot"))
    rows_by_slot = {label.lower(): rows for label, rows in rows_by_label.items()}
    if len(rows_by_slot) < len(rows_by_label):
        raise InputError(f"{table.name} spells a slot in two ways: {', '.join(rows_by_label)}")
    quants = {
        kind: _quant_from_rows(rows_by_slot[name], name, kind)
        for name, kind in _KIND_BY_SLOT.items()
        if name in rows_by_slot
    }
    expected_slots = (*_KIND_BY_SLOT, "stock", "landings", "discards")
    unused = [f"its slot {name}" for name in rows_by_slot if name not in expected_slots]
    return evolve(_build_assessment(table.name, quants), unused=unused)


def _named_values(value: RValue | None) -> dict[str, float]:
    """Read the numbers of a named vector, or of the first column of an FLPar (FLR's array of parameters)."""
    if value is None or not isinstance(value.data, np.ndarray):
        return {}
    names = value.dimension_names(0) or (value.get("names") or RValue()).strings()
    return dict(zip(names, value.data.tolist(), strict=False))


def _quant_from_slot(slot: RValue, kind: TableKind) -> FLQuant:
    """Read one slot of the R object, which is an array with six labelled axes."""
    values = slot.numbers(*[None] * 6)
    units_attribute = slot.get("units") or RValue()
    units = "".join(units_attribute.strings()[:1])
    years = consecutive_range(parse_ages_or_years(slot.dimension_names(1)), f"the years of {slot.origin}")
    ages = None
    if kind is not TableKind.OBSERVED_CATCH:
        ages = consecutive_range(parse_ages_or_years(slot.dimension_names(0)), f"the ages of {slot.origin}")
    age_count = len(ages) if ages else 1
    if values.shape[:2] != (age_count, len(years)) or not values.size:
        slot.fail("does not have a value for each of its years and ages")
    return FLQuant(slot.origin, years, ages, values, units)


def _quant_from_rows(rows: DataTable, slot: str, kind: TableKind) -> FLQuant:
    """Arrange one slot's rows of the data frame into an array with six axes. A cell without a row is NaN."""
    is_total = kind is TableKind.OBSERVED_CATCH
    origin = f"{rows.name} ({slot})"
    age_column = rows.find("age", "quant")
    if is_total:
        row_ages = np.zeros(len(rows), int)
    else:
        row_ages = np.array(rows.wholes(rows.column("age") if age_column is None else age_column, "age"))
    row_years = np.array(rows.wholes(rows.column("year"), "year"))

    # Find each row's index on each axis. The labels of the last four axes keep their order of appearance.
    indices_by_axis = [row_ages - row_ages.min(), row_years - row_years.min()]
    for axis_name in _OTHER_AXES:
        column = rows.find(axis_name)
        labels = [""] * len(rows) if column is None else rows.labels(column).to_list()
        index_by_label = {label: index for index, label in enumerate(dict.fromkeys(labels))}
        indices_by_axis.append(np.array([index_by_label[label] for label in labels]))
    shape = [indices.max() + 1 for indices in indices_by_axis]
    require_size_within_limit(origin, *map(int, shape))

    cells = np.ravel_multi_index(indices_by_axis, shape)
    data_column = rows.column("data")
    _, first_rows = np.unique(cells, return_index=True)
    if len(first_rows) < len(cells):
        repeated_rows = np.setdiff1d(np.arange(len(cells)), first_rows)
        rows.fail(int(repeated_rows[0]), data_column, f"this cell of {slot} comes twice")
    values = np.full(shape, np.nan)
    values.flat[cells] = rows.numbers(data_column).to_numpy()

    ages = None if is_total else range(row_ages.min(), row_ages.max() + 1)
    years = range(row_years.min(), row_years.max() + 1)
    units_column = rows.find("units")
    units = "" if units_column is None else str(rows.labels(units_column)[0])
    return FLQuant(origin, years, ages, values, units)


def _build_assessment(origin: str, quants: dict[TableKind, FLQuant]) -> Assessment:
    """Make an `Assessment` of the slots that hold anything, and combine any units, seasons and areas."""
    quants = {kind: quant for kind, quant in quants.items() if not np.isnan(quant.values).all()}
    splits_catch = any(
        (quants[kind].values > 0).any() for kind in _LANDINGS_AND_DISCARDS_NUMBERS if kind in quants
    )
    if TableKind.CATCH_WEIGHT in quants and not splits_catch:
        # The slots for landings and discards were never filled in, so the catch's slots serve alone.
        quants = {kind: quant for kind, quant in quants.items() if kind not in _LANDINGS_AND_DISCARDS_KINDS}

    notes = []
    harvest = quants.get(TableKind.F)
    if harvest and harvest.units.lower() == "hr":
        quants |= _harvest_rate_to_f(harvest, quants.get(TableKind.F_BEFORE_SPAWNING))
        notes.append("Its harvest rates are turned into the F that leaves the same survivors and spawners.")
    elif harvest and harvest.units.lower() != "f":
        notes.append("Its harvest has no units that say so, and is read as F and not as a harvest rate.")
    iterations = max((quant.values.shape[_ITERATION_AXIS] for quant in quants.values()), default=1)
    if iterations > 1:
        notes.append(
            f"Its {iterations:,} iterations give the replicates' initial numbers. All else is their mean."
        )
    tables = {kind: _quant_to_table(kind, quant) for kind, quant in quants.items()}
    if all(quant.values.shape[2:5] == (1, 1, 1) for quant in quants.values()):
        return Assessment(origin, "FLStock", tables, notes=notes)

    # There are several units, seasons or areas to combine.
    if lacking := [slot for slot in _SLOTS_FOR_POOLING if _KIND_BY_SLOT[slot] not in quants]:
        raise InputError(
            f"{origin} has several units, seasons or areas, and to combine them needs {', '.join(lacking)}"
        )
    units_by_kind = {kind: table.unit for kind, table in tables.items()}
    stock_tables, fleets = _build_pooled_stock(origin, quants).to_tables(units_by_kind)
    catch_tables: TablesByKind = {
        kind: tables[kind] for kind in (TableKind.CATCH_NUMBERS, TableKind.OBSERVED_CATCH) if kind in tables
    }
    notes.append(
        "Its units, seasons and areas are combined, with the same survivors, catch and spawning biomass. "
        "Spawning biomass is summed over the units, in the first season that has mature fish."
    )
    numbers_in_peak_season = quants[TableKind.NUMBERS].values.max(_SEASON_AXIS, keepdims=True)
    numbers = evolve(stock_tables[TableKind.NUMBERS], draws=_iteration_draws(numbers_in_peak_season))
    pooled_tables = {**stock_tables, **catch_tables, TableKind.NUMBERS: numbers}
    return Assessment(origin, "FLStock", pooled_tables, fleets, notes=notes)


def _harvest_rate_to_f(harvest: FLQuant, before_spawning: FLQuant | None) -> dict[TableKind, FLQuant]:
    """Convert harvest rates to the F that leaves the same survivors and the same spawners.

    A harvest rate h takes its fraction of the fish at once, so F = -ln(1 - h). If a fraction p of the harvest
    is taken before spawning, the fraction of F before spawning is -ln(1 - h p) / F.
    """
    f = harvest._replace(values=-np.log1p(-harvest.values))
    if before_spawning is None or before_spawning.values.shape[:5] != f.values.shape[:5]:
        return {TableKind.F: f}
    f_until_spawning = -np.log1p(-harvest.values * before_spawning.values.mean(5, keepdims=True))
    fraction_of_f = np.where(f.values > 0, f_until_spawning / f.values, 0)
    return {TableKind.F: f, TableKind.F_BEFORE_SPAWNING: before_spawning._replace(values=fraction_of_f)}


def _quant_to_table(kind: TableKind, quant: FLQuant) -> ByYearAndAge:
    """Reduce a slot to a table by year and age, as the mean of its iterations.

    Units, seasons and areas are summed, which suits numbers caught and total catch. Where there are several,
    the other kinds of table are taken from `_build_pooled_stock` instead.
    """
    if kind in WEIGHT_KINDS and quant.units == "t":
        unit: float | None = 1e3  # `detect_unit` does not believe tonnes for the weight of one fish.
    else:
        unit = detect_unit(quant.values, kind, f"({quant.units})")
    values = quant.values.sum((2, 3, 4)).mean(2).T
    draws = _iteration_draws(quant.values) if kind is TableKind.NUMBERS else None
    return ByYearAndAge(quant.origin, quant.years, quant.ages, values, unit, draws=draws)


def _iteration_draws(values: Array) -> Array | None:
    """Sum a slot's values to (iteration, year, age), or return None if there is only one iteration."""
    return values.sum((2, 3, 4)).T if values.shape[_ITERATION_AXIS] > 1 else None


def _build_pooled_stock(origin: str, quants: Mapping[TableKind, FLQuant]) -> PooledStock:
    """Sum the numbers, survivors, biomass, SSB and catch over the units, seasons and areas of an FLStock.

    Spawning is in the first season that has any mature fish. The seasons are taken to be of equal length.
    """
    stock_n = quants[TableKind.NUMBERS]

    def slot_values(kind: TableKind, default: Array | float = 0.0) -> Array:
        """Return a slot's mean over iterations, over (year, age, unit, season, area)."""
        if (quant := quants.get(kind)) is None:
            return as_array(default)
        full_shape = stock_n.values.shape[:5]
        can_broadcast = all(
            length in (1, full_length)
            for length, full_length in zip(quant.values.shape[:5], full_shape, strict=False)
        )
        if not can_broadcast or (quant.years, quant.ages) != (stock_n.years, stock_n.ages):
            raise InputError(f"{quant.origin} has other dimensions than {stock_n.origin}")
        return np.broadcast_to(quant.values.mean(_ITERATION_AXIS), full_shape).swapaxes(0, 1)

    def total(values: Array) -> Array:
        """Sum over all axes but year and age."""
        return as_array(values.reshape(*values.shape[:2], -1).sum(2))

    def total_biomass(fish: Array, weight: Array) -> Array:
        """Sum numbers times weights. A missing weight does no harm where there are no fish."""
        return total(np.where(fish == 0, 0, fish * weight))

    numbers = slot_values(TableKind.NUMBERS)
    f = slot_values(TableKind.F)
    m = slot_values(TableKind.NATURAL_MORTALITY)
    weight = slot_values(TableKind.STOCK_WEIGHT)
    maturity = slot_values(TableKind.MATURITY)
    f_before = slot_values(TableKind.F_BEFORE_SPAWNING)
    m_before = slot_values(TableKind.M_BEFORE_SPAWNING)

    season_count = numbers.shape[_SEASON_AXIS]
    is_mature_by_season = np.moveaxis(maturity > 0, _SEASON_AXIS, 0)
    spawning_season = int(np.argmax([season.any() for season in is_mature_by_season]))
    spawners = numbers * maturity * np.exp(-f * f_before - m * m_before)
    survivors = numbers * np.exp(-f - m)

    # The catch follows from F. The recorded landings and discards give only the fraction that is discarded.
    caught = f * fish_years(numbers, f + m)
    recorded_landings = slot_values(TableKind.LANDINGS_NUMBERS)
    recorded_discards = slot_values(TableKind.DISCARDS_NUMBERS)
    discarded_fraction = recorded_discards / (recorded_landings + recorded_discards)
    discarded = caught * np.where(recorded_discards > 0, discarded_fraction, 0)
    landed = caught - discarded
    catch_weight = slot_values(TableKind.CATCH_WEIGHT)
    landings_weight = slot_values(TableKind.LANDINGS_WEIGHT, default=catch_weight)
    discards_weight = slot_values(TableKind.DISCARDS_WEIGHT, default=catch_weight)

    # A year class that enters in a later season is counted from that season, in which it is most numerous.
    entry_season = numbers.sum(_AREA_AXIS, keepdims=True).argmax(_SEASON_AXIS, keepdims=True)
    opening_numbers = np.take_along_axis(numbers, entry_season, _SEASON_AXIS)
    opening_weight = np.take_along_axis(weight, entry_season, _SEASON_AXIS)
    return PooledStock(
        origin=origin,
        years=stock_n.years,
        ages=stock_n.ages or range(1),
        numbers=total(opening_numbers),
        survivors=total(survivors[:, :, :, -1]),
        biomass=total_biomass(opening_numbers, opening_weight),
        spawning_biomass=total_biomass(spawners[:, :, :, spawning_season], weight[:, :, :, spawning_season]),
        f_before_spawning=(spawning_season + f_before[:, :, :, spawning_season].mean((2, 3))) / season_count,
        m_before_spawning=(spawning_season + m_before[:, :, :, spawning_season].mean((2, 3))) / season_count,
        removals={
            "fleet": Removals(
                landed_numbers=total(landed),
                landed_biomass=total_biomass(landed, np.where(discarded > 0, landings_weight, catch_weight)),
                discarded_numbers=total(discarded),
                discarded_biomass=total_biomass(discarded, discards_weight),
            )
        },
    )
