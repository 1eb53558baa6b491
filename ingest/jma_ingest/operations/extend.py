"""`extend` makes a store's time axis start earlier."""

from dataclasses import replace

from jma_config.values import SettingsError
from jma_ingest import limits
from jma_ingest.pipeline.session import Session
from jma_ingest.stores.layout.axis import covering
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.writing.rebuild import rebuild
from jma_ingest.zarr_io.metadata import folder_of


def extend_to(session: Session, store: str, start: int) -> bool:
    """Rebuild a store so that its time axis reaches back to `start`, and say whether it was rebuilt.

    Nothing is done if the store does not exist, or starts that early already.
    """
    with session.workspace.locked([store]):
        stored = read_layout(session.workspace.storage, folder_of(store))
        if stored is None or start >= stored.time.start:
            return False
        axis = covering(stored.time, [start])
        if axis.length > limits.TIME_STEPS:
            raise SettingsError(f"{store} would have more than {limits.TIME_STEPS:,} time steps")
        rebuild(session.workspace, store, stored, replace(stored, time=axis))
        return True
