"""Zips and tars of many deliveries, through `load`, `verify` and `repair`."""

import gzip
import os
import random
import shutil
import subprocess
import tarfile

import pytest

from jma_config.settings import load_settings
from jma_ingest import limits
from jma_ingest.formats.bundles import tars
from jma_ingest.pipeline.load import LoadObserver, load_files
from jma_ingest.pipeline.outcome import State
from jma_ingest.pipeline.session import open_session
from tests import small
from tests.bundles import bundle, frame_name, frames
from tests.deliveries import RADAR_TAR, named, tar_of, write
from tests.processes import SOAK, call
from tests.stores import assert_same, contents, digest, leftovers, load, open_store, refusal

KINDS = ["zip", "tar", "tar.gz"]
BAD_FRAME = small.frame_bytes(1)[:-6] + b"\xff\xff7777"


def first_cells(stores):
    return open_store(stores, "radar_1km").precipitation_rate[:, 0, 0].fillna(-1).values.tolist()


def edition(number, modified):
    return small.frame_bytes(0, values=small.frame_values(number)), modified


@pytest.fixture
def flags(stores, small_config):
    return "--stores", stores, "--config", small_config


@pytest.fixture
def ingest(stores, small_config, monkeypatch):
    """Give a function that loads a bundle, calls `on_member` for each file, and returns the outcome."""

    def ingest(path, on_member=lambda _: None):
        outcomes = []
        with (
            monkeypatch.context() as patch,
            open_session(load_settings(small_config, stores=str(stores))) as session,
            session.pipeline() as pipeline,
        ):
            patch.setattr(LoadObserver, "member_done", lambda _, outcome: on_member(outcome))
            load_files(session, pipeline, [str(path)], outcomes.append)
        (outcome,) = outcomes
        return outcome

    return ingest


@pytest.mark.parametrize("kind", [*KINDS, "tar.bz2", "tar.xz"])
def test_a_bundle_gives_what_its_files_give(inbox, stores, tmp_path, small_config, kind):
    loose = tmp_path / "loose"
    small.tar(loose / "b", 0)
    small.ensemble(loose, 0, [0, 3])
    write(loose / "a/c" / f"{frame_name(2)}.gz", gzip.compress(small.frame_bytes(2)))
    members = {str(path.relative_to(loose)): path.read_bytes() for path in loose.rglob("Z*")}
    path = bundle(inbox / f"day.{kind}", members).rename(inbox / "no extension")
    assert load(path, stores, small_config).stores == load(loose, tmp_path / "expected", small_config).stores
    assert_same(stores, tmp_path / "expected")
    assert load(path, stores, small_config).unchanged == 1
    assert leftovers(stores) == []


def test_the_real_radar_tar_in_a_zip(samples, tool, inbox, stores, tmp_path):
    subprocess.run([tool("zip"), "-q", inbox / "day.zip", samples / RADAR_TAR], check=True)
    assert load(inbox, stores).stores.keys() == {"radar_1km", "radar_echo_top"}
    load(samples / RADAR_TAR, tmp_path / "expected")
    for store, name in ("radar_1km", "precipitation_rate"), ("radar_echo_top", "echo_top_height"):
        assert digest(open_store(stores, store)[name]) == digest(
            open_store(tmp_path / "expected", store)[name]
        )


@pytest.mark.parametrize("kind", KINDS)
def test_members_in_any_order_move_no_axis(inbox, stores, flags, monkeypatch, kind):
    monkeypatch.setattr(tars, "_READ_AHEAD_BYTES", 3000)  # a few of them
    members = frames(range(59, -1, -1))
    for step in range(59, 29, -1):  # a product that starts later
        members[named(small.frame_time(step), small.ECHO_TOP)] = small.frame_bytes(step, (0, 15, 192))
    assert "90 stored" in call(
        "load", bundle(inbox / f"day.{kind}", members), *flags, "--earlier-data", "hold"
    )
    assert first_cells(stores) == list(range(60))


def test_bundles_and_loose_files_take_turns_by_time(inbox, stores, flags):
    small.frame(inbox, 2)
    bundle(inbox / "day-9.tar.gz", frames([1, 0]))
    bundle(inbox / "day-10.zip", frames([3, 4]))
    assert "5 stored" in call("load", inbox, *flags, "--earlier-data", "hold")


def test_held_members_wait_for_extend(inbox, stores, flags):
    call("load", small.frame(inbox, 1), *flags)
    path = bundle(inbox / "day.zip", frames([0, 2]))
    assert "1 stored, 0 ignored, 0 failed, 1 held" in call(
        "load", path, *flags, "--earlier-data", "hold", status=1
    )
    assert "1 stored, 0 ignored, 0 failed, 1 unchanged" in call("extend", *flags)
    assert first_cells(stores)[-3:] == [0, 1, 2]


