"""Times may be counted from a word such as `now`."""

import time

import numpy as np
import pytest

import jma_ingest
from jma_ingest import times
from tests import small
from tests.events.reading import events
from tests.processes import call, run_here
from tests.stores import load, open_store


@pytest.mark.parametrize(
    ("word", "text", "seconds"),
    [
        ("now", "now", 0),
        ("now", "now-3h", -10800),
        ("now", "NOW+1D", 86400),
        ("now", "now - 1.5min", -90),
        ("latest", "Latest", 0),
        ("latest", "latest-30s", -30),
        ("latest", "now-3h", None),
        ("now", "nowhere", None),
        ("now", "2024-01-10", None),
        ("now", "", None),
    ],
)
def test_an_offset_from_a_word(word, text, seconds):
    assert times.offset_from(word, text) == seconds


@pytest.mark.parametrize("text", ["now-", "now-3", "now3h", "now 3h", "now--3h", "now-3w", "now-1h-1h"])
def test_a_malformed_offset(text):
    with pytest.raises(ValueError, match="is not a time such as now-3h"):
        times.offset_from("now", text)


def test_events_since_a_while_ago(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    for since, count in {"now-1h": 1, "now": 0, "NOW": 0, "now+1h": 0}.items():
        assert len(events(stores, "--since", since)) == count
        assert len(list(jma_ingest.read_events(stores, since=since))) == count
    assert (
        "--since: 'now-1' is not"
        in run_here("events", "--stores", stores, "--since", "now-1", status=2).stderr
    )
    with pytest.raises(jma_ingest.SettingsError, match=r"since: .* is not between the years"):
        jma_ingest.read_events(stores, since="now-999999999d")


def test_extend_to_a_while_ago(inbox, stores, small_config):
    load(small.frame(inbox, small.NOW), stores, small_config)
    call("extend", "--to", "now-2d", "--stores", stores, "--config", small_config)
    start = open_store(stores, "radar_1km").time.values[0].astype("datetime64[s]").astype(np.int64)
    assert time.time() - start == pytest.approx(2 * times.DAY, abs=times.HOUR)
