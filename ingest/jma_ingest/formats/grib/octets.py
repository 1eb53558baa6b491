"""A GRIB template is written as a table that reads like the specification."""

import struct
from typing import Any

from jma_ingest.errors import CorruptError

MISSING = {1: 0xFF, 2: 0xFFFF, 4: 0xFFFFFFFF}
"""A number whose bits are all ones is missing. Each size in octets maps to that number."""


class Template:
    """A template names octets of a section, as in `Template(rows="35-38", latitude="47-50 signed")`.

    Octets are numbered from 1. They hold an unsigned integer, unless a kind follows them: "signed", "float",
    "ibm", "scaled" or "time".
    """

    def __init__(self, **octets: str) -> None:
        self._entries = []
        for name, entry in octets.items():
            span, _, kind = entry.partition(" ")
            first, _, last = span.partition("-")
            self._entries.append((name, int(first) - 1, int(last or first), kind))
        self.length = max(stop for _, _, stop, _ in self._entries)

    def read(self, section: bytes, shift: int = 0) -> dict[str, Any]:
        """Return a section's values by name.

        They are read `shift` octets further on, which serves a template that follows others of varying
        length.
        """
        if len(section) < self.length + shift:
            raise CorruptError(
                f"a section has {len(section)} octets where its template needs {self.length + shift}"
            )
        return {
            name: _READERS[kind](section[start + shift : stop + shift])
            for name, start, stop, kind in self._entries
        }


def signed(octets: bytes) -> int:
    """Read an integer whose top bit is its sign. GRIB does not use two's complement."""
    value = int.from_bytes(octets)
    sign = 1 << (8 * len(octets) - 1)
    return sign - value if value & sign else value


def _ibm_float(octets: bytes) -> float:
    """Read GRIB1's floating-point number: a sign, a power of 16 in 7 bits, and a fraction in 24 bits."""
    # The 70 is the exponent's bias of 64, plus the fraction's six hexadecimal places.
    magnitude = int.from_bytes(octets[1:]) * 16.0 ** ((octets[0] & 0x7F) - 70)
    return -magnitude if octets[0] & 0x80 else magnitude


def _scaled(octets: bytes) -> float | None:
    """Read a decimal scale factor of one octet and a value of four. Return None if the value is missing."""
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
