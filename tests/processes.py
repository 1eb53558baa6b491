"""Ways to run our commands and the daemon, within the test's process or as processes of their own.

A process takes about a second to start, so use `call`, `run_here` and `ThreadDaemon` unless the process is
the point of the test.
"""

import compileall
import io
import json
import logging
import os
import signal
import socket
import subprocess
import threading
import time
import urllib.error
import urllib.request
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

from jma_ingest.cli import app, main
from tests.deliveries import COMMAND

SOAK = bool(os.environ.get("SOAK"))
PATIENCE = 90
FIRST_RELEASE, SECOND_RELEASE = "38e9b6e", "f24826c"


def run(*arguments, status=0, environment=None, **options):
    """Run a command as a process, and check its exit status unless `status` is None."""
    done = subprocess.run(
        [COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (environment or {}),
        timeout=600 if SOAK else 2 * PATIENCE,
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert status in (done.returncode, None), done.stderr + done.stdout
    return done


def run_here(*arguments, status=0, environment=None):
    """Run a command within this process, and return its output, its log and its status as `run` does."""
    command = [COMMAND, *map(str, arguments)]
    with (
        _log_given_back(),
        patch("sys.argv", command),
        patch.dict(os.environ, environment or {}),
        patch.multiple("gc", freeze=_do_nothing, set_threshold=_do_nothing),
        redirect_stdout(io.StringIO()) as output,
        redirect_stderr(io.StringIO()) as log,
    ):
        try:
            main()
            found = 0
        except SystemExit as ending:
            found = ending.code or 0
    assert status in (found, None), log.getvalue() + output.getvalue()
    return subprocess.CompletedProcess(command, found, output.getvalue(), log.getvalue())


@contextmanager
def _log_given_back():
    """Put the log back as it was, because a command takes it for itself."""
    logger = logging.getLogger("jma_ingest")
    level = logger.level
    with patch.multiple(logger, handlers=logger.handlers, propagate=logger.propagate):
        try:
            yield
        finally:
            logger.setLevel(level)


def _do_nothing(*_):
    pass


def start(*arguments, **environment):
    """Start a command as a process, whose log can be read from its `stderr`."""
    command = [COMMAND, *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=os.environ | environment)


def wait_for_line(process, text):
    assert any(text in line for line in process.stderr), f"it ended without saying {text!r}"


def release_in(folder, commit):
    """Unpack an earlier release, and return the environment that runs it, or None if git lacks it."""
    packages = "ingest", "kernels", "config"
    checkout = Path(__file__).parents[1]
    found = subprocess.run(["git", "archive", commit, *packages], capture_output=True, cwd=checkout)
    if found.returncode:
        return None
    subprocess.run(["tar", "-x", "-C", folder], input=found.stdout, check=True)
    compileall.compile_dir(folder, quiet=1)
    return {"PYTHONPATH": os.pathsep.join(str(folder / package) for package in packages)}


def status_report(stores, *flags, status):
    """Return what `status --json` reports, and check that it exits with `status`."""
    return json.loads(run_here("status", "--stores", stores, "--json", *flags, status=status).stdout)


def call(*arguments, status=0):
    """Run a command within this process, and return its output. An error is raised instead of explained."""
    with redirect_stdout(io.StringIO()) as output:
        found = app(list(map(str, arguments)), standalone_mode=False) or 0
    assert status in (found, None), output.getvalue()
    return output.getvalue()


def eventually(condition, explain=lambda: "", interval=0.02, patience=PATIENCE):
    """Wait until `condition()` is true, and return its value. Fail with `explain()` if it never is."""
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting\n{explain()}"
        time.sleep(interval)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def fetch(url, method="GET"):
    """Return the status and the body of the answer to an HTTP request."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, method=method), timeout=60) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read()


class _Watched:
    """What a test can ask of a running daemon. `lines` holds its log, with a dictionary for each line."""

    def __init__(self, work):
        """Start `work` on a thread. It must fill `lines`, and return when the daemon has ended."""
        self.lines = []
        self._thread = threading.Thread(target=work)
        self._thread.start()

    def log(self):
        return "\n".join(line["message"] for line in self.lines)

    def said(self, text):
        return [line for line in self.lines if text in line["message"]]

    def wait_for(self, text, count=1):
        """Wait until `count` lines hold the text, and return the last line that does."""
        eventually(lambda: len(self.said(text)) >= count or not self._thread.is_alive(), self.log)
        assert len(self.said(text)) >= count, self.log()
        return self.said(text)[-1]

    def url(self):
        return self.wait_for("listening on")["message"].split()[-1]


class Daemon(_Watched):
    """`jma-ingest watch` as a process of its own."""

    def __init__(self, *arguments, environment=None, command=(COMMAND,)):
        self.process = subprocess.Popen(
            [*command, "watch", *map(str, arguments), "--log-format", "json"],
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | (environment or {}),
        )
        super().__init__(self._collect)

    def _collect(self):
        with self.process.stderr as lines:
            for line in lines:
                self.lines.append(json.loads(line) if line.endswith("}\n") else {"message": line})

    def reload(self):
        """Send SIGHUP, wait until the daemon has acted on it, and return the line that says how it went."""
        verdicts, starts = len(self.said("reloaded")), len(self.said("watching"))
        self.process.send_signal(signal.SIGHUP)
        verdict = self.wait_for("reloaded", verdicts + 1)["message"]
        if starts and verdict.startswith("reloaded"):
            self.wait_for("watching", starts + 1)
        return verdict

    def stop(self):
        self.process.terminate()
        assert self.finish() == 0, self.log()

    def kill(self):
        self.process.kill()
        self.finish()

    def finish(self):
        """Wait for the process to end, and return its exit status."""
        self._thread.join(PATIENCE)
        return self.process.wait(PATIENCE)


class ThreadDaemon(_Watched):
    """`jma-ingest watch` on a thread of this process. Only one can run at a time.

    Only the main thread may handle signals, so the daemon's handlers are kept aside, and `stop` calls the
    one for SIGTERM. Whatever the product logs from any thread but the test's own counts as the daemon's.
    """

    def __init__(self, *arguments, environment=None):
        self._arguments = ["watch", *map(str, arguments)]
        self._signal_handlers = {}
        self._failure = None
        self._test_thread = threading.get_ident()
        with (
            patch.dict(os.environ, environment or {}),
            patch("signal.signal", self._signal_handlers.__setitem__),
            patch.multiple("gc", freeze=_do_nothing, set_threshold=_do_nothing),
        ):
            super().__init__(self._watch)
            try:
                self.wait_for("watching")
            except AssertionError:
                self.stop()
                raise

    def _watch(self):
        handle = logging.Logger.handle

        def collect(logger, record):
            if logger.name.startswith("jma_ingest") and record.thread != self._test_thread:
                line = {"level": record.levelname.lower(), "message": record.getMessage()}
                self.lines.append(line | getattr(record, "details", {}))
            else:
                handle(logger, record)

        # A handler would not do, because each command that the test runs replaces the log's handlers.
        with patch.object(logging.Logger, "handle", collect):
            try:
                app(self._arguments, standalone_mode=False)
            except Exception as error:
                self._failure = error
                self.lines.append({"message": repr(error)})

    def stop(self):
        """Stop the daemon if it still runs, and raise the error that ended it, if one did."""
        if self._thread.is_alive():
            self._signal_handlers[signal.SIGTERM]()
        self._thread.join(PATIENCE)
        assert not self._thread.is_alive(), self.log()
        if self._failure:
            raise self._failure
