"""Work out from a file's name which products it belongs to."""

from jma_config.catalog import Catalog, Product
from jma_ingest.formats.names import FileName


def products_of(catalog: Catalog, name: FileName) -> dict[str, Product]:
    """Return the products that take a file of this name, by the names of their stores."""
    return in_force(catalog, with_tail(catalog, name.tail), name.time_digits)


def with_tail(catalog: Catalog, tail: str) -> dict[str, Product]:
    """Return the products whose patterns match this tail, whatever the file's time."""
    return {store: product for store, product in catalog.products.items() if product.matches(tail)}


def in_force(catalog: Catalog, products: dict[str, Product], time_digits: str) -> dict[str, Product]:
    """Return those of the products that take a file of this time.

    A product that was built in after the first release never takes a file from any other, such as a user's
    own entry.
    """
    current = {store: product for store, product in products.items() if product.spans(time_digits)}
    preferred = {store: product for store, product in current.items() if store not in catalog.later_products}
    return preferred if preferred else current
