"""Polygons from GeoJSON (RFC 7946). Settings keep them as well-known text, so a stored run needs no file."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from limanda.entities.geography.sphere import SWAPPED_COORDINATES_HINT
from limanda.entities.parameters.errors import short_repr
from limanda.sim.errors import InputError, unknown_name_message
from limanda.sim.files import read_text

_CRS_IN_DEGREES_PATTERN = re.compile(r"(?i)CRS:?8[34]|(?<!\d)(4326|4269|4258|4283|7844|4617|4167|4979)(?!\d)")
"""WGS 84, and the regional systems that differ from it by a few metres."""
_WKT_POLYGON_PATTERN = re.compile(r"(MULTI)?POLYGON ?\(")
_SAVE_IN_DEGREES_HINT = "Save it in longitude and latitude (WGS 84, EPSG:4326)"


class Outline(str):
    """Some polygons, as well-known text."""

    def __repr__(self) -> str:
        return f"<outline of {self.count(',') + 1:,} points>"


def is_outline(value: object) -> bool:
    return isinstance(value, str) and bool(_WKT_POLYGON_PATTERN.match(value))


def read_outline(source: object, feature: str | None = None) -> Outline:
    """From a file's path, GeoJSON as a dict, or a shape such as Shapely's. It may be one `feature` alone."""
    import shapely

    name, content = "the GeoJSON", getattr(source, "__geo_interface__", source)
    if isinstance(source, str) and is_outline(source) and feature is None:
        parse_outline(source)
        return Outline(source)
    if isinstance(source, str | os.PathLike):
        name, content = str(source), _read_geojson_file(Path(source).expanduser())
    elif not isinstance(content, Mapping):
        raise InputError(f"expected the path of a GeoJSON file, got {short_repr(source)}")
    try:
        _require_degrees(content, name)
        chosen = _select_features(list(_iter_features(content)), feature, name)
        polygons = [each for it in chosen for each in _iter_polygons(it["geometry"], name)]
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{name} is not valid GeoJSON: {type(error).__name__}: {error}") from None
    # Mending a ring that crosses itself may leave lines and points beside the polygons.
    parts = shapely.get_parts(shapely.get_parts(shapely.union_all(shapely.make_valid(polygons))))
    if not (solid := [each for each in parts if each.area > 0]):
        raise InputError(
            f"{name} has no polygon{f' for {feature!r}' if feature else ''}, only lines or points"
        )
    return Outline(shapely.to_wkt(shapely.MultiPolygon(solid), rounding_precision=7))


@lru_cache(64)
def parse_outline(outline: str) -> Any:
    import shapely

    try:
        return shapely.make_valid(shapely.from_wkt(outline))
    except shapely.errors.ShapelyError as error:
        raise InputError(f"expected polygons as well-known text: {error}") from None


def _read_geojson_file(path: Path) -> Any:
    if path.suffix.lower() in (".shp", ".gpkg", ".kml", ".kmz", ".zip", ".gdb"):
        raise InputError(f"{path} is not GeoJSON. {_SAVE_IN_DEGREES_HINT}, as GeoJSON")
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None


def _require_degrees(content: Mapping[str, Any], name: str) -> None:
    if (crs := content.get("crs")) and not _CRS_IN_DEGREES_PATTERN.search(json.dumps(crs)):
        label = (crs.get("properties") or {}).get("name", crs) if isinstance(crs, Mapping) else crs
        raise InputError(f"{name} is in another projection, {label}. {_SAVE_IN_DEGREES_HINT}")


def _iter_features(content: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    if content["type"] == "FeatureCollection":
        yield from content["features"]
    elif content["type"] == "Topology":
        raise ValueError("it is TopoJSON")
    else:
        yield content if content["type"] == "Feature" else {"geometry": content}


def _select_features(
    features: list[Mapping[str, Any]], wanted: str | None, name: str
) -> list[Mapping[str, Any]]:
    """Those that have a name, or else that value as their id or as any property."""
    if wanted is None:
        return features
    labels = [{"id": each.get("id"), **(each.get("properties") or {})} for each in features]
    names = [[str(it) for key, it in each.items() if key.lower() == "name"] for each in labels]
    values = [[str(it) for it in each.values() if isinstance(it, str | int)] for each in labels]
    for known in (names, values):
        if found := [each for each, own in zip(features, known, strict=True) if wanted in own]:
            return found
    choices = dict.fromkeys(it for each in (names if any(names) else values) for it in each)
    raise InputError(f"{name}: {unknown_name_message('feature', wanted, choices)}")


def _iter_polygons(geometry: Mapping[str, Any] | None, name: str) -> Iterator[Any]:
    """The first ring of each is its edge, and the others are holes."""
    import shapely

    if geometry is None or geometry["type"].endswith(("Point", "LineString")):
        return
    if geometry["type"] == "GeometryCollection":
        yield from (each for member in geometry["geometries"] for each in _iter_polygons(member, name))
        return
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        raise ValueError(f"no geometry is called {geometry['type']!r}")
    for rings in [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]:
        if rings:
            edge, *holes = (_read_ring(each, name) for each in rings)
            yield shapely.Polygon(edge, holes)


def _read_ring(positions: Any, name: str) -> Any:
    points = np.array([(lon, lat) for lon, lat, *_ in positions], float).reshape(-1, 2)
    if not np.isfinite(points).all() or len(points) < 3:
        raise ValueError("a ring needs three or more positions, all of them numbers")
    widest, tallest = np.abs(points).max(0)
    if max(widest, tallest) > 360.001:
        x, y = points[0]
        raise InputError(
            f"{name} is in another projection: ({x:.9g}, {y:.9g}) is not in degrees. {_SAVE_IN_DEGREES_HINT}"
        )
    if tallest > 90.001:
        raise InputError(
            f"{name} has a latitude of {tallest:g}; {SWAPPED_COORDINATES_HINT}. GeoJSON has longitude first"
        )
    return points
