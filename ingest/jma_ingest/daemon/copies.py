"""The one durable copy that a delivery has in the archive or the quarantine, and its name there."""

import itertools
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from jma_ingest.backends.local import sync_path
from jma_ingest.formats.birth import birth_of
from jma_ingest.formats.names import copy_rank, marked_name, names_of_copy
from jma_ingest.formats.unwrap import Signature, signature_of

_BLOCK = 1 << 20
_BLOCKS_PER_SYNC = 64
_COARSEST_TIME_NS = 2 * 10**9  # FAT's


def free_name(path: Path, superseded: bool) -> Path:
    """One that ranks the file above its namesakes in that folder, or if it is superseded, below them."""
    rank = max(copy_rank(path.name), 0)
    ranks = (0, rank, rank + 1) if superseded else (rank, rank + 1)
    if not any(_is_taken(path, other) for other in ranks) and not path.exists():
        return path
    if superseded:
        return next(itertools.filterfalse(os.path.lexists, _superseded_names(path)))
    number = next(other for other in itertools.count(rank + 1) if not _is_taken(path, other))
    return path.with_name(marked_name(path.name, number))


def _is_taken(path: Path, rank: int) -> bool:
    return any(os.path.lexists(path.with_name(name)) for name in names_of_copy(path.name, rank))


def _superseded_names(path: Path) -> Iterator[Path]:
    marks = itertools.chain(["superseded"], (f"superseded {number}" for number in itertools.count(2)))
    return (path.with_name(marked_name(path.name, mark)) for mark in marks)


def earlier_copy(path: Path, wanted: Path, superseded: bool, heartbeat: Callable[[], None]) -> Path | None:
    """The copy that an attempt left which could not finish. It is told by its content, as after a restart."""
    rank = max(copy_rank(wanted.name), 0)
    ranks = itertools.takewhile(lambda other: _is_taken(wanted, other), itertools.count(rank + 1))
    names = [wanted, *(wanted.with_name(marked_name(wanted.name, other)) for other in ranks)]
    numbered = [name for name in names if name.is_file()]
    marked = list(itertools.takewhile(Path.is_file, _superseded_names(wanted)))
    newest = (numbered + marked if superseded else numbered)[-1:]
    with path.open("rb") as file:
        born = birth_of(file.fileno())
    for name in reversed(numbered + marked):
        # A file that is sent again to undo a correction is a new delivery, and needs a higher number.
        if (name in newest or name.stat().st_ctime_ns >= born) and _is_copy(name, path, heartbeat):
            return name
    return None


def _is_copy(copy: Path, path: Path, heartbeat: Callable[[], None]) -> bool:
    theirs, ours = copy.stat(), path.stat()
    if os.path.samestat(theirs, ours):
        return not copy.is_symlink()  # a link to the delivery would be left pointing at nothing
    if theirs.st_size != ours.st_size or abs(theirs.st_mtime_ns - ours.st_mtime_ns) > _COARSEST_TIME_NS:
        return False
    with suppress(PermissionError), copy.open("rb") as first, path.open("rb") as second:
        while (block := first.read(_BLOCK)) == second.read(_BLOCK):
            heartbeat()
            if not block:
                return True
    return False


def new_copy(
    path: Path, signature: Signature, wanted: Path, superseded: bool, heartbeat: Callable[[], None]
) -> Path | None:
    """A second name or a copy, which replaces no other file. None if the file changed meanwhile."""
    wanted.parent.mkdir(parents=True, exist_ok=True)
    kept = free_name(wanted, superseded)
    with suppress(OSError):
        os.link(path.resolve(), kept)
        return kept
    partial = kept.with_name(f".{kept.name}.partial")
    try:
        partial.unlink(missing_ok=True)  # a crash may have left it, read-only like its original
        _copy(path, partial, heartbeat)
        sync_path(partial)
        return partial.rename(kept) if signature_of(path) == signature else None
    finally:
        with suppress(OSError):
            partial.unlink()


def _copy(path: Path, copy: Path, heartbeat: Callable[[], None]) -> None:
    """In short steps, since a bundle can take minutes."""
    with path.open("rb") as source, copy.open("wb") as target:
        for count, block in enumerate(iter(lambda: source.read(_BLOCK), b""), 1):
            target.write(block)
            if count % _BLOCKS_PER_SYNC == 0:
                os.fsync(target.fileno())
            heartbeat()
    shutil.copystat(path, copy)


def make_durable(kept: Path, top: Path) -> None:
    """Sync a copy, and every folder in which we may have made a part of its path. `top` is the archive."""
    device = kept.parent.stat().st_dev

    def may_have_changed(folder: Path) -> bool:
        return folder.is_relative_to(top) or (folder.stat().st_dev == device and os.access(folder, os.W_OK))

    for path in (kept, *itertools.takewhile(may_have_changed, kept.parents)):
        try:
            sync_path(path)
        except PermissionError:  # what we may not read cannot be opened, and so not synced by itself
            os.sync()
        except OSError as error:
            raise OSError(error.errno, f"{path} cannot be synced: {error.strerror}") from error
