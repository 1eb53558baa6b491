"""The files of shapes that `area` takes are read, or refused with a reason."""

import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import shapely
from shapely import box

from jma_ingest.geo.shapes import read_shapes
from tests import small
from tests.deliveries import write
from tests.geo.shape_checks import BASIN, NAME, assert_is_the_basin, in_system, names, refusal
from tests.polygons import geojson, with_gdal, zipped
from tests.processes import run
from tests.stores import load


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
@pytest.mark.parametrize("crs", ["EPSG:6668", "EPSG:4612", "EPSG:6677", "EPSG:2451", "EPSG:3857"])
def test_formats_and_systems_loose_and_zipped(tmp_path, suffix, crs, caplog):
    file = with_gdal(tmp_path / f"basin.{suffix}", [(NAME, in_system(crs))], crs, "流域名")
    members = {f"流域/{part.name.upper()}": part for part in tmp_path.iterdir()}
    assert_is_the_basin(file)
    assert_is_the_basin(zipped(tmp_path / "a!b.zip", members | {"__MACOSX/._x.shp": file}))
    assert not caplog.text


def test_the_origin_of_a_plane_and_the_tokyo_datum(tmp_path):
    def centre(shape, crs):
        return read_shapes(with_gdal(tmp_path / "a.shp", [("a", shape)], crs))[0].outline.centroid.coords[0]

    assert centre(box(-1000, 0, 1000, 2000), "EPSG:6677") == pytest.approx(
        (139 + 50 / 60, 36.009013), abs=1e-5
    )
    # The origin of Japan's surveys, as the law gave it in each datum.
    old = shapely.Point(139 + 44 / 60 + 40.5020 / 3600, 35 + 39 / 60 + 17.5148 / 3600).buffer(0.001)
    new = 139 + 44 / 60 + 28.8869 / 3600, 35 + 39 / 60 + 29.1572 / 3600
    assert centre(old, "EPSG:4301") == pytest.approx(new, abs=5e-5)
    assert "cannot be converted" in refusal(
        with_gdal(tmp_path / "b.shp", [("a", old)], "+proj=longlat +ellps=bessel")
    )


