"""An event tells other programs what a commit has done to a store."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any, NamedTuple


class EventKind(StrEnum):
    STORED = "stored"
    """New values of a frame or a run can be read."""
    CORRECTED = "corrected"
    """Values that had been delivered were replaced by different ones, or were mended."""
    COMPLETE = "complete"
    """A run has everything that is expected of it."""
    INCOMPLETE = "incomplete"
    """The daemon has stopped waiting for the rest of a run."""
    MOVED = "moved"
    """An axis has moved, so the store must be opened again."""
    PRUNED = "pruned"
    """Old data has been deleted."""
    RESET = "reset"
    """Events have been missed, so the store must be looked at afresh."""


class Event(NamedTuple):
    kind: EventKind
    store: str
    time: int | None
    """The time is that of the frame or the run. An event that concerns no one time has None."""
    details: Mapping[str, Any] = {}
    """The details are the further keys of the event's JSON."""


def reset(store: str, reason: str) -> Event:
    """Return the event that tells a program to look at a store afresh."""
    return Event(EventKind.RESET, store, None, {"reason": reason})
