"""Recognise the headings that people give to the columns of a list of places."""

import re
import unicodedata
from collections.abc import Sequence

# These patterns match the heading of a column of names, and the likeliest comes first. The heading of a
# prefecture or of a reading in kana ends in 名 too, but such a column does not tell places apart.
_NAMES = (
    r"name|place|station|site|地点名?|名称|名前|場所",
    r"(施設|観測所|観測点|観測地点|観測局|測定局|事業所|拠点|店舗|学校|駅|ダム|流域|避難所|避難場所)(名|名称)?"
    r"|(place|station|site|point|facility|location|basin)name|location|facility|label",
    r"(?!.*(都道|府県|県名|振興局|地方|市区?町村|市名|区名|郡名|国名|水系|河川|カナ|かな|ローマ|英語|管理|担当|氏名"
    r"|pref|city|country|state|river|file)).+(名|名称|name)",
    r"市区?町村名?|city(name)?",
)


def plain(heading: str) -> str:
    """Return a heading in lower case and ordinary width, without spaces and underscores."""
    return re.sub(r"[\s_\ufeff]", "", unicodedata.normalize("NFKC", heading).lower())


def without_remark(heading: str) -> str:
    """Return the plain form of a heading without any remark in brackets, such as a unit."""
    return re.sub(r"\(.*\)|\[.*\]", "", plain(heading))


def name_column(headings: Sequence[str]) -> int | None:
    """Return the position of the column that most likely holds names, or None if no heading suggests one."""
    bare = list(map(without_remark, headings))
    for pattern in _NAMES:
        for position, heading in enumerate(bare):
            if re.fullmatch(pattern, heading):
                return position
    return None
