"""A proxy before the S3 server, which fails chosen requests in the ways that S3 and networks do."""

import http.client
import socket
import threading
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from urllib.parse import unquote, urlsplit

from tests.servers import SECRET


def error(status, code):
    """Return an action that answers with an error. Like S3's own, it echoes what must not reach a log."""
    document = f"<Error><Code>{code}</Code><Message>No.</Message><Token-0>{SECRET}</Token-0></Error>"
    return lambda request: request.answer(status, f'<?xml version="1.0"?>\n{document}'.encode())


def drop(request):
    request.close_connection = True


def lose_answer(request):
    request.forward()
    drop(request)


def cut_answer(request):
    request.answer(*request.forward(), cut=True)


def hang(request):
    request.server.proxy.mended.wait()
    drop(request)


def delete_source(request):
    bucket, _, key = unquote(request.source).lstrip("/").partition("/")
    request.server.proxy.client.delete_object(Bucket=bucket, Key=key)
    relay(request)


def relay(request):
    request.answer(*request.forward())


def _any(request):
    return True


def _copy(request):
    return bool(request.source)


def _conditional(request):
    return request.command == "PUT" and ("If-Match" in request.headers or "If-None-Match" in request.headers)


# Each way to fail has an action, and a test for the requests that it can befall.
WAYS = {
    "InternalError in a 200": (error(200, "InternalError"), _copy),
    "another error in a 200": (error(200, "ServiceUnavailable"), _copy),
    "an empty 200": (lambda request: request.answer(200, b" "), _copy),
    "409": (error(409, "OperationAborted"), _any),
    "400 RequestTimeout": (error(400, "RequestTimeout"), _any),
    "400 ExpiredToken": (error(400, "ExpiredToken"), _any),
    "500": (error(500, "InternalError"), _any),
    "503": (error(503, "SlowDown"), _any),
    "dropped connection": (drop, _any),
    "lost answer": (lose_answer, _any),
    "cut answer": (cut_answer, _any),
    "refused condition": (error(412, "PreconditionFailed"), _conditional),
    "conflicting condition": (error(409, "ConditionalRequestConflict"), _conditional),
    "staged object deleted": (delete_source, lambda request: "/.work/staging/" in request.source),
}


class Proxy:
    """A proxy whose `fault(request)` returns what to do with a request, or None to pass it on."""

    def __init__(self, server):
        self.upstream, self.port = urlsplit(server.environment["AWS_ENDPOINT_URL"]).netloc, 0
        self.client = server.client
        self.page_size = None
        """If set, it shortens listings. That breaks their signature, so it works with moto only."""
        self.mended, self._mutex, self._server = threading.Event(), threading.Lock(), None
        self.mend()
        self.endpoint = f"http://127.0.0.1:{self.port}"

    def mend(self):
        self.fault = lambda request: None
        self.mended.set()
        if self._server is None:
            self._server = _Server(("127.0.0.1", self.port), _Request)
            self._server.proxy, self.port = self, self._server.server_address[1]
            threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def refuse(self):
        """Stop listening until `mend` is called."""
        if server := self._server:
            self._server, self.fault = None, lambda request: drop
            server.shutdown()
            server.server_close()

    def hang(self):
        self.mended.clear()
        self.fault = lambda request: hang

    def fail_once(self, way, number):
        """Fail the request with this number among those that the way can befall.

        Return a list that grows by each request that the way could have befallen.
        """
        (action, befalls), seen = WAYS[way], []

        def fault(request):
            with self._mutex:
                if befalls(request):
                    seen.append(f"{request.command} {request.path}")
                    return action if len(seen) == number + 1 else None
            return None

        self.fault = fault
        return seen

    def close(self):
        self.mended.set()
        self.refuse()


class _Server(ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True
    request_queue_size = socket.SOMAXCONN


class _Request(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.source = self.headers.get("x-amz-copy-source", "")
        (self.server.proxy.fault(self) or relay)(self)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def handle(self):
        with suppress(ConnectionError):  # a client that has given up
            super().handle()

    def upstream(self, method, path, body=None):
        headers = {name: value for name, value in self.headers.items() if name.lower() != "content-length"}
        with closing(http.client.HTTPConnection(self.server.proxy.upstream)) as connection:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.read(), response.getheaders()

    def forward(self):
        path, page_size = self.path, self.server.proxy.page_size
        if page_size and "list-type=" in path:
            path += f"&max-keys={page_size}"
        return self.upstream(self.command, path, self.body)

    def answer(self, status, body, headers=None, cut=False):
        self.send_response_only(status)
        for name, value in [("Content-Length", len(body))] if headers is None else headers:
            if name.lower() != "connection":
                self.send_header(name, value)
        if cut:
            self.send_header("Connection", "close")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if cut else body)

    def log_message(self, *_):
        pass
