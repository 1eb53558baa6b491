"""Turn the texts that are found in the code into Markdown."""

import re
import textwrap
from collections.abc import Iterable, Sequence

_CODE_OR_LINK = r"(`[^`]*`|\]\([^)]*\))"
_FLAG_OR_QUOTATION = r"""(?<![\w-])(--[a-z][a-z-]*|"[^"]*"|'[^' ]*')"""


def inline(text: str) -> str:
    """Return a text on one line, with its flags and quoted values as code, and with no accidental markup."""
    pieces = re.split(_CODE_OR_LINK, " ".join(text.split()))
    pieces[::2] = [re.sub(_FLAG_OR_QUOTATION, r"`\1`", piece) for piece in pieces[::2]]
    pieces = re.split(_CODE_OR_LINK, "".join(pieces))
    pieces[::2] = [re.sub(r"[*<]", r"\\\g<0>", piece) for piece in pieces[::2]]
    return "".join(pieces)


def paragraph(text: str) -> str:
    """Return a text as wrapped lines. A link or a piece of code is never split between two lines."""
    unbreakable = re.sub(r"`[^`]*`|\[[^]]*\]\(", lambda match: match[0].replace(" ", "\0"), inline(text))
    return textwrap.fill(unbreakable, 120, break_long_words=False, break_on_hyphens=False).replace("\0", " ")


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table. A column that is empty in every row is left out."""
    columns = [column for column in zip(headings, *rows, strict=True) if any(column[1:])]
    lines = [
        "| " + " | ".join(inline(cell).replace("|", r"\|") for cell in row) + " |"
        for row in zip(*columns, strict=True)
    ]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]])


def listed(words: Sequence[str]) -> str:
    """Join words as a sentence does: "a, b and c"."""
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else words[0]


def split_default(description: str) -> tuple[str, str]:
    """Split a description that ends in "[default: ...]" into the rest and that default, which may be ""."""
    meaning, _, default = description.partition("[default: ")
    return meaning.strip(), default.strip().removesuffix("]")
