"""Keep one file from killing the daemon for ever, without blaming the files beside it.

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
from jma_ingest.formats.delivery import Signature
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.outcome import State

DECODING, COMMITTING = "being decoded", "being committed"
"""A READING mark gives one of these as its reason, to say what was being done with the file."""
HIGHEST_SCORE = 20
"""A file whose crashes add up to this score is set aside."""
# A file that kills us nearly always does so while it is decoded. A kill from outside mostly finds us waiting
# for the disk, in the commit, so that counts for less.
_CRASH_IN_DECODING = 5
_CRASH_IN_COMMIT = 1
_LONGEST_HOLD_UP = 60.0  # The trials may keep new deliveries waiting for this many seconds.
_POLL_SECONDS = 0.02


class Suspects:
    """Suspects are files that were in hand at a crash and have not been read since. All lanes share them."""

    def __init__(self, ledger: Ledger, health: Health) -> None:
        self._health = health
        _score_last_crash(ledger)
        self._entries = {entry.path: entry for entry in ledger.suspects()}
        self._trials: dict[Path, None] = {}
        """The keys are the files whose trials have not ended, in the order of their turns."""

    def paths(self) -> list[Path]:
        return list(self._entries)

    def score(self, path: Path, signature: Signature) -> int:
        """Return a file's crash score, which is 0 if it is no suspect or has changed since the crash."""
        entry = self._entries.get(path)
        return entry.crash_score if entry and entry.signature == signature else 0

    def schedule_trials(self, paths: Iterable[Path]) -> None:
        self._trials.update(dict.fromkeys(paths))

    def has_trials(self) -> bool:
        return bool(self._trials)

    def wait_for_turn(self, path: Path) -> None:
        """Wait until the trials before this file's have ended, or the daemon stops."""

        def is_its_turn() -> bool:
            waiting = list(self._trials.copy())  # Other lanes change the original meanwhile.
            return not waiting or waiting[0] == path

        self._wait_until(is_its_turn, math.inf)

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
    """Make suspects of the files that were in hand when the process died.

    A file that was alone has its score raised. A file that had company gets a first score if it has none, and
    otherwise keeps its score.
    """
    in_hand = ledger.in_states(State.READING)
    if len(in_hand) == 1:
        (alone,) = in_hand
        penalty = _CRASH_IN_COMMIT if alone.reason == COMMITTING else _CRASH_IN_DECODING
        ledger.record_suspects({alone.path: alone.crash_score + penalty})
    elif in_hand:
        ledger.record_suspects({entry.path: entry.crash_score or _CRASH_IN_DECODING for entry in in_hand})
