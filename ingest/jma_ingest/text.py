"""Text from outside: decoding it as people save it, and showing it so that it stays text."""

import codecs
import unicodedata

_LONGEST_MESSAGE = 2000


def shortened(text: str, longest: int = _LONGEST_MESSAGE) -> str:
    """Return at most `longest` characters. The middle is left out, as a message ends with its cause."""
    if len(text) <= longest:
        return text
    gap = f"[...{len(text):,} characters in all...]"
    kept = (longest - len(gap)) // 2
    return text[:kept] + gap + text[len(text) - kept :]


def printable(text: object) -> str:
    """One line, with control characters and undecodable bytes spelled out."""
    line = str(text)
    return line if line.isprintable() else "".join(map(_visible, line))


def _visible(character: str) -> str:
    harmless = character.isprintable() or unicodedata.category(character) == "Zs"
    return character if harmless else ascii(character)[1:-1]


def decode_text(raw: bytes) -> str:
    """UTF-8, UTF-16 with its mark, or Excel's Shift_JIS. Raises UnicodeDecodeError."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp932")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + "s" * (number != 1)
