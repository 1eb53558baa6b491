"""A storage whose changes stay in memory, so that a repair can be tried without touching anything."""

from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from jma_ingest.backends.base import Storage


class _Real(NamedTuple):
    key: str


class DryRun(Storage):
    def __init__(self, real: Storage) -> None:
        self._real, self.location, self.is_local = real, real.location, real.is_local
        self._changed: dict[str, bytes | _Real | None] = {}
        self._replaced: tuple[str, ...] = ()
        """Folders of which nothing real shows."""

    def _find(self, key: str) -> bytes | _Real | None:
        return self._changed.get(key, None if key.startswith(self._replaced) else _Real(key))

    def read(self, key: str) -> bytes | None:
        found = self._find(key)
        return self._real.read(found.key) if isinstance(found, _Real) else found

    def read_tail(self, key: str, size: int) -> bytes | None:
        found = self._find(key)
        return self._real.read_tail(found.key, size) if isinstance(found, _Real) else found and found[-size:]

    def read_range(self, key: str, offset: int, size: int) -> bytes | None:
        if isinstance(found := self._find(key), _Real):
            return self._real.read_range(found.key, offset, size)
        return found and found[offset : offset + size]

    def names(self, folder: str) -> list[str]:
        prefix = f"{folder}/" if folder else ""
        real = (name for name in self._real.names(folder) if self._find(prefix + name) is not None)
        return list({*real, *(key.partition("/")[0] for key in self._ours(prefix))})

    def _ours(self, prefix: str) -> list[str]:
        changed = self._changed.copy().items()
        return [
            key.removeprefix(prefix) for key, found in changed if found is not None and key.startswith(prefix)
        ]

    def write(self, key: str, parts: Iterable[bytes]) -> None:
        self._changed[key] = b"".join(parts)

    def link(self, source: str, key: str) -> None:
        self._changed[key] = self._find(source)

    def sync(self, keys: Collection[str]) -> None:
        """Nothing here outlasts the process."""

    def publish(self, moves: Iterable[tuple[str, str | None]]) -> list[str]:
        """A real commit may be halfway, with some of its staged files in place already."""
        for key, staged in moves:
            if staged is None or self.read_tail(staged, 1) is not None:
                self._changed[key] = self._find(staged) if staged else None
        return []

    def remove(self, keys: Iterable[str]) -> None:
        self._changed |= dict.fromkeys(keys)

    def remove_folder(self, folder: str) -> None:
        self.remove([f"{folder}/{key}" for key in self._ours(f"{folder}/")])
        self._replaced += (f"{folder}/",)

    def exchange(self, staged: str, folder: str) -> bool:
        self.remove_folder(folder)
        self.publish((f"{folder}/{key}", f"{staged}/{key}") for key in self._ours(f"{staged}/"))
        return True

    def replace_folder(self, staged: str, folder: str) -> None:
        """Only a real writer's journal asks for this, and that writer is left to it."""

    def lock(self, name: str) -> AbstractContextManager[object]:
        return self._real.lock_to_read(name)

    def claim(self, name: str) -> AbstractContextManager[object]:
        return nullcontext()
