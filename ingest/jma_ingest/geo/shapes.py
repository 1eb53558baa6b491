"""Read named areas from a file of polygons, check them and convert them to degrees."""

import logging
from collections.abc import Callable, Sequence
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
    """The outline is one polygon or several, in longitude and latitude."""


def read_shapes(path: Path, field: str | None = None, layer: str | None = None) -> list[Shape]:
    """Return the shapes of a file in its own order, named by the values of `field`.

    Features that share a name become one shape, in which an overlap counts once.
    """
    return _shapes(str(path), lambda: read_layer(path, layer), field)


def shapes_of_frame(frame: Any, field: str | None = None) -> list[Shape]:
    """Return the shapes of a GeoDataFrame as `read_shapes` does. A named index counts as a field."""
    table = frame.to_frame("geometry") if frame.ndim == 1 else frame
    if any(table.index.names) and not set(table.index.names) & set(table.columns):
        table = table.reset_index()
    columns = table.drop(columns=table.geometry.name).astype(object)
    fields = {str(name): column.where(column.notna(), None).tolist() for name, column in columns.items()}
    layer = Layer(table.geometry.tolist(), fields, table.crs.to_wkt() if table.crs else None)
    return _shapes("the GeoDataFrame", lambda: layer, field)


def _shapes(origin: str, read: Callable[[], Layer], field: str | None) -> list[Shape]:
    """Return the shapes of the layer that `read` gives. Messages call it by its `origin`."""
    try:
        features = read()
        if not len(features.geometries):
            raise SettingsError("it has no features")
        projection = Projection(features.crs)
        names = _names(features, field)
        parts = _outlines_by_name(names, features.geometries, projection)
    except SettingsError as error:
        raise SettingsError(f"{origin}: {error}") from None
    if not projection.is_stated:
        log.warning("%s states no coordinate system, so it is taken to be in JGD2011 or WGS 84", origin)
    if shared := [name for name, outlines in parts.items() if len(outlines) > 1]:
        log.info(
            "%s make %s, since some share a name, such as %s",
            counted(len(names), "feature"),
            counted(len(parts), "area"),
            shared[0],
        )
    return [Shape(name, _joined(outlines)) for name, outlines in parts.items()]


def _outlines_by_name(
    names: Sequence[str], geometries: Sequence[Any], projection: Projection
) -> dict[str, list[Any]]:
    """Group the features' outlines, in degrees, by name. A feature without a name goes by its number."""
    parts: dict[str, list[Any]] = {}
    taken = set(names)
    for number, (name, geometry) in enumerate(zip(names, geometries, strict=True), 1):
        label = f"feature {number} ({name})" if name else f"feature {number}"
        outline = mended(projection.to_degrees(_checked(geometry, label), label))
        if not name and label in taken:
            raise SettingsError(f"{label} has no name, and another is called that")
        parts.setdefault(name or label, []).append(outline)
    return parts


def _joined(outlines: list[Any]) -> Any:
    return shapely.union_all(outlines) if len(outlines) > 1 else outlines[0]


def mended(outline: Any) -> Any:
    """Return a valid outline. Rings that touched may cross by a hair once their points have been moved."""
    if outline.is_valid:
        return outline
    return shapely.make_valid(outline, method="structure", keep_collapsed=False)


def _names(layer: Layer, field: str | None) -> Sequence[str]:
    """Return each feature's name, or "" where it has none. By default the likeliest field gives the names."""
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
            field,
            counted(names.count(""), "feature"),
            names.index("") + 1,
        )
    return names


def _as_name(value: object) -> str:
    """Return a field's value as text, which is empty for None and NaN."""
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        # A column of whole numbers comes as floats once one of them is missing.
        if abs(value) >= 2**53:
            raise SettingsError(f"a name near {value:.0f} has lost its last digits; store the field as text")
        if value.is_integer():
            return str(int(value))
    return str(value).strip()


def _checked(geometry: Any, label: str) -> Any:
    """Return a geometry as polygons, and raise SettingsError if it is absent, broken or of another type."""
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
