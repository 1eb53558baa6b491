"""Run `jma-ingest serve` as a process, and ask it things."""

import json
import os
import subprocess
import threading
from contextlib import contextmanager

import httpx

from tests.deliveries import COMMAND
from tests.processes import PATIENCE, eventually


class Server:
    """A running server. `url` ends with a slash, and `log()` gives all that it has said."""

    def __init__(self, arguments, environment=None, command=(COMMAND,)):
        self.process = subprocess.Popen(
            [*command, "serve", *map(str, arguments)],
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | (environment or {}),
        )
        self._lines = []
        self._collector = threading.Thread(target=self._collect)
        self._collector.start()
        eventually(lambda: "listening on" in self.log() or not self._collector.is_alive(), self.log)
        assert "listening on" in self.log(), self.log()
        self.url = self.log().partition("listening on ")[2].split()[0]
        self.client = httpx.Client(base_url=self.url, timeout=PATIENCE, trust_env=False)

    def _collect(self):
        with self.process.stderr as lines:
            for line in lines:
                self._lines.append(line)

    def log(self):
        return "".join(self._lines)

    def get(self, path, *, headers=None, **parameters):
        return self.client.get(path, params=parameters or None, headers=headers)

    def json(self, path, *, status=200, **parameters):
        answer = self.get(path, **parameters)
        assert answer.status_code == status, answer.text + self.log()
        return answer.json()

    def refusal(self, path, status, **parameters):
        """Check that a request is refused with this status, and return the reason."""
        return self.json(path, status=status, **parameters)["error"]

    @contextmanager
    def events(self, headers=None, **parameters):
        """Open a stream, and yield an iterator of its messages. Each is a dict, with its `data` parsed."""
        with self.client.stream("GET", "api/events", params=parameters, headers=headers) as answer:
            assert answer.status_code == 200, answer.read()
            yield messages_in(answer.iter_lines())

    def stop(self):
        """Stop the server if it still runs, and check that it ends well and has had no failure."""
        self.client.close()
        if self.process.poll() is None:
            self.process.terminate()
            assert self.process.wait(PATIENCE) == 0, self.log()
        self._collector.join(PATIENCE)
        assert "Traceback" not in self.log(), self.log()


def messages_in(lines):
    message = {}
    for line in lines:
        if line:
            field, _, value = line.partition(": ")
            message[field] = json.loads(value) if field == "data" else value
        else:
            yield message
            message = {}


@contextmanager
def served(stores, *flags, **options):
    """Serve a folder of stores on a free port, unless the flags give one."""
    listen = () if "--listen" in flags else ("--listen", "127.0.0.1:0")
    server = Server(["--stores", stores, *listen, *flags], **options)
    try:
        yield server
    finally:
        server.stop()
