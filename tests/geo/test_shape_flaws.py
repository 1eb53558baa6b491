"""A flawed feature is mended or left out where its meaning is clear, and is otherwise listed in an error."""

import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
import shapely
from shapely import box

from jma_config.values import SettingsError
from jma_ingest.geo.shapes import read_shapes
from tests.deliveries import write
from tests.geo.shape_checks import BASIN, BOW_TIE, names, refusal, warnings_in
from tests.polygons import geojson, with_gdal


def square(corner, side):
    far = corner + side
    return [(corner, corner), (far, corner), (far, far), (corner, far), (corner, corner)]


def polygons(*parts):
    """Return GeoJSON from rings whose points count in 64ths of a degree, which floats hold exactly."""
    scaled = [[[(139 + x / 64, 35 + y / 64) for x, y in ring] for ring in part] for part in parts]
    return {"type": "MultiPolygon", "coordinates": scaled}


def ground(*parts):
    return shapely.geometry.shape(polygons(*parts))


def square_with_loop(side, loop):
    """Return a square whose ring crosses itself at a corner, and goes round a small square beyond it."""
    far = side + loop
    return polygons([[(0, 0), (side, 0), (side, far), (far, far), (far, side), (0, side), (0, 0)]])


TOUCHING = polygons([[(0, 0), (2, 0), (2, 2), (4, 2), (4, 4), (2, 4), (2, 2), (0, 2), (0, 0)]])
CLEAR = {
    "touching ring": (TOUCHING, ground([square(0, 2)], [square(2, 2)])),
    "hole drawn with the shell": (
        polygons([[(0, 0), (2, 0), (1, 1), (2, 2), (3, 1), (2, 0), (4, 0), (4, 4), (0, 4), (0, 0)]]),
        ground([square(0, 4), [(2, 0), (1, 1), (2, 2), (3, 1)]]),
    ),
    "spike": (polygons([[(0, 0), (2, 0), (9, 0), (2, 0), (2, 2), (0, 2), (0, 0)]]), ground([square(0, 2)])),
    "open ring": (polygons([square(0, 2)[:-1]]), ground([square(0, 2)])),
    "collapsed part": (polygons([square(0, 2)], [[(5, 5), (6, 6), (7, 7), (5, 5)]]), ground([square(0, 2)])),
    "part of one point": (polygons([square(0, 2)], [[(5, 5)]]), ground([square(0, 2)])),
    "collapsed hole": (polygons([square(0, 2), [(1, 1), (1, 1)]]), ground([square(0, 2)])),
    "hole along the edge": (
        polygons([square(0, 2), square(0, 1)]),
        ground([square(0, 2)]) - ground([square(0, 1)]),
    ),
    "parts with an edge in common": (
        polygons([[(0, 0), (2, 0), (2, 2), (0, 0)]], [[(0, 0), (2, 2), (0, 2), (0, 0)]]),
        ground([square(0, 2)]),
    ),
    "overlapping parts": (
        polygons([square(0, 2)], [square(1, 2)]),
        ground([square(0, 2)]) | ground([square(1, 2)]),
    ),
    "repeated part": (polygons([square(0, 2)], [square(0, 2)]), ground([square(0, 2)])),
    "line left by a repair": (
        shapely.GeometryCollection([BASIN, shapely.LineString([(130, 30), (131, 31)])]),
        BASIN,
    ),
}
IN_DOUBT = {
    "bow tie": (BOW_TIE, "crosses itself at 139.5 35.5"),
    "bow tie through a vertex": (square_with_loop(2, 2), "crosses itself"),
    "ring that goes round twice": (polygons([square(0, 2) + square(0, 2)]), "crosses itself"),
    "loop within": (polygons([[*square(0, 4), (2, 1), (1, 2), (0, 0)]]), "crosses itself"),
    "large loop on a huge basin": (square_with_loop(64, 0.25), "crosses itself"),
    "small loop on a small plot": (square_with_loop(0.05, 0.01), "crosses itself"),
    "hole outside": (polygons([square(0, 2), square(5, 1)]), "has a hole outside its outline"),
    "tiny hole outside": (polygons([square(0, 9), square(20, 0.001)]), "has a hole outside its outline"),
    "hole across the edge": (polygons([square(0, 2), square(1, 2)]), "has a hole outside its outline"),
    "hole first": (polygons([square(1, 1), square(0, 3)]), "has a hole outside its outline"),
    "hole like the shell": (polygons([square(0, 2), square(0, 2)]), "has a hole that covers its outline"),
    "hole in a hole": (polygons([square(0, 5), square(1, 3), square(2, 1)]), "has holes that overlap"),
    "part in a part": (polygons([square(0, 3)], [square(1, 1)]), "has a part within another part"),
    "point": (shapely.Point(139, 35), "is a Point, not a polygon"),
    "null coordinate": (
        {"type": "Polygon", "coordinates": [[[139, 35], [140, None], [140, 35], [139, 35]]]},
        "has a coordinate that is not a number",
    ),
    "text": ({"type": "Polygon", "coordinates": "north"}, "has a geometry that cannot be read"),
    "too flat": ({"type": "Polygon", "coordinates": square(30, 1)}, "has a geometry that cannot be read"),
    "unknown type": ({"type": "Circle", "coordinates": [139, 35]}, "has a geometry that cannot be read"),
}


