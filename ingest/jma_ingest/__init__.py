"""Turn the Japan Meteorological Agency's deliveries into Zarr stores."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jma_ingest.api import load, open_store, read_events, read_grib

__all__ = ["load", "open_store", "read_events", "read_grib"]


def __getattr__(name: str) -> Any:
    """Import the public functions on first use, so that the command line starts quickly."""
    if name in __all__:
        return getattr(import_module("jma_ingest.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
