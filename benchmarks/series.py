"""Time long reads at one place, from the series and from the frames, and measure what a series costs."""

import os
from contextlib import contextmanager
from datetime import timedelta

import numpy as np
import xarray as xr

import jma_ingest
from benchmarks import data
from benchmarks.long_stores import PLACE, START, WEEK, msm_year, radar_week, radar_years
from benchmarks.measure import header, ingest, row, seconds
from jma_ingest.synthetic import generate
from tests.deliveries import RUN, hours, retimed

NEAREST = {"latitude": PLACE[0], "longitude": PLACE[1], "method": "nearest"}


def run():
    reading()
    print()
    building()


def evict(stores):
    """Drop the stores' files from the page cache. Names and inodes stay, as only root can drop those."""
    os.sync()
    for folder, _, names in os.walk(stores):
        for name in names:
            os.posix_fadvise(file := os.open(f"{folder}/{name}", os.O_RDONLY), 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(file)


@contextmanager
def without_series(stores):
    (series,) = stores.glob("*_series.zarr")
    aside = series.rename(series.with_suffix(".aside"))
    try:
        yield
    finally:
        aside.rename(series)


def cold_and_warm(stores, read, rounds=3):
    evict(stores)
    return read(), float(np.median([read() for _ in range(rounds)]))


def compare(title, series, frames=None):
    cells = [f"{time:.2f} s" for time in (*series, *(frames or ()))]
    ratios = ", ".join(f"{slow / quick:.0f} x" for quick, slow in zip(series, frames or (), strict=False))
    row(title, *cells, *[""] * (4 - len(cells)), ratios)


def reading():
    year, decade, msm = radar_years(1, 240, 320), radar_years(10, 40, 40), msm_year()
    header("one place", "series, cold", "series, warm", "frames, cold", "frames, warm", "ratios")
    found = {}

    def plain(name):
        def read():
            found[name] = xr.open_zarr(year / name, chunks=None).precipitation_rate.sel(**NEAREST).values

        return lambda: seconds(read)

    plain("radar_1km_series.zarr")()  # Read once first, so that importing zarr is not timed.
    series = cold_and_warm(year, plain("radar_1km_series.zarr"))
    compare("a year of radar, plain xarray", series, cold_and_warm(year, plain("radar_1km.zarr"), 1))
    assert found["radar_1km_series.zarr"].tobytes() == found["radar_1km.zarr"][: 52 * WEEK].tobytes()

    def point(store):
        return lambda: ingest("point", store, "--lat", PLACE[0], "--lon", PLACE[1]).seconds

    for title, store, both in (
        ("a year of radar", year / "radar_1km.zarr", True),
        ("ten years of radar", decade / "radar_1km.zarr", False),
        ("a year of MSM, 12 variables", msm / "msm_surface_latest.zarr", True),
    ):
        series = cold_and_warm(store.parent, point(store))
        with without_series(store.parent):
            compare(
                f"{title}, `point`", series, cold_and_warm(store.parent, point(store), 1) if both else None
            )

    def opened(read, store, **options):
        return lambda: seconds(lambda: read(jma_ingest.open_store(store, **options)))

    at_place = opened(lambda dataset: dataset.sel(**NEAREST).load(), msm / "msm_surface_latest.zarr")
    compare("a year of MSM, 12 variables, `open_store`", cold_and_warm(msm, at_place))
    ends = [retimed(data.radar_frame(), RUN.replace(year=year), data.scratch()) for year in (2014, 2024)]
    jma_ingest.load(ends, national := data.scratch())
    frame = opened(
        lambda dataset: dataset.precipitation_rate[-1].values, national / "radar_1km.zarr", chunks="auto"
    )
    frame()  # Read once first, so that importing Dask is not timed.
    compare(
        'not a place: open ten national years with `chunks="auto"`, and read a frame',
        cold_and_warm(national, frame),
    )


def size_of(store):
    return sum(path.stat().st_size for path in store.rglob("*") if path.is_file())


def building():
    header(
        "building a week", "CPU of the load", "CPU of the build", "ratio", "memory", "disk against the frames"
    )

    def measure(title, name, *load, sizes=True):
        loaded = ingest("load", *load, "--stores", stores := data.scratch())
        built = ingest("series", name.removesuffix("_latest"), "--stores", stores)
        disk = size_of(stores / f"{name}_series.zarr") / size_of(stores / f"{name}.zarr")
        cpu = f"{loaded.cpu:.1f} s", f"{built.cpu:.1f} s", f"{built.cpu / loaded.cpu:.1f} x"
        row(title, *cpu, f"{built.megabytes:.0f} MB", f"{disk:.2f} x" if sizes else "")
        data.clear()

    def national(folder):
        for step in range(WEEK):
            retimed(data.radar_frame(), START + timedelta(minutes=10 * step), folder)

    measure("national radar, one frame repeated", "radar_1km", data.kept("radar_week", national), sizes=False)
    for title, drifting in (("drifting rain", True), ("unrelated cuts of rain", False)):
        settings = radar_week(week := data.scratch() / "week", 240, 320, drifting)
        measure(f"one radar tile, {title}", "radar_1km", week, "--config", settings)

    def msm(folder):
        for first in range(0, 168, 24):
            generate("msm_surface", START + timedelta(hours=first), folder, leads=hours(*range(24)))

    measure("MSM surface, generated", "msm_surface_latest", data.kept("msm_week", msm))
