"""Deliveries through the pipeline: plan, stage, commit. Later files are decoded while earlier ones commit."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path

from jma_ingest import times
from jma_ingest.errors import (
    ChangedError,
    CorruptError,
    DeliveryError,
    HeldError,
    StoreError,
    TruncatedError,
    UnreadableError,
)
from jma_ingest.formats.names import parse_name
from jma_ingest.formats.unwrap import Delivery, Document, signature_of
from jma_ingest.pipeline.outcome import Outcome, State
from jma_ingest.pipeline.stagers import Job, Stager, Staging
from jma_ingest.plan.planner import NO_PRODUCT, NOT_SELECTED, Planner
from jma_ingest.store.commit import Committed, Holds, Layouts, admit, commit, without_pruned
from jma_ingest.store.layout import Layout, folder_of, latest_of, read_layout
from jma_ingest.store.update import Update
from jma_ingest.store.workspace import Workspace

# A batch shares one commit, and so one round of syncs. Two batches are in flight at most.
_BATCH_FILES, _BATCH_BYTES = 24, 32 * 2**20
_STATES: dict[type, State] = {
    HeldError: State.HELD,
    ChangedError: State.INCOMPLETE,
    UnreadableError: State.UNREADABLE,
}


@dataclass
class _Part:
    """One GRIB or CSV file of a delivery."""

    name: str
    state: State = State.STORED
    reason: str = ""
    updates: list[Update] = field(default_factory=list)
    staging: Staging | None = None
    stores: dict[str, str] = field(default_factory=dict)


@dataclass
class _Flight:
    path: Path
    started: float = field(default_factory=time.monotonic)
    delivery: Delivery | None = None
    parts: list[_Part] = field(default_factory=list)
    size: int = 0
    sets_geometry: bool = False
    """It creates a store whose grid or levels it decides, so nothing is planned until it has landed."""

    def refuse(self, part: _Part, error: DeliveryError | StoreError) -> None:
        # A short member of a complete tar will not grow.
        may_grow = isinstance(error, TruncatedError) and part.name == self.path.name
        part.state = State.INCOMPLETE if may_grow else _STATES.get(type(error), State.FAILED)
        part.reason = str(error)

    def outcome(self) -> Outcome:
        reasons = [
            part.reason if part.name in ("", self.path.name) else f"{part.name}: {part.reason}"
            for part in self.parts
            if part.reason
        ]
        return Outcome(
            self.path,
            max((part.state for part in self.parts), key=list(State).index, default=State.IGNORED),
            "; ".join(reasons[:5] + [f"and {len(reasons) - 5} more"] * (len(reasons) > 5)),
            {store: id_ for part in self.parts for store, id_ in part.stores.items()},
            self.delivery.signature if self.delivery else signature_of(self.path),
            time.monotonic() - self.started,
        )


@dataclass
class Pipeline:
    planner: Planner
    workspace: Workspace
    stager: Stager
    pool: Executor
    spool: Path
    holds: Holds
    on_progress: Callable[[], None] = lambda: None
    _layouts: Layouts = field(default_factory=dict)

    def ingest(self, paths: Iterable[Path]) -> Iterator[list[Outcome]]:
        """Yields each batch once it is durable. Raises StorageError, for which no file is to blame."""
        batches: deque[list[_Flight]] = deque([[]])
        self._layouts.clear()
        try:
            for path in paths:
                batch = batches[-1]
                batch.append(flight := _Flight(path))
                self._take_off(flight)
                if (
                    flight.sets_geometry
                    or len(batch) >= _BATCH_FILES
                    or sum(f.size for f in batch) >= _BATCH_BYTES
                ):
                    while len(batches) > (0 if flight.sets_geometry else self.stager.capacity):
                        yield self._land(batches.popleft())
                    batches.append([])
            while batches and batches[0]:
                yield self._land(batches.popleft())
        finally:
            for batch in batches:
                self._clean_up(batch)

    def _layout(self, store: str) -> Layout | None:
        """Good enough to plan by. The commit reads it again under the lock."""
        if store not in self._layouts:
            try:
                self._layouts[store] = read_layout(self.workspace.storage, folder_of(store))
            except StoreError:
                with self.workspace.locked([store]):  # it may be in the middle of a swap
                    self._layouts[store] = read_layout(self.workspace.storage, folder_of(store))
        return self._layouts[store]

    def _take_off(self, flight: _Flight) -> None:
        whole = _Part(flight.path.name)
        if reason := self.planner.why_ignored(whole.name):
            flight.parts.append(_Part(whole.name, State.IGNORED, reason))
            return
        try:
            flight.delivery = Delivery(flight.path, self.spool)
            documents = flight.delivery.documents()
        except DeliveryError as error:
            flight.parts.append(whole)
            flight.refuse(whole, error)
            return
        for index, document in enumerate(documents):
            flight.parts.append(part := _Part(document.name))
            try:
                self._plan(flight, flight.delivery, part, index, document)
            except (DeliveryError, StoreError) as error:
                flight.refuse(part, error)
        if any(part.state is State.STORED for part in flight.parts):
            for part in flight.parts:
                if part.reason == NOT_SELECTED:  # as the user asked, so the tar counts as stored
                    part.state, part.reason = State.UNCHANGED, ""

    def _plan(self, flight: _Flight, delivery: Delivery, part: _Part, index: int, document: Document) -> None:
        name, outer = parse_name(document.name), parse_name(flight.path.name)
        if document.name and (reason := self.planner.why_ignored(document.name)):
            part.state, part.reason = State.IGNORED, reason
            return
        source = delivery.open(document)
        if not (name and outer) or name.is_tar:
            part.state, part.reason = State.IGNORED, NO_PRODUCT
            return
        if name.time != outer.time:
            raise CorruptError(
                f"the tar's name says {times.iso(outer.time)}, but this is for {times.iso(name.time)}"
            )
        plans = self.planner.plan(name, source, delivery.signature.modified_ns, self._layout)
        if not plans:
            part.state, part.reason = State.IGNORED, NOT_SELECTED
            return
        stored = {
            s: self._layout(s) for plan in plans for s in (plan.update.store, latest_of(plan.update.store))
        }
        part.updates = without_pruned([plan.update for plan in plans], stored)
        admit(part.updates, stored, stored, self.holds)  # to refuse now what the commit would refuse
        jobs = []
        for update in part.updates:
            pieces = next(plan.pieces for plan in plans if plan.update.store == update.store)
            product = self.planner.products[update.store.removeprefix("test/")]
            flight.sets_geometry |= stored[update.store] is None and product.is_open
            for shard in update.shards:
                key = update.staged[shard.slot] = self.workspace.new_key()
                jobs.append(Job(key, update.layout.gridded, pieces[shard.slot], shard.stamps))
        flight.size += source.size
        part.staging = self.stager.submit(delivery, index, source, jobs)

    def _land(self, batch: list[_Flight]) -> list[Outcome]:
        try:
            ready = [(flight, part) for flight in batch for part in self._staged_parts(flight)]
            # One commit for each set of stores, so that a lock is held no longer than its own store needs.
            groups: dict[frozenset[str], list[tuple[_Flight, _Part]]] = {}
            for flight, part in ready:
                groups.setdefault(frozenset(update.store for update in part.updates), []).append(
                    (flight, part)
                )
            for group in groups.values():
                self._commit(group)
                self.on_progress()
        finally:
            self._layouts.clear()
            self._clean_up(batch)
        return [flight.outcome() for flight in batch]

    def _staged_parts(self, flight: _Flight) -> list[_Part]:
        for part in flight.parts:
            try:
                if part.staging:
                    part.staging.wait()
            except DeliveryError as error:
                flight.refuse(part, error)
            self.on_progress()
        try:
            if flight.delivery:
                flight.delivery.check_unchanged()
        except DeliveryError as error:
            for part in flight.parts:
                flight.refuse(part, error)
        return [part for part in flight.parts if part.state is State.STORED]

    def _commit(self, group: list[tuple[_Flight, _Part]]) -> None:
        results: Iterable[Committed | DeliveryError | StoreError]
        try:
            results = commit(self.workspace, [part.updates for _, part in group], self.pool, self.holds)
        except StoreError as error:
            if len(group) > 1:  # one damaged shard must not cost the other files
                for one in group:
                    self._commit([one])
                return
            results = [error]
        for (flight, part), result in zip(group, results, strict=True):
            if not isinstance(result, Committed):
                flight.refuse(part, result)
            elif not result.stores:
                part.state, part.reason = State.PRUNED, "older than what the store keeps"
            else:
                part.stores = result.stores
                part.reason = (
                    "a delivery that was modified later has all its fields" if result.superseded else ""
                )

    def _clean_up(self, batch: list[_Flight]) -> None:
        parts = [part for flight in batch for part in flight.parts]
        for part in parts:
            if part.staging:
                part.staging.abandon()
        for flight in batch:
            if flight.delivery:
                flight.delivery.close()
        self.workspace.discard(
            [key for part in parts for update in part.updates for key in update.staged.values()]
        )
