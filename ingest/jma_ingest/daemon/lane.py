"""A lane is a queue of files and the thread that ingests them. Radar has its own, and so have bundles.

A lane takes its oldest files a round at a time, and gives the pipeline those that need reading. It marks each
in the ledger first, so that the next start can tell what was in hand at a crash; see `crashes.py`. A file
that the storage cannot take is blocked, and is queued again after a delay that grows.
"""

import heapq
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from jma_ingest.daemon.arrivals import Arrivals
from jma_ingest.daemon.crashes import COMMITTING, DECODING, HIGHEST_SCORE, Suspects
from jma_ingest.daemon.disposal import Disposal
from jma_ingest.daemon.health import Health, this_thread
from jma_ingest.daemon.senders import is_open_for_writing
from jma_ingest.errors import StorageError
from jma_ingest.formats.delivery import Signature, signature_of
from jma_ingest.formats.names import oldest_first
from jma_ingest.pipeline.ingest import Pipeline
from jma_ingest.pipeline.ledger.ledger import Entry
from jma_ingest.pipeline.observer import Observer
from jma_ingest.pipeline.outcome import FAILURES, SETTLED, Outcome, State
from jma_ingest.pipeline.session import Session
from jma_ingest.tasks import backoff

UNDECIDED = (State.READING, State.WAITING, State.UNREADABLE)
_RETRY_SHARE = 0.02  # Trying an unreadable file again may take this share of the time.
_FILES_PER_ROUND = 96


class Lane:
    def __init__(
        self,
        session: Session,
        health: Health,
        arrivals: Arrivals,
        disposal: Disposal,
        suspects: Suspects,
        report: Callable[[Outcome], None],
    ) -> None:
        self._session = session
        self._health = health
        self._arrivals = arrivals
        self._disposal = disposal
        self._suspects = suspects
        self._report = report
        self._trials: list[Path] = []
        self._heap: list[tuple[str, int, str]] = []
        """Each queued file is in the heap as its key from `oldest_first`, which ends with the path."""
        self._queued: set[str] = set()
        self._taken: set[str] = set()
        """Files are taken from when their round begins, or their trial is scheduled, until they are done."""
        self._ready = threading.Condition()
        """Its lock guards changes to the queued, taken and blocked files, which other threads count."""
        self._reading: dict[Path, Signature] = {}
        """The files in hand are marked as READING in the ledger."""
        self._blocked: set[str] = set()
        """Blocked files wait for their stores to take writes, while files for other stores pass them."""
        self._not_before: dict[Path, float] = {}
        """Each unreadable file maps to the time at which it may be tried again."""

    def __len__(self) -> int:
        """Return how many files are queued, in hand or blocked. Any thread may call this."""
        with self._ready:
            return len(self._queued) + len((self._taken | self._blocked) - self._queued)

    def has_work(self) -> bool:
        """Say whether any file is queued, in hand or blocked. Any thread may call this."""
        with self._ready:
            return bool(self._queued or self._taken or self._blocked)

    def is_busy(self) -> bool:
        """Say whether the lane needs the processor. A blocked file does not, as it only waits."""
        return bool(self._queued or self._reading or self._suspects.has_trials())

    def offer(self, path: str) -> None:
        """Queue a file, unless it is queued already. Any thread may call this."""
        with self._ready:
            if path not in self._queued:
                self._queued.add(path)
                heapq.heappush(self._heap, oldest_first(path))
                self._ready.notify()

    def schedule_trials(self, suspects: list[Path]) -> None:
        """Have these files read before all others, each by itself, after those that other lanes scheduled."""
        self._trials = sorted(suspects, key=lambda path: oldest_first(str(path)))
        with self._ready:
            self._taken.update(map(str, suspects))
        self._suspects.schedule_trials(self._trials)

    def run(self) -> None:
        """Hold the trials, and then ingest the queued files until the daemon stops."""
        delays = backoff()
        retry_at = math.inf
        with self._session.pipeline() as pipeline:
            self._hold_trials(pipeline)
            while self._health.should_go_on():
                if time.monotonic() >= retry_at:
                    retry_at = math.inf
                    self._queue_blocked()
                self._ingest_or_block(pipeline, self._take())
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
        except StorageError as error:  # The ledger raised it, since the stores' errors come as outcomes.
            self._block([path for path in paths if str(path) in self._taken], error)
            # Take the READING marks back, or the next start would think that we died of these files.
            with suppress(StorageError):
                self._record_waiting(self._reading)
            self._reading.clear()
        self._release(paths)

    def _release(self, paths: Iterable[Path]) -> None:
        """Stop counting these files as taken."""
        with self._ready:
            self._taken.difference_update(map(str, paths))

    def _block(self, paths: list[Path], error: StorageError) -> None:
        with self._ready:
            self._blocked.update(map(str, paths))
        self._health.report(this_thread(), f"cannot write: {error}; deliveries wait, and are tried again")

    def _queue_blocked(self) -> None:
        with self._ready:
            while self._blocked:
                self.offer(self._blocked.pop())

    def _record_waiting(self, files: Mapping[Path, Signature | None]) -> None:
        self._session.ledger.record(
            Outcome(path, State.WAITING, signature=seen) for path, seen in files.items()
        )

    def _take(self) -> list[Path]:
        """Take the oldest files from the queue, waiting briefly if it is empty. Blocked files are dropped."""
        with self._ready:
            self._ready.wait_for(lambda: self._heap, timeout=0.5)
            paths = [heapq.heappop(self._heap)[-1] for _ in range(min(len(self._heap), _FILES_PER_ROUND))]
            self._queued.difference_update(paths)
            taken = [path for path in map(Path, paths) if str(path) not in self._blocked]
            self._taken.update(map(str, taken))
            return taken

    def _ingest(self, pipeline: Pipeline, paths: list[Path]) -> None:
        """Ingest those of the files that need reading. The suspects among them go first, each by itself."""
        due = {path: signature for path in paths if (signature := self._due(path))}
        self._release(path for path in paths if path not in due)
        for path, signature in list(due.items()):
            if self._suspects.score(path, signature):
                del due[path]
                self._try_alone(pipeline, path, signature)
        observer = _LaneObserver(self._health, self._conclude, self._report)
        pipeline.ingest(self._marked(due), observer)

    def _try_alone(self, pipeline: Pipeline, path: Path, signature: Signature) -> None:
        """Ingest a file that was in hand at a crash, or give it up if it has caused too many."""
        if self._suspects.score(path, signature) >= HIGHEST_SCORE:
            reason = "set aside: the process kept dying while reading it"
            self._conclude([Outcome(path, State.FAILED, reason, signature=signature)])
        else:
            observer = _TrialObserver(
                self._health, self._conclude, self._report, self._suspects, self._mark, path, signature
            )
            pipeline.ingest(self._marked({path: signature}), observer)

    def _due(self, path: Path) -> Signature | None:
        """Return a file's signature if it needs reading now. Otherwise tidy up after it, and return None."""
        signature = signature_of(path)
        entry = self._session.ledger.entry(path)
        if signature is None:  # The file is gone.
            self._arrivals.forget(path)
            self._not_before.pop(path, None)
            if entry and entry.state is not State.STORED:
                self._session.ledger.forget([path])
            return None
        if entry and entry.signature == signature:
            if entry.state not in UNDECIDED:
                self._follow_up(entry)
                return None
            if time.monotonic() < self._not_before.get(path, 0):
                return None
        return None if self._arrivals.is_unchanged(path, signature) else signature

    def _marked(self, due: dict[Path, Signature]) -> Iterator[Path]:
        """Yield the files until the daemon stops, marking each just before the pipeline opens it."""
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
        """Record what became of some files, act on it, and take their READING marks back."""
        finished = []
        for outcome in outcomes:
            path = outcome.path
            is_arriving = _is_arriving(outcome)
            if outcome.state in FAILURES and signature_of(path) is None:
                self._session.ledger.forget([path])
            elif outcome.obstacle:
                self._block([path], outcome.obstacle)
                self._record_waiting({path: outcome.signature})
            elif is_arriving:
                self._record_waiting({path: outcome.signature})
                self._arrivals.wait_for(outcome)
            else:
                finished.append(outcome)
        self._session.ledger.record(finished)
        for outcome in finished:
            self._finish(outcome)
        for outcome in outcomes:
            self._reading.pop(outcome.path, None)
            self._suspects.clear(outcome.path)
        self._release(outcome.path for outcome in outcomes)

    def _finish(self, outcome: Outcome) -> None:
        """Dispose of a recorded file and report it. One that stays unreadable is reported only once."""
        self._arrivals.forget(outcome.path)
        self._disposal.consider(outcome.path, outcome.state)
        was_unreadable = self._not_before.pop(outcome.path, None) is not None
        is_unreadable = outcome.state is State.UNREADABLE
        if is_unreadable:
            self._not_before[outcome.path] = time.monotonic() + outcome.seconds / _RETRY_SHARE
        if not (was_unreadable and is_unreadable):
            self._report(outcome)

    def _follow_up(self, entry: Entry) -> None:
        """Act on what the ledger says of a file that has not changed since it was judged."""
        self._disposal.consider(entry.path, entry.state)
        if entry.state is State.INCOMPLETE:
            outcome = Outcome(entry.path, entry.state, entry.reason, signature=entry.signature)
            self._arrivals.wait_for(outcome, reported=True)
        else:
            self._arrivals.forget(entry.path)


