"""What a place that holds stores must be able to do."""

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

WORK = ".work"
"""Staged files, journals and locks. Beside the stores, since a rename cannot cross file systems."""
JOURNALS = f"{WORK}/journals"
"""Empty unless a commit is being published."""


class Storage(ABC):
    """Every method raises StorageError when the medium fails."""

    location: str
    is_local: bool

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """None if there is no such key."""

    @abstractmethod
    def read_tail(self, key: str, size: int) -> bytes | None: ...

    @abstractmethod
    def read_range(self, key: str, offset: int, size: int) -> bytes | None: ...

    @abstractmethod
    def names(self, folder: str) -> list[str]:
        """The files and folders directly in a folder."""

    @abstractmethod
    def write(self, key: str, parts: Iterable[bytes]) -> None:
        """Create a key that no reader is looking at. It is durable only after `sync`."""

    @contextmanager
    def create(self, key: str) -> Iterator[Callable[[bytes], object]]:
        """Create a key as `write` does, from the parts that are given to the function which this yields."""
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

        Moves are (key, staged). After an interruption they may be given again from the start.
        Returns the keys whose staged file was not there. Every other key is in place.
        """

    def fingerprint(self, key: str) -> str | None:
        """Something that a file keeps when it is published. None where publishing leaves the staged file."""
        return None

    @abstractmethod
    def remove(self, keys: Iterable[str]) -> None:
        """Those of them that exist."""

    @abstractmethod
    def remove_folder(self, folder: str) -> None: ...

    @abstractmethod
    def exchange(self, staged: str, folder: str) -> bool:
        """Swap two folders in one step. False if that cannot be done here."""

    @abstractmethod
    def replace_folder(self, staged: str, folder: str) -> None:
        """The same in several steps, which may be repeated after an interruption."""

    @abstractmethod
    def lock(self, name: str) -> AbstractContextManager[object]:
        """Wait for the exclusive use of a name."""

    def lock_to_read(self, name: str) -> AbstractContextManager[object]:
        """Keep a name's writers waiting, where that can be done without writing anything."""
        return nullcontext()

    @abstractmethod
    def claim(self, name: str) -> AbstractContextManager[object]:
        """Take a name at once, or raise BusyError, which names its holder. Both are freed if we die."""

    def outage(self) -> str | None:
        """Why a remote medium cannot be used at present. Answers within about two seconds."""
        return None

    def is_waiting(self) -> bool:
        """Whether some call is held up by a remote medium. Such a wait has an end, so nothing is stuck."""
        return False

    def give_up(self) -> None:
        """Make every call that waits for a remote medium fail at once, now and from now on."""
        return


def this_process() -> str:
    command = " ".join([os.path.basename(sys.argv[0]), *sys.argv[1:3]])
    return f"`{command}` (pid {os.getpid()} on {os.uname().nodename})"
