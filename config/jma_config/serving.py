"""The table `[serve]` has the settings of the `serve` command."""

import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from jma_config.values import Model, parse_address, usable_cores

_HOST = r"[A-Za-z0-9_-]+(?:\.[A-Za-z0-9_-]+)*"
_PORT = r"(?::\d{1,5})?"


def _host_name(name: str) -> str:
    if not re.fullmatch(_HOST, name):
        raise ValueError("give a name such as maps.example.org, without a scheme or a port")
    return name.lower()


def _origin(origin: str) -> str:
    if origin != "*" and not re.fullmatch(rf"https?://{_HOST}{_PORT}/?", origin):
        raise ValueError('give an origin such as https://maps.example.org, without a path, or else "*"')
    return origin.rstrip("/").lower()


def _tile_address(address: str) -> str:
    has_host = re.fullmatch(rf"https?://{_HOST}{_PORT}/\S+", address)
    if not has_host or sorted(re.findall(r"\{(.*?)\}", address)) != ["x", "y", "z"]:
        raise ValueError("give an address such as https://maps.example.org/{z}/{x}/{y}.png")
    return address


class Serving(Model):
    """The server's settings say where it listens, what it shows, and how much a visitor may ask of it."""

    listen: Annotated[str, BeforeValidator(parse_address)] = "127.0.0.1:8750"
    """The address to listen on, as `HOST:PORT`. With `PORT` alone, only this machine can connect."""
    shapes: Annotated[Path, AfterValidator(Path.expanduser)] | None = None
    """A [file of polygons](shapes.md). The viewer draws them, and the server answers questions about them."""
    name: str | None = None
    """The field of `shapes` that names the areas."""
    layer: str | None = None
    """The layer of `shapes` to read, if the file has several."""
    hosts: tuple[Annotated[str, AfterValidator(_host_name)], ...] = ()
    """A list of further host names that the server answers to. It always answers to an IP address, to
    `localhost` and to its machine's own name. It refuses other names, so that a web site cannot read the
    stores through a visitor's browser.
    """
    origins: tuple[Annotated[str, AfterValidator(_origin)], ...] = ()
    """The web sites whose scripts may read the answers, such as `["https://maps.example.org"]`, or `["*"]`
    for all sites.
    """
    base_map: Annotated[str, AfterValidator(_tile_address)] | None = None
    """The address of map tiles to draw under the data, such as
    `https://cyberjapandata.gsi.go.jp/xyz/pale/{z}/{x}/{y}.png`. Each visitor's browser fetches them. Without
    a base map, the viewer needs no internet.
    """
    base_map_credit: str = ""
    """The credit that the base map's terms of use ask for, as plain text."""
    threads: int = Field(default_factory=lambda: min(usable_cores(), 4), gt=0, le=256)
    """How many tiles are drawn at once. The same number of tables can be read besides.
    [default: the cores, up to 4]
    """
    max_connections: int = Field(500, ge=2, le=100_000)
    """The most connections that may be open at once. Half of them may be streams of events. An open viewer
    uses up to six.
    """
    max_waiting: int = Field(300, ge=0)
    """How many requests for tiles, and how many for tables, may wait for a thread. Each waits for 10 s at
    most.
    """
    max_values_read: int = Field(10_000_000_000, gt=0)
    """The most values that one query may decompress. The default allows about a year of 10-minute radar at
    one place, or a week of all Japan. A [series store](series.md) makes long spans at one place far cheaper.
    """
    max_values_answered: int = Field(2_000_000, gt=0)
    """The most values that one table may have."""
    cache_megabytes: int = Field(64, ge=0)
    """The memory in which tiles are kept after they have been drawn."""
