"""One writer's staging folder, its locks, and the journal that makes a commit all or nothing.

Everything a commit will publish is staged and synced first. Then a journal lists the moves. From that
moment the commit counts as made: whoever next locks one of its stores carries out what is left.
"""

import logging
import re
import threading
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from typing import Self

from jma_ingest.backends import Storage
from jma_ingest.backends.base import JOURNALS, WORK
from jma_ingest.commit.journal import TOKEN, Journal, Moves, journal_keys, read_journals
from jma_ingest.errors import BusyError, StorageError
from jma_ingest.stores.layout.base import folder_of, main_store_of

_STAGING = f"{WORK}/staging"

log = logging.getLogger(__name__)


class Workspace:
    def __init__(self, storage: Storage, mend: Callable[["Workspace", str], None] = lambda *_: None) -> None:
        """`mend` puts a family of stores in order after a commit to it has lost some of its files."""
        self.storage, self._mend = storage, mend
        self._token = uuid.uuid4().hex
        self.folder = f"{_STAGING}/{self._token}"
        self._numbers = count()
        self._durable: set[str] = set()
        self._claims = ExitStack()
        self._unfinished: dict[str, set[str]] = {}
        """The staged files of our journals that could not be carried out to the end."""
        self._mending: set[int] = set()
        """The threads that are."""

    def __enter__(self) -> Self:
        with ExitStack() as claims:
            claims.enter_context(self.storage.lock(f"staging/{self._token}"))  # shows that we are alive
            self._recover()
            self._claims = claims.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._claims, suppress(StorageError):  # the next start sweeps what we cannot
            self._sweep(self._token)

    def new_key(self) -> str:
        return f"{self.folder}/{next(self._numbers)}"

    def note_durable(self, keys: Iterable[str]) -> None:
        """These staged files need no sync of their own: a worker has synced them, or they are links."""
        self._durable.update(keys)

    def discard(self, keys: Iterable[str]) -> None:
        """Remove staged files, but for those that an unfinished commit needs."""
        unwanted = set(keys)
        self._durable.difference_update(unwanted)
        with suppress(StorageError):
            for journal, needed in self._unfinished.copy().items():
                if self.storage.read(journal) is None:
                    unwanted |= self._unfinished.pop(journal, set())
                else:
                    unwanted -= needed
            self.storage.remove(unwanted)

    @contextmanager
    def locked(self, stores: Iterable[str]) -> Iterator[None]:
        """The exclusive use of these stores, with no commit to them left unfinished."""
        families = set(map(main_store_of, stores))
        while True:
            with ExitStack() as locks:
                for family in sorted(families):
                    locks.enter_context(self.storage.lock(lock_of(family)))
                journals = {
                    key: journal
                    for key, journal in read_journals(self.storage)
                    if families & set(journal.families)
                }
                needed = families.union(*(journal.families for journal in journals.values()))
                doubts = self._finish_all(journals) if needed == families else {}
                if needed == families and (not doubts or threading.get_ident() in self._mending):
                    yield
                    return
            families = needed
            for key, journal in doubts.items():
                self._settle(key, journal)

    def commit(self, stores: Collection[str], phases: Sequence[Moves]) -> None:
        """Returns only once every file is in place. The stores must be locked."""
        if any(phases):
            self._journalled(Journal(_families(stores), sorted(stores), [phase for phase in phases if phase]))

    def install(self, staged: str, store: str) -> None:
        """Put a complete, synced folder in the place of a store."""
        if not self.storage.exchange(staged, folder_of(store)):
            self._journalled(Journal(_families([store]), replace=[staged, folder_of(store)]))
        self.storage.remove_folder(staged)

    def _journalled(self, journal: Journal) -> None:
        key = f"{JOURNALS}/{self._token}.{next(self._numbers)}"
        try:
            journal.take_fingerprints(self.storage)
            self._write(key, journal)
            is_whole = self._carry_out(key, journal)
        except BaseException:
            self._unfinished[key] = journal.staged()
            raise
        if not is_whole:
            raise StorageError(f"{self.storage.location}: staged files vanished during a commit")

    def _write(self, key: str, journal: Journal) -> None:
        staged = self.new_key()
        try:
            self.storage.write(staged, [journal.encode()])
            # One that has no fingerprint has vanished, and its sync says so.
            due = (
                key for key in journal.staged() if not (key in self._durable and key in journal.fingerprints)
            )
            self.storage.sync([*due, staged])
            if gone := journal.deleted_stores(self.storage):
                raise StorageError(f"{gone[0]} was deleted during a commit")
            if self.storage.publish([(key, staged)]):
                raise StorageError(f"{self.storage.location}: staged files vanished before a commit")
        finally:
            self.discard([staged])

    def _carry_out(self, key: str, journal: Journal) -> bool:
        """If files were lost, the journal gives way to a note that its stores must be mended."""
        if lost := journal.carry_out(self.storage):
            log.error(
                "%s/%s: its staged file has vanished; the store will be mended",
                self.storage.location,
                lost[0],
            )
            self._write(key, Journal(journal.families, doubted=True))
        else:
            self.storage.publish([(key, None)])  # durably: after an axis move its keys would be others' data
        return not lost

    def _finish_all(self, journals: dict[str, Journal]) -> dict[str, Journal]:
        """Returns those that leave their stores to be mended."""
        doubts = {}
        for key, journal in journals.items():
            if not journal.doubted:
                log.info("finishing an interrupted commit to %s", ", ".join(journal.families))
            if journal.doubted or not self._carry_out(key, journal.without_deleted_stores(self.storage)):
                doubts[key] = journal
        return doubts

    def _settle(self, key: str, journal: Journal) -> None:
        self._mending.add(threading.get_ident())
        try:
            for family in journal.families:
                self._mend(self, family)
        finally:
            self._mending.discard(threading.get_ident())
        self.storage.publish([(key, None)])

    def _recover(self) -> None:
        """Finish the commits of writers that have died, and sweep up after them. Other names are not ours."""
        names = (name for folder in (_STAGING, JOURNALS) for name in self.storage.names(folder))
        tokens = {found[1] for name in names if (found := re.fullmatch(rf"({TOKEN})(\.lock|\.\d+)?", name))}
        for token in tokens - {self._token}:
            try:
                with suppress(BusyError), self.storage.claim(f"staging/{token}"):
                    self._finish(token)
            except StorageError as error:  # it concerns one store, and the others need not wait for it
                log.warning("cannot yet finish an interrupted commit: %s", error)

    def _finish(self, token: str) -> None:
        for _, journal in list(read_journals(self.storage, token)):
            with self.locked(journal.families):
                pass
        self._sweep(token)

    def _sweep(self, token: str) -> None:
        if not journal_keys(self.storage, token):
            self.storage.remove_folder(f"{_STAGING}/{token}")
            self.storage.remove([f"{_STAGING}/{token}.lock"])


def lock_of(store: str) -> str:
    """Return the name of the lock that a store shares with its view."""
    return f"locks/{main_store_of(store)}"


def _families(stores: Iterable[str]) -> list[str]:
    return sorted(set(map(main_store_of, stores)))
