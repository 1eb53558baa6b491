"""Write any path into a systemd unit so that it stays one literal word.

The rules are under "Quoting" in systemd.syntax(7), and under "Command lines" in systemd.service(5).
"""

import os
import re
from collections.abc import Sequence


def quoted(text: str) -> str:
    """Return a word for a setting such as `Environment`, in which `%` is special but `$` is not."""
    if re.fullmatch(r"[\w/.:=+-]+", text, re.ASCII):
        return text
    return '"' + "".join(map(_escaped, text)) + '"'


def argument(text: str) -> str:
    """Return an argument for a command line, in which `$` is special too."""
    return quoted(text.replace("$", "$$"))


def command(words: Sequence[str]) -> str:
    """Return the start of a command line. The first word is the absolute path of a program."""
    program = words[0]
    # systemd refuses a program whose path has quotes, backslashes or control characters, and treats a `$`
    # there differently from one in an argument. A shell can be given such a path, and hands over its process.
    if re.search(r"""["'\\$]""", program) or not program.isprintable():
        words = ["/bin/sh", "-c", 'exec "$0" "$@"', *words]
    return " ".join(map(argument, words))


def _escaped(character: str) -> str:
    if character == "%":
        return "%%"
    if character in '"\\':
        return f"\\{character}"
    if character.isprintable():
        return character
    return "".join(f"\\x{byte:02x}" for byte in os.fsencode(character))
