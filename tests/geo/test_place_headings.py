"""The headings of real lists are known, and a choice among pairs of coordinates is never silent."""

import pytest

from jma_config.values import SettingsError
from jma_ingest.geo.place_files import read_places
from tests.deliveries import write

STATIONS = """\
Station Number,Station Name(Kana),Station Name(Kanji),Station Name,Station Name of Snow(Kanji),\
Latitude_Precipitation(degree),Longitude_Precipitation(degree),Latitude_Snow(degree),Longitude_Snow(degree)
1,コウ,甲,KO,,43.06,141.33,,
"""


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: read_places(write(tmp_path / "places.csv", text.encode()), **options)


def test_a_second_pair_that_is_empty_is_no_choice(read, caplog):
    assert read(STATIONS) == [("甲", 43.06, 141.33)]
    assert not caplog.text


def test_a_station_with_only_a_snow_gauge_is_placed_at_that(read, caplog):
    places = read(STATIONS + "2,オツ,乙,OTSU,乙,44,142,44.5,142.5\n3,,,,丙,,,45.5,143.5\n")
    assert places == [("甲", 43.06, 141.33), ("乙", 44, 142), ("丙", 45.5, 143.5)]
    (warning,) = caplog.messages
    assert "the places are at Latitude_Precipitation(degree), Longitude_Precipitation(degree)" in warning
    assert "1 place such as 丙 is at Latitude_Snow(degree), Longitude_Snow(degree)" in warning


@pytest.mark.parametrize(
    "headings",
    [
        "代表点_緯度,代表点_経度",
        "観測所緯度,観測所経度",
        "緯 度,経 度",
        "緯度_10進,経度_10進",
        "緯度（北緯）,経度（東経）",
        "緯度(10進),経度",
        "stop_lat,stop_lon",
        "decimalLatitude,decimalLongitude",
        "LAT_DD,LONG_DD",
        "Lat. (°N),Long. (°E)",
        "Y_緯度,X_経度",
        "緯度 Latitude,経度 Longitude",
    ],
)
def test_one_pair_with_any_label(read, headings, caplog):
    assert read(f"population,name,{headings},plate\n1,a,35.5,139.5,2\n") == [("a", 35.5, 139.5)]
    assert not caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "都府県振興局,観測所番号,種類,観測所名,ｶﾀｶﾅ名,所在地,緯度(度),緯度(分),経度(度),経度(分)\n県,1,四,甲,ｺｳ,町,34,30.6,135,15.3",
        "Station Number,Station Name,Station Name,Latitude,Latitude,Longitude,Longitude\n"
        ",(Kana),(Kanji),(degree),(minutes),(degree),(minutes)\n1,ｺｳ ,甲　　,34,30.6,135,15.3",
        "Station Name,Latitude_Precipitation,Longitude_Precipitation\n"
        "(Kanji),(degree),(degree)\n甲,34.51,135.255",
        "地点名,緯度,,,経度,,\n,度,分,秒,度,分,秒\n甲,34,30,36,135,15,18",
        "番号,地点名,位置,\n,,緯度,経度\n1,甲,34.51,135.255",
        "名称,雨量計緯度(度),雨量計緯度(分),雨量計経度(度),雨量計経度(分)\n甲,34,30.6,135,15.3",
        "名称,緯度(世界測地系),緯度(分),経度(世界測地系),経度(分)\n甲,34,30.6,135,15.3",
        "Area Name,station_name_kanji,latdeg,latmin,londeg,lonmin\n県,甲,34,30.6,135,15.3",
        "緯度は世界測地系,経度は世界測地系\n名称,緯度,経度\n甲,34.51,135.255",
        "市区町村名,名称(カナ),緯度,経度\n市,甲,34.51,135.255",
        "name,long name,lat,lon\n甲,b,34.51,135.255",
    ],
)
def test_headers_of_one_row_or_two(read, text, caplog):
    assert read(text) == [("甲", 34.51, 135.255)]
    assert not caplog.text


@pytest.mark.parametrize(
    ("headings", "cells", "passed_over"),
    [
        ("始点緯度,終点経度,終点緯度,始点経度", "35.5,141,37,139.5", "終点経度, 終点緯度"),
        ("lat_snow,lon_snow,lat,lon", "37,141,35.5,139.5", "lat_snow, lon_snow"),
        ("lat_rain,lat_snow,lon_snow", "37,35.5,139.5", "lat_rain"),
        (
            "緯度(日本測地系),経度(日本測地系),緯度(世界測地系),経度(世界測地系)",
            "37,141,35.5,139.5",
            "緯度(日本測地系), 経度(日本測地系)",
        ),
    ],
)
def test_the_choice_of_a_pair_is_told(read, headings, cells, passed_over, caplog):
    assert read(f"name,{headings}\na,{cells}\n") == [("a", 35.5, 139.5)]
    (warning,) = caplog.messages
    assert f"and not at {passed_over}; to choose, delete those that you do not want" in warning


def test_a_pair_with_a_label_does_not_displace_a_mesh_code(read, caplog):
    (place,) = read("メッシュコード,南西端緯度,南西端経度\n5339,35.3333,139\n")
    assert place == ("5339", pytest.approx(35.666667), 139.5)
    assert "the mesh codes are used, and not 南西端緯度, 南西端経度" in caplog.text


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("緯度(例:35.6),経度(例:139.7)\n35.5,139.5", "though their remarks differ"),
        ("日本測地系,\n緯度,経度\n35.5,139.5", "450 m off"),
    ],
)
def test_doubtful_headings_get_a_warning(read, text, warning, caplog):
    assert read(text)[0][1:] == (35.5, 139.5)
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("text", "cause", "mended"),
    [
        ("lat_a,lon_b\n35.5,139.5", "head the two that belong together lat and lon", "lat,lon\n35.5,139.5"),
        ("緯度1,緯度2,経度1,経度2\n35,30,139,30", "head each 分", "緯度1,分,経度1,分\n35,30,139,30"),
        ("lat,lon (°W)\n35.5,220.5", "head it longitude, and make", "lat,longitude\n35.5,-220.5"),
    ],
)
def test_a_refusal_and_its_remedy(read, text, cause, mended):
    with pytest.raises(SettingsError, match=cause):
        read(text)
    (place,) = read(mended)
    assert (place.latitude, place.longitude % 360) == (35.5, 139.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lat_a,lon_a,lat_b,lon_b\n35.5,,36.5,140.5", "line 2: the longitude ''"),
        ("lat_error,lon_error\n0.1,0.1", "needs a header"),
        ("lat,lon\n35,139\n139,35", "line 3: the latitude '139' is beyond 90 degrees"),
        ("雨量計,,積雪計,\n緯度,経度,緯度,経度\n35,139,36,140", "line 2: two columns give the latitude"),
        ("lat,lon\n(35.5),(70.5)\n35,139", "line 2: the latitude"),
    ],
)
def test_what_might_be_mixed_up_is_refused(read, text, cause):
    with pytest.raises(SettingsError, match=cause):
        read(text)


def test_another_column_tells_places_apart(read, caplog):
    text = STATIONS + "2,コウ,甲,KO,,44,142,,\n"
    read(text)
    assert "choose another column with --name" in caplog.text
    assert [place.name for place in read(text, name="station number")] == ["1", "2"]
    with pytest.raises(SettingsError, match="no column id; it has Station Number, "):
        read(text, name="id")
