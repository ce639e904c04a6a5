"""The data for the report's section on where the fleets fished.

Scenarios with named areas get bar charts of effort, from `build_effort_bars`. Scenarios on a grid get maps,
from `build_maps`. Both give JSON for the page's scripts, with a panel for each scenario. In a panel, `all` is
the mean over the replicates, and `alone` has the values of a few single replicates.
"""

import base64
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import polars as pl

from limanda.analysis.chart_data.effort_shares import effort_by_area, effort_unit, pool_minor_areas
from limanda.analysis.chart_data.maps import Basemap, MapLayer, MapQuantity, build_map_layer
from limanda.analysis.report.charts import JsonObject, round_for_json
from limanda.scenarios import Run
from limanda.sim.batch import Array

_MAX_FLEETS = 4
_MAX_STOCKS = 3
_MAX_AREAS = 8
_MAX_MAP_VALUES = 600_000
"""The most values that a page's maps should hold, over all cells, years, layers, scenarios and replicates."""
_UINT16_MAX = 2**16 - 1


def build_effort_bars(runs: Mapping[str, Run], replicates: Collection[int]) -> Iterator[JsonObject]:
    """Yield each fleet's chart of effort by area and year, for the scenarios with several named areas."""
    runs = {name: run for name, run in runs.items() if not _has_grid(run) and len(run.settings["areas"]) > 1}
    fleets = dict.fromkeys(fleet for run in runs.values() for fleet in run.settings["fleets"])
    for fleet in list(fleets)[:_MAX_FLEETS]:
        runs_with_fleet = {name: run for name, run in runs.items() if fleet in run.settings["fleets"]}
        efforts = [effort_by_area(run, fleet) for run in runs_with_fleet.values()]
        areas, pooled_efforts = pool_minor_areas(efforts, _MAX_AREAS)
        panels = []
        for (name, run), rows in zip(runs_with_fleet.items(), pooled_efforts, strict=True):
            means = _mean_effort_by_area_and_year(rows, run, len(areas), len(run.replicates))
            by_replicate = {
                replicate: _mean_effort_by_area_and_year(rows.filter(replicate=replicate), run, len(areas), 1)
                for replicate in replicates
            }
            panels.append({"scenario": str(name), "all": means, "alone": by_replicate})
        unit = effort_unit(runs_with_fleet.values(), fleet)
        yield {"fleet": fleet, "unit": unit, "areas": areas, "panels": panels}


def _mean_effort_by_area_and_year(
    rows: pl.DataFrame, run: Run, area_count: int, replicate_count: int
) -> list[list[float | None]]:
    """Average a table from `pool_minor_areas` over its replicates, into a list by year for each area."""
    first_year, last_year = run.settings["years"]
    area_indices = rows["place"].to_numpy()
    year_indices = rows["year"].to_numpy() - first_year
    sums = np.zeros((area_count, last_year + 1 - first_year))
    np.add.at(sums, (area_indices, year_indices), rows["effort"].to_numpy())
    return [round_for_json(by_year) for by_year in (sums / replicate_count).tolist()]


