"""`watch --check` and a reload, with the stores in a bucket."""

from tests import small
from tests.backends.buckets import keys_under, prefix_of
from tests.processes import run_here

BOX = "[select]\nbox = { south = 36, north = 39, west = 136, east = 140 }\n"


def check(inbox, bucket, settings, status):
    return run_here("watch", "--check", inbox, "--stores", bucket, "--config", settings, status=status).stderr


def test_a_check_writes_nothing(server, bucket, inbox, small_config, tmp_path):
    check(inbox, bucket, small_config, status=0)
    assert keys_under(server, prefix_of(bucket)) == set()
    assert not (tmp_path / "state").exists()


def test_a_check_of_a_bucket_that_does_not_exist(bucket, inbox, small_config):
    assert "NoSuchBucket" in check(inbox, "s3://no-such-bucket/stores", small_config, status=1)


def test_checks_and_reloads_beside_the_daemons_lease(proxy, bucket, watch, inbox, config, small_config):
    small.frame(inbox, 0)
    daemon = watch("--config", small_config, stores=bucket)
    daemon.wait_for("stored in")
    check(inbox, bucket, small_config, status=0)

    config(small.SETTINGS + BOX)
    assert "another select.box" in check(inbox, bucket, small_config, status=2)
    assert "another select.box" in daemon.reload()

    config(small.SETTINGS)
    proxy.refuse()
    assert "the stores cannot be checked" in daemon.reload()
    proxy.mend()
    assert daemon.reload().startswith("reloaded")
    assert "is in use by" in run_here("load", inbox, "--stores", bucket, status=2).stderr
    daemon.wait_for(f"{small.frame(inbox, 1)}: stored in")
    daemon.stop()
