"""Announce the runs that the daemon has stopped waiting for."""

import logging
import time
from collections.abc import Callable
from typing import NamedTuple

from jma_config.catalog import Product
from jma_ingest import times
from jma_ingest.commit.event_log import EventLog, stores_with_logs
from jma_ingest.commit.events import EventKind
from jma_ingest.daemon.health import Health
from jma_ingest.errors import StoreError
from jma_ingest.operations.awaited_runs import give_up_runs, overdue_runs
from jma_ingest.pipeline.session import Session
from jma_ingest.stores.completeness.progress import Progress, runs_in
from jma_ingest.stores.layout.by_run import LayoutByRun
from jma_ingest.stores.names import product_of
from jma_ingest.stores.reading.reader import open_reader_of_kind

_RUNS_AT_ONCE = 16
"""A commit gives up this many runs at most, so that it does not hold its store's lock for long."""

log = logging.getLogger(__name__)


class _Awaited(NamedTuple):
    """A store awaited these runs when the head of its event log had this checksum."""

    head: bytes | None
    runs: list[int]


class LateRuns:
    """The runs may come from any writer, so they are found in the stores and not in the daemon's memory."""

    def __init__(self, session: Session, health: Health, has_forecasts_waiting: Callable[[], bool]) -> None:
        self._workspace = session.workspace
        self._settle = session.settings.settle
        """An overdue run is given up once nothing has come for it for this many seconds."""
        self._products = {
            name: product
            for name, product in session.settings.products().items()
            if product.kind != "observation"
        }
        self._health = health
        self._has_forecasts_waiting = has_forecasts_waiting
        self._awaited: dict[str, _Awaited] = {}
        self._problems: dict[str, str] = {}
        # What was sent while the daemon was down gets as long to arrive as anything else.
        self._not_before = time.monotonic() + self._settle
        self.interval = min(session.settings.scan_interval, max(self._settle / 2, 0.25))
        """`run` is to be called again after this many seconds."""

    def run(self) -> None:
        """Give up every run that is overdue, unless files that may belong to it are still to be read."""
        if time.monotonic() < self._not_before:
            return
        for store in stores_with_logs(self._workspace.storage):
            if product := self._products.get(product_of(store)):
                try:
                    self._give_up_overdue(store, product)
                    self._problems.pop(store, None)
                except StoreError as error:
                    if self._problems.get(store) != str(error):
                        log.error("%s", error)
                    self._problems[store] = str(error)

    def _give_up_overdue(self, store: str, product: Product) -> None:
        storage = self._workspace.storage
        overdue = overdue_runs(storage, store, product, self._awaited_in(store), self._settle)
        for first in range(0, len(overdue), _RUNS_AT_ONCE):
            if self._has_forecasts_waiting() or not self._health.should_go_on():
                return
            runs = overdue[first : first + _RUNS_AT_ONCE]
            for event in give_up_runs(self._workspace, store, product, runs, self._settle):
                if event.kind is EventKind.INCOMPLETE:
                    run = times.iso(event.time or 0)
                    log.warning("%s: the run of %s is not complete, and is no longer awaited", store, run)
            self._awaited.pop(store, None)

    def _awaited_in(self, store: str) -> list[int]:
        """Return a store's awaited runs. They are read again only after the store has had an event."""
        storage = self._workspace.storage
        head = EventLog(storage, store).head_checksum()
        if store not in self._awaited or self._awaited[store].head != head:
            reader = open_reader_of_kind(storage, store, LayoutByRun)
            self._awaited[store] = _Awaited(head, runs_in(reader, Progress.AWAITED) if reader else [])
        return self._awaited[store].runs
