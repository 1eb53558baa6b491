"""Find a store from the path or address that a user gives."""

import os
from contextlib import suppress

from jma_config.values import SettingsError
from jma_ingest.backends import Storage, open_storage
from jma_ingest.backends.base import WORK
from jma_ingest.backends.http_location import is_meant_for_http, parse_store_address
from jma_ingest.backends.s3_location import is_meant_for_s3, parse_s3_location
from jma_ingest.errors import StorageError


def _has_been_written_to(folder: str) -> bool:
    """Say whether a folder has a working folder of its own, and so is itself a folder of stores.

    This tells a folder of stores that happens to be called `test` from the one that holds test products.
    """
    with suppress(StorageError):
        return bool(open_storage(folder).names(WORK))
    return False


def locate(location: str) -> tuple[Storage, str]:
    """Return the folder of stores that a store's path lies in, and the store's own folder within that."""
    if is_meant_for_http(location):
        from jma_ingest.backends.http import HttpStorage  # Importing httpx would delay every local read.

        root, folder = parse_store_address(location)
        return HttpStorage(root), folder
    if is_meant_for_s3(location):
        parse_s3_location(location)  # This refuses a bad address before it is split.
    path = location.rstrip("/") if "://" in location else os.path.realpath(location)
    parent, _, folder = path.rpartition("/")
    if parent.endswith("/test") and not parent.endswith("//test") and not _has_been_written_to(parent):
        parent, folder = parent.removesuffix("/test"), f"test/{folder}"
    if parent.endswith(":/"):
        raise SettingsError(f"{location}: no such store; give the path of a .zarr folder")
    return open_storage(parent or "/"), folder
