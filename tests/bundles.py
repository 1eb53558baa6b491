"""Helpers that make zips and tars of small deliveries."""

import io
import tarfile
import time
import zipfile

from tests import small
from tests.deliveries import named

USUAL_TIME = 1_700_000_000


def frame_name(step):
    return named(small.frame_time(step), small.RADAR)


def frames(steps, folder=""):
    """Return the radar frames of these steps, as members for `bundle`."""
    return {folder + frame_name(step): small.frame_bytes(step) for step in steps}


def bundle(path, members):
    """Write the kind of bundle that the path's suffix names, such as .zip, .tar or .tar.gz.

    `members` pairs each name with its content, or with a tuple of its content and its modification time.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, content, modified in _with_times(members):
                entry = zipfile.ZipInfo(name, time.localtime(modified)[:6])
                archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    else:
        with tarfile.open(path, f"w:{path.suffix[1:]}") as archive:
            for name, content, modified in _with_times(members):
                entry = tarfile.TarInfo(name)
                entry.size, entry.mtime = len(content), modified
                archive.addfile(entry, io.BytesIO(content))
    return path


def _with_times(members):
    pairs = members.items() if isinstance(members, dict) else members
    for name, member in pairs:
        content, modified = member if isinstance(member, tuple) else (member, USUAL_TIME)
        yield name, content, modified
