"""`watch --check` names every problem, and changes nothing."""

import os
import shutil
import socket
import sqlite3
import subprocess
from contextlib import closing

import pytest

from tests import small
from tests.deliveries import COMMAND
from tests.processes import free_port, run_here
from tests.stores import load

BOX = "[select]\nbox = { south = 36, north = 39, west = 136, east = 140 }\n"


@pytest.fixture
def check(inbox, stores, config):
    """Give a function that checks some settings, and returns the log."""

    def run_check(*flags, status, settings=small.SETTINGS):
        arguments = inbox, "--stores", stores, "--config", config(settings), *flags
        return run_here("watch", "--check", *arguments, status=status).stderr

    return run_check


@pytest.fixture
def check_without_privilege(inbox, stores, tool):
    """Give a function that checks as a process which permissions bind, even if the tests run as root."""
    drop = [tool("setpriv"), "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []

    def run_check(*flags, status):
        command = [*drop, COMMAND, "watch", "--check", inbox, "--stores", stores, *flags]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stderr

    return run_check


@pytest.fixture
def loaded(inbox, stores, small_config):
    small.frame(inbox, 0)
    small.ensemble(inbox, 0, [0, 3])
    load(inbox, stores, small_config)


def everything_in(folder):
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in (folder, *folder.rglob("*"))}


def test_it_creates_no_folder(check, tmp_path):
    folders = "--archive", tmp_path / "a/b", "--quarantine", tmp_path / "q", "--state", tmp_path / "state"
    assert check("--after", "archive", *folders, "--listen", "0", status=0) == ""
    assert sorted(os.listdir(tmp_path)) == ["inbox", "settings.toml"]


def test_it_changes_nothing_that_a_killed_daemon_left(check, watch, inbox, stores, small_config):
    small.frame(inbox, 0)
    daemon = watch("--config", small_config)
    daemon.wait_for("stored in")
    daemon.kill()
    before = everything_in(stores)
    check(status=0)
    assert everything_in(stores) == before


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_the_running_daemons_claim_and_port_are_no_problem(host, check, watch, loaded, small_config):
    port = free_port()
    watch("--config", small_config, "--listen", port)
    assert check("--listen", f"{host}:{port}", status=0) == ""


def test_a_port_that_another_program_has(check):
    with socket.create_server(("127.0.0.1", 0)) as other:
        assert "Address already in use" in check("--listen", other.getsockname()[1], status=2)


def test_every_problem_is_listed(check, loaded, inbox, stores, tmp_path):
    (tmp_path / "file").touch()
    (stores / "epsg_japan_surface_latest.zarr/crs/layout.json").write_text("damaged")
    settings = small.SETTINGS + 'rain = "per step"\n' + BOX + 'members = [0]\nvariables = ["temperature_2m"]'
    flags = tmp_path / "gone", tmp_path / "file", "--quarantine", inbox
    log = check(*flags, "--after", "archive", "--archive", tmp_path / "file/a", settings=settings, status=2)
    expected = [
        "gone: no such folder",
        "file: no such folder; this is a file",
        f"{inbox} cannot be an inbox as well",
        f"archive: cannot create {tmp_path}/file/a in {tmp_path}/file",
        "radar_1km was created with another select.box",
        "epsg_japan_surface was created with another select.box",
        "epsg_japan_surface was created with another select.members",
        "epsg_japan_surface was created with another select.variables",
        "epsg_japan_surface was created with another rain",
        "epsg_japan_surface_latest.zarr/crs/layout.json: damaged",
    ]
    assert [message for message in expected if message not in log] == []


def test_a_store_of_another_kind(check, loaded):
    settings = small.SETTINGS.replace("[products.radar_1km]", '[products.radar_1km]\nkind = "forecast"')
    assert "radar_1km was created with another kind" in check(settings=settings, status=2)


def test_a_store_of_test_data_fails_the_check_but_not_the_start(check, watch_here, loaded, stores, config):
    (stores / "test").mkdir()
    shutil.move(stores / "radar_1km.zarr", stores / "test")
    settings = small.SETTINGS + BOX.replace("[select]", "[products.radar_1km.select]")
    assert "test/radar_1km was created with another select.box" in check(settings=settings, status=2)
    assert watch_here("--config", config(settings)).said("test/radar_1km was created with another")


def test_a_newer_store_is_not_the_fault_of_the_settings(check, loaded, stores):
    (stores / "radar_1km.zarr/crs/layout.json").write_text("{}")
    (stores / "radar_1km.zarr/zarr.json").write_text('{"attributes": {"format_version": 99}}')
    assert "format_version 99 is newer" in check(status=1)


def test_a_ledger_that_would_stop_the_start(check, loaded, stores):
    with closing(sqlite3.connect(stores / ".state/ledger.sqlite")) as ledger:
        ledger.execute("PRAGMA user_version = 99")
    assert "ledger version 99 is newer" in check(status=1)
    (stores / ".state/ledger.sqlite").write_text("damaged" * 100)
    assert "delete the ledger" in check(status=1)


def test_folders_that_this_user_may_not_use(check_without_privilege, loaded, inbox, stores, tmp_path):
    modes = {
        inbox / "closed": 0o000,
        inbox / "sent/by put": 0o555,
        inbox / ".hidden": 0o000,
        tmp_path / "fixed": 0o555,
        stores / "radar_1km.zarr/present": 0o555,
    }
    for folder, mode in modes.items():
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(mode)
    (stores / ".state/ledger.sqlite").chmod(0o444)
    folders = "--archive", tmp_path / "fixed", "--quarantine", tmp_path / "fixed/new"
    log = check_without_privilege("--after", "archive", *folders, status=2)
    expected = [
        f"cannot read {inbox}/closed: Permission denied",
        f'after = "archive": cannot remove files from {inbox}/sent/by put',
        f"archive: cannot write to {tmp_path}/fixed",
        f"quarantine: cannot create {tmp_path}/fixed/new",
        f"stores: cannot write to {stores}/radar_1km.zarr/present",
        f"state: cannot write to {stores}/.state/ledger.sqlite",
    ]
    assert [message for message in expected if message not in log] == []
    assert ".hidden" not in log


def test_a_read_only_inbox_is_fine_if_files_are_kept(check_without_privilege, inbox):
    inbox.chmod(0o555)
    assert check_without_privilege(status=0) == ""


def test_a_warning_does_not_fail_the_check(check):
    assert "has no unit" in check(settings="[products.msm_surface]\nleads = [0, 60]", status=0)
