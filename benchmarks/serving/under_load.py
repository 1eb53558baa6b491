"""Measure the server while fifty viewers play their loops, and the daemon that stores frames meanwhile."""

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import time
from collections import Counter, defaultdict
from datetime import timedelta
from pathlib import Path

import numpy as np
import psutil

from benchmarks import daemon
from benchmarks.long_stores import START, WEEK
from benchmarks.measure import header, row
from benchmarks.serving.viewers import FRAME_SECONDS, STORE, VIEWERS
from tests.server.serving import served

SECONDS = 120
SECONDS_BETWEEN_FRAMES = 4
"""Radar comes every 5 or 10 minutes. Each frame here makes every viewer read the listings again."""
FRAMES_WITHOUT_VIEWERS = 30


class NationalSite(daemon.Site):
    """This daemon appends real frames to a copy of the national week."""

    first_time = START + timedelta(minutes=10 * (WEEK + 1))

    def __init__(self, store):
        super().__init__()
        shutil.copytree(store.parent, self.stores)
        os.sync()

    def _length(self, store):
        return super()._length(store) - (WEEK if store == STORE else 0)


def run(store):
    with NationalSite(store) as site, served(site.stores) as server:
        alone = [deliver(site, pause=0.3) for _ in range(FRAMES_WITHOUT_VIEWERS)]
        process = psutil.Process(server.process.pid)
        idle_megabytes, cpu_before = peak_megabytes(process), sum(process.cpu_times()[:2])
        among_viewers, outcome = deliver_among_viewers(site, server.url)
        megabytes, cpu = peak_megabytes(process), sum(process.cpu_times()[:2]) - cpu_before
        newest = server.json("api/times", store=STORE, count=len(among_viewers))["times"]

    viewers = outcome["viewers"]
    report_requests([request for viewer in viewers for request in viewer["requests"]])
    print(
        f"\nThe server's memory peaked at {megabytes:.0f} MB, from {idle_megabytes:.0f} MB at its start. "
        f"It took {cpu / SECONDS:.0%} of a core, and the viewers {outcome['cpu_seconds'] / SECONDS:.0%}."
    )
    informed = sum(newest[-1] in viewer["times_heard"] for viewer in viewers)
    print(f"{informed} of the {VIEWERS} viewers heard of the last frame.\n")
    report_loops(viewers)
    print()
    header("a radar tar, from rename to readable", "median", "worst", "deliveries")
    daemon.report("with no viewer", alone)
    daemon.report(f"with {VIEWERS} viewers", among_viewers)


def deliver(site, pause):
    time.sleep(pause)
    return site.deliver_radar()


def deliver_among_viewers(site, url):
    """Return the seconds that each delivery took, and what the viewers have recorded."""
    command = sys.executable, "-m", "benchmarks.serving.viewers", url, str(SECONDS)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as viewers:
        assert viewers.stdout.readline() == "started\n"
        # The last frame comes early enough for the viewers to hear of it.
        deadline, times = time.monotonic() + SECONDS - 2 * SECONDS_BETWEEN_FRAMES, []
        while time.monotonic() < deadline:
            times.append(deliver(site, SECONDS_BETWEEN_FRAMES))
        outcome = viewers.stdout.read()
    assert viewers.returncode == 0, "the viewers have failed"
    return times, json.loads(outcome)


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024 / 1e6


def report_requests(requests):
    by_kind = defaultdict(list)
    for kind, status, seconds in requests:
        by_kind["all"].append((status, seconds))
        by_kind[kind].append((status, seconds))
    header(f"{VIEWERS} viewers for {SECONDS} s", "requests a second", "median", "95th percentile", "statuses")
    for kind, outcomes in sorted(by_kind.items()):
        statuses, seconds = zip(*outcomes, strict=True)
        latencies = (f"{1000 * value:,.0f} ms" for value in np.percentile(seconds, [50, 95]))
        counts = ", ".join(f"{status}: {count:,}" for status, count in Counter(statuses).most_common())
        row(kind, f"{len(outcomes) / SECONDS:.1f}", *latencies, counts)


def report_loops(viewers):
    """Print how fast the loops played, which is what a person at one of those screens would notice."""
    title = f"loops, which want a frame every {FRAME_SECONDS} s"
    header(title, "viewers", "frames shown by each", "median time to load one")
    for total in dict.fromkeys(viewer["total"] for viewer in viewers):
        loops = [viewer["frame_seconds"] for viewer in viewers if viewer["total"] == total]
        seconds = [frame for loop in loops for frame in loop]
        row(
            f"of the {total} total" if total else "of the rate",
            len(loops),
            f"{len(seconds) / len(loops):.0f}",
            f"{statistics.median(seconds):.1f} s" if seconds else "",
        )
