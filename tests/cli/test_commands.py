import json
import os
import pty
import subprocess
from datetime import UTC, datetime

import pytest

from tests import small
from tests.deliveries import COMMAND, MEPS, RADAR_TAR, RUN, named, tar_of, write
from tests.processes import SOAK, call, run, run_here, status_report
from tests.small import NOW
from tests.stores import assert_same_chunks, contents, load, open_store


def test_a_mistyped_folder_is_not_healthy(stores):
    for command in ("status", "verify", "retry", "extend"):
        assert "no such folder" in run_here(command, "--stores", stores, status=2).stderr


def test_hold_then_extend(inbox, stores, small_config):
    flags = "--stores", stores, "--config", small_config
    load(small.frame(inbox, NOW), stores, small_config)
    before = contents(stores)
    run_here("load", small.frame(inbox, NOW - 5), "--earlier-data", "hold", *flags, status=1)
    assert contents(stores) == before
    assert "is before radar_1km starts" in status_report(stores, status=1)["held"][0]["reason"]
    assert "1 stored" in call("extend", *flags)
    assert status_report(stores, status=0)["stores"][0]["count"] == 2
    call("extend", "radar_1km", "--to", "2024-01-01", *flags)
    call("load", small.frame(inbox, 0), "--earlier-data", "hold", *flags)
    assert open_store(stores, "radar_1km").present.sum() == 3


def test_retry_after_mending_the_settings(inbox, stores, small_config):
    run_here("load", small.frame(inbox, NOW), "--stores", stores, status=1)
    assert "does not fit" in status_report(stores, status=1)["failed"][0]["reason"]
    run_here("retry", "--stores", stores, status=1)
    assert "1 stored" in call("retry", "--stores", stores, "--config", small_config)
    assert status_report(stores, status=0)["failed"] == []


