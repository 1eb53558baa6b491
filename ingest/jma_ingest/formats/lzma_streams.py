"""Read xz files and a zip's LZMA members in bounded memory.

An LZMA decoder keeps a dictionary of what it has written. The compressed data chooses the size, up to 4 GiB,
and neither `lzma.open` nor `zipfile` lets its caller set a limit.
"""

import io
import lzma
import struct
from typing import IO, Any

from jma_ingest import limits
from jma_ingest.errors import LimitError

XZ_MAGIC = b"\xfd7zXZ\0"
_INPUT_BYTES = 2**16
_DECODER_BYTES = 2**20  # A decoder needs less than this besides its dictionary.
_SMALLEST_DICTIONARY = 4096
_ZIP_HEADER = struct.Struct("<2xHBI")
"""The header gives the size of its remainder, LZMA's lc, lp and pb in one byte, and the dictionary's size."""


def open_xz(file: IO[bytes]) -> IO[bytes]:
    """Return the content of an xz file, which may consist of several streams."""
    return io.BufferedReader(_XzReader(file))


def open_zipped_lzma(file: IO[bytes], size: int) -> IO[bytes]:
    """Return the content of a zip's LZMA member. It may lack an end marker, so read only `size` bytes."""
    header = file.read(_ZIP_HEADER.size)
    if len(header) < _ZIP_HEADER.size:
        raise EOFError
    properties_size, packed, dictionary = _ZIP_HEADER.unpack(header)
    if properties_size != 5:
        raise lzma.LZMAError("the LZMA header is not valid")
    # The data cannot refer to anything before its own start, so a small member needs only a small dictionary.
    dictionary = max(min(dictionary, size), _SMALLEST_DICTIONARY)
    if dictionary > limits.LZMA_DICTIONARY_BYTES:
        raise _dictionary_too_large()
    options = {"lc": packed % 9, "lp": packed // 9 % 5, "pb": packed // 45, "dict_size": dictionary}
    decoder = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA1, **options}])
    return _LzmaReader(file, decoder)  # type: ignore[return-value]


def _dictionary_too_large() -> LimitError:
    return LimitError(
        f"compressed with a dictionary of more than {limits.LZMA_DICTIONARY_BYTES >> 20} MiB; "
        "unpack it, and load the result"
    )


class _LzmaReader(io.RawIOBase):
    """The reader decodes no more than each read asks for."""

    def __init__(self, file: IO[bytes], decoder: lzma.LZMADecompressor) -> None:
        self._file = file
        self._decoder = decoder

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while len(buffer) and not data:
            compressed = b""
            if self._decoder.eof:
                compressed = self._start_next_stream()
                if not compressed:
                    break
            elif self._decoder.needs_input:
                compressed = self._file.read(_INPUT_BYTES)
                if not compressed:
                    raise EOFError
            try:
                data = self._decoder.decompress(compressed, len(buffer))
            except lzma.LZMAError as error:
                if "Memory usage limit" in str(error):  # Python has no error class of its own for this.
                    raise _dictionary_too_large() from None
                raise
        buffer[: len(data)] = data
        return len(data)

    def _start_next_stream(self) -> bytes:
        """Return the first bytes of the stream that follows, or nothing if none does."""
        return b""


class _XzReader(_LzmaReader):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, _xz_decoder())
        self._has_ended = False

    def _start_next_stream(self) -> bytes:
        """Skip the zeros that may pad a stream. Trailing bytes that are no stream are passed over."""
        if self._has_ended:
            return b""
        following = self._decoder.unused_data.lstrip(b"\0")
        while len(following) < len(XZ_MAGIC) and (more := self._file.read(_INPUT_BYTES)):
            following = (following + more).lstrip(b"\0")
        if not following or not XZ_MAGIC.startswith(following[: len(XZ_MAGIC)]):
            self._has_ended = True
            return b""
        self._decoder = _xz_decoder()
        return following


def _xz_decoder() -> lzma.LZMADecompressor:
    return lzma.LZMADecompressor(lzma.FORMAT_XZ, memlimit=limits.LZMA_DICTIONARY_BYTES + _DECODER_BYTES)
