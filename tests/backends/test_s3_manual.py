"""The IAM policies and the lifecycle rules of docs/scale.md, exactly as they are written there."""

import uuid

import numpy as np
import pytest

import jma_ingest
from jma_ingest.backends import open_storage
from jma_ingest.errors import StorageError
from tests import small
from tests.backends.buckets import json_in_manual, on_both_servers, on_seaweedfs
from tests.processes import call
from tests.servers import bucket_snapshot
from tests.stores import assert_same, load, snapshot

PLACE = "--lat", 40, "--lon", 135


@pytest.fixture
def act_as(bucket, monkeypatch):
    """Change the access key. SeaweedFS knows one for each policy in `documented_policies`."""
    return lambda key: monkeypatch.setenv("AWS_ACCESS_KEY_ID", key)


@pytest.fixture
def documented_location(bucket):
    """Give the location that the policies name, and empty it afterwards."""
    (storage := open_storage("s3://weather")).names("")  # connects now, with every right
    yield "s3://weather/stores"
    storage.remove_folder("stores")


def use_every_kind_of_write(location, inbox, config):
    flags = "--stores", location, "--config", config
    load([small.frame(inbox, step) for step in (5, 6)], location, config)
    call("extend", "--to", small.frame_time(0).isoformat(), *flags)
    load([small.frame(inbox, 0), small.ensemble(inbox, 0, [0, 3])], location, config)
    call("series", "radar_1km", *flags)
    call("repair", *flags)


@on_seaweedfs
def test_the_policies_allow_writing_and_reading(act_as, documented_location, inbox, small_config, tmp_path):
    flags = "--stores", documented_location, "--config", small_config
    radar = f"{documented_location}/radar_1km.zarr"
    act_as("writer")
    use_every_kind_of_write(documented_location, inbox, small_config)

    act_as("reader")
    assert "3 delivered" in call("status", *flags, status=1)  # the frames are long overdue
    assert ": 0 faults" in call("verify", *flags)
    assert float(call("point", radar, *PLACE).rpartition(",")[2]) == 6
    call("export", radar, "-o", tmp_path / "rain.nc")
    rain = jma_ingest.open_store(radar).precipitation_rate
    np.testing.assert_array_equal(rain[-1], small.frame_values(6))

    act_as("writer")
    assert "pruned 3 times" in call("prune", "radar_1km", "--older-than", "1d", *flags)


@on_seaweedfs
@pytest.mark.parametrize("action", ["ListBucket", "GetObject", "PutObject", "DeleteObject"])
def test_a_writer_needs_each_action(action, act_as, documented_location, inbox, small_config):
    act_as(f"writer-without-{action}")
    with pytest.raises(StorageError, match="403 Forbidden"):
        load(small.frame(inbox, 0), documented_location, small_config)


@on_seaweedfs
@pytest.mark.parametrize("action", ["ListBucket", "GetObject"])
def test_a_reader_needs_each_action(action, act_as, documented_location, inbox, small_config):
    load(small.frame(inbox, 0), documented_location, small_config)
    act_as(f"reader-without-{action}")
    with pytest.raises(StorageError, match="403 Forbidden"):
        call("verify", "--stores", documented_location, "--config", small_config)


@on_seaweedfs
def test_a_writer_cannot_write_outside_the_prefix(act_as, bucket):
    act_as("writer")
    with pytest.raises(StorageError, match="403 Forbidden"):
        open_storage(bucket).write("key", [b"other"])


def versions_in(client, bucket):
    """Return the bucket's versions and its delete markers."""
    pages = list(client.get_paginator("list_object_versions").paginate(Bucket=bucket))
    return [
        [entry for page in pages for entry in page.get(kind, [])] for kind in ("Versions", "DeleteMarkers")
    ]


def expire(client, bucket, days):
    """Do what the bucket's rules do after some days, by Amazon's description, since no test can wait."""
    for rule in client.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"]:
        prefix, expiration = rule["Filter"]["Prefix"], rule.get("Expiration", {})
        assert not {"Days", "Date"} & expiration.keys(), "this rule would delete current objects"
        versions, markers = versions_in(client, bucket)
        due = []
        if rule["NoncurrentVersionExpiration"]["NoncurrentDays"] <= days:
            due += [entry for entry in versions + markers if not entry["IsLatest"]]
        if expiration.get("ExpiredObjectDeleteMarker"):
            kept = {entry["Key"] for entry in versions if entry not in due}
            due += [marker for marker in markers if marker["IsLatest"] and marker["Key"] not in kept]
        for entry in due:
            if entry["Key"].startswith(prefix):
                client.delete_object(Bucket=bucket, Key=entry["Key"], VersionId=entry["VersionId"])


@on_both_servers
def test_the_lifecycle_rules_free_old_versions_and_harm_no_store(server, bucket, inbox, stores, small_config):
    client, name = server.client, f"versioned-{uuid.uuid4().hex}"
    location = f"s3://{name}/stores"
    (rules,) = json_in_manual("Versioned buckets and lifecycle rules")
    client.create_bucket(Bucket=name)
    client.put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": "Enabled"})
    client.put_bucket_lifecycle_configuration(Bucket=name, LifecycleConfiguration=rules)

    def old_versions():
        return [entry["Key"] for entry in versions_in(client, name)[0] if not entry["IsLatest"]]

    for step in range(2):
        load(small.frame(inbox, step), location, small_config)
    assert any("/.work/" in key for key in old_versions())
    expire(client, name, days=1)
    assert {key.split("/")[1] for key in old_versions()} == {"radar_1km.zarr"}
    expire(client, name, days=30)
    assert old_versions() == []
    assert versions_in(client, name)[1] == []

    load(small.frame(inbox, 2), location, small_config)
    load(inbox, stores, small_config)
    assert_same(bucket_snapshot(location), snapshot(stores))
