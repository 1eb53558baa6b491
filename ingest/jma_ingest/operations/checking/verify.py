"""`verify` reports damage without changing anything. `repair` shares its checks.

Damage is found in three ways: by mending the stores in a dry run that changes nothing, by comparing them with
the deliveries that still exist, and by reading a sample of them with zarr-python.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field

from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.backends.dry_run import DryRun
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import DeliveryError, StoreError
from jma_ingest.formats.delivery import signature_of
from jma_ingest.operations.checking.comparison import Comparer, Difference
from jma_ingest.operations.checking.findings import Finding
from jma_ingest.operations.checking.originals import Original
from jma_ingest.operations.checking.plain_reader import misreadings
from jma_ingest.plan.as_stored import AsStoredPlanner
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.mending.faults import Fault, Loss
from jma_ingest.stores.mending.mender import Mender
from jma_ingest.stores.mending.whole_store import mend_store
from jma_ingest.stores.names import main_store_of
from jma_ingest.stores.reading.listing import folder_names, store_names
from jma_ingest.stores.workspace import workspace_on
from jma_ingest.tasks import Progress
from jma_ingest.text import counted
from jma_ingest.zarr_io.metadata import folder_of

DISAGREEMENTS = (Finding.HAS_EARLIER_VALUES, Finding.HAS_OTHER_VALUES)


@dataclass
class Checker:
    """A checker mends the stores of its workspace from their own shards, and reports each fault once."""

    settings: Settings
    is_configured: bool
    """A check is configured if the user gave a settings file. Otherwise the daemon's settings may differ."""
    workspace: Workspace
    pool: Executor
    say: Callable[[str], None]
    progress: Progress
    faults: int = 0
    unmended: int = 0
    shards: int = 0
    deliveries: int = 0
    losses: list[Loss] = field(default_factory=list)
    cleared: set[str] = field(default_factory=set)
    _said: set[object] = field(default_factory=set)

    def check_stores(self) -> None:
        """Mend every store, with its `_latest` view and its series."""
        mender = Mender(self.workspace, self.pool, self._take, self.progress)
        for store in sorted(set(map(main_store_of, store_names(self.workspace.storage)))):
            try:
                mend_store(mender, store)
            except StoreError as error:
                self._fault(str(error), unmended=True)
            self._said.clear()
        self.shards, self.cleared = mender.shards, mender.cleared

    def read_as_users_do(self) -> None:
        """Compare a sample of each store and series, once it has been mended, with what zarr-python reads."""
        for store in folder_names(self.workspace.storage):
            for fault in misreadings(self.workspace, store):
                self._take(fault)

    def _take(self, found: Fault | Loss) -> None:
        """Keep a loss for later, or report a fault unless its file has been reported already."""
        if isinstance(found, Loss):
            self.losses.append(found)
            return
        # A file is reported only once, but a store as a whole is reported once for each cause.
        subject = found if found.key.endswith(".zarr") else found.key
        if subject not in self._said:
            self._said.add(subject)
            self._fault(f"{found.key}: {found.cause}", found.unmended)

    def _fault(self, line: str, unmended: bool = False) -> None:
        self.say(line)
        self.faults += 1
        if unmended:
            self.unmended += 1

    def damaged(self) -> set[tuple[str, Slot]]:
        """Return the shards that `check_stores` found to be lost or wrong, each with its store's name."""
        return {(loss.folder.removesuffix(".zarr"), loss.slot) for loss in self.losses}

    def comparer(self, originals: Iterable[Original]) -> Comparer:
        """Return a comparer for these originals, and report the stores that need other settings for it."""
        storage = self.workspace.storage
        layouts = {}
        for store in set(map(main_store_of, store_names(storage))):
            with suppress(StoreError):  # `check_stores` has reported the error.
                if layout := read_layout(storage, folder_of(store)):
                    layouts[store] = layout
        in_ledger = (original for original in originals if original.in_ledger)
        gone = {main_store_of(store) for original in in_ledger for store in original.stores} - layouts.keys()
        if not self.is_configured:  # Nothing is left to say how the stores that are gone were shaped.
            for store in sorted(gone):
                remedy = (
                    "to make it again, give --config, or `jma-ingest load` its deliveries with your settings"
                )
                self._fault(f"{folder_of(store)} is gone or cannot be opened; {remedy}", unmended=True)
        planner = AsStoredPlanner(
            self.settings, layouts, gone if self.is_configured else (), is_configured=self.is_configured
        )
        for store in planner.without_entry:
            self._not_compared(f"{store} has no entry in these settings")
        return Comparer(storage, planner, self.pool, self.progress, self.damaged())

    def compare(
        self, comparer: Comparer, originals: Collection[Original]
    ) -> Iterator[tuple[Original, list[Difference]]]:
        """Yield each original from which the stores differ, with its differences.

        All but the disagreements are reported here. The caller passes those to `say_disagreements`.
        """
        with self.progress("Deliveries", len(originals)) as advance:
            for original in originals:
                try:
                    found = list(comparer.differences(original))
                except (DeliveryError, StoreError) as error:
                    is_fault = original.in_ledger and signature_of(original.path)
                    found = [Difference(original.path, Finding.UNREADABLE, str(error))] if is_fault else []
                for difference in found:
                    self._say_difference(difference)
                if found:
                    yield original, found
                self.deliveries += 1
                advance(1)

    def _say_difference(self, difference: Difference) -> None:
        line = f"{difference.path}: {difference.text}"
        if difference.finding is Finding.NOT_COMPARED:
            self._not_compared(difference.text)
        elif difference.finding is Finding.UNREADABLE:
            hint = "" if self.is_configured else "; if it was loaded with a settings file, give --config"
            self._fault(line + hint, unmended=True)
        elif difference.finding is Finding.LACKS:
            self._fault(line)

    def say_disagreements(self, comparer: Comparer, found: Iterable[Difference]) -> None:
        """Report where sound values are not a delivery's. Call this once all originals have been compared."""
        for difference in found:
            if difference.finding in DISAGREEMENTS and not comparer.lost_tie(difference):
                self._fault(f"{difference.path}: {difference.text}", unmended=True)

    def _not_compared(self, cause: str) -> None:
        if cause not in self._said:
            self._said.add(cause)
            self.say(f"some deliveries are passed over, because {cause}; give --config with your settings")

    def summary(self) -> str:
        checked = f"{counted(self.shards, 'shard')} and {counted(self.deliveries, 'delivered file')}"
        return f"checked {checked}: {counted(self.faults, 'fault')}"


def verify_stores(
    settings: Settings,
    is_configured: bool,
    storage: Storage,
    originals: Collection[Original],
    pool: Executor,
    say: Callable[[str], None],
    progress: Progress,
) -> Checker:
    """Report every fault without changing anything, and return the checker that has counted them."""
    checker = Checker(
        settings, is_configured, workspace_on(DryRun(storage), mends=False), pool, say, progress
    )
    checker.check_stores()
    comparer = checker.comparer(originals)
    for _, found in list(checker.compare(comparer, originals)):
        checker.say_disagreements(comparer, found)
    checker.read_as_users_do()
    return checker
