"""Stores that belong together have names that follow from one another.

The product `epsw` has the store `epsw`, which may have the view `epsw_latest`, which in turn may have the
series `epsw_latest_series`. Data that JMA marks as a test goes to the same names under `test/`.
"""

from collections.abc import Collection

SERIES_SUFFIX = "_series"


def latest_of(store: str) -> str:
    """Return the name of the `_latest` view of a store of runs."""
    return f"{store}_latest"


def with_views(stores: Collection[str]) -> list[str]:
    """Return these names together with those that their `_latest` views would have."""
    return [*stores, *map(latest_of, stores)]


def main_store_of(store: str) -> str:
    """Return the store of runs behind a `_latest` view, and any other store's own name.

    A store and its view are locked and committed as one, under this name.
    """
    return store.removesuffix("_latest")


def product_of(store: str) -> str:
    """Return the name of the catalog entry behind a store or its view, also under `test/`."""
    return main_store_of(store).removeprefix("test/")


def series_of(store: str) -> str:
    """Return the name of the series that is made from a store."""
    return store + SERIES_SUFFIX


def source_of(series: str) -> str:
    """Return the name of the store that a series is made from."""
    return series.removesuffix(SERIES_SUFFIX)
