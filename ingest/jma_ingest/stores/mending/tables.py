"""Rewrite some rows of a store's tables. A row is a position on the time axis."""

from dataclasses import replace
from typing import Any, Generic

import numpy as np
from numpy.typing import NDArray

from jma_ingest.errors import DamageError
from jma_ingest.stores.layout.arrays import period_table
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.by_run import PROGRESS
from jma_ingest.stores.mending.faults import Fault, Reporter
from jma_ingest.stores.reading.reader import LayoutType
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.zarr_io.table import Index, Table, chunk_indices


class Rows(Generic[LayoutType]):
    """The same rows of every table are held twice: as they were `found`, and as they should be.

    The rows as they should be start out blank. The caller fills them in through `table`, and then calls
    `write`. Indices count from the first of the rows, and so does the time axis of `layout`.
    """

    def __init__(self, editor: Editor[LayoutType], rows: range, report: Reporter) -> None:
        self._editor = editor
        self._rows = rows
        self._report = report
        axis = editor.layout.time
        span = axis._replace(start=axis.time_at(rows.start), length=len(rows))
        self.layout = replace(editor.layout, time=span)
        self.arrays = {name: array for name, array in editor.arrays.items() if array.role == "table"}
        self.absent = {name: set(forget_damaged(editor.table(name), rows, report)) for name in self.arrays}
        """A chunk of a table counts as absent if it is missing or damaged."""
        self.found = {name: editor.table(name).read(rows.start, rows.stop) for name in self.arrays}
        self._wanted = {name: np.full_like(self.found[name], self.arrays[name].fill) for name in self.arrays}
        if PROGRESS in self.arrays:  # It alone does not follow from the data, and so is kept.
            self._wanted[PROGRESS] = self.found[PROGRESS]

    def table(self, name: str) -> NDArray[Any]:
        """Return a table's rows as they should be, for the caller to fill in."""
        return self._wanted[name]

    def set_period(self, slot: Slot, period: int) -> None:
        self._wanted[period_table(slot.variable)][self.layout.position(slot.time, slot.lead)] = period

    def write(self, explained: bool) -> None:
        """Write the rows as they should be, and report each chunk that changes.

        `explained` means that faults in the data have been reported already. A chunk that merely disagrees
        then needs no report of its own.
        """
        for name, wanted in self._wanted.items():
            table = self._editor.table(name)
            for chunk in table.write(self._rows.start, wanted):
                if chunk in self.absent[name]:
                    self._report(Fault(table.key(chunk), "missing"))
                elif not explained:
                    self._report(Fault(table.key(chunk), "it disagrees with the data"))


def forget_damaged(table: Table, rows: range, report: Reporter) -> list[Index]:
    """Report and blank the damaged chunks of these rows, and return the missing and the damaged ones."""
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
