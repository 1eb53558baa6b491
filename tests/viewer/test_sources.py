"""What the viewer's files must keep in step with, which needs no browser to check."""

import re
import tomllib
from importlib.resources import files
from pathlib import Path

VIEWER = Path(str(files("jma_ingest.server"))) / "viewer"


def japanese_keys(table):
    text = (VIEWER / "words/japanese-names.js").read_text().partition(f"const {table} ")[2].partition(";")[0]
    return set(re.findall(r"^ +(\w+): ", text, re.MULTILINE))


def test_every_built_in_product_has_a_japanese_title():
    products = tomllib.loads((files("jma_config") / "products.toml").read_text())["products"]
    assert japanese_keys("PRODUCT_TITLES") == {*products, "demo_radar"}


def test_the_page_preloads_every_module():
    preloaded = re.findall(r'"modulepreload" href="viewer/(.+?)"', (VIEWER / "index.html").read_text())
    assert sorted(preloaded) == sorted(path.relative_to(VIEWER).as_posix() for path in VIEWER.glob("*/*.js"))


def test_every_word_that_the_page_asks_for_exists():
    asked = set(re.findall(r'data-(?:text|name)="(\w+)"', (VIEWER / "index.html").read_text()))
    assert asked
    assert asked <= set(re.findall(r"^  (\w+):", (VIEWER / "words/en.js").read_text(), re.MULTILINE))


def test_no_module_turns_text_into_markup():
    modules = list(VIEWER.rglob("*.js"))
    assert modules
    assert [path.name for path in modules if re.search(r"(inner|outer|Adjacent)HTML", path.read_text())] == []
