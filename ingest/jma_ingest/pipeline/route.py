"""The route from a delivery to the stores: unwrap, index, plan, decode, stage, commit, record.

`load`, `watch`, `fetch` and `repair` all take it. Steps 1 to 5 take no lock and change no store, so they run
ahead of the commit, on this process's threads or on Dask workers. Steps 6 and 7 run in the calling thread,
for many deliveries at once.
"""

from collections.abc import Callable, Iterable
from contextlib import closing

from jma_ingest.backends import Storage
from jma_ingest.formats.source import Source
from jma_ingest.pipeline.attempt import Attempt
from jma_ingest.pipeline.committer import Committer
from jma_ingest.pipeline.decoding import Job, bands_of, compress_band, decode_band
from jma_ingest.pipeline.observer import Observer
from jma_ingest.pipeline.outcome import Outcome
from jma_ingest.pipeline.preparer import Preparer, Rules
from jma_ingest.pipeline.stagers import Stager, release_batch
from jma_ingest.plan.walk import index, plan, unwrap
from jma_ingest.zarr_io.shard import ShardFormat, Staged


def store_deliveries(
    attempts: Iterable[Attempt],
    rules: Rules,
    stager: Stager,
    committer: Committer,
    observer: Observer,
    record: Callable[[list[Outcome]], None],
) -> None:
    """Take open deliveries along the whole route. While one batch is committed, the next is being decoded."""
    # Steps 1 to 5: the stager runs `prepare` on each delivery, and yields batches
    # whose shards are all staged.
    with closing(stager.stage(attempts, prepare, rules, observer.alive)) as batches:
        for batch in batches:
            try:
                observer.committing()
                # 6. Commit: lock the stores, settle any corrections,
                # and publish the shards through a journal.
                committer.commit(batch, observer.alive)
            finally:
                release_batch(committer.workspace, batch)
            # 7. Record: tell the ledger. Only now may the deliveries be archived or deleted.
            record([attempt.outcome() for attempt in batch])


def prepare(attempt: Attempt, preparer: Preparer) -> None:
    """Take one delivery through steps 1 to 5. A file in it that is refused does not hold up the others."""
    planner = preparer.rules.planner
    for delivery, document in preparer.documents(attempt):
        with attempt.trying(document.name) as part:
            # 1. Unwrap: take the file out of its tar and its compression.
            file = unwrap(planner, delivery, document)
            # 2. Index: read the headers of its fields. Their values are not touched yet.
            contents = index(planner, file)
            # 3. Plan: give each field its slot in a store.
            # Most bad files have been refused by the end of this.
            plans = plan(planner, file, contents, attempt.ranking.precedence, preparer.find_layout)
            jobs = preparer.jobs_for(attempt, part, plans)
            # 4 and 5. Decode and stage: each shard is a task of its own on the thread pool.
            for update, job in jobs:
                key = preparer.new_key()
                task = preparer.pool.submit(decode_and_stage, preparer.storage, key, file.source, job)
                part.expect_shard(update, job.shard.slot, key, task)
            attempt.size += file.source.size


def decode_and_stage(storage: Storage, key: str, source: Source, job: Job) -> Staged:
    """Make one shard in the staging folder.

    It is made a band of tiles at a time, so that little is in memory at once.
    """
    with ShardFormat.of_frames(storage, job.geometry, len(job.layers)).create(key) as shard:
        for band in bands_of(job):
            # 4. Decode: the Numba kernels turn the packed fields into values.
            values = decode_band(source, job.geometry, band)
            # 5. Stage: cut the values into tiles, compress each, and append them to the shard's file.
            shard.add(compress_band(job.geometry, values))
        return shard.finish(job.shard.precedences, job.shard.labels)
