"""The product without what only Linux has, as on macOS.

`run(..., environment=laptop.environment(tmp_path))` takes it away from a real process, and from its children.
So does the same argument to `watch`, or to `subprocess.run` together with `os.environ`.
"""

import ctypes
import errno
import fcntl
import os
import resource
import select
import sys
from pathlib import Path

_FUNCTIONS = {
    os: "posix_fadvise POSIX_FADV_DONTNEED posix_fallocate sched_getaffinity preadv pwritev fdatasync "
    "copy_file_range memfd_create pipe2 O_TMPFILE O_DIRECT O_PATH O_NOATIME listxattr getxattr setxattr",
    fcntl: "F_SETLEASE F_GETLEASE F_SETSIG F_GETSIG",
    select: "epoll",
}
_SYMBOLS = ("renameat2", "statx", "inotify_")
_OPEN_FILES = 256
_FULL_SYNC = 51  # This is F_FULLFSYNC on macOS.


def environment(folder):
    """Return the environment variables that turn a Python process into one on a laptop.

    Each flush of the drive's cache adds the file's inode number to `folder`/laptop/flushes.
    """
    home = Path(folder, "laptop")
    home.mkdir(exist_ok=True)
    (home / "sitecustomize.py").write_text(
        f"import runpy\nrunpy.run_path({__file__!r})['become_a_laptop']({str(home / 'flushes')!r})\n"
    )
    return {"PYTHONPATH": os.pathsep.join(filter(None, (str(home), os.environ.get("PYTHONPATH"))))}


def become_a_laptop(flushes):
    for module, names in _FUNCTIONS.items():
        for name in names.split():
            vars(module).pop(name, None)
    for name in ("selectors", "shutil", "tempfile"):  # They look at what there is when they are imported.
        sys.modules.pop(name, None)
    resource.setrlimit(resource.RLIMIT_NOFILE, (_OPEN_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    sys.modules["psutil"] = None  # It is optional for Dask, and only its build for Linux needs /proc.
    _hide_proc()
    _hide_symbols()
    _add_full_sync(flushes)


def _hide_proc():
    def refuse(path):
        if isinstance(path, str | bytes | os.PathLike) and f"{os.fsdecode(path)}/".startswith("/proc/"):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)

    def guarded(function):
        def refuse_or_call(path, *rest, **options):
            refuse(path)
            return function(path, *rest, **options)

        return refuse_or_call

    def audit(event, details):
        if event in ("open", "os.listdir", "os.scandir"):
            refuse(details[0])

    sys.addaudithook(audit)
    os.readlink, os.stat = guarded(os.readlink), guarded(os.stat)


def _hide_symbols():
    find = ctypes.CDLL.__getitem__

    def find_unless_hidden(library, name):
        if str(name).startswith(_SYMBOLS):
            raise AttributeError(name)
        return find(library, name)

    ctypes.CDLL.__getitem__ = find_unless_hidden


def _add_full_sync(flushes):
    control = fcntl.fcntl

    def control_or_flush(file, command, *rest):
        if command != _FULL_SYNC:
            return control(file, command, *rest)
        with open(flushes, "a") as record:
            print(os.fstat(file).st_ino, file=record)
        return 0

    fcntl.fcntl, fcntl.F_FULLFSYNC = control_or_flush, _FULL_SYNC
