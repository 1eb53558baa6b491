"""Measure the work that a cluster leaves to its caller, and the cost of object storage, on one machine."""

import statistics

from benchmarks import data
from benchmarks.measure import header, ingest, row
from tests.servers import dask_cluster, s3_server

ROUNDS = 3


def run():
    with dask_cluster(data.scratch()) as cluster:
        callers_share("--scheduler", cluster.address)
    print()
    whole_loads()


def backlogs():
    yield "ten days of radar tars (1,440)", data.radar_days(10)
    yield "six runs of the Japan ensemble, surface", data.japan_runs(6)


def cpu_beyond_start_up(source, *flags):
    """Return the CPU time of a load, less that of loading an empty folder.

    A cluster's workers and scheduler are not the command's children, so their time does not count.
    """
    whole, nothing = (
        ingest("load", path, "--stores", data.scratch(), *flags) for path in (source, data.scratch())
    )
    return whole.cpu - nothing.cpu


def callers_share(*on_cluster):
    header("CPU, start-up aside", "in one process", "the caller of a cluster", "share")
    for title, source in backlogs():
        rounds = [
            (cpu_beyond_start_up(source), cpu_beyond_start_up(source, *on_cluster)) for _ in range(ROUNDS)
        ]
        local, caller = map(statistics.median, zip(*rounds, strict=True))
        row(title, f"{local:.2f} s", f"{caller:.2f} s", f"{caller / local:.1%}")


def whole_loads():
    header("whole load", "how", "time", "for each file", "memory of one process")

    def measure(title, source, how, *flags, environment=None):
        run = ingest("load", source, "--state", data.scratch(), *flags, environment=environment)
        each = 1000 * run.seconds / len(list(source.iterdir()))
        row(title, how, f"{run.seconds:.1f} s", f"{each:.1f} ms", f"{run.megabytes:.0f} MB")

    for title, source in backlogs():
        data.clear()
        measure(title, source, "one process", "--stores", data.scratch())
        measure(title, source, "`--workers 2`", "--stores", data.scratch(), "--workers", 2)
    with s3_server() as server:
        flags = "--stores", "s3://weather/stores"
        measure(
            "a day of radar tars",
            data.radar_days(1),
            "to moto's S3 server",
            *flags,
            environment=server.environment,
        )
