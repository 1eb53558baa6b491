"""Keeping one file from killing the daemon for ever, without blaming the files that were beside it.

A lane marks each file as READING in the ledger before it opens it. The marks that a start finds are those of
the files that were in hand when the process died, and each of those becomes a suspect. But a crash counts
against a file only if no other was in hand. So a start first gives each suspect a trial by itself, in which
an innocent file is stored and a guilty one raises its score, until it is set aside.
"""

import math
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from jma_ingest.daemon.health import Health
from jma_ingest.formats.unwrap import Signature
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.outcome import State

DECODING, COMMITTING = "being decoded", "being committed"
"""The reasons in a mark, which say what was being done with the file."""
HIGHEST_SCORE = 20
# A file that kills us nearly always does so while it is decoded. A kill from outside mostly finds us waiting
# for the disk, in the commit, so that counts for less.
_CRASH_IN_DECODING, _CRASH_IN_COMMIT = 5, 1
_LONGEST_HOLD_UP = 60.0  # seconds for which the trials may keep new deliveries waiting
_POLL_SECONDS = 0.02


class Suspects:
    """The files that were in hand at a crash and have not been read since. All lanes share one list."""

    def __init__(self, ledger: Ledger, health: Health) -> None:
        self._health = health
        _score_last_crash(ledger)
        self._entries = {entry.path: entry for entry in ledger.suspects()}
        self._trials: dict[Path, None] = {}
        """The trials that have not ended, in their order."""

    def paths(self) -> list[Path]:
        return list(self._entries)

    def score(self, path: Path, signature: Signature) -> int:
        """Return 0 for a file that is no suspect, or that has changed since the crash."""
        entry = self._entries.get(path)
        return entry.crash_score if entry and entry.signature == signature else 0

    def schedule_trials(self, paths: Iterable[Path]) -> None:
        self._trials.update(dict.fromkeys(paths))

    def has_trials(self) -> bool:
        return bool(self._trials)

    def wait_for_turn(self, path: Path) -> None:
        """Wait until the trials before this file's have ended, or the daemon stops."""
        self._wait_until(lambda: next(iter(self._trials.copy()), path) == path, math.inf)

    def wait_for_trials(self) -> None:
        """Hold other work back, but not for long. If a trial then has company, its crash does not count."""
        self._wait_until(lambda: not self._trials, _LONGEST_HOLD_UP)

    def clear(self, path: Path) -> None:
        """End a file's trial, and the suspicion of it."""
        self._entries.pop(path, None)
        self._trials.pop(path, None)

    def _wait_until(self, condition: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            if not self._health.rest(_POLL_SECONDS):
                return


def _score_last_crash(ledger: Ledger) -> None:
    in_hand = ledger.in_states(State.READING)
    if len(in_hand) == 1:
        (alone,) = in_hand
        penalty = _CRASH_IN_COMMIT if alone.reason == COMMITTING else _CRASH_IN_DECODING
        ledger.record_suspects({alone.path: alone.crash_score + penalty})
    elif in_hand:
        ledger.record_suspects({entry.path: entry.crash_score or _CRASH_IN_DECODING for entry in in_hand})
