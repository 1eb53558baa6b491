"""Templates as tables that read like the specification."""

import struct
from typing import Any

from jma_ingest.errors import CorruptError

MISSING = {1: 0xFF, 2: 0xFFFF, 4: 0xFFFFFFFF}


class Template:
    """Named octets of a section: "7" or "7-10", numbered from 1, then "signed" or "float" if so."""

    def __init__(self, **octets: str) -> None:
        self._entries = []
        for name, entry in octets.items():
            span, _, kind = entry.partition(" ")
            first, _, last = span.partition("-")
            self._entries.append((name, int(first) - 1, int(last or first), kind))
        self.length = max(stop for _, _, stop, _ in self._entries)

    def read(self, section: bytes, shift: int = 0) -> dict[str, Any]:
        """The values by name. `shift` is for a template that follows others of varying length."""
        if len(section) < self.length + shift:
            raise CorruptError(
                f"a section has {len(section)} octets where its template needs {self.length + shift}"
            )
        return {
            name: _READERS[kind](section[start + shift : stop + shift])
            for name, start, stop, kind in self._entries
        }


def signed(octets: bytes) -> int:
    """GRIB's sign is the top bit, not two's complement."""
    value, sign = int.from_bytes(octets), 1 << (8 * len(octets) - 1)
    return sign - value if value & sign else value


def _ibm_float(octets: bytes) -> float:
    magnitude = int.from_bytes(octets[1:]) * 16.0 ** ((octets[0] & 0x7F) - 70)
    return -magnitude if octets[0] & 0x80 else magnitude


def _scaled(octets: bytes) -> float | None:
    """A scale factor of one octet, then a value of four."""
    if octets[1:] == b"\xff" * 4:
        return None
    factor = 0 if octets[0] == MISSING[1] else signed(octets[:1])
    return float(f"{signed(octets[1:])}e{-factor}")


_READERS: dict[str, Any] = {
    "": int.from_bytes,
    "signed": signed,
    "float": lambda octets: struct.unpack(">f", octets)[0],
    "ibm": _ibm_float,
    "scaled": _scaled,
    "time": lambda octets: struct.unpack(">H5B", octets),
}
