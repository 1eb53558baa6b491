"""What an operator asks of existing stores: `retry` and `extend`, and choosing stores by name."""

import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from jma_config.settings import Settings
from jma_config.values import SettingsError
from jma_ingest import limits
from jma_ingest.backends import Storage
from jma_ingest.backends.local import sync_path
from jma_ingest.formats.bundles.bundle import in_order_of_time
from jma_ingest.formats.unwrap import signature_of
from jma_ingest.pipeline.outcome import State
from jma_ingest.pipeline.session import Session
from jma_ingest.stores.layout.axis import covering
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.names import main_store_of, product_of, source_of
from jma_ingest.stores.reading.listing import store_names, stores_of
from jma_ingest.stores.writing.rebuild import rebuild
from jma_ingest.zarr_io.metadata import folder_of


def files_in_state(session: Session, *states: State) -> list[str]:
    """Those that still exist, oldest first. The ledger forgets the others."""
    entries = session.ledger.in_states(*states)
    gone = {entry.path for entry in entries if not signature_of(entry.path) and entry.path.parent.is_dir()}
    session.ledger.forget(gone)
    return sorted((str(entry.path) for entry in entries if entry.path not in gone), key=in_order_of_time)


def return_from_quarantine(session: Session, path: Path) -> None:
    """A file that has now been stored goes back to its inbox, where it is treated like any other."""
    entry = session.ledger.entry(path)
    if entry and entry.origin and entry.state is State.STORED and not os.path.lexists(entry.origin):
        with suppress(OSError):  # then it stays where it is, stored all the same
            _copy_to_free_name(path, entry.origin)
            path.unlink()
            session.ledger.moved(path, entry.origin, signature_of(entry.origin) or entry.signature, None)


def _copy_to_free_name(path: Path, name: Path) -> None:
    """A copy, since the quarantine may be on another disk. A correction may take the name meanwhile."""
    partial = name.with_name(f".{name.name}.partial")
    try:
        sync_path(shutil.copy2(path, partial))
        try:
            os.link(partial, name)  # unlike a rename, it replaces nothing
        except OSError:
            if os.path.lexists(name):
                raise
            partial.rename(name)  # where there are no links
        sync_path(name.parent)
    finally:
        partial.unlink(missing_ok=True)


def chosen_products(
    settings: Settings, storage: Storage, names: Collection[str], *, without_store_too: bool = False
) -> frozenset[str]:
    """Those behind the named stores; all if none is named. A held file's store may not exist yet."""
    known = set(map(product_of, store_names(storage)))
    known |= settings.catalog.products.keys() if without_store_too else set()
    given = (Path(name).name.removesuffix(".zarr") for name in names)
    wanted = {main_store_of(name if name in known else source_of(name)) for name in given}
    if unknown := wanted - known:
        raise SettingsError(f"no store called {min(unknown)} in {storage.location}")
    return frozenset(wanted or known)


def chosen_stores(settings: Settings, storage: Storage, names: Collection[str]) -> list[str]:
    """The named stores with their views; all of them if none is named."""
    return stores_of(storage, chosen_products(settings, storage, names))


def extend_to(session: Session, store: str, start: int) -> bool:
    """False if the store starts that early already."""
    with session.workspace.locked([store]):
        stored = read_layout(session.workspace.storage, folder_of(store))
        if stored is None or start >= stored.time.start:
            return False
        axis = covering(stored.time, [start])
        if axis.length > limits.TIME_STEPS:
            raise SettingsError(f"{store} would have more than {limits.TIME_STEPS:,} time steps")
        rebuild(session.workspace, store, stored, replace(stored, time=axis))
        return True
