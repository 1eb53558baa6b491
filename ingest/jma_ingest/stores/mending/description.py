"""Mend the files that describe a store: its layout, its Zarr metadata and its coordinates."""

import json
from contextlib import suppress
from dataclasses import replace

from jma_ingest.backends import Storage
from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import DamageError, ForeignStoreError
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.layout.files import LAYOUT, SPARE_LAYOUT, is_foreign, parse_layout, read_layout
from jma_ingest.stores.mending.faults import Fault, Reporter
from jma_ingest.stores.names import main_store_of
from jma_ingest.stores.writing.description import describing_files
from jma_ingest.zarr_io.checksum import without_checksum
from jma_ingest.zarr_io.compression import unpacked
from jma_ingest.zarr_io.metadata import METADATA_FILE, folder_of


def mend_description(workspace: Workspace, store: str, report: Reporter) -> Layout | None:
    """Write again any describing file that is missing or damaged, and return the store's layout.

    Return None if there is no such store of ours, or if no copy of its layout is left.
    """
    storage, folder = workspace.storage, folder_of(store)
    if is_foreign(storage, folder):
        return None
    with workspace.locked([store]), Transaction(workspace) as transaction:
        if (layout := _surviving_layout(storage, folder)) is None:
            if storage.names(folder):
                if store == main_store_of(store):
                    remedy = "move it away and `load` its deliveries"
                else:
                    remedy = "delete it and repair again"
                report(Fault(f"{folder}/{LAYOUT}", f"the store has no layout left; {remedy}", unmended=True))
            return None
        for phase, name, expected in describing_files(None, layout):
            key = f"{folder}/{name}"
            found = storage.read(key)
            if found is None or not _has_same_content(name, found, expected, layout):
                report(Fault(key, "missing" if found is None else "damaged"))
                transaction.write(phase, key, expected)
        transaction.include(store)
        transaction.commit()
    return layout


def has_layout(storage: Storage, store: str) -> bool:
    """Say whether a store exists and can be opened. Ask this once its description has been mended."""
    with suppress(DamageError, ForeignStoreError):
        return read_layout(storage, folder_of(store)) is not None
    return False


def _surviving_layout(storage: Storage, folder: str) -> Layout | None:
    """Return the layout from whichever copy of it is sound, or None if none is.

    If only the spare copy is left, the length of the time axis is taken from an array's metadata.
    """
    with suppress(DamageError):  # A newer format raises another error, so that the store is left alone.
        if layout := read_layout(storage, folder):
            return layout
    if layout := parse_layout(storage.read(f"{folder}/{LAYOUT}") or b""):
        return layout
    if spare := parse_layout(storage.read(f"{folder}/{SPARE_LAYOUT}") or b""):
        for array in ("present", spare.time_dimensions[0]):
            with suppress(ValueError, KeyError, TypeError):
                length = json.loads(storage.read(f"{folder}/{array}/{METADATA_FILE}") or b"")["shape"][0]
                return replace(spare, time=spare.time._replace(length=int(length)))
    return None


def _has_same_content(name: str, found: bytes, expected: bytes, layout: Layout) -> bool:
    """Say whether a file has the expected content, which another release or zstd may put in other bytes."""
    if found == expected:
        return True
    if name in (LAYOUT, SPARE_LAYOUT):
        return parse_layout(found) == parse_layout(expected)
    if name.endswith(METADATA_FILE):
        return False
    if layout.version > 1:
        found = without_checksum(found) or b""
        expected = without_checksum(expected) or b""
    return unpacked(found) == unpacked(expected)
