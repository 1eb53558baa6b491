"""Tell from a delivery's own structure whether all of it is there, without decoding its fields.

Only the frame is examined: the end of a compressed stream, a tar's headers and end marker, each GRIB
message's length and end mark, and the lines of a guidance CSV. So a file is whole even if we cannot read its
templates, and a file of a format that we do not know gets the benefit of the doubt.
"""

import re
import tarfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jma_config.catalog import Catalog
from jma_ingest.errors import CorruptError, DeliveryError, TruncatedError
from jma_ingest.formats.delivery import Delivery, Document, is_tar_header
from jma_ingest.formats.grib.messages import find_messages
from jma_ingest.formats.guidance import read_guidance
from jma_ingest.formats.names import parse_name
from jma_ingest.formats.products import products_of
from jma_ingest.formats.source import Source

_FAULTS = (TruncatedError, CorruptError)
"""Corruption counts too, because a writer that reserves a file's room first leaves zeros where it stopped."""
_HEAD_BYTES = 272  # A bulletin header and the start of a message fit in this.
_SMALLEST_MESSAGE = 20
_TEXT = re.compile(rb"[\x01\x03\t\r\n -~]*")
_BULLETIN_END = re.compile(rb"(?:[\s\x03]|NNNN|0{8,10}|\x00)*")
"""A bulletin may end in ETX or NNNN, and a file of bulletins in a header that gives a length of zero."""


class Finding(NamedTuple):
    """A finding says whether a file is whole."""

    fault: DeliveryError | None = None
    """The first fault shows that the file is not whole."""
    has_whole_members: bool = False
    """A tar with a fault may still have members that can be loaded."""


def examine(path: Path, name: str, catalog: Catalog) -> Finding:
    """Examine the file at `path`, which is a delivery called `name` whatever it is called on the disk."""
    try:
        with Delivery(path) as delivery:
            delivery.path = path.with_name(name)  # Only its name shows a tar that is cut in its first header.
            documents = [each for each in delivery.documents() if _is_ours(each, name, catalog)]
            faults = [fault for each in documents if (fault := _fault_of(delivery, each, catalog))]
            has_whole_members = len(faults) < len(documents)
            faults += _faults_in_padding(delivery.content())
    except _FAULTS as fault:
        return Finding(fault)
    except DeliveryError:  # It is unsupported, too large or unreadable, so we cannot tell.
        return Finding()
    return Finding(faults[0], has_whole_members) if faults else Finding()


def _is_ours(document: Document, delivery_name: str, catalog: Catalog) -> bool:
    """Say whether a document is to be examined. A tar's member of no known product could be anything."""
    if document.name in (delivery_name, ""):  # Junk after a tar's members has no name.
        return True
    return bool(_kinds_of(document, catalog))


def _kinds_of(document: Document, catalog: Catalog) -> set[str]:
    name = parse_name(document.name)
    return {product.kind for product in products_of(catalog, name).values()} if name else set()


def _fault_of(delivery: Delivery, document: Document, catalog: Catalog) -> DeliveryError | None:
    """Return the error which shows that a document is not whole, or None if nothing shows that."""
    try:
        source = delivery.open(document)
        if "guidance" in _kinds_of(document, catalog):
            _check_guidance(source)
        elif _may_be_grib(source):
            _check_grib(source)
    except _FAULTS as fault:
        is_member = document.name != delivery.path.name
        return fault.at(file=document.name) if is_member else fault
    except DeliveryError:
        return None
    return None


def _faults_in_padding(content: Source) -> list[DeliveryError]:
    """Return the fault of a tar that is cut in the zeros after its end marker, if this is one."""
    if content.size % tarfile.BLOCKSIZE and is_tar_header(content.read(0, tarfile.BLOCKSIZE)):
        return [TruncatedError("the tar ends inside a block", offset=content.size)]
    return []


def _check_guidance(source: Source) -> None:
    ending = source.read(max(source.size - 2, 0), 2)
    if ending in (b"\0\0", b"\n "):  # A row begins with a space, which the reader takes for an empty line.
        raise TruncatedError("the file ends inside a line", offset=source.size)
    # Other faults are of a layout that we do not know, and a second download would not mend those.
    with suppress(CorruptError):
        read_guidance(source)


def _may_be_grib(source: Source) -> bool:
    """Say whether a document is GRIB, or stops too early to show that it is anything else."""
    start = source.skip_zeros(0)
    head = source.read(start, _HEAD_BYTES)
    if b"GRIB" in head:
        return True
    if source.skip_zeros(start + len(head)) < source.size:
        return False
    written = head.rstrip(b"\0")
    return len(written) < _SMALLEST_MESSAGE or bool(_TEXT.fullmatch(written))


def _check_grib(source: Source) -> None:
    """Raise unless each message is complete, and no bulletin header announces one more."""
    end = 0
    has_header = False
    for message in find_messages(source):
        has_header = source.skip_zeros(end) < message.offset
        end = message.offset + message.size
    following = source.read(source.skip_zeros(end), _HEAD_BYTES)
    if has_header and not _BULLETIN_END.fullmatch(following):
        raise TruncatedError("the file ends in the header of another bulletin", offset=source.size)
