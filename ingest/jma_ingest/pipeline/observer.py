"""The pipeline tells its caller what is happening through an observer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager

from jma_ingest.pipeline.outcome import Outcome, log_outcome
from jma_ingest.tasks import no_progress


class Observer(ABC):
    """The caller of `Pipeline.ingest` supplies an observer, which is called only on the caller's thread."""

    @abstractmethod
    def record(self, outcomes: list[Outcome]) -> None:
        """Write to the ledger what became of a batch of files, or of a bundle. Their data is durable by now.

        The caller does this because it alone knows what a failure means. To `watch`, a file that is cut short
        may only be on its way.
        """

    def member_done(self, outcome: Outcome) -> None:
        """Take note of one file in a bundle. The pipeline itself records those, in the bundle's bookmark."""
        log_outcome(outcome)

    def alive(self) -> None:
        """Take note that the work is getting somewhere. The daemon's watchdog needs to hear that."""
        return

    def committing(self) -> None:
        """Take note that a batch has been decoded and staged, and that its commit begins."""
        return

    def progress(self, bundle: str, members: int) -> AbstractContextManager[Callable[[int], None]]:
        """Return a progress bar for the members of a bundle, which yields the function that advances it."""
        return no_progress(bundle, members)

    def should_stop(self) -> bool:
        """Say whether to break off a bundle, which can take hours. Its bookmark lets a later try go on."""
        return False
