"""A location on S3 names exactly the prefix that is written in it, or else is refused."""

from pathlib import Path

import numpy as np
import pytest

import jma_ingest
from jma_config.values import SettingsError
from jma_ingest.backends import open_storage
from tests import small
from tests.backends.buckets import keys_under, on_both_servers, prefix_of
from tests.processes import call, run_here
from tests.stores import load


@on_both_servers
@pytest.mark.parametrize("name", ["a#x", "a?x", "a%20b", "a%2Fb", "100%", "a b ", "a+b&c=<d>", "気象　庁"])
def test_a_prefix_is_taken_as_written(name, server, bucket):
    storage = open_storage(f"{bucket}/{name}/")
    storage.write("folder/staged", [b"content"])
    storage.publish([("folder/key", "folder/staged")])
    storage.remove(["folder/staged"])
    assert keys_under(server, prefix_of(bucket)) == {f"{prefix_of(bucket)}/{name}/folder/key"}
    assert storage.names("folder") == ["key"]


def test_locations_that_differ_after_a_hash_are_written_and_read_apart(bucket, inbox, small_config):
    values = {"a": 1, "a#x": 2}
    for name, value in values.items():
        frame = small.frame(inbox / name, 0, values=np.full((6, 8), value, np.float32))
        load(frame, f"{bucket}/{name}", small_config)
    for name, value in values.items():
        store = f"{bucket}/{name}/radar_1km.zarr"
        assert jma_ingest.open_store(store).precipitation_rate.values.max() == value
        assert float(call("point", store, "--lat", 37, "--lon", 138).rpartition(",")[2]) == value


def test_the_first_writer_is_told_where_earlier_releases_wrote(bucket, caplog):
    for _ in range(2):
        with open_storage(f"{bucket}/a%20b#x").claim("test"):
            pass
    assert caplog.text.count(f"wrote to {bucket}/a b;") == 1


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        ("s3://weather/a//b", "two slashes"),
        ("s3://weather//a", "two slashes"),
        ("s3://weather/a/../b", "a folder called"),
        ("s3://weather/./a", "a folder called"),
        ("s3://weather/a\\b", "backslash"),
        ("s3://weather/a\tb", "control character"),
        ("s3://weather/a\udcffb", "not text"),
        ("s3://../weather", "s3://bucket/prefix"),
        ("s3://weather#x/a", "s3://bucket/prefix"),
        ("s3://user@weather/a", "s3://bucket/prefix"),
        ("s3:///a", "s3://bucket/prefix"),
        ("S3://weather/a", "s3://bucket/prefix"),
        (Path("s3://weather/a"), "s3://bucket/prefix"),
    ],
    ids=ascii,
)
def test_a_location_that_would_be_altered_is_refused(location, cause, bucket, inbox, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SettingsError, match=cause):
        jma_ingest.load(inbox, location)
    with pytest.raises(SettingsError, match=cause):
        jma_ingest.open_store(f"{location}/radar_1km.zarr")


def test_a_refused_location_is_a_wrong_call(bucket, inbox):
    assert "a folder called" in run_here("load", inbox, "--stores", f"{bucket}/a/../b", status=2).stderr
