"""Check that the existing stores and the ledger can be used, and that the settings agree with the stores."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from jma_config.catalog import Product
from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.commit.workspace import store_lock
from jma_ingest.daemon.checks.folders import why_not_all_writable
from jma_ingest.daemon.checks.problems import Problem, Severity
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.pipeline.ledger.database import version_of
from jma_ingest.pipeline.ledger.ledger import state_folder
from jma_ingest.plan.geometry import disagreements
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.layout.files import LAYOUT_TYPES, read_layout
from jma_ingest.stores.names import main_store_of, product_of, source_of
from jma_ingest.zarr_io.metadata import folder_of

_FOR_TEST_DATA = {Severity.FATAL: Severity.IMPAIRING, Severity.UNREACHABLE: Severity.DAMAGE}
"""A store under `test/` must not keep the real data out, so its problems count for less."""


def check_stores(settings: Settings, storage: Storage) -> Iterator[Problem]:
    """Check the stores of the selected products, with their views and series."""
    return _check_stores_in("", settings.products(), storage)


def _check_stores_in(prefix: str, products: dict[str, Product], storage: Storage) -> Iterator[Problem]:
    try:
        names = storage.names(prefix.rstrip("/"))
    except StorageError as error:
        yield Problem(Severity.UNREACHABLE, str(error))
        return
    if not prefix and "test" in names:
        for severity, message in _check_stores_in("test/", products, storage):
            yield Problem(_FOR_TEST_DATA.get(severity, severity), message)
    for name in sorted(name.removesuffix(".zarr") for name in names if name.endswith(".zarr")):
        if name in products:
            yield from _check_store(storage, prefix + name, products[name])
        elif product_of(name) in products or product_of(source_of(name)) in products:
            yield from _check_store(storage, prefix + name, None)


def _check_store(storage: Storage, store: str, product: Product | None) -> Iterator[Problem]:
    """Check one store. A view or a series has no `product`, since it follows its source in all things."""
    try:
        layout = _layout_despite_writers(storage, store)
    except StoreError as error:
        yield Problem(Severity.DAMAGE, str(error))
        return
    except StorageError as error:
        yield Problem(Severity.UNREACHABLE if product else Severity.DAMAGE, str(error))
        return
    if layout and product:
        for message in disagreements(store, product, layout):
            yield Problem(Severity.FATAL, message)
        if not isinstance(layout, LAYOUT_TYPES[product.kind]):
            message = f"{store} was created with another kind; restore that setting, or use new stores"
            yield Problem(Severity.IMPAIRING, message)
    if storage.is_local:
        folder = folder_of(store)
        if cause := why_not_all_writable(Path(storage.location), folder, f"{folder}/*/"):
            yield Problem(Severity.IMPAIRING, f"stores: {cause}")


def _layout_despite_writers(storage: Storage, store: str) -> Layout | None:
    """Return a store's layout. If it seems damaged, wait for any writer, which may be halfway, and retry."""
    try:
        return read_layout(storage, folder_of(store))
    except StoreError:
        with storage.lock_to_read(store_lock(main_store_of(store))):
            return read_layout(storage, folder_of(store))


def check_ledger(settings: Settings, storage: Storage) -> Iterator[Problem]:
    """Check that the ledger, if there is one, is a database that this release knows."""
    path = state_folder(settings, storage) / "ledger.sqlite"
    try:
        # Even a read-only connection writes to SQLite's shared memory file, unless it is also immutable.
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro&immutable=1", uri=True)) as connection:
            version_of(connection, path)
    except StoreError as error:
        yield Problem(Severity.DAMAGE, str(error))
    except sqlite3.DatabaseError as error:
        # A missing file is no problem, and `check_folders` reports one that may not be opened. A ledger that
        # is in use can seem malformed to an immutable connection, so only its header is believed.
        if error.sqlite_errorcode == sqlite3.SQLITE_NOTADB:
            yield Problem(Severity.DAMAGE, f"{path}: {error}; delete the ledger, and it is rebuilt")
