"""Opening a workspace that knows how stores are locked and mended."""

from jma_ingest.backends import Storage
from jma_ingest.commit.workspace import StoreRules, Workspace
from jma_ingest.stores.mending.whole_store import mend_after_loss
from jma_ingest.stores.names import main_store_of
from jma_ingest.stores.reading.listing import store_names


def workspace_on(storage: Storage, *, mends: bool = True) -> Workspace:
    """Return a workspace for the stores on a storage.

    Without `mends`, it leaves a store whose commit has lost files as it is, for a caller that mends all stores.
    """
    return Workspace(storage, StoreRules(main_store_of, store_names, mend_after_loss if mends else _leave))


def _leave(workspace: Workspace, store: str) -> None:
    """Leave a store unmended."""
