"""Open one version of a store's file, on a disk or in a bucket, so that an answer cannot mix two.

A commit may replace a file at any moment. On a disk, the open file stays the one that was opened. In a
bucket, each piece that is read must still have the ETag that the object had when it was opened.
"""

import errno
import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from jma_ingest.backends.s3 import S3Storage

_BYTES_IN_TAG = 2**16
"""So many bytes at the end of a file cover a table, or the trailer that identifies a shard."""
_NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)


class ReplacedError(Exception):
    """The version of a file that was opened can no longer be read."""


class OpenFile(Protocol):
    """An open file is one version of a file."""

    size: int
    tag: str
    """The tag is a strong ETag, with its quotes."""

    def read(self, offset: int, size: int) -> bytes:
        """Return exactly these bytes, or raise ReplacedError."""

    def close(self) -> None: ...


class Files(Protocol):
    """The files within stores are reached through this. Failures raise OSError or StorageError."""

    bytes_at_once: int
    """An answer is read and sent in pieces of this size."""

    def open(self, store: str, path: list[str]) -> OpenFile | None:
        """Open the file at a path within a store's folder. Return None unless it is a regular file."""


class LocalFiles:
    """On a disk, a path is walked one name at a time, so that no symbolic link within a store is followed."""

    bytes_at_once = 2**18

    def __init__(self, location: str) -> None:
        self._location = location

    def open(self, store: str, path: list[str]) -> OpenFile | None:
        *folders, name = path
        with _passing_over_absence(), self._folder(store, folders) as folder:
            if stat.S_ISREG(os.stat(name, dir_fd=folder, follow_symlinks=False).st_mode):
                # The name may be given to a link or a FIFO at any moment, hence the flags.
                return _local_file(os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder))
        return None

    @contextmanager
    def _folder(self, store: str, path: list[str]) -> Iterator[int]:
        """Open a folder within a store. The store's own folder may be a link, which the operator has made."""
        folder = os.open(f"{self._location}/{store}", os.O_RDONLY | os.O_DIRECTORY)
        try:
            for name in path:
                inner = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=folder)
                os.close(folder)
                folder = inner
            yield folder
        finally:
            os.close(folder)


@contextmanager
def _passing_over_absence() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _NOT_THERE:
            raise


def _local_file(descriptor: int) -> OpenFile | None:
    """Take over an open descriptor. Close it and return None unless it is a regular file's."""
    file = None
    try:
        status = os.fstat(descriptor)
        if stat.S_ISREG(status.st_mode):
            file = _LocalFile(descriptor, status)
    finally:
        if file is None:
            os.close(descriptor)
    return file


class _LocalFile:
    def __init__(self, descriptor: int, status: os.stat_result) -> None:
        self._descriptor = descriptor
        self.size = status.st_size
        # A new file may get the inode of the one before last, with the same size and within one clock tick.
        ending = os.pread(descriptor, _BYTES_IN_TAG, max(self.size - _BYTES_IN_TAG, 0))
        self.tag = _tag_of(f"{status.st_ino} {status.st_mtime_ns} {self.size} ".encode() + ending)

    def read(self, offset: int, size: int) -> bytes:
        content = os.pread(self._descriptor, size, offset)
        if len(content) != size:
            raise ReplacedError
        return content

    def close(self) -> None:
        os.close(self._descriptor)


class BucketFiles:
    bytes_at_once = 2**21

    def __init__(self, bucket: "S3Storage") -> None:
        self._bucket = bucket

    def open(self, store: str, path: list[str]) -> OpenFile | None:
        key = "/".join([store, *path])
        found = self._bucket.size_and_tag(key)
        return _BucketFile(self._bucket, key, *found) if found else None


class _BucketFile:
    def __init__(self, bucket: "S3Storage", key: str, size: int, tag_in_bucket: str) -> None:
        self._bucket = bucket
        self._key = key
        self._tag_in_bucket = tag_in_bucket
        self.size = size
        self.tag = _tag_of(tag_in_bucket.encode())

    def read(self, offset: int, size: int) -> bytes:
        content = self._bucket.read_range_if_tagged(self._key, self._tag_in_bucket, offset, size)
        if content is None or len(content) != size:
            raise ReplacedError
        return content

    def close(self) -> None:
        """Do nothing, since nothing is held between two reads."""


def _tag_of(identity: bytes) -> str:
    return f'"{hashlib.sha256(identity).hexdigest()[:32]}"'