def _is_arriving(outcome: Outcome) -> bool:
    """Say whether a file may have failed only because it is still on its way."""
    if outcome.state is State.FAILED:
        # A file whose full size is set first looks corrupt until its last byte is written.
        return bool(is_open_for_writing(outcome.path))
    return outcome.state is State.INCOMPLETE


@dataclass
class _LaneObserver(Observer):
    """The observer passes the pipeline's outcomes to a lane, and its heartbeats to the watchdog."""

    health: Health
    conclude: Callable[[list[Outcome]], None]
    report: Callable[[Outcome], None]

    def record(self, outcomes: list[Outcome]) -> None:
        self.conclude(outcomes)

    def member_done(self, outcome: Outcome) -> None:
        self.report(outcome)

    def alive(self) -> None:
        self.health.beat()

    def should_stop(self) -> bool:
        return self.health.stopping.is_set()


@dataclass
class _TrialObserver(_LaneObserver):
    """A suspect's progress goes into the ledger, so that the next start can tell how far its trial got."""

    suspects: Suspects
    mark: Callable[[Path, Signature, str], None]
    """`mark` writes to the ledger what is being done with a file."""
    path: Path
    signature: Signature

    def committing(self) -> None:
        if self._is_suspect():
            self.mark(self.path, self.signature, COMMITTING)

    def member_done(self, outcome: Outcome) -> None:
        """End the trial of a bundle that is getting somewhere, as it is not to blame for earlier crashes."""
        super().member_done(outcome)
        if outcome.state in SETTLED and self._is_suspect():
            self.suspects.clear(self.path)
            self.mark(self.path, self.signature, DECODING)

    def _is_suspect(self) -> bool:
        return self.suspects.score(self.path, self.signature) > 0
