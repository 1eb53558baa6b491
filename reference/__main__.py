"""Rewrite the reference pages that are out of date."""

from reference.pages import DOCS, GENERATORS, regenerated

for name in GENERATORS:
    text = regenerated(name)
    if text != (DOCS / name).read_text(encoding="utf-8"):
        (DOCS / name).write_text(text, encoding="utf-8")
        print(f"wrote docs/{name}")
