"""Time national totals and peaks as whole processes, beside xarray with Dask and bare decompression."""

import statistics
import sys
import time

import numpy as np
import xarray as xr
import zstandard

from benchmarks import data, national
from benchmarks.area import basin, printed, save
from benchmarks.long_stores import PLACE, WEEK, radar_years
from benchmarks.measure import header, ingest, median_run, process, row
from benchmarks.peers.rain_totals import ROLLING_ROWS
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.reading.consistent import open_consistently
from tests.deliveries import COMMAND

TOTAL = "--sum", "7d", "--from", "2015-01-08"
PEAK = "--sum", "24h", "--every", "10min", "--peak", "all"
ROUNDS = 5


def run():
    a_week()
    print()
    longer_spans()
    print()
    short_points()


def decompression(store):
    """Return a function that gives the CPU time to decompress the tiles that vary, which are in memory."""
    reader = open_consistently(str(store))
    decompressor = zstandard.ZstdDecompressor()

    def varies(chunk):
        words = np.frombuffer(decompressor.decompress(chunk), np.uint32)
        return (words != words[0]).any()

    tiles = list(range(np.prod(reader.layout.geometry.tiles)))
    frames = (reader.chunks(Slot("precipitation_rate", time), tiles) for time in reader.arrived().tolist())
    chunks = [chunk for frame in frames for chunk in frame if chunk and varies(chunk)]
    print(f"On average {len(chunks) / WEEK:.0f} of a frame's {len(tiles)} tiles vary.\n")

    def cpu_seconds():
        start = time.process_time()
        for chunk in chunks:
            decompressor.decompress(chunk)
        return time.process_time() - start

    return cpu_seconds


def report(title, run, frames=WEEK, note=""):
    row(title, f"{run.seconds:.1f} s", f"{1000 * run.cpu / frames:.1f} ms", f"{run.megabytes:,.0f} MB", note)


def values_in(file):
    """Return the first variable of a file, which has one time."""
    return next(iter(xr.load_dataset(file).data_vars.values())).values.squeeze()


def a_week():
    store, folder = national.weeks(1), data.scratch()
    bare = decompression(store)

    def export(name, *flags, environment=None):
        return ingest("export", store, "-o", folder / name, *flags, environment=environment)

    def peer(question):
        return process(
            sys.executable, "-m", "benchmarks.peers.rain_totals", question, store, folder / "peer.nc"
        )

    export("total.nc", *TOTAL), export("peak.nc", *PEAK)  # These compile the kernels if need be.
    earlier = {name: environment for name, environment in data.releases().items() if environment}
    rounds, earlier_runs = [], {name: [] for name in earlier}
    for number in range(ROUNDS):
        rounds.append((export("total.nc", *TOTAL), export("peak.nc", *PEAK), bare()))
        for name, environment in earlier.items() if number % 2 == 0 else ():
            earlier_runs[name].append(export("earlier.nc", *TOTAL, environment=environment))
            np.testing.assert_array_equal(values_in(folder / "earlier.nc"), values_in(folder / "total.nc"))
    totals, peaks, bare_seconds = zip(*rounds, strict=True)
    total, peak, bare_cpu = median_run(totals), median_run(peaks), statistics.median(bare_seconds)

    header("a national week", "time", "CPU for each frame", "memory", "")
    row("only decompressing", "", f"{1000 * bare_cpu / WEEK:.1f} ms", "", "")
    report("total", total, note=f"{total.cpu / bare_cpu:.1f} x the CPU of decompressing")
    for name, runs in earlier_runs.items():
        report(
            f"total, {name}", other := median_run(runs), note=f"{other.seconds / total.seconds:.1f} x ours"
        )
    report("total, xarray", other := peer("total"), note=f"{other.seconds / total.seconds:.0f} x ours")
    np.testing.assert_allclose(values_in(folder / "peer.nc"), values_in(folder / "total.nc"), rtol=1e-6)
    report("rolling peak", peak, note=f"{peak.seconds / total.seconds:.1f} x the total")
    report(
        "peak, xarray with a loop", other := peer("peak"), note=f"{other.seconds / peak.seconds:.0f} x ours"
    )
    ours = values_in(folder / "peak.nc")
    np.testing.assert_allclose(values_in(folder / "peer.nc"), ours, rtol=1e-6, atol=1e-6)
    part = peer("rolling")
    np.testing.assert_allclose(values_in(folder / "peer.nc"), ours[ROLLING_ROWS], rtol=1e-4, atol=1e-4)
    scale = len(ours) / len(ours[ROLLING_ROWS])
    other = part._replace(seconds=part.seconds * scale, cpu=part.cpu * scale)
    report(
        f"peak, xarray's `rolling` (a part, times {scale:g})",
        other,
        note=f"{other.seconds / peak.seconds:.0f} x ours",
    )


def longer_spans():
    store, folder = national.weeks(10), data.scratch()
    header("longer spans", "time", "CPU for each frame", "memory", "")
    for title, flags in (("total", ("--sum", "all")), ("rolling peak", PEAK)):
        report(
            f"ten national weeks, {title}", ingest("export", store, "-o", folder / "a.nc", *flags), 10 * WEEK
        )
    year = radar_years(1, 240, 320) / "radar_1km.zarr"
    shapes = save(folder / "basin.geojson", basin())
    commands = {
        "at a place": ("point", year, "--lat", PLACE[0], "--lon", PLACE[1]),
        "over a basin": ("area", year, "--shapes", shapes),
        "on 60 x 60 cells": ("export", year, "--box", "35,35.5,140,140.75", "-o", folder / "b.nc"),
    }
    for title, command in commands.items():
        run = median_run([printed(folder / "table", COMMAND, *command, *PEAK) for _ in range(3)])
        row(
            f"a year's rolling peak {title}, from the series",
            f"{run.seconds:.1f} s",
            "",
            f"{run.megabytes:.0f} MB",
            "",
        )


def short_points():
    store, releases = national.weeks(1), data.releases()
    header("`point` over a day", *releases)
    command = "point", store, "--lat", 44, "--lon", 141, "--from", "2015-01-07"
    for title, flags in (("each frame", ()), ("`--sum 1h`", ("--sum", "1h"))):
        rounds = [[ingest(*command, *flags, environment=one) for one in releases.values()] for _ in range(21)]
        row(title, *(f"{median_run(runs).seconds:.2f} s" for runs in zip(*rounds, strict=True)))
