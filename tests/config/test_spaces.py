"""An error in a settings file names the character that only looks like a space."""

import re

import pytest

from jma_config.settings import load_settings
from jma_config.values import SettingsError


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('stores =\u3000"stores"', "line 2, column 9 is a full-width space (U+3000)"),
        ('\u00a0stores = "stores"', "line 2, column 1 is a no-break space (U+00A0)"),
        ("threads = 2\u3000# 二つ", "line 2, column 12 is a full-width space"),
        ("[select\u3000]", "line 2, column 8 is a full-width space"),
        ('inboxes = ["a",\u2009"b"]', "line 2, column 16 is a special space (U+2009)"),
        ('after = "keep\u3000"', "it holds a full-width space"),
        ('stores = "雨\u3000量" x', "Expected newline"),
    ],
)
def test_the_space_is_named(tmp_path, line, message):
    (tmp_path / "s.toml").write_bytes(f"# 全角\u3000空白\r\n{line}\r\n".encode())
    with pytest.raises(SettingsError, match=re.escape(message)):
        load_settings(tmp_path / "s.toml")
