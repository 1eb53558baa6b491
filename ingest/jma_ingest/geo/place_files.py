"""Read places from a CSV file, as people type it and as Excel in Japan saves it.

The file does not say how it is laid out. Each delimiter is tried in turn, and the first row that has headings
for coordinates or for a mesh code is taken for the header. Any title rows above it are passed over.
"""

import csv
import io
import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jma_config.values import SettingsError
from jma_ingest.geo.degrees import degrees
from jma_ingest.geo.headings import name_column, plain, without_remark
from jma_ingest.geo.places import Place, mesh_cell, mesh_centre, place_at
from jma_ingest.text import counted, decode_text

_COORDINATES = {"latitude": "latitude|lat|緯度|北緯", "longitude": "longitude|long|lon|lng|経度|東経"}
_UNITS = ("度|deg|degrees?", "分|min|minutes?", "秒|sec|seconds?")
_MESH = re.compile(r"mesh(code)?|(標準|基準)?(地域)?(第?[1-6一二三]次)?メッシュ(コード|番号)?")
_SUMMARY = re.compile("(grand|sub)?total|sum|average|mean|[合小総]?計|平均")

log = logging.getLogger(__name__)


class _Columns(NamedTuple):
    """The header gives a file's headings, and the positions of the columns that describe a place."""

    headings: Sequence[str]
    name: int | None
    mesh: int | None
    coordinates: dict[str, list[int]]
    """Both "latitude" and "longitude" map to the columns of their degrees, and of any minutes and seconds."""

    @property
    def of_coordinates(self) -> list[int]:
        return self.coordinates["latitude"] + self.coordinates["longitude"]


class _CoordinatePart(NamedTuple):
    unit: int
    """The unit is 0 for degrees, 1 for minutes and 2 for seconds."""
    column: int


def choose_places(
    latitude: float | None, longitude: float | None, mesh: str | None, file: Path | None
) -> list[Place]:
    """Return the one place that a position gives, or else the places in a file."""
    place = place_at(latitude, longitude, mesh)
    if file is not None and place is None:
        return read_places(file)
    if place is not None and file is None:
        return [place]
    raise SettingsError("give one of --lat with --lon, --mesh, or --places")


def read_places(path: Path) -> list[Place]:
    """Return the places in a CSV file, and raise SettingsError if it has none or a row is wrong."""
    text = _read_text(path)
    for delimiter in ",\t;|":
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            columns = _find_header(rows)
            if columns is None:
                continue
            places = [_place(row, columns) for row in rows if _is_place(row, path)]
            if places:
                _warn_of_doubts(path, columns, places)
                return places
        except (SettingsError, csv.Error) as error:
            raise SettingsError(f"{path}: line {rows.line_num}: {error}") from None
    raise SettingsError(
        f"{path}: needs a header with lat and lon (緯度, 経度) or mesh (メッシュコード), then a row per place"
    )


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
        text = decode_text(raw)
    except OSError as error:
        raise SettingsError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise SettingsError(f"{path}: not text in UTF-8, UTF-16 or Shift_JIS; save it as CSV") from None
    if _seems_western(raw, text):
        log.warning("%s is read as Shift_JIS; if its names come out wrong, save it as CSV UTF-8", path)
    return text.replace("\N{NO-BREAK SPACE}", " ")


def _seems_western(raw: bytes, text: str) -> bool:
    """Return whether a text that was read as Shift_JIS is more likely in a Western encoding.

    Read as Shift_JIS, an accented letter becomes a lone kanji, whereas Japanese has several in a row.
    """
    is_shift_jis = not text.isascii() and raw.decode("cp932", "replace") == text
    return is_shift_jis and not re.search(r"[^\x00-\x7f]{2}", text)


def _is_place(row: list[str], path: Path) -> bool:
    """Return whether a row is neither blank nor a summary such as a total, and warn of a summary."""
    first_filled = next(filter(None, map(plain, row)), "")
    if _SUMMARY.fullmatch(first_filled):
        log.warning("%s: the row %s is not a place, and is left out", path, first_filled)
        return False
    return bool(first_filled)


def _warn_of_doubts(path: Path, columns: _Columns, places: Sequence[Place]) -> None:
    """Warn if places share a name, or if a heading says that the coordinates use the old Tokyo datum."""
    if repeated := [name for name, count in Counter(place.name for place in places).items() if count > 1]:
        source = "" if columns.name is None else f" in the column {columns.headings[columns.name].strip()}"
        log.warning(
            "%s: places share %s%s, such as %s; to tell them apart, add a column headed name",
            path,
            counted(len(repeated), "name"),
            source,
            repeated[0],
        )
    used = (columns.headings[at] for at in columns.of_coordinates)
    if any(re.search("(日本|旧)測地系(?!20)|tokyo", plain(heading)) for heading in used):
        log.warning("%s: the old Tokyo datum is not converted, so the places are about 450 m off", path)


