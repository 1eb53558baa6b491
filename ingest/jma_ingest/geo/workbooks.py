"""Read the sheets of an Excel workbook as rows of text, in bounded memory."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from typing import Any, NamedTuple

from jma_config.values import SettingsError
from jma_ingest.extras import require
from jma_ingest.formats.zip_members import open_member
from jma_ingest.geo.number_formats import as_degrees, as_displayed
from jma_ingest.geo.place_headers import Row

_OLD_OFFICE_MAGIC = b"\xd0\xcf\x11\xe0"
_ZIP_MAGIC = b"PK\x03\x04"
# A real workbook expands up to about 20 times, and has up to about 2 XML tags for each byte of its file.
_MOST_EXPANSION, _MOST_TAGS_PER_BYTE = 100, 5
_SMALL_FILE = 50_000
"""A file of fewer bytes than this is allowed as much as one of this size."""
_MOST_CONTENT = 20_000_000
"""The sheets that are read may have this many rows, cells and characters, all counted together."""
_FORMULA_TAG = re.compile(rb"[<:]f[\s/>]")
_SAVE_AS_CSV = "save the sheet of places as CSV"
_NO_RESULT = "has a formula whose result seems not to be saved; put the value in its place"


class Sheet(NamedTuple):
    name: str
    is_hidden: bool
    rows: list[Row]
    """A sheet that was not asked for has no rows."""


def is_workbook(content: bytes) -> bool:
    """Say whether a file is an .xlsx workbook. Raise SettingsError for a spreadsheet of another format."""
    remedy = "which cannot be read; save it as .xlsx or CSV"
    if content.startswith(_OLD_OFFICE_MAGIC):
        raise SettingsError(
            f"it is an old .xls workbook or one with a password, {remedy}, without a password"
        )
    if not content.startswith(_ZIP_MAGIC):
        return False
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise SettingsError("it starts as a workbook or a zip does, but is damaged or cut short") from None
    if "xl/workbook.bin" in names:
        raise SettingsError(f"it is an .xlsb workbook, {remedy}")
    if "mimetype" in names and "content.xml" in names:
        raise SettingsError(f"it is an OpenDocument file such as .ods, {remedy}")
    return "[Content_Types].xml" in names


def read_sheets(content: bytes, wanted: str | None) -> list[Sheet]:
    """Return every sheet, with the rows of the wanted one. By default all that are not hidden are read."""
    require("read", "openpyxl")
    try:
        # openpyxl warns of every feature that it would drop if it saved the workbook.
        with warnings.catch_warnings(action="ignore"):
            return list(_sheets(_unpacked(content), wanted))
    except SettingsError:
        raise
    except Exception as error:  # A damaged workbook makes openpyxl raise errors of nearly any type.
        cause = error.__cause__ or error
        raise SettingsError(f"it cannot be read as a workbook ({cause}); {_SAVE_AS_CSV}") from None


def _unpacked(content: bytes) -> io.BytesIO:
    """Return a zip of the workbook's XML that is not compressed, or refuse a workbook that expands too far.

    openpyxl expands some parts in one go, whatever size the zip claims for them.
    """
    size = max(len(content), _SMALL_FILE)
    bytes_left, tags_left = _MOST_EXPANSION * size, _MOST_TAGS_PER_BYTE * size
    unpacked = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(unpacked, "w") as copy:
        for entry in archive.infolist():
            if not entry.filename.lower().endswith((".xml", ".rels")):
                copy.writestr(entry.filename, b"")  # Pictures and the like are not needed.
                continue
            with open_member(archive, entry) as member:
                part = member.read(min(entry.file_size, bytes_left) + 1)
            bytes_left -= len(part)
            tags_left -= part.count(b"<")
            if min(bytes_left, tags_left) < 0:
                raise SettingsError(f"it expands far more than a workbook does; {_SAVE_AS_CSV}")
            if b"<!DOCTYPE" in part.replace(b"\0", b""):  # Its entities could expand further.
                raise SettingsError(f"its XML has a DOCTYPE, which no workbook has; {_SAVE_AS_CSV}")
            copy.writestr(entry.filename, part)
    return unpacked


def _sheets(file: io.BytesIO, wanted: str | None) -> Iterator[Sheet]:
    import openpyxl

    def worksheets(*, data_only: bool) -> list[Any]:
        return openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False).worksheets

    # openpyxl gives either a formula or its saved result, so a workbook with formulas is read once for each.
    with_results = worksheets(data_only=True)
    has_formulas = _FORMULA_TAG.search(file.getvalue().replace(b"\0", b""))
    with_formulas = worksheets(data_only=False) if has_formulas else with_results
    reader = _SheetReader()
    for results, formulas in zip(with_results, with_formulas, strict=True):
        is_hidden = results.sheet_state != "visible"
        is_read = not is_hidden if wanted is None else results.title == wanted
        yield Sheet(results.title, is_hidden, reader.rows(results, formulas) if is_read else [])


class _SheetReader:
    """A reader counts what it reads of all sheets, since a few bytes can stand for a great many cells."""

    def __init__(self) -> None:
        self._content_left = _MOST_CONTENT

    def rows(self, results: Any, formulas: Any) -> list[Row]:
        """Return the rows that hold anything, given a sheet with its results and again with its formulas."""
        rows = []
        zeros: list[tuple[dict[int, str], int, str]] = []
        has_results = False
        for number, (cells, written) in enumerate(_side_by_side(results, formulas), 1):
            self._count(1 + len(cells))
            texts: dict[int, str] = {}
            faults: dict[int, str] = {}
            for at, (cell, source) in enumerate(zip(cells, written, strict=True)):
                if source.value is None:
                    continue
                texts[at], fault = _text_of(cell, is_formula=source.data_type == "f")
                self._count(len(texts[at]))
                if fault:
                    faults[at] = f"the cell {cell.coordinate} {fault}"
                elif source.data_type == "f" and cell.value == 0:
                    zeros.append((faults, at, cell.coordinate))
                elif source.data_type == "f":
                    has_results = True
            if texts:
                filled = [texts.get(at, "") for at in range(max(texts) + 1)]
                rows.append(Row(f"row {number}", filled, faults, may_overhang=True))
        if not has_results:  # Some programs save 0 for every formula, and leave it to Excel to work them out.
            for faults, at, coordinate in zeros:
                faults[at] = f"the cell {coordinate} {_NO_RESULT}"
        return rows

    def _count(self, content: int) -> None:
        self._content_left -= content
        if self._content_left < 0:
            raise SettingsError(f"it has too many cells or too much text; {_SAVE_AS_CSV}")


def _side_by_side(results: Any, formulas: Any) -> Iterator[tuple[Any, Any]]:
    """Return the cells of each row of a sheet twice: with their results, and with their formulas."""
    # The size that a sheet states may be wrong, and openpyxl would leave out what lies beyond it.
    results.reset_dimensions()
    formulas.reset_dimensions()
    if formulas is results:
        return ((cells, cells) for cells in results.rows)
    return zip(results.rows, formulas.rows, strict=True)


def _text_of(cell: Any, *, is_formula: bool) -> tuple[str, str]:
    """Return a cell's text, and the reason not to trust it, which is empty if there is none."""
    from openpyxl.utils.escape import unescape

    value = cell.value
    if value is None:
        # A formula whose result is an empty text has the type "str".
        return ("=", _NO_RESULT) if is_formula and cell.data_type != "str" else ("", "")
    if cell.data_type == "e":
        return str(value), f"holds the error {value}"
    if isinstance(value, timedelta) and "[h" in cell.number_format.lower():
        return as_degrees(value), ""
    if isinstance(value, date | time | timedelta):
        return str(value), f"holds a date or a time ({value}); format it as text, and type it again"
    if isinstance(value, str | bool):
        return unescape(str(value)).replace("\N{NO-BREAK SPACE}", " "), ""
    if (text := as_displayed(value, cell.number_format)) is None:
        return str(value), (
            f"holds {value}, which its format {cell.number_format} shows as something else; "
            "format it as text, and type it again"
        )
    return text, ""
