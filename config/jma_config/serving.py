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
    """docs/serve.md explains each of these settings."""

    listen: Annotated[str, BeforeValidator(parse_address)] = "127.0.0.1:8750"
    shapes: Annotated[Path, AfterValidator(Path.expanduser)] | None = None
    name: str | None = None
    """This field of `shapes` names the areas."""
    layer: str | None = None
    hosts: tuple[Annotated[str, AfterValidator(_host_name)], ...] = ()
    origins: tuple[Annotated[str, AfterValidator(_origin)], ...] = ()
    base_map: Annotated[str, AfterValidator(_tile_address)] | None = None
    base_map_credit: str = ""
    threads: int = Field(default_factory=lambda: min(usable_cores(), 4), gt=0, le=256)
    max_connections: int = Field(500, ge=2, le=100_000)
    max_waiting: int = Field(300, ge=0)
    max_values_read: int = Field(10_000_000_000, gt=0)
    max_values_answered: int = Field(2_000_000, gt=0)
    cache_megabytes: int = Field(64, ge=0)
