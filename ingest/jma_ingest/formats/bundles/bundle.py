"""From a bundle to the deliveries in it, one at a time."""

import tarfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from jma_ingest import limits
from jma_ingest.errors import CorruptError, DeliveryError, LimitError, TruncatedError, UnsupportedError
from jma_ingest.formats.bundles.container import Container, Heartbeat, Member, check_count
from jma_ingest.formats.bundles.tars import Tar, TarStream
from jma_ingest.formats.bundles.zips import MAGIC, Zip
from jma_ingest.formats.names import is_named_as_archive, oldest_first, parse_name
from jma_ingest.formats.source import Source
from jma_ingest.formats.spool import Spool
from jma_ingest.formats.unwrap import Delivery, Signature, is_tar_header, refuse_html

_MEMBERS_TO_PLACE = 100


def is_archive(path: Path) -> bool:
    """By its first bytes. If there are none to go by, or only a failed download's, by its name."""
    try:
        with Delivery(path) as file:
            refuse_html(source := file.content())
            head = TarStream(source, lambda: None).read(tarfile.BLOCKSIZE)
            if head:
                return source.read(0, len(MAGIC)) == MAGIC or is_tar_header(head)
    except DeliveryError:
        pass
    return is_named_as_archive(path.name)


def in_order_of_time(path: str) -> tuple[str, int, str]:
    """`oldest_first`, with a bundle placed by the first delivery in it, since its own name tells nothing."""
    key = oldest_first(path)
    if not key[0] and is_archive(Path(path)):
        with suppress(DeliveryError), Delivery(Path(path)) as file:
            for member in islice(_container(file.content(), lambda: None).members(), _MEMBERS_TO_PLACE):
                if name := parse_name(member.name):
                    return name.time_digits, *key[1:]
    return key


def _container(source: Source, heartbeat: Heartbeat) -> Container:
    return (Zip if source.read(0, len(MAGIC)) == MAGIC else Tar)(source, heartbeat)


class Bundle:
    """An open archive, listed. One with no delivery in it has no `members`, even if it is damaged."""

    def __init__(self, file: Delivery, is_delivery: Callable[[str], bool], heartbeat: Heartbeat) -> None:
        def beat() -> None:
            heartbeat()
            file.check_unchanged()

        self.file, self._beat = file, beat
        refuse_html(source := file.content())
        self.container = _container(source, beat)
        self.members: list[Member] = []
        self.others: list[Member] = []
        """Those that are not named as deliveries."""
        listed_characters = 0
        try:
            for count, member in enumerate(self.container.members(), 1):
                check_count(count)
                listed_characters += len(member.path)
                if listed_characters > limits.BUNDLE_LIST_BYTES:
                    raise LimitError("the names of its members are too long in all; split the bundle")
                (self.members if is_delivery(member.name) else self.others).append(member)
        except (TruncatedError, CorruptError, LimitError) as error:
            if self.members or not self.others:
                raise
            self.container.damage = error
        if len(causes := {member.unsupported for member in self.members}) == 1 and all(causes):
            raise UnsupportedError(causes.pop())

    def deliveries(self, members: Sequence[Member]) -> Iterator["Enclosed"]:
        """Oldest first, as far as the container allows. Each is the caller's to close."""
        for member in self.container.arrange(members, self.file.spool):
            self._beat()
            yield Enclosed(self, member)

    def path_of(self, member: Member) -> Path:
        return self.file.path / member.path


class Enclosed(Delivery):
    """A delivery in a bundle. Its path is only a name for it."""

    in_bundle = True

    def __init__(self, bundle: Bundle, member: Member) -> None:
        self._bundle, self.member = bundle, member
        self.path, self.spool = bundle.path_of(member), Spool(bundle.file.spool.folder)
        self.signature, self.born = Signature(member.size, member.modified_ns, 0), 0

    def content(self) -> Source:
        if self.member.unsupported:
            raise UnsupportedError(self.member.unsupported)
        return self._bundle.container.read(self.member, self.spool)

    def check_unchanged(self) -> None:
        self._bundle.file.check_unchanged()

    def close(self) -> None:
        self.spool.close()

    def copy(self, send: Callable[[Source], Iterable[bytes]], *, with_content: bool) -> "Copied":
        """`send` puts the content where another process can get it, and returns its blocks there."""
        content: Iterable[bytes] | DeliveryError = ()
        try:
            if with_content and self.signature.size <= limits.FILE_BYTES:  # or it is refused unread
                content = send(self.content())
            self.check_unchanged()
        except DeliveryError as error:
            content = error
        return Copied(self.path, self.signature, content)


class Copied(Delivery):
    """A bundle's member in a form that can be sent to another process."""

    in_bundle = True

    def __init__(self, path: Path, signature: Signature, content: Iterable[bytes] | DeliveryError) -> None:
        self.path, self.signature, self.born = path, signature, 0
        self.spool, self._content = Spool(None), content

    def content(self) -> Source:
        if isinstance(self._content, DeliveryError):
            raise self._content
        return self.spool.add(self._content)

    def check_unchanged(self) -> None:
        pass

    def close(self) -> None:
        self.spool.close()
