"""`open_store` and `read_grib` give the values in a store or in one file."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from jma_config.settings import load_settings
from jma_ingest.api.arguments import PathLike
from jma_ingest.extras import require

if TYPE_CHECKING:
    import xarray

    from jma_ingest.read.grib import GribField
    from jma_ingest.read.stored import Chunks


def open_store(path: PathLike, chunks: "Chunks" = None, bookkeeping: bool = False) -> "xarray.Dataset":
    """Open a store as a lazy xarray dataset.

    The dataset stays right while the store changes, and reads from the store's series where that is faster.
    It does not grow, so open the store again to see later times.

    Parameters
    ----------
    path : path
        This is the store's .zarr folder, on a disk or under "s3://", "http://" or "https://".
    chunks : "auto", int or dict, optional
        With "auto", the variables are Dask arrays whose chunks suit the store. A dict overrides the sizes of
        the dimensions that it names, and a number is used for every dimension. By default Dask is not used.
    bookkeeping : bool, default False
        If true, the arrays over `element`, `site` or `word` are kept. Otherwise they are left out.

    Returns
    -------
    xarray.Dataset
        Values are read only when they are asked for. Times are in UTC, and NaN means missing.

    Raises
    ------
    SettingsError
        There is no store at `path`, the `read` extra is not installed, or `chunks` is given without Dask.
    StoreError
        The store is damaged, is from a newer release, or was not written by jma-ingest. Damage to the values
        is found only when they are read.
    StorageError
        The store cannot be reached or read.

    Examples
    --------
    >>> radar = jma_ingest.open_store("stores/radar_1km.zarr")
    >>> tokyo = radar.precipitation_rate.sel(latitude=35.68, longitude=139.77, method="nearest")
    >>> series = tokyo.to_series()
    """
    require("read", "xarray")
    from jma_ingest.read.stored import open_dataset

    return open_dataset(os.path.expanduser(path), chunks, bookkeeping)


def read_grib(path: PathLike) -> list["GribField"]:
    """Return the fields of a GRIB file, in the order in which the file has them.

    Parameters
    ----------
    path : path
        The file may be plain, compressed or a tar, and may have any name.

    Returns
    -------
    list of GribField
        A field has `variable`, `level` (hPa or None), `member` (or None), `reference_time` and `valid_time`
        (numpy.datetime64, in UTC), `latitude`, `longitude` and `values`. The values are a 2-D float32 array
        from north to south and west to east, with NaN for missing. They are decoded each time they are used.

    Raises
    ------
    DeliveryError
        The file is missing, unreadable, truncated, corrupt, or not GRIB of a kind that can be read. `values`
        raises it too, if the field's data is corrupt or the file has been overwritten since this call.
    SettingsError
        A JMA_INGEST_* variable is wrong, or so is the file that JMA_INGEST_CONFIG names.

    Examples
    --------
    >>> fields = jma_ingest.read_grib("inbox/Z__C_RJTD_20220808000000_RDR_JMAGPV__grib2.tar")
    >>> values = {field.variable: field.values for field in fields}
    """
    from jma_ingest.read.grib import read_fields

    return read_fields(Path(path), load_settings().catalog)
