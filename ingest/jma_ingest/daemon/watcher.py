"""Start the threads that work under one set of settings, connect them, and stop them.

The scanner and the file system's notifications offer paths. Each path is queued in one of three lanes, for
radar, models or bundles, and each lane ingests its files on a thread of its own. The housekeeper looks after
files that are still arriving, and disposes of finished ones. Other threads review ignored files, build series
stores, prune, and give up runs that stay incomplete. If any thread dies, the daemon stops. A reload replaces
the watcher with a new one.
"""

import os
import threading
from collections.abc import Callable
from pathlib import Path

from jma_ingest.daemon.arrivals import Arrivals
from jma_ingest.daemon.crashes import Suspects
from jma_ingest.daemon.disposal import ASIDE, Disposal
from jma_ingest.daemon.health import Health, this_thread
from jma_ingest.daemon.ignored import IgnoredFiles
from jma_ingest.daemon.inboxes import Inboxes
from jma_ingest.daemon.lane import UNDECIDED, Lane
from jma_ingest.daemon.late_runs import LateRuns
from jma_ingest.daemon.monitoring.metrics import Metrics
from jma_ingest.daemon.notifications import Notifications
from jma_ingest.daemon.retention import RETENTION_INTERVAL, apply_retention
from jma_ingest.daemon.scanner import Scanner
from jma_ingest.daemon.series_keeper import SeriesKeeper
from jma_ingest.errors import StorageError
from jma_ingest.formats.names import parse_name
from jma_ingest.pipeline.ledger.restores import notice_restores
from jma_ingest.pipeline.outcome import Outcome, State, log_outcome
from jma_ingest.pipeline.session import Session
from jma_ingest.plan.planner import Planner
from jma_ingest.plan.walk import may_be_bundle
from jma_ingest.tasks import backoff

_RADAR_THREADS = ("scanner", "radar lane")
"""These threads are the last to stop, so that a reload hardly delays radar."""
_POLL_SECONDS = 0.1


