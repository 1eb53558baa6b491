"""Measure the room that is left on the file systems of the stores and of the ledger."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.pipeline.ledger.ledger import state_folder

_LOW_SHARE = 0.05
_STAGING_BYTES = 2 * 10**9  # The stores need this much room to stage the largest deliveries.

DiskName = Literal["stores", "ledger"]


@dataclass
class Disk:
    """A disk is the file system that holds a folder. The attributes are also keys of `status --json`."""

    disk: DiskName
    folder: str
    error: str = ""
    """If the disk cannot be measured, this says why, and the figures are None."""
    free_bytes: int | None = None
    """What the file system reserves for root does not count as free."""
    total_bytes: int | None = None
    free_inodes: int | None = None
    """The counts of inodes are None if the file system has no limit on them, as with Btrfs."""
    total_inodes: int | None = None

    @property
    def is_low_on_space(self) -> bool:
        if self.disk == "stores" and self.free_bytes is not None and self.free_bytes < _STAGING_BYTES:
            return True
        return _is_small_share(self.free_bytes, self.total_bytes)

    @property
    def is_low_on_inodes(self) -> bool:
        return _is_small_share(self.free_inodes, self.total_inodes)

    @property
    def is_low(self) -> bool:
        return self.is_low_on_space or self.is_low_on_inodes

    def as_json(self) -> dict[str, Any]:
        """Return the disk's entry in `status --json`."""
        return asdict(self) | {"low": self.is_low}


def _is_small_share(free: int | None, total: int | None) -> bool:
    return free is not None and total is not None and free < _LOW_SHARE * total


def read_disks(settings: Settings, storage: Storage) -> list[Disk]:
    """Return the disk of the stores unless they are in a bucket, and that of the ledger if it is another.

    This opens no file, so it also works when the disk is full or the stores are damaged.
    """
    folders: dict[DiskName, Path] = {}
    if storage.is_local:
        folders["stores"] = Path(storage.location)
    folders["ledger"] = state_folder(settings, storage)

    disks = []
    devices = set()
    for name, folder in folders.items():
        try:
            device, figures = _file_system_of(folder)
        except OSError as error:
            disks.append(Disk(name, str(folder), error=f"cannot be measured: {error.strerror}"))
            continue
        if device not in devices:
            devices.add(device)
            disks.append(_disk_from(name, folder, figures))
    return disks


def _file_system_of(folder: Path) -> tuple[int, os.statvfs_result]:
    """Return the device and the figures of the file system that holds a folder, or will once it is made."""
    try:
        return os.stat(folder).st_dev, os.statvfs(folder)
    except FileNotFoundError:
        if folder == folder.parent:
            raise
        return _file_system_of(folder.parent)


def _disk_from(name: DiskName, folder: Path, figures: os.statvfs_result) -> Disk:
    """Describe a disk. A file system gives a total of 0 where it has no limit, or does not know it."""
    disk = Disk(name, str(folder))
    if figures.f_blocks:
        disk.free_bytes = figures.f_bavail * figures.f_frsize
        disk.total_bytes = figures.f_blocks * figures.f_frsize
    if figures.f_files:
        disk.free_inodes = figures.f_favail
        disk.total_inodes = figures.f_files
    return disk
