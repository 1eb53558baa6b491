"""Work out whether a store's newest run is complete, or is still arriving."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from jma_config.catalog import Product
from jma_ingest.operations.awaited_runs import overdue_runs
from jma_ingest.stores.completeness.lacks import Lacks
from jma_ingest.stores.completeness.progress import ForecastReader, Progress, progress_of
from jma_ingest.stores.kinds import judgement_of


class RunState(StrEnum):
    COMPLETE = "complete"
    ARRIVING = "arriving"
    """The run is not complete, but it is not yet due, or files are still coming for it."""
    INCOMPLETE = "incomplete"


@dataclass
class NewestRun:
    state: RunState
    has_rule: bool = True
    """Without a rule, nothing says what a run should have, and so none is ever complete."""
    lacks: Lacks = field(default_factory=Lacks)

    def as_json(self) -> dict[str, Any]:
        return {"state": str(self.state), "lacks": self.lacks.as_json()}


def examine_newest_run(store: ForecastReader, product: Product | None, run: int, settle: float) -> NewestRun:
    """Say how a run stands. The writer's judgement counts, since it may have had other settings than ours."""
    progress = progress_of(store, run)
    if progress is Progress.COMPLETE:
        return NewestRun(RunState.COMPLETE)
    judgement = judgement_of(store, product, run)
    if progress is Progress.UNKNOWN and judgement.is_complete:
        return NewestRun(RunState.COMPLETE)
    is_over = progress is Progress.GIVEN_UP or overdue_runs(
        store.storage, store.store, product, [run], settle
    )
    state = RunState.INCOMPLETE if is_over else RunState.ARRIVING
    return NewestRun(state, judgement.rule is not None, judgement.lacks)
