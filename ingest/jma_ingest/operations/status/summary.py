"""How each store stands against its product's schedule, and which files need attention."""

import time
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jma_config.catalog import Product
from jma_config.settings import Settings
from jma_config.values import format_duration
from jma_ingest import times
from jma_ingest.backends import Storage
from jma_ingest.errors import StoreError
from jma_ingest.formats.unwrap import signature_of
from jma_ingest.operations.status.runs import Lacks, what_lacks
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.outcome import FAILURES, State
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.layout.files import last_moved, read_layout
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.names import latest_of, main_store_of
from jma_ingest.stores.reading.listing import store_names
from jma_ingest.stores.reading.reader import AnyReader, StoreReader, open_reader_of_kind
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.series.reading import built_blocks, finished_blocks, open_series
from jma_ingest.zarr_io.metadata import folder_of

_RECENT_GAPS, _RECENT_SLOTS, _LISTED_FILES = 10, 72, 100


@dataclass
class StoreStatus:
    store: str
    error: str = ""
    first: int | None = None
    newest: int | None = None
    count: int = 0
    """Frames or runs."""
    late: bool = False
    next_due: int | None = None
    missing: int = 0
    """Frames or runs, between the first and the newest."""
    gaps: list[tuple[int, int]] = field(default_factory=list)
    """The most recent, each from its first missing time to its last."""
    lacks: list[Lacks] = field(default_factory=list)
    """Of the newest run, and if that is not yet due, of the newest that is."""
    incomplete: bool = False
    """The newest run that is due has less than those before it."""
    moved: int | None = None
    """When its axis, or its view's, last moved."""
    series_blocks: int | None = None
    """Those that are built, if it or its view has a series."""
    series_blocks_due: int = 0
    recent: list[tuple[int, bool]] = field(default_factory=list)
    """The slots that have fallen due lately, and whether they arrived."""

    @property
    def newest_lacks(self) -> Lacks:
        return self.lacks[0] if self.lacks else Lacks(0, compared=False)


@dataclass
class Files:
    count: int
    newest: list[tuple[str, str]]
    """(path, reason)"""


@dataclass
class Status:
    time: int
    stores: list[StoreStatus]
    failed: Files
    held: Files
    ignored: Files

    @property
    def ok(self) -> bool:
        return not (
            self.failed.count
            or self.held.count
            or any(store.late or store.incomplete or store.error for store in self.stores)
        )

    def as_json(self) -> dict[str, Any]:
        document: dict[str, Any] = {"ok": self.ok, "time": times.iso(self.time), "stores": []}
        for store in self.stores:
            entry = asdict(store)
            del entry["recent"], entry["lacks"]
            entry |= {
                key: entry[key] and times.iso(entry[key]) for key in ("first", "newest", "next_due", "moved")
            }
            entry["age_seconds"] = None if store.newest is None else self.time - store.newest
            entry["gaps"] = [{"from": times.iso(first), "to": times.iso(last)} for first, last in store.gaps]
            lacks = store.newest_lacks
            entry["missing_leads"] = list(map(format_duration, lacks.leads))
            entry |= {f"missing_{what}": getattr(lacks, what) for what in ("members", "levels", "variables")}
            document["stores"].append(entry)
        for name, files in self.files().items():
            document[name] = [{"file": path, "reason": reason} for path, reason in files.newest]
            document[f"{name}_count"] = files.count
        return document

    def files(self) -> dict[str, Files]:
        return {"failed": self.failed, "held": self.held, "ignored": self.ignored}


def read_status(settings: Settings, storage: Storage, ledger: Ledger) -> Status:
    now, products = int(time.time()), settings.products()
    stores = []
    for store in store_names(storage):
        try:
            layout = read_layout(storage, folder_of(store))
            if layout and store == main_store_of(store):
                stores.append(_store_status(storage, store, layout, products.get(store), now))
        except StoreError as error:
            stores.append(StoreStatus(store, error=str(error)))

    def needing_attention(*states: State) -> Files:
        entries = [entry for entry in ledger.in_states(*states) if signature_of(entry.path)]
        return Files(len(entries), [(str(entry.path), entry.reason) for entry in entries[:_LISTED_FILES]])

    ignored = [
        (str(entry.path), entry.reason) for entry in ledger.in_states(State.IGNORED, limit=_LISTED_FILES)
    ]
    return Status(
        now,
        stores,
        needing_attention(*FAILURES),
        needing_attention(State.HELD),
        Files(ledger.count(State.IGNORED), ignored),
    )


def _store_status(
    storage: Storage, store: str, layout: Layout, product: Product | None, now: int
) -> StoreStatus:
    reader = StoreReader(storage, folder_of(store), layout)
    arrived = reader.arrived()
    status = StoreStatus(store, count=arrived.size)
    _add_upkeep(status, reader, now)
    if arrived.size:
        status.first, status.newest = int(arrived[0]), int(arrived[-1])
    # A store pruned to nothing is as late as it was before.
    newest = layout.time.last if status.newest is None else status.newest
    every, last_due = layout.time.step, newest
    due_after = product.due if product and not (product.until and product.until.timestamp() < now) else None
    if product and due_after:
        every = product.every or every
        status.next_due = newest + every + due_after
        status.late = now > status.next_due
        last_due += max((now - due_after - newest) // every, 0) * every
        _add_gaps(status, arrived, every)
    slots = last_due - every * np.arange(_RECENT_SLOTS)[::-1]
    slots = slots[slots >= (status.first or newest)]
    filled = arrived.searchsorted(slots, "right") > arrived.searchsorted(slots - every, "right")
    status.recent = list(zip(slots.tolist(), filled.tolist(), strict=True))
    if arrived.size and (runs := reader.of_kind(RunsLayout)):
        due = arrived[arrived + due_after < now][-1:].tolist() if due_after else []
        status.lacks = [what_lacks(runs, run, arrived, every) for run in dict.fromkeys([newest, *due])]
        status.incomplete = bool(due and status.lacks[-1].compared and status.lacks[-1].phrases)
    return status


def _add_upkeep(status: StoreStatus, reader: AnyReader, now: int) -> None:
    """When an axis last moved, and how far the series is built."""
    storage, store = reader.storage, reader.store
    moves = (last_moved(storage, folder_of(name)) for name in (store, latest_of(store)))
    status.moved = max(filter(None, moves), default=None)
    source = reader.of_kind(FramesLayout)
    if isinstance(reader.layout, RunsLayout) and reader.layout.has_latest:
        source = open_reader_of_kind(storage, latest_of(store), FramesLayout)
    if source and (series := open_series(source)):
        built, finished = built_blocks(series), finished_blocks(source, series.layout.block_shape.steps, now)
        status.series_blocks, status.series_blocks_due = built.size, np.setdiff1d(finished, built).size


def _add_gaps(status: StoreStatus, arrived: NDArray[np.int64], every: int) -> None:
    skipped = np.maximum((np.diff(arrived) + every // 2) // every - 1, 0)
    status.missing = int(skipped.sum())
    for gap in np.flatnonzero(skipped)[-_RECENT_GAPS:]:
        status.gaps.append((int(arrived[gap]) + every, int(arrived[gap] + skipped[gap] * every)))
