"""Finding deliveries without events. A scan alone is enough; events only make it prompt.

A glance lists just the folders that have changed, and so finds new and renamed files. An audit compares
every file with the ledger, and so finds those rewritten in place. It gets a fixed share of the time.
"""

import itertools
import os
import time
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.daemon.health import Health
from jma_ingest.formats.names import is_temporary
from jma_ingest.formats.unwrap import signature_of
from jma_ingest.pipeline.ledger.ledger import Ledger

_AUDIT_SHARE = 0.007
_PAGE = 200
_CLOCK_GRAIN = 2.0  # a folder changed this recently may change again and keep its time


class _Folder(NamedTuple):
    version: tuple[int, int] | None
    subfolders: list[str]
    files: NDArray[np.int64]
    """Hashes, to keep half a million names in 4 MB."""


class Scanner:
    def __init__(
        self,
        inboxes: Collection[str],
        excluded: Collection[str],
        ledger: Ledger,
        health: Health,
        revisited_states: Collection[str],
        offer: Callable[[str], None],
    ) -> None:
        self._inboxes, self._excluded, self._ledger, self._health = inboxes, excluded, ledger, health
        self._revisited_states, self._offer = revisited_states, offer
        self._folders: dict[str, _Folder] = {}
        self._unreadable: set[str] = set()
        self._audit: Iterator[None] = iter(())

    def scan(self, interval: float) -> None:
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
        folders, waiting = {}, list(self._inboxes)
        while waiting and not self._health.stopping.is_set():
            path = waiting.pop()
            try:
                folders[path] = self._look(path)
                waiting += folders[path].subfolders
                self._resolve(path)
            except OSError as error:
                if path in self._inboxes or not isinstance(error, FileNotFoundError):
                    self._unreadable.add(path)
                    self._health.report(path, f"cannot read {path}: {error.strerror}; waiting for it")
            self._health.beat()
        for path in self._unreadable.difference(self._inboxes):
            if not os.path.lexists(path):
                self._resolve(path)
        self._folders = folders

    def _resolve(self, path: str) -> None:
        self._unreadable.discard(path)
        self._health.resolve(path)

    def _look(self, path: str) -> _Folder:
        status, before = os.stat(path), self._folders.get(path)
        version = (status.st_ino, status.st_ctime_ns)
        if before and before.version == version:
            return before
        settled = abs(time.time() - status.st_ctime) > _CLOCK_GRAIN
        subfolders: list[str] = []
        hashes = [np.empty(0, np.int64)]
        for page in self._pages(path, subfolders):
            hashes.append(
                np.array([hash(entry.name) ^ entry.inode() & 0x7FFFFFFFFFFFFFFF for entry in page], np.int64)
            )
            if before and before.files.size:
                places = np.minimum(before.files.searchsorted(hashes[-1]), before.files.size - 1)
                page = list(itertools.compress(page, before.files[places] != hashes[-1]))
            self._compare([entry.path for entry in page])
        return _Folder(version if settled else None, subfolders, np.sort(np.concatenate(hashes)))

    def _pages(self, path: str, subfolders: list[str]) -> Iterator[list[os.DirEntry[str]]]:
        with os.scandir(path) as entries:
            while not self._health.stopping.is_set() and (page := list(itertools.islice(entries, _PAGE))):
                files = []
                for entry in page:
                    if not entry.is_dir(follow_symlinks=False):
                        files.append(entry)
                    elif (
                        not is_temporary(entry.name)
                        and entry.path not in self._excluded
                        and entry.name != "lost+found"
                    ):
                        subfolders.append(entry.path)
                yield files
                self._health.beat()

    def _compare(self, paths: list[str]) -> None:
        known = self._ledger.known(paths) if paths else {}
        for path in paths:
            signature, state = known.get(path, (None, None))
            if signature is None or state in self._revisited_states or signature != signature_of(path):
                self._offer(path)

    def _audit_pages(self) -> Iterator[None]:
        for path in list(self._folders):
            try:
                for page in self._pages(path, []):
                    self._compare([entry.path for entry in page])
                    yield
            except OSError:
                continue  # the glance reports it
