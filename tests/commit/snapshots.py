"""Read stores with xarray only once for each state of their files."""

import hashlib

from tests.stores import snapshot


class Snapshots:
    """Remember the snapshots that have been taken, by the bytes from which they were read.

    A test that fails at each step of a commit in turn leaves the same few states again and again, and
    comparing their bytes takes a small part of the time that xarray needs to read them.
    """

    def __init__(self):
        self._taken = {}

    def of(self, stores):
        """Return every store's present slots. Stores with equal files give the very same object."""
        state = _fingerprint(stores)
        if state not in self._taken:
            self._taken[state] = snapshot(stores)
        return self._taken[state]


def _fingerprint(stores):
    """Return a digest of the names and contents of all that a reader can see in the stores."""
    digest = hashlib.sha256()
    for store in sorted(stores.glob("**/*.zarr")):
        if ".work" in store.parts:
            continue
        for path in [store, *sorted(store.rglob("*"))]:
            content = path.read_bytes() if path.is_file() else b""
            digest.update(f"{path.relative_to(stores)} {len(content)}\n".encode() + content)
    return digest.digest()
