"""Track whether the daemon's threads are getting anywhere, and tell systemd."""

import copy
import logging
import os
import socket
import threading
import time
from typing import Self

STALLED_AFTER = 600.0

log = logging.getLogger(__name__)


class Health:
    """The daemon's threads share this record of their heartbeats, their problems and the order to stop."""

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self.is_starting = False
        self._problems: dict[str, str] = {}
        """Each problem that stands at present is kept under its subject, such as a thread or a folder."""
        self._beats: dict[str, float] = {}
        self._roster_lock = threading.Lock()
        """The lock keeps `beat_all` from bringing back a thread that is retiring."""

    def with_own_stop(self) -> Self:
        """Return a view of this record for some threads that can be stopped while the daemon goes on."""
        view = copy.copy(self)
        view.stopping = threading.Event()
        return view

    def beat(self, name: str | None = None) -> None:
        """Note that a thread has finished a piece of work or found none to do.

        It is the calling thread, unless that works for another thread and gives its name.
        """
        self._beats[name or threading.current_thread().name] = time.monotonic()

    def should_go_on(self) -> bool:
        """Give the calling thread's heartbeat, and return False if it is time to stop."""
        self.beat()
        return not self.stopping.is_set()

    def rest(self, seconds: float) -> bool:
        """Sleep without seeming stuck, and return False if it is time to stop."""
        until = time.monotonic() + seconds
        while True:
            self.beat()
            left = until - time.monotonic()
            if left <= 0 or self.stopping.wait(min(left, 0.5)):
                return not self.stopping.is_set()

    def beat_all(self) -> None:
        """Beat for every thread while the stores keep us waiting.

        Any thread may be held up behind the one that waits, and a restart would help none of them.
        """
        with self._roster_lock:
            self._beats.update(dict.fromkeys(list(self._beats), time.monotonic()))

    def retire(self) -> None:
        """Stop expecting heartbeats from the calling thread, which is about to end."""
        with self._roster_lock:
            self._beats.pop(threading.current_thread().name, None)

    def oldest_beat(self) -> float:
        return min(list(self._beats.values()), default=time.monotonic())

    def report(self, subject: str, problem: str) -> None:
        """Record a problem, and log it when it begins or changes rather than each time it is met."""
        is_new = self._problems.get(subject) != problem
        self._problems[subject] = problem  # Whoever reads the log line must find it in /healthz already.
        if is_new:
            log.error("%s", problem)

    def resolve(self, subject: str) -> None:
        if self._problems.pop(subject, None):
            log.info("%s: working again", subject)

    def forget_problems(self) -> None:
        """Drop the problems of threads that have ended. Their successors report those that still stand."""
        self._problems.clear()

    def complaints(self) -> list[str]:
        """Return every reason why the daemon is not healthy at present."""
        complaints = []
        if self.is_starting:
            complaints.append("starting")
        complaints.extend(self._problems.copy().values())
        for name, beat in list(self._beats.items()):
            if time.monotonic() - beat > STALLED_AFTER:
                complaints.append(f"{name} has made no progress for ten minutes")
        return complaints


def this_thread() -> str:
    """Return the calling thread's name as the subject of a problem, such as "the scanner"."""
    return f"the {threading.current_thread().name}"


def notify(message: str) -> None:
    """Send a message to systemd by the sd_notify protocol, as one datagram to the socket that it names."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        if address.startswith("@"):  # "@" stands for Linux's abstract namespace of sockets.
            address = "\0" + address[1:]
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(1)
                channel.sendto(message.encode(), address)
        except OSError as error:
            log.warning("cannot notify systemd: %s", error)


class Watchdog:
    """systemd's watchdog is fed only when every thread has moved since the last feeding."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._interval = _feeding_interval()
        self._fed_at = 0.0

    def feed(self) -> None:
        now = time.monotonic()
        is_due = self._interval and now - self._fed_at >= self._interval
        if is_due and self._health.oldest_beat() > self._fed_at:
            notify("WATCHDOG=1")
            self._fed_at = now


def _feeding_interval() -> float | None:
    """Return a quarter of the watchdog's timeout in seconds, or None if this process has no watchdog."""
    is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if is_ours and microseconds.isdigit():
        return int(microseconds) / 1e6 / 4
    return None
