"""Latitudes and longitudes as they are typed: 35.6812, 139.77E, 北緯35度40分52秒."""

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
    """From one cell, or from those of the degrees, the minutes and perhaps the seconds."""
    typed, (first, *later) = ", ".join(cells), map(_plain, cells)
    first, sign = _unsigned(first, role)
    if later:
        numbers = [match and match[1] for match in map(_IN_COLUMN.fullmatch, (first, *later))]
    elif match := _DECIMAL.fullmatch(first):
        if not may_be_decimal:
            raise SettingsError(
                f"the {role} {typed!r} is headed as degrees and minutes; write it as 35°40′52″"
            )
        return sign * float(match[1])
    else:
        numbers = list(filter(None, match.groups())) if (match := _SEXAGESIMAL.fullmatch(first)) else [None]
    parts = [float(number) for number in numbers if number]
    if len(parts) == len(numbers) and max(parts[1:]) < 60 and all(map(float.is_integer, parts[:-1])):
        return sign * round(sum(part / 60**place for place, part in enumerate(parts)), 8)
    form = (
        "whole degrees with minutes below 60" if later else "a number of degrees such as 35.6812 or 35°40′52″"
    )
    raise SettingsError(f"the {role} {typed!r} is not {form}")


def _plain(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell.replace("º", "°").replace("˚", "°"))
    return " ".join(text.lower().translate(_MARKS).split())


def _unsigned(text: str, role: str) -> tuple[str, int]:
    for word, sign in _SIGNS[role].items():
        if text.startswith(word):
            return text.removeprefix(word).strip(), sign
        if text.endswith(word):
            return text.removesuffix(word).strip(), sign
    return (text[1:], -1) if text.startswith("-") else (text.removeprefix("+"), 1)
