"""Check that this user may use the folders that the settings name.

The system is asked what it would allow, so nothing is written. A full disk does not show in that way.
"""

import os
import stat
from collections.abc import Iterator
from pathlib import Path

from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.backends.base import WORK
from jma_ingest.daemon.checks.problems import Problem, Severity
from jma_ingest.daemon.inboxes import own_folders
from jma_ingest.daemon.scanner import is_scanned
from jma_ingest.pipeline.ledger.ledger import state_folder


def check_folders(settings: Settings, storage: Storage) -> Iterator[Problem]:
    """Check the inboxes themselves, and the folders that the daemon writes to."""
    if not settings.inboxes:
        yield Problem(Severity.FATAL, "name at least one inbox")
    ours = own_folders(settings, storage)
    for inbox in settings.inboxes:
        if cause := _why_no_folder(inbox):
            yield Problem(Severity.FATAL, f"{inbox}: {cause}")
        else:
            yield from _check_delivery_folder(settings, inbox)
        if str(inbox) in ours:
            message = f"{inbox} cannot be an inbox as well as the stores, state, archive or quarantine"
            yield Problem(Severity.FATAL, message)
    written = {
        "stores": Path(storage.location) if storage.is_local else None,
        "state": state_folder(settings, storage),
        "archive": settings.archive if settings.after == "archive" else None,
        "quarantine": settings.quarantine,
    }
    for setting, folder in written.items():
        if folder and (cause := _why_unwritable(folder) or _why_content_unwritable(setting, folder)):
            yield Problem(Severity.IMPAIRING, f"{setting}: {cause}")


def check_subfolders(settings: Settings, storage: Storage) -> Iterator[Problem]:
    """Check each folder below the inboxes that the scanner would enter. That takes as long as a scan."""
    ours = own_folders(settings, storage)
    waiting = list(settings.inboxes)
    while waiting:
        try:
            with os.scandir(waiting.pop()) as entries:
                folders = (entry for entry in entries if entry.is_dir(follow_symlinks=False))
                subfolders = sorted(Path(folder) for folder in folders if is_scanned(folder, ours))
        except OSError:
            continue  # The folder was checked when it was found.
        for subfolder in subfolders:
            yield from _check_delivery_folder(settings, subfolder)
        waiting += subfolders


def _check_delivery_folder(settings: Settings, folder: Path) -> Iterator[Problem]:
    """Check that a folder's files can be found, and that they can be removed if the settings ask for that."""
    try:
        status = folder.stat()
    except OSError:
        return  # Its sender has just removed it, or the folder above it is at fault.
    if not _may(folder, os.R_OK | os.X_OK):
        yield Problem(Severity.IMPAIRING, f"cannot read {folder}: Permission denied")
    if settings.after == "keep" and not settings.quarantine:
        return
    setting = "quarantine" if settings.after == "keep" else f'after = "{settings.after}"'
    if not _may(folder, os.W_OK):
        yield Problem(Severity.IMPAIRING, f"{setting}: cannot remove files from {folder}: {_refusal(folder)}")
    elif status.st_mode & stat.S_ISVTX and os.geteuid() not in (0, status.st_uid):
        cause = "it has the sticky bit, and belongs to another user"
        yield Problem(Severity.IMPAIRING, f"{setting}: cannot remove others' files from {folder}: {cause}")


def _why_no_folder(path: Path) -> str | None:
    try:
        return None if stat.S_ISDIR(path.stat().st_mode) else "no such folder; this is a file"
    except (FileNotFoundError, NotADirectoryError):
        return "no such folder"
    except OSError as error:
        return error.strerror


def _why_unwritable(folder: Path) -> str | None:
    """Say why a folder cannot be written to, or cannot be created if it is missing."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    failure = f"cannot write to {folder}" if nearest == folder else f"cannot create {folder} in {nearest}"
    if cause := _why_no_folder(nearest):
        return f"{failure}: {cause}"
    return None if _may(nearest, os.W_OK | os.X_OK) else f"{failure}: {_refusal(nearest)}"


def _why_content_unwritable(setting: str, folder: Path) -> str | None:
    """Look for working files that a command has left when it ran as another user."""
    patterns = {
        "stores": (WORK, f"{WORK}/*/", f"{WORK}/watch.lock", f"{WORK}/locks/*.lock"),
        "state": ("ledger.sqlite", "ledger.sqlite-wal", "ledger.sqlite-shm"),
    }
    return why_not_all_writable(folder, *patterns.get(setting, ()))


def why_not_all_writable(folder: Path, *patterns: str) -> str | None:
    """Name the first path in a folder that matches one of the patterns and cannot be changed."""
    for pattern in patterns:
        try:
            paths = sorted(folder.glob(pattern))
        except OSError as error:
            return f"cannot read {folder}: {error.strerror}"
        for path in paths:
            if not _may(path, os.R_OK | os.W_OK) and os.path.exists(path):
                return f"cannot write to {path}: {_refusal(path)}"
    return None


def _may(path: Path, mode: int) -> bool:
    return os.access(path, mode, effective_ids=True)


def _refusal(path: Path) -> str:
    """Return the system's words for why it refuses a write."""
    try:
        is_read_only = os.statvfs(path).f_flag & os.ST_RDONLY
    except OSError as error:
        return str(error.strerror)
    return "Read-only file system" if is_read_only else "Permission denied"
