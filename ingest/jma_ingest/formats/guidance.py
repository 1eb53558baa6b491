"""The one-month guidance CSV, as JMA writes it and as people save it again."""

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


def read_guidance(source: Source) -> Guidance:
    if source.size > limits.CSV_BYTES:
        raise LimitError(f"more than {limits.CSV_BYTES >> 20} MiB of CSV")
    try:
        text = decode_text(source.read(0, source.size))
    except UnicodeDecodeError as error:
        raise CorruptError("the text is not UTF-8, UTF-16 or Shift_JIS", offset=error.start) from None
    run_day = None
    rows: list[Row] = []
    for number, cells, ended in _lines(text):
        try:
            if not rows and number <= _TITLE_ROWS and not any(map(_INTEGER.fullmatch, cells)):
                continue
            if not ended and len(cells) < (3 if run_day is None else _CELLS):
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


def _lines(text: str) -> Iterator[tuple[int, list[str], bool]]:
    """(number, trimmed cells, whether the line is surely complete) of each line that has a cell."""
    delimiter = max(",\t;", key=text[:_LONGEST_LINE].count)
    closes_with_delimiter = False
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        if len(line) > _LONGEST_LINE or "\0" in line:
            raise CorruptError(f"line {number} is not a line of CSV")
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ended = line.endswith("\n")
        if not ended and cells and cells[-1].strip():
            # "-1" may be the start of "-12". Only a full-width cell or the file's habit can tell.
            full_width = len(line.rpartition(delimiter)[2]) >= _CELL_WIDTH
            if not full_width and (closes_with_delimiter or f"{delimiter}  " in line):
                raise TruncatedError(f"line {number}: the file ends inside the line")
        cells = [cell.strip() for cell in cells]
        closes_with_delimiter = bool(cells) and not cells[-1]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells, ended


def _integers(cells: list[str], count: int) -> list[int]:
    if len(cells) != count:
        raise CorruptError(f"{len(cells)} cells where {count} belong")
    for column, cell in enumerate(cells, 1):
        if not _INTEGER.fullmatch(cell):
            raise CorruptError(f"column {column}: {cell[:20]!r} is not a whole number")
    return [int(cell.partition(".")[0]) for cell in cells]


def _row(line: int, cells: list[int]) -> Row:
    first_day, last_day = times.from_parts(*cells[:3]), times.from_parts(*cells[3:6])
    window, region, element, method, mean = cells[6:11]
    if last_day - first_day != (window - 1) * times.DAY:
        raise CorruptError(f"the dates are not {window} days from first to last")
    return Row(line, last_day, window, region, element, method, mean, tuple(cells[11:]))
