"""`watch --after delete` on disks that lose their power.

The inbox has a disk to itself, where a deletion is durable at once. On the stores' disk, nothing is durable
until it is synced. With one disk for both, each sync of the sender's would save the stores' data as well.
"""

import os
import random
import subprocess
import sys
import time
from collections import Counter
from datetime import timedelta
from itertools import product

import numpy as np
import pytest

from jma_ingest.backends.local import sync_path
from jma_ingest.stores.layout.files import MOVED
from tests import small
from tests.daemon.disks import Disk
from tests.deliveries import COMMAND, RUN, stamp
from tests.processes import SOAK, Daemon, call, eventually
from tests.stores import assert_same, leftovers, load, open_store, present_part

RUNS, LATEST = "epsg_japan_surface", "epsg_japan_surface_latest"
RADARS = {"radar_1km": "precipitation_rate", "radar_echo_top": "echo_top_height"}
WITHOUT_SYNCS = "import os; os.fsync = lambda _: None; from jma_ingest.cli import main; main()"


@pytest.fixture
def disk(tmp_path, tool):
    tool("mkfs.ext4")
    disks = []

    def make(name, options="defaults"):
        disks.append(made := Disk(tmp_path / name, options))
        try:
            made.mount()
        except subprocess.CalledProcessError as error:
            pytest.skip(f"may not mount a loop device: {error.stderr.strip()}")
        return made

    yield make
    for made in disks:
        made.remove()


@pytest.fixture
def installation(disk, tmp_path, small_config):
    made = Installation(
        disk("sender", "dirsync"), disk("data", "commit=600"), tmp_path / "originals", small_config
    )
    yield made
    if made.daemon:
        made.daemon.kill()


class Installation:
    def __init__(self, inbox_disk, stores_disk, originals, config):
        # The inbox goes first, so that no deletion counts which was made after the stores had stopped.
        self.disks = inbox_disk, stores_disk
        self.inbox, self.stores = inbox_disk.folder / "inbox", stores_disk.folder / "stores"
        self.originals, self.config, self.daemon = originals, config, None
        self.sent = {}
        """This maps each delivery's path in the inbox to the slots that it fills."""
        self.inbox.mkdir()

    def start(self, command=(COMMAND,)):
        flags = "--stores", self.stores, "--config", self.config, "--after", "delete"
        self.daemon = Daemon(self.inbox, *flags, environment={"JMA_INGEST_SETTLE": "0"}, command=command)
        self.daemon.wait_for("watching")

    def send_radar(self, step):
        when = stamp(small.frame_time(step))
        self._send(small.tar(self.originals, step), {(store, when) for store in RADARS})

    def send_ensemble(self, run, leads, members):
        slots = {(RUNS, run, lead, member) for lead, member in product(leads, members)}
        self._send(small.ensemble(self.originals, run, leads, members), slots)

    def _send(self, original, slots):
        path, partial = self.inbox / original.relative_to(self.originals), self.inbox / ".partial"
        path.parent.mkdir(exist_ok=True)
        partial.write_bytes(original.read_bytes())
        sync_path(partial)
        partial.rename(path)
        sync_path(path.parent)
        self.sent[path] = slots

    def gone(self):
        """Return the deliveries that the daemon has deleted.

        A file that is renamed for removal is still there, because the next start puts it back.
        """
        return [
            path
            for path in self.sent
            if not (path.exists() or path.with_name(f".jma-ingest.{path.name}").exists())
        ]

    def has_journal(self):
        return any(self.stores.glob(".work/journals/*"))

    def has_sibling(self):
        """Tell whether a whole store is staged, as when it is being created or its axis is being moved."""
        try:
            return any(self.stores.glob(".work/staging/*/*/"))
        except FileNotFoundError:
            return False

    def cut_power(self):
        for disk in self.disks:
            disk.cut_power()
        self.daemon.kill()
        for disk in self.disks:
            disk.unmount()
            disk.mount()

    def check(self):
        """Check the stores as a reader finds them, before the daemon has mended anything."""
        held, faults = set(), []
        for store in (*RADARS, RUNS, LATEST):
            try:
                if (self.stores / f"{store}.zarr").exists():
                    dataset = present_part(open_store(self.stores, store)).load()
                    held |= set(slots_of(store, dataset))
            except Exception as error:
                faults.append(f"{store}: {error!r}")
        viewed = {slot[1]: slot[2] for slot in held if slot[0] == LATEST}
        for path in self.gone():
            if not self.sent[path] <= held:
                faults.append(f"{path.name} is neither in the inbox nor in the stores")
            for _, run, lead, _ in (slot for slot in self.sent[path] if slot[0] == RUNS):
                # An unfinished commit may have hidden a time, but never shows an older run there.
                if viewed.get(run + lead, run if self.has_journal() else -np.inf) < run:
                    faults.append(f"{path.name} has not reached {LATEST}")
        assert not faults, "\n".join([*faults, self.daemon.log()])


