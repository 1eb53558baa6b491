"""Read a tar's headers in bounded memory and time.

A member may have any number of extended headers, for a long name, pax records or the map of a sparse file.
`tarfile` keeps all that they hold, and in many releases of Python the cost of parsing malformed pax records
grows with the square of their size. A compressed tar can hold gigabytes of such headers in a few kilobytes.
"""

import re
import tarfile
from typing import Any

from jma_ingest import limits
from jma_ingest.errors import LimitError

_PAX_TYPES = (tarfile.XHDTYPE, tarfile.XGLTYPE, tarfile.SOLARIS_XHDTYPE)
_EXTENDED_TYPES = (*_PAX_TYPES, tarfile.GNUTYPE_LONGNAME, tarfile.GNUTYPE_LONGLINK, tarfile.GNUTYPE_SPARSE)
_PAX_RECORD_START = re.compile(rb"(\d{1,20}) [^=]+=")
_LONGEST_NUMBER = 255  # A file's name may be all digits, and this long.
_GLOBAL_CHARACTERS = 2**16


class BoundedTarInfo(tarfile.TarInfo):
    """Give this class to `TarFile` as `tarinfo`, and it raises LimitError for oversized headers."""

    def _proc_member(self, tar: Any) -> Any:
        """Read what follows a header. This is the method that `tarfile` has its subclasses override."""
        read_member = super()._proc_member  # type: ignore[misc]
        if self.type not in _EXTENDED_TYPES:
            return read_member(tar)
        file = tar.fileobj
        if not isinstance(file, _HeaderReader):  # One reader counts all the headers of a member.
            tar.fileobj = _HeaderReader(file)
        tar.fileobj.is_at_pax_records = self.type in _PAX_TYPES
        try:
            member = read_member(tar)
        finally:
            tar.fileobj = file
        if sum(len(key) + len(value) for key, value in tar.pax_headers.items()) > _GLOBAL_CHARACTERS:
            raise LimitError(f"more than {_GLOBAL_CHARACTERS >> 10} KiB of global tar headers")
        return member


class _HeaderReader:
    """The reader stands in for the tar's file while the extended headers of one member are read."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._left = limits.TAR_HEADER_BYTES
        self.tell = file.tell
        self.is_at_pax_records = False

    def read(self, size: int) -> bytes:
        if not 0 <= size <= self._left:
            cause = f"more than {limits.TAR_HEADER_BYTES >> 20} MiB of tar headers for one member"
            raise LimitError(cause, offset=self.tell())
        self._left -= size
        data = b""
        while len(data) < size and (more := self._file.read(size - len(data))):
            data += more
        if self.is_at_pax_records:
            self.is_at_pax_records = False
            if len(data) < size:
                raise tarfile.ReadError("the tar ends within a header")
            if not _are_pax_records(data):
                raise tarfile.InvalidHeaderError("malformed pax records")  # type: ignore[attr-defined]
        return data


def _are_pax_records(data: bytes) -> bool:
    """Tell whether the data is lines of "LENGTH KEY=VALUE" and then padding, with no endless number."""
    position = 0
    while start := _PAX_RECORD_START.match(data, position):
        position += int(start[1])
        if position <= start.end() or data[position - 1 : position] != b"\n":
            return False
    if len(data) - position >= tarfile.BLOCKSIZE:
        return False
    return all(len(number[0]) <= _LONGEST_NUMBER for number in re.finditer(rb"\d+", data))
