"""Format tables as CSV.

Ten years are half a million rows, so cells are made a whole column at a time. Each distinct number, date and
time of day is formatted only once, and NumPy's indexing copies its text to the cells that share it.
"""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta, tzinfo
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from jma_ingest import times
from jma_ingest.stores.reading.values import Times
from jma_ingest.text import printable
from jma_kernels.types import Floats

Column = NDArray[np.object_]
"""A column is an array of finished cells. With a second axis, it stands for several columns side by side."""

_FORMULA_STARTS = ("=", "+", "-", "@")
_LOCAL_TIME_LENGTH = len("1970-01-01T00:00:00")

_Offset = tuple[int, str]
"""An offset says how far a time zone is ahead of UTC, in seconds and as text such as "+09:00"."""


def write_rows(out: TextIO, columns: Sequence[Column]) -> None:
    """Write columns of equal length as rows of CSV."""
    if len(columns[0]):
        out.write("\n".join(joined_rows(columns)) + "\n")


def joined_rows(columns: Sequence[Column]) -> Iterator[str]:
    """Return each row of some columns, with commas between its cells."""
    parts = [
        column.tolist() if column.ndim == 1 else list(map(",".join, column.tolist())) for column in columns
    ]
    return map(",".join, zip(*parts, strict=True))


def text_cells(texts: Iterable[str]) -> Column:
    """Return texts as cells, quoted where CSV needs it."""
    cells = []
    for text in texts:
        cell = printable(text)
        if text.startswith(_FORMULA_STARTS):
            cell = "'" + cell  # Spreadsheets would run a cell that looks like a formula.
        # The writer would quote an empty cell that stood alone, so add a second one and drop its comma.
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow([cell, ""])
        cells.append(line.getvalue()[:-1])
    return np.array(cells, object)


def number_cells(values: Floats, missing: str = "") -> Column:
    """Return each value as the shortest text that reads back as the same float32, and NaN as `missing`.

    A last axis of length 1 is dropped, which saves `write_rows` a join for each row.
    """
    distinct, positions = np.unique(np.ascontiguousarray(values).view(np.uint32), return_inverse=True)
    texts = [missing if number != number else str(number) for number in distinct.view(np.float32)]
    cells: Column = np.array(texts, object)[positions].reshape(values.shape)
    return cells[..., 0] if values.shape[-1] == 1 else cells


def time_cells(moments: Times, zone: tzinfo) -> Column:
    """Return times in ISO 8601, as local times with the zone's offset."""
    offsets, offset_of = _offsets(moments, zone)
    seconds, suffixes = zip(*offsets, strict=True)
    date, clock = np.divmod(moments + np.array(seconds)[offset_of], times.DAY)
    dates: Any = _format_each_once(date.astype("M8[D]"), slice(None))
    clocks = _format_each_once(clock.astype("M8[s]"), slice(len("1970-01-01"), None))
    return np.asarray(dates + clocks + np.array(suffixes, object)[offset_of])


def _offsets(moments: Times, zone: tzinfo) -> tuple[list[_Offset], NDArray[np.intp]]:
    """Return a list of the zone's offsets, and for each time the position of its offset in that list.

    The offset is looked up once for each day, and for each time only on a day when it changes.
    """
    days, offset_of = np.unique(moments // times.DAY * times.DAY, return_inverse=True)
    offsets = [_offset_at(day, zone) for day in days.tolist()]
    for number, day in enumerate(days.tolist()):
        if _offset_at(day + times.DAY - 1, zone) != offsets[number]:
            for at in np.flatnonzero(offset_of == number):
                offsets.append(_offset_at(int(moments[at]), zone))
                offset_of[at] = len(offsets) - 1
    return offsets, offset_of


def _offset_at(moment: int, zone: tzinfo) -> _Offset:
    local = times.to_datetime(moment).astimezone(zone)
    ahead = local.utcoffset() or timedelta()
    return int(ahead.total_seconds()), local.isoformat()[_LOCAL_TIME_LENGTH:]


def _format_each_once(moments: NDArray[np.datetime64], part: slice) -> Column:
    """Return a part of each time's ISO 8601 text, formatting equal times only once."""
    distinct, positions = np.unique(moments.view(np.int64), return_inverse=True)
    texts = distinct.view(moments.dtype).astype(str).tolist()
    return np.array([text[part] for text in texts], object)[positions]