NAME = frame_name(0)
RIVALS = {
    "the later time": {f"a/{NAME}": edition(1, 10**9 + 60), f"b/{NAME}": edition(0, 10**9)},
    "a browser's copy": {NAME.replace(".bin", " (1).bin"): edition(1, 10**9), NAME: edition(0, 10**9 + 60)},
    "wget's copy": {f"{NAME}.1": edition(1, 10**9), NAME: edition(0, 10**9 + 60)},
    "no copy in another folder": {f"a/{NAME}.1": edition(0, 10**9), f"b/{NAME}": edition(1, 10**9 + 60)},
    "equal times": {f"b/{NAME}": edition(1, 10**9), f"a/{NAME}": edition(0, 10**9)},
    "the future": {f"a/{NAME}": edition(1, 4 * 10**9), f"b/{NAME}": edition(0, 10**9)},
}


@pytest.mark.parametrize(("case", "kind"), list(zip(RIVALS, KINDS * 2, strict=True)))
def test_corrections_within_a_bundle(inbox, stores, flags, case, kind):
    call("load", bundle(inbox / f"day.{kind}", RIVALS[case]), *flags)
    assert first_cells(stores) == [1]
    assert "0 faults" in call("verify", *flags)


def test_a_new_zip_of_old_files_undoes_no_correction(tool, inbox, stores, small_config, tmp_path):
    """It is made in Japan, so its local times are nine hours ahead of those in its extra fields."""
    load(write(inbox / NAME, *edition(1, 10**9 + 60)), stores, small_config)
    original = write(tmp_path / NAME, *edition(0, 10**9))
    subprocess.run([tool("zip"), "-q", inbox / "a.zip", original], check=True, env={"TZ": "JST-9"})
    assert load(inbox / "a.zip", stores, small_config).superseded == 1
    assert first_cells(stores) == [1]


def test_litter_and_japanese_names(inbox, stores, ingest):
    members = frames([0], "@@@@\\") | {
        f"__MACOSX/._{NAME}": b"\0\5\x16\7",
        "Thumbs.db": b"",
        "####.txt": b"-",
    }
    content = bundle(inbox / "a.zip", members).read_bytes()
    for stand_in, text in (b"@@@@", "雨表"), (b"####", "説明"):  # the second byte of 表 is a backslash
        content = content.replace(stand_in, text.encode("cp932"))
    seen = []
    outcome = ingest(write(inbox / "a.zip", content), seen.append)
    assert [(str(one.path.relative_to(inbox)), one.state) for one in seen] == [
        ("a.zip/説明.txt", State.IGNORED),
        (f"a.zip/雨表/{NAME}", State.STORED),
    ]
    assert outcome.state is State.IGNORED
    assert outcome.members.ok
    assert first_cells(stores) == [0]


@pytest.mark.parametrize("kind", KINDS)
def test_an_archive_with_no_delivery_is_ignored(inbox, stores, kind):
    whole = bundle(
        inbox / f"photos.{kind}", {f"{n}.jpg": random.Random(n).randbytes(30_000) for n in range(3)}
    )
    write(inbox / f"cut.{kind}", whole.read_bytes()[:50_000])
    report = load(inbox, stores)
    assert len(report.ignored) == 2
    for outcome in report.ignored:
        assert "no delivery in it" in outcome.reason


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_bundle_is_truncated_and_stores_nothing(inbox, stores, ingest, kind):
    whole = bundle(inbox / f"day.{kind}", frames(range(3), "a/" * 30)).read_bytes()
    end = len(whole.rstrip(b"\0")) + 512 if kind == "tar" else len(whole)
    for size in (0, *range(300, end, end // 12), end - 1):
        outcome = ingest(write(inbox / f"day.{kind}", whole[:size]))
        assert outcome.state is State.INCOMPLETE, size
        assert outcome.reason.startswith("truncated"), size
    assert contents(stores) == {}


def test_an_encrypted_zip(tool, inbox, stores, tmp_path, small_config):
    subprocess.run([tool("zip"), "-qP", "secret", inbox / "a.zip", small.frame(tmp_path, 0)], check=True)
    assert "encrypted" in refusal(inbox / "a.zip", stores, small_config)


def test_bundles_that_cannot_be_read(inbox, stores, small_config, monkeypatch):
    assert "HTML page" in refusal(write(inbox / "b.zip", b"<html>"), stores, small_config)
    whole = bundle(inbox / "c.tar.gz", frames([0])).read_bytes()
    assert "CRC" in refusal(write(inbox / "c.tar.gz", whole[:-8] + bytes(8)), stores, small_config)
    twice = (
        bundle(inbox / "d.zip", frames([0])).read_bytes() + bundle(inbox / "d.zip", frames([1])).read_bytes()
    )
    assert "lacks the first member" in refusal(write(inbox / "d.zip", twice), stores, small_config)
    monkeypatch.setattr(limits, "BUNDLE_MEMBERS", 2)
    for kind in KINDS:
        assert "more than 2 members" in refusal(bundle(inbox / f"e.{kind}", frames(range(3))), stores)


def with_middle(content):
    return lambda path: bundle(path, frames([0]) | {frame_name(1): content} | frames([2]))


def with_a_flipped_byte(after):
    def make(path):
        content = bytearray(bundle(path, frames(range(3))).read_bytes())
        content[content.index(frame_name(1).encode()) + after] ^= 1
        return write(path, content)

    return make


@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        ("a.zip", with_middle(BAD_FRAME), "corrupt"),
        ("a.tar.gz", with_middle(small.frame_bytes(1)[:99]), "truncated"),
        ("a.tar", with_middle(b"<html>"), "HTML page"),
        ("a.zip", with_a_flipped_byte(150), "cannot decompress"),
        ("a.tar", with_a_flipped_byte(0), "not a tar header"),
    ],
    ids=["bad data", "short", "a page", "bad checksum", "bad header"],
)
def test_one_bad_member_costs_no_other(inbox, stores, flags, ingest, name, make, cause):
    outcome = ingest(make(inbox / name))
    assert outcome.state is State.FAILED
    assert outcome.members.stored == 2
    assert len(outcome.members.failed) == 1
    assert cause in outcome.reason
    assert first_cells(stores) == [0, -1, 2]
    assert "0 faults" in call("verify", *flags)
    assert "0 stored, 0 ignored, 1 failed, 2 unchanged" in call("retry", *flags, status=1)


