"""Whatever the workers meet, the stores are those of a load in one process."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from functools import partial
from types import SimpleNamespace

import psutil
import pytest

from jma_config.settings import load_settings
from jma_ingest.errors import StorageError
from jma_ingest.pipeline.cluster.connection import _children_deaf_to_ctrl_c, connect
from jma_ingest.pipeline.cluster.worker import Destination
from jma_ingest.pipeline.load import load_files
from jma_ingest.pipeline.session import open_session
from jma_ingest.synthetic.grib2 import Surface, message
from jma_ingest.version import release
from tests import small
from tests.bundles import bundle, frame_name, frames
from tests.deliveries import RUN, deliver, flat, named, write
from tests.processes import SOAK, call, eventually, run, run_here, start, wait_for_line
from tests.servers import dask_cluster
from tests.stores import assert_same, assert_same_chunks, leftovers, load, open_store

pytestmark = pytest.mark.integration

MODEL = """[products.model]
    files = ["MODEL_*"]
    kind = "forecast"
    step = "1h"
    levels = "first delivery"
"""
DIES_ON_ONE_FILE = """
import os
from jma_ingest.pipeline import route

def stage_or_die(storage, key, source, job, stage=route.decode_and_stage):
    if "0110131000" in source.file.name:
        os._exit(1)
    return stage(storage, key, source, job)

route.decode_and_stage = stage_or_die
"""


@pytest.fixture(scope="module")
def on_cluster(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("dask")) as cluster:
        yield "--scheduler", cluster.address


def verdicts(stores, *arguments):
    """Run a load, and return what its log says of each file, and the log's other messages."""
    done = run("load", *arguments, "--stores", stores, "--log-format", "json", status=1)
    lines = list(map(json.loads, done.stderr.splitlines()))
    files = [
        (line["file"], line["state"], line["reason"], line["stores"]) for line in lines if "file" in line
    ]
    return files, {line["message"] for line in lines if "file" not in line}


def test_every_kind_of_file_has_the_fate_that_it_has_in_one_process(on_cluster, inbox, tmp_path, config):
    settings = config(small.SETTINGS + MODEL)
    small.backlog(inbox, 30)
    small.ensemble(inbox, 0, [6, 9])
    small.two_grids(inbox, 0)
    for hour in range(40):  # the first decides the levels, whichever worker is quickest
        levels = {0: [850, 500], 33: [300]}.get(hour, [500])
        fields = [
            flat(hour, (0, 200, 1), small.GRID, member=None, surface=Surface.pressure(at)) for at in levels
        ]
        deliver(inbox, fields, "MODEL_grib2.bin", RUN + timedelta(hours=hour + 1))
    bundle(inbox / "more.zip", frames([41, 40]) | {"notes.txt": b"text"})
    write(cut := small.frame(inbox, 50), cut.read_bytes()[:-9])
    write(corrupt := small.frame(inbox, 51), corrupt.read_bytes()[:-6] + b"\xff\xff7777")
    small.frame(inbox, -3_000_000)
    write(inbox / "readme.txt", b"text")

    files, messages = verdicts(tmp_path / "cluster", inbox, "--config", settings, *on_cluster)
    local_files, local_messages = verdicts(tmp_path / "local", inbox, "--config", settings)
    assert files == local_files
    assert messages == local_messages
    assert {state for _, state, _, _ in files} >= {"stored", "ignored", "failed", "incomplete", "held"}
    assert any("unknown parameter" in message for message in messages)
    assert_same(tmp_path / "cluster", tmp_path / "local")
    assert leftovers(tmp_path / "cluster") == []
    assert " 0 faults" in call("verify", "--stores", tmp_path / "cluster", "--config", settings, status=None)


def large_frame(step, size):
    """Return a frame with that many zeros before it, which GRIB allows."""
    return bytes(size) + small.frame_bytes(step)


