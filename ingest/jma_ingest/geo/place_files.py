"""Read places from a CSV file, an Excel workbook or a GIS file of points.

The format is told by a file's content, and not by its name. A CSV file does not say how it is laid out, so
each delimiter is tried in turn.
"""

import csv
import io
import logging
import re
from pathlib import Path

from jma_config.values import SettingsError
from jma_ingest.extras import GIS_MODULES, require
from jma_ingest.geo.gis_formats import is_gis_file
from jma_ingest.geo.place_headers import Row, find_table, why_no_table
from jma_ingest.geo.place_rows import places_in
from jma_ingest.geo.places import Place, place_at
from jma_ingest.geo.workbooks import is_workbook, read_sheets
from jma_ingest.text import decode_text

_DELIMITERS = ",\t;|"

log = logging.getLogger(__name__)


def choose_places(
    latitude: float | None,
    longitude: float | None,
    mesh: str | None,
    file: Path | None,
    name: str | None = None,
    layer: str | None = None,
) -> list[Place]:
    """Return the one place that a position gives, or else the places in a file."""
    place = place_at(latitude, longitude, mesh)
    if file is not None and place is None:
        return read_places(file, name, layer)
    if place is None or file is not None:
        raise SettingsError("give one of --lat with --lon, --mesh, or --places")
    if name is not None or layer is not None:
        raise SettingsError("--name and --layer are about a file of places, and so need --places")
    return [place]


def read_places(path: Path, name: str | None = None, layer: str | None = None) -> list[Place]:
    """Return the places in a file, and raise SettingsError if it has none or one is wrong.

    `name` chooses the column or field that names the places, and `layer` a sheet or a layer.
    """
    try:
        content = path.read_bytes()
        if is_workbook(content):
            return _read_workbook(path, content, name, layer)
        if is_gis_file(path):
            require("gis", *GIS_MODULES)
            from jma_ingest.geo.place_layers import read_points

            return read_points(path, name, layer)
        if layer is not None:
            raise SettingsError("a CSV file has no sheets or layers, so leave out --layer")
        return _read_csv(path, content, name)
    except OSError as error:
        raise SettingsError(f"{path}: {error.strerror}") from None
    except SettingsError as error:
        raise SettingsError(f"{path}: {error}") from None


def _read_workbook(path: Path, content: bytes, name: str | None, wanted: str | None) -> list[Place]:
    """Return the places of the wanted sheet, or else of the only one that has some and is not hidden."""
    sheets = read_sheets(content, wanted)
    names = [sheet.name for sheet in sheets]
    if wanted is not None and wanted not in names:
        raise SettingsError(f"no sheet {wanted}; it has {', '.join(names)}")
    tables = {sheet.name: table for sheet in sheets if (table := find_table([sheet.rows]))}
    if len(tables) > 1:
        raise SettingsError(f"it has several sheets of places; choose one with --layer: {', '.join(tables)}")
    if not tables:
        reason = why_no_table([sheet.rows for sheet in sheets])
        if wanted is None and (hidden := [sheet.name for sheet in sheets if sheet.is_hidden]):
            reason += f"; a hidden sheet is read only if --layer names it: {', '.join(hidden)}"
        raise SettingsError(reason)
    ((sheet_name, table),) = tables.items()
    try:
        return places_in(table, name, str(path))
    except SettingsError as error:
        raise SettingsError(f"sheet {sheet_name}, {error}") from None


def _read_csv(path: Path, content: bytes, name: str | None) -> list[Place]:
    text = _decode(path, content)
    readings, faults = [], []
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            readings.append([Row(f"line {reader.line_num}", cells) for cells in reader])
        except csv.Error as error:
            faults.append(f"line {reader.line_num}: {error}")
    if (table := find_table(readings)) is None:
        raise SettingsError(faults[0] if faults else why_no_table(readings))
    return places_in(table, name, str(path))


def _decode(path: Path, content: bytes) -> str:
    try:
        text = decode_text(content)
    except UnicodeDecodeError:
        raise SettingsError("not text in UTF-8, UTF-16 or Shift_JIS; save it as CSV") from None
    if _seems_western(content, text):
        log.warning("%s is read as Shift_JIS; if its names come out wrong, save it as CSV UTF-8", path)
    return text.replace("\N{NO-BREAK SPACE}", " ")


def _seems_western(raw: bytes, text: str) -> bool:
    """Return whether a text that was read as Shift_JIS is more likely in a Western encoding.

    Read as Shift_JIS, an accented letter becomes a lone kanji, whereas Japanese has several in a row.
    """
    is_shift_jis = not text.isascii() and raw.decode("cp932", "replace") == text
    return is_shift_jis and not re.search(r"[^\x00-\x7f]{2}", text)