@pytest.mark.parametrize("encoding", ["cp932", "utf-8"])
@pytest.mark.parametrize("code_page", [None, "SJIS", "932", "UTF-8", "nonsense"])
def test_encodings_with_any_code_page(tmp_path, encoding, code_page):
    file = with_gdal(tmp_path / "a.shp", [(NAME, BASIN)], field="名称", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    if code_page:
        (tmp_path / "a.cpg").write_text(code_page)
    assert_is_the_basin(file)
    assert_is_the_basin(geojson(tmp_path / "b.json", [(NAME, BASIN)], "名称", encoding))


def test_a_western_code_page_is_believed(tmp_path):
    assert names(with_gdal(tmp_path / "a.shp", [("Genève", BASIN)], encoding="cp1252")) == ["Genève"]


def test_systems_that_do_not_fit(tmp_path, caplog):
    def shapefile(shape, crs):
        (tmp_path / "a.prj").unlink(missing_ok=True)
        return with_gdal(tmp_path / "a.shp", [(NAME, shape)], crs)

    def swapped(shape):
        return shapely.transform(shape, np.fliplr)

    for file in (shapefile(BASIN, None), with_gdal(tmp_path / "b.gpkg", [(NAME, BASIN)], None)):
        assert_is_the_basin(file)
        assert f"{file.name} states no coordinate system" in caplog.text
    for shape, crs, cause in (
        (in_system(6677), None, "is not in degrees, and the file has no coordinate system"),
        (in_system(6677), "EPSG:6668", "is not in degrees"),
        (box(-100, 39, -99, 40), "EPSG:6677", "seems to be in degrees"),
        (BASIN, "EPSG:30169", "seems to be in degrees"),  # The degrees may be in the Tokyo datum, or not.
        (swapped(BASIN), "EPSG:6677", "has its latitude first"),
        (swapped(BASIN), "EPSG:6668", "has its latitude first"),
    ):
        assert f"feature 1 ({NAME}) {cause}" in refusal(shapefile(shape, crs))
    read_shapes(shapefile(swapped(in_system(6677, box(142.1, 27, 142.2, 27.1))), "EPSG:6677"))
    assert "outside the zone" in caplog.text
    read_shapes(shapefile(shapely.Polygon([(170, 0), (-170, 0), (-170, 9), (170, 9)]), "EPSG:4326"))
    assert "the long way round" in caplog.text


@pytest.mark.parametrize("crs", ["urn:ogc:def:crs:EPSG::900913", "EPSG:3857", "EPSG:6677", "EPSG:32654"])
def test_degrees_of_japan_under_a_projection_are_taken_as_degrees(tmp_path, crs, caplog):
    declared = {"type": "name", "properties": {"name": crs}}
    assert_is_the_basin(geojson(tmp_path / "a.json", [(NAME, BASIN), ("gone", None)], crs=declared))
    assert "but holds degrees, so it is taken to be in JGD2011" in caplog.text


@pytest.mark.parametrize(
    ("crs", "usual", "odd", "fault"),
    [
        ("EPSG:6677", in_system(6677), BASIN, "seems to be in degrees"),
        ("EPSG:6668", BASIN, in_system(6677), "is not in degrees"),
    ],
)
def test_features_that_do_not_fit_the_rest_are_listed(tmp_path, crs, usual, odd, fault):
    features = zip("abcde", [usual, odd, usual, odd, usual], strict=True)
    message = refusal(with_gdal(tmp_path / "a.gpkg", features, crs))
    assert f"feature 2 (b) {fault}; feature 4 (d) {fault}; correct or delete them" in message
    assert "ogr2ogr" not in message


def test_a_plane_across_the_date_line(tmp_path):
    file = with_gdal(tmp_path / "a.gpkg", [("a", in_system(32660, box(179, 50, 181, 51)))], "EPSG:32660")
    assert read_shapes(file)[0].outline.bounds == pytest.approx((179, 50, 181, 51), abs=1e-4)


def test_names(tmp_path, caplog):
    codes = with_gdal(
        tmp_path / "a.shp", [(code, BASIN) for code in (13101, np.nan, 13101, np.nan, 1.5)], field="code"
    )
    assert names(codes, "code") == ["13101", "feature 2", "feature 4", "1.5"]
    assert "code is empty in 2 features" in caplog.text
    assert names(codes) == [f"feature {number}" for number in range(1, 6)]
    assert "no field name; it has code" in refusal(codes, "name")
    mixed = geojson(tmp_path / "a.json", [(name, BASIN) for name in ("01100", 0, " ", None, 2**60 + 1)])
    assert names(mixed) == ["01100", "0", "feature 3", "feature 4", str(2**60 + 1)]


def test_names_that_lost_digits_are_not_merged(tmp_path):
    codes = [(code, BASIN) for code in (2**60 + 1, 2**60 + 2, 0)]
    file = with_gdal(tmp_path / "a.gpkg", codes, field_mask=[np.array([False, False, True])])
    assert "lost its last digits" in refusal(file)


def test_layers(tmp_path):
    file = with_gdal(tmp_path / "a.gpkg", [("gauge", shapely.Point(139, 35))], layer="gauges")
    assert_is_the_basin(with_gdal(file, [(NAME, BASIN)], layer="流域"))
    with_gdal(file, [("town", BASIN)], layer="towns")
    assert "choose a --layer: gauges, 流域, towns" in refusal(file)
    assert names(file, None, "towns") == ["town"]
    assert "no layer x" in refusal(file, None, "x")
    with_gdal(tmp_path / "N03.shp", [(NAME, BASIN)])
    geojson(tmp_path / "N03.geojson", [(NAME, BASIN)])
    parts = {part.name: part for part in tmp_path.glob("N03.*")}
    assert_is_the_basin(zipped(tmp_path / "one.zip", parts))
    two = zipped(
        tmp_path / "two.zip", {f"{year}/{name}": parts[name] for year in (2020, 2024) for name in parts}
    )
    assert "choose a --layer: 2020/N03, 2024/N03" in refusal(two)
    assert_is_the_basin(two, layer="2024/N03")


@pytest.mark.parametrize("part", ["a.shp", "a.shx", "a.dbf", "a.prj", "a.gpkg", "a.geojson", "a.zip"])
def test_a_file_cut_short_is_refused(tmp_path, part):
    for suffix in ("shp", "gpkg", "geojson"):
        with_gdal(tmp_path / f"a.{suffix}", [(str(number), BASIN) for number in range(20)])
    zipped(tmp_path / "a.zip", {"a.gpkg": tmp_path / "a.gpkg"})
    content = (tmp_path / part).read_bytes()
    write(tmp_path / part, content[: len(content) * 2 // 3])
    file = tmp_path / ("a.shp" if part[2:] in ("shx", "dbf", "prj") else part)
    assert refusal(file).startswith(f"{file}: ")


@pytest.mark.integration
def test_nothing_is_fetched(inbox, stores, small_config, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}"
        source = f"<SrcDataSource>/vsicurl/{url}/a.json</SrcDataSource>"
        pointer = (
            f'<OGRVRTDataSource><OGRVRTLayer name="a">{source}</OGRVRTLayer></OGRVRTDataSource>'.encode()
        )
        for name in ("a.vrt", "a.shp", "a.gpkg"):
            assert "not GeoJSON" in refusal(write(tmp_path / name, pointer))
        for path in (f"{url}/a.json", f"/vsicurl/{url}/a.json"):
            assert "No such file" in refusal(Path(path))
        for crs, cause in (
            ({"type": "link", "properties": {"href": url}}, "a link is not followed"),
            ({"type": "name", "properties": {"name": url}}, "coordinate system is unknown"),
        ):
            assert cause in refusal(geojson(tmp_path / "a.json", [("a", BASIN)], crs=crs))
        # PROJ has a grid to download for the old North American datum.
        load(small.frame(inbox, 0), stores, small_config)
        kansas = with_gdal(tmp_path / "b.gpkg", [("a", box(-100, 39, -99, 40))], "EPSG:4267")
        online = {"PROJ_NETWORK": "ON", "PROJ_NETWORK_ENDPOINT": url, "no_proxy": "127.0.0.1"}
        done = run("area", stores / "radar_1km.zarr", "--shapes", kansas, status=2, environment=online)
        assert "is off the grid" in done.stderr
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_deleted_record_and_a_name_cut_in_a_character(tmp_path):
    file = with_gdal(tmp_path / "a.shp", [("gone", BASIN), ("利根川", shapely.force_3d(BASIN, 5))])
    table = (tmp_path / "a.dbf").read_bytes().replace(b" gone", b"*gone")
    write(tmp_path / "a.dbf", table.replace("川".encode(), "川".encode()[:2] + b" "))
    assert_is_the_basin(file, "利根")


def test_a_zip_from_windows(tmp_path):
    file = geojson(tmp_path / "a.geojson", [(NAME, BASIN)])
    archive = zipped(tmp_path / "a.zip", {"XXXX.geojson": file, "b.geojson": file})
    write(archive, archive.read_bytes().replace(b"XXXX", "流域".encode("cp932")))
    assert_is_the_basin(archive, layer="流域")
    assert "no layer of shapes" in refusal(zipped(tmp_path / "b.zip", {"readme.txt": file}))


def test_edits_that_wait_in_a_geopackage_log(tmp_path):
    file = with_gdal(tmp_path / "a.gpkg", [("old", BASIN)], layer_options={"SPATIAL_INDEX": "NO"})
    with closing(sqlite3.connect(file)) as database:
        database.executescript("PRAGMA journal_mode = WAL; UPDATE a SET name = 'new';")
        assert names(file) == ["new"]
