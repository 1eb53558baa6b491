"""TopoJSON and KML are read as an independent reader reads them, and no link in them is followed."""

import json
import socket
import subprocess
import sys

import pytest
import shapely
from shapely import Point, box

from jma_ingest.geo.gis_formats import is_gis_file
from jma_ingest.geo.layers import read_layer
from jma_ingest.geo.shapes import read_shapes
from tests.deliveries import write
from tests.geo.shape_checks import BASIN, NAME, assert_is_the_basin, names, refusal, warnings_in
from tests.polygons import geojson, kml, kml_geometry, placemark, topojson, with_gdal, zipped

# The first arc is the border of two towns, and the last goes round an enclave of the second in the first.
ARCS = [
    [[4, 0], [4, 4]],
    [[4, 4], [0, 4], [0, 0], [4, 0]],
    [[4, 0], [8, 0], [8, 4], [4, 4]],
    [[1, 1], [1, 2], [2, 2], [2, 1], [1, 1]],
]
ENCLAVE = box(139.25, 35.5, 139.5, 36)
WEST, EAST = box(139, 35, 140, 37) - ENCLAVE, box(140, 35, 141, 37) | ENCLAVE


def topology(path, is_quantised=True, **more_objects):
    def position(x, y):
        return [x, y] if is_quantised else [139 + x / 4, 35 + y / 2]

    def encoded(arc):
        if not is_quantised:
            return [position(*point) for point in arc]
        return [
            [x - last_x, y - last_y] for (x, y), (last_x, last_y) in zip(arc, [[0, 0], *arc], strict=False)
        ]

    towns = [
        {"type": "Polygon", "arcs": [[0, 1], [3]], "id": "01", "properties": {"name": "西"}},
        {"type": "MultiPolygon", "arcs": [[[2, -1]], [[-4]]], "id": "02", "properties": {"name": "東"}},
    ]
    gauges = [{"type": "Point", "coordinates": position(at, 1), "properties": {"name": at}} for at in (2, 6)]
    objects = {
        "towns": {"type": "GeometryCollection", "geometries": towns},
        "gauges": {"type": "GeometryCollection", "geometries": gauges},
        "border": {"type": "LineString", "arcs": [0]},
    }
    content = {"type": "Topology", "arcs": list(map(encoded, ARCS)), "objects": objects | more_objects}
    if is_quantised:
        content["transform"] = {"scale": [0.25, 0.5], "translate": [139, 35]}
    return write(path, json.dumps(content).encode())


def folder(name, *members):
    return f"<Folder><name>{name}</name>{''.join(members)}</Folder>"


def ogr2ogr(tool, *arguments):
    subprocess.run([tool("ogr2ogr"), *arguments], check=True, capture_output=True)


@pytest.mark.parametrize("is_quantised", [True, False])
def test_topojson(tmp_path, is_quantised, caplog):
    file = topology(tmp_path / "a.topojson", is_quantised)
    west, east = read_shapes(zipped(tmp_path / "a.zip", {"a.topojson": file}))
    assert west.outline.equals(WEST)
    assert east.outline.equals(EAST)
    assert names(file) == ["西", "東"]
    assert names(file, "id") == ["01", "02"]
    assert read_layer(file, None, of_points=True).geometries == [Point(139.5, 35.5), Point(140.5, 35.5)]
    assert not caplog.text


@pytest.mark.parametrize("is_quantised", [True, False])
def test_gdal_reads_the_same_topojson(tmp_path, is_quantised, tool):
    file = topology(tmp_path / "a.json", is_quantised)
    ogr2ogr(tool, tmp_path / "b.geojson", file, "towns")
    for ours, theirs in zip(read_shapes(file), read_shapes(tmp_path / "b.geojson"), strict=True):
        assert ours.name == theirs.name
        assert ours.outline.equals(theirs.outline)


def test_the_objects_of_topojson_are_layers(tmp_path):
    file = topology(tmp_path / "a.json", land={"type": "Polygon", "arcs": [[1, 2]]})
    assert "choose a --layer: towns, gauges, border, land" in refusal(file)
    assert read_shapes(file, None, "land")[0].outline.equals(box(139, 35, 141, 37))
    assert "is a LineString, not a polygon" in refusal(file, None, "border")


