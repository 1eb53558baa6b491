"""Parse latitudes and longitudes as people type them: 35.6812, 139.77E or 北緯35度40分52秒."""

import re
import unicodedata
from collections.abc import Sequence

from jma_config.values import SettingsError

_SIGNS = {
    "latitude": {"n": 1, "北緯": 1, "s": -1, "南緯": -1},
    "longitude": {"e": 1, "東経": 1, "w": -1, "西経": -1},
}
_NUMBER = r"(\d+(?:\.\d*)?(?:e[+-]?\d\d?)?)"
_DECIMAL = re.compile(rf"{_NUMBER} ?[°度]?")
_IN_COLUMN = re.compile(rf"{_NUMBER} ?(?:[°度分秒\"]|''?)?")
# Two bare numbers are not taken for degrees and minutes: they may be a decimal whose point was lost.
_SEXAGESIMAL = re.compile(rf"(\d+) ?[°度: ] ?{_NUMBER}(?: ?['分]| ?['分: ] ?{_NUMBER} ?(?:''|\"|秒)?)")
_MARKS = str.maketrans({",": ".", "−": "-", "′": "'", "’": "'", "”": '"'})


def degrees(cells: Sequence[str], role: str, may_be_decimal: bool = True) -> float:
    """Return a coordinate in decimal degrees, and raise SettingsError if it cannot be understood.

    `cells` is either one cell with the whole coordinate, or the cells of its degrees, its minutes and perhaps
    its seconds. `role` is "latitude" or "longitude".
    """
    typed = ", ".join(cells)
    first, *later = map(_plain, cells)
    first, sign = _split_sign(first, role)
    if later:
        parts = _parts_in_columns([first, *later])
        form = "whole degrees with minutes below 60"
    elif decimal := _DECIMAL.fullmatch(first):
        if not may_be_decimal:
            raise SettingsError(
                f"the {role} {typed!r} is headed as degrees and minutes; write it as 35°40′52″"
            )
        return sign * float(decimal[1])
    else:
        parts = _parts_in_one_cell(first)
        form = "a number of degrees such as 35.6812 or 35°40′52″"
    if parts is None or not _is_sexagesimal(parts):
        raise SettingsError(f"the {role} {typed!r} is not {form}")
    return sign * round(sum(part / 60**place for place, part in enumerate(parts)), 8)


def _parts_in_columns(cells: Sequence[str]) -> list[float] | None:
    """Return the number in each cell, or None if any cell holds something else."""
    parts = []
    for cell in cells:
        match = _IN_COLUMN.fullmatch(cell)
        if not match:
            return None
        parts.append(float(match[1]))
    return parts


def _parts_in_one_cell(cell: str) -> list[float] | None:
    """Return the degrees, minutes and any seconds of a text such as 35°40'52", or None for another form."""
    match = _SEXAGESIMAL.fullmatch(cell)
    if not match:
        return None
    return [float(number) for number in match.groups() if number]


def _is_sexagesimal(parts: Sequence[float]) -> bool:
    """Return whether the minutes and seconds are below 60, and no part but the last has a fraction."""
    return max(parts[1:]) < 60 and all(part.is_integer() for part in parts[:-1])


def _plain(cell: str) -> str:
    """Return a cell in lower case, with the many forms of each digit, mark and space reduced to one."""
    text = unicodedata.normalize("NFKC", cell.replace("º", "°").replace("˚", "°"))
    return " ".join(text.lower().translate(_MARKS).split())


def _split_sign(text: str, role: str) -> tuple[str, int]:
    """Return the text without its sign or hemisphere, and the sign as 1 or -1."""
    for word, sign in _SIGNS[role].items():
        if text.startswith(word):
            return text.removeprefix(word).strip(), sign
        if text.endswith(word):
            return text.removesuffix(word).strip(), sign
    if text.startswith("-"):
        return text[1:], -1
    return text.removeprefix("+"), 1
