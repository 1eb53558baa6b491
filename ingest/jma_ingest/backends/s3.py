"""Keep stores on S3 or a compatible service.

A bucket has no locks, so one writer at a time holds a lease on the whole prefix, and checks it before every
change. A bucket cannot rename either, so a staged object is published by copying it. An object's ETag, here
called its tag, shows whether a copy has the right content.
"""

import json
import logging
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import compress
from typing import Any, TypeVar
from urllib.parse import unquote

import obstore
from obstore.exceptions import BaseError
from obstore.store import S3Store

from jma_ingest.backends.base import Storage
from jma_ingest.backends.lease import LEASE, Lease
from jma_ingest.backends.s3_client import READER_PATIENCE, WRITER_PATIENCE, AnswerError, Client
from jma_ingest.backends.s3_errors import Kind
from jma_ingest.errors import StorageError
from jma_ingest.tasks import run_all
from jma_ingest.text import printable

_ROOT = "zarr.json"
_INVENTORY = ".inventory"
"""A staged folder's inventory lists the objects that were staged there, with their tags."""
_REQUESTS_AT_ONCE = 16
_DELETIONS_IN_A_REQUEST = 1000

Result = TypeVar("Result")
Item = TypeVar("Item")

log = logging.getLogger(__name__)


class S3Storage(Storage):
    is_local = False

    def __init__(self, location: str, for_writer: bool = False) -> None:
        self.location = location.rstrip("/")
        self._for_writer = for_writer
        self._client = Client(self.location)
        self._lease = Lease(self.location, self._read_lease, self._swap_lease)
        self._locks: dict[str, threading.Lock] = defaultdict(threading.Lock)
        self._staged: dict[str, str | None] = {}
        """Each key that we have created under the lease, and not yet removed, maps to its tag."""

    @property
    def _patience(self) -> float:
        return WRITER_PATIENCE if self._for_writer or self._lease.held else READER_PATIENCE

    def _call(self, request: Callable[[S3Store], Result], *expected: Kind) -> Result:
        """Make a request, with retries. An error of an `expected` kind is raised as AnswerError."""
        return self._client.call(request, self._patience, expected)

    def _change(self, request: Callable[[S3Store], Result], *expected: Kind) -> Result:
        """Make a request as `_call` does, but check before each try that the lease has not been lost."""
        return self._client.call(request, self._patience, expected, before_each=self._lease.check)

    def _in_parallel(self, action: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return run_all(pool, action, items)

    def _get(self, key: str, options: Any) -> bytes | None:
        """Read an object. Return None if there is none, and no bytes if the range lies outside it."""

        def request(store: S3Store) -> bytes:
            return bytes(obstore.get(store, key, options=options).bytes())

        try:
            return self._call(request, Kind.NO_KEY, Kind.NO_RANGE)
        except AnswerError as answer:
            return None if answer.kind is Kind.NO_KEY else b""

    def read(self, key: str) -> bytes | None:
        return self._get(key, None)

    def read_tail(self, key: str, size: int) -> bytes | None:
        return self._get(key, {"range": {"suffix": size}})

    def read_range(self, key: str, offset: int, size: int) -> bytes | None:
        content = self._get(key, {"range": (offset, offset + max(size, 1))})  # HTTP has no empty range.
        return None if content is None else content[:size]

    def size_and_tag(self, key: str) -> tuple[int, str] | None:
        """Return the size and the tag of an object, or None if there is no such object."""
        with suppress(AnswerError):
            found = self._call(lambda store: obstore.head(store, key), Kind.NO_KEY)
            return found["size"], found["e_tag"] or ""
        return None

    def read_range_if_tagged(self, key: str, tag: str, offset: int, size: int) -> bytes | None:
        """Return some bytes of an object, or None if it no longer has this tag. `size` must not be 0."""

        def request(store: S3Store) -> bytes | None:
            response = obstore.get(store, key, options={"range": (offset, offset + size)})
            return bytes(response.bytes()) if (response.meta["e_tag"] or "") == tag else None

        with suppress(AnswerError):
            return self._call(request, Kind.NO_KEY, Kind.NO_RANGE)
        return None

    def names(self, folder: str) -> list[str]:
        listing = self._call(lambda store: obstore.list_with_delimiter(store, folder or None))
        listed = list(listing["common_prefixes"])
        folders = compress(listed, self._in_parallel(self._holds_an_object, listed))
        paths = [*folders, *(entry["path"] for entry in listing["objects"])]
        return [path.rpartition("/")[2] for path in paths]

    def _holds_an_object(self, folder: str) -> bool:
        """Say whether a listed folder really has anything in it.

        SeaweedFS still lists a folder that has been emptied, so a deleted store would look damaged.
        """
        # Every store and array has this file, and asking for it is cheaper than a listing.
        if self._tag(f"{folder}/{_ROOT}"):
            return True
        return self._call(lambda store: any(obstore.list(store, folder, chunk_size=1)))

    def _tags_under(self, folder: str) -> dict[str, str | None]:
        """Return the tag of every object in a folder, at any depth, by its path within the folder."""
        listing = self._call(lambda store: obstore.list(store, folder).collect())
        return {entry["path"].removeprefix(f"{folder}/"): entry["e_tag"] for entry in listing}

    def _tag(self, key: str) -> str | None:
        """Return an object's tag, or None if there is no such object."""
        with suppress(AnswerError):
            return self._call(lambda store: obstore.head(store, key), Kind.NO_KEY)["e_tag"]
        return None

    def _put(self, key: str, content: bytes) -> str | None:
        """Write an object and return its tag."""
        return self._change(lambda store: obstore.put(store, key, content, use_multipart=False))["e_tag"]

    def _copy(self, source: str, key: str) -> str | None:
        """Copy an object and return the copy's tag. Raise AnswerError if there is no such source."""

        def request(store: S3Store) -> None:
            try:
                obstore.copy(store, source, key)
            except (BaseError, OSError):
                # Servers disagree on the error for a missing source: Amazon's is 404 NoSuchKey, and
                # SeaweedFS's is 400 InvalidArgument. They agree on the error for reading one, so that
                # takes the place of the copy's error. The body is not downloaded.
                obstore.get(store, source)
                raise

        with suppress(AnswerError):  # The read below decides whether the source is really missing.
            self._change(request, Kind.NO_KEY)
            # S3 answers 200 before it copies, and obstore notices only two of the errors that may follow.
            tag = self._tag(key)
            if tag and tag == (self._staged.get(source) or self._tag(source)):
                return tag
        # Either the copy failed or, as with KMS, tags are not digests of the content. The answer to a plain
        # write can be believed.
        log.debug("%s/%s: the copy is not confirmed; writing it instead", self.location, key)
        if (content := self.read(source)) is None:
            raise AnswerError(Kind.NO_KEY)
        return self._put(key, content)

    def _note_staged(self, key: str, tag: str | None) -> None:
        if self._lease.held:  # A cluster's worker has no lease, and never removes what it stages.
            self._staged[key] = tag

    def write(self, key: str, parts: Iterable[bytes]) -> None:
        self._note_staged(key, self._put(key, b"".join(parts)))

    def link(self, source: str, key: str) -> None:
        try:
            self._note_staged(key, self._copy(source, key))
        except AnswerError:
            raise StorageError(f"{self.location}/{source}: no such object") from None

    def sync(self, keys: Collection[str]) -> None:
        """Do nothing, since an object is durable once its write has returned."""

    def publish(self, moves: Iterable[tuple[str, str | None]]) -> list[str]:
        # Staged objects stay until the journal is gone, so a commit is simply repeated from its start.
        moves = list(moves)
        copies = {key: staged for key, staged in moves if staged}

        def try_to_copy(key: str) -> bool:
            try:
                self._copy(copies[key], key)
            except AnswerError:
                return False
            return True

        self.remove(key for key, staged in moves if not staged)
        outcomes = self._in_parallel(try_to_copy, copies)
        return [key for key, is_copied in zip(copies, outcomes, strict=True) if not is_copied]

    def remove(self, keys: Iterable[str]) -> None:
        unwanted = list(keys)

        def delete(first: int) -> None:
            batch = unwanted[first : first + _DELETIONS_IN_A_REQUEST]
            self._change(lambda store: obstore.delete(store, batch))

        for key in unwanted:
            self._staged.pop(key, None)
        self._in_parallel(delete, range(0, len(unwanted), _DELETIONS_IN_A_REQUEST))

    def _staged_under(self, folder: str) -> dict[str, str | None]:
        """Return the tag of each object that we have staged in a folder, by its path within the folder."""
        staged = self._staged.copy()
        prefix = f"{folder}/"
        return {key.removeprefix(prefix): tag for key, tag in staged.items() if key.startswith(prefix)}

    def remove_folder(self, folder: str) -> None:
        self.remove(f"{folder}/{key}" for key in self._tags_under(folder) | self._staged_under(folder))

    def prepare_replacement(self, staged: str, folder: str) -> None:
        """Write an inventory of the staged folder.

        Only at this point is it known which staged objects `replace_folder` must find.
        """
        inventory = {"tags": self._staged_under(staged), "creates": self._tag(f"{folder}/{_ROOT}") is None}
        self._put(f"{staged}/{_INVENTORY}", json.dumps(inventory).encode())

    def replace_folder(self, staged: str, folder: str) -> None:
        """Copy a staged store over the old one, or finish doing so after an interruption.

        The store's root metadata is deleted first and comes back last, so a store that has it is whole, as
        either the old store or the new. Meanwhile the store does not open, which is better than opening with
        its indices half moved. If staged objects have been lost, an untouched store is left as it is.
        """
        inventory = json.loads(self.read(f"{staged}/{_INVENTORY}") or b"{}")
        wanted = inventory.get("tags", {})
        still_staged = self._tags_under(staged)
        in_store = self._tags_under(folder)
        is_untouched = _ROOT in in_store or not in_store
        gone = wanted.keys() - still_staged.keys()
        # A staged object that is gone does no harm if an earlier try has already copied it.
        already_copied = set()
        if not is_untouched:
            already_copied = {key for key in gone if wanted[key] and wanted[key] == in_store.get(key)}
        if _ROOT in wanted and gone == already_copied:
            obsolete = in_store.keys() - wanted.keys()
            if self._move_in(staged, folder, wanted.keys() - already_copied, obsolete):
                return
        elif is_untouched:
            return
        if inventory.get("creates"):  # The store is new, and holds no data yet.
            self.remove_folder(folder)
            return
        raise StorageError(
            f"{self.location}/{folder} is half replaced, and objects that it needs are gone from {staged}; "
            "put them back, or delete the store and load its deliveries again"
        )

    def _move_in(self, staged: str, folder: str, keys: set[str], obsolete: set[str]) -> bool:
        """Copy staged objects into a store, and delete its obsolete ones, with no metadata there meanwhile.

        Return False if a staged object has vanished.
        """

        def copy(some: set[str]) -> bool:
            return not self.publish((f"{folder}/{key}", f"{staged}/{key}") for key in some)

        array_metadata = {key for key in keys if key.endswith(f"/{_ROOT}")}
        self.remove([f"{folder}/{_ROOT}"])
        self.remove(f"{folder}/{key}" for key in array_metadata)
        if not copy(keys - array_metadata - {_ROOT}):
            return False
        self.remove(f"{folder}/{key}" for key in obsolete)
        return copy(array_metadata) and copy({_ROOT})

    @contextmanager
    def lock(self, name: str) -> Iterator[None]:
        with self._lease.holding(), self._locks[name]:
            yield

    @contextmanager
    def claim(self, name: str) -> Iterator[None]:
        with self._lease.holding():
            yield

    def outage(self) -> str | None:
        return self._client.outage(lambda store: obstore.get(store, LEASE).bytes())

    def is_waiting(self) -> bool:
        return self._client.is_waiting()

    def give_up(self) -> None:
        self._client.give_up()

    def _read_lease(self) -> tuple[bytes, str] | None:
        """Return the content and the tag of the lease, or None if there is no lease."""

        def request(store: S3Store) -> tuple[bytes, str]:
            response = obstore.get(store, LEASE)
            tag = response.meta["e_tag"] or ""
            return bytes(response.bytes()), tag

        with suppress(AnswerError):
            return self._call(request, Kind.NO_KEY)
        return None

    def _swap_lease(self, tag: str | None, content: bytes) -> bool:
        """Write the lease only if it still has this tag, and say whether it was written.

        With None for the tag, there must be no lease yet.
        """
        mode: Any = {"e_tag": tag} if tag else "create"
        try:
            self._call(
                lambda store: obstore.put(store, LEASE, content, mode=mode), Kind.CONDITION, Kind.NO_KEY
            )
        except AnswerError:
            return False
        if tag is None:  # There was no lease, so nothing has been written under this prefix before.
            self._warn_if_once_read_as_url()
        return True

    def _warn_if_once_read_as_url(self) -> None:
        """Tell a user who has upgraded why the stores are about to be started afresh."""
        former = unquote(re.split("[#?]", self.location.rstrip(" "))[0])
        if former != self.location:
            log.warning(
                "%s is new. Earlier releases read this location as a URL, and wrote to %s; "
                "to go on with the stores there, give that location",
                self.location,
                printable(former),
            )
