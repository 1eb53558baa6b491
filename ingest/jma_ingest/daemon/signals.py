"""SIGTERM and SIGINT stop the daemon, and SIGHUP asks it to read its settings again.

A terminal that is closed sends SIGHUP too. Then the daemon stops, as any other program in it would, unless
it was started under `nohup`.
"""

import atexit
import errno
import logging
import math
import os
import signal
import threading
import time

from jma_ingest.daemon.health import Health

_TERMINAL_POLL_SECONDS = 0.5
_HANGUP_SECONDS = 3.0  # A SIGHUP within this many seconds of the terminal's end is taken to come from it.

log = logging.getLogger(__name__)


class Signals:
    """Making this object installs the handlers, which only the main thread may do."""

    def __init__(self) -> None:
        self.health = Health()
        self._wants_reload = False
        self._last_sighup = -math.inf
        is_under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        signal.signal(signal.SIGTERM, self._on_stop)
        signal.signal(signal.SIGINT, self._on_stop)
        signal.signal(signal.SIGHUP, self._on_sighup)
        # Python removes its handlers as it exits, and a late SIGHUP would then spoil the exit status.
        atexit.register(signal.signal, signal.SIGHUP, signal.SIG_IGN)
        if not is_under_nohup and _has_terminal():
            threading.Thread(target=self._stop_with_terminal, name="terminal", daemon=True).start()

    def take_reload_request(self) -> bool:
        """Say whether a SIGHUP has come since the last call. The caller must read the settings afterwards."""
        if not self._wants_reload:
            return False
        self._wants_reload = False
        return True

    def _on_stop(self, *_: object) -> None:
        # A handler may interrupt code that holds the lock inside `stopping`, so another thread sets it.
        threading.Thread(target=self.health.stopping.set).start()

    def _on_sighup(self, *_: object) -> None:
        self._wants_reload = True
        self._last_sighup = time.monotonic()

    def _stop_with_terminal(self) -> None:
        """Stop the daemon if its terminal ends with a SIGHUP. A job that its shell has disowned gets none."""
        while _has_terminal():
            if self.health.stopping.wait(_TERMINAL_POLL_SECONDS):
                return
        ended = time.monotonic()
        while time.monotonic() < ended + _HANGUP_SECONDS:
            if self._last_sighup > ended - _HANGUP_SECONDS:
                log.info("the terminal was closed")
                self.health.stopping.set()
                return
            time.sleep(_TERMINAL_POLL_SECONDS)


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except OSError as error:
        return error.errno in (errno.EMFILE, errno.ENFILE)  # A lack of descriptors says nothing about it.
    return True
