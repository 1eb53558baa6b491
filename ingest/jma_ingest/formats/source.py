"""Bytes of an open file, read with pread: a mapped file that shrinks would kill the process."""

import io
import os
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jma_ingest.errors import TruncatedError, UnreadableError
from jma_kernels.spans import read_spans
from jma_kernels.types import Octets

_BLOCK = 1 << 20
_LONGEST_READ = 1 << 30  # macOS refuses 2 GiB


class Source(NamedTuple):
    """A span of a file. Safe to share between threads."""

    file: IO[bytes]
    start: int
    size: int
    content: bytes | None = None
    """The span's bytes, if they have been read ahead."""

    def read_ahead(self) -> "Source":
        """Read a small span at once. Each of its many small reads would hand the GIL to another thread."""
        return self._replace(content=self.read(0, self.size)) if self.size <= _BLOCK else self

    def part(self, offset: int, size: int) -> "Source":
        has_all = self.content is not None and offset + size <= self.size
        return Source(self.file, self.start + offset, size, self.read(offset, size) if has_all else None)

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes; fewer only at the end of the span."""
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
        """Exactly `size` bytes, followed by `slack` undefined ones."""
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
        """The (offset, size) spans end to end. None if one cannot be read, and then `octets` says why."""
        offsets, sizes = (np.array(column, np.int64) for column in zip(*spans, strict=True))
        buffer = np.empty(sizes.sum() + slack, np.uint8)
        return buffer if read_spans(self.file.fileno(), offsets + self.start, sizes, buffer) else None

    def skip_zeros(self, offset: int) -> int:
        """The offset of the next byte that is not zero, or the size."""
        size = 512
        while block := self.read(offset, size):
            if block != bytes(len(block)):
                return offset + len(block) - len(block.lstrip(b"\0"))
            offset, size = offset + len(block), min(size * 8, _BLOCK)
        return offset


def _read_into(file: int, buffer: memoryview, offset: int) -> int:
    if hasattr(os, "preadv"):
        return os.preadv(file, [buffer[:_LONGEST_READ]], offset)
    data = os.pread(file, min(len(buffer), _BLOCK), offset)
    buffer[: len(data)] = data
    return len(data)


class SourceFile(io.RawIOBase):
    """A source as a file object, for the standard library's readers. No read exceeds a block."""

    def __init__(self, source: Source) -> None:
        self._source, self._position = source, 0

    def read(self, size: int | None = -1, /) -> bytes:
        data = self._source.read(self._position, size if size is not None and 0 <= size < _BLOCK else _BLOCK)
        self._position += len(data)
        return data

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: Any = os.SEEK_SET, /) -> int:
        self._position = max(offset + (0, self._position, self._source.size)[whence], 0)
        return self._position
