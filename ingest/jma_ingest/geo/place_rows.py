"""Turn the rows of a table into places, and warn of whatever was chosen or left out on the way."""

import logging
import re
from collections import Counter
from collections.abc import Sequence

from jma_config.values import SettingsError
from jma_ingest.geo.coordinate_headings import (
    Pair,
    counts_backwards,
    have_different_labels,
    is_in_tokyo_datum,
    is_sexagesimal,
)
from jma_ingest.geo.degrees import degrees
from jma_ingest.geo.headings import plain, without_remark
from jma_ingest.geo.place_headers import Columns, PlaceTable, Row, columns_of
from jma_ingest.geo.places import Place, mesh_cell, mesh_centre
from jma_ingest.text import counted

_SUMMARY = re.compile("(grand|sub)?total|sum|average|mean|[合小総]?計|平均")
_MOST_DEGREES = {"latitude": 90, "longitude": 360}

log = logging.getLogger(__name__)


def places_in(table: PlaceTable, name_heading: str | None, origin: str) -> list[Place]:
    """Return a table's places, and raise SettingsError if it has none or a row is wrong.

    `name_heading` chooses the column of names. Warnings call the table by its `origin`.
    """
    position = table.position
    try:
        rows = [row for row in table.rows if not _is_summary(row, origin)]
        if not rows:
            raise SettingsError("the header needs a row per place below it")
        table = table._replace(rows=rows)
        columns = columns_of(table, name_heading)
        _check_for_unknown_minutes(table, columns)
        places = []
        for row in rows:
            position = row.position
            places.append(_place(row, table.headings, columns))
    except SettingsError as error:
        raise SettingsError(f"{position}: {error}") from None
    _warn_of_choice(origin, table, columns, places)
    _warn_of_datum(origin, table, columns)
    heading = "" if columns.name is None else Row(table.position, table.headings).text(columns.name)
    warn_of_shared_names(origin, places, "column", heading)
    return places


def warn_of_shared_names(origin: str, places: Sequence[Place], noun: str, heading: str) -> None:
    """Warn if places share a name. The names come from the column or field with this heading, if any."""
    if repeated := [name for name, count in Counter(place.name for place in places).items() if count > 1]:
        log.warning(
            "%s: places share %s%s, such as %s; to tell them apart, choose another %s with --name",
            origin,
            counted(len(repeated), "name"),
            f" in the {noun} {heading}" if heading else "",
            repeated[0],
            noun,
        )


def _is_summary(row: Row, origin: str) -> bool:
    """Say whether a row is a summary such as a total, and warn if it is."""
    first_filled = next(filter(None, map(plain, row.cells)), "")
    if is_summary := bool(_SUMMARY.fullmatch(first_filled)):
        log.warning("%s: the row %s is not a place, and is left out", origin, first_filled)
    return is_summary


def _check_for_unknown_minutes(table: PlaceTable, columns: Columns) -> None:
    """Refuse whole degrees beside what seems a second pair, as in lat1, lat2, lon1, lon2."""
    if not columns.pairs:
        return
    first, *others = columns.pairs
    following = {at + 1 for at in first.columns}
    rivals = {*columns.unused, *(at for pair in others for at in pair.columns)}
    texts = (text for row in table.rows for at, text in enumerate(row.cells) if at in first.columns)
    if following <= rivals and all(re.fullmatch(r"-?\d*(\.0*)?", text.strip()) for text in texts):
        raise SettingsError(
            f"{table.headings[first.latitude[0]].strip()} has only whole degrees; "
            "if the columns after the latitude and the longitude hold minutes, head each 分"
        )


def _pair_of(row: Row, columns: Columns) -> Pair | None:
    """Return the first pair of which a row fills any part, or None if its mesh code is to be used."""
    pairs = columns.pairs
    if columns.mesh is not None and row.fills([columns.mesh]):
        pairs = pairs[:1]
    return next((pair for pair in pairs if row.fills(pair.columns)), None)


