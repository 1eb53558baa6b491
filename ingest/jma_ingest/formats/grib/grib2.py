"""Read the fields of GRIB2 messages from their headers.

A message is a sequence of numbered sections: 1 identifies it, 2 is for local use, 3 gives the grid, 4 the
meaning, 5 the packing, 6 the bitmap and 7 the data. Each section 7 completes a field. The sections may then
start again from 2, 3 or 4, and those that are not repeated stay in force.

A file can have tens of thousands of fields, whose headers are nearly alike. So parsed sections are cached by
their octets, after the few octets that differ from field to field have been read and blanked.
"""

from collections.abc import Iterator
from functools import cache, lru_cache

from jma_ingest.errors import CorruptError, DeliveryError, UnsupportedError
from jma_ingest.formats.grib import templates
from jma_ingest.formats.grib.field import Field, Packing, Span
from jma_ingest.formats.grib.messages import Message, grib2_sections
from jma_ingest.formats.source import Source
from jma_kernels.types import Scaling

_BITMAP_FOLLOWS, _BITMAP_AS_BEFORE, _NO_BITMAP = 0, 254, 255
_UNSCALED = Scaling(0.0, 0, 0)
# Grids and packings also repeat from file to file, so their caches outlive a reader.
_read_grid = lru_cache(maxsize=64)(templates.read_grid)
_read_packing = lru_cache(maxsize=256)(templates.read_packing)


class Grib2Reader:
    """A reader takes the messages of one document, in order.

    It remembers the last bitmap, which carries over from message to message, and the meanings that it has
    parsed.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._last_bitmap: Span | None = None
        self._meaning = cache(templates.read_meaning)

    def fields(self, message: Message, number: int) -> Iterator[Field]:
        """Yield the fields of a message, numbered from `number` on."""
        offset = message.offset
        try:
            for section, offset, size, octets in grib2_sections(self._source, message):
                if section == 1:
                    identification = octets
                elif section == 3:
                    grid = _read_grid(octets)
                    points = grid.points
                elif section == 4:
                    member = None
                    if octets[7:9] in templates.MEMBER_TEMPLATES:
                        if size < 37:
                            raise CorruptError("section 4 ends before the ensemble member")
                        member = templates.read_member(octets[34], octets[35])
                        # With the member blanked, all members find the same meaning in the cache.
                        octets = octets[:34] + b"\0\0" + octets[36:]
                    meaning = self._meaning(message.discipline, identification, octets)
                elif section == 5:
                    values = int.from_bytes(octets[5:9])
                    packing, scaling = self._representation(octets)
                elif section == 6:
                    bitmap = self._bitmap(octets[5] if size > 5 else -1, Span(offset + 6, size - 6))
                    is_covered = bitmap.size * 8 >= points if bitmap else values == points
                    if values > points or not is_covered:
                        raise CorruptError(
                            f"{values} values and their bitmap do not make a grid of {points} points"
                        )
                elif section == 7:
                    data = Span(offset + 5, size - 5)
                    yield Field(number, meaning, member, grid, packing, scaling, values, bitmap, data)
                    number += 1
        except DeliveryError as error:
            raise error.at(number, offset) from None

    def _representation(self, section: bytes) -> tuple[Packing, Scaling]:
        """Return the packing and the scaling that section 5 gives."""
        if int.from_bytes(section[9:11]) == templates.RUN_LENGTH_TEMPLATE:
            return _read_packing(section), _UNSCALED
        # The scaling differs from field to field, so it is blanked for the cache of packings.
        packing = _read_packing(section[:11] + bytes(len(section[11:19])) + section[19:])
        reference, binary, decimal = templates.SCALING.unpack_from(section, 11)
        # The top bit of each scale is its sign. This does the work of `octets.signed`, without the calls.
        return packing, Scaling(
            reference,
            0x8000 - binary if binary & 0x8000 else binary,
            0x8000 - decimal if decimal & 0x8000 else decimal,
        )

    def _bitmap(self, indicator: int, here: Span) -> Span | None:
        """Return the span of the bitmap that applies, if one does. `here` is the rest of this section 6."""
        if indicator == _NO_BITMAP:
            return None
        if indicator == _BITMAP_FOLLOWS:
            self._last_bitmap = here
        elif indicator != _BITMAP_AS_BEFORE:
            raise UnsupportedError(f"bitmap indicator {indicator}")
        if self._last_bitmap is None:
            raise CorruptError("the previous bitmap is called for, and there is none")
        return self._last_bitmap
