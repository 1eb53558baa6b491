"""Choose and guard the folders in which Numba caches the kernels.

Numba's cache has three gaps, and giving each kernel a folder of its own closes them:

- Numba notices a change only in a kernel's own file. The folder is named after the shared helpers too.
- Numba writes its index before the code, so processes that start together can follow it to the wrong code.
  The folder is locked while it is in use, which also saves all but one of them the compiling.
- Numba runs whatever its files hold. The folder has a checksum, and is emptied if that does not match.
"""

import fcntl
import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_CHECKSUM_FILE = "checksum"


def cache_folders(kernel: str, source: bytes) -> list[Path]:
    """Return the folders in which a kernel with this source may be cached, in order of preference."""
    name = f"{kernel}.{hashlib.sha256(source).hexdigest()[:16]}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, name).absolute()]
    folders = [Path(__file__).parent / "__pycache__" / name]
    personal = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if personal.is_absolute():  # Without a home folder, `~` stays as it is.
        folders.append(personal / "jma-ingest" / name)
    return folders


@contextmanager
def guarded(folder: Path, warn: Callable[[str], None]) -> Iterator[None]:
    """Lock a kernel's folder, empty it if it is damaged, and afterwards record the checksum of what it holds.

    Raise OSError if the folder cannot be written.
    """
    with _locked(folder):
        recorded = _recorded_checksum(folder)
        if folder.exists() and not _matches(folder, recorded):
            warn(f"the kernel cache in {folder.parent} is damaged; compiling afresh")
            shutil.rmtree(folder)
            recorded = None
        try:
            yield
            if (checksum := _checksum(folder)) != recorded:
                (folder / _CHECKSUM_FILE).write_bytes(checksum)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    folder.parent.mkdir(parents=True, exist_ok=True)
    with open(f"{folder}.lock", "ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(lock, fcntl.LOCK_UN)  # Closing would not free it if the process has forked meanwhile.


def _recorded_checksum(folder: Path) -> bytes | None:
    with suppress(OSError):
        return (folder / _CHECKSUM_FILE).read_bytes()
    return None


def _matches(folder: Path, recorded: bytes | None) -> bool:
    with suppress(OSError):
        return recorded == _checksum(folder)
    return False


def _checksum(folder: Path) -> bytes:
    """Return a digest of Numba's files. Their names count, so that one cannot pass for another."""
    digest = hashlib.sha256(folder.name.encode())
    for file in sorted(folder.rglob("*.nb[ic]")):
        digest.update(os.fsencode(file.relative_to(folder)))
        digest.update(file.read_bytes())
    return digest.digest()
