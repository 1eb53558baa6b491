"""Named areas from a file of polygons, checked, and in degrees."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import shapely

from jma_config.values import SettingsError
from jma_ingest.geo.headings import name_column
from jma_ingest.geo.layers import Layer, read_layer
from jma_ingest.geo.projection import Projection
from jma_ingest.text import counted

log = logging.getLogger(__name__)


class Shape(NamedTuple):
    name: str
    outline: Any
    """A polygon or several, in longitude and latitude."""


def read_shapes(path: Path, field: str | None = None, layer: str | None = None) -> list[Shape]:
    """In the file's order. Features that share a name are one shape, in which an overlap counts once."""
    try:
        features = read_layer(path, layer)
        if not len(features.geometries):
            raise SettingsError("it has no features")
        projection, names = Projection(features.crs), _names(features, field)
        parts: dict[str, list[Any]] = {}
        taken = set(names)
        for number, (name, geometry) in enumerate(zip(names, features.geometries, strict=True), 1):
            label = f"feature {number}" + f" ({name})" * bool(name)
            outline = mended(projection.to_degrees(_checked(geometry, label), label))
            if not name and label in taken:
                raise SettingsError(f"{label} has no name, and another is called that")
            parts.setdefault(name or label, []).append(outline)
    except SettingsError as error:
        raise SettingsError(f"{path}: {error}") from None
    if not projection.is_stated:
        log.warning("%s states no coordinate system, so it is taken to be in JGD2011 or WGS 84", path)
    if shared := [name for name, outlines in parts.items() if len(outlines) > 1]:
        log.info(
            "%s make %s, since some share a name, such as %s",
            *(counted(len(names), "feature"), counted(len(parts), "area"), shared[0]),
        )
    return [Shape(name, shapely.union_all(some) if some[1:] else some[0]) for name, some in parts.items()]


def mended(outline: Any) -> Any:
    """Rings that touched may cross by a hair once their points have been moved."""
    return (
        outline if outline.is_valid else shapely.make_valid(outline, method="structure", keep_collapsed=False)
    )


def _names(layer: Layer, field: str | None) -> Sequence[str]:
    """Empty for a feature that has none."""
    fields = list(layer.fields)
    if field is None:
        if (column := name_column(fields)) is None:
            if fields:
                log.info("the features are numbered; to name them, choose a --name: %s", ", ".join(fields))
            return [""] * len(layer.geometries)
        field = fields[column]
    if field not in fields:
        raise SettingsError(f"no field {field}; it has {', '.join(fields) or 'none'}")
    names = list(map(_as_name, layer.fields[field]))
    if "" in names:
        log.warning(
            "%s is empty in %s, such as feature %d; each is an area of its own, named by its number",
            *(field, counted(names.count(""), "feature"), names.index("") + 1),
        )
    return names


def _as_name(value: object) -> str:
    """A column of whole numbers comes as floats once one of them is missing."""
    if value is None or value != value:
        return ""
    if isinstance(value, float) and abs(value) >= 2**53:
        raise SettingsError(f"a name near {value:.0f} has lost its last digits; store the field as text")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _checked(geometry: Any, label: str) -> Any:
    if geometry is None or geometry.is_empty:
        raise SettingsError(f"{label} has no geometry, or one that cannot be read")
    if geometry.geom_type == "GeometryCollection":
        return shapely.union_all([_checked(part, label) for part in geometry.geoms])
    if not geometry.geom_type.endswith("Polygon"):
        raise SettingsError(f"{label} is a {geometry.geom_type}, not a polygon")
    if not geometry.is_valid:
        raise SettingsError(
            f"{label} is broken: {shapely.is_valid_reason(geometry)}; "
            "mend it, as with `ogr2ogr -makevalid NEW.gpkg FILE`"
        )
    return geometry
