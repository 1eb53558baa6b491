"""Follow one try at storing a delivery, and sum up what became of its parts as one outcome."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from jma_ingest.errors import (
    ChangedError,
    DeliveryError,
    HeldError,
    StorageError,
    StoreError,
    TruncatedError,
    UnreadableError,
)
from jma_ingest.formats.delivery import Delivery, Signature, signature_of
from jma_ingest.pipeline.outcome import Outcome, State
from jma_ingest.plan.planner import Ignored
from jma_ingest.plan.walk import IgnoredError
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.writing.deliveries import Committed
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.stores.writing.update import Ranking, Update
from jma_ingest.text import counted
from jma_ingest.zarr_io.shard import Staged

Refusal = DeliveryError | StoreError | StorageError
"""Any of these errors keeps one file out of the stores, without ending the work on the others."""
REFUSALS = (DeliveryError, StoreError, StorageError)

_STATES: dict[type, State] = {
    HeldError: State.HELD,
    ChangedError: State.INCOMPLETE,
    UnreadableError: State.UNREADABLE,
    StoreError: State.UNREADABLE,
    StorageError: State.WAITING,
}
_LISTED_REASONS = 5


def state_after(error: Refusal) -> State:
    """Return the state in which an error leaves a file."""
    for kind, state in _STATES.items():
        if isinstance(error, kind):
            return state
    return State.FAILED


@dataclass
class Part:
    """A part is an attempt's work on one document. It counts as stored until something says otherwise."""

    name: str
    state: State = State.STORED
    reason: str = ""
    ignored: Ignored | None = None
    updates: list[Update] = field(default_factory=list)
    staging: dict[str, Future[Staged]] = field(default_factory=dict)
    """Until the attempt is closed, the task that stages each shard is kept here under the shard's key."""
    stores: dict[str, str] = field(default_factory=dict)
    precedence: int = 0
    """The part's data has this precedence in the stores."""
    # The delivery's `Outcome` gathers the next three fields from all of its parts, and describes them.
    outranked_in: set[str] = field(default_factory=set)
    file_receipts: dict[str, Receipt] = field(default_factory=dict)
    receipts: dict[str, Receipt] = field(default_factory=dict)

    def ignore(self, why: Ignored) -> None:
        self.state = State.IGNORED
        self.reason = why.value
        self.ignored = why

    def expect_shard(self, update: Update, slot: Slot, key: str, task: Future[Staged]) -> None:
        """Note that a task is staging one of an update's shards under a key."""
        update.staged[slot] = Staged(key, 0)  # `wait` fills in the trailer CRC.
        self.staging[key] = task

    def wait(self) -> None:
        """Wait until the part's shards are staged, and raise the error of the first that failed."""
        done = {key: future.result() for key, future in self.staging.items()}
        for update in self.updates:
            update.staged.update({slot: done[pending.key] for slot, pending in update.staged.items()})

    def take(self, committed: Committed) -> None:
        """Take over what the commit did with this part, and set the state and the reason accordingly."""
        merged = committed.merged.values()
        self.stores = committed.stores
        self.outranked_in = {store for store, fields in committed.merged.items() if not fields.won}
        self.file_receipts = {
            store: fields.receipt for store, fields in committed.merged.items() if fields.receipt
        }
        self.receipts = committed.receipts
        self.precedence = max((fields.precedence for fields in merged), default=0)
        if not self.stores:
            self.state, self.reason = State.PRUNED, "older than what the store keeps"
        elif withheld := sum(fields.withheld for fields in merged):
            self.state = State.UNREADABLE  # This state shows as failed, and `retry` reads the file again.
            self.reason = f"repair left other values in {counted(withheld, 'field')}; `retry` replaces them"
        elif self.outranked_in == committed.merged.keys():
            self.state, self.reason = State.SUPERSEDED, "later files have all its fields"
        else:
            notes = []
            if replaced := sum(fields.replaced for fields in merged):
                notes.append(f"it replaced other values in {counted(replaced, 'field')}")
            if lost := sum(fields.lost for fields in merged):
                notes.append(f"later files have {counted(lost, 'field')} of it")
            self.reason = "; ".join(notes)


