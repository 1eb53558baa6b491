"""`init` writes the files for a service. systemd itself is asked how it reads the units."""

import json
import os
import re
import shlex
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from jma_ingest.operations.installing.files import UNITS, write_files
from jma_ingest.operations.installing.installation import Installation
from tests import small
from tests.deliveries import COMMAND
from tests.deploy.units import commands_as_systemd_reads_them
from tests.processes import eventually, run, run_here
from tests.stores import load

FILES = [
    "alerts.yml",
    "jma-ingest-job.service",
    "jma-ingest-serve.service",
    "jma-ingest.service",
    "jma-ingest.toml",
    "job",
]
ODD_NAMES = ["plain", "a b 100%h 気象庁", "$HOME ${HOME} $$", 'it\'s "so" \\n ; @JOB@', "two\nlines\udcff"]


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "etc/jma-ingest"


def test_it_writes_files_that_others_may_read_whatever_the_mask(folder):
    run("init", folder, umask=0o077)
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())}
    assert modes == dict.fromkeys(FILES, 0o644) | {"job": 0o755, folder.name: 0o755}


def test_it_overwrites_nothing_and_writes_what_is_missing(folder, tmp_path):
    folder.mkdir(parents=True)
    (folder / "jma-ingest.toml").write_text("mine")
    (folder / "job").symlink_to(tmp_path / "nowhere")
    said = run_here("init", folder).stdout
    assert (folder / "jma-ingest.toml").read_text() == "mine"
    assert not (tmp_path / "nowhere").exists()
    assert re.findall(r"(?m)^left .*/(\S+) as it is", said) == ["jma-ingest.toml", "job"]
    assert sorted(os.listdir(folder)) == FILES


def test_an_older_installation_gets_only_the_servers_unit(folder):
    run_here("init", folder)
    (folder / "jma-ingest-serve.service").unlink()
    (folder / "jma-ingest.service").write_text("an older unit")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    said = run_here("init", folder).stdout
    assert re.findall(r"(?m)^wrote .*/(\S+)", said) == ["jma-ingest-serve.service"]
    assert {path: path.read_bytes() for path in before} == before


def test_the_steps_name_the_serve_extra_only_if_it_is_missing(folder, monkeypatch):
    assert "jma-ingest[serve]" not in run_here("init", folder).stdout
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert "jma-ingest[serve]" in run_here("init", folder).stdout


def test_a_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    assert "file is not a folder" in run_here("init", tmp_path / "file", status=2).stderr
    assert "Not a directory" in run_here("init", tmp_path / "file/below", status=1).stderr


@pytest.mark.parametrize("way", ["link", "module"])
def test_the_units_have_the_real_program_and_absolute_paths(way, tmp_path):
    (tmp_path / "jma-ingest").symlink_to(COMMAND)
    command = ["./jma-ingest"] if way == "link" else [sys.executable, "-m", "jma_ingest"]
    subprocess.run([*command, "init", "etc"], cwd=tmp_path, check=True, capture_output=True)
    wanted = f"ExecStart={os.path.realpath(COMMAND)} watch --config {tmp_path}/etc/jma-ingest.toml"
    assert wanted in (tmp_path / "etc/jma-ingest.service").read_text().splitlines()


def test_the_example_job(folder):
    run_here("init", folder)
    event = json.dumps({"kind": "stored", "store": "radar_1km", "time": "2022-08-08T00:00:00Z"})
    printed = subprocess.check_output([folder / "job"], input=event, text=True)
    assert printed == "radar_1km stored 2022-08-08T00:00:00Z\n"


@pytest.mark.parametrize("unit", UNITS)
def test_a_unit_is_valid_and_hardened(unit, folder, tool):
    run_here("init", folder)
    verified = subprocess.run(
        [tool("systemd-analyze"), "verify", folder / unit], capture_output=True, text=True
    )
    assert verified.stderr == ""
    assert verified.returncode == 0
    exposure = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", "--threshold=20", folder / unit],
        capture_output=True,
    )
    assert exposure.returncode == 0, exposure.stdout.decode()


