"""Work out how each store stands against its schedule, and which files need attention."""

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
from jma_ingest.formats.delivery import signature_of
from jma_ingest.operations.status.disks import Disk, read_disks
from jma_ingest.operations.status.never_arrived import NeverArrived, find_never_arrived
from jma_ingest.operations.status.newest_run import NewestRun, RunState, examine_newest_run
from jma_ingest.operations.status.runs import Comparison, compare_with_earlier_runs
from jma_ingest.operations.status.schedule import due_in_force, find_gaps, recent_arrivals
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.outcome import FAILURES, State
from jma_ingest.stores.completeness.lacks import Lacks
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.layout.by_run import LayoutByRun
from jma_ingest.stores.layout.files import last_moved, read_layout
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.names import latest_of, main_store_of
from jma_ingest.stores.reading.listing import store_names
from jma_ingest.stores.reading.reader import AnyReader, StoreReader, open_reader_of_kind
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.reading import RunsReader
from jma_ingest.stores.series.reading import built_blocks, finished_blocks, open_series
from jma_ingest.zarr_io.metadata import folder_of

_LISTED_FILES = 100


@dataclass
class StoreStatus:
    """A status says how one store stands. Most of its attributes are also keys of `status --json`."""

    store: str
    error: str = ""
    first: int | None = None
    newest: int | None = None
    count: int = 0
    """The store has this many frames or runs."""
    late: bool = False
    next_due: int | None = None
    missing: int = 0
    """This many frames or runs are missing between the first and the newest."""
    recent_missing: int = 0
    """This many of the missing frames or runs are recent enough to warn of."""
    gaps: list[tuple[int, int]] = field(default_factory=list)
    """Only the most recent gaps are listed, each from its first missing time to its last."""
    lacks: list[Comparison] = field(default_factory=list)
    """The newest run comes first. If it is not yet due, the newest run that is due follows."""
    incomplete: bool = False
    """A store is incomplete if the newest run that is due has less than the runs before it."""
    newest_run: NewestRun | None = None
    """Only a store of forecasts has a newest run."""
    newest_complete_run: int | None = None
    moved: int | None = None
    """An axis of the store, or of its `_latest` view, last moved at this time."""
    series_blocks: int | None = None
    """This many blocks are built. The count is None unless the store or its `_latest` view has a series."""
    series_blocks_due: int = 0
    recent: list[tuple[int, bool]] = field(default_factory=list)
    """Each time that has fallen due lately is paired with whether its data arrived."""

    @property
    def ok(self) -> bool:
        return not (self.late or self.incomplete or self.error)

    @property
    def newest_lacks(self) -> Lacks:
        return self.lacks[0].lacks if self.lacks else Lacks()

    @property
    def is_arriving(self) -> bool:
        return self.newest_run is not None and self.newest_run.state is RunState.ARRIVING

    def as_json(self, now: int) -> dict[str, Any]:
        """Return the store's entry in `status --json`."""
        entry = asdict(self)
        del entry["recent"], entry["lacks"]
        for key in ("first", "newest", "next_due", "newest_complete_run", "moved"):
            if entry[key]:
                entry[key] = times.iso(entry[key])
        entry["arriving"] = self.is_arriving
        entry["newest_run"] = self.newest_run.as_json() if self.newest_run else None
        entry["age_seconds"] = None if self.newest is None else now - self.newest
        entry["gaps"] = [{"from": times.iso(first), "to": times.iso(last)} for first, last in self.gaps]
        lacks = self.newest_lacks
        entry["missing_leads"] = list(map(format_duration, lacks.leads))
        entry["missing_members"] = lacks.members
        entry["missing_levels"] = lacks.levels
        entry["missing_variables"] = lacks.variables
        return entry


@dataclass
class Files:
    """All the files in one state are counted, but only the newest are listed."""

    count: int
    newest: list[tuple[str, str]]
    """Each pair is a file's path and the reason for its state."""


@dataclass
class Status:
    time: int
    stores: list[StoreStatus]
    failed: Files
    held: Files
    ignored: Files
    never_arrived: list[NeverArrived]
    disks: list[Disk]

    @property
    def ok(self) -> bool:
        """Say whether `status` exits with 0. Gaps, absent products and low disks do not count against it."""
        return not (self.failed.count or self.held.count) and all(store.ok for store in self.stores)

    def as_json(self) -> dict[str, Any]:
        """Return the object that `status --json` prints."""
        stores = [store.as_json(self.time) for store in self.stores]
        document: dict[str, Any] = {"ok": self.ok, "time": times.iso(self.time), "stores": stores}
        for name, files in self.files().items():
            document[name] = [{"file": path, "reason": reason} for path, reason in files.newest]
            document[f"{name}_count"] = files.count
        document["never_arrived"] = [product._asdict() for product in self.never_arrived]
        document["disks"] = [disk.as_json() for disk in self.disks]
        return document

    def files(self) -> dict[str, Files]:
        return {"failed": self.failed, "held": self.held, "ignored": self.ignored}


