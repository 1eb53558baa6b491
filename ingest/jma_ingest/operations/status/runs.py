"""Work out whether a forecast run has less than usual.

A run is compared with the last few runs of the same time of day, and should have each field that most of them
have. If there are no such runs, only the holes within the run itself count.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.stores.completeness.lacks import Lacks
from jma_ingest.stores.runs.fields import (
    describe_lacks,
    fields_of,
    has_one_level_per_shard,
    in_most,
    possible_fields,
    without_holes,
)
from jma_ingest.stores.runs.judging import EARLIER_RUNS
from jma_ingest.stores.runs.reading import RunsReader
from jma_ingest.times import DAY


class Comparison(NamedTuple):
    run: int
    has_earlier_runs: bool
    """Without earlier runs to compare a run with, only its holes are listed."""
    lacks: Lacks


def compare_with_earlier_runs(
    runs: RunsReader, run: int, arrived: NDArray[np.int64], every: int
) -> Comparison:
    """Return what a run lacks, given the starts of all the runs that have `arrived`.

    Runs less than `every` apart come in the same files, and so say nothing about each other.
    """
    is_comparable = (arrived <= run - every) & ((run - arrived) % DAY == 0)
    earlier = arrived[is_comparable][-EARLIER_RUNS:].tolist()
    # Where the tables tell the levels, they are close enough, which saves a request for each shard.
    read = possible_fields if has_one_level_per_shard(runs) else fields_of
    found = read(runs, run)
    usual = in_most([read(runs, each) for each in earlier]) if earlier else without_holes(runs.layout, found)
    return Comparison(run, bool(earlier), describe_lacks(runs.layout, usual, found))
