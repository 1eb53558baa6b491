"""Start the daemon's threads, connect them, and stop them.

The scanner and the file system's notifications offer paths. Each path is queued in one of three lanes, for
radar, models or bundles, and each lane ingests its files on a thread of its own. The housekeeper looks after
files that are still arriving, and disposes of finished ones. Other threads review ignored files, build series
stores and prune. If any thread dies, the daemon stops.
"""

import gc
import logging
import math
import os
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from jma_config.settings import Settings
from jma_config.values import SettingsError
from jma_ingest.backends import open_storage
from jma_ingest.daemon.arrivals import Arrivals
from jma_ingest.daemon.crashes import Suspects
from jma_ingest.daemon.disposal import ASIDE, Disposal
from jma_ingest.daemon.health import Health, notify, this_thread
from jma_ingest.daemon.ignored import IgnoredFiles
from jma_ingest.daemon.lane import UNDECIDED, Lane
from jma_ingest.daemon.monitoring.metrics import Metrics
from jma_ingest.daemon.monitoring.server import serving
from jma_ingest.daemon.notifications import Notifications
from jma_ingest.daemon.retention import RETENTION_INTERVAL, apply_retention, make_room_to_start
from jma_ingest.daemon.scanner import Scanner
from jma_ingest.daemon.series_keeper import SeriesKeeper
from jma_ingest.daemon.supervisor import Supervisor
from jma_ingest.errors import MisfitError, StorageError, StoreError
from jma_ingest.formats.names import is_temporary, parse_name
from jma_ingest.pipeline.ledger.restores import notice_restores
from jma_ingest.pipeline.outcome import Outcome, State, log_outcome
from jma_ingest.pipeline.session import Session, session_on
from jma_ingest.plan.geometry import check_settings
from jma_ingest.plan.planner import Planner
from jma_ingest.plan.walk import may_be_bundle
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.tasks import backoff
from jma_ingest.zarr_io.metadata import folder_of
from jma_kernels.warm import warm_kernels

log = logging.getLogger(__name__)


def watch(settings: Settings) -> None:
    """Run until SIGTERM or SIGINT. Deliveries in hand are finished first, if the stores answer."""
    if not settings.inboxes:
        raise SettingsError("name at least one inbox")
    for inbox in settings.inboxes:
        if not inbox.is_dir():
            raise SettingsError(f"{inbox}: no such folder")
    health = Health()
    metrics = Metrics()
    storage = open_storage(settings.required_stores())
    _stop_on_signals(health)
    health.is_starting = True
    with (
        serving(settings, storage, metrics, health.complaints),
        Supervisor(health, storage) as supervisor,
    ):
        delays = backoff()
        while health.rest(0):
            with ExitStack() as stack:
                try:
                    session = stack.enter_context(session_on(settings, storage))
                    stack.enter_context(storage.claim("watch"))
                    watcher = Watcher(session, health, metrics)
                except StorageError as error:
                    health.report("the stores", f"cannot write: {error}; trying again")
                    supervisor.ready()
                else:
                    health.resolve("the stores")
                    watcher.run(supervisor.ready)
                    break
            make_room_to_start(settings, storage, health)
            health.rest(next(delays))
    log.info("stopped")


def _stop_on_signals(health: Health) -> None:
    def stop(*_: object) -> None:
        # A handler may interrupt code that holds the lock inside `stopping`, so another thread sets it.
        threading.Thread(target=health.stopping.set).start()

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)


