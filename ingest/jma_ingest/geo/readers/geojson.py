"""Read GeoJSON, and the members that TopoJSON shares with it."""

import json
from collections.abc import Sequence
from typing import Any

from jma_config.values import SettingsError
from jma_ingest.geo.readers.features import GeometryList, Layer, Source, as_columns
from jma_ingest.geo.readers.files import NOT_GIS, File, text_and_encoding


def parse_json(file: File) -> tuple[dict[str, Any], str]:
    """Return the object that a file holds, and the file's encoding."""
    text, encoding = text_and_encoding(file.content())
    try:
        return dict_or_empty(json.loads(text)), encoding
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"not valid JSON: {error}") from None


def read_geojson(file: File) -> Layer:
    content, encoding = parse_json(file)
    features = _features(content)
    geometries = GeometryList()
    for feature in features:
        geometries.add_parsed(_geometry_of, feature)
    return geometries.layer(fields_of(features), crs_of(content), Source(file, "geojson", None, encoding))


def _features(content: dict[str, Any]) -> list[Any]:
    """Return the features of a collection. A lone feature or geometry counts as a collection of one."""
    match content:
        case {"type": "FeatureCollection", "features": list(features)}:
            return features
        case {"type": "Feature"}:
            return [content]
        case {"type": _, "coordinates": _} | {"type": _, "geometries": _}:
            return [{"geometry": content}]
    raise SettingsError(NOT_GIS)


def _geometry_of(feature: Any) -> Any:
    """Return a feature's geometry. A bare geometry in the place of a feature must not pass for none."""
    if feature is None:
        return None
    is_bare = "geometry" not in feature and ("coordinates" in feature or "geometries" in feature)
    return feature if is_bare else feature.get("geometry")


def fields_of(features: Sequence[Any]) -> dict[str, Sequence[Any]]:
    """Return the features' properties as columns, with one for their ids if they have any."""
    objects = list(map(dict_or_empty, features))
    fields = as_columns([dict_or_empty(feature.get("properties")) for feature in objects])
    if any("id" in feature for feature in objects):
        fields.setdefault("id", [feature.get("id") for feature in objects])
    return fields


def dict_or_empty(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def crs_of(content: dict[str, Any]) -> str:
    match content.get("crs"):
        case None:
            return "OGC:CRS84"
        case {"type": "name", "properties": {"name": str(name)}}:
            return name
        case {"type": "EPSG", "properties": {"code": code}}:
            return f"EPSG:{code}"
    raise SettingsError("its crs must be a name such as EPSG:6668; a link is not followed")
