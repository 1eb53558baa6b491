"""Work out which products were asked for, and which listed names belong to them."""

from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from jma_config.catalog import Catalog
from jma_config.sources import tars
from jma_config.values import SettingsError
from jma_ingest.download.listing import Row
from jma_ingest.errors import CorruptError
from jma_ingest.formats.names import parse_name
from jma_ingest.formats.products import products_of


class Listed(NamedTuple):
    """A delivery in a source's listing is known only by what its name and its row tell."""

    folder: str
    name: str
    tail: str
    time: int
    products: frozenset[str]
    is_observation: bool
    row: Row

    @property
    def path(self) -> str:
        return self.folder + self.name

    @property
    def has_end_mark(self) -> bool:
        """Say whether the file marks its own end. Bare GRIB or CSV could go on after any message or line."""
        return self.name.lower().endswith((".tar", ".tgz", ".gz", ".bz2", ".xz"))

    def matches(self, globs: Sequence[str]) -> bool:
        """Say whether any of the patterns fits the whole name or its tail, in either case of letters."""
        return any(_fits(text, glob) for glob in globs for text in (self.name, self.tail))


def identify(catalog: Catalog, folder: str, file_name: str, row: Row) -> Listed | None:
    """Describe a listed file, or return None if it belongs to no product or its name holds no valid time."""
    name = parse_name(file_name)
    if name is None:
        return None
    # A tar belongs to the products of the members that it is known to hold.
    tails = [name.tail]
    for tar_pattern, member_tails in tars().items():
        if _fits(name.tail, tar_pattern):
            tails += member_tails
    products: set[str] = set()
    for tail in tails:
        products.update(products_of(catalog, name._replace(tail=tail)))
    if not products:
        return None
    is_observation = all(catalog.products[product].kind == "observation" for product in products)
    try:
        return Listed(folder, file_name, name.tail, name.time, frozenset(products), is_observation, row)
    except CorruptError:
        return None


def with_followers(catalog: Catalog, products: Collection[str]) -> dict[str, set[str]]:
    """Map each product to a set of itself and its followers, the entries that take over its files."""
    if unknown := set(products) - catalog.products.keys():
        raise SettingsError(f"no product is called {min(unknown)}; `jma-ingest products` lists them")
    lineages = {product: {product} for product in products}
    # One pass is enough, because an entry comes after the one that it follows.
    for name, entry in catalog.products.items():
        for lineage in lineages.values():
            if entry.follows in lineage:
                lineage.add(name)
    return lineages


def _fits(text: str, glob: str) -> bool:
    return fnmatchcase(text.lower(), glob.lower())
