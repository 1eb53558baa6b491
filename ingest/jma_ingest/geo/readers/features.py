"""Hold what a reader gives: the layers that a file offers, and the features of the one that is chosen."""

import logging
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from jma_ingest.geo.readers.files import File
from jma_ingest.text import counted

_SHORTEST_RING = 4
_MALFORMED = (shapely.errors.ShapelyError, AttributeError, LookupError, OverflowError, TypeError, ValueError)

log = logging.getLogger(__name__)


class Source(NamedTuple):
    """A source says where a layer came from, so that a message can advise a command that reads it too."""

    file: File
    format: str
    layer: str | None = None
    """This names the layer within the file, if the format can hold several."""
    encoding: str | None = None
    """This is the true encoding of the file's text, if that matters to another reader."""


class Layer(NamedTuple):
    """A layer holds one geometry, and one value of every field, for each of its features."""

    geometries: Sequence[Any]
    """An entry is None where a feature has no geometry, or one that cannot be read."""
    fields: dict[str, Sequence[Any]]
    crs: str | None
    unreadable: Mapping[int, str] = {}
    """The position of each feature whose geometry is there but cannot be read maps to the reason."""
    completed: Collection[int] = ()
    """These are the positions of the features in which a ring had to be closed, or had too few points."""
    source: Source | None = None
    """A GeoDataFrame has no source."""


class Offer(NamedTuple):
    """An offer is a layer that a file holds, and that is read only if it is chosen."""

    name: str
    may_have_polygons: bool
    may_have_points: bool
    read: Callable[[], Layer]
    is_part: bool = False
    """A part of another offer, such as a folder of a KML file, is chosen only by its name."""


class GeometryList:
    """A geometry list builds the geometries of a layer one by one, and notes those that have flaws."""

    def __init__(self) -> None:
        self._geometries: list[Any] = []
        self._unreadable: dict[int, str] = {}
        self._completed: set[int] = set()

    def add(self, geometry: Any) -> None:
        """Add a Shapely geometry, or None for a feature that has none."""
        self._geometries.append(geometry)

    def add_unreadable(self, reason: str) -> None:
        self._unreadable[len(self._geometries)] = reason
        self.add(None)

    def add_parsed(self, parse: Callable[[Any], Any], content: Any) -> None:
        """Add the geometry that `parse` makes of `content`. It gives one in GeoJSON's form, or None."""
        try:
            parsed = parse(content)
            with warnings.catch_warnings(action="ignore"):  # Shapely warns of NaN, which is reported later.
                self.add(None if parsed is None else self._built(parsed))
        except _MALFORMED:
            self.add_unreadable("it is malformed")

    def layer(self, fields: dict[str, Sequence[Any]], crs: str | None, source: Source) -> Layer:
        return Layer(self._geometries, fields, crs, self._unreadable, self._completed, source)

    def _built(self, content: dict[str, Any]) -> Any:
        """Return a geometry in two dimensions.

        Shapely's `shape` is not used for polygons, because it goes through the points one by one.
        """
        kind = content["type"]
        if kind == "GeometryCollection":
            return shapely.GeometryCollection([self._built(part) for part in content["geometries"]])
        if kind not in ("Polygon", "MultiPolygon"):
            return shapely.force_2d(shapely.geometry.shape(content))
        parts = [content["coordinates"]] if kind == "Polygon" else content["coordinates"]
        return shapely.MultiPolygon([self._polygon(*rings) for rings in parts if any(map(len, rings))])

    def _polygon(self, shell: Any, *holes: Any) -> Any:
        return shapely.Polygon(self._ring(shell), [self._ring(hole) for hole in holes if len(hole)])

    def _ring(self, positions: Any) -> Any:
        """Return a ring, with its first point repeated at its end if it is open or too short."""
        points = as_points(positions)
        missing = max(_SHORTEST_RING - len(points), int((points[0] != points[-1]).any()))
        if missing:
            self._completed.add(len(self._geometries))
            points = np.concatenate([points, points[:1].repeat(missing, axis=0)])
        return shapely.linearrings(points)


def as_points(positions: Any) -> Any:
    """Return a list of positions as an array with the columns x and y. Only some may have a height."""
    try:
        points = np.asarray(positions, np.float64)
    except ValueError:
        points = np.array([position[:2] for position in positions], np.float64)
    return points[:, [0, 1]]


def as_columns(rows: Sequence[Mapping[str, Any]]) -> dict[str, Sequence[Any]]:
    """Return the features' properties as one column for each field."""
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: [row.get(key) for row in rows] for key in keys}


def of_one_kind(kinds: Sequence[Collection[str]], wanted: str) -> list[bool]:
    """Return whether to keep each feature, in a format whose layers mix points, lines and polygons.

    `kinds` gives the kinds of geometry in each feature, and `wanted` is "point" or "polygon". A feature with
    no geometry is kept, and so are all if none is of the wanted kind, so that the caller can report them.
    """
    is_kept = [wanted in found or not found for found in kinds]
    if not any(wanted in found for found in kinds):
        is_kept = [True] * len(kinds)
    if left_out := is_kept.count(False):
        log.warning(
            "left out %s of another kind, since only %ss are read", counted(left_out, "feature"), wanted
        )
    return is_kept
