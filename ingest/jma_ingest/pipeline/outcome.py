"""What became of deliveries."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from jma_ingest.errors import StorageError
from jma_ingest.formats.unwrap import Signature
from jma_ingest.stores.names import main_store_of
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.text import counted, shortened

log = logging.getLogger(__name__)


class State(StrEnum):
    """In rising order of concern: a tar is in the highest state of any of its members."""

    UNCHANGED = "unchanged"
    """Stored before, and not read again."""
    PRUNED = "pruned"
    STORED = "stored"
    SUPERSEDED = "superseded"
    IGNORED = "ignored"
    FAILED = "failed"
    HELD = "held"
    INCOMPLETE = "incomplete"
    """Truncated or changing: perhaps still on its way."""
    UNREADABLE = "unreadable"
    """The file or its store, also a store that has lost it to a restore. It is tried again."""
    WAITING = "waiting"
    """For the rest of its bytes, for the stores to take writes, or for another try after a crash."""
    READING = "reading"
    """Only in the ledger. Found there at a start, it means that the process died meanwhile."""


SETTLED = (State.STORED, State.SUPERSEDED)
FAILURES = (State.FAILED, State.INCOMPLETE, State.UNREADABLE)


@dataclass
class Outcome:
    path: Path
    state: State
    reason: str = ""
    """For people only. A stored file has one only if there is something to warn of."""
    stores: dict[str, str] = field(default_factory=dict)
    """The names and ids of the stores that its data is for."""
    signature: Signature | None = None
    seconds: float = 0.0
    left_out: set[str] = field(default_factory=set)
    """Products that it has data for, and that are not selected."""
    obstacle: StorageError | None = None
    lost_in: set[str] = field(default_factory=set)
    """The stores in which all of its fields gave way to other files'."""
    precedence: int = 0
    born: int = 0
    own_receipts: dict[str, Receipt] = field(default_factory=dict)
    """A field that it brought to each store."""
    receipts: dict[str, Receipt] = field(default_factory=dict)
    """The last that its commit brought."""
    members: "Report | None" = None
    """What became of the files in a bundle."""

    def __post_init__(self) -> None:
        self.reason = shortened(self.reason)

    @property
    def stored_in(self) -> list[str]:
        return sorted(store for store in self.stores if main_store_of(store) not in self.lost_in)

    def __str__(self) -> str:
        if self.members:
            return f"{self.path}: a bundle: {self.reason} ({self.seconds:.2f} s)"
        stores = ", ".join(store for store in self.stored_in if store == main_store_of(store))
        stored = f"stored in {stores} ({self.seconds:.2f} s)" if stores else ""
        reason = self.reason
        if self.state in (State.IGNORED, State.PRUNED, State.SUPERSEDED):
            reason = f"{self.state}: {reason}"
        return f"{self.path}: {'; '.join(filter(None, (stored, reason))) or self.state}"


@dataclass
class Report:
    """The result of a load. Only the files that did not go in are listed, so it stays small."""

    stored: int = 0
    unchanged: int = 0
    pruned: int = 0
    superseded: int = 0
    ignored: list[Outcome] = field(default_factory=list)
    held: list[Outcome] = field(default_factory=list)
    failed: list[Outcome] = field(default_factory=list)
    stores: Counter[str] = field(default_factory=Counter)
    """How many files went into each store."""
    seconds: float = 0.0
    series_errors: list[str] = field(default_factory=list)
    """Why blocks of a series could not be built afterwards. The files are stored all the same."""

    @property
    def ok(self) -> bool:
        return not (self.failed or self.held or self.series_errors)

    def add(self, outcome: Outcome) -> None:
        """A bundle counts as the files in it."""
        if outcome.members:
            for name, value in vars(outcome.members).items():
                setattr(self, name, getattr(self, name) + value)
            return
        self.stores.update(outcome.stored_in)
        self.stored += bool(outcome.stores) and outcome.state in (State.STORED, State.IGNORED)
        self.superseded += outcome.state is State.SUPERSEDED
        self.unchanged += outcome.state is State.UNCHANGED
        self.pruned += outcome.state is State.PRUNED
        if outcome.state in (State.IGNORED, State.HELD, *FAILURES):
            {State.IGNORED: self.ignored, State.HELD: self.held}.get(outcome.state, self.failed).append(
                outcome
            )

    def __str__(self) -> str:
        others = {
            "superseded": self.superseded,
            "unchanged": self.unchanged,
            "pruned": self.pruned,
            "held": len(self.held),
        }
        counts = [f"{self.stored:,} stored", f"{len(self.ignored):,} ignored", f"{len(self.failed):,} failed"]
        counts += [f"{number:,} {state}" for state, number in others.items() if number]
        stores = [f"  {store}.zarr: {counted(files, 'file')}" for store, files in sorted(self.stores.items())]
        return "\n".join([f"{', '.join(counts)} in {self.seconds:.1f} s", *stores])


def log_outcome(outcome: Outcome) -> None:
    as_usual = outcome.state is State.PRUNED or (outcome.state is State.STORED and not outcome.reason)
    # A bundle's members have had their own warnings.
    level = (
        logging.INFO if as_usual or (outcome.members and outcome.state is not State.HELD) else logging.WARNING
    )
    details = {
        "file": str(outcome.path),
        "state": outcome.state,
        "reason": outcome.reason,
        "stores": outcome.stored_in,
        "seconds": round(outcome.seconds, 3),
    }
    log.log(logging.ERROR if outcome.state in FAILURES else level, "%s", outcome, extra={"details": details})
