"""Read places from a GIS file of points. This needs the gis extra."""

import logging
from pathlib import Path
from typing import Any

import shapely

from jma_config.values import SettingsError
from jma_ingest.geo.headings import chosen_column, place_name_column
from jma_ingest.geo.layers import Layer, read_layer
from jma_ingest.geo.outlines import first_few
from jma_ingest.geo.place_rows import warn_of_shared_names
from jma_ingest.geo.places import Place
from jma_ingest.geo.projection import Projection
from jma_ingest.geo.remedies import ogr2ogr_command
from jma_ingest.geo.shape_names import name_features
from jma_ingest.text import counted

log = logging.getLogger(__name__)


def read_points(path: Path, field: str | None, layer_name: str | None) -> list[Place]:
    """Return a place for each point of a file, in its own order, named by the values of `field`.

    A feature without a name goes by its number. One without a geometry is left out, with a warning.
    """
    layer = read_layer(path, layer_name, of_points=True)
    projection = Projection.for_layer(layer)
    field = _name_field(layer, field)
    count = len(layer.geometries)
    names = [""] * count if field is None else name_features(layer.fields, field, count).names
    places, left_out = [], []
    for at, (name, geometry) in enumerate(zip(names, layer.geometries, strict=True)):
        label = f"feature {at + 1} ({name})" if name else f"feature {at + 1}"
        if at in layer.unreadable:
            raise SettingsError(f"the geometry of {label} cannot be read: {layer.unreadable[at]}")
        if geometry is None or geometry.is_empty:
            left_out.append(name or label)
        else:
            point = projection.to_degrees(_only_point(geometry, label, layer), label)
            places.append(Place(name or label, point.y, point.x))
    if not places:
        raise SettingsError("it has no points")
    projection.warn_of_assumption(str(path))
    if left_out:
        features = counted(len(left_out), "feature")
        log.warning("%s: left out %s without a geometry: %s", path, features, first_few(left_out))
    warn_of_shared_names(str(path), places, "field", field or "")
    return places


def _name_field(layer: Layer, wanted: str | None) -> str | None:
    fields = list(layer.fields)
    if wanted is not None:
        return fields[chosen_column(fields, wanted, "field")]
    if (column := place_name_column(fields)) is not None:
        return fields[column]
    if fields:
        log.info("the points are numbered; to name them, choose a --name: %s", ", ".join(fields))
    return None


def _only_point(geometry: Any, label: str, layer: Layer) -> Any:
    """Return the one point of a geometry. GIS programs often save a single point as a MultiPoint."""
    parts = shapely.get_parts(geometry)
    if others := [part.geom_type for part in parts if part.geom_type != "Point"]:
        remedy = "; polygons are for `area`" if "Polygon" in others else ""
        raise SettingsError(f"{label} is a {others[0]}, not a point{remedy}")
    if len(parts) > 1:
        command = ogr2ogr_command(layer, "-explodecollections")
        raise SettingsError(f"{label} has {len(parts)} points; make a feature of each with {command}")
    return parts[0]
