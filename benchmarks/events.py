"""Measure how soon an event reaches a follower, and what events and the judging of runs cost a writer."""

import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import timedelta

import psutil

import jma_ingest
from benchmarks import data
from benchmarks.daemon import Site, report
from benchmarks.growth import frames, one_by_one
from benchmarks.measure import header, ingest, median_run, race, row
from jma_ingest.backends import open_storage
from jma_ingest.commit.events import Event, EventKind
from jma_ingest.commit.transaction import Transaction
from jma_ingest.stores.workspace import workspace_on
from jma_ingest.synthetic import generate
from tests.deliveries import COMMAND, RUN

DELIVERIES = 200
MANY_EVENTS = 1_000_000


def run():
    header("a radar tar in the daemon", "median", "worst", "deliveries")
    arrival_to_readable()
    commit_to_follower()
    print()
    backfills()
    print()
    long_logs()


def arrival_to_readable():
    with ExitStack() as stack:
        sites = {name: stack.enter_context(Site(environment=each)) for name, each in data.releases().items()}
        turns = [[site.deliver_radar() for site in sites.values()] for _ in range(DELIVERIES)]
    for name, times in zip(sites, zip(*turns, strict=True), strict=True):
        report(f"from arrival to readable, {name}", times)


def commit_to_follower():
    """Time each event from the moment when its commit was recorded, which is before the data is published."""
    with Site() as site, ThreadPoolExecutor(1) as pool:
        command = [COMMAND, "events", "--stores", site.stores, "--follow"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as follower:
            for _ in ("radar_1km", "radar_echo_top"):
                follower.stdout.readline()
            delays = pool.submit(lambda: [delay_of(line) for line in follower.stdout])
            for _ in range(DELIVERIES):
                site.deliver_radar()
            process = psutil.Process(follower.pid)
            before = sum(process.cpu_times()[:2])
            time.sleep(20)
            idle = (sum(process.cpu_times()[:2]) - before) / 20
            follower.terminate()
            report("from the commit to a follower, for each event", delays.result())
    print(f"\nThe idle follower takes {idle:.1%} of a core.")


def delay_of(line):
    serial = int(json.loads(line)["id"].rpartition(":")[2])
    return (time.time_ns() - serial) / 1e9


def backfills():
    releases = data.releases()
    header("backfill", *releases, "change", "change in CPU time")
    for title, folder in (
        ("ten days of radar tars", data.radar_days(10)),
        ("six days of tornado nowcasts (864 runs)", data.kept("tornado_6d", make_nowcasts)),
        ("ten runs of the Japan ensemble", data.japan_runs(10)),
    ):
        turns = []
        for _ in range(7):
            turns.append([load_into_new_stores(folder, environment) for environment in releases.values()])
        runs = dict(zip(releases, map(median_run, zip(*turns, strict=True)), strict=True))
        ours = runs[data.THIS_RELEASE]
        peer = next((each for each in runs.values() if each is not ours), ours)
        times = (f"{each.seconds:.2f} s" for each in runs.values())
        row(title, *times, f"{ours.seconds / peer.seconds - 1:+.1%}", f"{ours.cpu / peer.cpu - 1:+.1%}")


def load_into_new_stores(folder, environment):
    data.clear()
    return ingest("load", folder, "--stores", data.scratch(), environment=environment)


def make_nowcasts(folder):
    """Write the smallest forecast, on which judging each run weighs most."""
    for step in range(6 * 144):
        generate("tornado_nowcast", RUN + timedelta(minutes=10 * step), folder, full=True)


def long_logs():
    header("with a log of", "10 events", f"{MANY_EVENTS:,} events", "ratio")
    folders = [stores_with_events(count) for count in (10, MANY_EVENTS)]
    cursors = [data.scratch() / "cursor" for _ in folders]
    readers = [reader(*pair) for pair in zip(folders, cursors, strict=True)]
    writers = [one_by_one(stores, frames(range(1, 302))) for stores in folders]
    os.sync()
    commits = race(*(writer.__next__ for writer in writers), rounds=300)
    for writer in writers:
        writer.close()
    for title, (short, long) in (("a commit", commits), ("resuming a cursor", race(*readers, rounds=50))):
        row(title, f"{1000 * short:.1f} ms", f"{1000 * long:.1f} ms", f"{long / short:.2f} x")


def stores_with_events(count):
    """Return a folder with a radar store of one frame, whose log has been filled up to so many events."""
    list(one_by_one(stores := data.scratch(), frames([0])))
    with workspace_on(open_storage(str(stores))) as workspace, workspace.locked(["radar_1km"]):
        for first in range(1, count, 200):
            with Transaction(workspace) as transaction:
                for _ in range(first, min(first + 200, count)):
                    transaction.announce(Event(EventKind.STORED, "radar_1km", int(RUN.timestamp())))
                transaction.commit()
    return stores


def reader(stores, cursor):
    """Return a function that resumes a cursor which now stands at the end of the log, and reads one event."""
    list(jma_ingest.read_events(stores, since="now", cursor=cursor))

    def resume():
        events = jma_ingest.read_events(stores, cursor=cursor)
        next(events)
        events.close()

    return resume
