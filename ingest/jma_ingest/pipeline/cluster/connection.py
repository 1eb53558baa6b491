"""Connect to a Dask cluster, or start one, and wait for its tasks."""

import logging
import pickle
import signal
import tempfile
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from multiprocessing import resource_tracker
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, LocalCluster
from distributed.client import FutureCancelledError

from jma_ingest.errors import StorageError, StoreError
from jma_ingest.pipeline.cluster.worker import with_plain_errors
from jma_ingest.version import release

_LOOK_EVERY_SECONDS = 2
_REMIND_EVERY_SECONDS = 60
_GONE = "the Dask scheduler at {} is gone or was restarted; run the same command again"
_OWN_CLUSTER = {
    "distributed.worker.profile.enabled": False,
    # Dask's default has glibc hand back every freed buffer, and then each new one costs page faults.
    "distributed.nanny.pre-spawn-environ": {"OPENBLAS_NUM_THREADS": 1},
    # Dask would retire a worker for good if it is absent 15 s after a death, as it is when a bad file has
    # killed it once more. With all of them retired, the load would wait for ever.
    "distributed.deploy.lost-worker-timeout": "365d",
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}

log = logging.getLogger(__name__)


class WorkersDiedError(Exception):
    """Several workers died, each while it had this task in hand or in its queue."""


@dataclass
class _RunsWhenUnpickled:
    """Unpickling this wrapper runs the task inside it.

    Dask then handles only bytes. That matters because a worker shuts down if it cannot import what Dask
    itself unpickles for it.
    """

    task: Callable[[], Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return with_plain_errors, (self.task,)


class Cluster:
    """A cluster runs tasks on Dask workers, and turns Dask's errors into ours."""

    def __init__(self, client: Client, address: str) -> None:
        self._client = client
        self._address = address
        self._remind_at = 0.0

    def capacity(self) -> int:
        """Return how many tasks to have under way, so that no worker waits for us."""
        return 2 * max(self._threads(), 1)

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        """Send a task to the workers. It may be run twice, even at the same time."""
        self._check_connected()
        parcel = pickle.dumps(_RunsWhenUnpickled(task))
        with warnings.catch_warnings():
            # Dask would have us scatter the data, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            future: Future[Any] = self._client.submit(
                pickle.loads, parcel, key=f"jma-ingest-{uuid.uuid4().hex}"
            )
        return future

    def result(self, future: Future[Any]) -> Any:
        """Wait for a task and return its result. Warn from time to time if there is no worker to run it."""
        with self._reporting():
            while not future.done():
                try:
                    future.exception(_LOOK_EVERY_SECONDS)
                except TimeoutError:
                    self._tell_if_no_workers()
            self._check_could_run(future)
            return future.result()

    def _check_could_run(self, future: Future[Any]) -> None:
        """Raise StorageError if a worker could not even begin a task.

        Any error that comes neither from `with_plain_errors` nor from Dask is taken to mean that.
        """
        error = future.exception()
        if error and not isinstance(error, StorageError | StoreError | RuntimeError | KilledWorker):
            raise StorageError(
                f"a worker cannot run our code ({error}); install jma-ingest {release()} there"
            )

    def _check_connected(self) -> None:
        if self._client.status != "running":
            raise StorageError(_GONE.format(self._address))

    def _threads(self) -> int:
        self._check_connected()
        with self._reporting():
            return int(sum(self._client.nthreads().values()))

    def _tell_if_no_workers(self) -> None:
        if time.monotonic() >= self._remind_at and not self._threads():
            log.warning("the Dask scheduler at %s has no workers; waiting for one", self._address)
            self._remind_at = time.monotonic() + _REMIND_EVERY_SECONDS

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise WorkersDiedError from None
        except (FutureCancelledError, OSError):
            raise StorageError(_GONE.format(self._address)) from None


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """Connect to the scheduler at an address, and raise StorageError if there is none."""
    # The client would log tracebacks of the errors that we report ourselves.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:  # A tls:// address without keys gives a TypeError.
        raise StorageError(f"no Dask scheduler at {address}: {error}") from None
    with client:
        yield Cluster(client, address)


@contextmanager
def start(workers: int) -> Iterator[Cluster]:
    """Start a cluster on this machine.

    It listens only on loopback and has keys of its own, because Dask runs the code of whoever can connect.
    """
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_OWN_CLUSTER))
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="jma-ingest-"))
        with _children_deaf_to_ctrl_c():
            cluster = stack.enter_context(_local_cluster(workers, folder))
        yield Cluster(stack.enter_context(Client(cluster, set_as_default=False)), cluster.scheduler_address)


def _local_cluster(workers: int, folder: str) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        security=True,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        memory_limit=0,  # Dask would pause a worker for good over memory that it cannot spill.
        local_directory=folder,
        silence_logs=logging.CRITICAL,
    )


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """Block SIGINT for the processes started within this context, since each would print a traceback.

    Threads that are started here inherit the signal mask, and so do the processes that they start.
    """
    resource_tracker.ensure_running()  # If it started later, it would lift the mask.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
