"""Write a worksheet's number with the marks that its display format adds, and with all its digits.

A format can change what a number means. With `0.00"W"`, 70.25 lies in the west. With
`0"度"00"分"00"秒"`, 354052 is 35度40分52秒. Rounding is never applied, as the stored number is more exact.
"""

import re
from datetime import timedelta

_TOKEN = re.compile(r'"[^"]*"|\[[^]]*\]|[\\_*].|General|G/標準|E[+-]0+|.', re.IGNORECASE | re.DOTALL)
_DIGIT_PLACES = {"0", "#", "?"}
_WHOLE_NUMBER = {"general", "g/標準", "@"}


def as_displayed(number: float, number_format: str) -> str | None:
    """Return the text of a number in a format, or None if the format leaves its meaning in doubt."""
    text = str(number) if isinstance(number, int) else f"{number:.15g}"
    if number_format == "General":
        return text
    tokens = _TOKEN.findall(number_format)
    if ";" in tokens:  # The later sections are for negative numbers, zero and text.
        tokens = tokens[: tokens.index(";")]
    tokens = ["#" if token.lower() in _WHOLE_NUMBER else token for token in tokens]
    places = [at for at, token in enumerate(tokens) if token in _DIGIT_PLACES]
    if not places or "e" in text or "?/?" in "".join(tokens):
        return text
    inner, after = tokens[places[0] : places[-1] + 1], tokens[places[-1] + 1 :]
    if "%" in tokens or after[:1] == [","]:  # Either shows a multiple of the number.
        return None
    if number < 0:
        return text
    point = inner.index(".") if "." in inner else len(inner)
    if _literal(inner[point:]) or _literal(inner[point - 1 : point]):
        return None
    whole, dot, fraction = text.partition(".")
    return _literal(tokens[: places[0]]) + _filled(inner[:point], whole) + dot + fraction + _literal(after)


def as_degrees(duration: timedelta) -> str:
    """Return what was typed as 35:40:52, and taken by Excel for hours, minutes and seconds."""
    minutes, seconds = divmod(duration, timedelta(minutes=1))
    return f"{minutes // 60}:{minutes % 60:02}:{seconds.total_seconds():02g}"


def _filled(tokens: list[str], digits: str) -> str:
    """Put digits into the places of a format from the right. The first place takes all that are left."""
    parts = []
    for token in reversed(tokens):
        if token in _DIGIT_PLACES:
            parts.append(digits[-1:] or ("0" if token == "0" else ""))
            digits = digits[:-1]
        else:
            parts.append(_literal([token]))
    return digits + "".join(reversed(parts))


def _literal(tokens: list[str]) -> str:
    """Return the text that tokens show besides the number. Colours, padding and separators show none."""
    shown = []
    for token in tokens:
        if token[0] == '"':
            shown.append(token.strip('"'))
        elif token[0] == "\\":
            shown.append(token[1:])
        elif len(token) == 1 and token not in {*_DIGIT_PLACES, ".", ","}:
            shown.append(token)
    return "".join(shown)
