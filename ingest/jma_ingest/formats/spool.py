"""Decompress data into a nameless file, which no crash can leave behind."""

import bz2
import gzip
import lzma
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from jma_ingest import limits
from jma_ingest.errors import CorruptError, LimitError, StorageError, TruncatedError
from jma_ingest.formats.lzma_streams import XZ_MAGIC, open_xz
from jma_ingest.formats.source import Source

PIECE_BYTES = 1 << 20
TOO_BIG = f"larger than {limits.FILE_BYTES >> 30} GiB"
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    XZ_MAGIC: open_xz,
}


class Spool:
    """A spool is a nameless temporary file in `folder`. The file is only made once something is added."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.size = 0
        self._file: IO[bytes] | None = None

    def add(self, pieces: Iterable[bytes]) -> Source:
        """Append the pieces to the file, and return them as one source, which lasts until `close`."""
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
            start = self.size = self._file.seek(0, os.SEEK_END)
            for piece in pieces:
                self.size += len(piece)
                if self.size > limits.FILE_BYTES:
                    raise LimitError(f"{TOO_BIG} after decompression")
                if piece == bytes(len(piece)):
                    self._file.seek(self.size)  # Leave a hole, so that a bomb of zeros cannot fill the disk.
                else:
                    self._file.write(piece)
            self._file.truncate(self.size)
        except OSError as error:
            raise StorageError(
                f"cannot decompress into {self.folder or 'a temporary file'}: {error}"
            ) from None
        return Source(self._file, start, self.size - start)

    def close(self) -> None:
        if self._file:
            with suppress(OSError):  # Closing writes the buffer, which a full disk refuses once more.
                self._file.close()


def decompressor_of(source: Source) -> Callable[[Any], Any] | None:
    """Return the function that opens this source's compression, or None if it is not compressed."""
    head = source.read(0, 8)
    for magic, opener in _DECOMPRESSORS.items():
        if head.startswith(magic):
            return opener
    return None


@contextmanager
def decompressing() -> Iterator[None]:
    """Turn the errors of the standard library's decompressors into ours."""
    try:
        yield
    except EOFError:
        raise TruncatedError("the compressed data ends early") from None
    except (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, MemoryError) as error:
        raise CorruptError(f"cannot decompress: {error}") from None


def pieces_of(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield the content of a decompressing stream piece by piece, and then close the stream."""
    with decompressing(), stream:
        while piece := stream.read(PIECE_BYTES):
            yield piece
