"""Every delivery takes one route to the stores: unwrap, index, plan, decode, stage, commit and record.

`load`, `watch`, `fetch` and `repair` all take it. Steps 1 to 5 hold no lock and change no store, so they can
run ahead: while one batch of deliveries is committed, the thread pool is already decoding the next. With a
Dask cluster, the workers take steps 1 to 5 and the calling process takes steps 6 and 7.
"""

from jma_ingest.backends import Storage
from jma_ingest.formats.source import Source
from jma_ingest.pipeline.committer import Committer
from jma_ingest.pipeline.decoding import ShardJob, bands_of, compress_band, decode_band
from jma_ingest.pipeline.stagers import Stager
from jma_ingest.plan.walk import index, plan, unwrap
from jma_ingest.zarr_io.shard import ShardFormat, Staged


def follow_route(stager: Stager, committer: Committer | None) -> None:
    """Take a stager's deliveries into the stores, a batch at a time. A Dask worker gives no committer."""
    while not stager.is_done:
        for attempt, delivery, document, preparer in stager.next_documents():
            # A document that is refused in any of these steps does not hold up the others.
            with attempt.trying(document.name) as part:
                # 1. Unwrap: open a document (one GRIB or CSV file) within its tar and its compression.
                file = unwrap(preparer.planner, delivery, document)

                # 2. Index: read the headers of its fields. Their values are not touched yet.
                contents = index(preparer.planner, file)

                # 3. Plan: give each field its slot in a store. Most bad files are refused by now.
                plans = plan(
                    preparer.planner, file, contents, attempt.ranking.precedence, preparer.find_layout
                )

                # 4. Decode and 5. stage: each shard is made by a task of its own, on the thread pool.
                for update, job in preparer.jobs_for(attempt, part, plans):
                    key = preparer.new_key()
                    task = preparer.pool.submit(decode_and_stage, preparer.storage, key, file.source, job)
                    part.expect_shard(update, job.shard.slot, key, task)
                attempt.size += file.source.size

        if committer is None:
            continue
        for batch in stager.staged_batches():
            # 6. Commit: lock the stores, resolve any corrections, and publish the shards through a journal.
            outcomes = committer.commit(batch)

            # 7. Record: tell the ledger. Only now may the deliveries be archived or deleted.
            committer.record(outcomes)


def decode_and_stage(storage: Storage, key: str, source: Source, job: ShardJob) -> Staged:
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
