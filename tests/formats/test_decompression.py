"""Small files that expand enormously must take little memory, and valid ones must load."""

import bz2
import gzip
import lzma
import random
import struct
import subprocess
import tarfile
import tracemalloc
import zipfile
import zlib

import pytest

from jma_config.values import SettingsError
from jma_ingest.errors import CorruptError, DeliveryError, LimitError, TruncatedError
from jma_ingest.formats.bundles.bundle import Bundle
from jma_ingest.formats.delivery import Delivery
from jma_ingest.geo.shapes import read_shapes
from tests import small
from tests.bundles import frame_name, frames
from tests.deliveries import RUN, named, tar_of, write
from tests.stores import load, open_store, refusal

MIB = 2**20
NAME, TAR_NAME = frame_name(0), named(RUN, "RDR_JMAGPV__grib2.tar")
FRAME = small.frame_bytes(0)
METHODS = {"bzip2": zipfile.ZIP_BZIP2, "lzma": zipfile.ZIP_LZMA}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
# These are the offsets of the fields of an entry in a zip's list of members.
CHECKSUM, COMPRESSED_SIZE, SIZE = 16, 20, 24


def zip_of(path, members, method):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def set_listed_field(path, field, value):
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.rindex(b"PK\1\2") + field, value)
    return write(path, content)


def set_zip_dictionary(path, size):
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.index(b"\5\0\x5d") + 3, size)
    return write(path, content)


def xz_with_a_dictionary_of_1_gib(content):
    """Compress with a header that only claims 1 GiB, since an encoder would need ten times that memory."""
    packed = bytearray(lzma.compress(content, preset=0))
    packed[16] = 36
    struct.pack_into("<I", packed, 20, zlib.crc32(packed[12:20]))
    return bytes(packed)


def unpack(path):
    """Return a source's size and first 4 MiB for each file in a bundle or delivery."""
    with Delivery(path) as file:
        if path.name.startswith("Z__C"):
            sources = [file.open(document) for document in file.documents()]
            return [(source.size, source.read(0, 4 * MIB)) for source in sources]
        bundle, found = Bundle(file, lambda _: True, lambda: None), []
        for member in bundle.deliveries(bundle.members):
            with member:
                source = member.content()
                found.append((source.size, source.read(0, 4 * MIB)))
        if bundle.container.damage:
            raise bundle.container.damage
        return found


@pytest.fixture
def peak_memory():
    """Return a function that runs some work, and gives the most that Python and the decompressors held."""

    def measure(work):
        tracemalloc.start()
        work()
        return tracemalloc.get_traced_memory()[1]

    yield measure
    tracemalloc.stop()


@each_method
def test_a_zip_member_is_decompressed_a_piece_at_a_time(inbox, method, peak_memory):
    path = zip_of(inbox / "a.zip", {NAME: bytes(40 * MIB)}, method)
    found = []
    assert peak_memory(lambda: found.extend(unpack(path))) < 20 * MIB
    assert found == [(40 * MIB, bytes(4 * MIB))]


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress], ids=["gz", "bz2", "xz"])
def test_a_compressed_delivery_is_decompressed_a_piece_at_a_time(inbox, compress, peak_memory):
    path = write(inbox / NAME, compress(bytes(40 * MIB)))
    assert peak_memory(lambda: unpack(path)) < 20 * MIB


@pytest.mark.parametrize("method", [*METHODS.values(), zipfile.ZIP_DEFLATED], ids=[*METHODS, "deflate"])
@pytest.mark.parametrize("listed_size", [None, 1000], ids=["true size", "false size"])
def test_a_zip_of_shapes_that_expands_enormously_is_refused(inbox, method, listed_size, peak_memory):
    path = zip_of(inbox / "a.zip", {"a.geojson": bytes(24 * MIB)}, method)
    if listed_size:
        set_listed_field(path, SIZE, listed_size)

    def read():
        with pytest.raises(SettingsError, match="CRC" if listed_size else "unpack it first"):
            read_shapes(path)

    assert peak_memory(read) < 12 * MIB


@each_method
def test_valid_zips_load(inbox, stores, small_config, method):
    load(zip_of(inbox / "a.zip", frames(range(3)), method), stores, small_config)
    assert open_store(stores, "radar_1km").precipitation_rate[:, 0, 0].values.tolist() == [0, 1, 2]


