"""Recognise the formats that come in JMA's feeds, or from its archives, and that we do not read."""

import re
from enum import Enum


class OtherFormat(Enum):
    """Each value is the name by which a message calls the format."""

    BUFR = "BUFR"
    XML = "XML"
    NETCDF = "NetCDF or HDF"
    PICTURE = "a picture"
    PDF = "PDF"
    TEXT = "plain text"

    @property
    def refusal(self) -> str:
        return f"this is {self.value}, and only GRIB and the CSV of the one-month guidance can be read"


# The tail of a file's name ends in its format, as in `OBS_AMDS_Rjp_N1_bufr4.bin`.
_ENDINGS = {
    OtherFormat.BUFR: r"[_.]bufr\d?(\.bin)?",
    OtherFormat.XML: r"\.xml",
    OtherFormat.NETCDF: r"\.(nc4?|h5|hdf5?)",
    OtherFormat.PICTURE: r"\.(png|jpe?g|gif|tiff?)",
    OtherFormat.PDF: r"\.pdf",
    OtherFormat.TEXT: r"\.(txt|csv)",
}
# Like GRIB, BUFR may follow a bulletin's header of plain text.
_BEGINNINGS = {
    OtherFormat.BUFR: rb"[\x00-\x7f]*?BUFR...[\x02-\x04]",
    OtherFormat.XML: rb"(\xef\xbb\xbf)?\s*<\?xml",
    OtherFormat.NETCDF: rb"CDF[\x01\x02\x05]|\x89HDF|\x0e\x03\x13\x01",
    OtherFormat.PICTURE: rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*",
    OtherFormat.PDF: rb"%PDF-",
}


def format_by_tail(tail: str) -> OtherFormat | None:
    """Return the format that the tail of a file's name announces, if it is one of these."""
    found = (other for other, ending in _ENDINGS.items() if re.search(f"{ending}$", tail, re.IGNORECASE))
    return next(found, None)


def format_by_content(head: bytes) -> OtherFormat | None:
    """Return the format that begins with these bytes, if it is one of these."""
    return next((other for other, start in _BEGINNINGS.items() if re.match(start, head, re.DOTALL)), None)