@pytest.mark.parametrize("arcs", [[[9]], [[-9]], [[2, 0]], [["0"]], [0], None])
def test_wrong_arcs_do_not_pass_for_no_geometry(tmp_path, arcs):
    members = [{"type": None}, {"type": "Polygon", "arcs": arcs}]
    file = topology(tmp_path / "a.json", bad={"type": "GeometryCollection", "geometries": members})
    assert f"{file}: feature 2 has a geometry that cannot be read" in refusal(file, None, "bad")


@pytest.mark.parametrize("encoding", ["cp932", "utf-8-sig", "utf-16"])
def test_encodings_of_topojson(tmp_path, encoding):
    assert_is_the_basin(topojson(tmp_path / "a.json", [(NAME, BASIN)], encoding))


@pytest.mark.parametrize(
    ("declared", "codec"),
    [
        ("UTF-8", "utf-8-sig"),
        ("UTF-16", "utf-16"),
        ("Shift_JIS", "cp932"),
        ("Windows-31J", "cp932"),
        ("Shift_JIS", "utf-8"),
        ("UTF-8", "cp932"),
    ],
)
def test_kml_loose_and_zipped(tmp_path, declared, codec, caplog):
    file = kml(tmp_path / "a.kml", placemark(NAME, BASIN), declared, codec)
    kmz = zipped(tmp_path / "a.kmz", {"doc.kml": file})
    assert_is_the_basin(file)
    assert_is_the_basin(kmz)
    assert_is_the_basin(zipped(tmp_path / "a.zip", {"a.kmz": kmz}))
    assert not caplog.text


def test_another_declared_encoding_is_believed(tmp_path):
    assert names(kml(tmp_path / "a.kml", placemark("利根川", BASIN), "EUC-JP")) == ["利根川"]


@pytest.mark.parametrize(("driver", "name"), [("KML", "b.kml"), ("LIBKML", "b.kml"), ("LIBKML", "b.kmz")])
def test_kml_that_gdal_wrote(tmp_path, driver, name, tool):
    file = geojson(tmp_path / "a.json", [(NAME, BASIN)], "流域名")
    ogr2ogr(tool, "-f", driver, tmp_path / name, file)
    assert_is_the_basin(tmp_path / name)


def test_a_map_with_folders_of_all_kinds(tmp_path, caplog):
    labelled = shapely.GeometryCollection([Point(139.5, 35.5), WEST])
    file = kml(
        tmp_path / "map.kml",
        folder("流域", placemark("西", labelled), folder("支川", placemark("<![CDATA[東&]]>", EAST)))
        + folder("観測所", placemark("甲", Point(139, 35)), placemark("道", ENCLAVE.boundary)),
    )
    west, _ = read_shapes(file)
    assert west.outline.equals(WEST)
    assert warnings_in(caplog) == ["left out 2 features of another kind, since only polygons are read"]
    assert names(file, None, "流域") == ["西", "東&"]
    assert names(file, None, "支川") == ["東&"]
    assert names(file, "folder") == ["流域", "支川"]
    assert read_layer(file, "観測所", of_points=True).geometries == [Point(139, 35)]


def test_extended_data_gives_fields(tmp_path):
    def town(code, city, shape):
        cells = f'<SimpleData name="KEY_CODE">{code}</SimpleData>'
        data = f'<Data name="CITY_NAME"><displayName>市</displayName><value>{city}</value></Data>'
        return placemark(
            "本町", shape, f"<ExtendedData>{data}<SchemaData>{cells}</SchemaData></ExtendedData>"
        )

    file = kml(tmp_path / "a.kml", town("011", "乙市", WEST) + town("012", "丙市", EAST))
    assert names(file, "KEY_CODE") == ["011", "012"]
    assert names(file) == ["本町 (乙市)", "本町 (丙市)"]


