"""An option that takes one value gets a warning if it is given more than once."""

import json

import pytest

from tests import small
from tests.processes import run_here
from tests.stores import load

WARNING = "takes one value but was given 2 times; the last is used"


def test_the_last_value_wins_with_one_warning(inbox, stores, tmp_path, small_config):
    small.frame(inbox, 0)
    unused = tmp_path / "unused"
    done = run_here("load", inbox, "--stores", unused, f"--stores={stores}", "--config", small_config)
    assert done.stderr.count(f"WARNING --stores {WARNING}") == 1
    assert (stores / "radar_1km.zarr").is_dir()
    assert not unused.exists()


def test_a_command_without_settings_counts_short_and_long_names_together(
    inbox, stores, tmp_path, small_config
):
    load(small.frame(inbox, 0), stores, small_config)
    first, last = tmp_path / "first.nc", tmp_path / "last.nc"
    done = run_here("export", stores / "radar_1km.zarr", "-o", first, "--output", last)
    assert done.stderr.count(f"--output {WARNING}") == 1
    assert last.exists()


def test_repeatable_options_flags_and_arguments_get_no_warning(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    kinds = ["--kind", "stored", "--kind", "moved"]
    assert run_here("events", "radar_1km", "radar_1km", "--stores", stores, *kinds).stderr == ""
    assert run_here("repair", "--stores", stores, "--dry-run", "--dry-run").stderr == ""


def test_a_command_that_fails_early_still_warns():
    done = run_here("fetch", "radar_1km", "--from", "2024-01-10", "--from", "2024-01-11", status=2)
    assert f"--from {WARNING}" in done.stderr
    assert WARNING not in run_here("products").stderr


@pytest.mark.parametrize("way", ["flag", "variable", "file"])
def test_a_log_in_json_stays_json(inbox, stores, config, way):
    flags = {"flag": ["--log-format", "json"], "file": ["--config", config('log_format = "json"')]}
    environment = {"JMA_INGEST_LOG_FORMAT": "json"} if way == "variable" else {}
    twice = ["--stores", stores] * 2
    done = run_here("load", inbox, *twice, *flags.get(way, ()), environment=environment)
    messages = [json.loads(line)["message"] for line in done.stderr.splitlines()]
    assert messages == [f"--stores {WARNING}", "no files found to load"]
