"""A session is everything that a writing command opens: storage, workspace, ledger and threads."""

import resource
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from jma_config.settings import Settings
from jma_ingest.backends import Storage, open_existing, open_storage
from jma_ingest.commit.workspace import Workspace
from jma_ingest.pipeline.ingest import Pipeline
from jma_ingest.pipeline.ledger.ledger import Ledger, state_folder
from jma_ingest.pipeline.stagers import OpenStager, ThreadStager
from jma_ingest.plan.planner import Planner
from jma_ingest.stores.workspace import workspace_on
from jma_ingest.stores.writing.admission import Holds

if TYPE_CHECKING:
    from jma_ingest.pipeline.cluster.connection import Cluster

_OPEN_FILES = 1024


class Session(NamedTuple):
    settings: Settings
    workspace: Workspace
    ledger: Ledger
    cluster: "Cluster | None" = None

    @contextmanager
    def with_cluster(self, scheduler: str | None, workers: int | None) -> Iterator["Session"]:
        """Yield this session with the cluster at `scheduler`, or else with `workers` local ones of its own.

        If neither is given, yield the session as it is.
        """
        if not (scheduler or workers):
            yield self
            return
        from jma_ingest.pipeline.cluster import connection

        with connection.connect(scheduler) if scheduler else connection.start(workers or 1) as cluster:
            yield self._replace(cluster=cluster)

    @contextmanager
    def pipeline(self) -> Iterator[Pipeline]:
        """Yield a pipeline, with its own threads for decoding."""
        storage = self.workspace.storage
        # Object storage cannot swap folders in one step, so there only `extend` moves an axis.
        hold = self.settings.earlier_data == "hold" or not storage.is_local
        with ThreadPoolExecutor(self.settings.threads, "decode") as pool:
            yield Pipeline(
                Planner(self.settings),
                self.workspace,
                self._stager_opener(pool),
                pool,
                self.ledger,
                Holds(hold, self.settings.catalog.built_in),
            )

    def _stager_opener(self, pool: Executor) -> OpenStager:
        if self.cluster is None:
            return partial(ThreadStager, self.workspace, pool)
        from jma_ingest.pipeline.cluster.stager import ClusterStager

        return partial(ClusterStager, self.workspace, self.cluster)


def open_session(settings: Settings, *, must_exist: bool = False) -> AbstractContextManager[Session]:
    """Open a session on the stores that the settings name."""
    opener = open_existing if must_exist else open_storage
    return session_on(settings, opener(settings.required_stores()))


@contextmanager
def session_on(settings: Settings, storage: Storage) -> Iterator[Session]:
    """Open a session on a storage, and finish whatever a crash left unfinished there."""
    _allow_open_files()
    with (
        workspace_on(storage) as workspace,
        Ledger(state_folder(settings, storage), settings=settings) as ledger,
    ):
        yield Session(settings, workspace, ledger)


def _allow_open_files() -> None:
    """Raise the limit on open files. On macOS it starts at 256, which the daemon's batches can exceed."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < _OPEN_FILES:
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
