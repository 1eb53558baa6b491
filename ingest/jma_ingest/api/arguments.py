"""The public functions share these kinds of argument."""

import os
from collections.abc import Iterable
from datetime import date

PathLike = str | os.PathLike[str]
Time = str | date
"""A time is a text, a date or a datetime, which is a kind of date. `str` turns each into a text to parse."""


def one_or_several(names: str | Iterable[str]) -> list[str]:
    """Return a list of the names, given either a single one or any number of them."""
    return [names] if isinstance(names, str) else list(names)
