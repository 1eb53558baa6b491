"""Places are read from Excel's workbooks as they are shown, and a doubtful cell is refused by its address."""

import sys
import zipfile
from datetime import date, time, timedelta

import openpyxl
import pytest

from jma_config.values import SettingsError
from jma_ingest.geo.place_files import read_places
from tests.deliveries import write

HEADER = ["地点名", "緯度", "経度"]
TABLE = [HEADER, ["甲", 34.51, 135.255]]
PLACES = [("甲", 34.51, 135.255)]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def workbook(tmp_path):
    """Give a function that saves sheets of rows. A cell is a value, or a pair of a value and its format."""

    def save(hidden=(), merged=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for number, row in enumerate(rows, 1):
                for column, cell in enumerate(row, 1):
                    value, number_format = cell if isinstance(cell, tuple) else (cell, None)
                    written = sheet.cell(number, column, value)
                    written.number_format = number_format or written.number_format
            for cells in merged:
                sheet.merge_cells(cells)
        book.save(tmp_path / "places.xlsx")
        return tmp_path / "places.xlsx"

    return save


def edited(path, old, new, member=SHEET):
    """Replace some of a workbook's XML, to get what openpyxl does not write."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old.encode() in parts[member]
    parts[member] = parts[member].replace(old.encode(), new.encode())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return path


def with_result(path, formula, result):
    with zipfile.ZipFile(path) as archive:
        empty = "<v></v>" if b"<v></v>" in archive.read(SHEET) else "<v />"
    return edited(path, f"><f>{formula}</f>{empty}", result.replace("><", f"><f>{formula}</f><", 1))


def test_a_title_merged_headings_and_a_note(workbook, caplog):
    rows = [
        ["観測所一覧"],
        [],
        [None, "地点名", "緯度", None, None, "経度"],
        [None, None, "度", "分", "秒", "度", "分", "秒"],
        [None, "甲", 34, "30", 36.0, 135, 15, "１８", None, "要確認"],
    ]
    assert read_places(workbook(a=rows, merged=["A1:H1", "B3:B4", "C3:E3", "F3:H3"])) == PLACES
    assert not caplog.text


def test_the_choice_of_a_sheet(workbook):
    other = [HEADER, ["乙", 36, 140]]
    assert read_places(workbook(notes=[["注"]], old=other, new=TABLE, hidden=["old"])) == PLACES
    file = workbook(old=other, new=TABLE)
    with pytest.raises(SettingsError, match="choose one with --layer: old, new"):
        read_places(file)
    assert read_places(file, layer="new") == PLACES
    with pytest.raises(SettingsError, match="no sheet newer; it has old, new"):
        read_places(file, layer="newer")


def test_a_hidden_sheet_must_be_named(workbook):
    file = workbook(notes=[["注"]], old=TABLE, hidden=["old"])
    with pytest.raises(SettingsError, match="only if --layer names it: old"):
        read_places(file)
    assert read_places(file, layer="old") == PLACES


@pytest.mark.parametrize(
    "cell",
    [
        "34.51",
        (34.51, "0"),
        (34.51, "#,##0.0_);[Red](#,##0.0)"),
        (34.51, "0.00E+00"),
        (34.51, "@"),
        (34.51, '"北緯"0.0"度"'),
        (343036, '00"°"00\\′00"″"'),
        (343036.0, '0"度"00"分"00.0"秒"'),
        (timedelta(hours=34, minutes=30, seconds=36), "[h]:mm:ss"),
    ],
)
def test_a_latitude_in_any_format(workbook, cell):
    assert read_places(workbook(a=[HEADER, ["甲", cell, 135.255]])) == PLACES


def test_what_a_format_adds_is_kept(workbook):
    rows = [HEADER, [(12, "0000"), (23.5, '0.0"S"'), (-46.5, '0.0"E";0.0"W"')], [7, 0.5, 1e-5]]
    assert read_places(workbook(a=rows)) == [("0012", -23.5, -46.5), ("7", 0.5, 1e-5)]
    codes = [["mesh"], [53394611], [(53394611, "0000-00-00")], [(53394611, "0.00E+00")]]
    assert {place[1:] for place in read_places(workbook(a=codes))} == {(35.67916666666667, 139.76875)}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (["甲", "#N/A", 135], "B2 holds the error #N/A"),
        (["#REF!", 35, 135], "A2 holds the error #REF!"),
        ([date(2024, 1, 2), 35, 135], "A2 holds a date or a time"),
        (["甲", (time(0, 35, 40), "mm:ss.0"), 135], "B2 holds a date or a time"),
        (["甲", (34.3036, '00"°".00"′"00"″"'), 135], "B2 holds 34.3036, which its format"),
        (["甲", (0.3451, "0.00%"), 135], "B2 holds 0.3451, which its format"),
        (["=D2", "=E2", "=F2"], "A2 has a formula whose result seems not to be saved"),
    ],
)
def test_a_doubtful_cell_is_refused(workbook, row, cause):
    with pytest.raises(SettingsError, match=f"places.xlsx: sheet a, row 2: the cell {cause}"):
        read_places(workbook(a=[HEADER, row, TABLE[1]]))


def test_a_doubtful_cell_that_is_not_used_does_no_harm(workbook):
    rows = [[*HEADER, "開始", "備考", "計"], [*TABLE[1], date(2024, 1, 2), "#N/A", "=1+1"]]
    assert read_places(workbook(a=rows)) == PLACES


def test_the_saved_results_of_formulas(workbook):
    rows = [HEADER, ["甲", "=34+0.51", 135.255], ['=""']]
    file = with_result(workbook(a=rows), '""', ' t="str"><v></v>')
    assert read_places(with_result(file, "34+0.51", "><v>34.51</v>")) == PLACES
    with pytest.raises(SettingsError, match="B2 has a formula whose result seems not to be saved"):
        read_places(with_result(workbook(a=rows[:2]), "34+0.51", "><v>0</v>"))


@pytest.mark.parametrize("stated", ["A1", "A1:B2", "A1:XFD1048576"])
def test_the_stated_size_of_a_sheet_is_ignored(workbook, stated):
    assert read_places(edited(workbook(a=TABLE), 'ref="A1:C2"', f'ref="{stated}"')) == PLACES


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("</sheetData>", " " * 6_000_000 + "</sheetData>", "expands far more"),
        ("</sheetData>", f"<row>{'<c/>' * 300_000}</row></sheetData>", "expands far more"),
        ("</sheetData>", '<row><c r="XFD9"/></row>' * 99 + "</sheetData>", "too many cells"),
        ("</sheetData>", '<row r="999999999999"/></sheetData>', "too many cells"),
        ("<worksheet", '<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "DOCTYPE"),
        ("</sheetData>", "", "cannot be read as a workbook"),
    ],
    ids=["spaces", "tags", "wide rows", "far row", "entities", "broken"],
)
def test_a_small_file_cannot_fill_the_memory(workbook, monkeypatch, old, new, cause):
    monkeypatch.setattr("jma_ingest.geo.workbooks._MOST_CONTENT", 50_000)
    with pytest.raises(SettingsError, match=cause):
        read_places(edited(workbook(a=TABLE), old, new))


def test_other_formats_are_named(workbook, tmp_path):
    with pytest.raises(SettingsError, match=r"an old \.xls workbook .* save it as \.xlsx or CSV"):
        read_places(write(tmp_path / "a.xls", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504)))
    for members, cause in ((["mimetype", "content.xml"], r"\.ods"), (["xl/workbook.bin"], r"\.xlsb")):
        with zipfile.ZipFile(tmp_path / "a", "w") as archive:
            for member in members:
                archive.writestr(member, "")
        with pytest.raises(SettingsError, match=cause):
            read_places(tmp_path / "a")
    with pytest.raises(SettingsError, match="damaged or cut short"):
        read_places(write(tmp_path / "cut.xlsx", workbook(a=TABLE).read_bytes()[:-100]))


def test_the_content_tells_the_format(workbook, tmp_path):
    assert read_places(workbook(a=TABLE).rename(tmp_path / "a.csv")) == PLACES
    text = write(tmp_path / "a.xlsx", "地点名,緯度,経度\n甲,34.51,135.255".encode())
    assert read_places(text) == PLACES
    with pytest.raises(SettingsError, match="leave out --layer"):
        read_places(text, layer="a")


def test_without_openpyxl_the_extra_is_named(workbook, monkeypatch):
    file = workbook(a=TABLE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(SettingsError, match=r"jma-ingest\[read\]"):
        read_places(file)
