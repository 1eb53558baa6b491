"""From a file's coordinate system to longitude and latitude."""

import logging
from typing import Any

import numpy as np
import pyproj
import shapely
from pyproj.exceptions import ProjError

from jma_config.values import SettingsError

_GRS80_RADIUS = 6378137
_LONGEST_EDGE = 1000  # metres; a straight line on the plane is a curve in degrees
_WIDEST_PLANE = 5e7
_ZONE_MARGIN = 0.3
_REMEDY = "state the right one, as with `ogr2ogr -a_srs EPSG:6677 NEW.gpkg FILE`"

log = logging.getLogger(__name__)


class Projection:
    """WGS 84, JGD2000 and JGD2011 count as one. In every format the first coordinate is the eastward one."""

    def __init__(self, crs: str | None) -> None:
        pyproj.network.set_network_enabled(False)  # type: ignore[attr-defined]
        try:
            self._crs = source = pyproj.CRS(crs or "OGC:CRS84")
        except ProjError:
            raise SettingsError(f"its coordinate system is unknown; {_REMEDY}") from None
        # A GeoPackage has "Undefined Cartesian SRS" and the like for none.
        self.is_stated = crs is not None and not source.name.lower().startswith("undefined")
        if not self.is_stated:
            self._crs = source = pyproj.CRS("OGC:CRS84")
        try:
            if not (source.ellipsoid and (source.is_geographic or source.is_projected)):
                raise ProjError("not a map")
            # To ignore the shift of an old datum would move Japan by 450 m.
            is_modern = source.ellipsoid.semi_major_metre == _GRS80_RADIUS
            self._transformer = pyproj.Transformer.from_crs(
                source, "OGC:CRS84", always_xy=True, allow_ballpark=is_modern
            )
        except ProjError:
            raise SettingsError(
                f"its coordinate system, {source.name}, cannot be converted to WGS 84; {_REMEDY}"
            ) from None
        self._zone = _zone_of(source) if source.is_projected else None
        self._has_warned = False

    def to_degrees(self, shape: Any, label: str) -> Any:
        west, south, east, north = shape.bounds
        across, up = max(-west, east), max(-south, north)
        if self._crs.is_projected:
            if across <= 180 and up <= 90:
                raise self._misfit(label, "seems to be in degrees")
            if max(across, up) > _WIDEST_PLANE:
                raise self._misfit(label, "lies off the earth")
            return self._from_plane(shape, label)
        if across <= 90 < up <= 360:
            raise SettingsError(f"{label} has its latitude first; swap the axes, so that longitude is")
        if across > 360 or up > 90 + 1e-6:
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
        if shape.bounds[2] - shape.bounds[0] > 180 and _jumps(shape):
            shape = shapely.transform(shape, lambda points: np.c_[points[:, 0] % 360, points[:, 1]])
            if _jumps(shape):
                raise SettingsError(f"{label} goes round the earth; give it in latitude and longitude")
        if (zone := self._zone) and zone.west < zone.east and not self._has_warned:
            self._has_warned = not shapely.dwithin(shapely.box(*zone.bounds), shape, _ZONE_MARGIN)
            if self._has_warned:
                log.warning(
                    "%s lies at %.2f N %.2f E, outside the zone of %s; check it, and that x is eastward",
                    *(label, shape.centroid.y, shape.centroid.x, self._crs.name),
                )
        return shape

    def _transformed(self, shape: Any, label: str) -> Any:
        def convert(points: Any) -> Any:
            if not np.isfinite(points := np.column_stack(self._transformer.transform(*points.T))).all():
                raise self._misfit(label, "lies off the earth")
            return points

        return shapely.transform(shape, convert)

    def _misfit(self, label: str, fault: str) -> SettingsError:
        stated = f"the coordinate system {self._crs.name}" if self.is_stated else "no coordinate system"
        return SettingsError(f"{label} {fault}, and the file has {stated}; {_REMEDY}")


def _zone_of(crs: pyproj.CRS) -> Any:
    """A .prj does not say where it applies."""
    return crs.area_of_use or ((code := crs.to_epsg()) and pyproj.CRS(code).area_of_use)


def _jumps(shape: Any) -> bool:
    """An edge all the way round, as of a band of latitude, is no jump."""
    rings = shapely.get_rings(shapely.get_parts(shape))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    steps = np.abs(np.diff(points[:, 0]))[np.diff(ring) == 0]
    return bool(((steps > 180) & (steps < 360 - 1e-6)).any())
