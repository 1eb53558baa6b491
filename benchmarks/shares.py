"""Measure where a load's time goes, and how far the load is from compression alone on two cores."""

import os
import threading
import time
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import jma_ingest
from benchmarks import data
from benchmarks.measure import header, ingest, median_run, row, seconds
from jma_ingest.backends.local import LocalStorage
from jma_ingest.pipeline import decoding, route
from jma_ingest.zarr_io import tiling
from jma_kernels.warm import warm_kernels

STEPS = {
    "decode": [(decoding, "paint"), (decoding, "decode_runs")],
    "tiling": [
        (tiling.Tiles, "__init__"),
        (tiling.Tiles, "paint"),
        (tiling, "cut_tile"),
        (tiling, "split_tile_row"),
    ],
    "compression": [(tiling, "compress_zstd_tiles"), (tiling, "compress_blosc_tiles")],
    "I/O": [
        (route, "decode_and_stage"),  # What this spends outside the steps above is the writing of its shard.
        *((LocalStorage, name) for name in ("write", "_read", "link", "sync", "publish", "remove")),
    ],
}


def run():
    warm_kernels()
    start_up = median_run(
        [ingest("load", data.radar_tar(), "--stores", data.scratch()) for _ in range(3)]
    ).seconds
    header("load", "CPU", *STEPS, "Python", "warm, one thread", "warm, two threads", "floor", "warm / floor")
    for title, source, _ in data.loads():
        spent = cpu_by_step(source)
        one, two = (sorted(warm_load(source, threads) for _ in range(3))[1] for threads in (1, 2))
        total, floor = sum(spent.values()), spent["compression"] / 2
        parts = (f"{spent[step] / total:.0%}" for step in (*STEPS, "Python"))
        times = f"{one:.2f} s", f"{two:.2f} s ({one / two:.2f} x)", f"{floor:.2f} s", f"{two / floor:.1f} x"
        row(title, f"{total:.2f} s", *parts, *times)
    print(f"\nA whole process adds its start-up, about {start_up:.2f} s.")


def warm_load(source, threads):
    data.clear()
    os.sync()
    with mock.patch.dict(os.environ, JMA_INGEST_THREADS=str(threads)):
        return seconds(lambda: jma_ingest.load(source, data.scratch()))


def cpu_by_step(source):
    spent, nested = Counter(), threading.local()

    def clocked(step, function):
        def call(*arguments):
            outer, nested.seconds, start = getattr(nested, "seconds", 0), 0, time.thread_time()
            result = function(*arguments)
            elapsed = time.thread_time() - start
            spent[step] += elapsed - nested.seconds  # A step that calls another does not count its time.
            nested.seconds = outer + elapsed
            return result

        return call

    with ExitStack() as patches:
        for step, functions in STEPS.items():
            for owner, name in functions:
                patches.enter_context(mock.patch.object(owner, name, clocked(step, getattr(owner, name))))
        data.clear()
        start = time.process_time()
        warm_load(source, 1)
        spent["Python"] = time.process_time() - start - sum(spent.values())
    return spent