def test_a_newer_format_is_refused_untouched(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    root = stores / "radar_1km.zarr/zarr.json"
    root.write_text(root.read_text().replace('"format_version": 2', '"format_version": 3'))
    (stores / "radar_1km.zarr/crs/layout.json").write_text("in a form to come")
    before = contents(stores)
    for command in (["load", small.frame(inbox, 1)], ["prune", "--older-than", "1d"], ["status"]):
        done = run_here(*command, "--stores", stores, "--config", small_config, status=1)
        assert "format_version 3 is newer" in done.stdout + done.stderr
    assert contents(stores) == before


def test_a_damaged_ledger_says_what_to_do(inbox, stores):
    write(stores / ".state/ledger.sqlite", b"not a database" * 100)
    assert "delete the ledger" in run_here("load", inbox, "--stores", stores, status=1).stderr


def test_inspect(samples):
    lines = call("inspect", samples / MEPS).splitlines()
    assert len(lines) == 20
    for part in ("wind_u", "975 hPa", "member 0", "5.3", "min -14.6554", "max 17.7977"):
        assert part in lines[0]
    rain, _ = json.loads(call("inspect", samples / RADAR_TAR, "--json"))
    assert rain["valid_time"] == "2022-08-08T00:00:00Z"
    assert rain["max"] == 86.5
    assert rain["missing"] == 6248434
    assert "template 5.40" in run_here("inspect", samples / "other/40bytes.grib", status=1).stderr
    assert "section 5 at offset 183, 23 octets" in call(
        "inspect", "--sections", samples / "other/40bytes.grib"
    )


def test_products_lists_the_users_entries_too(config):
    settings = config('[products.mine]\nfiles = ["X_*.bin"]\nkind = "observation"\nstep = "1h"')
    names = [line.split()[0] for line in call("products", "--config", settings).splitlines()]
    assert {"radar_1km", "eps1_guidance", "mine"} <= set(names)


@pytest.mark.integration
@pytest.mark.parametrize(
    "command",
    [
        "--help",
        "status --stores {stores}",
        "products",
        "load {file} --stores {stores}",  # It is stored already.
        "prune --older-than 1d --stores {stores}",
        "point {stores}/radar_1km.zarr --lat 37 --lon 138",
        "export {stores}/radar_1km.zarr -o {stores}/out.nc",
    ],
)
def test_a_command_that_runs_no_kernel_does_not_import_numba(inbox, stores, small_config, command):
    load(file := small.frame(inbox, NOW), stores, small_config)
    arguments = [word.format(stores=stores, file=file) for word in command.split()]
    imports = run(*arguments, environment={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "typer" in imports
    assert "numba" not in imports.replace(str(inbox.parent), "")


@pytest.mark.integration
def test_real_files_load_the_same_without_compiling(samples, tmp_path, config):
    files = samples / RADAR_TAR, samples / MEPS
    settings = config(
        '[select]\nproducts = ["radar_echo_top", "meps_pressure"]\nvariables = ["echo_top_height", "wind_u"]'
    )
    flags = "--stores", tmp_path / "interpreted", "--config", settings
    without_compiling = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path / "no cache")}
    run("load", *files, *flags, environment=without_compiling)
    load(files, tmp_path / "compiled", settings)
    assert len(list(tmp_path.glob("compiled/*.zarr"))) == 3
    assert_same_chunks(tmp_path / "interpreted", tmp_path / "compiled")


@pytest.mark.integration
def test_a_progress_bar_on_a_terminal(inbox, stores, small_config):
    ours, theirs = pty.openpty()
    command = [COMMAND, "load", small.frame(inbox, 0), "--stores", stores, "--config", small_config]
    subprocess.run(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True)
    assert b"Loading" in os.read(ours, 65536)


@pytest.mark.integration
def test_kernels_compile_where_no_cache_can_be_written(inbox, stores, small_config):
    nowhere = {"NUMBA_CACHE_DIR": str(small_config / "cache")}
    run("load", small.frame(inbox, 0), "--stores", stores, "--config", small_config, environment=nowhere)
    assert open_store(stores, "radar_1km").present.all()


@pytest.mark.integration
@pytest.mark.soak
def test_the_demo_and_the_lines_it_prints(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if SOAK:
        run("demo")  # The demo must also work in a folder that it has made before.
    output = run("demo").stdout
    assert "SYNTHETIC" in output
    names = {}
    exec("\n".join(line.strip() for line in output.partition("yourself:")[2].splitlines()), names)
    assert names["radar"].present.sum() == 12
    last_forecast = names["ensemble"].valid_time[-1].values.astype("M8[s]").item()
    assert last_forecast.replace(tzinfo=UTC) > datetime.now(UTC)
    assert sorted(path.name for path in tmp_path.glob("jma-demo/*.png")) == ["plume.png", "radar.png"]
    (tmp_path / "real/stores").mkdir(parents=True)
    assert "did not make" in run("demo", "real", status=2).stderr


def test_extend_takes_the_held_member_of_a_tar_with_a_bad_one(inbox, stores, small_config):
    flags = "--stores", stores, "--config", small_config
    load(small.frame(inbox, 5), stores, small_config)
    members = {named(RUN, small.RADAR): small.frame_bytes(0), named(RUN, small.ECHO_TOP): b"\xff" * 99}
    tar = write(inbox / named(RUN, "RDR_JMAGPV__grib2.tar"), tar_of(members))
    run_here("load", tar, "--earlier-data", "hold", *flags, status=1)
    run_here("extend", *flags, status=1)
    assert open_store(stores, "radar_1km").present.sum() == 2


def test_slips_get_one_line(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    assert (
        "is a store itself" in run_here("load", inbox, "--stores", stores / "radar_1km.zarr", status=2).stderr
    )
    assert run_here("load", inbox, "--stores", small_config, status=1).stderr.endswith(
        f"{small_config}: Not a directory\n"
    )


def test_a_full_disk_under_the_output_gets_one_line():
    with open("/dev/full", "w") as full:
        done = subprocess.run([COMMAND, "products"], stdout=full, stderr=subprocess.PIPE, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert "No space left" in line
