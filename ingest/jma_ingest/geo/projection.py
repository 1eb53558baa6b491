"""Convert shapes from a file's coordinate system to longitude and latitude."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyproj
import shapely
from pyproj.exceptions import ProjError

from jma_config.values import SettingsError
from jma_ingest.geo.layers import Layer
from jma_ingest.geo.remedies import ogr2ogr_command

_GRS80_RADIUS = 6378137
_METRES_PER_DEGREE = 100_000
# A straight line on the plane is a curve in degrees, so edges are first cut to this many metres.
_LONGEST_EDGE = 1000
_WIDEST_PLANE = 5e7  # A projected coordinate beyond this cannot be on the earth.
_ZONE_MARGIN = 0.3  # A shape may lie this many degrees outside its projection's zone without a warning.
_JAPAN = shapely.box(120, 20, 155, 46)
_LATITUDE_FIRST = "has its latitude first"

log = logging.getLogger(__name__)


class MisfitError(SettingsError):
    """One shape does not fit the coordinate system, although the rest of its layer may."""


class Projection:
    """A projection converts the shapes of one file, and refuses those that do not fit its coordinate system.

    WGS 84, JGD2000 and JGD2011 count as one system. In every format the first coordinate is the eastward one.
    """

    def __init__(self, crs: str | None, layer: Layer | None = None) -> None:
        """With the `layer`, a wrong system can be told from a wrong shape, and errors give a remedy."""
        pyproj.network.set_network_enabled(False)  # type: ignore[attr-defined]
        self._layer = layer
        self._bounds = _bounds_of(layer)
        self._assumption: str | None = None
        self._has_warned = False
        try:
            declared = pyproj.CRS(crs or "OGC:CRS84")
        except ProjError:
            raise SettingsError(f"its coordinate system is unknown; {self._restating()}") from None
        # A GeoPackage without a coordinate system gives a name such as "Undefined Cartesian SRS".
        is_stated = crs is not None and not declared.name.lower().startswith("undefined")
        self._stated = f"the coordinate system {declared.name}" if is_stated else "no coordinate system"
        self._crs = pyproj.CRS("OGC:CRS84")
        if not is_stated:
            self._assumption = "states no coordinate system"
        elif declared.is_projected and self._holds_degrees_of_japan(declared):
            self._assumption = f"states the projection {declared.name}, but holds degrees"
        else:
            self._crs = declared
        self._transformer = self._make_transformer()
        self._zone = _zone_of(self._crs) if self._crs.is_projected else None
        self._faults = Counter(map(self._fault, self._bounds))

    @classmethod
    def for_layer(cls, layer: Layer) -> "Projection":
        """Return the projection for the geometries of a layer."""
        return cls(layer.crs, layer)

    @property
    def metres_per_unit(self) -> float:
        """This is the rough length of one unit of the file's coordinates."""
        return self._crs.axis_info[0].unit_conversion_factor if self._crs.is_projected else _METRES_PER_DEGREE

    def warn_of_assumption(self, origin: str) -> None:
        """Log a warning if the coordinate system had to be assumed. It calls the file by its `origin`."""
        if self._assumption:
            log.warning("%s %s, so it is taken to be in JGD2011 or WGS 84", origin, self._assumption)

    def check(self, shape: Any, label: str) -> None:
        """Raise an error if a shape's coordinates cannot be in the file's system.

        It is a MisfitError, unless most of the layer has the same fault, so that the system must be wrong.
        """
        fault = self._fault(shape.bounds)
        if not fault:
            return
        if 2 * self._faults[fault] <= len(self._bounds):
            raise MisfitError(f"{label} {fault}")
        if fault == _LATITUDE_FIRST:
            raise SettingsError(f"{label} {fault}; {self._swapping()}")
        raise SettingsError(f"{label} {fault}, and the file has {self._stated}; {self._restating()}")

    def to_degrees(self, shape: Any, label: str) -> Any:
        """Return a shape in longitude and latitude. Errors and warnings call the shape by `label`."""
        self.check(shape, label)
        if self._crs.is_projected:
            return self._from_plane(shape, label)
        west, _, east, _ = shape.bounds
        if east - west > 180 and _jumps(shape):
            log.warning(
                "%s has an edge of over 180 degrees, which is taken the long way round; if it is to cross "
                "the date line or Greenwich, write 170 to 190, or -10 to 10",
                label,
            )
        return self._transformed(shape, label)

    def _holds_degrees_of_japan(self, declared: pyproj.CRS) -> bool:
        """Return whether a layer that is declared to be in metres is in degrees beyond reasonable doubt.

        As metres, Japan's longitudes and latitudes are one plot of 35 by 26 m. Degrees with the latitude
        first count too, so that they are refused as such. Under an old datum, it is in doubt which is meant.
        """
        corners = self._bounds.reshape(-1, 2)
        if not len(corners):
            return False
        if shapely.intersects_xy(_JAPAN, corners[:, ::-1]).all():
            return True
        return _is_modern(declared) and bool(shapely.intersects_xy(_JAPAN, corners).all())

    def _fault(self, bounds: Sequence[float]) -> str | None:
        """Return what is wrong with a shape that has these bounds, or None if it fits the system."""
        west, south, east, north = bounds
        largest_x, largest_y = max(-west, east), max(-south, north)
        if self._crs.is_projected:
            if largest_x <= 180 and largest_y <= 90:
                return "seems to be in degrees"
            return "lies off the earth" if max(largest_x, largest_y) > _WIDEST_PLANE else None
        if largest_x <= 90 < largest_y <= 360:
            return _LATITUDE_FIRST
        return "is not in degrees" if largest_x > 360 or largest_y > 90 + 1e-6 else None

    def _make_transformer(self) -> pyproj.Transformer:
        """Return the conversion to WGS 84, and raise SettingsError if there is no accurate one."""
        crs = self._crs
        if crs.ellipsoid and (crs.is_geographic or crs.is_projected):
            # To ignore the shift of an old datum would move Japan by 450 m.
            with suppress(ProjError):
                return pyproj.Transformer.from_crs(
                    crs, "OGC:CRS84", always_xy=True, allow_ballpark=_is_modern(crs)
                )
        raise SettingsError(
            f"its coordinate system, {crs.name}, cannot be converted to WGS 84; {self._restating()}"
        )

    def _restating(self) -> str:
        """Return the advice to state another system, which is in degrees if the coordinates seem to be."""
        is_in_degrees = not len(self._bounds) or np.median(np.abs(self._bounds)) <= 360
        code = "EPSG:6668" if is_in_degrees else "EPSG:6677"
        others = "EPSG:4301 for the old Tokyo datum" if is_in_degrees else "the code of your own zone"
        if not (self._layer and self._layer.source):
            how = f"`set_crs('{code}', allow_override=True)`"
        elif self._layer.source.format == "kml":  # KML cannot state a system, so it must be converted.
            how = ogr2ogr_command(self._layer, "-s_srs", code, "-t_srs", "EPSG:4326")
        else:
            how = ogr2ogr_command(self._layer, "-a_srs", code)
        return f"state the right one ({code}, or {others}), as with {how}"

    def _swapping(self) -> str:
        if not (self._layer and self._layer.source):
            return "swap the axes, so that longitude is"
        flags = ["-ct", "+proj=axisswap +order=2,1"]
        if self._layer.source.format == "geopackage":  # GDAL 3.13's fast copy of a GeoPackage ignores -ct.
            flags += ["--config", "OGR2OGR_USE_ARROW_API", "NO"]
        return f"swap the axes with {ogr2ogr_command(self._layer, *flags)}"

    def _from_plane(self, shape: Any, label: str) -> Any:
        shape = self._transformed(shapely.segmentize(shape, _LONGEST_EDGE), label)
        west, _, east, _ = shape.bounds
        if east - west > 180 and _jumps(shape):
            # The shape crosses the date line, so count its longitudes from 0 to 360.
            shape = shapely.transform(shape, lambda points: np.c_[points[:, 0] % 360, points[:, 1]])
            if _jumps(shape):
                raise MisfitError(f"{label} goes round the earth, so it must be given in degrees")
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
                raise MisfitError(f"{label} lies off the earth, and the file has {self._stated}")
            return converted

        return shapely.transform(shape, convert)


def _bounds_of(layer: Layer | None) -> Any:
    """Return a row of bounds for each geometry of a layer that has any."""
    geometries = layer.geometries if layer else ()
    bounds = np.array([shapely.bounds(geometry) for geometry in geometries]).reshape(-1, 4)
    return bounds[np.isfinite(bounds).all(axis=1)]


def _is_modern(crs: pyproj.CRS) -> bool:
    """Return whether a system's datum is as good as WGS 84."""
    return bool(crs.ellipsoid and crs.ellipsoid.semi_major_metre == _GRS80_RADIUS)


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
