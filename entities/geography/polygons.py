"""Reads polygons, for land and zones, from GeoJSON (RFC 7946).

`read_outline` checks a file and turns it into an `Outline`, which is text in the standard WKT (well-known
text) format. Settings keep that text, so a stored run needs no map file. `parse_outline` turns the text into
a Shapely geometry when one is needed.
"""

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
"""Matches the codes of WGS 84, and of regional coordinate systems that differ from it by a few metres."""
_WKT_POLYGON_PATTERN = re.compile(r"(MULTI)?POLYGON ?\(")
_SAVE_IN_DEGREES_HINT = "Save it in longitude and latitude (WGS 84, EPSG:4326)"


class Outline(str):
    """Polygons as a string of well-known text, whose `repr` is short enough to print among other settings."""

    def __repr__(self) -> str:
        return f"<outline of {self.count(',') + 1:,} points>"


def is_outline(value: object) -> bool:
    """Whether a value is a string that begins as polygons in well-known text do."""
    return isinstance(value, str) and bool(_WKT_POLYGON_PATTERN.match(value))


def read_outline(source: object, feature: str | None = None) -> Outline:
    """Read polygons, and merge them into one outline.

    Parameters
    ----------
    source
        The path of a GeoJSON file, GeoJSON as a dict, well-known text, or a shape such as Shapely's.
    feature
        The name, id or any other property of the features to take. The default is all features.
    """
    import shapely

    name = "the GeoJSON"
    content = getattr(source, "__geo_interface__", source)
    if isinstance(source, str) and is_outline(source) and feature is None:
        parse_outline(source)
        return Outline(source)
    if isinstance(source, str | os.PathLike):
        name = str(source)
        content = _read_geojson_file(Path(source).expanduser())
    elif not isinstance(content, Mapping):
        raise InputError(f"expected the path of a GeoJSON file, got {short_repr(source)}")
    try:
        _require_degrees(content, name)
        polygons: list[Any] = []
        for selected in _select_features(list(_iter_features(content)), feature, name):
            polygons.extend(_iter_polygons(selected["geometry"], name))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{name} is not valid GeoJSON: {type(error).__name__}: {error}") from None
    merged = shapely.union_all(shapely.make_valid(polygons))
    # Mending a ring that crosses itself may leave lines and points beside the polygons.
    parts = shapely.get_parts(shapely.get_parts(merged))
    solid_parts = [part for part in parts if part.area > 0]
    if not solid_parts:
        for_feature = f" for {feature!r}" if feature else ""
        raise InputError(f"{name} has no polygon{for_feature}, only lines or points")
    return Outline(shapely.to_wkt(shapely.MultiPolygon(solid_parts), rounding_precision=7))


@lru_cache(64)
def parse_outline(outline: str) -> Any:
    """Turn well-known text into a valid Shapely geometry."""
    import shapely

    try:
        return shapely.make_valid(shapely.from_wkt(outline))
    except shapely.errors.ShapelyError as error:
        raise InputError(f"expected polygons as well-known text: {error}") from None


def _read_geojson_file(path: Path) -> Any:
    """Parse a file as JSON, with advice if it is in another map format."""
    if path.suffix.lower() in (".shp", ".gpkg", ".kml", ".kmz", ".zip", ".gdb"):
        raise InputError(f"{path} is not GeoJSON. {_SAVE_IN_DEGREES_HINT}, as GeoJSON")
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None


def _require_degrees(content: Mapping[str, Any], name: str) -> None:
    """Refuse GeoJSON that declares a coordinate system other than longitude and latitude."""
    crs = content.get("crs")
    if crs and not _CRS_IN_DEGREES_PATTERN.search(json.dumps(crs)):
        label = (crs.get("properties") or {}).get("name", crs) if isinstance(crs, Mapping) else crs
        raise InputError(f"{name} is in another projection, {label}. {_SAVE_IN_DEGREES_HINT}")


def _iter_features(content: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """Yield the features of any GeoJSON object. A bare geometry counts as one feature."""
    if content["type"] == "FeatureCollection":
        yield from content["features"]
    elif content["type"] == "Topology":
        raise ValueError("it is TopoJSON")
    else:
        yield content if content["type"] == "Feature" else {"geometry": content}


def _select_features(
    features: list[Mapping[str, Any]], wanted: str | None, name: str
) -> list[Mapping[str, Any]]:
    """Pick the features named `wanted`, or else those with that value as their id or any property.

    None picks all features. `name` is what an error calls the file.
    """
    if wanted is None:
        return features
    names_by_feature = []
    values_by_feature = []
    for feature in features:
        properties = {"id": feature.get("id"), **(feature.get("properties") or {})}
        names_by_feature.append([str(value) for key, value in properties.items() if key.lower() == "name"])
        values_by_feature.append(
            [str(value) for value in properties.values() if isinstance(value, str | int)]
        )
    for labels_by_feature in (names_by_feature, values_by_feature):
        labelled = zip(features, labels_by_feature, strict=True)
        matches = [feature for feature, labels in labelled if wanted in labels]
        if matches:
            return matches
    suggestions = names_by_feature if any(names_by_feature) else values_by_feature
    choices = dict.fromkeys(label for labels in suggestions for label in labels)
    raise InputError(f"{name}: {unknown_name_message('feature', wanted, choices)}")


def _iter_polygons(geometry: Mapping[str, Any] | None, name: str) -> Iterator[Any]:
    """Yield the polygons in a GeoJSON geometry as Shapely polygons, and skip points and lines.

    The first ring of each polygon is its outer edge, and the other rings are holes.
    """
    import shapely

    if geometry is None or geometry["type"].endswith(("Point", "LineString")):
        return
    if geometry["type"] == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _iter_polygons(member, name)
        return
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        raise ValueError(f"no geometry is called {geometry['type']!r}")
    polygons = [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]
    for rings in polygons:
        if rings:
            edge, *holes = (_read_ring(ring, name) for ring in rings)
            yield shapely.Polygon(edge, holes)


def _read_ring(positions: Any, name: str) -> Any:
    """Check that a ring is in degrees, and return it as an array of (longitude, latitude) rows."""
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
