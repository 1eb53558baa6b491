"""Which products a file's name belongs to."""

from jma_config.catalog import Catalog, Product
from jma_ingest.formats.names import FileName


def products_of(catalog: Catalog, name: FileName) -> dict[str, Product]:
    """Those that share a file of this name."""
    return in_force(catalog, with_tail(catalog, name.tail), name.time_digits)


def with_tail(catalog: Catalog, tail: str) -> dict[str, Product]:
    return {store: product for store, product in catalog.products.items() if product.matches(tail)}


def in_force(catalog: Catalog, products: dict[str, Product], time_digits: str) -> dict[str, Product]:
    """Those for a file of that time. A later built-in never takes one from a user's own entry."""
    current = {store: product for store, product in products.items() if product.spans(time_digits)}
    return {store: current[store] for store in current if store not in catalog.later_products} or current
