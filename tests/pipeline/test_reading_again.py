"""A file ranks the same at every reading, so deleting the ledger and repairing change no value."""

import gzip
import os
import random
import shutil
import time
from pathlib import Path

import pytest

from jma_ingest.formats.names import marked_name
from tests import small
from tests.bundles import bundle
from tests.deliveries import RUN, named, write
from tests.processes import SOAK, call, run
from tests.stores import assert_same, load, open_store, snapshot

NAME = named(RUN, small.RADAR)
NINE_HOURS = 9 * 3600


def content(number):
    return small.frame_bytes(0, values=small.frame_values(number))


def winner(stores):
    return open_store(stores, "radar_1km").precipitation_rate[0, 0, 0].item()


def original(inbox, kind, modified):
    """Write the original delivery. Its path sorts after the correction's, so that it is read last."""
    if kind == "loose":
        return write(inbox / "z" / NAME, content(0), modified)
    return bundle(inbox / f"z.{kind}", {NAME: (content(0), int(modified))})


def forget_and_load(inbox, stores, config):
    shutil.rmtree(stores / ".state")
    load(inbox, stores, config)


@pytest.mark.parametrize("kind", ["loose", "zip", "tar"])
def test_an_original_that_is_dated_in_the_future(inbox, stores, small_config, kind):
    load(original(inbox, kind, time.time() + NINE_HOURS), stores, small_config)
    load(write(inbox / "a" / NAME, content(1)), stores, small_config)
    forget_and_load(inbox, stores, small_config)
    assert winner(stores) == 1
    assert "0 faults" in call("verify", "--stores", stores)


@pytest.mark.parametrize("kind", ["loose", "tar"])
def test_the_same_on_another_disk_once_its_date_has_passed(inbox, stores, tmp_path, small_config, kind):
    # This load comes before the clock is read, because it may take seconds to compile the kernels.
    load(small.frame(tmp_path / "first", 1), stores, small_config)
    date = int(time.time()) + 3
    load(original(inbox, kind, date), stores, small_config)
    load(write(inbox / "a" / NAME, content(1), date - 1), stores, small_config)
    time.sleep(max(date + 0.1 - time.time(), 0))
    forget_and_load(shutil.copytree(inbox, tmp_path / "copy"), stores, small_config)
    assert winner(stores) == 1


@pytest.mark.parametrize("kind", ["loose", "zip"])
def test_the_same_in_a_store_that_an_earlier_release_wrote(second_release, inbox, stores, small_config, kind):
    flags = "--stores", stores, "--config", small_config
    second_release("load", original(inbox, kind, time.time() + NINE_HOURS), *flags)
    second_release("load", write(inbox / "a" / NAME, content(1)), *flags)
    forget_and_load(inbox, stores, small_config)
    assert winner(stores) == 1


@pytest.mark.parametrize("kind", ["loose", "zip"])
def test_repair_records_how_an_earlier_release_ranked_it(
    second_release, inbox, stores, tmp_path, small_config, kind
):
    flags = "--stores", stores, "--config", small_config
    second_release("load", original(inbox, kind, time.time() + NINE_HOURS), *flags)
    second_release("load", write(inbox / "a" / NAME, content(1)), *flags)
    assert "0 faults" in call("repair", "--stores", stores)
    forget_and_load(shutil.copytree(inbox, tmp_path / "copy"), stores, small_config)
    assert winner(stores) == 1


def test_an_original_that_is_compressed_afterwards(inbox, stores, small_config):
    load(file := original(inbox, "loose", date := int(time.time()) + NINE_HOURS), stores, small_config)
    load(write(inbox / "a" / NAME, content(1)), stores, small_config)
    load(write(file.with_name(f"{NAME}.gz"), gzip.compress(content(0)), date), stores, small_config)
    assert winner(stores) == 1


def test_a_new_file_may_bring_back_values_that_lost_a_tie(inbox, stores, small_config):
    for number, folder in zip((0, 1, 0), "abc", strict=True):
        load(write(inbox / folder / NAME, content(number), 1000), stores, small_config)
    assert winner(stores) == 0
    shutil.rmtree(inbox / "c")
    forget_and_load(inbox, stores, small_config)
    assert winner(stores) == 0


def test_a_zip_that_is_read_again_in_another_time_zone(inbox, stores, small_config):
    flags = "--stores", stores, "--config", small_config
    as_in_utc = 1_700_000_000 + time.localtime(1_700_000_000).tm_gmtoff
    run("load", original(inbox, "zip", 1_700_000_000), *flags, environment={"TZ": "JST-9"})
    load(write(inbox / "a" / NAME, content(1), as_in_utc - 3600), stores, small_config)
    assert "0 faults" in run("verify", *flags, environment={"TZ": "UTC"}).stdout
    shutil.rmtree(stores / ".state")
    run("load", inbox, *flags, environment={"TZ": "UTC"})
    assert winner(stores) == 1


