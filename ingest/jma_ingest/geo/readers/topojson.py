"""Read TopoJSON, in which each named object is a layer, and neighbours share the arcs of their borders."""

from collections.abc import Iterator
from functools import partial
from itertools import compress, pairwise
from typing import Any

import numpy as np

from jma_config.values import SettingsError
from jma_ingest.geo.readers.features import GeometryList, Layer, Offer, Source, as_points, of_one_kind
from jma_ingest.geo.readers.geojson import crs_of, dict_or_empty, fields_of

_KINDS = {
    "Point": "point",
    "MultiPoint": "point",
    "LineString": "line",
    "MultiLineString": "line",
    "Polygon": "polygon",
    "MultiPolygon": "polygon",
}


def topojson_offers(topology: dict[str, Any], source: Source, stem: str, wanted_kind: str) -> Iterator[Offer]:
    """Yield a layer for each object. Each will hold only the features of the wanted kind."""
    for name, content in dict_or_empty(topology.get("objects")).items():
        match content:
            case {"type": "GeometryCollection", "geometries": list(members)}:
                features = members
            case _:
                features = [content]
        kinds = _kinds_in(content)
        read = partial(_read, topology, features, wanted_kind, source._replace(layer=name))
        yield Offer(f"{stem}/{name}", "polygon" in kinds, "point" in kinds, read)


def _kinds_in(content: Any) -> set[str]:
    match content:
        case {"type": "GeometryCollection", "geometries": list(members)}:
            return set().union(*map(_kinds_in, members))
        case {"type": str(name)} if name in _KINDS:
            return {_KINDS[name]}
    return set()


def _read(topology: dict[str, Any], features: list[Any], wanted_kind: str, source: Source) -> Layer:
    features = list(compress(features, of_one_kind(list(map(_kinds_in, features)), wanted_kind)))
    decoder = _Decoder(topology)
    geometries = GeometryList()
    for feature in features:
        geometries.add_parsed(decoder.geometry, feature)
    return geometries.layer(fields_of(features), crs_of(topology), source)


class _Decoder:
    """A decoder turns the geometries of one topology into GeoJSON's form."""

    def __init__(self, topology: dict[str, Any]) -> None:
        self._arcs: Any = topology.get("arcs")
        transform = topology.get("transform")
        self._is_quantised = transform is not None
        try:
            rows = [[1, 1], [0, 0]] if transform is None else [transform["scale"], transform["translate"]]
            self._scale, self._offset = as_points(rows)
        except (LookupError, OverflowError, TypeError, ValueError):
            raise SettingsError("it is damaged: its transform lacks a scale or a translate") from None

    def geometry(self, content: dict[str, Any]) -> dict[str, Any] | None:
        coordinates: Any
        match kind := content.get("type"):
            case None if "arcs" not in content and "coordinates" not in content:
                return None
            case "GeometryCollection":
                members = map(self.geometry, content["geometries"])
                return {"type": kind, "geometries": [member for member in members if member]}
            case "Point":
                coordinates = self._scaled(as_points([content["coordinates"]]))[0]
            case "MultiPoint":
                coordinates = [self._scaled(as_points([point]))[0] for point in content["coordinates"]]
            case "LineString":
                coordinates = self._line(content["arcs"])
            case "MultiLineString" | "Polygon":
                coordinates = list(map(self._line, content["arcs"]))
            case "MultiPolygon":
                coordinates = [list(map(self._line, rings)) for rings in content["arcs"]]
            case _:
                raise ValueError("the type is unknown")
        return {"type": kind, "coordinates": coordinates}

    def _line(self, indexes: list[int]) -> Any:
        """Join arcs, each of which must start where the one before it ends."""
        arcs = list(map(self._arc, indexes))
        if not arcs:
            return []
        for before, after in pairwise(arcs):
            if not np.allclose(before[-1], after[0], rtol=1e-9, atol=0):
                raise ValueError("the arcs do not meet")
        return self._scaled(np.concatenate([arcs[0], *(arc[1:] for arc in arcs[1:])]))

    def _arc(self, index: int) -> Any:
        """Return an arc's points. The index -1 means the first arc backwards, -2 the second, and so on."""
        points = as_points(self._arcs[~index if index < 0 else index])
        if self._is_quantised:  # Each point is given as a step from the one before it.
            points = points.cumsum(axis=0)
        return points[::-1] if index < 0 else points

    def _scaled(self, points: Any) -> Any:
        return points * self._scale + self._offset
