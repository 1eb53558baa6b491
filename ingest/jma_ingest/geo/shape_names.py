"""Name the features of a layer, by the field that the user chose or else by the likeliest one."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from jma_config.values import SettingsError
from jma_ingest.geo.headings import name_column, plain

Fields = Mapping[str, Sequence[Any]]


class _Level(IntEnum):
    """A unit of one level lies wholly within one unit of each lower level."""

    PREFECTURE = 0
    CITY = 1
    WARD = 2
    TOWN = 3


# These are the plain headings of each level's names. Those in Latin letters are mostly the census's.
_HEADINGS = {
    _Level.PREFECTURE: r"(ken|pref|prefecture)(name)?|都道府県名?|県名|n03001",
    _Level.CITY: r"(gst|sityo|city|municipality)(name)?|市区?町村名?|市名|郡名|n0300[34]",
    _Level.WARD: r"(css|ward)(name)?|区名|n03005",
    _Level.TOWN: r"sname|moji|(town|aza|oaza)name|(町丁目?|町丁・?字等?|町字|町|大字|字|小地域)(名|名称)",
}
# Under any other heading, the names show their level by their endings. A 町 may be a municipality or a part
# of one, and is taken for the latter. A 地区 or a 学区 is no ward.
_ENDINGS = {
    _Level.PREFECTURE: r"北海道|東京都|京都府|大阪府|.{2,3}県",
    _Level.CITY: r".+市",
    _Level.WARD: r".*[^地学校管]区",
    _Level.TOWN: r".+(町|村|丁目)",
}
_UNTITLED = re.compile(r"Untitled [Pp]olygon|無題(の| - )ポリゴン")  # Google Earth's name for a new polygon.

log = logging.getLogger(__name__)


class Naming(NamedTuple):
    field: str | None
    names: Sequence[str]
    """A name is empty where a feature has none."""


def name_features(fields: Fields, chosen: str | None, count: int) -> Naming:
    """Return the names of a layer's `count` features. Those that get the same name are meant as one area."""
    if chosen is not None:
        if chosen not in fields:
            raise SettingsError(f"no field {chosen}; it has {', '.join(fields) or 'none'}")
        return Naming(chosen, list(map(_as_name, fields[chosen])))
    headings = list(fields)
    if (column := name_column(headings)) is None:
        if headings:
            hint = " (N03_007 is the municipality's code)" if "N03_007" in fields else ""
            log.info(
                "the features are numbered; to name them, choose a --name: %s%s", ", ".join(fields), hint
            )
        return Naming(None, [""] * count)
    field = _finest_field(fields, headings[column])
    names = ["" if _UNTITLED.fullmatch(name) else name for name in map(_as_name, fields[field])]
    return Naming(field, _told_apart(names, field, fields))


def fields_that_split(fields: Fields, groups: Sequence[Sequence[int]]) -> list[str]:
    """Return the fields that would split some of the groups of features, and would not join any two."""
    splitting = []
    for field in _fields_that_differ(fields, groups):
        names = [{_as_text(fields[field][position]) for position in group} - {""} for group in groups]
        if sum(map(len, names)) == len(set().union(*names)):
            splitting.append(field)
    return splitting


def _fields_that_differ(fields: Fields, groups: Sequence[Sequence[int]]) -> list[str]:
    """Return the fields whose values differ within any of the groups, which are positions of features."""
    return [
        field
        for field, values in fields.items()
        if any(len({_as_text(values[position]) for position in group}) > 1 for group in groups)
    ]


def _finest_field(fields: Fields, likeliest: str) -> str:
    """Return the likeliest field, unless it names a wide unit and another names the features within that."""
    groups = _namesakes(list(map(_as_text, fields[likeliest])))
    level = _level_of_field(likeliest, fields[likeliest])
    has_heading_of_unit = _level_of_heading(likeliest) is not None
    # Under a heading such as `name`, a city is taken to be what the author meant, even if it comes in wards.
    if not groups or level is None or not (has_heading_of_unit or level == _Level.PREFECTURE):
        return likeliest

    def is_finer(field: str) -> bool:
        if (other := _level_of_field(field, fields[field])) is not None:
            return other > level
        return has_heading_of_unit and level < _Level.TOWN and name_column([field]) is not None

    def fineness(field: str) -> tuple[bool, int]:
        return _level_of_heading(field) == _Level.TOWN, len(set(map(_as_text, fields[field])))

    finer = {field: values for field, values in fields.items() if is_finer(field) and any(values)}
    return max(finer, key=fineness) if _fields_that_differ(finer, groups) else likeliest


def _told_apart(names: Sequence[str], field: str, fields: Fields) -> list[str]:
    """Add the wider unit to a name that several of them have, as in 府中市 (東京都) and 府中市 (広島県)."""
    result = list(names)
    for group in _namesakes(names):
        name = names[group[0]]
        level = _level_of_heading(field)
        if level is None:
            level = _level_of_name(name)
        if level is None:  # A basin or a park may well lie in several prefectures.
            continue
        wider = _wider_fields(fields, group, level)
        for position in group:
            units = dict.fromkeys(_as_text(fields[other][position]) for other in wider)
            if place := " ".join(filter(None, units)):
                result[position] = f"{name} ({place})"
    return result


def _wider_fields(fields: Fields, group: Sequence[int], level: _Level) -> list[str]:
    """Return the fields that put a group's features in different units wider than `level`, widest first."""
    levels = {}
    for field in _fields_that_differ(fields, [group]):
        other = _level_of_field(field, [fields[field][position] for position in group])
        if other is not None and other < level:
            levels[field] = other
    return sorted(levels, key=levels.__getitem__)


def _namesakes(names: Sequence[str]) -> list[list[int]]:
    """Return the positions of the features that share a name, in a group for each such name."""
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        positions.setdefault(name, []).append(position)
    return [group for name, group in positions.items() if name and len(group) > 1]


def _level_of_field(field: str, values: Sequence[Any]) -> _Level | None:
    """Return the level of the units that a field names, by its heading or else by its values."""
    names = set(map(_as_text, values)) - {""}
    if all(name.isdecimal() for name in names):  # The census's PREF and CITY hold codes.
        return None
    if (level := _level_of_heading(field)) is not None:
        return level
    levels = [level for level in map(_level_of_name, names) if level is not None]
    return min(levels) if len(levels) == len(names) else None


def _level_of_heading(heading: str) -> _Level | None:
    return _first_match(_HEADINGS, plain(heading))


def _level_of_name(name: str) -> _Level | None:
    return _first_match(_ENDINGS, name)


def _first_match(patterns: Mapping[_Level, str], text: str) -> _Level | None:
    return next((level for level, pattern in patterns.items() if re.fullmatch(pattern, text)), None)


def _as_name(value: object) -> str:
    """Return a field's value as a name, and refuse a number that is too long to have been read exactly."""
    if isinstance(value, float) and abs(value) >= 2**53:
        raise SettingsError(f"a name near {value:.0f} has lost its last digits; store the field as text")
    return _as_text(value)


def _as_text(value: object) -> str:
    """Return a field's value as text, which is empty for None and NaN."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))  # A column of whole numbers comes as floats once one of them is missing.
    return str(value).strip()
