import json
import signal
import time

import pytest

from jma_ingest.backends import open_storage, s3
from jma_ingest.errors import BusyError
from tests import small
from tests.backends.buckets import new_location, on_both_servers
from tests.bundles import bundle, frames
from tests.processes import call, free_port, run, run_here, start, wait_for_line
from tests.servers import SECRET, bucket_snapshot, dask_cluster
from tests.stores import assert_same, load, snapshot


@pytest.fixture
def bucket(server, monkeypatch, tmp_path):
    """Give a test a location of its own on S3, which it reaches without the proxy."""
    for name, value in (server.environment | {"XDG_STATE_HOME": str(tmp_path / "state")}).items():
        monkeypatch.setenv(name, value)
    return new_location()


@on_both_servers
def test_a_load_to_s3_with_the_server_paused_midway(server, bucket, inbox, stores, small_config):
    small.backlog(inbox, 30)
    with start("load", inbox, "--stores", bucket, "--config", small_config, AWS_TIMEOUT="2s") as process:
        wait_for_line(process, "stored in")
        server.process.send_signal(signal.SIGSTOP)
        try:
            wait_for_line(process, "trying again")
        finally:
            server.process.send_signal(signal.SIGCONT)
        assert SECRET not in process.stderr.read()
    assert process.returncode == 0
    load(inbox, stores, small_config)
    assert_same(bucket_snapshot(bucket), snapshot(stores))
    assert (
        "33 delivered files: 0 faults"
        in run_here("verify", "--stores", bucket, "--config", small_config).stdout
    )
    place = "--lat", 37, "--lon", 138
    assert (
        run_here("point", f"{bucket}/radar_1km.zarr", *place).stdout
        == run_here("point", stores / "radar_1km.zarr", *place).stdout
    )


@on_both_servers
def test_on_s3_a_lease_keeps_others_out_and_only_extend_moves_an_axis(
    bucket, watch, inbox, stores, tmp_path, small_config
):
    flags = "--stores", bucket, "--config", small_config
    small.frame(inbox, 5)
    daemon = watch("--config", small_config, stores=bucket)
    daemon.wait_for("stored in")
    assert (
        f"(pid {daemon.process.pid} " in run_here("load", small.frame(tmp_path, 6), *flags, status=2).stderr
    )
    small.frame(inbox, 0)
    daemon.wait_for("held")
    assert json.loads(run_here("status", "--json", *flags, status=1).stdout)["held_count"] == 1
    daemon.kill()  # its lease has not run out, but it is seen to be dead
    run_here("extend", *flags)
    load(inbox, stores, small_config)
    assert_same(bucket_snapshot(bucket), snapshot(stores))
    assert "pruned 2 times in 2 shards" in run_here("prune", "--older-than", "1d", *flags).stdout


@on_both_servers
def test_a_writer_that_has_lost_its_lease_writes_nothing(bucket, monkeypatch):
    first, second, now = open_storage(bucket), open_storage(bucket), time.time
    with first.claim("watch"):
        with pytest.raises(BusyError), second.claim("watch"):
            pass
        monkeypatch.setattr(time, "time", lambda: now() + 130)  # as if the first had been suspended
        with second.claim("watch"), pytest.raises(BusyError):
            first.write("shard", [b"stale"])
    assert second.read("shard") is None


@on_both_servers
def test_a_deleted_store_is_gone_even_if_the_server_still_lists_its_folders(bucket, inbox, small_config):
    flags = "--stores", bucket, "--config", small_config
    load(small.frame(inbox, 0), bucket, small_config)
    call("series", *flags)
    open_storage(bucket).remove_folder("radar_1km_series.zarr")
    assert ": 0 faults" in call("verify", *flags)


def test_s3_errors_show_no_credentials(bucket, inbox, monkeypatch):
    assert "NoSuchBucket" in run_here("load", inbox, "--stores", "s3://absent/x", status=1).stderr
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://user:{SECRET}@127.0.0.1:{free_port()}")
    monkeypatch.setattr(s3, "READER_PATIENCE", 2)
    failed = run_here("status", "--stores", bucket, status=1).stderr
    assert "trying again" in failed
    assert SECRET not in failed


@on_both_servers
def test_a_cluster_load_to_s3(server, bucket, inbox, stores, tmp_path, small_config):
    small.backlog(inbox, 3)
    bundle(inbox / "more.tar.gz", frames([5, 4]))
    corrupt = small.frame(inbox, 9)
    corrupt.write_bytes(corrupt.read_bytes()[:-6] + b"\xff\xff7777")
    with dask_cluster(tmp_path, server.environment) as cluster:
        done = run(
            "load",
            inbox,
            "--stores",
            bucket,
            "--config",
            small_config,
            "--scheduler",
            cluster.address,
            status=1,
        )
    assert f"{corrupt.name}: corrupt: field 1" in done.stderr
    corrupt.unlink()
    load(inbox, stores, small_config)
    assert_same(bucket_snapshot(bucket), snapshot(stores))
