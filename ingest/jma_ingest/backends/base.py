"""A backend is a place that holds stores. `Storage` says what every backend must be able to do."""

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from jma_ingest.errors import StorageError

WORK = ".work"
"""Staged files, journals and locks are kept beside the stores, since a rename cannot cross file systems."""
JOURNALS = f"{WORK}/journals"
"""The folder of journals is empty unless a commit is being published."""
COMMIT_STATE = "commit.json"
"""No store has this file. `serve` answers a request for it by saying whether a commit is in progress."""


class RefusedError(StorageError):
    """A web server will not give us this file, though it may give us others."""


class Storage(ABC):
    """A storage is a folder of stores on a disk or in a bucket. Its failures raise StorageError."""

    location: str
    is_local: bool
    is_web_server = False
    """The stores of a web server can be neither listed nor written, and somebody else looks after them."""

    def address_of(self, folder: str) -> str:
        """Return the text by which another process finds a folder. It may hold a password: never show it."""
        return f"{self.location}/{folder}"

    def is_committing(self, folder: str) -> bool | None:
        """Say whether a commit may be changing a store's folder, or return None if there is no telling.

        If the journals may not be listed, a commit is assumed.
        """
        with suppress(StorageError):
            return any(not name.startswith(".") for name in self.names(JOURNALS))
        return True

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """Return the content of a file, or None if there is no such key."""

    @abstractmethod
    def read_tail(self, key: str, size: int) -> bytes | None:
        """Return at most the last `size` bytes of a file, or None if there is no such key."""

    @abstractmethod
    def read_range(self, key: str, offset: int, size: int) -> bytes | None:
        """Return at most `size` bytes from an offset on, or None if there is no such key."""

    @abstractmethod
    def names(self, folder: str) -> list[str]:
        """Return the names of the files and folders directly in a folder. A missing folder has none."""

    @abstractmethod
    def write(self, key: str, parts: Iterable[bytes]) -> None:
        """Create a key that no reader is looking at. It is durable only after `sync`."""

    @contextmanager
    def create(self, key: str) -> Iterator[Callable[[bytes], object]]:
        """Create a key as `write` does. The context yields a function that appends one part."""
        parts: list[bytes] = []
        yield parts.append
        self.write(key, parts)

    @abstractmethod
    def link(self, source: str, key: str) -> None:
        """Create a key with another's bytes, sharing them if possible."""

    @abstractmethod
    def sync(self, keys: Collection[str]) -> None:
        """Make these keys durable, and the names of all else in their folders."""

    @abstractmethod
    def publish(self, moves: Iterable[tuple[str, str | None]]) -> list[str]:
        """Durably give each key the content of its staged file, in one step, or delete it for None.

        Each move is a key and its staged file. After an interruption, the moves may be given again from the
        start. Return the keys whose staged file was not there. Every other key is in place.
        """

    def fingerprint(self, key: str) -> str | None:
        """Return a text by which a staged file can be recognised after it has been published.

        Return None if there is no such key, or if this backend leaves the staged file when it publishes.
        """
        return None

    @abstractmethod
    def remove(self, keys: Iterable[str]) -> None:
        """Delete those of these keys that exist."""

    @abstractmethod
    def remove_folder(self, folder: str) -> None:
        """Delete a folder and all that is in it, if it exists."""

    def why_unwritable(self, key: str) -> str | None:
        """Return what is in the way of reading and replacing a key, or None if nothing is known to be."""
        return None

    def prepare_replacement(self, staged: str, folder: str) -> None:
        """Do whatever must be done before a journal asks for `replace_folder`."""
        return

    def exchange(self, staged: str, folder: str) -> bool:
        """Swap two folders in one step. Return False if that cannot be done here."""
        return False

    @abstractmethod
    def replace_folder(self, staged: str, folder: str) -> None:
        """Put a staged folder in another's place, in steps that may be repeated after an interruption."""

    @abstractmethod
    def lock(self, name: str) -> AbstractContextManager[object]:
        """Wait for the exclusive use of a name."""

    def lock_to_read(self, name: str) -> AbstractContextManager[object]:
        """Keep a name's writers waiting, where that can be done without writing anything."""
        return nullcontext()

    @abstractmethod
    def claim(self, name: str) -> AbstractContextManager[object]:
        """Take a name at once, or raise BusyError, which names its holder.

        Like a lock, a claim is freed if the process dies.
        """

    def outage(self) -> str | None:
        """Return why a remote backend cannot be used, or None if it can. This takes about 2 s at most."""
        return None

    def is_waiting(self) -> bool:
        """Say whether a remote backend is holding up a call. Such a wait has an end, so nothing is stuck."""
        return False

    def give_up(self) -> None:
        """Make every call that waits for a remote backend fail at once, now and from now on."""
        return


def this_process() -> str:
    """Return the words by which a message names this process as the holder of a claim."""
    command = " ".join([os.path.basename(sys.argv[0]), *sys.argv[1:3]])
    return f"`{command}` (pid {os.getpid()} on {os.uname().nodename})"
