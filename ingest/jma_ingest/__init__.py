"""Turns the Japan Meteorological Agency's deliveries into Zarr stores."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jma_ingest.api import load, read_grib

__all__ = ["load", "read_grib"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that commands which decode nothing start without Numba.
    if name in __all__:
        return getattr(import_module("jma_ingest.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