@pytest.mark.parametrize(("geometry", "expected"), CLEAR.values(), ids=CLEAR)
def test_a_flaw_that_leaves_the_ground_clear_is_mended(tmp_path, geometry, expected, caplog):
    (shape,) = read_shapes(geojson(tmp_path / "a.json", [("a", geometry)]))
    assert shape.outline.is_valid
    assert shape.outline.equals(expected)
    (warning,) = warnings_in(caplog)
    assert "mended the rings of 1 feature" in warning


def test_a_crossing_from_rounding_is_mended(tmp_path):
    (shape,) = read_shapes(geojson(tmp_path / "a.json", [("a", square_with_loop(8, 0.002))]))
    assert shape.outline.area == pytest.approx((8 / 64) ** 2, rel=1e-6)


def test_the_limit_of_a_crossing_is_the_same_in_metres(tmp_path):
    def file(loop):
        far = 50_000 + loop
        ring = [(0, 0), (50_000, 0), (50_000, far), (far, far), (far, 50_000), (0, 50_000)]
        return with_gdal(tmp_path / f"{loop}.gpkg", [("a", shapely.Polygon(ring))], "EPSG:6677")

    assert names(file(90)) == ["a"]
    assert "crosses itself at 50000 50000" in refusal(file(110))


def test_repeated_points_are_no_flaw(tmp_path, caplog):
    assert names(geojson(tmp_path / "a.json", [("a", polygons([[(0, 0), *square(0, 2)]]))])) == ["a"]
    assert not caplog.text


def test_a_touching_ring_in_a_shift_jis_shapefile(tmp_path):
    file = with_gdal(tmp_path / "a.shp", [("流域", shapely.geometry.shape(TOUCHING))], encoding="cp932")
    (tmp_path / "a.cpg").unlink()
    (shape,) = read_shapes(file)
    assert shape.name == "流域"
    assert shape.outline.equals(CLEAR["touching ring"][1])


def test_whatever_is_mended_covers_the_ground_that_its_ring_winds_round(tmp_path):
    """Random walks on a lattice touch, retrace and cross themselves. Their winding is counted here."""
    random = np.random.default_rng(0)
    mended = 0
    for _ in range(150):
        xs, ys = random.integers(0, 5, (2, 4))
        ring = [(int(x), int(y)) for at in range(4) for x, y in ((xs[at - 1], ys[at]), (xs[at], ys[at]))]
        winding = np.zeros((4, 4), int)
        for (x, start), (_, end) in zip(ring, ring[1:] + ring[:1], strict=True):
            winding[:x, min(start, end) : max(start, end)] += np.sign(end - start)
        file = geojson(tmp_path / "a.json", [("a", polygons([ring]))])
        if set(winding.flat) - {0} in ({1}, {-1}):
            cells = [box(x, y, x + 1, y + 1).exterior.coords for x, y in np.argwhere(winding)]
            assert read_shapes(file)[0].outline.equals(shapely.union_all([ground([cell]) for cell in cells]))
            mended += not ground([ring]).is_valid
        else:
            with pytest.raises(
                SettingsError, match="crosses itself" if winding.any() else "encloses an area"
            ):
                read_shapes(file)
    assert mended > 20


@pytest.mark.parametrize(("geometry", "fault"), IN_DOUBT.values(), ids=IN_DOUBT)
def test_a_feature_in_doubt_is_named(tmp_path, geometry, fault):
    assert f"feature 2 (b) {fault}" in refusal(geojson(tmp_path / "a.json", [("a", BASIN), ("b", geometry)]))


