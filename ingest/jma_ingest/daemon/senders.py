"""Ask the kernel whether a file is still being written."""

import fcntl
import os
import signal
from pathlib import Path

from jma_ingest.times import DAY


def is_open_for_writing(path: Path) -> bool | None:
    """Say whether any process has a file open for writing, or return None if we may not ask.

    The kernel refuses a read lease on such a file. Asking for a lease takes Linux, a local file system, and
    either owning the file or CAP_LEASE.
    """
    if not (hasattr(fcntl, "F_SETLEASE") and hasattr(fcntl, "F_SETSIG")):
        return None
    try:
        file = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return None
    try:
        # A writer that opens the file while we hold the lease makes the kernel signal us.
        # The default signal would kill us; this one is ignored.
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    except OSError:
        return None
    finally:
        os.close(file)
    return False


def is_left_alone(path: Path, unchanged_for: float, settle: float) -> bool:
    """Say whether a file's sender seems done. This decides what is reported or moved, never what is read."""
    if unchanged_for < min(settle, 2):
        return False
    writing = is_open_for_writing(path)
    if writing is None:
        return unchanged_for >= settle
    if writing:
        # NFS 4 answers "open" for every file, so even that answer is believed for no more than a day.
        return unchanged_for >= max(settle, DAY)
    return True
