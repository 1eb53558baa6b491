import pytest

from tests.events.reading import SETTINGS


@pytest.fixture
def settings(config):
    return config(SETTINGS)


@pytest.fixture
def short_segments(monkeypatch):
    """Have the head of a log give way to a new one after every two events."""
    monkeypatch.setattr("jma_ingest.commit.event_log._ENTRIES_IN_FULL_HEAD", 2)
