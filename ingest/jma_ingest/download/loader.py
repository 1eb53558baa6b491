"""Load files on a separate thread while the next ones are downloaded."""

import logging
import os
import signal
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from jma_config.settings import Settings
from jma_ingest.formats.delivery import signature_of
from jma_ingest.pipeline.ingest import Pipeline
from jma_ingest.pipeline.ledger.restores import notice_restores
from jma_ingest.pipeline.load import load_files
from jma_ingest.pipeline.outcome import Outcome, Report, State
from jma_ingest.pipeline.series_builder import Built, SeriesBuilder, sources_kept_current
from jma_ingest.pipeline.session import Session, open_session
from jma_ingest.tasks import Progress, no_progress

# The downloads may run only this far ahead of the loading, which bounds the disk that --discard needs.
_FILES_AHEAD = 48
_BYTES_AHEAD = 64 * 2**20

log = logging.getLogger(__name__)


class _Task(NamedTuple):
    future: Future[None]
    size: int
    """The task was submitted for a file of this size."""


class Loader:
    """A loader stores downloaded files in their order. With `discard`, it deletes each once it is stored."""

    def __init__(
        self, session: Session, pipeline: Pipeline, thread: Executor, discard: bool, progress: Progress
    ) -> None:
        self.session = session
        self.report = Report()
        self._pipeline = pipeline
        self._thread = thread
        self._discard = discard
        self._series = SeriesBuilder(session, progress)
        self._waiting: deque[Path] = deque()
        self._tasks: deque[_Task] = deque()
        """There is a task for each file, but the first to run takes all the files that are waiting."""

    def review(self) -> None:
        """Have the ledger forget what the stores have lost or now want, so that it is fetched again."""
        notice_restores(self.session.ledger, self.session.workspace)
        self.session.ledger.forget_left_out(self._pipeline.planner.products)

    def add(self, path: Path) -> None:
        """Queue a file, and wait if the loading is too far behind. Raise the error of any load that ended."""
        signature = signature_of(path)
        size = signature.size if signature else 0
        self._waiting.append(path)
        self._tasks.append(_Task(self._thread.submit(self._load_waiting), size))
        while self._tasks and (self._tasks[0].future.done() or self._is_behind()):
            self._tasks.popleft().future.result()

    def finish(self) -> None:
        """Wait until every queued file has been loaded."""
        while self._tasks:
            self._tasks.popleft().future.result()

    def update_series(self) -> list[Built]:
        """Build what is due of the series that are kept current, and note in the report what cannot be."""
        results = [self._series.update(store) for store in sources_kept_current(self.session)]
        self.report.series_errors = [error for built in results for error in built.errors]
        return results

    def _is_behind(self) -> bool:
        files = len(self._tasks)
        size = sum(task.size for task in self._tasks)
        return files > _FILES_AHEAD or (files > 1 and size > _BYTES_AHEAD)

    def _load_waiting(self) -> None:
        if files := [str(self._waiting.popleft()) for _ in range(len(self._waiting))]:
            self.report.seconds += load_files(self.session, self._pipeline, files, self._conclude).seconds

    def _conclude(self, outcome: Outcome) -> None:
        self.report.add(outcome)
        # The ledger hears of a file only after its commit is durable. Its entry stays, to spare a download.
        entry = self.session.ledger.entry(outcome.path) if self._discard else None
        if entry and entry.state is State.STORED and entry.signature == signature_of(entry.path):
            try:
                entry.path.unlink()
            except OSError as error:
                log.warning("cannot delete %s: %s", entry.path, error.strerror)


@contextmanager
def open_loader(settings: Settings, discard: bool, progress: Progress = no_progress) -> Iterator[Loader]:
    """Open a session, and yield a loader for it. On leaving, a load that is under way is awaited."""
    with open_session(settings) as session, session.pipeline() as pipeline:
        thread = ThreadPoolExecutor(1, "load")
        try:
            yield Loader(session, pipeline, thread, discard, progress)
        finally:
            try:
                thread.shutdown(cancel_futures=True)
            except KeyboardInterrupt:
                # The stores are made to survive a crash, but not a clean-up under a running commit.
                os._exit(128 + signal.SIGINT)
