"""The HTTP server behind `--listen` takes no lock that ingestion needs, and caches what is costly.

The status and the radar picture are worked out on background threads, and all who ask meanwhile share one
result. A request stops waiting for it when the stores cannot be reached or take too long.
"""

import logging
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer
from socketserver import TCPServer, ThreadingMixIn
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

from prometheus_client import CONTENT_TYPE_LATEST

from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.daemon.monitoring.backlog import Backlog
from jma_ingest.daemon.monitoring.connections import MOST_CONNECTIONS, Connections
from jma_ingest.daemon.monitoring.metrics import Metrics
from jma_ingest.daemon.monitoring.page import render_page
from jma_ingest.daemon.monitoring.picture import newest_radar, radar_picture
from jma_ingest.daemon.monitoring.readings import SharedReading
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.operations.status.disks import Disk, read_disks
from jma_ingest.operations.status.summary import Status, read_status
from jma_ingest.pipeline.ledger.ledger import Ledger, state_folder
from jma_ingest.tasks import in_background
from jma_ingest.text import printable

_TEXT = "text/plain; charset=utf-8"
_HTML = "text/html; charset=utf-8"
_LONGEST_READING = 60.0  # A request holds its connection while it waits this many seconds for the stores.
_LONGEST_MEASURING = 2.0  # A disk that takes longer than this many seconds to measure is hanging.

Result = TypeVar("Result")

log = logging.getLogger(__name__)


class Response(NamedTuple):
    status: HTTPStatus
    content_type: str
    body: bytes


class _Picture(NamedTuple):
    """A radar picture is kept with the store and time that it shows, from when its drawing begins."""

    frame: tuple[str, int]
    drawing: Future[bytes]

    def needs_redrawing(self, newest_frame: tuple[str, int]) -> bool:
        """Say whether the drawing has ended, and either shows another frame or has failed."""
        return self.drawing.done() and (self.frame != newest_frame or self.drawing.exception() is not None)


class Routes:
    """The routes work out the response for each path that is served."""

    def __init__(
        self, settings: Settings, storage: Storage, metrics: Metrics, complaints: Callable[[], list[str]]
    ) -> None:
        self._settings = settings
        self._storage = storage
        self._metrics = metrics
        metrics.count_backlog = Backlog(settings, storage).count
        self._complaints = complaints
        self._status = SharedReading(self._read_status)
        self._disks = SharedReading(lambda: read_disks(self._settings, self._storage))
        self._mutex = threading.Lock()
        self._picture: _Picture | None = None

    def respond(self, path: str) -> Response:
        if path not in ("/", "/healthz", "/metrics", "/radar.png"):
            return Response(HTTPStatus.NOT_FOUND, _TEXT, b"not found\n")
        outage = self._outage()
        complaints = self._complaints()
        if outage:
            complaints = [outage, *complaints]
        if path == "/healthz":
            return _health_check(complaints)
        if outage:
            return self._respond_without_stores(path, complaints)
        try:
            return self._respond_from_stores(path, complaints)
        except (StorageError, StoreError) as error:
            cause = f"cannot read the status: {error}" if path == "/" else str(error)
            return self._respond_without_stores(path, [cause, *complaints])

    def _respond_from_stores(self, path: str, complaints: list[str]) -> Response:
        status = self._unless_outage(self._status.current())
        if path == "/metrics":
            metrics = self._metrics.render(status, status.disks, healthy=not complaints)
            return Response(HTTPStatus.OK, CONTENT_TYPE_LATEST, metrics)
        if path == "/":
            return Response(HTTPStatus.OK, _HTML, render_page(status, status.disks, complaints).encode())
        return self._radar(status)

    def _respond_without_stores(self, path: str, complaints: list[str]) -> Response:
        """Serve what is known of the daemon and the disks. The first complaint says why there is no more."""
        if path == "/metrics":
            metrics = self._metrics.render(None, self._disks_that_answer(), healthy=False)
            return Response(HTTPStatus.OK, CONTENT_TYPE_LATEST, metrics)
        if path == "/":
            page = render_page(None, self._disks_that_answer(), complaints)
            return Response(HTTPStatus.SERVICE_UNAVAILABLE, _HTML, page.encode())
        return Response(HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, printable(complaints[0]).encode())

    def _disks_that_answer(self) -> list[Disk]:
        """Return the disks, or none if measuring them hangs, as it does while an NFS server is away."""
        try:
            return self._disks.current().result(_LONGEST_MEASURING)
        except TimeoutError:
            return []

    def _outage(self) -> str | None:
        cause = self._storage.outage()
        return f"cannot reach the stores: {cause}" if cause else None

    def _unless_outage(self, reading: Future[Result]) -> Result:
        """Return the result of a read, or raise if the stores are out of reach or too slow.

        The read itself waits out an outage as patiently as a writer does, but whoever asked us should not
        have to.
        """
        deadline = time.monotonic() + _LONGEST_READING
        while not wait([reading], 0.25).done:
            if outage := self._outage():
                raise StorageError(outage)
            if time.monotonic() > deadline:
                raise StorageError("the stores are taking too long to read")
        return reading.result()

    def _read_status(self) -> Status:
        with Ledger(state_folder(self._settings, self._storage), read_only=True) as ledger:
            return read_status(self._settings, self._storage, ledger)

    def _radar(self, status: Status) -> Response:
        frame = newest_radar(status)
        if frame is None:
            return Response(HTTPStatus.NOT_FOUND, _TEXT, b"no radar picture\n")
        with self._mutex:
            if self._picture is None or self._picture.needs_redrawing(frame):
                self._picture = _Picture(frame, in_background(lambda: radar_picture(self._storage, *frame)))
            drawing = self._picture.drawing
        return Response(HTTPStatus.OK, "image/png", self._unless_outage(drawing))


def _health_check(complaints: list[str]) -> Response:
    if not complaints:
        return Response(HTTPStatus.OK, _TEXT, b"ok\n")
    text = "".join(f"{printable(complaint)}\n" for complaint in complaints)
    return Response(HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, text.encode())


class Server(ThreadingMixIn, HTTPServer):
    daemon_threads = True
    request_queue_size = 2 * MOST_CONNECTIONS  # Queued clients wait in the kernel, using no descriptor.

    def __init__(self, host: str, port: int, routes: Routes) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.routes = routes
        self.connections = Connections()
        super().__init__((host, port), _Handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer's own method would wait for a DNS lookup.

    def get_request(self) -> tuple[socket.socket, Any]:
        if not self.connections.make_room(timeout=0.1):
            raise BlockingIOError("all connections are in use")  # `serve_forever` then tries again.
        connection, address = super().get_request()
        self.connections.add(connection)
        return connection, address

    def service_actions(self) -> None:
        """Cut off slow clients. `serve_forever` calls this after each connection, and at each poll."""
        self.connections.cut_off_overdue()

    def close_request(self, request: Any) -> None:
        self.connections.close(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a request failed", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: Server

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
        """Log no requests, because the log is for deliveries."""
