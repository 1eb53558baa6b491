"""A file's own structure tells whether all of it is there."""

import bz2
import gzip
import lzma
import random
import re
import tarfile
from datetime import timedelta

import pytest

from jma_config.settings import load_settings
from jma_ingest.formats.wholeness import examine
from jma_ingest.synthetic import grib1
from jma_ingest.synthetic.guidance import guidance_csv
from tests import small
from tests.deliveries import RUN, named, tar_of, write
from tests.download.mirrors import TAR

GRIB2 = small.frame_bytes(0)
GRIB1 = grib1.message(RUN, grib1.Field(11, small.GRID, small.frame_values(0)))
HEADER, TRAILER = b"\x01\r\r\n001\r\r\nHTXA50 RJTD 101200\r\r\n", b"\r\r\n\x03"
GRIB_NAME, TAR_NAME = named(RUN, small.RADAR), named(RUN, TAR)
CSV_NAME, CSV_TEXT = guidance_csv(RUN, 1, leads=[timedelta(days=1)])
CSV = b"".join(CSV_TEXT.encode().splitlines(keepends=True)[:3])
TWO_MEMBERS = small.tar_bytes(0)
END_OF_MEMBERS = 4 * tarfile.BLOCKSIZE + 2 * (len(GRIB2) // tarfile.BLOCKSIZE) * tarfile.BLOCKSIZE


@pytest.fixture
def fault_of(tmp_path):
    catalog = load_settings().catalog
    return lambda name, content: examine(write(tmp_path / ".part", content), name, catalog).fault


def cuts_that_pass(fault_of, name, content, cuts):
    return [cut for cut in cuts if not fault_of(name, content[:cut])]


def test_real_files_are_whole_and_their_truncations_are_not(samples, fault_of):
    files = sorted((samples / "jma").iterdir())
    assert files
    for file in files:
        content = file.read_bytes()
        assert fault_of(file.name, content) is None
        cuts = [*range(4), *random.Random(file.name).sample(range(len(content)), 6), len(content) - 1]
        assert cuts_that_pass(fault_of, file.name, content, cuts) == [], file.name


@pytest.mark.parametrize(
    ("name", "content"),
    [
        pytest.param(GRIB_NAME, GRIB2, id="GRIB2"),
        pytest.param(GRIB_NAME, GRIB1, id="GRIB1"),
        pytest.param(GRIB_NAME, HEADER + GRIB2, id="bulletin"),
        pytest.param(f"{GRIB_NAME}.gz", gzip.compress(GRIB2, mtime=0), id="gz"),
        pytest.param(f"{GRIB_NAME}.bz2", bz2.compress(GRIB2), id="bz2"),
        pytest.param(f"{GRIB_NAME}.xz", lzma.compress(GRIB2, preset=0), id="xz"),
        pytest.param(f"{TAR_NAME}.gz", gzip.compress(TWO_MEMBERS, mtime=0), id="tar.gz"),
    ],
)
def test_a_cut_at_any_byte_is_caught(fault_of, name, content):
    assert fault_of(name, content) is None
    assert cuts_that_pass(fault_of, name, content, range(len(content))) == []


def test_a_tar_must_have_its_end_marker(fault_of):
    cuts = {*range(0, len(TWO_MEMBERS), tarfile.BLOCKSIZE), *range(1, len(TWO_MEMBERS), 97)}
    passed = cuts_that_pass(fault_of, TAR_NAME, TWO_MEMBERS, sorted(cuts))
    # Whole blocks of zeros after the marker hold nothing, and tars are written with any number of them.
    assert passed == list(range(END_OF_MEMBERS + tarfile.BLOCKSIZE, len(TWO_MEMBERS), tarfile.BLOCKSIZE))


def test_several_bulletins_look_whole_only_if_cut_between_them(fault_of):
    first = HEADER + GRIB1
    content = first + TRAILER + bytes(3) + HEADER + GRIB2
    passed = cuts_that_pass(fault_of, GRIB_NAME, content, range(len(content)))
    assert passed == list(range(len(first), len(first + TRAILER) + 4))


def test_guidance_looks_whole_only_if_cut_at_the_end_of_a_row(fault_of):
    passed = cuts_that_pass(fault_of, CSV_NAME, CSV, range(len(CSV) + 1))
    _, *ends_of_rows = (match.end() for match in re.finditer(b"\n", CSV))
    # A row is complete without its newline, and without the comma before that.
    assert passed == [end - lacking for end in ends_of_rows for lacking in (2, 1, 0)]


@pytest.mark.parametrize(
    ("name", "content", "written"),
    [(GRIB_NAME, GRIB2, 0), (GRIB_NAME, GRIB2, 100), (TAR_NAME, TWO_MEMBERS, 600), (CSV_NAME, CSV, 500)],
    ids=["nothing", "GRIB", "tar", "CSV"],
)
def test_zeros_in_place_of_the_rest_are_caught(fault_of, name, content, written):
    assert fault_of(name, content[:written].ljust(len(content), b"\0"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        pytest.param(GRIB_NAME, GRIB2 + bytes(999) + GRIB1 + bytes(5), id="padding"),
        pytest.param(GRIB_NAME, HEADER + GRIB2 + TRAILER + b"NNNN\n", id="end of a bulletin"),
        pytest.param(GRIB_NAME, GRIB2[:116] + b"\xfe\xfe" + GRIB2[118:], id="unknown template"),
        pytest.param(GRIB_NAME, GRIB2[:7] + b"\x03" + GRIB2[8:], id="GRIB3"),
        pytest.param(GRIB_NAME, b"BUFR\0\0\x30\x04" + bytes(36) + b"7777", id="BUFR"),
        pytest.param(
            GRIB_NAME, HEADER + b"BUFR\0\x04\x0c\x04" + b"\xaa" * 1024 + b"7777", id="BUFR bulletin"
        ),
        pytest.param(GRIB_NAME, b"PK\x03\x04" + b"\xaa" * 99, id="zip"),
        pytest.param(CSV_NAME, CSV + b"1,2,3,\n", id="CSV of another layout"),
        pytest.param(TAR_NAME, tar_of({GRIB_NAME: GRIB2, "README": b"Hello"}), id="tar with a note"),
    ],
)
def test_what_is_whole_passes_even_if_we_cannot_read_it(fault_of, name, content):
    assert fault_of(name, content) is None
