import pytest

from jma_ingest.stores.reading import values


@pytest.fixture
def small_blocks(monkeypatch):
    """Give series blocks of 6 steps, in several shards of several chunks, that are always worth reading."""
    for name, value in {
        "_MOST_STEPS": 6,
        "_SHARD_CHUNKS": 2,
        "_CHUNK_VALUES": {"zstd": 54, "blosc": 108},
    }.items():
        monkeypatch.setattr(f"jma_ingest.stores.series.sizing.{name}", value)
    monkeypatch.setattr(values, "frames_worth_a_block", lambda *_: 0)


@pytest.fixture
def blocks_read(monkeypatch):
    """Return a list that gains the start of each block that is read from a series."""
    starts, read = [], values.read_block
    monkeypatch.setattr(values, "read_block", lambda *args: (read(*args), starts.append(args[1].time)))
    return starts
