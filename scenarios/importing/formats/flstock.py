"""FLR's FLStock (Kell and others), as an R object or as its data frame.

Each slot is an array over age, year, unit, season, area and iteration.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import evolve

from limanda.scenarios.files.numbers import parse_ages_or_years
from limanda.scenarios.files.r.values import RValue
from limanda.scenarios.files.tables import SettingsTable
from limanda.scenarios.importing.assessment import (
    Assessment,
    ByYearAndAge,
    TablesByKind,
    consecutive_range,
    require_size_within_limit,
)
from limanda.scenarios.importing.formats.pooling import PooledStock, Removals, fish_years
from limanda.scenarios.importing.table_kinds import WEIGHT_KINDS, TableKind, detect_unit
from limanda.sim.batch import Array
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
_LANDINGS_AND_DISCARDS_KINDS = (
    TableKind.LANDINGS_NUMBERS,
    TableKind.DISCARDS_NUMBERS,
    TableKind.LANDINGS_WEIGHT,
    TableKind.DISCARDS_WEIGHT,
)
_OTHER_AXES = ("unit", "season", "area", "iter")


class FLQuant(NamedTuple):
    """A slot. `ages` is None for a total."""

    origin: str
    years: range
    ages: range | None
    values: Array
    units: str


def is_flstock(value: RValue) -> bool:
    return "stock.n" in value.attributes and "harvest.spwn" in value.attributes


def read_flstock(stock: RValue) -> Assessment:
    quants = {
        kind: _quant_from_slot(slot, kind)
        for name, kind in _KIND_BY_SLOT.items()
        if (slot := stock.get(name))
    }
    limits = _named_values(stock.get("range"))
    fbar = [limits.get(f"{end}fbar", np.nan) for end in ("min", "max")]
    return evolve(
        _build_assessment(stock.origin, quants),
        plus_group=True if np.isfinite(limits.get("plusgroup", np.nan)) else None,
        fbar_ages=(int(fbar[0]), int(fbar[1])) if np.isfinite(fbar).all() else None,
        reference_points=_named_values(stock.get("refpts")),
    )


def is_flstock_frame(table: SettingsTable) -> bool:
    return table.find("slot") is not None and table.find("data") is not None


def read_flstock_frame(table: SettingsTable) -> Assessment:
    labelled = table.split(table.column("slot"))
    slots = {label.lower(): rows for label, rows in labelled.items()}
    if len(slots) < len(labelled):
        raise InputError(f"{table.name} spells a slot in two ways: {', '.join(labelled)}")
    quants = {
        kind: _quant_from_rows(slots[name], name, kind)
        for name, kind in _KIND_BY_SLOT.items()
        if name in slots
    }
    unused = [
        f"its slot {name}" for name in slots if name not in (*_KIND_BY_SLOT, "stock", "landings", "discards")
    ]
    return evolve(_build_assessment(table.name, quants), unused=unused)


def _named_values(value: RValue | None) -> dict[str, float]:
    """A named vector, or the first column of an FLPar."""
    if value is None or not isinstance(value.data, np.ndarray):
        return {}
    names = value.dimension_names(0) or (value.get("names") or RValue()).strings()
    return dict(zip(names, value.data.tolist(), strict=False))


def _quant_from_slot(slot: RValue, kind: TableKind) -> FLQuant:
    values, units = slot.numbers(*[None] * 6), "".join((slot.get("units") or RValue()).strings()[:1])
    years = consecutive_range(parse_ages_or_years(slot.dimension_names(1)), f"the years of {slot.origin}")
    ages = (
        None
        if kind is TableKind.OBSERVED_CATCH
        else consecutive_range(parse_ages_or_years(slot.dimension_names(0)), f"the ages of {slot.origin}")
    )
    if values.shape[:2] != (len(ages or "1"), len(years)) or not values.size:
        slot.fail("does not have a value for each of its years and ages")
    return FLQuant(slot.origin, years, ages, values, units)


def _quant_from_rows(rows: SettingsTable, slot: str, kind: TableKind) -> FLQuant:
    is_total, origin = kind is TableKind.OBSERVED_CATCH, f"{rows.name} ({slot})"
    age = rows.find("age", "quant")
    labels = [
        np.zeros(len(rows), int)
        if is_total
        else np.array(rows.wholes(rows.column("age") if age is None else age, "age")),
        np.array(rows.wholes(rows.column("year"), "year")),
    ]
    places = [each - each.min() for each in labels]
    for name in _OTHER_AXES:
        own = [""] * len(rows) if (at := rows.find(name)) is None else rows.labels(at).to_list()
        order = {label: place for place, label in enumerate(dict.fromkeys(own))}
        places.append(np.array([order[label] for label in own]))
    shape = [each.max() + 1 for each in places]
    require_size_within_limit(origin, *shape)
    cells, data = np.ravel_multi_index(places, shape), rows.column("data")
    if len(once := np.unique(cells, return_index=True)[1]) < len(cells):
        rows.fail(int(np.setdiff1d(np.arange(len(cells)), once)[0]), data, f"this cell of {slot} comes twice")
    values = np.full(shape, np.nan)
    values.flat[cells] = rows.numbers(data).to_numpy()
    ages, years = (range(each.min(), each.max() + 1) for each in labels)
    units = "" if (at := rows.find("units")) is None else str(rows.labels(at)[0])
    return FLQuant(origin, years, None if is_total else ages, values, units)


def _build_assessment(origin: str, quants: dict[TableKind, FLQuant]) -> Assessment:
    quants, notes = {kind: each for kind, each in quants.items() if not np.isnan(each.values).all()}, []
    if TableKind.CATCH_WEIGHT in quants and not any(
        (quants[kind].values > 0).any() for kind in _LANDINGS_AND_DISCARDS_KINDS[:2] if kind in quants
    ):
        # They were never filled.
        quants = {kind: each for kind, each in quants.items() if kind not in _LANDINGS_AND_DISCARDS_KINDS}
    if (harvest := quants.get(TableKind.F)) and harvest.units.lower() == "hr":
        quants |= _harvest_rate_to_f(harvest, quants.get(TableKind.F_BEFORE_SPAWNING))
        notes.append("Its harvest rates are turned into the F that leaves the same survivors and spawners.")
    elif harvest and harvest.units.lower() != "f":
        notes.append("Its harvest has no units that say so, and is read as F and not as a harvest rate.")
    if (draws := max((each.values.shape[5] for each in quants.values()), default=1)) > 1:
        notes.append(f"Its {draws:,} iterations give the replicates' first numbers. All else is their mean.")
    tables = {kind: _quant_to_table(kind, each) for kind, each in quants.items()}
    if all(each.values.shape[2:5] == (1, 1, 1) for each in quants.values()):
        return Assessment(origin, "FLStock", tables, notes=notes)
    if lacking := [slot for slot, kind in list(_KIND_BY_SLOT.items())[:9] if kind not in quants]:
        raise InputError(
            f"{origin} has several units, seasons or areas, and to combine them needs {', '.join(lacking)}"
        )
    stock, fleets = _build_pooled_stock(origin, quants).to_tables(
        {kind: each.unit for kind, each in tables.items()}
    )
    kept: TablesByKind = {
        kind: tables[kind] for kind in (TableKind.CATCH_NUMBERS, TableKind.OBSERVED_CATCH) if kind in tables
    }
    notes.append(
        "Its units, seasons and areas are combined, with the same survivors, catch and spawning biomass. "
        "That is of all units with mature fish, in the first season that has any."
    )
    numbers = evolve(
        stock[TableKind.NUMBERS],
        draws=_iteration_draws(quants[TableKind.NUMBERS].values.max(3, keepdims=True)),
    )
    return Assessment(origin, "FLStock", {**stock, **kept, TableKind.NUMBERS: numbers}, fleets, notes=notes)


def _harvest_rate_to_f(harvest: FLQuant, before: FLQuant | None) -> dict[TableKind, FLQuant]:
    """A harvest rate takes its part of the fish at once."""
    f = harvest._replace(values=-np.log1p(-harvest.values))
    if before is None or before.values.shape[:5] != f.values.shape[:5]:
        return {TableKind.F: f}
    part = np.where(
        f.values > 0, -np.log1p(-harvest.values * before.values.mean(5, keepdims=True)) / f.values, 0
    )
    return {TableKind.F: f, TableKind.F_BEFORE_SPAWNING: before._replace(values=part)}


def _quant_to_table(kind: TableKind, quant: FLQuant) -> ByYearAndAge:
    """Summed over units, seasons and areas, which suits numbers and totals."""
    unit = (
        1e3
        if kind in WEIGHT_KINDS and quant.units == "t"
        else detect_unit(quant.values, kind, f"({quant.units})")
    )
    values = quant.values.sum((2, 3, 4)).mean(2).T
    draws = _iteration_draws(quant.values) if kind is TableKind.NUMBERS else None
    return ByYearAndAge(quant.origin, quant.years, quant.ages, values, unit, draws=draws)


def _iteration_draws(values: Array) -> Array | None:
    return values.sum((2, 3, 4)).T if values.shape[5] > 1 else None


def _build_pooled_stock(origin: str, quants: Mapping[TableKind, FLQuant]) -> PooledStock:
    lead = quants[TableKind.NUMBERS]

    def slot(kind: TableKind, otherwise: Array | float = 0.0) -> Array:
        """Over (year, age, unit, season, area)."""
        if (quant := quants.get(kind)) is None:
            return np.asarray(otherwise)
        fits = all(
            own in (1, whole) for own, whole in zip(quant.values.shape[:5], lead.values.shape, strict=False)
        )
        if not fits or (quant.years, quant.ages) != (lead.years, lead.ages):
            raise InputError(f"{quant.origin} has other dimensions than {lead.origin}")
        return np.broadcast_to(quant.values.mean(5), lead.values.shape[:5]).swapaxes(0, 1)

    def summed(values: Array) -> Array:
        return np.asarray(values.reshape(*values.shape[:2], -1).sum(2))

    def weighed(fish: Array, weight: Array) -> Array:
        return summed(np.where(fish == 0, 0, fish * weight))

    numbers, f, m, weight = map(
        slot, (TableKind.NUMBERS, TableKind.F, TableKind.NATURAL_MORTALITY, TableKind.STOCK_WEIGHT)
    )
    mature, f_before, m_before = map(
        slot, (TableKind.MATURITY, TableKind.F_BEFORE_SPAWNING, TableKind.M_BEFORE_SPAWNING)
    )
    season, seasons = int(np.argmax((mature > 0).any((0, 1, 2, 4)))), numbers.shape[3]
    spawners = numbers * mature * np.exp(-f * f_before - m * m_before)
    caught, kept, thrown = (
        f * fish_years(numbers, f + m),
        slot(TableKind.LANDINGS_NUMBERS),
        slot(TableKind.DISCARDS_NUMBERS),
    )
    discarded = caught * np.where(thrown > 0, thrown / (kept + thrown), 0)
    catch_weight = slot(TableKind.CATCH_WEIGHT)
    # A year class that enters in a later season is counted from there.
    entry = numbers.sum(4, keepdims=True).argmax(3, keepdims=True)
    opening, opening_weight = (np.take_along_axis(each, entry, 3) for each in (numbers, weight))
    return PooledStock(
        origin=origin,
        years=lead.years,
        ages=lead.ages or range(1),
        numbers=summed(opening),
        survivors=summed((numbers * np.exp(-f - m))[:, :, :, -1]),
        biomass=weighed(opening, opening_weight),
        spawning_biomass=weighed(spawners[:, :, :, season], weight[:, :, :, season]),
        f_before_spawning=(season + f_before[:, :, :, season].mean((2, 3))) / seasons,
        m_before_spawning=(season + m_before[:, :, :, season].mean((2, 3))) / seasons,
        removals={
            "fleet": Removals(
                summed(caught - discarded),
                weighed(
                    caught - discarded,
                    np.where(discarded > 0, slot(TableKind.LANDINGS_WEIGHT, catch_weight), catch_weight),
                ),
                summed(discarded),
                weighed(discarded, slot(TableKind.DISCARDS_WEIGHT, catch_weight)),
            )
        },
    )
