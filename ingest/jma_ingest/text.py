"""Decode text as people save it, and make text from outside safe to show."""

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
    """Return the text as one line, with control characters and undecodable bytes spelled out."""
    line = str(text)
    return line if line.isprintable() else "".join(map(_visible, line))


def _visible(character: str) -> str:
    """Return a printable character or a space as it is, and any other as its escape sequence."""
    harmless = character.isprintable() or unicodedata.category(character) == "Zs"
    return character if harmless else ascii(character)[1:-1]


def decode_text(raw: bytes) -> str:
    """Decode UTF-8, UTF-16 with its byte order mark, or Excel's Shift_JIS.

    Raise UnicodeDecodeError if the bytes are none of these.
    """
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp932")


def counted(number: int, noun: str) -> str:
    """Return a phrase such as "1 file" or "1,200 files"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"
