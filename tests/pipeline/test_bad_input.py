import bz2
import gzip
import lzma
import resource
import struct
import tarfile
from datetime import UTC, datetime, timedelta

import pytest

import jma_ingest
from jma_ingest.formats.delivery import Delivery
from jma_ingest.formats.grib.index import index_fields
from jma_ingest.synthetic import guidance_csv
from jma_ingest.synthetic.grib2 import Field, Grid, message
from jma_ingest.synthetic.packing import Simple
from tests import small
from tests.deliveries import RUN, deliver, flat, named, tar_of, write
from tests.processes import run, run_here
from tests.stores import leftovers, load, open_store, refusal

FRAME = small.frame_bytes(0)
FRAME_NAME, ECHO_NAME, TAR_NAME = (
    named(RUN, tail) for tail in (small.RADAR, small.ECHO_TOP, "RDR_JMAGPV__grib2.tar")
)
TAR = small.tar_bytes(0)
ONE_RUN_TOO_MANY = FRAME[:-6] + b"\xff\xff7777"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (FRAME_NAME + ".gz", gzip.compress(FRAME)),
        (FRAME_NAME + ".bz2", bz2.compress(FRAME)),
        (FRAME_NAME + ".xz", lzma.compress(FRAME)),
        (FRAME_NAME.lower().replace("z__c", "z_c"), FRAME),
        (TAR_NAME + ".gz", gzip.compress(tar_of({f"./2024/{FRAME_NAME}.xz": lzma.compress(FRAME)}))),
        (TAR_NAME, tar_of({f"../../{FRAME_NAME}": FRAME}, format=tarfile.GNU_FORMAT)),
    ],
    ids=["gz", "bz2", "xz", "lower case", "a layer each side of a tar", "a path in a tar"],
)
def test_wrappers(inbox, stores, small_config, tmp_path, name, content):
    load(write(inbox / name, content), stores, small_config)
    assert (open_store(stores, "radar_1km").precipitation_rate[0] == small.frame_values(0)).all()
    assert [path.name for path in tmp_path.rglob("*RJTD*") if path.parent != inbox] == []


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        (FRAME_NAME, FRAME[:-9], "truncated"),
        (FRAME_NAME, b"404 Not Found " * 40, "corrupt: offset 0: not a GRIB message"),
        (FRAME_NAME, b"<!DOCTYPE html>\n<html><body>Gone</body></html>", "this is an HTML page"),
        (
            FRAME_NAME + ".gz",
            b"\xef\xbb\xbf\r\n<HTML>" + "見つかりません".encode() * 99,
            "this is an HTML page",
        ),
        (TAR_NAME, b"<?xml version='1.0'?>\n<html>", "this is an HTML page"),
        (FRAME_NAME, ONE_RUN_TOO_MANY, "corrupt: field 1, offset"),
        (
            FRAME_NAME,
            small.frame_bytes(1),
            "the name says 2024-01-10T12:00:00Z, but the reference time is 2024-01-10T12:10:00Z",
        ),
        (FRAME_NAME, message(RUN, [flat(1, member=None)]), "does not fit the store"),
        (FRAME_NAME.replace("0110", "1310"), FRAME, "no such time"),
        (FRAME_NAME + ".gz", gzip.compress(FRAME)[:-3], "truncated"),
        (FRAME_NAME + ".gz", gzip.compress(FRAME)[:-8] + bytes(8), "corrupt: cannot decompress"),
        (FRAME_NAME, b"PK\x03\x04" + FRAME, "unsupported: packed with zip"),
        (TAR_NAME, TAR[:3072], "truncated"),
        (TAR_NAME, b"", "truncated"),
        (
            TAR_NAME,
            tar_of({named(small.frame_time(1), small.RADAR): small.frame_bytes(1)}),
            "the tar's name says",
        ),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_and_changes_nothing(inbox, stores, small_config, name, content, cause):
    load(small.tar(inbox, 3), stores, small_config)
    reason = refusal(write(inbox / name, content), stores, small_config)
    assert name in reason
    assert cause in reason
    assert leftovers(stores) == []