def _find_header(rows: Iterator[list[str]]) -> _Columns | None:
    """Consume the rows up to and including the header, and return its columns, or None if there is none."""
    for row in rows:
        if columns := _columns(row):
            return columns
    return None


def _columns(row: list[str]) -> _Columns | None:
    """Return the columns that a header describes, or None if the row is not a header."""
    bare = list(map(without_remark, row))
    meshes = [at for at, heading in enumerate(bare) if _MESH.fullmatch(heading)]
    found = {role: _coordinate_parts(row, words) for role, words in _COORDINATES.items()}
    if not (meshes or all(found.values())):
        return None
    if len(meshes) > 1:
        raise SettingsError("two columns give the mesh")
    _check_coordinate_parts(found)
    coordinates = {role: [part.column for part in parts] for role, parts in found.items()}
    name = name_column(row)
    if name is None:  # The first other column that has a heading gives the names.
        used = {*meshes, *coordinates["latitude"], *coordinates["longitude"]}
        name = next((at for at, heading in enumerate(bare) if heading and at not in used), None)
    return _Columns(row, name, meshes[0] if meshes else None, coordinates)


def _check_coordinate_parts(found: dict[str, list[_CoordinatePart]]) -> None:
    """Raise SettingsError if a unit comes twice or is skipped, or if the two coordinates differ in units."""
    for role, parts in found.items():
        units = [part.unit for part in parts]
        if len(set(units)) < len(units):
            raise SettingsError(f"two columns give the {role}")
        if units != list(range(len(units))):
            raise SettingsError(f"the {role} needs a column of degrees, and of minutes if it has seconds")
    if len(found["latitude"]) != len(found["longitude"]) and all(found.values()):
        raise SettingsError("the latitude and the longitude need the same columns of minutes and seconds")


def _coordinate_parts(row: list[str], words: str) -> list[_CoordinatePart]:
    """Return the columns of the coordinate whose headings match `words`, with the degrees first."""
    found: list[_CoordinatePart] = []
    for at, heading in enumerate(row):
        prefix = f"({words})"
        if found and found[-1].column == at - 1:
            prefix += "?"  # Right after 緯度, the heading 緯度(分) may be shortened to 分.
        bare = re.sub(r"[][()]", "", plain(heading))
        units = [unit for unit, names in enumerate(_UNITS) if re.fullmatch(f"{prefix}({names})", bare)]
        if units:
            found.append(_CoordinatePart(units[0], at))
        elif re.fullmatch(words, without_remark(heading)):
            found.append(_CoordinatePart(0, at))
    return sorted(found)


def _place(row: list[str], columns: _Columns) -> Place:
    """Return the place in a row. If it has both coordinates and a mesh code, they must agree."""
    if any(map(str.strip, row[len(columns.headings) :])):
        raise SettingsError("more cells than the header has; put quotes around a name with a comma")
    cells = [cell.strip() for cell in row] + [""] * len(columns.headings)
    name = "" if columns.name is None else cells[columns.name]
    mesh = "" if columns.mesh is None else cells[columns.mesh]
    if mesh and not any(cells[at] for at in columns.of_coordinates):
        return Place(name or mesh, *mesh_centre(mesh))
    latitude = _coordinate(cells, columns, "latitude")
    longitude = _coordinate(cells, columns, "longitude")
    if mesh:
        cell = mesh_cell(mesh)
        if max(abs(latitude - cell.latitude), abs(longitude - cell.longitude)) > cell.width:
            raise SettingsError(f"{latitude} N {longitude} E is not in mesh {mesh}; give only one")
    return Place(name or f"{latitude} {longitude}", latitude, longitude)


def _coordinate(cells: Sequence[str], columns: _Columns, role: str) -> float:
    parts = columns.coordinates[role]
    if not parts:
        raise SettingsError("the mesh code is missing")
    # Under a merged heading, the minutes stand in a column that has none of its own.
    after = parts[-1] + 1
    is_unheaded = after < len(columns.headings) and not columns.headings[after].strip()
    if is_unheaded and cells[parts[-1]].isdigit() and cells[after][:1].isdigit():
        raise SettingsError(f"the column after the {role} has no heading; if it holds minutes, head it 分")
    is_sexagesimal = re.search("度分|60進|dms|ddmm", plain(columns.headings[parts[0]]))
    return degrees([cells[at] for at in parts], role, may_be_decimal=not is_sexagesimal)
