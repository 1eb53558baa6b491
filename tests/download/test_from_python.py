"""`jma_ingest.fetch` does what the command does, and returns what the command prints."""

import tomllib
from datetime import UTC, date, datetime, timedelta, timezone
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import jma_ingest
from tests import small
from tests.download.mirrors import DAY, TAR, answer, publish, publish_tars
from tests.stores import open_store

SETTINGS = tomllib.loads(small.SETTINGS)
JST = timezone(timedelta(hours=9))


@pytest.fixture
def fetch_here(server, into):
    """Give the function, aimed at the mirror."""
    return partial(jma_ingest.fetch, products="radar_1km", start=DAY, end=DAY, into=into, source=server.url)


def test_files_are_downloaded_and_loaded_once_and_nothing_is_printed(root, stores, fetch_here, capfd, waits):
    files = publish_tars(root, 0, 1)
    result = fetch_here(stores=stores, config=SETTINGS, pause=2.5)
    assert result.ok
    assert [path.read_bytes() for path in result.downloaded] == [file.read_bytes() for file in files]
    assert result.report.stores == {"radar_1km": 2, "radar_echo_top": 2}
    assert repr(result).startswith("<FetchResult ok=True: 2 downloaded, 0 fetched before, 2 stored")
    assert waits[-1] == 2.5
    np.testing.assert_array_equal(
        open_store(stores, "radar_1km").precipitation_rate[1], small.frame_values(1)
    )

    again = fetch_here(stores=stores, config=SETTINGS)
    assert again.downloaded == []
    assert again.fetched_before == 2
    assert capfd.readouterr() == ("", "")


def test_without_stores_it_only_downloads(root, fetch_here, fetched):
    (file,) = publish_tars(root, 0)
    result = fetch_here(products=["radar_1km", "radar_echo_top"], match="RDR_*")
    assert result.report is None
    assert fetched() == [file.name]


def test_discard_with_the_stores_of_the_settings(root, stores, fetch_here, fetched):
    publish_tars(root, 0)
    assert fetch_here(discard=True, config=SETTINGS | {"stores": stores}).report.stored == 1
    assert fetched() == []


@pytest.mark.parametrize(
    ("start", "end", "steps"),
    [
        (DAY, DAY, [0, 1, 71]),
        (date(2024, 1, 10), date(2024, 1, 10), [0, 1, 71]),
        (datetime(2024, 1, 10, 12, 10), datetime(2024, 1, 11), [1, 71, 72]),
        (datetime(2024, 1, 10, 21, 10, tzinfo=JST), "2024-01-11T08:50+09:00", [1, 71]),
    ],
)
def test_a_dry_run_lists_the_span(root, server, into, stores, fetch_here, start, end, steps):
    files = dict(zip((0, 1, 71, 72, 73), publish_tars(root, 0, 1, 71, 72, 73), strict=True))
    result = fetch_here(start=start, end=end, stores=stores, dry_run=True)
    assert result.addresses == [f"{server.url}{files[step].relative_to(root)}" for step in steps]
    assert not into.exists()
    assert not stores.exists()


@pytest.mark.parametrize("tz", ["JST", JST, ZoneInfo("Asia/Tokyo")])
def test_dates_and_times_without_a_zone_are_in_tz(root, fetch_here, tz):
    _, first, last, _ = publish_tars(root, -1, 0, 17, 18)
    result = fetch_here(start=datetime(2024, 1, 10, 21), end=date(2024, 1, 10), tz=tz)
    assert [path.name for path in result.downloaded] == [first.name, last.name]


def test_a_span_may_be_counted_from_now(root, fetch, fetch_here):
    now = datetime.now(UTC).replace(microsecond=0)
    old, recent = (publish(root, now - timedelta(hours=hours), TAR, small.tar_bytes(0)) for hours in (4, 2))
    said = fetch("--dry-run", span=("now-3h", "NOW"))
    assert recent.name in said
    assert old.name not in said
    assert [path.name for path in fetch_here(start="now-3h", end="now+1d").downloaded] == [recent.name]


def test_what_cannot_be_had_or_loaded_is_in_the_result(root, server, stores, fetch_here):
    refused, _ = publish_tars(root, 0, 1)
    server.scripts = {refused.name: [answer(403)], "01/11/": [answer(403)]}
    result = fetch_here(end="2024-01-11")
    assert not result.ok
    assert result.not_fetched == [refused.name, "2024-01-11"]

    bad = publish(root, small.frame_time(2), TAR, small.tar_bytes(3))  # Its members are of another time.
    result = fetch_here(stores=stores, config=SETTINGS)
    assert not result.ok
    assert result.not_fetched == []
    assert [outcome.path.name for outcome in result.report.failed] == [bad.name]

    half = publish(root, small.frame_time(3), TAR, small.tar_bytes(3)[:600])
    assert fetch_here().not_fetched == [half.name]


def test_an_outage_raises_after_the_downloads_are_loaded(root, server, stores, fetch_here):
    _, second = publish_tars(root, 0, 1)
    server.scripts[second.name] = [answer(401)]
    with pytest.raises(jma_ingest.UnavailableError, match="401"):
        fetch_here(stores=stores, config=SETTINGS)
    assert open_store(stores, "radar_1km").present.sum() == 1


def test_a_folder_that_cannot_be_written_raises(root, fetch_here):
    (file,) = publish_tars(root, 0)
    with pytest.raises(jma_ingest.StorageError, match="cannot write"):
        fetch_here(into=file / "below")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"products": "radar"}, "no product is called radar"),
        ({"products": []}, "`products`: name at least one"),
        ({"start": "soon"}, "`start`: 'soon' is not a time"),
        ({"start": "now+1h", "end": "now+2h"}, "`start`: .* is not between 1970 and now"),
        ({"end": None}, "`end`: 'None' is not a time"),
        ({"end": "2024-01-09"}, "`end`: it is before `start`"),
        ({"tz": "Tokyo"}, "`tz`: 'Tokyo' is not a time zone"),
        ({"pause": -1}, "`pause`: -1 is not a duration"),
        ({"source": "mirror/folder"}, "`source`: give a folder's address"),
        ({"discard": True}, "`discard` deletes what has been stored, so give `stores`"),
        ({"config": {"thread": 1}}, "thread: unknown key"),
    ],
)
def test_a_wrong_call_names_keywords_and_asks_nothing(server, fetch_here, keywords, message):
    with pytest.raises(jma_ingest.SettingsError, match=message) as raised:
        fetch_here(**keywords)
    assert "--" not in str(raised.value)
    assert not server.requests


def test_the_log_names_keywords_too(root, server, fetch_here, caplog):
    (file,) = publish_tars(root, 0)
    fetch_here(match="nothing")
    assert "`match` fits no file" in caplog.text
    server.scripts[file.name] = [answer(302, Location="http://127.0.0.1:1/")]
    fetch_here()
    assert "give its root as `source`" in caplog.text
