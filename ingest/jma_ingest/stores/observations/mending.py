"""Mend a store of observations, whose tables all follow from its shards."""

from jma_ingest.stores.mending.mender import Mender
from jma_ingest.stores.mending.shards import mend_stretch
from jma_ingest.stores.observations.layout import ObservationsLayout
from jma_ingest.stores.series.clearing import clear_changed_blocks

_TIMES_AT_ONCE = 1024


def mend_observations(mender: Mender, store: str) -> None:
    for stretch in mender.stretches(store, _TIMES_AT_ONCE):
        with mender.editing(store, ObservationsLayout) as frames:
            mend_stretch(frames, stretch)
            clear_changed_blocks(frames)
