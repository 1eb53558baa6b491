"""Which of two deliveries for one field wins, and what is said about it."""

import itertools
import os
import shutil
import time

import pytest

from jma_ingest.formats.names import marked_name
from jma_ingest.synthetic import guidance_csv
from tests import small
from tests.deliveries import RUN, hours, named, write
from tests.processes import eventually, run_here
from tests.stores import load, open_store

NAME = named(RUN, small.RADAR)
IN_2100 = 4_102_444_800


def edition(path, number, modified=None):
    return write(path, small.frame_bytes(0, values=small.frame_values(number)), modified)


def winner(stores):
    return open_store(stores, "radar_1km").precipitation_rate[0, 0, 0].item()


@pytest.mark.parametrize("times", list(itertools.permutations([1000, 2000, IN_2100])))
def test_a_numbered_copy_beats_the_lower_ones_in_any_order(inbox, tmp_path, small_config, times):
    names = NAME, marked_name(NAME, 1), NAME.replace(".bin", "(2).bin")
    files = [edition(inbox / name, number, times[number]) for number, name in enumerate(names)]
    for attempt, order in enumerate([[files], *itertools.permutations(files)]):
        for batch in order:
            load(batch, tmp_path / str(attempt), small_config)
        assert winner(tmp_path / str(attempt)) == 2


@pytest.mark.parametrize("order", [1, -1])
def test_wgets_copies_are_numbered_copies(inbox, stores, small_config, order):
    files = [edition(inbox / (NAME + end), n, 3000 - n) for n, end in enumerate(["", ".1", ".2"])]
    for file in files[::order]:
        load(file, stores, small_config)
    assert winner(stores) == 2


def test_an_original_that_is_copied_in_after_its_correction(inbox, stores, small_config):
    load(edition(inbox / marked_name(NAME, 1), 1), stores, small_config)
    assert load(edition(inbox / NAME, 0), stores, small_config).superseded == 1
    assert winner(stores) == 1


def test_an_archive_that_is_copied_without_its_times(watch_here, inbox, stores, tmp_path, small_config):
    archive, copy = tmp_path / "archive", tmp_path / "copy"
    flags = "--config", small_config, "--after", "archive", "--archive", archive
    daemon = watch_here(*flags, environment={"JMA_INGEST_SETTLE": "0"})
    for number, modified in enumerate([2000, 3000, 1000]):  # the last is a stale file, sent late
        edition(tmp_path / NAME, number, modified).rename(inbox / NAME)
        eventually(lambda: not os.listdir(inbox), daemon.log)
    assert set(os.listdir(archive)) == {NAME, marked_name(NAME, 1), marked_name(NAME, "superseded")}
    assert [line["level"] for line in daemon.lines if "state" in line] == ["info", "warning", "warning"]
    for name in (marked_name(NAME, 1), NAME, marked_name(NAME, "superseded")):
        write(copy / name, (archive / name).read_bytes())
        time.sleep(0.02)
    load(copy, tmp_path / "again", small_config)
    assert winner(stores) == winner(tmp_path / "again") == 1


def test_a_time_in_the_future_counts_as_now(inbox, stores, small_config):
    load(edition(inbox / "a" / NAME, 0, IN_2100), stores, small_config)
    assert load(edition(inbox / "b" / NAME, 1, 1000), stores, small_config).superseded == 1
    load(edition(inbox / "c" / NAME, 2), stores, small_config)
    assert winner(stores) == 2
    run_here("verify", "--stores", stores, "--config", small_config)


def test_a_new_file_in_a_reused_inode_is_no_rewrite(inbox, stores, small_config):
    load(path := edition(inbox / NAME, 1, 2000), stores, small_config)
    inode = path.stat().st_ino
    path.unlink()
    for attempt in range(1000):  # ext4 gives the lowest free number
        if (spare := write(inbox / f".{attempt}", b"")).stat().st_ino == inode:
            break
    edition(spare.rename(path), 0, 1000)
    assert load(path, stores, small_config).superseded == 1
    assert winner(stores) == 1


def test_what_the_summary_and_the_log_say(inbox, stores, small_config):
    flags = "--stores", stores, "--config", small_config
    run_here("load", edition(inbox / "a" / NAME, 0, 2000), *flags)
    lost = run_here("load", edition(inbox / "b" / NAME, 1, 1000), *flags)
    assert lost.stdout.startswith("0 stored, 0 ignored, 0 failed, 1 superseded in")
    assert "stored in" not in lost.stderr
    assert "radar_1km" not in lost.stdout
    assert "WARNING" not in run_here("load", shutil.copy(inbox / "a" / NAME, inbox), *flags).stderr
    replaced = run_here("load", edition(inbox / "c" / NAME, 2), *flags).stderr
    assert " WARNING " in replaced
    assert "it replaced other values in 1 field" in replaced


def test_replaced_members_and_rows_are_counted(inbox, stores, small_config, caplog):
    load(small.ensemble(inbox, 0, [3]), stores, small_config)
    load(small.ensemble(inbox, 0, [3], [0, 2]), stores, small_config)
    assert not caplog.text
    load(small.ensemble(inbox, 0, [3], [1, -2], version=1), stores, small_config)
    assert "replaced other values in 2 fields" in caplog.text
    for seed in (0, 1):
        caplog.clear()
        name, text = guidance_csv(RUN, 1, leads=hours(0), seed=seed)
        load(write(inbox / str(seed) / name, text.encode()), stores)
        assert ("replaced other values" in caplog.text) == bool(seed)
