"""Tables as CSV, made a column at a time: ten years are half a million rows."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import timedelta, tzinfo
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from jma_ingest import times
from jma_ingest.stores.reading.values import Times
from jma_ingest.text import printable
from jma_kernels.types import Floats

Column = NDArray[np.object_]


def write_rows(out: TextIO, columns: Sequence[Column]) -> None:
    """Each is one column of cells, or several side by side."""
    parts = [
        column.tolist() if column.ndim == 1 else list(map(",".join, column.tolist())) for column in columns
    ]
    if parts[0]:
        out.write("\n".join(map(",".join, zip(*parts, strict=True))) + "\n")


def text_cells(texts: Iterable[str]) -> Column:
    """Spreadsheets would run a cell that looks like a formula."""
    cells = []
    for text in texts:
        csv.writer(line := io.StringIO(), lineterminator="").writerow(
            ["'" * text.startswith(("=", "+", "-", "@")) + printable(text), ""]
        )
        cells.append(line.getvalue()[:-1])
    return np.array(cells, object)


def number_cells(values: Floats) -> Column:
    """The shortest text that reads back as the same float32; empty for NaN."""
    words, places = np.unique(np.ascontiguousarray(values).view(np.uint32), return_inverse=True)
    texts = np.array(["" if number != number else str(number) for number in words.view(np.float32)], object)
    return (
        texts[places].reshape(values.shape)[..., 0]
        if values.shape[-1] == 1
        else texts[places].reshape(values.shape)
    )


def time_cells(moments: Times, zone: tzinfo) -> Column:
    """ISO 8601 with the zone's offset, looked up for each day, or for each time on a day that it changes."""

    def offset(moment: int) -> tuple[int, str]:
        local = times.to_datetime(moment).astimezone(zone)
        return int((local.utcoffset() or timedelta()).total_seconds()), local.isoformat()[19:]

    days, day_of = np.unique(moments // times.DAY * times.DAY, return_inverse=True)
    found = [offset(day) for day in days.tolist()]
    for number, day in enumerate(days.tolist()):
        if offset(day + times.DAY - 1) != found[number]:
            for at in np.flatnonzero(day_of == number):
                found.append(offset(int(moments[at])))
                day_of[at] = len(found) - 1
    seconds, suffixes = zip(*found, strict=True)
    date, clock = np.divmod(moments + np.array(seconds)[day_of], times.DAY)
    cells: Any = _each_once(date.astype("M8[D]"), slice(None)) + _each_once(
        clock.astype("M8[s]"), slice(10, None)
    )
    return np.asarray(cells + np.array(suffixes, object)[day_of])


def _each_once(moments: NDArray[np.datetime64], part: slice) -> Column:
    distinct, places = np.unique(moments.view(np.int64), return_inverse=True)
    return np.array([text[part] for text in distinct.view(moments.dtype).astype(str).tolist()], object)[
        places
    ]