def test_the_liberties_that_programs_take_with_kml(tmp_path):
    def ring(text):
        return f"<k:LinearRing><k:coordinates>{text}</k:coordinates></k:LinearRing>"

    shell = ring("139, 35 140 ,35,5\n140,37 139,37 139,35")
    holes = ring("139.1,35.1 139.2,35.1 139.2,35.2") + ring("139.5,36 139.6,36 139.6,36.1")
    polygon = f"<outerBoundaryIs>{shell}</outerBoundaryIs><innerBoundaryIs>{holes}</innerBoundaryIs>"
    text = f'\n<!-- a -->\n<k:kml xsi:a="b">{placemark("a", f"<Polygon>{polygon}</Polygon>")}</k:kml>'
    assert read_shapes(write(tmp_path / "a.kml", text.encode()))[0].outline.area == pytest.approx(1.99)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [(",0\n\t", ",0,"), (",", " "), ("139.25", "139,25"), ("36.0", "N"), ("outer", "inner")],
)
def test_wrong_coordinates_do_not_pass_for_no_geometry(tmp_path, right, wrong):
    file = kml(
        tmp_path / "a.kml", placemark("a", "") + placemark("b", kml_geometry(ENCLAVE).replace(right, wrong))
    )
    assert f"{file}: feature 2 (b) has a geometry that cannot be read" in refusal(file)


def test_kml_that_is_cut_short_or_nested_too_deeply(tmp_path):
    file = kml(tmp_path / "a.kml", placemark("a", WEST) + placemark("b", EAST))
    assert "not valid KML" in refusal(write(file, file.read_bytes()[:-100]))
    assert "nested too deeply" in refusal(kml(file, "<Folder>" * 5000 + "</Folder>" * 5000))


def test_no_link_in_kml_is_followed(tmp_path, caplog):
    other = kml(tmp_path / "other.kml", placemark("other", EAST))
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.kml"
        links = "".join(f"<NetworkLink><Link><href>{to}</href></Link></NetworkLink>" for to in (url, other))
        assert "holds only a link" in refusal(kml(tmp_path / "a.kml", links))
        file = kml(tmp_path / "a.kml", links + placemark("a", WEST, f"<styleUrl>{url}#a</styleUrl>"))
        assert names(file) == ["a"]
        assert "has 2 network links" in caplog.text
        body = f"<kml>{placemark('a', WEST)}</kml>"
        assert names(write(file, f'<!DOCTYPE kml SYSTEM "{url}">{body}'.encode())) == ["a"]
        for entity in (f'SYSTEM "{url}"', f'SYSTEM "{other}"', '"text"'):
            text = f"<!DOCTYPE kml [<!ENTITY e {entity}>]><kml>{placemark('&e;', WEST)}</kml>"
            assert "entities are not expanded" in refusal(write(file, text.encode()))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_kml_in_a_zip_does_not_displace_the_other_formats(tmp_path):
    members = {"a.geojson": geojson(tmp_path / "a", [(NAME, BASIN)]), "b.kml": kml(tmp_path / "b", "")}
    assert_is_the_basin(zipped(tmp_path / "a.zip", members))


def test_a_gis_file_is_told_from_a_table(tmp_path):
    features = [("a", BASIN)]
    map_file = kml(tmp_path / "map", "")
    table = write(tmp_path / "a.csv", b"PK,lat,lon\n1,35,139\n")
    for file in (
        map_file,
        topojson(tmp_path / "topology", features, "utf-16"),
        with_gdal(tmp_path / "a.shp", features),
        with_gdal(tmp_path / "a.gpkg", features),
        zipped(tmp_path / "a.kmz", {"doc.kml": map_file}),
    ):
        assert is_gis_file(file)
    for file in (
        table,
        tmp_path / "missing",
        write(tmp_path / "a.xml", b"<?xml version='1.0'?><Workbook/>"),
        zipped(tmp_path / "a.xlsx", {"[Content_Types].xml": table, "a.json": table}),
    ):
        assert not is_gis_file(file)


def test_telling_a_gis_file_needs_no_gis_extra():
    code = "import sys; sys.modules.update(shapely=None, pyproj=None); import jma_ingest.geo.gis_formats"
    subprocess.run([sys.executable, "-c", code], check=True)
