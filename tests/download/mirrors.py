"""Mirrors of the public archive, on loopback."""

import os
import socket
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

from tests import small
from tests.deliveries import named, write
from tests.processes import eventually, free_port

RADAR_FOLDER, MODEL_FOLDER = "jma-radar/synthetic/original", "gpv/original"
TAR = "RDR_JMAGPV__grib2.tar"
DAY = "2024-01-10"
"""The small frames 0 to 71 fall on this day."""
MODIFIED = 1_705_000_000


def publish(root, time, tail, content, folder=RADAR_FOLDER, modified=MODIFIED):
    return write(Path(root, folder, f"{time:%Y/%m/%d}", named(time, tail)), content, modified)


def publish_tars(root, *steps):
    return [publish(root, small.frame_time(step), TAR, small.tar_bytes(step)) for step in steps]


class Request(NamedTuple):
    method: str
    path: str
    headers: dict


class _Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(Request(self.command, self.path, dict(self.headers)))
        script = next((acts for end, acts in self.server.scripts.items() if self.path.endswith(end)), [])
        if script:
            script.pop(0)(self)
        else:
            getattr(SimpleHTTPRequestHandler, f"do_{self.command}")(self)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


class PythonServer(ThreadingHTTPServer):
    """Python's own file server, which ignores the Range header.

    `scripts` maps the ending of a path to the answers that the first requests for it get.
    """

    def __init__(self, root, tls=None):
        super().__init__(("127.0.0.1", 0), partial(_Handler, directory=root))
        self.requests, self.scripts = [], {}
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}/"
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def downloads(self):
        paths = [request.path for request in self.requests if request.method == "GET"]
        return [path.rpartition("/")[2] for path in paths if not path.endswith("/")]


def answer(status=200, body=b"", **headers):
    """Return one answer for a server's script. A header that is None is left out."""

    def act(handler):
        handler.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            if value is not None:
                handler.send_header(name.replace("_", "-"), str(value))
        handler.end_headers()
        handler.wfile.write(body)

    return act


class Apache:
    """Apache with the listings of a usual installation, whose link texts are cut short."""

    def __init__(self, program, root, folder, extra=""):
        port, self._log = free_port(), folder / "access.log"
        self.url = f"http://127.0.0.1:{port}/"
        modules = "mpm_event authz_core authz_user authn_core authn_file auth_basic dir autoindex".split()  # noqa: SIM905
        loads = "\n".join(
            f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so" for name in modules
        )
        (folder / "httpd.conf").write_text(f"""
            {loads}
            ServerName 127.0.0.1
            Listen 127.0.0.1:{port}
            {"User nobody" if os.getuid() == 0 else ""}
            {"Group nogroup" if os.getuid() == 0 else ""}
            PidFile {folder}/httpd.pid
            ErrorLog {folder}/error.log
            CustomLog {self._log} "%>s %B %{{remote}}p %U"
            DocumentRoot {root}
            IndexOptions FancyIndexing HTMLTable
            <Directory {root}>
                Options Indexes
                {extra}
            </Directory>
        """)
        command = [program, "-d", folder, "-f", "httpd.conf", "-D", "FOREGROUND"]
        self._process = subprocess.Popen(command, start_new_session=True)  # it signals its whole group
        eventually(lambda: self._process.poll() is not None or _listens(port))
        assert self._process.poll() is None

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def requests(self, count):
        """Wait for that many requests, and return the status, bytes, client's port and path of each."""
        eventually(lambda: self._log.read_text().count("\n") >= count, self._log.read_text)
        return [line.split() for line in self._log.read_text().splitlines()]


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
