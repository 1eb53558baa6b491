"""Split the `http://` or `https://` address of a store, and keep its password out of all that is shown.

Every read of a local store passes through here too, so this module does not import httpx.
"""

import re
from dataclasses import dataclass, field
from urllib.parse import quote, unquote, unquote_to_bytes, urlsplit

from jma_config.values import SettingsError
from jma_ingest.text import printable

Login = tuple[bytes, bytes]
"""A login is a user name and a password."""

_SCHEME = r"\s*https?:/+"
_KEPT_IN_A_PATH = "/%!$&'()*+,;=:~"


@dataclass(frozen=True)
class HttpLocation:
    """A location is a folder of stores on a web server."""

    root: str
    """The root is percent-encoded, and has neither a login nor a slash at its end, so it can be shown."""
    login: Login | None = field(default=None, repr=False)

    def with_login(self) -> str:
        """Return the root with the login that was written in it. This must never be shown."""
        if self.login is None:
            return self.root
        user, password = (quote(part, safe="") for part in self.login)
        return self.root.replace("://", f"://{user}:{password}@", 1)


def is_meant_for_http(location: str) -> bool:
    """Say whether a location starts like a web address, even if `pathlib` has left it only one slash."""
    return bool(re.match(_SCHEME, location, re.IGNORECASE))


def without_login(location: str) -> str:
    """Return a location as it may be shown. All up to the last @ is dropped, so a bad address is safe too."""
    return re.sub(rf"^({_SCHEME}).*@", r"\1", location, flags=re.IGNORECASE | re.DOTALL)


def parse_store_address(address: str) -> tuple[HttpLocation, str]:
    """Return the folder of stores that a store's address lies in, and the store's own folder within that.

    Raise SettingsError if the address cannot be used as it is written.
    """
    if obstacle := _obstacle_in(address):
        raise SettingsError(f"{printable(without_login(address))}: {obstacle}")
    parts = urlsplit(address.strip())
    parent, _, name = quote(parts.path.rstrip("/"), _KEPT_IN_A_PATH).rpartition("/")
    if not name:
        raise no_such_address(address)
    folder = unquote(name, errors="surrogateescape")
    if parent.endswith("/test"):
        parent, folder = parent.removesuffix("/test"), f"test/{folder}"
    login = None
    if parts.username or parts.password:
        login = unquote_to_bytes(parts.username or ""), unquote_to_bytes(parts.password or "")
    return HttpLocation(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parent}", login), folder


def no_such_address(address: str) -> SettingsError:
    """Return the error for an address at which a server has no store."""
    remedy = "give the address of a .zarr folder, which `serve` has under /stores/"
    return SettingsError(f"{printable(without_login(address))}: no such store; {remedy}")


def _obstacle_in(address: str) -> str | None:
    """Return what is wrong with an address, in words that quote no part of it."""
    if not address.isprintable():
        return "an address cannot have a control character, or bytes that are not text"
    found = re.fullmatch(r"https?://[^/?#]+(?P<rest>.*)", address.strip(), re.IGNORECASE)
    if not found:
        return "write an address as http://host/path/NAME.zarr, and in Python as a text and not a Path"
    if "@" in found["rest"]:
        return "write /, ? and # in a password as %2F, %3F and %23, and @ in a path as %40"
    if {"?", "#"} & set(found["rest"]):
        return "the address of a store cannot have a ? or a #; in a name, write them as %3F and %23"
    try:
        parts = urlsplit(address.strip())
        if parts.hostname and parts.hostname.encode("idna") and parts.port != 0:
            return None
    except ValueError:
        pass
    return "the host or the port is not valid"
