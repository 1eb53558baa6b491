"""A dry run keeps its changes in memory, so that a repair can be tried without touching anything."""

from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from jma_ingest.backends.base import Storage


class _Real(NamedTuple):
    """The content is still in the real storage, under this key."""

    key: str


class DryRun(Storage):
    """A dry run shows a real storage as it would be after the changes that have been asked of it."""

    def __init__(self, real: Storage) -> None:
        self._real = real
        self.location = real.location
        self.is_local = real.is_local
        self._changed: dict[str, bytes | _Real | None] = {}
        """Each key that has been changed maps to its new content, or to None if it has been deleted."""
        self._removed_folders: tuple[str, ...] = ()
        """Whatever the real storage has in these folders is hidden."""

    def _find(self, key: str) -> bytes | _Real | None:
        unchanged = None if key.startswith(self._removed_folders) else _Real(key)
        return self._changed.get(key, unchanged)

    def read(self, key: str) -> bytes | None:
        found = self._find(key)
        return self._real.read(found.key) if isinstance(found, _Real) else found

    def read_tail(self, key: str, size: int) -> bytes | None:
        found = self._find(key)
        if isinstance(found, _Real):
            return self._real.read_tail(found.key, size)
        return None if found is None else found[-size:]

    def read_range(self, key: str, offset: int, size: int) -> bytes | None:
        found = self._find(key)
        if isinstance(found, _Real):
            return self._real.read_range(found.key, offset, size)
        return None if found is None else found[offset : offset + size]

    def names(self, folder: str) -> list[str]:
        prefix = f"{folder}/" if folder else ""
        real = (name for name in self._real.names(folder) if self._find(prefix + name) is not None)
        written = (key.partition("/")[0] for key in self._written_under(prefix))
        return list({*real, *written})

    def _written_under(self, prefix: str) -> list[str]:
        """Return the keys under a prefix that have been given new content, without that prefix."""
        changed = self._changed.copy().items()
        return [
            key.removeprefix(prefix) for key, found in changed if found is not None and key.startswith(prefix)
        ]

    def write(self, key: str, parts: Iterable[bytes]) -> None:
        self._changed[key] = b"".join(parts)

    def link(self, source: str, key: str) -> None:
        self._changed[key] = self._find(source)

    def sync(self, keys: Collection[str]) -> None:
        """Do nothing, since nothing here outlasts the process."""

    def publish(self, moves: Iterable[tuple[str, str | None]]) -> list[str]:
        """Make the moves in memory, and never report a staged file as missing.

        A real commit may be halfway, with some of its staged files in place already.
        """
        for key, staged in moves:
            if staged is None or self.read_tail(staged, 1) is not None:
                self._changed[key] = self._find(staged) if staged else None
        return []

    def remove(self, keys: Iterable[str]) -> None:
        self._changed |= dict.fromkeys(keys)

    def remove_folder(self, folder: str) -> None:
        self.remove([f"{folder}/{key}" for key in self._written_under(f"{folder}/")])
        self._removed_folders += (f"{folder}/",)

    def exchange(self, staged: str, folder: str) -> bool:
        self.remove_folder(folder)
        self.publish((f"{folder}/{key}", f"{staged}/{key}") for key in self._written_under(f"{staged}/"))
        return True

    def replace_folder(self, staged: str, folder: str) -> None:
        """Do nothing. Only a real writer's journal asks for this, and that writer is left to it."""

    def lock(self, name: str) -> AbstractContextManager[object]:
        return self._real.lock_to_read(name)

    def claim(self, name: str) -> AbstractContextManager[object]:
        return nullcontext()
