"""Find the pairs of a latitude and a longitude among a table's headings.

A heading has a word for the coordinate, perhaps a unit, and perhaps a *label*, which is everything else in
it. `Latitude_Snow(degree)` has the label "snow", and `代表点_緯度` has the label 代表点. A latitude and a
longitude make a pair if their labels are the same.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jma_ingest.geo.headings import plain, without_remark

_ROLES = {"latitude": "latitude|lat|緯度|北緯", "longitude": "longitude|long|lon|lng|経度|東経"}
_UNITS = ("度|°|deg|degrees?", "分|'|min|minutes?", "秒|''|\"|sec|seconds?")
_ANY_ROLE, _ANY_UNIT = "|".join(_ROLES.values()), "|".join(_UNITS)
_BETWEEN_WORDS = re.compile(r"(緯度|北緯|経度|東経|[a-z]+|°|''?|\")|[\W_]+")
# These words differ between a latitude and its own longitude, so they are no part of a label.
_DIRECTIONS = re.compile("[nsewxy]|north|south|east|west|南緯|西経")
_NO_POSITION = re.compile(r"\b(err(or)?|diff|delta|rad(ians?)?)\b|差|精度|間隔|ラジアン")
_TOKYO_DATUM = re.compile("(日本|旧)測地系(?!20)|tokyo")


class Pair(NamedTuple):
    """A pair has each coordinate's column of degrees, followed by any columns of minutes and seconds."""

    latitude: list[int]
    longitude: list[int]
    label: str
    fault: str
    """This says why the columns cannot be read, and is empty if they can."""

    @property
    def columns(self) -> list[int]:
        return self.latitude + self.longitude


class _Heading(NamedTuple):
    role: str
    label: str
    unit: int
    """The unit is 0 for degrees, 1 for minutes and 2 for seconds."""
    column: int


def mentions_a_coordinate(text: str) -> bool:
    """Say quickly whether a text might hold a coordinate's heading."""
    return bool(re.search(_ANY_ROLE, plain(text)))


def is_unit(heading: str) -> bool:
    """Say whether a heading is only a unit, such as 分 or (degree)."""
    return bool(re.fullmatch(_ANY_UNIT, "".join(_words(heading))))


def is_in_tokyo_datum(heading: str) -> bool:
    return bool(_TOKYO_DATUM.search(plain(heading)))


def is_sexagesimal(heading: str) -> bool:
    """Say whether a heading announces degrees and minutes in one column."""
    return bool(re.search("度.?分|60進|dms|ddmm|deg(rees?)?.?min", plain(heading)))


def counts_backwards(heading: str, role: str) -> bool:
    """Say whether a heading has latitudes count southwards, or longitudes westwards, as `lon (°W)` does."""
    forwards, backwards = {
        "latitude": ({"n", "north", "北緯"}, {"s", "south", "南緯"}),
        "longitude": ({"e", "east", "東経"}, {"w", "west", "西経"}),
    }[role]
    words = set(_words(heading))
    return bool(words & backwards) and not words & forwards and not is_sexagesimal(heading)


def has_plain_pair(headings: Sequence[str]) -> bool:
    """Say whether a latitude and a longitude are headed without a label, other than one in brackets."""
    bare = list(map(without_remark, headings))
    return all(
        any(re.fullmatch(f"({words})({_ANY_UNIT})?", heading) for heading in bare)
        for words in _ROLES.values()
    )


def coordinate_columns(headings: Sequence[str]) -> list[int]:
    """Return the position of each heading of a coordinate, whether it is in a pair or not."""
    return [heading.column for heading in _parse_all(headings)]


