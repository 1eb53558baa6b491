"""From a delivery to the documents in it. Tar members are read in place, never extracted."""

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
from jma_ingest.formats.spool import TOO_BIG, Spool, blocks_of, decompressor_of
from jma_ingest.formats.tar_headers import BoundedTarInfo
from jma_ingest.text import shortened

_OTHER_WRAPPERS = {b"\x1f\x9d": "compress (.Z)", b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd"}
_HTML = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*(?:<\?xml[^>]*>\s*|<!--[^>]*>\s*)*<(?:!doctype\s+html|html|head|body|title|h1)\b",
    re.IGNORECASE,
)


class Signature(NamedTuple):
    """What tells one version of a file from the next."""

    size: int
    modified_ns: int
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> Self:
        largest = 2**63 - 1  # the ledger and the shards keep these as int64
        return cls(status.st_size, min(max(status.st_mtime_ns, 1), largest), status.st_ino & largest)


UNKNOWN = Signature(0, 0, 0)


def signature_of(path: Path | str) -> Signature | None:
    """None only if there is no such file."""
    try:
        return Signature.of(os.stat(path))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError:
        return UNKNOWN


class Document(NamedTuple):
    """One GRIB or CSV file, perhaps still compressed; or what stood in the way of finding it."""

    name: str
    content: Source | DeliveryError


class Delivery:
    """An open file. Whatever is decompressed goes to a nameless file in `spool`."""

    in_bundle = False

    def __init__(self, path: Path, spool: Path | None = None) -> None:
        self.path, self.spool = path, Spool(spool)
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
        try:
            now = Signature.of(os.fstat(self._file.fileno()))
        except OSError as error:
            raise UnreadableError(str(error.strerror)) from None
        if now != self.signature:
            raise ChangedError("load it again once it is complete")

    def content(self) -> Source:
        """As delivered."""
        return Source(self._file, 0, self.signature.size)

    def documents(self) -> list[Document]:
        if self.signature.size > limits.FILE_BYTES:
            raise LimitError(TOO_BIG)
        source = self._decompress(self.content().read_ahead())
        name = parse_name(self.path.name)
        if _is_tar(source) or (name and name.is_tar):
            return list(_tar_members(source))
        return [Document(self.path.name, source)]

    def open(self, document: Document) -> Source:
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
            source = self.spool.add(blocks_of(decompressor(SourceFile(source))))
            if decompressor_of(source):
                raise LimitError("more than one layer of compression")
        refuse_html(source)
        return source


def refuse_html(source: Source) -> None:
    if _HTML.match(source.read(0, 1024)):
        raise CorruptError("this is an HTML page, probably a server's error message; download the file again")


def is_tar_header(head: bytes) -> bool:
    return head[257:262] == b"ustar" and not head.startswith(b"GRIB")


def _is_tar(source: Source) -> bool:
    return is_tar_header(source.read(0, tarfile.BLOCKSIZE))


def _tar_members(source: Source) -> Iterator[Document]:
    end = 0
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
        pass  # tarfile also stops in silence at a bad header, so where it stopped is judged below
    if source.size < end + tarfile.BLOCKSIZE or (
        _has_extended_header(source, end) and source.size < end + 2048
    ):
        raise TruncatedError("the tar has no end marker", offset=source.size)
    if (junk := source.skip_zeros(end)) < source.size:
        yield Document("", CorruptError("not a tar header", offset=junk))
    elif end == 0:
        raise TruncatedError("the tar is empty")


def _has_extended_header(source: Source, offset: int) -> bool:
    """Such a header describes the next one, and the pair is only readable once both are there."""
    return source.read(offset + 156, 1) in (tarfile.XHDTYPE, tarfile.XGLTYPE, tarfile.GNUTYPE_LONGNAME)
