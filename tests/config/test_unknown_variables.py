"""A JMA_INGEST_* variable that names no setting gets a warning or an error."""

import json
import os
import subprocess
import sys

import pytest

from jma_config.settings import load_settings
from jma_config.values import SettingsError
from tests import small
from tests.processes import run
from tests.stores import load

KUBERNETES = {
    "JMA_INGEST_SERVICE_HOST": "127.0.0.1",
    "JMA_INGEST_SERVICE_PORT": "8080",
    "JMA_INGEST_PORT": "tcp://127.0.0.1:8080",
    "JMA_INGEST_PORT_8080_TCP": "tcp://127.0.0.1:8080",
    "JMA_INGEST_PORT_8080_TCP_ADDR": "127.0.0.1",
    "JMA_INGEST_PORT_8080_TCP_PORT": "8080",
    "JMA_INGEST_PORT_8080_TCP_PROTO": "tcp",
}
WARNINGS = [f"{variable} is not a setting, and is ignored" for variable in sorted(KUBERNETES)]


@pytest.mark.integration
def test_the_daemon_warns_in_json_and_goes_on(watch, inbox, small_config):
    small.frame(inbox, 0)
    daemon = watch("--config", small_config, environment=KUBERNETES)
    daemon.wait_for("stored in")
    assert [line["message"] for line in daemon.lines if line["level"] == "warning"] == WARNINGS


@pytest.mark.parametrize("command", ["products", "verify", "point"])
def test_commands_warn_in_the_format_that_the_file_sets(inbox, stores, config, command):
    settings = config(f'log_format = "json"\n{small.SETTINGS}')
    load(small.frame(inbox, 0), stores, settings)
    arguments = {
        "products": [],
        "verify": ["--stores", stores],
        "point": [stores / "radar_1km.zarr", "--lat", 36, "--lon", 136],
    }
    done = run(command, *arguments[command], environment=KUBERNETES | {"JMA_INGEST_CONFIG": str(settings)})
    assert [json.loads(line)["message"] for line in done.stderr.splitlines()[: len(WARNINGS)]] == WARNINGS


def test_the_warning_comes_before_the_error_that_it_explains(inbox, stores):
    misspelt = {"JMA_INGEST_ARCHIV": "archive"}
    done = run("watch", inbox, "--stores", stores, "--after", "archive", environment=misspelt, status=2)
    warning, error = done.stderr.splitlines()
    assert warning.endswith("did you mean JMA_INGEST_ARCHIVE?")
    assert "needs an `archive` folder" in error


def test_a_program_is_warned_once():
    program = "from jma_config.settings import load_settings; load_settings(); load_settings()"
    environment = os.environ | KUBERNETES
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.stderr.splitlines() == WARNINGS


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("STORE", "STORES"), ("SELECT_PRODUCTS", "SELECT__PRODUCTS"), ("SELCT__MEMBERS", "SELECT__MEMBERS")],
)
def test_the_setting_that_was_meant_is_suggested(monkeypatch, caplog, typed, meant):
    monkeypatch.setenv(f"JMA_INGEST_{typed}", "[not even JSON")
    load_settings()
    assert f"did you mean JMA_INGEST_{meant}?" in caplog.text


@pytest.mark.parametrize(
    "name", ["SELECT__PRODUCT", "PRODUCTS__RADAR_1KM__RETIAN", "PRODUCTS__RADAR_1KN__RETAIN"]
)
def test_a_misspelt_variable_within_a_known_table_is_an_error_that_names_it(monkeypatch, name):
    monkeypatch.setenv(f"JMA_INGEST_{name}", "30d")
    with pytest.raises(SettingsError, match=f"see JMA_INGEST_{name}"):
        load_settings()


def test_variables_that_hold_a_sources_credentials_are_known(monkeypatch, caplog, config):
    monkeypatch.setenv("JMA_INGEST_USER", "me")
    monkeypatch.setenv("JMA_INGEST_PASSWORD", "made up")
    load_settings(
        config('[sources.rish]\nuser_env = "JMA_INGEST_USER"\npassword_env = "JMA_INGEST_PASSWORD"')
    )
    assert caplog.text == ""
