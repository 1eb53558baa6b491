"""Mending guidance. It has no shards, but each chunk of values has a chunk of stamps as its twin."""

import numpy as np

from jma_ingest.stores.guidance.layout import GuidanceLayout, precedence_table
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.mending.faults import Fault, Loss, Reporter
from jma_ingest.stores.mending.mender import Mender
from jma_ingest.stores.mending.tables import Rows
from jma_ingest.stores.writing.editor import Editor

_RUNS_AT_ONCE = 4
_OLDEST_PRECEDENCE = 1


def mend_guidance(mender: Mender, store: str) -> None:
    for stretch in mender.stretches(store, _RUNS_AT_ONCE):
        with mender.editing(store, GuidanceLayout) as editor:
            _mend_rows(editor, stretch.rows(editor.layout), mender.report)


def _mend_rows(editor: Editor[GuidanceLayout], span: range, report: Reporter) -> None:
    rows, faulty = Rows(editor, span, report), False
    for name, variable in rows.layout.variables.items():
        values, precedences = rows.table(name), rows.table(precedence_table(name))
        values[...], precedences[...] = rows.found[name], rows.found[precedence_table(name)]
        for chunk in rows.absent[name]:
            row, first_lead = chunk[0] - span.start, chunk[1] * rows.arrays[name].chunks[1]
            lost = precedences[row, first_lead:][: rows.arrays[name].chunks[1]]
            # Version 1 leaves out a chunk that is all NaN, so there only damage proves a loss.
            if lost.any() and (rows.layout.version > 1 or editor.storage.read(editor.table(name).key(chunk))):
                report(Fault(editor.table(name).key(chunk), "missing"))
                lead = first_lead + int(np.nonzero(lost)[0][0])
                report(Loss(editor.folder, rows.layout.slot_at(name, (row, lead))))
                lost[...], faulty = 0, True
        known = ~np.isnan(values).all(axis=-1) if "member" in variable.dimensions else ~np.isnan(values)
        precedences[known & (precedences == 0)] = _OLDEST_PRECEDENCE
        by_region = (precedences > 0).any(axis=tuple(range(2, precedences.ndim - 1)))
        rows.table(PRESENT)[...] |= np.expand_dims(by_region, -1)
    rows.write(explained=faulty)
