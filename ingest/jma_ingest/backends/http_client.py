"""Ask a web server for the files of its stores, try again when that may help, and say why when it cannot.

A consistent read relies on each answer showing the file as it is now. Many caches pass over a request's
`Cache-Control`, and the validators of static servers miss a second change within one second. So each request
also has a query that no cache has seen before, and that a static server ignores.
"""

import json
import logging
import os
import secrets
import ssl
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import lru_cache
from typing import TypeVar
from urllib.parse import quote

import httpx

from jma_config.values import SettingsError, format_duration
from jma_ingest.backends import http_connection as connection
from jma_ingest.backends.base import RefusedError
from jma_ingest.backends.http_location import HttpLocation, Login
from jma_ingest.errors import StorageError
from jma_ingest.tasks import backoff
from jma_ingest.text import printable, shortened

PATIENCE = 20.0
"""A request that fails in a way that may pass is tried again for this many seconds."""
TIMEOUT = httpx.Timeout(30, connect=10, pool=None)
_LIMITS = httpx.Limits(max_connections=16, max_keepalive_connections=16, keepalive_expiry=4)
"""An idle connection is dropped before the 5 s after which uvicorn and Apache would drop it."""
_NO_CACHE = {"Cache-Control": "no-cache, no-store"}
_SECONDS_BETWEEN_WARNINGS = 5
_OLDEST_FRESH_ANSWER = 2
"""A cache may give an answer that it has only just fetched an `Age` of this many seconds."""
_LONGEST_EXPLANATION = 300

Result = TypeVar("Result")

log = logging.getLogger(__name__)


class PassingError(Exception):
    """A request has failed in a way that may pass. `wait` is the seconds that the server asks us to wait."""

    def __init__(self, cause: str, wait: float = 0) -> None:
        super().__init__(cause)
        self.wait = wait


