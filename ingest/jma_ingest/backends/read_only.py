"""Some backends can only be read. They share their refusal of everything else."""

from collections.abc import Collection, Iterable
from typing import NoReturn

from jma_ingest.backends.base import Storage
from jma_ingest.errors import StorageError


class ReadOnlyStorage(Storage):
    """A subclass has only to read files and list folders."""

    def _refuse(self) -> NoReturn:
        raise StorageError(f"{self.location}: these stores can only be read")

    def write(self, key: str, parts: Iterable[bytes]) -> None:
        self._refuse()

    def link(self, source: str, key: str) -> None:
        self._refuse()

    def sync(self, keys: Collection[str]) -> None:
        self._refuse()

    def publish(self, moves: Iterable[tuple[str, str | None]]) -> list[str]:
        self._refuse()

    def remove(self, keys: Iterable[str]) -> None:
        self._refuse()

    def remove_folder(self, folder: str) -> None:
        self._refuse()

    def replace_folder(self, staged: str, folder: str) -> None:
        self._refuse()

    def lock(self, name: str) -> NoReturn:
        self._refuse()

    def claim(self, name: str) -> NoReturn:
        self._refuse()
