"""Find out when a file was created.

An inode number alone does not identify a file, because ext4 gives a deleted file's number to the next one.
"""

import ctypes
import os
import struct

_AT_EMPTY_PATH, _STATX_BTIME = 0x1000, 0x800
_STATX = struct.Struct("=I76xqI164x")  # Only the mask and the birth time of `struct statx` are read.
_statx = getattr(ctypes.CDLL(None), "statx", None)


def birth_of(file: int) -> int:
    """Return the time at which an open file was created, in nanoseconds, or 0 if the system does not say."""
    if _statx is None:
        return int(getattr(os.fstat(file), "st_birthtime", 0) * 1e9)
    answer = ctypes.create_string_buffer(_STATX.size)
    if _statx(file, b"", _AT_EMPTY_PATH, _STATX_BTIME, answer):
        return 0
    mask, seconds, nanoseconds = _STATX.unpack(answer)
    return int(seconds * 10**9 + nanoseconds) if mask & _STATX_BTIME else 0
