"""Archiving, deleting and quarantining deliveries, without ever losing one."""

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
from jma_ingest.daemon.writers import is_left_alone
from jma_ingest.errors import StoppedError
from jma_ingest.formats.unwrap import Signature, signature_of
from jma_ingest.pipeline.ledger.ledger import Entry, Ledger
from jma_ingest.pipeline.ledger.restores import notice_restores
from jma_ingest.pipeline.outcome import State

ASIDE = ".jma-ingest."


class _Copy(NamedTuple):
    path: Path
    signatures: tuple[Signature, Signature | None]
    """The delivery's and its own."""


class Disposal:
    def __init__(self, settings: Settings, ledger: Ledger, workspace: Workspace, health: Health) -> None:
        self._settings, self._ledger, self._workspace, self._health = settings, ledger, workspace, health
        self.destinations: dict[State, Path | None] = {}
        """Where files go, by their state. None deletes."""
        if settings.after != "keep":
            self.destinations[State.STORED] = settings.archive if settings.after == "archive" else None
        if settings.after == "archive":  # never deleted: its values are in no store
            self.destinations[State.SUPERSEDED] = settings.archive
        if settings.quarantine:
            self.destinations[State.FAILED] = settings.quarantine
        self._waiting: dict[Path, float] = {}
        self._stuck: dict[str, set[Path]] = {}
        """Files that could not be moved, by the subject of the complaint. The audit brings them up again."""
        self._copies: dict[Path, _Copy] = {}
        """Those that stuck files have already, so that they are not compared at every scan."""
        self._mutex = threading.Lock()

    def consider(self, path: Path, state: State) -> None:
        if state in self.destinations:
            self._waiting.setdefault(path, time.time())

    def run(self) -> None:
        self._withdraw_complaints()
        checked = False
        for path in list(self._waiting):
            entry = self._ledger.entry(path)
            if entry and entry.state in self.destinations and entry.signature == signature_of(path):
                if not is_left_alone(path, time.time() - entry.recorded, self._settings.settle):
                    continue
                if not checked and notice_restores(self._ledger, self._workspace):
                    return  # those files are needed again
                checked = True
                with suppress(StoppedError):
                    self._dispose(entry)
            del self._waiting[path]
            if not self._health.rest(0):
                return

    def put_back(self, aside: Path) -> None:
        """Undo the first half of a removal that a crash interrupted."""
        with self._mutex, suppress(OSError):
            _put_back(aside)

    def _dispose(self, entry: Entry) -> None:
        path, folder, kept = entry.path, self.destinations[entry.state], None
        try:
            if folder and not (kept := self._keep_copy(entry, folder)):
                return
        except OSError as error:
            problem = f"cannot move files to {folder}: {error.strerror or error}; they stay in the inbox"
            self._complain(path, f"moving files to {folder}", problem)
            return
        self._release(path, f"moving files to {folder}")
        try:
            self._remove(entry, kept)
        except OSError as error:
            problem = f"cannot remove files from {path.parent}: {error.strerror}; they stay there"
            if isinstance(error, PermissionError):
                problem += " until the daemon's user may change that folder"
            self._complain(path, f"clearing {path.parent}", problem)
            return
        self._release(path, f"clearing {path.parent}")
        self._copies.pop(path, None)

    def _complain(self, path: Path, subject: str, problem: str) -> None:
        if os.path.lexists(path):  # or its sender has just taken it away
            self._stuck.setdefault(subject, set()).add(path)
            self._health.report(subject, problem)

    def _release(self, path: Path, subject: str) -> None:
        self._stuck.get(subject, set()).discard(path)

    def _withdraw_complaints(self) -> None:
        """Each stands while one of its files waits to be moved. Someone else may have dealt with them."""
        for subject, paths in list(self._stuck.items()):
            while paths:
                entry = self._ledger.entry(path := paths.pop())
                if entry and entry.state in self.destinations and os.path.lexists(path):
                    paths.add(path)
                    break
                self._copies.pop(path, None)
            else:
                del self._stuck[subject]
                self._health.resolve(subject)

    def _keep_copy(self, entry: Entry, folder: Path) -> Path | None:
        """A durable one. None if the file has changed."""
        path, superseded = entry.path, entry.state is State.SUPERSEDED
        inbox = next(inbox for inbox in self._settings.inboxes if path.is_relative_to(inbox))
        wanted, known = folder / path.relative_to(inbox), self._copies.get(path)
        kept: Path | None
        if (
            known
            and known.path.parent == wanted.parent
            and known.signatures == (entry.signature, signature_of(known.path))
        ):
            kept = known.path
        else:
            kept = earlier_copy(path, wanted, superseded, self._heartbeat) or new_copy(
                path, entry.signature, wanted, superseded, self._heartbeat
            )
        if kept:
            self._copies[path] = _Copy(kept, (entry.signature, Signature.of(kept.stat())))
            make_durable(kept, folder)
        return kept

    def _heartbeat(self) -> None:
        if not self._health.rest(0):
            raise StoppedError

    def _remove(self, entry: Entry, kept: Path | None) -> None:
        path = entry.path
        # Rename first and look afterwards: looking first could delete a file that has just taken its name.
        with self._mutex:
            aside = path.rename(path.with_name(ASIDE + path.name))
            if signature_of(aside) != entry.signature:
                _put_back(aside)
                return
            if kept:
                self._ledger.moved(path, kept, Signature.of(kept.stat()), path)
            else:
                self._ledger.forget([path])
            aside.unlink()


def _put_back(aside: Path) -> None:
    """If a newer file has taken its name, it must not pass for that file's correction."""
    path = aside.with_name(aside.name.removeprefix(ASIDE))
    aside.rename(free_name(path, superseded=True) if os.path.lexists(path) else path)
