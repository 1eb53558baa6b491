"""Read a member of a zip in bounded memory.

`zipfile` bounds what one read of a deflated member gives. For bzip2 and LZMA it decompresses all the input
that it has fetched, and a kilobyte of that can hold gigabytes. So it only fetches those members for us.
"""

import bz2
import copy
import io
import zipfile
import zlib
from typing import IO, Any

from jma_ingest.formats.lzma_streams import open_zipped_lzma


def open_member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> IO[bytes]:
    """Open a member as `archive.open` does. Its checksum is compared when its last byte is read."""
    if entry.compress_type == zipfile.ZIP_BZIP2:
        content: IO[bytes] = bz2.open(_open_compressed(archive, entry))  # noqa: SIM115
    elif entry.compress_type == zipfile.ZIP_LZMA:
        content = open_zipped_lzma(_open_compressed(archive, entry), entry.file_size)
    else:
        return archive.open(entry)
    return io.BufferedReader(_CheckedMember(content, entry))


def _open_compressed(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> IO[bytes]:
    """Return the member's bytes as they lie in the zip."""
    as_stored = copy.copy(entry)
    as_stored.compress_type = zipfile.ZIP_STORED
    as_stored.file_size = entry.compress_size
    del as_stored.CRC  # It is that of the content. `zipfile` checks none if the entry has none.
    return archive.open(as_stored)


class _CheckedMember(io.RawIOBase):
    """A member gives as many bytes as the zip lists for it, and they are checked against its checksum."""

    def __init__(self, content: IO[bytes], entry: zipfile.ZipInfo) -> None:
        self._content = content
        self._expected_checksum = entry.CRC
        self._left = entry.file_size
        self._checksum = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        wanted = min(len(buffer), self._left)
        data = self._content.read(wanted)
        if wanted and not data:
            raise zipfile.BadZipFile("the member is shorter than the zip's list says")
        self._left -= len(data)
        self._checksum = zlib.crc32(data, self._checksum)
        if not self._left and self._checksum != self._expected_checksum:
            raise zipfile.BadZipFile("Bad CRC-32")
        buffer[: len(data)] = data
        return len(data)
