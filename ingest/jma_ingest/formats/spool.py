"""Decompressing into a nameless file, which no crash can leave behind."""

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

BLOCK = 1 << 20
TOO_BIG = f"larger than {limits.FILE_BYTES >> 30} GiB"
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    XZ_MAGIC: open_xz,
}


class Spool:
    def __init__(self, folder: Path | None) -> None:
        self.folder, self.size = folder, 0
        self._file: IO[bytes] | None = None

    def add(self, blocks: Iterable[bytes]) -> Source:
        try:
            self._file = self._file or tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
            start = self.size = self._file.seek(0, os.SEEK_END)
            for block in blocks:
                self.size += len(block)
                if self.size > limits.FILE_BYTES:
                    raise LimitError(f"{TOO_BIG} after decompression")
                if block == bytes(len(block)):
                    self._file.seek(self.size)  # a hole: a bomb of zeros does not get to fill the disk
                else:
                    self._file.write(block)
            self._file.truncate(self.size)
        except OSError as error:
            raise StorageError(
                f"cannot decompress into {self.folder or 'a temporary file'}: {error}"
            ) from None
        return Source(self._file, start, self.size - start)

    def close(self) -> None:
        if self._file:
            with suppress(OSError):  # a full disk refuses the buffer once more
                self._file.close()


def decompressor_of(source: Source) -> Callable[[Any], Any] | None:
    head = source.read(0, 8)
    return next((opener for magic, opener in _DECOMPRESSORS.items() if head.startswith(magic)), None)


@contextmanager
def decompressing() -> Iterator[None]:
    """Turns the standard library's errors into ours."""
    try:
        yield
    except EOFError:
        raise TruncatedError("the compressed data ends early") from None
    except (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, MemoryError) as error:
        raise CorruptError(f"cannot decompress: {error}") from None


def blocks_of(stream: IO[bytes]) -> Iterator[bytes]:
    with decompressing(), stream:
        while block := stream.read(BLOCK):
            yield block
