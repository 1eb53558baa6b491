"""Open a delivery, and find the GRIB or CSV documents in it.

A delivery is one document or a tar of several. The delivery may be compressed, and so may each member of a
tar. Whatever is compressed is written out to a spool, but a tar's members are read in place, and are never
extracted.
"""

import os
import re
import stat
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

from jma_ingest import limits
from jma_ingest.errors import (
    ChangedError,
    CorruptError,
    DeliveryError,
    LimitError,
    TruncatedError,
    UnreadableError,
    UnsupportedError,
)
from jma_ingest.formats.birth import birth_of
from jma_ingest.formats.names import parse_name
from jma_ingest.formats.source import Source, SourceFile
from jma_ingest.formats.spool import TOO_BIG, Spool, decompressor_of, pieces_of
from jma_ingest.formats.tar_headers import BoundedTarInfo
from jma_ingest.text import shortened

_OTHER_WRAPPERS = {b"\x1f\x9d": "compress (.Z)", b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd"}
_HTML = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*(?:<\?xml[^>]*>\s*|<!--[^>]*>\s*)*<(?:!doctype\s+html|html|head|body|title|h1)\b",
    re.IGNORECASE,
)


class Signature(NamedTuple):
    """A signature tells one version of a file from the next."""

    size: int
    modified_ns: int
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> Self:
        largest = 2**63 - 1  # The ledger and the shards keep these numbers as int64.
        modified_ns = min(max(status.st_mtime_ns, 1), largest)
        return cls(status.st_size, modified_ns, status.st_ino & largest)


UNKNOWN = Signature(0, 0, 0)


def signature_of(path: Path | str) -> Signature | None:
    """Return a file's signature, None if there is no such file, or UNKNOWN if it cannot be examined."""
    try:
        return Signature.of(os.stat(path))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError:
        return UNKNOWN


class Document(NamedTuple):
    """A document is one GRIB or CSV file, which may still be compressed."""

    name: str
    content: Source | DeliveryError
    """The content is the document's bytes, or the error that stood in the way of finding them."""


class Delivery:
    """A delivery holds its file open. What is decompressed goes to a nameless file in `spool`."""

    in_bundle = False

    def __init__(self, path: Path, spool: Path | None = None) -> None:
        self.path = path
        self.spool = Spool(spool)
        try:
            if not stat.S_ISREG(path.stat().st_mode):
                raise UnreadableError("not a regular file")
            self._file = path.open("rb", buffering=0)
            self.signature = Signature.of(os.fstat(self._file.fileno()))
            self.born = birth_of(self._file.fileno())
        except OSError as error:
            raise UnreadableError(str(error.strerror)) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()
        self.spool.close()

    def check_unchanged(self) -> None:
        """Raise ChangedError if the file has changed since it was opened."""
        try:
            now = Signature.of(os.fstat(self._file.fileno()))
        except OSError as error:
            raise UnreadableError(str(error.strerror)) from None
        if now != self.signature:
            raise ChangedError("load it again once it is complete")

    def content(self) -> Source:
        """Return the file's bytes as they were delivered, without decompressing them."""
        return Source(self._file, 0, self.signature.size)

    def documents(self) -> list[Document]:
        """Return the members of the file if it is a tar, and otherwise the file itself."""
        if self.signature.size > limits.FILE_BYTES:
            raise LimitError(TOO_BIG)
        source = self._decompress(self.content().read_ahead())
        name = parse_name(self.path.name)
        if _is_tar(source) or (name and name.is_tar):
            return list(_tar_members(source))
        return [Document(self.path.name, source)]

    def open(self, document: Document) -> Source:
        """Return a document's decompressed bytes, or raise the error that it holds."""
        if isinstance(document.content, DeliveryError):
            raise document.content
        source = self._decompress(document.content)
        if _is_tar(source):
            raise LimitError("a tar inside a tar; unpack the outer one")
        return source

    def _decompress(self, source: Source) -> Source:
        head = source.read(0, 8)
        for magic, wrapper in _OTHER_WRAPPERS.items():
            if head.startswith(magic):
                raise UnsupportedError(f"packed with {wrapper}; only gzip, bzip2 and xz are read")
        if decompressor := decompressor_of(source):
            source = self.spool.add(pieces_of(decompressor(SourceFile(source))))
            if decompressor_of(source):
                raise LimitError("more than one layer of compression")
        refuse_html(source)
        return source


def refuse_html(source: Source) -> None:
    """Raise CorruptError if the source is a web page, as a failed download often is."""
    if _HTML.match(source.read(0, 1024)):
        raise CorruptError("this is an HTML page, probably a server's error message; download the file again")


def is_tar_header(head: bytes) -> bool:
    return head[257:262] == b"ustar" and not head.startswith(b"GRIB")


def _is_tar(source: Source) -> bool:
    return is_tar_header(source.read(0, tarfile.BLOCKSIZE))


def _tar_members(source: Source) -> Iterator[Document]:
    """Yield a document for each member of a tar, and one more that holds an error if junk follows them."""
    end = 0  # The last good member ends here.
    try:
        with tarfile.TarFile(fileobj=SourceFile(source), tarinfo=BoundedTarInfo) as tar:
            for count, member in enumerate(iter(tar.next, None), 1):
                if count > limits.TAR_MEMBERS:
                    raise LimitError(f"more than {limits.TAR_MEMBERS:,} tar members")
                if member.size < 0 or tar.offset <= end:
                    break
                end = tar.offset
                tar.members.clear()  # type: ignore[attr-defined]
                name = shortened(member.name.rpartition("/")[2], limits.NAME_CHARACTERS)
                if member.isreg() and not member.issparse():
                    yield Document(name, source.part(member.offset_data, member.size))
                elif not member.isdir():
                    yield Document(name, UnsupportedError("a link or special file", offset=member.offset))
    except (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError):
        pass  # `tarfile` may also stop in silence at a bad header, so where it stopped is judged below.
    if _is_cut_short(source, end):
        raise TruncatedError("the tar has no end marker", offset=source.size)
    if (junk := source.skip_zeros(end)) < source.size:
        yield Document("", CorruptError("not a tar header", offset=junk))
    elif end == 0:
        raise TruncatedError("the tar is empty")


def _is_cut_short(source: Source, end: int) -> bool:
    """Tell whether a tar stops too soon after `end` to hold an end marker or a readable header."""
    if source.size < end + tarfile.BLOCKSIZE:
        return True
    # An extended header describes the next one, and the pair is only readable once both are there.
    header_type = source.read(end + 156, 1)
    is_extended = header_type in (tarfile.XHDTYPE, tarfile.XGLTYPE, tarfile.GNUTYPE_LONGNAME)
    return is_extended and source.size < end + 4 * tarfile.BLOCKSIZE
