"""Keeping one file from killing the daemon for ever."""

import threading
from pathlib import Path

from jma_ingest.formats.unwrap import Signature
from jma_ingest.pipeline.ledger import Ledger
from jma_ingest.pipeline.outcome import State

# A file that kills us nearly always does so while it is decoded. A kill from outside mostly finds us waiting
# for the disk, in the commit, so that counts for less.
CRASH_IN_DECODING, CRASH_IN_COMMIT, HIGHEST_SCORE = 5, 1, 20


class CrashScores:
    """Of the files that were being read when the process last died. They are tried one at a time."""

    def __init__(self, ledger: Ledger) -> None:
        self._entries = {entry.path: entry for entry in ledger.in_states(State.READING)}
        self.one_at_a_time = threading.Lock()

    def of(self, path: Path, signature: Signature) -> int:
        entry = self._entries.get(path)
        return entry.crash_score if entry and entry.signature == signature else 0

    def clear(self, path: Path) -> None:
        self._entries.pop(path, None)
