"""A warm daemon: from rename to readable, and what it costs while idle."""

import json
import statistics
import time
from datetime import timedelta
from pathlib import Path

import psutil

from benchmarks import data
from benchmarks.measure import header, row
from jma_ingest.formats.unwrap import signature_of
from jma_ingest.pipeline.ledger import Ledger
from jma_ingest.pipeline.outcome import Outcome, State
from tests.deliveries import RUN, named, retimed
from tests.processes import Daemon, eventually

FINISHED_FILES = 500_000
IDLE_SECONDS = 120


class Site:
    def __init__(self):
        self.folder, self.frames = data.scratch(), 0
        self.inbox, self.stores = self.folder / "inbox", self.folder / "stores"
        self.inbox.mkdir()

    def __enter__(self):
        self.daemon = Daemon(self.inbox, "--stores", self.stores)
        self.daemon.wait_for("watching")
        self.deliver_radar()
        return self

    def __exit__(self, *_):
        self.daemon.stop()

    def deliver_radar(self):
        """Seconds until the root metadata of both stores, which is published last, shows the frame."""
        file = retimed(data.radar_tar(), RUN + timedelta(minutes=10 * self.frames), self.folder)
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
    with Site() as site:
        report("radar tar", [site.deliver_radar() for _ in range(50)])
        large, busy = data.generated("epsg_global", full=True), []
        (site.inbox / large.name).hardlink_to(large)
        while not site.daemon.said("epsg_global"):
            busy.append(site.deliver_radar())
        report("radar tar, during the global ensemble file", busy)
        for number in range(5):
            (site.inbox / f"{data.mosaic().name} ({number})").write_bytes(data.mosaic().read_bytes())
            site.daemon.wait_for("radar_250m", number + 1)
        report("250 m mosaic (from opening it)", [line["seconds"] for line in site.daemon.said("radar_250m")])

    site = Site()
    with Ledger(site.stores / ".state") as ledger:
        names = (
            named(RUN - timedelta(minutes=5 * age), "RDR_JMAGPV__grib2.tar")
            for age in range(1, FINISHED_FILES + 1)
        )
        ledger.record(finished(site.inbox / name) for name in names)
    with site:
        process = psutil.Process(site.daemon.process.pid)
        time.sleep(25)  # past the listing that the first delivery calls for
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
