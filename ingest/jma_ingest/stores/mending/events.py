"""Announce what has been mended, and check the event log itself."""

import numpy as np

from jma_ingest.commit.event_log import EventLog
from jma_ingest.commit.events import EventKind
from jma_ingest.commit.journal import Phase
from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.mending.faults import Fault, Reporter
from jma_ingest.stores.writing.editor import AnyEditor
from jma_ingest.stores.writing.news import event_at_leads


def announce_mended(editor: AnyEditor) -> None:
    """Announce a correction for each frame or run that this editor makes readable again.

    A time that has only lost shards is left out. It gets its event when a delivery has brought them back.
    """
    restored: dict[int, set[int | None]] = {}
    for slot, staged in editor.touched.items():
        if staged:
            restored.setdefault(slot.time, set()).add(slot.lead)
    emptied = {slot.time for slot in editor.touched} - restored.keys()
    for time in sorted(editor.changed_times() - emptied):
        if leads := restored.get(time) or _present_leads(editor, time):
            editor.transaction.announce(event_at_leads(EventKind.CORRECTED, editor.store, time, leads))


def _present_leads(editor: AnyEditor, time: int) -> set[int | None]:
    """Return the leads that are present in a run. A frame that is present has the one lead None."""
    leads = leads_of(editor.layout) or (None,)
    position = editor.layout.time.position(time)
    present = editor.table(PRESENT).read(position, position + 1).reshape(len(leads), -1)
    return {leads[at] for at in np.flatnonzero(present.any(axis=1))}


def mend_event_log(workspace: Workspace, store: str, report: Reporter) -> None:
    """Put an empty segment in the place of each lost one. Readers still find the chain broken there."""
    event_log = EventLog(workspace.storage, store)
    if not workspace.storage.names(event_log.folder):
        return
    suspects = [segment.number for segment in event_log.newest_first(event_log.head()) if segment.is_stand_in]
    with workspace.locked([store]), Transaction(workspace) as transaction:
        head = event_log.head()
        for number in suspects:
            segment = event_log.segment(number, head)
            if not (segment.is_stand_in and head.oldest <= number <= head.number):
                continue
            key = event_log.head_key if number == head.number else event_log.key(number)
            if obstacle := workspace.storage.why_unwritable(key):
                report(Fault(key, obstacle, unmended=True))
            else:
                report(Fault(key, "damaged or missing; readers of its events get a `reset` in their place"))
                transaction.write(Phase.EVENTS, key, segment.encode())
        transaction.include(store)
        transaction.commit()
