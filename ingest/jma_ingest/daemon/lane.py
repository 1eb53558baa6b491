"""A queue of files and the thread that ingests them. Radar has a lane of its own, and so have bundles."""

import heapq
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from jma_ingest.daemon.arrivals import Arrivals
from jma_ingest.daemon.crashes import COMMITTING, DECODING, HIGHEST_SCORE, Suspects
from jma_ingest.daemon.disposal import Disposal
from jma_ingest.daemon.health import Health, this_thread
from jma_ingest.daemon.writers import is_open_for_writing
from jma_ingest.errors import StorageError
from jma_ingest.formats.names import oldest_first
from jma_ingest.formats.unwrap import Signature, signature_of
from jma_ingest.pipeline.ingest import Pipeline
from jma_ingest.pipeline.observer import Observer
from jma_ingest.pipeline.outcome import FAILURES, SETTLED, Outcome, State
from jma_ingest.pipeline.session import Session
from jma_ingest.tasks import backoff

UNDECIDED = (State.READING, State.WAITING, State.UNREADABLE)
_RETRY_SHARE = 0.02  # of the time, for an unreadable file
_FILES_PER_ROUND = 96


class Lane:
    def __init__(
        self,
        session: Session,
        health: Health,
        arrivals: Arrivals,
        disposal: Disposal,
        suspects: Suspects,
        announce: Callable[[Outcome], None],
    ) -> None:
        self._session, self._health, self._arrivals, self._disposal = session, health, arrivals, disposal
        self._suspects, self._announce = suspects, announce
        self._trials: list[Path] = []
        self._heap: list[tuple[str, int, str]] = []
        self._queued: set[str] = set()
        self._ready = threading.Condition()
        self._reading: dict[Path, Signature] = {}
        self._blocked: set[Path] = set()
        """Files that wait for the stores to take writes. Those for other stores pass them."""
        self._not_before: dict[Path, float] = {}

    def __len__(self) -> int:
        return len(self._queued)

    def is_busy(self) -> bool:
        return bool(self._queued or self._reading or self._suspects.has_trials())

    def offer(self, path: str) -> None:
        with self._ready:
            if path not in self._queued:
                self._queued.add(path)
                heapq.heappush(self._heap, oldest_first(path))
                self._ready.notify()

    def schedule_trials(self, suspects: list[Path]) -> None:
        """Have these files read before all others, each by itself, after those that other lanes scheduled."""
        self._trials = sorted(suspects, key=lambda path: oldest_first(str(path)))
        self._suspects.schedule_trials(self._trials)

    def run(self) -> None:
        delays, retry_at = backoff(), math.inf
        with self._session.pipeline() as pipeline:
            self._hold_trials(pipeline)
            while self._health.rest(0):
                if time.monotonic() >= retry_at:
                    retry_at = math.inf
                    while self._blocked:
                        self.offer(str(self._blocked.pop()))
                paths = [path for path in map(Path, self._take()) if path not in self._blocked]
                self._ingest_or_block(pipeline, paths)
                if not self._blocked and not self._queued:
                    self._health.resolve(this_thread())
                    delays = backoff()
                elif self._blocked and retry_at == math.inf:
                    retry_at = time.monotonic() + next(delays)

    def _hold_trials(self, pipeline: Pipeline) -> None:
        for path in self._trials:
            self._suspects.wait_for_turn(path)
            if self._health.stopping.is_set():
                return
            self._ingest_or_block(pipeline, [path])
            self._suspects.clear(path)
        self._suspects.wait_for_trials()

    def _ingest_or_block(self, pipeline: Pipeline, paths: list[Path]) -> None:
        try:
            self._ingest(pipeline, paths)
        except StorageError as error:  # of the ledger
            self._block(paths, error)
            with suppress(StorageError):  # we did not die of these
                self._record_waiting(self._reading)
            self._reading.clear()

    def _block(self, paths: list[Path], error: StorageError) -> None:
        self._blocked.update(paths)
        self._health.report(this_thread(), f"cannot write: {error}; deliveries wait, and are tried again")

    def _record_waiting(self, files: Mapping[Path, Signature | None]) -> None:
        self._session.ledger.record(
            Outcome(path, State.WAITING, signature=seen) for path, seen in files.items()
        )

    def _take(self) -> list[str]:
        with self._ready:
            self._ready.wait_for(lambda: self._heap, timeout=0.5)
            paths = [heapq.heappop(self._heap)[-1] for _ in range(min(len(self._heap), _FILES_PER_ROUND))]
            self._queued.difference_update(paths)
            return paths

    def _ingest(self, pipeline: Pipeline, paths: list[Path]) -> None:
        due = {path: signature for path in paths if (signature := self._due(path))}
        for path, signature in list(due.items()):
            if self._suspects.score(path, signature):
                del due[path]
                self._try_alone(pipeline, path, signature)
        pipeline.ingest(self._marked(due), _LaneObserver(self))

    def _try_alone(self, pipeline: Pipeline, path: Path, signature: Signature) -> None:
        if self._suspects.score(path, signature) >= HIGHEST_SCORE:
            reason = "set aside: the process kept dying while reading it"
            self._conclude([Outcome(path, State.FAILED, reason, signature=signature)])
        else:
            pipeline.ingest(self._marked({path: signature}), _TrialObserver(self, path, signature))

    def _due(self, path: Path) -> Signature | None:
        """The file's signature if it needs reading."""
        signature, entry = signature_of(path), self._session.ledger.entry(path)
        if signature is None:
            self._arrivals.forget(path)
            self._not_before.pop(path, None)
            if entry and entry.state is not State.STORED:
                self._session.ledger.forget([path])
            return None
        if entry and entry.signature == signature and entry.state not in UNDECIDED:
            self._disposal.consider(path, entry.state)
            if entry.state is State.INCOMPLETE:
                self._arrivals.wait_for(
                    Outcome(path, entry.state, entry.reason, signature=signature), reported=True
                )
            else:
                self._arrivals.forget(path)
            return None
        if entry and entry.signature == signature and time.monotonic() < self._not_before.get(path, 0):
            return None
        return None if self._arrivals.is_unchanged(path, signature) else signature

    def _marked(self, due: dict[Path, Signature]) -> Iterator[Path]:
        for path, signature in due.items():
            if self._health.stopping.is_set():
                return
            self._mark(path, signature, DECODING)
            yield path

    def _mark(self, path: Path, signature: Signature, activity: str) -> None:
        """Record what the next start will find if we die now."""
        self._reading[path] = signature
        mark = Outcome(path, State.READING, activity, signature=signature)
        self._session.ledger.record([mark], self._suspects.score(path, signature))

    def _conclude(self, outcomes: list[Outcome]) -> None:
        finished = []
        for outcome in outcomes:
            path = outcome.path
            # A file whose full size is set first looks corrupt until its last byte is written.
            arriving = outcome.state is State.INCOMPLETE or (
                outcome.state is State.FAILED and is_open_for_writing(path)
            )
            if outcome.state in FAILURES and signature_of(path) is None:
                self._session.ledger.forget([path])
            elif outcome.obstacle:
                self._block([path], outcome.obstacle)
                self._record_waiting({path: outcome.signature})
            elif arriving:
                self._record_waiting({path: outcome.signature})
                self._arrivals.wait_for(outcome)
            else:
                finished.append(outcome)
        self._session.ledger.record(finished)
        for outcome in finished:
            self._arrivals.forget(outcome.path)
            self._disposal.consider(outcome.path, outcome.state)
            repeated = self._not_before.pop(outcome.path, None) and outcome.state is State.UNREADABLE
            if outcome.state is State.UNREADABLE:
                self._not_before[outcome.path] = time.monotonic() + outcome.seconds / _RETRY_SHARE
            if not repeated:
                self._announce(outcome)
        for outcome in outcomes:
            self._reading.pop(outcome.path, None)
            self._suspects.clear(outcome.path)


