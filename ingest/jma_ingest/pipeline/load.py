"""Loading files and folders once."""

import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from jma_config.values import SettingsError
from jma_ingest.formats.bundles.bundle import in_order_of_time
from jma_ingest.formats.names import is_temporary
from jma_ingest.formats.unwrap import signature_of
from jma_ingest.pipeline.ingest import Pipeline
from jma_ingest.pipeline.ledger.restores import notice_restores
from jma_ingest.pipeline.outcome import SETTLED, Outcome, Report, State, log_outcome
from jma_ingest.pipeline.session import Session

log = logging.getLogger(__name__)


def find_files(paths: Iterable[Path], *, may_be_empty: bool = False) -> list[str]:
    """Oldest first. In folders, stores and files that are still being transferred are passed over."""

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
) -> Report:
    """Files that the ledger knows as stored are skipped, so an interrupted load resumes where it stopped."""
    report, started = Report(), time.monotonic()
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

    ingest_and_record(session, pipeline, new_files(), conclude)
    report.seconds = time.monotonic() - started
    return report


def ingest_and_record(
    session: Session, pipeline: Pipeline, paths: Iterable[Path], conclude: Callable[[Outcome], None]
) -> None:
    """Stops at the first file that the stores cannot take for a fault of their own."""
    with closing(pipeline.ingest(paths)) as batches:
        for outcomes in batches:
            session.ledger.record(outcomes)
            for outcome in outcomes:
                if outcome.obstacle:
                    raise outcome.obstacle
                log_outcome(outcome)
                conclude(outcome)
