"""Give a delivery exactly one durable copy in the archive or the quarantine.

A copy never replaces another file. Files of one name are told apart by a suffix, which also ranks them if the
folder is loaded again: `NAME (2).bin` beats `NAME (1).bin`, which beats `NAME.bin`, which beats
`NAME (superseded).bin`. An attempt may be cut short after it has made its copy, so the next attempt looks for
that copy before it makes another.

The functions that read whole files call `heartbeat` after each piece, since a bundle can take minutes.
"""

import itertools
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from jma_ingest.backends.local import sync_path
from jma_ingest.formats.birth import birth_of
from jma_ingest.formats.delivery import Signature, signature_of
from jma_ingest.formats.names import copy_rank, marked_name, names_of_copy

_PIECE_BYTES = 1 << 20
_PIECES_PER_SYNC = 64
_COARSEST_TIME_NS = 2 * 10**9  # FAT keeps modification times only to two seconds.


def free_name(path: Path, superseded: bool) -> Path:
    """Return an unused path that ranks a file above its namesakes, or below them if it is superseded."""
    rank = max(copy_rank(path.name), 0)
    ranks = (0, rank, rank + 1) if superseded else (rank, rank + 1)
    if not any(_is_taken(path, other) for other in ranks) and not path.exists():
        return path
    if superseded:
        return next(itertools.filterfalse(os.path.lexists, _superseded_names(path)))
    number = next(other for other in itertools.count(rank + 1) if not _is_taken(path, other))
    return path.with_name(marked_name(path.name, number))


def _is_taken(path: Path, rank: int) -> bool:
    """Say whether the folder has a namesake of this rank, however its number is spelled."""
    return any(os.path.lexists(path.with_name(name)) for name in names_of_copy(path.name, rank))


def _superseded_names(path: Path) -> Iterator[Path]:
    """Yield `NAME (superseded)`, `NAME (superseded 2)` and so on without end."""
    yield path.with_name(marked_name(path.name, "superseded"))
    for number in itertools.count(2):
        yield path.with_name(marked_name(path.name, f"superseded {number}"))


def _numbered_copies(wanted: Path) -> list[Path]:
    """Return the files that exist under this name or with a higher number, from the lowest rank up."""
    names = [wanted]
    rank = max(copy_rank(wanted.name), 0) + 1
    while _is_taken(wanted, rank):
        names.append(wanted.with_name(marked_name(wanted.name, rank)))
        rank += 1
    return [name for name in names if name.is_file()]


def earlier_copy(path: Path, wanted: Path, superseded: bool, heartbeat: Callable[[], None]) -> Path | None:
    """Return the copy of `path` that an unfinished attempt left at or beside `wanted`, if there is one.

    The copy is recognised by its content, so that it is found after a restart too.
    """
    numbered = _numbered_copies(wanted)
    marked = list(itertools.takewhile(Path.is_file, _superseded_names(wanted)))
    suitable = numbered + marked if superseded else numbered
    newest = suitable[-1] if suitable else None
    with path.open("rb") as file:
        born = birth_of(file.fileno())
    for name in reversed(numbered + marked):
        # A file that is sent again to undo a correction is a new delivery, and needs a higher number.
        # So any copy but the newest counts only if it was made after this file was created.
        may_be_ours = name == newest or name.stat().st_ctime_ns >= born
        if may_be_ours and _is_copy(name, path, heartbeat):
            return name
    return None


def _is_copy(copy: Path, path: Path, heartbeat: Callable[[], None]) -> bool:
    """Say whether `copy` is a hard link to `path`, or has its bytes and about its modification time."""
    theirs, ours = copy.stat(), path.stat()
    if os.path.samestat(theirs, ours):
        return not copy.is_symlink()  # A symbolic link to the delivery would be left pointing at nothing.
    if theirs.st_size != ours.st_size or abs(theirs.st_mtime_ns - ours.st_mtime_ns) > _COARSEST_TIME_NS:
        return False
    with suppress(PermissionError), copy.open("rb") as first, path.open("rb") as second:
        while (piece := first.read(_PIECE_BYTES)) == second.read(_PIECE_BYTES):
            heartbeat()
            if not piece:
                return True
    return False


def new_copy(
    path: Path, signature: Signature, wanted: Path, superseded: bool, heartbeat: Callable[[], None]
) -> Path | None:
    """Make a hard link to `path`, or failing that a copy, at `wanted` or under a free name beside it.

    Return its path, or None if the file changed while it was being copied.
    """
    wanted.parent.mkdir(parents=True, exist_ok=True)
    kept = free_name(wanted, superseded)
    with suppress(OSError):
        os.link(path.resolve(), kept)
        return kept
    partial = kept.with_name(f".{kept.name}.partial")
    try:
        partial.unlink(missing_ok=True)  # A crash may have left it, read-only like its original.
        _copy(path, partial, heartbeat)
        sync_path(partial)
        return partial.rename(kept) if signature_of(path) == signature else None
    finally:
        with suppress(OSError):
            partial.unlink()


def _copy(path: Path, copy: Path, heartbeat: Callable[[], None]) -> None:
    """Copy a file with its times and permissions. Work in short steps, since a bundle can take minutes."""
    with path.open("rb") as source, copy.open("wb") as target:
        pieces = 0
        while piece := source.read(_PIECE_BYTES):
            target.write(piece)
            pieces += 1
            if pieces % _PIECES_PER_SYNC == 0:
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
        except PermissionError:  # What we may not read cannot be opened to sync it, so sync everything.
            os.sync()
        except OSError as error:
            raise OSError(error.errno, f"{path} cannot be synced: {error.strerror}") from error
