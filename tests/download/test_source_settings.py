import re

import pytest

from jma_config.settings import load_settings
from jma_config.values import SettingsError
from jma_ingest.download.arguments import FLAGS
from jma_ingest.download.origin import origin_of


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[sources.mine]\nurl = "http://127.0.0.1/"', "sources.mine.folders"),
        ('[sources.rish]\nurl = "ftp://127.0.0.1/"', "sources.rish.url: give a folder's address"),
        ('[sources.rish]\npassword = "x"', "sources.rish.password: unknown key"),
        ('[sources.rish]\nuser_env = "X"', "give both"),
        ('[sources.rish.folders]\nradar_1km = "../%Y"', "a path below `url`"),
        ('[sources.rish.folders]\nradar_1km = "%Y/%H"', "a path below `url`"),
    ],
)
def test_mistakes_in_a_source_are_named(config, text, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        load_settings(config(text))


@pytest.mark.parametrize("host", ["a..invalid", "xn--"])
def test_a_host_that_cannot_be_spelt_is_refused(host):
    with pytest.raises(SettingsError, match="--source: not an address"):
        origin_of(load_settings(), ["radar_1km"], f"http://{host}/", FLAGS)