@pytest.mark.parametrize("kind", ["zip", "tar", "tar.gz"])
def test_the_caller_never_holds_a_large_member(on_cluster, inbox, stores, small_config, kind):
    flags = "--stores", stores, "--config", small_config, *on_cluster
    call("load", small.frame(inbox, 0), *flags)  # which also does the imports
    # The frame lies across two of the pieces in which the member is staged.
    path = bundle(inbox / f"day.{kind}", {frame_name(1): large_frame(1, 48 * 2**20 - 99)} | frames([2]))
    tracemalloc.start()
    try:
        call("load", path, *flags)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 32 * 2**20
    assert open_store(stores, "radar_1km").precipitation_rate[:, 0, 0].values.tolist() == [0, 1, 2]
    assert leftovers(stores) == []


def test_staged_members_outlast_a_recall_and_then_go(on_cluster, inbox, stores, config):
    """The first member decides the store's grid, so those after it are sent to the workers again."""
    settings = load_settings(config(MODEL), stores=str(stores))
    members = {}
    for hour in range(3):
        time, field = RUN + timedelta(hours=hour), flat(hour, grid=small.GRID, member=None)
        members[named(time, "MODEL_grib2.bin")] = bytes(2**20) + message(time, [field])
    with (
        open_session(settings) as local,
        local.with_cluster(on_cluster[1], None) as session,
        session.pipeline() as pipeline,
    ):
        assert load_files(session, pipeline, [str(bundle(inbox / "day.zip", members))]).stored == 3
        assert [path for path in stores.glob(".work/staging/*/*") if path.stat().st_size > 2**20] == []


def test_a_damaged_store_is_named_and_the_others_are_loaded(on_cluster, inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    (stores / "radar_1km.zarr/crs/layout.json").write_bytes(b"{")
    small.frame(inbox, 1)
    small.ensemble(inbox, 0, [3])
    done = run_here("load", inbox, "--stores", stores, "--config", small_config, *on_cluster, status=1)
    assert "radar_1km.zarr/crs/layout.json: damaged" in done.stderr
    assert open_store(stores, "epsg_japan_surface").present.any()


def test_a_series_from_workers_is_the_same(on_cluster, inbox, stores, tmp_path, small_config):
    for step in range(0, 7000, 500):
        small.frame(inbox, step)
    for run_hour in (0, 2400):
        small.ensemble(inbox, run_hour, [0, 3, 6])
    load(inbox, stores, small_config)
    shutil.copytree(stores, local := tmp_path / "local")
    said = call("series", "--stores", stores, "--config", small_config, *on_cluster)
    assert said == call("series", "--stores", local, "--config", small_config)
    assert "radar_1km_series.zarr: built 8 blocks" in said
    assert "epsg_japan_surface_latest_series.zarr: built" in said
    assert_same(stores, local)
    assert leftovers(stores) == []


@pytest.mark.soak
def test_a_file_that_kills_workers_fails_alone(inbox, stores, tmp_path, small_config):
    small.backlog(inbox, 60)
    dask = {
        "DASK_DISTRIBUTED__WORKER__PRELOAD": json.dumps(
            [str(write(tmp_path / "die.py", DIES_ON_ONE_FILE.encode()))]
        ),
        "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "3" if SOAK else "0",
        # If this applied to our cluster, each worker would be retired at its first death.
        "DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1ms",
    }
    done = run(
        "load",
        inbox,
        "--stores",
        stores,
        "--config",
        small_config,
        "--workers",
        2,
        status=1,
        environment=dask,
    )
    (guilty,) = inbox.glob("*0110131000*")
    assert f"{guilty}: failed: several workers died" in done.stderr
    assert done.stdout.startswith("62 stored, 0 ignored, 1 failed")
    guilty.unlink()
    load(inbox, tmp_path / "local", small_config)
    assert_same_chunks(stores, tmp_path / "local")
    assert leftovers(stores) == []


def test_its_own_workers_listen_on_loopback_and_end_with_it(inbox, stores, small_config):
    for number in range(1000):  # their warnings fill the pipe, and so hold it up
        (inbox / f"{number}.txt").touch()
    with start("load", inbox, "--stores", stores, "--config", small_config, "--workers", 1) as process:
        wait_for_line(process, "ignored")
        family = [caller := psutil.Process(process.pid), *caller.children()]
        hosts = {
            link.laddr.ip for each in family for link in each.net_connections() if link.status == "LISTEN"
        }
        process.kill()
    assert hosts == {"127.0.0.1"}
    assert len(family) > 1
    eventually(lambda: not any(each.is_running() and each.status() != "zombie" for each in family))


def test_ctrl_c_does_not_reach_processes_started_later():
    with ThreadPoolExecutor(1) as nanny:
        with _children_deaf_to_ctrl_c():
            nanny.submit(int).result()
        interrupts_itself = [sys.executable, "-Sc", f"import os; os.kill(os.getpid(), {signal.SIGINT:d})"]
        assert nanny.submit(subprocess.call, interrupts_itself).result() == 0
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, ())


