"""Places from a CSV, as people type it and Excel in Japan saves it."""

import csv
import io
import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jma_config.values import SettingsError
from jma_ingest.geo.degrees import degrees
from jma_ingest.geo.headings import name_column, plain, without_remark
from jma_ingest.geo.places import Place, mesh_cell, mesh_centre
from jma_ingest.text import counted, decode_text

_COORDINATES = {"latitude": "latitude|lat|緯度|北緯", "longitude": "longitude|long|lon|lng|経度|東経"}
_UNITS = ("度|deg|degrees?", "分|min|minutes?", "秒|sec|seconds?")
_MESH = re.compile(r"mesh(code)?|(標準|基準)?(地域)?(第?[1-6一二三]次)?メッシュ(コード|番号)?")
_SUMMARY = re.compile("(grand|sub)?total|sum|average|mean|[合小総]?計|平均")

log = logging.getLogger(__name__)


class _Columns(NamedTuple):
    headings: Sequence[str]
    name: int | None
    mesh: int | None
    coordinates: dict[str, list[int]]
    """The columns of the degrees, and of any minutes and seconds."""


def read_places(path: Path) -> list[Place]:
    try:
        text = decode_text(raw := path.read_bytes())
    except OSError as error:
        raise SettingsError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise SettingsError(f"{path}: not text in UTF-8, UTF-16 or Shift_JIS; save it as CSV") from None
    if _seems_western(raw, text):
        log.warning("%s is read as Shift_JIS; if its names come out wrong, save it as CSV UTF-8", path)
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    for delimiter in ",\t;|":
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            columns = next(filter(None, map(_columns, rows)), None)  # passes over any title rows
            if columns and (places := [_place(row, columns) for row in rows if _is_place(row, path)]):
                _warn_of_doubts(path, columns, places)
                return places
        except (SettingsError, csv.Error) as error:
            raise SettingsError(f"{path}: line {rows.line_num}: {error}") from None
    raise SettingsError(
        f"{path}: needs a header with lat and lon (緯度, 経度) or mesh (メッシュコード), then a row per place"
    )


def _seems_western(raw: bytes, text: str) -> bool:
    """Read as Shift_JIS, an accented letter becomes a lone kanji."""
    is_shift_jis = not text.isascii() and raw.decode("cp932", "replace") == text
    return is_shift_jis and not re.search(r"[^\x00-\x7f]{2}", text)


def _is_place(row: list[str], path: Path) -> bool:
    first = next(filter(None, map(plain, row)), "")
    if is_summary := bool(_SUMMARY.fullmatch(first)):
        log.warning("%s: the row %s is not a place, and is left out", path, first)
    return bool(first) and not is_summary


def _warn_of_doubts(path: Path, columns: _Columns, places: Sequence[Place]) -> None:
    if repeated := [name for name, count in Counter(place.name for place in places).items() if count > 1]:
        source = "" if columns.name is None else f" in the column {columns.headings[columns.name].strip()}"
        log.warning(
            "%s: places share %s%s, such as %s; to tell them apart, add a column headed name",
            *(path, counted(len(repeated), "name"), source, repeated[0]),
        )
    used = (columns.headings[at] for parts in columns.coordinates.values() for at in parts)
    if any(re.search("(日本|旧)測地系(?!20)|tokyo", plain(heading)) for heading in used):
        log.warning("%s: the old Tokyo datum is not converted, so the places are about 450 m off", path)


def _columns(row: list[str]) -> _Columns | None:
    bare = list(map(without_remark, row))
    meshes = [at for at, heading in enumerate(bare) if _MESH.fullmatch(heading)]
    found = {role: _coordinate_columns(row, words) for role, words in _COORDINATES.items()}
    if not (meshes or all(found.values())):
        return None
    if meshes[1:]:
        raise SettingsError("two columns give the mesh")
    for role, parts in found.items():
        if len({unit for unit, _ in parts}) < len(parts):
            raise SettingsError(f"two columns give the {role}")
        if [unit for unit, _ in parts] != list(range(len(parts))):
            raise SettingsError(f"the {role} needs a column of degrees, and of minutes if it has seconds")
    if len(found["latitude"]) != len(found["longitude"]) and all(found.values()):
        raise SettingsError("the latitude and the longitude need the same columns of minutes and seconds")
    coordinates = {role: [at for _, at in parts] for role, parts in found.items()}
    used = {*meshes, *(at for parts in coordinates.values() for at in parts)}
    others = (at for at, heading in enumerate(bare) if heading and at not in used)
    name = name_column(row)
    return _Columns(row, next(others, None) if name is None else name, next(iter(meshes), None), coordinates)


def _coordinate_columns(row: list[str], words: str) -> list[tuple[int, int]]:
    """(0 for degrees, 1 for minutes or 2 for seconds, the column). 緯度(分) may be just 分 after 緯度."""
    found: list[tuple[int, int]] = []
    for at, heading in enumerate(row):
        prefix = f"({words})" + "?" * bool(found and found[-1][1] == at - 1)
        bare = re.sub(r"[][()]", "", plain(heading))
        units = [unit for unit, names in enumerate(_UNITS) if re.fullmatch(f"{prefix}({names})", bare)]
        if units or re.fullmatch(words, without_remark(heading)):
            found.append((units[0] if units else 0, at))
    return sorted(found)


def _place(row: list[str], columns: _Columns) -> Place:
    if any(map(str.strip, row[len(columns.headings) :])):
        raise SettingsError("more cells than the header has; put quotes around a name with a comma")
    cells = [cell.strip() for cell in row] + [""] * len(columns.headings)
    name, mesh = ("" if at is None else cells[at] for at in (columns.name, columns.mesh))
    if mesh and not any(cells[at] for parts in columns.coordinates.values() for at in parts):
        return Place(name or mesh, *mesh_centre(mesh))
    latitude, longitude = (_coordinate(cells, columns, role) for role in _COORDINATES)
    if mesh:
        north, east, width = mesh_cell(mesh)
        if max(abs(latitude - north), abs(longitude - east)) > width:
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