def test_members_that_are_dated_in_the_future_keep_their_order(inbox, stores, small_config):
    ahead = int(time.time()) + NINE_HOURS
    members = {f"a/{NAME}": (content(1), ahead + 600), f"b/{NAME}": (content(0), ahead)}
    load(bundle(inbox / "day.zip", members), stores, small_config)
    assert winner(stores) == 1


def test_an_original_whose_numbered_copy_has_gone(inbox, stores, small_config):
    load(copy := write(inbox / marked_name(NAME, 1), content(1), 1000), stores, small_config)
    load(write(inbox / NAME, content(0), 2000), stores, small_config)
    copy.unlink()
    forget_and_load(inbox, stores, small_config)
    assert winner(stores) == 1


def test_the_last_of_three_that_tie(inbox, stores, small_config):
    for number, folder in enumerate("cba"):
        load(write(inbox / folder / NAME, content(number), 1000), stores, small_config)
    forget_and_load(inbox, stores, small_config)
    assert winner(stores) == 2


def test_a_correction_that_is_rewritten_with_an_older_time(inbox, stores, small_config):
    load(write(inbox / "b" / NAME, content(0), 2000), stores, small_config)
    for number, modified in ((1, 3000), (2, 1000)):
        load(write(inbox / "a" / NAME, content(number), modified), stores, small_config)
    assert winner(stores) == 2
    forget_and_load(inbox, stores, small_config)
    assert winner(stores) == 2


SETTINGS = (
    small.SETTINGS,
    small.SETTINGS + '[select]\nbox = { south = 36, north = 39, west = 136, east = 140 }\nmembers = "0..2"',
    small.SETTINGS.replace('members = "-2..2"', 'members = "-2..2"\nrain = "per step"'),
)


class Sender:
    """A sender that delivers frames and parts of runs at random, from so few choices that they collide."""

    def __init__(self, seed, inbox):
        self.choose, self._inbox, self._count = random.Random(seed).choice, inbox, 0
        self._date_of = {}
        self._dates = [
            1_700_000_000,
            1_700_000_000,
            1_700_000_002,
            1_700_000_004,
            time.time() + NINE_HOURS,
            None,
        ]

    def deliver(self):
        choose, draft = self.choose, self._inbox.with_name("drafts")
        if choose([True, False]):
            file = small.frame(draft, choose([0, 0, 1, 80]), values=small.frame_values(choose(range(3))))
        else:
            leads, members = choose([[0, 3], [3, 6, 12], [12]]), choose([(-1, 0, 1), (0, 2)])
            file = small.ensemble(draft, choose([0, 0, 12]), leads, members, version=choose(range(3)))
        name = choose([file.name, file.name, file.name, marked_name(file.name, choose([1, 2]))])
        date, kind = choose(self._dates), choose(["loose", "loose", "loose", "zip", "tar"])
        if kind == "loose":
            path = self._inbox / choose("ab") / name
            # A name that is taken is rewritten in place. With its old time, it would not count as changed.
            is_old_date = self._date_of.get(path) == date
            self._date_of[path] = date = None if is_old_date else date
            return write(path, file.read_bytes(), date)
        self._count += 1
        member = file.read_bytes(), int(date or time.time())
        return bundle(self._inbox / f"{99 - self._count}.{kind}", {name: member})

    def remove_one(self):
        if files := sorted(filter(Path.is_file, self._inbox.rglob("*"))):
            os.unlink(self.choose(files))


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(300 if SOAK else 12))
def test_maintenance_changes_no_value_after_any_history(inbox, stores, config, monkeypatch, seed):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", 1 if seed % 4 == 3 else 2)
    sender, settings = Sender(seed, inbox), config(SETTINGS[seed % len(SETTINGS)])
    chores = [
        lambda: call("repair", "--stores", stores),
        lambda: call("repair", inbox, "--stores", stores, "--config", settings),
        lambda: forget_and_load(inbox, stores, settings),
    ]
    for step in range(1, 25):
        load(sender.deliver(), stores, settings)
        if sender.choose(range(8)) == 0:
            sender.remove_one()
        if step > 12 and sender.choose(range(8)) == 0:
            age = int(time.time() - RUN.timestamp() - sender.choose([300, 5 * 3600]))
            call("prune", "--older-than", f"{age}s", "--stores", stores)
        if step % 8 == 0:
            expected = snapshot(stores)
            for chore in chores if step == 24 else [sender.choose(chores)]:
                chore()
                assert_same(stores, expected)
    assert "0 faults" in call("verify", "--stores", stores)
