"""Read a tar as a bundle.

A compressed tar can only be read from its start, and its checksum comes last. So it is read to its end when
it is listed, and its members are then read in its own order as far as possible.

Left to itself, `tarfile` stops in silence at a bad header. Here it is told to skip whatever it cannot read,
while `TarStream` notes where the first bytes other than padding lie after each member. If the next member
does not start there, something was skipped, and the tar is reported as damaged.
"""

import re
import tarfile
from collections.abc import Iterator, Sequence
from typing import Any

from jma_ingest import limits
from jma_ingest.errors import CorruptError, LimitError, TruncatedError
from jma_ingest.formats.bundles.container import Container, Heartbeat, Member, check_count, member_path
from jma_ingest.formats.delivery import is_tar_header
from jma_ingest.formats.names import parse_name
from jma_ingest.formats.source import Source, SourceFile
from jma_ingest.formats.spool import PIECE_BYTES, Spool, decompressing, decompressor_of
from jma_ingest.formats.tar_headers import BoundedTarInfo

_READ_AHEAD_BYTES = 512 * 2**20
_TYPE_AT = slice(156, 157)
_DATE = re.compile(r"\d{8,}")


class Tar(Container):
    def __init__(self, source: Source, heartbeat: Heartbeat) -> None:
        super().__init__(source, heartbeat)
        self._stream = TarStream(source, heartbeat)
        self._read_ahead: dict[int, Source] = {}

    def members(self) -> Iterator[Member]:
        stream = self._stream
        end = 0  # The last good member ends here.
        is_read_through = False
        try:
            tar = tarfile.TarFile(
                fileobj=stream,  # type: ignore[arg-type]
                tarinfo=BoundedTarInfo,
                ignore_zeros=True,  # Despite its name, the option skips bad headers as well.
                encoding="utf-8",
            )
            for number, entry in enumerate(iter(tar.next, None)):
                check_count(number + 1)
                if entry.size < 0 or tar.offset <= end:
                    break
                if stream.first_data not in (None, entry.offset) and not stream.is_at_global_header:
                    self._note_damage(stream.first_data)
                end = tar.offset
                stream.look_for_data(end)
                tar.members.clear()  # type: ignore[attr-defined]
                if not entry.isdir():
                    yield _member(number, entry)
            else:
                is_read_through = True
        except (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError):
            pass
        self._check_ending(end, is_read_through)

    def _check_ending(self, end: int, is_read_through: bool) -> None:
        """Judge what follows the last good member: raise if the tar is cut short, and note any damage."""
        stream = self._stream
        size = stream.size()
        stopped_at = end if stream.first_data is None else stream.first_data
        if is_read_through and stream.first_data is None and size >= end + tarfile.BLOCKSIZE:
            return
        # Four blocks are room for an extended header and the header that it describes.
        if size < stopped_at + 4 * tarfile.BLOCKSIZE:
            raise TruncatedError("the tar has no end marker", offset=size)
        self._note_damage(stopped_at)

    def _note_damage(self, offset: int | None) -> None:
        if self.damage is None:
            self.damage = CorruptError("not a tar header, so a member may be lost", offset=offset)

    def arrange(self, members: Sequence[Member], spool: Spool) -> list[Member]:
        """Return the members in the order in which they should be read, and spool the oldest if need be.

        Going back in a compressed tar means starting again, so only the oldest are fetched out of turn. With
        the first file of each kind among them, the stores start early enough for all the rest.
        """
        by_age = super().arrange(members, spool)
        if not self._stream.is_compressed or by_age == sorted(members):
            return by_age
        first_of_kind = {_kind(member): member for member in reversed(by_age)}
        early = set()
        room = _READ_AHEAD_BYTES
        for member in (*super().arrange(list(first_of_kind.values()), spool), *by_age):
            if member not in early and member.size <= room and not member.unsupported:
                early.add(member)
                room -= member.size
        for member in sorted(early):
            self._read_ahead[member.number] = self.read(member, spool)
        return [member for member in by_age if member in early] + sorted(set(members) - early)

    def read(self, member: Member, spool: Spool) -> Source:
        if not self._stream.is_compressed:
            return self._source.part(member.offset, member.size)
        if member.number in self._read_ahead:
            return self._read_ahead.pop(member.number)
        return spool.add(self._pieces(member))

    def _pieces(self, member: Member) -> Iterator[bytes]:
        self._stream.seek(member.offset)
        while left := member.offset + member.size - self._stream.tell():
            piece = self._stream.read(left)
            if not piece:
                raise TruncatedError("the tar has shrunk")
            yield piece


def _member(number: int, entry: tarfile.TarInfo) -> Member:
    path = member_path(entry.name.encode("utf-8", "surrogateescape"))
    unsupported = "" if entry.isreg() and not entry.issparse() else "a link or special file"
    return Member(number, path, entry.size, int(entry.mtime * 10**9), entry.offset_data, unsupported)


def _kind(member: Member) -> str:
    """Return a member's tail without any dates in it, which files of one kind have in common."""
    name = parse_name(member.name)
    return _DATE.sub("", name.tail.lower()) if name else ""


class TarStream:
    """The stream gives a tar's decompressed bytes as a file object.

    It reads at most PIECE_BYTES at a time, and calls the heartbeat before each read.
    """

    def __init__(self, source: Source, heartbeat: Heartbeat) -> None:
        self._source = source
        self._heartbeat = heartbeat
        self._decompressor = decompressor_of(source)
        self.is_compressed = self._decompressor is not None
        self._rewind()
        self.look_for_data(0)

    def _rewind(self) -> None:
        file = SourceFile(self._source)
        self._file: Any = self._decompressor(file) if self._decompressor else file
        self._position = 0

    def look_for_data(self, offset: int) -> None:
        """Start to watch for the first read, at or after this offset, that gives more than zeros."""
        self._looking_from = offset
        self.first_data: int | None = None
        """The position of that read is noted once it has happened."""
        self.is_at_global_header = False
        """That read may have found a global header, which is part of no member."""

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> bytes:
        self._heartbeat()
        with decompressing():
            data: bytes = self._file.read(size if 0 <= size < PIECE_BYTES else PIECE_BYTES)
        if self.first_data is None and self._position >= self._looking_from and data != bytes(len(data)):
            self.first_data = self._position
            self.is_at_global_header = is_tar_header(data) and data[_TYPE_AT] == tarfile.XGLTYPE
        self._position += len(data)
        if self._position > limits.BUNDLE_BYTES:
            raise LimitError(f"larger than {limits.BUNDLE_BYTES >> 40} TiB after decompression")
        return data

    def seek(self, offset: int) -> None:
        if not self.is_compressed:
            self._position = self._file.seek(offset)
        elif offset < self._position:
            self._rewind()
        while self._position < offset and self.read(offset - self._position):
            pass

    def size(self) -> int:
        """Return the tar's decompressed size. A compressed tar is read to its end, which also checks it."""
        while self.is_compressed and self.read(PIECE_BYTES):
            pass
        return self._position if self.is_compressed else self._source.size
