"""Archive, delete and quarantine deliveries, without ever losing one.

A file leaves the inbox only when its sender seems done with it, and only after any copy of it is durable. A
sender may put a new file under the same name at any moment. So the file is first renamed aside, and is
deleted only if what was renamed proves to be the file that the ledger knows. Otherwise it is put back, as is
any file that a crash leaves aside.
"""

import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jma_config.settings import Settings
from jma_ingest.commit.workspace import Workspace
from jma_ingest.daemon.copies import earlier_copy, free_name, make_durable, new_copy
from jma_ingest.daemon.health import Health
from jma_ingest.daemon.senders import is_left_alone
from jma_ingest.errors import StoppedError
from jma_ingest.formats.delivery import Signature, signature_of
from jma_ingest.pipeline.ledger.ledger import Entry, Ledger
from jma_ingest.pipeline.ledger.restores import notice_restores
from jma_ingest.pipeline.outcome import State

ASIDE = ".jma-ingest."
"""A file's name gets this prefix while the file is being removed."""


class _Copy(NamedTuple):
    """A copy is remembered with the signatures that it and its delivery had when it was made or found."""

    path: Path
    delivery_signature: Signature
    own_signature: Signature

    def is_current(self, delivery_signature: Signature) -> bool:
        """Say whether neither the delivery nor the copy has changed since."""
        return self.delivery_signature == delivery_signature and self.own_signature == signature_of(self.path)


class Disposal:
    """The lanes report finished files here, and the housekeeper's thread moves or deletes them."""

    def __init__(self, settings: Settings, ledger: Ledger, workspace: Workspace, health: Health) -> None:
        self._settings = settings
        self._ledger = ledger
        self._workspace = workspace
        self._health = health
        self.destinations: dict[State, Path | None] = {}
        """Files in each of these states go to the given folder, or are deleted if it is None."""
        if settings.after != "keep":
            self.destinations[State.STORED] = settings.archive if settings.after == "archive" else None
        if settings.after == "archive":  # A superseded file is never deleted, as no store has its values.
            self.destinations[State.SUPERSEDED] = settings.archive
        if settings.quarantine:
            self.destinations[State.FAILED] = settings.quarantine
        self._waiting: dict[Path, float] = {}
        self._stuck: dict[str, set[Path]] = {}
        """Files that could not be moved are listed under the complaint's subject. The audit retries them."""
        self._copies: dict[Path, _Copy] = {}
        """The copies of stuck files are remembered, so that they are not compared at every scan."""
        self._mutex = threading.Lock()

    def consider(self, path: Path, state: State) -> None:
        """Queue a file for disposal, if the settings move or delete files in its state."""
        if state in self.destinations:
            self._waiting.setdefault(path, time.time())

    def run(self) -> None:
        """Dispose of the queued files whose senders seem done with them."""
        self._withdraw_complaints()
        has_checked_for_restores = False
        for path in list(self._waiting):
            entry = self._ledger.entry(path)
            if entry and entry.state in self.destinations and entry.signature == signature_of(path):
                if not is_left_alone(path, time.time() - entry.recorded, self._settings.settle):
                    continue
                if not has_checked_for_restores and notice_restores(self._ledger, self._workspace):
                    return  # A store was restored from a backup, so its files are needed again.
                has_checked_for_restores = True
                with suppress(StoppedError):
                    self._dispose(entry)
            del self._waiting[path]
            if not self._health.should_go_on():
                return

    def put_back(self, aside: Path) -> None:
        """Undo the first half of a removal that a crash interrupted."""
        with self._mutex, suppress(OSError):
            _put_back(aside)

    def _dispose(self, entry: Entry) -> None:
        """Copy a file to its destination if it has one, and then remove it from the inbox."""
        path = entry.path
        folder = self.destinations[entry.state]
        kept = None
        try:
            if folder:
                kept = self._keep_copy(entry, folder)
                if kept is None:
                    return
        except OSError as error:
            problem = f"cannot move files to {folder}: {error.strerror or error}; they stay in the inbox"
            self._complain(path, f"moving files to {folder}", problem)
            return
        self._mark_unstuck(path, f"moving files to {folder}")
        try:
            self._remove(entry, kept)
        except OSError as error:
            problem = f"cannot remove files from {path.parent}: {error.strerror}; they stay there"
            if isinstance(error, PermissionError):
                problem += " until the daemon's user may change that folder"
            self._complain(path, f"clearing {path.parent}", problem)
            return
        self._mark_unstuck(path, f"clearing {path.parent}")
        self._copies.pop(path, None)

    def _complain(self, path: Path, subject: str, problem: str) -> None:
        if os.path.lexists(path):  # Otherwise its sender has just taken it away.
            self._stuck.setdefault(subject, set()).add(path)
            self._health.report(subject, problem)

    def _mark_unstuck(self, path: Path, subject: str) -> None:
        self._stuck.get(subject, set()).discard(path)

    def _withdraw_complaints(self) -> None:
        """Withdraw each complaint that has no stuck file left. Someone else may have dealt with the files."""
        for subject, paths in list(self._stuck.items()):
            if not self._is_any_still_stuck(paths):
                del self._stuck[subject]
                self._health.resolve(subject)

    def _is_any_still_stuck(self, paths: set[Path]) -> bool:
        """Drop files from the set until one is found that still waits to be moved."""
        while paths:
            path = paths.pop()
            entry = self._ledger.entry(path)
            if entry and entry.state in self.destinations and os.path.lexists(path):
                paths.add(path)
                return True
            self._copies.pop(path, None)
        return False

    def _keep_copy(self, entry: Entry, folder: Path) -> Path | None:
        """Return the path of a durable copy of the file in `folder`, or None if the file has changed."""
        inbox = next(inbox for inbox in self._settings.inboxes if entry.path.is_relative_to(inbox))
        kept = self._find_or_make_copy(entry, folder / entry.path.relative_to(inbox))
        if kept:
            self._copies[entry.path] = _Copy(kept, entry.signature, Signature.of(kept.stat()))
            make_durable(kept, folder)
        return kept

    def _find_or_make_copy(self, entry: Entry, wanted: Path) -> Path | None:
        known = self._copies.get(entry.path)
        if known and known.path.parent == wanted.parent and known.is_current(entry.signature):
            return known.path
        superseded = entry.state is State.SUPERSEDED
        if earlier := earlier_copy(entry.path, wanted, superseded, self._heartbeat):
            return earlier
        return new_copy(entry.path, entry.signature, wanted, superseded, self._heartbeat)

    def _heartbeat(self) -> None:
        """Show that a long copy is getting on, and break it off if the daemon is stopping."""
        if not self._health.should_go_on():
            raise StoppedError

    def _remove(self, entry: Entry, kept: Path | None) -> None:
        """Delete a file from the inbox unless it has changed, and tell the ledger where any copy is."""
        path = entry.path
        # Rename first and look afterwards: looking first could delete a file that has just taken its name.
        with self._mutex:
            aside = path.rename(path.with_name(ASIDE + path.name))
            if signature_of(aside) != entry.signature:
                _put_back(aside)
                return
            if kept:
                self._ledger.record_move(path, kept, Signature.of(kept.stat()), path)
            else:
                self._ledger.forget([path])
            aside.unlink()


def _put_back(aside: Path) -> None:
    """Give a file that was set aside its name again.

    If a newer file has taken that name, mark this one as superseded, so that it does not pass for the newer
    file's correction.
    """
    path = aside.with_name(aside.name.removeprefix(ASIDE))
    aside.rename(free_name(path, superseded=True) if os.path.lexists(path) else path)
