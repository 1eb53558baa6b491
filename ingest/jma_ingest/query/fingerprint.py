"""Tell whether two queries have the same answer, without reading a value.

A fingerprint is a digest of what is asked, with words such as `latest` resolved, and of what the stores'
tables say of the times that it depends on. The manifest has a checksum of every shard, so a correction
changes the fingerprint, and a frame for another time does not. Format version 1 has no manifest, and there
the checksums are read from the shards themselves.
"""

import hashlib
from collections.abc import Iterator

from jma_ingest.query.planning import Plan
from jma_ingest.query.quantities import Quantity
from jma_ingest.query.rows import Rows
from jma_ingest.query.sources import Reading, Source
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.reading.values import ValueReader
from jma_ingest.version import release


def fingerprint_of(plan: Plan) -> str:
    """Return the fingerprint of a plan's answer, from the tables that its readers have.

    This is no consistent read. During a commit it may fit neither the old values nor the new, so a caller
    must take it again after reading, and trust it only if it is the same.
    """
    question = plan.question
    asked = release(), question.outputs, question.members, question.query.allow_missing, question.query.stride
    digest = hashlib.sha256(repr(asked).encode())
    for rows in plan.row_sets:
        digest.update(_of_rows(rows))
    return digest.hexdigest()[:32]


def _of_rows(rows: Rows) -> bytes:
    digest = hashlib.sha256(rows.times.tobytes())
    for schedule in rows.schedules.values():
        for array in (*schedule.samples, schedule.expected, schedule.starts):
            digest.update(array.tobytes())
    first, last = int(rows.firsts().min()), int(rows.times[-1])
    for source in rows.sources:
        reader, run = source.reader, source.run
        digest.update(repr((reader.layout.id, run)).encode())
        positions = reader.layout.time.positions(*((first, last) if run is None else (run, run)))
        for name in (PRESENT, *reader.layout.claim_tables()):
            digest.update(reader.table(name).read(positions.start, positions.stop).tobytes())
        if MANIFEST not in reader.arrays:
            for quantity in rows.schedules:
                digest.update(repr(list(_trailer_crcs(source, quantity, first, last))).encode())
    return digest.digest()


def _trailer_crcs(source: Source, quantity: Quantity, first: int, last: int) -> Iterator[int | None]:
    """Yield the checksum of each shard that a quantity may have from `first` to `last`."""
    reader, run = source.reader, source.run
    reading = Reading(ValueReader(reader, run))
    for variable in reading.stored_variables(quantity):
        for time in reading.times_between(first, last).tolist():
            slot = Slot(variable, time) if run is None else Slot(variable, run, time - run)
            for shard_number in reader.layout.shard_numbers(variable):
                trailer = reader.trailer(slot._replace(shard_number=shard_number))
                yield trailer.trailer_crc if trailer else None
