"""The one narrow interface through which stores are read and written. Keys are relative paths."""

import os

from jma_config.values import SettingsError
from jma_ingest.backends.base import Storage
from jma_ingest.backends.local import LocalStorage
from jma_ingest.backends.s3_location import is_meant_for_s3, parse_s3_location
from jma_ingest.extras import require

__all__ = ["Storage", "open_existing", "open_storage"]


def open_storage(location: str, *, for_writer: bool = False) -> Storage:
    """`for_writer` is for staging on behalf of the process that holds the locks, with its patience."""
    if not is_meant_for_s3(location):
        return LocalStorage(location)
    parse_s3_location(location)  # refuses a bad one now, and not at the first request
    require("s3", "obstore")
    from jma_ingest.backends.s3 import S3Storage

    return S3Storage(location, for_writer)


def open_existing(location: str) -> Storage:
    """A mistyped location must not pass for a site with nothing wrong."""
    storage = open_storage(location)
    if not (os.path.isdir(location) if storage.is_local else storage.names("")):
        raise SettingsError(f"{location}: no such folder of stores")
    return storage
