"""A survey goes through a source's listings day by day, and reports what they lack."""

import logging
from collections.abc import Iterator, Sequence
from itertools import chain

from jma_config.catalog import Catalog
from jma_ingest import times
from jma_ingest.download.arguments import ArgumentNames
from jma_ingest.download.client import Client, FetchError, MissingError
from jma_ingest.download.listing import list_deliveries
from jma_ingest.download.wanted import Listed, identify
from jma_ingest.formats.names import oldest_first

log = logging.getLogger(__name__)


class Survey:
    def __init__(
        self,
        client: Client,
        catalog: Catalog,
        folders: dict[str, str],
        products: dict[str, set[str]],
        globs: Sequence[str],
        names: ArgumentNames,
    ) -> None:
        """Prepare a survey. `products` maps each product that was asked for to itself and its followers."""
        self._client = client
        self._catalog = catalog
        self._folders = folders
        self._products = products
        self._globs = globs or ["*"]
        self._names = names
        self.unread: set[int] = set()
        """The listings of these days could not be had in the last round."""
        self.missing: set[str] = set()
        """A folder counts as missing if it was not there, or had nothing for one of its products."""
        self._in_span: set[str] = set()
        """Every product that had files in the span is noted, whether or not it was asked for."""
        self._matched: set[str] = set()
        """A product counts as matched once it has a file that is wanted and fits `--match`."""

    def days(self, first: int, last: int) -> Iterator[tuple[int, list[Listed]]]:
        """Yield each day with its wanted files, oldest first.

        A folder that holds many days is listed once, and all its files come with the first of those days.
        """
        wanted = set(chain.from_iterable(self._products.values()))
        already_listed: set[str] = set()
        self.unread.clear()
        for day in days_of(first, last):
            files = []
            for folder, products in self._folders_on(day).items():
                if folder not in already_listed:
                    already_listed.add(folder)
                    files += self._list(day, folder, products)
            in_span = [file for file in files if first <= file.time <= last]
            self._in_span |= _products_in(in_span)
            matched = [file for file in in_span if file.products & wanted and file.matches(self._globs)]
            self._matched |= _products_in(matched)
            yield day, sorted(matched, key=lambda file: oldest_first(file.name))

    def _folders_on(self, day: int) -> dict[str, list[str]]:
        """Return the folders that hold a day's files, each with the products that are expected in it."""
        folders: dict[str, list[str]] = {}
        for product, template in self._folders.items():
            folder = f"{times.to_datetime(day).strftime(template)}/".lstrip("/")
            folders.setdefault(folder, []).append(product)
        return folders

    def report_absent_products(self) -> None:
        """Warn of each product that was asked for and had no file to fetch."""
        for product, with_followers in self._products.items():
            if not with_followers & self._in_span:
                log.warning("found nothing for %s in that span%s", product, self._instead(self._in_span))
            elif not with_followers & self._matched:
                log.warning("%s fits no file of %s in that span", self._names.match, product)

    def _list(self, day: int, folder: str, products: list[str]) -> list[Listed]:
        """Return the deliveries in a folder, and report if it cannot be read or lacks one of the products."""
        try:
            rows = list_deliveries(self._client, folder)
        except MissingError:
            self._report_missing(folder, "no such folder")
            return []
        except FetchError as error:
            log.error("%s: %s", self._client.url(folder), error)
            self.unread.add(day)
            return []
        identified = (identify(self._catalog, folder, name, row) for name, row in rows.items())
        files = [file for file in identified if file is not None]
        present = _products_in(files)
        lacking = [product for product in products if not self._products[product] & present]
        if lacking:
            self._report_missing(folder, f"nothing for {', '.join(lacking)}{self._instead(present)}")
        else:
            self.missing.discard(folder)
        return files

    def _report_missing(self, folder: str, cause: str) -> None:
        if folder not in self.missing:  # Under --follow, one warning is enough.
            log.warning("%s: %s", self._client.url(folder), cause)
        self.missing.add(folder)

    def _instead(self, present: set[str]) -> str:
        """Return a clause that names the products which are present but were not asked for, if any are."""
        others = [name for name in self._catalog.products if name in present and name not in self._products]
        return f", but there are files of {', '.join(others)}" if others else ""


def _products_in(files: list[Listed]) -> set[str]:
    return {product for file in files for product in file.products}


def days_of(first: int, last: int) -> range:
    """Return the midnight, in UTC, that begins each day of a span."""
    return range(first - first % times.DAY, last + 1, times.DAY)
