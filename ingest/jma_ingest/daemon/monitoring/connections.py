"""Keep slow clients from using up the descriptors and threads that ingestion needs."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

MOST_CONNECTIONS = 32
CLIENT_SECONDS = 10.0
"""A client has this much time in all to send its request and to read the answer."""
_CLIENT_SECONDS_WHEN_FULL = 0.5


class Connections:
    """Each of a server's open connections has a clock, which runs while we wait for the client."""

    def __init__(self) -> None:
        self._open: set[socket.socket] = set()
        self._clock_starts: dict[socket.socket, float] = {}
        self._changed = threading.Condition()

    def make_room(self, timeout: float) -> bool:
        """Wait until another connection may be accepted, and return False if the time runs out first.

        If all places are taken, the slowest client loses its own, so that health checks still get through.
        """
        with self._changed:
            if len(self._open) >= MOST_CONNECTIONS:
                slow = self._slower_than(_CLIENT_SECONDS_WHEN_FULL)
                if slow:
                    self._cut_off(slow[0])
            return self._changed.wait_for(lambda: len(self._open) < MOST_CONNECTIONS, timeout)

    def add(self, connection: socket.socket) -> None:
        with self._changed:
            self._open.add(connection)
            self._clock_starts[connection] = time.monotonic()

    def close(self, connection: socket.socket) -> None:
        with self._changed:
            connection.close()
            self._open.discard(connection)
            self._clock_starts.pop(connection, None)
            self._changed.notify()

    @contextmanager
    def clock_stopped(self, connection: socket.socket) -> Iterator[None]:
        """Do not charge the client for the time in which we work out its answer."""
        with self._changed:
            if connection not in self._clock_starts:
                raise ConnectionAbortedError("the client was too slow")
            used = time.monotonic() - self._clock_starts.pop(connection)
        try:
            yield
        finally:
            with self._changed:
                self._clock_starts[connection] = time.monotonic() - used

    def cut_off_overdue(self) -> None:
        with self._changed:
            for connection in self._slower_than(CLIENT_SECONDS):
                self._cut_off(connection)

    def _slower_than(self, seconds: float) -> list[socket.socket]:
        """Return the connections that have kept us waiting for that long, the slowest first."""
        latest_start = time.monotonic() - seconds
        slow = (connection for connection, start in self._clock_starts.items() if start < latest_start)
        return sorted(slow, key=self._clock_starts.__getitem__)

    def _cut_off(self, connection: socket.socket) -> None:
        """Make the read or write of the connection's thread return. That thread then closes it."""
        del self._clock_starts[connection]
        with suppress(OSError):  # The client may have gone already.
            connection.shutdown(socket.SHUT_RDWR)
