"""Prune the daemon's stores, as each product's `retain` setting asks."""

import logging
from contextlib import suppress

from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.commit.workspace import Workspace
from jma_ingest.daemon.health import Health
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.operations.prune import Pruner
from jma_ingest.stores.reading.listing import store_names
from jma_ingest.text import counted

RETENTION_INTERVAL = 3600

log = logging.getLogger(__name__)


def apply_retention(settings: Settings, workspace: Workspace, health: Health) -> None:
    _prune_each(Pruner(settings, workspace.storage, store_names(workspace.storage)), workspace, health)


def make_room_to_start(settings: Settings, storage: Storage, health: Health) -> None:
    """Prune although the daemon could not start, since a full disk keeps the ledger from opening."""
    if not storage.is_local:
        return
    with suppress(StorageError):  # The start is tried again, and says what is wrong.
        pruner = Pruner(settings, storage, store_names(storage))
        if pruner.stores:
            with pruner.own_workspace() as workspace:
                _prune_each(pruner, workspace, health)


def _prune_each(pruner: Pruner, workspace: Workspace, health: Health) -> None:
    """Prune every store that can be pruned, and only then raise the first storage error that was met."""
    obstacle = None
    for store in pruner.stores:
        try:
            times = pruner.prune(workspace, store).times
            if times:
                log.info("%s: pruned %s", store, counted(times, "time"))
        except StoreError as error:
            log.error("%s", error)
        except StorageError as error:
            if obstacle is None:
                obstacle = error
        health.beat()
    if obstacle:
        raise obstacle
