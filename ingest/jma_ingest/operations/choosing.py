"""Turn the names on a command line into the products and stores that they stand for."""

from collections.abc import Collection
from pathlib import Path

from jma_config.settings import Settings
from jma_config.values import SettingsError
from jma_ingest.backends import Storage
from jma_ingest.stores.names import main_store_of, product_of, source_of
from jma_ingest.stores.reading.listing import store_names, stores_of


def chosen_products(
    settings: Settings, storage: Storage, names: Collection[str], *, without_store_too: bool = False
) -> frozenset[str]:
    """Return the products of the named stores, or of all stores if none is named.

    With `without_store_too`, every product in the catalog counts, because the store of a held file may not
    exist yet. Raise SettingsError if a name is unknown.
    """
    known = set(map(product_of, store_names(storage)))
    if without_store_too:
        known.update(settings.catalog.products)
    given = (Path(name).name.removesuffix(".zarr") for name in names)
    wanted = {main_store_of(name if name in known else source_of(name)) for name in given}
    if unknown := wanted - known:
        raise SettingsError(f"no store called {min(unknown)} in {storage.location}")
    return frozenset(wanted or known)


def chosen_stores(settings: Settings, storage: Storage, names: Collection[str]) -> list[str]:
    """Return the named stores with their `_latest` views, or all stores if none is named."""
    return stores_of(storage, chosen_products(settings, storage, names))
