"""Run commands as children of the live demo, follow their logs, and stop them however the demo ends."""

import json
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from jma_ingest.demo.folder import environment_without_settings
from jma_ingest.errors import JobError

Entry = dict[str, Any]
"""An entry is one line of a child's log. It has at least a `level` and a `message`."""

_SECONDS_TO_STOP = 5
_SECONDS_BETWEEN_LOOKS = 0.1


class _AskedToStop(Exception):
    """A signal has asked the demo to stop."""


class Children:
    """The children share one queue for their logs."""

    def __init__(self) -> None:
        self._entries: SimpleQueue[Entry | JobError] = SimpleQueue()
        self._is_asked_to_stop = False
        self._cleanup = ExitStack()

    @classmethod
    @contextmanager
    def until_stopped(cls) -> Iterator["Children"]:
        """Yield the children, none yet started. Ctrl-C or SIGTERM ends the block, at `heed_signals`."""
        children = cls()
        numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # It is ignored under `nohup`.
            numbers.append(signal.SIGHUP)
        with children._cleanup, suppress(_AskedToStop):
            for number in numbers:
                earlier_handler = signal.signal(number, children._on_signal)
                children._cleanup.callback(signal.signal, number, earlier_handler)
            yield children

    def start(self, command: str, *arguments: str) -> None:
        """Start a command of jma-ingest. It has a session of its own, so the terminal signals only us."""
        process = subprocess.Popen(
            [sys.executable, "-m", "jma_ingest.demo.tethered", command, *arguments, "--log-format=json"],
            stdin=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            env=environment_without_settings(),
            start_new_session=True,
        )
        reader = threading.Thread(target=self._read_log, args=(command, process), daemon=True)
        self._cleanup.callback(_stop, process)
        reader.start()

    def entries(self, seconds: float) -> Iterator[Entry]:
        """Yield what the children log for that many seconds. Raise JobError if one of them ends."""
        deadline = time.monotonic() + seconds
        while True:
            self.heed_signals()
            try:
                entry = self._entries.get(timeout=_SECONDS_BETWEEN_LOOKS)
            except Empty:
                if time.monotonic() >= deadline:
                    return
                continue
            if isinstance(entry, JobError):
                raise entry
            yield entry

    def heed_signals(self) -> None:
        """End the block of `until_stopped` if a signal has come. `entries` does this too."""
        if self._is_asked_to_stop:
            raise _AskedToStop

    def _on_signal(self, *_: object) -> None:
        self._is_asked_to_stop = True

    def _read_log(self, command: str, process: "subprocess.Popen[str]") -> None:
        assert process.stderr is not None
        with process.stderr as lines:
            for line in lines:
                self._entries.put(_parsed(line))
        status = process.wait()
        how = f"was ended by signal {-status}" if status < 0 else f"ended with status {status}"
        self._entries.put(JobError(f"the demo stops, since `jma-ingest {command}` {how}"))


def _parsed(line: str) -> Entry:
    """Read a line of a log. One that is not JSON is an error from a child's start or its crash."""
    if line.startswith("{"):
        with suppress(ValueError):
            return dict(json.loads(line))
    return {"level": "error", "message": line.rstrip()}


def _stop(process: "subprocess.Popen[str]") -> None:
    """Stop a child. One that is slow about it, as while it compiles the kernels, is killed, which is safe."""
    assert process.stdin is not None
    with process.stdin:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS_TO_STOP)
        process.kill()
        process.wait()