def hours_after_run(moment):
    return int((moment - stamp(RUN)) // np.timedelta64(1, "h"))


def slots_of(store, dataset):
    """Yield the slots that are present, and check that each has the right values."""
    for index in map(tuple, np.argwhere(dataset.present.values)):
        if store in RADARS:
            when = dataset.time.values[index].astype("M8[s]")
            step = (when - stamp(RUN)).item() // timedelta(minutes=10)
            np.testing.assert_array_equal(dataset[RADARS[store]].values[index], small.frame_values(step))
            yield store, when
            continue
        member = int(dataset.member.values[index[-1]])
        if store == RUNS:
            run = hours_after_run(dataset.init_time.values[index[0]])
            lead = int(dataset.lead_time.values[index[1]] // np.timedelta64(1, "h"))
            rain = small.total_rain(run, lead, member)
            assert lead == 0 or (dataset.total_precipitation.values[index] == rain).all()
            yield store, run, lead, member
        else:
            run = hours_after_run(dataset.source_run.sel(element="temperature_2m").values[index[0]])
            lead = hours_after_run(dataset.valid_time.values[index[0]]) - run
            yield store, run + lead, run
        np.testing.assert_array_equal(
            dataset.temperature_2m.values[index], small.temperature(run, lead, member)
        )


def wait_a_while_for(condition, seconds=3):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.001)


def send_round(installation, number):
    """Send three radar frames and a part of a run.

    Each run overlaps the one before in `_latest`. Every third round reaches back, to move the axes.
    """
    for step in range(3 * number, 3 * number + 3):
        installation.send_radar(step)
    installation.send_ensemble(12 * (number // 2), [0, 3, 6, 12, 15, 24], [-1, 0] if number % 2 else [1, 2])
    if number % 3 == 1:
        installation.send_radar(-40 * 2 ** (number // 3))
        installation.send_ensemble(-12 * (1, 2, 4, 6, 9, 13, 17)[number // 3], [0, 12, 24], [0])


def wait_for_a_bad_moment(installation, number, chance):
    if number % 3 == 0:
        # An older delivery has had other commits' syncs to save it.
        newest = chance.choice(list(installation.sent)[-4:])
        eventually(lambda: newest in installation.gone(), installation.daemon.log, interval=0.002)
    elif number % 3 == 1:
        wait_a_while_for(installation.has_sibling)
        time.sleep(chance.uniform(0, 0.06))
    else:
        time.sleep(chance.uniform(0, 0.3) * chance.randrange(2))
        wait_a_while_for(installation.has_journal, 1)
        time.sleep(chance.uniform(0, 0.02))


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(10 if SOAK else 1))
def test_power_cuts_lose_no_delivery(installation, tmp_path, seed):
    chance, seen = random.Random(seed), Counter()
    for number in range(20 if SOAK else 3):
        installation.start()
        send_round(installation, number)
        wait_for_a_bad_moment(installation, number, chance)
        installation.cut_power()
        installation.check()
        seen.update(cuts=1, journals=installation.has_journal(), siblings=installation.has_sibling())
        seen.update(moves=len(installation.daemon.said("axis has moved")))
    seen.update(sent=len(installation.sent), gone=len(installation.gone()))
    print(dict(seen))
    assert seen["gone"]
    assert seen["siblings"] or not SOAK

    installation.start()
    eventually(lambda: not any(files for *_, files in os.walk(installation.inbox)), installation.daemon.log)
    installation.daemon.stop()
    installation.check()
    load(installation.originals, tmp_path / "undisturbed", installation.config)
    assert_same(installation.stores, tmp_path / "undisturbed")
    assert (installation.stores / "radar_1km.zarr" / MOVED).exists()
    assert leftovers(installation.stores) == []
    assert ": 0 faults" in call("verify", "--stores", installation.stores, "--config", installation.config)


def test_without_the_syncs_a_power_cut_loses_deliveries(installation):
    with pytest.raises(AssertionError, match="neither in the inbox nor in the stores"):
        for step in range(5):  # once is enough, unless another program happens to sync every disk
            installation.start([sys.executable, "-c", WITHOUT_SYNCS])
            installation.send_radar(step)
            eventually(lambda: len(installation.gone()) == len(installation.sent), installation.daemon.log)
            installation.cut_power()
            installation.check()


def test_a_disk_cuts_no_power_but_its_own(disk, monkeypatch):
    ours, other = disk("ours"), disk("other")
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="not on this disk's loop device"):
        patch.setattr(ours, "folder", other.folder)
        ours.cut_power()
    assert (other.folder / "file").write_text("still running")
