"""Take the daemon through its life: start, wait for the stores, reload, and stop.

A reload is a restart within the process. The watcher and its session are replaced, so the ledger carries the
work over just as it does between two processes. The claim on the stores, the monitoring port and the metrics
belong to the process, and stay.
"""

import gc
import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from jma_config.settings import Settings
from jma_config.values import SettingsError
from jma_ingest.backends import open_storage
from jma_ingest.daemon.checks.folders import check_folders
from jma_ingest.daemon.checks.stores import check_stores
from jma_ingest.daemon.checks.verdicts import admit_reload, admit_start, confirm_reload
from jma_ingest.daemon.inboxes import want_same_files
from jma_ingest.daemon.listener import Listener
from jma_ingest.daemon.monitoring.metrics import Metrics
from jma_ingest.daemon.retention import make_room_to_start
from jma_ingest.daemon.signals import Signals
from jma_ingest.daemon.supervisor import Supervisor
from jma_ingest.daemon.watcher import Watcher
from jma_ingest.errors import StorageError
from jma_ingest.pipeline.session import session_on
from jma_ingest.tasks import backoff
from jma_kernels.warm import warm_kernels

_POLL_SECONDS = 0.2  # The main thread looks for a SIGHUP this often.

log = logging.getLogger(__name__)


class Daemon:
    """All methods run on the main thread, so that a start, a reload and a stop never overlap."""

    def __init__(
        self,
        settings: Settings,
        signals: Signals,
        read_settings: Callable[[], Settings],
        set_log_format: Callable[[str], None],
    ) -> None:
        """`read_settings` reads the settings anew, from the sources that gave the first ones."""
        self._settings = settings
        self._signals = signals
        self._read_settings = read_settings
        self._set_log_format = set_log_format
        self._health = signals.health
        self._metrics = Metrics()
        self._storage = open_storage(settings.required_stores())
        self._listener = Listener(self._storage, self._metrics, self._health.complaints)
        self._supervisor = Supervisor(self._health, self._storage)
        self._claim = ExitStack()
        self._has_claim = False
        self._radar_is_caught_up = False

    def run(self) -> None:
        """Run until SIGTERM or SIGINT. Deliveries in hand are finished first, if the stores answer."""
        admit_start(check_folders(self._settings, self._storage))
        self._health.is_starting = True
        self._listener.apply(self._settings)
        with closing(self._listener), self._supervisor, self._claim:
            delays = backoff()
            while self._health.should_go_on():
                if self._run_session():
                    delays = backoff()
                    continue
                make_room_to_start(self._settings, self._storage, self._health)
                if settings := self._wait_for_new_settings(next(delays)):
                    self._apply(settings)
        log.info("stopped")

    def _run_session(self) -> bool:
        """Watch until a stop or a reload. Return False if the stores or the ledger do not let us begin."""
        with ExitStack() as stack:
            try:
                session = stack.enter_context(session_on(self._settings, self._storage))
                if not self._has_claim:
                    self._claim_stores()
                watcher = Watcher(session, self._health, self._metrics)
            except StorageError as error:
                self._health.report("the stores", f"cannot write: {error}; trying again")
                self._supervisor.ready()
                self._radar_is_caught_up = False
                return False
            self._health.resolve("the stores")
            settings = self._watch(watcher)
        self._radar_is_caught_up = watcher.is_radar_caught_up()
        if settings and self._health.should_go_on():
            self._apply(settings)
        return True

    def _claim_stores(self) -> None:
        """Claim the stores for the rest of the process's life, if the settings agree with them."""
        with ExitStack() as claim:
            claim.enter_context(self._storage.claim("watch"))
            admit_start(check_stores(self._settings, self._storage))
            self._claim.push(claim.pop_all())
        self._has_claim = True
        warm_kernels()
        _tune_garbage_collector()

    def _watch(self, watcher: Watcher) -> Settings | None:
        """Run a watcher until the daemon stops, or until there are new settings, which are returned."""
        try:
            watcher.start(radar_is_caught_up=self._radar_is_caught_up)
            if not self._health.is_starting:
                gc.collect()  # The last watcher's parts refer to each other, and may hold a large backlog.
            self._health.is_starting = False
            inboxes = ", ".join(map(str, self._settings.inboxes))
            log.info("watching %s; stores in %s", inboxes, self._storage.location)
            self._supervisor.ready()
            return self._wait_for_new_settings(math.inf)
        finally:
            watcher.stop()

    def _wait_for_new_settings(self, seconds: float) -> Settings | None:
        """Wait for a SIGHUP that brings sound settings. Return None at a stop, or when the time is up."""
        until = time.monotonic() + seconds
        while time.monotonic() < until and self._health.rest(_POLL_SECONDS):
            if not self._signals.take_reload_request():
                continue
            log.info("SIGHUP: reading the settings again")
            self._supervisor.reloading()
            try:
                settings = self._read_settings()
                admit_reload(self._settings, settings, self._storage)
                return settings
            except Exception as error:  # Nothing that a file of settings holds may end a running daemon.
                self._refuse(error)
                self._supervisor.ready()
        return None

    def _apply(self, settings: Settings) -> None:
        """Put new settings in force while no watcher runs, or keep the old ones if that fails."""
        try:
            confirm_reload(settings, self._storage)
            self._listener.apply(settings)
        except (SettingsError, StorageError) as error:
            self._refuse(error)
            return
        if not want_same_files(self._settings, settings, self._storage):
            self._radar_is_caught_up = False
        self._settings = settings
        self._set_log_format(settings.log_format)
        log.info("reloaded: the new settings are in force")
        self._supervisor.show("the last reload succeeded")

    def _refuse(self, error: Exception) -> None:
        if isinstance(error, SettingsError):
            cause = str(error)
        elif isinstance(error, StorageError):
            cause = f"the stores cannot be checked: {error}"
        else:
            cause = repr(error)
        message = f"not reloaded, and the old settings stay in force: {cause}"
        log.error("%s", message)
        self._supervisor.show(message)


def _tune_garbage_collector() -> None:
    """Spare the collector the objects of the start-up, and have it collect all later ones promptly.

    This must be called before the first watcher is made, because a reload could not free a frozen one.
    """
    gc.freeze()
    gc.set_threshold(5000, 10, 10)