class Watcher:
    """The watcher owns the daemon's parts for one session, and runs each of them on its thread."""

    def __init__(self, session: Session, health: Health, metrics: Metrics) -> None:
        settings = session.settings
        self._session = session
        self._settings = settings
        self._health = health
        self._metrics = metrics
        self._inboxes = [str(inbox) for inbox in settings.inboxes]
        self._excluded = self._own_folders()
        self._check_stores()

        self._planner = Planner(settings)
        self._ignored = IgnoredFiles(session.ledger, self._planner, self._inboxes, self._in_inbox)
        self._forget_verdicts()

        products = settings.catalog.products.values()
        self._observations = [product for product in products if product.kind == "observation"]
        self._arrivals = Arrivals()
        self._disposal = Disposal(settings, session.ledger, session.workspace, health)
        suspects = Suspects(session.ledger, health)
        self._lanes = [
            Lane(session, health, self._arrivals, self._disposal, suspects, self._announce) for _ in range(3)
        ]
        self._radar, self._models, self._bundles = self._lanes
        self._schedule_trials(suspects)

        self._series = SeriesKeeper(session, health, lambda: any(lane.is_busy() for lane in self._lanes))
        revisited = {*UNDECIDED, State.INCOMPLETE, *self._disposal.destinations}
        self._scanner = Scanner(self._inboxes, self._excluded, session.ledger, health, revisited, self._offer)
        self._notifications = Notifications(self._inboxes if settings.events else (), self._offer)
        self._backlog_found = threading.Event()
        self._failure: BaseException | None = None

    def _own_folders(self) -> set[str]:
        """Return the folders that the daemon writes to and never scans. Raise if one is an inbox."""
        stores = self._session.workspace.storage.location
        state = self._session.ledger.path.parent
        named = (stores, state, self._settings.archive, self._settings.quarantine)
        folders = {os.path.realpath(folder) for folder in named if folder}
        if shared := folders.intersection(self._inboxes):
            raise SettingsError(
                f"{min(shared)} cannot be an inbox as well as the stores, state, archive or quarantine"
            )
        return folders

    def _schedule_trials(self, suspects: Suspects) -> None:
        """Give each lane its suspects, radar first, so that it never waits for a long bundle's trial."""
        in_inboxes = [path for path in suspects.paths() if self._in_inbox(str(path))]
        for lane in self._lanes:
            lane.schedule_trials([path for path in in_inboxes if self._lane_for(path.name) is lane])

    def _forget_verdicts(self) -> None:
        """Have held, ignored and left-out files judged again, since the settings may have changed."""
        ledger = self._session.ledger
        ledger.forget(entry.path for entry in ledger.in_states(State.HELD) if self._in_inbox(str(entry.path)))
        self._ignored.forget_those_now_wanted()
        ledger.forget_left_out(self._settings.products())

    def run(self, on_ready: Callable[[], None]) -> None:
        """Start the threads, call `on_ready`, and wait until the daemon stops. Raise what killed a thread."""
        warm_kernels()
        gc.freeze()  # What exists now lives for ever, and what comes after is collected promptly.
        gc.set_threshold(5000, 10, 10)
        self._metrics.queued.set_function(lambda: sum(map(len, self._lanes)))
        self._metrics.arriving.set_function(self._arrivals.__len__)
        threads = self._make_threads()
        self._notifications.refresh()
        for thread in threads:
            thread.start()
        self._health.is_starting = False
        log.info(
            "watching %s; stores in %s", ", ".join(self._inboxes), self._session.workspace.storage.location
        )
        on_ready()
        self._health.rest(math.inf)
        notify("STOPPING=1")
        self._backlog_found.set()  # Release any thread that still waits for the first scan.
        for thread in threads:
            thread.join()
        self._notifications.close()
        if self._failure:
            raise self._failure

    def _make_threads(self) -> list[threading.Thread]:
        jobs = {
            "scanner": self._scan,
            "radar lane": lambda: self._after_backlog(self._radar.run),
            "model lane": lambda: self._after_backlog(self._models.run),
            "bundle lane": lambda: self._after_backlog(self._bundles.run),
            "review of ignored files": lambda: self._after_backlog(self._review_ignored),
            "housekeeper": lambda: self._repeat(self._keep_house, 0.5),
            "series keeper": lambda: self._after_backlog(lambda: self._repeat(self._series.run, 1)),
            "retention": lambda: self._repeat(self._apply_retention, RETENTION_INTERVAL),
        }
        return [threading.Thread(target=self._guard, args=[job], name=name) for name, job in jobs.items()]

    def _check_stores(self) -> None:
        """Refuse to start if the settings disagree with a store, since every file would then fail."""
        for store, product in self._settings.products().items():
            try:
                if layout := read_layout(self._session.workspace.storage, folder_of(store)):
                    check_settings(store, product, layout)
            except MisfitError as error:
                raise SettingsError(error.cause) from None
            except StoreError as error:
                log.error("%s", error)

    def _guard(self, job: Callable[[], None]) -> None:
        """Run a thread's job, and stop the daemon if it raises.

        A daemon with a dead thread would look alive and do nothing.
        """
        try:
            job()
        except BaseException as error:
            self._failure = error
            self._health.stopping.set()

    def _after_backlog(self, job: Callable[[], None]) -> None:
        """Run a job once the first scan has ended, so that a new store starts with the oldest file."""
        self._backlog_found.wait()
        job()

    def _repeat(self, job: Callable[[], None], interval: float) -> None:
        """Run a job at an interval until the daemon stops. After a failure it is tried again within 30 s."""
        subject = this_thread()
        delays = backoff()
        while True:
            try:
                job()
                self._health.resolve(subject)
                pause = interval
                delays = backoff()
            except StorageError as error:
                self._health.report(subject, f"{subject} has to wait: {error}")
                pause = min(interval, next(delays))
            if not self._health.rest(pause):
                return

    def _scan(self) -> None:
        def scan() -> None:
            if notice_restores(self._session.ledger, self._session.workspace):
                self._scanner.forget()
            self._notifications.refresh()
            self._scanner.scan(self._settings.scan_interval)
            self._backlog_found.set()

        self._repeat(scan, self._settings.scan_interval)

    def _review_ignored(self) -> None:
        self._repeat(
            lambda: self._ignored.review_once(self._health, self._offer), self._settings.scan_interval
        )

    def _keep_house(self) -> None:
        """Offer arriving files that have changed, report those that stall, and dispose of finished ones."""
        for path in self._arrivals.changed():
            self._offer(str(path))
        for outcome in self._arrivals.stalled(self._settings.settle):
            self._session.ledger.record([outcome])
            self._announce(outcome)
        self._disposal.run()

    def _apply_retention(self) -> None:
        apply_retention(self._settings, self._session.workspace, self._health)

    def _in_inbox(self, path: str) -> bool:
        """Say whether a path is below an inbox, outside our own folders, and free of temporary names."""
        inbox = next((inbox for inbox in self._inboxes if path.startswith(f"{inbox.rstrip('/')}/")), None)
        if inbox is None:
            return False
        for folder in self._excluded:
            # One of our folders may also lie above the inbox, and then it excludes nothing.
            if path.startswith(f"{folder}/") and folder.startswith(inbox):
                return False
        return not any(map(is_temporary, path.removeprefix(inbox).split("/")))

    def _offer(self, path: str) -> None:
        """Queue a file in its lane, or put it back if a removal has left it aside."""
        file_name = os.path.basename(path)
        if file_name.startswith(ASIDE):
            self._disposal.put_back(Path(path))
        elif self._in_inbox(path):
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

    def _announce(self, outcome: Outcome) -> None:
        log_outcome(outcome)
        self._metrics.observe(outcome)
        self._series.note_arrival()
