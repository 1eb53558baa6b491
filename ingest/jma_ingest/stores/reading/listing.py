"""Find out which stores there are, and which shards a store has, by listing folders."""

from collections.abc import Collection
from contextlib import suppress

from jma_ingest.backends import Storage
from jma_ingest.errors import StorageError
from jma_ingest.stores.layout.base import Layout, Slot
from jma_ingest.stores.layout.files import LAYOUT, SPARE_LAYOUT, is_foreign, parse_layout
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.names import SERIES_SUFFIX, product_of, source_of
from jma_ingest.stores.series.layout import SeriesLayout
from jma_ingest.zarr_io.metadata import folder_of


def folder_names(storage: Storage) -> list[str]:
    """Return the names of all our stores, series included."""
    return [name for name in _zarr_names(storage) if not _is_known_as_foreign(storage, name)]


def foreign_names(storage: Storage) -> list[str]:
    """Return the names of the Zarr stores that other programs have put among ours."""
    return [name for name in _zarr_names(storage) if _is_known_as_foreign(storage, name)]


def _is_known_as_foreign(storage: Storage, name: str) -> bool:
    with suppress(StorageError):  # A store that cannot be read is listed, and whoever opens it reports that.
        return is_foreign(storage, folder_of(name))
    return False


def _zarr_names(storage: Storage) -> list[str]:
    folders = [*storage.names(""), *(f"test/{name}" for name in storage.names("test"))]
    return sorted(folder.removesuffix(".zarr") for folder in folders if folder.endswith(".zarr"))


def store_names(storage: Storage) -> list[str]:
    """Return the names of all stores but the series."""
    return [name for name in folder_names(storage) if not is_series(storage, name)]


def stores_of(storage: Storage, products: Collection[str]) -> list[str]:
    """Return the names of these products' stores and `_latest` views."""
    return [store for store in store_names(storage) if product_of(store) in products]


def is_series(storage: Storage, store: str) -> bool:
    """Say whether a store is a series. The name cannot tell, since a product's may end in `_series`."""
    if not store.endswith(SERIES_SUFFIX):
        return False
    for key in (LAYOUT, SPARE_LAYOUT):
        if layout := parse_layout(storage.read(f"{folder_of(store)}/{key}") or b""):
            return isinstance(layout, SeriesLayout)
    if storage.is_web_server or is_foreign(storage, folder_of(store)):  # What follows needs listings.
        return False
    # Both copies of its layout are damaged. It is taken for a series if it has a source beside it.
    return all(storage.names(folder_of(name)) for name in (store, source_of(store)))


def stored_slots(storage: Storage, folder: str, layout: Layout) -> list[Slot]:
    """Return the slot of every shard file in a store, whether or not its tables list that shard."""
    if not isinstance(layout, GriddedLayout):
        return []
    slots = (
        layout.slot_of(variable, name)
        for variable in layout.variables
        for name in storage.names(f"{folder}/{variable}")
    )
    return [slot for slot in slots if slot]
