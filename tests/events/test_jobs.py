"""`--exec` and `--follow`, with real processes."""

import json
import shlex
import signal
import subprocess
from contextlib import contextmanager

import pytest

from tests import small
from tests.deliveries import COMMAND
from tests.events.reading import events, frame_at
from tests.processes import PATIENCE, eventually, run, run_here
from tests.stores import load


def shell_job(script, *arguments):
    return shlex.join(["sh", "-c", script, "job", *map(str, arguments)])


@contextmanager
def following(stores, *flags):
    command = [COMMAND, "events", "--stores", stores, "--follow", *map(str, flags)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_job_gets_each_event_as_its_input(inbox, stores, tmp_path, settings):
    load([small.frame(inbox, step) for step in range(3)], stores, settings)
    seen = tmp_path / "seen; $HOME"
    done = run_here("events", "--stores", stores, "--exec", shell_job('cat >> "$1"', seen))
    assert done.stdout == ""
    assert list(map(json.loads, seen.read_text().splitlines())) == events(stores)


@pytest.mark.parametrize("threads", [None, "4"])
def test_a_job_gets_the_users_environment_and_not_our_tuning(inbox, stores, settings, monkeypatch, threads):
    load(small.frame(inbox, 0), stores, settings)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    environment = {"OPENBLAS_NUM_THREADS": threads} if threads else {}
    job = shell_job('echo "${OPENBLAS_NUM_THREADS-None}"')
    assert run("events", "--stores", stores, "--exec", job, environment=environment).stdout == f"{threads}\n"


def test_no_shell_runs_the_job(inbox, stores, tmp_path, settings, monkeypatch):
    load(small.frame(inbox, 0), stores, settings)
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    run_here("events", "--stores", stores, "--exec", "touch $HOME ; * > 'a b'")
    assert {path.name for path in (tmp_path / "work").iterdir()} == {"$HOME", ";", "*", ">", "a b"}


@pytest.mark.parametrize(
    ("failure", "ending"), [("exit 3", "exited with 3"), ("kill $$", "was ended by signal 15")]
)
def test_the_cursor_stays_before_the_event_of_a_failed_job(
    inbox, stores, tmp_path, settings, failure, ending
):
    load([small.frame(inbox, step) for step in range(3)], stores, settings)
    flags = "--cursor", tmp_path / "cursor"
    job = shell_job(f'if grep -q "$1"; then {failure}; fi', frame_at(1))
    done = run_here("events", "--stores", stores, *flags, "--exec", job, status=1)
    assert f"sh {ending} on the `stored` event of radar_1km at {frame_at(1)}" in done.stderr
    assert [event["time"] for event in events(stores, *flags)] == [frame_at(1), frame_at(2)]


def test_a_missing_program_is_noticed_before_any_event(stores):
    done = run_here("events", "--stores", stores, "--follow", "--exec", "./no-such-job", status=1)
    assert "./no-such-job is not found" in done.stderr


def test_a_follower_may_start_before_the_stores_exist(inbox, stores, settings):
    with following(stores) as follower:
        assert "no such folder of stores; waiting for it" in follower.stderr.readline()
        for step in range(2):
            load(small.frame(inbox, step), stores, settings)
            assert json.loads(follower.stdout.readline())["time"] == frame_at(step)
        follower.send_signal(signal.SIGINT)
        assert follower.wait(PATIENCE) == 0


def test_sigterm_lets_the_job_in_hand_finish(inbox, stores, tmp_path, settings):
    load([small.frame(inbox, step) for step in range(2)], stores, settings)
    job = shell_job('touch "$1/started"; until test -e "$1/go"; do sleep 0.01; done', tmp_path)
    with following(stores, "--cursor", tmp_path / "cursor", "--exec", job) as follower:
        eventually((tmp_path / "started").exists)
        follower.terminate()
        (tmp_path / "go").touch()
        assert follower.wait(PATIENCE) == 0
    assert [event["time"] for event in events(stores, "--cursor", tmp_path / "cursor")] == [frame_at(1)]


def test_a_follower_waits_out_stores_that_are_gone_for_a_while(inbox, stores, tmp_path, settings):
    load(small.frame(inbox, 0), stores, settings)
    with following(stores) as follower:
        assert json.loads(follower.stdout.readline())["time"] == frame_at(0)
        stores.rename(tmp_path / "unmounted")
        assert "is empty or missing; trying again" in follower.stderr.readline()
        (tmp_path / "unmounted").rename(stores)
        load(small.frame(inbox, 1), stores, settings)
        assert json.loads(follower.stdout.readline())["time"] == frame_at(1)
