"""Find a store's newest complete run, for the commands that read."""

from functools import cache

from jma_config.catalog import Catalog
from jma_config.settings import validate_settings
from jma_ingest.stores.completeness.progress import Progress, progress_of, runs_in
from jma_ingest.stores.names import product_of
from jma_ingest.stores.reading.values import Times
from jma_ingest.stores.runs.judging import is_run_complete, may_be_complete
from jma_ingest.stores.runs.reading import RunsReader

_MOST_RUNS_JUDGED = 32


def newest_complete_run(runs: RunsReader, arrived: Times, *, reads_shards: bool = True) -> int | None:
    """Return the newest of the runs that have arrived which is complete, or None if none is known to be.

    The writer's judgement counts. Runs that an earlier release stored have none, and the newest of those are
    judged here, by the built-in catalog. Without `reads_shards` that is quick, but may miss a lacking field.
    """
    on_record = max((run for run in runs_in(runs, Progress.COMPLETE) if run <= arrived[-1]), default=None)
    newer = arrived if on_record is None else arrived[arrived > on_record]
    judge = is_run_complete if reads_shards else may_be_complete
    for run in reversed(newer[-_MOST_RUNS_JUDGED:].tolist()):
        if progress_of(runs, run) is Progress.UNKNOWN:
            product = _built_in_catalog().products.get(product_of(runs.store))
            if judge(runs, product, run):
                return int(run)
    return on_record


@cache
def _built_in_catalog() -> Catalog:
    return validate_settings({}).catalog