@pytest.mark.parametrize("name", ODD_NAMES, ids=ascii)
def test_any_path_reaches_the_program_as_it_is(name, tmp_path, tool):
    tool("systemd-analyze")
    folder = tmp_path / name
    folder.mkdir()
    program = folder / "echo"
    program.write_text("#!/bin/sh\nprintf '%s\\0' \"$@\"\n")
    program.chmod(0o755)
    list(write_files(Installation((str(program),), folder)))

    def arguments_in(unit):
        (tmp_path / unit).write_bytes((folder / unit).read_bytes())
        started = commands_as_systemd_reads_them(tmp_path / unit)[0]
        return os.fsdecode(subprocess.check_output(started)).split("\0")[:-1]

    assert arguments_in("jma-ingest.service") == ["watch", "--config", str(folder / "jma-ingest.toml")]
    assert shlex.split(arguments_in("jma-ingest-job.service")[-1]) == [str(folder / "job")]
    assert arguments_in("jma-ingest-serve.service") == ["serve", "--config", str(folder / "jma-ingest.toml")]


def test_the_units_reload_commands(folder, inbox, stores, watch, tool):
    tool("systemd-analyze")
    run_here("init", folder)
    _, check, signal = commands_as_systemd_reads_them(folder / "jma-ingest.service")
    settings = folder / "jma-ingest.toml"
    settings.write_text(f'inboxes = ["{inbox}"]\nstores = "{stores}"\n')
    daemon = watch("--config", settings)
    subprocess.run(check, check=True)
    subprocess.run([word.replace("$MAINPID", str(daemon.process.pid)) for word in signal], check=True)
    daemon.wait_for("the new settings are in force")
    settings.write_text(f'inboxes = ["{inbox}/typo"]\nstores = "{stores}"\n')
    assert subprocess.run(check).returncode == 2


def test_a_program_in_a_home_folder_is_let_in(folder):
    list(write_files(Installation(("/home/someone/venv/bin/jma-ingest",), folder)))
    for unit in UNITS:
        assert "\nProtectHome=read-only\n" in (folder / unit).read_text()


def test_a_folder_that_the_units_cannot_see_is_named():
    obstacles = Installation((COMMAND,), Path("/var/tmp/etc")).obstacles()
    assert "the units cannot see /var/tmp/etc, as they have a /var/tmp of their own" in obstacles


def test_the_manual_has_the_steps_that_init_prints(folder):
    said = run_here("init", folder).stdout
    said = said.replace(str(folder), "/etc/jma-ingest")
    said = said.replace(os.path.realpath(COMMAND), "/opt/jma-ingest/bin/jma-ingest")
    docs = Path(__file__).parents[2] / "docs"
    manual = (docs / "operations.md").read_text() + (docs / "hosting.md").read_text()
    commands = re.findall(r"(?m)^  (.*)", said)
    assert commands
    assert [command for command in commands if command not in manual] == []


def test_the_job_unit_runs_the_example_job_for_each_new_event(tool, folder, inbox, stores, tmp_path):
    """The unit's command is run as systemd reads it, except that the cursor is moved out of /var/lib."""
    tool("systemd-analyze")
    run("init", folder)
    (folder / "jma-ingest.toml").write_text(f'stores = "{stores}"\n{small.SETTINGS}')
    (command,) = commands_as_systemd_reads_them(folder / "jma-ingest-job.service")
    command[command.index("--cursor") + 1] = cursor = tmp_path / "cursor"
    load(small.frame(inbox, 0), stores, folder / "jma-ingest.toml")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as follower:
        try:
            eventually(cursor.exists)
            load(small.frame(inbox, 1), stores, folder / "jma-ingest.toml")
            assert follower.stdout.readline() == "radar_1km stored 2024-01-10T12:10:00Z\n"
        finally:
            follower.terminate()
    assert follower.returncode == 0
