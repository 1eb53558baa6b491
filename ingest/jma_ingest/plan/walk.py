"""Three steps lead from a delivery to its plans: unwrap, index and plan.

The pipeline calls them one by one. `verify` and the xarray engine call them through `plan_delivery`.
"""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import google_crc32c

from jma_ingest import times
from jma_ingest.errors import CorruptError, DeliveryError, StorageError, StoreError, UnsupportedError
from jma_ingest.formats.bundles.bundle import Bundle, is_archive
from jma_ingest.formats.bundles.container import Heartbeat
from jma_ingest.formats.delivery import Delivery, Document
from jma_ingest.formats.grib.index import index_fields
from jma_ingest.formats.guidance import read_guidance
from jma_ingest.formats.names import FileName, copy_rank, parse_name
from jma_ingest.formats.source import Source
from jma_ingest.plan.gridded import Plan
from jma_ingest.plan.planner import Contents, FindLayout, Ignored, Planner

_DIGESTED_BYTES = 2**20


class IgnoredError(Exception):
    """A document is not wanted. This is no fault of the file."""

    def __init__(self, why: Ignored) -> None:
        self.why = why


class Unwrapped(NamedTuple):
    """A document is unwrapped once it is out of its tar and its compression."""

    name: FileName
    source: Source
    copy_number: int
    """If the delivery is a numbered copy, this is its number, such as 1 for `NAME (1).bin`."""


@dataclass
class Planned:
    """Planning a document gives either its plans, or the reason why it has none."""

    name: str
    plans: list[tuple[Source, Plan]] = field(default_factory=list)
    ignored: Ignored | None = None
    error: DeliveryError | StoreError | StorageError | None = None


def is_bundle(planner: Planner, path: Path) -> bool:
    return may_be_bundle(planner, path.name) and is_archive(path)


def may_be_bundle(planner: Planner, name: str) -> bool:
    """Say whether a bundle could have this name. Any name will do that is not a delivery's."""
    return planner.why_ignored(name) is Ignored.NO_PRODUCT


def open_bundle(planner: Planner, file: Delivery, heartbeat: Heartbeat = lambda: None) -> Bundle:
    """List the deliveries in a bundle. They are then planned one by one, like any others."""
    return Bundle(file, lambda name: not may_be_bundle(planner, name), heartbeat)


def documents_in(planner: Planner, delivery: Delivery) -> list[Document]:
    """List the documents in a delivery. Raise DeliveryError if it is at fault as a whole."""
    if delivery.in_bundle and planner.why_ignored(delivery.path.name):
        # `unwrap` will refuse it by its name, so it need not be taken out of its bundle.
        return [Document(delivery.path.name, UnsupportedError("it was left in its bundle"))]
    return delivery.documents()


def unwrap(planner: Planner, delivery: Delivery, document: Document) -> Unwrapped:
    """Decompress a document. Raise IgnoredError if its name shows that it is not wanted."""
    name = parse_name(document.name)
    outer = parse_name(delivery.path.name)
    if document.name and (ignored := planner.why_ignored(document.name)):
        raise IgnoredError(ignored)
    source = delivery.open(document)
    if name is None or name.is_tar:
        raise IgnoredError(Ignored.NO_PRODUCT)
    if outer and name.time != outer.time:
        raise CorruptError(
            f"the tar's name says {times.iso(outer.time)}, but this is for {times.iso(name.time)}; "
            "a tar of several times needs a name that is not JMA's"
        )
    return Unwrapped(name, source, copy_rank(delivery.path.name))


def index(planner: Planner, file: Unwrapped) -> Contents:
    """Read the headers of a GRIB document's fields, or the rows of a guidance CSV."""
    return read_guidance(file.source) if planner.is_guidance(file.name) else index_fields(file.source)


def plan(
    planner: Planner, file: Unwrapped, contents: Contents, precedence: int, find_layout: FindLayout
) -> list[Plan]:
    """Return a plan for each store that a document feeds. Raise IgnoredError if none of it is selected."""
    plans = planner.plan(file.name, contents, precedence, find_layout)
    if not plans:
        raise IgnoredError(Ignored.NOT_SELECTED)
    digest = _digest(file)
    for each in plans:
        each.update.digest = digest
    return plans


def plan_delivery(
    planner: Planner, delivery: Delivery, precedence: int, find_layout: FindLayout
) -> Iterator[Planned]:
    """Plan each document of a delivery without storing it. Only a fault of the whole delivery is raised."""
    for document in documents_in(planner, delivery):
        planned = Planned(document.name)
        try:
            file = unwrap(planner, delivery, document)
            plans = plan(planner, file, index(planner, file), precedence, find_layout)
            planned.plans = [(file.source, each) for each in plans]
        except IgnoredError as ignored:
            planned.ignored = ignored.why
        except (DeliveryError, StoreError, StorageError) as error:
            planned.error = error
        yield planned


def _digest(file: Unwrapped) -> str:
    """Return a text that tells a document from others of its date, however it was compressed.

    For a large document, its size and its start are enough.
    """
    name, source = file.name, file.source
    crc = google_crc32c.value(source.read(0, _DIGESTED_BYTES))
    described = f"{name.time_digits} {name.tail.lower()} {file.copy_number} {source.size} {crc}"
    return hashlib.blake2b(os.fsencode(described), digest_size=8).hexdigest()
