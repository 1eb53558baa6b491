"""Turn the Japan Meteorological Agency's radar and forecast files into Zarr stores, and read them.

To get data into stores:

    fetch        Download files from an archive, and load them as they come.
    load         Load files, folders, zips or tars that you have.

To ask questions of it, such as totals, peaks and chances:

    point        Get the series at one place or at many.
    area         Get the mean over each basin or other polygon.
    grid         Get maps, as a lazy dataset.

To read it as it is stored:

    open_store   Open a store as a lazy xarray dataset.
    read_events  Learn when a frame is readable or a run is complete.
    read_grib    Read the fields of one GRIB file, without a store.

For example:

    import jma_ingest

    jma_ingest.fetch("radar_1km", start="2019-10-12T12:00", end="2019-10-12T13:00", stores="stores")
    jma_ingest.point("stores/radar_1km.zarr", lat=35.68, lon=139.77, sum="1h", time="latest")

Times are in UTC unless they name a zone. A wrong argument or setting raises SettingsError, and each function
lists what else it raises. Nothing is printed; messages go to the logger "jma_ingest". Only the names in
`__all__` are public. The command `jma-ingest --help` shows the rest, such as the daemon.
"""

from importlib import import_module
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from jma_ingest.api import (
        BusyError,
        CursorError,
        DeliveryError,
        FetchResult,
        SettingsError,
        StorageError,
        StoreError,
        UnavailableError,
        area,
        fetch,
        grid,
        load,
        open_store,
        point,
        read_events,
        read_grib,
    )

    __version__: str
else:
    # A type checker that saw `__getattr__` would accept any name, even a misspelt one.

    def __getattr__(name: str) -> object:
        """Import a public name on first use, so that the command line starts quickly."""
        if name == "__version__":
            return import_module("jma_ingest.version").release()
        if name in __all__:
            return getattr(import_module("jma_ingest.api"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        """List the public names, which `help` and completion would not find before their first use."""
        return [*__all__, "__version__"]