def test_one_error_lists_every_feature_in_doubt(tmp_path, caplog):
    features = [(name, geometry) for name, (geometry, _) in IN_DOUBT.items()]
    message = refusal(geojson(tmp_path / "a.json", [*features, ("gone", None), ("touching", TOUCHING)]))
    assert f"the meaning of {len(IN_DOUBT)} features is in doubt" in message
    for name, (_, fault) in IN_DOUBT.items():
        assert f"({name}) {fault}" in message
    assert not caplog.text


def test_a_long_list_is_not_cut_by_the_command_line(tmp_path, caplog):
    message = refusal(geojson(tmp_path / "a.json", [(f"流域{number}", BOW_TIE) for number in range(300)]))
    assert len(message) < 4000
    assert f"features {', '.join(map(str, range(1, 301)))};" in message
    assert warnings_in(caplog)[-1] == "feature 300 (流域299) crosses itself at 139.5 35.5"


def test_the_error_names_features_that_its_remedy_would_harm(tmp_path):
    features = [(name, CLEAR[name][0]) for name in ("spike", "open ring", "overlapping parts")]
    message = refusal(geojson(tmp_path / "a.json", [*features, ("b", BOW_TIE)]))
    assert "may also drop or change feature 2 (open ring), feature 3 (overlapping parts), so" in message


def test_each_kind_of_flaw_has_one_warning(tmp_path, caplog):
    empty = {"type": "Polygon", "coordinates": []}
    features = [("gone", None), ("empty", empty), ("flat", polygons([[(0, 0), (1, 1)]]))]
    file = geojson(tmp_path / "a.json", features + [(name, TOUCHING) for name in "abcdefg"])
    assert names(file) == list("abcdefg")
    assert warnings_in(caplog) == [
        f"{file}: mended the rings of 7 features, which left the ground covered as it was: "
        "feature 4 (a), feature 5 (b), feature 6 (c), feature 7 (d), feature 8 (e) and 2 more",
        f"{file}: left out 2 features with no geometry: feature 1 (gone), feature 2 (empty)",
        f"{file}: left out 1 feature whose rings enclose no area: feature 3 (flat)",
    ]


def test_a_file_with_no_geometry_at_all_is_refused(tmp_path):
    assert "none of its features has a geometry" in refusal(geojson(tmp_path / "a.json", [("a", None)]))


@pytest.mark.parametrize("damage", ["cut", "wiped"])
def test_a_damaged_shapefile_record_does_not_pass_for_an_empty_one(tmp_path, damage):
    file = with_gdal(tmp_path / "a.shp", [("a", BASIN), ("gone", None), ("c", box(139, 35, 140, 36))])
    assert names(file) == ["a", "c"]
    last_record = 136
    write(file, file.read_bytes()[:-last_record] + (bytes(last_record) if damage == "wiped" else b""))
    assert f"{file}: feature 3 (c) has a geometry that cannot be read" in refusal(file)


def test_a_damaged_geopackage_row_does_not_pass_for_an_empty_one(tmp_path):
    features = [("a", BASIN), ("gone", None), ("c", BASIN)]
    file = with_gdal(tmp_path / "a.gpkg", features, layer_options={"SPATIAL_INDEX": "NO"})
    assert names(file) == ["a", "c"]
    with closing(sqlite3.connect(file)) as database:
        database.executescript("UPDATE a SET geom = substr(geom, 1, 70) WHERE name = 'c'")
    # A newer pyogrio refuses the whole layer, and an older one gives no geometry for the row.
    assert refusal(file).startswith((f"{file}: it is damaged", f"{file}: feature 3 (c) has a geometry that"))


def test_an_open_ring_in_a_shapefile_is_closed(tmp_path, caplog):
    file = with_gdal(tmp_path / "a.shp", [("a", box(139, 35, 140, 36))])
    first, _, _, fourth, _ = np.frombuffer(file.read_bytes()[-80:], "<f8").reshape(5, 2)
    write(file, file.read_bytes()[:-16] + struct.pack("<2d", *(first + fourth) / 2))
    assert read_shapes(file)[0].outline.equals(box(139, 35, 140, 36))
    assert "mended the rings of 1 feature" in caplog.text
