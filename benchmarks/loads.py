"""Time whole processes beside the peers' scripts, including start-up, decoding, writing and syncing."""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import zarr

from benchmarks import data
from benchmarks.measure import header, ingest, median_run, process, row
from tests.deliveries import members_of

ROUNDS = 5
PEERS = {"pool": ROUNDS, "script": 1}


def run():
    beside_peers()
    print()
    start_and_pace()
    print()
    others()
    print()
    disk()


def every_packing():
    return (
        data.radar_tar(),
        data.meps(),
        data.generated("wave_ensemble"),
        data.generated("msm_surface"),
        data.mosaic(),
    )


def beside_peers():
    releases = data.releases()
    for environment in releases.values():
        ingest("load", *every_packing(), "--stores", data.scratch(), environment=environment)
    header("load", "by", "time", "against this release", "CPU", "memory")
    for title, source, stores in data.loads():
        runs = defaultdict(list)
        for number in range(ROUNDS):
            data.clear()
            for name, environment in reversed(releases.items()):
                ours = data.scratch()
                runs[name].append(ingest("load", source, "--stores", ours, environment=environment))
            if number == 0:
                runs["one thread"].append(ingest("load", source, "--stores", data.scratch(), "--threads", 1))
            for peer in (peer for peer, rounds in PEERS.items() if number < rounds):
                script, theirs = Path(__file__).with_name("peers") / f"{peer}.py", data.scratch()
                like = (ours / f"{store}.zarr" for store in stores)
                runs[f"{peer} peer"].append(process(sys.executable, script, source, theirs, *like))
                if number == 0:
                    check_agreement(ours, theirs)
        own = median_run(runs[data.THIS_RELEASE]).seconds
        for name, (seconds, megabytes, cpu) in zip(runs, map(median_run, runs.values()), strict=True):
            row(
                title,
                name,
                f"{seconds:.2f} s",
                f"{seconds / own:.2f} x",
                f"{cpu:.2f} s",
                f"{megabytes:.0f} MB",
            )


def check_agreement(ours, theirs):
    """Check that every shard that the peer wrote has the same values as ours, bit for bit."""
    shards = list(theirs.glob("*/*/c.*"))
    assert shards, "the peer wrote nothing"
    for shard in shards:
        arrays = [
            zarr.open_array(folder / shard.parent.relative_to(theirs), mode="r") for folder in (ours, theirs)
        ]
        index = tuple(map(int, shard.name.split(".")[1 : 2 if arrays[0].ndim == 3 else 3]))
        assert np.array_equal(*(array[index].view(np.uint32) for array in arrays)), shard


def start_and_pace():
    """Measure what a load costs once, and what each further radar tar adds."""
    sources = {"one": data.radar_tar(), "many": data.radar_days(10)}
    runs = defaultdict(list)
    for _ in range(2 * ROUNDS - 1):
        data.clear()
        for name, environment in data.releases().items():
            for size, source in sources.items():
                runs[name, size].append(
                    ingest("load", source, "--stores", data.scratch(), environment=environment)
                )
    further = len(list(sources["many"].iterdir())) - 1
    header("radar, by", "one tar", "memory", "ten days", "memory", "each further tar", "its CPU")
    for name in data.releases():
        one, many = median_run(runs[name, "one"]), median_run(runs[name, "many"])
        whole = (cell for run in (one, many) for cell in (f"{run.seconds:.2f} s", f"{run.megabytes:.0f} MB"))
        added = many.seconds - one.seconds, many.cpu - one.cpu
        row(name, *whole, *(f"{1000 * seconds / further:.1f} ms" for seconds in added))


def others():
    header("process", "time", "memory")
    cold = {"NUMBA_CACHE_DIR": str(data.scratch())}
    runs = {
        "`--help`": lambda: ingest("--help"),
        "the 250 m mosaic": lambda: ingest("load", data.mosaic(), "--stores", data.scratch()),
    }
    results = {title: median_run([run() for _ in range(5)]) for title, run in runs.items()}
    results["first ever run, compiling every kernel"] = ingest(
        "load", *every_packing(), "--stores", data.scratch(), environment=cold
    )
    copies = data.scratch()
    for number in range(10):
        file = data.generated("epsg_global", full=True)
        (copies / f"{file.stem} ({number}).bin").hardlink_to(file)
    results["ten copies of the global ensemble file"] = ingest("load", copies, "--stores", data.scratch())
    for title, run in results.items():
        row(title, f"{run.seconds:.2f} s", f"{run.megabytes:.0f} MB")


def disk():
    releases = data.releases()
    header("disk", "GRIB", *releases)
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
        sizes = [stored_size(source, environment) for environment in releases.values()]
        row(
            title,
            f"{size / 1e6:.2f} MB",
            *(f"{stored / 1e6:.3f} MB: {stored / size:.2f} x" for stored in sizes),
        )


def stored_size(source, environment):
    ingest("load", source, "--stores", stores := data.scratch(), environment=environment)
    statuses = (path.stat() for path in stores.glob("*.zarr/**/*") if path.is_file())
    return sum({status.st_ino: status.st_size for status in statuses}.values())
