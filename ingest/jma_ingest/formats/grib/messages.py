"""Find the messages of a GRIB document, and the sections of a GRIB2 message."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from jma_ingest import limits
from jma_ingest.errors import CorruptError, LimitError, TruncatedError, UnsupportedError
from jma_ingest.formats.other_formats import format_by_content
from jma_ingest.formats.source import Source

_BULLETIN_HEADER = 256
_READ_AHEAD = 1024
_LONGEST_HEADER = 1 << 18  # A table of 65,535 levels fits in this.
_SECTION_START = struct.Struct(">IB")
_MAY_FOLLOW = {0: (1,), 1: (2, 3), 2: (3,), 3: (4,), 4: (5,), 5: (6,), 6: (7,), 7: (2, 3, 4)}
"""Each section of GRIB2 maps to those that may come next."""


class Message(NamedTuple):
    offset: int
    size: int
    edition: int
    discipline: int


def find_messages(source: Source) -> Iterator[Message]:
    """Yield the messages of a document, skipping the zeros and bulletin headers between them.

    Anything else between them could be a lost message, so it is an error.
    """
    offset = 0
    has_found_any = False
    skipped = 0  # We have skipped this many bytes of text since the last message.
    while (offset := source.skip_zeros(offset)) < source.size:
        head = source.read(offset, _BULLETIN_HEADER + 16)
        text, magic, _ = head.partition(b"GRIB")
        if not has_found_any and (other_format := format_by_content(text)):
            raise UnsupportedError(other_format.refusal)
        if not magic and head.endswith((b"G", b"GR", b"GRI")) and offset + len(head) == source.size:
            raise TruncatedError("the file ends where a message begins", offset=source.size)
        if not magic:
            text = head.rstrip(b"\0")
        skipped += len(text)
        if skipped > _BULLETIN_HEADER or not text.isascii():
            raise CorruptError("not a GRIB message", offset=offset)
        offset += len(text)
        if magic:
            message = _message_at(source, offset)
            yield message
            offset += message.size
            has_found_any = True
            skipped = 0
    if not has_found_any:
        raise TruncatedError("the file holds no GRIB message")


def _message_at(source: Source, offset: int) -> Message:
    """Read section 0 at this offset, and check that the whole message is there."""
    head = source.read(offset, 16)
    if len(head) < 16:
        raise TruncatedError("the file ends inside section 0", offset=offset)
    edition = head[7]
    if edition not in (1, 2):
        raise UnsupportedError(f"GRIB edition {edition}", offset=offset)
    size = int.from_bytes(head[8:] if edition == 2 else head[4:7])
    if size > limits.FILE_BYTES:
        raise LimitError(f"a message of {size:,} bytes, over {limits.FILE_BYTES >> 30} GiB", offset=offset)
    if offset + size > source.size:
        raise TruncatedError(f"a message of {size:,} bytes has only {source.size - offset:,}", offset=offset)
    if size < 20 or source.read(offset + size - 4, 4) != b"7777":
        raise CorruptError(f"a message of {size:,} bytes does not end in 7777", offset=offset)
    return Message(offset, size, edition, head[6])


def grib2_sections(source: Source, message: Message) -> Iterator[tuple[int, int, int, bytes]]:
    """Yield the number, offset, size and octets of each section of a message.

    Of sections 2, 6 and 7, only the first six octets are given. The tuples are plain ones, because a file can
    have hundreds of thousands of sections and named ones take longer to make.
    """
    offset = message.offset + 16
    end = message.offset + message.size - 4
    buffer, start = b"", offset  # The buffer holds the file's bytes from `start` on.
    previous = 0
    while offset < end:
        if offset + 6 > start + len(buffer):
            buffer, start = source.read(offset, _READ_AHEAD), offset
        size, number = _SECTION_START.unpack_from(buffer, offset - start)
        if number not in _MAY_FOLLOW[previous]:
            raise CorruptError(f"section {number} follows section {previous}", offset=offset)
        wanted = 6 if number > 5 or number == 2 else size
        if size < 5 or offset + size > end or wanted > _LONGEST_HEADER:
            raise CorruptError(f"section {number} cannot be {size:,} octets long", offset=offset)
        if offset + wanted > start + len(buffer):
            buffer, start = source.read(offset, wanted + _READ_AHEAD), offset
        yield number, offset, size, buffer[offset - start : offset - start + wanted]
        offset += size
        previous = number
    if previous != 7:
        raise CorruptError(f"the message ends after section {previous}", offset=offset)
