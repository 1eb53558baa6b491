"""Run the checks, and decide what their problems mean for a start and for a reload."""

import logging
import os
from collections.abc import Iterable

from jma_config.settings import Settings
from jma_config.values import SettingsError
from jma_ingest.backends import Storage, open_storage
from jma_ingest.daemon.checks.folders import check_folders, check_subfolders
from jma_ingest.daemon.checks.port import check_port
from jma_ingest.daemon.checks.problems import Problem, Severity, messages_of
from jma_ingest.daemon.checks.stores import check_ledger, check_stores
from jma_ingest.errors import StorageError
from jma_ingest.pipeline.ledger.ledger import state_folder

log = logging.getLogger(__name__)


def all_problems(settings: Settings, storage: Storage) -> list[Problem]:
    """Return the problems that any check finds, each once."""
    problems = (
        *check_folders(settings, storage),
        *check_subfolders(settings, storage),
        *check_stores(settings, storage),
        *check_ledger(settings, storage),
        *check_port(settings),
    )
    return list(dict.fromkeys(problems))


def admit_start(found: Iterable[Problem]) -> None:
    """Raise SettingsError if the daemon must not start, and StorageError if it must wait. Log the rest."""
    problems = list(found)
    _raise_obstacles(problems)
    _log_tolerated(problems)


def admit_reload(old: Settings, new: Settings, storage: Storage) -> None:
    """Raise SettingsError or StorageError unless a running daemon may change from `old` to `new`.

    A problem that the daemon already lives with is no obstacle, since the new settings make it no worse.
    """
    _refuse_new_locations(old, new, storage)
    if outage := storage.outage():  # The checks would wait for many minutes, as a writer does.
        raise StorageError(outage)
    if problem := next(check_ledger(new, storage), None):  # A reload must be able to open the ledger anew.
        raise SettingsError(problem.message)
    problems = all_problems(new, storage)
    _raise_obstacles(problems)
    if impairing := messages_of(problems, Severity.IMPAIRING):
        without_port = old.model_copy(update={"listen": None})  # The old port is ours, and needs no check.
        known = messages_of(all_problems(without_port, storage), Severity.IMPAIRING)
        if added := [message for message in impairing if message not in known]:
            raise SettingsError("; ".join(added))
    _log_tolerated(problems)


def confirm_reload(new: Settings, storage: Storage) -> None:
    """Check the stores again once the old threads have ended, since those may have created one meanwhile."""
    _raise_obstacles(list(check_stores(new, storage)))


def _refuse_new_locations(old: Settings, new: Settings, storage: Storage) -> None:
    if _real_location(open_storage(new.required_stores())) != _real_location(storage):
        raise SettingsError("a change of `stores` needs a restart")
    if os.path.realpath(state_folder(new, storage)) != os.path.realpath(state_folder(old, storage)):
        raise SettingsError("a change of `state` needs a restart")


def _real_location(storage: Storage) -> str:
    return os.path.realpath(storage.location) if storage.is_local else storage.location


def _raise_obstacles(problems: list[Problem]) -> None:
    if fatal := messages_of(problems, Severity.FATAL):
        raise SettingsError("; ".join(fatal))
    if unreachable := messages_of(problems, Severity.UNREACHABLE):
        raise StorageError(unreachable[0])


def _log_tolerated(problems: list[Problem]) -> None:
    for message in messages_of(problems, Severity.IMPAIRING):
        log.warning("%s", message)
    for message in messages_of(problems, Severity.DAMAGE):
        log.error("%s", message)