class Watcher:
    """The watcher owns the daemon's parts for one session, and runs each of them on its thread."""

    def __init__(self, session: Session, health: Health, metrics: Metrics) -> None:
        settings = session.settings
        self._session = session
        self._settings = settings
        self._daemon_health = health
        self._health = health.with_own_stop()
        self._radar_health = health.with_own_stop()
        self._metrics = metrics
        self._inboxes = Inboxes(settings, session.workspace.storage)
        inboxes = self._inboxes.paths

        self._planner = Planner(settings)
        self._ignored = IgnoredFiles(session.ledger, self._planner, inboxes, self._inboxes.watches)
        self._forget_verdicts()

        products = settings.catalog.products.values()
        self._observations = [product for product in products if product.kind == "observation"]
        self._arrivals = Arrivals()
        self._disposal = Disposal(settings, session.ledger, session.workspace, self._health)
        suspects = Suspects(session.ledger, self._health)
        self._lanes = [
            Lane(session, its_health, self._arrivals, self._disposal, suspects, self._report)
            for its_health in (self._radar_health, self._health, self._health)
        ]
        self._radar, self._models, self._bundles = self._lanes
        self._schedule_trials(suspects)

        self._series = SeriesKeeper(
            session, self._health, lambda: any(lane.is_busy() for lane in self._lanes)
        )
        self._late_runs = LateRuns(session, self._health, self._models.has_work)
        revisited = {*UNDECIDED, State.INCOMPLETE, *self._disposal.destinations}
        self._scanner = Scanner(
            inboxes, self._inboxes.excluded, session.ledger, self._radar_health, revisited, self._offer
        )
        self._notifications = Notifications(inboxes if settings.events else (), self._offer)
        self._backlog_found = threading.Event()
        self._radar_may_start = threading.Event()
        self._threads: list[threading.Thread] = []
        self._failure: BaseException | None = None

    def _schedule_trials(self, suspects: Suspects) -> None:
        """Give each lane its suspects, radar first, so that it never waits for a long bundle's trial."""
        in_inboxes = [path for path in suspects.paths() if self._inboxes.watches(str(path))]
        for lane in self._lanes:
            lane.schedule_trials([path for path in in_inboxes if self._lane_for(path.name) is lane])

    def _forget_verdicts(self) -> None:
        """Have held, ignored and left-out files judged again, since the settings may have changed."""
        ledger = self._session.ledger
        held = ledger.in_states(State.HELD)
        ledger.forget(entry.path for entry in held if self._inboxes.watches(str(entry.path)))
        self._ignored.forget_those_now_wanted()
        ledger.forget_left_out(self._settings.products())

    def start(self, *, radar_is_caught_up: bool = False) -> None:
        """Start the threads. If radar is known to have no backlog, it does not wait for the first scan."""
        if radar_is_caught_up:
            self._radar_may_start.set()
        self._metrics.queued.set_function(lambda: sum(map(len, self._lanes)))
        self._metrics.arriving.set_function(self._arrivals.__len__)
        self._notifications.refresh()
        for thread in self._make_threads():
            thread.start()
            self._threads.append(thread)

    def stop(self) -> None:
        """Let each thread finish the files in hand, wait for all to end, and raise what killed one.

        An ensemble or a prune can take minutes to finish. So unless the daemon itself is stopping, radar goes
        on until the other threads have ended.
        """
        self._health.stopping.set()
        self._join([thread for thread in self._threads if thread.name not in _RADAR_THREADS])
        self._radar_health.stopping.set()
        self._join(self._threads)
        self._notifications.close()
        self._daemon_health.forget_problems()
        if self._failure:
            raise self._failure

    def _join(self, threads: list[threading.Thread]) -> None:
        for thread in threads:
            while thread.is_alive():
                if not self._daemon_health.should_go_on():
                    self._radar_health.stopping.set()
                thread.join(_POLL_SECONDS)

    def is_radar_caught_up(self) -> bool:
        """Say whether a whole scan has been made, and no radar file is left waiting."""
        return self._backlog_found.is_set() and len(self._radar) == 0

    def _make_threads(self) -> list[threading.Thread]:
        jobs = {
            "scanner": self._scan,
            "radar lane": self._run_radar,
            "model lane": lambda: self._after_backlog(self._models.run),
            "bundle lane": lambda: self._after_backlog(self._bundles.run),
            "review of ignored files": lambda: self._after_backlog(self._review_ignored),
            "housekeeper": lambda: self._repeat(self._keep_house, 0.5),
            "series keeper": lambda: self._after_backlog(lambda: self._repeat(self._series.run, 1)),
            "review of late runs": lambda: self._after_backlog(self._review_late_runs),
            "retention": lambda: self._repeat(self._apply_retention, RETENTION_INTERVAL),
        }
        return [threading.Thread(target=self._guard, args=[job], name=name) for name, job in jobs.items()]

    def _guard(self, job: Callable[[], None]) -> None:
        """Run a thread's job, and stop the daemon if it raises.

        A daemon with a dead thread would look alive and do nothing.
        """
        try:
            job()
        except BaseException as error:
            self._failure = error
            self._daemon_health.stopping.set()
        finally:
            self._health.retire()

    def _after_backlog(self, job: Callable[[], None]) -> None:
        """Run a job once the first scan has ended, so that a new store starts with the oldest file."""
        if _wait_for(self._backlog_found, self._health):
            job()

    def _run_radar(self) -> None:
        if _wait_for(self._radar_may_start, self._radar_health):
            self._radar.run()

    def _repeat(self, job: Callable[[], None], interval: float) -> None:
        """Run a job at an interval until its thread stops. After a failure it is tried again within 30 s."""
        is_for_radar = threading.current_thread().name in _RADAR_THREADS
        health = self._radar_health if is_for_radar else self._health
        subject = this_thread()
        delays = backoff()
        while True:
            try:
                job()
                health.resolve(subject)
                pause = interval
                delays = backoff()
            except StorageError as error:
                health.report(subject, f"{subject} has to wait: {error}")
                pause = min(interval, next(delays))
            if not health.rest(pause):
                return

    def _scan(self) -> None:
        def scan() -> None:
            if notice_restores(self._session.ledger, self._session.workspace):
                self._scanner.forget()
            self._notifications.refresh()
            self._scanner.scan(self._settings.scan_interval)
            if not self._radar_health.stopping.is_set():  # A stop cuts the scan short.
                self._backlog_found.set()
                self._radar_may_start.set()

        self._repeat(scan, self._settings.scan_interval)

    def _review_ignored(self) -> None:
        self._repeat(
            lambda: self._ignored.review_once(self._health, self._offer), self._settings.scan_interval
        )

    def _review_late_runs(self) -> None:
        self._repeat(self._late_runs.run, self._late_runs.interval)

    def _keep_house(self) -> None:
        """Offer arriving files that have changed, report those that stall, and dispose of finished ones."""
        for path in self._arrivals.changed():
            self._offer(str(path))
        for outcome in self._arrivals.stalled(self._settings.settle):
            self._session.ledger.record([outcome])
            self._report(outcome)
        self._disposal.run()

    def _apply_retention(self) -> None:
        apply_retention(self._settings, self._session.workspace, self._health)

    def _offer(self, path: str) -> None:
        """Queue a file in its lane, or put it back if a removal has left it aside."""
        file_name = os.path.basename(path)
        if file_name.startswith(ASIDE):
            self._disposal.put_back(Path(path))
        elif self._inboxes.watches(path):
            self._lane_for(file_name).offer(path)

    def _lane_for(self, file_name: str) -> Lane:
        """Choose a file's lane by its name alone, so that one path is never in two lanes.

        A radar tar matches no product itself, so it is known by the "RDR" in its name.
        """
        name = parse_name(file_name)
        if name is None or may_be_bundle(self._planner, file_name):
            return self._bundles
        if name.tail.upper().startswith("RDR"):
            return self._radar
        if any(product.matches(name.tail) for product in self._observations):
            return self._radar
        return self._models

    def _report(self, outcome: Outcome) -> None:
        """Log and count what became of a delivery."""
        log_outcome(outcome)
        self._metrics.observe(outcome)
        self._series.note_arrival()


def _wait_for(flag: threading.Event, health: Health) -> bool:
    """Wait until the flag is set, and return False if the order to stop comes first."""
    while not flag.wait(_POLL_SECONDS):
        if health.stopping.is_set():
            return False
    return True
