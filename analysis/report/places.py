"""The data of where the fleets fished: bars by area, or maps."""

import base64
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import polars as pl

from limanda.analysis.chart_data.effort_shares import effort_by_area, effort_unit, pool_minor_areas
from limanda.analysis.chart_data.maps import Basemap, MapQuantity, build_map_layer
from limanda.analysis.report.charts import JsonObject, round_for_json
from limanda.scenarios import Run
from limanda.sim.batch import Array

_MAX_FLEETS, _MAX_STOCKS, _MAX_AREAS = 4, 3, 8
_MAX_MAP_VALUES = 600_000
_UINT16_MAX = 2**16 - 1


def build_effort_bars(runs: Mapping[str, Run], picked: Collection[int]) -> Iterator[JsonObject]:
    """For each fleet that has named areas to choose from, a panel for each scenario."""
    runs = {name: run for name, run in runs.items() if not _has_grid(run) and len(run.settings["areas"]) > 1}
    fleets = dict.fromkeys(fleet for run in runs.values() for fleet in run.settings["fleets"])
    for fleet in list(fleets)[:_MAX_FLEETS]:
        having = {name: run for name, run in runs.items() if fleet in run.settings["fleets"]}
        areas, efforts = pool_minor_areas([effort_by_area(run, fleet) for run in having.values()], _MAX_AREAS)
        panels = [
            {
                "scenario": str(name),
                "all": _mean_effort_by_area_and_year(rows, run, len(areas), len(run.replicates)),
                "alone": {
                    it: _mean_effort_by_area_and_year(rows.filter(replicate=it), run, len(areas), 1)
                    for it in picked
                },
            }
            for (name, run), rows in zip(having.items(), efforts, strict=True)
        ]
        yield {"fleet": fleet, "unit": effort_unit(having.values(), fleet), "areas": areas, "panels": panels}


def _mean_effort_by_area_and_year(
    rows: pl.DataFrame, run: Run, areas: int, replicates: int
) -> list[list[float | None]]:
    first, last = run.settings["years"]
    sums = np.zeros((areas, last + 1 - first))
    np.add.at(sums, (rows["place"].to_numpy(), rows["year"].to_numpy() - first), rows["effort"].to_numpy())
    return [round_for_json(each) for each in (sums / replicates).tolist()]


def build_maps(runs: Mapping[str, Run], picked: Collection[int]) -> JsonObject | None:
    """If they would make the page large, the single replicates go first, then the years, then scenarios."""
    runs = {name: run for name, run in runs.items() if _has_grid(run)}
    if not runs:
        return None
    first = next(iter(runs.values()))
    wanted: list[tuple[MapQuantity, str | None, str | None]] = [("effort", None, None)]
    if len(fleets := list(first.settings["fleets"])) > 1:
        wanted += [("effort", None, fleet) for fleet in fleets[:_MAX_FLEETS]]
    for stock in list(first.settings["stocks"])[:_MAX_STOCKS]:
        wanted += [("catch", stock, None), ("biomass", stock, None)]
    basemaps = {name: Basemap.from_run(run) for name, run in runs.items()}
    once = len(wanted) * sum(len(each.sea_grid.rows) for each in basemaps.values())
    yearly = once * (first.settings["years"][1] + 1 - first.settings["years"][0])
    picked = picked if len(first.replicates) > 1 and yearly * (1 + len(picked)) <= _MAX_MAP_VALUES else ()
    shown = list(runs)[: max(1, _MAX_MAP_VALUES * len(runs) // once)]

    def packed(values: Array) -> JsonObject:
        return _quantise(values if yearly <= _MAX_MAP_VALUES else values.mean(0))

    layers: list[JsonObject] = []
    for what, stock, fleet in wanted:
        panels = []
        for at, name in enumerate(shown):
            run = runs[name]
            if stock in (None, *run.settings["stocks"]) and fleet in (None, *run.settings["fleets"]):
                title, unit, values = build_map_layer(run, what, stock, fleet)
                alone = {
                    it: build_map_layer(run, what, stock, fleet, it).values
                    for it in picked
                    if it in run.replicates
                }
                alone_packed = {it: packed(each) for it, each in alone.items()}
                panels.append({"at": at, "all": packed(values), "alone": alone_packed})
        layers.append({"title": title, "unit": unit, "panels": panels})
    drawn = [_basemap_to_json(basemaps[name]) for name in shown]
    distinct = [each for at, each in enumerate(drawn) if each not in drawn[:at]]
    return {
        "scenarios": [{"name": str(it), "basemap": distinct.index(drawn[at])} for at, it in enumerate(shown)],
        "basemaps": distinct,
        "layers": layers,
        "yearly": yearly <= _MAX_MAP_VALUES,
        "left_out": len(runs) - len(shown),
    }


def _basemap_to_json(basemap: Basemap) -> JsonObject:
    def outline(rings: list[Array]) -> list[list[float]]:
        return [each.round(4).ravel().tolist() for each in rings]

    sea, grid = basemap.sea_grid, basemap.sea_grid.grid
    is_sea = np.zeros(grid.shape, np.uint8)
    is_sea[sea.rows, sea.columns] = 1
    return {
        "frame": basemap.extent,
        "stretch": basemap.aspect_ratio,
        "grid": {"west": grid.west, "south": grid.south, "cell": grid.cell, "shape": grid.shape},
        "sea": _to_base64(np.packbits(is_sea)),
        "land": outline(basemap.land),
        "zones": [outline(each) for each in basemap.zones.values()],
        "ports": list(basemap.ports.values()),
        "labels": basemap.place_labels(),
    }


def _quantise(values: Array) -> JsonObject:
    """As whole numbers of 16 bits, whose squares are in proportion to the values, so small ones stay fine."""
    top = float(values.max()) or 1.0
    return {
        "top": top,
        "roots": _to_base64(np.rint(np.sqrt(values.clip(0) / top) * _UINT16_MAX).astype("<u2")),
    }


def _to_base64(values: Array) -> str:
    return base64.b64encode(values.tobytes()).decode()


def _has_grid(run: Run) -> bool:
    return run.settings.get("grid") is not None
