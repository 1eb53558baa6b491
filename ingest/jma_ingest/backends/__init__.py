"""Stores are read and written through the one narrow interface in this package, on a disk or in a bucket.

One store at a time can also be read from a web server. A key is the path of a file, relative to the folder of
all stores.
"""

import os

from jma_config.values import SettingsError
from jma_ingest.backends.base import Storage
from jma_ingest.backends.http_location import is_meant_for_http, without_login
from jma_ingest.backends.local import LocalStorage
from jma_ingest.backends.s3_location import is_meant_for_s3, parse_s3_location
from jma_ingest.extras import require

__all__ = ["Storage", "open_existing", "open_storage"]


def open_storage(location: str, *, for_writer: bool = False) -> Storage:
    """Return the backend for a folder or an S3 address.

    Set `for_writer` to stage files on behalf of the process that holds the locks. The backend then waits as
    long as that process does for an outage to end.
    """
    if is_meant_for_http(location):
        raise SettingsError(
            f"{without_login(location)}: give a folder or s3://bucket/prefix, not a web address"
        )
    if not is_meant_for_s3(location):
        return LocalStorage(location)
    parse_s3_location(location)  # This refuses a bad address at once, and not at the first request.
    require("s3", "obstore")
    from jma_ingest.backends.s3 import S3Storage

    return S3Storage(location, for_writer)


def open_existing(location: str) -> Storage:
    """Return the backend for a folder of stores, and raise SettingsError if there is no such folder.

    A mistyped location must not pass for an installation with nothing wrong.
    """
    storage = open_storage(location)
    exists = os.path.isdir(location) if storage.is_local else bool(storage.names(""))
    if not exists:
        raise SettingsError(f"{location}: no such folder of stores")
    return storage
