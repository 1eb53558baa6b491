"""A dict does as `config` wherever the path of a settings file does."""

import copy
import pickle
import tomllib
from types import MappingProxyType

import numpy as np
import pytest
import xarray as xr

import jma_ingest
from jma_config.settings import load_settings
from tests import small
from tests.stores import load, open_store

OWN_PRODUCT = '[products.later]\nfollows = "radar_1km"\nsince = 2030-01-01\n'


def test_a_dict_gives_the_settings_of_its_file_and_is_left_as_it_was(config):
    text = f"start = 2020-01-01T00:00:00Z\n{small.SETTINGS}{OWN_PRODUCT}[select]\nmembers = [0]"
    given = tomllib.loads(text)
    before = copy.deepcopy(given)
    assert load_settings(given, stores="stores") == load_settings(config(text), stores="stores")
    assert given == before


def test_pythons_own_kinds_of_value_are_taken(stores):
    settings = load_settings(MappingProxyType({"stores": stores, "select": {"products": ("radar_1km",)}}))
    assert settings.stores == str(stores)
    assert list(settings.products()) == ["radar_1km"]


def test_a_dict_ranks_as_the_file_does(config, monkeypatch):
    monkeypatch.setenv("JMA_INGEST_CONFIG", str(config('after = "delete"')))
    monkeypatch.setenv("JMA_INGEST_THREADS", "3")
    assert load_settings().after == "delete"
    assert load_settings({}).after == "keep"
    assert load_settings({"threads": 1}).threads == 3


def test_load_and_read_events_take_a_dict(inbox, stores):
    load(small.frame(inbox, 0), stores, tomllib.loads(small.SETTINGS))
    np.testing.assert_array_equal(
        open_store(stores, "radar_1km").precipitation_rate[0], small.frame_values(0)
    )
    assert list(jma_ingest.read_events(stores, "later", config=tomllib.loads(OWN_PRODUCT))) == []


def test_the_engine_keeps_a_dict_as_it_was_when_the_file_was_opened(inbox):
    given = tomllib.loads(small.SETTINGS)
    opened = xr.open_dataset(small.frame(inbox, 3), engine="jma", config=given, chunks={})
    given["products"].clear()
    opened.close()
    for dataset in (opened, pickle.loads(pickle.dumps(opened))):
        np.testing.assert_array_equal(dataset.precipitation_rate[0], small.frame_values(3))


@pytest.mark.parametrize(
    "text", ["thread = 2", "[select]\nproduct = []", "products = 3", "[products.radar_1km]\nstepp = 1"]
)
def test_a_wrong_key_gets_the_message_that_it_gets_in_a_file(inbox, stores, config, text):
    file = small.frame(inbox, 0)
    with pytest.raises(jma_ingest.SettingsError) as of_file:
        jma_ingest.load(file, stores, config=config(text))
    for use in (
        lambda given: jma_ingest.load(file, stores, config=given),
        lambda given: jma_ingest.read_events(stores, config=given),
        lambda given: xr.open_dataset(file, engine="jma", config=given),
    ):
        with pytest.raises(jma_ingest.SettingsError) as of_dict:
            use(tomllib.loads(text))
        assert str(of_dict.value) == str(of_file.value)
