"""Recognise the headings that people give to the columns of a list of places."""

import re
import unicodedata
from collections.abc import Sequence

from jma_config.values import SettingsError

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
_SCRIPT = re.compile("(kanji|漢字|日本語|和名|japanese|jpn?|ja|english|en|英語|英字|romaji|ローマ字)$")
_READING = re.compile("kana|カナ|かな|ガナ|がな|よみ|読み")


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


def place_name_column(headings: Sequence[str]) -> int | None:
    """Return what `name_column` does, but know `Station Name Kanji` too, and take a reading in kana last."""
    bare = ["" if _READING.search(plain(heading)) else without_remark(heading) for heading in headings]
    without_script = [_SCRIPT.sub("", heading) for heading in bare]
    forms = bare, without_script, list(map(without_remark, headings))
    for candidates in forms:
        column = name_column(candidates)
        # The first two patterns are sure signs of a place's name, and the others are guesses.
        if column is not None and re.fullmatch("|".join(_NAMES[:2]), candidates[column]):
            return column
    return next((column for column in map(name_column, forms) if column is not None), None)


def chosen_column(headings: Sequence[str], wanted: str, noun: str) -> int:
    """Return the position of the heading that the user gave. Case and spaces count only if they must."""
    for form in (str.strip, plain):
        matches = [at for at, heading in enumerate(headings) if form(heading) == form(wanted) != ""]
        if len(matches) > 1:
            raise SettingsError(f"two {noun}s are headed {wanted}")
        if matches:
            return matches[0]
    listed = ", ".join(filter(None, map(str.strip, headings)))
    raise SettingsError(f"no {noun} {wanted}; it has {listed or 'none'}")
