"""Whether the daemon's threads are getting anywhere, and telling systemd so."""

import logging
import os
import socket
import threading
import time

STALLED_AFTER = 600.0

log = logging.getLogger(__name__)


class Health:
    def __init__(self) -> None:
        self.stopping = threading.Event()
        self.is_starting = False
        self._problems: dict[str, str] = {}
        """What stands in the way at present, by whom it concerns."""
        self._beats: dict[str, float] = {}

    def beat(self, name: str | None = None) -> None:
        """The calling thread, or the one it works for, has finished a piece of work or found none to do."""
        self._beats[name or threading.current_thread().name] = time.monotonic()

    def rest(self, seconds: float) -> bool:
        """Sleep without seeming stuck. False if it is time to stop."""
        until = time.monotonic() + seconds
        while True:
            self.beat()
            if (left := until - time.monotonic()) <= 0 or self.stopping.wait(min(left, 0.5)):
                return not self.stopping.is_set()

    def beat_all(self) -> None:
        """Any thread may be behind the one that waits for the stores, and a restart would help none."""
        self._beats.update(dict.fromkeys(list(self._beats), time.monotonic()))

    def oldest_beat(self) -> float:
        return min(list(self._beats.values()), default=time.monotonic())

    def report(self, subject: str, problem: str) -> None:
        """Logged when it begins or changes, not each time it is met."""
        if self._problems.get(subject) != problem:
            log.error("%s", problem)
        self._problems[subject] = problem

    def resolve(self, subject: str) -> None:
        if self._problems.pop(subject, None):
            log.info("%s: working again", subject)

    def complaints(self) -> list[str]:
        stalled = [
            name for name, beat in list(self._beats.items()) if time.monotonic() - beat > STALLED_AFTER
        ]
        return [
            *(["starting"] if self.is_starting else []),
            *self._problems.copy().values(),
            *(f"{name} has made no progress for ten minutes" for name in stalled),
        ]


def this_thread() -> str:
    """As the subject of a problem."""
    return f"the {threading.current_thread().name}"


def notify(message: str) -> None:
    """The sd_notify protocol: one datagram to the socket that systemd names."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(1)
                channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
        except OSError as error:
            log.warning("cannot notify systemd: %s", error)


class Watchdog:
    """Feeds systemd's watchdog only when every thread has moved since it was last fed."""

    def __init__(self, health: Health) -> None:
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        self._interval = int(microseconds) / 4e6 if ours and microseconds.isdigit() else None
        self._health, self._fed = health, 0.0

    def feed(self) -> None:
        now = time.monotonic()
        if self._interval and now - self._fed >= self._interval and self._health.oldest_beat() > self._fed:
            notify("WATCHDOG=1")
            self._fed = now
