"""Read the bytes of an open file.

Reads use pread rather than a memory map, because a mapped file that shrinks would kill the process.
"""

import io
import os
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jma_ingest.errors import TruncatedError, UnreadableError
from jma_kernels.spans import read_spans
from jma_kernels.types import Octets

_PIECE_BYTES = 1 << 20
_LONGEST_READ = 1 << 30  # A read of 2 GiB would be refused on macOS.


class Source(NamedTuple):
    """A source is a span of an open file, from whose start all offsets count. Threads may share one."""

    file: IO[bytes]
    start: int
    size: int
    content: bytes | None = None
    """The span's bytes are kept here if they have been read ahead."""

    def read_ahead(self) -> "Source":
        """Return this source with its bytes in memory, if it is small.

        Otherwise each of its many small reads would hand the GIL to another thread.
        """
        return self._replace(content=self.read(0, self.size)) if self.size <= _PIECE_BYTES else self

    def part(self, offset: int, size: int) -> "Source":
        """Return a span within this one as a source of its own."""
        has_all = self.content is not None and offset + size <= self.size
        return Source(self.file, self.start + offset, size, self.read(offset, size) if has_all else None)

    def read(self, offset: int, size: int) -> bytes:
        """Return `size` bytes, or fewer if the span ends first."""
        size = max(min(size, self.size - offset), 0)
        if self.content is not None:
            return self.content[offset : offset + size]
        try:
            data = os.pread(self.file.fileno(), size, self.start + offset)
        except OSError as error:
            raise UnreadableError(str(error.strerror), offset=offset) from None
        if len(data) < size:
            raise TruncatedError("the file has shrunk", offset=offset)
        return data

    def octets(self, offset: int, size: int, slack: int = 0) -> Octets:
        """Return an array of exactly `size` bytes, followed by `slack` undefined ones."""
        if self.content is not None and offset + size <= self.size:
            return np.frombuffer(self.read(offset, size) + bytes(slack), np.uint8)
        buffer = np.empty(size + slack, np.uint8)
        done = 0
        try:
            while done < size:
                got = _read_into(self.file.fileno(), buffer.data[done:size], self.start + offset + done)
                if not got:
                    raise TruncatedError("the file has shrunk", offset=offset)
                done += got
        except OSError as error:
            raise UnreadableError(str(error.strerror), offset=offset) from None
        return buffer

    def gather(self, spans: Sequence[tuple[int, int]], slack: int) -> Octets | None:
        """Return the bytes of several spans end to end, followed by `slack` undefined ones.

        Each span is an offset and a size. Return None if one cannot be read; calling `octets` then says why.
        """
        offsets, sizes = (np.array(column, np.int64) for column in zip(*spans, strict=True))
        buffer = np.empty(sizes.sum() + slack, np.uint8)
        return buffer if read_spans(self.file.fileno(), offsets + self.start, sizes, buffer) else None

    def skip_zeros(self, offset: int) -> int:
        """Return the offset of the next byte that is not zero, or the span's size if there is none."""
        size = 512
        while piece := self.read(offset, size):
            if piece != bytes(len(piece)):
                return offset + len(piece) - len(piece.lstrip(b"\0"))
            offset += len(piece)
            size = min(size * 8, _PIECE_BYTES)
        return offset


def _read_into(file: int, buffer: memoryview, offset: int) -> int:
    if hasattr(os, "preadv"):
        return os.preadv(file, [buffer[:_LONGEST_READ]], offset)
    data = os.pread(file, min(len(buffer), _PIECE_BYTES), offset)
    buffer[: len(data)] = data
    return len(data)


class SourceFile(io.RawIOBase):
    """The standard library's readers take a source as this file object. No read exceeds 1 MiB."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._position = 0

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size < _PIECE_BYTES:
            size = _PIECE_BYTES
        data = self._source.read(self._position, size)
        self._position += len(data)
        return data

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: Any = os.SEEK_SET, /) -> int:
        if whence == os.SEEK_CUR:
            offset += self._position
        elif whence == os.SEEK_END:
            offset += self._source.size
        self._position = max(offset, 0)
        return self._position
