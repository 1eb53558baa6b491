"""Read named areas from a file of polygons, check them and convert them to degrees."""

import logging
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import shapely

from jma_config.values import SettingsError
from jma_ingest.geo.layers import Layer, read_layer
from jma_ingest.geo.mending import mended
from jma_ingest.geo.outlines import Outlines, first_few
from jma_ingest.geo.projection import Projection
from jma_ingest.geo.shape_names import Naming, fields_that_split, name_features
from jma_ingest.text import counted

__all__ = ["Shape", "mended", "read_shapes", "shapes_of_frame"]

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
        layer = read()
        if not len(layer.geometries):
            raise SettingsError("it has no features")
        projection = Projection.for_layer(layer)
        naming = name_features(layer.fields, field, len(layer.geometries))
        outlines = Outlines(layer, naming.names, projection)
        groups = _positions_by_name(naming.names, outlines.by_position)
    except SettingsError as error:
        raise SettingsError(f"{origin}: {error}") from None
    projection.warn_of_assumption(origin)
    outlines.warn_of_flaws(origin)
    _warn_of_empty_names(naming, outlines.by_position)
    _report_merging(groups, layer, default_field=naming.field if field is None else None)
    return [
        Shape(name, _joined([outlines.by_position[position] for position in positions]))
        for name, positions in groups.items()
    ]


def _positions_by_name(names: Sequence[str], positions: Iterable[int]) -> dict[str, list[int]]:
    """Group the features at these positions by name. A feature without a name goes by its number."""
    groups: dict[str, list[int]] = {}
    taken = set(names)
    for position in positions:
        number = f"feature {position + 1}"
        if not names[position] and number in taken:
            raise SettingsError(f"{number} has no name, and another is called that")
        groups.setdefault(names[position] or number, []).append(position)
    return groups


def _warn_of_empty_names(naming: Naming, positions: Iterable[int]) -> None:
    unnamed = [position for position in positions if not naming.names[position]]
    if unnamed and naming.field is not None:
        log.warning(
            "%s is empty in %s, such as feature %d; each is an area of its own, named by its number",
            naming.field,
            counted(len(unnamed), "feature"),
            unnamed[0] + 1,
        )


def _report_merging(groups: dict[str, list[int]], layer: Layer, default_field: str | None) -> None:
    """Say that features have been merged. It is a warning if the user did not choose the field."""
    shared = {name: positions for name, positions in groups.items() if len(positions) > 1}
    if not shared:
        return
    features = counted(sum(map(len, groups.values())), "feature")
    summary = f"{features} make {counted(len(groups), 'area')}, since some share a name"
    if default_field is None:
        log.info("%s, such as %s", summary, next(iter(shared)))
        return
    others = fields_that_split(layer.fields, list(groups.values()))
    advice = f"; to keep them apart, choose another --name: {', '.join(others)}" if others else ""
    log.warning("%s in the field %s: %s%s", summary, default_field, first_few(list(shared)), advice)


def _joined(outlines: list[Any]) -> Any:
    return shapely.union_all(outlines) if len(outlines) > 1 else outlines[0]
