"""Keep stores on a file system.

A staged file is published by renaming it, which readers see as one step. Files and their folders are synced
to make them durable. Locks and claims are `flock`s on files in the working folder, so the system frees them
when a process dies.
"""

import ctypes
import errno
import fcntl
import os
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import ParamSpec, TypeVar

from jma_ingest.backends.base import WORK, Storage, this_process
from jma_ingest.errors import BusyError, DiskFullError, StorageError

# Linux gives these values to two arguments of `renameat2`.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2
# With these errors, a file system says that it cannot make a hard link, or cannot flush the drive.
_NO_LINKS = (errno.EPERM, errno.EXDEV, errno.EMLINK, errno.EOPNOTSUPP, errno.ENOSYS)
_NO_FULL_SYNC = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY)
_SYNCS_AT_ONCE = 8
_WRITE_BUFFER = 2**16

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _storage_error(error: OSError, location: str) -> StorageError:
    # The message names the folder. The name of a staged file means nothing, and differs from try to try.
    folder = os.path.dirname(error.filename2 or error.filename or "").partition(f"/{WORK}")[0]
    error_type = DiskFullError if error.errno in (errno.ENOSPC, errno.EDQUOT) else StorageError
    return error_type(f"{folder or location}: {error.strerror or error}")


def _translating_errors(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a method raise StorageError in the place of OSError."""

    @wraps(method)
    def translating(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return method(*args, **kwargs)
        except OSError as error:
            raise _storage_error(error, getattr(args[0], "location", "")) from error

    return translating


class LocalStorage(Storage):
    is_local = True

    def __init__(self, location: str) -> None:
        self.location = os.path.abspath(location)

    def _path(self, key: str) -> str:
        return f"{self.location}/{key}"

    def read(self, key: str) -> bytes | None:
        return self._read(key, 0, None)

    def read_tail(self, key: str, size: int) -> bytes | None:
        return self._read(key, -size, size)

    def read_range(self, key: str, offset: int, size: int) -> bytes | None:
        return self._read(key, offset, size)

    @_translating_errors
    def _read(self, key: str, offset: int, size: int | None) -> bytes | None:
        """Read `size` bytes, or the whole file for None. A negative offset counts from the end."""
        try:
            file = os.open(self._path(key), os.O_RDONLY)
        except (FileNotFoundError, NotADirectoryError):
            return None
        try:
            length = os.fstat(file).st_size
            start = max(length + offset, 0) if offset < 0 else offset
            return os.pread(file, length if size is None else min(size, length), start)
        finally:
            os.close(file)

    @_translating_errors
    def names(self, folder: str) -> list[str]:
        try:
            return os.listdir(self._path(folder))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def write(self, key: str, parts: Iterable[bytes]) -> None:
        with self.create(key) as append:
            for part in parts:
                append(part)

    @contextmanager
    def create(self, key: str) -> Iterator[Callable[[bytes], object]]:
        path = self._path(key)
        try:
            with _create_with_folder(path, lambda: open(path, "xb", buffering=_WRITE_BUFFER)) as file:
                yield file.write
                file.flush()
                # Start the write to disk while we go on computing, so `sync` has little to wait for.
                if hasattr(os, "posix_fadvise"):
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        except OSError as error:
            raise _storage_error(error, self.location) from error

    @_translating_errors
    def link(self, source: str, key: str) -> None:
        path = self._path(key)
        try:
            _create_with_folder(path, lambda: os.link(self._path(source), path))
        except OSError as error:
            if error.errno not in _NO_LINKS:
                raise
            _create_with_folder(path, lambda: shutil.copyfile(self._path(source), path))
            sync_path(path)

    @_translating_errors
    def sync(self, keys: Collection[str]) -> None:
        paths = {self._path(key) for key in keys}
        _sync_all([*paths, *{os.path.dirname(path) for path in paths}])

    @_translating_errors
    def publish(self, moves: Iterable[tuple[str, str | None]]) -> list[str]:
        folders = set()
        missing = []
        for key, staged in moves:
            path = self._path(key)
            if staged is None:
                with suppress(FileNotFoundError):
                    os.unlink(path)
            elif not self._rename(self._path(staged), path):
                missing.append(key)
            folders.add(os.path.dirname(path))
        _sync_all([folder for folder in folders if os.path.isdir(folder)])
        return missing

    def _rename(self, source: str, path: str) -> bool:
        """Rename a file, and make its new folder if need be. Return False if there is no such source."""
        try:
            os.rename(source, path)
        except FileNotFoundError:
            if not os.path.lexists(source):
                return False
            _make_folder(os.path.dirname(path))
            os.rename(source, path)
        return True

    @_translating_errors
    def fingerprint(self, key: str) -> str | None:
        try:
            status = os.stat(self._path(key))
        except (FileNotFoundError, NotADirectoryError):
            return None
        return f"{status.st_size} {status.st_mtime_ns}"

    @_translating_errors
    def remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            with suppress(FileNotFoundError):
                os.unlink(self._path(key))

    @_translating_errors
    def remove_folder(self, folder: str) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(self._path(folder))

    def why_unwritable(self, key: str) -> str | None:
        path = self._path(key)
        if os.path.isdir(path):
            return f"{path} is a folder, where a file belongs"
        if os.path.exists(path) and not os.access(path, os.R_OK):
            return f"{path} may not be read"
        folder = os.path.dirname(path)
        while not os.path.lexists(folder):
            folder = os.path.dirname(folder)
        if not os.path.isdir(folder):
            return f"{folder} is a file, where a folder belongs"
        if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            return f"{folder} may not be written to"
        return None

    @_translating_errors
    def exchange(self, staged: str, folder: str) -> bool:
        renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
        source, target = os.fsencode(self._path(staged)), os.fsencode(self._path(folder))
        if renameat2 is None or renameat2(_AT_FDCWD, source, _AT_FDCWD, target, _RENAME_EXCHANGE):
            return False
        sync_path(os.path.dirname(self._path(folder)))
        return True

    @_translating_errors
    def replace_folder(self, staged: str, folder: str) -> None:
        # The old folder is not set aside among the staged files, which anyone may take for litter.
        old = f"{WORK}/replaced/{folder}"
        if os.path.lexists(self._path(staged)) and os.path.lexists(self._path(folder)):
            self.remove_folder(old)
            self.publish([(old, folder)])
        staged_is_missing = bool(self.publish([(folder, staged)]))
        if staged_is_missing and not os.path.lexists(self._path(folder)):
            self.publish([(folder, old)])  # The new folder has been lost, so the old one is put back.
        self.remove_folder(old)

    @contextmanager
    def lock(self, name: str) -> Iterator[None]:
        file = self._flock(name, fcntl.LOCK_EX)
        try:
            yield
        finally:
            os.close(file)

    @contextmanager
    def lock_to_read(self, name: str) -> Iterator[None]:
        with ExitStack() as stack:
            with suppress(OSError):
                file = stack.enter_context(open(self._path(f"{WORK}/{name}.lock"), "rb"))
                fcntl.flock(file, fcntl.LOCK_SH)
            yield

    @contextmanager
    def claim(self, name: str) -> Iterator[None]:
        file = self._flock(name, fcntl.LOCK_EX | fcntl.LOCK_NB)
        try:
            with suppress(OSError):  # A full disk must not keep us from starting.
                os.ftruncate(file, 0)
                os.write(file, os.fsencode(this_process()))
            yield
        finally:
            os.close(file)

    @_translating_errors
    def _flock(self, name: str, operation: int) -> int:
        """Open and lock the file of a name, and return its descriptor. Closing that frees the lock."""
        path = self._path(f"{WORK}/{name}.lock")
        file = _create_with_folder(path, lambda: os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
        try:
            fcntl.flock(file, operation)
        except BaseException as error:
            holder = os.fsdecode(os.pread(file, 4096, 0))
            os.close(file)
            if isinstance(error, BlockingIOError):
                raise BusyError(f"{self.location} is in use by {holder or 'another process'}") from None
            raise
        if os.fstat(file).st_nlink == 0:  # The file was swept away between our opening and locking it.
            os.close(file)
            return self._flock(name, operation)
        return file


def _create_with_folder(path: str, create: Callable[[], Result]) -> Result:
    """Call `create`. If the folder of `path` is missing, make it and call `create` again."""
    try:
        return create()
    except FileNotFoundError:
        _make_folder(os.path.dirname(path))
        return create()


def _make_folder(path: str) -> None:
    with suppress(FileExistsError):
        _create_with_folder(path, lambda: os.mkdir(path))
        sync_path(os.path.dirname(path))


def sync_path(path: str | os.PathLike[str]) -> None:
    _sync_all([os.fspath(path)])


def _sync_all(paths: Sequence[str]) -> None:
    """Make files and folders durable.

    A long list is synced on several threads, because syncs that wait together share one commit of the file
    system's journal.
    """

    def sync_share(first: int) -> None:
        for path in paths[first::_SYNCS_AT_ONCE]:
            with _opened(path) as file:
                os.fsync(file)

    if len(paths) <= _SYNCS_AT_ONCE:
        for first in range(len(paths)):
            sync_share(first)
    else:
        with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
            list(pool.map(sync_share, range(_SYNCS_AT_ONCE)))
    if paths:
        _flush_drive(paths[-1])


def _flush_drive(path: str) -> None:
    """Empty the drive's cache, for all files at once. On macOS, `fsync` only hands data to the drive."""
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            with _opened(path) as file:
                fcntl.fcntl(file, full_sync)
        except OSError as error:
            if error.errno not in _NO_FULL_SYNC:  # A network share, for one, cannot be flushed.
                raise


@contextmanager
def _opened(path: str) -> Iterator[int]:
    file = os.open(path, os.O_RDONLY)
    try:
        yield file
    finally:
        os.close(file)
