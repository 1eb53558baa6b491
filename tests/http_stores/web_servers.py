"""Static web servers on loopback: nginx, Python's own, and one that a test can make misbehave."""

import base64
import hashlib
import re
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote, unquote

from tests.processes import eventually, free_port

USER, PASSWORD = "forecaster", "p@ss/w0rd:雨"
LOGIN = f"{USER}:{quote(PASSWORD, safe='')}"
"""This is the login as it is written in an address."""


def with_login(url, login=LOGIN):
    return url.replace("://", f"://{login}@")


def shows_password(text):
    return "w0rd" in text


@contextmanager
def _listening(command, port):
    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: process.poll() is not None or listens())
            assert process.poll() is None
            yield
        finally:
            process.terminate()


@contextmanager
def nginx(program, folder, directives, certificate=None):
    """Run nginx with these directives in its one server, and yield its address without a slash at the end.

    `certificate` is what `self_signed` returns. The file `users` in the folder has USER and PASSWORD.
    """
    port = free_port()
    folder.mkdir(exist_ok=True)
    digest = base64.b64encode(hashlib.sha1(PASSWORD.encode()).digest()).decode()
    (folder / "users").write_text(f"{USER}:{{SHA}}{digest}\n")
    tls = f" ssl; ssl_certificate {certificate}; ssl_certificate_key {certificate}.key" if certificate else ""
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid nginx.pid;
        events {{}}
        http {{
            types {{ text/html html; application/json json; }}
            access_log access.log;
            {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            proxy_cache_path cache keys_zone=cache:1m;
            server {{ listen 127.0.0.1:{port}{tls}; {directives} }}
        }}
    """)
    with _listening([program, "-p", folder, "-c", "nginx.conf", "-e", "error.log"], port):
        yield f"{'https' if certificate else 'http'}://127.0.0.1:{port}"


def self_signed(openssl, folder):
    """Return the path of a new certificate for 127.0.0.1. Its key has `.key` added to that path."""
    certificate = folder / "certificate.pem"
    request = "req -x509 -newkey ed25519 -nodes -subj /CN=stores -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [openssl, *request.split(), "-keyout", f"{certificate}.key", "-out", certificate],
        check=True,
        capture_output=True,
    )
    return certificate


@contextmanager
def python_http_server(root):
    port = free_port()
    with _listening([sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", root, port], port):
        yield f"http://127.0.0.1:{port}"


class _Request(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self):
        self.key = unquote(self.path.partition("?")[0]).removeprefix("/")
        self.server.requests.append(self.key)
        self.server.client_ports.add(self.client_address[1])
        if not self.server.intercept(self):
            self.send_file()

    def send_file(self, **headers):
        try:
            content = (self.server.root / self.key).read_bytes()
        except OSError:
            return self.answer(404)
        if not (asked := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))):
            return self.answer(200, content, Accept_Ranges="bytes", **headers)
        start = int(asked[1]) if asked[1] else max(len(content) - int(asked[2]), 0)
        part = content[start : int(asked[2]) + 1 if asked[1] else None]
        if not part:
            return self.answer(416)
        given = f"bytes {start}-{start + len(part) - 1}/{len(content)}"
        return self.answer(206, part, **{"Content_Range": given} | headers)

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        self.wfile.write(body)
        return True

    def hang_up(self):
        self.close_connection = True
        return True

    def log_message(self, *_):
        pass


class ScriptedServer(ThreadingHTTPServer):
    """A static server with ranges, on a thread of this process.

    `intercept` sees each request first, and returns a true value if it has answered it.
    """

    request_queue_size = 64

    def __init__(self, root):
        super().__init__(("127.0.0.1", 0), _Request)
        self.root = root
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.intercept = lambda request: False
        self.requests, self.client_ports = [], set()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