def test_a_fault_of_ours_on_a_worker_is_no_endless_wait(on_cluster):
    recurse = partial(exec, "def recurse(): recurse()\nrecurse()", {})
    with connect(on_cluster[1]) as cluster, pytest.raises(RuntimeError, match="RecursionError"):
        cluster.result(cluster.submit(recurse))


def test_a_worker_that_lacks_our_code_says_so_and_lives(on_cluster, monkeypatch):
    task = type("Task", (), {"__module__": "only_here"})
    monkeypatch.setitem(sys.modules, "only_here", SimpleNamespace(Task=task))
    with connect(on_cluster[1]) as cluster:
        with pytest.raises(StorageError, match=r"only_here.*install jma-ingest"):
            cluster.result(cluster.submit(task))
        assert cluster.capacity() == 4


def test_a_connection_that_is_lost_or_lacks_keys_is_named(on_cluster):
    with connect(on_cluster[1]) as cluster:
        pass
    with pytest.raises(StorageError, match="is gone"):
        cluster.capacity()
    with pytest.raises(StorageError, match="TLS"), connect(on_cluster[1].replace("tcp", "tls")):
        pass


def test_two_clusters_at_once_are_refused(inbox, stores):
    said = run_here("load", inbox, "--stores", stores, "--workers", 1, "--scheduler", "x", status=2).stderr
    assert "leave out --scheduler" in said


def test_a_worker_that_cannot_do_the_same_work_says_why(tmp_path):
    with pytest.raises(StorageError, match="install 0 there"):
        Destination(str(tmp_path), "staging/token", "0").open()
    with pytest.raises(StorageError, match="does not see"):
        Destination(str(tmp_path / "unmounted"), "staging/token", release()).open()


def test_a_cluster_load_with_a_worker_killed_and_the_caller_interrupted(
    inbox, stores, tmp_path, small_config
):
    small.backlog(inbox, 220)
    with dask_cluster(tmp_path) as cluster:
        command = "load", inbox, "--stores", stores, "--config", small_config, "--scheduler", cluster.address
        with start(*command) as interrupted:
            wait_for_line(interrupted, "stored in")
            interrupted.kill()
        for step in range(220, 250):
            small.tar(inbox, step)
        victim = cluster.workers[0]
        (address,) = (worker for worker, pid in cluster.client.run(os.getpid).items() if pid == victim.pid)
        eventually(lambda: not any(cluster.client.processing().values()))
        victim.send_signal(signal.SIGSTOP)  # so that it surely has work in hand when it dies
        with start(*command) as resumed:
            eventually(lambda: cluster.client.processing()[address])
            victim.kill()
            assert "ERROR" not in resumed.stderr.read()
        assert resumed.returncode == 0
    load(inbox, tmp_path / "local", small_config)
    assert_same_chunks(stores, tmp_path / "local")
    assert load(inbox, stores, small_config).unchanged == 253
    assert leftovers(stores) == []


def test_a_load_says_that_the_cluster_has_no_workers(inbox, stores, tmp_path, small_config):
    small.frame(inbox, 0)
    with dask_cluster(tmp_path, workers=0) as cluster:
        command = "load", inbox, "--stores", stores, "--config", small_config, "--scheduler", cluster.address
        with start(*command) as process:
            try:
                wait_for_line(process, f"{cluster.address} has no workers")
                cluster.add_worker()
                wait_for_line(process, "stored in")
                assert process.wait() == 0
            finally:
                process.kill()
