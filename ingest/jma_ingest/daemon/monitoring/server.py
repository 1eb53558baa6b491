"""The HTTP server. It takes no lock that ingestion needs, and caches what costs anything."""

import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer
from socketserver import TCPServer, ThreadingMixIn
from typing import Any, TypeVar
from urllib.parse import urlsplit

from prometheus_client import CONTENT_TYPE_LATEST

from jma_config.settings import Settings
from jma_config.values import SettingsError
from jma_ingest.backends import Storage
from jma_ingest.daemon.monitoring.connections import MOST_CONNECTIONS, Connections
from jma_ingest.daemon.monitoring.metrics import Metrics
from jma_ingest.daemon.monitoring.page import render_page
from jma_ingest.daemon.monitoring.picture import newest_radar, radar_picture
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.operations.status.summary import Status, read_status
from jma_ingest.pipeline.ledger.ledger import Ledger, state_folder
from jma_ingest.tasks import in_background
from jma_ingest.text import printable

_TEXT = "text/plain; charset=utf-8"
_STATUS_SHARE = 0.02
_LONGEST_READING = 60.0  # seconds for which a request waits for the stores, and so holds a connection

Response = tuple[HTTPStatus, str, bytes]
Result = TypeVar("Result")

log = logging.getLogger(__name__)


class Routes:
    def __init__(
        self, settings: Settings, storage: Storage, metrics: Metrics, complaints: Callable[[], list[str]]
    ) -> None:
        self._settings, self._storage = settings, storage
        self._metrics, self._complaints = metrics, complaints
        self._mutex = threading.Lock()
        self._status: Future[Status] | None = None
        self._status_expires = 0.0
        self._picture: tuple[tuple[str, int], Future[bytes]] | None = None

    def respond(self, path: str) -> Response:
        if path not in ("/", "/healthz", "/metrics", "/radar.png"):
            return HTTPStatus.NOT_FOUND, _TEXT, b"not found\n"
        outage = self._outage()
        complaints = [*filter(None, [outage]), *self._complaints()]
        if path == "/healthz":
            text = "\n".join([*map(printable, complaints or ["ok"]), ""])
            return HTTPStatus.SERVICE_UNAVAILABLE if complaints else HTTPStatus.OK, _TEXT, text.encode()
        try:
            if outage:
                raise StorageError(outage)
            status = self._current_status()
            if path == "/metrics":
                return HTTPStatus.OK, CONTENT_TYPE_LATEST, self._metrics.render(status, not complaints)
            if path == "/":
                return HTTPStatus.OK, "text/html; charset=utf-8", render_page(status, complaints).encode()
            return self._radar(status)
        except (StorageError, StoreError) as error:
            if path == "/metrics":
                return HTTPStatus.OK, CONTENT_TYPE_LATEST, self._metrics.render(None, healthy=False)
            return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, printable(error).encode()

    def _outage(self) -> str | None:
        cause = self._storage.outage()
        return cause and f"cannot reach the stores: {cause}"

    def _unless_outage(self, reading: Future[Result]) -> Result:
        """A read waits out an outage with a writer's patience. Whoever asked us should not."""
        deadline = time.monotonic() + _LONGEST_READING
        while not wait([reading], 0.25).done:
            if outage := self._outage():
                raise StorageError(outage)
            if time.monotonic() > deadline:
                raise StorageError("the stores are taking too long to read")
        return reading.result()

    def _current_status(self) -> Status:
        with self._mutex:
            if self._status is None or (self._status.done() and time.monotonic() > self._status_expires):
                self._status = in_background(self._read_status)
            reading = self._status
        return self._unless_outage(reading)

    def _read_status(self) -> Status:
        """However many people ask, working it out takes only a small share of the time."""
        started = time.thread_time()
        with Ledger(state_folder(self._settings, self._storage), read_only=True) as ledger:
            status = read_status(self._settings, self._storage, ledger)
        self._status_expires = time.monotonic() + (time.thread_time() - started) / _STATUS_SHARE
        return status

    def _radar(self, status: Status) -> Response:
        if (frame := newest_radar(status)) is None:
            return HTTPStatus.NOT_FOUND, _TEXT, b"no radar picture\n"
        with self._mutex:
            shown, drawing = self._picture or (None, None)
            if drawing is None or (drawing.done() and (shown != frame or drawing.exception())):
                drawing = in_background(lambda: radar_picture(self._storage, *frame))
                self._picture = frame, drawing
        return HTTPStatus.OK, "image/png", self._unless_outage(drawing)


class _Server(ThreadingMixIn, HTTPServer):
    daemon_threads = True
    request_queue_size = 2 * MOST_CONNECTIONS  # These wait in the kernel, and take no descriptor of ours.

    def __init__(self, host: str, port: int, routes: Routes) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.routes, self.connections = routes, Connections()
        super().__init__((host, port), _Handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer's own would wait for a DNS lookup

    def get_request(self) -> tuple[socket.socket, Any]:
        if not self.connections.make_room(timeout=0.1):
            raise BlockingIOError("all connections are in use")  # `serve_forever` then tries again
        connection, address = super().get_request()
        self.connections.add(connection)
        return connection, address

    def service_actions(self) -> None:
        """`serve_forever` calls this after each connection, and at each poll."""
        self.connections.cut_off_overdue()

    def close_request(self, request: Any) -> None:
        self.connections.close(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a request failed", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: _Server

    def do_GET(self) -> None:
        with self.server.connections.clock_stopped(self.connection):
            status, content_type, body = self.server.routes.respond(urlsplit(self.path).path)
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header(
            "Content-Security-Policy", "default-src 'none'; img-src 'self'; style-src 'unsafe-inline'"
        )
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: Any) -> None:
        """The log is for deliveries."""


@contextmanager
def serving(
    settings: Settings,
    storage: Storage,
    metrics: Metrics,
    complaints: Callable[[], list[str]],
) -> Iterator[None]:
    if settings.listen is None:
        yield
        return
    host, _, port = settings.listen.rpartition(":")
    try:
        server = _Server(host.strip("[]"), int(port), Routes(settings, storage, metrics, complaints))
    except OSError as error:
        raise SettingsError(f"cannot listen on {settings.listen}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.25], name="server", daemon=True).start()
        log.info("listening on http://%s:%d/", host, server.server_address[1])
        try:
            yield
        finally:
            server.shutdown()