def find_pairs(headings: Sequence[str]) -> list[Pair]:
    """Return the pairs, with the one to use first.

    A pair without a label is first, and one in the old Tokyo datum is last. The rest keep the table's order.
    """
    found = _parse_all(headings)
    by_label: dict[str, list[_Heading]] = {}
    for heading in found:
        by_label.setdefault(heading.label, []).append(heading)
    pairs = [_pair(some, label) for label, some in by_label.items() if len({one.role for one in some}) == 2]
    if not pairs and has_plain_pair(headings):
        # The remarks may differ where there is only one of each, as in 緯度(例:35.68) and 経度(例:139.77).
        pairs = [_pair([one for one in found if one.unit or _is_plain(headings[one.column])], "")]
    return sorted(pairs, key=lambda pair: (is_in_tokyo_datum(pair.label), bool(pair.label)))


def have_different_labels(first: str, second: str) -> bool:
    """Say whether two headings of coordinates each have a label, and not the same one."""
    labels = {heading.label for heading in _parse_all([first, second])}
    return len(labels - {""}) > 1


def _is_plain(heading: str) -> bool:
    return bool(re.fullmatch(f"({_ANY_ROLE})({_ANY_UNIT})?", without_remark(heading)))


def _pair(headings: Sequence[_Heading], label: str) -> Pair:
    columns, faults = [], []
    for role in _ROLES:
        parts = sorted((one.unit, one.column) for one in headings if one.role == role)
        units = [unit for unit, _ in parts]
        if len(set(units)) < len(units):
            faults.append(f"two columns give the {role}")
        if not units or units != list(range(len(units))):
            faults.append(f"the {role} needs a column of degrees, and of minutes if it has seconds")
        columns.append([column for _, column in parts])
    latitude, longitude = columns
    if len(latitude) != len(longitude):
        faults.append("the latitude and the longitude need the same columns of minutes and seconds")
    return Pair(latitude, longitude, label, faults[0] if faults else "")


def _parse_all(headings: Sequence[str]) -> list[_Heading]:
    found: list[_Heading] = []
    for column, text in enumerate(headings):
        before = found[-1] if found and found[-1].column == column - 1 else None
        heading = _parse(text, column)
        if before and is_unit(text):  # Right after 緯度, the heading 緯度(分) may be shortened to 分.
            heading = before._replace(unit=_unit_among(_words(text)), column=column)
        elif before and heading and (heading.role, heading.unit) == (before.role, before.unit + 1):
            heading = heading._replace(label=heading.label or before.label)
        if heading:
            found.append(heading)
    return found


def _parse(text: str, column: int) -> _Heading | None:
    """Return what a heading says of its column, or None unless it names exactly one of the coordinates."""
    words = _words(text)
    matches = [
        (at, role) for at, word in enumerate(words) for role in _ROLES if re.fullmatch(_ROLES[role], word)
    ]
    if not matches or (len({role for _, role in matches}) > 1 and not _is_plain(text)):
        return None
    at, role = matches[0]
    later = words[at + 1 :]
    others = [*words[:at], *(word for word in later if not re.fullmatch(f"{_ANY_UNIT}|{_ANY_ROLE}", word))]
    label = " ".join(word for word in others if not _DIRECTIONS.fullmatch(word))
    if _NO_POSITION.search(label) and not _is_plain(text):
        return None
    return _Heading(role, label, _unit_among(later), column)


def _unit_among(words: Sequence[str]) -> int:
    """Return the largest unit that the words name. Without one, a coordinate is in degrees."""
    units = (unit for unit, names in enumerate(_UNITS) if any(re.fullmatch(names, word) for word in words))
    return next(units, 0)


def _words(heading: str) -> list[str]:
    """Split a heading into words in lower case. `decimalLatitude`, `latmin` and 観測所緯度 each have two."""
    text = unicodedata.normalize("NFKC", heading.replace("º", "°")).replace("′", "'")
    text = re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower()
    text = re.sub(r"(?<=[^\x00-\x7f])\s+(?=[^\x00-\x7f])", "", text)  # Japanese is often spaced, as in 緯 度.
    text = re.sub(f"(?<![a-z])({_ANY_ROLE})(?=(deg|min|sec))", r"\1 ", text)
    return [word for word in _BETWEEN_WORDS.split(text) if word]
