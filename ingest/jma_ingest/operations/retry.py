"""Find the files that are to be tried again, and take stored ones out of the quarantine."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from jma_ingest.backends.local import sync_path
from jma_ingest.formats.bundles.bundle import in_order_of_time
from jma_ingest.formats.delivery import signature_of
from jma_ingest.pipeline.outcome import State
from jma_ingest.pipeline.session import Session


def files_in_state(session: Session, *states: State) -> list[str]:
    """Return the files that the ledger has in these states, oldest first.

    A file that is gone is left out and forgotten, unless its whole folder is missing.
    """
    entries = session.ledger.in_states(*states)
    gone = {entry.path for entry in entries if not signature_of(entry.path) and entry.path.parent.is_dir()}
    session.ledger.forget(gone)
    return sorted((str(entry.path) for entry in entries if entry.path not in gone), key=in_order_of_time)


def return_from_quarantine(session: Session, path: Path) -> None:
    """Move a quarantined file that has been stored back to its inbox, to be treated like any other."""
    entry = session.ledger.entry(path)
    if entry and entry.origin and entry.state is State.STORED and not os.path.lexists(entry.origin):
        with suppress(OSError):  # The file then stays where it is, and is stored all the same.
            _copy_to_free_name(path, entry.origin)
            path.unlink()
            session.ledger.record_move(
                path, entry.origin, signature_of(entry.origin) or entry.signature, None
            )


def _copy_to_free_name(path: Path, name: Path) -> None:
    """Copy a file to a name, and raise OSError if that name is taken.

    The file is copied because the quarantine may be on another disk. A correction may take the name
    meanwhile, and must not be overwritten.
    """
    partial = name.with_name(f".{name.name}.partial")
    try:
        sync_path(shutil.copy2(path, partial))
        try:
            os.link(partial, name)  # Unlike a rename, a link replaces nothing.
        except OSError:
            if os.path.lexists(name):
                raise
            partial.rename(name)  # Some file systems have no hard links.
        sync_path(name.parent)
    finally:
        partial.unlink(missing_ok=True)
