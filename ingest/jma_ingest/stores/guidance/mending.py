"""Mend a store of guidance.

Such a store has no shards. Each table of values has a twin that holds their precedences, so the two are
checked against each other, and `present` is worked out from the precedences.
"""

import numpy as np

from jma_ingest.stores.completeness.mending import mend_newest_complete_run, mend_progress
from jma_ingest.stores.guidance.layout import GuidanceLayout, precedence_table
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.mending.faults import Fault, Loss, Reporter
from jma_ingest.stores.mending.mender import Mender
from jma_ingest.stores.mending.tables import Rows
from jma_ingest.stores.writing.editor import Editor

_RUNS_AT_ONCE = 4
_OLDEST_PRECEDENCE = 1


def mend_guidance(mender: Mender, store: str) -> None:
    mend_progress(mender, store)
    for stretch in mender.stretches(store, _RUNS_AT_ONCE):
        with mender.editing(store, GuidanceLayout) as editor:
            _mend_rows(editor, stretch.rows(editor.layout), mender.report)
    mend_newest_complete_run(mender, store)


def _mend_rows(editor: Editor[GuidanceLayout], span: range, report: Reporter) -> None:
    rows = Rows(editor, span, report)
    has_losses = False
    for name, variable in rows.layout.variables.items():
        values, precedences = rows.table(name), rows.table(precedence_table(name))
        values[...] = rows.found[name]
        precedences[...] = rows.found[precedence_table(name)]
        if _forget_lost_values(editor, rows, span, name, report):
            has_losses = True
        known = ~np.isnan(values).all(axis=-1) if "member" in variable.dimensions else ~np.isnan(values)
        # A value that has lost its precedence gets the lowest, so that any delivery may replace it.
        precedences[known & (precedences == 0)] = _OLDEST_PRECEDENCE
        by_region = (precedences > 0).any(axis=tuple(range(2, precedences.ndim - 1)))
        rows.table(PRESENT)[...] |= np.expand_dims(by_region, -1)
    rows.write(explained=has_losses)


def _forget_lost_values(
    editor: Editor[GuidanceLayout], rows: Rows[GuidanceLayout], span: range, name: str, report: Reporter
) -> bool:
    """Report a variable's lost chunks and clear their precedences. Say whether there were any."""
    precedences = rows.table(precedence_table(name))
    leads_per_chunk = rows.arrays[name].chunks[1]
    has_losses = False
    for chunk in rows.absent[name]:
        row = chunk[0] - span.start
        first_lead = chunk[1] * leads_per_chunk
        lost = precedences[row, first_lead : first_lead + leads_per_chunk]
        key = editor.table(name).key(chunk)
        # Version 1 leaves out a chunk that is all NaN, so there only damage proves a loss.
        if lost.any() and (rows.layout.version > 1 or editor.storage.read(key)):
            report(Fault(key, "missing"))
            lead = first_lead + int(np.nonzero(lost)[0][0])
            report(Loss(editor.folder, rows.layout.slot_at(name, (row, lead))))
            lost[...] = 0
            has_losses = True
    return has_losses
