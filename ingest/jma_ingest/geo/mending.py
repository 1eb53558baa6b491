"""Make an invalid polygon valid, but only where it is clear which ground it covers.

Programs read an invalid polygon in different ways. They add up the signed areas of its rings, or take what
is enclosed an odd number of times, or take all that is enclosed. Where a ring only touches itself, or has
a spike or a collapsed piece, they all agree. The ground on which they disagree is said to be in doubt.
"""

from typing import Any, NamedTuple

import numpy as np
import shapely

# Rounding makes rings cross by a hair. Doubt is put down to that if it is within both of these limits.
_MOST_DOUBT_SHARE = 1e-3
_MOST_DOUBT_SQUARE_METRES = 1e4
_NESTED_SHARE = 0.9  # A part that lies this far within the others may be meant as a hole in them.


class DoubtError(Exception):
    """It is not clear which ground a geometry covers. The message completes a sentence about its feature."""


class TangleError(DoubtError):
    """The doubt comes from rings that cross or are wrongly nested, which other programs offer to resolve."""


class _Doubt(NamedTuple):
    area: float
    fault: str
    ground: Any
    """This geometry shows where the fault is."""


def mended(outline: Any) -> Any:
    """Return a valid outline. Rings that touched may cross by a hair once their points have been moved."""
    if outline.is_valid:
        return outline
    return shapely.make_valid(outline, method="structure", keep_collapsed=False)


def as_outline(geometry: Any, metres_per_unit: float) -> tuple[Any, bool]:
    """Return a geometry as valid polygons, and whether it had to be mended. Raise DoubtError if it cannot be.

    The outline is empty if the geometry encloses nothing.
    """
    if geometry.geom_type == "GeometryCollection":
        return _union_of_members(geometry, metres_per_unit)
    if not geometry.geom_type.endswith("Polygon"):
        raise DoubtError(f"is a {geometry.geom_type}, not a polygon")
    if geometry.is_valid:
        return geometry, False
    if not np.isfinite(shapely.get_coordinates(geometry)).all():
        raise DoubtError("has a coordinate that is not a number")
    outline, doubts = _mend(geometry)
    limit = min(_MOST_DOUBT_SHARE * outline.area, _MOST_DOUBT_SQUARE_METRES / metres_per_unit**2)
    if sum(doubt.area for doubt in doubts) > limit + _noise(geometry):
        worst = max(doubts, key=lambda doubt: doubt.area)
        raise TangleError(f"{worst.fault} at {_spot(worst.ground)}")
    return outline, True


def _noise(geometry: Any) -> float:
    """Return the area that arithmetic alone may give to a ring that encloses nothing."""
    return float(geometry.length * np.spacing(np.abs(geometry.bounds).max()))


def _union_of_members(collection: Any, metres_per_unit: float) -> tuple[Any, bool]:
    """Join the polygons of a collection. Its points and lines, as a repair leaves them, have no area."""
    members = [member for member in collection.geoms if not member.is_empty]
    polygons = [member for member in members if shapely.get_dimensions(member) == 2]
    results = [as_outline(member, metres_per_unit) for member in polygons or members]
    is_mended = len(polygons) < len(members) or any(is_mended for _, is_mended in results)
    return shapely.union_all([outline for outline, _ in results]), is_mended


def _mend(geometry: Any) -> tuple[Any, list[_Doubt]]:
    """Return the ground that polygons cover, in which an overlap of parts counts once, and the doubts."""
    doubts: list[_Doubt] = []
    parts = [_mend_polygon(part, doubts) for part in shapely.get_parts(geometry) if not part.is_empty]
    tree = shapely.STRtree(parts)
    for position, other in tree.query(parts, "intersects").T:
        inner, outer = parts[position], parts[other]
        if inner.area < outer.area and not inner.equals(outer):
            shared = inner & outer
            if shared.area >= _NESTED_SHARE * inner.area:
                doubts.append(_Doubt(shared.area, "has a part within another part", inner))
    return shapely.union_all(parts), doubts


def _mend_polygon(polygon: Any, doubts: list[_Doubt]) -> Any:
    if polygon.is_valid:
        return polygon
    shell, *holes = (_enclosed(ring, doubts) for ring in shapely.get_rings(polygon))
    holes = [hole for hole in holes if not hole.is_empty]
    if not holes:
        return shell
    shapely.prepare(shell)
    for hole in holes:
        if not shell.covers(hole):
            outside = hole - shell
            # A hole that is clear of its shell may be an island, and even a small one can hold the maximum.
            area = outside.area if shell.intersects(hole) else np.inf
            doubts.append(_Doubt(area, "has a hole outside its outline", outside))
    all_holes = shapely.union_all(holes)
    doubts.append(
        _Doubt(sum(hole.area for hole in holes) - all_holes.area, "has holes that overlap", all_holes)
    )
    rest = shell - all_holes
    if rest.is_empty:
        doubts.append(_Doubt(shell.area, "has a hole that covers its outline", all_holes))
    return rest


def _enclosed(ring: Any, doubts: list[_Doubt]) -> Any:
    """Return the ground within one ring."""
    polygon = shapely.Polygon(ring)
    if polygon.is_valid:
        return polygon
    whole = mended(polygon)
    # A loop that runs against the ring is subtracted from its signed area, where it should have been added.
    # A loop within the ring is missing from the ground that is enclosed an odd number of times.
    signed_area, odd_area = polygon.area, shapely.make_valid(polygon).area
    area = max(abs(whole.area - signed_area) / 2, abs(whole.area - odd_area))
    doubts.append(_Doubt(area, "crosses itself", polygon))
    return whole


def _spot(ground: Any) -> str:
    """Return the coordinates at which a polygon is invalid, or else those of a point within it."""
    if ground.is_valid:
        point = ground.representative_point()
        return f"{point.x:.8g} {point.y:.8g}"
    coordinates = shapely.is_valid_reason(ground).partition("[")[2].rstrip("]")
    return " ".join(f"{float(number):.8g}" for number in coordinates.split()[:2])
