"""Keep the monitoring server on the address that the settings name, also when they change."""

import logging
import threading
from collections.abc import Callable

from jma_config.settings import Settings
from jma_config.values import SettingsError, host_and_port
from jma_ingest.backends import Storage
from jma_ingest.daemon.monitoring.metrics import Metrics
from jma_ingest.daemon.monitoring.server import Routes, Server

log = logging.getLogger(__name__)


class Listener:
    """The listener serves on a background thread, if the settings name an address to listen on."""

    def __init__(self, storage: Storage, metrics: Metrics, complaints: Callable[[], list[str]]) -> None:
        self._storage = storage
        self._metrics = metrics
        self._complaints = complaints
        self._address: str | None = None
        self._server: Server | None = None

    def apply(self, settings: Settings) -> None:
        """Serve under these settings. If their address cannot be bound, raise and go on as before."""
        routes = Routes(settings, self._storage, self._metrics, self._complaints)
        if settings.listen is None:
            self.close()
        elif self._server and settings.listen == self._address:
            self._server.routes = routes
        else:
            self._move(settings.listen, routes)

    def _move(self, address: str, routes: Routes) -> None:
        old_server, old_address = self._server, self._address
        if not (old_server and old_address and old_server.server_address[1] == host_and_port(address)[1]):
            self._serve(address, routes)
            return
        self.close()  # Two hosts may overlap, so the port must be free before it is bound again.
        try:
            self._serve(address, routes)
        except SettingsError:
            self._serve(old_address, old_server.routes)
            raise

    def _serve(self, address: str, routes: Routes) -> None:
        """Bind an address, and only then close any server that is running."""
        try:
            server = Server(*host_and_port(address), routes)
        except OSError as error:
            raise SettingsError(f"cannot listen on {address}: {error.strerror}") from None
        threading.Thread(target=server.serve_forever, args=[0.25], name="server", daemon=True).start()
        self.close()
        self._server, self._address = server, address
        log.info("listening on http://%s:%d/", address.rpartition(":")[0], server.server_address[1])

    def close(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()
        self._server = self._address = None