@dataclass
class Attempt:
    """An attempt is one try at storing a delivery. It travels along the whole route."""

    path: Path
    started: float = field(default_factory=time.monotonic)
    delivery: Delivery | None = None
    """The attempt refers to its delivery only while that is open."""
    signature: Signature | None = None
    born: int = 0
    """The file was created at this time, in nanoseconds. It is 0 if the system does not say."""
    parts: list[Part] = field(default_factory=list)
    size: int = 0
    """The attempt counts for this many bytes when a batch is filled."""
    ranking: Ranking = Ranking(0, 0)  # noqa: RUF009
    decides_layout: bool = False
    """A delivery may decide a store's grid, its levels or what a name means. Later plans must wait for it."""
    left_out: set[str] = field(default_factory=set)
    obstacle: StorageError | None = None

    def open(self, delivery: Delivery) -> "Attempt":
        """Take charge of an open delivery, and return this attempt."""
        self.delivery = delivery
        self.signature = delivery.signature
        self.born = delivery.born
        return self

    def wait(self, heartbeat: Callable[[], None] = lambda: None) -> None:
        """Wait until each part is staged or refused. Refuse them all if the file has changed meanwhile."""
        for part in self.parts:
            try:
                part.wait()
            except REFUSALS as error:
                self.refuse(part, error)
            heartbeat()
        try:
            if self.delivery:
                self.delivery.check_unchanged()
        except REFUSALS as error:
            for part in self.parts:
                self.refuse(part, error)

    def close(self) -> None:
        """Cancel or await the tasks, and close the delivery. Nothing more is then written to staged files."""
        running = []
        for part in self.parts:
            for future in part.staging.values():
                was_cancelled = future.cancel()
                if not was_cancelled and not future.done():
                    running.append(future)
        if running:
            wait(running)
        for part in self.parts:
            part.staging.clear()
        if self.delivery:
            self.delivery.close()
            self.delivery = None

    def adopt(self, prepared: "Attempt") -> None:
        """Take over what a worker made of the same file."""
        self.parts = prepared.parts
        self.size = prepared.size
        self.decides_layout = prepared.decides_layout
        self.left_out = prepared.left_out
        self.obstacle = prepared.obstacle

    def ready_parts(self) -> list[Part]:
        """Return the parts that have been neither ignored nor refused, and so are to be committed."""
        return [part for part in self.parts if part.state is State.STORED]

    def stores(self) -> set[str]:
        return {update.store for part in self.parts for update in part.updates}

    def staged_keys(self, *, ready_only: bool = False) -> list[str]:
        parts = self.ready_parts() if ready_only else self.parts
        return [shard.key for part in parts for update in part.updates for shard in update.staged.values()]

    def add_part(self, name: str) -> Part:
        part = Part(name)
        self.parts.append(part)
        return part

    @contextmanager
    def trying(self, name: str) -> Iterator[Part]:
        """Add a part, and mark it as ignored or refused if the work on it raises."""
        part = self.add_part(name)
        try:
            yield part
        except IgnoredError as ignored:
            part.ignore(ignored.why)
        except REFUSALS as error:
            self.refuse(part, error)

    def count_unselected_as_done(self) -> None:
        """Let a tar count as stored if it has stored parts, and the user asked to leave out the others."""
        if any(part.state is State.STORED for part in self.parts):
            for part in self.parts:
                if part.ignored is Ignored.NOT_SELECTED:
                    # UNCHANGED ranks below STORED, so this part has no say in the state of the tar.
                    part.state, part.reason = State.UNCHANGED, ""

    def refuse(self, part: Part, error: Refusal) -> None:
        # A short member of a complete tar or bundle will not grow.
        is_loose = part.name == self.path.name and not (self.delivery and self.delivery.in_bundle)
        if is_loose and isinstance(error, TruncatedError):
            part.state = State.INCOMPLETE
        else:
            part.state = state_after(error)
        part.reason = str(error)
        if isinstance(error, StorageError):
            self.obstacle = error

    def outcome(self) -> Outcome:
        """Sum up the parts. The delivery is in the state of the part that gives most concern."""
        return Outcome(
            self.path,
            state=max((part.state for part in self.parts), key=list(State).index, default=State.IGNORED),
            reason=self._reason(),
            stores={store: id_ for part in self.parts for store, id_ in part.stores.items()},
            signature=self.signature or signature_of(self.path),
            seconds=time.monotonic() - self.started,
            left_out=self.left_out,
            obstacle=self.obstacle,
            outranked_in={store for part in self.parts for store in part.outranked_in} - self._won_in(),
            precedence=max((part.precedence for part in self.parts), default=0) or self.ranking.precedence,
            born=self.born,
            file_receipts={store: one for part in self.parts for store, one in part.file_receipts.items()},
            receipts={store: one for part in self.parts for store, one in part.receipts.items()},
        )

    def _reason(self) -> str:
        """Join the first few reasons of the parts. In a tar, each starts with the name of its document."""
        reasons = []
        for part in self.parts:
            if part.reason:
                is_whole_delivery = part.name in ("", self.path.name)
                reasons.append(part.reason if is_whole_delivery else f"{part.name}: {part.reason}")
        if len(reasons) > _LISTED_REASONS:
            reasons[_LISTED_REASONS:] = [f"and {len(reasons) - _LISTED_REASONS} more"]
        return "; ".join(reasons)

    def _won_in(self) -> set[str]:
        return {store for part in self.parts for store in part.stores.keys() - part.outranked_in}
