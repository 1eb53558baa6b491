"""An ext4 file system on a loop device of the test's own, whose power can be cut."""

import fcntl
import os
import struct
import subprocess
from pathlib import Path

_EXT4_IOC_SHUTDOWN, _NO_LOG_FLUSH = 0x8004587D, 2


class Disk:
    def __init__(self, folder, options, megabytes=256):
        self.folder, self._image, self._options = folder, folder.with_suffix(".ext4"), options
        folder.mkdir()
        with self._image.open("xb") as image:
            image.truncate(megabytes << 20)
        subprocess.run(["mkfs.ext4", "-q", "-b", "4096", "-i", "8192", self._image], check=True)

    def mount(self):
        """Mount the disk, which replays its journal as a boot would. Raise CalledProcessError if refused."""
        command = ["mount", "-t", "ext4", "-o", f"loop,{self._options}", self._image, self.folder]
        subprocess.run(command, check=True, capture_output=True, text=True)

    def unmount(self):
        subprocess.run(["umount", self.folder], check=True)

    def cut_power(self):
        """Let nothing more reach the disk: neither cached data nor the journal's open transaction."""
        root = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            # Asked of the very descriptor that gets the call, which would stop any ext4, even the machine's.
            device = os.fstat(root).st_dev
            backing = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file")
            if not (backing.exists() and self._image.samefile(backing.read_text().removesuffix("\n"))):
                raise RuntimeError(f"{self.folder} is not on this disk's loop device")
            fcntl.ioctl(root, _EXT4_IOC_SHUTDOWN, struct.pack("I", _NO_LOG_FLUSH))
        finally:
            os.close(root)

    def remove(self):
        if self.folder.is_mount():
            subprocess.run(["umount", "--lazy", self.folder], check=True)
        self._image.unlink()
