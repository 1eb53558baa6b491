"""Read the names in a folder's HTML listing, and what it shows of each file's size and time.

The names are taken from the links, since servers shorten the text that they show.
"""

import logging
import re
from html.parser import HTMLParser
from typing import NamedTuple, Self
from urllib.parse import unquote, urljoin, urlsplit

from jma_ingest.download.client import Client, FetchError
from jma_ingest.formats.names import is_temporary, parse_name
from jma_ingest.text import counted

_MOST_BYTES = 64 * 2**20
_LONGEST_NAME = 240  # The limit leaves room for what a temporary name adds.
_LONGEST_ROW = 500
_TIME_AND_SIZE = re.compile(
    r"\b\d\d:(?P<minute>\d\d)(?::\d\d)?\s+(?P<size>\d{1,18}(?P<tenths>\.\d)?)(?P<unit>[KMG]?)(?!\S)", re.ASCII
)
"""Apache writes a row as `2024-07-01 11:30  30K`, and nginx as `01-Jul-2024 11:30  30543`."""
_UNITS = {"K": 2**10, "M": 2**20, "G": 2**30}

log = logging.getLogger(__name__)


class Row(NamedTuple):
    """A row is what a listing shows after a file's link. It is only a hint, and may be empty."""

    least_size: int | None = None
    """The file has at least this many bytes, however the size that is shown was rounded."""
    minute: int | None = None
    """The file was last changed this many minutes past some hour."""

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _TIME_AND_SIZE.search(text)
        if match is None:
            return cls()
        size = float(match["size"])
        if match["unit"]:
            last_digit = 0.1 if match["tenths"] else 1
            size = (size - last_digit) * _UNITS[match["unit"]]
        return cls(int(size), int(match["minute"]))


class _Page(HTMLParser):
    """A page is parsed only for its title, its links and the text that follows each link."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.links: dict[str, str] = {}
        self.title = ""
        self._last_link: str | None = None
        self.feed(text)
        self.close()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a" and (link := dict(attrs).get("href")):
            self._last_link = link.strip()
            self.links[self._last_link] = ""
        elif tag == "tr":
            self._last_link = None

    def handle_data(self, data: str) -> None:
        if self.lasttag == "title":
            self.title += data
        elif self._last_link is not None:
            self.links[self._last_link] = f"{self.links[self._last_link]} {data}"[:_LONGEST_ROW]


def list_deliveries(client: Client, folder: str) -> dict[str, Row]:
    """Return the names of the deliveries in a folder of the source, each with its row.

    Only plain names of files in that very folder are returned, so a link can lead nowhere else.
    """
    address, page = client.persist(folder, lambda: _read(client, folder))
    rows = {}
    strays = 0
    for link, text in page.links.items():
        name, is_here = _target(address, link)
        if parse_name(name) and not is_temporary(name):
            if is_here and _is_plain(name):
                rows[name] = Row.parse(text)
            else:
                strays += 1
    if strays:
        log.warning("%s: passed over %s out of the folder", client.url(folder), counted(strays, "link"))
    elif not (rows or _is_listing(page.title, folder)):
        raise FetchError(f"the server sent a page that is no listing, titled {page.title.strip()[:80]!r}")
    return rows


def _read(client: Client, folder: str) -> tuple[str, _Page]:
    """Fetch a folder's listing, and return its address after any redirects together with the page."""
    with client.request("GET", folder) as response:
        body = bytearray()
        for piece in response.iter_bytes():
            body += piece
            if len(body) > _MOST_BYTES:
                raise FetchError(f"the listing is larger than {_MOST_BYTES >> 20} MiB")
    try:
        return str(response.url), _Page(body.decode(errors="replace"))
    except AssertionError:  # The parser raises it for a broken declaration.
        raise FetchError("the listing is not HTML") from None


def _target(address: str, link: str) -> tuple[str, bool]:
    """Return the name that a link ends in, and whether the link stays in the listing's folder."""
    try:
        here, there = urlsplit(urljoin(address, ".")), urlsplit(urljoin(address, link))
    except ValueError:
        return "", False
    folder, _, name = there.path.rpartition("/")
    is_here = there.netloc == here.netloc and unquote(f"{folder}/") == unquote(here.path)
    return unquote(name), is_here


def _is_plain(name: str) -> bool:
    """Say whether a name is safe to give to a local file."""
    if "/" in name or "\\" in name:
        return False
    return name.isascii() and name.isprintable() and len(name) <= _LONGEST_NAME


def _is_listing(title: str, folder: str) -> bool:
    """Tell by its title an empty folder's listing from an error page that came with status 200."""
    signs = ["index of", "listing"]
    if folder_name := folder.lower().strip("/"):
        signs.append(folder_name)
    return any(sign in title.lower() for sign in signs)
