"""The product as real processes."""

import compileall
import io
import json
import os
import socket
import subprocess
import threading
import time
import urllib.error
import urllib.request
from contextlib import redirect_stdout
from pathlib import Path

from jma_ingest.cli import app
from tests.deliveries import COMMAND

SOAK = bool(os.environ.get("SOAK"))
PATIENCE = 90
FIRST_RELEASE, SECOND_RELEASE = "38e9b6e", "f24826c"


def run(*arguments, status=0, environment=None, **options):
    command, environment = [COMMAND, *map(str, arguments)], os.environ | (environment or {})
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        env=environment,
        timeout=600 if SOAK else 2 * PATIENCE,
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert status in (done.returncode, None), done.stderr + done.stdout
    return done


def start(*arguments, **environment):
    command = [COMMAND, *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=os.environ | environment)


def wait_for_line(process, text):
    assert any(text in line for line in process.stderr), f"it ended without saying {text!r}"


def release_in(folder, commit):
    """The environment in which our command is that of an earlier release; None if the history lacks it."""
    packages, checkout = ("ingest", "kernels", "config"), Path(__file__).parents[1]
    found = subprocess.run(["git", "archive", commit, *packages], capture_output=True, cwd=checkout)
    if found.returncode:
        return None
    subprocess.run(["tar", "-x", "-C", folder], input=found.stdout, check=True)
    compileall.compile_dir(folder, quiet=1)
    return {"PYTHONPATH": os.pathsep.join(str(folder / package) for package in packages)}


def status(stores, *flags, code):
    return json.loads(run("status", "--stores", stores, "--json", *flags, status=code).stdout)


def call(*arguments, status=0):
    """A command's output, from within this process: for tests that run it hundreds of times."""
    with redirect_stdout(io.StringIO()) as output:
        found = app(list(map(str, arguments)), standalone_mode=False) or 0
    assert status in (found, None), output.getvalue()
    return output.getvalue()


def eventually(condition, explain=lambda: "", interval=0.02, patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting\n{explain()}"
        time.sleep(interval)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def fetch(url, method="GET"):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, method=method), timeout=60) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read()


class Daemon:
    def __init__(self, *arguments, environment=None, command=(COMMAND,)):
        self.lines = []
        self.process = subprocess.Popen(
            [*command, "watch", *map(str, arguments), "--log-format", "json"],
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | (environment or {}),
        )
        self._reader = threading.Thread(target=self._collect)
        self._reader.start()

    def _collect(self):
        with self.process.stderr as lines:
            for line in lines:
                self.lines.append(json.loads(line) if line.endswith("}\n") else {"message": line})

    def log(self):
        return "\n".join(line["message"] for line in self.lines)

    def said(self, text):
        return [line for line in self.lines if text in line["message"]]

    def wait_for(self, text, count=1):
        eventually(lambda: len(self.said(text)) >= count or not self._reader.is_alive(), self.log)
        assert len(self.said(text)) >= count, self.log()
        return self.said(text)[-1]

    def url(self):
        return self.wait_for("listening on")["message"].split()[-1]

    def stop(self):
        self.process.terminate()
        assert self.finish() == 0, self.log()

    def kill(self):
        self.process.kill()
        self.finish()

    def finish(self):
        self._reader.join(PATIENCE)
        return self.process.wait(PATIENCE)
