"""The one walk from a delivery to its plans."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import google_crc32c

from jma_ingest import times
from jma_ingest.errors import CorruptError, DeliveryError, StorageError, StoreError
from jma_ingest.formats.bundles.bundle import Bundle, is_archive
from jma_ingest.formats.bundles.container import Heartbeat
from jma_ingest.formats.names import FileName, copy_rank, parse_name
from jma_ingest.formats.source import Source
from jma_ingest.formats.unwrap import Delivery, Document
from jma_ingest.plan.gridded import Plan
from jma_ingest.plan.planner import FindLayout, Ignored, Planner

_DIGESTED_BYTES = 2**20


@dataclass
class Planned:
    """One GRIB or CSV file of a delivery: its plans, or why it has none."""

    name: str
    plans: list[tuple[Source, Plan]] = field(default_factory=list)
    ignored: Ignored | None = None
    error: DeliveryError | StoreError | StorageError | None = None


def is_bundle(planner: Planner, path: Path) -> bool:
    return may_be_bundle(planner, path.name) and is_archive(path)


def may_be_bundle(planner: Planner, name: str) -> bool:
    """Any name will do that is not a delivery's."""
    return planner.why_ignored(name) is Ignored.NO_PRODUCT


def open_bundle(planner: Planner, file: Delivery, heartbeat: Heartbeat = lambda: None) -> Bundle:
    """Its deliveries are then planned one by one, like any others."""
    return Bundle(file, lambda name: not may_be_bundle(planner, name), heartbeat)


def plan_delivery(
    planner: Planner, delivery: Delivery, precedence: int, find_layout: FindLayout
) -> Iterator[Planned]:
    """Raises only what concerns the delivery as a whole."""
    if delivery.in_bundle and (ignored := planner.why_ignored(delivery.path.name)):
        yield Planned(delivery.path.name, ignored=ignored)  # without unpacking it
        return
    for document in delivery.documents():
        try:
            yield _plan(planner, delivery, document, precedence, find_layout)
        except (DeliveryError, StoreError, StorageError) as error:
            yield Planned(document.name, error=error)


def _plan(
    planner: Planner, delivery: Delivery, document: Document, precedence: int, find_layout: FindLayout
) -> Planned:
    name, outer = parse_name(document.name), parse_name(delivery.path.name)
    if document.name and (ignored := planner.why_ignored(document.name)):
        return Planned(document.name, ignored=ignored)
    source = delivery.open(document)
    if name is None or name.is_tar:
        return Planned(document.name, ignored=Ignored.NO_PRODUCT)
    if outer and name.time != outer.time:
        raise CorruptError(
            f"the tar's name says {times.iso(outer.time)}, but this is for {times.iso(name.time)}; "
            "a tar of several times needs a name that is not JMA's"
        )
    plans = [(source, plan) for plan in planner.plan(name, source, precedence, find_layout)]
    digest = _digest(name, copy_rank(delivery.path.name), source)
    for _, plan in plans:
        plan.update.document = digest
    return Planned(document.name, plans, None if plans else Ignored.NOT_SELECTED)


def _digest(name: FileName, copy_number: int, source: Source) -> str:
    """Tell a file from others of its date, however it is compressed. The start of a large one is enough."""
    crc = google_crc32c.value(source.read(0, _DIGESTED_BYTES))
    described = f"{name.time_digits} {name.tail.lower()} {copy_number} {source.size} {crc}"
    return hashlib.blake2b(os.fsencode(described), digest_size=8).hexdigest()
