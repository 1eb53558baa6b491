"""The journal is what makes a commit all or nothing.

A commit changes many files, and a file system or a bucket can only replace one at a time. So every new file
is first written to a staging folder and synced. Then one more file, the journal, is published. It lists which
staged file goes where, and from that moment the commit counts as made. The moves are carried out in phases,
and the journal is deleted last. Each move can be repeated without harm, so after a crash the next process
that locks one of the stores simply carries out the whole journal again.

If a staged file has vanished, the commit cannot be completed. The journal is then replaced by one that is
marked as `doubted`, which makes whoever next takes the lock mend the stores from their shards.
"""

import json
import re
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Self

from jma_ingest.backends import Storage
from jma_ingest.backends.base import JOURNALS
from jma_ingest.commit.event_log import EVENTS, log_folder
from jma_ingest.zarr_io.checksum import checksum_of
from jma_ingest.zarr_io.metadata import METADATA_FILE, folder_of

TOKEN = "[0-9a-f]{32}"
"""Each writing process gives itself a random name of this form."""

Moves = dict[str, str | None]
"""Each key maps to the staged file that is to replace it, or to None if it is to be deleted."""


class Phase(IntEnum):
    """A commit publishes its files in these phases. Each phase is durable before the next begins."""

    RETRACT = 0
    """Times whose meaning is about to change are shown as absent."""
    DATA = 1
    """Shards, coordinates and most tables are put in place."""
    PRESENT = 2
    """The tables that vouch for that data follow it."""
    ARRAY_METADATA = 3
    ROOT_METADATA = 4
    """After this phase, every reader can see the commit's data."""
    FINISHED_EVENTS = 5
    """The old head of an event log is kept under its number, before a new head replaces it."""
    EVENTS = 6
    EXPIRED_EVENTS = 7
    """Segments of a log are deleted only once its head no longer lists them."""


@dataclass
class Journal:
    """A journal lists the moves that make up one commit."""

    locks: list[str]
    """Whoever carries out the journal must hold the locks with these names."""
    stores: list[str] = field(default_factory=list)
    phases: list[Moves] = field(default_factory=list)
    replace: list[str] = field(default_factory=list)
    """If a whole folder is being swapped in, the list names the staged folder and then the store's own."""
    fingerprints: dict[str, str] = field(default_factory=dict)
    """Each staged key maps to its file's fingerprint, which tells a file that has moved from a lost one."""
    doubted: bool = False
    """A commit is doubted if it could not be carried out whole, so that its stores must be mended."""

    def encode(self) -> bytes:
        """Return the journal's file. Other releases read it too, and know the locks as `families`."""
        required = {"families": self.locks, "stores": self.stores, "phases": self.phases}
        optional = {"replace": self.replace, "fingerprints": self.fingerprints, "doubted": self.doubted}
        return json.dumps(required | {key: value for key, value in optional.items() if value}).encode()

    @classmethod
    def decode(cls, content: bytes) -> Self | None:
        """Return the journal in a file, or None if the file is damaged."""
        try:
            keys = dict(json.loads(content))
            return cls(keys.pop("families"), **keys)
        except (ValueError, TypeError, KeyError):
            return None

    def staged(self) -> set[str]:
        """Return the keys of all the staged files that the journal moves."""
        return {staged for phase in self.phases for staged in phase.values() if staged}

    def take_fingerprints(self, storage: Storage) -> None:
        for staged in self.staged():
            if fingerprint := storage.fingerprint(staged):
                self.fingerprints[staged] = fingerprint
        if self.replace and (fingerprint := _fingerprint_of_store(storage, self.replace[0])):
            self.fingerprints[self.replace[0]] = fingerprint

    def carry_out(self, storage: Storage) -> list[str]:
        """Make the moves, and return the keys whose staged files have been lost.

        After a loss, nothing more is marked as present, and no event is published.
        """
        if self.replace and not self._is_swapped_in(storage):
            storage.replace_folder(*self.replace)
        last_moves = {key: staged for phase in self.phases for key, staged in phase.items()}
        lost: list[str] = []
        for phase in self.phases:
            moves = [(key, staged) for key, staged in phase.items() if not (lost and _vouches(key))]
            for key in storage.publish(moves):
                # The staged file was not there. That is no loss if an earlier try has moved it already.
                is_replaced_later = phase[key] != last_moves[key]
                if not is_replaced_later and not self._is_in_place(storage, key, phase[key] or ""):
                    lost.append(key)
        return lost

    def _is_swapped_in(self, storage: Storage) -> bool:
        """Say whether the staged folder is the store already. The old store may then be in staging."""
        staged, folder = self.replace
        fingerprint = self.fingerprints.get(staged)
        return fingerprint is not None and fingerprint == _fingerprint_of_store(storage, folder)

    def _is_in_place(self, storage: Storage, key: str, staged: str) -> bool:
        """Say whether a staged file has been moved to its key already."""
        return staged in self.fingerprints and self.fingerprints[staged] == storage.fingerprint(key)

    def deleted_stores(self, storage: Storage) -> list[str]:
        """Return the folders of the journal's stores that are gone.

        A store that has lost only its metadata does not count, because it can be mended.
        """
        return [
            folder
            for folder in map(folder_of, self.stores)
            if storage.read(f"{folder}/{METADATA_FILE}") is None and not storage.names(folder)
        ]

    def without_deleted_stores(self, storage: Storage) -> "Journal":
        """Leave out the moves into stores that were deleted meanwhile, which would leave a store of holes."""
        deleted = self.deleted_stores(storage)
        logs = [log_folder(store) for store in self.stores if folder_of(store) in deleted]
        gone = tuple(f"{folder}/" for folder in (*deleted, *logs))
        kept = [
            {key: staged for key, staged in phase.items() if not key.startswith(gone)}
            for phase in self.phases
        ]
        return replace(self, phases=kept)


def _vouches(key: str) -> bool:
    """Say whether a file tells readers that other files are there."""
    return key.startswith(f"{EVENTS}/") or ("/present/" in key and not key.endswith(".json"))


def _fingerprint_of_store(storage: Storage, folder: str) -> str | None:
    """Return a text that tells a store's folder from the one that replaces it, if the backend moves files."""
    root = f"{folder}/{METADATA_FILE}"
    fingerprint = storage.fingerprint(root)
    return fingerprint and f"{fingerprint} {checksum_of(storage.read(root) or b'').hex()}"


def journal_keys(storage: Storage, token: str = TOKEN) -> list[str]:
    """Return the keys of the journals that one writer has left, or by default those of all writers."""
    return [f"{JOURNALS}/{name}" for name in storage.names(JOURNALS) if re.fullmatch(rf"{token}\.\d+", name)]