def test_a_tar_cut_anywhere_before_its_end_is_incomplete(inbox, stores, small_config):
    for form in (tarfile.USTAR_FORMAT, tarfile.PAX_FORMAT):
        whole = tar_of({"a/" * 30 + FRAME_NAME: FRAME, "a/" * 30 + ECHO_NAME: FRAME}, format=form)
        end = -(-len(whole.rstrip(b"\0")) // 512) * 512 + 512
        for size in range(0, end, 128):
            assert "truncated" in refusal(write(inbox / TAR_NAME, whole[:size]), stores, small_config), size


@pytest.mark.parametrize(
    "content",
    [
        tar_of({FRAME_NAME: FRAME, ECHO_NAME: ONE_RUN_TOO_MANY}),
        TAR[:1536] + b"junk" + TAR[1540:],
        TAR[:1536] + bytes(512) + TAR[2048:],
    ],
    ids=["bad data", "bad header", "zeroed header"],
)
def test_a_bad_member_does_not_cost_the_good_one(inbox, stores, small_config, content):
    report = jma_ingest.load(write(inbox / TAR_NAME, content), stores, config=small_config)
    assert len(report.failed) == 1
    assert dict(report.stores) == {"radar_1km": 1}


def test_load_reports_and_sets_its_exit_status(inbox, stores, small_config):
    small.frame(inbox / "2024", 1)
    write(inbox / "notes\n\x1b[31m.txt", b"")
    done = run_here("load", inbox, "--stores", stores, "--config", small_config)
    assert "1 stored, 1 ignored, 0 failed" in done.stdout
    assert len(done.stderr.splitlines()) == 2
    assert r"notes\n\x1b[31m.txt: ignored" in done.stderr
    write(inbox / FRAME_NAME, FRAME[:99])
    done = run_here("load", inbox, "--stores", stores, "--config", small_config, status=1)
    assert (done.stdout + done.stderr).count(FRAME_NAME) == 1
    assert "no such file" in run_here("load", inbox / "absent", "--stores", stores, status=2).stderr
    assert "--stores" in run_here("load", inbox, status=2).stderr


def many_fields(path):
    one = message(RUN, [Field((0, 1, 201), Grid(1, 1, 35, 35, 135, 135), [[0.0]], packing=Simple(0))])
    body = one[16:109] + one[109:-4] * 1_000_001
    write(path, one[:8] + (len(body) + 20).to_bytes(8) + body + b"7777")


def sparse(size):
    def make(path):
        with path.open("wb") as file:
            file.truncate(size)

    return make


def huge_grid(path):
    content = bytearray(FRAME)
    struct.pack_into(">I", content, 37 + 6, 20_000**2)
    struct.pack_into(">II", content, 37 + 30, 20_000, 20_000)
    write(path, content)


FUTURE = (datetime.now(UTC) + timedelta(days=4)).replace(hour=0, minute=0, second=0)
LIMITS = {
    "larger than 4 GiB": (FRAME_NAME, sparse(4 * 2**30 + 1)),
    "4 GiB after decompression": (FRAME_NAME, lambda path: write(path, gzip.compress(bytes(2**24)) * 257)),
    "1,000,000 fields": (FRAME_NAME, many_fields),
    "200,000,000 grid points": (FRAME_NAME, huge_grid),
    "1,000 tar members": (TAR_NAME, lambda path: write(path, tar_of({str(n): b"" for n in range(1001)}))),
    "a tar inside a tar": (TAR_NAME, lambda path: write(path, tar_of({TAR_NAME: TAR}))),
    "one layer of compression": (FRAME_NAME, lambda path: write(path, gzip.compress(bz2.compress(FRAME)))),
    "64 MiB of CSV": (guidance_csv(RUN, 1, leads=[timedelta(0)])[0], sparse(64 * 2**20 + 1)),
    "2 days ahead": (
        named(FUTURE, small.RADAR),
        lambda path: deliver(path.parent, [flat(1)], small.RADAR, FUTURE),
    ),
}


@pytest.mark.integration
@pytest.mark.parametrize("limit", LIMITS)
def test_each_limit_is_refused_under_a_memory_cap(inbox, stores, limit):
    name, make = LIMITS[limit]
    make(inbox / name)
    capped = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))}
    (line,) = run("load", inbox, "--stores", stores, status=1, **capped).stderr.splitlines()
    assert "over the limit" in line
    assert limit in line


def test_a_fault_in_one_of_a_levels_members_names_its_field(inbox, stores, small_config):
    path = small.ensemble(inbox, 0, [0], range(-2, 3))
    with Delivery(path) as delivery:
        field = index_fields(delivery.content())[3]
    content = bytearray(path.read_bytes())
    content[field.data.offset : sum(field.data)] = b"\xff" * field.data.size
    assert f"corrupt: field 4, offset {field.data.offset}" in refusal(
        write(path, content), stores, small_config
    )
