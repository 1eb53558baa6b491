"""Check what a user asks of `events`, and open a follower for it."""

import logging
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from jma_config.settings import Settings
from jma_config.values import SettingsError
from jma_ingest.backends import Storage, open_existing, open_storage
from jma_ingest.commit.event_log import stores_with_logs
from jma_ingest.commit.events import EventKind
from jma_ingest.operations.events.follower import Follower, Request
from jma_ingest.stores.names import main_store_of, product_of, source_of
from jma_ingest.stores.reading.listing import store_names

log = logging.getLogger(__name__)


def open_follower(
    settings: Settings, request: Request, should_stop: Callable[[], bool] = lambda: False
) -> Follower:
    """Return a follower of the stores that the settings name. Raise SettingsError for a wrong request."""
    try:
        storage = open_existing(settings.required_stores())
    except SettingsError as error:
        if not request.follow:
            raise
        storage = open_storage(settings.required_stores())  # The follower may start before the daemon.
        log.warning("%s; waiting for it", error)
    return Follower(storage, checked_request(settings, storage, request), should_stop)


def checked_request(settings: Settings, storage: Storage, request: Request) -> Request:
    """Return the request with the stores whose logs it needs. Raise SettingsError if it is wrong."""
    if unknown := set(request.kinds).difference(EventKind):
        raise SettingsError(f"no kind of event is called {min(unknown)}; choose from {', '.join(EventKind)}")
    return replace(request, stores=_main_stores(settings, storage, request.stores))


def _main_stores(settings: Settings, storage: Storage, names: Collection[str]) -> list[str]:
    """Return the stores whose logs have the events of the named ones, which need not exist yet."""
    if not names:
        return []
    known = {*settings.catalog.products, *map(product_of, store_names(storage) + stores_with_logs(storage))}
    stores = set()
    for name in names:
        path = Path(name)
        given = path.name.removesuffix(".zarr")
        product = main_store_of(given if given in known else source_of(given))
        if product not in known:
            raise SettingsError(
                f"no store or product is called {given}; for a product of your own, give --config"
            )
        stores.add(f"test/{product}" if path.parts[:-1] == ("test",) else product)
    return sorted(stores)