def test_headers_that_belong_to_no_member_are_no_damage(inbox, ingest):
    content = tar_of(frames([0, 1]), format=tarfile.PAX_FORMAT, pax_headers={"comment": "as git writes it"})
    assert ingest(write(inbox / "a.tar", content + tar_of(frames([2])))).reason == "3 stored"


def interrupt(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("kind", ["zip", "tar.gz"])
def test_an_interrupted_load_goes_on_where_it_stopped(inbox, stores, ingest, kind):
    path = bundle(inbox / f"day.{kind}", frames(range(60)))
    with pytest.raises(KeyboardInterrupt):
        ingest(path, interrupt)
    assert leftovers(stores) == []
    outcome = ingest(path)
    assert outcome.state is State.STORED
    assert outcome.members.unchanged == 24
    assert outcome.members.stored == 36
    assert first_cells(stores) == list(range(60))


def test_a_store_that_is_deleted_or_restored_is_filled_again(inbox, stores, tmp_path, ingest):
    path, store = bundle(inbox / "day.zip", frames(range(60)) | {"README": b""}), stores / "radar_1km.zarr"

    def delete_once(outcome):
        if outcome.path.name == NAME:
            shutil.rmtree(store)

    assert ingest(path, delete_once).state is State.UNREADABLE
    shutil.copytree(store, tmp_path / "backup")
    assert ingest(path).members.stored == 24
    shutil.rmtree(store)
    shutil.copytree(tmp_path / "backup", store)
    ingest(path)
    assert first_cells(stores)[-60:] == list(range(60))


def test_a_bundle_that_changes_meanwhile_is_not_settled(inbox, ingest):
    path = bundle(inbox / "day.tar", frames(range(30)))
    assert ingest(path, lambda _: os.utime(path, (1, 1))).state is State.INCOMPLETE


@pytest.mark.parametrize(("kind", "keep_ledger"), [("tar.gz", True), ("zip", False)])
def test_repair_takes_a_shard_from_a_bundle(inbox, stores, flags, kind, keep_ledger):
    path = bundle(inbox / f"day.{kind}", frames(range(3)))
    call("load", path, *flags)
    before = contents(stores)
    (stores / "radar_1km.zarr/precipitation_rate/c.1.0.0").unlink()
    if keep_ledger:
        assert f"day.{kind}/{frame_name(1)}: " in call("verify", *flags, status=1)
        assert "all mended" in call("repair", *flags)
    else:
        shutil.rmtree(stores / ".state")
        assert "all mended" in call("repair", path, *flags)
    assert contents(stores) == before
    assert "0 faults" in call("verify", *flags)


@pytest.mark.soak
def test_a_year(inbox, stores, flags):
    count = 52_560 if SOAK else 100
    steps = random.Random(0).sample(range(count), count)
    path = bundle(inbox / "year.zip", ((frame_name(step), small.frame_bytes(step)) for step in steps))
    assert f"{count:,} stored" in call("load", path, *flags, "--earlier-data", "hold")
    assert open_store(stores, "radar_1km").present.all()
