"""Open a bundle, and hand out the deliveries in it one at a time."""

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
from jma_ingest.formats.delivery import Delivery, Signature, is_tar_header, refuse_html
from jma_ingest.formats.names import is_named_as_archive, oldest_first, parse_name
from jma_ingest.formats.source import Source
from jma_ingest.formats.spool import Spool

_MEMBERS_TO_PLACE = 100


def is_archive(path: Path) -> bool:
    """Tell from a file's first bytes whether it is a zip or a tar.

    If there are no bytes to go by, or only those of a failed download, go by its name.
    """
    try:
        with Delivery(path) as file:
            source = file.content()
            refuse_html(source)
            head = TarStream(source, lambda: None).read(tarfile.BLOCKSIZE)
            if head:
                return _is_zip(source) or is_tar_header(head)
    except DeliveryError:
        pass
    return is_named_as_archive(path.name)


def in_order_of_time(path: str) -> tuple[str, int, str]:
    """Return a sort key like that of `oldest_first`, but place a bundle by the first delivery in it.

    A bundle's own name tells nothing about its time.
    """
    time_digits, rank, _ = oldest_first(path)
    if not time_digits and is_archive(Path(path)):
        with suppress(DeliveryError), Delivery(Path(path)) as file:
            members = _container(file.content(), lambda: None).members()
            for member in islice(members, _MEMBERS_TO_PLACE):
                if name := parse_name(member.name):
                    return name.time_digits, rank, path
    return time_digits, rank, path


def _is_zip(source: Source) -> bool:
    return source.read(0, len(MAGIC)) == MAGIC


def _container(source: Source, heartbeat: Heartbeat) -> Container:
    return Zip(source, heartbeat) if _is_zip(source) else Tar(source, heartbeat)


class Bundle:
    """A bundle is an open archive whose members have been listed.

    If it lists files but none of them is a delivery, it has no `members`, and raises no error even if it is
    damaged.
    """

    def __init__(self, file: Delivery, is_delivery: Callable[[str], bool], heartbeat: Heartbeat) -> None:
        def beat() -> None:
            heartbeat()
            file.check_unchanged()

        self.file = file
        self._beat = beat
        source = file.content()
        refuse_html(source)
        self.container = _container(source, beat)
        self.members: list[Member] = []
        self.others: list[Member] = []
        """Members that are not named as deliveries are listed apart."""
        self._list_members(is_delivery)
        # If one cause, such as a password, makes every delivery unreadable, it is reported only once.
        causes = {member.unsupported for member in self.members}
        if len(causes) == 1 and all(causes):
            raise UnsupportedError(causes.pop())

    def _list_members(self, is_delivery: Callable[[str], bool]) -> None:
        listed_characters = 0
        try:
            for count, member in enumerate(self.container.members(), 1):
                check_count(count)
                listed_characters += len(member.path)
                if listed_characters > limits.BUNDLE_LIST_BYTES:
                    raise LimitError("the names of its members are too long in all; split the bundle")
                if is_delivery(member.name):
                    self.members.append(member)
                else:
                    self.others.append(member)
        except (TruncatedError, CorruptError, LimitError) as error:
            if self.members or not self.others:
                raise
            self.container.damage = error

    def deliveries(self, members: Sequence[Member]) -> Iterator["Enclosed"]:
        """Yield these members oldest first, as far as the container allows. The caller must close each."""
        for member in self.container.arrange(members, self.file.spool):
            self._beat()
            yield Enclosed(self, member)

    def path_of(self, member: Member) -> Path:
        return self.file.path / member.path


class Enclosed(Delivery):
    """An enclosed delivery lies inside a bundle. Its path only names it, and cannot be opened."""

    in_bundle = True

    def __init__(self, bundle: Bundle, member: Member) -> None:
        self._bundle = bundle
        self.member = member
        self.path = bundle.path_of(member)
        self.spool = Spool(bundle.file.spool.folder)
        self.signature = Signature(member.size, member.modified_ns, inode=0)
        self.born = 0

    def content(self) -> Source:
        if self.member.unsupported:
            raise UnsupportedError(self.member.unsupported)
        return self._bundle.container.read(self.member, self.spool)

    def check_unchanged(self) -> None:
        self._bundle.file.check_unchanged()

    def close(self) -> None:
        self.spool.close()

    def copy(self, send: Callable[[Source], Iterable[bytes]], *, with_content: bool) -> "Copied":
        """Return this delivery in a form that can be sent to another process.

        `send` puts the content where that process can get it, and returns what will yield its pieces there.
        An error in reading is kept, and is raised when the copy's content is asked for.
        """
        content: Iterable[bytes] | DeliveryError = ()
        try:
            if with_content and self.signature.size <= limits.FILE_BYTES:  # A larger one is refused unread.
                content = send(self.content())
            self.check_unchanged()
        except DeliveryError as error:
            content = error
        return Copied(self.path, self.signature, content)


class Copied(Delivery):
    """A copied delivery is a bundle's member in a form that can be sent to another process."""

    in_bundle = True

    def __init__(self, path: Path, signature: Signature, content: Iterable[bytes] | DeliveryError) -> None:
        self.path = path
        self.signature = signature
        self.born = 0
        self.spool = Spool(None)
        self._content = content

    def content(self) -> Source:
        if isinstance(self._content, DeliveryError):
            raise self._content
        return self.spool.add(self._content)

    def check_unchanged(self) -> None:
        pass

    def close(self) -> None:
        self.spool.close()
