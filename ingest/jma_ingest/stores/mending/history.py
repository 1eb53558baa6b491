"""Check the files of a store's history of corrections."""

from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import DamageError
from jma_ingest.stores.corrections.history import History
from jma_ingest.stores.mending.faults import Fault, Reporter


def mend_history(workspace: Workspace, store: str, report: Reporter) -> None:
    """Remove each damaged file of the history, so that deliveries can go on. It cannot be made again."""
    history = History(workspace.storage, store)
    for key in history.files():
        try:
            history.read(key)
        except DamageError:
            report(Fault(key, "damaged; without it, reading that day's files again could undo a correction"))
            with workspace.locked([store]):
                workspace.storage.remove([key])
