"""Each command that an error about shapes advises is run as it stands, for every form of file."""

import re
import subprocess
import zipfile

import geopandas
import numpy as np
import pytest
import shapely
from shapely import box

from jma_config.values import SettingsError
from jma_ingest.geo.shapes import read_shapes, shapes_of_frame
from tests.deliveries import write
from tests.geo.shape_checks import BASIN, BOW_TIE, NAME, assert_is_the_basin, in_system, refusal
from tests.polygons import geojson, kml, placemark, topojson, with_gdal, zipped


def shift_jis_shapefile(folder, features):
    file = with_gdal(folder / "a.shp", features, encoding="cp932")
    (folder / "a.cpg").unlink()
    return file


def shapefile_marked_as_western(folder, features):
    """Many Japanese files have this mark in their .dbf, and GDAL believes it."""
    file = shift_jis_shapefile(folder, features)
    table = (folder / "a.dbf").read_bytes()
    write(folder / "a.dbf", table[:29] + b"\x57" + table[30:])
    return file


def zipped_shapefile(folder, features, stem="流域/(a)", method=zipfile.ZIP_DEFLATED):
    shift_jis_shapefile(folder, features)
    return zipped(folder / "b.zip", {stem + part.suffix: part for part in folder.glob("a.*")}, method)


def zip_from_windows(folder, features):
    archive = zipped_shapefile(folder, features, "XXXX")
    return write(archive, archive.read_bytes().replace(b"XXXX", "流域".encode("cp932")))


def geopackage(folder, features):
    file = with_gdal(folder / "a.gpkg", [("gauge", shapely.Point(139, 35))], layer="gauges")
    return with_gdal(file, features, layer="basins")


def kml_file(folder, features, *encodings):
    placemarks = "".join(placemark(*feature) for feature in features)
    return kml(folder / "a.kml", f"<Folder><name>流域</name>{placemarks}</Folder>", *encodings)


def kmz(folder, features, *encodings):
    return zipped(folder / "a.kmz", {"doc.kml": kml_file(folder, features, *encodings)})


FORMS = {
    "Shift_JIS Shapefile": shift_jis_shapefile,
    "Shapefile marked as Western": shapefile_marked_as_western,
    "zipped Shapefile": zipped_shapefile,
    "zip from Windows": zip_from_windows,
    "zip in bzip2": lambda folder, features: zipped_shapefile(folder, features, method=zipfile.ZIP_BZIP2),
    "GeoPackage": geopackage,
    "GeoJSON": lambda folder, features: geojson(folder / "a.json", features),
    "Shift_JIS GeoJSON": lambda folder, features: geojson(folder / "a.json", features, encoding="cp932"),
    "UTF-16 GeoJSON": lambda folder, features: geojson(folder / "a.json", features, encoding="utf-16"),
    "TopoJSON": lambda folder, features: topojson(folder / "a.json", features),
    "TopoJSON with a dash": lambda folder, features: topojson(folder / "a.json", features, layer="-a"),
    "KML": kml_file,
    "Shift_JIS KML": lambda folder, features: kml_file(folder, features, "Shift_JIS", "cp932"),
    "KMZ": kmz,
    "Shift_JIS KMZ": lambda folder, features: kmz(folder, features, "Shift_JIS", "cp932"),
    "zipped KMZ": lambda folder, features: zipped(folder / "b.zip", {"a.kmz": kmz(folder, features)}),
}
SWAPPED = shapely.transform(BASIN, np.fliplr)


@pytest.fixture
def folder(tmp_path):
    """Give a folder whose name a shell would misread, if it were not quoted."""
    (tmp_path / "the user's $HOME").mkdir()
    return tmp_path / "the user's $HOME"


@pytest.fixture
def follow(tmp_path, tool):
    """Give a function that does what a message advises, and returns the new file."""

    def follow_advice(message, file):
        tool("ogr2ogr")
        work = tmp_path / "work"
        work.mkdir(exist_ok=True)
        if "after you unpack the zip here" in message:
            with zipfile.ZipFile(file, metadata_encoding="cp932") as archive:
                archive.extractall(work)
        (command,) = re.findall("`(.*)`", message)
        done = subprocess.run(command, shell=True, cwd=work, capture_output=True, errors="replace")
        assert done.returncode == 0, done.stderr
        return work / re.search(r"NEW(ER)?\.\w+", command)[0]

    return follow_advice


@pytest.mark.parametrize("make", FORMS.values(), ids=FORMS)
def test_mending_a_bow_tie(folder, make, follow):
    file = make(folder, [(NAME, BOW_TIE), ("b", BASIN)])
    tie, basin = read_shapes(follow(refusal(file), file))
    assert tie.name == NAME
    assert tie.outline.area == pytest.approx(0.5)
    assert basin.outline.equals(BASIN)


@pytest.mark.parametrize("form", ["zipped Shapefile", "GeoPackage", "GeoJSON", "TopoJSON", "KML"])
@pytest.mark.parametrize("shape", [in_system(6677), SWAPPED], ids=["metres", "latitude first"])
def test_correcting_the_system(folder, form, shape, follow):
    file = FORMS[form](folder, [(NAME, shape)])
    assert_is_the_basin(follow(refusal(file), file))


@pytest.mark.parametrize(
    ("crs", "shape"),
    [("EPSG:30169", BASIN), ("+proj=longlat +ellps=bessel", BASIN), (None, SWAPPED), ("EPSG:6677", SWAPPED)],
)
def test_degrees_under_a_wrong_system(folder, crs, shape, follow):
    file = with_gdal(folder / "a.shp", [(NAME, shape)], crs)
    assert_is_the_basin(follow(refusal(file), file))


@pytest.mark.parametrize("crs", ["EPSG:3857", "EPSG:999999"])
def test_degrees_outside_japan_under_a_wrong_system(folder, crs, follow):
    kansas = box(-100, 39, -99, 40)
    file = geojson(folder / "a.json", [("a", kansas)], crs={"type": "name", "properties": {"name": crs}})
    assert read_shapes(follow(refusal(file), file))[0].outline.equals(kansas)


def test_a_field_that_a_geopackage_would_take_for_its_key(folder, follow):
    file = with_gdal(folder / "a.shp", [(NAME, in_system(6677))], None, "fid")
    assert_is_the_basin(follow(refusal(file), file), field="fid")


def test_one_remedy_after_another(folder, follow):
    file = shift_jis_shapefile(folder, [(NAME, shapely.transform(BOW_TIE, lambda points: points * 1000))])
    restated = follow(refusal(file), file)
    assert read_shapes(follow(refusal(restated), restated))[0].name == NAME


@pytest.mark.parametrize(("shape", "area"), [(BOW_TIE, 0.5), (in_system(6677), BASIN.area)])
def test_the_remedies_for_a_geodataframe(shape, area):
    frame = geopandas.GeoDataFrame(geometry=[shape], crs=6668)
    with pytest.raises(SettingsError) as error:
        shapes_of_frame(frame)
    (method,) = re.findall("`(.*)`", str(error.value))
    corrected = eval(f"frame.{method}", {"frame": frame})
    assert shapes_of_frame(corrected)[0].outline.area == pytest.approx(area, rel=1e-4)
