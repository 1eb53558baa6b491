import re
from pathlib import Path

import pytest

from jma_config.settings import Settings, load_settings
from jma_config.values import SettingsError

ROOT = Path(__file__).parents[2]


def test_flags_beat_variables_which_beat_the_file(config, monkeypatch):
    file = config('stores = "file"\nthreads = 1\nscan_interval = "1min"\n[select]\nproducts = ["radar_1km"]')
    monkeypatch.setenv("JMA_INGEST_STORES", "variable")
    monkeypatch.setenv("JMA_INGEST_THREADS", "3")
    monkeypatch.setenv("JMA_INGEST_SELECT__MEMBERS", "[1, 0]")
    settings = load_settings(file, stores="flag", threads=None)
    assert settings.stores == "flag"
    assert settings.threads == 3
    assert settings.scan_interval == 60
    assert settings.select.products == ("radar_1km",)
    assert settings.select.members == (0, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('store = "x"', "store: unknown key"),
        ("[products.radar_1km]\nretian = 1", "products.radar_1km.retian: unknown key"),
        ('[products.mine]\nkind = "forecast"', "products.mine.files"),
        ('[products."../up"]\nfiles = ["x"]\nkind = "forecast"\nstep = "1h"', "a name is a letter"),
        ('[products.radar_1km]\nretain = "3 weeks"', "not a duration"),
        ("[products.radar_1km]\nretain = 90", "give a unit"),
        (
            '[products.radar_1km]\ngrid = "mesh"',
            "radar_1km.grid: no built-in grid is called 'mesh'; choose from",
        ),
        ("products = 1", "products: "),
        ("[products]\nlfm_surface = 1", "products.lfm_surface: "),
        ('after = "archive"', "needs an `archive` folder"),
        ('[select]\nproducts = ["radar"]', "radar, which is not in the catalog"),
        ('[select]\nvariables = ["temprature"]', "temprature"),
        ("[select]\nbox = { north = 30, south = 40, west = 130, east = 140 }", "north must be above south"),
        ('stores = "gs://bucket"', "s3://bucket/prefix"),
        ("stores = ", "line 1"),
    ],
)
def test_mistakes_are_named(config, text, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        load_settings(config(text + "\n"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes('# 設定\r\nstores = "倉庫"\r\n'.encode(encoding))
    assert load_settings(tmp_path / "s.toml").stores == "倉庫"


@pytest.mark.parametrize(
    ("given", "address"), [(9000, "127.0.0.1:9000"), (":9000", "127.0.0.1:9000"), ("[::1]:80", "[::1]:80")]
)
def test_a_bare_port_is_loopback(given, address):
    assert load_settings(listen=given).listen == address


def test_the_annotated_file_works_with_every_example_switched_on(config):
    text = (ROOT / "ingest/jma_ingest/operations/installing/templates/jma-ingest.toml").read_text()
    assert load_settings(config(text)).earlier_data == "hold"
    settings = load_settings(config(re.sub(r"(?m)^# (?=\w+ = |\[)", "", text)))
    assert settings.model_fields_set == set(Settings.model_fields)
    assert settings.products()["radar_1km_5min"].retain == 90 * 86400
