"""Count the files that wait in the inboxes while the daemon cannot start, and so has no lanes to ask."""

import math
import os
from contextlib import suppress

from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.daemon.health import Health
from jma_ingest.daemon.inboxes import own_folders
from jma_ingest.daemon.monitoring.readings import SharedReading
from jma_ingest.daemon.scanner import Scanner
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.formats.names import is_temporary
from jma_ingest.pipeline.ledger.ledger import Ledger, state_folder
from jma_ingest.pipeline.outcome import State

_LONGEST_WAIT = 2.0  # A scrape waits this many seconds for a count, and then takes the one before.


class Backlog:
    """The backlog is the files that the first scan would queue. Counting them writes nothing."""

    def __init__(self, settings: Settings, storage: Storage) -> None:
        self._inboxes = [str(inbox) for inbox in settings.inboxes]
        self._state_folder = state_folder(settings, storage)
        self._excluded = own_folders(settings, storage)
        self._health = Health()  # Our scans are not the daemon's, so they must not change what /healthz says.
        self._counting = SharedReading(self._count_again)
        self._count = math.nan

    def count(self) -> float:
        """Return how many files wait, or NaN if that is not known."""
        with suppress(TimeoutError):
            self._counting.current().result(_LONGEST_WAIT)
        return self._count

    def _count_again(self) -> None:
        try:
            with Ledger(self._state_folder, read_only=True) as ledger:
                self._count = self._count_unread(ledger)
        except (StorageError, StoreError):  # Only the ledger can tell new files from those that are stored.
            self._count = math.nan

    def _count_unread(self, ledger: Ledger) -> int:
        unread = set()

        def note(path: str) -> None:
            if not is_temporary(os.path.basename(path)):
                unread.add(path)

        unfinished = (State.READING, State.WAITING)
        Scanner(self._inboxes, self._excluded, ledger, self._health, unfinished, note).glance()
        return len(unread)