def _place(row: Row, headings: Sequence[str], columns: Columns) -> Place:
    """Return the place in a row. If it has both coordinates and a mesh code, they must agree."""
    if not row.may_overhang and row.fills(range(len(headings), len(row.cells))):
        raise SettingsError("more cells than the header has; put quotes around a name with a comma")
    name = "" if columns.name is None else row.text(columns.name)
    mesh = "" if columns.mesh is None else row.text(columns.mesh)
    pair = _pair_of(row, columns)
    if pair is None and mesh:
        return Place(name or mesh, *mesh_centre(mesh))
    if not columns.pairs:
        raise SettingsError("the mesh code is missing")
    pair = pair or columns.pairs[0]
    latitude = _coordinate(row, headings, pair.latitude, "latitude")
    longitude = _coordinate(row, headings, pair.longitude, "longitude")
    if mesh:
        cell = mesh_cell(mesh)
        if max(abs(latitude - cell.latitude), abs(longitude - cell.longitude)) > cell.width:
            raise SettingsError(f"{latitude} N {longitude} E is not in mesh {mesh}; give only one")
    return Place(name or _name_of_pair(row, headings, pair) or f"{latitude} {longitude}", latitude, longitude)


def _name_of_pair(row: Row, headings: Sequence[str], pair: Pair) -> str:
    """Return any name that goes with a pair's label, as `Station Name of Snow` does with `Latitude_Snow`."""
    for at, heading in enumerate(map(without_remark, headings)):
        if pair.label and plain(pair.label) in heading and re.search("name|名", heading):
            return row.text(at)
    return ""


def _coordinate(row: Row, headings: Sequence[str], parts: Sequence[int], role: str) -> float:
    texts, heading = list(map(row.text, parts)), headings[parts[0]]
    # Under a merged heading, the minutes stand in a column that has none of its own.
    after = parts[-1] + 1
    is_unheaded = after >= len(headings) or not headings[after].strip()
    if is_unheaded and texts[-1].isdigit() and row.fills([after]) and row.cells[after].strip()[0].isdigit():
        raise SettingsError(f"the column after the {role} has no heading; if it holds minutes, head it 分")
    value = degrees(texts, role, may_be_decimal=not is_sexagesimal(heading))
    if abs(value) > _MOST_DEGREES[role]:
        raise SettingsError(f"the {role} {', '.join(texts)!r} is beyond {_MOST_DEGREES[role]} degrees")
    if value > 0 and counts_backwards(heading, role):
        raise SettingsError(
            f"the heading {heading.strip()} leaves the sign of the {role} in doubt; "
            f"head it {role}, and make what lies south or west negative"
        )
    return value


def _warn_of_choice(origin: str, table: PlaceTable, columns: Columns, places: Sequence[Place]) -> None:
    """Say which coordinates were used if the table has others, or if they might not belong together."""

    def listed(positions: Sequence[int]) -> str:
        return ", ".join(table.headings[at].strip() for at in positions)

    if not columns.pairs:
        if columns.unused:
            log.warning("%s: the mesh codes are used, and not %s", origin, listed(columns.unused))
        return
    first, *others = columns.pairs
    if have_different_labels(table.headings[first.latitude[0]], table.headings[first.longitude[0]]):
        log.warning("%s: %s are taken for a pair, though their remarks differ", origin, listed(first.columns))
    if not (others or columns.unused):
        return
    clauses = [f"the places are at {listed(first.columns)}"]
    passed_over = list(columns.unused)
    used = [_pair_of(row, columns) for row in table.rows]
    for pair in others:
        if names := [place.name for place, its_pair in zip(places, used, strict=True) if its_pair == pair]:
            clauses.append(
                f"but for want of those, {counted(len(names), 'place')} such as {names[0]} "
                f"{'is' if len(names) == 1 else 'are'} at {listed(pair.columns)}"
            )
        else:
            passed_over += pair.columns
    if passed_over:
        clauses.append(f"and not at {listed(sorted(passed_over))}")
    log.warning(
        "%s has several columns of coordinates: %s; to choose, delete those that you do not want",
        origin,
        ", ".join(clauses),
    )


def _warn_of_datum(origin: str, table: PlaceTable, columns: Columns) -> None:
    """Warn if the heading of coordinates that are used, or one merged above it, names the Tokyo datum."""
    used = {at for row in table.rows if (pair := _pair_of(row, columns)) for at in pair.columns}
    # A title may well have "Tokyo" in it, so above the header only the Japanese name of the datum counts.
    above = [text for at, text in enumerate(table.above) if at in used and "測地系" in text]
    if any(map(is_in_tokyo_datum, [*(table.headings[at] for at in used), *above])):
        log.warning("%s: the old Tokyo datum is not converted, so the places are about 450 m off", origin)
