"""Finding damage: a dry run of the repair, then a comparison with the deliveries that still exist."""

from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field

from jma_config.settings import Settings
from jma_ingest.checks.comparison import Difference, Original, differences
from jma_ingest.commit.mending.family import Mender
from jma_ingest.commit.mending.faults import Fault, Loss
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import DeliveryError, StoreError
from jma_ingest.formats.unwrap import signature_of
from jma_ingest.pipeline.ledger import Ledger
from jma_ingest.plan.planner import Planner
from jma_ingest.storage import Storage
from jma_ingest.storage.dry_run import DryRun
from jma_ingest.store.layout import family_of
from jma_ingest.store.series import store_names
from jma_ingest.tasks import Progress
from jma_ingest.text import counted


@dataclass
class Checker:
    """Mends the stores of its workspace from themselves, and says each fault once."""

    settings: Settings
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
        mender = Mender(self.workspace, self.pool, self._take, self.progress)
        for family in sorted(set(map(family_of, store_names(self.workspace.storage)))):
            try:
                mender.mend(family)
            except StoreError as error:
                self._fault(str(error), unmended=True)
            self._said.clear()
        self.shards, self.cleared = mender.shards, mender.cleared

    def _take(self, found: Fault | Loss) -> None:
        if isinstance(found, Loss):
            self.losses.append(found)
        elif (subject := found if found.key.endswith(".zarr") else found.key) not in self._said:
            self._said.add(subject)
            self._fault(f"{found.key}: {found.cause}", found.unmended)

    def _fault(self, line: str, unmended: bool = False) -> None:
        self.say(line)
        self.faults, self.unmended = self.faults + 1, self.unmended + unmended

    def lacking(self, originals: Collection[Original]) -> Iterator[tuple[Original, list[Difference]]]:
        """Those of which the stores lack something that they can supply."""
        storage, planner = self.workspace.storage, Planner(self.settings)
        with self.progress("Deliveries", len(originals)) as advance:
            for original in originals:
                try:
                    found = list(differences(storage, planner, self.pool, self.progress, original))
                    for difference in found:
                        self._fault(f"{difference.path}: {difference.text}", difference.unmended)
                    if mendable := [difference for difference in found if not difference.unmended]:
                        yield original, mendable
                except (DeliveryError, StoreError) as error:
                    if original.in_ledger and signature_of(original.path):
                        self._fault(f"{original.path}: {error}", unmended=True)
                self.deliveries += 1
                advance(1)

    def summary(self) -> str:
        checked = f"{counted(self.shards, 'shard')} and {counted(self.deliveries, 'delivered file')}"
        return f"checked {checked}: {counted(self.faults, 'fault')}"


def dry_run_on(storage: Storage) -> Workspace:
    return Workspace(DryRun(storage))


def originals_in(ledger: Ledger) -> list[Original]:
    shared: dict[frozenset[str], frozenset[str]] = {}
    return [
        Original(
            entry.path,
            entry.stamp,
            shared.setdefault(stores := frozenset(entry.stores), stores),
            bookmark=ledger.bookmark(entry.path, entry.signature),
        )
        for entry in ledger.with_data()
        if signature_of(entry.path) == entry.signature
    ]
