"""Measure how soon a warm daemon makes a renamed file readable, and what the daemon costs while idle."""

import json
import statistics
import time
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import psutil

from benchmarks import data
from benchmarks.long_stores import START, WEEK
from benchmarks.measure import header, ingest, row
from jma_ingest.formats.delivery import signature_of
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.outcome import Outcome, State
from tests.deliveries import RUN, named, retimed, write
from tests.processes import Daemon, eventually

FINISHED_FILES = 500_000
IDLE_SECONDS = 60
WEEK_PRODUCT = '[products.week]\nfiles = ["WEEK.bin"]\nkind = "observation"\nstep = "10min"'


class Site:
    first_time = RUN

    def __init__(self, *flags, environment=None):
        self._flags, self._environment = flags, environment
        self.folder, self.frames = data.scratch(), 0
        self.inbox, self.stores = self.folder / "inbox", self.folder / "stores"
        self.inbox.mkdir()

    def __enter__(self):
        self.daemon = Daemon(self.inbox, "--stores", self.stores, *self._flags, environment=self._environment)
        self.daemon.wait_for("watching")
        self.deliver_radar()
        return self

    def __exit__(self, *_):
        self.daemon.stop()

    def deliver_radar(self):
        """Deliver a radar tar, and return the seconds until both stores show its frame.

        The clock stops on the root metadata, which is published last.
        """
        file = retimed(data.radar_tar(), self.first_time + timedelta(minutes=10 * self.frames), self.folder)
        self.frames += 1
        start = time.perf_counter()
        file.rename(self.inbox / file.name)
        eventually(
            lambda: self._length("radar_echo_top") == self._length("radar_1km") == self.frames, interval=0.002
        )
        elapsed = time.perf_counter() - start
        time.sleep(0.05)
        return elapsed

    def _length(self, store):
        root = self.stores / f"{store}.zarr/zarr.json"
        return (
            root.exists()
            and json.loads(root.read_bytes())["consolidated_metadata"]["metadata"]["time"]["shape"][0]
        )


def report(title, times):
    row(title, f"{1000 * statistics.median(times):.0f} ms", f"{1000 * max(times):.0f} ms", len(times))


def run():
    header("rename to readable", "median", "worst", "deliveries")
    with ExitStack() as stack:
        sites = {name: stack.enter_context(Site(environment=each)) for name, each in data.releases().items()}
        turns = [[site.deliver_radar() for site in sites.values()] for _ in range(100)]
        for name, times in zip(sites, zip(*turns, strict=True), strict=True):
            report(f"radar tar, {name}", times)
        for name, site in sites.items():
            report(f"radar tar, during the global ensemble file, {name}", during_a_large_file(site))
        report("250 m mosaic (from opening it)", mosaics(sites[data.THIS_RELEASE]))
    report("radar tar, while a week's series is being built", during_a_build())
    in_a_large_inbox()


def during_a_large_file(site):
    large, times = data.generated("epsg_global", full=True), []
    for number in range(3):
        (site.inbox / f"{large.stem} ({number}).bin").hardlink_to(large)
        while len(site.daemon.said("stored in epsg_global")) <= number:
            times.append(site.deliver_radar())
    return times


def mosaics(site):
    for number in range(5):
        (site.inbox / f"{data.mosaic().name} ({number})").write_bytes(data.mosaic().read_bytes())
        site.daemon.wait_for("radar_250m", number + 1)
    return [line["seconds"] for line in site.daemon.said("radar_250m")]


def during_a_build():
    """Time radar tars while a series is built. It is another store's, or a new frame could end the build."""
    settings = write(data.scratch() / "series.toml", f"{WEEK_PRODUCT}\nseries = true".encode())
    site, times = Site("--config", settings), []
    for step in range(WEEK):
        frame = retimed(data.radar_frame(), START + timedelta(minutes=10 * step), site.folder / "week")
        frame.rename(frame.with_name(f"{frame.name[:25]}WEEK.bin"))
    ingest(
        "load",
        site.folder / "week",
        "--stores",
        site.stores,
        "--config",
        write(site.folder / "week.toml", WEEK_PRODUCT.encode()),
    )
    with site:
        while not site.daemon.said("built the block"):
            times.append(site.deliver_radar())
            time.sleep(0.2)  # The builder rests while any file is being read.
    return times


def in_a_large_inbox():
    site = Site()
    with Ledger(site.stores / ".state") as ledger:
        names = (
            named(RUN - timedelta(minutes=5 * age), "RDR_JMAGPV__grib2.tar")
            for age in range(1, FINISHED_FILES + 1)
        )
        ledger.record(finished(site.inbox / name) for name in names)
    with site:
        process = psutil.Process(site.daemon.process.pid)
        time.sleep(25)  # Wait out the listing of the inbox that the first delivery causes.
        before = sum(process.cpu_times()[:2])
        time.sleep(IDLE_SECONDS)
        idle, memory = (sum(process.cpu_times()[:2]) - before) / IDLE_SECONDS, process.memory_info().rss
        report(
            f"radar tar, into a folder of {FINISHED_FILES:,} files",
            [site.deliver_radar() for _ in range(300)],
        )
    print(f"\nIdle over those files for {IDLE_SECONDS} s: {idle:.1%} of a core and {memory / 1e6:.0f} MB.")


def finished(path: Path):
    path.touch()
    return Outcome(path, State.STORED, signature=signature_of(path))
