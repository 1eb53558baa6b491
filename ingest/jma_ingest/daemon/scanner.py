"""The scanner finds deliveries by listing the inboxes. That is enough; notifications only make it prompt.

A glance lists just the folders that have changed, and so finds new and renamed files. An audit compares every
file with the ledger, and so finds those rewritten in place. The audit gets a fixed share of the time, and
each scan takes it up where the last one left off.
"""

import itertools
import os
import time
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.daemon.health import Health
from jma_ingest.formats.delivery import signature_of
from jma_ingest.formats.names import is_temporary
from jma_ingest.pipeline.ledger.ledger import Ledger

_AUDIT_SHARE = 0.007  # The audit may use this share of the scan interval as CPU time.
_LARGEST_INT64 = 2**63 - 1
_ENTRIES_PER_PAGE = 200
_CLOCK_GRAIN = 2.0  # A folder that changed within this many seconds may change again and keep its time.


class _Folder(NamedTuple):
    """A folder is remembered as the last glance saw it."""

    version: tuple[int, int] | None
    """The version is the folder's inode and change time, or None if that time was too recent to trust."""
    subfolders: list[str]
    files: NDArray[np.int64]
    """Files are remembered as sorted hashes, which keeps half a million names in 4 MB."""

    def lacks(self, hashes: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Say of each hash whether it is new to the folder, which must not have been empty."""
        places = np.minimum(self.files.searchsorted(hashes), self.files.size - 1)
        is_new: NDArray[np.bool_] = self.files[places] != hashes
        return is_new


def _hashes_of(files: list[os.DirEntry[str]]) -> NDArray[np.int64]:
    """Hash each file's name with its inode, so that a file that replaces another counts as new."""
    return np.array([hash(file.name) ^ (file.inode() & _LARGEST_INT64) for file in files], np.int64)


def is_scanned(folder: os.DirEntry[str], excluded: Collection[str]) -> bool:
    """Say whether the scanner enters a folder that it finds in an inbox."""
    return not (is_temporary(folder.name) or folder.path in excluded or folder.name == "lost+found")


class Scanner:
    """The scanner calls `offer` with each file that the ledger does not know as it is now.

    It also offers the files that it meets in one of `revisited_states`. It never enters the `excluded`
    folders.
    """

    def __init__(
        self,
        inboxes: Collection[str],
        excluded: Collection[str],
        ledger: Ledger,
        health: Health,
        revisited_states: Collection[str],
        offer: Callable[[str], None],
    ) -> None:
        self._inboxes = inboxes
        self._excluded = excluded
        self._ledger = ledger
        self._health = health
        self._revisited_states = revisited_states
        self._offer = offer
        self._folders: dict[str, _Folder] = {}
        self._unreadable: set[str] = set()
        self._audit: Iterator[None] = iter(())

    def scan(self, interval: float) -> None:
        """Glance at the inboxes, and then go on with the audit for its share of `interval`."""
        self.glance()
        budget = time.thread_time() + interval * _AUDIT_SHARE
        for _ in self._audit:
            if time.thread_time() > budget:
                return
        self._audit = self._audit_pages()
        next(self._audit, None)

    def forget(self) -> None:
        """Make the next glance compare every file with the ledger."""
        self._folders.clear()

    def glance(self) -> None:
        """Offer the new files of each folder that has changed, and report folders that cannot be read."""
        folders = {}
        waiting = list(self._inboxes)
        while waiting and not self._health.stopping.is_set():
            path = waiting.pop()
            try:
                folders[path] = self._look(path)
                waiting += folders[path].subfolders
                self._withdraw_complaint(path)
            except OSError as error:
                if path in self._inboxes or not isinstance(error, FileNotFoundError):
                    self._unreadable.add(path)
                    self._health.report(path, f"cannot read {path}: {error.strerror}; waiting for it")
            self._health.beat()
        for path in self._unreadable.difference(self._inboxes):
            if not os.path.lexists(path):
                self._withdraw_complaint(path)
        self._folders = folders

    def _withdraw_complaint(self, path: str) -> None:
        self._unreadable.discard(path)
        self._health.resolve(path)

    def _look(self, path: str) -> _Folder:
        """Return what a folder holds. If it has changed, compare its new files with the ledger."""
        status = os.stat(path)
        before = self._folders.get(path)
        version = (status.st_ino, status.st_ctime_ns)
        if before and before.version == version:
            return before
        has_rested = abs(time.time() - status.st_ctime) > _CLOCK_GRAIN
        subfolders: list[str] = []
        all_hashes = [np.empty(0, np.int64)]
        for page in self._pages(path, subfolders):
            hashes = _hashes_of(page)
            all_hashes.append(hashes)
            if before and before.files.size:
                page = list(itertools.compress(page, before.lacks(hashes)))
            self._compare([entry.path for entry in page])
        return _Folder(version if has_rested else None, subfolders, np.sort(np.concatenate(all_hashes)))

    def _pages(self, path: str, subfolders: list[str]) -> Iterator[list[os.DirEntry[str]]]:
        """Yield a folder's files a page at a time, and add the folders to be scanned to `subfolders`."""
        with os.scandir(path) as entries:
            while not self._health.stopping.is_set():
                page = list(itertools.islice(entries, _ENTRIES_PER_PAGE))
                if not page:
                    return
                files = []
                for entry in page:
                    if not entry.is_dir(follow_symlinks=False):
                        files.append(entry)
                    elif is_scanned(entry, self._excluded):
                        subfolders.append(entry.path)
                yield files
                self._health.beat()

    def _compare(self, paths: list[str]) -> None:
        """Offer each of these files that is unknown to the ledger, has changed, or is to be revisited."""
        known = self._ledger.known(paths) if paths else {}
        for path in paths:
            signature, state = known.get(path, (None, None))
            if signature is None or state in self._revisited_states or signature != signature_of(path):
                self._offer(path)

    def _audit_pages(self) -> Iterator[None]:
        """Compare every file with the ledger, and yield after each page so that the audit can pause."""
        for path in list(self._folders):
            try:
                for page in self._pages(path, []):
                    self._compare([entry.path for entry in page])
                    yield
            except OSError:
                continue  # The glance reports a folder that cannot be read.
