"""Time reads with plain xarray, from the chunks that we chose and from others that we could have."""

import shutil
from datetime import timedelta
from unittest import mock

import numpy as np
import xarray as xr
import zarr

import jma_ingest
from benchmarks import data
from benchmarks.measure import header, race, row
from jma_ingest.plan import geometry
from jma_ingest.synthetic import generate
from tests.deliveries import RUN, hours, retimed

HOKKAIDO_CITY = {"latitude": slice(43.2, 42.9), "longitude": slice(141.1, 141.5)}


def run():
    radar()
    print()
    ensemble()
    print()
    with_dask()


def size_of(folder):
    return f"{sum(path.stat().st_size for path in folder.rglob('*') if path.is_file()) / 1e6:.1f} MB"


def measure(title, folder, *reads):
    row(title, *(f"{1000 * time:,.0f} ms" for time in race(*reads, rounds=5)), size_of(folder))


def radar():
    header("radar chunks", "newest frame", "a city over a day", "size of a day")
    for tile in ((120, 160), (240, 320), (480, 640)):
        title = f"{tile[0]} x {tile[1]}" + " (ours)" * (tile == geometry._RADAR_TILE)
        with mock.patch.object(geometry, "_RADAR_TILE", tile):
            jma_ingest.load(data.radar_days(1), stores := data.scratch())
        rain = xr.open_zarr(stores / "radar_1km.zarr", chunks=None).precipitation_rate
        reads = (lambda rain=rain: rain[-1].values), (lambda rain=rain: rain.sel(HOKKAIDO_CITY).values)
        measure(title, stores / "radar_1km.zarr/precipitation_rate", *reads)


def ensemble():
    def make(folder):
        generate(
            "epsg_global",
            RUN,
            folder,
            leads=hours(*range(0, 265, 6)),
            members=range(-25, 26),
            codes=[(0, 3, 1)],
        )

    header(
        "global ensemble chunks (members x rows x columns)",
        "one member's map",
        "all members at a point, 45 leads",
        "size",
    )
    jma_ingest.load(data.kept("epsg_global_run", make), stores := data.scratch())
    ours = zarr.open_array(stores / "epsg_global.zarr/sea_level_pressure")
    for chunks in (ours.chunks[2:], (51, 25, 24), (1, 145, 288)):
        store = stores / "epsg_global.zarr"
        if chunks != ours.chunks[2:]:
            store = shutil.copytree(store, data.scratch() / "other.zarr")
            shards = (
                1,
                1,
                *(-(-size // chunk) * chunk for size, chunk in zip(ours.shape[2:], chunks, strict=True)),
            )
            layout = {
                "chunks": (1, 1, *chunks),
                "shards": shards,
                "compressors": ours.compressors,
                "overwrite": True,
            }
            labels = {"dimension_names": ours.metadata.dimension_names, "fill_value": np.nan}
            zarr.create_array(store / "sea_level_pressure", shape=ours.shape, dtype="f4", **layout, **labels)[
                0, :45
            ] = ours[0, :45]
        field = xr.open_zarr(store, chunks=None, consolidated=False).sea_level_pressure[0, :45]
        title = " x ".join(map(str, chunks)) + " (ours)" * (chunks == ours.chunks[2:])
        measure(
            title,
            store / "sea_level_pressure",
            lambda f=field: f[10, 30].values,
            lambda f=field: f[..., 43, 112].values,
        )


def with_dask():
    header("open a store one year long and read its newest frame", "time")
    ends = [retimed(data.radar_frame(), RUN - timedelta(days=days), data.scratch()) for days in (0, 365)]
    jma_ingest.load(ends, stores := data.scratch())
    for title, chunks in (
        ("without Dask, or `chunks=None`", None),
        ('`chunks="auto"`', "auto"),
        ("Dask's default", {}),
    ):
        (time,) = race(
            lambda c=chunks: xr.open_zarr(stores / "radar_1km.zarr", chunks=c).precipitation_rate[-1].values,
            rounds=1,
        )
        row(title, f"{time:.2f} s")
