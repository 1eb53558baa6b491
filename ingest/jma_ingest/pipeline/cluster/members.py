"""Send a bundle's members to workers, using an amount of memory that does not depend on their size.

A worker does not open the bundle, since it would have to list or decompress all of it. A small member travels
within its task, of which Dask keeps several copies. A larger one travels through the stores' staging folder.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StorageError
from jma_ingest.formats.source import Source
from jma_ingest.pipeline.cluster.worker import storage_at

_LARGEST_IN_A_TASK = 256 * 2**10
_PIECE_BYTES = 8 * 2**20  # A bucket takes and gives each object whole.


@dataclass
class _StagedContent:
    """A large member's content is staged in pieces. A worker iterates to read them one at a time."""

    location: str
    sizes: dict[str, int]
    """The key of each piece maps to its size. The keys are in the order of the pieces."""

    def __iter__(self) -> Iterator[bytes]:
        storage = storage_at(self.location, for_writer=True)
        for key, size in self.sizes.items():
            piece = storage.read(key)
            if piece is None or len(piece) != size:
                raise StorageError(f"{self.location}: staged files vanished before a worker read them")
            yield piece


class MemberSender:
    """A sender gets one member's content to the workers, and removes what it staged once none needs it."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._sizes: dict[str, int] = {}

    def send(self, source: Source) -> Iterable[bytes]:
        """Return the content in a form that is small when pickled."""
        if source.size <= _LARGEST_IN_A_TASK:
            return [source.read(0, source.size)]
        storage = self._workspace.storage
        for offset in range(0, source.size, _PIECE_BYTES):
            piece = source.read(offset, _PIECE_BYTES)
            key = self._workspace.new_key()
            self._sizes[key] = len(piece)
            storage.write(key, [piece])
        return _StagedContent(storage.location, self._sizes)

    def discard(self) -> None:
        if self._sizes:
            self._workspace.discard(self._sizes)
