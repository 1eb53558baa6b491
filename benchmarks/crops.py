"""Time random crops of national radar, as a model's training draws them, with each library that reads it.

Each reader has a process of its own, so that it neither gains nor loses by the memory that another has freed.
"""

import json
import os
import statistics
import subprocess
import sys

import numpy as np

import jma_ingest
from benchmarks import data, national
from benchmarks.measure import header, row

FRAMES, SIDE = 24, 256
CROPS = 60
ROUNDS = 5
RAINY_SHARE = 0.1
"""A crop counts as rainy if it rains on at least this share of its first frame."""

# Each of these scripts defines `read` for the store at `path`.
OURS = """
import jma_ingest
rain = jma_ingest.open_store(path).precipitation_rate
read = lambda crop: rain[crop].values
"""
TENSORSTORE = """
import tensorstore
folder = {"driver": "file", "path": f"{path}/precipitation_rate"}
rain = tensorstore.open({"driver": "zarr3", "kvstore": folder}).result()
read = lambda crop: rain[crop].read().result()
"""
XARRAY = """
import xarray
rain = xarray.open_zarr(path, chunks=None).precipitation_rate
read = lambda crop: rain[crop].values
"""
# The first pass warms the reader up, and gives the checksums by which the readers' values are compared.
_TIMED = """
import json, sys, time, zlib
path, corners, shape = json.load(sys.stdin)
crops = [tuple(slice(at, at + size) for at, size in zip(corner, shape)) for corner in corners]
{reader}
checksums = [zlib.crc32(read(crop).tobytes()) for crop in crops]
cpu, wall = time.process_time(), time.perf_counter()
for crop in crops:
    read(crop)
print(json.dumps([time.process_time() - cpu, time.perf_counter() - wall, checksums]))
"""


def run():
    store = national.weeks(1)
    readers = {f"`open_store`, {name}": (OURS, release) for name, release in data.releases().items()}
    readers |= {"tensorstore": (TENSORSTORE, {}), "`xarray.open_zarr`": (XARRAY, {})}
    header(f"crops of {FRAMES} x {SIDE} x {SIDE}", "reader", "for each CPU-second", "for each second")
    for title, least_rain in (("anywhere on the grid", 0), ("with rain", RAINY_SHARE)):
        compare(title, readers, store, draw_corners(store, least_rain))


def draw_corners(store, least_rain):
    """Return the first time, row and column of some crops, which have rain on that share of their cells."""
    rain = jma_ingest.open_store(store).precipitation_rate
    random = np.random.default_rng(0)
    corners = []
    while len(corners) < CROPS:
        time, top, left = random.integers(np.subtract(rain.shape, (FRAMES, SIDE, SIDE)) + 1).tolist()
        if (rain[time, top : top + SIDE, left : left + SIDE].values > 0).mean() >= least_rain:
            corners.append((time, top, left))
    return corners


def compare(title, readers, store, corners):
    """Print each reader's median rates. They take turns, so that a slow spell hits all of them alike."""
    rounds = [[time_reader(*reader, store, corners) for reader in readers.values()] for _ in range(ROUNDS)]
    expected = rounds[0][0][-1]
    for name, results in zip(readers, zip(*rounds, strict=True), strict=True):
        cpu, wall, checksums = zip(*results, strict=True)
        assert all(found == expected for found in checksums), f"{name} gives other values"
        row(title, name, *(f"{len(corners) / statistics.median(seconds):.0f}" for seconds in (cpu, wall)))


def time_reader(reader, environment, store, corners):
    """Return the CPU time of all threads, the time on the clock, and a checksum of each crop."""
    output = subprocess.check_output(
        [sys.executable, "-c", _TIMED.format(reader=reader)],
        input=json.dumps([str(store), corners, (FRAMES, SIDE, SIDE)]),
        env=os.environ | environment,
        text=True,
    )
    return json.loads(output)
