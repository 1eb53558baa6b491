"""Which source serves the products, at what address, and who we are to it."""

import logging
import netrc
import os
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import httpx

from jma_config.settings import Settings
from jma_config.sources import Source, built_in_sources
from jma_config.values import SettingsError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Origin:
    root: httpx.URL
    """Without credentials, so that it can be shown."""
    folders: dict[str, str]
    """For each of the products, with strftime's codes for the date."""
    terms: str
    credentials: tuple[bytes, bytes] | None = field(repr=False)


def origin_of(settings: Settings, products: Collection[str], mirror: str | None) -> Origin:
    name, source, folders = _choose(settings, products)
    try:
        own, url = httpx.URL(source.url), httpx.URL(mirror or source.url)
        host = url.host
        url.raw_host.decode().encode("idna")  # as the socket will, with an error that httpx lets through
    except (httpx.InvalidURL, ValueError):
        raise SettingsError(f"{'--source' if mirror else f'sources.{name}.url'}: not an address") from None
    # A source's password is not for its mirrors.
    from_variables = source.user_env and (url.scheme, url.netloc) == (own.scheme, own.netloc)
    if url.userinfo:
        login = url.username, url.password
    else:
        login = _from_variables(name, source) if from_variables else _from_netrc(host)
    credentials = (os.fsencode(login[0]), os.fsencode(login[1])) if any(login) else None
    return Origin(url.copy_with(userinfo=b""), folders, source.terms, credentials)


def _choose(settings: Settings, products: Collection[str]) -> tuple[str, Source, dict[str, str]]:
    """The first that has them all, the user's own before the built-in ones."""

    def folder_of(product: str, source: Source) -> str | None:
        followed = settings.catalog.products[product].follows
        return source.folders.get(product, followed and folder_of(followed, source))

    lacking = set(products)
    for name, source in sorted(settings.sources.items(), key=lambda entry: entry[0] in built_in_sources()):
        folders = {
            product: folder for product in products if (folder := folder_of(product, source)) is not None
        }
        if len(folders) == len(products):
            return name, source, folders
        lacking -= folders.keys()
    if not lacking:
        raise SettingsError("those products come from different sources; fetch them one after the other")
    served = [p for p in settings.catalog.products if any(p in s.folders for s in settings.sources.values())]
    raise SettingsError(
        f"no source has {min(lacking)}; add one under `sources` in the settings. "
        f"There are sources for {', '.join(served)}"
    )


def _from_variables(name: str, source: Source) -> tuple[str, str]:
    def value(key: str) -> str:
        if (found := os.environ.get(getattr(source, key))) is None:
            # The variable is not named, in case the password itself was written in its place.
            raise SettingsError(f"sources.{name}.{key}: no environment variable of that name is set")
        return found

    return value("user_env"), value("password_env")


def _from_netrc(host: str) -> tuple[str, str]:
    """A `default` entry is passed over: it would go to a public archive, in the clear."""
    path = Path(os.environ.get("NETRC") or os.path.expanduser("~/.netrc"))
    try:
        user, _, password = netrc.netrc(path).hosts.get(host, ("", "", ""))
    except FileNotFoundError:
        return "", ""
    except (OSError, UnicodeError, netrc.NetrcParseError) as error:
        cause = error.strerror if isinstance(error, OSError) else "bad syntax"  # its own words quote the file
        log.warning("%s: %s; going on without it", path, cause)
        return "", ""
    return user, password
