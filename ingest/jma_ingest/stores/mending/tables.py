"""Rewriting some rows of a store's tables."""

from dataclasses import replace
from typing import Any, Generic

import numpy as np
from numpy.typing import NDArray

from jma_ingest.errors import DamageError
from jma_ingest.stores.layout.arrays import period_table
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.mending.faults import Fault, Reporter
from jma_ingest.stores.reading.reader import LayoutType
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.zarr_io.table import Index, Table, chunk_indices


class Rows(Generic[LayoutType]):
    """The tables over a span, as found and as they should be. Indices count from the span's start."""

    def __init__(self, editor: Editor[LayoutType], rows: range, report: Reporter) -> None:
        self._editor, self._rows, self._report = editor, rows, report
        axis = editor.layout.time
        span = axis._replace(start=axis.time_at(rows.start), length=len(rows))
        self.layout = replace(editor.layout, time=span)
        self.arrays = {name: array for name, array in editor.arrays.items() if array.role == "table"}
        self.absent = {name: set(forget_damaged(editor.table(name), rows, report)) for name in self.arrays}
        """The chunks that are missing or damaged."""
        self.found = {name: editor.table(name).read(rows.start, rows.stop) for name in self.arrays}
        self._wanted = {name: np.full_like(self.found[name], self.arrays[name].fill) for name in self.arrays}

    def table(self, name: str) -> NDArray[Any]:
        return self._wanted[name]

    def set_period(self, slot: Slot, period: int) -> None:
        self._wanted[period_table(slot.variable)][self.layout.position(slot.time, slot.lead)] = period

    def write(self, explained: bool) -> None:
        """`explained`: shards were at fault, and the tables need no lines of their own."""
        for name, wanted in self._wanted.items():
            table = self._editor.table(name)
            for chunk in table.write(self._rows.start, wanted):
                if chunk in self.absent[name]:
                    self._report(Fault(table.key(chunk), "missing"))
                elif not explained:
                    self._report(Fault(table.key(chunk), "it disagrees with the data"))


def forget_damaged(table: Table, rows: range, report: Reporter) -> list[Index]:
    """Returns the chunks of these rows that are missing or damaged."""
    absent = []
    for chunk in chunk_indices(table.array, rows.start, rows.stop):
        try:
            if table.load(chunk) is None:
                absent.append(chunk)
        except DamageError as error:
            report(Fault(error.key, error.cause))
            table.start_afresh(chunk)
            absent.append(chunk)
    return absent