class _LaneObserver(Observer):
    """Connects the pipeline to a lane, and to the daemon's watchdog."""

    def __init__(self, lane: Lane) -> None:
        self._lane = lane

    def record(self, outcomes: list[Outcome]) -> None:
        self._lane._conclude(outcomes)

    def member_done(self, outcome: Outcome) -> None:
        self._lane._announce(outcome)

    def alive(self) -> None:
        self._lane._health.beat()

    def should_stop(self) -> bool:
        return self._lane._health.stopping.is_set()


class _TrialObserver(_LaneObserver):
    """Follows a file that was in hand at a crash, so that the next start can tell how far it got."""

    def __init__(self, lane: Lane, path: Path, signature: Signature) -> None:
        super().__init__(lane)
        self._path = path
        self._signature = signature

    def committing(self) -> None:
        if self._is_suspect():
            self._lane._mark(self._path, self._signature, COMMITTING)

    def member_done(self, outcome: Outcome) -> None:
        """A bundle that is getting somewhere is not to blame for earlier crashes, so its trial ends."""
        super().member_done(outcome)
        if outcome.state in SETTLED and self._is_suspect():
            self._lane._suspects.clear(self._path)
            self._lane._mark(self._path, self._signature, DECODING)

    def _is_suspect(self) -> bool:
        return self._lane._suspects.score(self._path, self._signature) > 0
