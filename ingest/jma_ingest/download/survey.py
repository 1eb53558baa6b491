"""Going through a source's listings day by day, and saying what they lack."""

import logging
from collections.abc import Iterator, Sequence
from itertools import chain

from jma_config.catalog import Catalog
from jma_ingest import times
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
    ) -> None:
        """`products` has those that were asked for, each with its followers."""
        self._client, self._catalog, self._folders = client, catalog, folders
        self._products, self._globs = products, globs or ["*"]
        self.unread: set[int] = set()
        """The days of the last round whose listings could not be had."""
        self.missing: set[str] = set()
        """The folders that were not there, or had nothing for a product."""
        self._in_span: set[str] = set()
        self._matched: set[str] = set()

    def days(self, first: int, last: int) -> Iterator[tuple[int, list[Listed]]]:
        """Each day's files, oldest first. A folder that holds many days comes whole with the first."""
        wanted, listed = set(chain(*self._products.values())), set[str]()
        self.unread.clear()
        for day in days_of(first, last):
            asked: dict[str, list[str]] = {}
            for product, template in self._folders.items():
                folder = f"{times.to_datetime(day).strftime(template)}/".lstrip("/")
                if folder not in listed:
                    asked.setdefault(folder, []).append(product)
            listed.update(asked)
            files = [file for folder, products in asked.items() for file in self._list(day, folder, products)]
            files = [file for file in files if first <= file.time <= last]
            self._in_span.update(*(file.products for file in files))
            files = [file for file in files if file.products & wanted and file.matches(self._globs)]
            self._matched.update(*(file.products for file in files))
            yield day, sorted(files, key=lambda file: oldest_first(file.name))

    def report_absent_products(self) -> None:
        for product, line in self._products.items():
            if not line & self._in_span:
                log.warning("found nothing for %s in that span%s", product, self._instead(self._in_span))
            elif not line & self._matched:
                log.warning("--match fits no file of %s in that span", product)

    def _list(self, day: int, folder: str, products: list[str]) -> list[Listed]:
        try:
            names = list_deliveries(self._client, folder)
        except MissingError:
            self._report_missing(folder, "no such folder")
            return []
        except FetchError as error:
            log.error("%s: %s", self._client.url(folder), error)
            self.unread.add(day)
            return []
        files = [file for name in names if (file := identify(self._catalog, folder, name))]
        held = {product for file in files for product in file.products}
        if lacking := [product for product in products if not self._products[product] & held]:
            self._report_missing(folder, f"nothing for {', '.join(lacking)}{self._instead(held)}")
        else:
            self.missing.discard(folder)
        return files

    def _report_missing(self, folder: str, cause: str) -> None:
        if folder not in self.missing:  # once is enough, under --follow
            log.warning("%s: %s", self._client.url(folder), cause)
        self.missing.add(folder)

    def _instead(self, held: set[str]) -> str:
        others = [name for name in self._catalog.products if name in held and name not in self._products]
        return f", but there are files of {', '.join(others)}" if others else ""


def days_of(first: int, last: int) -> range:
    return range(first - first % times.DAY, last + 1, times.DAY)
