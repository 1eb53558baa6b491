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
from tests.processes import eventually, run, run_here
from tests.stores import load

FILES = ["alerts.yml", "jma-ingest-job.service", "jma-ingest.service", "jma-ingest.toml", "job"]
ODD_NAMES = ["plain", "a b 100%h 気象庁", "$HOME ${HOME} $$", 'it\'s "so" \\n ; @JOB@', "two\nlines\udcff"]


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "etc/jma-ingest"


def commands_as_systemd_reads_them(unit):
    """Return the words of each command in a unit, from the account that systemd gives of it."""
    environment = os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}
    dump = subprocess.run(
        ["systemd-analyze", "verify", unit], capture_output=True, env=environment, check=True
    )
    commands = []
    for line in re.findall(rb"Command Line: (.*)", dump.stdout):
        words = re.findall(rb'"((?:\\.|[^"\\])*)"|(\S+)', line)
        commands.append([as_passed_on(quoted or bare) for quoted, bare in words])
    return commands


def as_passed_on(word):
    """Undo the escapes of systemd's account, and expand variables as it does when it runs a command."""

    def unescape(found):
        return bytes([int(found[1], 8)]) if len(found[1]) == 3 else found[1].replace(b"n", b"\n")

    plain = os.fsdecode(re.sub(rb"\\([0-7]{3}|.)", unescape, word))
    return re.sub(r"\$(\$)|\$\{\w+\}", r"\1", plain)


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
    manual = (Path(__file__).parents[2] / "docs/operations.md").read_text()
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
