"""A store's history remembers enough about deliveries that reading one again changes nothing.

A shard holds only the precedence of the delivery that supplied each field. That is enough while a precedence
is a file's own date and no two are equal. `contest.py` explains the other cases. For those, the history has a
small file for each day of data that needed one. It is written in the same commit as the data, and is kept
outside the Zarr folder.
"""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from jma_ingest import times
from jma_ingest.backends import Storage
from jma_ingest.backends.base import WORK
from jma_ingest.errors import DamageError
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.writing.update import Update
from jma_ingest.zarr_io.checksum import checksum_of, without_checksum


@dataclass
class Day:
    """One file of a history has these notes on the frames or runs of one day."""

    precedences: dict[str, int] = field(default_factory=dict)
    """Each document that could get another precedence at a later reading keeps its own here, by identity."""
    runners_up: dict[str, int] = field(default_factory=dict)
    """A runner-up is the highest precedence that lost at a time and lead which was delivered again."""
    tie_losers: dict[str, int] = field(default_factory=dict)
    """The mark (digest) of each field that lost a tie maps to the id of the ledger that was then in use."""

    def encode(self) -> bytes:
        """Return the bytes of the day's file. Its keys are part of the format."""
        keys = {"stamps": self.precedences, "runners_up": self.runners_up, "tie_losers": self.tie_losers}
        content = json.dumps(keys).encode()
        return content + checksum_of(content)


class PrecedenceNote(NamedTuple):
    """A note gives the precedence that a document is to keep in one store."""

    store: str
    identity: str
    moments: frozenset[int]
    """The document has frames or runs at these times. The note is kept under each of their days."""
    precedence: int

    @classmethod
    def of(cls, update: Update, precedence: int) -> Self:
        moments = frozenset(moment for moment, _ in update.times_and_leads())
        return cls(update.store, update.identity, moments, precedence)


class History:
    """A history reads each of its store's days when that is first needed, and keeps changes in memory."""

    def __init__(self, storage: Storage, store: str) -> None:
        self._storage = storage
        self._folder = f"{WORK}/history/{store}"
        self._days: dict[int, Day] = {}
        self._changed: set[int] = set()

    def first_precedence(self, update: Update) -> int | None:
        """Return the precedence that was noted at the first reading of an update's document, or None."""
        for moment, _ in update.times_and_leads():
            precedence = self._day(moment).precedences.get(update.identity)
            if precedence and not is_far_ahead(precedence):
                return precedence
        return None

    def note_precedence(self, note: PrecedenceNote) -> None:
        for moment in note.moments:
            if self._day(moment).precedences.get(note.identity) != note.precedence:
                self._edit(moment).precedences[note.identity] = note.precedence

    def runner_up(self, moment: int, lead: int | None) -> int:
        """Return the highest precedence that has lost at a time and lead, or 0 if none has."""
        return self._day(moment).runners_up.get(f"{moment}+{lead or 0}", 0)

    def note_runner_up(self, slot: Slot, precedence: int) -> None:
        if precedence > self.runner_up(slot.time, slot.lead):
            self._edit(slot.time).runners_up[f"{slot.time}+{slot.lead or 0}"] = precedence

    def lost_tie_under(self, slot: Slot, mark: str) -> int | None:
        """Return the id of the ledger under which a field lost a tie, or None if it has lost none."""
        return self._day(slot.time).tie_losers.get(mark)

    def note_tie(self, slot: Slot, *, winner: str, loser: str, ledger: int) -> None:
        """Note the mark of a field that has lost a tie, and forget any tie that the winner lost before."""
        losers = self._edit(slot.time).tie_losers
        losers.pop(winner, None)
        losers[loser] = ledger

    def changes(self) -> Iterator[tuple[str, bytes]]:
        """Yield the key and the new content of each file that has changed."""
        for number in sorted(self._changed):
            yield self._key(number), self._days[number].encode()

    def files(self, before: int | None = None) -> list[str]:
        """Return the keys of all the days' files, or of those whose days are over by the time `before`."""
        keys = (f"{self._folder}/{name}" for name in self._storage.names(self._folder))
        return sorted(key for key in keys if before is None or key < self._key(before // times.DAY))

    def read(self, key: str) -> Day:
        """Read one day's file. Raise DamageError if that is not as it was written."""
        if (data := self._storage.read(key)) is None:
            return Day()
        if not (content := without_checksum(data)):
            raise DamageError(self._storage.location, key, "damaged")
        found = json.loads(content)
        return Day(found["stamps"], found["runners_up"], found["tie_losers"])

    def _key(self, number: int) -> str:
        return f"{self._folder}/{times.iso(number * times.DAY)[:10]}"

    def _day(self, moment: int) -> Day:
        """Return the notes for the day in which a time lies."""
        number = moment // times.DAY
        if number not in self._days:
            self._days.setdefault(number, self.read(self._key(number)))
        return self._days[number]

    def _edit(self, moment: int) -> Day:
        """Return the notes for the day in which a time lies, and count that day as changed."""
        day = self._day(moment)
        self._changed.add(moment // times.DAY)
        return day


def is_far_ahead(precedences: int | NDArray[np.int64]) -> bool | NDArray[np.bool_]:
    """Say which precedences are more than a day ahead of the clock. They would block every correction."""
    return precedences > time.time_ns() + times.DAY * 10**9
