"""The messages of `read_events` name its keywords, and those of the command name its flags."""

import pytest

import jma_ingest
from jma_ingest.errors import CursorError
from tests import small
from tests.processes import run_here
from tests.stores import load

OWN_PRODUCT = {"products": {"later": {"follows": "radar_1km", "since": "2030-01-01"}}}


@pytest.fixture(autouse=True)
def _one_frame(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)


def test_an_unknown_product_asks_for_the_keyword_config(stores):
    with pytest.raises(jma_ingest.SettingsError, match=r"of your own, give `config`$"):
        jma_ingest.read_events(stores, "later")
    assert list(jma_ingest.read_events(stores, "later", config=OWN_PRODUCT)) == []
    assert "give --config" in run_here("events", "later", "--stores", stores, status=2).stderr


@pytest.mark.parametrize("is_damaged_later", [False, True])
def test_a_damaged_cursor_asks_for_the_keyword_since(stores, tmp_path, is_damaged_later):
    cursor = tmp_path / "--since.cursor"
    made_earlier = jma_ingest.read_events(stores, cursor=cursor)
    cursor.write_text("damaged")
    with pytest.raises(CursorError, match=r"/--since.cursor is damaged, .* give `since` a time"):
        next(made_earlier if is_damaged_later else jma_ingest.read_events(stores, cursor=cursor))
    cursor.unlink()
    assert len(list(jma_ingest.read_events(stores, cursor=cursor, since="now-1h"))) == 1
