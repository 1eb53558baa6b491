"""Whole processes beside the peer script: start-up, decoding, writing and syncing."""

import sys
from pathlib import Path

import numpy as np
import zarr

from benchmarks import data
from benchmarks.measure import header, ingest, median_run, process, row
from tests.deliveries import members_of

ROUNDS = 3


def run():
    ingest(
        "load",
        data.radar_tar(),
        data.meps(),
        data.mosaic(),
        data.generated("wave_ensemble"),
        "--stores",
        data.scratch(),
    )
    header("load", "ours", "peer", "ratio", "our memory", "peer's memory", "ours on one thread")
    for title, source, stores in data.loads():
        ours, theirs, alone = [], [], []
        for _ in range(ROUNDS):
            data.clear()
            our_folder, their_folder = data.scratch(), data.scratch()
            like = [our_folder / f"{store}.zarr" for store in stores]
            ours.append(ingest("load", source, "--stores", our_folder))
            theirs.append(
                process(sys.executable, Path(__file__).with_name("peer.py"), source, their_folder, *like)
            )
            alone.append(ingest("load", source, "--stores", data.scratch(), "--threads", 1))
        check_agreement(our_folder, their_folder)
        we, they, one = map(median_run, (ours, theirs, alone))
        times = f"{we.seconds:.2f} s", f"{they.seconds:.2f} s", f"{they.seconds / we.seconds:.1f} x"
        memory = f"{we.megabytes:.0f} MB", f"{they.megabytes:.0f} MB"
        row(title, *times, *memory, f"{one.seconds:.2f} s ({one.seconds / we.seconds:.2f} x)")
    print()
    others()
    print()
    disk()


def check_agreement(ours, theirs):
    shards = list(theirs.glob("*/*/c.*"))
    assert shards, "the peer wrote nothing"
    for shard in shards:
        arrays = [
            zarr.open_array(folder / shard.parent.relative_to(theirs), mode="r") for folder in (ours, theirs)
        ]
        index = tuple(map(int, shard.name.split(".")[1 : 2 if arrays[0].ndim == 3 else 3]))
        assert np.array_equal(*(array[index].view(np.uint32) for array in arrays)), shard


def others():
    header("process", "time", "memory")
    tar, cold = data.radar_tar(), {"NUMBA_CACHE_DIR": str(data.scratch())}
    every_packing = [
        tar,
        data.meps(),
        data.generated("wave_ensemble"),
        data.generated("msm_surface"),
        data.mosaic(),
    ]
    ten_days = data.radar_days(10)
    runs = {
        "`--help`": lambda: ingest("--help"),
        "one radar tar": lambda: ingest("load", tar, "--stores", data.scratch()),
        "the 250 m mosaic": lambda: ingest("load", data.mosaic(), "--stores", data.scratch()),
    }
    results = {title: median_run([run() for _ in range(5)]) for title, run in runs.items()}
    results["first ever run, compiling every kernel"] = ingest(
        "load", *every_packing, "--stores", data.scratch(), environment=cold
    )
    results["ten days of radar tars (1,440)"] = ingest("load", ten_days, "--stores", data.scratch())
    results["ten days on one thread"] = ingest("load", ten_days, "--stores", data.scratch(), "--threads", 1)
    copies = data.scratch()
    for number in range(10):
        file = data.generated("epsg_global", full=True)
        (copies / f"{file.stem} ({number}).bin").hardlink_to(file)
    results["ten copies of the global ensemble file"] = ingest("load", copies, "--stores", data.scratch())
    for title, run in results.items():
        row(title, f"{run.seconds:.2f} s", f"{run.megabytes:.0f} MB")


def disk():
    header("disk", "GRIB", "store", "ratio")
    samples = [
        (
            "a day of radar tars",
            data.radar_days(1),
            144 * sum(map(len, members_of(data.radar_tar()).values())),
        ),
        ("MEPS fields", data.meps(), data.meps().stat().st_size),
        *((f"generated {title}", file, file.stat().st_size) for title, file, _ in list(data.loads())[1:]),
    ]
    for title, source, size in samples:
        ingest("load", source, "--stores", stores := data.scratch())
        files = {
            status.st_ino: status.st_size
            for path in stores.glob("*.zarr/**/*")
            if path.is_file() and (status := path.stat())
        }
        stored = sum(files.values())
        row(title, f"{size / 1e6:.2f} MB", f"{stored / 1e6:.2f} MB", f"{stored / size:.2f} x")
