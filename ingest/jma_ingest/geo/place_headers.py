"""Find the header among the rows of a table of places, and the columns that it describes.

Any title rows above the header are passed over. The header may go on in a second row that has the units, as
in JMA's lists of stations, and as where a spreadsheet's heading is merged over 度, 分 and 秒.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from types import MappingProxyType
from typing import NamedTuple

from jma_config.values import SettingsError
from jma_ingest.geo.coordinate_headings import (
    Pair,
    coordinate_columns,
    find_pairs,
    has_plain_pair,
    is_unit,
    mentions_a_coordinate,
)
from jma_ingest.geo.headings import chosen_column, place_name_column, plain, without_remark

_MESH = re.compile(r"mesh(code)?|(標準|基準)?(地域)?(第?[1-6一二三]次)?メッシュ(コード|番号)?")
_REMARK = re.compile(r"\(.*\)|\[.*\]")


class Row(NamedTuple):
    """A row of a CSV file or of a worksheet has each of its cells as text."""

    position: str
    """Messages say with this where the row is, as in "line 3"."""
    cells: Sequence[str]
    faults: Mapping[int, str] = MappingProxyType({})
    """For each cell whose text is not to be trusted, this says why. That matters only if it is used."""
    may_overhang: bool = False
    """A sheet may have notes to the right of its table. In CSV such a cell comes of a stray comma."""

    def text(self, column: int) -> str:
        """Return a cell's text, and raise SettingsError if it has a fault."""
        if column in self.faults:
            raise SettingsError(self.faults[column])
        return self.cells[column].strip() if column < len(self.cells) else ""

    def fills(self, columns: Sequence[int]) -> bool:
        """Say whether there is anything in any of these columns."""
        return any(self.cells[at].strip() for at in columns if at < len(self.cells))


class PlaceTable(NamedTuple):
    """A table has the headings of its header, and the rows below that."""

    position: str
    """This is the position of the header."""
    headings: Sequence[str]
    above: Sequence[str]
    """These are the cells of the row above the header, which may hold headings that are merged downwards."""
    rows: Sequence[Row]


class Columns(NamedTuple):
    """These columns of a table describe a place."""

    name: int | None
    mesh: int | None
    pairs: Sequence[Pair]
    """A row has the coordinates of the first of these pairs that it fills."""
    unused: Sequence[int]
    """These columns have coordinates too, which are never used."""


def find_table(readings: Sequence[Sequence[Row]]) -> PlaceTable | None:
    """Return the first table that has rows, given a file's rows in each way in which it might be read.

    A plain header is sought first, since a note such as 緯度は世界測地系 looks like a heading with a label.
    """
    for is_header in (_is_plain_header, _is_labelled_header):
        for rows in readings:
            at = next((at for at, row in enumerate(rows) if is_header(row.cells)), None)
            if at is not None and (table := _table_from(rows, at)).rows:
                return table
    return None


def why_no_table(readings: Sequence[Sequence[Row]]) -> str:
    """Explain why `find_table` found none."""
    for row in (row for rows in readings for row in rows if mentions_a_coordinate("".join(row.cells))):
        columns = coordinate_columns(row.cells)
        if len(columns) > 1 and not find_pairs(row.cells):
            listed = ", ".join(row.cells[at].strip() for at in columns)
            return (
                f"{row.position}: no two of {listed} are a latitude and a longitude with the same label; "
                "head the two that belong together lat and lon"
            )
    return "needs a header with lat and lon (緯度, 経度) or mesh (メッシュコード), then a row per place"


def columns_of(table: PlaceTable, name_heading: str | None) -> Columns:
    """Return the columns of a table, and raise SettingsError if its headings leave them in doubt."""
    headings = table.headings
    meshes = _mesh_columns(headings)
    if len(meshes) > 1:
        raise SettingsError("two columns give the mesh")
    pairs = find_pairs(headings)
    # Beside a mesh code, a pair with a label may be of anything, such as the mesh's corner.
    usable = pairs if has_plain_pair(headings) or not meshes else []
    # A pair that no row fills is no choice, unless there is nothing else.
    usable = [pair for pair in usable if any(row.fills(pair.columns) for row in table.rows)] or usable[:1]
    if usable and usable[0].fault:
        raise SettingsError(usable[0].fault)
    usable = [pair for pair in usable if not pair.fault]
    rivals = {at for pair in pairs for at in pair.columns}
    if usable and usable[0].label:  # Otherwise a lone heading, such as `long name`, is no rival.
        rivals.update(coordinate_columns(headings))
    used = {at for pair in usable for at in pair.columns}
    unused = [at for at in sorted(rivals) if at not in used and any(row.fills([at]) for row in table.rows)]
    name = _name_column(table, name_heading, {*meshes, *used, *rivals})
    return Columns(name, meshes[0] if meshes else None, usable, unused)


def _name_column(table: PlaceTable, wanted: str | None, of_positions: set[int]) -> int | None:
    headings = list(table.headings)
    if sum(bool(cell.strip()) for cell in table.above) > 1:  # A title has only one cell.
        headings = [own.strip() or above for own, above in zip_longest(headings, table.above, fillvalue="")]
    if wanted is not None:
        return chosen_column(headings, wanted, "column")
    for candidates in (table.headings, headings):
        if (column := place_name_column(candidates)) is not None and column not in of_positions:
            return column
    bare = map(without_remark, table.headings)
    return next((at for at, heading in enumerate(bare) if heading and at not in of_positions), None)


def _mesh_columns(headings: Sequence[str]) -> list[int]:
    return [at for at, heading in enumerate(headings) if _MESH.fullmatch(without_remark(heading))]


def _is_plain_header(cells: Sequence[str]) -> bool:
    text = plain("".join(cells))
    if ("mesh" in text or "メッシュ" in text) and _mesh_columns(cells):
        return True
    return mentions_a_coordinate(text) and has_plain_pair(cells) and bool(find_pairs(cells))


def _is_labelled_header(cells: Sequence[str]) -> bool:
    return mentions_a_coordinate("".join(cells)) and bool(find_pairs(cells))


def _table_from(rows: Sequence[Row], at: int) -> PlaceTable:
    """Return the table whose header starts in the row with this index. Blank rows are left out."""
    headings = rows[at].cells
    below = [row for row in rows[at + 1 :] if plain("".join(row.cells))]
    if below and _continues_header(headings, below[0].cells):
        headings = _joined(headings, below.pop(0).cells)
    return PlaceTable(rows[at].position, headings, rows[at - 1].cells if at else [], below)


def _continues_header(headings: Sequence[str], cells: Sequence[str]) -> bool:
    """Say whether a row has nothing but units and remarks under the headings of coordinates."""
    texts = [cells[at] for at in coordinate_columns(headings) if at < len(cells) and cells[at].strip()]
    # A spreadsheet may put a negative number in brackets, and that is no remark.
    return bool(texts) and all(
        is_unit(text) or (_REMARK.fullmatch(plain(text)) and any(map(str.isalpha, text))) for text in texts
    )


def _joined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    return [
        f"{one.strip()} {other.strip()}".strip() for one, other in zip_longest(upper, lower, fillvalue="")
    ]
