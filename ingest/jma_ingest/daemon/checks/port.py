"""Check that the daemon could listen where the settings say."""

import errno
import logging
import socket
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection, HTTPException

from jma_config.settings import Settings
from jma_config.values import host_and_port
from jma_ingest.daemon.checks.problems import Problem, Severity

# The daemon answers /healthz within about 2 s, while /metrics may wait a minute for the stores.
_HEALTH_SECONDS = 5
_METRICS_SECONDS = 70

log = logging.getLogger(__name__)


def check_port(settings: Settings) -> Iterator[Problem]:
    """Bind the address for a moment, without listening. It is no problem if a running daemon has it."""
    if settings.listen is None:
        return
    host, port = host_and_port(settings.listen)
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as trial:
            trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            trial.bind((host, port))
    except OSError as error:
        if error.errno != errno.EADDRINUSE or _belongs_to_another_program(host, port):
            yield Problem(Severity.FATAL, f"cannot listen on {settings.listen}: {error.strerror}")


def _belongs_to_another_program(host: str, port: int) -> bool:
    """Ask a port of this machine that is in use for our metrics."""
    try:
        _get(host, port, "/healthz", _HEALTH_SECONDS)
        return b"jma_ingest_healthy" not in _get(host, port, "/metrics", _METRICS_SECONDS)
    except ConnectionRefusedError:
        log.warning("port %d is in use on another address; that must be by the daemon itself", port)
        return False
    except (OSError, HTTPException):
        return True


def _get(host: str, port: int, path: str, timeout: float) -> bytes:
    with closing(HTTPConnection(host, port, timeout=timeout)) as connection:
        connection.request("GET", path)
        return connection.getresponse().read(2**20)