class Client:
    """A client makes the requests to one folder of stores, from any number of threads."""

    def __init__(self, location: HttpLocation) -> None:
        self._shown = location.root
        try:
            self._root = httpx.URL(f"{location.root}/")
            self._login = location.login or _login_for(self._root.host)
        except (httpx.InvalidURL, UnicodeError):
            raise SettingsError(f"{location.root}: the host or the port is not valid") from None
        self._connecting = threading.Lock()
        self._by_process: dict[int, httpx.Client] = {}
        self._has_answered = False
        self._has_warned_of_cache = False
        self._silent_until = 0.0

    def name(self, key: str) -> str:
        """Return the words by which a message names a file."""
        return printable(f"{self._shown}/{key}")

    def get(
        self, key: str, headers: dict[str, str], take: Callable[[httpx.Response], Result]
    ) -> Result | None:
        """Return what `take` makes of the answer, or None if the server says that it has no such file.

        `take` is given a 200, a 206 or a 416 whose body is yet to be read, and may raise PassingError.
        """
        deadline = None
        delays = backoff(0.05, 2)
        while True:
            try:
                return self._get_once(key, headers, take)
            except PassingError as error:
                deadline = deadline or time.monotonic() + PATIENCE
                delay = max(next(delays), error.wait)
                if time.monotonic() + delay > deadline:
                    ending = f"gave up after {format_duration(PATIENCE)}"
                    if error.wait > PATIENCE:
                        ending = f"the server asks us to wait {format_duration(error.wait)}"
                    raise StorageError(f"{self.name(key)}: {error}; {ending}") from None
                if delay > 0.5 and time.monotonic() > self._silent_until:
                    self._silent_until = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
                    log.warning("%s: %s; trying again", self._shown, error)
                time.sleep(delay)

    def _get_once(
        self, key: str, headers: dict[str, str], take: Callable[[httpx.Response], Result]
    ) -> Result | None:
        url = f"{self._root}{quote(key, errors='surrogateescape')}?fresh={secrets.token_hex(8)}"
        try:
            http = self._http()
            request = http.build_request("GET", url, headers=headers | _NO_CACHE)
            with closing(connection.send(http, request, self._move_to_https)) as response:
                self._has_answered = True
                self._warn_if_from_cache(response)
                if response.status_code in (404, 410):
                    _short_body(response)  # Only a connection whose answer has been read can be used again.
                    return None
                self._check(key, response)
                return take(response)
        except connection.OtherServerError as error:
            remedy = "if the store is there and you trust it, give that address"
            raise RefusedError(f"{self.name(key)}: {error}; {remedy}") from None
        except connection.RedirectError as error:
            raise RefusedError(f"{self.name(key)}: {error}") from None
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            raise self._connection_failure(error) from None
        except httpx.ProxyError:
            raise StorageError(f"{self._shown}: the proxy refuses; see HTTPS_PROXY and NO_PROXY") from None
        except httpx.TimeoutException:
            silence = format_duration(TIMEOUT.read or 0)
            raise StorageError(f"{self.name(key)}: the server has sent nothing for {silence}") from None
        except httpx.RequestError:
            raise PassingError("the transfer was cut or garbled") from None
        except (httpx.InvalidURL, UnicodeError):  # httpx lets IDNA's errors through.
            raise RefusedError(f"{self.name(key)}: redirected to something that is no address") from None

    def _http(self) -> httpx.Client:
        """Return this process's connections. A forked process that used its parent's would mix up answers."""
        if os.getpid() not in self._by_process:
            with self._connecting:
                if os.getpid() not in self._by_process:
                    client = connection.new_client(self._login, _LIMITS, TIMEOUT, _certificates)
                    weakref.finalize(self, client.close)
                    self._by_process[os.getpid()] = client
        return self._by_process[os.getpid()]

    def _move_to_https(self, port: int | None) -> None:
        self._root = self._root.copy_with(scheme="https", port=port)

    def _connection_failure(self, error: Exception) -> Exception:
        """Return the error for a failure to connect. Only a server that has answered before is waited for."""
        for cause in _causes(error):
            if isinstance(cause, ssl.SSLCertVerificationError):
                return StorageError(
                    f"{self._shown}: the server's certificate is not trusted ({cause.verify_message}); "
                    "if your own authority issued it, name that one's certificate in SSL_CERT_FILE"
                )
            if isinstance(cause, ssl.SSLError) and not self._has_answered:
                return StorageError(
                    f"{self._shown}: TLS has failed ({cause.reason}); is it an http:// server?"
                )
        failure = f"cannot connect ({error})"
        return PassingError(failure) if self._has_answered else StorageError(f"{self._shown}: {failure}")

    def _check(self, key: str, response: httpx.Response) -> None:
        """Raise the error that a response's status calls for, if any."""
        code = response.status_code
        if code in (200, 206, 416):
            return
        cause = connection.status_of(response) + _explanation(response)
        if code in (408, 429, 500, 502, 503, 504):
            raise PassingError(cause, connection.retry_after(response))
        if code == 401 and self._login:
            cause += "; the user name or password is wrong"
        elif code == 401:
            cause += f"; add `machine {self._root.host} login USER password PASSWORD` to ~/.netrc"
        elif code == 403:
            cause += "; ask whoever runs the server for access"
        raise (RefusedError if code in (401, 403) else StorageError)(f"{self.name(key)}: {cause}")

    def _warn_if_from_cache(self, response: httpx.Response) -> None:
        age = response.headers.get("Age", "")[:9]
        if age.isdecimal() and int(age) > _OLDEST_FRESH_ANSWER and not self._has_warned_of_cache:
            self._has_warned_of_cache = True
            log.warning(
                "%s: a cache answers with copies that are %s old, so a store that changes may be read "
                "wrongly; ask whoever runs the server to turn it off for the stores",
                self._shown,
                format_duration(int(age)),
            )


def _certificates() -> ssl.SSLContext:
    """Return the trusted certificates. Loading them anew would take longer than opening a store does."""
    return _certificates_in(os.environ.get("SSL_CERT_FILE"), os.environ.get("SSL_CERT_DIR"))


@lru_cache(maxsize=2)
def _certificates_in(_file: str | None, _folder: str | None) -> ssl.SSLContext:
    return httpx.create_ssl_context()  # It reads those two variables itself.


def _login_for(host: str) -> Login | None:
    user, password = connection.login_from_netrc(host)
    return (os.fsencode(user), os.fsencode(password)) if user or password else None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _short_body(response: httpx.Response) -> bytes:
    """Return the body of an error, or no bytes if it is long."""
    body = b""
    for piece in response.iter_raw():
        body += piece
        if len(body) > 2**16:
            return b""
    return body


def _explanation(response: httpx.Response) -> str:
    """Return the sentence with which `serve` explains an error, in brackets, or "" if there is none."""
    with suppress(ValueError, KeyError, TypeError):
        return f" ({printable(shortened(json.loads(_short_body(response))['error'], _LONGEST_EXPLANATION))})"
    return ""
