"""The daemon: its threads, how they start, and how they stop."""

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
from jma_ingest.daemon.notifications import Events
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
    if strays := [inbox for inbox in settings.inboxes if not inbox.is_dir()]:
        raise SettingsError(f"{strays[0]}: no such folder")
    health, metrics, storage = Health(), Metrics(), open_storage(settings.required_stores())
    for number in (signal.SIGTERM, signal.SIGINT):
        # The handler may interrupt code that holds the event's lock, so another thread sets it.
        signal.signal(number, lambda *_: threading.Thread(target=health.stopping.set).start())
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


class Watcher:
    def __init__(self, session: Session, health: Health, metrics: Metrics) -> None:
        self._session, self._health, self._settings, self._metrics = (
            session,
            health,
            session.settings,
            metrics,
        )
        settings, storage = session.settings, session.workspace.storage
        self._inboxes = [str(inbox) for inbox in settings.inboxes]
        ours = (storage.location, session.ledger.path.parent, settings.archive, settings.quarantine)
        self._excluded = {os.path.realpath(folder) for folder in ours if folder}
        if shared := self._excluded.intersection(self._inboxes):
            raise SettingsError(
                f"{min(shared)} cannot be an inbox as well as the stores, state, archive or quarantine"
            )
        self._check_stores()
        self._planner = Planner(settings)
        self._ignored = IgnoredFiles(session.ledger, self._planner, self._inboxes, self._in_inbox)
        self._forget_verdicts()
        self._observations = [p for p in settings.catalog.products.values() if p.kind == "observation"]
        self._arrivals = Arrivals()
        self._disposal = Disposal(settings, session.ledger, session.workspace, health)
        suspects = Suspects(session.ledger, health)
        self._lanes = self._radar, self._models, self._bundles = [
            Lane(session, health, self._arrivals, self._disposal, suspects, self._announce) for _ in range(3)
        ]
        in_inboxes = [path for path in suspects.paths() if self._in_inbox(str(path))]
        for lane in self._lanes:  # in this order, so that radar never waits for the trial of a long bundle
            lane.schedule_trials([path for path in in_inboxes if self._lane_for(path.name) is lane])
        self._series = SeriesKeeper(session, health, lambda: any(lane.is_busy() for lane in self._lanes))
        revisited = {*UNDECIDED, State.INCOMPLETE, *self._disposal.destinations}
        self._scanner = Scanner(self._inboxes, self._excluded, session.ledger, health, revisited, self._offer)
        self._events = Events(self._inboxes if settings.events else (), self._offer)
        self._backlog_found = threading.Event()
        self._failure: BaseException | None = None

    def _forget_verdicts(self) -> None:
        """The settings may have changed since these files were judged."""
        ledger = self._session.ledger
        ledger.forget(entry.path for entry in ledger.in_states(State.HELD) if self._in_inbox(str(entry.path)))
        self._ignored.forget_those_now_wanted()
        ledger.forget_left_out(self._settings.products())

    def run(self, on_ready: Callable[[], None]) -> None:
        warm_kernels()
        gc.freeze()  # what exists now lives for ever; what comes after is collected promptly
        gc.set_threshold(5000, 10, 10)
        self._metrics.queued.set_function(lambda: sum(map(len, self._lanes)))
        self._metrics.arriving.set_function(self._arrivals.__len__)
        work = {
            "scanner": self._scan,
            "radar lane": lambda: self._after_backlog(self._radar.run),
            "model lane": lambda: self._after_backlog(self._models.run),
            "bundle lane": lambda: self._after_backlog(self._bundles.run),
            "review of ignored files": lambda: self._after_backlog(self._review_ignored),
            "housekeeper": lambda: self._repeat(self._keep_house, 0.5),
            "series keeper": lambda: self._after_backlog(lambda: self._repeat(self._series.run, 1)),
            "retention": lambda: self._repeat(self._apply_retention, RETENTION_INTERVAL),
        }
        threads = [threading.Thread(target=self._guard, args=[job], name=name) for name, job in work.items()]
        self._events.refresh()
        for thread in threads:
            thread.start()
        self._health.is_starting = False
        log.info(
            "watching %s; stores in %s", ", ".join(self._inboxes), self._session.workspace.storage.location
        )
        on_ready()
        self._health.rest(math.inf)
        notify("STOPPING=1")
        self._backlog_found.set()
        for thread in threads:
            thread.join()
        self._events.close()
        if self._failure:
            raise self._failure

    def _check_stores(self) -> None:
        """Settings that disagree with a store would fail every file, so they stop the start instead."""
        for store, product in self._settings.products().items():
            try:
                if layout := read_layout(self._session.workspace.storage, folder_of(store)):
                    check_settings(store, product, layout)
            except MisfitError as error:
                raise SettingsError(error.cause) from None
            except StoreError as error:
                log.error("%s", error)

    def _guard(self, job: Callable[[], None]) -> None:
        """A daemon with a dead thread would look alive and do nothing, so the rest stop with it."""
        try:
            job()
        except BaseException as error:
            self._failure = error
            self._health.stopping.set()

    def _after_backlog(self, job: Callable[[], None]) -> None:
        self._backlog_found.wait()  # so that a new store starts with the oldest file
        job()

    def _repeat(self, job: Callable[[], None], interval: float) -> None:
        """Run a job at an interval until the daemon stops. After a failure it is tried again within 30 s."""
        subject, delays = this_thread(), backoff()
        while True:
            try:
                job()
                self._health.resolve(subject)
                pause, delays = interval, backoff()
            except StorageError as error:
                self._health.report(subject, f"{subject} has to wait: {error}")
                pause = min(interval, next(delays))
            if not self._health.rest(pause):
                return

    def _scan(self) -> None:
        def scan() -> None:
            if notice_restores(self._session.ledger, self._session.workspace):
                self._scanner.forget()
            self._events.refresh()
            self._scanner.scan(self._settings.scan_interval)
            self._backlog_found.set()

        self._repeat(scan, self._settings.scan_interval)

    def _review_ignored(self) -> None:
        self._repeat(
            lambda: self._ignored.review_once(self._health, self._offer), self._settings.scan_interval
        )

    def _keep_house(self) -> None:
        for path in self._arrivals.changed():
            self._offer(str(path))
        for outcome in self._arrivals.stalled(self._settings.settle):
            self._session.ledger.record([outcome])
            self._announce(outcome)
        self._disposal.run()

    def _apply_retention(self) -> None:
        apply_retention(self._settings, self._session.workspace, self._health)

    def _in_inbox(self, path: str) -> bool:
        inbox = next((inbox for inbox in self._inboxes if path.startswith(f"{inbox.rstrip('/')}/")), None)
        if inbox is None or any(path.startswith(f"{f}/") and f.startswith(inbox) for f in self._excluded):
            return False
        return not any(map(is_temporary, path[len(inbox) :].split("/")))

    def _offer(self, path: str) -> None:
        file_name = os.path.basename(path)
        if file_name.startswith(ASIDE):
            self._disposal.put_back(Path(path))
        elif self._in_inbox(path):
            self._lane_for(file_name).offer(path)

    def _lane_for(self, file_name: str) -> Lane:
        """By name alone, so that one path is never in two lanes. A tar has no product to ask."""
        name = parse_name(file_name)
        if name is None or may_be_bundle(self._planner, file_name):
            return self._bundles
        is_radar = name.tail.upper().startswith("RDR") or any(
            p.matches(name.tail) for p in self._observations
        )
        return self._radar if is_radar else self._models

    def _announce(self, outcome: Outcome) -> None:
        log_outcome(outcome)
        self._metrics.observe(outcome)
        self._series.note_arrival()
