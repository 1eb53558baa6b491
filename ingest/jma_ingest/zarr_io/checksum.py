"""Zarr's `crc32c` codec puts a checksum of four bytes after the content."""

import struct

import google_crc32c

CHECKSUM_SIZE = 4
_LITTLE_ENDIAN = struct.Struct("<I")


def checksum_of(content: bytes) -> bytes:
    return _LITTLE_ENDIAN.pack(google_crc32c.value(content))


def without_checksum(data: bytes) -> bytes | None:
    """Return the content in front of a checksum, or None if the checksum does not match it."""
    content = data[:-CHECKSUM_SIZE]
    return content if checksum_of(content) == data[-CHECKSUM_SIZE:] else None