def build_maps(runs: Mapping[str, Run], replicates: Collection[int]) -> JsonObject | None:
    """Make the maps of effort, catch and biomass, or give None if no scenario has a grid.

    If the maps would make the page too large, the single `replicates` are dropped first. Then the years are
    replaced by their mean, and lastly some scenarios are left out.
    """
    runs = {name: run for name, run in runs.items() if _has_grid(run)}
    if not runs:
        return None
    first_run = next(iter(runs.values()))
    first_year, last_year = first_run.settings["years"]
    layer_choices = _choose_layers(first_run)
    basemaps = {name: Basemap.from_run(run) for name, run in runs.items()}

    values_per_year = len(layer_choices) * sum(len(basemap.sea_grid.rows) for basemap in basemaps.values())
    values_in_all_years = values_per_year * (last_year + 1 - first_year)
    has_room_for_replicates = values_in_all_years * (1 + len(replicates)) <= _MAX_MAP_VALUES
    shown_replicates = replicates if len(first_run.replicates) > 1 and has_room_for_replicates else ()
    is_yearly = values_in_all_years <= _MAX_MAP_VALUES
    max_scenarios = max(1, _MAX_MAP_VALUES * len(runs) // values_per_year)
    shown_names = list(runs)[:max_scenarios]

    def pack(layer: MapLayer) -> JsonObject:
        return _quantise(layer.values if is_yearly else layer.values.mean(0))

    layers: list[JsonObject] = []
    for quantity, stock, fleet in layer_choices:
        panels = []
        for position, name in enumerate(shown_names):
            run = runs[name]
            if stock in (None, *run.settings["stocks"]) and fleet in (None, *run.settings["fleets"]):
                means = build_map_layer(run, quantity, stock, fleet)
                by_replicate = {
                    replicate: pack(build_map_layer(run, quantity, stock, fleet, replicate))
                    for replicate in shown_replicates
                    if replicate in run.replicates
                }
                panels.append({"scenario_index": position, "all": pack(means), "alone": by_replicate})
        # The layers were chosen from the first run, so each has at least one panel.
        layers.append({"title": means.title, "unit": means.unit, "panels": panels})

    scenarios = []
    distinct_basemaps: list[JsonObject] = []  # Scenarios with the same basemap share one copy.
    for name in shown_names:
        basemap_json = _basemap_to_json(basemaps[name])
        if basemap_json not in distinct_basemaps:
            distinct_basemaps.append(basemap_json)
        scenarios.append({"name": str(name), "basemap": distinct_basemaps.index(basemap_json)})
    return {
        "scenarios": scenarios,
        "basemaps": distinct_basemaps,
        "layers": layers,
        "yearly": is_yearly,
        "left_out": len(runs) - len(shown_names),
    }


def _choose_layers(run: Run) -> list[tuple[MapQuantity, str | None, str | None]]:
    """List the layers that a reader can choose among, each as a quantity, a stock and a fleet."""
    choices: list[tuple[MapQuantity, str | None, str | None]] = [("effort", None, None)]
    fleets = list(run.settings["fleets"])
    if len(fleets) > 1:
        choices += [("effort", None, fleet) for fleet in fleets[:_MAX_FLEETS]]
    for stock in list(run.settings["stocks"])[:_MAX_STOCKS]:
        choices += [("catch", stock, None), ("biomass", stock, None)]
    return choices


def _basemap_to_json(basemap: Basemap) -> JsonObject:
    """Put a basemap in the form that `template/maps.js` reads. `sea` has one bit for each grid cell."""

    def outline(rings: list[Array]) -> list[list[float]]:
        return [ring.round(4).ravel().tolist() for ring in rings]

    sea = basemap.sea_grid
    grid = sea.grid
    is_sea = np.zeros(grid.shape, np.uint8)
    is_sea[sea.rows, sea.columns] = 1
    return {
        "frame": basemap.extent,
        "stretch": basemap.aspect_ratio,
        "grid": {"west": grid.west, "south": grid.south, "cell": grid.cell, "shape": grid.shape},
        "sea": _to_base64(np.packbits(is_sea)),
        "land": outline(basemap.land),
        "zones": [outline(rings) for rings in basemap.zones.values()],
        "ports": list(basemap.ports.values()),
        "labels": basemap.place_labels(),
    }


def _quantise(values: Array) -> JsonObject:
    """Pack values into 16-bit whole numbers, from which the page recovers each as top * (root / 65535) ** 2.

    Storing square roots keeps more precision in the small values.
    """
    top = float(values.max()) or 1.0
    roots = np.sqrt(values.clip(0) / top)
    whole_numbers = np.rint(roots * _UINT16_MAX).astype("<u2")
    return {"top": top, "roots": _to_base64(whole_numbers)}


def _to_base64(values: Array) -> str:
    return base64.b64encode(values.tobytes()).decode()


def _has_grid(run: Run) -> bool:
    return run.settings.get("grid") is not None
