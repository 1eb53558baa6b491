"""Read the CSV of the one-month guidance, as JMA writes it and as people save it again.

After any titles, one line gives the date of the run. Each further line has a first and a last date, five
numbers that `Row` names, and a value for each member.
"""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from jma_ingest import limits, times
from jma_ingest.errors import CorruptError, DeliveryError, LimitError, TruncatedError
from jma_ingest.formats.source import Source
from jma_ingest.text import decode_text

MISSING = -9999
MEMBERS = 50
_CELLS = 11 + MEMBERS
_CELL_WIDTH = 5
_LONGEST_LINE = 10_000
_TITLE_ROWS = 10
_INTEGER = re.compile(r"[+-]?\d{1,7}(\.0*)?")


class Row(NamedTuple):
    """A row is the forecast of one element for one region, over the `window` days that end on `last_day`."""

    line: int
    last_day: int
    window: int
    region: int
    element: int
    method: int
    mean: int
    members: tuple[int, ...]


class Guidance(NamedTuple):
    run_day: int
    rows: list[Row]


class _Line(NamedTuple):
    number: int
    cells: list[str]
    """The cells are trimmed, and empty ones at the end are left out."""
    has_newline: bool
    """A line that ends in a newline is surely complete."""


def read_guidance(source: Source) -> Guidance:
    if source.size > limits.CSV_BYTES:
        raise LimitError(f"more than {limits.CSV_BYTES >> 20} MiB of CSV")
    try:
        text = decode_text(source.read(0, source.size))
    except UnicodeDecodeError as error:
        raise CorruptError("the text is not UTF-8, UTF-16 or Shift_JIS", offset=error.start) from None
    run_day = None
    rows: list[Row] = []
    for number, cells, has_newline in _lines(text):
        try:
            is_title = not rows and number <= _TITLE_ROWS and not any(map(_INTEGER.fullmatch, cells))
            if is_title:
                continue
            if not has_newline and len(cells) < (3 if run_day is None else _CELLS):
                raise TruncatedError("the file ends inside the line")
            if run_day is None:
                run_day = times.from_parts(*_integers(cells, 3))
            else:
                rows.append(_row(number, _integers(cells, _CELLS)))
        except DeliveryError as error:
            raise type(error)(f"line {number}: {error.cause}") from None
    if run_day is None or not rows:
        raise TruncatedError("the file has no forecast rows")
    return Guidance(run_day, rows)


def _lines(text: str) -> Iterator[_Line]:
    """Yield each line that has a cell. The commonest of comma, tab and semicolon is the delimiter."""
    delimiter = max(",\t;", key=text[:_LONGEST_LINE].count)
    closes_with_delimiter = False
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        if len(line) > _LONGEST_LINE or "\0" in line:
            raise CorruptError(f"line {number} is not a line of CSV")
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        has_newline = line.endswith("\n")
        if not has_newline and cells and cells[-1].strip():
            # The last cell may be cut short, as "-1" is the start of "-12". A narrow one is taken as cut if
            # the line before closed with a delimiter, or if this line pads its cells to their full width.
            full_width = len(line.rpartition(delimiter)[2]) >= _CELL_WIDTH
            if not full_width and (closes_with_delimiter or f"{delimiter}  " in line):
                raise TruncatedError(f"line {number}: the file ends inside the line")
        cells = [cell.strip() for cell in cells]
        closes_with_delimiter = bool(cells) and not cells[-1]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield _Line(number, cells, has_newline)


def _integers(cells: list[str], count: int) -> list[int]:
    if len(cells) != count:
        raise CorruptError(f"{len(cells)} cells where {count} belong")
    for column, cell in enumerate(cells, 1):
        if not _INTEGER.fullmatch(cell):
            raise CorruptError(f"column {column}: {cell[:20]!r} is not a whole number")
    return [int(cell.partition(".")[0]) for cell in cells]


def _row(line: int, cells: list[int]) -> Row:
    first_day = times.from_parts(*cells[:3])
    last_day = times.from_parts(*cells[3:6])
    window, region, element, method, mean = cells[6:11]
    if last_day - first_day != (window - 1) * times.DAY:
        raise CorruptError(f"the dates are not {window} days from first to last")
    return Row(line, last_day, window, region, element, method, mean, tuple(cells[11:]))
