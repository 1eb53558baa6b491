"""Read the names in a folder's HTML listing.

The names are taken from the links, since servers shorten the text that they show.
"""

import logging
from html.parser import HTMLParser
from urllib.parse import unquote, urljoin, urlsplit

from jma_ingest.download.client import Client, FetchError
from jma_ingest.formats.names import is_temporary, parse_name
from jma_ingest.text import counted

_MOST_BYTES = 64 * 2**20
_LONGEST_NAME = 240  # The limit leaves room for what a temporary name adds.

log = logging.getLogger(__name__)


class _Page(HTMLParser):
    """A page is parsed only for its links and its title."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.links: set[str] = set()
        self.title = ""
        self.feed(text)
        self.close()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a" and (link := dict(attrs).get("href")):
            self.links.add(link.strip())

    def handle_data(self, data: str) -> None:
        if self.lasttag == "title":
            self.title += data


def list_deliveries(client: Client, folder: str) -> set[str]:
    """Return the names of the deliveries in a folder of the source.

    Only plain names of files in that very folder are returned, so a link can lead nowhere else.
    """
    address, page = client.persist(folder, lambda: _read(client, folder))
    names = set()
    strays = 0
    for link in page.links:
        name, is_here = _target(address, link)
        if parse_name(name) and not is_temporary(name):
            if is_here and _is_plain(name):
                names.add(name)
            else:
                strays += 1
    if strays:
        log.warning("%s: passed over %s out of the folder", client.url(folder), counted(strays, "link"))
    elif not (names or _is_listing(page.title, folder)):
        raise FetchError(f"the server sent a page that is no listing, titled {page.title.strip()[:80]!r}")
    return names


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
