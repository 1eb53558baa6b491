"""Gather the public names, which `jma_ingest` passes on.

The functions import what they need only when called, so that a program starts quickly.
"""

from jma_config.values import SettingsError
from jma_ingest.api.asking import area, grid, point
from jma_ingest.api.events import read_events
from jma_ingest.api.fetching import FetchResult, fetch
from jma_ingest.api.loading import load
from jma_ingest.api.reading import open_store, read_grib
from jma_ingest.errors import (
    BusyError,
    CursorError,
    DeliveryError,
    StorageError,
    StoreError,
    UnavailableError,
)

__all__ = [
    "BusyError",
    "CursorError",
    "DeliveryError",
    "FetchResult",
    "SettingsError",
    "StorageError",
    "StoreError",
    "UnavailableError",
    "area",
    "fetch",
    "grid",
    "load",
    "open_store",
    "point",
    "read_events",
    "read_grib",
]
