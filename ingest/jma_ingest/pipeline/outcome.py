"""An outcome says what became of one delivery, and a report sums up a whole load."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from jma_ingest.errors import StorageError
from jma_ingest.formats.delivery import Signature
from jma_ingest.stores.names import main_store_of
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.text import counted, shortened

log = logging.getLogger(__name__)


class State(StrEnum):
    """The states are in rising order of concern. A tar is in the highest state of any of its documents."""

    UNCHANGED = "unchanged"
    """The file was stored before, and was not read again."""
    PRUNED = "pruned"
    STORED = "stored"
    SUPERSEDED = "superseded"
    IGNORED = "ignored"
    FAILED = "failed"
    HELD = "held"
    INCOMPLETE = "incomplete"
    """The file is truncated or changing, and so is perhaps still on its way."""
    UNREADABLE = "unreadable"
    """The file or its store cannot be read, or a restore has taken it out of its store. It is tried again."""
    WAITING = "waiting"
    """The file waits for its other bytes, for the stores to take writes, or for another try after a crash."""
    READING = "reading"
    """Only the ledger has this state. If it is there at start-up, the process died with the file in hand."""


SETTLED = (State.STORED, State.SUPERSEDED)
"""A file in one of these states need not be read again unless it changes."""
FAILURES = (State.FAILED, State.INCOMPLETE, State.UNREADABLE)


@dataclass
class Outcome:
    """An outcome says what became of one delivery or bundle."""

    path: Path
    state: State
    reason: str = ""
    """The reason is for people only. A stored file has one only if there is something to warn of."""
    stores: dict[str, str] = field(default_factory=dict)
    """The file's data is for these stores. Each store's name maps to its id."""
    signature: Signature | None = None
    seconds: float = 0.0
    left_out: set[str] = field(default_factory=set)
    """The file has data for these products, but they are not selected."""
    obstacle: StorageError | None = None
    """If a fault of the storage kept the file out, the error is kept here."""
    outranked_in: set[str] = field(default_factory=set)
    """In these stores, all of the file's fields gave way to those of other files."""
    precedence: int = 0
    born: int = 0
    """The file was created at this time, in nanoseconds. It is 0 if the time is not known."""
    file_receipts: dict[str, Receipt] = field(default_factory=dict)
    """Each store's receipt names a field that the file itself brought."""
    receipts: dict[str, Receipt] = field(default_factory=dict)
    """Each store's receipt names the last field that the file's whole commit brought."""
    members: "Report | None" = None
    """A bundle has a report of what became of the files in it."""

    def __post_init__(self) -> None:
        self.reason = shortened(self.reason)

    @property
    def stored_in(self) -> list[str]:
        """Return the names of the stores that took some of the file's fields."""
        return sorted(store for store in self.stores if main_store_of(store) not in self.outranked_in)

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
    """A report is the result of a load. It lists only the files that did not go in, so it stays small."""

    stored: int = 0
    unchanged: int = 0
    pruned: int = 0
    superseded: int = 0
    ignored: list[Outcome] = field(default_factory=list)
    held: list[Outcome] = field(default_factory=list)
    failed: list[Outcome] = field(default_factory=list)
    stores: Counter[str] = field(default_factory=Counter)
    """Each store's name maps to the number of files that went into it."""
    seconds: float = 0.0
    series_errors: list[str] = field(default_factory=list)
    """Each message says why part of a series could not be built. The files are stored all the same."""

    @property
    def ok(self) -> bool:
        return not (self.failed or self.held or self.series_errors)

    def add(self, outcome: Outcome) -> None:
        """Count one outcome. A bundle counts as the files in it."""
        if outcome.members:
            for name, value in vars(outcome.members).items():
                setattr(self, name, getattr(self, name) + value)
            return
        self.stores.update(outcome.stored_in)
        state = outcome.state
        # A tar is in the state IGNORED if any member is, although its other members may have been stored.
        if outcome.stores and state in (State.STORED, State.IGNORED):
            self.stored += 1
        if state is State.SUPERSEDED:
            self.superseded += 1
        elif state is State.UNCHANGED:
            self.unchanged += 1
        elif state is State.PRUNED:
            self.pruned += 1
        elif state is State.IGNORED:
            self.ignored.append(outcome)
        elif state is State.HELD:
            self.held.append(outcome)
        elif state in FAILURES:
            self.failed.append(outcome)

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
    details = {
        "file": str(outcome.path),
        "state": outcome.state,
        "reason": outcome.reason,
        "stores": outcome.stored_in,
        "seconds": round(outcome.seconds, 3),
    }
    log.log(_log_level(outcome), "%s", outcome, extra={"details": details})


def _log_level(outcome: Outcome) -> int:
    if outcome.state in FAILURES:
        return logging.ERROR
    if outcome.state is State.PRUNED or (outcome.state is State.STORED and not outcome.reason):
        return logging.INFO
    if outcome.members and outcome.state is not State.HELD:
        return logging.INFO  # A bundle's members have had their own warnings.
    return logging.WARNING
