"""A workspace gives one writer a staging folder, locks stores for it, and publishes its commits.

`journal.py` explains how a commit survives a crash. Nothing here knows what a store contains. The little that
a workspace must ask about stores is given to it as `StoreHooks`.
"""

import logging
import re
import threading
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from typing import NamedTuple, Self

from jma_ingest.backends import Storage
from jma_ingest.backends.base import JOURNALS, WORK
from jma_ingest.commit.journal import TOKEN, Journal, Moves, journal_keys
from jma_ingest.errors import BusyError, StorageError
from jma_ingest.zarr_io.metadata import folder_of

_STAGING = f"{WORK}/staging"

log = logging.getLogger(__name__)


class StoreHooks(NamedTuple):
    """These functions tell a workspace all that it needs to know about stores."""

    lock_name: Callable[[str], str]
    """A store is locked under the name that this returns. Stores that are committed as one share a name."""
    store_names: Callable[[Storage], list[str]]
    mend: Callable[["Workspace", str], None]
    """`mend` puts the stores under one lock in order, after a commit to them has lost some of its files."""


class Workspace:
    """Entering a workspace finishes the commits of writers that have died. Threads may share one."""

    def __init__(self, storage: Storage, hooks: StoreHooks) -> None:
        self.storage = storage
        self._hooks = hooks
        self._token = uuid.uuid4().hex
        self.folder = f"{_STAGING}/{self._token}"
        self._numbers = count()
        self._durable: set[str] = set()
        self._sign_of_life = ExitStack()
        self._unfinished: dict[str, set[str]] = {}
        """Each of our journals that could not be carried out to the end is listed with its staged files."""
        self._mending_threads: set[int] = set()

    def __enter__(self) -> Self:
        with ExitStack() as sign_of_life:
            # While we hold this lock, other writers know that our staged files are in use.
            sign_of_life.enter_context(self.storage.lock(f"staging/{self._token}"))
            self._recover()
            self._sign_of_life = sign_of_life.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._sign_of_life, suppress(StorageError):  # The next start sweeps up what we cannot.
            self._sweep(self._token)

    def new_key(self) -> str:
        """Return an unused key in the staging folder."""
        return f"{self.folder}/{next(self._numbers)}"

    def note_durable(self, keys: Iterable[str]) -> None:
        """Note that these staged files need no sync, because a worker has synced them or they are links."""
        self._durable.update(keys)

    def discard(self, keys: Iterable[str]) -> None:
        """Remove staged files, except those that an unfinished commit still needs."""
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
        """Wait for the exclusive use of these stores, and finish any commit to them that was interrupted.

        An interrupted commit may also concern other stores. All the locks are then released, and taken again
        together with theirs, always in the same order so that two writers cannot deadlock.

        The stores of a doubted journal must be mended before anyone uses them. Mending takes the locks
        itself, so they are released for that too. The thread that mends is let past the doubted journal.
        """
        locks = set(self._locks_of(stores))
        while True:
            doubted: dict[str, Journal] = {}
            with ExitStack() as held:
                for name in sorted(locks):
                    held.enter_context(self.storage.lock(store_lock(name)))
                journals = {key: journal for key, journal in self._journals() if locks & set(journal.locks)}
                needed = locks.union(*(journal.locks for journal in journals.values()))
                if needed == locks:
                    doubted = self._finish_journals(journals)
                    if not doubted or threading.get_ident() in self._mending_threads:
                        yield
                        return
            locks = needed
            for key, journal in doubted.items():
                self._mend_doubted(key, journal)

    def commit(self, stores: Collection[str], phases: Sequence[Moves]) -> None:
        """Publish staged files, and return once every one is in place. The stores must be locked."""
        if any(phases):
            moves = [phase for phase in phases if phase]
            self._publish(Journal(self._locks_of(stores), sorted(stores), moves))

    def install(self, staged: str, store: str, phases: Sequence[Moves]) -> None:
        """Put a complete, synced folder in the place of a store, and then publish any staged files."""
        folder = folder_of(store)
        moves = [phase for phase in phases if phase]
        # A swap in one step needs no journal, unless other files must follow it.
        if moves or not self.storage.exchange(staged, folder):
            self.storage.prepare_replacement(staged, folder)
            self._publish(Journal(self._locks_of([store]), phases=moves, replace=[staged, folder]))
        self.storage.remove_folder(staged)

    def _locks_of(self, stores: Iterable[str]) -> list[str]:
        return sorted(set(map(self._hooks.lock_name, stores)))

    def _journals(self, token: str = TOKEN) -> Iterator[tuple[str, Journal]]:
        """Yield the key and the content of each journal that one writer, or by default any, has left."""
        for key in journal_keys(self.storage, token):
            if (content := self.storage.read(key)) is None:
                continue
            journal = Journal.decode(content)
            if journal is None:  # It is damaged, and may have been halfway through any store.
                journal = Journal(self._locks_of(self._hooks.store_names(self.storage)), doubted=True)
            yield key, journal

    def _publish(self, journal: Journal) -> None:
        key = f"{JOURNALS}/{self._token}.{next(self._numbers)}"
        try:
            journal.take_fingerprints(self.storage)
            self._write_journal(key, journal)
            if journal.replace:  # Where this swap is impossible, the journal replaces the folder in steps.
                self.storage.exchange(*journal.replace)
            is_whole = self._carry_out(key, journal)
        except BaseException:
            self._unfinished[key] = journal.staged()
            raise
        if not is_whole:
            raise StorageError(f"{self.storage.location}: staged files vanished during a commit")

    def _write_journal(self, key: str, journal: Journal) -> None:
        """Make the staged files durable, and then the journal. From then on the commit counts as made."""
        staged_journal = self.new_key()
        try:
            self.storage.write(staged_journal, [journal.encode()])
            # A file without a fingerprint may have vanished. It is synced in any case, which will say so.
            needs_no_sync = {file for file in journal.fingerprints if file in self._durable}
            self.storage.sync([*(journal.staged() - needs_no_sync), staged_journal])
            if gone := journal.deleted_stores(self.storage):
                raise StorageError(f"{gone[0]} was deleted during a commit")
            vanished = self.storage.publish([(key, staged_journal)])
            if vanished:
                raise StorageError(f"{self.storage.location}: staged files vanished before a commit")
        finally:
            self.discard([staged_journal])

    def _carry_out(self, key: str, journal: Journal) -> bool:
        """Carry out a journal and remove it. If files were lost, leave a doubted one and return False."""
        if lost := journal.carry_out(self.storage):
            log.error(
                "%s/%s: its staged file has vanished; the store will be mended",
                self.storage.location,
                lost[0],
            )
            self._write_journal(key, Journal(journal.locks, doubted=True))
            return False
        # The removal must be durable: once an axis has moved, the journal's keys would be other times' data.
        self.storage.publish([(key, None)])
        return True

    def _finish_journals(self, journals: dict[str, Journal]) -> dict[str, Journal]:
        """Carry out interrupted commits, and return the journals whose stores must be mended instead."""
        doubted = {}
        for key, journal in journals.items():
            if not journal.doubted:
                log.info("finishing an interrupted commit to %s", ", ".join(journal.locks))
            if journal.doubted or not self._carry_out(key, journal.without_deleted_stores(self.storage)):
                doubted[key] = journal
        return doubted

    def _mend_doubted(self, key: str, journal: Journal) -> None:
        """Mend the stores of a doubted journal, and then remove the journal.

        Meanwhile this thread may lock those stores, although the journal is still there.
        """
        self._mending_threads.add(threading.get_ident())
        try:
            for name in journal.locks:
                self._hooks.mend(self, name)
        finally:
            self._mending_threads.discard(threading.get_ident())
        self.storage.publish([(key, None)])

    def _recover(self) -> None:
        """Finish the commits of writers that have died, and sweep up after them.

        Files whose names are not a writer's token are not ours, and are left alone.
        """
        tokens = set()
        for folder in (_STAGING, JOURNALS):
            for name in self.storage.names(folder):
                if found := re.fullmatch(rf"({TOKEN})(\.lock|\.\d+)?", name):
                    tokens.add(found[1])
        for token in tokens - {self._token}:
            try:
                with suppress(BusyError), self.storage.claim(f"staging/{token}"):
                    self._take_over_from(token)
            except StorageError as error:  # It concerns one store, and the others need not wait for it.
                log.warning("cannot yet finish an interrupted commit: %s", error)

    def _take_over_from(self, token: str) -> None:
        for _, journal in list(self._journals(token)):
            with self.locked(journal.locks):
                pass  # Taking the locks has carried out the journal.
        self._sweep(token)

    def _sweep(self, token: str) -> None:
        """Remove a writer's staging folder, unless a journal still needs it."""
        if not journal_keys(self.storage, token):
            self.storage.remove_folder(f"{_STAGING}/{token}")
            self.storage.remove([f"{_STAGING}/{token}.lock"])


def store_lock(lock_name: str) -> str:
    """Return the name by which the storage knows the lock of a store."""
    return f"locks/{lock_name}"
