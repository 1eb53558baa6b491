"""Japanese paths and text where the locale has no such letters."""

import os
import subprocess
import sys

import pytest

from tests import small
from tests.processes import eventually, run
from tests.stores import open_store

pytestmark = pytest.mark.integration  # Python takes its encodings from the locale as a process starts.

ASCII = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}


@pytest.fixture
def home(tmp_path):
    (folder := tmp_path / "気象").mkdir()
    (folder / "設定.toml").write_text(f'stores = "{folder}/格納"\nstate = "{folder}/台帳"\n{small.SETTINGS}')
    small.frame(folder / "受信", 0)
    return folder


def test_paths_from_arguments_the_file_and_the_environment(home, watch):
    environment = ASCII | {
        "JMA_INGEST_CONFIG": str(home / "設定.toml"),
        "JMA_INGEST_ARCHIVE": str(home / "保管"),
        "JMA_INGEST_SETTLE": "0",
    }
    (home / "受信/覚え書き.txt").touch()
    daemon = watch(home / "受信", "--after", "archive", stores=home / "格納", environment=environment)
    assert str(home / "受信") in daemon.wait_for("stored in")["file"]
    eventually(lambda: any(home.glob("保管/Z*")), daemon.log)
    daemon.wait_for("覚え書き.txt")
    daemon.stop()
    assert (home / "台帳/ledger.sqlite").exists()
    assert (open_store(home / "格納", "radar_1km").precipitation_rate[0] == small.frame_values(0)).all()
    assert "覚え書き.txt" in run("status", environment=environment, status=1).stdout


def test_an_error_names_the_path_in_japanese(home):
    refusal = run("status", "--config", home / "無い.toml", environment=ASCII, status=2).stderr
    assert f"{home}/無い.toml: No such file" in refusal


def test_the_library_finds_the_paths_in_a_settings_file(home):
    script = (
        "import sys, jma_ingest; assert jma_ingest.load(sys.argv[1], sys.argv[2], config=sys.argv[3]).stored"
    )
    paths = home / "受信", home / "格納", home / "設定.toml"
    subprocess.run([sys.executable, "-c", script, *paths], env=os.environ | ASCII, check=True)
    assert (home / "台帳/ledger.sqlite").exists()
    assert open_store(home / "格納", "radar_1km").present[0]


def test_a_name_in_shift_jis_and_an_output_in_ascii(home, small_config):
    stores = home / os.fsdecode("格納".encode("cp932"))
    (home / "受信/覚.txt").touch()
    run("load", home / "受信", "--stores", stores, "--config", small_config)
    shown = run("status", "--stores", stores, environment={"PYTHONIOENCODING": "ascii"}, status=1).stdout
    assert r"\u899a.txt" in shown
