"""Files of places are read as people type them."""

import pytest

from jma_config.values import SettingsError
from jma_ingest.geo.place_files import read_places
from tests.deliveries import write


@pytest.fixture
def read(tmp_path):
    return lambda text: read_places(write(tmp_path / "places.csv", text.encode()))


@pytest.mark.parametrize(
    "headings",
    [
        "No,都道府県名,市区町村名,施設名",
        "番号,種類,カナ名,観測所名",
        "水系名,河川名,id,取水口名",
        "id,県名,型,市町村名",
    ],
)
def test_the_name_is_the_most_particular(read, headings, caplog):
    places = read(f"{headings},緯度,経度\n1,a,b,東,35,139\n2,a,b,西,36,140\n")
    assert [place.name for place in places] == ["東", "西"]
    assert not caplog.text


def test_repeated_names_and_the_old_datum_get_warnings(read, caplog):
    assert len(read("区分,緯度(日本測地系),経度(日本測地系)\n川,35,139\n川,36,140\n")) == 2
    assert "places share 1 name in the column 区分, such as 川" in caplog.text
    assert "450 m off" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "緯度,経度\n34°30′36″,135度15分18秒",
        "緯度,経度\n北緯３４度３０．６分,東経135度15.3分",
        'lat,lon\n"34°30\'36""N",E 135 15 18',
        "lat,lon\n34:30:36,135.255°E",
        "緯度(度),緯度(分),経度(度),経度(分)\n34.0,3.06E+01,135度,15.3分",
        "緯度(度),緯度(分),経度(度),経度(分)\n34,30.6,135,15.3",
        "緯度,分,秒,経度,分,秒\n34,30,36,135,15,18",
        "lon_min,lon_deg,lat_deg,lat_min\n15.3,135,34,30.6",
        "緯度（度分秒）,経度（度分秒）\n34°30′36″,135°15′18″",
    ],
)
def test_degrees_minutes_and_seconds(read, text):
    assert read(text)[0][1:] == (34.51, 135.255)


def test_what_spreadsheets_add(read, tmp_path, caplog):
    assert read("No,name,lat,lon\n1,a\xa0b,35,139\n合計,,35,139\n") == [("a b", 35, 139)]
    assert "the row 合計 is not a place" in caplog.text
    read_places(write(tmp_path / "a.csv", "name,lat,lon\n東京,35,139".encode("cp932")))
    assert "read as Shift_JIS" not in caplog.text
    read_places(write(tmp_path / "a.csv", "name,lat,lon\nSão Paulo,-23,-46".encode("cp1252")))
    assert "read as Shift_JIS" in caplog.text


def test_south_and_west(read):
    places = read("lat,lon\n0°30′S,西経70度15分\n-0°30′,70.25W\n")
    assert [place[1:] for place in places] == [(-0.5, -70.25)] * 2


def test_a_mesh_among_coordinates(read):
    places = read("地点名,緯度,経度,地域メッシュコード\n甲,35.5,139.5,\n乙,,,53394611\n")
    assert places[1][1:] == pytest.approx((35.679167, 139.76875))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lat,lon\n35°60′,139", "the latitude"),
        ("lat,lon\n139.5E,35.5N", "the latitude"),
        ("lat,lon\n-35S,139", "the latitude"),
        ("lat,lon\n35 41,139", "the latitude"),
        ("lat,lon\n35.40.52,139", "the latitude"),
        ("緯度(度),緯度(分),経度,分\n35.5,30,139,0", "the latitude"),
        ("緯度(度),緯度(分),経度,分\n35,,139,0", "the latitude"),
        ("緯度,分,経度\n35,30,139", "need the same columns"),
        ("緯度(度分),経度(度分)\n35.41,139.46", "headed as degrees and minutes"),
        ("緯度,,経度,\n35,41,139,46", "if it holds minutes"),
        ("緯度(分),経度(分)\n30,30", "needs a column of degrees"),
        ("lat,緯度,lon\n35,36,139", "two columns give the latitude"),
    ],
)
def test_what_is_ambiguous_is_refused(read, text, cause):
    with pytest.raises(SettingsError, match=cause):
        read(text)
