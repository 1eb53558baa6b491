"""The HTTP client is polite: it uses one connection, pauses between requests, and never asks another host.

Failures are sorted by what to do next. A `TransientError` is tried again after a growing delay. If the tries
run out, it becomes a `FetchError`, which costs one file, or an `UnavailableError`, which ends the round.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from time import monotonic, sleep
from typing import TypeVar
from urllib.parse import quote

import httpx

from jma_config.values import format_duration
from jma_ingest.backends import http_connection as connection
from jma_ingest.download.arguments import ArgumentNames
from jma_ingest.download.origin import Origin
from jma_ingest.errors import UnavailableError
from jma_ingest.tasks import backoff

_TRIES = 6
_MOST_FAILURES_IN_A_ROW = 3
_TIMEOUT = httpx.Timeout(60, connect=15)
_LONGEST_WAIT = 3600  # We give up on a server that asks us to wait for more seconds than this.

Result = TypeVar("Result")
log = logging.getLogger(__name__)


class FetchError(Exception):
    """One file or listing cannot be had. The others may be."""


class MissingError(FetchError):
    """The server says that it has no such file or folder."""


class TransientError(Exception):
    """A request failed in a way that is worth another try.

    `wait` is the seconds for which the server asks us to wait. `whole_source` says that any other request
    would fail too.
    """

    def __init__(self, cause: str, *, wait: float = 0, whole_source: bool = False) -> None:
        super().__init__(cause)
        self.wait = wait
        self.whole_source = whole_source


class Client:
    """A client makes the requests to one source. Its paths are relative to the root, and not yet quoted."""

    def __init__(self, origin: Origin, pause: float, names: ArgumentNames) -> None:
        self._names = names
        self._root = origin.root
        self._pause = pause
        self._not_before = 0.0
        self._failures_in_a_row = 0
        self._http = connection.new_client(origin.credentials, httpx.Limits(max_connections=1), _TIMEOUT)

    def close(self) -> None:
        self._http.close()

    def url(self, path: str) -> str:
        return f"{self._root}{quote(path)}"

    def hold_off(self, seconds: float) -> None:
        """Make the next request wait for at least this long."""
        self._not_before = max(self._not_before, monotonic() + seconds)

    def persist(
        self, path: str, attempt: Callable[[], Result], gained: Callable[[], int] = lambda: 0
    ) -> Result:
        """Call `attempt` until it works or the tries run out, and return its result.

        `gained` tells how many bytes have been received. A try that gets further than any before it starts
        the count of tries again, so that a transfer that is often cut still ends.
        """
        tries = 0
        delays = backoff(2, 60)
        most_gained = gained()
        while True:
            try:
                result = attempt()
            except TransientError as error:
                if gained() > most_gained:
                    tries = 0
                    delays = backoff(2, 60)
                    most_gained = gained()
                tries += 1
                if tries == _TRIES or error.wait > _LONGEST_WAIT:
                    raise self._give_up(path, error) from None
                wait = max(next(delays), error.wait, self._pause)
                log.warning("%s: %s; trying again in %s", self.url(path), error, format_duration(wait))
                self._not_before = monotonic() + wait
            else:
                self._failures_in_a_row = 0
                return result

    def _give_up(self, path: str, error: TransientError) -> Exception:
        """Count a failure, and return an error that gives up either this path or the whole source."""
        self._failures_in_a_row += 1
        if error.wait:
            asked = f"the server asks us to wait {format_duration(error.wait)}"
            return UnavailableError(f"{self.url(path)}: {error}; {asked}", error.wait)
        if error.whole_source or self._failures_in_a_row >= _MOST_FAILURES_IN_A_ROW:
            return UnavailableError(f"{self.url(path)}: {error}")
        return FetchError(f"{error}, after {_TRIES} tries")

    @contextmanager
    def request(
        self, method: str, path: str, headers: dict[str, str] | None = None
    ) -> Iterator[httpx.Response]:
        """Wait for the pause to end, make a request, and yield the response with its body yet to be read.

        The response is a success or a 416, which refuses a range. Any other status is raised as an error.
        """
        sleep(max(0.0, self._not_before - monotonic()))
        try:
            request = self._http.build_request(method, self.url(path), headers=headers)
            with closing(connection.send(self._http, request, self._move_to_https)) as response:
                self._check(response)
                yield response
        except connection.OtherServerError as error:
            raise FetchError(f"{error}; if you trust it, give its root as {self._names.source}") from None
        except connection.RedirectError as error:
            raise FetchError(str(error)) from None
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
            raise TransientError(f"cannot connect ({error})", whole_source=True) from None
        except httpx.TimeoutException:
            raise TransientError("the server has gone silent") from None
        except httpx.RequestError:  # Its text is left out, because it may quote a header.
            raise TransientError("the transfer was cut or garbled") from None
        except (httpx.InvalidURL, UnicodeError):  # httpx lets IDNA's errors through.
            raise FetchError("redirected to something that is no address") from None
        finally:
            self._not_before = monotonic() + self._pause

    def _move_to_https(self, port: int | None) -> None:
        self._root = self._root.copy_with(scheme="https", port=port)

    def _check(self, response: httpx.Response) -> None:
        """Raise the error that a response's status calls for, if any."""
        code = response.status_code
        cause = connection.status_of(response)
        if code in (404, 410):
            raise MissingError(cause)
        if code == 401:
            remedy = (
                "the user name or password is wrong"
                if self._http.auth
                else "put a user name and password in .netrc, or in `user_env` and `password_env`"
            )
            raise UnavailableError(f"{self._root}: {cause}; {remedy}")
        if code in (408, 429) or code >= 500:
            raise TransientError(cause, wait=connection.retry_after(response), whole_source=code == 429)
        if code not in (200, 206, 416):
            raise FetchError(cause)
