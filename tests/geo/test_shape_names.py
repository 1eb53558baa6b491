"""The default names keep different places apart, and features are never merged by them in silence."""

import logging

import pytest

from tests.geo.shape_checks import names, warnings_in
from tests.polygons import geojson_of_rows


@pytest.fixture
def table(tmp_path):
    """Give a function that writes features from lines of values between commas. The first has headings."""

    def write_table(headings, *lines):
        rows = [dict(zip(headings.split(","), line.split(","), strict=True)) for line in lines]
        return geojson_of_rows(tmp_path / "a.json", rows)

    return write_table


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (
            ["KEN_NAME,GST_NAME,MOJI,KEY_CODE", "甲県,乙市,一丁目,1", "甲県,乙市,二丁目,2"],
            ["一丁目", "二丁目"],
        ),
        (["KEN_NAME,GST_NAME,MOJI", "甲県,乙市,本町", "甲県,丙市,本町"], ["本町 (乙市)", "本町 (丙市)"]),
        (
            [
                "KEN_NAME,GST_NAME,CSS_NAME,MOJI",
                "甲県,乙市,北区,栄",
                "甲県,乙市,南区,栄",
                "甲県,乙市,南区,泉",
            ],
            ["栄 (北区)", "栄 (南区)", "泉"],
        ),
        (
            ["KEY_CODE,CITY,PREF_NAME,CITY_NAME,S_NAME", "1,201,甲県,乙市,栄", "2,202,甲県,丙市,栄"],
            ["栄 (乙市)", "栄 (丙市)"],
        ),
        (["KEN_NAME,GST_NAME,MOJI", "甲県,乙市,", "甲県,丙市,"], ["乙市", "丙市"]),
        (["KEN_NAME,AREA_NAME", "甲県,北部", "甲県,南部"], ["北部", "南部"]),
        (["市区町村名,町名", "乙市,栄", "乙市,泉"], ["栄", "泉"]),
        (["name,A2", "千葉県,柏市", "千葉県,栄町"], ["柏市", "栄町"]),
        (["name,A1", "府中市,東京都", "府中市,広島県"], ["府中市 (東京都)", "府中市 (広島県)"]),
        (["KEN_NAME,GST_NAME", "甲県,乙市", "丙県,丁市"], ["甲県", "丙県"]),
        (
            ["N03_001,N03_004,N03_007", "東京都,府中市,13206", "広島県,府中市,34208"],
            ["feature 1", "feature 2"],
        ),
    ],
)
def test_different_places_stay_apart(table, lines, expected, caplog):
    assert names(table(*lines)) == expected
    assert not warnings_in(caplog)


@pytest.mark.parametrize(
    "lines",
    [
        ["name,id", "利根川,1", "利根川,2"],
        ["流域名,都道府県名,支川名", "利根川,群馬県,烏川", "利根川,千葉県,小貝川"],
        ["name,ward", "横浜市,西区", "横浜市,南区"],
        ["name,旧", "南部町,西伯町", "南部町,会見町"],
        ["name,city", "北地区,乙市", "北地区,丙市"],
        ["KEN_NAME,AREA", "甲県,1", "甲県,2"],
        ["S_NAME,CITY_NAME,KIGO_E", "栄,乙市,E1", "栄,乙市,E2"],
    ],
)
def test_the_pieces_of_one_place_are_merged_with_a_warning(table, lines, caplog):
    field, name = lines[0].split(",")[0], lines[1].split(",")[0]
    file = table(*lines)
    assert names(file) == [name]
    (warning,) = warnings_in(caplog)
    assert warning.startswith(
        f"2 features make 1 area, since some share a name in the field {field}: {name};"
    )
    for advised in warning.partition("choose another --name: ")[2].split(", "):
        assert len(names(file, advised)) == 2


def test_no_field_is_advised_that_would_merge_other_places(table, caplog):
    assert names(table("S_NAME,KIGO_E,ID", "栄,E1,1", "栄,E2,2", "泉,E1,3")) == ["栄", "泉"]
    assert caplog.text.endswith("choose another --name: ID\n")


def test_the_municipal_code_is_advised_for_a_file_of_boundaries(table, caplog):
    caplog.set_level(logging.INFO)
    file = table("N03_004,N03_007", "府中市,13206", "府中市,34208", "府中市,34208")
    assert len(names(file)) == 3
    assert "N03_007 is the municipality's code" in caplog.text
    assert names(file, "N03_007") == ["13206", "34208"]


def test_a_chosen_field_is_taken_as_it_is(table, caplog):
    caplog.set_level(logging.INFO)
    file = table("KEN_NAME,GST_NAME,MOJI", "甲県,乙市,本町", "甲県,丙市,本町")
    assert names(file, "KEN_NAME") == ["甲県"]
    assert names(file, "MOJI") == ["本町"]
    assert "2 features make 1 area" in caplog.text
    assert not warnings_in(caplog)


def test_the_towns_of_a_whole_prefecture(table):
    towns = [f"甲県,市{number // 50},町{number % 50},{number}" for number in range(2504)]
    assert len(names(table("KEN_NAME,GST_NAME,MOJI,KEY_CODE", *towns))) == 2504


def test_untitled_polygons_are_not_one_area(table):
    assert names(table("name", "無題のポリゴン", "無題のポリゴン")) == ["feature 1", "feature 2"]
