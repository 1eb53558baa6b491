"""Read a zip as a bundle.

A zip's list of members is at its end. Each member is compressed by itself, so they can be read in any order.
"""

import calendar
import re
import stat
import struct
import time
import zipfile
from collections.abc import Iterator

from jma_ingest import limits
from jma_ingest.errors import CorruptError, LimitError, TruncatedError, UnsupportedError
from jma_ingest.formats.bundles.container import Container, Member, check_count, member_path
from jma_ingest.formats.source import Source, SourceFile
from jma_ingest.formats.spool import PIECE_BYTES, Spool, decompressing, pieces_of
from jma_ingest.formats.zip_members import open_member

MAGIC = b"PK\x03\x04"
_ENCRYPTED, _UTF8 = 0x1, 0x800
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_UNIX_TIMES, _NTFS_TIMES = 0x5455, 0x000A
_NTFS_EPOCH = -11_644_473_600
_END_RECORD = b"PK\x05\x06"
_END_RECORD_WITHIN = 2**16 + 22  # The record has 22 bytes, and a comment of up to 64 KiB may follow it.
_LIST_ENTRY = b"PK\x01\x02"
_LOCAL_HEADER = re.compile(re.escape(MAGIC) + rb".{22}(..)..", re.DOTALL)


class Zip(Container):
    def members(self) -> Iterator[Member]:
        try:
            self._zip = zipfile.ZipFile(_ZipFileObject(self._source))
            # If a zip is cut after a zip inside it, `zipfile` finds the inner list, with nothing at offset 0.
            if all(entry.header_offset for entry in self._zip.filelist):
                raise zipfile.BadZipFile("it lacks the first member")
        except (zipfile.BadZipFile, ValueError, NotImplementedError, struct.error, OverflowError) as error:
            yield from self._names_without_the_list()
            tail = self._source.read(max(self._source.size - _END_RECORD_WITHIN, 0), _END_RECORD_WITHIN)
            if _END_RECORD not in tail[:-18]:
                raise TruncatedError("the zip ends before its list of members") from None
            raise CorruptError(f"the zip's list of members cannot be read: {error}") from None
        for number, entry in enumerate(self._zip.filelist):
            check_count(number + 1)
            self._heartbeat()
            raw = entry.orig_filename.encode("utf-8" if entry.flag_bits & _UTF8 else "cp437")
            if entry.file_size or not raw.endswith((b"/", b"\\")):
                modified, zoneless_date = _times(entry)
                yield Member(
                    number,
                    member_path(raw),
                    entry.file_size,
                    modified,
                    entry.header_offset,
                    _why_unsupported(entry),
                    zoneless_date,
                )

    def _names_without_the_list(self) -> Iterator[Member]:
        """Yield the members that a search for their own headers finds, with only paths and offsets.

        That is enough to tell a bundle that is cut short from a cut zip of something else.
        """
        for start in range(0, self._source.size, PIECE_BYTES):
            self._heartbeat()
            piece = self._source.read(start, PIECE_BYTES + 1024)
            for header in _LOCAL_HEADER.finditer(piece):
                size = int.from_bytes(header[1], "little")
                raw = piece[header.end() : header.end() + size]
                if len(raw) == size and not raw.endswith(b"/"):
                    yield Member(0, member_path(raw), size=0, modified_ns=0, offset=start + header.start())

    def read(self, member: Member, spool: Spool) -> Source:
        return spool.add(self._pieces(member))

    def _pieces(self, member: Member) -> Iterator[bytes]:
        try:
            with decompressing():
                stream = open_member(self._zip, self._zip.filelist[member.number])
        except NotImplementedError as error:
            raise UnsupportedError(str(error)) from None
        except (ValueError, OverflowError) as error:
            raise CorruptError(f"its header in the zip cannot be read: {error}") from None
        for piece in pieces_of(stream):
            self._heartbeat()
            yield piece


class _ZipFileObject(SourceFile):
    """`zipfile` reads the list of members in one go, so a long read is allowed here, within limits."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size <= PIECE_BYTES:
            return super().read(size)
        if size > limits.BUNDLE_LIST_BYTES:
            raise LimitError(f"a list of more than {limits.BUNDLE_MEMBERS:,} members; split the bundle")
        data = self._source.read(self._position, size)
        check_count(data.count(_LIST_ENTRY))  # Count them before `zipfile` makes an object of each.
        self._position += len(data)
        return data


def _why_unsupported(entry: zipfile.ZipInfo) -> str:
    if entry.flag_bits & _ENCRYPTED:
        return "encrypted; unpack the zip with its password, and load the folder"
    if entry.compress_type not in _METHODS:
        method = "Deflate64" if entry.compress_type == 9 else f"method {entry.compress_type}"
        return f"compressed with {method}; unpack the zip, and load the folder"
    return "a link or special file" if stat.S_ISLNK(entry.external_attr >> 16) else ""


def _times(entry: zipfile.ZipInfo) -> tuple[int, int | None]:
    """Return a member's `modified_ns` and `zoneless_date`.

    An extra field gives the time in UTC. Without one there is only the zip's own time, which is taken as
    local.
    """
    extra = entry.extra
    while len(extra) >= 4:
        kind, size = struct.unpack_from("<HH", extra)
        body, extra = extra[4 : 4 + size], extra[4 + size :]
        if kind == _UNIX_TIMES and len(body) >= 5 and body[0] & 1:
            return int.from_bytes(body[1:5], "little") * 10**9, None
        if kind == _NTFS_TIMES and len(body) >= 16 and body[4:6] == b"\1\0":
            return int.from_bytes(body[8:16], "little") * 100 + _NTFS_EPOCH * 10**9, None
    year, month, *rest = entry.date_time
    as_utc = calendar.timegm((year, min(max(month, 1), 12), *rest))  # Some writers leave the month at 0.
    return int(time.mktime((*entry.date_time, 0, 0, -1))) * 10**9, as_utc * 10**9
