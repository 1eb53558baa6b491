"""What was asked for, and which names answer to it."""

from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from jma_config.catalog import Catalog
from jma_config.sources import tars
from jma_config.values import SettingsError
from jma_ingest.errors import CorruptError
from jma_ingest.formats.names import parse_name
from jma_ingest.formats.products import products_of


class Listed(NamedTuple):
    """A delivery in a source's folder."""

    folder: str
    name: str
    tail: str
    time: int
    products: frozenset[str]

    @property
    def path(self) -> str:
        return self.folder + self.name

    def matches(self, globs: Sequence[str]) -> bool:
        return any(_fits(text, glob) for glob in globs for text in (self.name, self.tail))


def identify(catalog: Catalog, folder: str, file_name: str) -> Listed | None:
    """None if it is no product's."""
    if (name := parse_name(file_name)) is None:
        return None
    members = [member for tar, members in tars().items() if _fits(name.tail, tar) for member in members]
    products = frozenset(
        product
        for tail in (name.tail, *members)
        for product in products_of(catalog, name._replace(tail=tail))
    )
    try:
        return Listed(folder, file_name, name.tail, name.time, products) if products else None
    except CorruptError:
        return None


def with_followers(catalog: Catalog, products: Collection[str]) -> dict[str, set[str]]:
    """Each product, with the entries that take over its files."""
    if unknown := set(products) - catalog.products.keys():
        raise SettingsError(f"no product is called {min(unknown)}; `jma-ingest products` lists them")
    lines = {product: {product} for product in products}
    for name, entry in catalog.products.items():  # an entry comes after the one that it follows
        for line in lines.values():
            if entry.follows in line:
                line.add(name)
    return lines


def _fits(text: str, glob: str) -> bool:
    return fnmatchcase(text.lower(), glob.lower())