@each_method
@pytest.mark.parametrize("size", [0, 1, MIB + 1])
def test_a_zip_member_comes_out_as_it_went_in(inbox, method, size):
    content = random.Random(size).randbytes(size // 8).ljust(size, b"x")
    assert unpack(zip_of(inbox / "a.zip", {NAME: content}, method)) == [(size, content)]


def test_a_bzip2_zip_from_the_zip_command(tool, inbox, tmp_path):
    subprocess.run(
        [tool("zip"), "-qZ", "bzip2", inbox / "a.zip", write(tmp_path / NAME, FRAME * 9)], check=True
    )
    assert unpack(inbox / "a.zip") == [(len(FRAME) * 9, FRAME * 9)]


@each_method
@pytest.mark.parametrize(
    ("field", "value"),
    [
        (CHECKSUM, 1),
        (SIZE, len(FRAME) - 1),
        (SIZE, len(FRAME) + 1),
        (COMPRESSED_SIZE, 4),
        (COMPRESSED_SIZE, 50),
    ],
)
def test_a_zip_member_that_disagrees_with_the_list_is_refused(inbox, method, field, value):
    with pytest.raises((CorruptError, TruncatedError)):
        unpack(set_listed_field(zip_of(inbox / "a.zip", {NAME: FRAME}, method), field, value))


@each_method
def test_a_flipped_bit_in_a_zip_member_never_changes_its_content(inbox, method):
    whole = zip_of(inbox / "a.zip", {NAME: FRAME}, method).read_bytes()
    for place in range(30 + len(NAME), whole.rindex(b"PK\1\2")):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        try:
            found = unpack(write(inbox / "a.zip", damaged))
        except DeliveryError:
            continue
        assert found == [(len(FRAME), FRAME)]


def test_a_small_lzma_member_gets_a_small_dictionary(inbox, peak_memory):
    path = set_zip_dictionary(zip_of(inbox / "a.zip", {NAME: FRAME}, zipfile.ZIP_LZMA), 2**30)
    assert peak_memory(lambda: unpack(path)) < 8 * MIB


def test_a_large_lzma_member_with_a_huge_dictionary_is_refused(inbox):
    path = set_zip_dictionary(zip_of(inbox / "a.zip", {NAME: FRAME}, zipfile.ZIP_LZMA), 2**30)
    with pytest.raises(LimitError, match="dictionary of more than 256 MiB"):
        unpack(set_listed_field(path, SIZE, 2**31))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (f"{NAME}.xz", xz_with_a_dictionary_of_1_gib(FRAME)),
        (f"{NAME}.xz", lzma.compress(FRAME[:99]) + xz_with_a_dictionary_of_1_gib(FRAME[99:])),
        ("day.tar.xz", xz_with_a_dictionary_of_1_gib(tar_of({NAME: FRAME}))),
    ],
    ids=["delivery", "second stream", "bundle"],
)
def test_xz_with_a_huge_dictionary_loads_once_it_is_unpacked(
    tool, inbox, stores, small_config, name, content
):
    path = write(inbox / name, content)
    assert "dictionary of more than 256 MiB; unpack it" in refusal(path, stores, small_config)
    subprocess.run([tool("xz"), "--decompress", path], check=True)
    assert load(inbox, stores, small_config).stored == 1


@pytest.mark.parametrize("padding", [0, 4, 100_000])
def test_every_stream_of_an_xz_file_is_read(inbox, padding):
    content = lzma.compress(b"one ") + bytes(padding) + lzma.compress(b"two") + bytes(padding) + b"junk"
    assert unpack(write(inbox / NAME, content)) == [(7, b"one two")]


def test_an_xz_file_that_is_cut_anywhere_in_a_stream_is_truncated(inbox):
    stream = lzma.compress(b"some text")
    for size in {*range(6, 2 * len(stream))} - {len(stream)}:
        with pytest.raises(TruncatedError):
            unpack(write(inbox / NAME, (2 * stream)[:size]))


def extended_header(kind, body):
    header = tarfile.TarInfo("header")
    header.type, header.size = kind, len(body)
    return header.tobuf(tarfile.GNU_FORMAT) + body + bytes(-len(body) % 512)


def endless_sparse_map():
    member = tarfile.TarInfo("sparse")
    member.pax_headers = {"GNU.sparse.major": "1", "GNU.sparse.minor": "0"}
    return member.tobuf() + b"999999999\n" + (b"1" * 63 + b"\n") * 40_000


def growing_global_headers():
    headers = (tarfile.TarInfo.create_pax_global_header({f"key{n}": "x" * 9999}) for n in range(9))
    return b"".join(header + tarfile.TarInfo("empty").tobuf() for header in headers)


either_kind_of_tar = pytest.mark.parametrize("name", ["day.tar", TAR_NAME], ids=["bundle", "delivery"])


@either_kind_of_tar
@pytest.mark.parametrize(
    "make_headers",
    [
        lambda: extended_header(tarfile.GNUTYPE_LONGNAME, b"x" * MIB) * 3,
        endless_sparse_map,
        growing_global_headers,
    ],
    ids=["chained names", "sparse map", "global headers"],
)
def test_oversized_tar_headers_are_refused(inbox, name, make_headers):
    with pytest.raises(LimitError, match="tar headers"):
        unpack(write(inbox / name, make_headers() + tar_of({NAME: FRAME})))


@either_kind_of_tar
@pytest.mark.parametrize(
    "records", [b"2 " * 8000 + b"=", b"9009 key=" + b"1" * 8999 + b"\n"], ids=["keys", "digits"]
)
def test_pax_records_that_cost_the_square_of_their_size_are_not_parsed(inbox, name, records):
    content = tar_of({NAME: FRAME})[:1536] + extended_header(tarfile.XHDTYPE, records) + tar_of({NAME: FRAME})
    with pytest.raises(CorruptError, match="not a tar header"):
        unpack(write(inbox / name, content))


@pytest.mark.parametrize("form", ["gnu", "posix"])
def test_a_long_path_from_the_tar_command(tool, inbox, tmp_path, form):
    path = write(tmp_path / ("雨 = 1\n" * 25) / ("9" * 255) / NAME, FRAME).relative_to(tmp_path)
    subprocess.run([tool("tar"), "-cJf", inbox / "a.txz", "-H", form, "-C", tmp_path, path], check=True)
    assert unpack(inbox / "a.txz") == [(len(FRAME), FRAME)]
