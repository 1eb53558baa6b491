"""Places are read from GIS files of points."""

import json
import subprocess
import sys

import pyproj
import pytest
import shapely
from shapely import MultiPoint, Point

import jma_ingest
from jma_config.values import SettingsError
from jma_ingest.geo.place_files import read_places
from tests import small
from tests.deliveries import write
from tests.polygons import area, geojson, kml, placemark, with_gdal, zipped
from tests.processes import call
from tests.stores import load

POINTS = [("甲", Point(139.5, 35.5)), ("乙", Point(136, 39))]
PLACES = [("甲", 35.5, 139.5), ("乙", 39, 136)]


def test_each_format(tmp_path):
    assert read_places(geojson(tmp_path / "a.geojson", POINTS, "Station Name(Kanji)")) == PLACES
    assert read_places(with_gdal(tmp_path / "a.gpkg", POINTS)) == PLACES
    assert read_places(with_gdal(tmp_path / "b.shp", POINTS)) == PLACES
    archive = zipped(tmp_path / "c.zip", {file.name: file for file in tmp_path.glob("b.*")})
    assert read_places(archive) == PLACES
    assert read_places(kml(tmp_path / "a.kml", "".join(placemark(*point) for point in POINTS))) == PLACES
    points = [
        {"type": "Point", "coordinates": [point.x, point.y], "properties": {"name": name}}
        for name, point in POINTS
    ]
    topology = {"type": "Topology", "objects": {"a": {"type": "GeometryCollection", "geometries": points}}}
    assert read_places(write(tmp_path / "a.topojson", json.dumps(topology | {"arcs": []}).encode())) == PLACES


def test_a_plane_system_is_converted(tmp_path):
    east, north = pyproj.Transformer.from_crs(6668, 6677, always_xy=True).transform(139.5, 35.5)
    (place,) = read_places(with_gdal(tmp_path / "a.gpkg", [("甲", Point(east, north, 12))], "EPSG:6677"))
    assert place[1:] == pytest.approx((35.5, 139.5), abs=1e-7)


def test_features_without_a_geometry_or_a_name_of_their_own(tmp_path, caplog):
    features = [("gone", None), (None, MultiPoint([(139.5, 35.5)])), POINTS[1], POINTS[1]]
    places = read_places(geojson(tmp_path / "a.geojson", features))
    assert places == [("feature 2", 35.5, 139.5), PLACES[1], PLACES[1]]
    assert "left out 1 feature without a geometry: gone" in caplog.text
    assert "places share 1 name in the field name, such as 乙" in caplog.text
    with pytest.raises(SettingsError, match="it has no points"):
        read_places(geojson(tmp_path / "a.geojson", features[:1]))


def test_several_points_in_one_feature_and_the_remedy(tmp_path, tool):
    file = geojson(tmp_path / "a.geojson", [("甲", MultiPoint([point for _, point in POINTS]))])
    with pytest.raises(SettingsError, match=r"feature 1 \(甲\) has 2 points") as refusal:
        read_places(file)
    tool("ogr2ogr")
    subprocess.run(str(refusal.value).split("`")[1], shell=True, cwd=tmp_path, check=True)
    (parted,) = tmp_path.glob("NEW.*")
    assert [place[1:] for place in read_places(parted)] == [place[1:] for place in PLACES]


def test_without_the_gis_extra_it_is_named(tmp_path, monkeypatch):
    file = geojson(tmp_path / "a.geojson", POINTS)
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(SettingsError, match=r"jma-ingest\[gis\]"):
        read_places(file)


@pytest.fixture
def radar(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    return stores / "radar_1km.zarr"


def test_polygons_are_sent_to_area(radar, tmp_path):
    file = geojson(tmp_path / "a.geojson", [("a", shapely.box(135.9, 38.9, 136.1, 39.1))])
    with pytest.raises(SettingsError, match="is a Polygon, not a point; polygons are for `area`"):
        read_places(file)
    assert area(radar, file).precipitation_rate.tolist() == [9]


def test_the_command_and_the_function_take_a_name_and_a_layer(radar, tmp_path):
    file = with_gdal(tmp_path / "a.gpkg", POINTS[:1], layer="dams")
    with_gdal(file, [(7, POINTS[1][1])], field="code", layer="gauges")
    with pytest.raises(SettingsError, match="dams, gauges"):
        call("point", radar, "--places", file)
    assert call("point", radar, "--places", file, "--layer", "gauges", "--name", "code").endswith(",7,9.0\n")
    found = jma_ingest.point(radar, places=file, layer="gauges", name="code")
    assert found.precipitation_rate.sel(place="7").item() == 9
    assert jma_ingest.point(radar, places=file, layer="gauges").place.item() == "feature 1"
    with pytest.raises(SettingsError, match=r"`name` and `layer` are about a file of places"):
        jma_ingest.point(radar, lat=39, lon=136, name="code")
