"""Open a workspace, and tell it how stores are locked and mended."""

from jma_ingest.backends import Storage
from jma_ingest.commit.workspace import StoreHooks, Workspace
from jma_ingest.stores.mending.whole_store import mend_after_loss
from jma_ingest.stores.names import main_store_of
from jma_ingest.stores.reading.listing import store_names


def workspace_on(storage: Storage, *, mends: bool = True) -> Workspace:
    """Return a workspace for the stores on a storage.

    If a commit has lost files, the workspace mends its stores. A caller that is about to mend all stores
    itself can turn that off with `mends=False`.
    """
    return Workspace(storage, StoreHooks(main_store_of, store_names, mend_after_loss if mends else _leave))


def _leave(workspace: Workspace, store: str) -> None:
    """Leave a store unmended."""
