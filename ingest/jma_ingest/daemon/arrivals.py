"""Keep track of the files that their senders have not finished writing."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from jma_ingest.daemon.senders import is_left_alone
from jma_ingest.formats.delivery import Signature, signature_of
from jma_ingest.pipeline.outcome import Outcome

_REPORT_AFTER = 60.0  # A file that is unchanged for this many seconds has stalled, even if it is still open.


@dataclass
class _Arrival:
    outcome: Outcome
    reported: bool
    since: float = field(default_factory=time.monotonic)


class Arrivals:
    """Arrivals are files that were not whole when they were last read.

    Each is read again when it changes, and is reported once if it stalls. None is ever given up.
    """

    def __init__(self) -> None:
        self._files: dict[Path, _Arrival] = {}

    def __len__(self) -> int:
        return len(self._files)

    def wait_for(self, outcome: Outcome, reported: bool = False) -> None:
        """Wait for more of a file. One that has been reported before is not reported again."""
        before = self._files.get(outcome.path)
        if before and before.reported:
            reported = True
        self._files[outcome.path] = _Arrival(outcome, reported)

    def is_unchanged(self, path: Path, signature: Signature) -> bool:
        """Say whether a file is awaited and is still as it was when it was last read."""
        arrival = self._files.get(path)
        return arrival is not None and arrival.outcome.signature == signature

    def forget(self, path: Path) -> None:
        self._files.pop(path, None)

    def changed(self) -> list[Path]:
        """Return the files that have changed or gone since they were last read."""
        return [
            path
            for path, arrival in self._files.copy().items()
            if signature_of(path) != arrival.outcome.signature
        ]

    def stalled(self, settle: float) -> Iterator[Outcome]:
        """Yield the last outcome of each file that has stopped changing and has not been reported yet."""
        for path, arrival in self._files.copy().items():
            waited = time.monotonic() - arrival.since
            if arrival.reported or signature_of(path) != arrival.outcome.signature:
                continue
            if waited > _REPORT_AFTER or is_left_alone(path, waited, settle):
                yield arrival.outcome
                arrival.reported = True
