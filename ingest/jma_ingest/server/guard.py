"""Check the name by which a request reaches the server, and tell browsers what its answers may do."""

import ipaddress
import re
import socket
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from jma_config.serving import Serving
from jma_config.values import host_and_port
from jma_ingest.server.refusals import refusal


class Guard:
    """The guard stands in front of the whole app, so that even a failure gets the headers."""

    def __init__(self, app: ASGIApp, serving: Serving) -> None:
        self._app = app
        own_names = "localhost", socket.gethostname(), host_and_port(serving.listen)[0]
        self._names = {*(name.lower() for name in own_names), *serving.hosts}
        headers = {
            "content-security-policy": _content_security_policy(serving.base_map),
            "x-content-type-options": "nosniff",
            "referrer-policy": "strict-origin",
        }
        self._headers = [(name.encode(), value.encode()) for name, value in headers.items()]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message = {**message, "headers": [*message.get("headers", ()), *self._headers]}
            await send(message)

        app = self._app
        host = re.sub(r":\d*$", "", Headers(scope=scope).get("host", "localhost")).lower().removesuffix(".")
        # Another site can point a name of its own at this machine, and a browser would then let it read the
        # stores. No site can do that with a bare IP address.
        if host not in self._names and not _is_ip_address(host):
            app = refusal(
                400, f"this server does not answer to the name {host!r}; add it to `hosts` in [serve]"
            )
        await app(scope, receive, send_with_headers)


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return False
    return True


def _content_security_policy(base_map: str | None) -> str:
    images = "'self' data: blob:"
    if base_map:
        address = urlsplit(base_map)
        images += f" {address.scheme}://{address.netloc}"
    return (
        f"default-src 'none'; script-src 'self'; style-src 'self'; img-src {images}; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
