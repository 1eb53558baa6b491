"""Work out which source serves the products, at what address, and how we log in to it."""

import os
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import httpx

from jma_config.settings import Settings
from jma_config.sources import Source, built_in_sources
from jma_config.values import SettingsError
from jma_ingest.backends.http_connection import login_from_netrc
from jma_ingest.download.arguments import ArgumentNames


@dataclass(frozen=True)
class Origin:
    """An origin is the source, or the mirror of it, that one fetch downloads from."""

    root: httpx.URL
    """The root holds no credentials, so that it can be shown."""
    folders: dict[str, str]
    """Each product has a folder below the root, which is written with strftime's codes for the date."""
    terms: str
    credentials: tuple[bytes, bytes] | None = field(repr=False)


class _Choice(NamedTuple):
    name: str
    source: Source
    folders: dict[str, str]


def origin_of(
    settings: Settings, products: Collection[str], mirror: str | None, names: ArgumentNames
) -> Origin:
    """Return where to fetch the products from. A mirror takes the place of the source's root."""
    name, source, folders = _choose_source(settings, products)
    try:
        own = httpx.URL(source.url)
        url = httpx.URL(mirror or source.url)
        host = url.host
        # Encode the host as the socket will, because httpx would let that error through later.
        url.raw_host.decode().encode("idna")
    except (httpx.InvalidURL, ValueError):
        setting = names.source if mirror else f"sources.{name}.url"
        raise SettingsError(f"{setting}: not an address") from None
    is_own_server = (url.scheme, url.netloc) == (own.scheme, own.netloc)
    if url.userinfo:
        user, password = url.username, url.password
    elif source.user_env and is_own_server:  # A source's password is not for its mirrors.
        user, password = _from_variables(name, source)
    else:
        user, password = login_from_netrc(host)
    credentials = None
    if user or password:
        credentials = (os.fsencode(user), os.fsencode(password))
    return Origin(url.copy_with(userinfo=b""), folders, source.terms, credentials)


def _choose_source(settings: Settings, products: Collection[str]) -> _Choice:
    """Return the first source that has all the products, trying the user's own before the built-in ones."""
    lacking = set(products)
    for name in sorted(settings.sources, key=lambda name: name in built_in_sources()):
        source = settings.sources[name]
        folders = {}
        for product in products:
            folder = _folder_of(settings, product, source)
            if folder is not None:
                folders[product] = folder
        if len(folders) == len(products):
            return _Choice(name, source, folders)
        lacking -= folders.keys()
    if not lacking:
        raise SettingsError("those products come from different sources; fetch them one after the other")
    with_folder = {product for source in settings.sources.values() for product in source.folders}
    served = [product for product in settings.catalog.products if product in with_folder]
    raise SettingsError(
        f"no source has {min(lacking)}; add one under `sources` in the settings. "
        f"There are sources for {', '.join(served)}"
    )


def _folder_of(settings: Settings, product: str, source: Source) -> str | None:
    """Return a source's folder for a product, or else for the product that it follows, if it has either."""
    if product in source.folders:
        return source.folders[product]
    followed = settings.catalog.products[product].follows
    if followed is None:
        return None
    return _folder_of(settings, followed, source)


def _from_variables(name: str, source: Source) -> tuple[str, str]:
    """Return the user name and password from the environment variables that a source names."""

    def value(key: str) -> str:
        found = os.environ.get(getattr(source, key))
        if found is None:
            # The variable is not named, in case the password itself was written in its place.
            raise SettingsError(f"sources.{name}.{key}: no environment variable of that name is set")
        return found

    return value("user_env"), value("password_env")
