"""Load files and folders once, as opposed to watching for them."""

import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from jma_config.values import SettingsError
from jma_ingest.formats.bundles.bundle import in_order_of_time
from jma_ingest.formats.delivery import signature_of
from jma_ingest.formats.names import is_temporary
from jma_ingest.pipeline.ingest import Pipeline
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.ledger.restores import notice_restores
from jma_ingest.pipeline.observer import Observer
from jma_ingest.pipeline.outcome import SETTLED, Outcome, Report, State, log_outcome
from jma_ingest.pipeline.session import Session
from jma_ingest.tasks import Progress, no_progress

log = logging.getLogger(__name__)


def find_files(paths: Iterable[Path], *, may_be_empty: bool = False) -> list[str]:
    """Return the given files and those in the given folders, oldest first.

    Within folders, stores and files that are still being transferred are passed over.
    """

    def refuse(error: OSError) -> None:
        raise SettingsError(f"{error.filename}: {error.strerror}")

    found = set()
    for path in paths:
        if not os.path.exists(path):
            raise SettingsError(f"{path}: no such file or folder")
        if not path.is_dir():
            found.add(str(path.parent.resolve() / path.name))
            continue
        for folder, folders, names in os.walk(path.resolve(), onerror=refuse):
            folders[:] = [name for name in folders if not (is_temporary(name) or name.endswith(".zarr"))]
            found.update(f"{folder}/{name}" for name in names if not is_temporary(name))
    if not (found or may_be_empty):
        log.warning("no files found to load")
    return sorted(found, key=in_order_of_time)


def load_files(
    session: Session,
    pipeline: Pipeline,
    files: Sequence[str],
    on_outcome: Callable[[Outcome], None] = lambda _: None,
    progress: Progress = no_progress,
) -> Report:
    """Store the files, and return a report of what became of them.

    Files that the ledger knows as stored are skipped, so an interrupted load resumes where it stopped.
    """
    report = Report()
    started = time.monotonic()
    notice_restores(session.ledger, session.workspace)
    session.ledger.forget_left_out(pipeline.planner.products)

    def conclude(outcome: Outcome) -> None:
        report.add(outcome)
        on_outcome(outcome)

    def new_files() -> Iterator[Path]:
        for path in map(Path, files):
            entry = session.ledger.entry(path)
            if entry and entry.state in SETTLED and entry.signature == signature_of(path):
                conclude(Outcome(path, State.UNCHANGED))
            else:
                yield path

    pipeline.ingest(new_files(), LoadObserver(session.ledger, conclude, progress))
    report.seconds = time.monotonic() - started
    return report


class LoadObserver(Observer):
    """A load records and logs each file, and stops at the first fault of the storage."""

    def __init__(
        self, ledger: Ledger, conclude: Callable[[Outcome], None], progress: Progress = no_progress
    ) -> None:
        """`conclude` is given each file's outcome once that has been recorded."""
        self._ledger = ledger
        self._conclude = conclude
        self._progress = progress

    def record(self, outcomes: list[Outcome]) -> None:
        self._ledger.record(outcomes)
        for outcome in outcomes:
            if outcome.obstacle:
                raise outcome.obstacle
            log_outcome(outcome)
            self._conclude(outcome)

    def progress(self, bundle: str, members: int) -> AbstractContextManager[Callable[[int], None]]:
        return self._progress(bundle, members)