def read_store_statuses(settings: Settings, storage: Storage, now: int) -> list[StoreStatus]:
    """Return the status of every main store. This needs no ledger."""
    products = settings.products()
    stores = []
    for store in store_names(storage):
        try:
            layout = read_layout(storage, folder_of(store))
            if layout and store == main_store_of(store):
                stores.append(
                    _store_status(storage, store, layout, products.get(store), now, settings.settle)
                )
        except StoreError as error:
            stores.append(StoreStatus(store, error=str(error)))
    return stores


def read_status(settings: Settings, storage: Storage, ledger: Ledger) -> Status:
    """Return the status of every main store, selected product and disk, and of the unsettled files."""
    now = int(time.time())
    stores = read_store_statuses(settings, storage, now)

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
        find_never_arrived(settings, {store.store for store in stores}, now),
        read_disks(settings, storage),
    )


def _store_status(
    storage: Storage, store: str, layout: Layout, product: Product | None, now: int, settle: float
) -> StoreStatus:
    reader = StoreReader(storage, folder_of(store), layout)
    arrived = reader.arrived()
    status = StoreStatus(store, count=arrived.size, moved=_last_move(storage, store))
    _add_series(status, reader, now)
    if arrived.size:
        status.first, status.newest = int(arrived[0]), int(arrived[-1])
    # A store pruned to nothing is as late as it was before.
    newest = layout.time.last if status.newest is None else status.newest
    every = layout.time.step
    last_due = newest
    due_after = due_in_force(product, now)
    if product and due_after:
        every = product.every or every
        status.next_due = newest + every + due_after
        status.late = now > status.next_due
        last_due += max((now - due_after - newest) // every, 0) * every
        status.missing, status.recent_missing, status.gaps = find_gaps(arrived, every, due_after, now)
    status.recent = recent_arrivals(arrived, status.first or newest, last_due, every)
    if arrived.size and (runs := reader.of_kind(RunsLayout)):
        _add_lacks(status, runs, arrived, every, _newest_due(arrived, due_after, now))
    if arrived.size and (forecasts := reader.of_kind(LayoutByRun)):
        status.newest_run = examine_newest_run(forecasts, product, newest, settle)
        is_complete = status.newest_run.state is RunState.COMPLETE
        status.newest_complete_run = newest if is_complete else layout.newest_complete_run
    return status


def _newest_due(arrived: NDArray[np.int64], due_after: int | None, now: int) -> int | None:
    """Return the newest of the runs that have arrived whose deliveries should all be there by now."""
    if not due_after:
        return None
    due = arrived[arrived + due_after < now]
    return int(due[-1]) if due.size else None


def _add_lacks(
    status: StoreStatus, runs: RunsReader, arrived: NDArray[np.int64], every: int, newest_due: int | None
) -> None:
    """Note what the newest run lacks, and judge the store by the newest run that is due."""
    newest = int(arrived[-1])
    status.lacks = [compare_with_earlier_runs(runs, newest, arrived, every)]
    if newest_due is None:
        return
    if newest_due != newest:
        status.lacks.append(compare_with_earlier_runs(runs, newest_due, arrived, every))
    status.incomplete = status.lacks[-1].has_earlier_runs and bool(status.lacks[-1].lacks.phrases)


def _last_move(storage: Storage, store: str) -> int | None:
    """Return when an axis of a store or of its `_latest` view last moved, or None if none has."""
    moves = (last_moved(storage, folder_of(name)) for name in (store, latest_of(store)))
    return max(filter(None, moves), default=None)


def _add_series(status: StoreStatus, reader: AnyReader, now: int) -> None:
    """Note how far the series of a store, or of its `_latest` view, is built."""
    source = reader.of_kind(FramesLayout)
    if isinstance(reader.layout, RunsLayout) and reader.layout.has_latest:
        source = open_reader_of_kind(reader.storage, latest_of(reader.store), FramesLayout)
    if source and (series := open_series(source)):
        built = built_blocks(series)
        finished = finished_blocks(source, series.layout.block_shape.steps, now)
        status.series_blocks = built.size
        status.series_blocks_due = np.setdiff1d(finished, built).size
