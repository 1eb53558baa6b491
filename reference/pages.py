"""Put the generated parts into their pages.

A page is written by hand, except for what lies between a pair of comments such as these:

    <!-- begin serve: written by `make reference` -->
    <!-- end serve -->
"""

import re
from collections.abc import Mapping
from pathlib import Path

from reference import commands, functions, settings

DOCS = Path(__file__).parents[1] / "docs"
GENERATORS = {"commands.md": commands.parts, "settings.md": settings.parts, "python.md": functions.parts}


def regenerated(name: str) -> str:
    """Return the text that a page should have, given the code as it is now."""
    return with_parts((DOCS / name).read_text(encoding="utf-8"), GENERATORS[name]())


def with_parts(page: str, parts: Mapping[str, str]) -> str:
    """Return the page with each part between its comments, and raise ValueError if the two do not match."""
    if unknown := set(re.findall(r"<!-- begin (\w+)", page)) - parts.keys():
        raise ValueError(f"the page has a part called {min(unknown)}, which nothing generates")
    for name, text in parts.items():
        begin, end = f"<!-- begin {name}: written by `make reference` -->", f"<!-- end {name} -->"
        before, _, rest = page.partition(begin)
        _, found_end, after = rest.partition(end)
        if not found_end:
            raise ValueError(f"the page needs the line {begin} and then the line {end}")
        page = f"{before}{begin}\n\n{text}\n\n{end}{after}"
    return page
