"""The HTTP server. It takes no lock that ingestion needs, and caches what costs anything."""

import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer
from socketserver import TCPServer, ThreadingMixIn
from typing import Any
from urllib.parse import urlsplit

from prometheus_client import CONTENT_TYPE_LATEST

from jma_config.settings import Settings
from jma_config.values import SettingsError
from jma_ingest.checks.status import Status, read_status
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.pipeline.ledger import Ledger
from jma_ingest.storage import Storage
from jma_ingest.text import printable
from jma_ingest.web.metrics import Metrics
from jma_ingest.web.page import render_page
from jma_ingest.web.picture import newest_radar, radar_picture

_TEXT = "text/plain; charset=utf-8"
_STATUS_SHARE = 0.02

Response = tuple[HTTPStatus, str, bytes]

log = logging.getLogger(__name__)


class Routes:
    def __init__(
        self,
        settings: Settings,
        storage: Storage,
        ledger: Ledger,
        metrics: Metrics,
        complaints: Callable[[], list[str]],
    ) -> None:
        self._settings, self._storage, self._ledger = settings, storage, ledger
        self._metrics, self._complaints = metrics, complaints
        self._mutex = threading.Lock()
        self._status: tuple[float, Status] | None = None
        self._picture: tuple[tuple[str, int], bytes] | None = None

    def respond(self, path: str) -> Response:
        complaints = self._complaints()
        if path == "/healthz":
            text = "\n".join([*map(printable, complaints or ["ok"]), ""])
            return HTTPStatus.SERVICE_UNAVAILABLE if complaints else HTTPStatus.OK, _TEXT, text.encode()
        if path not in ("/", "/metrics", "/radar.png"):
            return HTTPStatus.NOT_FOUND, _TEXT, b"not found\n"
        try:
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

    def _current_status(self) -> Status:
        """However many people ask, working it out takes only a small share of the time."""
        with self._mutex:
            if self._status is None or time.monotonic() > self._status[0]:
                started = time.thread_time()
                with Ledger(self._ledger.path.parent, read_only=True) as ledger:
                    status = read_status(self._settings, self._storage, ledger)
                self._status = time.monotonic() + (time.thread_time() - started) / _STATUS_SHARE, status
            return self._status[1]

    def _radar(self, status: Status) -> Response:
        if (frame := newest_radar(status)) is None:
            return HTTPStatus.NOT_FOUND, _TEXT, b"no radar picture\n"
        with self._mutex:
            if self._picture is None or self._picture[0] != frame:
                self._picture = frame, radar_picture(self._storage, *frame)
            return HTTPStatus.OK, "image/png", self._picture[1]


class _Server(ThreadingMixIn, HTTPServer):
    daemon_threads = True

    def __init__(self, host: str, port: int, routes: Routes) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.routes = routes
        super().__init__((host, port), _Handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer's own would wait for a DNS lookup

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a request failed", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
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
    ledger: Ledger,
    metrics: Metrics,
    complaints: Callable[[], list[str]],
) -> Iterator[None]:
    if settings.listen is None:
        yield
        return
    host, _, port = settings.listen.rpartition(":")
    try:
        server = _Server(host.strip("[]"), int(port), Routes(settings, storage, ledger, metrics, complaints))
    except OSError as error:
        raise SettingsError(f"cannot listen on {settings.listen}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.5], name="server", daemon=True).start()
        log.info("listening on http://%s:%d/", host, server.server_address[1])
        try:
            yield
        finally:
            server.shutdown()
