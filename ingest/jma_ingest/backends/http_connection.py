"""Every HTTP client of ours treats certificates, proxies, logins and redirects in the way that is set here.

httpx reads the proxies and the certificates from the environment. The texts of its errors may quote a header
or the address of a proxy, so they are not passed on unless they are known to hold no password.
"""

import logging
import netrc
import os
import ssl
from collections.abc import Callable
from datetime import UTC
from email.utils import parsedate_to_datetime
from http.cookiejar import Cookie, CookieJar, DefaultCookiePolicy
from pathlib import Path
from time import time
from typing import Any

import httpx

from jma_config.values import SettingsError
from jma_ingest.backends.http_location import Login
from jma_ingest.version import release

_MOST_REDIRECTS = 5

log = logging.getLogger(__name__)


class RedirectError(Exception):
    """A redirect is not followed."""


class OtherServerError(RedirectError):
    """A redirect leads to another server, which the user may trust although we cannot."""


class _AsciiCookies(DefaultCookiePolicy):
    """Cookies that are not ASCII are refused, because httpx could not build a request with them."""

    def set_ok(self, cookie: Cookie, request: Any) -> bool:
        return f"{cookie.name}{cookie.value}".isascii() and super().set_ok(cookie, request)


def new_client(
    login: Login | None,
    limits: httpx.Limits,
    timeout: httpx.Timeout,
    certificates: Callable[[], ssl.SSLContext] = httpx.create_ssl_context,
) -> httpx.Client:
    """Return a client that asks for files as they are, without compression, and follows no redirect."""
    try:
        return httpx.Client(
            auth=login,
            cookies=CookieJar(_AsciiCookies()),
            headers={"User-Agent": f"jma-ingest/{release()}", "Accept-Encoding": "identity"},
            limits=limits,
            timeout=timeout,
            verify=certificates(),
        )
    except (ValueError, ImportError, OSError, httpx.InvalidURL):
        raise SettingsError(
            "cannot use the proxy or the certificates that the environment names; "
            "see HTTP_PROXY, HTTPS_PROXY, ALL_PROXY and SSL_CERT_FILE"
        ) from None


def login_from_netrc(host: str) -> tuple[str, str]:
    """Return the user name and password that .netrc has for a host, or two empty strings.

    A `default` entry is passed over, because it would go to a public archive in the clear.
    """
    path = Path(os.environ.get("NETRC") or os.path.expanduser("~/.netrc"))
    try:
        user, _, password = netrc.netrc(path).hosts.get(host, ("", "", ""))
    except FileNotFoundError:
        return "", ""
    except (OSError, UnicodeError, netrc.NetrcParseError) as error:
        # A syntax error's own text is left out, because it quotes the file.
        cause = error.strerror if isinstance(error, OSError) else "bad syntax"
        log.warning("%s: %s; going on without it", path, cause)
        return "", ""
    return user, password


def send(
    http: httpx.Client, request: httpx.Request, on_https: Callable[[int | None], None]
) -> httpx.Response:
    """Send a request, and return the response with its body yet to be read.

    Redirects are followed only within the server, or from its HTTP to its HTTPS. In that case `on_https` is
    told the new port, so that later requests can go there at once. Any other redirect raises RedirectError.
    """
    for _ in range(_MOST_REDIRECTS + 1):
        response = http.send(request, stream=True)
        if response.next_request is None:
            return response
        response.close()
        here, there = request.url, response.next_request.url
        if there.host == here.host and (here.scheme, there.scheme) == ("http", "https"):
            on_https(there.port)
        elif (there.scheme, there.netloc) != (here.scheme, here.netloc):
            raise OtherServerError(f"redirected to another server, {there.scheme}://{there.netloc.decode()}")
        request = response.next_request
    raise RedirectError("too many redirects")


def status_of(response: httpx.Response) -> str:
    """Return words such as "HTTP 403 Forbidden". They are ours, and not the server's."""
    return f"HTTP {response.status_code} {httpx.codes.get_reason_phrase(response.status_code)}".strip()


def header_time(response: httpx.Response, header: str) -> int | None:
    """Return the time that a header gives, or None if it is absent or is no date."""
    try:
        moment = parsedate_to_datetime(response.headers.get(header, ""))
        return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    except (ValueError, OverflowError):
        return None


def retry_after(response: httpx.Response) -> float:
    """Return the seconds for which the server asks us to wait, or 0. It may give a number or a date."""
    text = response.headers.get("Retry-After", "")
    if text.isdecimal():
        return int(text[:9])
    until = header_time(response, "Retry-After")
    if not until:
        return 0
    now = header_time(response, "Date") or int(time())  # Prefer the server's clock, as ours may differ.
    return max(0, until - now)
