"""Run the app on uvicorn, until SIGTERM or SIGINT."""

import gc
import logging
import os
import resource
import signal
import socket

import uvicorn

from jma_config.settings import Settings
from jma_config.values import SettingsError
from jma_ingest.ports import listen_on
from jma_ingest.query.adding import expect_many_queries
from jma_ingest.server.app import create_app
from jma_ingest.server.connections import SURPLUS_CONNECTIONS, BoundedConnection
from jma_ingest.server.visits import send_warnings_to_visitors

_NICENESS = 10
"""On a busy machine, `watch` gets the processor before any visitor does."""
_FILES_BESIDE_CONNECTIONS = 300
_BACKLOG = 128
_SECONDS_TO_TAKE_SOMETHING = 30
"""A client that takes nothing more of its answer for this long is cut off."""

log = logging.getLogger(__name__)


def serve(settings: Settings) -> None:
    serving = settings.serve
    _allow_files_for(serving.max_connections)
    with _listening_socket(serving.listen) as listener:
        config = uvicorn.Config(
            create_app(settings),
            http=BoundedConnection.limited_by(serving),
            loop="asyncio",
            ws="none",
            lifespan="off",
            backlog=_BACKLOG,
            proxy_headers=False,
            server_header=False,
            access_log=False,
            log_config=None,
            log_level=logging.ERROR,
        )
        server = uvicorn.Server(config)
        send_warnings_to_visitors()
        expect_many_queries()
        # A client that has missed events is told so by a `reset`, which is of no concern to the server's log.
        logging.getLogger("jma_ingest.operations.events").setLevel(logging.ERROR)
        # What is loaded by now stays for good. The cycles that requests leave must be collected soon.
        gc.freeze()
        gc.set_threshold(5000, 10, 10)
        os.nice(_NICENESS)  # The threads that do the work start later, and inherit this.
        # Once it has stopped, uvicorn raises the signal again, which must not then kill the process.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, server.handle_exit)
        log.info("listening on http://%s:%d/", serving.listen.rpartition(":")[0], listener.getsockname()[1])
        server.run([listener])


def _listening_socket(address: str) -> socket.socket:
    listener = listen_on(address)
    # Connections inherit these options. Without this one, a body would wait 40 ms after its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # Only the kernel can tell a stalled client from a slow one.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * _SECONDS_TO_TAKE_SOMETHING)
    return listener


def _allow_files_for(connections: int) -> None:
    """Raise the limit on open files, since each connection may be sending one."""
    needed = 2 * connections + SURPLUS_CONNECTIONS + _FILES_BESIDE_CONNECTIONS
    allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= allowed < needed:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, most))
        except (ValueError, OSError):
            raise SettingsError(
                f"max_connections = {connections} needs {needed:,} open files, and the system allows "
                f"{most:,}; lower that setting in [serve]"
            ) from None
