"""Convert shapes from a file's coordinate system to longitude and latitude."""

import logging
from typing import Any

import numpy as np
import pyproj
import shapely
from pyproj.exceptions import ProjError

from jma_config.values import SettingsError
from jma_ingest.geo.layers import Layer

_GRS80_RADIUS = 6378137
# A straight line on the plane is a curve in degrees, so edges are first cut to this many metres.
_LONGEST_EDGE = 1000
_WIDEST_PLANE = 5e7  # A projected coordinate beyond this cannot be on the earth.
_ZONE_MARGIN = 0.3  # A shape may lie this many degrees outside its projection's zone without a warning.
_REMEDY = "state the right one, as with `ogr2ogr -a_srs EPSG:6677 NEW.gpkg FILE`"

log = logging.getLogger(__name__)


class Projection:
    """A projection converts the shapes of one file, and refuses those that do not fit its coordinate system.

    WGS 84, JGD2000 and JGD2011 count as one system. In every format the first coordinate is the eastward one.
    """

    def __init__(self, crs: str | None) -> None:
        pyproj.network.set_network_enabled(False)  # type: ignore[attr-defined]
        try:
            source = pyproj.CRS(crs or "OGC:CRS84")
        except ProjError:
            raise SettingsError(f"its coordinate system is unknown; {_REMEDY}") from None
        # A GeoPackage without a coordinate system gives a name such as "Undefined Cartesian SRS".
        self.is_stated = crs is not None and not source.name.lower().startswith("undefined")
        if not self.is_stated:
            source = pyproj.CRS("OGC:CRS84")
        self._crs = source
        self._transformer = _transformer_from(source)
        self._zone = _zone_of(source) if source.is_projected else None
        self._has_warned = False

    @classmethod
    def for_layer(cls, layer: Layer) -> "Projection":
        """Return the projection for the geometries of a layer."""
        return cls(layer.crs)

    def warn_of_assumption(self, origin: str) -> None:
        """Log a warning if the coordinate system had to be assumed. It calls the file by its `origin`."""
        if not self.is_stated:
            log.warning("%s states no coordinate system, so it is taken to be in JGD2011 or WGS 84", origin)

    def to_degrees(self, shape: Any, label: str) -> Any:
        """Return a shape in longitude and latitude. Errors and warnings call the shape by `label`."""
        west, south, east, north = shape.bounds
        largest_x, largest_y = max(-west, east), max(-south, north)
        if self._crs.is_projected:
            if largest_x <= 180 and largest_y <= 90:
                raise self._misfit(label, "seems to be in degrees")
            if max(largest_x, largest_y) > _WIDEST_PLANE:
                raise self._misfit(label, "lies off the earth")
            return self._from_plane(shape, label)
        if largest_x <= 90 < largest_y <= 360:
            raise SettingsError(f"{label} has its latitude first; swap the axes, so that longitude is")
        if largest_x > 360 or largest_y > 90 + 1e-6:
            raise self._misfit(label, "is not in degrees")
        if east - west > 180 and _jumps(shape):
            log.warning(
                "%s has an edge of over 180 degrees, which is taken the long way round; if it is to cross "
                "the date line or Greenwich, write 170 to 190, or -10 to 10",
                label,
            )
        return self._transformed(shape, label)

    def _from_plane(self, shape: Any, label: str) -> Any:
        shape = self._transformed(shapely.segmentize(shape, _LONGEST_EDGE), label)
        west, _, east, _ = shape.bounds
        if east - west > 180 and _jumps(shape):
            # The shape crosses the date line, so count its longitudes from 0 to 360.
            shape = shapely.transform(shape, lambda points: np.c_[points[:, 0] % 360, points[:, 1]])
            if _jumps(shape):
                raise SettingsError(f"{label} goes round the earth; give it in latitude and longitude")
        self._warn_once_if_outside_zone(shape, label)
        return shape

    def _warn_once_if_outside_zone(self, shape: Any, label: str) -> None:
        zone = self._zone
        if self._has_warned or not zone or zone.west >= zone.east:
            return
        if not shapely.dwithin(shapely.box(*zone.bounds), shape, _ZONE_MARGIN):
            self._has_warned = True
            log.warning(
                "%s lies at %.2f N %.2f E, outside the zone of %s; check it, and that x is eastward",
                label,
                shape.centroid.y,
                shape.centroid.x,
                self._crs.name,
            )

    def _transformed(self, shape: Any, label: str) -> Any:
        def convert(points: Any) -> Any:
            converted = np.column_stack(self._transformer.transform(*points.T))
            if not np.isfinite(converted).all():
                raise self._misfit(label, "lies off the earth")
            return converted

        return shapely.transform(shape, convert)

    def _misfit(self, label: str, fault: str) -> SettingsError:
        """Return the error for a shape whose coordinates do not fit the file's coordinate system."""
        stated = f"the coordinate system {self._crs.name}" if self.is_stated else "no coordinate system"
        return SettingsError(f"{label} {fault}, and the file has {stated}; {_REMEDY}")


def _transformer_from(source: pyproj.CRS) -> pyproj.Transformer:
    """Return the conversion to WGS 84, and raise SettingsError if there is no accurate one."""
    try:
        if not (source.ellipsoid and (source.is_geographic or source.is_projected)):
            raise ProjError("not a map")
        # To ignore the shift of an old datum would move Japan by 450 m.
        is_modern = source.ellipsoid.semi_major_metre == _GRS80_RADIUS
        return pyproj.Transformer.from_crs(source, "OGC:CRS84", always_xy=True, allow_ballpark=is_modern)
    except ProjError:
        raise SettingsError(
            f"its coordinate system, {source.name}, cannot be converted to WGS 84; {_REMEDY}"
        ) from None


def _zone_of(crs: pyproj.CRS) -> Any:
    """Return the area in which a coordinate system applies, or None if that is unknown."""
    if crs.area_of_use:
        return crs.area_of_use
    # A .prj file does not give the area, so look it up by the EPSG code.
    code = crs.to_epsg()
    return pyproj.CRS(code).area_of_use if code else None


def _jumps(shape: Any) -> bool:
    """Return whether an edge of a shape spans more than 180 degrees of longitude.

    An edge that goes all the way round, as that of a band of latitude does, is not counted.
    """
    rings = shapely.get_rings(shapely.get_parts(shape))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    steps = np.abs(np.diff(points[:, 0]))[np.diff(ring) == 0]
    return bool(((steps > 180) & (steps < 360 - 1e-6)).any())
